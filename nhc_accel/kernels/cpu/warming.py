"""Calls every CPU kernel with each type that it usually gets, which compiles it."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from nhc_accel.backends import select_backend
from nhc_accel.kernels import markers
from nhc_accel.kernels.cpu import smoothing
from nhc_accel.kernels.cpu.kernel_set import CpuKernels
from nhc_accel.kernels.portable import Recipe
from nhc_accel.kernels.readable import ResidentMatrix
from nhc_accel.support.processes import exit_with


def run(part: str) -> None:
    """Each part has one of the two large kernels, and about half of the small ones."""
    backend = replace(select_backend(), kernel_set=CpuKernels, host_kernel_set=CpuKernels)
    kernels = backend.kernels
    A = np.zeros((2, 4, 4))
    both = np.arange(2)
    is_narrow = part == "narrow"

    group_size = 2 if is_narrow else 300
    kernels.traces(np.zeros((2, 10), np.int32), [Recipe(1, group_size, group_size)] * 2)
    for dtype in ("u1",) if is_narrow else ("f4", "f8"):
        packed = np.zeros((2, 10), dtype)
        rows = ResidentMatrix(packed, backend)
        kernels.sums(rows, [both])
        kernels.combinations(rows, both, np.ones((1, 2)))
        kernels.profiles(packed, np.ones((4, 1)))
        kernels.centred_gram(rows, 6, lambda columns: None)
    kernels.gather(A[0], both, both)
    if is_narrow:
        for dtype in ("u1", "u2", "u4", "u8", "f4", "f8"):
            kernels.pack_simple(A.astype(dtype))
        kernels.scaled(np.zeros((2, 10)), True, 6)
        kernels.rescale_residuals(A[0], np.ones(4), np.ones(4), 0.0, True, A[1])
        kernels.ward_merges(A[0])
        kernels.cut_silhouettes(A[0], np.arange(4), np.array([[0, 2, 4]]))
    else:
        for dtype in ("u1", "i4", "f8"):
            kernels.unpack(kernels.pack(A.astype(dtype)))
        kernels.tally(A, False)
        kernels.shrunk_inverses(np.zeros((2, 10)))


def main(part: str, parent: int) -> None:
    exit_with(parent)
    marker = markers.state_file(part)
    if marker is not None and not markers.is_done(part):
        run(part)
        index = Path(smoothing.run_steps._cache._cache_file._index_path)
        marker.write_text(str(index), encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
