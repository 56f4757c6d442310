"""A sweep's configuration: read, checked in full, and unrolled lazily into tasks."""

import difflib
import os
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import product, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from nhc_accel.readers.input import MIN_NODES
from nhc_accel.simulation import DESIGNS, REGIMES
from nhc_accel.simulation.sampling import cluster_sizes
from nhc_accel.support.checks import one_of, share, whole_number
from nhc_accel.sweeps import calls
from nhc_accel.sweeps.methods import METHODS
from nhc_accel.sweeps.tasks import (
    COLUMNS,
    MEASURES,
    NAMES_SINCE_FORMAT_4,
    SUMMARY_MEASURES,
    Replicate,
    Task,
    metric_name,
)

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
    metrics: list[str] = field(default_factory=list)

    def replicates_of(self, method: str) -> int:
        counts = self.method_replicates
        return counts.get(method, counts.get(method.partition("(")[0], self.replicates))

    @property
    def measures(self) -> list[str]:
        """What a table or a figure can show."""
        return list(dict.fromkeys([*SUMMARY_MEASURES, *map(metric_name, self.metrics)]))

    @property
    def n_rows(self) -> int:
        cells = len(self.design) * len(self.regime) * len(self.n) * len(self.cluster_size)
        return cells * sum(map(self.replicates_of, self.method))

    def tasks(self, block: int = 1) -> Iterator[Task]:
        """`block` replicates of each cell in turn, so that a stopped sweep covers the grid."""
        sizes = [
            "-".join(map(str, s)) if isinstance(s, list) else str(s) for s in self.cluster_size
        ]
        count = max(map(self.replicates_of, self.method))
        metrics = tuple(self.metrics)
        for first in range(0, count, block):
            numbers = range(first, min(first + block, count))
            for cell in product(self.design, self.regime, self.n, sizes, numbers):
                methods = tuple(name for name in self.method if cell[-1] < self.replicates_of(name))
                yield Task(
                    Replicate(*cell), methods, self.seed, self.alpha, self.backend, metrics=metrics
                )

    def first_tasks(self) -> Iterator[Task]:
        """The first replicate of each cell."""
        return takewhile(lambda task: task.replicate.replicate == 0, self.tasks())

    def named(self, option: str, names: Sequence[str], *keys: str) -> list[str]:
        """The entries of these keys that the names stand for, by name or by whole call."""
        entries = [entry for key in keys for entry in vars(self)[key]]
        known = dict.fromkeys(entries + [calls.parsed(entry).name for entry in entries])
        wanted = {one_of(option, str(calls.parsed(name)), known) for name in names}
        return [entry for entry in entries if {entry, calls.parsed(entry).name} & wanted]

    def without(self, methods: Sequence[str]) -> "SweepConfig":
        return replace(self, method=[x for x in self.method if x not in methods])

    def conflict_with(self, earlier: "SweepConfig") -> str | None:
        """The first key by which this fails to hold every row of the earlier one."""
        for key, old in vars(earlier).items():
            if key == "metrics":
                continue  # The rows' fingerprints see to those.
            if key.endswith("replicates"):
                affected = [
                    x for x in earlier.method if key == "method_replicates" or not self._own(x)
                ]
                kept = all(self.replicates_of(x) >= earlier.replicates_of(x) for x in affected)
            elif isinstance(old, list):
                kept = all(value in vars(self)[key] for value in old)
            else:
                kept = old == vars(self)[key]
            if not kept:
                return key
        return None

    def _own(self, method: str) -> bool:
        return bool({method, method.partition("(")[0]} & self.method_replicates.keys())


def load_config(source: str | os.PathLike | Mapping[str, Any] | SweepConfig) -> SweepConfig:
    """Read and check the configuration of a sweep.

    Nothing is simulated, so its time does not depend on m or n.

    Args:
        source: a TOML file, or a dictionary with the same keys. It needs `design`, `n`,
            `cluster_size`, `method` and `replicates`. A key of `method_replicates` is a method's
            name or its whole call.

    Returns:
        A SweepConfig, with the defaults filled in.

    Example:
        >>> grid = dict(design="sbm", n=60, cluster_size=5, method="spike", replicates=2)
        >>> config = nhc_accel.sweeps.load_config(grid | {"n": [30, 60, 90]})
        >>> config.regime, config.n_rows
        (['dense'], 6)
    """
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
    known = [each.name for each in fields(SweepConfig)]
    for key in given:
        if key not in known:
            close = difflib.get_close_matches(str(key).lower(), known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The keys are {', '.join(known)}."
            raise ValueError(f"Unknown key {key!r}. {hint}")
    if missing := [key for key in _REQUIRED if key not in given]:
        raise ValueError(f"Missing {', '.join(missing)}; a sweep needs {', '.join(_REQUIRED)}.")

    def listed(key: str, default: Any = None) -> list[Any]:
        value = given.get(key, default)
        return list(value) if isinstance(value, list | tuple) else [value]

    def distinct(key: str, values: list[Any]) -> list[Any]:
        if not values or any(values.count(x) > 1 for x in values):
            raise ValueError(f"{key} must list at least one value and none twice; got {values!r}.")
        return values

    def axis(key: str, check: Callable[[Any], Any], default: Any = None) -> list[Any]:
        return distinct(key, [check(x) for x in listed(key, default)])

    designs, methods = (
        distinct(key, [call for x in listed(key) for call in calls.expanded(key, x, built_in)])
        for key, built_in in (("design", DESIGNS), ("method", METHODS))
    )
    method_names = dict.fromkeys(methods + [calls.parsed(method).name for method in methods])

    def size(value: Any) -> int | list[int]:
        for design in DESIGNS.keys() & designs:
            cluster_sizes(value, DESIGNS[design])
        if isinstance(value, Mapping) and designs[0] in DESIGNS:
            return cluster_sizes(value, DESIGNS[designs[0]])
        if np.ndim(value) == 1:
            return [whole_number("cluster_size", each, 1) for each in value]
        return whole_number("cluster_size", value, 1)

    metrics = [call for x in listed("metrics", []) for call in calls.expanded("metric", x, ())]
    own_names = {*COLUMNS, *MEASURES, "replicates", "failed"} - set(NAMES_SINCE_FORMAT_4)
    names = [*own_names, *map(metric_name, metrics)]
    if taken := [x for x in metrics if names.count(metric_name(x)) > 1]:
        raise ValueError(f"The metric {taken[0]} is named like another column. Rename it.")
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
            one_of("A key of method_replicates", name, method_names): whole_number(name, count, 1)
            for name, count in counts.items()
        },
        seed=whole_number("seed", given.get("seed", 0), 0),
        alpha=None if given.get("alpha") is None else share("alpha", given["alpha"]),
        backend=one_of("backend", given.get("backend", "numpy"), ("numpy", "cupy", "torch")),
        metrics=metrics,
    )
