"""Simulated studies with sites, motion, repeated scans and states in time."""

import numpy as np
from scipy.ndimage import gaussian_filter1d


def symmetric(rows, n):
    networks = np.zeros((len(rows), n, n))
    networks[:, *np.triu_indices(n, 1)] = rows
    return networks + networks.transpose(0, 2, 1)


def _counts(effects, generator, n):
    baseline = np.random.default_rng(n).normal(2, 0.5, effects.shape[1])
    return symmetric(generator.poisson(np.exp(baseline + effects)), n)


def multi_site(seed, m=120, n=20, subtype=0.12, sites=4):
    """Counts of two subtypes, under larger effects of site and motion. Also labels and those."""
    generator, pairs = np.random.default_rng(seed), n * (n - 1) // 2
    labels, site = generator.integers(2, size=m), generator.permutation(m) % sites
    motion = generator.normal(size=m)
    effects = subtype * generator.normal(size=(2, pairs))[labels]
    effects += 0.3 * generator.normal(size=(sites, pairs))[site]
    effects += 0.15 * motion[:, None] * generator.normal(size=pairs)
    known = {"site": [f"site {k}" for k in site], "motion": motion}
    return _counts(effects, generator, n), labels, known


def repeated_scans(seed, people=40, scans=4, n=30, diagnosis=0.15):
    """Counts with a faint diagnosis under strong individuals. Also labels and subjects."""
    generator, pairs = np.random.default_rng(seed), n * (n - 1) // 2
    subjects = np.repeat(np.arange(people), scans)
    effects = diagnosis * generator.normal(size=(2, pairs))[subjects % 2]
    effects += 0.3 * generator.normal(size=(people, pairs))[subjects]
    return _counts(effects, generator, n), subjects % 2, subjects


def recording(seed, states=3, visits=9, stay=200, channels=12):
    """A (time, channels) series that goes round its states, and each sample's state."""
    generator = np.random.default_rng(seed)
    mixing = generator.normal(size=(states, channels, 3))
    labels = np.repeat(np.arange(visits) % states, stay)
    shared = np.einsum("tcf,tf->tc", mixing[labels], generator.normal(size=(len(labels), 3)))
    return shared + 1.5 * generator.normal(size=shared.shape), labels


def effects(generator, labels, size, n=20):
    """A random effect on every pair of nodes for each label."""
    return generator.normal(0, size, (labels.max() + 1, n * (n - 1) // 2))[labels]


def counts_with(log_effects, generator, n=20):
    return _counts(log_effects, generator, n)


def autoregressive(generator, length, rho, width):
    """Stationary AR(1) columns of variance 1."""
    x = generator.normal(size=(length, width))
    for t in range(1, length):
        x[t] = rho * x[t - 1] + np.sqrt(1 - rho**2) * x[t]
    return x


def steady_series(generator, length, rho, patterns=None, n=20):
    """Counts whose log rates wander: each on its own, or along a few `patterns`."""
    pairs = n * (n - 1) // 2
    wandering = autoregressive(generator, length, rho, patterns or pairs)
    if patterns:
        sizes = 0.6 ** np.arange(patterns)[:, None]
        wandering = wandering @ (sizes * generator.normal(size=(patterns, pairs)))
    return _counts(1 + 0.2 * wandering, generator, n)


def band_passed(generator, people, samples, channels=20):
    """Smooth noise with a fixed pattern for each person, and no states."""
    shared = generator.normal(size=(5, channels))
    recordings = []
    for _ in range(people):
        pattern = shared + 0.5 * generator.normal(size=shared.shape)
        x = generator.normal(size=(samples, 5)) @ pattern / 2
        recordings.append(gaussian_filter1d(x + generator.normal(size=x.shape), 1.5, axis=0))
    return recordings
