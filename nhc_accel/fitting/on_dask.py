"""One fit on Dask: each worker reads, checks, smooths and keeps its own networks."""

import mmap
import os
import warnings
from collections.abc import Callable
from contextlib import closing, nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nhc_accel.backends import Backend
from nhc_accel.backends.backend import spans
from nhc_accel.execution.batches import even_size, for_each_batch
from nhc_accel.execution.cluster import Placement
from nhc_accel.execution.remote import RemoteRows
from nhc_accel.execution.store import RowStore
from nhc_accel.fitting.estimates import smooth_into
from nhc_accel.fitting.settings import Smoother
from nhc_accel.intake.feed import StoredFeed
from nhc_accel.intake.gate import Findings, Gate
from nhc_accel.intake.lazy import LazyStack, is_chunked
from nhc_accel.intake.networks import Networks, padding_note, shared_nodes
from nhc_accel.intake.preparation import stored_type
from nhc_accel.intake.raw import RawInput, with_names_read
from nhc_accel.kernels import choose_backend, packed_width
from nhc_accel.support.extras import require

# A chunk has at most this many entries, and each of a cluster's threads gets a few.
_CHUNK_ENTRIES, _CHUNKS_FOR_EACH_THREAD = 2**25, 4
_FILES_AT_ONCE = 256


class Shards(NamedTuple):
    """The input as futures of dense chunks. `raw` has its shape and names, but need not be read."""

    raw: RawInput
    sizes: list[int]
    chunk: Callable[[int], Any]
    """Submits the task that makes this chunk. Dask can run it again, unlike a scatter."""


class FilesToRead(NamedTuple):
    """For the command line: paths, the options of `read_networks`, and a transform to follow."""

    paths: Any
    options: dict[str, Any]
    transform: Callable[[Any], Any] | None = None


def _slices(m: int, entries: int, client: Any) -> list[slice]:
    threads = max(1, sum(client.nthreads().values()))
    return spans(m, even_size(m, _CHUNK_ENTRIES // entries, threads, _CHUNKS_FOR_EACH_THREAD))


def sharded(A: Any, client: Any) -> Shards:
    paths = A if isinstance(A, list | tuple) and A else [A]
    if isinstance(A, FilesToRead) or all(isinstance(x, str | os.PathLike) for x in paths):
        return _from_files(A if isinstance(A, FilesToRead) else FilesToRead(A, {}), client)
    A = with_names_read(A)
    raw, data = RawInput(A), A.adjacency if isinstance(A, Networks) else A
    slices = _slices(raw.m, raw.n**2, client)
    sizes = [span.stop - span.start for span in slices]
    submit = partial(client.submit, pure=False)
    if hasattr(data, "to_delayed"):
        # Whole chunks of its own are kept, since cutting one would compute it more than once.
        whole = data.rechunk({1: -1, 2: -1})
        blocks = whole.to_delayed().ravel()
        return Shards(raw, list(whole.chunks[0]), lambda k: client.compute(blocks[k]))
    if isinstance(data, np.memmap) and isinstance(data.base, mmap.mmap) and data.filename:
        layout = (data.dtype, "r", data.offset, data.shape, "C" if data.flags.c_contiguous else "F")
        opener = partial(np.memmap, data.filename, *layout)
        return Shards(raw, sizes, lambda k: submit(_slice_of, opener, slices[k]))
    if is_chunked(data) and hasattr(data, "store"):
        return Shards(raw, sizes, lambda k: submit(_slice_of, partial(_itself, data), slices[k]))
    return Shards(raw, sizes, lambda k: submit(_itself, raw.host_batch(slices[k])))


def _itself(value: Any) -> Any:
    return value


def _slice_of(opener: Callable[[], Any], span: slice) -> np.ndarray:
    try:
        return np.asarray(opener()[span])
    except FileNotFoundError as error:
        raise FileNotFoundError(
            f"A Dask worker cannot read the input ({error}). Put it on a disk that all share."
        ) from None


def _from_files(given: FilesToRead, client: Any) -> Shards:
    from nhc_accel.readers.files import files_behind
    from nhc_accel.readers.reading import read_networks

    paths, options, transform = given
    single = Path(paths).expanduser() if isinstance(paths, str | os.PathLike) else None
    if single is not None and any((single / x).exists() for x in (".zarray", "zarr.json")):
        store = require("zarr", "dask", "Reading a Zarr store").open_array(
            single.absolute(), mode="r"
        )
        return _transformed(sharded(store, client), transform, client)
    named, notes = files_behind(paths)
    if len(named) < 2 or options.get("missing") in ("drop-nodes", "mean"):
        mapped = (
            single is not None
            and single.suffix == ".npy"
            and options.get("network_axis") != "last"
            and not options.get("nodes")
            and options.get("missing", "error") == "error"
            and options.get("negative", "keep") == "keep"
        )
        stack = np.load(single, mmap_mode="r") if mapped and single else None
        # A plain stack is the workers' to read; a table, or filling from the others, needs
        # every network, so that is done here.
        if stack is None or stack.ndim != 3 or stack.shape[1] != stack.shape[2]:
            stack = read_networks(paths, stream=True, **options)
        return _transformed(sharded(stack, client), transform, client)

    items = [(name, path.absolute()) for name, path in named.items()]
    runs = _slices(len(items), _CHUNK_ENTRIES // _FILES_AT_ONCE, client)
    read = [client.submit(_read, dict(items[run]), options, pure=False) for run in runs]
    outlines = client.gather([client.submit(_outline, each, pure=False) for each in read])
    names = [name for own, _, _ in outlines for name in own]
    nodes = shared_nodes([own for _, own, _ in outlines])
    notes += dict.fromkeys(note for _, _, own in outlines for note in own)
    notes += padding_note(names, [len(own) for each, own, _ in outlines for _ in each], len(nodes))
    unread = LazyStack((len(names), len(nodes), len(nodes)), float, _itself)
    raw = RawInput(Networks(unread, names, nodes, tuple(notes)))
    sizes = [len(own) for own, _, _ in outlines]
    shards = Shards(raw, sizes, lambda k: client.submit(_padded, read[k], nodes, pure=False))
    return _transformed(shards, transform, client)


def _transformed(shards: Shards, transform: Callable[[Any], Any] | None, client: Any) -> Shards:
    if transform is None:
        return shards
    return shards._replace(chunk=lambda k: client.submit(transform, shards.chunk(k), pure=False))


def _read(files: dict[str, Path], options: dict[str, Any]) -> Networks:
    from nhc_accel.readers.reading import read_networks

    # The notes go back with the result.
    with warnings.catch_warnings(action="ignore"):
        return read_networks(files, **options)


def _outline(networks: Networks) -> tuple[list[str], list[str], tuple[str, ...]]:
    return networks.names, networks.nodes, networks.notes


def _padded(networks: Networks, nodes: list[str]) -> np.ndarray:
    position = {node: k for k, node in enumerate(nodes)}
    own = np.array([position[node] for node in networks.nodes])
    stack = np.zeros((len(networks), len(nodes), len(nodes)))
    stack[:, own[:, None], own] = networks.adjacency
    return stack


def _checked(
    first: int, names: list[str] | None, nodes: list[str] | None, weights: str, chunk: Any
) -> tuple[np.ndarray, Findings] | ValueError:
    """A refusal is returned, since Dask would log a raised one as a failure on the worker."""
    try:
        raw = RawInput(chunk)
        backend = choose_backend(n_jobs=1, shape=(raw.m, raw.n))
        raw.first, raw.names, raw.nodes = first, names, nodes
        gate = Gate(raw, backend, weights, summarise=True)
        packed = np.empty((raw.m, packed_width(raw.n)), stored_type(weights))

        def fill(span: slice, backend: Backend) -> None:
            packed[span] = gate.load(span, backend)

        for_each_batch(fill, raw.m, raw.n, backend)
        return packed, gate.findings()
    except ValueError as error:
        return error


def _findings(checked: Any) -> Findings | ValueError:
    return checked if isinstance(checked, ValueError) else checked[1]


def _rows(checked: Any) -> np.ndarray:
    return checked[0]


def stored(
    shards: Shards, weights: str, client: Any, placement: Placement
) -> tuple[RemoteRows, Findings]:
    raw, checked, first = shards.raw, [], 0
    for k, size in enumerate(shards.sizes):
        names = raw.names and raw.names[first : first + size]
        check = partial(_checked, first, names, raw.nodes, weights)
        checked.append(client.submit(check, shards.chunk(k), pure=False))
        first += size
    found: list[Findings] = []
    try:
        for each in client.map(_findings, checked, pure=False):
            if isinstance(outcome := each.result(), ValueError):
                raise outcome
            found.append(outcome)
    except BaseException:
        client.cancel(checked)
        raise
    chunks = client.map(_rows, checked, pure=False)
    rows = RemoteRows(
        client, placement, chunks, shards.sizes, packed_width(raw.n), stored_type(weights)
    )
    return rows, Findings.combined(found, shards.sizes)


def _smooth_chunk(smoother: Smoother, store: RowStore, backend: Backend) -> np.ndarray:
    estimates = np.empty(store.shape)
    feed = StoredFeed(store, np.arange(store.shape[0]))
    smooth_into(
        feed, smoother, None, RowStore.around(estimates, backend), backend, lambda count: None
    )
    return estimates


def smoothed_remotely(rows: RemoteRows, smoother: Smoother) -> Any:
    """As `estimates.smoothed`: a context that gives the estimates."""
    if smoother is None:
        return nullcontext(rows)
    return closing(rows.transformed(partial(_smooth_chunk, smoother), np.dtype(np.float64)))
