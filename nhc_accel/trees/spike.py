"""The spike rule: is this group one population, under the paper's model?

The top eigenvalue of each whitened feature set is compared with the Tracy-Widom law. It is a
maximum over all directions, so it has already paid for a split that the data chose.
"""

import math
from dataclasses import replace

import numpy as np

from nhc_accel.maths import splits
from nhc_accel.maths.tails import log_tracy_widom, wishart_edge
from nhc_accel.trees.features import Spectrum, edge_spectrum, node_spectra
from nhc_accel.trees.interface import Group, Verdict
from nhc_accel.trees.trace import trace_verdicts

# Low-rank, degrees, edges and trace share alpha equally.
_LOG_TESTS = math.log(4)


def spike_rule(group: Group) -> Verdict:
    """Tests run from the cheapest until one rejects, so a split's p-value is an upper bound."""
    spectra = node_spectra(group)
    verdict = _strongest(spectra, group)
    if not verdict.split:
        spectra["edges"] = edge_spectrum(group)
        verdict = _strongest(spectra, group)
    if verdict.split:
        return replace(
            verdict, side=_refined(spectra, group) if group.data.options.refine else None
        )
    if group.size > group.n_nodes:
        return verdict
    # The trace test sees low-rank differences that the mean's eigenvectors miss.
    (trace,) = trace_verdicts([group])
    log_p = trace.log_p_value + _LOG_TESTS
    if log_p >= verdict.log_p_value:
        return verdict
    return replace(trace, split=log_p < math.log(group.alpha), log_p_value=log_p)


def _standardised(name: str, spectrum: Spectrum, size: int) -> np.ndarray:
    """The eigenvalues on the Tracy-Widom scale of a Wishart(size - 1, dimension) matrix."""
    rows, columns = math.sqrt(size - 1.5), math.sqrt(max(spectrum.dimension, 1) - 0.5)
    # Kurtosis moves the edge by itself times (rows + columns)^2 / (rows columns). The part that
    # comes from unequal norms is gone from the edges' Gram matrix.
    shift = spectrum.kurtosis * (2 + rows / columns + (0 if name == "edges" else columns / rows))
    centre, scale = wishart_edge(size - 1, max(spectrum.dimension, 1))
    return (spectrum.values - centre - shift) / scale


def _log_p(statistic: float) -> float:
    return min(0.0, log_tracy_widom(statistic) + _LOG_TESTS)


def _strongest(spectra: dict[str, Spectrum], group: Group) -> Verdict:
    statistic = max(float(_standardised(*item, group.size)[0]) for item in spectra.items())
    log_p = _log_p(statistic)
    return Verdict(log_p < math.log(group.alpha), "spike", statistic, log_p)


def _refined(spectra: dict[str, Spectrum], group: Group) -> np.ndarray:
    """The best 2-means split on the significant components, from several starts."""
    significant = [
        spectrum.scores[:, k]
        for name, spectrum in spectra.items()
        for k, statistic in enumerate(_standardised(name, spectrum, group.size))
        if _log_p(statistic) < math.log(group.alpha)
    ]
    scores = np.stack(significant, axis=1)
    starts = np.vstack([group.spectral_side, splits.best_cuts(scores)])
    sides, between = splits.two_means(scores.astype(np.float64), starts, group.backend.host)
    return splits.oriented(sides[splits.first_best(between)])
