"""Counts what a fit asks of a GPU: launches, waits, bytes and float64 operations."""

from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

from tests.gpu.emulator import LEDGER  # isort: skip

import cupy
import torch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from nhc_accel import fit_many
from nhc_accel.backends import Backend, backend, select_backend
from nhc_accel.kernels import attach_kernels, choose_backend
from nhc_accel.kernels.gpu.cuda import CudaKernels
from nhc_accel.kernels.gpu.fused import FusedKernels
from nhc_accel.pipeline import jobs

PRODUCTS = {"mm", "bmm", "mv", "dot"}
_NO_LAUNCH = {"empty", "detach", "lift_fresh", "_unsafe_view", "to_dense"}
# These read their first array and write it too.
_REWRITES = {"select_neighbours"}


def on_cupy(populations, **options):
    """The results, and the emulator's ledger. CuPy's own kernels do not say what they touch."""
    choose_backend("cupy")
    LEDGER.clear()
    return fit_many(populations, backend="cupy", **options), Counter(LEDGER)


class _Operations(TorchDispatchMode):
    def __init__(self, ledger):
        super().__init__()
        self.ledger = ledger

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        if not function.is_view and name not in _NO_LAUNCH:
            tensors = [
                x for x in tree_leaves((args, kwargs, result)) if isinstance(x, torch.Tensor)
            ]
            self.ledger.update({"launches": 1, "bytes": sum(x.nbytes for x in tensors)})
            if name in PRODUCTS and result.dtype == torch.float64:
                self.ledger["float64 flops"] += 2 * result.numel() * args[0].shape[-1]
        return result


@contextmanager
def torch_as_a_device(ledger):
    """Torch's CPU takes the device's route. Triton's interpreter is too slow for whole fits, so
    each of its launches is counted, and its CUDA twin does the work."""
    twins, upload, download = (
        choose_backend("cupy").kernels,
        Backend.asarray,
        backend._tensor_to_host,
    )
    assert isinstance(twins, CudaKernels)

    class Counted(FusedKernels):
        def launch(self, kernel, count, n, *arrays):
            sizes = [x.nbytes for x in arrays] + [arrays[0].nbytes] * (kernel in _REWRITES)
            ledger.update({"launches": 1, "bytes": sum(sizes)})
            with _disable_current_modes():
                copies = [cupy.asarray(x.numpy()) for x in arrays]
                twins.launch(kernel, count, n, *copies)
                for array, copy in zip(arrays, copies, strict=True):
                    array.numpy()[...] = copy.get()

    def uploading(where, array, dtype=None):
        if where.name == "torch" and not where.owns(array):
            ledger.update({"uploads": 1, "bytes": array.nbytes})
        return upload(where, array, dtype)

    def downloading(tensor):
        ledger.update({"waits": 1, "bytes": tensor.nbytes})
        return download(tensor).copy()

    device = replace(
        attach_kernels(select_backend("torch", "cpu")), on_host=False, kernel_set=Counted
    )
    with (
        patch.object(jobs, "choose_backend", lambda *_, **__: device),
        patch.object(Backend, "asarray", uploading),
        patch.object(backend, "_tensor_to_host", downloading),
        _Operations(ledger),
    ):
        yield


def on_torch(populations, **options):
    """Bytes are those of each operation's arguments and result, once, and of the transfers."""
    ledger = Counter()
    with torch_as_a_device(ledger):
        return fit_many(populations, **options), ledger
