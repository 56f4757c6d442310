"""Names stay literal text; this only orders them, and points out those that look like slips."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta

from nhc_accel.readers.networks import natural_order
from nhc_accel.readers.request import Request

# With spaces for every separator.
_DATE_FORMATS = (
    *(f"{order} {year}" for order in ("%d %m", "%m %d") for year in ("%Y", "%y")),
    "%m %Y",
    *(
        form.replace("%b", month)
        for month in ("%b", "%B")
        for form in ("%d %b %Y", "%d %b %y", "%b %d %Y", "%b %Y", "%b %y", "%Y %b", "%b")
    ),
)
_TIME_OF_DAY = re.compile(
    r"[ T,]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?(?:([ap])m)?$", re.IGNORECASE
)
_DATE_IN_A_NAME = re.compile(
    r"(?<!\d)(1[5-9]\d\d|20\d\d)[-_./]?(0[1-9]|1[0-2])(?:[-_./]?([0-3]\d))?"
    r"(?:[T _-]?(\d\d)(?::?(\d\d))?(?::?(\d\d))?)?(?!\d)"
)


def _moment(text: str, form: str) -> datetime:
    clock = _TIME_OF_DAY.search(text)
    day = datetime.strptime(
        re.sub(r"[-./, ]+", " ", text[: clock.start()] if clock else text), form
    )
    if clock is None:
        return day
    hours = int(clock[1]) % 12 + 12 * (clock[4] in "pP") if clock[4] else int(clock[1])
    return day + timedelta(hours=hours, minutes=int(clock[2]), seconds=float(clock[3] or 0))


def date_readings(texts: Sequence[str]) -> list[list[datetime]]:
    """The texts as moments, in each form that fits them all. Four-digit years come first in none
    of these forms, since then the natural order is right."""
    # Only with hyphens does a two-digit year come first.
    has_hyphens = all("-" in text for text in texts[:1])
    forms = (*_DATE_FORMATS, "%y %m %d") if has_hyphens else _DATE_FORMATS
    readings = []
    for form in forms:
        with suppress(ValueError):
            readings.append([_moment(text, form) for text in texts])
    return readings


def network_order(
    names: Sequence[str],
    where: str,
    request: Request,
    otherwise: Callable[[Sequence[str]], list[str]] = natural_order,
) -> list[str]:
    """By date if all are dates. `names` is in the order of the file."""
    orders = [
        [name for _, name in sorted(zip(moments, names, strict=True))]
        for moments in date_readings(names)
    ]
    if any(order != orders[0] for order in orders):
        request.note(
            where,
            f"dates such as {names[0]!r} could have the day or the month first, so the networks "
            "keep the file's order. Write them as 2020-01-31 to have them sorted.",
        )
        return list(names)
    if orders:
        return orders[0]
    request.given_order = list(names) if otherwise is natural_order else []
    return otherwise(names)


def note_lookalikes(names: Sequence[str], what: str, request: Request) -> None:
    seen: dict[str, str] = {}
    for name in names:
        twin = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if twin != name:
            request.note("", f"{twin!r} and {name!r} look alike, but are two different {what}.")
            return


def are_numbered_in_order(names: Sequence[str]) -> bool:
    """Whether they differ only in one number, or in several of which the first is a year."""
    if len({re.sub(r"-?\d+(\.\d+)?", "#", name) for name in names}) > 1:
        return False
    numbers = zip(*(re.findall(r"\d+(?:\.\d+)?", name) for name in names), strict=True)
    varying = [values for values in numbers if len(set(values)) > 1]
    return len(varying) <= 1 or all(re.fullmatch(r"(1[5-9]|20)\d\d", x) for x in varying[0])


def are_times(names: Sequence[str]) -> bool:
    """Whether these are dates, years or numbered periods, which have an order of their own."""
    dated = r"(1[5-9]|20)\d\d([-/.]?[QW]?\d\d?([-/.]?\d\d?)?([T ].*)?)?"
    numbered = r"(t|time|hour|day|week|month|year|period|wave|step)[-_ ]?\d+"
    if all(re.fullmatch(f"{dated}|{numbered}", name, re.IGNORECASE) for name in names):
        return len(names) > 1
    return bool(dates_in(names) or date_readings(names))


def dates_in(names: Sequence[str]) -> tuple[list[datetime], list[str]] | None:
    """The moment in each name, such as x_2019_01_07, and the rest of it; None if one has none."""
    found = [_DATE_IN_A_NAME.search(name) for name in names]
    matches = [match for match in found if match]
    if names and len(matches) == len(names):
        with suppress(ValueError):
            numbers = (
                [int(x or least) for x, least in zip(y.groups(), "011000", strict=True)]
                for y in matches
            )
            moments = [datetime(a, b, c, d, e, f) for a, b, c, d, e, f in numbers]
            return moments, [x.string[: x.start()] + x.string[x.end() :] for x in matches]
    readings = date_readings(names)
    orders = {tuple(sorted(range(len(names)), key=moments.__getitem__)) for moments in readings}
    return (readings[0], [""] * len(names)) if len(orders) == 1 else None
