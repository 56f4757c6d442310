"""All the steps of smoothing in one kernel, so that a network stays in cache throughout."""

from typing import Any

import numpy as np

from nhc_accel.kernels.compiling import kernel, stage
from nhc_accel.kernels.cpu import layout, neighbours, panels

UNPACK, SQUARE, CHOOSE_LANES, DIFFERENCES, AVERAGE, SYMMETRISE = STEPS = range(6)
SHARED_STEPS = (SQUARE, DIFFERENCES, AVERAGE)
"""These divide into parts that can run at the same time."""


@kernel
def run_steps(
    totals: np.ndarray,
    estimates: np.ndarray,
    space: Any,
    settings: np.ndarray,
    steps: tuple[int, int],
    share: tuple[int, int],
) -> None:
    """Run steps[0] to steps[1] on each packed network, and part share[0] of share[1] of them.

    A network's `settings` are n, the rank of the threshold, the bound on whole-number entries (0
    for real values), and the divisor of the result.
    """
    part, parts = share
    stride, rows = space.stride, space.rows
    for b in range(len(totals)):
        n, rank, top, divisor = settings[b, 0], settings[b, 1], settings[b, 2], settings[b, 3]
        start, stop = n * part // parts, n * (part + 1) // parts
        by_bits = top == 1 and rows.itemsize == 1
        for step in range(steps[0], steps[1]):
            if step == UNPACK:
                layout.unpack_into(totals[b], n, rows, stride, np.bool_(True))
                if by_bits:
                    neighbours.pack_bits(rows, n, stride, space.bits)
                else:
                    panels.fill_for_square(space.row_panels, n, rows, stride)
            elif step == SQUARE and by_bits:
                neighbours.common_neighbours(space.bits, n, space.square, stride, part, parts)
            elif step == SQUARE:
                panels.square(space.row_panels, n, space.square, stride, part, parts)
            elif step == SYMMETRISE:
                neighbours.symmetric_means(
                    space.sums, n, stride, space.counts, divisor, space.transposed, estimates[b]
                )
            else:
                widest = 0.0
                if step == CHOOSE_LANES:
                    widest = neighbours.row_ranges(
                        space.square, space.square_keys, n, stride, space.lows
                    )
                    space.choice[0] = 0 if top else 3
                    while widest > space.lane_limits[space.choice[0]]:
                        space.choice[0] += 1
                task = (step, n, rank, top, part, parts, start, stop)
                if space.choice[0] == 0:
                    _in_lanes(space.lanes[0], space, task, widest)
                elif space.choice[0] == 1:
                    _in_lanes(space.lanes[1], space, task, widest)
                elif space.choice[0] == 2:
                    _in_lanes(space.lanes[2], space, task, widest)
                else:
                    _in_lanes(space.lanes[3], space, task, widest)
                if step == AVERAGE:
                    capacity = 255 // top if rows.itemsize == 1 else n
                    members, counts = space.members, space.counts
                    neighbours.add_rows(
                        rows, n, stride, members, counts, capacity, space.sums, start, stop
                    )


@stage
def _in_lanes(lanes: Any, space: Any, task: Any, widest: float) -> None:
    """The parts of a step that depend on the lane type."""
    square_panels, words, differences, keys = lanes
    step, n, rank, top, part, parts, start, stop = task
    stride = space.stride
    if step == CHOOSE_LANES:
        for k in range(n):
            # Taking the minimum off real values would round them.
            low = space.lows[k] if top else 0
            panels.fill_row(square_panels, n, k, space.square, k * stride, low)
        differences[0] = widest
        space.choice[1] = keys[0]
    elif step == DIFFERENCES:
        panels.max_differences(square_panels, words, n, differences, keys, stride, part, parts)
    else:
        ceiling = space.choice[1]
        neighbours.select(keys, n, stride, rank, ceiling, space.members, space.counts, start, stop)
