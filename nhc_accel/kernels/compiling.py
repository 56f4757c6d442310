"""How this package compiles loops with Numba."""

from collections.abc import Callable
from typing import Any

import numba


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the install nor the user's cache folder can be written: compile in memory.
        return numba.njit(**options)(function)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile on first use, release the GIL, and cache on disk where that is possible."""
    return _compile(function)


def kernel(function: Callable[..., Any]) -> Any:
    """As `compiled`, for loops that allocate nothing, so that views cost no reference counts."""
    return _compile(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Any:
    """A piece of a kernel, which must be inlined to keep its vectors in registers."""
    return numba.njit(error_model="numpy", forceinline=True, _nrt=False)(function)
