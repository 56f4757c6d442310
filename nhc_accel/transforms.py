"""From weighted, perhaps directed networks to what the stopping rules take."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.memory import MemoryLimitError, free_host_bytes
from nhc_accel.kernels import choose_backend
from nhc_accel.kernels.portable.weights import is_asymmetric, is_negative, without_loops
from nhc_accel.method import thresholds
from nhc_accel.readers.choices import NEGATIVE_RULES
from nhc_accel.readers.input import InputNetworks, is_one_matrix
from nhc_accel.readers.lazy import LazyStack
from nhc_accel.readers.networks import Networks, warn
from nhc_accel.readers.opening import with_names_read
from nhc_accel.rows.checking import NOT_FINITE, erased_by_adding, refuse_entries
from nhc_accel.rows.preparation import NEGATIVE_NEEDS_A_RULE
from nhc_accel.support.checks import one_of, share

_BYTES_TO_TRANSFORM_AN_ENTRY = 48


def binarize(
    W: Any,
    *,
    quantile: float | None = None,
    threshold: float | None = None,
    density: float | None = None,
    negative: str = "error",
) -> Any:
    """Turn weighted networks into symmetric 0/1 networks.

    Give exactly one of `quantile`, `threshold` and `density`. If any network is directed, all
    become W + W^T. The diagonal is zeroed.

    Takes time m n^2 with `threshold`, and otherwise m n^2 log n, to sort the weights.

    Args:
        W: the weighted networks, as for `fit`.
        quantile: keep pairs strictly above this quantile of the network's own non-zero pairs.
        threshold: keep pairs strictly above this weight.
        density: keep this share of all pairs, the heaviest. Pairs that tie at the cut are all kept
            or all dropped, whichever lands nearer; a zero weight is never kept.
        negative: "error", "drop" (no edge) or "absolute".

    Returns:
        An (m, n, n) uint8 array on the input's device, or Networks if the input has names.

    Example:
        >>> W = np.array([[[0, 1, 5], [1, 0, 3], [5, 3, 0]]])
        >>> nhc_accel.binarize(W, threshold=2)[0].tolist()
        [[0, 0, 1], [0, 0, 1], [1, 1, 0]]
    """
    if sum(option is not None for option in (quantile, threshold, density)) != 1:
        raise ValueError("Pass exactly one of quantile, threshold and density, as in quantile=0.7.")
    if quantile is not None:
        share("quantile", quantile, ends=True)
    elif density is not None:
        share("density", density, ends=True)
    elif not (isinstance(threshold, Real) and 0 <= float(threshold) < math.inf):
        raise ValueError(f"threshold must be a weight of 0 or more; got {threshold!r}.")

    def keep(pairs: Array, backend: Backend) -> Array:
        if quantile is not None:
            return thresholds.above_quantile(pairs, float(quantile), backend)
        if density is not None:
            return thresholds.heaviest(pairs, round(density * pairs.shape[0]), backend)
        return pairs > threshold

    return _transform(W, keep, negative, binary=True, scale_matters=threshold is not None)


def rank_transform(W: Any, *, negative: str = "error") -> Any:
    """Replace each network's non-zero weights by their ranks, scaled to (0, 1].

    Ties share their mean rank. Directions and the diagonal are handled as in `binarize`.

    Takes time m n^2 log n, to sort each network's weights.

    Args:
        W: the weighted networks, as for `fit`.
        negative: "error", "drop" (no edge) or "absolute".

    Returns:
        An (m, n, n) array of floats on the input's device, or Networks if the input has names.

    Example:
        >>> W = np.array([[[0, 10, 500], [10, 0, 0], [500, 0, 0]]])
        >>> nhc_accel.rank_transform(W)[0].tolist()
        [[0.0, 0.5, 1.0], [0.5, 0.0, 0.0], [1.0, 0.0, 0.0]]
    """
    return _transform(W, thresholds.ranks, negative, binary=False, scale_matters=False)


def _matrices(networks: InputNetworks, negative: str, backend: Backend) -> Iterator[Array]:
    """Each network as floats with the rule for negative weights applied."""
    xp = backend.xp
    for r in range(networks.m):
        matrix = backend.asarray(networks.batch(slice(r, r + 1), backend), backend.real)
        if negative == "absolute":
            matrix = xp.abs(matrix)
        elif negative == "drop":
            matrix = xp.where(xp.isfinite(matrix) & (matrix < 0), backend.zeros(()), matrix)
        yield matrix


def _transform(
    data: Any,
    rule: Callable[[Array, Backend], Array],
    negative: str,
    *,
    binary: bool,
    scale_matters: bool,
) -> Any:
    """Applies `rule` to the weights of each network's pairs, and gives back the input's form."""
    one_of("negative", negative, NEGATIVE_RULES)
    data = list(data) if isinstance(data, Iterator) else data
    is_single = is_one_matrix(data)
    items = [data] if is_single else data
    data = with_names_read(items)
    networks = InputNetworks(data, min_nodes=2)
    if networks.is_bipartite:
        raise ValueError(
            "Thresholds and ranks are for square networks, and these are bipartite. The default "
            "rule takes their weights; for 0/1 networks, pass W > threshold."
        )
    if networks.is_sparse and _BYTES_TO_TRANSFORM_AN_ENTRY * networks.n**2 > free_host_bytes():
        raise MemoryLimitError(
            f"Thresholds and ranks work on whole matrices, and {networks.n:,} nodes are too many "
            "for that. The default rule takes these sparse weights as they are."
        )
    backend = choose_backend(like=networks.like)
    # The rule sees W + W^T, which for undirected networks is twice their weights.
    scale = 1.0
    if scale_matters and not _is_any_directed(networks, negative, backend):
        scale = 0.5
    apply = partial(_applied, rule=rule, negative=negative, binary=binary, scale=scale)
    warned: list[str] = []

    def fetch(span: slice) -> np.ndarray:
        batch = InputNetworks(networks.host_batch(span), min_nodes=2)
        batch.first = span.start
        batch.names = networks.names and networks.names[span]
        batch.nodes = networks.nodes
        result, notes = apply(batch, backend)
        if notes and not warned:
            warned.append(f"In the batch from network {span.start}, {notes[0]}")
            warn(warned[0])
        return result

    notes: list[str] = []
    if networks.is_lazy:
        result = LazyStack(
            (networks.m, networks.n, networks.n), np.uint8 if binary else float, fetch
        )
    else:
        result, notes = apply(networks, backend)
        notes += erased_by_adding(networks)
    for note in notes:
        warn(note)
    if is_single:
        return result[0, ...]
    if isinstance(data, Networks) and not _are_graphs_or_frames(items):
        return replace(data, adjacency=result, notes=(*data.notes, *notes))
    return result


def _are_graphs_or_frames(items: Any) -> bool:
    """A list of NetworkX graphs or of pandas frames gives an array, without the names."""
    is_list = isinstance(items, list | tuple)
    return is_list and all(hasattr(item, "adj") or hasattr(item, "iloc") for item in items)


def _is_any_directed(networks: InputNetworks, negative: str, backend: Backend) -> bool:
    xp = backend.xp
    with backend.activate(), np.errstate(invalid="ignore"):
        is_directed = [
            xp.any(is_asymmetric(without_loops(matrix, backend), xp))
            for matrix in _matrices(networks, negative, backend)
        ]
        return bool(to_host(xp.any(xp.stack(is_directed))))


def _applied(
    networks: InputNetworks,
    backend: Backend,
    *,
    rule: Callable[[Array, Backend], Array],
    negative: str,
    binary: bool,
    scale: float,
) -> tuple[Array, list[str]]:
    """The (m, n, n) transformed networks, and notes on those that lost every edge."""
    m = networks.m
    n = networks.n
    xp = backend.xp
    pairs = n * (n - 1) // 2
    with backend.activate(), np.errstate(invalid="ignore"):
        result = backend.empty((m, n, n), xp.uint8 if binary else backend.real)
        packed = backend.zeros((1, pairs + n), result.dtype)
        flags = []
        for r, matrix in enumerate(_matrices(networks, negative, backend)):
            matrix = without_loops(matrix, backend)
            values = backend.kernels.pack(matrix + matrix.mT)[0, :pairs] * scale
            values = xp.maximum(values, backend.zeros(()))
            packed[0, :pairs] = xp.astype(rule(values, backend), result.dtype, copy=False)
            result[r : r + 1, ...] = backend.kernels.unpack(packed)
            is_faulty = xp.any(~xp.isfinite(matrix) | is_negative(matrix, xp))
            is_emptied = xp.any(values != 0) & ~xp.any(packed != 0)
            flags.append(xp.stack([is_faulty, is_emptied]))
        # The flags come back together, so that the device is waited for only once.
        faulty, emptied = to_host(xp.stack(flags, axis=1))
    if faulty.any():
        r = int(faulty.argmax())
        matrix = np.where(np.eye(n, dtype=bool), 0.0, networks.host_batch(slice(r, r + 1))[0])
        refuse_entries(networks, r, matrix, ~np.isfinite(matrix), NOT_FINITE)
        refuse_entries(networks, r, matrix, is_negative(matrix, np), NEGATIVE_NEEDS_A_RULE)
    notes = []
    if emptied.any():
        notes.append(
            f"{emptied.sum()} of {m} networks lost every edge (first: "
            f"{networks.label(int(emptied.argmax()))}), as no weight lies above the cut. Lower "
            "it; threshold=0 keeps every edge."
        )
    return result, notes
