"""Where arrays live: namespace, device, threads and memory."""

from nhc_accel.backends.backend import Array, Backend, is_on_host, to_host
from nhc_accel.backends.selection import select_backend

__all__ = ["Array", "Backend", "is_on_host", "select_backend", "to_host"]
