"""Gives nodes the names and groups that a table has for them, such as regions and systems."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nhc_accel.kernels import Layout
from nhc_accel.kernels.layouts import BIPARTITE
from nhc_accel.readers.networks import few, natural_order, warn
from nhc_accel.readers.records import read_records
from nhc_accel.readers.roles import words_of
from nhc_accel.tables.joining import refuse_repeats

_NAME_WORDS = ("name", "label", "structure", "region", "title")
_GROUP_WORDS = ("group", "system", "network", "module", "lobe", "state", "family", "macrostructure")
_NO_GROUP = "other"


class Nodes(NamedTuple):
    """Those of one axis of the matrices."""

    names: list[str]
    groups: list[str] | None

    def among(self, positions: list[int]) -> "Nodes":
        return Nodes(
            [self.names[k] for k in positions], self.groups and [self.groups[k] for k in positions]
        )

    @property
    def order(self) -> np.ndarray:
        """Positions that put each group's nodes together."""
        if self.groups is None:
            return np.arange(len(self.names))
        return np.argsort(pd.factorize(np.array(self.groups))[0], kind="stable")


def _rows_of(frame: pd.DataFrame, nodes: list[str]) -> tuple[str | None, list[int]]:
    """The column of ids, and each node's row or -1."""
    overlaps = {name: len(set(frame[name]) & set(nodes)) for name in frame}
    key = max(overlaps, key=lambda name: (overlaps[name], frame[name].is_unique), default=None)
    numbered = all(map(str.isdecimal, nodes))
    if nodes == list(map(str, range(len(nodes)))) and len(frame) != len(nodes):
        raise ValueError(
            f"The node table has {len(frame)} rows for {len(nodes)} nodes that have no names, so "
            "it is unknown which are theirs. Delete the others, such as one for the background, "
            "or give the nodes their ids in order with --nodes FILE (nodes= in Python)."
        )
    # Numbers that only partly match a row for each are most likely counted from another start.
    least = len(nodes) if numbered and len(frame) == len(nodes) else len(nodes) / 2
    if key is not None and overlaps[key] >= least:
        ids = frame[key][frame[key].isin(nodes)]
        count = f"{overlaps[key]} of {len(nodes)} nodes"
        refuse_repeats(frame, key, np.flatnonzero(frame[key] == ids.value_counts().index[0]), count)
        row = {text: k for k, text in enumerate(frame[key])}
        if absent := [node for node in nodes if node not in row]:
            warn(f"{count} were joined to the node table on {key!r}. {few(absent)} keep their ids.")
        return key, [row.get(node, -1) for node in nodes]
    if not (numbered and len(frame) == len(nodes)):
        raise ValueError(
            f"No column of the node table holds the nodes' ids ({few(nodes)}), and it does not "
            f"have one row for each of {len(nodes)} numbered nodes. Add a column with those ids."
        )
    counters = [
        x
        for x in overlaps
        if frame[x].is_unique
        and all(map(str.isdecimal, frame[x]))
        and overlaps[x] >= len(nodes) - 1
    ]
    rows = frame[counters[0]].astype(int).argsort().tolist() if counters else range(len(nodes))
    row = dict(zip(natural_order(nodes), rows, strict=True))
    return next(iter(counters), None), [row[node] for node in nodes]


def _first_called(words: Sequence[str], candidates: list[str]) -> str | None:
    called = (name for word in words for name in candidates if word in words_of(name))
    return next(called, next(iter(candidates), None))


def described_nodes(table: Any, rows: list[str], columns: list[str]) -> tuple[Nodes, Nodes]:
    """The nodes of the rows and of the columns, from a data frame or the path of a table.

    Names come from a column of text in which most values differ, and groups from one in which they
    repeat. A node that the table lacks keeps its id.
    """
    frame = read_records(table).frame
    nodes = list(dict.fromkeys([*rows, *columns]))
    if (twice := frame.duplicated()).any() and len(frame) != len(nodes):
        warn(
            f"The node table repeats the row of {few(list(frame[twice].iloc[:, 0]))}; one was used."
        )
        frame = frame[~twice].reset_index(drop=True)
    key, positions = _rows_of(frame, nodes)
    by_node = frame.reindex(positions).fillna("").set_axis(nodes)
    others = [name for name in frame if name != key]
    texts = [x for x in others if pd.to_numeric(by_node[x], errors="coerce").isna().mean() > 0.5]
    name = _first_called(_NAME_WORDS, [x for x in texts if 2 * by_node[x].nunique() >= len(nodes)])
    repeating = [
        x for x in others if x != name and 1 < by_node[x].nunique() <= max(2, len(nodes) // 2)
    ]
    named_so = [x for x in repeating if x in texts or set(words_of(x)) & set(_GROUP_WORDS)]
    group = _first_called(_GROUP_WORDS, named_so)

    ids = by_node.index.to_series()
    names = by_node[name].where(by_node[name] != "", ids) if name else ids
    # Such as a region that stands once for each hemisphere.
    names = names.where(~names.duplicated(keep=False), names + " (" + ids + ")")
    groups = by_node[group].replace("", _NO_GROUP) if group else None
    first, second = (
        Nodes(names[axis].tolist(), None if groups is None else groups[axis].tolist())
        for axis in (rows, columns)
    )
    return first, second


def summed_by_group(
    by_pair: np.ndarray, layout: Layout, rows: Nodes, columns: Nodes
) -> pd.DataFrame:
    if rows.groups is None or columns.groups is None:
        raise ValueError(
            "The node table has no column of groups. Add one, such as `group`, whose values repeat."
        )
    names, codes = np.unique([*rows.groups, *columns.groups], return_inverse=True)
    down = codes[: layout.rows]
    across = codes[layout.rows :]
    count = len(names)
    i, j = layout.ends()
    totals = np.bincount(down[i] * count + across[j], by_pair, count**2).reshape(count, count)
    sizes = np.bincount(down, minlength=count)
    pairs = np.outer(sizes, np.bincount(across, minlength=count))
    pairs -= np.diag(sizes) * (layout.kind != BIPARTITE)
    if layout.is_triangle:
        totals = np.triu(totals) + np.tril(totals, -1).T
        pairs = np.triu(pairs) // (1 + np.eye(count, dtype=int))
    if layout.has_loops:
        pairs += np.diag(sizes)
    a, b = np.nonzero(pairs)
    found = {"from": names[a], "to": names[b], "pairs": pairs[a, b], "total": totals[a, b]}
    sums = pd.DataFrame(found | {"mean": totals[a, b] / pairs[a, b]})
    return sums.sort_values("total", key=np.abs, ascending=False, kind="stable", ignore_index=True)
