"""A result in words. These speak of clusters by their labels, and never of binary paths."""

import re
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from nhc_accel.kernels.layouts import DIRECTED
from nhc_accel.rules.clustering import GRADIENT, GROUPS, ONE_POPULATION
from nhc_accel.rules.tree import Decider, Node, StopReason, Tree, common_start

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
_GAUSSIAN = "the best split against networks that vary as one Gaussian cloud"
_NULL_OF_A_TEST = {
    "trace": "whether the two halves of the best split have the same link probabilities",
    "spike": "whether the networks vary more in some direction than independent edges would",
    "robust": "whether the two halves of the best split differ by more than individuals do",
    "CUSUM": "a change of level against noise that has the series' own autocorrelation",
    "shuffles": "the order in time against shuffled orders",
}
_WHY_NOT_ENOUGH: dict[str, str] = {
    StopReason.NO_GAP: "a drift or a skew gives that too, and there is no empty space",
    StopReason.TOO_FAINT: "a few unusual networks or heavy weights give that too",
}
_SEPARATOR = r"[-_./ ]"
_LETTER = r"[^\W\d_]"
_LONGEST_START_KEPT = 8
_ENTRIES_SHOWN = 5


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def share_and_chance(share: float, by_chance: float) -> tuple[str, str]:
    """Both as percentages, with enough decimals to tell them apart."""
    for decimals in (1, 2, 3):
        texts = f"{share:.{decimals}%}", f"{by_chance:.{decimals}%}"
        if abs(share - by_chance) >= 2 * 10.0 ** (-2 - decimals):
            break
    return texts


def structure_sentence(structure: str | None, tree: Tree, is_series: bool = False) -> str:
    """`structure` is None for the rules that only test their splits."""
    root = tree[""]
    sentences = _OF_A_SERIES if is_series else _STRUCTURES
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


def what_was_tested(root: Node) -> str:
    """Explains the p-value of networks that were not split; "" if there is none to explain."""
    if not (root.is_leaf and was_tested(root)):
        return ""
    against = _NULL_OF_A_TEST.get(str(root.test), _GAUSSIAN if "gap" in str(root.test) else None)
    if against is None:
        return f"The p-value is from the test {root.test!r}."
    sentence = f"The p-value tests {against}."
    why = _WHY_NOT_ENOUGH.get(str(root.stop_reason))
    return f"{sentence} A small one is not enough here: {why}." if why else sentence


def short_names(names: Sequence[str]) -> list[str]:
    """Without the whole words that all share at their end, or at their start if those are long."""
    if len(names) < 2:
        return list(names)
    shared_start = common_start(names)
    shared_end = common_start(name[::-1] for name in names)[::-1]
    # A shared year or month is part of a date, so only what holds a letter is cut.
    head = re.match(rf".*{_LETTER}{_SEPARATOR}+", shared_start)
    tail = re.search(rf"{_SEPARATOR}.*{_LETTER}.*", shared_end)
    cut_at_start = len(head[0]) if head and len(head[0]) > _LONGEST_START_KEPT else 0
    cut_at_end = len(tail[0]) if tail else 0
    short = [name[cut_at_start : len(name) - cut_at_end] for name in names]
    are_still_distinct = all(short) and len(set(short)) == len(set(names))
    return short if are_still_distinct else list(names)


def cluster_words(clusters: Sequence[str], path: str) -> str:
    """As "cluster 3" or "clusters 0 to 2": the clusters below a node have consecutive labels."""
    first = bisect_left(clusters, path)
    last = bisect_left(clusters, path + "2") - 1
    if first == last:
        return f"cluster {first}"
    return f"clusters {first} {'and' if last == first + 1 else 'to'} {last}"


def split_words(clusters: Sequence[str], path: str, link: str = "against") -> str:
    """As "cluster 3 against clusters 0 to 2", for the two branches of a node."""
    return f" {link} ".join(cluster_words(clusters, path + turn) for turn in "10")


def steps(tree: Tree, levels: Sequence[np.ndarray]) -> dict[str, list[str]]:
    """The paths of the parts of each step, by its own path.

    A step is one decision, which may have made many parts by several binary splits. That is a test
    that all those splits record, or Ward's merges between two levels.
    """
    sizes_in_levels = [np.bincount(level) for level in levels]

    def is_cluster_of_a_level(node: Node) -> bool:
        for level, sizes in zip(levels, sizes_in_levels, strict=True):
            labels = level[node.members]
            if sizes[labels[0]] == node.size and np.ptp(labels) == 0:
                return True
        return False

    def continues_step(parent: Node, node: Node) -> bool:
        if node.is_leaf or node.test != parent.test or node.test == Decider.CUSTOM:
            return False
        if node.test == Decider.WARD:
            return not is_cluster_of_a_level(node)
        return (node.statistic, node.log_p_value) == (parent.statistic, parent.log_p_value)

    parts: dict[str, list[str]] = {}
    step_of = {"": ""}
    for path, node in tree.items():
        if not path:
            continue
        parent = path[:-1]
        if continues_step(tree[parent], node):
            step_of[path] = step_of[parent]
        else:
            step_of[path] = path
            parts.setdefault(step_of[parent], []).append(path)
    return parts


def was_tested(node: Node) -> bool:
    """The gap rule records a statistic of 0 where it had no partition worth a test."""
    return not (np.isnan(node.log_p_value) or node.statistic == node.log_p_value == 0)


def _evidence(node: Node) -> str:
    return f" ({node.evidence()})" if was_tested(node) or node.test == Decider.CUSTOM else ""


def tree_lines(
    tree: Tree, levels: Sequence[np.ndarray], remarks: dict[str, list[str]]
) -> Iterator[str]:
    """An indented line for each step and each cluster. `remarks` are by the clusters' paths."""
    parts = steps(tree, levels)
    label_of = {path: label for label, path in enumerate(remarks)}
    # Each entry is a path, what its own line begins with, and what the lines below it begin with.
    pending = [("", "", "")]
    while pending:
        path, stem, indent = pending.pop()
        node = tree[path]
        size = counted(node.size, "network")
        if node.is_leaf:
            about = ", ".join([size, *remarks[path]])
            yield f"{stem}cluster {label_of[path]}: {about}{_evidence(node)}"
            continue
        yield f"{stem}{size} in {len(parts[path])} parts{_evidence(node)}"
        *others, last = parts[path]
        pending.append((last, indent + "`- ", indent + "   "))
        pending += [(part, indent + "|- ", indent + "|  ") for part in reversed(others)]


def signed(value: float) -> str:
    return f"{value:+,.0f}" if abs(value) >= 100 else f"{value:+.3g}"


def link_word(kind: str) -> str:
    """What stands between the two nodes of a pair, in networks of this kind."""
    return " to " if kind == DIRECTED else " - "


def first_few(entries: Sequence[tuple[Any, ...]], link: str = "") -> str:
    """As "a (+2); b (-1)" for nodes with a value, or "a to b (+2)" for pairs and their `link`."""
    shown = entries[:_ENTRIES_SHOWN]
    return "; ".join(f"{link.join(nodes)} ({signed(value)})" for *nodes, value in shown)
