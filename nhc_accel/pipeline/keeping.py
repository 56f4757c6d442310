"""What a result keeps of the stored networks."""

from functools import partial

import numpy as np

from nhc_accel.backends import Array, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.backends.memory import retry_smaller
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.sparse import SparseRows
from nhc_accel.execution.store import RowStore
from nhc_accel.intake.preparation import SCALED
from nhc_accel.maths.clusters import members_of
from nhc_accel.pipeline.network_sums import NetworkSums
from nhc_accel.pipeline.settings import Settings
from nhc_accel.pipeline.stored import Stored
from nhc_accel.trees.assembly import Clustering

KEPT_BYTES = 2**27
"""A result keeps each network's row up to this size in all, and otherwise sums of groups."""
_GROUPS_WORTH_KEEPING = 64


def network_sums(
    stored: Stored, part: slice, found: Clustering, tallies: np.ndarray
) -> NetworkSums:
    """Of one population. They stay on the device if they are within KEPT_BYTES."""
    preparation, plan = stored.planner.preparation, stored.plan
    edges, packed = stored.unadjusted.part(part), stored.packed.part(part)
    has_units = stored.settings.rule.keeps_kinds and preparation.weights in SCALED
    totals, (m, width) = preparation.totals(tallies) if has_units else None, edges.shape
    if isinstance(edges, SparseRows):
        return NetworkSums(np.arange(m), edges.matrix, None, totals)
    is_apart = stored.packed is not stored.unadjusted
    size = m * width * edges.dtype.itemsize * (1 + is_apart)
    if size <= KEPT_BYTES and edges.resident is not None and packed.resident is not None:
        # A view would keep the other populations of the store alive.
        own = partial(plan.backend.xp.asarray, copy=len(stored.parts) > 1 or None)
        given = own(packed.resident) if is_apart else None
        return NetworkSums(np.arange(m), own(edges.resident), given, totals)

    most = min(KEPT_BYTES, plan.limit // 16) // (16 * width)
    groups = _finest_within(found, most)
    prepared = _sums(edges, groups, plan, on_device=groups.max() < most)
    if totals is None:
        return NetworkSums(groups, prepared)
    work = partial(packed.converted_sums, preparation.in_given_units, totals, groups)
    given = retry_smaller(work, plan.backend)
    return NetworkSums(groups, prepared, given if groups.max() < most else to_host(given))


def _finest_within(found: Clustering, most: int) -> np.ndarray:
    """Groups from which the clusters, and as many finer cuts as there is room for, can be added."""
    groups, finer = (
        found.labels,
        [*(found.uncut.levels or () if found.uncut else ()), *(found.levels or ())],
    )
    if found.cuts is not None and found.cuts.dendrogram is not None:
        finer.append(
            found.cuts.dendrogram.labels(min(most, _GROUPS_WORTH_KEEPING))[found.cuts.points]
        )
    for level in finer:
        cells = np.unique(groups * len(groups) + level, return_inverse=True)[1]
        groups = cells if cells.max() < most else groups
    return groups


def _sums(edges: RowStore, groups: np.ndarray, plan: Plan, *, on_device: bool) -> Array:
    sets, width = members_of(groups), edges.shape[1]
    if on_device:
        return retry_smaller(partial(edges.sums, sets), plan.backend)
    counts = np.min_scalar_type(max(map(len, sets)))
    sums = plan.host_array((len(sets), width), "f8" if edges.dtype.kind == "f" else counts)
    for span in spans(len(sets), plan.backend.batch_size(32 * width)):
        sums[span] = to_host(retry_smaller(partial(edges.sums, sets[span]), plan.backend))
    return sums


def packed_bits(edges: RowStore, settings: Settings, plan: Plan) -> np.ndarray | None:
    """0/1 networks as bits, if a sampled fit could form their D later within the plan's limit."""
    m, width = edges.shape
    if (
        edges.dtype != np.uint8
        or isinstance(edges, SparseRows)
        or callable(settings.smoother)
        or 16 * m * m >= plan.limit
    ):
        return None
    bits = plan.host_array((m, -(-width // 8)), np.uint8)
    for span in spans(m, plan.backend.batch_size(2 * width)):
        rows = edges.read(np.arange(span.start, span.stop), slice(0, width))
        bits[span] = np.packbits(to_host(rows), axis=1)
    return bits
