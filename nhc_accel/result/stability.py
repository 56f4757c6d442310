"""How often a fit's clusters come back on subsamples (Hennig 2007, as in R's clusterboot)."""

from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from nhc_accel.kernels import choose_backend
from nhc_accel.pipeline.record import FitRecord
from nhc_accel.pipeline.refitting import subsample_labels
from nhc_accel.pipeline.settings import FitOptions, Settings, recorded_settings
from nhc_accel.result.new_networks import opened_alike
from nhc_accel.support.options import share as checked_share
from nhc_accel.support.options import whole_number
from nhc_accel.support.progress import progress_bar
from nhc_accel.trees import RULES

STABLE = 0.75
"""Below this mean Jaccard index a cluster is not to be relied on."""


class Stability(NamedTuple):
    clusters: np.ndarray
    """Each cluster's mean Jaccard index with its best match; stable from 0.75."""
    networks: np.ndarray
    """Each network's share of its runs in that match; NaN if it was in none."""
    runs: int


def rule_of(result: FitRecord) -> Any:
    options = result.options
    # Results of format 2 record only "auto", which was the gap rule then.
    recorded = options.get("rule", "gap" if options["stop"] == "auto" else options["stop"])
    if not (result.own_rule or recorded in RULES):
        raise ValueError(
            f"The rule was the {recorded}, which a saved result lacks. Pass it as stop=."
        )
    return result.own_rule or recorded


def _settings(result: FitRecord, stop: Any) -> Settings:
    settings = recorded_settings(result.options, stop=stop or rule_of(result))
    if not (result.study.is_empty or settings.rule.keeps_kinds):
        raise ValueError(
            "Only the default rule takes adjust, subjects and ordered. Leave out `stop`."
        )
    if not (result.layout.is_triangle or settings.rule.takes_any_layout):
        raise ValueError(f"These networks are {result.layout.kind}. Leave out `stop`.")
    return settings


def _draws(result: FitRecord, runs: int, share: float, random_state: int) -> list[np.ndarray]:
    """Positions in `result.sample`. Where the fit knew subjects, whole ones are drawn."""
    generator = np.random.default_rng(whole_number("random_state", random_state, 0))
    subjects = result.study.subject_numbers if result.study.series is None else None
    units = np.unique(
        result.sample if subjects is None else subjects[result.sample], return_inverse=True
    )[1]
    size = units.max() + 1
    count = max(1, round(checked_share("share", share) * size))
    return [
        np.flatnonzero(np.isin(units, generator.choice(size, count, replace=False)))
        for _ in range(whole_number("runs", runs, 1))
    ]


def stability(
    result: FitRecord, A: Any, runs: int, share: float, random_state: int, options: dict[str, Any]
) -> Stability:
    if unknown := options.keys() - {"stop", "backend", "device", "n_jobs", "progress"}:
        raise TypeError(f"stability does not take the option {min(unknown)!r}.")
    raw, given = opened_alike(result, A), FitOptions(**options)
    if (raw.m, raw.n, raw.n_columns) != (len(result.names), *map(len, result.axes)):
        raise ValueError(
            f"Got {raw.m} networks on {raw.n} nodes, but {len(result.names)} on "
            f"{len(result.nodes)} were fitted. Pass the fitted networks."
        )
    draws, settings = (
        _draws(result, runs, share, random_state),
        _settings(result, options.get("stop")),
    )
    backend = choose_backend(given.backend, given.device, like=raw.like, n_jobs=given.n_jobs)
    jaccards = np.full((runs, result.n_clusters), np.nan)
    stayed, drawn = np.zeros((2, len(result.names)))
    with (
        closing(subsample_labels(result, raw, draws, settings, backend)) as refits,
        progress_bar("stability", runs, "fits", given.progress) as advance,
    ):
        for run, found in enumerate(refits):
            networks = result.sample[draws[run]]
            fitted = result.labels[networks]
            jaccards[run], best = best_matches(fitted, found, result.n_clusters)
            drawn[networks] += 1
            stayed[networks] += found == best[fitted]
            advance(1)
    tried = np.isfinite(jaccards).sum(axis=0)
    with np.errstate(invalid="ignore"):
        return Stability(np.nansum(jaccards, axis=0) / tried, stayed / drawn, runs)


def best_matches(
    fitted_labels: np.ndarray, found: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each fitted cluster, its largest Jaccard index with a found one, and which that is."""
    shared = np.zeros((count, found.max() + 1))
    np.add.at(shared, (fitted_labels, found), 1)
    sizes = shared.sum(axis=1)
    indices = shared / (sizes[:, None] + shared.sum(axis=0) - shared)
    return np.where(sizes > 0, indices.max(axis=1), np.nan), indices.argmax(axis=1)
