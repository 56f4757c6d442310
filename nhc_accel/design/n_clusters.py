"""`n_clusters`: from the tree that a rule has grown to one with exactly that many leaves."""

import heapq
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.constants import MOST_LEVELS
from nhc_accel.kernels import choose_backend
from nhc_accel.method.clusters import (
    block_of,
    distances_between_means,
    intersection,
    members_of,
    numbered,
)
from nhc_accel.method.ward import ward, ward_of_clusters
from nhc_accel.options import Options
from nhc_accel.rules.clustering import GROUPS, ONE_POPULATION, Clustering, Cuts, assembled
from nhc_accel.rules.survey.component_cuts import CutsInComponents
from nhc_accel.rules.survey.cuts import clustering_at
from nhc_accel.rules.tree import (
    Decider,
    StopReason,
    Verdict,
    common_start,
    highest_cut,
    split_heights,
    untested,
)

_ASKED_FOR = untested(StopReason.N_CLUSTERS)
_WITHIN_LIMITS = "within min_cluster_size and max_depth. Relax those, or ask for fewer clusters."


class _Halves(NamedTuple):
    """The top merge of Ward's method within one cluster."""

    height: float
    side: np.ndarray


def with_n_clusters(
    clustering: Clustering,
    distances: Array,
    among: np.ndarray | None,
    options: Options,
    backend: Backend,
    *,
    by_level: bool = False,
) -> Clustering:
    """The cut with `options.n_clusters`. `distances` is D, or that `among` some of the networks.

    Under the default rule, or with `by_level`, a level's number of clusters gives that level.
    """
    own = clustering.own_answer or clustering
    count = options.n_clusters
    if count is None or count == len(own.clusters):
        return own
    # Where D is known, it serves for more clusters than the components can show.
    if isinstance(own.cuts, CutsInComponents) and (
        among is not None or count <= own.cuts.most_clusters
    ):
        cut = cut_in_components(own, options)
        if cut is None and among is not None:
            raise ValueError(
                f"n_clusters={count} cannot be reached: k-means in the principal components gives "
                "no such cut " + _WITHIN_LIMITS
            )
        if cut is not None:
            return cut

    cut = _cut_of_dendrogram(own.cuts, count, options, backend)
    if cut is None:
        level = _level_with(count, own) if by_level or own.structure else None
        cut = _cut_of_tree(own, count, level, distances, among, options, backend)
    return _in_place_of(own, cut, backend)


def cut_in_components(own: Clustering, options: Options) -> Clustering | None:
    """`with_n_clusters` with no D. None if k-means cannot keep to the limits on size and depth."""
    count = options.n_clusters
    assert count is not None
    assert isinstance(own.cuts, CutsInComponents)
    if count == len(own.clusters):
        return own
    level = _level_with(count, own)
    if count < len(own.clusters):
        source: Clustering | None = own
        leaves = _groups_of(level, own) or highest_cut(own.tree, own.cuts.heights(own.tree), count)
    else:
        source = own.cuts.finer(own, count, options, level)
        leaves = [] if source is None else source.clusters
    if source is None:
        return None
    clusters = {path: source.tree[path].members for path in leaves}
    return _in_place_of(own, _with_leaves(clusters, source.verdicts, own), choose_backend())


def _level_with(count: int, own: Clustering) -> np.ndarray | None:
    return next((level for level in own.levels or () if level.max() + 1 == count), None)


def _groups_of(level: np.ndarray | None, own: Clustering) -> list[str] | None:
    """The paths of a coarser level's clusters, if each is a whole group of the tree."""
    if level is None:
        return None
    paths = own.paths
    groups = [common_start(set(paths[members])) for members in members_of(level)]
    return groups if sum(own.tree[path].size for path in groups) == len(level) else None


def _in_place_of(own: Clustering, cut: Clustering, backend: Backend) -> Clustering:
    structure = _structure(own, cut.labels, backend)
    return replace(own, tree=cut.tree, levels=cut.levels, structure=structure, own_answer=own)


def _structure(own: Clustering, labels: np.ndarray, backend: Backend) -> str | None:
    """How far to believe these labels in place of the rule's own."""
    if own.structure in (None, ONE_POPULATION):
        return own.structure
    if not labels.any():
        return ONE_POPULATION
    if own.cuts is None:
        return own.structure
    if own.cuts.dendrogram is None and labels.max() < own.labels.max():
        # Each of its splits passed a test.
        return GROUPS
    return own.cuts.structure(labels, backend)


def _cut_of_dendrogram(
    cuts: Cuts | None, count: int, options: Options, backend: Backend
) -> Clustering | None:
    """The first cut that has this many clusters of `min_cluster_size`, if there is one."""
    if cuts is None or cuts.dendrogram is None or cuts.is_isolated is None:
        return None
    full_clusters, _ = cuts.dendrogram.full_clusters(options.min_cluster_size, cuts.is_isolated)
    has_as_many = np.append(1, full_clusters) == count
    if not has_as_many.any():
        return None
    cut = clustering_at(cuts, 1 + int(has_as_many.argmax()), options, backend, _ASKED_FOR)
    return cut if len(cut.clusters) == count else None


def _cut_of_tree(
    own: Clustering,
    count: int,
    level: np.ndarray | None,
    distances: Array,
    among: np.ndarray | None,
    options: Options,
    backend: Backend,
) -> Clustering:
    """Keeps the highest splits, or splits the leaves further by Ward's method on D.

    If a `level` has that many clusters, the cut follows it.
    """
    tree = own.tree
    size = tree[""].size
    in_distances = np.arange(size) if among is None else among
    leaves = own.clusters
    if count < len(leaves):
        leaves = _groups_of(level, own) or highest_cut(
            tree, split_heights(tree, to_host(distances), in_distances), count
        )
    if count > len(leaves) and level is None and among is not None:
        raise ValueError(
            f"This fit worked from samples, so its {len(leaves)} cluster(s) can be cut finer "
            f"only at one of its levels. Fit again with n_clusters={count}."
        )

    clusters = {path: tree[path].members for path in leaves}
    verdicts = own.verdicts
    halve: Callable[[np.ndarray], _Halves | None] = partial(_halves, distances, backend)
    if level is not None:
        halve = partial(_halves_along, level, distances, in_distances, backend)
    _split_further(clusters, verdicts, count, halve, options)

    return _with_leaves(clusters, verdicts, own)


def _with_leaves(
    clusters: dict[str, np.ndarray], verdicts: dict[str, Verdict], own: Clustering
) -> Clustering:
    """The tree that ends in these clusters, with those of the rule's own levels that nest."""
    paths = np.empty(len(own.labels), object)
    for path, members in clusters.items():
        paths[members] = path
        if path not in own.clusters:
            verdict = verdicts.get(path, _ASKED_FOR)
            verdicts[path] = replace(verdict, split=False, stop_reason=StopReason.N_CLUSTERS)
    labels = numbered(paths)
    others = [other for other in own.levels or () if _nests_with(other, labels)]
    return assembled(paths, verdicts, sorted([labels, *others[: MOST_LEVELS - 1]], key=np.max))


def _halves(distances: Array, backend: Backend, members: np.ndarray) -> _Halves:
    dendrogram = ward(*block_of(distances, members, backend))
    return _Halves(dendrogram.heights[0], dendrogram.labels(2) > 0)


def _halves_along(
    level: np.ndarray,
    distances: Array,
    in_distances: np.ndarray,
    backend: Backend,
    members: np.ndarray,
) -> _Halves | None:
    """Halves that keep the clusters of `level` whole; None if the members are one of those."""
    parts, part_of = np.unique(level[members], return_inverse=True)
    if len(parts) == 1:
        return None
    positions = np.flatnonzero(np.isin(in_distances, members))
    block, backend = block_of(distances, positions, backend)
    part_in_block = np.searchsorted(parts, level[in_distances[positions]])
    apart = to_host(distances_between_means(block, part_in_block, backend))
    dendrogram = ward_of_clusters(apart**2, np.bincount(part_of))
    return _Halves(dendrogram.heights[0], dendrogram.labels(2)[part_of] > 0)


def _nests_with(level: np.ndarray, labels: np.ndarray) -> bool:
    """Whether `level` has several clusters, and is coarser or finer than `labels`."""
    if level.max() in (0, labels.max()):
        return False
    return intersection(level, labels).max() == max(level.max(), labels.max())


def _split_further(
    clusters: dict[str, np.ndarray],
    verdicts: dict[str, Verdict],
    count: int,
    halve: Callable[[np.ndarray], _Halves | None],
    options: Options,
) -> None:
    """Splits the cluster whose top merge is highest, until there are `count`. It changes both
    `clusters`, which has the members by path, and `verdicts`."""
    queue: list[tuple[float, str, np.ndarray]] = []
    new_paths = list(clusters)
    while len(clusters) < count:
        for path in new_paths:
            if len(clusters[path]) == 1 or len(path) == options.max_depth:
                continue
            halves = halve(clusters[path])
            if halves is not None and np.bincount(halves.side).min() >= options.min_cluster_size:
                heapq.heappush(queue, (-halves.height, path, halves.side))
        if not queue:
            raise ValueError(
                f"n_clusters={count} cannot be reached: the tree ends at {len(clusters)} "
                + _WITHIN_LIMITS
            )
        negated_height, path, side = heapq.heappop(queue)
        members = clusters.pop(path)
        clusters[path + "0"] = members[~side]
        clusters[path + "1"] = members[side]
        verdicts[path] = Verdict(True, Decider.WARD, -negated_height)
        new_paths = [path + "0", path + "1"]
