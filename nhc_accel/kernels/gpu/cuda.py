"""Launches max_difference.cu through CuPy."""

from functools import cache
from importlib.resources import files
from typing import Any

import cupy
import numpy as np

from nhc_accel.backends import Array
from nhc_accel.kernels.portable import Kernels

# TILE and SIDE in the CUDA source.
_TILE, _SIDE = 64, 16


@cache
def _module() -> Any:
    source = (
        files("nhc_accel.kernels.gpu").joinpath("max_difference.cu").read_text(encoding="utf-8")
    )
    return cupy.RawModule(code=source, options=("--std=c++17",))


class CudaKernels(Kernels):
    name = "cuda"

    def max_difference(self, square: Array) -> Array:
        # A raw kernel ignores strides, and a Python int would arrive as 64 bits.
        square = cupy.ascontiguousarray(square)
        count, n, _ = square.shape
        out = cupy.empty_like(square)
        tiles = -(-n // _TILE)
        kernel = _module().get_function(f"max_difference_{square.dtype.name}")
        kernel((count * tiles * (tiles + 1) // 2,), (_SIDE, _SIDE), (square, out, np.int32(n)))
        return out
