"""A sweep's configuration: read, checked in full, and unrolled lazily into tasks."""

import difflib
import os
import tomllib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from itertools import product
from pathlib import Path
from typing import Any

from nhc_accel.intake.raw import MIN_NODES
from nhc_accel.simulation import DESIGNS, REGIMES
from nhc_accel.simulation.sampling import cluster_sizes
from nhc_accel.support.options import one_of, share, whole_number
from nhc_accel.sweeps.methods import METHODS, Replicate, Task

_REQUIRED = ("design", "n", "cluster_size", "method", "replicates")


@dataclass(frozen=True)
class SweepConfig:
    """The checked form of a configuration; make one with `load_config`."""

    design: list[str]
    regime: list[str]
    n: list[int]
    cluster_size: list[int | list[int]]
    method: list[str]
    replicates: int
    method_replicates: dict[str, int]
    seed: int
    alpha: float | None
    backend: str

    def replicates_of(self, method: str) -> int:
        return self.method_replicates.get(method, self.replicates)

    @property
    def n_rows(self) -> int:
        cells = len(self.design) * len(self.regime) * len(self.n) * len(self.cluster_size)
        return cells * sum(map(self.replicates_of, self.method))

    def tasks(self) -> Iterator[Task]:
        """Replicate by replicate, so that a sweep stopped early covers the whole grid evenly."""
        sizes = [
            "-".join(map(str, s)) if isinstance(s, list) else str(s) for s in self.cluster_size
        ]
        for number in range(max(map(self.replicates_of, self.method))):
            methods = tuple(name for name in self.method if number < self.replicates_of(name))
            for cell in product(self.design, self.regime, self.n, sizes):
                yield Task(Replicate(*cell, number), methods, self.seed, self.alpha, self.backend)


def load_config(source: str | os.PathLike | Mapping[str, Any] | SweepConfig) -> SweepConfig:
    """Check a TOML file, or a dictionary with the same keys."""
    if isinstance(source, SweepConfig):
        return _checked(vars(source))
    if isinstance(source, Mapping):
        return _checked(source)
    raw = Path(source).read_bytes()
    try:
        encoding = "utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        return _checked(tomllib.loads(raw.decode(encoding)))
    except UnicodeDecodeError as error:
        raise ValueError(f"{source} is not UTF-8 ({error}). Save it as UTF-8.") from None
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def _checked(given: Mapping[str, Any]) -> SweepConfig:
    known = [field.name for field in fields(SweepConfig)]
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(str(key).lower(), known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The keys are {', '.join(known)}."
            raise ValueError(f"Unknown key {key!r}. {hint}")
    if missing := [key for key in _REQUIRED if key not in given]:
        raise ValueError(f"Missing {', '.join(missing)}; a sweep needs {', '.join(_REQUIRED)}.")

    def axis(key: str, check: Callable[[Any], Any], default: Any = None) -> list[Any]:
        value = given.get(key, default)
        values = [check(x) for x in (value if isinstance(value, list | tuple) else [value])]
        if not values or any(values.count(x) > 1 for x in values):
            raise ValueError(f"{key} must list at least one value and none twice; got {value!r}.")
        return values

    designs = axis("design", lambda x: one_of("design", x, DESIGNS))
    methods = axis("method", lambda x: one_of("method", x, METHODS))

    def size(value: Any) -> int | list[int]:
        checked = [cluster_sizes(value, DESIGNS[design]) for design in designs][0]  # noqa: RUF015
        return checked[0] if isinstance(value, int) else checked

    counts = given.get("method_replicates", {})
    if not isinstance(counts, Mapping):
        raise ValueError(f"method_replicates must be a table, as in {{nsbm = 2}}; got {counts!r}.")
    return SweepConfig(
        design=designs,
        regime=axis("regime", lambda x: one_of("regime", x, REGIMES), "dense"),
        n=axis("n", lambda x: whole_number("n", x, MIN_NODES)),
        cluster_size=axis("cluster_size", size),
        method=methods,
        replicates=whole_number("replicates", given["replicates"], 1),
        method_replicates={
            one_of("A key of method_replicates", name, methods): whole_number(name, count, 1)
            for name, count in counts.items()
        },
        seed=whole_number("seed", given.get("seed", 0), 0),
        alpha=None if given.get("alpha") is None else share("alpha", given["alpha"]),
        backend=one_of("backend", given.get("backend", "numpy"), ("numpy", "cupy", "torch")),
    )
