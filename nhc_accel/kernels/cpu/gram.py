"""The Gram matrix of a few long rows. BLAS spends as long packing such rows as multiplying them."""

import numpy as np

from nhc_accel.kernels.compiling import kernel
from nhc_accel.kernels.cpu import simd
from nhc_accel.kernels.cpu.layout import at

CHUNK = 512
TILE = 4


@kernel
def add_centred(
    matrix: np.ndarray, start: int, stop: int, block: np.ndarray, upper: np.ndarray
) -> None:
    """Add the products of the rows less row 0, over columns `start` to `stop`, to `upper`.

    `block` is zeros, with CHUNK places for each row of `upper`, which is padded to whole tiles.
    """
    width = simd.lanes(block)
    for first in range(start, stop, CHUNK):
        count = min(CHUNK, stop - first)
        for r in range(1, len(matrix)):
            for k in range(count):
                block[at(r * CHUNK + k)] = matrix[r, at(first + k)] - matrix[0, at(first + k)]
            for k in range(count, -(-count // width) * width):
                block[at(r * CHUNK + k)] = 0
        for j in range(0, len(upper), TILE):
            for i in range(0, j + TILE, 2):
                a = b = c = d = e = f = g = h = simd.splat(block, 0)
                for k in range(0, count, width):
                    x, y = simd.load(block, i * CHUNK + k), simd.load(block, (i + 1) * CHUNK + k)
                    z = simd.load(block, j * CHUNK + k)
                    a, e = simd.add_product(a, x, z), simd.add_product(e, y, z)
                    z = simd.load(block, (j + 1) * CHUNK + k)
                    b, f = simd.add_product(b, x, z), simd.add_product(f, y, z)
                    z = simd.load(block, (j + 2) * CHUNK + k)
                    c, g = simd.add_product(c, x, z), simd.add_product(g, y, z)
                    z = simd.load(block, (j + 3) * CHUNK + k)
                    d, h = simd.add_product(d, x, z), simd.add_product(h, y, z)
                for k, products in enumerate((a, b, c, d, e, f, g, h)):
                    upper[i + k // TILE, j + k % TILE] += simd.sum_of(products)
