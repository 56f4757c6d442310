"""The default on faint groups, beside k-means on the leading principal components, told K.

The route was designed on seeds below 1,000. These start at --first-seed.
"""

import argparse
import warnings
from itertools import product

import numpy as np
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA

import nhc_accel
from benchmarks.common import header, row
from benchmarks.populations import faint
from nhc_accel.metrics import ari

KINDS = ("counts", "signed", "correlations", "0/1")
SIZES = ((200, 60), (1000, 60), (2900, 40), (3100, 40), (20_000, 30))
SHARES = ((1, 1), (1, 1, 1, 1), (4, 3, 2, 1), (1,) * 8)
SEPARATIONS = (3.3, 4.4, 5.4)


def k_means_on_components(W, kind, count):
    X = W[:, *np.triu_indices(W.shape[1], 1)]
    pca = PCA(count - 1, svd_solver="randomized", iterated_power=15, random_state=0)
    points = pca.fit_transform(np.sqrt(X) if kind == "counts" else X)
    return KMeans(count, n_init=10, random_state=0).fit_predict(points)


def scores(kind, size, shares, separation, seed):
    """The ARI of k-means; and of the fit told K, at its best level, and as it stands."""
    W, truth = faint(kind, *size, shares, separation, seed)
    result = nhc_accel.fit(W)
    return (
        ari(truth, k_means_on_components(W, kind, len(shares))),
        ari(truth, result.at(len(shares)).labels),
        max(ari(truth, level) for level in result.levels),
        ari(truth, result.labels),
    )


def summary_row(name, table):
    peer, told, best, labels = np.transpose(table)

    def where_peer(lowest, highest):
        chosen = labels[(lowest <= peer) & (peer < highest)]
        return f"{chosen.mean():.2f} ({len(chosen)})" if len(chosen) else ""

    gains = (f"{x.mean():+.2f} ({x.min():+.2f})" for x in (told - peer, best - peer))
    row(name, f"{peer.mean():.2f}", *gains, where_peer(0.95, 2), where_peer(0.85, 0.95))


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--first-seed", type=int, default=600_000)
    options.add_argument("--verbose", action="store_true", help="also print each case")
    arguments = options.parse_args()
    nhc_accel.warm_up()
    warnings.simplefilter("ignore")
    found = {}
    for seed, case in enumerate(product(KINDS, SIZES, SHARES, SEPARATIONS), arguments.first_seed):
        found[case] = scores(*case, seed)
        if arguments.verbose:
            print(case, np.round(found[case], 2), flush=True)

    gains = ("told K, less that (worst)", "best level, less that (worst)")
    header("cases", "k-means", *gains, "`labels` where it has 0.95 (cases)", "0.85 to 0.95")
    for position, values in enumerate((KINDS, SIZES, SHARES)):
        for value in values:
            summary_row(value, [x for case, x in found.items() if case[position] == value])
    summary_row("all", list(found.values()))


if __name__ == "__main__":
    main()
