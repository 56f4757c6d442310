"""`n_clusters`: from the tree that a rule has grown to one with exactly that many leaves."""

import heapq
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.maths.clusters import block_of, distances_between_means, members_of
from nhc_accel.maths.ward import ward, ward_of_clusters
from nhc_accel.trees.assembly import GROUPS, ONE_POPULATION, Clustering, assembled
from nhc_accel.trees.interface import TreeOptions, Verdict
from nhc_accel.trees.survey.cuts import full_clusters
from nhc_accel.trees.survey.levels import clustering_at
from nhc_accel.trees.survey.space import structure_of
from nhc_accel.trees.tree import Decider, highest_cut, leaves_of, split_heights

_ASKED_FOR = Verdict(False, None, stop_reason="n_clusters")


def with_n_clusters(
    found: Clustering,
    distances: Array,
    options: TreeOptions,
    backend: Backend,
    among: np.ndarray | None = None,
    *,
    by_level: bool = False,
) -> Clustering:
    """The cut with `options.n_clusters`. `distances` is D, or that `among` some of the networks.

    Under the default rule, or with `by_level`, a level's number of clusters gives that level.
    """
    own, count = found.uncut or found, options.n_clusters
    if count is None or count == len(leaves_of(own.tree)):
        return own
    cut = _of_dendrogram(own, count, options, backend)
    levels = own.levels if own.levels and (by_level or own.structure) else []
    level = next((level for level in levels if level.max() + 1 == count), None)
    cut = cut or _of_tree(own, count, level, distances, options, backend, among)
    structure = own.structure
    if structure is not None and structure != ONE_POPULATION:
        structure = _structure(own, cut.labels, backend)
    return own._replace(tree=cut.tree, levels=cut.levels, structure=structure, uncut=own)


def _structure(own: Clustering, labels: np.ndarray, backend: Backend) -> str | None:
    if not labels.any():
        return ONE_POPULATION
    if own.cuts is None:
        return own.structure
    if own.cuts.dendrogram is None and labels.max() < own.labels.max():
        # Each of its splits passed a test.
        return GROUPS
    return structure_of(own.cuts, labels, backend)


def _of_dendrogram(
    own: Clustering, count: int, options: TreeOptions, backend: Backend
) -> Clustering | None:
    """The first cut that has this many clusters of `min_cluster_size`, if there is one."""
    if (cuts := own.cuts) is None or cuts.dendrogram is None or cuts.isolated is None:
        return None
    counts = np.append(
        1, full_clusters(cuts.dendrogram, options.min_cluster_size, cuts.isolated)[0]
    )
    if count not in counts:
        return None
    cut = clustering_at(cuts, 1 + int(np.argmax(counts == count)), options, backend, _ASKED_FOR)
    return cut if len(leaves_of(cut.tree)) == count else None


def _of_tree(
    own: Clustering,
    count: int,
    level: np.ndarray | None,
    distances: Array,
    options: TreeOptions,
    backend: Backend,
    among: np.ndarray | None,
) -> Clustering:
    """Keeps the highest splits, or splits the leaves further by Ward's method on D."""
    tree, verdicts, leaves = own.tree, own.verdicts, leaves_of(own.tree)
    known = np.arange(tree[""].size) if among is None else among
    if count < len(leaves) and level is not None:
        nodes = [_common_start(own.paths[members]) for members in members_of(level)]
        leaves = nodes if sum(tree[path].size for path in nodes) == tree[""].size else leaves
    if count < len(leaves):
        leaves = highest_cut(tree, split_heights(tree, to_host(distances), known), count)
    clusters = {path: tree[path].members for path in leaves}
    if len(clusters) < count and level is None and among is not None:
        raise ValueError(
            f"This fit worked from samples, so its {len(clusters)} cluster(s) can be cut finer "
            f"only at one of its levels. Fit again with n_clusters={count}."
        )

    def halves(members: np.ndarray) -> tuple[float, np.ndarray] | None:
        if level is None:
            merges = ward(*block_of(distances, members, backend))
            return merges.heights[0], merges.labels(2) > 0
        parts, part_of = np.unique(level[members], return_inverse=True)
        rows = np.flatnonzero(np.isin(known, members))
        if len(parts) == 1:
            return None
        block, where = block_of(distances, rows, backend)
        apart = distances_between_means(block, np.searchsorted(parts, level[known[rows]]), where)
        merges = ward_of_clusters(to_host(apart) ** 2, np.bincount(part_of))
        return merges.heights[0], merges.labels(2)[part_of] > 0

    _split_further(clusters, verdicts, count, halves, options)
    paths = np.empty(tree[""].size, object)
    for path, members in clusters.items():
        paths[members] = path
        if path not in tree or not tree[path].is_leaf:
            verdicts[path] = replace(
                verdicts.get(path, _ASKED_FOR), split=False, stop_reason=_ASKED_FOR.stop_reason
            )
    labels = np.unique(paths, return_inverse=True)[1]
    others = [other for other in own.levels or () if _nests_with(other, labels)]
    return assembled(paths, verdicts, own.outliers, sorted([labels, *others[:2]], key=np.max))


def _common_start(paths: np.ndarray) -> str:
    first, last = paths.min(), paths.max()
    return first[: next((k for k, turn in enumerate(first) if turn != last[k]), len(first))]


def _nests_with(level: np.ndarray, labels: np.ndarray) -> bool:
    """Whether it is coarser or finer, and more than one cluster."""
    cells = len(np.unique(level * len(labels) + labels))
    return 0 < level.max() != labels.max() and cells == max(level.max(), labels.max()) + 1


def _split_further(
    clusters: dict[str, np.ndarray],
    verdicts: dict[str, Verdict],
    count: int,
    halves: Callable[[np.ndarray], tuple[float, np.ndarray] | None],
    options: TreeOptions,
) -> None:
    """Splits the cluster whose top merge is highest, until there are `count`."""
    queue: list[tuple[float, str, np.ndarray]] = []
    unseen = list(clusters)
    while len(clusters) < count:
        for path in unseen:
            members = clusters[path]
            found = halves(members) if len(members) > 1 and len(path) != options.max_depth else None
            if found is not None and np.bincount(found[1]).min() >= options.min_cluster_size:
                heapq.heappush(queue, (-found[0], path, found[1]))
        if not queue:
            raise ValueError(
                f"n_clusters={count} cannot be reached: the tree ends at {len(clusters)} within "
                "min_cluster_size and max_depth. Relax those, or ask for fewer clusters."
            )
        lowered, path, side = heapq.heappop(queue)
        members, unseen = clusters.pop(path), [path + "0", path + "1"]
        clusters |= dict(zip(unseen, (members[~side], members[side]), strict=True))
        verdicts[path] = Verdict(True, Decider.WARD, -lowered)
