"""The CUDA source under NVIDIA's compiler, and under the address and thread sanitizers."""

import ctypes
import re
from dataclasses import replace
from importlib.metadata import files
from types import SimpleNamespace

import numpy as np
import pytest

from nhc_accel.kernels import choose_backend
from nhc_accel.kernels.gpu import cuda
from tests.gpu.cases import SIGNATURES, check_every_kernel
from tests.gpu.sanitized import KernelError, sanitized_cupy


@pytest.fixture
def use_cupy(monkeypatch):
    """Returns NumPy with the CUDA set, launched through the given stand-in for CuPy."""

    def use(module):
        monkeypatch.setattr(cuda, "cupy", module)
        cuda._compiled.cache_clear()
        return replace(choose_backend(), kernel_set=cuda.CudaKernels)

    yield use
    cuda._compiled.cache_clear()


@pytest.mark.parametrize("architecture", [75, 80, 90])
def test_nvrtc_compiles_without_spills(use_cupy, architecture):
    for library in sorted(files("nvidia-cuda-nvrtc"), key=str):
        if re.fullmatch(r"libnvrtc(-builtins)?\.so\.[\d.]+", library.name):
            ctypes.CDLL(str(library.locate()), ctypes.RTLD_GLOBAL)
    from cupy.cuda import nvrtc

    use_cupy(SimpleNamespace(RawKernel=lambda code, name, options: (code, options)))
    for kernel, types in SIGNATURES:
        code, options = cuda._compiled(kernel, types)
        program = nvrtc.createProgram(code, f"{kernel}.cu", [], [])
        flags = [f"--gpu-architecture=sm_{architecture}", "--ptxas-options=-v"]
        nvrtc.compileProgram(program, [*options, *flags])
        assert nvrtc.getCUBIN(program).startswith(b"\x7fELF")
        usage = re.findall(r"(\d+) bytes (?:stack frame|spill)", nvrtc.getProgramLog(program))
        assert set(usage) == {"0"}, kernel


@pytest.mark.parametrize("sanitizers", ["address,undefined", "thread"])
def test_the_kernels_match_naive_under_sanitizers(use_cupy, tmp_path, sanitizers):
    check_every_kernel(use_cupy(sanitized_cupy(tmp_path, sanitizers)))


@pytest.mark.parametrize(
    ("sanitizers", "old", "new", "message"),
    [
        ("address", "k < n && ", "", "heap-buffer-overflow"),
        ("thread", "__syncthreads();", "", "data race"),
        (None, "array1, int n", "array1, long n", "was given f4.f4.i4"),
    ],
)
def test_the_shim_catches_planted_faults(use_cupy, tmp_path, sanitizers, old, new, message):
    backend = use_cupy(sanitized_cupy(tmp_path, sanitizers, lambda x: x.replace(old, new, 1)))
    with pytest.raises(KernelError, match=message):
        backend.kernels.max_difference(np.ones((1, 17, 17), np.float32))
