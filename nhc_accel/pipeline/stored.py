"""The steps that start from stored networks: smooth -> distances -> grow the tree."""

from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Array
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.store import RowStore
from nhc_accel.kernels import Layout
from nhc_accel.maths.distances import packed_distances
from nhc_accel.pipeline.planning import Planner
from nhc_accel.pipeline.settings import Settings
from nhc_accel.pipeline.smoothing import smooth
from nhc_accel.support.progress import progress_bar
from nhc_accel.trees import FitData, TreeOptions
from nhc_accel.trees.assembly import Clustering
from nhc_accel.trees.counting import with_n_clusters


class Stored(NamedTuple):
    """Prepared networks: the populations that are the `parts` of `edges`."""

    edges: RowStore
    parts: list[slice]
    planner: Planner
    plan: Plan
    settings: Settings

    @property
    def layout(self) -> Layout:
        return self.planner.preparation.layout

    def distances(self) -> list[Array]:
        """Smooths the networks if there is a smoother, and forms D for each population."""
        edges, layout, settings = self.edges, self.layout, self.settings
        progress, smooths = settings.progress, settings.smoother is not None
        with (
            progress_bar("smoothing", edges.shape[0], "networks", smooths and progress) as advance,
            edges.transformed(partial(smooth, settings.smoother), self.plan, advance)
            if smooths
            else nullcontext(edges) as estimates,
            progress_bar("distances", layout.width * len(self.parts), "pairs", progress) as advance,
        ):
            form = partial(packed_distances, advance=advance, single=settings.rule.single_precision)
            return [
                retry_smaller(partial(form, estimates.part(part), layout), self.plan.backend)
                for part in self.parts
            ]

    def grow(self, distances: list[Array], *, are_given: bool = False) -> list[Clustering]:
        """The tree of each population. Distances that the user has given count as smoothed."""
        smoothed = are_given or self.settings.smoother is not None
        populations = [
            FitData(self.edges.part(part), self.layout, D, self.settings, smoothed)
            for part, D in zip(self.parts, distances, strict=True)
        ]
        found = self.settings.rule.grow(populations, self.plan.backend)
        return list(map(with_n_clusters, found, populations))

    def _subset(self, rows: np.ndarray, settings: Settings) -> "Stored":
        plan = self.planner.exact([len(rows)], settings)
        edges = self.edges.subset(rows, plan)
        return Stored(edges, [slice(0, len(rows))], self.planner, plan, settings)

    def distances_among(self, rows: np.ndarray) -> Array:
        with closing((some := self._subset(rows, self.settings)).edges):
            return some.distances()[0]

    def cluster(self, rows: np.ndarray, options: TreeOptions, D: Array = None) -> Clustering:
        """The exact fit of some of the networks. With their `D`, nothing is smoothed again."""
        with closing((some := self._subset(rows, replace(self.settings, **vars(options)))).edges):
            return some.grow(some.distances() if D is None else [D])[0]
