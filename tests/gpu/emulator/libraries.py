"""Stand-ins for NVRTC, cuBLAS, cuSOLVER and Thrust's sort."""

import ctypes
import math
import re
import sys
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np

from tests.gpu.emulator.building import HERE, built
from tests.gpu.emulator.ledger import LEDGER, SOURCES

# By cudaDataType.
_TYPES = {0: np.dtype("f4"), 1: np.dtype("f8")}


def _array(address, count, dtype):
    return np.frombuffer((ctypes.c_char * (count * dtype.itemsize)).from_address(address), dtype)


def _matrix(address, rows, columns, leading, dtype, transposed=False):
    """Column-major, as BLAS has it."""
    if transposed:
        return _matrix(address, columns, rows, leading, dtype).T
    assert leading >= rows, "cuBLAS would refuse this leading dimension"
    flat = _array(address, leading * (columns - 1) + rows, dtype)
    strides = (dtype.itemsize, dtype.itemsize * leading)
    return np.lib.stride_tricks.as_strided(flat, (rows, columns), strides)


def _multiply(flips, m, n, k, addresses, leading, dtype):
    """One launch for a batch of (A, B, C) addresses. CuPy passes alpha = 1 and beta = 0."""
    LEDGER["launches"] += 1
    for a, b, c in addresses:
        LEDGER["float64 flops"] += 2 * m * n * k * (dtype.itemsize == 8)
        left = _matrix(a, m, k, leading[0], dtype, flips[0])
        right = _matrix(b, k, n, leading[1], dtype, flips[1])
        with np.errstate(all="ignore"):
            _matrix(c, m, n, leading[2], dtype)[:] = left @ right


def _gemm(_, flip_a, flip_b, m, n, k, *rest):
    _, a, _, lda, b, _, ldb, _, c, kind, ldc, *_ = rest
    _multiply((flip_a, flip_b), m, n, k, [(a, b, c)], (lda, ldb, ldc), _TYPES[kind])


def _gemm_strided(_, flip_a, flip_b, m, n, k, *rest):
    _, a, _, lda, step_a, b, _, ldb, step_b, _, c, kind, ldc, step_c, count, *_ = rest
    steps = np.arange(count)[:, None] * [step_a, step_b, step_c] * _TYPES[kind].itemsize
    addresses = (steps + np.array([a, b, c])).tolist()
    _multiply((flip_a, flip_b), m, n, k, addresses, (lda, ldb, ldc), _TYPES[kind])


def _gemm_listed(dtype, _, flip_a, flip_b, m, n, k, *rest):
    _, a, lda, b, ldb, _, c, ldc, count = rest
    addresses = zip(*(_array(x, count, np.dtype("u8")).tolist() for x in (a, b, c)), strict=True)
    _multiply((flip_a, flip_b), m, n, k, addresses, (lda, ldb, ldc), dtype)


def _sort(dtype, address, _, shape):
    LEDGER["launches"] += 1
    _array(address, math.prod(shape), np.dtype(dtype)).reshape(shape).sort()


def _factorisation(name):
    """In place of `cupy.linalg.<name>`. It waits for its status, which it must be told to check."""

    def factorise(matrices, **options):
        import cupy
        import cupyx

        assert cupyx.geterr()["linalg"] == "raise"
        LEDGER["launches"] += 1
        found = getattr(np.linalg, name)(matrices.get(), **options)
        return tuple(map(cupy.asarray, found)) if isinstance(found, tuple) else cupy.asarray(found)

    return factorise


def _compile(source, *_, **__):
    import cupy

    SOURCES.add(source)
    # Shared memory whose size is set at the launch gets as much as a device has.
    source = re.sub(r"extern __shared__ (.*?) (\w+)\[\]", r"static \1 \2[49152]", source)
    pattern = r'extern\s+"C"\s+__global__\s+void\s+(?:__launch_bounds__\(.*?\)\s*)?(\w+)'
    calls = [
        f'extern "C" void call_{name}(void** values) {{ call_with({name}, values); }}'
        for name in re.findall(pattern, source)
    ]
    kind = 2 if "batch_scan_kernel" in source else int("__syncthreads" in source)
    barriers = f'extern "C" {{ int has_barriers = {kind}; }}'
    folders = (HERE / "include", Path(cupy.__file__).parent / "_core" / "include")
    flags = ["-O2", "-fpermissive", "-fno-strict-aliasing", "-ffp-contract=off"]
    flags += ["-fno-gnu-unique", f"-include{HERE / 'device.h'}", *(f"-I{x}" for x in folders)]
    module = cupy.cuda.function.Module()
    module.load(built("\n".join([source, *calls, barriers]), *flags).encode())
    return module


def install():
    import cuda.pathfinder
    import cupy_backends.cuda.libs as libs

    blas = ModuleType(f"{libs.__name__}.cublas")
    calls = {"gemmEx": _gemm, "gemmStridedBatchedEx": _gemm_strided}
    calls |= {f"{x}gemmBatched": partial(_gemm_listed, _TYPES[k]) for k, x in enumerate("sd")}
    vars(blas).update(calls, create=lambda: 1, destroy=lambda _: None, CUBLAS_OP_T=1)

    def constant(name):
        if name.startswith("CUBLAS_"):
            return {"CUBLAS_COMPUTE_32F": 68, "CUBLAS_COMPUTE_64F": 70}.get(name, 0)
        raise AttributeError(name)

    blas.__getattr__ = constant
    sys.modules[blas.__name__] = libs.cublas = blas
    cuda.pathfinder.find_nvidia_header_directory = lambda *_: str(HERE / "include")

    import cupy

    cupy._environment._preload_library = lambda *_: None
    cupy.cuda.compiler._compile_module_with_cache = _compile
    cupy.cuda.thrust.sort = _sort
    for name in ("cholesky", "inv", "eigh", "qr"):
        setattr(cupy.linalg, name, _factorisation(name))
