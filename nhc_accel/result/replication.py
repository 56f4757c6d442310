"""Whether the clusters come back in a second cohort (in the manner of Kapp and Tibshirani 2007)."""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from nhc_accel.metrics import ari
from nhc_accel.pipeline.jobs import fit_one
from nhc_accel.pipeline.record import FitRecord
from nhc_accel.pipeline.settings import FitOptions
from nhc_accel.result.new_networks import NewOptions, nuisances_of, opened_alike
from nhc_accel.result.novelty import assign
from nhc_accel.result.stability import best_matches, rule_of


class Replication(NamedTuple):
    agreement: float
    """The adjusted Rand index of the assigned clusters with those of the cohort's own fit."""
    clusters: np.ndarray
    """Each fitted cluster's Jaccard index with its best match there; NaN if none was assigned."""
    novel: float
    """The share of the cohort that is novel."""
    structure: str
    """The verdict of the cohort's own fit."""

    def __repr__(self) -> str:
        each = ", ".join("none assigned" if np.isnan(x) else f"{x:.2f}" for x in self.clusters[:12])
        return (
            f"A fit of the new networks alone ({self.structure}) agrees with their assigned "
            f"clusters at an adjusted Rand index of {self.agreement:.2f}. By cluster (Jaccard; "
            f"0.75 replicates): {each}{', ...' * (len(self.clusters) > 12)}. "
            f"{self.novel:.0%} are novel."
        )


def replication(result: FitRecord, A: Any, options: NewOptions, subjects: Any) -> Replication:
    assigned, raw, recorded = assign(result, A, options), opened_alike(result, A), result.options
    labels, values = assigned["cluster"].to_numpy(), nuisances_of(result, raw, options)
    if result.study.units is not None and subjects is None:
        raise ValueError("The fit clustered subjects, so pass the new networks' too, as subjects=.")
    same = {"split", "refine", "min_cluster_size", "random_state", "keep_scale", "directed"}
    kept = {
        x.name: recorded[x.name] for x in fields(FitOptions) if x.name in same & recorded.keys()
    }
    kept = {name: value for name, value in kept.items() if name not in recorded.get("unused", ())}
    by_column = {"metadata": options.metadata, "metadata_id": options.metadata_id}
    own = FitOptions(
        stop=rule_of(result),
        n_clusters=len(set(labels)),
        adjust=values and values.values,
        subjects=subjects,
        ordered=result.study.series is not None,
        backend=options.backend,
        device=options.device,
        **kept | (by_column if isinstance(subjects, str) else {}),
    )
    alone = fit_one(raw, own)
    jaccards = best_matches(labels, alone.labels, result.n_clusters)[0]
    return Replication(
        ari(labels, alone.labels), jaccards, float(assigned["is_novel"].mean()), alone.structure
    )
