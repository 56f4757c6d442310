"""Finds an edge table's header row, and which column is which."""

import re
from dataclasses import dataclass
from typing import Any

from nhc_accel.intake.networks import few
from nhc_accel.readers.request import Request, option
from nhc_accel.readers.table import Table, cell_text
from nhc_accel.readers.weights import is_number

_WORDS = {
    "source": "source src from origin orig sender exporter node1 nodea",
    "target": "target tgt dst dest destination to receiver recipient importer node2 nodeb",
    "network": "network graph layer subject participant scan session sample snapshot month year "
    "date time period week day quarter wave",
    "weight": "weight weights value count flow num strength amount volume frequency",
}
# Too short to trust inside a longer name, or anywhere but in a table's first row.
_SHORT_NAMES = {
    "source": "i u row",
    "target": "j v col column",
    "network": "t net",
    "weight": "w n",
}
_INDEX_NAMES = ("", "id", "index", "unnamed0")
_HEADER_ROWS, _SAMPLE_ROWS = 50, 200


@dataclass(frozen=True)
class Layout:
    body: Table
    source: int
    target: int
    weight: int | None
    network: list[int]
    has_header: bool


def _squeezed(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _matches(role: str, names: list[str], *, loosely: bool = True) -> list[int]:
    """Columns named for `role`: by its own name, else by a synonym, else by a word in the name."""
    words = _WORDS[role].split()
    tests = [lambda name: _squeezed(name) == role, lambda name: _squeezed(name) in words]
    if loosely:
        tests.append(lambda name: _squeezed(name) in _SHORT_NAMES[role].split())
        tests.append(
            lambda name: any(w.casefold() in words for w in re.findall("[A-Z]?[a-z]+|[A-Z]+", name))
        )
    return next((found for test in tests if (found := _where(names, test))), [])


def _where(names: list[str], test: Any) -> list[int]:
    return [k for k, name in enumerate(names) if test(name)]


def _named(given: Any, names: list[str]) -> list[int]:
    text = cell_text(given)
    exact = _where(names, lambda name: name == text)
    return exact or _where(names, lambda name: name.casefold() == text.casefold())


def first_full_row(table: Table) -> int:
    """The first row that is not a comment or, with fewer cells than the rest, a title."""
    counts = [sum(map(bool, table.texts(row))) for row in range(min(len(table), _SAMPLE_ROWS))]
    usual = max(reversed(counts), key=counts.count)
    for row, count in enumerate(counts[:_HEADER_ROWS]):
        texts = table.texts(row)
        looks_like_data = count > 1 and any(map(is_number, texts[:1]))
        if not texts[0].startswith(("#", "%")) and (count == usual or looks_like_data):
            return row
    return 0


def _header_texts(table: Table, row: int) -> list[str]:
    texts = table.texts(row)
    return [*texts[1:], ""] if texts[0] in ("#", "%") else [texts[0].lstrip("#% "), *texts[1:]]


def header_row(table: Table, request: Request) -> int | None:
    """The row that names the source and target columns, if there is one."""
    if request.header is False or not len(table):
        return None
    first = first_full_row(table)
    found = None
    for row in range(min(len(table), _HEADER_ROWS)):
        names = _header_texts(table, row)
        source, target = (
            _named(given, names) if isinstance(given, str) and not given.isdigit() else
            _matches(role, names, loosely=row <= first)
            for role, given in (("source", request.source), ("target", request.target))
        )  # fmt: skip
        if source and target and len({*source, *target}) > 1:
            # A title may mention "from" and "to" too; the header is the last such row.
            found = row
            if row >= first:
                break
    # A comment is a header only if it has a name for each column and no more.
    if found is not None and table.texts(found)[0].startswith(("#", "%")):
        cells = [sum(map(bool, t)) for t in (_header_texts(table, found), table.texts(first))]
        return found if cells[0] == cells[1] else None
    return found


def find_layout(table: Table, request: Request, *, long: bool) -> Layout:
    """`long` is for a file that must hold all the networks, and so needs a network column."""
    row = header_row(table, request)
    recognised = row is not None
    row = first_full_row(table) if row is None else row
    table = table.below_titles(row, request).tidied() if row else table
    has_header = recognised or _is_header(table, request)
    names = _header_texts(table, 0) if has_header else [""] * table.width
    body = table.rows(slice(int(has_header), None))
    _refuse_surplus_cells(table, body, names if has_header else table.texts(0))
    chooser = _Chooser(table, body, names, request)
    given = {role: chooser.given(role) for role in _WORDS}
    misplaced = any(_matches(role, names[:2], loosely=False) for role in ("weight", "target"))
    in_order = not (recognised or long or misplaced) and table.width in (2, 3)
    source, target = (
        given[role] or chooser.recognise(role) or chooser.at(position, role, in_order)
        for position, role in enumerate(("source", "target"))
    )
    network, weight = (
        given[role] if getattr(request, role) is not None else chooser.recognise(role)
        for role in ("network", "weight")
    )
    if long and not network and request.network is None:
        network = chooser.leftover_network(weight_known=bool(weight) or request.weight is False)
    if not weight and request.weight is None:
        weight = chooser.leftover_weight(any_text=in_order)
    if has_header:
        roles = {"source": source, "target": target, "network": network, "weight": weight}
        used = (f"{role} {few([names[k] for k in ks]) or 'none'}" for role, ks in roles.items())
        request.inform(f"Columns: {', '.join(used)}.")
    return Layout(body, source[0], target[0], weight[0] if weight else None, network, has_header)


def _refuse_surplus_cells(table: Table, body: Table, first: list[str]) -> None:
    """Cells beyond the first row's last mean a stray separator, such as a decimal comma."""
    named = max((k + 1 for k, text in enumerate(first) if text), default=0)
    for column in range(max(named, 3), table.width):
        codes, texts = body.coded(column)
        if (filled := (texts != "")[codes]).any():
            row = int(filled.argmax())
            raise ValueError(
                f"{body.place(row)}: {body.texts(row)} has more cells than {first[:named]}. Name "
                "every column, quote values that hold the separator, or set "
                f"{option('separator', 'CHARACTER')}."
            )


def _is_header(table: Table, request: Request) -> bool:
    """Whether a first row with no known names is a header: all words, above some numbers."""
    if request.header is not None:
        return request.header
    first = table.texts(0)
    if any(map(is_number, first)) or len(table) < 2:
        return False
    below = [table.texts(row) for row in range(1, min(len(table), _SAMPLE_ROWS))]
    if set(first[:2]) & {cell for texts in below for cell in texts}:
        return False
    return any(all(map(is_number, column)) for column in zip(*below, strict=True))


class _Chooser:
    """Hands out columns, each to one role."""

    def __init__(self, table: Table, body: Table, names: list[str], request: Request) -> None:
        self._place, self._body, self._names, self._request = table.place(0), body, names, request
        self._seen = table.texts(0)
        self._free = list(range(len(names)))

    def _refuse(self, problem: str, role: str, otherwise: str = "") -> ValueError:
        return ValueError(
            f"{self._place}: {problem} among {few(self._seen, 12)}. Give its name or its position "
            f"from 1 with {option(role, 'COLUMN')}{otherwise}."
        )

    def _take(self, columns: list[int]) -> list[int]:
        self._free = [k for k in self._free if k not in columns]
        return columns

    def given(self, role: str) -> list[int]:
        value = getattr(self._request, role)
        if value is None or value is False:
            return []
        columns = []
        for one in value if isinstance(value, list | tuple) else [value]:
            found = _named(one, self._names)
            if not found and str(one).isdigit():
                found = [int(one) - 1]
            if len(found) != 1 or found[0] not in self._free:
                raise self._refuse(f"the {role} column {one!r} is not one unused column", role)
            columns += self._take(found)
        return columns

    def recognise(self, role: str) -> list[int]:
        names = [name if k in self._free else "" for k, name in enumerate(self._names)]
        found = _matches(role, names)
        if len(found) > 1:
            candidates = few([self._names[k] for k in found])
            joined = ", repeated to combine several" if role == "network" else ""
            raise self._refuse(f"{candidates} could each be the {role} column", role, joined)
        return self._take(found)

    def at(self, position: int, role: str, allowed: bool) -> list[int]:
        if not allowed or position not in self._free:
            raise self._refuse(f"no {role} column was recognised", role)
        return self._take([position])

    def _leftovers(self) -> tuple[list[int], list[int]]:
        """The unused columns that hold numbers, and those that hold text."""
        sample = [self._body.texts(row) for row in range(min(len(self._body), _SAMPLE_ROWS))]
        numeric: list[int] = []
        text: list[int] = []
        for k in self._free:
            filled = [texts[k] for texts in sample if texts[k]]
            if filled and not (any(self._names) and _squeezed(self._names[k]) in _INDEX_NAMES):
                mostly_numbers = 2 * sum(map(is_number, filled)) >= len(filled)
                (numeric if mostly_numbers else text).append(k)
        return numeric, text

    def leftover_network(self, *, weight_known: bool) -> list[int]:
        numeric, text = self._leftovers()
        candidates = numeric + text if weight_known else text
        if len(candidates) != 1:
            raise self._refuse(
                "no network column was recognised",
                "network",
                "; if each file is one network, pass their folder, or --network none for this one",
            )
        return self._take(candidates)

    def leftover_weight(self, *, any_text: bool) -> list[int]:
        numeric, _ = self._leftovers()
        if len(numeric) > 1:
            raise self._refuse("no weight column was recognised", "weight", ", or --weight none")
        return self._take(list(self._free) if any_text else numeric)
