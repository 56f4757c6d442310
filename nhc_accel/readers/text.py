"""From the bytes of a delimited file to a Table: compression, encoding and separator."""

import ast
import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nhc_accel.readers.request import Request, option
from nhc_accel.readers.table import Table

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_PIECE_BYTES = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# By where a mark lies in a file.
_SIGNATURES = {
    (0, b"PK\x03\x04"): "a zip archive, such as .npz or .xlsx",
    (0, b"\x89HDF"): "HDF5",
    (0, b"\x93NUMPY"): "a NumPy .npy file",
    (0, b"MATLAB 5"): "a MATLAB .mat file",
    (0, b"MATLAB 7"): "a MATLAB .mat file",
    (0, b"PAR1"): "Parquet",
    (0, b"ARROW1"): "Feather",
    (0, b"RDX"): "R data",
    (0, b"X\n\0\0"): "R data",
    (0, b"%PDF-"): "a PDF",
    (0, b"\x89PNG"): "a PNG image",
    (0, b"SQLite format"): "an SQLite database",
    (0, b"\xd0\xcf\x11\xe0"): "an old Office file, such as .xls",
    (0, b"\x80\x04\x95"): "a pickle, and nothing is ever unpickled",
    (4, b"n+2\0"): "NIfTI or CIFTI other than .pconn.nii",
    (344, b"n+1\0"): "a NIfTI image",
    (257, b"ustar"): "a tar archive",
}
_BLANKS = " "
_SEPARATORS = ("\t", ";", ",", "|", _BLANKS)
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 2**20
# Western text has an accent here and there; other scripts, read as cp1252, give runs and symbols.
_NOT_WESTERN = re.compile(
    "[^\x00-\x7f]{3}|[^\x00-\x7f\xc0-\xff\xa0\xb0\xb5\xaa\xba\u0152\u0153\u2013-\u201d\u20ac]"
)


def file_bytes(path: Path, request: Request) -> bytes:
    """Unpacked a piece at a time, so that a file beyond the limit is refused before it is held."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise type(error)(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    with file:
        unpack = next((x for magic, x in _OPENERS.items() if file.peek(8).startswith(magic)), None)
        source: Any = unpack(file) if unpack else file
        request.check_table(str(path), 0 if unpack else path.stat().st_size)
        pieces: list[bytes] = []
        try:
            while piece := source.read(_PIECE_BYTES):
                pieces.append(piece)
                request.check_table(str(path), (len(pieces) - 1) * _PIECE_BYTES + len(piece))
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(
                f"{path} is a damaged or cut-off archive ({error}). Copy or download it again."
            ) from None
    return b"".join(pieces)


def decode(raw: bytes, where: str, request: Request) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), request.encoding)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) // 3:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[0:200:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        text = raw.decode("cp1252", "replace")
        if encoding or _NOT_WESTERN.search(text) or not raw.decode("utf-8", "ignore").isascii():
            row = raw.count(b"\n", 0, error.start) + 1
            raise ValueError(
                f"{where}, row {row}: the text is not valid {encoding or 'UTF-8'}. Save it as "
                f"UTF-8, or name its encoding, as in {option('encoding', 'cp1251')}."
            ) from None
        request.note(where, "not UTF-8, so read as Windows-1252; --encoding names another.")
    if "\0" in text:
        row = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"{where}, row {row} holds a NUL byte, so it is not plain text. Remove the byte, give "
            f"the file its right extension, or set {option('encoding', 'NAME')}."
        )
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _fields(lines: list[str], separator: str) -> list[list[str]]:
    if separator == _BLANKS:
        lines = [line.replace("\t", " ").strip(" ") for line in lines]
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line.split(separator) for line in lines]


def _likeliest_separator(lines: list[str]) -> str:
    """The one that gives the most lines the same number of fields."""
    lines = [line for line in lines if not line.startswith(("#", "%"))] or lines

    def agreement(separator: str) -> int:
        widths = Counter(len(row) for row in _fields(lines, separator) if len(row) > 1)
        return max(widths.values(), default=0)

    # Names and titles hold blanks too, so a real separator wins unless it is rare.
    best = max(_SEPARATORS[:-1], key=agreement)
    if 2 * agreement(best) < agreement(_BLANKS) or not agreement(best):
        return _BLANKS
    if best == ",":
        rows = _fields(lines, _BLANKS)
        with_commas = (cell for row in rows for cell in row if "," in cell)
        if min(map(len, rows)) > 2 and all(re.fullmatch(r"-?\d+,\d+", x) for x in with_commas):
            return _BLANKS
    return best


def _refuse_binary(raw: bytes, where: str) -> None:
    known = next(
        (name for (start, mark), name in _SIGNATURES.items() if raw.startswith(mark, start)), None
    )
    head = raw[:2000]
    # UTF-16 text has many zero bytes, and other control codes only outside the Latin script.
    wide = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE))
    controls = 0 if wide else len(re.findall(rb"[\x01-\x08\x0e-\x19\x1c-\x1f]|\0{4}", head))
    if known or controls > 2 + len(head) // 200:
        raise ValueError(
            f"{where} is {known or 'a binary file of an unknown format'}, which is not read under "
            "this name. Give it its right extension if it has one, or save the networks as .npz, "
            ".mat, CSV or GraphML."
        )


def _with_attribute_dicts(text: str, where: str) -> Table | None:
    """What networkx.write_edgelist writes: each pair, and then a dictionary of its attributes."""
    if "{" not in text[:_SAMPLE_CHARACTERS]:
        return None
    edges = []
    numbers = []
    for number, line in enumerate(text.split("\n"), 1):
        match = re.fullmatch(r"(.*?)([ \t,;|])(\{.*\})\s*", line)
        if match is None and (not line.strip() or line.startswith("#")):
            continue
        try:
            # NumPy's scalars are written with their type.
            attributes = ast.literal_eval(re.sub(r"np\.\w+\(([^()]*)\)", r"\1", match[3]))  # type: ignore[index]
            source, target = match[1].strip().split(match[2])  # type: ignore[index]
            edges.append({**attributes, "source": source, "target": target})
        except (TypeError, ValueError, SyntaxError, RecursionError):
            if not edges:
                return None
            raise ValueError(
                f"{where}, row {number}: {line[:80]!r} is not two nodes and a dictionary of plain "
                "values, like the rows above. Correct it, or write the graph as GraphML."
            ) from None
        numbers.append(number)
    keys = list(dict.fromkeys(["source", "target", *(key for edge in edges for key in edge)]))
    rows = [[str(edge.get(key, 1 if key == "weight" else "")) for key in keys] for edge in edges]
    return (
        Table(where, np.array([keys, *rows], object), np.array([0, *numbers]), " ")
        if edges
        else None
    )


def text_of(path: Path, request: Request) -> str:
    request.uses("encoding separator")
    raw = file_bytes(path, request)
    _refuse_binary(raw, str(path))
    return decode(raw, str(path), request)


def read_text_table(path: Path, request: Request) -> Table:
    return table_of_text(text_of(path, request), str(path), request)


def table_of_text(text: str, where: str, request: Request) -> Table:
    if (table := _with_attribute_dicts(text, where)) is not None:
        return table
    separator = {"tab": "\t", "\\t": "\t", "space": _BLANKS}.get(
        request.separator or "", request.separator
    )
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator = separator or declared[1]
        text = text[declared.end() - 1 :]
    lines = [line for line in text[:_SAMPLE_CHARACTERS].split("\n", _SAMPLE_LINES) if line.strip()]
    lines = lines[:-1] if lines and "\n" in lines[-1] else lines
    if not lines:
        return Table(where, np.empty((0, 0), object), np.empty(0, np.int64))
    separator = separator or _likeliest_separator(lines)
    width = max(
        map(len, _fields([*lines, *text[-_SAMPLE_CHARACTERS:].rsplit("\n", 3)[1:]], separator))
    )
    request.check_table(where, len(text), width * text.count("\n"))
    # pandas takes its time over each column, however few the rows are.
    is_short_and_wide = text.count("\n") < min(width, _SAMPLE_LINES // 10) and '"' not in text
    if is_short_and_wide:
        rows = _fields(text.split("\n"), separator)
        cells = np.array([row + [""] * (width - len(row)) for row in rows], object)
    else:
        cells = _parsed_cells(text, where, separator, width)
    return Table(where, cells, np.arange(1, len(cells) + 1), separator).tidied()


def _parsed_cells(text: str, where: str, separator: str, width: int) -> np.ndarray:
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=r"\s+" if separator == _BLANKS else separator,
            header=None,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise ValueError(
            f"{where} does not parse as a table with separator {separator!r}: "
            f"{str(error).rpartition('error: ')[2].strip()}. Mend that row (quote any text that "
            f"holds the separator), or set {option('separator', 'CHARACTER')}."
        ) from None
    return frame.to_numpy()
