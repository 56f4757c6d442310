"""Prepares sparse networks as rows that hold only the pairs that occur."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.intake.pairs import Pairs, distinct
from nhc_accel.intake.preparation import BINARY, LEAST_EDGE, ROOTS, Preparation
from nhc_accel.kernels.layouts import DIRECTED, SparseLayout


def _row(preparation: Preparation, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
    """The keys and values of its non-zero entries, as `Preparation.packed` makes them."""
    layout, (keys, values, back, _) = preparation.layout, pairs
    with np.errstate(invalid="ignore", over="ignore"):
        if layout.is_triangle:
            values = (values + back) / (1 if preparation.adds_directions else 2)
        elif layout.kind == DIRECTED:
            i, j = np.divmod(keys, layout.columns)
            keys, values = np.append(keys, j * layout.columns + i), np.append(values, back)
        if preparation.weights == BINARY:
            values = values > LEAST_EDGE
        used = values > 0 if preparation.weights == ROOTS else values != 0
        keys, values = (keys, values) if used.all() else (keys[used], values[used])
        if preparation.weights != BINARY and len(values):
            values = values if preparation.keeps_scale else values / np.abs(values).max()
            values = np.sqrt(values) if preparation.weights == ROOTS else values
            values = (
                values
                if preparation.keeps_scale
                else values * np.sqrt(layout.pairs / (values @ values))
            )
        return keys, values.astype(preparation.dtype)


def sparse_rows(
    networks: list[Pairs], preparation: Preparation, host: Backend
) -> tuple[Preparation, Any]:
    """The networks as a SciPy matrix, and the preparation with the layout of its columns.

    If that is sparse already, its pairs are kept, and any new ones added.
    """
    from scipy.sparse import csr_array

    layout = preparation.layout
    keys, values = zip(*host.map(partial(_row, preparation), networks), strict=True)
    starts = np.cumsum([0, *map(len, keys)])
    # A layout needs one pair, even if no network has any.
    known = (
        layout.keys if isinstance(layout, SparseLayout) else np.ones(int(not starts[-1]), np.int64)
    )
    pairs, columns = distinct(np.concatenate([*keys, known]), layout.rows * layout.columns)
    starts = starts.astype(columns.dtype)
    rows = csr_array(
        (np.concatenate(values), columns[: starts[-1]], starts), (len(keys), len(pairs))
    )
    found = SparseLayout(layout.kind, layout.rows, layout.columns, pairs)
    return replace(preparation, layout=found), rows
