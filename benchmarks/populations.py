"""The real and the simulated populations on which the default rule is measured."""

from functools import cache

import numpy as np

from benchmarks.common import DATA
from benchmarks.rules import shaped
from nhc_accel import simulation
from nhc_accel.simulation.varying import VARIATIONS

FOLDERS = ("mice", "hnu1", "flights")
CORRELATION_SETS = (
    *("eeg", "hcp_quarters", "emg_gestures", "sports_activities", "sports_walkers"),
    *("vowel_speakers", "senate"),
)
# Sets that share a study, or a way of making networks, are left out together.
STUDIES = {
    **dict.fromkeys(("hnu1", "kki", "swu4", "mrn"), "NeuroData"),
    **dict.fromkeys(("hcp_quarters", "meg_retest", "one_hcp_rest", "one_hcp_structural"), "HCP"),
    **dict.fromkeys(("sports_activities", "sports_walkers", "one_runner"), "sports"),
    **dict.fromkeys(("novels", "one_novel"), "novels"),
    **dict.fromkeys(("taxi_hours", "one_taxi_noon"), "taxi"),
}
KINDS = ("fixed", "density", "nodes", "positions", "counts", "correlations")
TAILS = ("Student t(2)", "lognormal terms", "lognormal factors")
DRIFTS = ("steady drift", "random walk")
GROUPS = 8


def real_sets(*, one_group):
    names = [*FOLDERS, *sorted(path.stem for path in (DATA / "populations").glob("*.npz"))]
    return [name for name in names if (name == "mrn" or name.startswith("one_")) == one_group]


@cache
def population(name):
    """The networks, and one or two fair labellings."""
    stack = np.load(DATA / (f"{name}/stack.npz" if name in FOLDERS else f"populations/{name}.npz"))
    return stack["A"], [stack[key] for key in ("labels", "labels2") if key in stack]


def subset(m, share, seed):
    return np.sort(np.random.default_rng(seed).choice(m, int(share * m), replace=False))


def draws(name, seeds=(0, 1)):
    """The whole set, and a random 75% of it for each seed."""
    W, truths = population(name)
    for some in (slice(None), *(subset(len(W), 0.75, seed) for seed in seeds)):
        yield W[some], [truth[some] for truth in truths]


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


def heavy_tailed(kind, m, seed, n=20):
    """One population of weights whose noise has heavy tails."""
    generator, pairs = np.random.default_rng(seed), np.triu_indices(n, 1)
    shape = m, len(pairs[0])
    if kind == "lognormal factors":
        rows = generator.gamma(2, 3, shape[1]) * generator.lognormal(0, 1.5, shape)
    else:
        is_student = kind == "Student t(2)"
        noise = generator.standard_t(2, shape) if is_student else generator.lognormal(0, 1, shape)
        rows = 3 * generator.normal(size=shape[1]) + noise
    W = np.zeros((m, n, n))
    W[:, *pairs] = rows
    return W + W.mT


def counts(m, n, apart=0.3, seed=0):
    """Groups of Poisson counts, each network with a depth of its own."""
    generator, labels = np.random.default_rng(seed), np.arange(m) % GROUPS
    i, j = np.triu_indices(n, 1)
    means = 5 * np.exp(
        generator.normal(size=len(i)) + apart * generator.normal(size=(GROUPS, len(i)))
    )
    W = np.zeros((m, n, n))
    for network, label in zip(W, labels, strict=True):
        network[i, j] = network[j, i] = generator.poisson(
            means[label] * generator.uniform(0.7, 1.4)
        )
    return W, labels


def faint_counts(m, n):
    """The groups are too faint for the scores of the cuts, so the tests decide."""
    return counts(m, n, apart=0.05)


def correlations(m, n, seed=0):
    generator, labels = np.random.default_rng(seed), np.arange(m) % GROUPS
    mixing = generator.normal(size=(n, 20)) + 0.7 * generator.normal(size=(GROUPS, n, 20))
    series = (
        mixing[label] @ generator.normal(size=(20, 2 * n)) + 3 * generator.normal(size=(n, 2 * n))
        for label in labels
    )
    return np.array([np.corrcoef(own) for own in series]), labels


def faint(kind, m, n, shares, separation, seed):
    """Groups that only principal components show, as float32 networks and their labels.

    Two groups' means lie about `separation` standard deviations apart in the components that these
    m networks give. At 5, k-means on four equal groups has an ARI near 0.95, and at 3.3 near 0.7.
    """
    generator = np.random.default_rng(seed)
    groups = len(shares)
    labels = np.searchsorted(np.cumsum(shares) / np.sum(shares), (np.arange(m) + 0.5) / m)
    labels = generator.permutation(labels)
    i, j = np.triu_indices(n, 1)
    # A spike of size s gives scores whose signal is (s^2 - c) / (s + c) times their noise, where c
    # is the pairs over the networks (Paul 2007).
    c = len(i) / m
    wanted = separation**2 / (2 * groups)
    spike = (wanted + np.sqrt(wanted**2 + 4 * c * (1 + wanted))) / 2
    shifts = generator.normal(0, np.sqrt(spike * groups / len(i)), (groups, len(i)))

    W = np.zeros((m, n, n), np.float32)
    usual = generator.gamma(2, 3, len(i))
    loadings = generator.normal(0, 0.1, (n, 4))
    for label, shift in enumerate(shifts):
        members = np.flatnonzero(labels == label)
        shape = len(members), len(i)
        if kind == "counts":
            rows = generator.poisson(usual * np.exp(shift / 6**0.5), shape)
        elif kind == "signed":
            rows = usual / 3 - 2 + shift + generator.standard_normal(shape, np.float32)
        elif kind == "0/1":
            chances = usual / (usual + 12)
            rows = generator.random(shape) < chances + shift * np.sqrt(chances * (1 - chances))
        else:
            samples = 4 * n
            change = np.zeros((n, n))
            change[i, j] = change[j, i] = 1.25 * shift / samples**0.5
            root = np.linalg.cholesky(loadings @ loadings.T + np.eye(n) + change)
            series = (root @ generator.normal(size=(n, samples)) for _ in members)
            rows = np.array([np.corrcoef(own)[i, j] for own in series])
        W[members[:, None], i, j] = W[members[:, None], j, i] = rows
    if kind == "correlations":
        W[:, range(n), range(n)] = 1
    return W, labels
