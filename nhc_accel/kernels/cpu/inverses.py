"""Inverses from Cholesky factors, by the LAPACK that SciPy ships.

It is called through ctypes, since SciPy's own wrappers hold the GIL, and NumPy's inverse does
nearly three times the work, in float64.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address


@cache
def _routine(name: str) -> Any:
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(address)


def _succeeds(name: str, matrix: np.ndarray) -> bool:
    """LAPACK's lower triangle is the upper one of a NumPy array."""
    size, status = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
    _routine(name)(b"L", size, matrix.ctypes.data, size, ctypes.byref(status))
    return status.value == 0


def is_positive_definite(matrix: np.ndarray) -> bool:
    """Of a contiguous float32 matrix, which is overwritten."""
    return _succeeds("spotrf", matrix)


def invert(matrix: np.ndarray) -> bool:
    """Puts the inverse in the upper triangle of such a matrix, if it is positive definite."""
    return _succeeds("spotrf", matrix) and _succeeds("spotri", matrix)
