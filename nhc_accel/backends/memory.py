"""How much memory there is, and what to do when it runs out."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import TypeVar

from nhc_accel.backends.backend import Backend
from nhc_accel.backends.limits import address_space_room, cgroup_room

Result = TypeVar("Result")

DEFAULT_SHARE = 0.7
_SMALLEST_WORK_BYTES = 2**16


class MemoryLimitError(MemoryError, ValueError):
    """A job was refused before it started, because it cannot fit."""


def parse_bytes(size: float | str) -> int:
    """Bytes in a number, or in text such as "512MB" or "1.5GiB"."""
    count = math.nan
    if isinstance(size, str):
        if match := re.fullmatch(r"(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?", size.strip().lower()):
            power = " kmgt".index(match[2] or " ")
            count = float(match[1]) * (1024 if match[3] else 1000) ** power
    elif isinstance(size, Real) and not isinstance(size, bool):
        count = float(size)
    if not 1 <= count < math.inf:
        raise ValueError(
            f'memory_limit must be a number of bytes or a size such as "2GiB"; got {size!r}.'
        )
    return int(count)


def format_bytes(count: float) -> str:
    power = min(4, int(math.log(max(count, 1), 1024)))
    return f"{count / 1024**power:,.1f} {('B', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"


def free_host_bytes() -> int:
    """Available RAM, within what this process's cgroups and `ulimit -v` leave."""
    import psutil

    return max(0, int(min(psutil.virtual_memory().available, *cgroup_room(), address_space_room())))


def free_bytes(backend: Backend) -> int:
    """Free memory on the back end's device, counting what its pool holds for reuse."""
    if backend.name == "cupy":
        import cupy

        with backend.device:
            free, _ = cupy.cuda.runtime.memGetInfo()
            return int(free + cupy.get_default_memory_pool().free_bytes())
    if backend.on_cuda:
        import torch

        free, _ = torch.cuda.mem_get_info(backend.device)
        reserved = torch.cuda.memory_reserved(backend.device)
        return int(free + reserved - torch.cuda.memory_allocated(backend.device))
    return free_host_bytes()


def is_out_of_memory(error: BaseException) -> bool:
    """CuPy raises a MemoryError; Torch and the CUDA libraries raise RuntimeErrors."""
    if isinstance(error, MemoryError):
        return not isinstance(error, MemoryLimitError)
    signs = ("out of memory", "alloc_failed", "can't allocate memory")
    return isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in signs)


def release_pool(backend: Backend) -> None:
    if backend.name == "cupy":
        import cupy

        cupy.get_default_memory_pool().free_all_blocks()
    elif backend.on_cuda:
        import torch

        torch.cuda.empty_cache()


def retry_smaller(work: Callable[[Backend], Result], backend: Backend) -> Result:
    """Run `work`, halving its batches and tiles each time that memory runs out."""
    while True:
        try:
            return work(backend)
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            if backend.work_bytes <= _SMALLEST_WORK_BYTES:
                raise MemoryError(
                    f"Memory on {backend.device} ran out even with the smallest batch. Free some, "
                    "or set memory_limit lower so that more of the data is kept off the device."
                ) from error
        # Out here the traceback, and the arrays it held, are gone.
        release_pool(backend)
        backend = replace(backend, work_bytes=backend.work_bytes // 2)
