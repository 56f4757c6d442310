"""The steps that start from stored networks: smooth -> distances -> grow the tree."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Array, to_host
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.store import RowStore
from nhc_accel.execution.views import AdjustedRows
from nhc_accel.kernels import Layout
from nhc_accel.maths.clusters import distances_between_means, members_of
from nhc_accel.maths.distances import packed_distances
from nhc_accel.pipeline.planning import Planner
from nhc_accel.pipeline.settings import Settings
from nhc_accel.pipeline.smoothing import smooth
from nhc_accel.support.progress import progress_bar
from nhc_accel.trees import FitData, TreeOptions, in_turn
from nhc_accel.trees.assembly import Clustering
from nhc_accel.trees.counting import with_n_clusters
from nhc_accel.trees.ordered import ordered_rule
from nhc_accel.trees.series import Series

_NETWORKS_COMPARED = 3


class Stored(NamedTuple):
    """Prepared networks: the populations that are the `parts` of `edges`."""

    edges: RowStore
    packed: RowStore
    """The same, but for correlations, which `edges` has inverted."""
    parts: list[slice]
    planner: Planner
    plan: Plan
    settings: Settings
    odd: np.ndarray
    """Marks the networks that are set aside for their kind, or for being empty."""
    units: np.ndarray | None = None
    """Each network's subject, if it is the subjects that are clustered."""
    series: Series | None = None
    batch_means: np.ndarray | None = None
    """What correlations were whitened by, if they were."""

    @property
    def unadjusted(self) -> RowStore:
        return self.edges.store if isinstance(self.edges, AdjustedRows) else self.edges

    @property
    def layout(self) -> Layout:
        return self.planner.preparation.layout

    @contextmanager
    def _estimates(self) -> Iterator[RowStore]:
        """The smoothed networks, or the networks themselves if there is no smoother."""
        if (smoother := self.settings.smoother) is None:
            yield self.edges
            return
        with (
            progress_bar(
                "smoothing", self.edges.shape[0], "networks", self.settings.progress
            ) as bar,
            self.edges.transformed(partial(smooth, smoother), self.plan, bar) as estimates,
        ):
            yield estimates

    def distances(self) -> list[Array]:
        """D for each population."""
        layout, settings, total = self.layout, self.settings, self.layout.width * len(self.parts)
        with (
            self._estimates() as estimates,
            progress_bar("distances", total, "pairs", settings.progress) as advance,
        ):
            form = partial(packed_distances, advance=advance, single=settings.rule.single_precision)
            return [
                retry_smaller(partial(form, estimates.part(part), layout), self.plan.backend)
                for part in self.parts
            ]

    def compared_rows(self) -> Array:
        """Scaled so that the root mean square difference of two rows is their distance."""
        xp, layout = self.plan.backend.xp, self.layout
        with self._estimates() as estimates:
            rows = estimates.batch(slice(0, estimates.shape[0]))
        rows = xp.astype(rows, xp.float32) if rows.dtype == xp.uint8 else rows
        rows = rows * (layout.distance_scale * layout.width**0.5)
        if layout.is_triangle:
            # A pair stands twice in its matrix, and an entry of the diagonal once.
            rows[:, layout.pairs :] *= 0.5**0.5
        return rows

    def grow(
        self,
        distances: list[Array],
        *,
        are_foreign: bool = False,
        anchors: np.ndarray | None = None,
    ) -> list[Clustering]:
        """The tree of each population.

        The distances `are_foreign` if the user measured them some other way. A series may have
        them among some `anchors` only.
        """
        settings, backend = self.settings, self.plan.backend
        if self.units is not None:
            D = distances_between_means(distances[0], self.units, backend, ~self._left_out())
            with closing((subjects := self.by_subject()).edges):
                return [subjects.grow([D], are_foreign=are_foreign)[0].spread(self.units)]
        data = partial(
            FitData,
            layout=self.layout,
            options=settings,
            # The named rules test the networks too, and take foreign distances for smoothed ones.
            smoothed=are_foreign or settings.smoother is not None,
            only_distances=settings.rule.keeps_kinds and (are_foreign or settings.keep_scale),
            series=self.series,
            anchors=anchors,
        )
        populations = [
            data(edges=self.edges.part(part), distances=D, odd=self.odd[part])
            for part, D in zip(self.parts, distances, strict=True)
        ]
        grow = settings.rule.grow if self.series is None else in_turn(ordered_rule)
        grown = zip(grow(populations, backend), distances, strict=True)
        return [with_n_clusters(found, D, settings, backend, anchors) for found, D in grown]

    def _left_out(self) -> np.ndarray:
        """The odd networks of subjects that have others."""
        assert self.units is not None
        return self.odd & (np.bincount(self.units, ~self.odd) > 0)[self.units]

    def by_subject(self) -> "Stored":
        """A row for each subject: the mean of its networks."""
        assert self.units is not None
        left_out = self._left_out()
        sets = [members[~left_out[members]] for members in members_of(self.units)]
        planner, settings = self.planner._replace(stores_here=True), self.settings
        plan = planner.beside_samples(len(sets), settings)
        edges, odd = self.edges.averaged(sets, plan), np.array([self.odd[x[0]] for x in sets])
        return Stored(edges, edges, [slice(0, len(sets))], planner, plan, settings, odd)

    def would_give(self, D: Array) -> bool:
        """Whether D is what this fit would form, judged on a few networks."""
        if callable(self.settings.smoother):
            return True
        rows = np.unique(np.linspace(0, D.shape[0] - 1, _NETWORKS_COMPARED).astype(np.int64))
        own = to_host(self.distances_among(rows))
        given = to_host(self.plan.backend.kernels.gather(D, rows, rows))
        return bool(np.allclose(given, own, rtol=1e-3, atol=1e-2 * own.max()))

    def _subset(self, rows: np.ndarray, settings: Settings) -> "Stored":
        plan = self.planner.exact([len(rows)], settings)
        edges, everyone = self.edges.subset(rows, plan), [slice(0, len(rows))]
        units = None if self.units is None else np.unique(self.units[rows], return_inverse=True)[1]
        series = self.series and self.series.among(rows)
        return Stored(
            edges, edges, everyone, self.planner, plan, settings, self.odd[rows], units, series
        )

    def distances_among(self, rows: np.ndarray) -> Array:
        with closing((some := self._subset(rows, replace(self.settings, progress=False))).edges):
            return some.distances()[0]

    def cluster(
        self, rows: np.ndarray, options: TreeOptions, D: Array = None, *, is_foreign: bool = False
    ) -> Clustering:
        """The exact fit of some of the networks. With their `D`, nothing is smoothed again."""
        with closing((some := self._subset(rows, replace(self.settings, **vars(options)))).edges):
            return some.grow(some.distances() if D is None else [D], are_foreign=is_foreign)[0]
