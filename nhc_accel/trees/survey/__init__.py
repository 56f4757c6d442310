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
from nhc_accel.constants import CHANCE_EFFECT, LEAST_EFFECT, SMALLEST_GROUP, SMOOTHED_UP_TO
from nhc_accel.trees.assembly import GROUPS, Clustering, Cuts, assembled
from nhc_accel.trees.gap import tested_clusters
from nhc_accel.trees.gap.overlaps import is_chance_overlap
from nhc_accel.trees.gap.search import Search
from nhc_accel.trees.gap.views import Cosines, cosines_of, views_of
from nhc_accel.trees.interface import FitData, Verdict
from nhc_accel.trees.outliers import isolated, still_unusual
from nhc_accel.trees.survey.aside import set_aside, with_those_aside
from nhc_accel.trees.survey.cuts import ScoredCuts
from nhc_accel.trees.survey.faint import is_convincing, model_holds, without_tails
from nhc_accel.trees.survey.levels import clustering_at
from nhc_accel.trees.survey.space import has_empty_space, structure_of

TOO_FAINT = "too faint to rely on"


def survey_rule(data: FitData, backend: Backend) -> Clustering:
    # Weights are stored at a common norm already, and 0/1 networks are brought to one here.
    cosines = cosines_of(data, backend) if data.is_binary else None
    scaled = replace(data, distances=cosines.everyone().distances) if cosines else data
    aside = set_aside(scaled, backend)
    kept = data.among(aside.kept, backend)
    scaled_kept = scaled.among(aside.kept, backend) if cosines else kept
    found = _survey(kept, scaled_kept, cosines and cosines.among(aside.kept), backend)
    return with_those_aside(found, aside, scaled, backend)


def _survey(
    data: FitData, scaled: FitData, cosines: Cosines | None, backend: Backend
) -> Clustering:
    everyone, options = np.arange(data.size), data.options
    reason = data.reason_not_to_test("", everyone, backend)
    if reason or data.size < SMALLEST_GROUP:
        root = Verdict(False, None, stop_reason=reason or "too few to test")
        whole = assembled([""] * data.size, {"": root}, everyone < 0, [0 * everyone])
        return whole._replace(ran_tests=False)

    distances, where = scaled.nearest_copy(backend)
    lone = isolated(distances, where)
    scored = ScoredCuts(distances, lone, options.min_cluster_size, where)
    count = None if data.is_binary else scored.above_noise()
    if count and not has_empty_space(distances, scored.ward.labels(count), where):
        count = None
    is_faint = not count and _is_faint(scored, lone, cosines, scaled, backend)

    root = Verdict(False, None, stop_reason="min_cluster_size")
    tries_the_model = data.is_binary and (data.smoothed or data.layout.rows <= SMOOTHED_UP_TO)
    if runs_tests := is_faint or tries_the_model:
        tested, root_of_tests = _tested(data, cosines, is_faint, backend)
        if tested is not None:
            return tested._replace(structure=GROUPS, cuts=Cuts(everyone, distances))
        root = root_of_tests if is_faint else root

    cuts, count = (scored.cuts, 1) if is_faint else scored.with_rare_groups(count or scored.best)
    found = clustering_at(cuts, count, options, where, root)
    structure = structure_of(cuts, found.labels, where)
    outliers = still_unusual(distances, lone, found.labels, where)
    return found._replace(outliers=outliers, structure=structure, ran_tests=runs_tests)


def _is_faint(
    scored: ScoredCuts, lone: np.ndarray, cosines: Cosines | None, scaled: FitData, backend: Backend
) -> bool:
    """Whether the cuts show too little to be believed on their own."""
    least = max(LEAST_EFFECT, CHANCE_EFFECT / math.sqrt(scaled.size * scaled.layout.pairs))
    if scored.effect < least:
        return True
    labels, everyone = scored.ward.labels(scored.best), np.arange(scaled.size)
    if cosines is not None and is_chance_overlap(labels, everyone, 0, cosines, scaled, backend):
        return True
    if not lone.any():
        return False
    # Far networks pull the mean their way, which makes all the other residuals look alike.
    distances, where = scaled.block(everyone[~lone], backend)
    return ScoredCuts(distances, lone[~lone], scaled.options.min_cluster_size, where).effect < least


def _tested(
    data: FitData, cosines: Cosines | None, is_faint: bool, backend: Backend
) -> tuple[Clustering | None, Verdict]:
    """The tree of the tests if it stands; and what they say of the networks as one cluster."""
    views = views_of(cosines or cosines_of(data, backend), data, backend, by_position=False)
    tested = tested_clusters(Search(views, data, backend), joins=False)
    if len(tested.tree) == 1:
        return None, tested.verdicts[""]
    unsplit = replace(tested.verdicts[""], split=False, stop_reason=TOO_FAINT)
    if data.is_binary:
        return tested if is_faint or model_holds(tested, views, data, backend) else None, unsplit
    found = without_tails(tested, data, backend)
    return found if found and is_convincing(found, data.options.alpha) else None, unsplit
