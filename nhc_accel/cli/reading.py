"""From a command's flags to networks, and a line on what was read."""

import math
import warnings
from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from nhc_accel.readers.edge_lists import EdgeLists
from nhc_accel.readers.lazy import LazyStack
from nhc_accel.readers.networks import InputWarning, Networks, few, natural_key, node_count
from nhc_accel.readers.pairs import pairs_of
from nhc_accel.time_series import READING_OPTIONS, from_time_series

_FLAGS = (
    "source target kind header directed missing negative encoding separator decimal key "
    "network_axis period time timezone empty_periods triangle bipartite drop_nodes other_nodes pick"
)
# The summary looks at no more entries than this.
_SUMMARY_ENTRIES = 2**26


def paths_of(arguments: Namespace) -> Any:
    # A shell expands a glob with 10 before 2.
    given = sorted(arguments.input, key=natural_key)
    return given if len(given) > 1 else given[0]


def options_of(arguments: Namespace) -> dict[str, Any]:
    options = {name: getattr(arguments, name) for name in _FLAGS.split()}
    options["memory_limit"] = getattr(arguments, "memory_limit", None)
    for role in ("network", "weight"):
        if columns := getattr(arguments, role):
            options[role] = False if False in columns else columns
    for column, value in arguments.where or ():
        name = "where_not" if column.endswith("!") else "where"
        options.setdefault(name, {}).setdefault(column.removesuffix("!"), []).append(value)
    for name in ("nodes", "column_nodes"):
        if path := getattr(arguments, name):
            lines = path.read_text(encoding=arguments.encoding or "utf-8-sig").splitlines()
            options[name] = [line.strip() for line in lines if line.strip()]
    return options


def read(arguments: Namespace, **defaults: Any) -> Networks:
    from nhc_accel.readers.reading import read_networks

    if arguments.time_series:
        return _from_recordings(arguments, defaults)
    if arguments.window or arguments.step or arguments.time_axis:
        raise ValueError(
            "--window, --step and --time-axis are for recordings. Pass --time-series too."
        )
    options = defaults | options_of(arguments)
    networks = read_networks(paths_of(arguments), stream=True, sparse=True, **options)
    for note in networks.notes:
        warnings.warn(note, InputWarning, stacklevel=1)
    if len(arguments.input) > 1 and networks.given_order is None:
        networks = replace(networks, given_order=[])  # `paths_of` has sorted them.
    stack = networks.adjacency
    if isinstance(stack, np.memmap):
        # So that a transform of it is made a batch at a time too.
        stack = LazyStack(stack.shape, stack.dtype, stack.__getitem__, source=stack)
    return replace(networks, adjacency=stack)


def _from_recordings(arguments: Namespace, defaults: dict[str, Any]) -> Networks:
    from nhc_accel.readers.request import Request

    options = defaults | options_of(arguments)
    taken = (*READING_OPTIONS, "nodes")
    for name, value in options.items():
        if name not in (*taken, "directed") and value != getattr(Request, name):
            raise ValueError(f"--{name.replace('_', '-')} plays no part with --time-series.")
    windows = {name: getattr(arguments, name) for name in ("window", "step", "time_axis")}
    reading = {name: options[name] for name in taken if name in options}
    networks = from_time_series(paths_of(arguments), **windows, **reading)
    for note in networks.notes:
        warnings.warn(note, InputWarning, stacklevel=1)
    return networks


def summary(networks: Networks) -> str:
    stack = networks.adjacency
    bipartite = networks.columns is not None
    m, n, width = stack.shape
    is_listed = isinstance(stack, EdgeLists)
    entries = stack.entries if is_listed else m * n * width
    some = range(0, m, max(1, math.ceil(entries / _SUMMARY_ENTRIES)))
    densities = []
    ends = []
    for r in some:
        if is_listed:
            weights = np.append(*pairs_of(stack.networks[r], stack.shape, bipartite)[1:3])
        else:
            weights = np.asarray(stack[r])[bipartite | ~np.eye(n, width, dtype=bool)]
        weights = weights[weights != 0]
        densities.append(len(weights) / max(1, n * width - n * (not bipartite)))
        ends += [weights.min(), weights.max()] if len(weights) else []
    weighing = f"weights {min(ends):.4g} to {max(ends):.4g}" if ends else "no edges"
    among = f" (in {len(some):,} of the networks)" if len(some) < m else ""
    return (
        f"Read {m:,} networks on {node_count(networks.nodes, networks.columns)}: "
        f"density {min(densities):.3g} to "
        f"{max(densities):.3g}, "
        f"{'0/1' if set(ends) == {1} else weighing}{among}\n"
        f"  networks: {few(networks.names, 3)}\n  nodes: {few(networks.nodes)}"
        + (f"\n  columns: {few(networks.columns)}" if networks.columns else "")
    )
