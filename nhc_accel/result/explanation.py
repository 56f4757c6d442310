"""Which columns of a subject table go with the networks, the clusters and each split."""

import html
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nhc_accel.intake.checking import SUMMARIES
from nhc_accel.pipeline.record import FitRecord
from nhc_accel.result.wording import cluster_words, split_words
from nhc_accel.support.text import printable
from nhc_accel.tables import variation
from nhc_accel.tables.agreement import (
    SUBJECT,
    agreements,
    cluster_summaries,
    match_sentence,
    median_text,
)
from nhc_accel.tables.association import association, holm
from nhc_accel.tables.joining import joined
from nhc_accel.tables.variables import typed_columns
from nhc_accel.trees.tree import Tree, format_p, leaves_of

LEVEL = 0.05
# A summary whose threshold orders this share of the pairs across a split all but makes the split.
_ORDERED_SHARE = 0.95
_COLUMNS = ["split", "column", "effect", "measure", "p_value", "p_adjusted", "detail"]
_TOP_SPLITS, _CAUTIONS_SHOWN, _COLUMNS_NAMED, _VALUES_NAMED = 5, 3, 6, 3
_NUISANCE = re.compile(
    "(?<![a-z])(site|centre|center|scanner|batch|plate|lab|motion|fd|dvars|depth|coverage)(?![a-z])",
    re.IGNORECASE,
)


@dataclass(frozen=True, eq=False, repr=False)
class Explanation:
    """What a subject table says of a result. Printing it gives the findings as sentences.

    Attributes:
        tests: a row for each split and column: its effect size from 0 to 1, its p-value, that
            adjusted by Holm's method for all these rows, and in words which way it goes.
        checks: the same for the networks' own density, total weight and isolated nodes.
        table: the table with a row for each network, as numbers and categories.
        notes: how the table was joined and read, and what could not be tested.
        cautions: splits that are little more than one of the `checks`.
        top_splits: the paths of the largest splits.
        matches: a row for each column, the best first: its agreement with `labels`, the level
            that it agrees with best, and whether that is a finding.
        of_clusters: what the best-matching column says of each cluster, if it is a finding.
        clusters: the path of each cluster.
        shares: a row for each column, the largest first: its `share` of the variation among the
            networks, the share expected `by_chance`, and a permutation test that respects subjects.
    """

    tests: pd.DataFrame
    checks: pd.DataFrame
    table: pd.DataFrame
    notes: list[str]
    cautions: list[str]
    top_splits: list[str]
    matches: pd.DataFrame | None = None
    of_clusters: tuple[str, ...] = ()
    clusters: tuple[str, ...] = ()
    shares: pd.DataFrame | None = None

    def best(self, split: str = "") -> Any:
        """The row of `tests` with the least p-value at a split, if it is significant; else None."""
        at_split = self.tests[(self.tests["split"] == split) & (self.tests["p_adjusted"] <= LEVEL)]
        return (
            at_split.sort_values(["p_value", "effect"], ascending=[True, False]).iloc[0]
            if len(at_split)
            else None
        )

    def headline(self) -> str:
        """Which column matches the whole partition, and how well; "" if there is nothing to say."""
        if self.matches is not None and self.matches["is_finding"].any():
            return match_sentence(self.matches.iloc[0], len(self.clusters))
        has_both = len(self.table.columns) and len(self.clusters) > 1
        return "No column of the table matches the clusters." if has_both else ""

    def leading_columns(self) -> pd.DataFrame:
        """The rows of `shares` that are significant."""
        shares = pd.DataFrame(columns=variation.COLUMNS) if self.shares is None else self.shares
        return shares[shares["p_adjusted"] <= LEVEL]

    def variation(self) -> str:
        """Which columns go with how the networks differ, and whether to adjust for any."""
        leading = self.leading_columns()
        if not len(leading):
            tested = self.shares is not None and len(self.shares)
            return "No column goes with the variation among the networks." if tested else ""
        shares = [f"{row.column} {row.share:.1%}" for row in leading.itertuples()]
        listed = ", ".join(shares[:_COLUMNS_NAMED] + ["..."] * (len(shares) > _COLUMNS_NAMED))
        sentence = f"Shares of the variation among the networks: {listed}."
        if _is_nuisance(leading["column"].iloc[0]):
            names = list(filter(_is_nuisance, leading["column"]))[:2]
            sentence += f" If that is a nuisance, adjust={names} (--adjust) takes it out."
        return sentence

    def sentence(self, split: str) -> str:
        """What goes with the split at this path."""
        name = f"The split of {split_words(self.clusters, split)}" if self.clusters else "The split"
        if self.best(split) is None:
            return f"{name} goes with no column of the table."
        # Columns go with each other, so the one that says most of the networks comes first.
        places = {x: k for k, x in enumerate(self.leading_columns()["column"])}
        found = self.tests[(self.tests["split"] == split) & (self.tests["p_adjusted"] <= LEVEL)]
        row, *others = sorted(
            found.to_dict("records"),
            key=lambda x: (places.get(x["column"], len(places)), x["p_value"], -x["effect"]),
        )
        also = f" It also goes with {', '.join(x['column'] for x in others)}." if others else ""
        p = format_p(math.log(max(row["p_adjusted"], 1e-300)))
        effect = f"{row['measure']} {row['effect']:.2f}, adjusted {p}"
        return f"{name} goes with {row['column']} ({effect}): {row['detail']}.{also}"

    def __repr__(self) -> str:
        splits = [self.sentence(x) for x in self.top_splits if self.best(x) is not None]
        lines = [self.variation(), self.headline(), *splits]
        lines += [*self.cautions[:_CAUTIONS_SHOWN], *self.notes]
        return "\n".join(map(printable, filter(None, lines)))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _is_nuisance(name: str) -> bool:
    return bool(_NUISANCE.search(name))


def _detail(column: pd.Series, side: np.ndarray, branches: list[str]) -> str:
    """Branch 1 first, as in the name of the split."""
    if column.dtype != "category":
        medians = (f"{median_text(column[side == k])} in {branches[k]}" for k in (1, 0))
        return "the median is " + ", and ".join(medians)
    shares, texts = [column[side == k].value_counts(normalize=True) for k in (0, 1)], []
    for k in (1, 0):
        leading = (shares[k] - shares[1 - k]).sort_values(ascending=False, kind="stable")
        chosen = leading.index[(leading > 0) & (leading >= leading.iloc[0] / 2)]
        if not len(chosen):
            return "the same shares in both"
        chosen = chosen[:_VALUES_NAMED]
        listed = " or ".join(map(str, chosen))
        texts.append(f"{listed} in {shares[k][chosen].sum():.0%} of {branches[k]}")
    return ", and ".join(texts)


def _tests(tree: Tree, table: pd.DataFrame, subjects: np.ndarray) -> pd.DataFrame:
    rows, clusters = [], leaves_of(tree)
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
                        _detail(column, side, [cluster_words(clusters, path + k) for k in "01"]),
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
        if max(ordered, 1 - ordered) >= _ORDERED_SHARE:
            cautions.append(
                f"The split of {split_words(leaves_of(tree), row.split)} may be little more than "
                f"{row.column}, which alone tells them apart: {row.detail}. Check that this is "
                "not just the quality or the amount of data."
            )
    return cautions


def _own_summaries(summaries: np.ndarray | None) -> pd.DataFrame:
    """Without the total weight where that only repeats the density, as in 0/1 networks."""
    if summaries is None:
        return pd.DataFrame()
    measured = pd.DataFrame(summaries.T, columns=SUMMARIES)
    density, total = measured["density"], measured["total weight"]
    repeats = np.allclose(total * density.sum(), density * total.sum())
    return measured.drop(columns="total weight") if repeats else measured


def explain(
    result: FitRecord, table: Any, on: str | None, subject: str | None, **reading: Any
) -> Explanation:
    tree, labels = result.tree, result.labels
    texts, subject_names, notes = joined(table, result.names, on, subject, **reading)
    if subject is None and result.study.subjects and result.study.series is None:
        subject_names = np.array(result.study.subjects, object)
    columns, typing_notes = typed_columns(texts, reading.get("decimal"))
    notes += typing_notes
    subjects, matched = pd.factorize(subject_names)[0], columns
    repeated = np.bincount(subjects) > 1
    if repeated.any():
        together = pd.Series(labels).groupby(subjects).nunique().to_numpy() == 1
        notes.append(
            f"The networks are of {len(repeated):,} subjects, and the tests count each once. Of "
            f"the {repeated.sum():,} with several networks, {(together & repeated).sum():,} have "
            "all in one cluster."
        )
        named = pd.Categorical([x if isinstance(x, str) else None for x in subject_names])
        matched = pd.DataFrame({SUBJECT: named} | dict(columns.items()))
    if result.study.series is not None and len(columns.columns):
        notes.append("The tests take networks for independent, so in a series they are hopeful.")
    if result.summaries is None:
        notes.append(
            "This result is too old to hold the networks' densities, so they were not checked."
        )
    measured = _own_summaries(result.summaries)
    tests, checks = _tests(tree, columns, subjects), _tests(tree, measured, subjects)
    significant = set(tests["column"][tests["p_adjusted"] <= LEVEL])
    matches = agreements(matched, labels, result.levels, subjects, significant)
    leading = matches["column"][matches["is_finding"]]
    splits = sorted((x for x in tree.values() if not x.is_leaf), key=lambda node: -node.size)
    return Explanation(
        tests,
        checks,
        columns,
        notes,
        _cautions(tree, measured, checks),
        [node.path for node in splits[:_TOP_SPLITS]],
        matches,
        cluster_summaries(matched[leading.iloc[0]], labels) if len(leading) else (),
        tuple(result.clusters),
        variation.shares_of_variation(
            result.sample_distances, columns.iloc[result.sample], subjects[result.sample]
        ),
    )
