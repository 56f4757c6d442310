"""The nodes and pairs in which one network is unlike those that it should resemble."""

from collections.abc import Iterator
from datetime import date
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nhc_accel.backends import to_host
from nhc_accel.kernels import Layout, choose_backend
from nhc_accel.options import Options
from nhc_accel.readers.networks import few, is_graph
from nhc_accel.result.differences import extremes, node_names
from nhc_accel.result.held_out import HeldOut
from nhc_accel.result.means import ClusterSums
from nhc_accel.result.new_networks import ASSIGN_OPTIONS, NewNetworks, prepared_alike
from nhc_accel.result.novelty import squares_to_fitted
from nhc_accel.result.prediction import predicted_labels
from nhc_accel.result.timeline import series_of
from nhc_accel.result.withheld import refuse_without_networks
from nhc_accel.result.wording import first_few, link_word
from nhc_accel.rows.preparation import Scaled, SquareRoots
from nhc_accel.rows.preparer import to_given_units
from nhc_accel.support.checks import whole_number
from nhc_accel.support.display import notebook_html
from nhc_accel.support.text import printable

if TYPE_CHECKING:
    from nhc_accel.result.hierarchy import Hierarchy

_PEERS = 8
_FEWEST_PEERS = 3


class Why(NamedTuple):
    """One network against the mean of its peers, in the units of the input. It is no test.

    Attributes:
        pairs: (row's node, column's node, excess over the peers), the most unusual first.
        nodes: (node, excess in its total weight), first those whose pairs are the most unusual.
        weight_ratio: its total weight over its peers', which are then scaled to its own total. It
            is NaN if the fit did not take the scale out.
        peers: the names of the fitted networks that it was compared with. There are none if the
            result lacks its networks, and the mean of the cluster stood in.
        kind: "undirected", "directed" or "bipartite".
    """

    pairs: list[tuple[str, str, float]]
    nodes: list[tuple[str, float]]
    weight_ratio: float
    peers: list[str]
    kind: str

    def nodes_text(self) -> str:
        return first_few(self.nodes)

    def pairs_text(self) -> str:
        return first_few(self.pairs, link_word(self.kind))

    def __repr__(self) -> str:
        against = f"its nearest peers ({few(self.peers, 3)})" if self.peers else "its cluster"
        lines = [f"Compared with the mean of {against}:"]
        if self.weight_ratio == 0:
            lines.append("It has no edges.")
        elif np.isfinite(self.weight_ratio):
            lines.append(f"Total weight: {self.weight_ratio:.2f} times theirs, now scaled away")
        lines.append(f"Most unusual nodes, with their net excess: {self.nodes_text() or 'none'}")
        lines.append(f"Most unusual pairs: {self.pairs_text() or 'none'}")
        return "\n".join(map(printable, lines))

    def _repr_html_(self) -> str:
        return notebook_html(self)


def why(result: "Hierarchy", network: Any, top: int, node_table: Any, given: dict[str, Any]) -> Why:
    options = Options.checked(given, "why", ASSIGN_OPTIONS)
    top = whole_number("top", top, 1)
    axes = node_names(result, node_table)
    if isinstance(network, date):
        network = network.isoformat().removesuffix("T00:00:00")
    if isinstance(network, str | Integral):
        if given:
            raise ValueError(f"{few(list(given))} are for a new network, and this one was fitted.")
        position = _position(result, network)
        peers = _peers_of_fitted(result, position)
        own = _mean_of_fitted(result, np.array([position]))
        return _compared(
            result, own, _mean_of_fitted(result, peers), result.layout, peers, top, axes
        )

    is_one = is_graph(network) or len(getattr(network, "shape", ())) == 2
    with prepared_alike(result, [network] if is_one else network, options, in_time=True) as new:
        if new.prepared.size != 1:
            raise ValueError(
                f"why takes one network, but got {new.prepared.size}. Pass them singly."
            )
        return next(why_of_new(new, np.zeros(1, np.int64), top, axes))


def why_of_new(new: NewNetworks, members: np.ndarray, top: int, axes: Any) -> Iterator[Why]:
    """For each of these new networks."""
    result = new.result
    layout = new.prepared.layout
    labels = predicted_labels(new)
    for r, peers in zip(members, _peers_of_new(new, members, labels), strict=True):
        if len(peers):
            expected = _mean_of_fitted(result, peers)
        else:
            expected = ClusterSums.as_given(result).mean_row(int(labels[r]))
        expected = result.layout.widened(expected[None], layout)[0]
        yield _compared(result, _row_of_new(new, r), expected, layout, peers, top, axes)


def _position(result: "Hierarchy", network: Any) -> int:
    m = len(result.names)
    times = series_of(result).time_labels or []
    if network not in result.names and times.count(network) == 1:
        network = times.index(network)
    if isinstance(network, str) and network not in result.names:
        raise ValueError(
            f"No fitted network is named {network!r}; they are {few(result.names, 3)}."
        )
    if not isinstance(network, str) and not -m <= network < m:
        raise ValueError(f"There is no network {network}. Their positions are 0 to {m - 1}.")
    refuse_without_networks(result, "that network", "pass its matrix")
    if not result.network_sums.has_each_network or m == 1:
        raise ValueError(
            "This result does not hold that network and others to compare it with. Pass its matrix."
        )
    return result.names.index(network) if isinstance(network, str) else int(network) % m


def _nearest(result: "Hierarchy", squares: np.ndarray, *preferences: np.ndarray) -> np.ndarray:
    """The nearest few of `result.sample`, among those that meet each preference that a few can."""
    is_candidate = np.ones(len(squares), bool)
    least = min(_FEWEST_PEERS, len(squares) - 1) or 1
    for is_preferred in preferences:
        if np.count_nonzero(is_candidate & is_preferred) >= least:
            is_candidate &= is_preferred
    candidates = np.flatnonzero(is_candidate)
    return result.sample[candidates[np.argsort(squares[candidates], kind="stable")[:_PEERS]]]


def _peers_of_fitted(result: "Hierarchy", position: int) -> np.ndarray:
    """Other units' networks, at the same point of any period, and of its own cluster."""
    held_out = HeldOut(result)
    host = choose_backend()
    rows = result.preparer.adjusted(result.network_sums.store(host))
    own_row = np.asarray(rows.take(np.array([position]), host), np.float64)
    products = rows.products(own_row, result.sample, host)
    dependence = result.study_design.dependence
    lags = dependence.steps[result.sample] - dependence.steps[position]
    are_overlapping = dependence.recordings[result.sample] == dependence.recordings[position]
    are_overlapping &= np.abs(lags) < dependence.memory
    return _nearest(
        result,
        products[:, 1] - 2 * products[:, 0],
        result.sample != position,
        dependence.units[result.sample] != dependence.units[position],
        ~are_overlapping,
        lags % held_out.period == 0,
        held_out.labels == result.labels[position],
    )


def _peers_of_new(new: NewNetworks, members: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """As for a fitted network; none if the result lacks its networks."""
    if not new.result.network_sums.has_each_network:
        return [np.empty(0, np.int64)] * len(members)
    held_out = HeldOut(new.result)
    squares = np.hstack([block[members] for _, block in squares_to_fitted(new)])
    peers = []
    for r, to_fitted in zip(members, squares, strict=True):
        preferences = [held_out.labels == labels[r]]
        if new.sequel is not None and new.sequel.is_dated:
            lags = new.sequel.steps[r] - held_out.dependence.steps
            preferences.insert(0, lags % held_out.period == 0)
        peers.append(_nearest(new.result, to_fitted, *preferences))
    return peers


def _mean_of_fitted(result: "Hierarchy", members: np.ndarray) -> np.ndarray:
    """As a row in the units of the input, with any nuisances taken out."""
    total = result.network_sums.of_members(members, result.preparer.preparation)
    adjustment = result.preparer.adjustment
    if adjustment is not None:
        covariates = result.preparer.covariates[members].sum(axis=0)
        total = total - covariates @ adjustment.effects_in_given_units
    return total / len(members)


def _row_of_new(new: NewNetworks, position: int) -> np.ndarray:
    """In the units of `_mean_of_fitted`."""
    result, prepared = new.result, new.prepared
    preparation = prepared.preparation
    only = np.array([position])
    if result.sums_in_given_units is None:
        row = prepared.store.take(only, prepared.backend)
    else:
        weights = 1.0 * (np.arange(prepared.size) == only[:, None])
        totals = preparation.totals(prepared.tallies)
        row = (prepared.correlations or prepared.store).converted_combination(
            to_given_units(preparation), totals, weights, prepared.backend
        )
    row = np.asarray(to_host(row), np.float64)[0]
    adjustment = result.preparer.adjustment
    if adjustment is None:
        return row
    if prepared.covariates[only][:, len(adjustment.effects) :].nnz:
        raise ValueError(
            "This network is of a level, such as a site, that the fit never saw. So what is "
            "unusual in it cannot be told from that level's effect."
        )
    effects = result.layout.widened(adjustment.effects_in_given_units, prepared.layout)
    return np.asarray(row - (prepared.covariates[only][:, : len(effects)] @ effects)[0])


def _compared(
    result: "Hierarchy",
    own: np.ndarray,
    expected: np.ndarray,
    layout: Layout,
    peers: np.ndarray,
    top: int,
    axes: Any,
) -> Why:
    preparation = result.preparer.preparation
    ratio = np.nan
    if isinstance(preparation, Scaled) and not preparation.keeps_scale and expected.any():
        ratio = np.abs(own).sum() / np.abs(expected).sum()
        expected = expected * (ratio or 1)
    excess = own - expected
    # Large counts vary more than small ones, and their roots do not.
    unusualness = excess**2
    if isinstance(preparation, SquareRoots):
        unusualness = (np.sqrt(np.maximum(own, 0)) - np.sqrt(np.maximum(expected, 0))) ** 2

    rows, columns = axes
    i, j = layout.ends()
    pairs = [(rows[i[k]], columns[j[k]], float(excess[k])) for k in _largest(unusualness, top)]

    # The columns of bipartite networks are other nodes than the rows.
    names = rows if result.columns is None else [*rows, *columns]
    ends = np.concatenate([i, j if result.columns is None else j + len(rows)])
    of_nodes = np.bincount(ends, np.tile(excess, 2), len(names))
    most_unusual = _largest(np.bincount(ends, np.tile(unusualness, 2), len(names)), top)
    nodes = [(names[k], float(of_nodes[k])) for k in most_unusual]
    return Why(pairs, nodes, float(ratio), [result.names[r] for r in peers], layout.kind)


def _largest(values: np.ndarray, top: int) -> list[int]:
    """The positions of up to `top` positive values, in descending order of those."""
    return [k for k in extremes(values, top).tolist() if values[k] > 0]
