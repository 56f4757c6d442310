"""The max-difference kernel in Triton, so that Torch on CUDA needs no CuPy."""

import torch
import triton
import triton.language as tl

from nhc_accel.backends import Array
from nhc_accel.kernels.portable import Kernels

TILE = 64
# There is no product to fuse, but Triton warns if the choice is left to it.
OPTIONS = {"num_warps": 8, "enable_fp_fusion": False}


# Without do_not_specialize, every n that is a multiple of 16 would compile a second kernel.
@triton.jit(do_not_specialize=["n"])
def max_difference_kernel(square, out, n, TILE: tl.constexpr):  # type: ignore[no-untyped-def]
    tiles = tl.cdiv(n, TILE)
    block = tl.program_id(0)
    tile_row, tile_column = block // tiles % tiles, block % tiles
    if tile_row <= tile_column:
        offset = (block // (tiles * tiles)).to(tl.int64) * n * n
        i = tile_row * TILE + tl.arange(0, TILE)
        j = tile_column * TILE + tl.arange(0, TILE)
        best = tl.zeros((TILE, TILE), dtype=out.dtype.element_ty)
        row = square + offset
        for k in range(n):
            # What must be left out is read as NaN, which this maximum ignores.
            left = tl.load(row + i, mask=(i < n) & (i != k), other=float("nan"))
            right = tl.load(row + j, mask=(j < n) & (j != k), other=float("nan"))
            gaps = tl.abs(left[:, None] - right[None, :])
            best = tl.maximum(best, gaps, propagate_nan=tl.PropagateNan.NONE)
            row += n
        inside = (i[:, None] < n) & (j[None, :] < n)
        tl.store(out + offset + i[:, None].to(tl.int64) * n + j[None, :], best, mask=inside)
        if tile_row < tile_column:
            tl.store(out + offset + j[None, :].to(tl.int64) * n + i[:, None], best, mask=inside)


class TritonKernels(Kernels):
    name = "triton"

    def max_difference(self, square: Array) -> Array:
        square = square.contiguous()
        count, n, _ = square.shape
        out = torch.empty_like(square)
        grid = (count * triton.cdiv(n, TILE) ** 2,)
        max_difference_kernel[grid](square, out, n, TILE=TILE, **OPTIONS)
        return out
