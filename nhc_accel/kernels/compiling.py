"""How this package compiles loops with Numba."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, release the GIL, and cache on disk where that is possible."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the install nor the user's cache folder can be written: compile in memory.
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """As `compiled`, for loops that allocate nothing, so that views cost no reference counts."""
    return compiled(function, _nrt=False)


def stage(function: Callable[..., Any], *, inline: bool = False) -> Any:
    """A part of a kernel. It is cached with the kernel, and Python cannot call it."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", forceinline=inline, _nrt=False, **wrappers)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A part that must be inlined, to keep its vectors in registers."""
    return stage(function, inline=True)
