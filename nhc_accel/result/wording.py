"""A result in words. These speak of clusters by their labels, and never of binary paths."""

import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence

import numpy as np

from nhc_accel.trees.assembly import GRADIENT, GROUPS, ONE_POPULATION
from nhc_accel.trees.tree import Decider, Node, StopReason, Tree

_STRUCTURES = {
    GROUPS: "The networks form distinct groups.",
    GRADIENT: "The networks differ, but as a gradient: the clusters run into each other, so their "
    "borders are somewhat arbitrary.",
    ONE_POPULATION: "The networks look like one population: no grouping of them stands out.",
}
_OF_A_SERIES = {
    GROUPS: "The series moves between distinct states.",
    GRADIENT: "The series changes, but mostly as a drift, so the borders are somewhat arbitrary.",
    ONE_POPULATION: "The series shows no change over time.",
}
_SEPARATORS = r"[-_./ ]"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def structure_sentence(structure: str | None, tree: Tree, is_series: bool = False) -> str:
    """`structure` is None for the rules that only test their splits."""
    root, sentences = tree[""], _OF_A_SERIES if is_series else _STRUCTURES
    if structure == ONE_POPULATION and not root.is_leaf:
        return f"{sentences[structure]} These clusters are only the best guess."
    was_stopped = root.stop_reason in (StopReason.N_CLUSTERS, StopReason.MIN_CLUSTER_SIZE)
    if structure is not None and not was_stopped:
        return sentences[structure]
    if not root.is_leaf:
        return "The networks form groups that this rule tells apart."
    if root.stop_reason == StopReason.NOT_SIGNIFICANT:
        return _STRUCTURES[ONE_POPULATION]
    return f"The networks were not split: {root.stop_reason}."


def _shared_start(texts: Sequence[str]) -> str:
    first, last = min(texts), max(texts)
    return first[: next((k for k, x in enumerate(first) if x != last[k]), len(first))]


def short_names(names: Sequence[str]) -> list[str]:
    """Without the whole words that all share at their start or end, if those are long."""
    if len(names) < 2:
        return list(names)
    start, end = _shared_start(names), _shared_start([name[::-1] for name in names])[::-1]
    # A shared year or month is part of a date, so a start is cut only if it ends in a word.
    head = re.match(rf".*[^\W\d_]{_SEPARATORS}+", start)
    tail = re.search(rf"{_SEPARATORS}.*[^\W\d_].*", end)
    first, last = len(head[0]) if head else 0, len(tail[0]) if tail else 0
    cut = [name[first if first > 8 else 0 : len(name) - last] for name in names]
    return cut if all(cut) and len(set(cut)) == len(set(names)) else list(names)


def cluster_words(clusters: Sequence[str], path: str) -> str:
    """As "cluster 3" or "clusters 0 to 2": the clusters below a node have consecutive labels."""
    first, last = bisect_left(clusters, path), bisect_left(clusters, path + "2") - 1
    if first == last:
        return f"cluster {first}"
    return f"clusters {first} {'and' if last == first + 1 else 'to'} {last}"


def split_words(clusters: Sequence[str], path: str, link: str = "against") -> str:
    """As "cluster 3 against clusters 0 to 2", for the two branches of a node."""
    return f" {link} ".join(cluster_words(clusters, path + turn) for turn in "10")


def steps(tree: Tree, levels: Sequence[np.ndarray]) -> dict[str, list[str]]:
    """The parts of each split, by its path. One decision that made many parts is one step.

    That is a test that several binary splits record, or Ward's merges between two levels.
    """
    sizes = [np.bincount(level) for level in levels]

    def continues(parent: Node, node: Node) -> bool:
        if node.is_leaf or node.test != parent.test or node.test == Decider.CUSTOM:
            return False
        if node.test != Decider.WARD:
            return (node.statistic, node.log_p_value) == (parent.statistic, parent.log_p_value)
        return not any(
            level_sizes[level[node.members[0]]] == node.size and np.ptp(level[node.members]) == 0
            for level, level_sizes in zip(levels, sizes, strict=True)
        )

    found: dict[str, list[str]] = {}
    heads = {"": ""}
    for path, node in tree.items():
        if path and continues(tree[path[:-1]], node):
            heads[path] = heads[path[:-1]]
        elif path:
            heads[path] = path
            found.setdefault(heads[path[:-1]], []).append(path)
    return found


def was_tested(node: Node) -> bool:
    """The gap rule records a statistic of 0 where it had no partition worth a test."""
    return not (np.isnan(node.log_p_value) or node.statistic == node.log_p_value == 0)


def _evidence(node: Node) -> str:
    return f" ({node.evidence()})" if was_tested(node) or node.test == Decider.CUSTOM else ""


def tree_lines(
    tree: Tree, levels: Sequence[np.ndarray], about: dict[str, list[str]]
) -> Iterator[str]:
    """An indented line for each step and each cluster. `about` has more to say of each cluster."""
    parts, label = steps(tree, levels), {path: k for k, path in enumerate(about)}
    pending = [("", "", "")]
    while pending:
        path, stem, indent = pending.pop()
        node, size = tree[path], counted(tree[path].size, "network")
        if node.is_leaf:
            yield f"{stem}cluster {label[path]}: {', '.join([size, *about[path]])}{_evidence(node)}"
            continue
        yield f"{stem}{size} in {len(parts[path])} parts{_evidence(node)}"
        *others, last = parts[path]
        pending.append((last, indent + "`- ", indent + "   "))
        pending += [(part, indent + "|- ", indent + "|  ") for part in reversed(others)]
