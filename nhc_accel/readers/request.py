"""The options of one `read_networks` call, and the notes that it gathers."""

import errno
import math
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from nhc_accel.backends.memory import MemoryLimitError, format_bytes, free_host_bytes, parse_bytes
from nhc_accel.readers.edge_lists import is_worth_listing
from nhc_accel.readers.networks import few
from nhc_accel.readers.spool import Spool

Column: TypeAlias = str | int | bool | None
"""A column's name or its position from 1; None to recognise it; False for no such column."""


_BYTES_PER_CHARACTER = 4
_BYTES_PER_CELL = 40
_ALWAYS_PARSED = 2**25


def option(name: str, example: str) -> str:
    """An option as both the command line and Python spell it."""
    return f"--{name.replace('_', '-')} {example} ({name}= in Python)"


def pick_a_key(path: Path, keys: Sequence[str], what: str = "") -> ValueError:
    listed = "".join(f"\n  --key {shlex.quote(str(key))}" for key in keys[:12])
    held = f"{what} {few(keys, 12) or 'nothing'}".strip()
    return ValueError(f"{path} holds {held}. Pick one with --key (key= in Python):{listed}")


@contextmanager
def foreign_parser(path: Path, form: str) -> Iterator[None]:
    """Each library fails on damaged bytes in its own way; give them all one clear error."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ENOMEM:
            raise MemoryLimitError(
                f"{path} ({format_bytes(path.stat().st_size)}) cannot be mapped into this "
                "process's address space. Raise `ulimit -v`, or save the stack as Zarr."
            ) from None
        raise ValueError(
            f"{path} is damaged or is not {form} ({type(error).__name__}: {error}). "
            "Export or copy it again, and check its extension."
        ) from error


@dataclass
class Request:
    source: Column | Sequence[str] = None
    target: Column | Sequence[str] = None
    network: Column | Sequence[str] = None
    weight: Column | Sequence[str] = None
    kind: str | None = None
    header: bool | None = None
    directed: bool | None = None
    nodes: Sequence[str] | None = None
    missing: str = "error"
    negative: str = "keep"
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    key: str | None = None
    network_axis: str | None = None
    memory_limit: float | str | None = None
    where: Mapping[str, Any] | None = None
    period: str | None = None
    time: Column = None
    timezone: str = "UTC"
    empty_periods: str = "skip"
    triangle: str | None = None
    stream: bool = False
    bipartite: bool | None = None
    sparse: bool | None = None
    where_not: Mapping[str, Any] | None = None
    drop_nodes: Sequence[str] = ()
    other_nodes: str = "error"
    column_nodes: Sequence[str] | None = None
    pick: int | str | None = None
    used: set[str] = field(default_factory=set)
    """The options that some reader has had a use for."""
    negatives: set[float] = field(default_factory=set)
    """The extremes of the negative weights that were kept among counts; 0 for any others."""
    time_series: bool = False
    """Whether the files are recordings, and not networks."""
    time_axis: str | None = None
    dropped_columns: set[str] = field(default_factory=set)
    """Of recordings: those that are no channels, and that `drop_nodes` may name all the same."""
    given_order: list[str] | None = None
    """As on Networks."""
    read_edges: bool = False
    """Whether any table of edges was read, to which alone some options apply."""
    cleanup: ExitStack = field(default_factory=ExitStack)
    aliases: dict[str, str] = field(default_factory=dict)
    """The archive that each temporary folder stands for."""
    _spool: Spool | None = None
    _places: dict[str, list[str]] = field(default_factory=dict)
    harmless: set[str] = field(default_factory=set)
    """Notes that tell of no change to the data, and so need no warning."""

    @property
    def lists_nodes(self) -> bool:
        return self.nodes is not None or self.column_nodes is not None

    def keeps(self, nodes: Sequence[str], listed: Sequence[str] | None) -> np.ndarray:
        """Marks the nodes of one axis that `drop_nodes` and its list, if there is one, leave."""
        if not (self.drop_nodes or listed):
            return np.ones(len(nodes), bool)
        wanted = set(listed or nodes) - set(self.drop_nodes)
        return np.array([node in wanted for node in nodes], bool)

    def uses(self, names: str) -> None:
        self.used.update(names.split())

    def note(self, where: str, message: str) -> None:
        """The same message about many files makes one note."""
        self._places.setdefault(message, []).append(where)

    def inform(self, message: str) -> None:
        self.note("", message)
        self.harmless.add(message)

    def on_trial(self) -> "Request":
        """A copy for a reading that may be given up. Its notes count only once they are adopted."""
        return replace(self, _places={})

    def adopt_notes(self, trial: "Request") -> None:
        for message, places in trial._places.items():
            self._places.setdefault(message, []).extend(places)

    def notes(self) -> list[str]:
        notes = []
        for message, places in self._places.items():
            first, *others = dict.fromkeys(places)
            more = f" and {len(others)} more" if others else ""
            notes.append(f"{first}{more}: {message}" if first else message)
        return list(map(self.unaliased, notes))

    def unaliased(self, text: str) -> str:
        for folder, archive in self.aliases.items():
            text = text.replace(folder, archive)
        return text

    @cached_property
    def limit(self) -> int:
        return (
            free_host_bytes() // 2 if self.memory_limit is None else parse_bytes(self.memory_limit)
        )

    def fits(self, m: int, n: int) -> bool:
        """Whether to hold such a stack. A streamed read leaves most of the limit to the fit."""
        return 8 * m * n * n <= self.limit // (4 if self.stream else 1)

    def lists_edges(self, entries: int, m: int, rows: int, columns: int) -> bool:
        """Whether to keep sparse networks as lists: if asked, or if no dense array would fit."""
        is_possible = self.missing in ("error", "zero") and is_worth_listing(
            entries, m, rows, columns
        )
        is_needed = not self.fits(m, math.isqrt(rows * columns))
        return is_possible and (is_needed if self.sparse is None else self.sparse)

    def spooled(self, part: "Part") -> "Part":
        """In a streamed read, the networks beyond a share of the limit wait in a temporary file."""
        if self.stream:
            self._spool = self._spool or Spool(self.limit // 4)
            part.weights = self._spool.kept(part.weights)
        return part

    def check_table(self, where: str, text_bytes: int, cells: int = 0) -> None:
        """Refuse a table that would break the limit once parsed. Either figure may be a part."""
        need = _BYTES_PER_CHARACTER * text_bytes + _BYTES_PER_CELL * cells
        if need > _ALWAYS_PARSED and need > self.limit:
            raise MemoryLimitError(
                f"{where} would take at least {format_bytes(need)} to parse, above the limit of "
                f"{format_bytes(self.limit)}. Split it into a file for each network, or raise "
                f"{option('memory_limit', 'SIZE')}."
            )

    def check_size(
        self, where: str, m: int, n: int, itemsize: int = 8, *, whole: bool = False
    ) -> None:
        """Refuse a dense array beyond the limit, before it is allocated. Of the `whole` stack, a
        streamed read holds one network at a time."""
        limit = self.limit
        need = (1 if whole and self.stream else m) * n * n * itemsize
        given = self.memory_limit is not None
        if need > limit:
            ways = [f"raise {option('memory_limit', 'SIZE')}"]
            if whole and not self.stream and 8 * n * n < limit:
                ways.insert(0, "pass stream=True")
            doubt = ""
            if self.read_edges:
                doubt = " If those counts look wrong, name the columns with --source, --target and "
                doubt += "--network."
            raise MemoryLimitError(
                f"{where}: {m:,} network(s) on {n:,} nodes would take {format_bytes(need)} to "
                f"read, above the limit of {format_bytes(limit)}"
                f"{'' if given else ' (half of the free memory)'}.{doubt} To go on, "
                f"{', or '.join(ways)}."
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
    mentioned: np.ndarray | None = None
    """The positions in `nodes` of those that the network itself names, if not all."""
    first_row: tuple[str, ...] | None = None
    """A first edge that could be a header, as its nodes appear nowhere else."""
    columns: list[str] | None = None
    """The nodes of the columns, if they are not those of the rows."""
    aliases: dict[str, list[str]] = field(default_factory=dict)
    """Other names for `nodes`, by the attribute of a graph that holds them."""


@dataclass
class Stack:
    """An (m, n, n) array or a list of matrices, and any names that came with it."""

    matrices: Any
    names: list[str] | None = None
    nodes: list[str] | None = None
    keys: list[str] | None = None
    """The variables of a file, if each was taken for a network."""
    flat: np.ndarray | None = None
    """In place of `matrices`: a row for each network, in an order still to be settled."""
    columns: list[str] | None = None
    covariates: dict[str, list[str]] | None = None
    measures: dict[str, list[int]] | None = None
