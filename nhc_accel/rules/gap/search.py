"""The best-supported partition of one group, if it has one.

In each view, a few candidates are tested by Wilks' lambda. One that is significant must also have
empty space between its clusters, or it is only a slicing of a drift.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from nhc_accel.constants import (
    COMPONENTS,
    CUT_COMPONENTS,
    POLISH_COMPONENTS,
    SMALLEST_GROUP,
    SURCHARGE,
    UNUSUAL_SHARE,
)
from nhc_accel.method.clusters import block_means, numbered
from nhc_accel.method.eigen import DENSE_LIMIT
from nhc_accel.method.empty_space import points_have_empty_space
from nhc_accel.method.k_means import k_means
from nhc_accel.method.splits import best_thresholds, oriented, spectral_split
from nhc_accel.method.ward import ward
from nhc_accel.method.wilks import log_p_of_partition, log_partitions, most_components
from nhc_accel.rules.gap.model import ModelTest
from nhc_accel.rules.gap.overlaps import is_chance_overlap
from nhc_accel.rules.gap.views import Cloud, Components, FlatCloud, View, Views
from nhc_accel.rules.population import Population
from nhc_accel.rules.tree import Decider, StopReason, Verdict


class Evidence(NamedTuple):
    """The test of one partition, in the first few principal components."""

    labels: np.ndarray
    log_chance: float
    """Log p-value had the partition been fixed in advance."""
    log_choices: float
    """Log of the number of partitions that the data could have chosen instead."""
    components: Components
    components_used: int

    @classmethod
    def of(cls, labels: np.ndarray, components: Components, most: int) -> "Evidence":
        """From the best number of components up to `most`."""
        log_chance, used = log_p_of_partition(components.vectors[:, :most], labels)
        log_choices = log_partitions(tuple(np.bincount(labels).tolist()))
        return cls(labels, log_chance, log_choices, components, used)

    @property
    def log_p(self) -> float:
        return self.log_chance + SURCHARGE * self.log_choices

    @property
    def strength(self) -> float:
        """A measure of separation that does not grow with the size of the group."""
        return -self.log_chance / self.log_choices

    def has_gaps(self) -> bool:
        return points_have_empty_space(self.components.points(self.components_used), self.labels)


class Finding(NamedTuple):
    verdict: Verdict
    labels: np.ndarray | None = None
    """The partition; without `verdict.split`, the best slicing of a group that has no gap."""


@dataclass(frozen=True)
class Search:
    views: Views
    population: Population
    for_survey: bool = False
    """The survey tests only 0/1 networks here. Where they fit the model it tries only the
    contrasts, and in large groups it skips Ward's candidates."""
    _known_fits: dict[bytes, bool] = field(default_factory=dict)

    def __call__(self, members: np.ndarray) -> Finding:
        model = ModelTest(members, self.views, self.population)
        views = [self.views.edges, *self.views.others]
        if self.for_survey:
            self._known_fits[members.tobytes()] = fits = model.fits()
            # The model's tests see all that the views would, except a difference among a few nodes.
            if fits:
                views = [view for view in views if view.test == Decider.GAP_IN_CONTRASTS]
        gap, best_halves = self._in_the_views(members, views)
        if gap is not None:
            return gap
        spike = self._under_the_model(members, model)
        if spike is not None:
            return spike
        if best_halves.verdict.log_p_value < math.log(self.population.options.level):
            verdict = replace(best_halves.verdict, stop_reason=StopReason.NO_GAP)
            return Finding(verdict, best_halves.labels)
        return Finding(replace(best_halves.verdict, test="gap"))

    def fits_the_model(self, members: np.ndarray) -> bool:
        known = self._known_fits.get(members.tobytes())
        return ModelTest(members, self.views, self.population).fits() if known is None else known

    def _in_the_views(
        self, members: np.ndarray, views: list[View]
    ) -> tuple[Finding | None, Finding]:
        """The most significant gap, if any; and the most significant two halves that have none.

        All the views share alpha. They are tried in turn, until one shows a clear gap.
        """
        log_alpha = math.log(self.population.options.level)
        log_views = math.log(1 + len(self.views.others))
        edge_cloud = self.views.cosines.cloud(members)
        gaps: list[Finding] = []
        best_halves = Finding(Verdict(False, "gap", 0.0, 0.0))
        for view in views:
            tested = list(self._tested(view, members, edge_cloud))
            tested.sort(key=lambda labels_and_evidence: -labels_and_evidence[1].strength)
            edge_cloud.forget_distances()
            halves_are_stronger = False
            for labels, evidence in tested:
                log_p = min(0.0, evidence.log_p + log_views)
                verdict = Verdict(True, view.test, evidence.strength, log_p)
                sizes = np.bincount(labels).tolist()
                # Many clusters must beat any two, or they could ride on one real split.
                may_count = len(sizes) == 2 or not halves_are_stronger
                if log_p < log_alpha and may_count and evidence.has_gaps():
                    # Among few edges, ties make the smoothing jump, which leaves gaps of its own.
                    log_choices = math.inf if view.is_of_estimates else evidence.log_choices
                    if self._is_chance(labels, members, log_choices):
                        continue
                    gaps.append(Finding(verdict, labels))
                    break
                if len(sizes) == 2 and min(sizes) > 1:
                    halves_are_stronger = True
                    if log_p < best_halves.verdict.log_p_value:
                        best_halves = Finding(replace(verdict, split=False), labels)
            # A faint gap may be a side issue, beside a larger one that another view shows.
            if gaps and gaps[-1].verdict.log_p_value < 2 * log_alpha:
                break
        return min(gaps, key=lambda gap: gap.verdict.log_p_value, default=None), best_halves

    def _under_the_model(self, members: np.ndarray, model: ModelTest) -> Finding | None:
        """A split of 0/1 networks that only the paper's model shows, if there is one."""
        if not self.population.is_binary:
            return None
        spike = model.split()
        if spike is None or spike.side is None:
            return None
        side = spike.side if self.population.options.refine else self._eigenvector_split(members)
        labels = side.astype(np.int64)
        if self._is_chance(labels, members, 0):
            return None
        return Finding(replace(spike, side=None), labels)

    def _is_chance(self, labels: np.ndarray, members: np.ndarray, log_choices: float) -> bool:
        return is_chance_overlap(labels, members, log_choices, self.views.cosines, self.population)

    def _tested(
        self, view: View, members: np.ndarray, edge_cloud: Cloud
    ) -> Iterator[tuple[np.ndarray, Evidence]]:
        """Each distinct candidate of this view, with its evidence."""
        cloud = edge_cloud if view.test == Decider.GAP_IN_EDGES else view.cloud(members)
        components = cloud.components(COMPONENTS)
        if not len(components.values):
            return
        seen = set()
        for labels in self._candidates(view, members, cloud, components):
            clusters = labels.max() + 1
            key = (oriented(labels) if clusters == 2 else labels).tobytes()
            if clusters == 1 or key in seen:
                continue
            seen.add(key)
            evidence = _evidence(labels, cloud, components)
            if evidence is not None and evidence.log_p < 0:
                coherent = without_loose_clusters(labels, edge_cloud)
                if coherent is not labels:
                    labels = coherent
                    evidence = _evidence(labels, cloud, components)
            if evidence is not None:
                yield labels, evidence

    def _candidates(
        self, view: View, members: np.ndarray, cloud: Cloud | FlatCloud, components: Components
    ) -> Iterator[np.ndarray]:
        refine = self.population.options.refine
        if view.is_of_estimates or not refine:
            yield self._eigenvector_split(members).astype(np.int64)
        if not refine:
            return
        points = components.points(COMPONENTS)
        for labels in best_thresholds(points[:, :CUT_COMPONENTS]).astype(np.int64):
            yield k_means(points[:, :POLISH_COMPONENTS], labels)
        # The survey finds many clusters among many networks at less cost, by k-means.
        is_too_large = self.for_survey and len(members) > DENSE_LIMIT
        if view.test == Decider.GAP_IN_EDGES and len(members) > SMALLEST_GROUP and not is_too_large:
            assert isinstance(cloud, Cloud)
            yield from ward_candidates(cloud, points)

    def _eigenvector_split(self, members: np.ndarray) -> np.ndarray:
        options = self.population.options
        block, backend = self.population.block(members, self.views.cosines.backend)
        return spectral_split(block, options.split, backend, seed=options.random_state)


def ward_candidates(cloud: Cloud, points: np.ndarray) -> Iterator[np.ndarray]:
    """Cuts of Ward's tree: the best by silhouette, the best of the coarsest, and the top one."""
    dendrogram = ward(cloud.distances, cloud.backend)
    most = cloud.size * 2 // 3
    silhouettes = dendrogram.silhouettes(cloud.distances, most, cloud.backend)[0].round(9)
    best = 2 + int(silhouettes.argmax())
    best_coarse = 2 + int(silhouettes[: SMALLEST_GROUP - 1].argmax())
    for count in dict.fromkeys([best, best_coarse, 2]):
        labels = dendrogram.labels(count)
        yield k_means(points, labels) if count <= COMPONENTS else labels


def without_loose_clusters(labels: np.ndarray, cloud: Cloud) -> np.ndarray:
    """Breaks up each small cluster whose members are nearer to another than to each other.

    Networks that are merely noisier than the rest have a component each, and so look alike. If
    there is no such cluster, the result is `labels` itself.
    """
    sizes = np.bincount(labels)
    is_small = (sizes > 1) & (sizes <= max(2, UNUSUAL_SHARE * len(labels)))
    if not is_small.any():
        return labels
    apart = block_means(cloud.distances, labels, cloud.backend)
    within = apart.diagonal() * sizes / np.maximum(sizes - 1, 1)
    np.fill_diagonal(apart, np.inf)
    is_loose = (is_small & (within >= apart.min(axis=1)))[labels]
    if not is_loose.any():
        return labels
    own_numbers = -1 - np.arange(len(labels))
    return numbered(np.where(is_loose, own_numbers, labels))


def _evidence(
    labels: np.ndarray, cloud: Cloud | FlatCloud, components: Components
) -> Evidence | None:
    """None if there is nothing to test. `components` are the cloud's usual number.

    Among many clusters, those of one network are no evidence, and are left out. The choice of
    which networks to leave out is paid for too.
    """
    size = len(labels)
    sizes = np.bincount(labels)
    clusters = len(sizes)
    singles = sizes.tolist().count(1)
    leaves_some_out = clusters > 2 and singles > 0
    if leaves_some_out:
        clusters -= singles
        if clusters < 2:
            return None
        counted = np.flatnonzero(sizes[labels] > 1)
        labels = numbered(labels[counted])
        cloud = cloud.among(counted)

    count = most_components(len(labels), clusters, COMPONENTS)
    if leaves_some_out or count > COMPONENTS:
        components = cloud.components(count)
    if not len(components.values):
        return None
    evidence = Evidence.of(labels, components, count)
    if not leaves_some_out:
        return evidence
    log_subsets = math.log(math.comb(size, len(labels)))
    return evidence._replace(log_choices=evidence.log_choices + log_subsets)
