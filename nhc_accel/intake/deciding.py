"""Decides, once for a whole population, what kind of networks these are."""

from typing import NamedTuple

import numpy as np

from nhc_accel.intake.correlations import correlation_kind
from nhc_accel.intake.preparation import BINARY, ROOTS, SIGNED, Preparation
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import Layout, Tally
from nhc_accel.kernels.layouts import BIPARTITE, DIRECTED

WEIGHTS = ("auto", "counts", "correlation", "plain")
# Stray entries are up to a thousandth of the non-zero ones, or in a small stack up to ten, if
# that is no more than a twentieth.
_STRAY_SHARE, _STRAY_COUNT, _STRAY_SHARE_OF_FEW = 0.001, 10, 0.05
# Correlations are zero only by rounding, or where a node is missing.
_LEAST_CORRELATION_DENSITY = 0.6


class Wishes(NamedTuple):
    """What the rule can take, and what the user has asked for."""

    required: str | None = BINARY
    """The one kind of weights that the rule takes; None if it prepares any."""
    keeps_kinds: bool = False
    """Whether directed, bipartite and correlation networks are taken for what they are."""
    weights: str = "auto"
    directed: bool | None = None
    needs_non_negative: bool = False


def are_few(tallies: np.ndarray, column: Tally) -> bool:
    """Whether the entries that this column counts are strays at most."""
    nonzero = tallies[:, Tally.NONZERO].sum()
    most = max(_STRAY_SHARE * nonzero, min(_STRAY_COUNT, _STRAY_SHARE_OF_FEW * nonzero))
    return bool(tallies[:, column].sum() <= most)


def plainest(raw: RawInput, wishes: Wishes) -> Preparation:
    """The preparation that takes the least memory of those that the shape and the rule allow."""
    if not raw.is_bipartite:
        adds = wishes.directed is False
        return Preparation(wishes.required or BINARY, Layout.undirected(raw.n), adds)
    if not wishes.keeps_kinds:
        raise ValueError(
            f"The networks are bipartite ({raw.n} x {raw.n_columns}), but this method needs square "
            "ones. Only the default rule takes bipartite networks, and with no smoother."
        )
    return Preparation(BINARY, Layout(BIPARTITE, raw.n, raw.n_columns))


def decide(raw: RawInput, tallies: np.ndarray, wishes: Wishes) -> Preparation:
    """From the tallies of all the networks, or, for a first guess, of some."""
    layout = plainest(raw, wishes).layout
    if wishes.required is not None:
        adds = wishes.directed is False and bool(tallies[:, Tally.ASYMMETRIC].any())
        return Preparation(wishes.required, layout, adds)

    below, nonzero = tallies[:, Tally.BELOW_DIAGONAL], tallies[:, Tally.NONZERO]
    insists = wishes.keeps_kinds and wishes.directed is True
    asymmetric = not are_few(tallies, Tally.ASYMMETRIC)
    asymmetric |= insists and bool(tallies[:, Tally.ASYMMETRIC].any())
    in_one_triangle = not below.any() or bool((below == nonzero).all())
    one_sided = asymmetric and wishes.keeps_kinds and in_one_triangle and not insists
    if asymmetric and wishes.keeps_kinds and not one_sided and wishes.directed is not False:
        layout = Layout(DIRECTED, raw.n, raw.n)
    adds = asymmetric and layout.is_triangle
    is_mirrored = layout.is_triangle and (one_sided or not asymmetric)

    def prepared(weights: str) -> Preparation:
        return Preparation(weights, layout, adds, mends_strays=True)

    if wishes.weights in ("counts", "plain"):
        return prepared(ROOTS if wishes.weights == "counts" else SIGNED)
    insist = wishes.weights == "correlation"
    if insist and not is_mirrored:
        raise ValueError(
            'weights="correlation" needs symmetric matrices, and these are not. Leave it out.'
        )
    if not insist and are_few(tallies, Tally.NOT_BINARY) and (one_sided or not adds):
        return prepared(BINARY)
    dense = np.median(tallies[:, Tally.PAIRS]) >= _LEAST_CORRELATION_DENSITY * layout.pairs
    if insist or (wishes.keeps_kinds and is_mirrored and dense):  # noqa: SIM102
        if kind := correlation_kind(raw.some, one_sided, insist=insist):
            return prepared(kind)
    signed = not (are_few(tallies, Tally.NEGATIVE) or wishes.needs_non_negative)
    return prepared(SIGNED if signed else ROOTS)
