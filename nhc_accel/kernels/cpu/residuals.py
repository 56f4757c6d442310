"""`Kernels.rescale_residuals` in one pass, with no temporaries."""

import math

import numpy as np

from nhc_accel.kernels.compiling import kernel
from nhc_accel.kernels.cpu.packing import at


@kernel
def rescale(
    distances: np.ndarray,
    lengths: np.ndarray,
    scales: np.ndarray,
    rounding: float,
    squared: bool,
    rows: tuple[int, int],
    out: np.ndarray,
) -> None:
    """Fills the `rows` from the first number up to the second."""
    for r in range(rows[0], rows[1]):
        own_length = lengths[r]
        own_scale = scales[r]
        own_new_length = own_length * own_scale * own_scale
        given = distances[r]
        result = out[r]
        for k in range(len(lengths)):
            length = lengths[at(k)]
            scale = scales[at(k)]
            twice_product = (own_length + length) - given[at(k)] * given[at(k)]
            both = own_new_length + length * scale * scale
            square = both - (own_scale * scale) * twice_product
            result[at(k)] = square if square > rounding * both else 0.0
        if not squared:
            for k in range(len(lengths)):
                result[at(k)] = math.sqrt(result[at(k)])
