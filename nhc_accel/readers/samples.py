"""One table of samples: its header, its clock, and its channels as numbers."""

import io
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nhc_accel.readers.clocks import (
    READ_AS_ONE,
    find_clocks,
    levels_that_may_be_clocks,
    naming_clock,
)
from nhc_accel.readers.judging import Judged
from nhc_accel.readers.networks import few, node_texts
from nhc_accel.readers.numbers import is_number, number, parse_weights
from nhc_accel.readers.request import Request
from nhc_accel.readers.roles import is_total_label
from nhc_accel.readers.table import Table, cell_text, without_point_zero
from nhc_accel.readers.text import table_of_text, text_of

_GAPS = ("", "na", "n/a", "nan", "null", "none", "-", ".", "#n/a")
# A text file is judged by this many of its first lines.
_LINES_TO_JUDGE = 12


@dataclass(frozen=True)
class Recording:
    name: str
    where: str
    samples: Any
    """(time, channels), on any back end. NaN is a gap."""
    channels: list[str] | None
    clock: Any = None
    """Each sample's date or number, if a column gave more than a count."""
    is_array: bool = False
    sample_numbers: np.ndarray | None = None
    """Of the samples that are left, if some were left out."""
    places: np.ndarray | None = None
    """The position of each of its channels among those of all the recordings."""


def of_text_file(name: str, path: Path, request: Request) -> Recording:
    """Plain numbers below the first lines are left to NumPy, which is several times faster."""
    where = str(path)
    text = text_of(path, request)
    lines = text.split("\n", _LINES_TO_JUDGE)
    head = table_of_text("\n".join(lines[:_LINES_TO_JUDGE]), where, request)
    is_plain = request.time_axis != "columns" and request.decimal != "," and head.separator != ";"
    is_longer_than_its_head = len(lines) > _LINES_TO_JUDGE and len(head) > 0
    declares_separator = text.startswith(("sep=", '"sep='))
    if is_plain and is_longer_than_its_head and not declares_separator:
        trial = request.on_trial()
        body, names = _body_and_names(head, trial)
        values = _plain_numbers(text, body)
        if values is not None:
            request.adopt_notes(trial)
            return _of_columns(name, where, values, {}, names, request)
    return of_table(name, table_of_text(text, where, request), request)


def _plain_numbers(text: str, first_samples: Table) -> np.ndarray | None:
    """All the samples; None unless they are plain numbers, in as many columns as the first."""
    delimiter = None if first_samples.separator == " " else first_samples.separator
    try:
        skipped = first_samples.row_numbers[0] - 1
        values = np.loadtxt(io.StringIO(text), delimiter=delimiter, skiprows=skipped, ndmin=2)
    except (ValueError, IndexError):
        return None
    return values if values.shape[1] == first_samples.width else None


def of_table(name: str, table: Table, request: Request) -> Recording:
    if len(table) < 2:
        raise ValueError(f"{table.where} has under two rows. Pass a table of samples x channels.")
    if request.time_axis == "columns":
        table = table.rows(slice(Judged(table, request).first_row, None)).tidied()
        table = replace(table, cells=table.cells.T, row_numbers=np.arange(1, table.width + 1))
    body, names = _body_and_names(table, request)
    return _of_cells(name, _samples_alone(body, names is not None, request), names, request)


def _samples_alone(body: Table, has_header: bool, request: Request) -> Table:
    """Without a row of units below the header, or one of totals or of text at the end."""
    if len(body) < 3:
        return body
    first, last = body.texts(0), body.texts(len(body) - 1)
    has_units = has_header and not any(map(is_number, first))
    has_footer = any(map(_is_word, last)) and not any(map(is_number, last))
    has_footer |= any(map(is_total_label, last))
    if has_units:
        request.note(body.place(0), "a row of units or gaps below the header was left out.")
        body = body.rows(slice(1, None))
    if has_footer:
        request.note(body.place(len(body) - 1), "a last row of totals or of text was left out.")
        body = body.rows(slice(None, -1))
    return body


def of_frame(name: str, where: str, frame: pd.DataFrame, request: Request) -> Recording:
    if request.time_axis == "columns":
        if frame.shape[1] and frame.dtypes.iloc[0].kind not in "biuf":
            frame = frame.set_index(frame.columns[0])
        frame = frame.T.reset_index(drop=True)
    names = [cell_text(column) for column in frame.columns]
    if frame.index.nlevels > 1 and frame.index.get_level_values(0).nunique() * 3 <= len(frame):
        request.note(where, f"a frame with an index of several levels {READ_AS_ONE}")
    levels = levels_that_may_be_clocks(frame.index, request)
    if levels:
        names = [cell_text(frame.index.names[k] or "time") for k in levels] + names
        frame = frame.reset_index(levels, allow_duplicates=True)
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return _of_columns(name, where, frame.to_numpy(float, na_value=np.nan), {}, names, request)
    body = Table(where, frame.to_numpy(object), np.arange(1, len(frame) + 1))
    return _of_cells(name, body, names, request)


def _body_and_names(table: Table, request: Request) -> tuple[Table, list[str] | None]:
    """The rows of samples, and the names above them if there are any."""
    first = Judged(table, request).first_row
    while first < len(table) - 1 and table.texts(first)[0].startswith(("#", "%")):
        first += 1
    body = table.rows(slice(first, None)).tidied()
    if len(body) > 1 and _is_header(body, request):
        table.below_titles(first, request)
        top = body.texts(0)
        body = body.rows(slice(1, None))
        # R's write.table gives its column of row names no cell in the header.
        return body, ["", *top[:-1]] if all(top[:-1]) and not top[-1] else top

    # AFNI and NumPy write the names as a comment, and R one name too few.
    above = [re.sub(r"^[#%]\s*", "", text) for text in table.texts(first - 1)] if first else []
    names = list(filter(None, above))
    is_comment = bool(above) and table.texts(first - 1)[0].startswith(("#", "%"))
    if names and not is_comment and len(names) == body.width - 1:
        names = ["", *names]
    if len(set(names)) == len(names) == body.width and request.header is not False:
        return body, names
    if not is_comment:
        table.below_titles(first, request)
    return body, None


def _is_header(body: Table, request: Request) -> bool:
    if request.header is not None:
        return request.header
    top, second = body.texts(0), body.texts(1)
    # The second row may be one of units.
    pairs = list(zip(top, body.texts(min(2, len(body) - 1)), strict=True))
    if any(_is_word(above) and not _is_word(below) for above, below in pairs):
        return True
    # Regions are often numbered. Those are different whole numbers, unlike the samples below.
    has_fractions = any(number(text) % 1 > 0 for text in second)
    ids = [text for text in (without_point_zero(top) if has_fractions else top) if text]
    if ids != list(filter(None, top)) and not (np.diff(list(map(int, ids))) > 0).all():
        return False
    if not all(map(str.isdecimal, ids)) or len(set(ids)) < max(2, len(top) - 1):
        return False
    below = np.array([[number(text) for text in row] for row in body.first_rows[1:]])
    numbers = np.array(list(map(int, ids)))
    are_fractions = any("," in text for text in second) or (np.nan_to_num(below) % 1).any()
    if (np.diff(numbers) > 0).all() or are_fractions:
        request.inform(
            "A first row of whole numbers was taken as the channels' ids, and no sample."
        )
        return True
    if np.median(numbers) > 2 * np.abs(np.nan_to_num(below)).max():
        raise ValueError(
            f"{body.place(0)}: {few(ids)} could be the channels' ids, or a sample. Say which "
            "(header= in Python):\n  --header\n  --no-header"
        )
    return False


def _is_word(text: str) -> bool:
    return text.casefold() not in _GAPS and not is_number(text)


def _of_cells(name: str, body: Table, names: list[str] | None, request: Request) -> Recording:
    """A column is text if most of its first cells are words. In the others, a word is a gap."""
    some = body.rows(slice(None, None, len(body) // 20 + 1)).first_rows
    texts = {
        k: [cell_text(cell) for cell in body.cells[:, k]]
        for k in range(body.width)
        if 2 * sum(_is_word(row[k]) for row in some)
        > sum(row[k].casefold() not in _GAPS for row in some)
    }
    numeric = [k for k in range(body.width) if k not in texts]

    def place(k: int) -> str:
        return f"{body.place(k // len(numeric))}, column {numeric[k % len(numeric)] + 1}"

    # Gaps are settled once the correlations are known, and a sample may be negative.
    lenient = replace(request, missing="drop-nodes", negative="keep", negatives=set())
    values = np.full(body.cells.shape, np.nan)
    cells = body.cells[:, numeric].ravel()
    values[:, numeric] = parse_weights(cells, body.separator, place, lenient).reshape(len(body), -1)
    return _of_columns(name, body.where, values, texts, names, request)


def _of_columns(
    name: str,
    where: str,
    values: np.ndarray,
    texts: dict[int, list[str]],
    names: list[str] | None,
    request: Request,
) -> Recording:
    """`texts` has the columns that are not numbers, by their positions."""
    titles = names or [""] * values.shape[1]
    clocks = find_clocks(where, values, texts, titles, request)
    called = [titles[k] or f"column {k + 1}" for k in range(len(titles))]
    if clocks and request.time is None:
        request.inform(f"{few([called[k] for k in clocks])} was taken for a clock, and no channel.")
    unasked = [called[k] for k in texts if k not in clocks and titles[k] not in request.drop_nodes]
    if unasked:
        request.note(where, f"columns of text were left out: {few(unasked)}.")
    request.dropped_columns |= {titles[k] for k in (*texts, *clocks)}

    kept = [k for k in range(len(titles)) if k not in texts and k not in clocks]
    channels = (
        None if names is None else node_texts(without_point_zero([names[k] for k in kept]), where)
    )
    return Recording(name, where, values[:, kept], channels, naming_clock(clocks, titles, request))
