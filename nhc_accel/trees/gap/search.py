"""The best-supported partition of one group, if it has one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.constants import (
    COMPONENTS,
    CUT_COMPONENTS,
    POLISH_COMPONENTS,
    SMALLEST_GROUP,
    UNUSUAL_SHARE,
)
from nhc_accel.maths.clusters import block_means
from nhc_accel.maths.splits import best_cuts, spectral_split
from nhc_accel.maths.ward import ward
from nhc_accel.trees.gap.candidates import polished
from nhc_accel.trees.gap.evidence import (
    Evidence,
    evidence_for,
    has_gaps,
    most_components,
)
from nhc_accel.trees.gap.model import model_split
from nhc_accel.trees.gap.overlaps import is_chance_overlap
from nhc_accel.trees.gap.views import (
    Cloud,
    Components,
    View,
    Views,
)
from nhc_accel.trees.interface import FitData, Verdict
from nhc_accel.trees.tree import Decider, StopReason


class Finding(NamedTuple):
    verdict: Verdict
    labels: np.ndarray | None = None
    """The partition; without `verdict.split`, the best slicing of a group that has no gap."""


@dataclass(frozen=True)
class Search:
    views: Views
    data: FitData
    backend: Backend

    def __call__(self, members: np.ndarray) -> Finding:
        """The views are tried in turn, and share alpha; the first to show a clear gap decides."""
        views = [self.views.edges, *self.views.others]
        log_alpha = math.log(self.data.options.alpha)
        closest = Finding(Verdict(False, "gap", 0.0, 0.0))
        gaps: list[Finding] = []
        edges = self.views.edges.of(members)
        for view in views:
            halved = False
            tried = sorted(self._tried(view, members, edges), key=lambda each: -each[1].strength)
            edges.forget_distances()
            for labels, evidence in tried:
                log_p = min(0.0, evidence.log_p + math.log(len(views)))
                verdict = Verdict(True, view.test, evidence.strength, log_p)
                # Many clusters must beat any two, or they could ride on one real split.
                in_two = len(sizes := np.bincount(labels).tolist()) == 2
                if log_p < log_alpha and (in_two or not halved) and has_gaps(evidence):
                    # Among few edges, ties make the smoothing jump, which leaves gaps of its own.
                    choices = math.inf if view.is_of_estimates else evidence.log_choices
                    if self._is_chance(labels, members, choices):
                        continue
                    gaps.append(Finding(verdict, labels))
                    break
                if in_two and min(sizes) > 1:
                    halved = True
                    if log_p < closest.verdict.log_p_value:
                        closest = Finding(replace(verdict, split=False), labels)
            # A faint gap may be a side issue, beside a larger one that another view shows.
            if gaps and gaps[-1].verdict.log_p_value < 2 * log_alpha:
                break
        if gaps:
            return min(gaps, key=lambda gap: gap.verdict.log_p_value)
        del edges
        if self.data.is_binary:
            spike = model_split(members, self.views, self.data, self.backend)
            if spike is not None and spike.side is not None:
                side = spike.side if self.data.options.refine else self._eigenvector_split(members)
                if not self._is_chance(labels := side.astype(np.int64), members, 0):
                    return Finding(replace(spike, side=None), labels)
        if closest.verdict.log_p_value < log_alpha:
            return Finding(replace(closest.verdict, stop_reason=StopReason.NO_GAP), closest.labels)
        return Finding(replace(closest.verdict, test="gap"))

    def _is_chance(self, labels: np.ndarray, members: np.ndarray, log_choices: float) -> bool:
        return is_chance_overlap(
            labels, members, log_choices, self.views.cosines, self.data, self.backend
        )

    def _tried(
        self, view: View, members: np.ndarray, edges: Cloud
    ) -> Iterator[tuple[np.ndarray, Evidence]]:
        cloud = edges if view.test == Decider.GAP_IN_EDGES else view.of(members)
        components = cloud.components(COMPONENTS)
        if not len(components.values):
            return
        seen = set()
        for labels in self._candidates(view, members, cloud, components):
            clusters = len(np.bincount(labels))
            key = (labels != labels[0] if clusters == 2 else labels).tobytes()
            if key not in seen and clusters > 1:
                seen.add(key)
                evidence = self._evidence(labels, cloud, components)
                if evidence is not None and evidence.log_p < 0:
                    coherent = self._coherent(labels, edges)
                    if coherent is not labels:
                        evidence = self._evidence(labels := coherent, cloud, components)
                if evidence is not None:
                    yield labels, evidence

    def _coherent(self, labels: np.ndarray, cloud: Cloud) -> np.ndarray:
        """Breaks up a small cluster whose members are nearer to another than to each other.

        Networks that are merely noisier than the rest have a component each, and so look alike.
        """
        sizes = np.bincount(labels)
        small = (sizes > 1) & (sizes <= max(2, UNUSUAL_SHARE * len(labels)))
        if not small.any():
            return labels
        apart = block_means(cloud.distances, labels, cloud.backend)
        within = apart.diagonal() * sizes / np.maximum(sizes - 1, 1)
        np.fill_diagonal(apart, np.inf)
        loose = (small & (within >= apart.min(axis=1)))[labels]
        if not loose.any():
            return labels
        alone = np.where(loose, -1 - np.arange(len(labels)), labels)
        return np.unique(alone, return_inverse=True)[1]

    def _candidates(
        self, view: View, members: np.ndarray, cloud: Cloud, components: Components
    ) -> Iterator[np.ndarray]:
        if not self.data.options.refine or view.is_of_estimates:
            yield self._eigenvector_split(members).astype(np.int64)
        if not self.data.options.refine:
            return
        points = components.points(COMPONENTS)
        for labels in best_cuts(points[:, :CUT_COMPONENTS]).astype(np.int64):
            yield polished(points[:, :POLISH_COMPONENTS], labels)
        if view.test == Decider.GAP_IN_EDGES and len(members) > SMALLEST_GROUP:
            yield from self._ward_candidates(cloud, points)

    def _ward_candidates(self, cloud: Cloud, points: np.ndarray) -> Iterator[np.ndarray]:
        """The cuts with the best silhouette, among all and among the coarsest; and the top one."""
        distances, most = cloud.distances, cloud.size * 2 // 3
        cuts = ward(distances, cloud.backend)
        scores = cuts.silhouettes(distances, most, cloud.backend)[0].round(9)
        best = [2 + int(among.argmax()) for among in (scores, scores[: SMALLEST_GROUP - 1])]
        for count in dict.fromkeys([*best, 2]):
            labels = cuts.labels(count)
            yield polished(points, labels) if count <= COMPONENTS else labels

    def _eigenvector_split(self, members: np.ndarray) -> np.ndarray:
        block, where = self.data.block(members, self.views.cosines.backend)
        options = self.data.options
        return spectral_split(block, options.split, where, seed=options.random_state)

    def _evidence(self, labels: np.ndarray, cloud: Cloud, top: Components) -> Evidence | None:
        """Among many clusters, those of one network are no evidence, and are left out."""
        size, sizes = len(labels), np.bincount(labels)
        clusters, singles = len(sizes), sizes.tolist().count(1)
        if trimmed := clusters > 2 and singles > 0:
            if (clusters := clusters - singles) < 2:
                return None
            counted = np.flatnonzero(sizes[labels] > 1)
            labels = np.unique(labels[counted], return_inverse=True)[1]
            cloud = cloud.of(counted)
        count = most_components(len(labels), clusters, COMPONENTS)
        if trimmed or count > COMPONENTS:
            top = cloud.components(count)
        if not len(top.values):
            return None
        evidence = evidence_for(labels, top, count)
        if not trimmed:
            return evidence
        subsets = math.log(math.comb(size, len(labels)))
        return evidence._replace(log_choices=evidence.log_choices + subsets)
