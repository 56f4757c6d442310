"""Joins a table of subjects to the networks, by an id that is a network's name or part of it."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from nhc_accel.intake.networks import few
from nhc_accel.readers.formats import read_file
from nhc_accel.readers.headers import first_full_row
from nhc_accel.readers.objects import as_frame
from nhc_accel.readers.request import Request
from nhc_accel.readers.roles import squeezed
from nhc_accel.readers.table import Table, cell_text

_SUBJECT = r"(subject|subj|sub|participant|patient|person|animal|mouse|individual|donor)(id)?"
_NAMES_TO_TRY, _ROW_NUMBER = 400, "row number"


class Joined(NamedTuple):
    table: pd.DataFrame
    """A row of text for each network; "" where it has none."""
    subjects: np.ndarray
    """A number for each network, the same for those of one subject."""
    notes: list[str]


def _as_text(table: Any, names: Sequence[str]) -> pd.DataFrame:
    if isinstance(table, str | os.PathLike):
        found = read_file(Path(table).expanduser(), Request())
        found = next(iter(found.values())) if isinstance(found, dict) else found
        if not isinstance(found, Table) or len(found) < 2:
            raise ValueError(
                f"{table} is no table with a header and rows. Pass CSV, TSV, xlsx or Parquet."
            )
        found = found.rows(slice(first_full_row(found), None))
        frame = pd.DataFrame(found.cells[1:], columns=found.texts(0))
    elif (frame := pd.DataFrame(table) if isinstance(table, Mapping) else as_frame(table)) is None:
        raise ValueError(
            f"Expected a data frame or the path of a table; got {type(table).__name__}."
        )
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        frame = frame.reset_index(allow_duplicates=True)
    elif list(names) == list(map(str, range(len(frame)))):
        # Row numbers are ids only for networks with nothing but numbers, and lose any tie.
        frame = frame.assign(**{_ROW_NUMBER: frame.index})
    frame = frame.reset_index(drop=True)
    frame.columns = [cell_text(name) or f"column {k + 1}" for k, name in enumerate(frame.columns)]
    if frame.columns.has_duplicates:
        raise ValueError(
            f"The table has two columns named {frame.columns[frame.columns.duplicated()][0]!r}. "
            "Rename one."
        )
    return frame.map(cell_text)


def _tokens(text: str) -> tuple[str, ...]:
    """Runs of letters and whole numbers, so that sub-01 is in sub-01_bold but not in sub-010."""
    return tuple(x.lstrip("0") or "0" for x in re.findall(r"\d+|[^\W\d_]+", text.casefold()))


def _rows_in(names: Sequence[str], ids: Sequence[str]) -> list[set[int]]:
    """The rows whose id each name holds."""
    exact: dict[str, set[int]] = {}
    rows: dict[tuple[str, ...], set[int]] = {}
    for row, text in enumerate(ids):
        exact.setdefault(text, set()).add(row)
        rows.setdefault(_tokens(text), set()).add(row)
    lengths = sorted({len(key) for key in rows} - {0}, reverse=True)
    found = []
    for own in map(_tokens, names):
        spans = (
            [(own[k - 1 : k], own[k : k + x]) for k in range(len(own) - x + 1)] for x in lengths
        )
        found.append(next(filter(None, ([x for x in each if x[1] in rows] for each in spans)), []))
    # A bare number may stand after both sub and ses. The place that tells most ids apart wins.
    variety = Counter(before for before, _ in {hit for hits in found for hit in hits})
    matches = []
    for name, hits in zip(names, found, strict=True):
        most = max((variety[before] for before, _ in hits), default=0)
        usual = most == max(variety.values(), default=0) or not all(
            x.isdigit() for _, key in hits for x in key
        )
        own_rows = [rows[key] for before, key in hits if variety[before] == most and usual]
        matches.append(exact.get(name) or set().union(*own_rows))
    return matches


def _column(frame: pd.DataFrame, name: str, option: str) -> str:
    if name not in frame:
        raise ValueError(
            f"{option} names {name!r}, but the table's columns are {few(list(frame), 12)}."
        )
    return name


def joined(table: Any, names: Sequence[str], on: str | None, subject: str | None) -> Joined:
    frame = pd.DataFrame() if table is None else _as_text(table, names)
    rows, keys, notes = (
        (np.full(len(names), -1), [], []) if table is None else _matched(frame, names, on)
    )
    own = frame.reindex(rows).fillna("").reset_index(drop=True)
    named = [name for name in frame if re.fullmatch(_SUBJECT, squeezed(name))]
    column = _column(frame, subject, "subject") if subject else next(iter(named + keys), None)
    bids = [re.search(r"(?<![a-z0-9])sub-([a-z0-9]+)", name, re.IGNORECASE) for name in names]
    if all(bids) and not (subject or named):
        subjects = [match[1] for match in bids if match]
    else:
        # A network with no subject is its own, under a number, which equals no text.
        subjects = [
            text or r for r, text in enumerate(own[column] if column else [""] * len(names))
        ]
    # A second key, such as the session, can explain a split.
    return Joined(
        own.drop(columns=list({*keys[:1], column, _ROW_NUMBER} & set(own))),
        pd.factorize(np.array(subjects, object))[0],
        notes,
    )


def _matched(
    frame: pd.DataFrame, names: Sequence[str], on: str | None
) -> tuple[np.ndarray, list[str], list[str]]:
    """Each network's row or -1, the columns that were matched, and notes."""
    some = names[:: len(names) // _NAMES_TO_TRY + 1]

    def reach(column: str) -> tuple[int, int]:
        matches = [own for own in _rows_in(some, frame[column].tolist()) if own]
        return len(set(map(min, matches))), len(matches)

    reaches = {name: reach(name) for name in ([_column(frame, on, "on")] if on else frame)}
    keys = [max(reaches, key=reaches.__getitem__)]
    distinct, count = reaches[keys[0]]
    if not count or (
        on is None
        and 2 * distinct < min(len(some), frame[keys[0]].nunique())
        and 2 * count < len(some)
    ):
        raise ValueError(
            f"No column of the table holds the networks' ids. They are named {few(names, 3)}, and "
            f"the columns are {few(list(frame), 12)}. Add those names, or pick a column with "
            "--metadata-id (on= in Python)."
        )
    matches = _rows_in(names, frame[keys[0]].tolist())
    for column in frame:
        # Several rows for a subject are told apart by another column in the name.
        if column not in keys and max(map(len, matches)) > 1 and reach(column)[1] == len(some):
            narrowed = [
                a & b or a
                for a, b in zip(matches, _rows_in(names, frame[column].tolist()), strict=True)
            ]
            if sum(map(len, narrowed)) < sum(map(len, matches)):
                matches, keys = narrowed, [*keys, column]
    rows = np.array([min(own) if len(own) == 1 else -1 for own in matches])
    left_out = {
        "network(s) have no row": [x for x, own in zip(names, matches, strict=True) if not own],
        "network(s) match several rows": [
            x for x, own in zip(names, matches, strict=True) if len(own) > 1
        ],
        "row(s) match no network": frame[keys[0]]
        .drop(frame.index[list(set().union(*matches))])
        .tolist(),
    }
    notes = [
        f"{len(own)} {what}, and were left out: {few(own)}."
        for what, own in left_out.items()
        if own
    ]
    return rows, keys, [f"The table was joined on {few(keys)}.", *notes]
