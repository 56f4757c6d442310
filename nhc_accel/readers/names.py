"""Names stay literal text; this only orders them, and points out those that look like slips."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import datetime

from nhc_accel.intake.networks import natural_order
from nhc_accel.readers.request import Request

# With spaces for every separator. Year-first dates need no entry: their natural order is right.
_DATE_FORMATS = (
    *("%d %m %Y", "%m %d %Y", "%m %Y"),
    *(
        form.replace("%b", month)
        for month in ("%b", "%B")
        for form in ("%d %b %Y", "%d %b %y", "%b %d %Y", "%b %Y", "%b %y", "%Y %b", "%b")
    ),
)


def network_order(names: Sequence[str], where: str, request: Request) -> list[str]:
    """By date if all are dates, else in natural order. `names` is in the order of the file."""
    orders = []
    for form in _DATE_FORMATS:
        try:
            dates = {x: datetime.strptime(re.sub(r"[-./, ]+", " ", x), form) for x in names}
        except ValueError:
            continue
        orders.append(sorted(names, key=dates.__getitem__))
    if any(order != orders[0] for order in orders):
        request.note(
            where,
            f"dates such as {names[0]!r} could have the day or the month first, so the networks "
            "keep the file's order. Write them as 2020-01-31 to have them sorted.",
        )
        return list(names)
    return orders[0] if orders else natural_order(names)


def note_lookalikes(names: Sequence[str], what: str, request: Request) -> None:
    seen: dict[str, str] = {}
    for name in names:
        twin = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if twin != name:
            request.note("", f"{twin!r} and {name!r} look alike, but are two different {what}.")
            return
