"""The options of one `read_networks` call, and the notes that it gathers."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from nhc_accel.backends.memory import MemoryLimitError, format_bytes, free_host_bytes, parse_bytes

Column: TypeAlias = str | int | bool | None
"""A column's name or its position from 1; None to recognise it; False for no such column."""


def option(name: str, example: str) -> str:
    """An option as both the command line and Python spell it."""
    return f"--{name.replace('_', '-')} {example} ({name}= in Python)"


@contextmanager
def foreign_parser(path: Path, form: str) -> Iterator[None]:
    """Each library fails on damaged bytes in its own way; give them all one clear error."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is damaged or is not {form} ({type(error).__name__}: {error}). "
            "Export or copy it again, and check its extension."
        ) from error


@dataclass
class Request:
    source: Column = None
    target: Column = None
    network: Column | Sequence[str] = None
    weight: Column = None
    kind: str | None = None
    header: bool | None = None
    directed: bool | None = None
    nodes: Sequence[str] | None = None
    missing: str = "error"
    negative: str = "error"
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    key: str | None = None
    network_axis: str | None = None
    memory_limit: float | str | None = None
    _places: dict[str, list[str]] = field(default_factory=dict)
    harmless: set[str] = field(default_factory=set)
    """Notes that tell of no change to the data, and so need no warning."""

    def note(self, where: str, message: str) -> None:
        """The same message about many files makes one note."""
        self._places.setdefault(message, []).append(where)

    def inform(self, message: str) -> None:
        self.note("", message)
        self.harmless.add(message)

    def notes(self) -> list[str]:
        notes = []
        for message, places in self._places.items():
            first, *others = dict.fromkeys(places)
            more = f" and {len(others)} more" if others else ""
            notes.append(f"{first}{more}: {message}" if first else message)
        return notes

    def check_size(self, where: str, m: int, n: int, itemsize: int = 8) -> None:
        """Refuse a dense stack beyond the limit, before it is allocated."""
        need = m * n * n * itemsize
        given = self.memory_limit is not None
        limit = (
            free_host_bytes() // 2 if self.memory_limit is None else parse_bytes(self.memory_limit)
        )
        if need > limit:
            raise MemoryLimitError(
                f"{where}: {m:,} network(s) on {n:,} nodes would take {format_bytes(need)} as a "
                f"dense array, above the limit of {format_bytes(limit)}"
                f"{'' if given else ' (half of the free memory)'}. If those counts look wrong, "
                "name the columns with --source, --target and --network. Otherwise raise "
                f"{option('memory_limit', 'SIZE')}, or give fit a .npy file or sparse matrices, "
                "which it reads a batch at a time."
            )


@dataclass
class Part:
    """One network on its own nodes: a dense or a SciPy COO matrix."""

    name: str
    where: str
    weights: Any
    nodes: list[str] | None = None
    from_rows: bool = False
    """Read from an edge list, where a pair may stand in either order."""
    mentioned: int | None = None
    """How many of `nodes` the network itself names, if not all."""
    first_row: tuple[str, ...] | None = None
    """A first edge that could be a header, as its nodes appear nowhere else."""
