"""Stand-ins for NVRTC, cuBLAS, cuSOLVER, CUB's reductions, Thrust's sort and `nonzero`."""

import ctypes
import math
import re
import sys
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType

import numpy as np

from tests.gpu.emulator.building import HERE, built
from tests.gpu.emulator.ledger import LEDGER, SOURCES

# By cudaDataType.
_TYPES = {0: np.dtype("f4"), 1: np.dtype("f8")}
# NVRTC fuses a product and a sum into one rounding. On x86, g++ must be told that the CPU can.
_HAS_FMA_FLAG = " fma " in Path("/proc/cpuinfo").read_text()
_FUSED_MULTIPLY_ADD = ["-ffp-contract=fast", *(["-mfma"] if _HAS_FMA_FLAG else [])]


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


@contextmanager
def _counted_as(counts):
    """The ledger gets these in place of the trip to NumPy and back, which is the emulator's own."""
    expected = LEDGER.copy()
    expected.update(counts)
    try:
        yield
    finally:
        LEDGER.clear()
        LEDGER.update(expected)


def _nonzero(array):
    """CuPy's needs warp shuffles, which g++ lacks. It waits to learn the result's size."""
    import cupy

    with _counted_as({"launches": 4, "waits": 1}):
        return tuple(map(cupy.asarray, np.nonzero(array.get())))


def _cub_reduction(array, operation, axis=None, dtype=None, out=None, keepdims=False):
    """Like CUB, it takes a contiguous array, whole or along its last axis. None declines."""
    import cupy
    from cupy.cuda import cub

    name = {cub.CUPY_CUB_SUM: "sum", cub.CUPY_CUB_MIN: "min", cub.CUPY_CUB_MAX: "max"}.get(
        operation
    )
    is_plain = out is None and dtype in (None, array.dtype) and array.dtype.kind == "f"
    is_along_rows = axis is None or axis in (-1, array.ndim - 1)
    if not (name and is_plain and is_along_rows and array.size and array.flags.c_contiguous):
        return None
    values = _array(array.data.ptr, array.size, array.dtype).reshape(array.shape)
    with np.errstate(all="ignore"):
        reduced = np.asarray(getattr(values, name)(axis, keepdims=keepdims))
    result = cupy.empty(reduced.shape, array.dtype)
    _array(result.data.ptr, result.size, result.dtype)[:] = reduced.ravel()
    LEDGER.update({"launches": 1, "CUB reductions": 1})
    return result


def _factorisation(name):
    """In place of `cupy.linalg.<name>`. It waits for its status only if it is told to check that.

    QR has two steps, each with a status, and is the only one that cannot fail.
    """

    def factorise(matrices, **options):
        import cupy
        import cupyx

        is_checked = cupyx.geterr()["linalg"] == "raise"
        assert is_checked or name == "qr"
        steps = 2 if name == "qr" else 1
        with _counted_as({"launches": steps, "waits": steps * is_checked, name: 1}):
            found = getattr(np.linalg, name)(matrices.get(), **options)
            is_tuple = isinstance(found, tuple)
            return tuple(map(cupy.asarray, found)) if is_tuple else cupy.asarray(found)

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
    flags = ["-O2", "-fpermissive", "-fno-strict-aliasing", *_FUSED_MULTIPLY_ADD]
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
    cupy.nonzero = _nonzero
    cupy._core.set_routine_accelerators(["cub"])
    cupy.cuda.cub.cub_reduction = _cub_reduction
    cupy.cuda.cub.cub_scan = lambda *_: None
    for name in ("cholesky", "inv", "eigh", "qr"):
        setattr(cupy.linalg, name, _factorisation(name))
