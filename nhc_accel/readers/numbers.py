"""From cells to weights: decimal marks, and the rules for missing and negative values."""

import math
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from nhc_accel.kernels.portable.weights import is_negative
from nhc_accel.readers.request import Request, option
from nhc_accel.readers.table import cell_text

_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+(?:[{mark}]\d*)?"
_SPACES = " \xa0\u202f\u2009'\u2019"
_WORDS = {"true": "1", "false": "0"}
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED_BY_MARK = {
    mark: re.compile(_GROUPED.format(groups=other + _SPACES, mark=mark))
    for mark, other in _OTHER_MARK.items()
}


NO_VALUES = (
    "a network with no value at all is never filled in. Leave it out (missing= in Python):"
    "\n  --missing drop-networks"
)
WAYS_TO_FILL = (
    "Choose with --missing (missing= in Python): fill in from the most similar networks, or leave "
    "out the nodes or the networks that are incomplete. The mean, or 0 for no edge, can make a "
    "cluster of the networks with gaps:\n  --missing similar\n  --missing drop-nodes"
    "\n  --missing drop-networks\n  --missing mean\n  --missing zero"
)


def number(text: str, mark: str = ".") -> float:
    """NaN if `text` is not a number with this decimal mark."""
    text = text if text.isascii() else unicodedata.normalize("NFKC", text)
    text = _WORDS.get(text.casefold(), text).replace("\u2212", "-")
    if _GROUPED_BY_MARK[mark].fullmatch(text):
        text = re.sub(f"[{_OTHER_MARK[mark]}{_SPACES}]", "", text)
    try:
        return (
            math.nan if _OTHER_MARK[mark] in text or "_" in text else float(text.replace(mark, "."))
        )
    except ValueError:
        return math.nan


def is_number(text: str) -> bool:
    return any(not math.isnan(number(text, mark)) for mark in ".,")


def parse_weights(
    cells: np.ndarray,
    separator: str | None,
    place: Callable[[int], str],
    request: Request,
    loops: Any = None,
    are_rows: bool = False,
) -> np.ndarray:
    """Flat `cells` as floats. `place(k)` says where cell k is."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    values = None
    if separator != ";" and request.decimal != ",":
        values = _plain_numbers(distinct)
    if values is None:
        texts = [cell_text(cell) if isinstance(cell, str) else cell for cell in distinct]
        mark = request.decimal or _decimal_mark(
            texts, separator, lambda k: place(int(np.argmax(codes == k)))
        )
        values = np.array(
            [number(x, mark) if isinstance(x, str) else number(cell_text(x)) for x in texts], float
        )
    return apply_rules(values[codes], place, lambda k: repr(cells[k]), request, loops, are_rows)


def _plain_numbers(cells: np.ndarray) -> np.ndarray | None:
    try:
        values = cells.astype(np.float64)
    except (TypeError, ValueError):
        return None
    # Python reads 1_0 as 10, which no data file means.
    return None if any("_" in cell for cell in cells if isinstance(cell, str)) else values


def _decimal_mark(texts: list[object], separator: str | None, place: Callable[[int], str]) -> str:
    """The mark that some value settles. 1,234 alone settles nothing."""
    only: dict[str, int] = {}
    either = None
    for k, text in enumerate(texts):
        if isinstance(text, str) and ("," in text or "." in text):
            marks = [mark for mark in ".," if not math.isnan(number(text, mark))]
            if len(marks) == 1:
                only.setdefault(marks[0], k)
            elif marks and (either is None or "." in text):
                either = k
    if len(only) == 2:
        first, second = sorted(only.values())
        raise ValueError(
            f"{place(second)}: {texts[second]!r} has a different decimal mark from "
            f"{texts[first]!r} above. Use only one, and name it with {option('decimal', ',')}."
        )
    if only or either is None:
        return next(iter(only), ".")
    # Semicolons are what spreadsheets write where the decimal mark is a comma.
    comma_is_usual = separator == ";"
    if ("," in str(texts[either])) == comma_is_usual:
        return "," if comma_is_usual else "."
    raise ValueError(
        f"{place(either)}: {texts[either]!r} could hold a decimal mark or a thousands mark. "
        f"Name the decimal mark with --decimal . or {option('decimal', ',')}."
    )


def apply_rules(
    values: np.ndarray,
    place: Callable[[int], str],
    shown: Callable[[int], str],
    request: Request,
    loops: Any = None,
    are_rows: bool = False,
) -> np.ndarray:
    """Flat `values` with `missing` and `negative` applied: the same array if neither is needed.

    What is left for the other networks to settle becomes NaN. `loops` indexes the entries that
    are ignored anyway, where tools write NaN or infinity.
    """
    if not values.size or (values.min() >= 0 and values.max() < np.inf):
        return values
    unreadable = ~np.isfinite(values)
    if request.missing in ("zero", "mean", "similar") and unreadable.any():
        off_diagonal = np.delete(unreadable, [] if loops is None else loops)
        if off_diagonal.size and off_diagonal.all():
            raise ValueError(f"{place(0)}: {NO_VALUES}")
    if loops is not None and unreadable[loops].any():
        values = values.copy()
        values[loops] = np.where(unreadable[loops], 0, values[loops])
        unreadable[loops] = False
    if unreadable.any():
        k = int(unreadable.argmax())
        # A gap may lie in a node that is about to be dropped, so that is looked at later.
        is_refused = request.missing == "error" and not request.drop_nodes
        if is_refused or (request.missing == "drop-rows" and not are_rows):
            by_rows = "\n  --missing drop-rows" if are_rows else ""
            raise ValueError(
                f"{place(k)}: the weight {shown(k)} is empty, NaN or not a finite number. "
                f"{WAYS_TO_FILL}{by_rows}"
            )
        if request.missing == "zero":
            request.note(place(k), "missing or unreadable weights were taken as no edge.")
        values = np.where(unreadable, 0 if request.missing == "zero" else np.nan, values)
    negative = values < 0
    if negative.any() and not is_negative(np.nan_to_num(values)[None].astype(float), np).any():
        return np.where(negative, 0, values)
    if negative.any() and request.negative == "keep":
        known = values[~np.isnan(values)]
        are_counts = known.max() > 1 and not (known % 1).any()
        request.negatives |= {known.min(), values[negative].max()} if are_counts else {0.0}
    if not negative.any() or request.negative == "keep":
        return values
    k = int((values < 0).argmax())
    if request.negative == "error":
        raise ValueError(
            f"{place(k)}: the weight {shown(k)} is negative. Choose a rule: --negative drop or "
            f"{option('negative', 'absolute')}."
        )
    dropping = request.negative == "drop"
    request.note(place(k), f"negative weights were {'dropped' if dropping else 'made positive'}.")
    return np.maximum(values, 0) if dropping else np.abs(values)
