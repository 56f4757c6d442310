"""Assigns new networks to fitted clusters.

Between two clusters with means M and profiles P (the smoothed means), a network A goes to the
first if <A - (M_1 + M_2) / 2, P_1 - P_2> is positive. The smoothed direction carries little
noise, and the raw midpoint none of the smoother's bias. With P = M this is the nearest mean.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.intake.checking import checked
from nhc_accel.intake.correlations import LARGEST_CORRELATION
from nhc_accel.intake.loading import load
from nhc_accel.intake.networks import few, natural_order
from nhc_accel.intake.preparation import CORRELATIONS, RANKS, SCALED, Preparation
from nhc_accel.intake.raw import RawInput
from nhc_accel.kernels import Tally
from nhc_accel.readers.opening import opened
from nhc_accel.stopping.placing import inner_products
from nhc_accel.transforms import binarize, rank_transform

MatrixOfCluster = Callable[[int], np.ndarray]


def assign(
    raw: RawInput,
    preparation: Preparation,
    order: tuple[np.ndarray, np.ndarray],
    mean: MatrixOfCluster,
    profile: MatrixOfCluster,
    count: int,
    backend: Backend,
) -> np.ndarray:
    """For each network, the one of `count` clusters whose worst margin over a rival is best.

    `order` has the fitted position of each of the new networks' rows and columns.
    """
    layout = preparation.layout

    def packed(matrix_of: MatrixOfCluster, labels: slice) -> Array:
        matrices = np.stack([matrix_of(k)[np.ix_(*order)] for k in range(count)[labels]])
        return layout.pack(backend.asarray(matrices), backend)

    blocks = spans(count, backend.work_bytes // (32 * layout.side**2))
    scores, centres = np.empty((raw.m, count)), np.empty((count, count))
    for columns in blocks:
        profiles = packed(profile, columns)
        scores[:, columns], tallies = _products(raw, preparation, profiles, backend)
        for rows in blocks:
            centres[rows, columns] = to_host(packed(mean, rows) @ profiles.T)
    checked(raw, tallies, preparation)
    beyond_one = tallies[:, Tally.LARGEST] > LARGEST_CORRELATION
    if preparation.weights == CORRELATIONS and beyond_one.mean() > 1 / 2:
        raise ValueError(
            f"{raw.label(int(beyond_one.argmax()))} has weights beyond 1, but the fitted networks "
            "were correlations. Pass correlations; numpy.tanh turns Fisher z values into those."
        )
    leads = centres.diagonal()[:, None] - centres
    midpoints = (leads - leads.T) / 2
    worst = [(scores[:, [k]] - scores - midpoints[k]).min(axis=1) for k in range(count)]
    return np.argmax(worst, axis=0)


def _products(
    raw: RawInput, preparation: Preparation, profiles: Array, backend: Backend
) -> tuple[np.ndarray, np.ndarray]:
    """Each network's inner product with each profile, and the networks' tallies."""
    products = backend.empty((raw.m, profiles.shape[0]))

    def fill(span: slice, rows: Array, backend: Backend) -> None:
        with np.errstate(invalid="ignore", over="ignore"):
            products[span, :] = inner_products(profiles, rows, backend)[:, :-1]

    tallies = load([raw], preparation, backend, fill)
    return to_host(products), tallies


def node_order(new: list[str] | None, size: int, fitted: list[str], is_named: bool) -> np.ndarray:
    """The fitted position of each of the `size` nodes of the new networks, labelled `new`."""
    if new is not None and is_named and (unmatched := sorted(set(fitted) ^ set(new))):
        raise ValueError(
            f"The new networks and the fitted ones do not share the nodes {few(unmatched)}. "
            "Read them with read_networks(..., nodes=result.nodes) to pad missing ones."
        )
    if size != len(fitted):
        raise ValueError(
            f"The new networks have {size} nodes but the fitted ones have {len(fitted)}. "
            "Pass networks on the same nodes."
        )
    if new is None or not (is_named or all(map(str.isdecimal, new))):
        return np.arange(size)
    # Fitted nodes that had no labels are counted, so numbered ones go by their numbers.
    position = {node: k for k, node in enumerate(fitted if is_named else natural_order(new))}
    return np.array([position[node] for node in new])


def transformed_alike(A: Any, options: dict[str, Any], largest_mean: float | None) -> RawInput:
    """The new networks, after the threshold or the ranking that the fitted ones had.

    `largest_mean` is the heaviest pair of any cluster's mean; None for 0/1 networks.
    """
    raw = opened(A)
    if options.get("weights") in SCALED and not (options.get("rank") and "rule" in options):
        return raw
    if options.get("weights") == RANKS or options.get("rank"):
        return opened(rank_transform(A))
    # The command line records its threshold.
    cut = {key: options[key] for key in ("quantile", "threshold", "density") if key in options}
    if not cut and largest_mean is None:
        return raw
    networks = (raw.host_batch(slice(r, r + 1))[0] for r in range(raw.m))
    pairs = (network[~np.eye(raw.n, raw.n_columns, dtype=bool)] for network in networks)
    if cut:
        binary = all(np.isin(weights, (0, 1)).all() for weights in pairs)
        return raw if binary else opened(binarize(A, **cut))
    # A result of format 1 does not say whether its weights were ranks, but their size does.
    if "weights" not in options and (largest_mean or 0) <= 1 < max(x.max() for x in pairs):
        raise ValueError(
            "The new networks have weights above 1, and the fitted ones look like ranks. Prepare "
            "them in the same way, as with rank_transform."
        )
    return raw
