"""What a fit has to tell of the networks that it set aside, and of options that it did not use."""

import numpy as np

from nhc_accel.intake.networks import few
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import Tally
from nhc_accel.pipeline.settings import Settings
from nhc_accel.trees.assembly import Clustering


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
