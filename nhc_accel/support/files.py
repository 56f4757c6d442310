"""Writing files safely."""

import os
import re
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from nhc_accel.support.text import printable


def refuse_to_overwrite(path: Path, overwrite: bool) -> None:
    if not overwrite and path.exists() and path.stat().st_size:
        raise FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")


@contextmanager
def atomic_write(path: Path, *, text: bool = False) -> Iterator[IO[Any]]:
    """A file that takes the place of `path` only once it is whole."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {path.parent} first.")
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    options: dict[str, Any] = {"encoding": "utf-8", "errors": "backslashreplace", "newline": ""}
    try:
        with partial.open("x", **options) if text else partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise type(error)(
            f"Cannot write {path}: {error.strerror or error}. Check the disk's space and the "
            "folder's permissions, or choose another place."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def csv_text(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula.

    Depending on its settings, a spreadsheet also starts a cell after a semicolon, a tab or a line
    break. Other control characters are written out.
    """
    if re.fullmatch(r"[-+][0-9]+(\.[0-9]+)?", text):
        return text
    text = (
        "".join(x if x in "\t\n" else printable(x) for x in text)
        if not text.isprintable()
        else text
    )
    return re.sub(r"""(^|[;\t\n])(?=[\s"]*[-=+@])""", r"\1'", text)


def temporary_file_error(error: OSError) -> OSError:
    return OSError(
        f"A temporary file in {tempfile.gettempdir()} cannot be written ({error.strerror}). Free "
        "some space there, or point TMPDIR at a larger disk."
    )
