"""The survey rule, which is the default. It answers two questions apart.

What is the best partition? `cuts` scores every cut of Ward's tree. Faint groups are beyond such
scores, so there, and wherever the paper's model holds, the tests of the gap rule decide instead.

How far is it to be believed? As groups if there is empty space between the clusters, as a gradient
if they differ but run into each other, and not at all if they hardly differ.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.constants import (
    CHANCE_EFFECT,
    LEAST_EFFECT,
    SMALLEST_GROUP,
    SMOOTHED_UP_TO,
)
from nhc_accel.method.outliers import isolated, still_unusual
from nhc_accel.rules.clustering import GROUPS, Clustering, Cuts, unsplit
from nhc_accel.rules.gap.overlaps import is_chance_overlap
from nhc_accel.rules.gap.views import Cosines, cosines_of
from nhc_accel.rules.population import Population
from nhc_accel.rules.survey.aside import set_aside, with_those_aside
from nhc_accel.rules.survey.components import components_from_distances
from nhc_accel.rules.survey.cuts import ScoredCuts, clustering_at
from nhc_accel.rules.survey.faint import (
    faint_clustering,
    is_lopsided,
    prefers_components,
    with_groups_in_the_largest,
)
from nhc_accel.rules.survey.model import tree_of_the_tests
from nhc_accel.rules.tree import StopReason, untested


def survey_rule(population: Population) -> Clustering:
    """Odd networks, copies and garbled ones are set aside, and then join their nearest."""
    if not population.is_binary:
        aside = set_aside(population)
        deciding = population.among(aside.deciding)
        return with_those_aside(_survey(deciding, deciding, None), aside, population)

    # Weights are stored at a common norm already, and 0/1 networks are brought to one here.
    cosines = cosines_of(population)
    scaled = replace(population, distances=cosines.distances()[0])
    aside = set_aside(scaled)
    members = aside.deciding
    clustering = _survey(population.among(members), scaled.among(members), cosines.among(members))
    return with_those_aside(clustering, aside, scaled)


def _survey(population: Population, scaled: Population, cosines: Cosines | None) -> Clustering:
    """`scaled` is the population with the distances between networks of one norm.

    For weights that is the population itself, and there are no `cosines` yet.
    """
    size = population.size
    options = population.options
    reason = population.reason_not_to_test("", np.arange(size))
    if reason or size < SMALLEST_GROUP:
        return unsplit(size, untested(reason or StopReason.TOO_FEW), np.zeros(size, bool))

    # Score every cut of Ward's tree.
    distances, backend = scaled.working_distances()
    is_isolated = isolated(distances, backend)
    scored = ScoredCuts(distances, is_isolated, options.min_cluster_size, backend)
    plain_count = None if population.is_binary else scored.above_noise()
    is_plain = plain_count is not None and scored.effect >= LEAST_EFFECT
    is_faint = not is_plain and _is_faint(scored, is_isolated, cosines, scaled)

    # Test 0/1 networks against the paper's model, unless they are too large for that.
    may_fit_the_model = population.is_smoothed or population.layout.rows <= SMOOTHED_UP_TO
    tested = None
    if cosines is not None and may_fit_the_model:
        tested, fits_the_model = tree_of_the_tests(population, cosines)
        tested = replace(tested, structure=GROUPS, cuts=Cuts(np.arange(size), distances))
        is_settled = fits_the_model.all() if is_faint else fits_the_model.mean() > 1 / 2
        if len(tested.clusters) > 1 and is_settled:
            return tested

    # Seek faint groups in the principal components. Otherwise the best cut stands.
    clustering = None
    if is_faint:
        clustering = _in_components(population, distances, backend)
        if tested is not None and not prefers_components(clustering, tested):
            return replace(tested, cuts=clustering.cuts)
    if clustering is None or len(clustering.clusters) < (plain_count or 1):
        cuts, count = scored.with_rare_groups(plain_count or scored.best)
        clustering = _at_the_cut(cuts, count, population, backend)
        clustering = replace(clustering, ran_tests=tested is not None)
        # A few far networks make a clear cut, which can hide faint groups among all the others.
        if is_lopsided(clustering.labels) and not is_faint:
            in_components = _in_components(population, distances, backend)
            clustering = with_groups_in_the_largest(clustering, in_components, options)
    outliers = still_unusual(distances, is_isolated, clustering.labels, backend)
    return replace(clustering, outliers=outliers)


def _at_the_cut(cuts: Cuts, count: int, population: Population, backend: Backend) -> Clustering:
    if_whole = untested(StopReason.MIN_CLUSTER_SIZE)
    clustering = clustering_at(cuts, count, population.options, backend, if_whole)
    return replace(clustering, structure=cuts.structure(clustering.labels, backend))


def _in_components(population: Population, distances: Array, backend: Backend) -> Clustering:
    options = population.options
    are_of_the_rows = population.is_binary or not (
        population.only_distances or population.is_smoothed
    )
    return faint_clustering(
        partial(components_from_distances, distances, options.random_state, backend),
        population.rows if are_of_the_rows else None,
        population.layout,
        np.arange(population.size),
        options,
        population.backend,
    )


def _is_faint(
    scored: ScoredCuts, is_isolated: np.ndarray, cosines: Cosines | None, scaled: Population
) -> bool:
    """Whether the cuts show too little to be believed on their own."""
    by_chance = CHANCE_EFFECT / math.sqrt(scaled.size * scaled.layout.pairs)
    least_effect = max(LEAST_EFFECT, by_chance)
    if scored.effect < least_effect and not scored.has_many_small_groups():
        return True
    if cosines is not None:
        labels = scored.dendrogram.labels(scored.best)
        if is_chance_overlap(labels, np.arange(scaled.size), 0, cosines, scaled):
            return True
    if not is_isolated.any():
        return False
    # Far networks pull the mean their way, which makes all the other residuals look alike.
    others = np.flatnonzero(~is_isolated)
    distances, backend = scaled.block(others)
    least_size = scaled.options.min_cluster_size
    return ScoredCuts(distances, is_isolated[others], least_size, backend).effect < least_effect
