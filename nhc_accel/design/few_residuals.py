"""Checks the rule's groups where the adjustment has left few degrees of freedom.

The rule takes the networks for independent. But two scans less their subject's mean are mirror
images, and a few such pairs always fall into two neat halves.
"""

import math
from dataclasses import replace

import numpy as np

from nhc_accel.backends import to_host
from nhc_accel.constants import COMPONENTS, SURCHARGE
from nhc_accel.design.exact import Clusterer
from nhc_accel.design.n_clusters import with_n_clusters
from nhc_accel.method.clusters import block_of
from nhc_accel.method.distances import classical_scaling
from nhc_accel.method.eigen import leading_eigenpairs
from nhc_accel.method.wilks import log_p_of_contrast, log_partitions, most_components
from nhc_accel.options import Options
from nhc_accel.rows.adjusting import Nuisances
from nhc_accel.rows.prepared import PreparedNetworks
from nhc_accel.rules.clustering import ONE_POPULATION, Clustering, assembled
from nhc_accel.rules.tree import Decider, StopReason, Verdict

# Only a model that uses more than this share of the degrees of freedom misleads the rule.
_HARMLESS_SHARE = 0.3


def with_few_residuals(
    cluster: Clusterer, nuisances: Nuisances, prepared: PreparedNetworks, options: Options
) -> Clustering:
    """Clusters, and tests the first split again if the adjustment used many degrees of freedom.

    A fit from samples is not tested again, since a sample holds few networks of any one level.
    """
    if prepared.sample_size is not None or nuisances.rank <= _HARMLESS_SHARE * prepared.size:
        return cluster(prepared, options)
    clustering = cluster(prepared, replace(options, n_clusters=None))
    if len(clustering.clusters) > 1:
        log_p = _log_p_of_first_split(clustering, nuisances, prepared)
        if log_p >= math.log(options.level):
            clustering = _as_a_guess(clustering, log_p)
    return with_n_clusters(clustering, prepared.distances, None, options, prepared.backend)


def _log_p_of_first_split(
    clustering: Clustering, nuisances: Nuisances, prepared: PreparedNetworks
) -> float:
    """The test for faint groups, in the degrees of freedom that are left."""
    everyone = np.arange(prepared.size)
    freedom = prepared.size - nuisances.rank
    side = np.isin(everyone, clustering.tree["1"].members).astype(np.float64)
    contrast = side - nuisances.hat_matrix(everyone) @ side

    distances, backend = block_of(prepared.distances, everyone, prepared.backend)
    count = most_components(freedom + 1, 2, max(COMPONENTS, len(clustering.clusters) - 1))
    _, scores = leading_eigenpairs(classical_scaling(distances, backend), count, backend)
    sizes = clustering.tree["0"].size, clustering.tree["1"].size
    log_choices = SURCHARGE * log_partitions(sizes) * freedom / prepared.size
    return log_p_of_contrast(to_host(scores), contrast, freedom) + log_choices


def _as_a_guess(clustering: Clustering, log_p: float) -> Clustering:
    """One cluster, with the rule's own clusters as a finer level."""
    size = len(clustering.labels)
    verdict = Verdict(
        False,
        Decider.GAP_IN_COMPONENTS,
        math.nan,
        min(0.0, log_p),
        stop_reason=StopReason.NOT_SIGNIFICANT,
    )
    whole = assembled([""] * size, {"": verdict}, [np.zeros(size, np.int64), clustering.labels])
    return replace(
        clustering, tree=whole.tree, levels=whole.levels, structure=ONE_POPULATION, ran_tests=True
    )
