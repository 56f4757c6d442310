"""What the data cannot show. Each check names the doubt, and the option that settles it."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nhc_accel.readers.numbers import is_number, number
from nhc_accel.readers.request import Request, option

_APPLIES_TO = {
    **dict.fromkeys(("source", "target", "network"), "tables of edges"),
    **dict.fromkeys(("timezone", "empty_periods"), "events that are gathered by a period"),
    **dict.fromkeys(("kind", "header", "decimal"), "tables"),
    **dict.fromkeys(("encoding", "separator"), "text files"),
    "weight": "tables of edges and graphs",
    "key": "files with several variables or sheets",
    "network_axis": "arrays with three axes",
    "triangle": "flattened networks",
    "pick": "input with an extra axis",
}
# A value holds totals if it is the sum of the others this often, in this many groups or more.
_USUALLY = 0.8
_FEWEST_TOTALS = 3
_ROUNDING = 0.005


def note_unused(options: dict[str, Any], request: Request) -> None:
    for name, inputs in _APPLIES_TO.items():
        is_given = name in options and options[name] != getattr(Request, name)
        if is_given and name not in request.used:
            flag = name.replace("_", "-")
            request.note(
                "", f"--{flag} played no part in reading the networks: it is for {inputs}."
            )


def note_negative_code(request: Request) -> None:
    if len(request.negatives) == 1 and (code := min(request.negatives)) < 0:
        request.note(
            "",
            f"Every negative weight is {code:g}, among whole counts. It makes the networks signed; "
            f"if it marks a suppressed value, pass {option('negative', 'drop')}.",
        )


def total_among(groups: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> int | None:
    """The code whose row holds the sum of the other rows of its group, if there is one."""
    groups = pd.factorize(groups)[0]
    weights = np.nan_to_num(weights)
    rest = np.bincount(groups, weights)[groups] - weights
    has_parts = np.bincount(groups, weights > 0)[groups] > 2
    # Small counts add up by chance.
    telling = has_parts & (weights > 2)
    is_sum = telling & (np.abs(rest - weights) <= _ROUNDING * weights)
    sums = np.bincount(codes, is_sum)
    chances = np.bincount(codes, has_parts)
    found = (sums >= _FEWEST_TOTALS) & (sums >= _USUALLY * chances)
    # Rows that are all alike are one observation, however many they are.
    return int(found.argmax()) if found.any() and np.ptp(weights[is_sum]) else None


def note_respelled_ends(sources: np.ndarray, targets: np.ndarray, request: Request) -> None:
    """For sources and targets with no id in common."""

    def plain(text: str) -> str:
        text = f"{number(text):.17g}" if is_number(text) else text
        words = r"(?i)^(from|to|orig(in)?|dest(ination)?|[odx])(?=[\W_\d])|\.0$"
        return re.sub(r"[\W_]", "", re.sub(words, "", text)).casefold().lstrip("0")

    known = {plain(text): text for text in sources}
    alike = [(known[plain(text)], text) for text in targets if plain(text) in known]
    if 2 * len(alike) > len(targets):
        request.note(
            "",
            f"No source is a target, but {alike[0][0]!r} and {alike[0][1]!r} look like one node. "
            "Write them alike or, if they are two, pass --bipartite.",
        )
    else:
        request.inform("No source is ever a target. --bipartite keeps the two sets apart.")


def note_unsteady_pairs(keys: np.ndarray, n: int, networks: np.ndarray, request: Request) -> None:
    """If each network gives a pair one way only, but they do not agree on which."""
    i, j = np.divmod(keys, n)
    pairs = pd.unique(keys)
    turned = np.isin(j * n + i, pairs) & (i != j)
    if not turned.any():
        return
    rows = pd.DataFrame({"network": networks, "pair": np.minimum(keys, j * n + i), "way": i < j})
    if not rows[turned].drop_duplicates().duplicated(["network", "pair"]).any():
        request.note(
            "",
            "Each network gives a pair in one direction, but not all in the same. If direction "
            "matters, pass --directed; --no-directed says that it does not.",
        )


def note_measures(folder: Path, files: list[Path], request: Request) -> None:
    """If the files' names are the same stems with several endings."""
    stems: dict[str, set[str]] = {}
    for file in files:
        if match := re.fullmatch(r"(.*\d)(\D*[^\W\d_]\D*\.\w+)", file.name):
            stems.setdefault(match[2], set()).add(match[1])
    count = len(next(iter(stems.values()), ()))
    if len(stems) > 1 and 1 < count == len(set().union(*stems.values())) == len(files) / len(stems):
        patterns = ", ".join(f"'{folder / f'*{ending}'}'" for ending in sorted(stems)[:6])
        request.note(
            "",
            f"The names are {count} stems x {len(stems)} endings, and all were read. If the "
            f"endings are different measures, pass a pattern for one: {patterns}.",
        )
