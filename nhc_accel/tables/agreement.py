"""How well each column of a subject table matches a whole partition."""

import numpy as np
import pandas as pd

from nhc_accel.method.dependence import Dependence
from nhc_accel.metrics import ari
from nhc_accel.tables.association import basis_of, can_be_tested, p_value

SUBJECT = "subject"
COLUMNS = [
    "column",
    "measure",
    "agreement",
    "best_level",
    "best_agreement",
    "is_finding",
    "is_finer",
]
ARI = "adjusted Rand index"
RANK_SHARE = "share of variance"
# Many small clusters give the tests of single splits little power, so an agreement of this much
# is also a finding, if hardly any shuffle does as well.
_LEAST_TO_SHUFFLE = 0.5
_RARELY = 0.001
# The word before "match", from each of these adjusted Rand indices upwards.
_HOW_WELL = ((0.95, ""), (0.6, "largely "), (0.2, "partly "), (-np.inf, "only faintly "))


def _agreement(column: pd.Series, labels: np.ndarray) -> float:
    """1 for a perfect match, and about 0 by chance."""
    known = column.notna().to_numpy()
    column = column[known]
    labels = labels[known]
    clusters = len(set(labels))
    if not 1 < clusters < len(labels) or column.nunique() < 2:
        return 0.0
    if column.dtype == "category":
        return ari(column.cat.codes.to_numpy(), labels)
    ranks = column.rank()
    within = ((ranks - ranks.groupby(labels).transform("mean")) ** 2).sum()
    return float(1 - within / (len(ranks) - clusters) / ranks.var())


def _beats_shuffles(column: pd.Series, labels: np.ndarray, dependence: Dependence) -> bool:
    known = column.notna().to_numpy()
    codes = column.cat.codes.to_numpy(np.int64)[known]
    dependence = dependence.among(known)
    if not can_be_tested(codes, dependence):
        return False
    return p_value(basis_of(labels[known], True), codes, True, dependence) <= _RARELY


def agreements(
    table: pd.DataFrame,
    labels: np.ndarray,
    levels: list[np.ndarray],
    dependence: Dependence,
    significant: set[str],
) -> pd.DataFrame:
    """A row for each column, the best match first. `significant` ones go with some split.

    The column SUBJECT, if there is one, names the units themselves.
    """
    rows = []
    for name, column in table.items():
        with_labels = _agreement(column, labels)
        by_level = [_agreement(column, x) for x in levels]
        best = int(np.argmax(by_level))
        categorical = column.dtype == "category"
        is_finding = name in significant
        if not is_finding and categorical and labels.any() and by_level[best] >= _LEAST_TO_SHUFFLE:
            each_alone = Dependence.of_units(np.arange(len(labels)))
            is_finding = _beats_shuffles(
                column, levels[best], each_alone if name == SUBJECT else dependence
            )
        clusters_of_values = pd.Series(labels).groupby(column, observed=True).nunique()
        is_finer = categorical and clusters_of_values.max() == 1
        measure = ARI if categorical else RANK_SHARE
        rows.append(
            (
                name,
                measure,
                with_labels,
                levels[best].max() + 1,
                by_level[best],
                is_finding,
                is_finer,
            )
        )
    found = pd.DataFrame(rows, columns=COLUMNS)
    order = ["is_finding", "agreement", "best_agreement"]
    return found.sort_values(order, ascending=False, kind="stable", ignore_index=True)


def match_sentence(row: pd.Series, n_clusters: int) -> str:
    column = row["column"]
    score = row["agreement"]
    scale = "where 1 is a perfect match and 0 is chance"
    if row["measure"] == RANK_SHARE:
        sentence = f"The clusters account for {max(score, 0):.0%} of the variation in {column}."
    else:
        how = next(word for least, word in _HOW_WELL if score >= least)
        what = (
            f"are {how}the subjects" if column == SUBJECT else f"{how}match the column {column!r}"
        )
        sentence = f"The clusters {what} ({ARI} {score:.2f}, {scale})."
        if row["is_finer"] and column != SUBJECT and score < 0.95:
            sentence = (
                f"The column {column!r} explains the clusters: each of its values lies within one "
                f"of them, though a cluster can hold several ({ARI} {score:.2f})."
            )
    if row["best_level"] != n_clusters and row["best_agreement"] > score + 0.01:
        best = f"{row['best_agreement']:.2f}"
        sentence += f" The level with {row['best_level']} clusters matches it best ({best})."
    return sentence


def median_text(values: pd.Series) -> str:
    median = values.median()
    return f"{median:.3g}" if abs(median) < 100 else f"{median:.1f}".removesuffix(".0")


def cluster_summaries(column: pd.Series, labels: np.ndarray) -> tuple[str, ...]:
    """What a column says of each cluster, as "sex male (88%)" or "median age 31"."""
    found = []
    for _, in_cluster in column.groupby(labels):
        if not in_cluster.count():
            found.append(f"no {column.name}")
        elif column.dtype != "category":
            found.append(f"median {column.name} {median_text(in_cluster)}")
        else:
            shares = in_cluster.value_counts(normalize=True)
            found.append(f"{column.name} {shares.index[0]} ({shares.iloc[0]:.0%})")
    return tuple(found)
