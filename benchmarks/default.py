"""Accuracy of the default rule, on real populations and on simulations.

The rule was designed with all the real populations in view, and with seeds below 1,000. The
simulations here start at --first-seed.
"""

import argparse
import warnings
from itertools import product

import numpy as np

import nhc_accel
from benchmarks.common import DATA, header, row
from benchmarks.populations import (
    CORRELATION_SETS,
    DRIFTS,
    KINDS,
    TAILS,
    draws,
    heavy_tailed,
    one_population,
    population,
    real_sets,
    subset,
)
from benchmarks.script import gram_and_ward
from nhc_accel import fit, metrics, simulation
from nhc_accel.kernels import choose_backend
from nhc_accel.method.distances import residual_distances, squared_residuals
from nhc_accel.method.ward import ward
from nhc_accel.simulation.varying import VARIATIONS


def score(truths, labels):
    return max(metrics.ari(truth, labels) for truth in truths)


def scores(W, truths):
    result = fit(W)
    told = max(metrics.ari(x, fit(W, n_clusters=len(set(x))).labels) for x in truths)
    return score(truths, result.labels), max(score(truths, x) for x in result.levels), told


def peers(W, truths):
    """The gap rule gets bipartite networks as one block of a square."""
    square, (m, rows, columns) = W, W.shape
    if rows != columns:
        square = np.zeros((m, rows + columns, rows + columns), W.dtype)
        square[:, :rows, rows:] = W
    both = square.astype(np.float32) + square.mT
    script = gram_and_ward(both, both.min() >= 0, None)
    return score(truths, fit(square, stop="gap").labels), score(truths, script)


def steadiness(name, seeds):
    """The ARI between the labels of the set and those of the set less a random 5%."""
    W = population(name)[0]
    labels, subsets = fit(W).labels, (subset(len(W), 0.95, seed) for seed in seeds)
    return np.mean([metrics.ari(labels[some], fit(W[some]).labels) for some in subsets])


def real(seeds, with_peers=True):
    titles = ("`labels`", "best of `levels`", "`n_clusters`", "less 5%", "`gap`", "script")
    header("data", "K", "whole: clusters, ARI", "structure", *titles)
    table = []
    for name in real_sets(one_group=False):
        own = np.mean([scores(*x) for x in draws(name)], axis=0)
        others = np.mean([peers(*x) for x in draws(name)], axis=0) if with_peers else ()
        table.append([*own, steadiness(name, seeds(3)), *others])
        result, truths = fit(population(name)[0]), population(name)[1]
        whole = f"{result.n_clusters}, {score(truths, result.labels):.2f}"
        row(name, len(set(truths[0])), whole, result.structure, *(f"{x:.2f}" for x in table[-1]))
    row("**mean**", "", "", "", *(f"**{value:.3f}**" for value in np.mean(table, axis=0)))
    whole = {
        name: np.mean([fit(W).n_clusters == 1 for W, _ in draws(name)])
        for name in real_sets(one_group=True)
    }
    split = {name: round(1 - float(share), 2) for name, share in whole.items() if share < 1}
    print(f"\nOne-group sets kept whole: {np.mean(list(whole.values())):.3f}; split: {split}")


def correlations(seeds):
    """Ward's method told K, on the prepared networks as unit residuals."""

    def told(W, truths, weights):
        host = choose_backend()
        D = fit(W, max_depth=0, weights=weights).distances
        cuts = ward(residual_distances(D, squared_residuals(D, host), 1, host, squared=False), host)
        return max(metrics.ari(truth, cuts.labels(len(set(truth)))) for truth in truths)

    header("Ward told K", "recognised as", "as prepared", "as plain numbers")
    table = []
    for name in CORRELATION_SETS:
        table.append([np.mean([told(*x, kind) for x in draws(name)]) for kind in ("auto", "plain")])
        kind = fit(population(name)[0], max_depth=0).options["weights"]
        row(name, kind, *(f"{value:.2f}" for value in table[-1]))
    row("**mean**", "", *(f"**{value:.3f}**" for value in np.mean(table, axis=0)))


def sampled(seeds):
    W, (truth,) = population("swu4")
    header("swu4, 227 people", "clusters", "people who are a cluster", "ARI", "cautioned")
    exact_and_samples = [(None, 0), *((len(W) // 2, seed) for seed in seeds(10))]
    for size, seed in exact_and_samples:
        result = fit(W, sample_size=size, random_state=seed)
        labels = result.labels
        pairs = [labels[truth == person] for person in set(truth)]
        found = sum(x[0] == x[1] and (labels == x[0]).sum() == 2 for x in pairs)
        name = "exact" if size is None else f"half as the sample, seed {seed}"
        ari = f"{metrics.ari(truth, labels):.2f}"
        row(name, result.n_clusters, found, ari, bool(result.cautions))


def cells(seeds):
    sizes = [(150, 5), (150, 10), (300, 10)]
    header("NMI: default / gap", *(f"n = {n}, {size} a cluster" for n, size in sizes))

    def cell(design, regime, n, size):
        options = {"n": n, "cluster_size": size, "regime": regime}
        truths = (simulation.simulate(design, random_state=x, **options) for x in seeds(20))
        return both_rules(truths, metrics.nmi)

    for design, regime in product(simulation.DESIGNS, simulation.REGIMES):
        row(f"{design}, {regime}", *(cell(design, regime, *size) for size in sizes))


def both_rules(truths, measure):
    found = [
        [measure(x.labels, fit(x.adjacency, stop=stop).labels) for stop in ("auto", "gap")]
        for x in truths
    ]
    return " / ".join(f"{value:.3f}" for value in np.mean(found, axis=0))


def varying(seeds):
    header("each network has its own", "ARI: default / gap")
    for variation in VARIATIONS:
        truths = (simulation.individuals(variation, random_state=seed) for seed in seeds(20))
        row(variation, both_rules(truths, metrics.ari))


def level(seeds):
    sizes = {10: 200, 20: 200, 60: 100, 300: 30, 2000: 6}
    header("n = 60", *(f"m = {m:,} ({count} draws)" for m, count in sizes.items()))
    for kind in KINDS + DRIFTS:
        shares = []
        for m, count in sizes.items():
            results = (fit(one_population(kind, m, seed)) for seed in seeds(count))
            wrong = (
                x.structure == "groups" if kind in DRIFTS else x.n_clusters > 1 for x in results
            )
            shares.append(f"{sum(wrong) / count:.3f}")
        row(f"{kind}: {'called groups' if kind in DRIFTS else 'split'}", *shares)


def tails(seeds):
    sizes = {20: 100, 60: 100, 300: 60, 1000: 20, 2900: 8, 3100: 20}
    header("share split (most clusters)", *(f"m = {m:,} ({x} draws)" for m, x in sizes.items()))
    for kind in TAILS:
        found = [
            np.array([fit(heavy_tailed(kind, m, seed)).n_clusters for seed in seeds(count)])
            for m, count in sizes.items()
        ]
        row(kind, *(f"{np.mean(x > 1):.2f} ({x.max()})" for x in found))


def main():
    known = {x.__name__: x for x in (real, correlations, sampled, cells, varying, level, tails)}
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("parts", nargs="*", help=f"any of {', '.join(known)}; default: all")
    options.add_argument("--first-seed", type=int, default=400_000)
    arguments = options.parse_args()
    nhc_accel.warm_up()
    warnings.simplefilter("ignore")
    for name in arguments.parts or known:
        if name in ("real", "correlations", "sampled") and not DATA.is_dir():
            print(f"\nSkipped {name}: the data sets are not in {DATA}.")
        else:
            known[name](lambda count: range(arguments.first_seed, arguments.first_seed + count))


if __name__ == "__main__":
    main()
