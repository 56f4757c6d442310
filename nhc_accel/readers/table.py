"""A grid of cells that remembers where each row came from."""

import datetime
import re
import unicodedata
import zipfile
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nhc_accel.readers.request import Request, foreign_parser, pick_a_key
from nhc_accel.support.extras import require

_SAMPLE_ROWS = 200


def cell_text(value: Any) -> str:
    """A cell as literal text, trimmed and with accents composed; "" if it is missing."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip())
    if isinstance(value, bytes):
        return cell_text(value.decode("utf-8", "backslashreplace"))
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def without_point_zero(texts: Any) -> list[str]:
    """A column of whole numbers without the .0 that pandas gives them once it has had a gap.

    Any other column stays as it is.
    """
    if all(re.fullmatch(r"(-?\d+(\.0+)?)?", text) for text in texts):
        return [text.partition(".")[0] for text in texts]
    return list(texts)


@dataclass(frozen=True)
class Table:
    where: str
    cells: np.ndarray
    """(rows, columns) of objects: text from a text file, any type from a spreadsheet or frame."""
    row_numbers: np.ndarray
    separator: str | None = None

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def width(self) -> int:
        return self.cells.shape[1]

    def texts(self, row: int) -> list[str]:
        return [cell_text(cell) for cell in self.cells[row]]

    @cached_property
    def first_rows(self) -> list[list[str]]:
        """Their texts, from which the table's layout is judged."""
        return [self.texts(row) for row in range(min(len(self), _SAMPLE_ROWS))]

    def place(self, row: int) -> str:
        return f"{self.where}, row {self.row_numbers[row]}"

    def rows(self, which: slice | np.ndarray) -> "Table":
        return replace(self, cells=self.cells[which], row_numbers=self.row_numbers[which])

    def coded(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """A column as codes into its distinct texts, so that each is cleaned only once."""
        codes, values = pd.factorize(self.cells[:, column], use_na_sentinel=False)
        merged, texts = pd.factorize(np.array([cell_text(value) for value in values], object))
        return merged[codes], texts

    def tidied(self) -> "Table":
        """Without empty rows, and without empty columns at the right."""
        blank = np.arange(len(self))
        for column in range(self.width):
            codes, texts = self.rows(blank if column else slice(None)).coded(column)
            blank = blank[(texts == "")[codes]]
            if not len(blank):
                break
        table = self.rows(np.delete(np.arange(len(self)), blank)) if len(blank) else self
        width = table.width
        while width and not any(map(cell_text, table.cells[:, width - 1])):
            width -= 1
        return replace(table, cells=table.cells[:, :width])

    def below_titles(self, first: int, request: Request) -> "Table":
        if first:
            request.note(self.where, f"{first} row(s) above the table were skipped as titles.")
        return self.rows(slice(first, None))


def frame_table(frame: pd.DataFrame, where: str) -> Table:
    """With the column names as row 0, and the data numbered from 1."""
    labelled = frame.index.dtype.kind not in "iu" and all(x.kind in "biuf" for x in frame.dtypes)
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    elif labelled and frame.index.nlevels == 1 and frame.index.is_unique:
        frame = frame.reset_index(names="")
    cells = np.empty((len(frame) + 1, frame.shape[1]), object)
    cells[0] = list(frame.columns)
    cells[1:] = frame.to_numpy(object)
    return Table(where, cells, np.arange(len(cells))).tidied()


def read_parquet_table(path: Path, request: Request) -> Table:
    parquet = require("pyarrow.parquet", "formats", "Reading Parquet")
    with foreign_parser(path, "Parquet"):
        about = parquet.read_metadata(path)
    request.check_table(str(path), 0, about.num_rows * about.num_columns)
    with foreign_parser(path, "Parquet"):
        frame = pd.read_parquet(path)
    return frame_table(frame, str(path))


def read_excel_tables(path: Path, request: Request) -> Table | dict[str, Table]:
    """The one sheet that is asked for or filled, or else all that are filled."""
    require("openpyxl", "formats", "Reading xlsx")
    with foreign_parser(path, "xlsx"), zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    request.check_table(str(path), unpacked)
    with foreign_parser(path, "xlsx"):
        sheets = pd.read_excel(
            path, sheet_name=None, header=None, dtype=object, na_filter=False, engine="openpyxl"
        )
    # A sheet of one column or one row is a remark, not a table.
    filled = [name for name, sheet in sheets.items() if min(sheet.shape) > 1] or list(sheets)
    if request.key is not None and request.key not in sheets:
        raise pick_a_key(path, filled, "the sheets")
    tables = {}
    for name in [request.key] if request.key else filled:
        cells = sheets[name].to_numpy(object)
        where = f"{path}, sheet {name!r}" if len(sheets) > 1 else str(path)
        tables[name] = Table(where, cells, np.arange(1, len(cells) + 1)).tidied()
    if len(tables) == 1 < len(sheets):
        request.inform(f"Sheet: {name!r}.")
    return tables if len(tables) > 1 else tables[name]
