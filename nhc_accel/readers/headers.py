"""Finds where an edge table begins, and whether with a row of names."""

from typing import Any

from nhc_accel.readers.request import Request, option
from nhc_accel.readers.roles import named_for
from nhc_accel.readers.table import Table, cell_text
from nhc_accel.readers.weights import is_number

_HEADER_ROWS = 50


def columns_called(given: Any, names: list[str]) -> list[int]:
    """By the exact name, else in any letter case, else as a position from 1."""
    text = cell_text(given)
    exact = [k for k, name in enumerate(names) if name == text]
    alike = [k for k, name in enumerate(names) if name.casefold() == text.casefold()]
    placed = [int(text) - 1] if text.isdecimal() and 0 < int(text) <= len(names) else []
    return exact or alike or placed


def _is_hashtag(table: Table, row: int) -> bool:
    """Whether a row that starts with # is an edge of a node named so, and not a comment."""
    texts = table.texts(row)
    others = [own for k, own in enumerate(table.first_rows) if k != row]
    plain = [own for own in others if not own[0].startswith(("#", "%"))]
    if texts[0][1:].lstrip("#") != texts[0][1:].strip() or not texts[0][1:] or not plain:
        return False
    alike = list(map(is_number, [texts[0][1:], *texts[1:]])) == list(map(is_number, plain[-1]))
    seen = {cell for own in others for cell in own[:2]}
    numeric_ids = is_number(plain[-1][0])
    return alike and not numeric_ids and (any(map(is_number, texts)) or bool(seen & set(texts[:2])))


def first_full_row(table: Table) -> int:
    """The first row that is not a comment or, with fewer cells than the rest, a title."""
    counts = [len(texts) - texts.count("") for texts in table.first_rows]
    usual = max(reversed(counts), key=counts.count)
    for row, count in enumerate(counts[:_HEADER_ROWS]):
        texts = table.texts(row)
        looks_like_data = count > 1 and any(map(is_number, texts[:1]))
        comment = texts[0].startswith("%") or (
            texts[0].startswith("#") and not _is_hashtag(table, row)
        )
        if not comment and (count == usual or looks_like_data):
            return row
    return 0


def _header_texts(table: Table, row: int) -> list[str]:
    texts = table.texts(row)
    return [*texts[1:], ""] if texts[0] in ("#", "%") else [texts[0].lstrip("#% "), *texts[1:]]


def header_row(table: Table, request: Request) -> int | None:
    """The row that names the source and target columns, if there is one."""
    if request.header is False or not len(table):
        return None
    first = first_full_row(table)
    found = None
    for row in range(min(len(table), _HEADER_ROWS)):
        names = _header_texts(table, row)
        source, target = (
            columns_called(given, names) if isinstance(given, str) and not given.isdigit() else
            named_for(role, names, loosely=row <= first)
            for role, given in (("source", request.source), ("target", request.target))
        )  # fmt: skip
        if source and target and len({*source, *target}) > 1:
            # A title may mention "from" and "to" too; the header is the last such row.
            found = row
            if row >= first:
                break
    # A comment is a header only if it has a name for each column and no more.
    if found is not None and table.texts(found)[0].startswith(("#", "%")):
        cells = [sum(map(bool, t)) for t in (_header_texts(table, found), table.texts(first))]
        return found if cells[0] == cells[1] else None
    return found


def split_header(table: Table, request: Request) -> tuple[Table, list[str], str, bool]:
    """The rows of edges, the columns' names ("" without a header), where the table begins, and
    whether the names of its source and target were recognised."""
    row = header_row(table, request)
    recognised = row is not None
    row = first_full_row(table) if row is None else row
    table = table.below_titles(row, request).tidied() if row else table
    has_header = recognised or _is_header(table, request)
    names = _header_texts(table, 0) if has_header else [""] * table.width
    body = table.rows(slice(int(has_header), None))
    _refuse_surplus_cells(table, body, names if has_header else table.texts(0))
    return body, names, table.place(0), recognised


def _refuse_surplus_cells(table: Table, body: Table, first: list[str]) -> None:
    """Cells beyond the first row's last mean a stray separator, such as a decimal comma."""
    named = max((k + 1 for k, text in enumerate(first) if text), default=0)
    for column in range(max(named, 3), table.width):
        codes, texts = body.coded(column)
        if (filled := (texts != "")[codes]).any():
            row = int(filled.argmax())
            raise ValueError(
                f"{body.place(row)}: {body.texts(row)} has more cells than {first[:named]}. Name "
                "every column, quote values that hold the separator, or set "
                f"{option('separator', 'CHARACTER')}."
            )


def _is_header(table: Table, request: Request) -> bool:
    """Whether a first row with no known names is a header: all words, above some numbers."""
    if request.header is not None:
        return request.header
    first = table.texts(0)
    if any(map(is_number, first)) or len(table) < 2:
        return False
    below = table.first_rows[1:]
    if set(first[:2]) & {cell for texts in below for cell in texts}:
        return False
    return any(all(map(is_number, column)) for column in zip(*below, strict=True))
