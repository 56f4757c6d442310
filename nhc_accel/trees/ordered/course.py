"""A series as points in its leading principal components. The m x m work is on the back end."""

from typing import NamedTuple

import numpy as np

from nhc_accel.backends import Backend, to_host
from nhc_accel.constants import RESIDUAL_POWER, TIME_COMPONENTS
from nhc_accel.maths.clusters import block_of
from nhc_accel.maths.eigen import leading_eigenpairs
from nhc_accel.maths.splits import classical_scaling
from nhc_accel.trees.interface import FitData


class Course(NamedTuple):
    points: np.ndarray
    lengths: np.ndarray
    """The squared length of each whole residual, in the components and beyond them."""

    def damped(self) -> np.ndarray:
        """As in the default's tree, so that a few far networks make no era."""
        scales = np.maximum(self.lengths, 1e-12 * self.lengths.max() + 1e-300) ** (
            -RESIDUAL_POWER / 2
        )
        return self.points * scales[:, None]

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """What lies beyond the components is taken for each network's own."""
        products = np.vecdot(self.points[first], self.points[second])
        return np.sqrt(np.maximum(self.lengths[first] + self.lengths[second] - 2 * products, 0))


def course_of(data: FitData, members: np.ndarray, backend: Backend) -> Course:
    """Of these networks, in this order."""
    if data.anchors is None:
        block, where = data.block(members, backend)
    else:
        block, where = block_of(data.distances, np.arange(len(data.anchors)), backend)
    products, count = classical_scaling(block, where), min(TIME_COMPONENTS, block.shape[0])
    values, vectors = map(to_host, leading_eigenpairs(products, count, where, tolerance=1e-6))
    roots = np.sqrt(np.maximum(values.astype(np.float64), 0))
    if data.anchors is None:
        return Course(vectors * roots, np.array(to_host(where.xp.linalg.diagonal(products)), float))

    # The anchors give the mean and the axes, and one pass places all the networks on those.
    kept, scale = roots > 1e-6 * roots[0], data.layout.distance_scale
    weights = np.vstack(
        [vectors.T[kept] * scale / roots[kept, None], np.full(len(vectors), 1 / len(vectors))]
    )
    directions = to_host(data.edges.combinations(weights, data.anchors, backend)).astype(np.float64)
    found = data.edges.products(directions, np.arange(data.edges.shape[0]), backend)[members]
    with_mean = directions @ directions[-1]
    lengths = found[:, -1] - 2 * found[:, -2] + with_mean[-1]
    return Course((found[:, :-2] - with_mean[:-1]) * scale, lengths * scale**2)
