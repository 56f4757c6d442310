"""How this package compiles loops with Numba."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba


@cache
def _checksum(folder: Path) -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py"))))


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, release the GIL, and cache on disk where that is possible."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    # Numba watches only the function's own file, and would keep running a helper's old code after
    # an update. The name is part of its cache's key.
    function.__qualname__ += f"_{_checksum(Path(function.__code__.co_filename).parent):08x}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # Neither the install nor the user's cache folder can be written: compile in memory.
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """As `compiled`, for loops that allocate nothing, so that views cost no reference counts."""
    return compiled(function, _nrt=False)


def reordering(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be taken in any order, so that they vectorise."""
    return compiled(function, _nrt=False, fastmath={"reassoc", "contract"})


def stage(function: Callable[..., Any], *, inline: bool = False) -> Any:
    """A part of a kernel. It is cached with the kernel, and Python cannot call it."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", forceinline=inline, _nrt=False, **wrappers)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A part that must be inlined, to keep its vectors in registers."""
    return stage(function, inline=True)
