"""Decides, once for a whole population, what kind of networks these are."""

from typing import NamedTuple

import numpy as np

from nhc_accel.constants import (
    LEAST_CORRELATION_DENSITY,
    ODD_ENTRIES,
    ODD_NETWORKS,
    SMALLEST_GROUP,
    STRAY_COUNT,
    STRAY_SHARE,
    STRAY_SHARE_OF_FEW,
    UNUSUAL_SHARE,
)
from nhc_accel.intake.correlations import correlation_kind
from nhc_accel.intake.preparation import BINARY, INVERTED, ROOTS, SIGNED, Preparation
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import Layout, Tally
from nhc_accel.kernels.layouts import BIPARTITE, DIRECTED

WEIGHTS = ("auto", "counts", "correlation", "plain")


class WeightOptions(NamedTuple):
    """What the rule can take, and what the user has asked for."""

    required: str | None = BINARY
    """The one kind of weights that the rule takes; None if it prepares any."""
    keeps_kinds: bool = False
    """Whether directed, bipartite and correlation networks are taken for what they are."""
    weights: str = "auto"
    directed: bool | None = None
    needs_non_negative: bool = False
    sets_odd_aside: bool = False
    """Whether a few odd networks have no say in the kind."""
    keeps_scale: bool = False
    binary_as_counts: bool = False
    """Whether 0/1 networks are prepared as any other counts, and so not smoothed."""


def are_few(tallies: np.ndarray, column: Tally) -> bool:
    """Whether the entries that this column counts are strays at most."""
    return _are_few(tallies[:, column].sum(), tallies[:, Tally.NONZERO].sum())


def _are_few(count: float, nonzero: float) -> bool:
    return bool(count <= max(STRAY_SHARE * nonzero, min(STRAY_COUNT, STRAY_SHARE_OF_FEW * nonzero)))


def _are_few_networks(marked: np.ndarray) -> bool:
    most = max(SMALLEST_GROUP - 1, ODD_NETWORKS * len(marked))
    return bool(marked.sum() <= min(most, max(1, UNUSUAL_SHARE * len(marked))))


def not_of_the_kind(tallies: np.ndarray) -> np.ndarray:
    """Marks the few networks, if any, that break a rule which all the others keep."""
    nonzero, below = tallies[:, Tally.NONZERO], tallies[:, Tally.BELOW_DIAGONAL]
    odd = np.zeros(len(tallies), bool)
    kinds = (Tally.ASYMMETRIC, Tally.NOT_BINARY, Tally.NEGATIVE)
    # The last two are broken where the others fill only one triangle.
    for breaks in (*(tallies[:, column] for column in kinds), below, nonzero - below):
        marked = breaks > ODD_ENTRIES * nonzero
        others_keep_it = _are_few(breaks[~marked].sum(), nonzero[~marked].sum())
        if _are_few_networks(marked) and np.count_nonzero(nonzero[~marked]) > 2 and others_keep_it:
            odd |= marked
    return odd


def odd_networks(tallies: np.ndarray) -> np.ndarray:
    """Those that are not of the others' kind, or empty. Many empty ones are a cluster."""
    empty = tallies[:, Tally.NONZERO] == 0
    return not_of_the_kind(tallies) | (empty & (_are_few_networks(empty)))


def plainest(raw: RawInput, weight_options: WeightOptions) -> Preparation:
    """The preparation that takes the least memory of those that the shape and the rule allow."""
    if not raw.is_bipartite:
        adds = weight_options.directed is False
        return Preparation(weight_options.required or BINARY, Layout.undirected(raw.n), adds)
    if not weight_options.keeps_kinds:
        raise ValueError(
            f"The networks are bipartite ({raw.n} x {raw.n_columns}), but this method needs square "
            "ones. Only the default rule takes bipartite networks, and with no smoother."
        )
    return Preparation(BINARY, Layout(BIPARTITE, raw.n, raw.n_columns))


def decide(raw: RawInput, tallies: np.ndarray, weight_options: WeightOptions) -> Preparation:
    """From the tallies of all the networks, or, for a first guess, of some."""
    layout = plainest(raw, weight_options).layout
    if weight_options.required is not None:
        adds = weight_options.directed is False and bool(tallies[:, Tally.ASYMMETRIC].any())
        return Preparation(weight_options.required, layout, adds)

    insists = weight_options.keeps_kinds and weight_options.directed is True
    is_asked = insists and bool(tallies[:, Tally.ASYMMETRIC].any())
    if weight_options.sets_odd_aside and tallies[:, Tally.NONZERO].any():
        tallies = tallies[~odd_networks(tallies)]
    below, nonzero = tallies[:, Tally.BELOW_DIAGONAL], tallies[:, Tally.NONZERO]
    asymmetric = not are_few(tallies, Tally.ASYMMETRIC)
    asymmetric |= is_asked
    in_one_triangle = not below.any() or bool((below == nonzero).all())
    one_sided = asymmetric and weight_options.keeps_kinds and in_one_triangle and not insists
    if (
        asymmetric
        and weight_options.keeps_kinds
        and not one_sided
        and weight_options.directed is not False
    ):
        layout = Layout(DIRECTED, raw.n, raw.n)
    adds = asymmetric and layout.is_triangle
    is_mirrored = layout.is_triangle and (one_sided or not asymmetric)

    def prepared(weights: str) -> Preparation:
        if weights in INVERTED and weight_options.keeps_scale:
            raise ValueError(
                f'keep_scale does not apply to {weights}. Leave it out, or add weights="plain".'
            )
        return Preparation(weights, layout, adds, True, weight_options.keeps_scale)

    if weight_options.weights in ("counts", "plain"):
        return prepared(ROOTS if weight_options.weights == "counts" else SIGNED)
    insist = weight_options.weights == "correlation"
    if insist and not is_mirrored:
        raise ValueError(
            'weights="correlation" needs symmetric matrices, and these are not. Leave it out.'
        )
    if not insist and are_few(tallies, Tally.NOT_BINARY) and (one_sided or not adds):
        return prepared(ROOTS if weight_options.binary_as_counts else BINARY)
    dense = np.median(tallies[:, Tally.PAIRS]) >= LEAST_CORRELATION_DENSITY * layout.pairs
    if insist or (weight_options.keeps_kinds and is_mirrored and dense and raw.has_fractions):  # noqa: SIM102
        if kind := correlation_kind(raw, one_sided, insist=insist):
            return prepared(kind)
    signed = not (are_few(tallies, Tally.NEGATIVE) or weight_options.needs_non_negative)
    return prepared(SIGNED if signed else ROOTS)
