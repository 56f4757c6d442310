"""Keeps the columns that identify people out of a report, and says what it does hold."""

from dataclasses import replace

import numpy as np
import pandas as pd

from nhc_accel.readers.networks import few
from nhc_accel.readers.roles import is_id_name, squeezed, words_of
from nhc_accel.result.explanation import Explanation
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.result.withheld import WITHHELD

_PERSONAL_WORDS = (
    "surname forename initials birth born dob yob birthday birthdate birthyear email mail "
    "phone telephone mobile address street zip zipcode postcode postal ssn mrn nhs passport "
    "insurance fullname firstname lastname"
)
_OF_PEOPLE = "patient participant subject owner person user"
# These have names and ids too.
_OF_THINGS = "site centre center scanner batch group study task condition strain device cohort"
# A category identifies people if it has many values, and each has only a few networks.
_MANY_VALUES = 8
_FEW_NETWORKS = 4


def _identifies(name: str, column: pd.Series, result: Hierarchy) -> bool:
    words = {squeezed(name), *words_of(name)}
    if not words.isdisjoint(_PERSONAL_WORDS.split()):
        return True
    is_of_things = words.isdisjoint(_OF_PEOPLE.split()) and not words.isdisjoint(_OF_THINGS.split())
    # A study's id is often each participant's own.
    is_shared_by_many = is_of_things and column.count() > 2 * column.nunique()
    if (is_id_name(name) or "name" in words) and not is_shared_by_many:
        return True
    if column.dtype != "category" or column.nunique() < _MANY_VALUES:
        return False
    people_with_each = (
        pd.Series(result.study_design.independent_units).groupby(column, observed=True).nunique()
    )
    has_subjects = result.study_design.subjects is not None
    is_one_each = has_subjects and np.median(people_with_each) == 1
    return bool(
        is_one_each or (column.count() <= _FEW_NETWORKS * column.nunique() and not is_of_things)
    )


def without_identifying_columns(
    explanation: Explanation, result: Hierarchy
) -> tuple[Explanation, list[str]]:
    """Also returns the names of those columns."""
    table = explanation.table
    withheld = [name for name in table if _identifies(name, table[name], result)]
    if not withheld:
        return explanation, []

    def others(frame: pd.DataFrame | None) -> pd.DataFrame | None:
        return None if frame is None else frame[~frame["column"].isin(withheld)]

    matches = explanation.matches
    is_best_withheld = (
        matches is not None and len(matches) and matches["column"].iloc[0] in withheld
    )
    return replace(
        explanation,
        table=table.drop(columns=withheld),
        tests=others(explanation.tests),
        matches=others(matches),
        shares=others(explanation.shares),
        of_recordings=others(explanation.of_recordings),
        of_clusters=() if is_best_withheld else explanation.of_clusters,
        # A note on how a column was read can quote its values.
        notes=[x for x in explanation.notes if not any(repr(name) in x for name in withheld)],
    ), withheld


def what_a_report_holds(
    result: Hierarchy, explanation: Explanation | None, withheld: list[str]
) -> str:
    """To follow "It holds"."""
    has_table = explanation is not None and len(explanation.table.columns) > 0
    is_numbered = WITHHELD in result.options
    if is_numbered and not has_table:
        return "no name, single network or value of a table, and calls the networks by number"
    labels = "numbers" if is_numbered else "names"
    held = f"the networks' {labels} and the differences between clusters"
    if explanation is not None and has_table:
        held += f", and each one's {few(list(explanation.table), 40)}"
    return (
        f"{held} (but not {few(withheld, 40)}, which could identify people)" if withheld else held
    )
