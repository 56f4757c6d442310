"""How often a fit's clusters come back on subsamples (Hennig 2007, as in R's clusterboot)."""

from contextlib import closing, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from nhc_accel.backends import to_host
from nhc_accel.fitting.algorithm import nhc_tst
from nhc_accel.fitting.api import fit
from nhc_accel.fitting.estimates import smoothed
from nhc_accel.fitting.gathering import FUNCTION_RULES
from nhc_accel.fitting.planning import exact_plan
from nhc_accel.fitting.settings import checked_settings
from nhc_accel.intake.feed import Feed, StoredFeed
from nhc_accel.intake.gate import Gate
from nhc_accel.intake.lazy import LazyStack
from nhc_accel.intake.preparation import stored_type
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import choose_backend
from nhc_accel.result import hierarchy
from nhc_accel.result.hierarchy import Hierarchy, Stability
from nhc_accel.result.tree import labels_of
from nhc_accel.support.progress import progress_bar

_REPEATED = "split alpha refine min_cluster_size max_depth memory_limit random_state"


def stability(
    result: Hierarchy,
    raw: RawInput,
    weights: str,
    draws: list[np.ndarray],
    overrides: dict[str, Any],
) -> Stability:
    """`draws` are positions in `result.sample`, whose distances are reused."""
    sample, D, options = result.sample, result.sample_distances, result.options
    stop = overrides.get("stop") or FUNCTION_RULES.get(result.tree[""], options["stop"])
    if isinstance(stop, str) and stop.startswith("function "):
        raise ValueError(f"The rule was the {stop}, which a saved result lacks. Pass it as stop=.")
    given = (
        (fit.__kwdefaults__ or {}) | {name: options[name] for name in _REPEATED.split()} | overrides
    )
    # The smoother is not run again; the rule only needs to know that there was one.
    settings = checked_settings(raw.n, **given | {"stop": stop, "smoother": None})[0]
    settings = replace(settings, weights=weights, smoother=options["smoother"])
    backend = choose_backend(
        given["backend"], given["device"], like=raw.like, n_jobs=given["n_jobs"]
    )
    if len(sample) < raw.m:
        whole = raw

        def fetch(span: slice) -> np.ndarray:
            return np.concatenate([whole.host_batch(slice(r, r + 1)) for r in sample[span]])

        raw = RawInput(LazyStack((len(sample), raw.n, raw.n), float, fetch))

    own, count = result.labels[sample], result.n_clusters
    jaccards, (stayed, drawn) = (
        np.full((len(draws), count), np.nan),
        np.zeros((2, len(result.names))),
    )
    # Half of the memory holds all the networks, and half a subsample.
    halved = replace(settings, sample_size=len(sample), smoother=None)
    plan = exact_plan([len(sample)], raw.n, halved, backend)
    with (
        backend.activate(),
        closing(plan.store(stored_type(weights))) as edges,
        progress_bar("stability", len(draws), "fits", settings.progress) as advance,
    ):
        gate, quiet = (
            Gate(raw, plan.backend, weights, summarise=True),
            replace(settings, progress=False),
        )
        with smoothed(Feed([gate]), edges, quiet, plan, skip=True):
            _refuse_others(result, gate.findings().summaries)
        for run, rows in enumerate(draws):
            room, feed = exact_plan([len(rows)], raw.n, halved, backend), StoredFeed(edges, rows)
            with (
                closing(room.store(edges.dtype)) as some,
                smoothed(feed, some, quiet, room, skip=True),
            ):
                block = backend.asarray(D[np.ix_(rows, rows)], backend.real)
                tree = nhc_tst(
                    some,
                    nullcontext(some),
                    feed.parts,
                    quiet,
                    room,
                    block,
                    smoothed=bool(settings.smoother),
                )[0].tree
            found = labels_of(tree, [path for path, node in tree.items() if node.is_leaf])
            jaccards[run], best = _best_matches(own[rows], found, count)
            drawn[sample[rows]] += 1
            stayed[sample[rows]] += found == best[own[rows]]
            advance(1)
    tried = np.isfinite(jaccards).sum(axis=0)
    with np.errstate(invalid="ignore"):
        return Stability(np.nansum(jaccards, axis=0) / tried, stayed / drawn, len(draws))


def _refuse_others(result: Hierarchy, summaries: np.ndarray) -> None:
    if result.summaries is not None:
        differs = ~np.isclose(to_host(summaries)[0], result.summaries[0, result.sample])
        if differs.any():
            r = int(result.sample[differs.argmax()])
            raise ValueError(
                f"Network {r} has another density than the one that was fitted. Pass the fitted "
                "networks, in the same order."
            )


def _best_matches(own: np.ndarray, found: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each fitted cluster, its largest Jaccard index with a found one, and which that is."""
    shared = np.zeros((count, found.max() + 1))
    np.add.at(shared, (own, found), 1)
    sizes = shared.sum(axis=1)
    indices = shared / (sizes[:, None] + shared.sum(axis=0) - shared)
    return np.where(sizes > 0, indices.max(axis=1), np.nan), indices.argmax(axis=1)


# The result lies below the fit, and reaches it through this.
hierarchy.REFITS.append(stability)
