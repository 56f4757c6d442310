"""What a fit has to tell of the networks that it set aside, and of options worth a look."""

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.constants import SMALLEST_GROUP
from nhc_accel.intake.networks import few
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import Tally
from nhc_accel.maths.splits import best_cuts
from nhc_accel.pipeline.settings import Settings
from nhc_accel.pipeline.stored import Stored
from nhc_accel.trees.assembly import Clustering

# Two halves of a normal cloud hold 36% of its variance within them, and of a flat one 25%.
_MOST_WITHIN, _LEAST_RATIO = 0.12, 1.3
_FEWEST_FOR_AN_ORDER, _NEAR, _NEARER = 20, 0.8, 0.92


def set_aside_notes(
    raw: RawInput, tallies: np.ndarray, odd: np.ndarray, found: Clustering
) -> list[str]:
    def name(r: int) -> str | int:
        return raw.names[r] if raw.names else r

    empty, notes = tallies[:, Tally.NONZERO] == 0, []
    reasons = {
        "having no edge": odd & empty,
        "not being of the others' kind, in symmetry, signs or 0/1 weights": odd & ~empty,
    }
    for reason, marked in reasons.items():
        if marked.any() and not odd.all():
            listed = few([name(r) for r in np.flatnonzero(marked).tolist()])
            notes.append(f"Set aside as outliers for {reason}: network(s) {listed}.")
    originals = [] if found.copy_of is None else found.copy_of.tolist()
    if copies := [f"{name(r)!r} of {name(x)!r}" for r, x in enumerate(originals) if r != x]:
        listed = ", ".join(copies[:5]) + ", ..." * (len(copies) > 5)
        notes.append(f"Copies were counted once, and share a cluster: network(s) {listed}.")
    return notes


def unused_options(settings: Settings, found: Clustering, *, is_binary: bool) -> list[str]:
    """Those of `alpha`, `split` and `refine` that played no part in the default rule's answer."""
    if not settings.rule.keeps_kinds:
        return []
    if not found.ran_tests:
        return ["alpha", "split", "refine"]
    # The tests split by an eigenvector only 0/1 or smoothed networks, or if they may not refine.
    return [] if is_binary or settings.smoother is not None or not settings.refine else ["split"]


def unused_note(names: list[str]) -> str:
    return (
        f"{' and '.join(names)} played no part: these networks were clustered without the tests "
        f"that use {'it' if len(names) == 1 else 'them'}. To choose the number of clusters, pass "
        'n_clusters; stop="gap" always tests.'
    )


def too_small_a_sample(size: int, m: int) -> str:
    return (
        f"The networks seem to form many small groups, which samples of {size:,} cannot resolve. "
        f"Pass sample_size={m} (--sample-size) for the exact fit."
    )


def study_notes(stored: Stored, is_foreign: bool) -> list[str]:
    study, notes = stored.settings.study, list(stored.settings.notes)
    if is_foreign:
        notes.append(
            "The distances were given, and are not those that this fit would form. Means and "
            "`predict` come from the networks."
        )
    if stored.batch_means is not None and study.nuisances is not None:
        batch = f"its {study.nuisances.finest!r}" if study.nuisances.finest else "all"
        notes.append(
            f"The matrices were taken for {stored.planner.preparation.weights}. Each was whitened "
            f"by the mean correlations of {batch}, and compared through its logarithm."
        )
    if study.nuisances is not None:
        levels = study.nuisances.categories
        kinds = (
            f"{x!r} ({f'{len(levels[x])} levels' if x in levels else 'a quantity'})"
            for x in study.nuisances.values
        )
        notes.append(
            f"Adjusted for {', '.join(kinds)}. Any real difference that goes with them is gone too."
        )
    if stored.units is not None:
        notes.append(
            f"Each of the {stored.units.max() + 1:,} subjects was clustered as the mean of its "
            "networks."
        )
    return notes


def volume_notes(totals: np.ndarray, labels: np.ndarray, settings: Settings) -> list[str]:
    """If the total weights, which scaling took out, are two groups that the labels miss."""
    if len(totals) < 2 * SMALLEST_GROUP or totals.min() <= 0 or not settings.study.is_empty:
        return []
    logs = np.log(totals) - np.log(totals).mean()
    (heavy,) = best_cuts(logs[:, None])
    low, high = np.median(totals[~heavy]), np.median(totals[heavy])
    within = sum(np.var(logs[side]) * side.sum() for side in (heavy, ~heavy))
    sizes, in_clusters = np.bincount(heavy), np.bincount(labels, heavy)
    astray = np.minimum(in_clusters, np.bincount(labels) - in_clusters).sum()
    are_groups = within < _MOST_WITHIN * (logs @ logs) and sizes.min() >= SMALLEST_GROUP
    if not (are_groups and high > _LEAST_RATIO * low and astray > sizes.min() / 2):
        return []
    return [
        f"Total weight alone forms two groups: {sizes[0]:,} networks near {low:,.4g} and "
        f"{sizes[1]:,} near {high:,.4g}. The fit took each network's scale out; keep_scale=True "
        "(--keep-scale) keeps it."
    ]


def order_notes(D: Array, backend: Backend) -> list[str]:
    """If both neighbours of most networks are near, and nearer than those three steps away.

    Networks that are merely sorted by group fail the second, and small groups the first.
    """
    xp, m = backend.xp, D.shape[0]
    if m < _FEWEST_FOR_AN_ORDER:
        return []
    bands = [xp.linalg.diagonal(D, offset=lag)[: m - 3] for lag in (1, 3)]
    next_one, third, usual = to_host(xp.stack([*bands, xp.mean(D, axis=1)[: m - 3]]))
    both_near = np.quantile(np.maximum(next_one[1:], next_one[:-1]), 0.75) < _NEAR * usual.mean()
    if not (both_near and np.median(next_one / np.maximum(third, 1e-300)) < _NEARER):
        return []
    return [
        "Networks that follow one another are far more alike than others. If they are in time "
        "order, ordered=True (--ordered) finds the eras."
    ]
