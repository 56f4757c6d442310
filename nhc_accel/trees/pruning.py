"""Drops the branches that a rule only looked into, unless a split below is strong enough."""

import math
from dataclasses import replace

from nhc_accel.trees.tree import Tree


def pruned(tree: Tree, alpha: float) -> Tree:
    """`tree` lists parents before their branches; the result is sorted by path."""
    # Of the splits at or below each node: the least log p, and the least log (p / size).
    least: dict[str, tuple[float, float]] = {}
    for path in reversed(tree):
        node = tree[path]
        if path + "0" not in tree:
            least[path] = (math.inf, math.inf)
            continue
        log_p, per_network = map(min, least[path + "0"], least[path + "1"])
        if not node.is_leaf:
            at_node = -math.inf if math.isnan(node.log_p_value) else node.log_p_value
            log_p, per_network = (
                min(log_p, at_node),
                min(per_network, at_node - math.log(node.size)),
            )
        elif (per_network if path else log_p) < math.log(alpha / node.size):
            tree[path] = replace(node, stop_reason=None, kept_for_descendant=True)
        least[path] = (log_p, per_network)
    kept = {"": tree[""]}
    for path, node in tree.items():
        if path and path[:-1] in kept and not kept[path[:-1]].is_leaf:
            kept[path] = node
    return {path: kept[path] for path in sorted(kept)}
