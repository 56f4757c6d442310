"""Decides, once for a whole population, what kind of networks these are.

It goes by their tallies: for each network, a row of counts of its entries, as `Tally` lists them.
"""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from nhc_accel.constants import (
    EIGENVALUE_SLACK,
    LARGEST_USUAL_Z,
    LEAST_CORRELATION_DENSITY,
    LEAST_EIGENVALUE,
    LEAST_MEAN_DIAGONAL,
    LEAST_ROW_SUM,
    ODD_ENTRIES,
    ODD_NETWORKS,
    SMALLEST_GROUP,
    STRAY_COUNT,
    STRAY_SHARE,
    STRAY_SHARE_OF_FEW,
    UNUSUAL_SHARE,
)
from nhc_accel.kernels import Layout, Tally
from nhc_accel.kernels.layouts import BIPARTITE, DIRECTED
from nhc_accel.options import Options
from nhc_accel.readers.input import EXAMPLES, InputNetworks
from nhc_accel.rows.needs import Needs
from nhc_accel.rows.preparation import (
    BY_OPTION,
    LARGEST_CORRELATION,
    Binary,
    Correlations,
    Covariances,
    FisherZ,
    Preparation,
    Signed,
    SquareRoots,
    standardised,
)


def keeps_kinds_apart(needs: Needs, options: Options) -> bool:
    """Smoothing is for undirected networks, so asking for it gives up the other kinds."""
    return needs.takes_all_kinds and not options.asks_for_smoothing


def plainest(networks: InputNetworks, needs: Needs, options: Options) -> Preparation:
    """The preparation that takes the least memory, of those that the shape and the rule allow."""
    if not networks.is_bipartite:
        kind = needs.weights or Binary
        return kind(Layout.undirected(networks.n), adds_directions=options.directed is False)
    if not keeps_kinds_apart(needs, options):
        raise ValueError(
            f"The networks are bipartite ({networks.n} x {networks.n_columns}), but this method "
            "needs square ones. Only the default rule takes bipartite networks, and with no "
            "smoother."
        )
    return Binary(Layout(BIPARTITE, networks.n, networks.n_columns))


def recognise(
    networks: InputNetworks, tallies: np.ndarray, needs: Needs, options: Options
) -> Preparation:
    """How to prepare these networks, from the tallies of all or, for a first guess, of some."""
    layout = plainest(networks, needs, options).layout
    has_any_asymmetry = bool(tallies[:, Tally.ASYMMETRIC].any())
    if needs.weights is not None:
        return needs.weights(
            layout, adds_directions=options.directed is False and has_any_asymmetry
        )
    if needs.sets_odd_aside and tallies[:, Tally.TOTAL].any():
        tallies = tallies[~odd_networks(tallies)]

    # The layout. Networks that fill one triangle are undirected ones that give each pair once.
    keeps_kinds = keeps_kinds_apart(needs, options)
    told_directed = keeps_kinds and options.directed is True
    is_asymmetric = not are_strays(tallies, Tally.ASYMMETRIC) or (
        told_directed and has_any_asymmetry
    )
    is_one_sided = (
        is_asymmetric and keeps_kinds and not told_directed and _fill_one_triangle(tallies)
    )
    is_directed = is_asymmetric and not is_one_sided
    if is_directed and keeps_kinds and options.directed is not False:
        layout = Layout(DIRECTED, networks.n, networks.n)
    is_symmetric = layout.is_triangle and not is_directed

    # The kind of weights.
    kind: type[Preparation] | None = BY_OPTION.get(options.weights)
    if kind is Correlations:
        if not is_symmetric:
            raise ValueError(
                'weights="correlation" needs symmetric matrices, and these are not. Leave it out.'
            )
        kind = _kind_of_correlations(networks, is_one_sided)
    # The sum of two 0/1 directions is a count.
    adds_two_directions = is_directed and layout.is_triangle
    is_binary = are_strays(tallies, Tally.NOT_BINARY) and are_strays(tallies, Tally.NEGATIVE)
    if kind is None and is_binary and not adds_two_directions:
        # The paper's model of 0/1 networks has one scale and no self-loops.
        as_counts = needs.binary_as_counts or options.keep_scale or options.self_loops
        kind = SquareRoots if as_counts else Binary
    if kind is None and keeps_kinds and is_symmetric and _are_dense(tallies, layout):
        kind = _correlations_if_most_are(networks, is_one_sided)
    if kind is None:
        # NBS takes no negative weights.
        has_signs = not are_strays(tallies, Tally.NEGATIVE) and options.smoother != "nbs"
        kind = Signed if has_signs else SquareRoots

    for name in ("keep_scale", "self_loops"):
        if issubclass(kind, Correlations) and getattr(options, name):
            raise ValueError(
                f'{name} does not apply to {kind.name}. Leave it out, or add weights="plain".'
            )
    if options.self_loops and layout.kind != BIPARTITE:
        layout = replace(layout, has_loops=True)
    adds_directions = is_asymmetric and layout.is_triangle
    return kind(layout, adds_directions, mends_strays=True, keeps_scale=options.keep_scale)


def _fill_one_triangle(tallies: np.ndarray) -> bool:
    below = tallies[:, Tally.BELOW_DIAGONAL]
    return bool(not below.any() or (below == tallies[:, Tally.NONZERO]).all())


def _are_dense(tallies: np.ndarray, layout: Layout) -> bool:
    return bool(np.median(tallies[:, Tally.PAIRS]) >= LEAST_CORRELATION_DENSITY * layout.pairs)


# Stray entries and odd networks.


def are_strays(tallies: np.ndarray, column: Tally) -> bool:
    """Whether the entries that this column counts are none, or too few to decide the kind."""
    return _are_few_entries(tallies[:, column].sum(), tallies[:, Tally.NONZERO].sum())


def _are_few_entries(count: float, nonzero: float) -> bool:
    in_a_small_stack = min(STRAY_COUNT, STRAY_SHARE_OF_FEW * nonzero)
    return bool(count <= max(STRAY_SHARE * nonzero, in_a_small_stack))


def _are_few_networks(mask: np.ndarray) -> bool:
    most = max(SMALLEST_GROUP - 1, ODD_NETWORKS * len(mask))
    return bool(mask.sum() <= min(most, max(1, UNUSUAL_SHARE * len(mask))))


def odd_networks(tallies: np.ndarray) -> np.ndarray:
    """Marks the few networks, if any, that are empty or break a rule which all the others keep.

    Many empty networks are a cluster, and are not marked.
    """
    nonzero = tallies[:, Tally.NONZERO]
    below = tallies[:, Tally.BELOW_DIAGONAL]
    breaches_of_each_rule = (
        tallies[:, Tally.ASYMMETRIC],
        tallies[:, Tally.NOT_BINARY],
        tallies[:, Tally.NEGATIVE],
        # These two are for populations that fill only the upper triangle, or only the lower.
        below,
        nonzero - below,
    )
    is_empty = tallies[:, Tally.TOTAL] == 0
    is_odd = is_empty if _are_few_networks(is_empty) else np.zeros(len(tallies), bool)
    for breaches in breaches_of_each_rule:
        breaks_it = breaches > ODD_ENTRIES * nonzero
        others_keep_it = _are_few_entries(breaches[~breaks_it].sum(), nonzero[~breaks_it].sum())
        has_others = np.count_nonzero(nonzero[~breaks_it]) > 2
        if _are_few_networks(breaks_it) and has_others and others_keep_it:
            is_odd = is_odd | breaks_it
    return is_odd


# Correlations, Fisher z values and covariances. A few example networks vote on these.


def _correlations_if_most_are(
    networks: InputNetworks, is_one_sided: bool
) -> type[Correlations] | None:
    if not networks.may_have_fractions:
        return None
    votes = _votes(networks, is_one_sided)
    against = votes.pop(None, 0)
    return votes.most_common(1)[0][0] if votes.total() > against else None


def _kind_of_correlations(networks: InputNetworks, is_one_sided: bool) -> type[Correlations]:
    """For networks that the user has said are correlations, even if none looks it."""
    for kind, _ in _votes(networks, is_one_sided).most_common():
        if kind is not None:
            return kind
    examples = list(networks.examples())
    largest = np.array([np.abs(np.triu(x, 1) + np.tril(x, -1)).max() for x in examples])
    if 2 * np.count_nonzero(largest > LARGEST_CORRELATION) <= len(examples):
        return Correlations
    return Covariances if _holds_variances(examples[0]) else FisherZ


def _votes(networks: InputNetworks, is_one_sided: bool) -> Counter[type[Correlations] | None]:
    """The kinds of the examples, until one kind has a majority."""
    votes: Counter[type[Correlations] | None] = Counter()
    for matrix in networks.examples():
        votes[_kind_of_matrix(matrix, is_one_sided)] += 1
        if 2 * max(votes.values()) > min(networks.m, EXAMPLES):
            break
    return votes


def _kind_of_matrix(matrix: np.ndarray, is_one_sided: bool) -> type[Correlations] | None:
    pairs = np.array(matrix, np.float64)
    np.fill_diagonal(pairs, 0)
    if not np.isfinite(pairs).all() or np.array_equal(pairs, np.rint(pairs)):
        return None
    if is_one_sided:
        pairs = pairs + pairs.T
    if _holds_variances(matrix):
        correlations = standardised(pairs + np.diag(matrix.diagonal()), np)
        np.fill_diagonal(correlations, 0)
        if _could_be_correlations(correlations):
            return Covariances
    if np.abs(pairs).max() <= LARGEST_CORRELATION:
        return Correlations if _could_be_correlations(pairs) else None
    if np.median(np.abs(pairs)) < LARGEST_USUAL_Z and _could_be_correlations(np.tanh(pairs)):
        return FisherZ
    return None


def _holds_variances(matrix: np.ndarray) -> bool:
    """Whether the diagonal is non-negative, varies, and is not near the 1 of correlations."""
    diagonal = matrix.diagonal()
    if not (np.isfinite(diagonal).all() and 0 <= diagonal.min() < 0.99 * diagonal.max()):
        return False
    return bool(diagonal.max() > LARGEST_CORRELATION or diagonal.mean() < LEAST_MEAN_DIAGONAL)


def _could_be_correlations(pairs: np.ndarray) -> bool:
    """Whether this symmetric matrix with a zero diagonal, plus I, is nearly positive definite."""
    n = len(pairs)
    is_merely_small = pairs.min() >= 0 and pairs.sum() / n < min(LEAST_ROW_SUM, n / 8)
    if is_merely_small or np.abs(pairs).max() > LARGEST_CORRELATION:
        return False
    slack = EIGENVALUE_SLACK
    is_rounded = np.allclose(pairs, pairs.round(2), rtol=0, atol=1e-6)
    if is_rounded or pairs.min() < 0:
        # Rounding to two decimals moves eigenvalues by about 0.006 sqrt(n).
        slack += 0.01 * math.sqrt(n)
    slack = min(slack, -LEAST_EIGENVALUE)
    try:
        np.linalg.cholesky(pairs + (1 + slack) * np.eye(n))
    except np.linalg.LinAlgError:
        return False
    return True
