"""False alarms where networks depend on each other: of novelty, `explain`, eras and groups."""

import argparse
import warnings

import numpy as np
import pandas as pd

import nhc_accel
from benchmarks.common import header, row
from benchmarks.designs import (
    autoregressive,
    band_passed,
    counts_with,
    effects,
    recording,
    steady_series,
)
from nhc_accel import fit, from_time_series


def _new_subjects(generator, shift):
    subjects = np.arange(120) // 2
    logs = effects(generator, subjects % 2, 0.5) + effects(generator, subjects, 0.3)
    W = counts_with(logs + shift(60), generator)
    return fit(W[:60], subjects=subjects[:60]).assign(W[60:])


def _small_sites(generator, shift):
    sites = np.arange(120) % 60 // 4
    logs = effects(generator, generator.integers(2, size=120), 0.5) + effects(
        generator, sites, 0.25
    )
    W = counts_with(logs + shift(60), generator)
    known = {"site": sites[:60].astype(str)}
    return fit(W[:60], adjust=known).assign(W[60:], adjust=known)


def _subjects_at_small_sites(generator, shift):
    subjects = np.arange(160) // 2
    sites = subjects % 10
    logs = effects(generator, subjects, 0.3) + effects(generator, sites, 0.3)
    W = counts_with(logs + shift(80), generator)
    known = {"site": sites[:80].astype(str)}
    return fit(W[:80], subjects=subjects[:80], adjust=known).assign(W[80:], adjust=known)


def _series(rho, weekly=False):
    def study(generator, shift):
        logs = 1 + 0.2 * autoregressive(generator, 399, rho, 190)
        if weekly:
            is_weekend = np.arange(399) % 7 // 5
            logs += effects(generator, is_weekend, 0.3) - 0.7 * is_weekend[:, None]
        logs += 0.1 * autoregressive(generator, 399, rho, 1)
        W = counts_with(logs + shift(350, 49), generator)
        return fit(W[:350], ordered=True).assign(W[350:])

    return study


def _new_windows(generator, shift):
    seed = generator.integers(2**31)
    x = recording(seed, visits=18)[0]
    new = recording(seed + 1)[0] if shift(1).any() else x[1800:]
    windows = {"window": 60, "step": 10}
    return fit(from_time_series(x[:1800], **windows)).assign(from_time_series(new, **windows))


def _new_people(generator, shift):
    people = band_passed(generator, 30, 156)
    new = band_passed(generator, 15, 156) if shift(1).any() else people[15:]
    windows = {"window": 30, "step": 10}
    return fit(from_time_series(people[:15], **windows)).assign(from_time_series(new, **windows))


def novelty(seeds):
    """A new kind has an effect of 0.5 on each log rate, or is a recording of other states."""
    studies = {
        "new subjects, two scans each": _new_subjects,
        "sites of four networks, adjusted": _small_sites,
        "sites of four subjects, adjusted": _subjects_at_small_sites,
        "overlapping windows of a second recording": _new_windows,
        "windows of new people": _new_people,
        "a steady series goes on, correlation 0.5": _series(0.5),
        "the same, 0.9": _series(0.9),
        "the same, 0.8, with quiet weekends": _series(0.8, weekly=True),
    }
    header("new networks", "like ones: novel", "their weight fell", "a new kind: novel")
    for name, study in studies.items():
        like, unlike = [], []
        for generator in map(np.random.default_rng, seeds):

            def new_kind(fitted, new=None, generator=generator):
                is_new = np.arange(fitted + (new or fitted)) >= fitted
                return is_new[:, None] * generator.normal(0, 0.5, 190)

            like.append(study(generator, lambda *_: np.zeros(1)))
            unlike.append(study(generator, new_kind))
        like, unlike = pd.concat(like), pd.concat(unlike)
        fell = f"{like['weight_fell'].mean():.2f}" if "weight_fell" in like else ""
        row(name, f"{like['is_novel'].mean():.2f}", fell, f"{unlike['is_novel'].mean():.2f}")


def _explained_studies(generator):
    """By name: a result, and what draws a column that has nothing to do with it."""
    subjects = np.repeat(range(12), 20)
    states = (np.arange(240) % 20 < generator.integers(4, 17, 12)[subjects]).astype(int)
    W = counts_with(effects(generator, states, 0.5), generator)
    windows = fit(W, ordered=True, subjects=subjects)
    yield (
        "windows of 12 people; a value for each",
        windows,
        lambda: generator.normal(size=12)[subjects],
    )

    def smooth_in_each():
        return (
            autoregressive(generator, 20, 0.8, 12).T.ravel() + generator.normal(size=12)[subjects]
        )

    yield "the same; a smooth column", windows, smooth_in_each

    people = np.arange(120) // 4
    logs = effects(generator, people % 2, 0.4) + effects(generator, people, 0.2)
    scans = fit(counts_with(logs, generator), subjects=people)

    def partly_personal():
        return generator.normal(size=30)[people] + 0.5 * generator.normal(size=120)

    yield "four scans each; a column that is mostly the person's", scans, partly_personal

    eras = np.searchsorted(np.sort(generator.integers(10, 80, 2)), np.arange(90))
    series = fit(counts_with(effects(generator, eras, 0.5), generator), ordered=True)

    def wandering(rho):
        return autoregressive(generator, 90, rho, 1)[:, 0]

    yield "eras; a column with correlation 0.9", series, lambda: wandering(0.9)
    yield "eras; the same under noise", series, lambda: wandering(0.9) + wandering(0)
    yield "eras; a random walk", series, lambda: wandering(0).cumsum()
    yield (
        "eras; one step",
        series,
        lambda: np.where(np.arange(90) < generator.integers(9, 81), "a", "b"),
    )


def explain(seeds):
    header("study; column", "tied to a split", "to the variation", "to `by_recording`")
    ties = {}
    for generator in map(np.random.default_rng, seeds):
        for name, result, draw in _explained_studies(generator):
            for _ in range(10):
                found = result.explain(pd.DataFrame({"id": result.names, "x": draw()}))
                tables = found.tests, found.shares, found.of_recordings
                ties.setdefault(name, []).append(
                    [np.nan if x is None else (x["p_adjusted"] <= 0.05).any() for x in tables]
                )
    for name, shares in ties.items():
        row(name, *("" if np.isnan(x) else f"{x:.3f}" for x in np.mean(shares, axis=0)))


def eras(seeds):
    lengths = (20, 50, 200)
    header("a steady series gets eras", *(f"m = {m}" for m in lengths))
    for patterns, what in ((None, "each pair wanders"), (3, "three patterns wander")):
        for rho in (0, 0.5, 0.8):
            shares = []
            for m in lengths:
                draws = (steady_series(np.random.default_rng(x), m, rho, patterns) for x in seeds)
                shares.append(np.mean([fit(W, ordered=True).n_clusters > 1 for W in draws]))
            row(f"{what}, correlation {rho}", *(f"{x:.2f}" for x in shares))
    header("windows of band-passed noise", "change within a recording")
    for people, samples in ((1, 600), (15, 156)):
        draws = (band_passed(np.random.default_rng(x), people, samples) for x in seeds)
        results = (fit(from_time_series(x, window=30, step=5)) for x in draws)
        share = np.mean([len(result.segments) > people for result in results])
        row(f"{people} of {samples} samples", f"{share:.2f}")


def groups(seeds):
    def paired(generator, people):
        subjects = np.arange(2 * people) // 2
        W = counts_with(effects(generator, subjects, 0.3), generator)
        return fit(W, adjust={"subject": subjects.astype(str)})

    def unequal(generator, people):
        subjects = np.repeat(range(people), np.resize([1, 10], people))
        loadings = generator.normal(0, 0.5, (20, 4))
        x = loadings @ generator.normal(size=(len(subjects), 4, 100))
        return fit(from_time_series((x + generator.normal(size=x.shape)).mT), subjects=subjects)

    sizes = (8, 16, 30, 60)
    header('called "groups"', *(f"{people} people" for people in sizes))
    for name, study in (("two scans each, adjusted", paired), ("1 or 10 scans each", unequal)):
        found = [[study(np.random.default_rng(x), k).structure for x in seeds] for k in sizes]
        row(name, *(f"{each.count('groups') / len(seeds):.2f}" for each in found))


def main():
    parts = {novelty: 30, explain: 40, eras: 200, groups: 200}
    names = [part.__name__ for part in parts]
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("parts", nargs="*", default=names, help=", ".join(names))
    arguments.add_argument("--first-seed", type=int, default=800_000)
    arguments.add_argument("--share", type=float, default=1, help="of the usual number of draws")
    given = arguments.parse_args()
    warnings.simplefilter("ignore", nhc_accel.InputWarning)
    for part, draws in parts.items():
        if part.__name__ in given.parts:
            part(range(given.first_seed, given.first_seed + round(given.share * draws)))


if __name__ == "__main__":
    main()
