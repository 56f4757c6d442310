"""The false findings of `compare`, and its speed beside nilearn and bctpy, if installed."""

import argparse
import contextlib
import io
import warnings
from importlib.util import find_spec

import numpy as np

import nhc_accel
from benchmarks.common import header, ratio, row, timed
from benchmarks.designs import autoregressive, symmetric

NODES = 24
PAIRS = NODES * (NODES - 1) // 2


def _noise(generator, m):
    """Each pair's own, and three patterns that many pairs share."""
    shared = generator.normal(size=(m, 3)) @ generator.normal(size=(3, PAIRS))
    return generator.normal(size=(m, PAIRS)) + 0.3 * shared


def heavy_tails(generator):
    return generator.standard_t(2, (40, PAIRS)), {"by": np.arange(40) % 2}


def a_covariate_that_goes_with_the_group(generator):
    group = np.arange(60) % 2
    age = 1.5 * group + generator.normal(size=60)
    rows = _noise(generator, 60) + age[:, None] * generator.normal(size=PAIRS)
    return rows, {"by": group, "adjust": {"age": age}, "keep_scale": True}


def sites_that_go_with_the_group(generator):
    site = np.arange(60) // 20
    group = generator.random(60) < np.array([0.2, 0.5, 0.8])[site]
    rows = _noise(generator, 60) * (1 + site[:, None] / 2) + generator.normal(size=(3, PAIRS))[site]
    return rows, {"by": group, "adjust": {"site": site}}


def repeated_scans_between_subjects(generator):
    subjects = np.repeat(range(24), generator.integers(1, 5, 24))
    rows = _noise(generator, len(subjects)) + _noise(generator, 24)[subjects]
    return rows, {"by": subjects % 2, "subjects": subjects}


def paired_scans(generator):
    subjects = np.arange(40) // 2
    rows = _noise(generator, 40) + 2 * _noise(generator, 20)[subjects]
    return rows, {"by": np.arange(40) % 2, "subjects": subjects}


def conditions_whose_effect_is_each_subject_s_own(generator):
    cells = np.arange(96) // 3
    rows = _noise(generator, 96) + _noise(generator, 32)[cells]
    return rows, {"by": cells % 2, "subjects": cells // 2}


def a_smooth_column_in_a_series(generator):
    column = autoregressive(generator, 100, 0.8, 1)[:, 0]
    return autoregressive(generator, 100, 0.7, PAIRS), {"by": column, "ordered": True}


def groups_of_8_and_52_skewed(generator):
    return generator.lognormal(0, 1, (60, PAIRS)), {"by": np.arange(60) < 8}


def sparse_0_1_groups_of_10_and_50(generator):
    chances = generator.gamma(1, 0.04, PAIRS)
    return 1.0 * (generator.random((60, PAIRS)) < chances), {"by": np.arange(60) < 10}


def the_smaller_group_varies_more(generator):
    group = np.arange(60) < 15
    return _noise(generator, 60) * (1 + 0.3 * group[:, None]), {"by": group, "keep_scale": True}


def clusters_found_in_the_same_networks(generator):
    rows = _noise(generator, 40)
    return rows, {"by": nhc_accel.fit(symmetric(rows, NODES), n_clusters=2).labels}


def level(draws):
    studies = (
        *(heavy_tails, a_covariate_that_goes_with_the_group, sites_that_go_with_the_group),
        *(repeated_scans_between_subjects, paired_scans),
        *(conditions_whose_effect_is_each_subject_s_own, a_smooth_column_in_a_series),
        *(groups_of_8_and_52_skewed, sparse_0_1_groups_of_10_and_50),
        *(the_smaller_group_varies_more, clusters_found_in_the_same_networks),
    )
    header(
        "no true difference", "whole", "pairs, family-wise", "pairs, FDR", "subnetworks", "warned"
    )
    for study in studies:
        findings = []
        for seed in range(900_000, 900_000 + draws):
            rows, options = study(np.random.default_rng(seed))
            found = nhc_accel.compare(
                symmetric(rows, NODES), permutations=199, random_state=seed, **options
            )
            columns = (
                found.edges["p_adjusted"],
                found.edges["q_value"],
                found.subnetworks["p_adjusted"],
            )
            are_found = [found.p_value <= 0.05, *((x <= 0.05).any() for x in columns)]
            findings.append([*are_found, bool(found.cautions)])
        row(study.__name__.replace("_", " "), *(f"{x:.3f}" for x in np.mean(findings, axis=0)))


def speed(draws):
    generator, group = np.random.default_rng(0), np.arange(200) % 2
    x = generator.normal(size=(200, 150, 200))
    x[1::2, :, :12] += 0.3 * generator.normal(size=(100, 150, 1))
    W = nhc_accel.from_time_series(x).adjacency
    Z = np.arctanh(W * ~np.eye(200, dtype=bool)).astype(float)
    covariates = generator.normal(size=(200, 3))
    known = {f"covariate {k}": covariates[:, k] for k in range(3)}

    def ours(**options):
        return timed(lambda: nhc_accel.compare(W, by=group, **options))

    header("200 networks on 200 nodes", "s", "the peer's, s", "over the peer's")
    ours(permutations=9)
    if find_spec("nilearn"):
        from nilearn.mass_univariate import permuted_ols

        arguments = group[:, None] * 1.0, Z[:, *np.triu_indices(200, 1)], covariates
        rounds = [
            (
                ours(adjust=known, permutations=1000)[0],
                timed(lambda: permuted_ols(*arguments, n_perm=1000, verbose=0))[0],
            )
            for _ in range(3)
        ]
        row(
            "three covariates, 1,000 permutations; nilearn",
            *np.median(rounds, 0).round(2),
            ratio(*np.transpose(rounds)),
        )
    if find_spec("bct"):
        from bct import nbs_bct

        seconds, found = ours(permutations=5000, threshold=3.3)
        with contextlib.redirect_stdout(io.StringIO()):
            stacks = (Z[group == k].transpose(1, 2, 0) for k in (0, 1))
            theirs, (_, components, _) = timed(lambda: nbs_bct(*stacks, 3.3, k=19))
        # Its own statistics cost as much as a permutation's.
        theirs *= 5000 / 20
        row(
            "5,000 permutations; bctpy, from 20",
            f"{seconds:.2f}",
            f"{theirs:.0f}",
            f"{seconds / theirs:.4f}",
        )
        sizes = np.bincount(np.triu(components).astype(int).ravel())[1:]
        print("The same subnetworks:", sorted(sizes) == sorted(found.subnetworks["size"]))


def main():
    parts = {part.__name__: part for part in (level, speed)}
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    arguments.add_argument("--draws", type=int, default=1000)
    given = arguments.parse_args()
    warnings.simplefilter("ignore")
    nhc_accel.warm_up()
    for name in given.parts:
        parts[name](given.draws)


if __name__ == "__main__":
    main()
