"""What a fit has to tell: how it prepared the networks, and cautions, which are printed with it."""

from collections.abc import Sequence

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.constants import SMALLEST_GROUP, UNEQUAL_LENGTHS
from nhc_accel.design.study_design import Design
from nhc_accel.kernels import Tally
from nhc_accel.method.clusters import cluster_means
from nhc_accel.method.splits import best_thresholds
from nhc_accel.options import TEST_OPTIONS, Options
from nhc_accel.readers.input import InputNetworks
from nhc_accel.readers.networks import LENGTH, few, warn
from nhc_accel.rows.checking import summaries
from nhc_accel.rows.preparation import LOOPS_COUNTED, Binary, Scaled
from nhc_accel.rows.prepared import PreparedNetworks
from nhc_accel.rows.preparer import Preparer
from nhc_accel.rules import Rule
from nhc_accel.rules.clustering import Clustering

_COPIES_LISTED = 5
# Two halves of a normal cloud hold 36% of its variance within them, and of a flat one 25%.
_MOST_VARIANCE_WITHIN = 0.12
_LEAST_RATIO_OF_TOTALS = 1.3
_FEWEST_FOR_AN_ORDER = 20
# In a series, neighbours lie within these shares of the mean distance, and of that at lag 3.
_NEAR = 0.8
_NEARER = 0.92


def on_preparing(prepared: PreparedNetworks, preparer: Preparer, design: Design) -> list[str]:
    """Notes on what was done to the weights, and on what the design changed."""
    preparation = prepared.preparation
    is_whitened = preparer.adjustment is not None and preparer.adjustment.batch_means is not None
    notes = list(prepared.notes)
    if prepared.has_foreign_distances or is_whitened:
        # The usual account of how the networks were compared does not hold.
        notes = [note for note in notes if note not in preparation.notes()]
    if not prepared.tallies[:, Tally.LOOPS].any():
        notes = [note for note in notes if note != LOOPS_COUNTED]
    notes += design.notes

    if prepared.has_foreign_distances:
        notes.append(
            "The distances were given, and are not those that this fit would form. Means and "
            "`predict` come from the networks."
        )
    if design.nuisances is not None:
        if is_whitened:
            category = design.nuisances.finest_category
            batch = f"its {category!r}" if category else "all"
            notes.append(
                f"The matrices were taken for {preparation.name}. Each was whitened by the mean "
                f"correlations of {batch}, and compared through its logarithm."
            )
        categories = design.nuisances.categories
        columns = [
            f"{name!r} ({len(categories[name])} levels)"
            if name in categories
            else f"{name!r} (a quantity)"
            for name in design.nuisances.values
        ]
        notes.append(
            f"Adjusted for {', '.join(columns)}. Any real difference that goes with them is "
            "gone too."
        )
    if design.clustered_subjects is not None:
        notes.append(
            f"Each of the {design.clustered_subjects.max() + 1:,} subjects was clustered as the "
            "mean of its networks."
        )
    return notes


def unused_options(
    prepared: PreparedNetworks, clustering: Clustering, rule: Rule, options: Options
) -> list[str]:
    """Those of TEST_OPTIONS that played no part in the default rule's answer."""
    if not rule.is_default:
        return []
    if not clustering.ran_tests:
        return list(TEST_OPTIONS)
    # Weights are only ever tested in their principal components, which is always by k-means.
    is_binary = isinstance(prepared.preparation, Binary) and not prepared.has_foreign_distances
    return [] if is_binary else ["split", "refine"]


def cautions(
    networks: InputNetworks,
    prepared: PreparedNetworks,
    clustering: Clustering,
    design: Design,
    rule: Rule,
    options: Options,
    unused: list[str],
) -> list[str]:
    """On networks that were set aside, on options worth a look, and on any that were ignored."""
    names: Sequence[str | int] = networks.names or range(networks.m)
    found = [
        *_on_odd_networks(names, prepared),
        *_on_copies(names, clustering),
        *clustering.cautions,
        *_on_lengths(networks, clustering.labels),
    ]
    if rule.is_default and design.is_empty:
        if isinstance(prepared.preparation, Scaled) and not options.keep_scale:
            _, totals, _ = summaries(prepared.tallies, prepared.layout)
            found += _on_total_weights(
                totals[~prepared.is_odd], clustering.labels[~prepared.is_odd]
            )
        if options.ordered is None and prepared.distances is not None:
            found += _on_order(prepared.distances, prepared.backend)

    if options.self_loops and not prepared.tallies[:, Tally.LOOPS].any():
        found.append(
            "self_loops played no part, since no network has any. Bipartite networks cannot, and "
            "binarize and rank_transform leave them out."
        )
        warn(found[-1])
    ignored = [name for name in unused if name in options.chosen]
    if ignored:
        found.append(
            f"{' and '.join(ignored)} played no part: these networks were clustered without the "
            f"tests that use {'it' if len(ignored) == 1 else 'them'}. To choose the number of "
            'clusters, pass n_clusters; stop="gap" always tests.'
        )
        warn(found[-1])
    return found


def _on_odd_networks(names: Sequence[str | int], prepared: PreparedNetworks) -> list[str]:
    if prepared.is_odd.all():
        return []
    is_empty = prepared.tallies[:, Tally.TOTAL] == 0
    by_reason = {
        "having no edge": prepared.is_odd & is_empty,
        "not being of the others' kind, in symmetry, signs or 0/1 weights": prepared.is_odd
        & ~is_empty,
    }
    return [
        f"Set aside as outliers for {reason}: network(s) "
        f"{few([names[r] for r in np.flatnonzero(mask).tolist()])}."
        for reason, mask in by_reason.items()
        if mask.any()
    ]


def _on_lengths(networks: InputNetworks, labels: np.ndarray) -> list[str]:
    lengths = np.array((networks.measures or {}).get(LENGTH, [1]))
    if lengths.max() < UNEQUAL_LENGTHS * lengths.min():
        return []
    logs = np.log(lengths)[:, None]
    goes_with_them = cluster_means(logs, labels)[labels].var() > logs.var() / 2
    effect = "The clusters go with that" if goes_with_them else "That can make clusters"
    return [
        f"The recordings have {lengths.min():,} to {lengths.max():,} samples, and short ones give "
        f"noisier correlations. {effect}. To rule it out, cut all to one length."
    ]


def _on_copies(names: Sequence[str | int], clustering: Clustering) -> list[str]:
    originals = [] if clustering.originals is None else clustering.originals.tolist()
    copies = [
        f"{names[r]!r} of {names[first]!r}" for r, first in enumerate(originals) if r != first
    ]
    if not copies:
        return []
    if len(copies) > _COPIES_LISTED:
        copies = [*copies[:_COPIES_LISTED], "..."]
    return [f"Copies were counted once, and share a cluster: network(s) {', '.join(copies)}."]


def _on_total_weights(totals: np.ndarray, labels: np.ndarray) -> list[str]:
    """A note if the total weights, which scaling took out, are two groups that the labels miss."""
    if len(totals) < 2 * SMALLEST_GROUP or totals.min() <= 0:
        return []
    logs = np.log(totals) - np.log(totals).mean()
    (is_heavy,) = best_thresholds(logs[:, None])
    sizes = np.bincount(is_heavy)
    within = sum(np.var(logs[side]) * side.sum() for side in (is_heavy, ~is_heavy))
    if not within < _MOST_VARIANCE_WITHIN * (logs @ logs) or sizes.min() < SMALLEST_GROUP:
        return []

    light = np.median(totals[~is_heavy])
    heavy = np.median(totals[is_heavy])
    heavy_in_clusters = np.bincount(labels, is_heavy)
    in_a_minority = np.minimum(heavy_in_clusters, np.bincount(labels) - heavy_in_clusters).sum()
    if heavy <= _LEAST_RATIO_OF_TOTALS * light or in_a_minority <= sizes.min() / 2:
        return []
    return [
        f"Total weight alone forms two groups: {sizes[0]:,} networks near {light:,.4g} and "
        f"{sizes[1]:,} near {heavy:,.4g}. The fit took each network's scale out; keep_scale=True "
        "(--keep-scale) keeps it."
    ]


def _on_order(D: Array, backend: Backend) -> list[str]:
    """A note if both neighbours of most networks are near, and nearer than those three steps away.

    Small groups fail the first, and networks that are merely sorted by group fail the second.
    """
    xp = backend.xp
    m = D.shape[0]
    if m < _FEWEST_FOR_AN_ORDER:
        return []
    columns = [xp.linalg.diagonal(D, offset=1), xp.linalg.diagonal(D, offset=3), xp.mean(D, axis=1)]
    at_lag_1, at_lag_3, to_all = to_host(xp.stack([column[: m - 3] for column in columns]))
    is_near = np.maximum(at_lag_1[1:], at_lag_1[:-1]) < _NEAR * to_all.mean()
    is_nearer = at_lag_1 < _NEARER * at_lag_3
    if is_near.mean() <= 3 / 4 or is_nearer.mean() <= 1 / 2:
        return []
    return [
        "Networks that follow one another are far more alike than others. If they are in time "
        "order, ordered=True (--ordered) finds the eras."
    ]
