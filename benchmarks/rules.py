"""Level and power of the named stopping rules, as mean ± standard error.

The rules were developed on seeds below 1,000; these start at --first-seed.
"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from scipy.stats import norm

import nhc_accel
from benchmarks.common import header, mean_and_error, parser, placement, row
from nhc_accel import baselines, metrics, simulation


def shaped(shape, n, density, seed):
    """Link probabilities with this mean: three blocks, a smooth graphon, or heavy-tailed hubs."""
    if shape == "hubs":
        weight = np.random.default_rng(seed).pareto(2, n) + 0.2
        P = np.outer(weight, weight)
    else:
        P = simulation.link_probabilities(shape, n, random_state=seed)["11"]
    return np.minimum(P * density / P.mean(), 0.98)


def one_population(n, m, density, seed):
    P = shaped(("sbm", "graphon", "hubs")[seed % 3], n, density, seed)
    return simulation.from_tree({"": P}, cluster_size=m, random_state=seed).adjacency


def level(fit, seeds):
    header("n", "m", "density", "draws", "2 alpha", "trace", "spike")
    sizes = [(60, 10, 300), (60, 60, 300), (60, 180, 150), (60, 600, 100), (150, 20, 150)]
    for (n, m, draws), density in product(sizes, (0.02, 0.1, 0.5)):
        split = []
        for seed in seeds(draws):
            A, distances, found = one_population(n, m, density, seed), None, []
            for stop in ("trace", "spike"):
                result = fit(A, stop=stop, max_depth=1, distances=distances)
                distances = result.distances
                found.append(result.n_clusters > 1)
            split.append(found)
        row(n, m, density, draws, f"{2 / n:.3f}", *map(mean_and_error, np.transpose(split)))


def fixed_groups(fit, seeds):
    shapes = ("sbm", "graphon", "hubs")
    header("groups (n = 100)", "density", *(f"{shape}: test (statistic alone)" for shape in shapes))
    for (m0, m1), density in product([(10, 10), (5, 40), (1, 20)], (0.02, 0.1, 0.3)):
        found = {shape: [] for shape in shapes}
        for shape, seed in product(shapes, seeds(1000)):
            leaf = {"": shaped(shape, 100, density, seed)}
            A = simulation.from_tree(leaf, cluster_size=m0 + m1, random_state=seed).adjacency
            test = nhc_accel.two_sample_test(A[:m0], A[m0:], alpha=0.05)
            found[shape].append((test.reject, abs(test.statistic) > norm.isf(0.025)))
        columns = map(np.transpose, found.values())
        texts = [f"{mean_and_error(rejects)} ({alone.mean():.3f})" for rejects, alone in columns]
        row(f"{m0} and {m1}", density, *texts)


def varying_density(fit, seeds):
    header("densities", "n", "m", "draws", "trace", "robust")
    sizes = [(100, 20, 200), (100, 100, 100), (300, 40, 100)]
    for law, (n, m, draws) in product(("normal, sd 10%", "uniform, ±10%"), sizes):
        split = []
        for seed in seeds(draws):
            generator = np.random.default_rng(seed)
            scales = (
                generator.normal(1, 0.1, m) if "normal" in law else generator.uniform(0.9, 1.1, m)
            )
            P = shaped(("sbm", "graphon")[seed % 2], n, (0.2, 0.5)[seed % 2], seed)
            upper = np.triu(generator.random((m, n, n), np.float32) < scales[:, None, None] * P, 1)
            A = upper | upper.mT
            split.append(
                [
                    fit(A, stop="trace", max_depth=1).n_clusters > 1,
                    fit(A, stop="robust").n_clusters > 1,
                ]
            )
        row(law, n, m, draws, *map(mean_and_error, np.transpose(split)))


def blind_spots(fit, seeds):
    header("difference", "trace finds K = 2", "spike finds K = 2")
    block = np.arange(150) // 75
    cases = {
        "only between two blocks": ([[0.3, 0.1], [0.1, 0.3]], [[0.3, 0.3], [0.3, 0.3]]),
        "equal and opposite in two blocks": ([[0.4, 0.1], [0.1, 0.2]], [[0.2, 0.1], [0.1, 0.4]]),
    }
    for name, pair in cases.items():
        leaves = {str(k): np.array(B)[np.ix_(block, block)] for k, B in enumerate(pair)}
        stacks = (simulation.from_tree(leaves, random_state=seed).adjacency for seed in seeds(200))
        found = [[fit(A, stop=stop).n_clusters == 2 for stop in ("trace", "spike")] for A in stacks]
        row(name, *map(mean_and_error, np.transpose(found)))


def scores(fit, truth):
    first = fit(truth.adjacency, stop="trace")
    others = ({"stop": "trace", "split": "laplacian"}, {"stop": "spike"})
    results = [first, *(fit(truth.adjacency, distances=first.distances, **o) for o in others)]
    return [
        (metrics.nmi(truth.labels, r.labels), r.n_clusters, metrics.cpcc(truth.paths, r.paths))
        for r in results
    ]


def designs(fit, seeds):
    header(
        "design", "regime", "n", "cluster size", "distance: NMI / K / CPCC", "laplacian", "spike"
    )
    cells = [*product(simulation.DESIGNS, simulation.REGIMES, [(150, 5), (150, 10), (300, 10)])]
    cells += [("graphon", "dense", (150, sizes)) for sizes in [(30, 3, 10, 10), (40, 2, 2, 2)]]
    for design, regime, (n, size) in cells:
        options = {"n": n, "cluster_size": size, "regime": regime}
        found = np.array(
            [scores(fit, simulation.simulate(design, random_state=s, **options)) for s in seeds(30)]
        )
        texts = [
            f"{mean_and_error(nmi)} / {k.mean():.1f} / {np.nanmean(cpcc):.2f}"
            for nmi, k, cpcc in found.transpose(1, 2, 0)
        ]
        row(design, regime, n, size, *texts)


def explanations(fit, seeds):
    """The columns are noise. With subjects, each has three networks and one value."""
    header("share of tables with a false finding", "draws", "share")
    result = fit(simulation.simulate(cluster_size=12, random_state=seeds(1)[0]).adjacency)
    for name, repeats in (("48 networks", 1), ("16 subjects of 3 networks", 3)):
        subjects, found = np.arange(48) // repeats, []
        for seed in seeds(1000):
            generator = np.random.default_rng(seed)
            columns = {"id": result.names, "subject": [f"s{k}" for k in subjects]}
            columns["age"] = generator.normal(size=48)[subjects]
            columns["site"] = generator.choice(list("abc"), 48)[subjects]
            columns["sex"] = generator.choice(list("fm"), 48)[subjects]
            told = result.explain(pd.DataFrame(columns), on="id", subject="subject")
            found.append(told.tests["p_adjusted"].min() <= 0.05)
        row(name, len(found), mean_and_error(found))


def nsbm(fit, seeds):
    block = np.arange(80) // 40
    pair = {"0": [[0.6, 0.1], [0.1, 0.6]], "1": [[0.1, 0.5], [0.5, 0.3]]}
    leaves = {path: np.array(B)[np.ix_(block, block)] for path, B in pair.items()}
    cases = {
        "dense graphon, n = 100, 5 a cluster": partial(simulation.simulate, n=100, cluster_size=5),
        "two SBMs, n = 80, 6 each": partial(simulation.from_tree, leaves, cluster_size=6),
    }
    header("NSBM, 30 draws", "NMI", "K")
    for name, draw in cases.items():
        truths = [draw(random_state=seed) for seed in seeds(30)]
        found = [baselines.nsbm(x.adjacency, random_state=x.random_state) for x in truths]
        nmi = [metrics.nmi(x.labels, y.labels) for x, y in zip(truths, found, strict=True)]
        row(name, mean_and_error(nmi, 2), f"{np.mean([x.n_clusters for x in found]):.1f}")


PARTS = {
    f.__name__: f
    for f in (level, fixed_groups, varying_density, blind_spots, designs, explanations, nsbm)
}


def main():
    options = parser(__doc__)
    options.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; default: all")
    options.add_argument("--first-seed", type=int, default=100_000)
    arguments = options.parse_args()

    nhc_accel.warm_up()

    def fit(A, **settings):
        return nhc_accel.fit(A, progress=False, **placement(arguments), **settings)

    for name in arguments.parts or PARTS:
        PARTS[name](fit, lambda count: range(arguments.first_seed, arguments.first_seed + count))


if __name__ == "__main__":
    main()
