"""Which columns of a subject table go with which split."""

import html
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nhc_accel.intake.checking import SUMMARIES
from nhc_accel.intake.networks import few
from nhc_accel.readers.weights import number
from nhc_accel.result.association import association, holm
from nhc_accel.result.joining import joined
from nhc_accel.stopping.tree import Tree, format_p

LEVEL = 0.05
_MISSING = ("", "n/a", "nan", "null", "#n/a")
# Whole numbers with this few values are codes, as for a site; text with more is free text.
_FEW_CODES, _MOST_CATEGORIES = 6, 100
# A summary whose threshold orders this share of the pairs across a split all but makes the split.
_ALL_BUT = 0.95
_COLUMNS = ["split", "column", "effect", "measure", "p_value", "p_adjusted", "detail"]


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """Attributes:
    tests: a row for each split and column: its effect size from 0 to 1, its p-value, that
        adjusted by Holm's method for all these rows, and in words which way it goes.
    checks: the same for the networks' own density, total weight and isolated nodes.
    table: the table with a row for each network, as numbers and categories.
    notes: what did not match or could not be tested.
    cautions: splits that are little more than one of the `checks`.
    top_splits: the paths of the largest splits.
    """

    tests: pd.DataFrame
    checks: pd.DataFrame
    table: pd.DataFrame
    notes: list[str]
    cautions: list[str]
    top_splits: list[str]
    of_clusters: tuple[str, ...] = ()

    def best(self, split: str = "") -> Any:
        """The row of `tests` with the least p-value at a split, if it is significant; else None."""
        own = self.tests[(self.tests["split"] == split) & (self.tests["p_adjusted"] <= LEVEL)]
        return (
            own.sort_values(["p_value", "effect"], ascending=[True, False]).iloc[0]
            if len(own)
            else None
        )

    def sentence(self, split: str) -> str:
        if (row := self.best(split)) is None:
            return f"{split_name(split)} goes with no column of the table."
        p = format_p(math.log(max(row["p_adjusted"], 1e-300)))
        effect = f"{row['measure']} {row['effect']:.2f}, adjusted {p}"
        return f"{split_name(split)} goes with {row['column']} ({effect}): {row['detail']}."

    def __repr__(self) -> str:
        sentences = map(self.sentence, self.top_splits if len(self.table.columns) else ())
        return "\n".join([*self.notes, *sentences, *self.cautions])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def split_name(path: str) -> str:
    return f"The split of {path}" if path else "The top split"


def _typed(texts: pd.Series) -> pd.Series | None:
    """As numbers or categories, with NaN for what is missing; None for free text."""
    texts = texts.mask(texts.str.casefold().isin(_MISSING))
    distinct = texts.dropna().unique().tolist()
    for mark in ".,":
        numbers = {text: number(text, mark) for text in distinct if text != "NA"}
        if numbers and all(map(math.isfinite, numbers.values())):
            if len(numbers) > _FEW_CODES or any(value % 1 for value in numbers.values()):
                return texts.map(numbers).astype(float)
            return texts.mask(texts == "NA").astype("category")
    if len(distinct) <= min(_MOST_CATEGORIES, max(2, texts.count() // 2)):
        return texts.astype("category")
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    return dates.dt.year + dates.dt.dayofyear / 366 if dates.count() == texts.count() else None


def _detail(column: pd.Series, side: np.ndarray, path: str) -> str:
    if column.dtype != "category":
        return " and ".join(f"median {column[side == k].median():.3g} in {path}{k}" for k in (0, 1))
    shares = [column[side == k].value_counts(normalize=True) for k in (0, 1)]
    texts = []
    for k, own in enumerate(shares):
        leading = (own - shares[1 - k]).sort_values(ascending=False, kind="stable")
        chosen = leading.index[(leading > 0) & (leading >= leading.iloc[0] / 2)][:3]
        texts.append(f"{path}{k} is {own[chosen].sum():.0%} {' or '.join(map(str, chosen))}")
    return ", and ".join(texts) if len(chosen) else "the same shares in both"


def _tests(tree: Tree, table: pd.DataFrame, subjects: np.ndarray) -> pd.DataFrame:
    rows = []
    for path, node in tree.items():
        for name in table if not node.is_leaf else ():
            column = table[name].iloc[node.members].dropna()
            members, categorical = column.index.to_numpy(), column.dtype == "category"
            side = np.isin(members, tree[path + "1"].members)
            values = (column.cat.codes if categorical else column).to_numpy()
            if (found := association(side, values, categorical, subjects[members])) is not None:
                measure = "Cramér's V" if categorical else "rank correlation"
                rows.append(
                    (
                        path,
                        name,
                        found.effect,
                        measure,
                        found.p_value,
                        1.0,
                        _detail(column, side, path),
                    )
                )
    tests = pd.DataFrame(rows, columns=_COLUMNS)
    return tests.assign(p_adjusted=holm(tests["p_value"].to_numpy(float)))


def _cautions(tree: Tree, summaries: pd.DataFrame, checks: pd.DataFrame) -> list[str]:
    cautions = []
    significant = checks[checks["p_adjusted"] <= LEVEL].sort_values(
        "effect", ascending=False, kind="stable"
    )
    for row in significant.drop_duplicates("split").sort_index().itertuples():
        ranks = summaries[row.column].iloc[tree[row.split].members].rank()
        ones = tree[row.split + "1"].members
        ordered = (ranks[ones].mean() - (len(ones) + 1) / 2) / (len(ranks) - len(ones))
        if max(ordered, 1 - ordered) >= _ALL_BUT:
            cautions.append(
                f"{split_name(row.split)} may be little more than {row.column}, which alone tells "
                f"its branches apart ({row.detail}). That is often scan quality or sequencing "
                "depth."
            )
    return cautions


def explain(
    tree: Tree,
    names: list[str],
    labels: np.ndarray,
    summaries: np.ndarray | None,
    table: Any,
    on: str | None,
    subject: str | None,
) -> Explanation:
    texts, subjects, notes = joined(table, names, on, subject)
    typed = {name: _typed(texts[name]) for name in texts}
    if untested := [name for name, column in typed.items() if column is None]:
        notes.append(f"Not tested, as nearly every value differs: {few(untested)}.")
    columns = pd.DataFrame({k: v for k, v in typed.items() if v is not None}, texts.index)
    repeated = np.bincount(subjects) > 1
    if repeated.any():
        together = pd.Series(labels).groupby(subjects).nunique().to_numpy() == 1
        notes.append(
            f"The networks are of {len(repeated):,} subjects, and the tests count each once. Of "
            f"the {repeated.sum():,} with several networks, {(together & repeated).sum():,} have "
            "all in one cluster."
        )
    own = pd.DataFrame() if summaries is None else pd.DataFrame(summaries.T, columns=SUMMARIES)
    if summaries is None:
        notes.append(
            "This result is too old to hold the networks' densities, so they were not checked."
        )
    elif np.allclose(
        own["total weight"] * own["density"].sum(), own["density"] * own["total weight"].sum()
    ):
        own = own.drop(columns="total weight")
    checks = _tests(tree, own, subjects)
    splits = sorted((x for x in tree.values() if not x.is_leaf), key=lambda node: -node.size)
    tests = _tests(tree, columns, subjects)
    return Explanation(
        tests, checks, columns, notes, _cautions(tree, own, checks), [x.path for x in splits[:5]]
    )
