"""Tables with a row for each subject or node, read as text by the readers of any other table."""

import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from nhc_accel.readers.formats import read_file
from nhc_accel.readers.judging import Judged
from nhc_accel.readers.networks import few
from nhc_accel.readers.objects import as_frame
from nhc_accel.readers.request import Request
from nhc_accel.readers.table import Table, cell_text, without_point_zero

INDEX = "index"
"""The name of a column that has none and comes first, and of a data frame's own index."""


class Records(NamedTuple):
    frame: pd.DataFrame
    """Text, with "" for an empty cell."""
    first_row: list[str] | None
    """The cells that were taken for a file's header; None for a data frame."""
    notes: list[str]


def _table_in(path: Path, request: Request) -> Table:
    """A flag may be meant for the networks' files alone, so one that cannot apply is left out."""
    is_text = path.suffix.lower() not in (".xlsx", ".xlsm")
    found = read_file(path, replace(request, key=None) if not is_text else request)
    if is_text and request.encoding:
        with suppress(ValueError):
            plain = Request(encoding="utf-8", separator=request.separator)
            found = read_file(path, plain)
    if isinstance(found, Table) and found.width < 2 and request.separator:
        return _table_in(path, replace(request, separator=None))
    if isinstance(found, dict):
        sheet = request.key if request.key in found else next(iter(found))
        request.note(str(path), f"the sheet {sheet!r} was read, of {few(list(found))}.")
        found = found[sheet]
    if not isinstance(found, Table) or len(found) < 2:
        raise ValueError(
            f"{path} is no table with a header and rows. Pass CSV, TSV, xlsx or Parquet."
        )
    return found


def read_records(given: Any, **options: Any) -> Records:
    """From a path, a data frame or a dictionary of columns. `options` are reading options."""
    request = Request(**options)
    first_row = None
    if isinstance(given, str | os.PathLike):
        body, first_row = Judged(
            _table_in(Path(given).expanduser(), request), request
        ).record_rows()
        frame = pd.DataFrame(body.cells, columns=first_row)
    elif (frame := pd.DataFrame(given) if isinstance(given, Mapping) else as_frame(given)) is None:
        raise ValueError(
            f"Expected a data frame or the path of a table; got {type(given).__name__}."
        )
    if any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame))):
        names = [name or "" for name in frame.index.names]
        frame = frame.reset_index(names=names, allow_duplicates=True)
    titles = [cell_text(name) for name in frame.columns]
    if titles and not titles[0] and INDEX not in titles:
        titles[0] = INDEX
    frame = frame.set_axis([name or f"column {k + 1}" for k, name in enumerate(titles)], axis=1)
    if frame.columns.has_duplicates:
        raise ValueError(
            f"The table has two columns named {frame.columns[frame.columns.duplicated()][0]!r}. "
            "Rename one."
        )
    texts = frame.astype(object).map(cell_text)
    texts = pd.DataFrame(
        {name: without_point_zero(texts[name]) for name in texts}, texts.index, dtype=object
    )
    return Records(texts, first_row, request.notes())
