"""`compare`: from networks and a known column to a Comparison."""

from numbers import Real
from typing import Any

import numpy as np
from scipy.special import fdtri

from nhc_accel.backends import to_host
from nhc_accel.comparison.cautions import cautions_on, refuse_a_result
from nhc_accel.comparison.observations import Column, Observations
from nhc_accel.comparison.p_values import Tests
from nhc_accel.comparison.permuting import Permuter
from nhc_accel.comparison.result import Comparison
from nhc_accel.design.known_values import KnownValues
from nhc_accel.design.study_design import Design
from nhc_accel.method.linear_model import LinearModel
from nhc_accel.options import Options
from nhc_accel.readers.input import InputNetworks
from nhc_accel.readers.networks import numbered_columns, warn
from nhc_accel.rows.needs import Needs
from nhc_accel.rows.places import opened_in_place
from nhc_accel.rows.preparation import Correlations, Scaled
from nhc_accel.rows.prepared import PreparedNetworks
from nhc_accel.rows.preparer import Preparer, to_given_units
from nhc_accel.rules import rule_for
from nhc_accel.support.checks import whole_number
from nhc_accel.support.progress import progress_bar

PERMUTATIONS = 4999
THRESHOLD_P = 0.001
"""By default a pair joins a subnetwork if its statistic has this two-sided p-value on its own."""
COMPARE_OPTIONS = (
    *("metadata", "metadata_id", "adjust", "subjects", "ordered"),
    *("weights", "keep_scale", "self_loops", "directed"),
    *("backend", "device", "scheduler", "devices", "memory_limit", "n_jobs", "progress"),
    "random_state",
)
_NEEDS = Needs(
    weights=None,
    smoother=None,
    takes_all_kinds=True,
    sets_odd_aside=True,
    keeps_pairs=True,
    square_matrices=0,
)


def compare(
    A: Any,
    *,
    by: Any,
    permutations: int = PERMUTATIONS,
    threshold: float | None = None,
    **options: Any,
) -> Comparison:
    """Test whether a known column goes with the networks, and say which connections carry that.

    One set of permutations tests three scales: the whole network, each pair of nodes, and connected
    subnetworks. Weights are prepared as for `fit`, but correlations are tested as Fisher z values,
    and 0/1 networks as they are.

    The column must not come from these networks. Clusters that `fit` found in them differ by
    construction, and give false findings. They can be compared on another measure of the people.

    Takes time m n^2 for each permutation and each column of the model.

    Args:
        A: the networks, as for `fit`.
        by: two groups, several, or a quantity: the name of a column of `metadata`, a value for each
            network, or {name: values}. A few whole numbers are groups, unless the name ends in
            ":quantity".
        permutations: how many to draw. The least p-value is 1 / (permutations + 1).
        threshold: the absolute t, or for several groups the F, above which a pair joins a
            subnetwork. By default it is the one that a single pair passes with a chance of 0.001.
        options: as for `fit`: `metadata`, `metadata_id`, `adjust`, `subjects`, `ordered`,
            `weights`, `keep_scale`, `self_loops`, `directed`, `random_state`, and those that say
            where to compute. With `subjects`, a column that varies within them is tested there.

    Returns:
        A Comparison, with the `p_value` of the whole network, `edges` and `subnetworks`.

    Example:
        >>> truth = nhc_accel.simulation.simulate(n=40, cluster_size=10)
        >>> family = [path[0] for path in truth.paths]
        >>> found = nhc_accel.compare(truth.adjacency, by={"family": family}, permutations=999)
        >>> found.p_value
        0.001
    """
    checked = Options.checked(options, "compare", COMPARE_OPTIONS)
    permutations = whole_number("permutations", permutations, 1)
    _check_threshold(threshold)
    refuse_a_result(by)
    with opened_in_place(A, checked) as (networks, place):
        known = KnownValues(networks, checked.metadata, checked.metadata_id)
        name, values = known.tested(by)
        design = Design.of(networks, rule_for(checked), checked, known)

        # The nuisances are part of the linear model, so the preparer takes none out.
        with Preparer.fit_transform([networks], _NEEDS, None, checked, place) as (_, (prepared,)):
            members = np.flatnonzero(~prepared.is_odd)
            column = Column(name, values[members], tuple(known.order_of_levels(by)))
            observations = Observations.of(column, design, members)
            model = observations.model
            threshold_share = _share_at_threshold(model, threshold)

            permuter = Permuter(prepared.rows, prepared.layout, observations, prepared.backend)
            # The false discovery rates count from the default threshold on, whatever the user's is.
            observed = permuter.observed(_share_at_threshold(model, None))
            with progress_bar("permuting", permutations, "shuffles", checked.progress) as advance:
                by_chance = permuter.by_chance(
                    permutations,
                    checked.random_state,
                    threshold_share,
                    observed.fdr_cutoffs,
                    advance,
                )
            differences = _differences(prepared, observations)
            cautions = cautions_on(
                by, column, design, observations, observed, by_chance, networks, prepared
            )

    tests = Tests(model, observed, by_chance, permuter.tie_tolerance)
    edges, subnetworks = tests.frames(
        differences, threshold_share, prepared.layout, _axes(networks)
    )
    for caution in cautions:
        warn(caution)
    return Comparison(
        p_value=tests.p_value,
        share=observed.share,
        share_by_chance=float(by_chance.shares.mean()),
        edges=edges,
        subnetworks=subnetworks,
        column=name,
        levels=column.sizes_of_levels(),
        statistic="t" if model.n_tested == 1 else "F",
        freedom=(model.n_tested, model.freedom),
        threshold=float(tests.statistics(np.array(threshold_share))),
        permutations=permutations,
        n_networks=len(members),
        nodes=_axes(networks)[0],
        columns=_axes(networks)[1] if networks.is_bipartite else None,
        kind=prepared.layout.kind,
        adjusted=[] if design.nuisances is None else list(design.nuisances.values),
        is_relative=_is_relative(prepared),
        how_prepared=_how_prepared(prepared),
        how_shuffled=observations.how_shuffled,
        random_state=checked.random_state,
        cautions=cautions,
        notes=[*networks.notes, *_notes_on_weights(prepared), *design.notes],
    )


def _check_threshold(threshold: Any) -> None:
    is_number = isinstance(threshold, Real) and not isinstance(threshold, bool)
    if threshold is not None and not (is_number and 1 <= threshold < 1e100):
        raise ValueError(
            f"threshold is a value of |t| or F, such as 3, and no p-value. It must be at least 1; "
            f"got {threshold!r}."
        )


def _share_at_threshold(model: LinearModel, threshold: float | None) -> float:
    """The share of a pair's variation at which its statistic reaches the threshold."""
    if threshold is None:
        return model.share_at(float(fdtri(model.n_tested, model.freedom, 1 - THRESHOLD_P)))
    return model.share_at(threshold**2 if model.n_tested == 1 else threshold)


def _differences(prepared: PreparedNetworks, observations: Observations) -> np.ndarray:
    """For each pair, in the units of the input: the column's coefficient or, for several groups,
    the highest adjusted mean less the lowest."""
    preparation = prepared.preparation
    assert observations.model.coefficient_weights is not None
    coefficients = to_host(
        (prepared.correlations or prepared.store).converted_combination(
            to_given_units(preparation),
            preparation.totals(prepared.tallies),
            observations.of_networks(observations.model.coefficient_weights),
            prepared.backend,
        )
    ).astype(np.float64)
    if len(coefficients) == 1:
        return coefficients[0]
    return coefficients.max(axis=0, initial=0) - coefficients.min(axis=0, initial=0)


def _axes(networks: InputNetworks) -> tuple[list[str], list[str]]:
    """The nodes of the rows, and those of the columns."""
    nodes = list(networks.nodes or map(str, range(networks.n)))
    if not networks.is_bipartite:
        return nodes, nodes
    return nodes, list(networks.columns or numbered_columns(networks.n_columns))


def _how_prepared(prepared: PreparedNetworks) -> str:
    preparation = prepared.preparation
    if isinstance(preparation, Correlations):
        return f"The matrices were taken for {preparation.name}, and tested as Fisher z values."
    sentence = preparation.sentence()
    if _is_relative(prepared):
        sentence += " So each pair's relative weight was tested, which can fall as its own rises."
    return sentence


def _is_relative(prepared: PreparedNetworks) -> bool:
    return isinstance(prepared.preparation, Scaled) and not prepared.preparation.keeps_scale


def _notes_on_weights(prepared: PreparedNetworks) -> list[str]:
    """Those of a fit, without its account of how the networks were compared."""
    return [note for note in prepared.notes if note != prepared.preparation.note()]
