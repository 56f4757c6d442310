"""From a subject table's columns of text to numbers and categories, noting each decision."""

import math
import re
import unicodedata

import numpy as np
import pandas as pd

from nhc_accel.readers.names import date_readings
from nhc_accel.readers.networks import few
from nhc_accel.readers.numbers import number
from nhc_accel.readers.roles import squeezed, words_of

_MISSING = re.compile(
    r"n/?a|n\.[ad]\.?|nan|nat|<na>|null|missing|unknown|[-.?\u2013\u2014]+|err:\d+"
    r"|#(n/a|div/0!|value!|ref!|name\?|num!|null!|spill!|calc!)|#+|-?inf",
    re.IGNORECASE,
)
_MISSING_CODE = re.compile(r"-(1|[789]|9+[678]?|7+|8+)|9+[6789]|7{3,}|8{3,}")
_CENSORED = re.compile(r"(?:[<>]=?|[\u2264\u2265]) ?(.+)|(.+?) ?\+")
_CATEGORY_WORDS = (
    "site centre center group sex gender dx diagnosis scanner batch code id type race ethnicity "
    "arm cohort family hospital class category region genotype condition strain cage subject "
    "participant person device machine plate lab operator run session school country"
)
# Whole numbers are codes if they have this few values, or if they count up to no more than that.
_FEW_CODES = 6
_MOST_CODES = 12
_SCATTERED = 10
_MOST_CATEGORIES = 100
_LEAST_NUMERIC_SHARE = 0.8


class _Column:
    """`texts` has NaN for what is missing."""

    def __init__(self, name: str, texts: pd.Series, decimal: str | None) -> None:
        self.name = name
        self.texts = texts.mask(texts == "")
        self._decimal = decimal
        self.is_quantity = False
        self.notes: list[str] = []
        self.missing: list[str] = []

    def _distinct(self) -> list[str]:
        return self.texts.dropna().unique().tolist()

    def _drop(self, texts: list[str]) -> None:
        if texts:
            self.missing += texts
            self.texts = self.texts.mask(self.texts.isin(texts))

    def typed(self) -> pd.Series | None:
        distinct = self._distinct()
        # Among two-letter codes, NA is Namibia or North America.
        are_letters = len(distinct) > 3 and all(re.fullmatch("[A-Z]{2}", x) for x in distinct)
        if are_letters and "NA" in distinct:
            self.notes.append("'NA' taken as a code like the others")
        self._drop([text for text in distinct if _MISSING.fullmatch(text) and not are_letters])
        if (dates := self._as_dates()) is not None:
            return dates if dates.notna().any() else None
        if numbers := self._numbers():
            return self._as_codes_or_numbers(numbers)
        self._drop(
            [x for x in self._distinct() if x[1:].startswith("9") and _MISSING_CODE.fullmatch(x)]
        )
        self._merge_spellings()
        if len(self._distinct()) <= min(_MOST_CATEGORIES, max(2, self.texts.count() // 2)):
            return self.texts.astype("category")
        self.notes.append("not tested, as nearly every value differs")
        return None

    def _merge_spellings(self) -> None:
        usual: dict[str, str] = {}
        for text in self.texts.value_counts().index:
            word = spelling_of(text)
            if usual.setdefault(word, text) != text:
                self.notes.append(f"{text!r} taken as {usual[word]!r}")
                self.texts = self.texts.replace(text, usual[word])

    def _as_dates(self) -> pd.Series | None:
        distinct = self._distinct()
        if not distinct or not all(
            re.search(r"\d[-/. ]\w+[-/. ]\d|[a-z]{3}.*\d\d", x) for x in distinct
        ):
            return None
        readings = [pd.to_datetime(moments) for moments in date_readings(distinct)]
        iso = pd.to_datetime(distinct, format="ISO8601", errors="coerce", utc=True)
        readings = readings if iso.isna().any() else [iso]
        if not readings:
            return None
        if any((moments.argsort() != readings[0].argsort()).any() for moments in readings):
            self.notes.append("not tested, as its dates could have the day or the month first")
            return self.texts.map(lambda _: math.nan)
        self.notes.append("dates, tested in time order and shown as years")
        days = readings[0].day_of_year - 1 + (readings[0].hour + readings[0].minute / 60) / 24
        return self.texts.map(dict(zip(distinct, readings[0].year + days / 366, strict=True)))

    def _numbers(self) -> dict[str, float]:
        """The value of each text, if nearly all are numbers; the rest become missing."""

        def value(text: str, mark: str) -> float:
            bound = _CENSORED.fullmatch(text)
            return number(bound[1] or bound[2] if bound else text, mark)

        distinct = self._distinct()
        marks = dict.fromkeys([self._decimal or ".", ".", ","])
        numbers: dict[str, float] = {}
        for mark in marks:
            if len(numbers) < len(distinct):
                reading = {x: y for x in distinct if math.isfinite(y := value(x, mark))}
                numbers = max(numbers, reading, key=len)
        is_mostly = self.texts.isin(numbers).sum() >= _LEAST_NUMERIC_SHARE * self.texts.count()
        if len(numbers) < len(distinct) and not (is_mostly and len(numbers) > _FEW_CODES):
            return {}
        self._drop([text for text in distinct if text not in numbers])
        if censored := [text for text in numbers if _CENSORED.fullmatch(text)]:
            self.notes.append(f"{few(censored)} taken at the bound")
        return numbers

    def _as_codes_or_numbers(self, numbers: dict[str, float]) -> pd.Series:
        suspects = [x for x, value in numbers.items() if _MISSING_CODE.fullmatch(f"{value:.12g}")]
        rest = np.array([value for text, value in numbers.items() if text not in suspects])
        self._drop([text for text in suspects if _lies_far_out(numbers[text], rest)])
        values = self.texts.map(numbers).astype(float)
        if self.is_quantity or not are_codes(self.name, values):
            return values
        if values.nunique() > 2:
            self.notes.append(f"its {values.nunique()} whole numbers taken as categories")
        return values.map("{:.0f}".format, na_action="ignore").astype("category")


def spelling_of(text: str) -> str:
    """The same for Control and CONTROL. Short codes, such as A and a, stay apart."""
    word = unicodedata.normalize("NFKC", text).casefold().rstrip(".")
    return word if len(word) > 2 else text


def is_called_a_category(name: str) -> bool:
    return not {squeezed(name), *words_of(name)}.isdisjoint(_CATEGORY_WORDS.split())


def are_codes(name: str, values: pd.Series) -> bool:
    """Whether these numbers, with NaN for what is missing, stand for categories."""
    distinct = np.sort(values.dropna().unique())
    if not len(distinct) or (distinct % 1).any():
        return False
    repeated = 2 * len(distinct) <= values.count()
    counted = distinct[0] in (0, 1) and np.ptp(distinct) + 1 == len(distinct) <= _MOST_CODES
    # Measured values seldom leave wide gaps between them and yet repeat exactly.
    are_scattered = (
        np.ptp(distinct) >= _SCATTERED * len(distinct) and values.value_counts().min() >= 3
    )
    are_named_or_placed = (
        is_called_a_category(name) or counted or (are_scattered and len(distinct) <= _MOST_CODES)
    )
    return bool(len(distinct) <= _FEW_CODES or (repeated and are_named_or_placed))


def _lies_far_out(code: float, rest: np.ndarray) -> bool:
    """Whether a number such as -9999 or 99 is out of keeping with a column's other values."""
    if not len(rest):
        return abs(code) >= 999
    if code == -1:
        # With 0 and 1, it is a third level.
        return bool(rest.min() >= 0 and rest.max() > 1)
    beyond = rest.min() - code if code < 0 else code - rest.max()
    return bool((code < 0 <= rest.min()) or beyond > max(2 * np.ptp(rest), abs(code) / 2))


def typed_column(
    name: str, texts: pd.Series, is_category: bool | None = None
) -> tuple[pd.Series, list[str]]:
    """One column as floats or as categories, however many; and the notes."""
    column = _Column(name, texts, None)
    column.is_quantity = is_category is False
    values = None if is_category else column.typed()
    notes = [f"Column {name!r}: {note}." for note in column.notes if values is not None]
    return column.texts if values is None else values, notes


def typed_columns(texts: pd.DataFrame, decimal: str | None) -> tuple[pd.DataFrame, list[str]]:
    """The columns that can be tested, with NaN for what is missing; and the notes."""
    # One column with decimal commas shows that 1.090 in another is over a thousand.
    if decimal is None and any(
        math.isnan(number(x, ".")) and math.isfinite(number(x, ","))
        for name in texts
        for x in texts[name].unique()
        if "," in x
    ):
        decimal = ","
    columns = [_Column(name, texts[name], decimal) for name in texts]
    typed = {each.name: values for each in columns if (values := each.typed()) is not None}
    # A table with one code for what is missing would otherwise say so for each of its columns.
    coded: dict[str, list[str]] = {}
    for each in columns:
        for text in each.missing:
            coded.setdefault(text, []).append(each.name)
    notes = [f"Column {each.name!r}: {'; '.join(each.notes)}." for each in columns if each.notes]
    if coded:
        names = list(dict.fromkeys(name for names in coded.values() for name in names))
        notes.insert(
            0, f"{few(list(coded))} taken as missing in {len(names)} column(s): {few(names)}."
        )
    return pd.DataFrame(typed, texts.index), notes
