"""`fit`: from networks to a Hierarchy."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from nhc_accel.backends import Array
from nhc_accel.design.study_design import Design
from nhc_accel.fitting.results import Fit, result_of
from nhc_accel.options import Options, takes_the_options
from nhc_accel.readers.input import InputNetworks
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.rows.interface import Place
from nhc_accel.rows.places import opened_in_place
from nhc_accel.rows.prepared import with_distances
from nhc_accel.rows.preparer import Preparer
from nhc_accel.rules import rule_for
from nhc_accel.support.records import with_changes

Finished = TypeVar("Finished")


class Job(NamedTuple):
    """One population to fit, and what it does not share with the others of a batch."""

    networks: InputNetworks
    random_state: int
    distances: Array = None
    """D from an earlier fit of these networks with the same smoother. It is taken on trust."""


@takes_the_options(Options)
def fit(A: Any, **given: Any) -> Hierarchy:
    """Find which networks belong together, and how the groups nest.

    By default the weights are prepared to suit their kind, the networks are merged into a tree by
    Ward's method, and the best-supported cut of it gives the clusters. Where differences are
    faint, and for 0/1 networks that follow the model of NHC-TST, statistical tests grow the tree
    instead. `stop="trace"` runs NHC-TST as published.

    Takes time m^2 n^2, and n^3 more for each network that is smoothed or is a correlation matrix.

    Args:
        A: an (m, n, n) or (m, rows, columns) array of any back end, a sequence of dense or sparse
            matrices or of graphs, or Networks. The default rule takes 0/1 networks, counts, signed
            weights and correlations; undirected, directed or bipartite.

    Returns:
        A Hierarchy. Its `labels` are (m,) integers, its `structure` says how far to believe them,
        and its `levels` are up to three nested partitions.

    Example:
        >>> W = nhc_accel.simulation.simulate(cluster_size=5).adjacency
        >>> result = nhc_accel.fit(W)
        >>> result.n_clusters, result.structure
        (4, 'groups')
    """
    options = Options.checked(given)
    with opened_in_place(A, options) as (networks, place):
        return fit_batch([Job(networks, options.random_state)], options, place, result_of)[0]


def fit_batch(
    jobs: Sequence[Job], options: Options, place: Place, finish: Callable[[Fit], Finished]
) -> list[Finished]:
    """Every step of a fit, for one population or for several of one shape.

    `finish` takes what it wants of each fit, before the rows are let go.
    """
    batch = [job.networks for job in jobs]
    rule = rule_for(options)
    options = rule.completed(options, batch[0].side)
    design = Design.of(batch[0], rule, options)  # Nuisances, subjects and time order.
    design.refuse_too_many_clusters(options.n_clusters)

    # Check the networks, prepare their weights as rows, and take out the nuisances.
    needs = design.needs_of(rule)
    with Preparer.fit_transform(batch, needs, design.nuisances, options, place) as transformed:
        preparer, prepared = transformed

        # Smooth the rows and form D, unless there are so many that samples must do.
        if jobs[0].distances is None:
            prepared = with_distances(prepared, options.distances, options.progress)
        else:
            prepared = [
                replace(x, distances=job.distances) for x, job in zip(prepared, jobs, strict=True)
            ]

        # Grow the tree by the rule, by subject or from samples if need be; or follow a series.
        seeded = [with_changes(options, random_state=job.random_state) for job in jobs]
        clusterings = design.cluster(prepared, rule, seeded)

        where = place.description()
        return [
            finish(Fit(*own_parts, preparer, design, rule, where))
            for own_parts in zip(batch, prepared, seeded, clusterings, strict=True)
        ]
