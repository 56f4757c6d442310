"""What `adjust`, `subjects`, `ordered` and `assign` achieve, on real and on simulated studies.

pyRiemann and ruptures are compared with where they are installed.
"""

import argparse
import warnings
from importlib.util import find_spec

import numpy as np

import nhc_accel
from benchmarks import designs
from benchmarks.common import DATA, header, row
from benchmarks.populations import population, real_sets
from nhc_accel.metrics import ari

SERIES = ("jersey_bikes", "campus_terms", "ecog_seizure", "scalp_seizure")
POPULATIONS_IN_TIME = ("flights", "ants", "un_votes", "senate", "bikeshare", "metro", "school")


def fit(A, **options):
    return nhc_accel.fit(A, progress=False, **options)


def _recentred(A, batches, count):
    """Ward's method on pyRiemann's tangent vectors, each batch taken at its own mean."""
    if not find_spec("pyriemann") or not np.allclose(A[:, 0, 0], 1):
        return None
    from pyriemann.tangentspace import TangentSpace
    from scipy.cluster.hierarchy import fcluster, ward

    matrices = 0.98 * A.astype(float) + 0.02 * np.eye(A.shape[1])
    rows = np.empty((len(A), A.shape[1] * (A.shape[1] + 1) // 2))
    for batch in np.unique(batches):
        rows[batches == batch] = TangentSpace().fit_transform(matrices[batches == batch])
    return fcluster(ward(rows), count, "maxclust")


def confounded(seeds):
    header("set", "told K", "adjusted", "adjusted, told K", "pyRiemann and Ward, told K")
    scores = []
    for path in sorted((DATA / "confounded").glob("*.npz")):
        A, labels, nuisance = (np.load(path)[key] for key in ("A", "labels", "nuisance"))
        count, adjusted = len(set(labels)), fit(A, adjust={"batch": nuisance.astype(str)})
        found = fit(A, n_clusters=count).labels, adjusted.labels, adjusted.at(count).labels
        scores.append([ari(labels, each) for each in found])
        other = _recentred(A, nuisance, count)
        row(
            path.stem,
            *np.round(scores[-1], 2),
            "" if other is None else f"{ari(labels, other):.2f}",
        )
    row("mean", *np.mean(scores, axis=0).round(2), "")


def _by_ruptures(A, count):
    if not find_spec("ruptures"):
        return None
    import ruptures

    left, sizes, _ = np.linalg.svd((rows := nhc_accel.prepare(A)) - rows.mean(0), False)
    ends = ruptures.KernelCPD().fit((left * sizes).astype(float)).predict(n_bkps=count - 1)
    return np.searchsorted(ends, np.arange(len(A)), side="right")


def series(seeds):
    header("series", "no order", "ordered", "ruptures, told the number of runs")
    files = {name: np.load(DATA / f"series/{name}.npz") for name in SERIES}
    sets = {name: (file["A"], [file["labels"]]) for name, file in files.items()}
    scores = []
    for name, (A, truths) in (
        sets | {name: population(name) for name in POPULATIONS_IN_TIME}
    ).items():
        runs = 1 + np.count_nonzero(truths[0][1:] != truths[0][:-1])
        found = fit(A).labels, fit(A, ordered=True).labels, _by_ruptures(A, runs)
        scores.append([np.nan if x is None else max(ari(y, x) for y in truths) for x in found])
        row(name, *np.round(scores[-1], 2))
    row("mean", *np.mean(scores, axis=0).round(2))
    weeks = np.load(DATA / "series/state_weeks.npz")
    result = fit(weeks["A"], ordered=weeks["names"])
    print(result.segments, "\nunusual:", *weeks["names"][np.argsort(-result.outlier_scores)[:10]])


def simulated(seeds):
    def faint_sites(seed, effect):
        return sites(seed, 0.8 * effect)

    def sites(seed, effect):
        A, labels, known = designs.multi_site(seed, subtype=0.15 * effect)
        return labels, fit(A).labels, fit(A, adjust=known).labels

    def people(seed, effect):
        A, labels, subjects = designs.repeated_scans(seed, diagnosis=0.15 * effect)
        return labels, fit(A).labels, fit(A, subjects=subjects).labels

    def windows(seed, effect):
        x, labels = designs.recording(seed, states=1 + 2 * effect)
        networks = nhc_accel.from_time_series(x, window=60, step=5)
        return labels[30::5][: len(networks)], fit(networks.adjacency).labels, fit(networks).labels

    header("study", "ARI without", "ARI with", "split, of draws with no groups")
    for study in (sites, faint_sites, people, windows):
        draws = [study(seed, 1) for seed in seeds[:10]]
        scores = [np.mean([ari(draw[0], draw[k]) for draw in draws]).round(2) for k in (1, 2)]
        row(study.__name__, *scores, f"{sum(study(x, 0)[2].any() for x in seeds)} of {len(seeds)}")


def novel(seeds):
    """One class is left out of the fit, and so is a fifth of the others.

    Only sets with three or more classes, typically of four or more networks, take part.
    """
    header("set", "novel, of the class left out", "novel, of the others")
    shares, generator = [], np.random.default_rng(seeds[0])
    for name in real_sets(one_group=False):
        A, (labels, *_) = population(name)
        classes, sizes = np.unique(labels, return_counts=True)
        if len(classes) < 3 or np.median(sizes) < 4:
            continue
        classes, found = generator.permutation(classes)[:8], []
        for left_out in (labels == each for each in classes):
            held = ~left_out & (generator.random(len(A)) < 0.2)
            if (~left_out & ~held).sum() >= 8 and held.any():
                is_novel = fit(A[~left_out & ~held]).assign(A)["is_novel"].to_numpy()
                found.append((is_novel[left_out].mean(), is_novel[held].mean()))
        shares += [np.mean(found, axis=0)] if found else []
        row(name, *shares[-1].round(2)) if found else None
    row("mean", *np.mean(shares, axis=0).round(3))


def main():
    parts = {part.__name__: part for part in (confounded, series, simulated, novel)}
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    arguments.add_argument("--draws", type=int, default=60)
    given = arguments.parse_args()
    warnings.simplefilter("ignore", nhc_accel.InputWarning)
    for name in given.parts:
        parts[name](range(7000, 7000 + given.draws))


if __name__ == "__main__":
    main()
