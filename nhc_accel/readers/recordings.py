"""Files of time series: a row for each sample, and a column for each channel."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nhc_accel.readers import folders
from nhc_accel.readers.files import is_path
from nhc_accel.readers.formats import read_file
from nhc_accel.readers.numbers import is_number, number
from nhc_accel.readers.request import Request, foreign_parser
from nhc_accel.readers.roles import is_index_name, squeezed
from nhc_accel.readers.table import Table, cell_text

_CLOCKS = ("time", "t", "tr", "volume", "frame", "sample", "seconds", "timestamp")


def read_recordings(given: Any) -> dict[str, Any]:
    request = Request(time_series=True)
    with request.cleanup:
        found = (
            folders.find_files(Path(given), request)
            if is_path(given)
            else folders.find_all(given, request)
        )
        return {name: _recording(path, request) for name, path in found.items()}


def _recording(path: Path, request: Request) -> Any:
    if path.suffix == ".npy":
        with foreign_parser(path, "a NumPy file"):
            return np.load(path, allow_pickle=False)
    if not isinstance(table := read_file(path, request), Table) or len(table) < 2:
        raise ValueError(f"{path} is no table of time x channel. Pass CSV, TSV, Parquet or .npy.")
    top = table.texts(0)
    # Regions are often numbered, and then the header is whole numbers that rise.
    is_numbered = all(map(str.isdecimal, top)) and bool((np.diff(list(map(int, top))) > 0).all())
    has_header = is_numbered or not any(map(is_number, top)) or not top[0]
    cells = table.cells[int(has_header) :]
    try:
        values = cells.astype(np.float64)
    except (TypeError, ValueError):
        values = np.vectorize(lambda cell: number(cell_text(cell)), otypes=[float])(cells)
    if not has_header:
        return values
    frame = pd.DataFrame(values, columns=top)
    counts_time = (is_index_name(top[0]) or squeezed(top[0]) in _CLOCKS) and (
        np.diff(values[:, 0]) > 0
    ).all()
    return frame.iloc[:, 1:] if counts_time else frame
