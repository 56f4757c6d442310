"""How often a fit's clusters come back on subsamples (Hennig 2007, as in R's clusterboot)."""

from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nhc_accel.intake.checking import checked, summaries
from nhc_accel.intake.lazy import LazyStack
from nhc_accel.intake.networks import Networks
from nhc_accel.intake.preparation import Preparation
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import choose_backend
from nhc_accel.pipeline.places import Here
from nhc_accel.pipeline.planning import Planner
from nhc_accel.pipeline.settings import Settings, recorded_settings
from nhc_accel.pipeline.steps import cluster_subset
from nhc_accel.support.progress import progress_bar

STABLE = 0.75
"""Below this mean Jaccard index a cluster is not to be relied on."""


class Stability(NamedTuple):
    clusters: np.ndarray
    """Each cluster's mean Jaccard index with its best match; stable from 0.75."""
    networks: np.ndarray
    """Each network's share of its runs in that match; NaN if it was in none."""
    runs: int


def _settings(result: Any, preparation: Preparation, overrides: dict[str, Any]) -> Settings:
    options = result.options
    # Results of format 2 record only "auto", which was the gap rule then.
    recorded = options.get("rule", "gap" if options["stop"] == "auto" else options["stop"])
    stop = overrides.get("stop") or result.own_rule or recorded
    if isinstance(stop, str) and stop.startswith("function "):
        raise ValueError(f"The rule was the {stop}, which a saved result lacks. Pass it as stop=.")
    settings = recorded_settings(options, stop=stop, progress=overrides.get("progress"))
    if not (preparation.layout.is_triangle or settings.rule.whole):
        raise ValueError(f"These networks are {preparation.layout.kind}. Leave out `stop`.")
    # Half of the memory holds all the networks, and half a subsample.
    return replace(settings, sample_size=len(result.sample))


def _only(raw: RawInput, sample: np.ndarray) -> RawInput:
    def fetch(span: slice) -> np.ndarray:
        return np.concatenate([raw.host_batch(slice(r, r + 1)) for r in sample[span]])

    stack = LazyStack((len(sample), raw.n, raw.n_columns), float, fetch)
    columns = list(map(str, range(raw.n_columns))) if raw.is_bipartite else None
    return RawInput(Networks(stack, sample.tolist(), list(map(str, range(raw.n))), (), columns))


def stability(
    result: Any,
    raw: RawInput,
    preparation: Preparation,
    draws: list[np.ndarray],
    overrides: dict[str, Any],
) -> Stability:
    """Of a Hierarchy. `draws` are positions in `result.sample`, whose distances are reused."""
    sample, D = result.sample, result.sample_distances
    settings = _settings(result, preparation, overrides)
    where: dict[str, Any] = {name: overrides.get(name) for name in ("device", "n_jobs")}
    backend = choose_backend(overrides.get("backend"), like=raw.like, **where)
    raw = raw if len(sample) == raw.m else _only(raw, sample)
    planner, fitted_labels = Planner(preparation, backend), result.labels[sample]
    plan = planner.exact([raw.m], replace(settings, smoother=None))

    jaccards = np.full((len(draws), result.n_clusters), np.nan)
    stayed, drawn = np.zeros((2, len(result.names)))
    with backend.activate():
        edges, tallies = Here(backend).store([raw], preparation, plan, lambda count: None)
        with (
            closing(edges),
            progress_bar("stability", len(draws), "fits", settings.progress) as advance,
        ):
            checked(raw, tallies, preparation)
            _refuse_others(result, summaries(tallies, preparation.layout)[0])
            for run, rows in enumerate(draws):
                count = settings.n_clusters and min(settings.n_clusters, len(rows))
                quiet = replace(settings, progress=False, n_clusters=count)
                block = backend.asarray(D[np.ix_(rows, rows)], backend.real)
                found = cluster_subset(edges, planner, rows, quiet, block).labels
                jaccards[run], best = _best_matches(fitted_labels[rows], found, result.n_clusters)
                drawn[sample[rows]] += 1
                stayed[sample[rows]] += found == best[fitted_labels[rows]]
                advance(1)
    tried = np.isfinite(jaccards).sum(axis=0)
    with np.errstate(invalid="ignore"):
        return Stability(np.nansum(jaccards, axis=0) / tried, stayed / drawn, len(draws))


def _refuse_others(result: Any, densities: np.ndarray) -> None:
    if result.summaries is not None:
        differs = ~np.isclose(densities, result.summaries[0, result.sample])
        if differs.any():
            r = int(result.sample[differs.argmax()])
            raise ValueError(
                f"Network {r} has another density than the one that was fitted. Pass the fitted "
                "networks, in the same order."
            )


def _best_matches(
    fitted_labels: np.ndarray, found: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each fitted cluster, its largest Jaccard index with a found one, and which that is."""
    shared = np.zeros((count, found.max() + 1))
    np.add.at(shared, (fitted_labels, found), 1)
    sizes = shared.sum(axis=1)
    indices = shared / (sizes[:, None] + shared.sum(axis=0) - shared)
    return np.where(sizes > 0, indices.max(axis=1), np.nan), indices.argmax(axis=1)
