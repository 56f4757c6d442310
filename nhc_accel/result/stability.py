"""How often a fit's clusters come back on subsamples (Hennig 2007, as in R's clusterboot)."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nhc_accel.constants import SMALLEST_GROUP
from nhc_accel.kernels import choose_backend
from nhc_accel.options import Options
from nhc_accel.readers.input import InputNetworks
from nhc_accel.readers.networks import warn
from nhc_accel.result.new_networks import fitted_mean, opened_alike
from nhc_accel.result.timeline import dependence_of
from nhc_accel.result.withheld import refuse_if_withheld
from nhc_accel.result.wording import counted
from nhc_accel.rows.checking import SUMMARIES, summaries
from nhc_accel.rows.prepared import PreparedNetworks
from nhc_accel.rows.recognising import odd_networks
from nhc_accel.rules import RULES, Rule, rule_for
from nhc_accel.support import checks
from nhc_accel.support.display import notebook_html
from nhc_accel.support.progress import progress_bar

if TYPE_CHECKING:
    from nhc_accel.result.hierarchy import Hierarchy

STABLE = 0.75
"""Below this mean Jaccard index a cluster is not to be relied on."""
STABILITY_OPTIONS = ("stop", "backend", "device", "n_jobs", "progress")


class Stability(NamedTuple):
    """How often the clusters came back on subsamples, as `Hierarchy.stability` measures it.

    In each of the `runs`, a subsample is fitted again, and each cluster is matched with the new
    cluster that is most like it. Likeness is the Jaccard index: the number of networks in both
    over the number in either.
    """

    clusters: np.ndarray
    """Each cluster's mean Jaccard index with its best match; stable from 0.75."""
    networks: np.ndarray
    """Each network's share of its runs in that match; NaN if it was in none."""
    runs: int

    def __repr__(self) -> str:
        stable = np.count_nonzero(self.clusters >= STABLE)
        least = np.nanargmin(self.clusters)
        return (
            f"Stable on {counted(self.runs, 'subsample')}, with a mean Jaccard index of at least "
            f"{STABLE}: {stable:,} of {counted(len(self.clusters), 'cluster')}. The lowest index "
            f"is cluster {least}'s, {self.clusters[least]:.2f}."
        )

    def _repr_html_(self) -> str:
        return notebook_html(self)


def stability(
    result: "Hierarchy", A: Any, runs: int, share: float, random_state: int, given: dict[str, Any]
) -> Stability:
    options = Options.checked(given, "stability", STABILITY_OPTIONS)
    refuse_if_withheld(result, for_prediction=False)
    networks = opened_alike(result, A)
    rows, columns = result.axes
    if (networks.m, networks.n, networks.n_columns) != (len(result.names), len(rows), len(columns)):
        raise ValueError(
            f"Got {networks.m} networks on {networks.n} nodes, but {len(result.names)} on "
            f"{len(result.nodes)} were fitted. Pass the fitted networks."
        )
    subsamples = _subsamples(result, runs, share, random_state)
    rule = _rule(result, given.get("stop") or stop_of(result))

    jaccards = np.full((runs, result.n_clusters), np.nan)
    times_drawn = np.zeros(networks.m)
    times_in_match = np.zeros(networks.m)
    with (
        _prepared_again(result, networks, rule, options) as prepared,
        progress_bar("stability", runs, "fits", options.progress) as advance,
    ):
        for run, subsample in enumerate(subsamples):
            members = _taking_part(result)[subsample]
            fitted = result.labels[members]
            refitted = _labels_of_refit(result, prepared, subsample, rule)
            jaccards[run], matches = best_matches(fitted, refitted, result.n_clusters)
            times_drawn[members] += 1
            times_in_match[members] += refitted == matches[fitted]
            advance(1)
    runs_of_clusters = np.isfinite(jaccards).sum(axis=0)
    with np.errstate(invalid="ignore"):
        of_clusters = np.nansum(jaccards, axis=0) / runs_of_clusters
        return Stability(of_clusters, times_in_match / times_drawn, runs)


def stop_of(result: "Hierarchy") -> Any:
    """The value of `stop` that gives the result's rule again."""
    recorded = result.options["rule"]
    if result.own_rule is None and recorded not in RULES:
        raise ValueError(
            f"The rule was the {recorded}, which a saved result lacks. Pass it as stop=."
        )
    return result.own_rule or recorded


def _rule(result: "Hierarchy", stop: Any) -> Rule:
    rule = rule_for(Options(stop=stop))
    if not (result.study_design.is_empty or rule.is_default):
        raise ValueError(
            "Only the default rule takes adjust, subjects and ordered. Leave out `stop`."
        )
    if not (result.layout.is_triangle or rule.takes_any_layout):
        raise ValueError(f"These networks are {result.layout.kind}. Leave out `stop`.")
    return rule


def _taking_part(result: "Hierarchy") -> np.ndarray:
    """The networks of `result.sample`. But a sample of a series would have lost its runs."""
    return result.sample if result.study_design.series is None else np.arange(len(result.names))


def _subsamples(
    result: "Hierarchy", runs: int, share: float, random_state: int
) -> list[np.ndarray]:
    """Positions among those `_taking_part`. Whole subjects or stretches of time are drawn."""
    generator = np.random.default_rng(checks.whole_number("random_state", random_state, 0))
    share = checks.share("share", share)
    dependence = dependence_of(result).among(_taking_part(result))
    count = dependence.stretches.max() + 1
    if count < min(SMALLEST_GROUP, len(dependence.units)):
        warn(
            f"These networks hold only {count} independent unit(s), such as subjects or stretches "
            "of time. That is too few for their stability to say anything."
        )
    return [
        dependence.subsample(share, generator) for _ in range(checks.whole_number("runs", runs, 1))
    ]


@contextmanager
def _prepared_again(
    result: "Hierarchy", networks: InputNetworks, rule: Rule, options: Options
) -> Iterator[PreparedNetworks]:
    """The rows of those `_taking_part`."""
    members = _taking_part(result)
    backend = choose_backend(
        options.backend, options.device, like=networks.like, n_jobs=options.n_jobs
    )
    nuisances = result.study_design.nuisances
    with result.preparer.transform(
        networks.picked(members),
        rule,
        None if nuisances is None else nuisances.among(members),
        Options.from_record(result.options),
        backend,
        find_odd=lambda tallies: odd_networks(tallies) & rule.sets_odd_aside,
        fitted_mean=partial(fitted_mean, result),
    ) as prepared:
        _refuse_other_networks(result, summaries(prepared.tallies, result.layout))
        yield prepared


def _refuse_other_networks(result: "Hierarchy", their_summaries: np.ndarray) -> None:
    if result.summaries is None:
        return
    members = _taking_part(result)
    differs = ~np.isclose(their_summaries, result.summaries[:, members], rtol=1e-4, atol=0)
    if differs.any():
        position, summary = np.argwhere(differs.T)[0]
        raise ValueError(
            f"Network {members[position]} has another {SUMMARIES[summary]} than the one "
            "that was fitted. Pass the fitted networks, in the same order."
        )


def _labels_of_refit(
    result: "Hierarchy", prepared: PreparedNetworks, subsample: np.ndarray, rule: Rule
) -> np.ndarray:
    """The fit of these positions among those `_taking_part`, with the result's own distances."""
    design = result.study_design
    members = _taking_part(result)[subsample]
    options = Options.from_record(result.options)
    if options.n_clusters:
        subjects = design.clustered_subjects
        most = len(members) if subjects is None else len(set(subjects[members]))
        options = replace(options, n_clusters=min(options.n_clusters, most))

    if design.series is not None and result.sampling is not None:
        with prepared.subset(subsample, result.options["sample_size"]) as subset:
            return design.around(rule, members)(subset, options).labels

    backend = prepared.backend
    distances = backend.asarray(result.sample_distances[np.ix_(subsample, subsample)], backend.real)
    with prepared.subset(subsample) as subset:
        is_foreign = "own_distances" in result.options
        subset = replace(subset, distances=distances, has_foreign_distances=is_foreign)
        return design.around(rule, members)(subset, options).labels


def best_matches(
    fitted_labels: np.ndarray, other_labels: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each of `count` fitted clusters: its largest Jaccard index with another, and which.

    The index of two sets is the size of their intersection over that of their union. It is NaN for
    a fitted cluster that has no members here.
    """
    shared = np.zeros((count, other_labels.max() + 1))
    np.add.at(shared, (fitted_labels, other_labels), 1)
    sizes = shared.sum(axis=1)
    jaccards = shared / (sizes[:, None] + shared.sum(axis=0) - shared)
    return np.where(sizes > 0, jaccards.max(axis=1), np.nan), jaccards.argmax(axis=1)
