"""The one check of the weights: from the networks' tallies to an error, a warning or a note."""

from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.intake.correlations import LARGEST_CORRELATION
from nhc_accel.intake.deciding import are_few
from nhc_accel.intake.networks import warn
from nhc_accel.intake.pairs import faults
from nhc_accel.intake.preparation import (
    AS_GIVEN,
    BINARY,
    CORRELATIONS,
    COVARIANCES,
    DIRECTIONS_ADDED,
    INVERTED,
    ROOTS,
    SIGNED,
    Preparation,
)
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import Layout, Tally
from nhc_accel.kernels.portable.weights import is_asymmetric, is_negative, is_not_binary

SUMMARIES = ("density", "total weight", "isolated nodes")
_LARGEST_TO_SQUARE = 1e100
# In float32, and summed over all pairs.
_LARGEST_UNSCALED = 1e14
# Directions that vary independently lose half of their variance when they are added.
_MOST_OF_THE_VARIANCE = 0.75
_BREAKS = {
    Tally.NOT_BINARY: is_not_binary,
    Tally.NEGATIVE: is_negative,
    Tally.ASYMMETRIC: is_asymmetric,
}


def _described(
    raw: RawInput, r: int, i: int, j: int, value: float, mirror: float, words: str
) -> str:
    words = words.replace("{mirror}", f"[{j}, {i}] is {mirror:.9g}")
    shown = "NaN" if np.isnan(value) else f"{value:.9g}"
    return f"{raw.label(r)}, {raw.entry(i, j)} is {shown}{words}"


def _first_entry(raw: RawInput, r: int, matrix: np.ndarray, mask: np.ndarray, words: str) -> str:
    i, j = (int(k) for k in np.unravel_index(mask.argmax(), mask.shape))
    return _described(raw, r, i, j, matrix[i, j], matrix[j, i] if "{mirror}" in words else 0, words)


def _first_fault(raw: RawInput, r: int, column: Tally, words: str) -> str:
    """The first entry of network r that this column of its tally counts."""
    if raw.pairs is None:
        matrix = _without_diagonal(raw, r)
        return _first_entry(raw, r, matrix, _BREAKS[column](matrix, np), words)
    pairs = raw.pairs[r]
    way, k = np.argwhere(faults(pairs, column))[0]
    ends, weights = divmod(int(pairs.keys[k]), raw.n_columns), (pairs.forth[k], pairs.back[k])
    return _described(raw, r, ends[way], ends[1 - way], weights[way], weights[1 - way], words)


def refuse_entries(
    raw: RawInput, r: int, matrix: np.ndarray, mask: np.ndarray, complaint: str
) -> None:
    """Raise for the first entry of network r that `mask` marks, if any."""
    if mask.any():
        raise ValueError(_first_entry(raw, r, matrix, mask, complaint))


NOT_FINITE = ". Every entry must be finite: replace it, with 0 for no edge."
NEGATIVE = (
    '. Negative weights need a rule: pass negative="drop" or "absolute" to binarize or '
    "rank_transform (--negative on the command line)."
)
_NEGATIVE_ROOT = (
    ', but square roots of the weights are needed here: by NBS, by weights="counts", or because '
    "the fitted networks had no negative weight. Leave out that option, or fit networks of the "
    "same kind."
)
_NOT_BINARY = (
    ", but this method needs 0/1 networks. Threshold the weights with binarize(W, quantile=0.7) "
    "(--quantile 0.7 on the command line), or fit the weights with the default rule or "
    'stop="robust".'
)
_NOT_SYMMETRIC = (
    " but {mirror}, and networks must be symmetric. For directed weights, the default rule keeps "
    "the two directions, and binarize and rank_transform (--quantile, --rank) add them; for 0/1 "
    "networks, np.maximum(A, A.mT) (--threshold 0) keeps an edge in either."
)


def checked_distances(given: Array, backend: Backend, *, size: int | None = None) -> Array:
    """A copy of a user's distance matrix, on the back end."""
    xp = backend.xp
    distances = xp.astype(backend.asarray(given), backend.real)
    shape = tuple(distances.shape)
    if not shape or shape != (size or max(1, shape[0]),) * 2:
        raise ValueError(
            "The distances must be a square matrix with a row for each network, as from "
            f"pairwise_distances; got shape {shape}."
        )
    with np.errstate(invalid="ignore"):
        faults = ~xp.isfinite(distances) | (distances < 0) | is_asymmetric(distances, xp)
    if to_host(xp.any(faults)):
        r, s = np.argwhere(to_host(faults))[0]
        host = to_host(distances)
        raise ValueError(
            f"D[{r}, {s}] is {host[r, s]} and D[{s}, {r}] is {host[s, r]}. Distances must be "
            "finite, non-negative and symmetric, as from pairwise_distances."
        )
    return distances


class _Demand(NamedTuple):
    """Something that a preparation needs of every entry."""

    column: Tally
    complaint: str
    mending: str


def _demands(preparation: Preparation) -> list[_Demand]:
    weights, demands = preparation.weights, []
    if weights == BINARY:
        mending = ". All other weights are 0 or 1, so a positive one was taken as 1, any other as 0"
        demands.append(_Demand(Tally.NOT_BINARY, _NOT_BINARY, mending))
    if weights in (ROOTS, AS_GIVEN):
        complaint = _NEGATIVE_ROOT if weights == ROOTS else NEGATIVE
        mending = ". No other weights are negative, so these were taken as 0"
        demands.append(_Demand(Tally.NEGATIVE, complaint, mending))
    if preparation.layout.is_triangle and not preparation.adds_directions:
        mended = "count as edges both ways" if weights == BINARY else "were averaged"
        mending = " but {mirror}. The networks are otherwise symmetric, so these " + mended
        demands.append(_Demand(Tally.ASYMMETRIC, _NOT_SYMMETRIC, mending))
    return demands


def _without_diagonal(raw: RawInput, r: int) -> np.ndarray:
    matrix = np.array(raw.host_batch(slice(r, r + 1))[0], np.float64)
    if not raw.is_bipartite:
        np.fill_diagonal(matrix, 0)
    return matrix


def _refuse_unusable(raw: RawInput, tallies: np.ndarray, preparation: Preparation) -> None:
    limit = _LARGEST_TO_SQUARE if preparation.weights == AS_GIVEN else np.finfo(float).max
    limit = _LARGEST_UNSCALED if preparation.keeps_scale else limit
    if (unusable := tallies[:, Tally.LARGEST] > limit).any():
        if raw.pairs is not None and np.isfinite(tallies[:, Tally.LARGEST]).all():
            raise ValueError(
                f"{raw.label(int(unusable.argmax()))} has weights too large to square. Scale them."
            )
        if raw.pairs is not None:
            raise ValueError(_first_fault(raw, int(unusable.argmax()), Tally.LARGEST, NOT_FINITE))
        matrix = _without_diagonal(raw, r := int(unusable.argmax()))
        refuse_entries(raw, r, matrix, ~np.isfinite(matrix), NOT_FINITE)
        too_large = ", too large to square. Rescale the weights, or use rank_transform."
        refuse_entries(raw, r, matrix, np.abs(matrix) == np.abs(matrix).max(), too_large)


def checked(
    raw: RawInput, tallies: np.ndarray, preparation: Preparation, odd: np.ndarray | None = None
) -> list[str]:
    """Refuses weights that do not fit the preparation. Returns notes, and warns of any loss.

    The `odd` networks are set aside by the fit, and need only be finite.
    """
    _refuse_unusable(raw, tallies, preparation)
    tallies = tallies if odd is None or not odd.any() else tallies * ~odd[:, None]
    losses, notes = [], preparation.notes()
    for column, complaint, mending in _demands(preparation):
        if not (counts := tallies[:, column]).any():
            continue
        are_strays = preparation.mends_strays and are_few(tallies, column)
        if column == Tally.ASYMMETRIC and preparation.weights in (ROOTS, SIGNED) and not are_strays:
            # New directed networks, for a fit of undirected ones.
            notes.append(DIRECTIONS_ADDED)
            continue
        first = _first_fault(
            raw, int((counts > 0).argmax()), column, mending if are_strays else complaint
        )
        if not are_strays:
            raise ValueError(first)
        found = f"{counts.sum():.0f} in {np.count_nonzero(counts)} of {raw.m} networks"
        losses.append(f"Stray entries were found ({found}). The first: {first}.")

    looped = tallies[:, Tally.LOOPS] > 0
    # The diagonal of a matrix with signs, or of correlations, holds no self-loops.
    has_signs = preparation.weights == SIGNED and tallies[looped, Tally.NEGATIVE].all()
    if looped.any() and not has_signs and preparation.weights not in INVERTED:
        losses.append(
            f"Self-loops were ignored in {looped.sum()} of {raw.m} networks (first: "
            f"{raw.label(int(looped.argmax()))}). Zero the diagonal to silence this."
        )
    if preparation.adds_directions and raw.pairs is None:
        losses += erased_by_adding(raw)
    for loss in losses:
        warn(loss)
    return losses + notes


def refuse_other_kinds(raw: RawInput, tallies: np.ndarray, preparation: Preparation) -> None:
    """For new networks, each of which must have what the fitted kind needs."""
    below, nonzero = tallies[:, Tally.BELOW_DIAGONAL], tallies[:, Tally.NONZERO]
    weights, faults = preparation.weights, {}
    if weights == CORRELATIONS:
        fault = (
            "has weights beyond 1, but the fitted networks were correlations. Pass correlations; "
            "numpy.tanh turns Fisher z values into those."
        )
        faults[fault] = tallies[:, Tally.LARGEST] > LARGEST_CORRELATION
    if weights == COVARIANCES:
        fault = (
            "has no diagonal, but the fitted networks were covariances, which are compared by way "
            "of their variances. Pass whole covariance matrices."
        )
        faults[fault] = (tallies[:, Tally.LOOPS] == 0) & (nonzero > 0)
    if weights in INVERTED and preparation.adds_directions:
        fault = "fills both triangles, but the fitted ones filled one. Pass numpy.triu of it."
        faults[fault] = (below > 0) & (below < nonzero)
    for fault, faulty in faults.items():
        if faulty.any():
            raise ValueError(f"{raw.label(int(faulty.argmax()))} {fault}")


def erased_by_adding(raw: RawInput) -> list[str]:
    """A note if most of what varies among some of the networks is lost in W + W^T."""
    if len(some := list(raw.some())) < 3:
        return []
    mean = sum(np.asarray(matrix, np.float64) for matrix in some) / len(some)
    erased = total = 0.0
    for matrix in some:
        residual = np.triu(matrix - mean, 1) + np.tril(matrix - mean, -1)
        erased += np.sum((residual - residual.T) ** 2) / 4
        total += np.sum(residual**2)
    if not erased > _MOST_OF_THE_VARIANCE * total:
        return []
    return [
        f"Adding the two directions erased about {erased / total:.0%} of what varies among the "
        "networks. The default rule, with no other option, keeps them apart."
    ]


def summaries(tallies: np.ndarray, layout: Layout) -> np.ndarray:
    """A row for each of SUMMARIES, and a column for each network."""
    edges, total = (
        (Tally.PAIRS, Tally.PAIR_TOTAL) if layout.is_triangle else (Tally.NONZERO, Tally.TOTAL)
    )
    return np.stack(
        [tallies[:, edges] / layout.pairs, tallies[:, total], tallies[:, Tally.ISOLATED]]
    )


def are_ranks(tallies: np.ndarray) -> bool:
    """Whether all look like ranks over their number: c of those add up to (c + 1) / 2."""
    count = tallies[:, Tally.PAIRS]
    excess = np.abs(2 * tallies[:, Tally.PAIR_TOTAL] - count - 1)
    return bool(((count == 0) | ((tallies[:, Tally.LARGEST] <= 1) & (excess < 1e-6 * count))).all())
