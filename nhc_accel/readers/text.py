"""From the bytes of a delimited file to a Table: compression, encoding and separator."""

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

import numpy as np
import pandas as pd

from nhc_accel.readers.request import Request, option
from nhc_accel.readers.table import Table

_DECOMPRESS = {b"\x1f\x8b": gzip.decompress, b"BZh": bz2.decompress, b"\xfd7zXZ": lzma.decompress}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLANKS = " "
_SEPARATORS = ("\t", ";", ",", "|", _BLANKS)
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 2**20
# Western text has an accent here and there; other scripts, read as cp1252, give runs and symbols.
_NOT_WESTERN = re.compile(
    "[^\x00-\x7f]{3}|[^\x00-\x7f\xc0-\xff\xa0\xb0\xb5\xaa\xba\u0152\u0153\u2013-\u201d\u20ac]"
)


def file_bytes(path: Path) -> bytes:
    raw = path.read_bytes()
    for magic, decompress in _DECOMPRESS.items():
        if raw.startswith(magic):
            try:
                return decompress(raw)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise ValueError(
                    f"{path} is a damaged or cut-off archive ({error}). Copy or download it again."
                ) from None
    return raw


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


def read_text_table(path: Path, request: Request) -> Table:
    where = str(path)
    text = decode(file_bytes(path), where, request)
    separator = {"tab": "\t", "\\t": "\t", "space": _BLANKS}.get(
        request.separator or "", request.separator
    )
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    lines = [line for line in text[:_SAMPLE_CHARACTERS].split("\n", _SAMPLE_LINES) if line.strip()]
    lines = lines[:-1] if lines and "\n" in lines[-1] else lines
    if not lines:
        return Table(where, np.empty((0, 0), object), np.empty(0, np.int64))
    separator = separator or _likeliest_separator(lines)
    width = max(
        map(len, _fields([*lines, *text[-_SAMPLE_CHARACTERS:].rsplit("\n", 3)[1:]], separator))
    )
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
    cells = frame.to_numpy()
    return Table(where, cells, np.arange(1, len(cells) + 1), separator).tidied()
