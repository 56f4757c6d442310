"""A row for each network: its matrix flattened, or only one triangle of it."""

import math
import re
from dataclasses import replace

import numpy as np

from nhc_accel.intake.lazy import LazyStack
from nhc_accel.readers.choices import TRIANGLES
from nhc_accel.readers.request import Request, Stack, option
from nhc_accel.readers.table import Table
from nhc_accel.readers.weights import is_number, parse_weights

_FEWEST_ENTRIES = 6


def _places(order: str, length: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The row and column of each entry; None if no matrix has this many in this order."""
    skip = int("diagonal" not in order)
    n = math.isqrt(length) if order == "full" else math.isqrt(2 * length) + skip
    if length != (n * n if order == "full" else n * (n + 1 - 2 * skip) // 2):
        return None
    if order == "full":
        return np.divmod(np.arange(length), n)
    return np.triu_indices(n, skip) if "upper" in order else np.tril_indices(n, -skip)


def could_be_flat(length: int) -> bool:
    return length >= _FEWEST_ENTRIES and any(_places(x, length) is not None for x in TRIANGLES[:2])


def _shows(order: str, i: np.ndarray, j: np.ndarray, rows: np.ndarray) -> bool:
    """A whole matrix mirrors itself, and a diagonal holds one value."""
    if order == "full":
        square = rows.reshape(len(rows), i[-1] + 1, -1)
        if np.allclose(square, square.mT, 1e-4, 0, equal_nan=True):
            return True
    values = np.nan_to_num(rows, nan=np.inf, posinf=np.inf)
    diagonal, others = values[:, i == j], values[:, i != j]
    if not diagonal.size or (diagonal != diagonal.flat[0]).any():
        return False
    # In sparse networks so many entries are always 0 that any few might be.
    return bool((others == diagonal.flat[0]).all(axis=0).mean() ** diagonal.shape[1] < 1e-3)


def unflattened(rows: np.ndarray, where: str, request: Request) -> Stack:
    m, length = rows.shape
    orders = [request.triangle] if request.triangle else TRIANGLES
    possible = {x: places for x in orders if (places := _places(x, length)) is not None}
    if not possible:
        raise ValueError(
            f"{where} has {m} row(s) of {length} values, which is neither a square matrix nor a "
            f"flattened {request.triangle or 'one'} in each row. Save the networks as (m, n, n)."
        )
    shown = [
        x for x, places in possible.items() if request.triangle or _shows(x, *places, rows[:50])
    ]
    if len(shown) != 1:
        listed = "".join(f"\n  --triangle {x}" for x in shown or possible)
        raise ValueError(
            f"{where}: each row of {length} values could be a flattened network, but the order of "
            "its entries cannot be told. nilearn, UK Biobank and MATLAB's triu give lower; "
            "NumPy's triu_indices and SciPy's squareform give upper. Choose with "
            f"{option('triangle', 'ORDER')}:{listed}"
        )
    i, j = possible[shown[0]]
    n = int(max(i.max(), j.max())) + 1
    request.inform(
        f"Each row was read as a flattened network on {n} nodes, in the order {shown[0]!r}."
    )

    def fetch(span: slice) -> np.ndarray:
        stack = np.zeros((span.stop - span.start, n, n))
        stack[:, j, i] = rows[span]
        stack[:, i, j] = rows[span]
        return stack

    return Stack(LazyStack((m, n, n), float, fetch))


def flat_rows(
    table: Table, request: Request
) -> tuple[np.ndarray, list[str] | None, list[str]] | None:
    """The values, the networks' names and the columns' names, if the table could be such rows."""
    if request.source is not None or request.kind or not len(table):
        return None
    if table.width == 1 and could_be_flat(len(table)):
        table = Table(table.where, table.cells.T, table.row_numbers[:1], table.separator)
    top, last = table.texts(0), table.texts(len(table) - 1)
    named = not is_number(last[0]) or not could_be_flat(table.width) or top[0] == ""
    headed = len(table) > 1 and (top[0] == "" or not any(map(is_number, top[named:])))
    cells = table.cells[int(headed) :, int(named) :]
    numeric = sum(map(is_number, last[named:])) > 0.7 * cells.shape[1]
    square = abs(len(cells) - cells.shape[1]) <= 1 and not request.triangle
    if square or not numeric or not could_be_flat(cells.shape[1]):
        return None
    lenient = replace(request, missing="mean", negative="keep")
    values = parse_weights(
        cells.ravel(), table.separator, lambda k: table.place(k // cells.shape[1] + headed), lenient
    )
    names = [table.texts(row)[0] for row in range(headed, len(table))] if named else None
    return values.reshape(cells.shape), names, top[named:] if headed else []


def flat_stack(table: Table, request: Request) -> Stack | None:
    if (found := flat_rows(table, request)) is None:
        return None
    rows, names, titles = found
    # Titles such as A-B settle both the order and the nodes.
    for mark in ("--", "~", ":", "|", "__", "-", "_"):
        ends = [re.split(re.escape(mark), title) for title in titles]
        nodes = list(dict.fromkeys(node for pair in ends for node in pair))
        if (
            titles
            and {len(pair) for pair in ends} == {2}
            and len(nodes) * (len(nodes) - 1) <= 2 * len(titles)
        ):
            i, j = np.array([[nodes.index(node) for node in pair] for pair in ends]).T
            request.check_size(table.where, len(rows), len(nodes))
            stack = np.zeros((len(rows), len(nodes), len(nodes)))
            stack[:, j, i] = rows
            stack[:, i, j] = rows
            return Stack(stack, names, nodes)
    stack_found = unflattened(rows, table.where, request)
    return replace(stack_found, names=names)
