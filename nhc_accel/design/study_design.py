"""The design of a study: its nuisances, its subjects and its order in time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.design.exact import Clusterer, cluster_exactly, cluster_together
from nhc_accel.design.few_residuals import with_few_residuals
from nhc_accel.design.in_time import in_time
from nhc_accel.design.n_clusters import with_n_clusters
from nhc_accel.design.samples import from_samples
from nhc_accel.design.series import Series
from nhc_accel.design.subjects import by_subject, recut_by_subject
from nhc_accel.method.clusters import intersection, numbered, numbered_by_appearance
from nhc_accel.method.dependence import Dependence
from nhc_accel.method.linear_model import LinearModel
from nhc_accel.options import Options
from nhc_accel.readers.input import InputNetworks
from nhc_accel.rows.adjusting import Nuisances
from nhc_accel.rows.needs import Needs
from nhc_accel.rows.prepared import PreparedNetworks
from nhc_accel.rules import Rule
from nhc_accel.rules.clustering import Clustering

if TYPE_CHECKING:
    from nhc_accel.design.known_values import KnownValues


@dataclass(frozen=True, eq=False)
class Design:
    """What is known of m networks beside their edges. Each part is None if nothing is."""

    size: int
    nuisances: Nuisances | None = None
    subjects: list[str] | None = None
    """Each network's subject."""
    series: Series | None = None
    notes: tuple[str, ...] = ()
    """On how these were read. They are not saved."""

    @classmethod
    def of(
        cls,
        networks: InputNetworks,
        rule: Rule,
        options: Options,
        known: "KnownValues | None" = None,
    ) -> "Design":
        """From the options, and from what was read with the networks.

        `known` is passed where the table has been joined already.
        """
        if options.ordered is None:
            are_windows = bool(networks.recordings)
            is_ordered = are_windows and rule.is_default and not options.asks_for_smoothing
        else:
            is_ordered = options.ordered is not False
        others = options.adjust, options.subjects, options.metadata, options.metadata_id
        if known is None and not is_ordered and all(option is None for option in others):
            return cls(networks.m)

        # This brings in pandas, which a plain fit does without.
        from nhc_accel.design.known_values import KnownValues

        known = known or KnownValues(networks, options.metadata, options.metadata_id)
        nuisances = None if options.adjust is None else known.nuisances(options.adjust)
        subjects = None if options.subjects is None else known.subjects(options.subjects)
        if nuisances is not None:
            known.notes += nuisances.check()
        series = known.series(options.ordered, subjects) if is_ordered else None
        known.refuse_unused_table()
        return cls(networks.m, nuisances, subjects, series, tuple(known.notes))

    @property
    def is_empty(self) -> bool:
        return self.nuisances is None and self.subjects is None and self.series is None

    @cached_property
    def independent_units(self) -> np.ndarray:
        """A number from 0 for each network. Networks with different numbers are independent.

        A unit is a subject. Without subjects it is a recording of a series, and else one network.
        """
        if self.subjects is not None:
            return numbered_by_appearance(np.array(self.subjects))
        if self.series is not None:
            return numbered_by_appearance(self.series.recordings)
        return np.arange(self.size)

    @cached_property
    def dependence(self) -> Dependence:
        """How to hold networks out, and how to shuffle them. All tests and verdicts go by this."""
        if self.series is None:
            return Dependence.of_units(self.independent_units)
        series = self.series
        return Dependence(self.independent_units, series.recordings, series.times, series.span)

    @cached_property
    def clustered_subjects(self) -> np.ndarray | None:
        """The number of each network's subject, if it is whole subjects that are clustered.

        It is None for a series, if each subject has one network, or if the subjects' own effects
        are taken out by a nuisance category that is nested in them.
        """
        if self.subjects is None or self.series is not None:
            return None
        subjects = self.independent_units
        if subjects.max() + 1 == self.size:
            return None
        if self.nuisances is not None:
            for name in self.nuisances.categories:
                levels = numbered(self.nuisances.values[name])
                is_nested_in_subjects = intersection(levels, subjects).max() == levels.max()
                if is_nested_in_subjects:
                    return None
        return subjects

    def covariates_and_batches(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nuisances of these networks, as a `LinearModel` takes them."""
        if self.nuisances is None:
            return np.empty((len(members), 0)), np.zeros(len(members), np.int64)
        return self.nuisances.others_and_batches(members)

    def model_of(self, tested: np.ndarray, members: np.ndarray) -> LinearModel:
        """The linear model of some (members, q) columns, beside the nuisances."""
        return LinearModel.of(tested, *self.covariates_and_batches(members))

    def refuse_too_many_clusters(self, count: int | None) -> None:
        subjects = self.clustered_subjects
        most = self.size if subjects is None else subjects.max() + 1
        if count is not None and count > most:
            what = "networks" if subjects is None else "subjects"
            raise ValueError(f"n_clusters={count}, but there are only {most} {what}.")

    def needs_of(self, rule: Rule) -> Needs:
        """What the rule needs of the rows in this design.

        The paper's model is of independent 0/1 networks as they were observed. Adjusted networks,
        subjects' means and series are none of that, so there 0/1 networks are taken as counts.
        """
        return rule if self.is_empty else replace(rule, binary_as_counts=True)

    def around(self, rule: Rule, members: np.ndarray | None = None) -> Clusterer:
        """The rule, wrapped to suit this design; for all the networks, or for these `members`.

        That is by_subject(from_samples(cluster_exactly(rule))), or for a series, which only the
        default rule takes, in_time(from_samples(cluster_exactly(rule))).
        """
        if members is None:
            members = np.arange(self.size)
        clusterer: Clusterer = partial(cluster_exactly, rule)
        clusterer = partial(from_samples, clusterer, rule)
        if self.series is not None:
            series, dependence = self.series.among(members), self.dependence.among(members)
            return partial(in_time, clusterer, series, dependence)
        if self.clustered_subjects is not None:
            clusterer = partial(by_subject, clusterer, numbered(self.clustered_subjects[members]))
        elif self.nuisances is not None:
            nuisances = (
                self.nuisances if len(members) == self.size else self.nuisances.among(members)
            )
            clusterer = partial(with_few_residuals, clusterer, nuisances)
        return clusterer

    def cluster(
        self, batch: Sequence[PreparedNetworks], rule: Rule, options_of_each: Sequence[Options]
    ) -> list[Clustering]:
        """Only populations that need no wrapper come several at a time, to share kernel calls."""
        if len(batch) > 1:
            return cluster_together(rule, batch, options_of_each)
        return [self.around(rule)(batch[0], options_of_each[0])]

    def recut(
        self,
        clustering: Clustering,
        distances: Array,
        among: np.ndarray | None,
        options: Options,
        backend: Backend,
    ) -> Clustering:
        """A finished clustering at `options.n_clusters`. `distances` is D, or that `among` some."""
        subjects = self.clustered_subjects
        if subjects is not None:
            return recut_by_subject(subjects, clustering, distances, among, options, backend)
        return with_n_clusters(clustering, distances, among, options, backend, by_level=True)
