"""Which columns of a subject table go with the networks, the clusters and each split."""

import math
import re
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nhc_accel.method.dependence import Dependence, first_of_each
from nhc_accel.readers.networks import few
from nhc_accel.result import timeline
from nhc_accel.result.wording import cluster_words, share_and_chance, split_words
from nhc_accel.rows.checking import SUMMARIES
from nhc_accel.rules.tree import Tree, format_p, leaves_of
from nhc_accel.support.display import notebook_html
from nhc_accel.support.text import printable
from nhc_accel.tables import variation
from nhc_accel.tables.agreement import (
    SUBJECT,
    agreements,
    cluster_summaries,
    match_sentence,
    median_text,
)
from nhc_accel.tables.association import LEVEL, association, basis_of, can_be_tested, holm
from nhc_accel.tables.joining import joined
from nhc_accel.tables.variables import typed_columns

if TYPE_CHECKING:
    from nhc_accel.result.hierarchy import Hierarchy

# A summary whose threshold orders this share of the pairs across a split all but makes the split.
_ORDERED_SHARE = 0.95
_COLUMNS = ["split", "column", "effect", "measure", "p_value", "p_adjusted", "detail"]
_TOP_SPLITS = 5
_CAUTIONS_SHOWN = 3
_COLUMNS_NAMED = 6
_VALUES_NAMED = 3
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
        checks: the same for the networks' own density, total weight and isolated nodes, and
            for their numbers of samples and of missing nodes.
        table: the table with a row for each network, as numbers and categories.
        notes: how the table was joined and read, and what could not be tested.
        cautions: splits that are little more than one of the `checks`.
        top_splits: the paths of the largest splits.
        matches: a row for each column, the best first: its agreement with `labels`, the level
            that it agrees with best, and whether that is a finding.
        of_clusters: what the best-matching column says of each cluster, if it is a finding.
        clusters: the path of each cluster.
        shares: a row for each column, the largest first: its `share` of the variation among the
            networks, the share expected `by_chance`, and a test. Both rest on shuffles that keep
            subjects and time together.
        of_recordings: for a series of several recordings, a row for each `measure` of
            `result.by_recording` and each column that has one value in a recording.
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
    of_recordings: pd.DataFrame | None = None

    def _significant_at(self, split: str) -> pd.DataFrame:
        return self.tests[(self.tests["split"] == split) & (self.tests["p_adjusted"] <= LEVEL)]

    def best(self, split: str = "") -> Any:
        """The row of `tests` with the least p-value at a split, if it is significant; else None."""
        significant = self._significant_at(split)
        if not len(significant):
            return None
        return significant.sort_values(["p_value", "effect"], ascending=[True, False]).iloc[0]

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
        shares = [
            "{} {} (by chance {})".format(row.column, *share_and_chance(row.share, row.by_chance))
            for row in leading.itertuples()
        ]
        if len(shares) > _COLUMNS_NAMED:
            shares = [*shares[:_COLUMNS_NAMED], "..."]
        sentence = f"Shares of the variation among the networks: {', '.join(shares)}."
        if _is_nuisance(leading["column"].iloc[0]):
            names = list(filter(_is_nuisance, leading["column"]))[:2]
            sentence += f" If that is a nuisance, adjust={names} (--adjust) takes it out."
        if others := [name for name in leading["column"] if not _is_nuisance(name)]:
            sentence += f" compare(..., by={others[0]!r}) says which connections differ."
        return sentence

    def sentence(self, split: str) -> str:
        """What goes with the split at this path."""
        name = f"The split of {split_words(self.clusters, split)}" if self.clusters else "The split"
        if self.best(split) is None:
            return f"{name} goes with no column of the table."
        # Columns go with each other, so the one that says most of the networks comes first.
        places = {x: k for k, x in enumerate(self.leading_columns()["column"])}
        row, *others = sorted(
            self._significant_at(split).to_dict("records"),
            key=lambda x: (places.get(x["column"], len(places)), x["p_value"], -x["effect"]),
        )
        also = f" It also goes with {', '.join(x['column'] for x in others)}." if others else ""
        effect = f"{row['measure']} {row['effect']:.2f}, adjusted {_p_text(row['p_adjusted'])}"
        return f"{name} goes with {row['column']} ({effect}): {row['detail']}.{also}"

    def dynamics(self) -> str:
        """Which columns go with how the recordings use the states; "" if that was not tested."""
        if self.of_recordings is None or not len(self.of_recordings):
            return ""
        significant = self.of_recordings[self.of_recordings["p_adjusted"] <= LEVEL]
        if not len(significant):
            return "No column goes with the recordings' shares of time, stays or switches."
        best_of_each = significant.sort_values("p_value", kind="stable").drop_duplicates("column")
        return " ".join(
            f"A recording's {timeline.measure_words(row.measure)} goes with {row.column} "
            f"(adjusted {_p_text(row.p_adjusted)}): {row.detail}."
            for row in best_of_each[:_COLUMNS_NAMED].itertuples()
        )

    def __repr__(self) -> str:
        splits = [self.sentence(x) for x in self.top_splits if self.best(x) is not None]
        lines = [self.variation(), self.headline(), *splits, self.dynamics()]
        lines += [*self.cautions[:_CAUTIONS_SHOWN], *self.notes]
        return "\n".join(map(printable, filter(None, lines)))

    def _repr_html_(self) -> str:
        return notebook_html(self)


def _p_text(p: float) -> str:
    return format_p(math.log(max(p, 1e-300)))


def _is_nuisance(name: str) -> bool:
    return bool(_NUISANCE.search(name))


def _detail(column: pd.Series, side: np.ndarray, branch_names: list[str]) -> str:
    """How the column differs between two branches. Branch 1 comes first, as in the split's name."""
    if column.dtype != "category":
        medians = (f"{median_text(column[side == k])} in {branch_names[k]}" for k in (1, 0))
        return "the median is " + ", and ".join(medians)
    shares = [column[side == k].value_counts(normalize=True) for k in (0, 1)]
    texts = []
    for k in (1, 0):
        excess = (shares[k] - shares[1 - k]).sort_values(ascending=False, kind="stable")
        typical = excess.index[(excess > 0) & (excess >= excess.iloc[0] / 2)][:_VALUES_NAMED]
        if not len(typical):
            return "the same shares in both"
        listed = " or ".join(map(str, typical))
        texts.append(f"{listed} in {shares[k][typical].sum():.0%} of {branch_names[k]}")
    return ", and ".join(texts)


def _codes_or_numbers(column: pd.Series) -> np.ndarray:
    return np.asarray((column.cat.codes if column.dtype == "category" else column).to_numpy())


def _tests(tree: Tree, table: pd.DataFrame, dependence: Dependence) -> pd.DataFrame:
    """Each column against each split, as in `Explanation.tests`."""
    clusters = leaves_of(tree)
    splits = [node for node in tree.values() if not node.is_leaf]
    rows = []
    for node, name in product(splits, table):
        column = table[name].dropna()
        known = column.index.to_numpy()
        sides = np.full(len(table), np.nan)
        sides[node.members] = np.isin(node.members, tree[node.path + "1"].members)
        sides = sides[known]
        is_category = column.dtype == "category"
        test = association(sides, _codes_or_numbers(column), is_category, dependence.among(known))
        if test is None:
            continue
        measure = "Cramér's V" if is_category else "rank correlation"
        branch_names = [cluster_words(clusters, node.path + turn) for turn in "01"]
        detail = _detail(column[~np.isnan(sides)], sides[~np.isnan(sides)], branch_names)
        rows.append((node.path, name, test.effect, measure, test.p_value, math.nan, detail))
    tests = pd.DataFrame(rows, columns=_COLUMNS)
    return tests.assign(p_adjusted=holm(tests["p_value"].to_numpy(float)))


def _tests_of_recordings(
    result: "Hierarchy", table: pd.DataFrame, dependence: Dependence
) -> pd.DataFrame | None:
    """As in `Explanation.of_recordings`."""
    if not timeline.has_recordings(result):
        return None
    recordings = timeline.series_of(result).recordings
    firsts = first_of_each(recordings)
    measures = result.by_recording.select_dtypes("number").reset_index(drop=True)
    has_one_value = table.groupby(recordings).nunique(dropna=False).max() == 1
    of_recordings = table.loc[firsts, has_one_value].reset_index(drop=True)
    rows = []
    for name, measure in product(of_recordings, measures):
        known = (of_recordings[name].notna() & measures[measure].notna()).to_numpy()
        column, found = of_recordings[name][known], measures[measure][known]
        units = Dependence.of_units(dependence.units[firsts[known]])
        is_category = column.dtype == "category"
        test = association(found.rank().to_numpy(), _codes_or_numbers(column), is_category, units)
        if test is not None:
            rows.append((measure, name, test.effect, test.p_value, _trend(found, column)))
    tests = pd.DataFrame(rows, columns=["measure", "column", "effect", "p_value", "detail"])
    return tests.assign(p_adjusted=holm(tests["p_value"].to_numpy(float)))


def _trend(measure: pd.Series, column: pd.Series) -> str:
    """Which way a measure of the recordings goes with a column."""
    if column.dtype != "category":
        return "it rises with it" if measure.rank().corr(column.rank()) > 0 else "it falls with it"
    by_value = measure.groupby(column, observed=True)
    medians = by_value.median()
    ends = dict.fromkeys([medians.idxmax(), medians.idxmin()])
    texts = [f"{median_text(by_value.get_group(value))} for {value}" for value in ends]
    return "the median is " + ", and ".join(texts)


def _cautions(tree: Tree, summaries: pd.DataFrame, checks: pd.DataFrame) -> list[str]:
    """For each split that one of the networks' own summaries all but makes."""
    significant = checks[checks["p_adjusted"] <= LEVEL]
    by_effect = significant.sort_values("effect", ascending=False, kind="stable")
    cautions = []
    for row in by_effect.drop_duplicates("split").sort_index().itertuples():
        # Mann and Whitney's U over the number of pairs, which is the area under the ROC curve.
        ranks = summaries[row.column].iloc[tree[row.split].members].rank()
        ones = tree[row.split + "1"].members
        share_in_order = (ranks[ones].mean() - (len(ones) + 1) / 2) / (len(ranks) - len(ones))
        if max(share_in_order, 1 - share_in_order) >= _ORDERED_SHARE:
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
    density = measured["density"]
    total = measured["total weight"]
    repeats = np.allclose(total * density.sum(), density * total.sum())
    return measured.drop(columns="total weight") if repeats else measured


def _note_on_subjects(labels: np.ndarray, subjects: np.ndarray) -> str:
    has_several = np.bincount(subjects) > 1
    is_in_one_cluster = pd.Series(labels).groupby(subjects).nunique().to_numpy() == 1
    return (
        f"The networks are of {len(has_several):,} subjects, and the tests count each once. Of "
        f"the {has_several.sum():,} with several networks, "
        f"{(is_in_one_cluster & has_several).sum():,} have all in one cluster."
    )


def _dependence(result: "Hierarchy", subject_names: np.ndarray, is_chosen: bool) -> Dependence:
    """The design's own, with the table's subjects if the user named them or the design has none."""
    design = result.study_design
    dependence = design.dependence
    if design.subjects is not None and not is_chosen:
        return dependence
    subjects = pd.factorize(subject_names)[0]
    # A recording is never parted, whatever the table says of its networks.
    of_recordings = subjects[first_of_each(dependence.recordings)]
    return replace(dependence, units=pd.factorize(of_recordings)[0][dependence.recordings])


def _without_untestable(
    columns: pd.DataFrame, result: "Hierarchy", dependence: Dependence
) -> tuple[pd.DataFrame, list[str]]:
    """The columns that can be tested, and notes on the others."""
    nuisances = result.study_design.nuisances
    adjusted = [name for name in columns if nuisances is not None and name in nuisances.values]
    too_few = []
    determined = []
    for name, column in columns.drop(columns=adjusted).items():
        known = column.notna().to_numpy()
        values = _codes_or_numbers(column)[known]
        if column.nunique() < 2:
            continue
        if not can_be_tested(values, dependence.among(known)):
            too_few.append(name)
        elif nuisances is not None:
            basis = basis_of(values, column.dtype == "category")
            if not result.study_design.model_of(basis, np.flatnonzero(known)).n_tested:
                determined.append(name)
    notes = []
    if adjusted:
        notes.append(f"Not tested, as the fit took them out: {few(adjusted)}.")
    if determined:
        notes.append(
            f"The adjusted columns ({few(list(nuisances.values if nuisances else ()))}) wholly "
            f"determine {few(determined)}. So that was taken out too, and cannot be tested."
        )
    if too_few:
        notes.append(
            f"Not tested, as they have values for too few independent units (networks, subjects or "
            f"recordings) to say anything: {few(too_few)}."
        )
    return columns.drop(columns=[*adjusted, *determined, *too_few]), notes


def explain(
    result: "Hierarchy", table: Any, on: str | None, subject: str | None, **reading: Any
) -> Explanation:
    design = result.study_design
    texts, subject_names, notes = joined(table, result.names, on, subject, **reading)
    dependence = _dependence(result, subject_names, is_chosen=subject is not None)
    if subject is None and design.subjects:
        subject_names = np.array(design.subjects, object)
    all_columns, notes_on_types = typed_columns(texts, reading.get("decimal"))
    columns, notes_on_untested = _without_untestable(all_columns, result, dependence)
    notes += notes_on_types + notes_on_untested

    # Where subjects repeat, the clusters may simply be the subjects.
    to_match = columns
    if design.series is None and dependence.n_units < len(result.names):
        notes.append(_note_on_subjects(result.labels, dependence.units))
        named = pd.Categorical([x if isinstance(x, str) else None for x in subject_names])
        to_match = pd.DataFrame({SUBJECT: named} | dict(columns.items()))
    if design.series is not None and len(columns.columns):
        notes.append(
            "The tests count each recording once, and keep each column's autocorrelation. So a "
            "column that only drifts or steps with time can show little."
        )
    if result.summaries is None:
        notes.append(
            "This result is too old to hold the networks' densities, so they were not checked."
        )

    tests = _tests(result.tree, columns, dependence)
    summaries = _own_summaries(result.summaries).assign(**(result.measures or {}))
    checks = _tests(result.tree, summaries, dependence)
    significant = set(tests["column"][tests["p_adjusted"] <= LEVEL])
    matches = agreements(to_match, result.labels, result.levels, dependence, significant)
    findings = matches["column"][matches["is_finding"]]
    of_clusters = (
        cluster_summaries(to_match[findings.iloc[0]], result.labels) if len(findings) else ()
    )
    splits = [node for node in result.tree.values() if not node.is_leaf]
    splits.sort(key=lambda node: -node.size)
    sample = result.sample
    return Explanation(
        tests=tests,
        checks=checks,
        table=all_columns,
        notes=notes,
        cautions=_cautions(result.tree, summaries, checks),
        top_splits=[node.path for node in splits[:_TOP_SPLITS]],
        matches=matches,
        of_clusters=of_clusters,
        clusters=tuple(result.clusters),
        shares=variation.shares_of_variation(
            result.sample_distances,
            columns.iloc[sample],
            dependence.among(sample),
            lambda tested, members: design.model_of(tested, sample[members]),
        ),
        of_recordings=_tests_of_recordings(result, columns, dependence),
    )
