"""How this package compiles loops with Numba."""

import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.core.caching import FunctionCache
from numba.core.sigutils import normalize_signature

from nhc_accel.kernels.markers import state_folder


def machine_lock(name: str) -> AbstractContextManager:
    """Held by one process at a time, of all those that share the cache."""
    folder = state_folder()
    return nullcontext() if folder is None else FileLock(folder / f"nhc_accel-{name}.lock")


class _GuardedCache(FunctionCache):
    """Two processes that save at once can give two signatures one file, and Numba would then run
    the wrong code for one of them ever after."""

    def save_overload(self, signature: Any, compiled: Any) -> None:
        # A full disk costs only the next process's time.
        with suppress(OSError), machine_lock("saving"):
            super().save_overload(signature, compiled)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            found = super().load_overload(signature, context)
            if found is None or found.signature.args == tuple(normalize_signature(signature)[0]):
                return found
        with suppress(OSError), machine_lock("saving"):
            self.flush()
        return None


@cache
def _checksum(folder: Path) -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py"))))


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, release the GIL, and cache on disk where that is possible."""
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    # Numba watches only the function's own file, and would keep running a helper's old code after
    # an update. The name is part of its cache's key.
    function.__qualname__ += f"_{_checksum(Path(function.__code__.co_filename).parent):08x}"
    dispatcher = numba.njit(**options)(function)
    # If neither the install nor the user's cache folder can be written, it compiles in memory.
    with suppress(RuntimeError):
        dispatcher._cache = _GuardedCache(function)
    return dispatcher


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
