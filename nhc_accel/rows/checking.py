"""The one check of the weights: from the networks' tallies to an error, a warning or a note."""

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.kernels import Layout, Tally
from nhc_accel.kernels.portable.weights import is_asymmetric, is_negative, is_not_binary
from nhc_accel.readers.input import InputNetworks
from nhc_accel.readers.networks import warn
from nhc_accel.readers.pairs import loops_as_pairs, pairs_of
from nhc_accel.rows.preparation import DIRECTIONS_ADDED, Binary, Demand, Preparation, Scaled
from nhc_accel.rows.recognising import are_strays
from nhc_accel.rows.sparse_input import counted_entries

SUMMARIES = ("density", "total weight", "isolated nodes")
NOT_FINITE = ". Every entry must be finite: replace it, with 0 for no edge."
_TOO_LARGE = ", too large to square. Rescale the weights, or use rank_transform."
_NOT_SYMMETRIC = (
    " but {mirror}, and networks must be symmetric. For directed weights, the default rule keeps "
    "the two directions, and binarize and rank_transform (--quantile, --rank) add them; for 0/1 "
    "networks, np.maximum(A, A.mT) (--threshold 0) keeps an edge in either."
)
# Directions that vary independently lose half of their variance when they are added.
_MOST_OF_THE_VARIANCE = 0.75
_FINDERS = {
    Tally.NOT_BINARY: is_not_binary,
    Tally.NEGATIVE: is_negative,
    Tally.ASYMMETRIC: is_asymmetric,
}


def check_weights(
    networks: InputNetworks,
    tallies: np.ndarray,
    preparation: Preparation,
    is_odd: np.ndarray | None = None,
) -> list[str]:
    """Refuses weights that do not fit the preparation, warns of any loss, and returns notes.

    Odd networks are set aside by the fit, and need only be finite.
    """
    _refuse_unusable(networks, tallies, preparation)
    if is_odd is not None and is_odd.any():
        tallies = np.where(is_odd[:, None], 0, tallies)
    losses = []
    notes = preparation.notes()

    for demand in _demands(preparation):
        counts = tallies[:, demand.broken_by]
        if not counts.any():
            continue
        first = int((counts > 0).argmax())
        if preparation.mends_strays and are_strays(tallies, demand.broken_by):
            entry = _first_counted(networks, first, demand.broken_by, demand.mending, preparation)
            extent = f"{counts.sum():.0f} in {np.count_nonzero(counts)} of {networks.m} networks"
            losses.append(f"Stray entries were found ({extent}). The first: {entry}.")
        elif demand.broken_by == Tally.ASYMMETRIC and isinstance(preparation, Scaled):
            # These are new directed networks, for a fit of undirected ones.
            notes.append(DIRECTIONS_ADDED)
        else:
            raise ValueError(
                _first_counted(networks, first, demand.broken_by, demand.complaint, preparation)
            )

    has_loops = preparation.has_self_loops(tallies)
    if has_loops.any():
        losses.append(
            f"Self-loops were ignored in {has_loops.sum()} of {networks.m} networks (first: "
            f"{networks.label(int(has_loops.argmax()))}). Pass self_loops=True (--self-loops) "
            "for the default rule to count them, or zero the diagonal."
        )
    if preparation.adds_directions and not preparation.layout.is_sparse:
        losses += erased_by_adding(networks)
    for loss in losses:
        warn(loss)
    return losses + notes


def _demands(preparation: Preparation) -> list[Demand]:
    demands = [] if preparation.demand is None else [preparation.demand]
    if preparation.layout.is_triangle and not preparation.adds_directions:
        mended = "count as edges both ways" if isinstance(preparation, Binary) else "were averaged"
        mending = " but {mirror}. The networks are otherwise symmetric, so these " + mended
        demands.append(Demand(Tally.ASYMMETRIC, _NOT_SYMMETRIC, mending))
    return demands


def _refuse_unusable(
    networks: InputNetworks, tallies: np.ndarray, preparation: Preparation
) -> None:
    """Refuses weights that are not finite, or too large to square."""
    largest = tallies[:, Tally.LARGEST]
    is_unusable = largest > preparation.largest_weight
    if not is_unusable.any():
        return
    r = int(is_unusable.argmax())
    if not preparation.layout.is_sparse:
        matrix = _as_read(networks, r, preparation.layout)
        refuse_entries(networks, r, matrix, ~np.isfinite(matrix), NOT_FINITE)
        refuse_entries(networks, r, matrix, np.abs(matrix) == np.abs(matrix).max(), _TOO_LARGE)
    if np.isfinite(largest[r]):
        raise ValueError(f"{networks.label(r)} has weights too large to square. Scale them.")
    raise ValueError(_first_counted(networks, r, Tally.LARGEST, NOT_FINITE, preparation))


def refuse_other_kinds(
    networks: InputNetworks, tallies: np.ndarray, preparation: Preparation, is_odd: np.ndarray
) -> None:
    """Refuses new networks that lack what the fitted kind needs, unless they are odd ones."""
    for complaint, is_faulty in preparation.faults_of_new(tallies).items():
        is_faulty = is_faulty & ~is_odd
        if is_faulty.any():
            raise ValueError(f"{networks.label(int(is_faulty.argmax()))} {complaint}")


def refuse_entries(
    networks: InputNetworks, r: int, matrix: np.ndarray, mask: np.ndarray, complaint: str
) -> None:
    """Raises for the first entry of network r that `mask` marks, if there is one."""
    if mask.any():
        raise ValueError(_first_marked(networks, r, matrix, mask, complaint))


def _first_counted(
    networks: InputNetworks, r: int, column: Tally, remark: str, preparation: Preparation
) -> str:
    """Names the first entry of network r that this column of its tally counts, with a remark."""
    if not preparation.layout.is_sparse:
        matrix = _as_read(networks, r, preparation.layout)
        return _first_marked(networks, r, matrix, _FINDERS[column](matrix, np), remark)
    lists = networks.edge_lists
    with np.errstate(invalid="ignore", over="ignore"):
        pairs = pairs_of(lists.networks[r], lists.shape, networks.is_bipartite)
        if preparation.layout.has_loops:
            pairs = loops_as_pairs(pairs, networks.n_columns)
        goes_back, k = np.argwhere(counted_entries(pairs, column))[0]
    first, second = divmod(int(pairs.keys[k]), networks.n_columns)
    if goes_back:
        return _described(networks, r, second, first, pairs.back[k], pairs.forth[k], remark)
    return _described(networks, r, first, second, pairs.forth[k], pairs.back[k], remark)


def _first_marked(
    networks: InputNetworks, r: int, matrix: np.ndarray, mask: np.ndarray, remark: str
) -> str:
    i, j = (int(k) for k in np.unravel_index(mask.argmax(), mask.shape))
    mirror = matrix[j, i] if "{mirror}" in remark else 0
    return _described(networks, r, i, j, matrix[i, j], mirror, remark)


def _described(
    networks: InputNetworks, r: int, i: int, j: int, value: float, mirror: float, remark: str
) -> str:
    """As "Network 3, entry [0, 1] is 2", and the remark. {mirror} in that stands for [j, i]."""
    remark = remark.replace("{mirror}", f"[{j}, {i}] is {mirror:.9g}")
    shown = "NaN" if np.isnan(value) else f"{value:.9g}"
    return f"{networks.label(r)}, {networks.entry(i, j)} is {shown}{remark}"


def _as_read(networks: InputNetworks, r: int, layout: Layout) -> np.ndarray:
    """Network r, with zeros on a diagonal that plays no part."""
    matrix = np.array(networks.host_batch(slice(r, r + 1))[0], np.float64)
    if not (networks.is_bipartite or layout.has_loops):
        np.fill_diagonal(matrix, 0)
    return matrix


def erased_by_adding(networks: InputNetworks) -> list[str]:
    """A note if most of what varies among a few of the networks is lost in W + W^T.

    What is lost is the antisymmetric part (R - R^T) / 2 of each one's residual R.
    """
    examples = list(networks.examples())
    if len(examples) < 3:
        return []
    mean = sum(np.asarray(matrix, np.float64) for matrix in examples) / len(examples)
    erased = 0.0
    total = 0.0
    for matrix in examples:
        residual = np.triu(matrix - mean, 1) + np.tril(matrix - mean, -1)
        erased += np.sum((residual - residual.T) ** 2) / 4
        total += np.sum(residual**2)
    if not erased > _MOST_OF_THE_VARIANCE * total:
        return []
    return [
        f"Adding the two directions erased about {erased / total:.0%} of what varies among the "
        "networks. The default rule, with no other option, keeps them apart."
    ]


def checked_distances(given: Array, backend: Backend, *, size: int | None = None) -> Array:
    """A copy of a user's distance matrix on the back end. `size` is the number of networks."""
    xp = backend.xp
    distances = xp.astype(backend.asarray(given), backend.real)
    shape = tuple(distances.shape)
    is_square = len(shape) == 2 and shape[0] == shape[1] > 0
    if not is_square or size not in (None, shape[0]):
        raise ValueError(
            "The distances must be a square matrix with a row for each network, as from "
            f"pairwise_distances; got shape {shape}."
        )
    with np.errstate(invalid="ignore"):
        is_faulty = ~xp.isfinite(distances) | (distances < 0) | is_asymmetric(distances, xp)
    if to_host(xp.any(is_faulty)):
        r, s = np.argwhere(to_host(is_faulty))[0]
        D = to_host(distances)
        raise ValueError(
            f"D[{r}, {s}] is {D[r, s]} and D[{s}, {r}] is {D[s, r]}. Distances must be "
            "finite, non-negative and symmetric, as from pairwise_distances."
        )
    return distances


def summaries(tallies: np.ndarray, layout: Layout) -> np.ndarray:
    """(3, m): a row for each of SUMMARIES."""
    edges = tallies[:, Tally.PAIRS if layout.is_triangle else Tally.NONZERO]
    totals = tallies[:, Tally.PAIR_TOTAL if layout.is_triangle else Tally.TOTAL]
    if layout.is_triangle and layout.has_loops:
        totals = totals + tallies[:, Tally.LOOPS]
    return np.stack([edges / layout.pairs, totals, tallies[:, Tally.ISOLATED]])


def are_ranks(tallies: np.ndarray) -> bool:
    """Whether all look like `rank_transform`'s weights, of which c add up to (c + 1) / 2."""
    count = tallies[:, Tally.PAIRS]
    excess = np.abs(2 * tallies[:, Tally.PAIR_TOTAL] - count - 1)
    look_like_ranks = (tallies[:, Tally.LARGEST] <= 1) & (excess < 1e-6 * count)
    return bool((look_like_ranks | (count == 0)).all())
