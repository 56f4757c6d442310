"""The one way from input to clusters:

    check and prepare -> store -> smooth -> distances -> grow the tree

`run` holds the steps in that order. A sample and a stability run take some of the stored networks
through the later steps again, with `cluster_subset`.
"""

from collections.abc import Sequence
from contextlib import closing, nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Array, to_host
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.store import RowStore
from nhc_accel.intake import checking
from nhc_accel.intake.deciding import decide, plainest
from nhc_accel.intake.loading import parts_of
from nhc_accel.intake.preparation import SCALED, Preparation
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import Layout
from nhc_accel.maths.distances import packed_distances
from nhc_accel.pipeline.counting import with_n_clusters
from nhc_accel.pipeline.places import Here
from nhc_accel.pipeline.planning import Planner
from nhc_accel.pipeline.recursion import recurse
from nhc_accel.pipeline.sampled import SampledFit
from nhc_accel.pipeline.settings import Settings
from nhc_accel.pipeline.smoothing import smooth
from nhc_accel.pipeline.sums import cluster_sums, packed_bits
from nhc_accel.stopping.assembly import Clustering
from nhc_accel.support.progress import progress_bar

# The first networks, up to this many entries in all, give the first guess of their kind.
_ENTRIES_TO_GUESS = 2**16


class Fitted(NamedTuple):
    """All that a result needs of one population's fit."""

    clustering: Clustering
    distances: Array
    """D among all the networks, or among those of `sample`."""
    edge_sums: np.ndarray
    given_sums: np.ndarray | None
    preparation: Preparation
    tallies: np.ndarray
    settings: Settings
    notes: list[str]
    sample: np.ndarray | None = None
    bits: np.ndarray | None = None


def run(
    raws: Sequence[RawInput],
    asked: Settings,
    place: Here,
    D: Array = None,
    preparation: Preparation | None = None,
) -> list[Fitted]:
    """Fits each population. Several, of one shape, share their batches."""
    preparation = preparation or first_guess(raws[0], asked, place, D is not None)
    layout, parts = preparation.layout, parts_of(raws)
    planner = Planner(preparation, place.backend, place.stores_here)
    settings, plan, planning_notes = planner.choose(
        [raw.m for raw in raws], asked.for_networks(preparation), has_distances=D is not None
    )

    # Each network is read once: tallied, prepared and stored.
    with progress_bar("reading", parts[-1].stop, "networks", settings.progress) as advance:
        edges, all_tallies = place.store(raws, preparation, plan, advance)
    tallies = [all_tallies[part] for part in parts]
    with closing(edges):
        kinds = [decide(*each, asked.wishes) for each in zip(raws, tallies, strict=True)]
        if set(kinds) != {preparation}:
            # The first networks were not like the rest.
            edges.close()
            return [run([x], asked, place, D, kind)[0] for x, kind in zip(raws, kinds, strict=True)]
        notes = [checking.checked(*each, preparation) for each in zip(raws, tallies, strict=True)]

        sample = bits = None
        if settings.sample_size is None:
            distances = [D] if D is not None else distances_of(edges, parts, layout, settings, plan)
            found = grow(edges, parts, layout, distances, settings, plan, is_given=D is not None)
        else:
            sampled = SampledFit(edges, layout, settings, plan.backend)
            found = [sampled.run(partial(cluster_subset, edges, planner))]
            sample = sampled.sample_to_show(found[0])
            distances = [to_host(distances_among(edges, planner, sample, settings))]
            bits = packed_bits(edges, settings, plan)

        edge_sums = cluster_sums([each.tree for each in found], parts, edges, plan)
    return [
        Fitted(
            found[k],
            distances[k],
            edge_sums[k],
            _given_sums(raw, found[k], preparation, settings, place, plan),
            preparation,
            tallies[k],
            settings,
            notes[k] + planning_notes,
            sample,
            bits,
        )
        for k, raw in enumerate(raws)
    ]


def first_guess(raw: RawInput, settings: Settings, place: Here, has_distances: bool) -> Preparation:
    """The kind of the first networks. A job that cannot fit is refused before any is read."""
    plain = plainest(raw, settings.wishes)
    least = settings.for_networks(Preparation(SCALED[0], plain.layout))
    Planner(plain, place.backend, place.stores_here).choose(
        [raw.m], least, has_distances=has_distances
    )
    count = max(1, _ENTRIES_TO_GUESS // (raw.n * raw.n_columns))
    tallies = plain.packed(raw.host_batch(slice(0, min(count, raw.m))), place.backend.host)[1]
    return decide(raw, tallies, settings.wishes)


def distances_of(
    edges: RowStore, parts: list[slice], layout: Layout, settings: Settings, plan: Plan
) -> list[Array]:
    """Smooths the networks if there is a smoother, and forms D for each of `parts`."""
    progress, single = settings.progress, settings.rule.single_precision
    smooths = settings.smoother is not None
    with (
        progress_bar("smoothing", edges.shape[0], "networks", smooths and progress) as advance,
        edges.transformed(partial(smooth, settings.smoother), plan, advance)
        if smooths
        else nullcontext(edges) as estimates,
        progress_bar("distances", layout.width * len(parts), "pairs", progress) as advance,
    ):
        form = partial(packed_distances, advance=advance, single=single)
        return [
            retry_smaller(partial(form, estimates.part(part), layout), plan.backend)
            for part in parts
        ]


def grow(
    edges: RowStore,
    parts: list[slice],
    layout: Layout,
    distances: list[Array],
    settings: Settings,
    plan: Plan,
    *,
    is_given: bool = False,
) -> list[Clustering]:
    """The tree of each of `parts`. Distances that the user has given count as smoothed."""
    smoothed = is_given or settings.smoother is not None
    populations = [
        settings.data(edges.part(part), layout, D, smoothed=smoothed)
        for part, D in zip(parts, distances, strict=True)
    ]
    if (whole := settings.rule.whole) is None:
        found = recurse(populations, settings, plan.backend)
    else:
        found = [retry_smaller(partial(whole, data), plan.backend) for data in populations]
    return list(map(with_n_clusters, found, populations))


def distances_among(
    edges: RowStore, planner: Planner, rows: np.ndarray, settings: Settings
) -> Array:
    plan, everyone = planner.exact([len(rows)], settings), [slice(0, len(rows))]
    with closing(edges.subset(rows, plan)) as some:
        return distances_of(some, everyone, planner.preparation.layout, settings, plan)[0]


def cluster_subset(
    edges: RowStore, planner: Planner, rows: np.ndarray, settings: Settings, D: Array = None
) -> Clustering:
    """The exact fit of some stored networks. With their `D`, nothing is smoothed again."""
    plan, everyone = planner.exact([len(rows)], settings), [slice(0, len(rows))]
    layout = planner.preparation.layout
    with closing(edges.subset(rows, plan)) as some:
        distances = [D] if D is not None else distances_of(some, everyone, layout, settings, plan)
        return grow(some, everyone, layout, distances, settings, plan)[0]


def _given_sums(
    raw: RawInput,
    found: Clustering,
    preparation: Preparation,
    settings: Settings,
    place: Here,
    plan: Plan,
) -> np.ndarray | None:
    """Each cluster's sum in the user's own units, where the stored rows have lost those."""
    if not (settings.rule.keeps_kinds and preparation.weights in SCALED):
        return None
    labels = found.labels
    sums = plan.host_array((labels.max() + 1, preparation.layout.width), np.float64)
    sums[:] = 0
    place.add_in_given_units(raw, labels, preparation, plan, sums)
    return sums
