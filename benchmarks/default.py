"""Accuracy of the default rule, beside its peers, and with each of its parts left out.

The rule was tuned on seeds below 1,000; these start at --first-seed. It was designed with the
real populations in view, so only their subsets are new to it.
"""

import argparse
import warnings
from contextlib import nullcontext
from functools import cache
from itertools import product
from unittest.mock import patch

import numpy as np
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import squareform
from sklearn.cluster import HDBSCAN
from sklearn.metrics import silhouette_score
from sklearn.mixture import GaussianMixture

import nhc_accel
from benchmarks.common import DATA, header, row
from benchmarks.rules import shaped
from nhc_accel import fit, metrics, simulation
from nhc_accel.intake import preparation
from nhc_accel.simulation.varying import VARIATIONS
from nhc_accel.stopping import gap
from nhc_accel.stopping.gap import growth, levels, search, tidying

REAL = "mice hnu1 flights kki swu4 bikeshare un_votes protein ants single_cell".split()  # noqa: SIM905
MISNUMBERED = [2, 50, 54, 75, 76, 80, 108, 120, 123, 128, 130, 132, 145, 146, 148, 189, 199, 204]
MISNUMBERED += [215, 221]


@cache
def population(name):
    path = DATA / "populations" / f"{name}.npz"
    stack = np.load(path if path.exists() else DATA / name / "stack.npz")
    return stack["A"], [stack[key] for key in ("labels", "labels2") if key in stack]


def shuffled(name, share, seed):
    W, truths = population(name)
    some = np.random.default_rng(seed).permutation(len(W))[: round(share * len(W))]
    return W[some], [truth[some] for truth in truths]


def score(truths, labels):
    return max(metrics.ari(truth, labels) for truth in truths)


def default_scores(W, truths):
    result = fit(W)
    return score(truths, result.labels), max(score(truths, level) for level in result.levels)


def peers(W, truths):
    """All on ranks. HDBSCAN's noise points count as clusters of one."""
    ranks = nhc_accel.rank_transform(W)
    D = nhc_accel.pairwise_distances(ranks)
    merges = linkage(squareform(D), "ward")
    cuts = [fcluster(merges, k, "maxclust") for k in range(2, min(60, len(D) - 1))]
    dense = HDBSCAN(metric="precomputed", copy=True).fit_predict(D)
    centring = np.eye(len(D)) - 1 / len(D)
    values, vectors = np.linalg.eigh(-centring @ D**2 @ centring)
    points = vectors[:, -5:] * np.sqrt(values[-5:] / values[-1] * len(D))
    mixtures = [GaussianMixture(k, random_state=0).fit(points) for k in range(1, 11)]
    found = [
        fit(ranks, stop="robust").labels,
        max(cuts, key=lambda labels: silhouette_score(D, labels, metric="precomputed")),
        np.where(dense < 0, -1 - np.arange(len(D)), dense),
        min(mixtures, key=lambda mixture: mixture.bic(points)).predict(points),
    ]
    told = max(metrics.ari(x, fcluster(merges, len(set(x)), "maxclust")) for x in truths)
    return [*(score(truths, labels) for labels in found), told]


def real(seeds):
    for share, draws in ((1, 1), (0.75, 5)):
        others = ("robust", "Ward + silhouette", "HDBSCAN", "mixture + BIC", "Ward told K")
        header(f"ARI on {share:.0%}", "`labels`", "best of `levels`", *others)
        table = []
        for name in REAL:
            drawn = (shuffled(name, share, seed) for seed in seeds(draws))
            table.append(np.mean([[*default_scores(*x), *peers(*x)] for x in drawn], axis=0))
            row(name, *(f"{value:.2f}" for value in table[-1]))
        row("**mean**", *(f"**{value:.2f}**" for value in np.mean(table, axis=0)))
    W, truths = population("flights")
    print("\nflights at 0.7: ARI", score(truths, fit(nhc_accel.binarize(W, quantile=0.7)).labels))
    result = fit(population("hnu1")[0])
    bad = np.isin(np.arange(len(result.labels)), MISNUMBERED)
    apart = ~np.isin(result.labels, result.labels[~bad & ~result.outliers])
    print(
        f"hnu1: {(result.outliers & bad).sum()} misnumbered scans marked, "
        f"{(apart & bad & ~result.outliers).sum()} in clusters of their own; "
        f"{(result.outliers & ~bad).sum()} sound ones marked"
    )
    result = fit(population("mrn")[0])
    print(f"mrn: {result.n_clusters} cluster(s), {result.outliers.sum()} outliers")


def cell_scores(cell, seeds, stop="auto"):
    design, regime, (n, size) = cell
    options = {"n": n, "cluster_size": size, "regime": regime}
    truths = (simulation.simulate(design, random_state=seed, **options) for seed in seeds)
    return np.mean([metrics.nmi(x.labels, fit(x.adjacency, stop=stop).labels) for x in truths])


def cells(seeds):
    sizes = [(150, 5), (150, 10), (300, 10)]
    header("NMI: default / spike", *(f"n = {n}, {size} a cluster" for n, size in sizes))
    for design, regime in product(simulation.DESIGNS, simulation.REGIMES):
        found = (
            [cell_scores((design, regime, size), seeds(20), stop) for stop in ("auto", "spike")]
            for size in sizes
        )
        row(f"{design}, {regime}", *(f"{ours:.3f} / {spike:.3f}" for ours, spike in found))


def varying_scores(variation, seeds, stop="auto"):
    truths = (simulation.individuals(variation, random_state=seed) for seed in seeds)
    return np.mean([metrics.ari(x.labels, fit(x.adjacency, stop=stop).labels) for x in truths])


def varying(seeds):
    header("ARI; each network has its own", "default", "spike", "robust")
    for variation in VARIATIONS:
        found = (varying_scores(variation, seeds(20), x) for x in ("auto", "spike", "robust"))
        row(variation, *(f"{value:.2f}" for value in found))
    truths = [simulation.simulate(n=50, cluster_size=250, random_state=seed) for seed in seeds(10)]
    found = [metrics.ari(x.labels, fit(x.adjacency).labels) for x in truths]
    print(f"\nn = 50, m = 1,000: ARI {np.mean(found):.3f}, at least {min(found):.3f}")


def one_population(kind, m, seed, n=60):
    """Odd seeds are sparse."""
    generator, scale = np.random.default_rng(seed), (1, 0.15)[seed % 2]
    if kind in VARIATIONS:
        options = {"groups": 1, "n": n, "cluster_size": m, "scale": scale, "random_state": seed}
        return simulation.individuals(kind, **options).adjacency
    P = shaped(("sbm", "graphon", "hubs")[seed % 3], n, 0.3 * scale, seed)
    if kind == "fixed":
        return simulation.from_tree({"": P}, cluster_size=m, random_state=seed).adjacency
    if kind == "correlations":
        mixing = generator.normal(size=(n, 6)) + 0.3 * generator.normal(size=(m, n, 6))
        series = mixing @ generator.normal(size=(m, 6, 150)) + 2 * generator.normal(
            size=(m, n, 150)
        )
        return np.array([np.corrcoef(each) for each in series])
    if kind == "counts":
        logs = 0.3 * generator.normal(size=(m, 1, 1)) + 0.2 * generator.normal(size=(m, n, 1))
    elif kind == "steady drift":
        logs = np.linspace(-1, 1, m)[:, None, None] * generator.normal(0, 0.5, (n, n))
    else:
        logs = np.cumsum(generator.normal(0, m**-0.5, (m, n, n)), axis=0)
    return generator.poisson(10 * P * np.exp(logs))


KINDS = ("fixed", "density", "nodes", "positions", "counts", "correlations")
DRIFTS = ("steady drift", "random walk")


def split_share(kind, m, seeds):
    return np.mean([fit(one_population(kind, m, seed)).n_clusters > 1 for seed in seeds])


def level(seeds):
    sizes = {10: 300, 20: 200, 60: 100, 300: 30, 2000: 12}
    header("share split (n = 60)", *(f"m = {m:,} ({draws} draws)" for m, draws in sizes.items()))
    for kind in KINDS + DRIFTS:
        row(kind, *(f"{split_share(kind, m, seeds(draws)):.3f}" for m, draws in sizes.items()))


def with_failed_scans(seed):
    """One population of 60, of which 6 have noise of their own on every weight."""
    W = one_population("counts", 60, seed).astype(float)
    generator = np.random.default_rng(seed)
    W[:6] *= np.exp(generator.normal(size=W[:6].shape) * generator.uniform(0.5, 1.5, (6, 1, 1)))
    return W


def two_densities(seed):
    """Random graphs of density near 0.2 or 0.3; each has its own, with a spread of 0.01."""
    generator, labels = np.random.default_rng(seed), np.arange(30) % 2
    own = generator.normal(0.2 + 0.1 * labels, 0.01)
    upper = np.triu(generator.random((30, 100, 100)) < own[:, None, None], 1)
    return upper | upper.mT, labels


def without_view(name):
    original = gap.views_of

    def fewer(*arguments):
        views = original(*arguments)
        return views._replace(others=[view for view in views.others if view.name != name])

    return patch.object(gap, "views_of", fewer)


def parts(seeds):
    scaled = preparation.scaled
    omissions = {
        "nothing": nullcontext(),
        "square roots": patch.object(preparation, "scaled", lambda x, _, b: scaled(x, "signed", b)),
        **{f"the {x} view": without_view(x) for x in ("distances", "contrasts")},
        "Ward's many-way cuts": patch.object(search.WardCuts, "best", lambda *_: [2]),
        "the empty middle": patch.object(search, "has_gaps", lambda _: True),
        "coherence": patch.object(search.Search, "_coherent", lambda _, labels, __: labels),
        "counting shared edges": patch.object(search.Search, "_is_chance", lambda *_: False),
        "the spike": patch.object(search, "model_split", lambda *_: None),
        "looking below": patch.object(growth.Growth, "_is_vouched_for", lambda *_: False),
        "outliers aside": patch.object(tidying, "isolated", lambda D: np.zeros(len(D), bool)),
        "the choice of level": patch.object(levels, "_RESOLVED", 0),
        "moving back": patch.object(tidying, "move_back", lambda *_: None),
        "joining": patch.object(tidying, "join_alike", lambda *_: None),
    }
    hard = list(product(simulation.DESIGNS, ["sparse"], [(150, 5)]))
    few_edges = [one_population("fixed", 200, seed | 1, n=24) for seed in seeds(24)[::2]]
    failed = [with_failed_scans(seed) for seed in seeds(12)]
    many = [simulation.simulate(n=30, cluster_size=100, random_state=seed) for seed in seeds(6)]
    dense = [two_densities(seed) for seed in seeds(6)]
    drawn = [shuffled(x, share, seeds(1)[0]) for x in REAL * DATA.is_dir() for share in (1, 0.75)]
    titles = ("real", "sparse designs", "varying", "m = 400, n = 30", "density")
    header("left out", *titles, "drifts", "few edges", "failed scans")
    for name, omission in omissions.items():
        with omission:
            found = [
                [default_scores(*x)[0] for x in drawn],
                [cell_scores(cell, seeds(8)) for cell in hard],
                [varying_scores(variation, seeds(3)) for variation in VARIATIONS],
                [metrics.ari(x.labels, fit(x.adjacency).labels) for x in many],
                [metrics.ari(labels, fit(A).labels) for A, labels in dense],
                [split_share(kind, 60, seeds(10)) for kind in DRIFTS],
                [fit(A).n_clusters > 1 for A in few_edges],
                [fit(W).n_clusters > 1 for W in failed],
            ]
        row(name, *(f"{np.mean(values):.3f}" for values in found))


def main():
    known = {part.__name__: part for part in (real, cells, varying, level, parts)}
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("parts", nargs="*", help=f"any of {', '.join(known)}; default: all")
    options.add_argument("--first-seed", type=int, default=300_000)
    arguments = options.parse_args()
    nhc_accel.warm_up()
    warnings.simplefilter("ignore")
    for name in arguments.parts or known:
        if name == "real" and not DATA.is_dir():
            print(f"\nSkipped the real data sets: they are not in {DATA}.")
        else:
            known[name](lambda count: range(arguments.first_seed, arguments.first_seed + count))


if __name__ == "__main__":
    main()
