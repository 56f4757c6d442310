"""A table that is one adjacency matrix, with or without labels on its rows and columns."""

from itertools import pairwise

import numpy as np

from nhc_accel.intake.networks import few, node_texts
from nhc_accel.readers.headers import first_full_row, header_row
from nhc_accel.readers.request import Part, Request
from nhc_accel.readers.roles import Column
from nhc_accel.readers.table import Table, cell_text
from nhc_accel.readers.weights import is_number, number, parse_weights

_NOT_LABELS = ("", "nan", "na", "n/a", "inf", "-")


def table_kind(table: Table, request: Request) -> str | None:
    """Either "edges" or "matrix"; None for three rows of three numbers, which could be either."""
    if request.kind:
        return "matrix" if request.kind == "matrix" else "edges"
    if header_row(table, request) is not None or request.source is not None:
        return "edges"
    body = table.rows(slice(first_full_row(table), None)).tidied()
    if body.cells.shape == (3, 3) and all(is_number(cell_text(x)) for x in body.cells.flat):
        return None
    timed = request.period is not None or any(
        Column(body, k, "").holds_moments for k in range(min(4, body.width))
    )
    labelled_three = body.cells.shape == (4, 3) and not any(map(is_number, body.texts(0)))
    if labelled_three and all(number(cell_text(x)) == 0 for x in body.cells[1:].diagonal()):
        return "matrix"
    return "edges" if body.width <= 3 or (timed and len(body) != body.width) else "matrix"


def _is_title(texts: list[str]) -> bool:
    """A comment, or a row that is not all numbers and is mostly empty."""
    filled = [text for text in texts if text]
    sparse = len(filled) <= max(1, len(texts) // 2) and not all(map(is_number, filled))
    return sparse or (texts[0].startswith(("#", "%")) and len(filled) != len(texts))


def _are_labels(texts: list[str]) -> bool:
    """Some words, or ascending whole numbers; a row of weights is neither."""
    if all(text.isdecimal() for text in texts):
        return all(int(a) < int(b) for a, b in pairwise(texts))
    return _has_words(texts)


def _has_words(texts: list[str]) -> bool:
    return any(not is_number(text) and text.casefold() not in _NOT_LABELS for text in texts)


def matrix_part(table: Table, name: str, request: Request) -> Part:
    if len(table) > 2 and table.texts(0)[:2] == table.texts(1)[:2] == ["data", "data"]:
        # DSI Studio's connectogram has a row and a column of totals outside the labels.
        table = Table(table.where, table.cells[1:, 1:], table.row_numbers[1:], table.separator)
    first = 0
    while first < len(table) - 1 and (
        _is_title(table.texts(first))
        or (table.separator == " " and _is_prose(table.texts(first), table.texts(first + 1)))
    ):
        first += 1
    if first:
        table = table.below_titles(first, request).tidied()
    body, rows, columns = _strip_labels(table, request)
    n, width = body.cells.shape
    if n != width:
        raise ValueError(
            f"{table.where} is neither a square matrix ({n} rows of {width} values from row "
            f"{body.row_numbers[0] if n else 1}) nor an edge list with known columns. Remove rows "
            "and columns that are not part of it, name the columns with --source and --target, or "
            "leave the file out by passing a pattern such as 'folder/sub-*.csv'."
        )
    cells = body.cells[:, _column_order(table.where, rows, columns, request)]
    skipped = table.width - n

    def place(k: int) -> str:
        return f"{body.place(k // n)}, column {k % n + 1 + skipped}"

    weights = parse_weights(
        _fill_blank_triangle(cells).ravel(),
        table.separator,
        place,
        request,
        slice(None, None, n + 1),
    )
    labels = rows or columns
    nodes = node_texts(labels, table.where) if labels else None
    return Part(name, table.where, weights.reshape(n, n), nodes)


def _is_prose(texts: list[str], following: list[str]) -> bool:
    """Split at blanks, a title can be of any width but that of the labels."""
    filled, below = sum(map(bool, texts)), sum(map(bool, following))
    return not all(is_number(text) for text in texts if text) and filled not in (below, below - 1)


def _strip_labels(table: Table, request: Request) -> tuple[Table, list[str], list[str]]:
    """The values, and the labels of the rows and of the columns; [] where there are none."""
    top, side = table.texts(0), [cell_text(cell) for cell in table.cells[:, 0]]
    excess = len(table) - table.width

    def inner(row: int, column: int) -> Table:
        return Table(table.where, table.cells[row:, column:], table.row_numbers[row:])

    if request.header is False:
        return (inner(0, 1), side, []) if excess == -1 else (table, [], [])
    # R writes no cell for the corner.
    above = top[:-1] if top[-1] == "" and top[0] != "" else top[1:]
    if excess == 0 and (request.header or _has_both_labels(top, above, side[1:])):
        return inner(1, 1), side[1:], above
    if table.width > 1 and len(table) > 1 and all(map(_has_words, (top[1:], side[1:]))):
        raise ValueError(
            f"{table.where} has {len(side) - 1} labelled rows and {len(above)} labelled columns, "
            f"and {few(sorted(set(above) ^ set(side[1:])))} label only one of the two. Remove "
            "totals and remarks; for an edge list, name its columns with --source and --target."
        )
    if excess == 1 and (request.header or _are_labels(top)):
        return inner(1, 0), [], top
    if excess == -1 and _are_labels(side):
        return inner(0, 1), side, []
    return table, [], []


def _has_both_labels(top: list[str], above: list[str], beside: list[str]) -> bool:
    if not is_number(top[0]) or top[-1] == "":
        whole = all(map(str.isdecimal, above)) and len(set(above)) == len(above)
        return _are_labels(above) or (whole and set(above) == set(beside))
    # With a number in the corner, only a count from 0 or 1 along both edges marks labels.
    counts = ([str(k + start) for k in range(len(above))] for start in (0, 1))
    return len(above) > 3 and above == beside and above in counts


def _column_order(
    where: str, rows: list[str], columns: list[str], request: Request
) -> slice | list[int]:
    """Puts the columns in the rows' order."""
    if not rows or not columns or rows == columns:
        return slice(None)
    position = {label: k for k, label in enumerate(node_texts(columns, where))}
    folded = {label.casefold(): k for label, k in position.items()}
    if set(rows) == set(columns):
        return [position[label] for label in rows]
    if {label.casefold() for label in rows} == set(folded) and len(folded) == len(rows):
        return [folded[label.casefold()] for label in rows]
    if set(rows) & set(columns):
        raise ValueError(
            f"{where}: {few(sorted(set(rows) ^ set(columns)))} label a row or a column but not "
            "both. Give rows and columns the same labels."
        )
    request.note(where, "rows and columns have different labels; the rows' were used for both.")
    return slice(None)


def _fill_blank_triangle(cells: np.ndarray) -> np.ndarray:
    """Zeros for a diagonal or a whole triangle that was left blank; other blanks stay errors."""
    blank = cells == ""
    upper = np.triu(np.ones(cells.shape, bool), 1)
    for region in (upper, upper.T, np.eye(len(cells), dtype=bool)):
        if blank[region].all():
            cells = np.where(region, "0", cells)
    return cells
