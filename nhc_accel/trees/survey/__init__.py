"""The survey rule, which is the default. It answers two questions apart.

What is the best partition? `cuts` scores every cut of Ward's tree. Faint groups are beyond such
scores, so there, and wherever the paper's model holds, the tests of the gap rule decide instead.

How far is it to be believed? As groups if there is empty space between the clusters, as a gradient
if they differ but run into each other, and not at all if they hardly differ.
"""

import math
from dataclasses import replace

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.constants import (
    BETWEEN,
    CHANCE_EFFECT,
    LEAST_EFFECT,
    MARGIN_PER_NETWORK,
    MOST_MARGIN,
    SMALLEST_GROUP,
)
from nhc_accel.trees.assembly import (
    GRADIENT,
    GROUPS,
    ONE_POPULATION,
    Clustering,
    assembled,
    verdict_of,
)
from nhc_accel.trees.gap import tested_clusters
from nhc_accel.trees.gap.evidence import is_gap, progress_towards
from nhc_accel.trees.gap.model import fits_the_model
from nhc_accel.trees.gap.overlaps import is_chance_overlap
from nhc_accel.trees.gap.views import Views, cluster_means, views_of
from nhc_accel.trees.interface import FitData, Verdict
from nhc_accel.trees.outliers import isolated
from nhc_accel.trees.survey.cuts import ScoredCuts
from nhc_accel.trees.survey.levels import clustering_at, count_for

TOO_FAINT = "too faint to rely on"


def survey_rule(data: FitData, backend: Backend) -> Clustering:
    everyone = np.arange(data.edges.shape[0])
    reason = data.reason_not_to_test("", everyone, backend)
    if reason or len(everyone) < SMALLEST_GROUP:
        root = Verdict(False, None, stop_reason=reason or "too few to test")
        return assembled([""] * len(everyone), {"": root}, everyone < 0, [0 * everyone])

    # Weights are stored at a common norm already.
    views = views_of(data, backend) if data.is_binary else None
    scaled = replace(data, distances=views.edges.everyone().distances()) if views else data
    lone = isolated(*scaled.nearest_copy(backend))
    cuts = _cuts_among(everyone, lone, scaled, backend)
    plain_count = None if data.is_binary else cuts.above_noise()
    if plain_count and not _has_empty_space(cuts, plain_count):
        plain_count = None
    is_faint = not plain_count and _is_faint(cuts, lone, views, scaled, backend)

    root = Verdict(
        False, None, stop_reason="n_clusters" if data.options.n_clusters else "min_cluster_size"
    )
    if is_faint or data.is_binary:
        views = views or views_of(data, backend)
        tested = tested_clusters(views, data, backend, joins=False)
        is_split = len(tested.tree) > 1
        if is_split and (
            _is_convincing(tested, data) if is_faint else _model_holds(tested, views, data, backend)
        ):
            return tested._replace(structure=GROUPS)
        if is_faint and not data.options.n_clusters:
            root = verdict_of(tested.tree[""])
            root = replace(root, split=False, stop_reason=TOO_FAINT) if is_split else root

    if is_faint:
        count, structure = None, ONE_POPULATION
    else:
        count = plain_count or cuts.best
        structure = GROUPS if plain_count or _has_empty_space(cuts, count) else GRADIENT
    if data.options.n_clusters:
        count = count_for(cuts, data.options.n_clusters)
    return clustering_at(cuts, count, lone, scaled, backend, root, structure)


def _cuts_among(
    members: np.ndarray, lone: np.ndarray, scaled: FitData, backend: Backend
) -> ScoredCuts:
    distances, where = scaled.block(members, backend)
    return ScoredCuts(distances, lone[members], scaled.options.min_cluster_size, where)


def _is_faint(
    cuts: ScoredCuts, lone: np.ndarray, views: Views | None, scaled: FitData, backend: Backend
) -> bool:
    """Whether the cuts show too little to be believed on their own."""
    everyone = np.arange(len(lone))
    least = max(LEAST_EFFECT, CHANCE_EFFECT / math.sqrt(len(lone) * scaled.layout.pairs))
    if cuts.effect < least:
        return True
    if views is not None and is_chance_overlap(
        cuts.ward.labels(cuts.best), everyone, 0, views, scaled, backend
    ):
        return True
    # Far networks pull the mean their way, which makes all the other residuals look alike.
    return bool(lone.any()) and _cuts_among(everyone[~lone], lone, scaled, backend).effect < least


def _is_convincing(tested: Clustering, data: FitData) -> bool:
    """Whether faint clusters are to be believed on the tests alone.

    Real weights have skewed tails, in which the tests find small gaps that mean little. So a
    lopsided split needs more evidence.
    """
    if data.is_binary:
        return True
    for path, node in tested.tree.items():
        if not node.is_leaf:
            imbalance = abs(node.size - 2 * tested.tree[path + "0"].size)
            margin = min(MARGIN_PER_NETWORK * imbalance, MOST_MARGIN)
            if node.log_p_value < math.log(data.options.alpha) - margin:
                return True
    return False


def _model_holds(tested: Clustering, views: Views, data: FitData, backend: Backend) -> bool:
    """Whether most networks lie in clusters whose edges are independent, as in the paper."""
    leaves = (node.members for node in tested.tree.values() if node.is_leaf)
    fitting = sum(
        len(members)
        for members in leaves
        if len(members) >= SMALLEST_GROUP and fits_the_model(members, views.edges, data, backend)
    )
    return 2 * fitting > data.edges.shape[0]


def _has_empty_space(cuts: ScoredCuts, count: int) -> bool:
    """Whether the middle third of the way between clusters is emptier than along a drift."""
    labels = cuts.ward.labels(count)
    to_means = cuts.to_cluster_means(labels)
    progress = progress_towards(to_means, cluster_means(to_means, labels), labels)
    return is_gap(np.bincount(labels, progress.max(axis=1) > BETWEEN), np.bincount(labels))
