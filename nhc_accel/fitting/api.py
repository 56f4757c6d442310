"""`fit` and `fit_many`: from networks to a Hierarchy."""

from collections.abc import Iterable, Sequence
from typing import Any

from nhc_accel.backends import Array
from nhc_accel.pipeline.jobs import fit_each, fit_one
from nhc_accel.pipeline.settings import FitOptions, Smoother
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.trees import StoppingRule


def fit(
    A: Any,
    *,
    backend: str | None = None,
    device: Any = None,
    split: str = "distance",
    stop: str | StoppingRule = "auto",
    alpha: float | None = None,
    smoother: Smoother = "auto",
    refine: bool | None = None,
    n_clusters: int | None = None,
    directed: bool | None = None,
    weights: str = "auto",
    distances: Array = None,
    metadata: Any = None,
    metadata_id: str | None = None,
    adjust: Any = None,
    subjects: Any = None,
    ordered: Any = None,
    keep_scale: bool = False,
    min_cluster_size: int = 1,
    max_depth: int | None = None,
    sample_size: int | None = None,
    scheduler: Any = None,
    devices: Sequence[str] | None = None,
    memory_limit: float | str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    random_state: int = 0,
) -> Hierarchy:
    """Find which networks belong together, and how the groups nest.

    By default the weights are prepared to suit their kind, the networks are merged into a tree by
    Ward's method, and the best-supported cut of it gives the clusters. Where differences are
    faint, and for 0/1 networks that follow the model of NHC-TST, statistical tests grow the tree
    instead. `stop="trace"` runs NHC-TST as published.

    Takes time m^2 n^2, and n^3 more for each network that is smoothed or is a correlation matrix.

    >>> W = nhc_accel.simulation.simulate(cluster_size=5).adjacency
    >>> result = nhc_accel.fit(W)
    >>> result.n_clusters, result.structure
    (4, 'groups')

    Returns:
        A Hierarchy. Its `labels` are (m,) integers, its `structure` says how far to believe them,
        and its `levels` are up to three nested partitions.

    Args:
        A: an (m, n, n) or (m, rows, columns) array of any back end, a sequence of dense or sparse
            matrices or of graphs, or Networks. The default rule takes 0/1 networks, counts, signed
            weights and correlations; undirected, directed or bipartite.
        backend: "numpy", "cupy" or "torch". None follows the input; "auto" takes a GPU if there
            is one and the job is large enough to gain.
        device: "cpu", "cuda" or "cuda:N". Torch takes CUDA when there is one.
        split: the eigenvector to split by, "distance" or "laplacian".
        stop: "auto", "survey", "gap", "trace", "spike", "robust", or a function from a Group to a
            bool or Verdict. "auto" is "survey" now, and may improve; a named rule stays.
        alpha: level of each test; 1/n by default.
        smoother: "nbs", None, or a function from one (n, n) network to its estimate. "auto" is
            "nbs" for undirected 0/1 networks, except under "robust", and otherwise None.
        refine: improve on the eigenvector's split, by 2-means and Ward's method. By default for
            all but "trace".
        n_clusters: exactly this many clusters, as a cut of the same tree where that can be.
        directed: False adds the two directions of each pair. By default they are kept apart,
            unless all the edges lie in one triangle; True keeps them apart even then. The other
            rules, and smoothers, never keep them apart.
        weights: "auto" recognises the kind. "counts" takes square roots, "correlation" a shrunk
            inverse, and "plain" neither. Each network is then scaled to the same norm.
        keep_scale: leave out that scaling, so that total weight counts.
        metadata, metadata_id: a data frame or the path of a table with a row for each network or
            subject; and its column of ids, if that is not found.
        adjust: its columns to take out, such as ["site", "motion"]; or their values, as in
            {"site": sites}, where text is a category and numbers are a quantity.
        subjects: its column of subjects, or their ids. Whole subjects are then clustered.
        ordered: True if the networks are a series, in the order of their dated names or else as
            given; or a column of times, or the times. Windows from `from_time_series` are one
            unless this is False. With `subjects`, each has a series of its own.
        distances: the `result.distances` of an earlier fit of these networks with this smoother,
            to try other options without smoothing again. Or any (m, m) Euclidean distances of
            your own, from which alone the default rule then grows the tree.
        min_cluster_size: a split that would leave a smaller branch is not made.
        max_depth: groups this many splits from the root are not split.
        sample_size: split each larger group from a sample of this many, so that time and memory
            grow linearly in m. The default rule does so by itself beyond 3,000 networks, and every
            built-in rule where D does not fit. m or more asks for the exact fit.
        scheduler: a Dask scheduler's address, or a client. The workers then prepare and keep
            the networks, and A may also be paths, as for `read_networks`.
        devices: one for each worker of a host; with no scheduler, this machine's devices to use.
        memory_limit: bytes, or text such as "2GiB", on the device that computes. By default 70%
            of what is free there.
        n_jobs: CPU threads; by default OMP_NUM_THREADS, or every core.
        progress: show bars on long stages; by default only on a terminal.
        random_state: seed for the eigen-solver's start and for samples of large groups.
    """
    options = FitOptions(
        backend=backend,
        device=device,
        split=split,
        stop=stop,
        alpha=alpha,
        smoother=smoother,
        refine=refine,
        n_clusters=n_clusters,
        directed=directed,
        weights=weights,
        distances=distances,
        metadata=metadata,
        metadata_id=metadata_id,
        adjust=adjust,
        subjects=subjects,
        ordered=ordered,
        keep_scale=keep_scale,
        min_cluster_size=min_cluster_size,
        max_depth=max_depth,
        sample_size=sample_size,
        scheduler=scheduler,
        devices=devices,
        memory_limit=memory_limit,
        n_jobs=n_jobs,
        progress=progress,
        random_state=random_state,
    )
    return Hierarchy.of(fit_one(A, options))


def fit_many(populations: Iterable[Any], **options: Any) -> list[Hierarchy]:
    """`[fit(A, **options) for A in populations]`, without `distances`, `scheduler` or `devices`.

    Consecutive populations of one shape and kind are read and smoothed together, and the
    trace tests of their trees' levels too. On a GPU that saves most of the launches of
    small fits.
    """
    known = vars(FitOptions()).keys() - {"distances", "scheduler", "devices"}
    if unknown := options.keys() - known:
        raise TypeError(f"fit_many does not take the option {min(unknown)!r}.")
    return [Hierarchy.of(record) for record in fit_each(populations, FitOptions(**options))]
