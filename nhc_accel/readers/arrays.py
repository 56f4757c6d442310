"""Binary containers of matrices: .npy, .npz, MATLAB .mat and Matrix Market."""

import math
import re
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nhc_accel.readers.flattened import could_be_flat, unflattened
from nhc_accel.readers.lazy import chunk_by_chunk
from nhc_accel.readers.networks import few, natural_order
from nhc_accel.readers.request import Request, Stack, foreign_parser, pick_a_key
from nhc_accel.readers.table import cell_text
from nhc_accel.support.extras import require

_NETWORK_NAMES = ("names", "subjects", "subject_ids", "subjectids", "ids")
_NODE_NAMES = r"nodes|names?|labels|(.*_)?(nodes?|rois?|regions?|parcels?)_?(names?|labels?)?"
_CHANNEL_NAMES = f"{_NODE_NAMES}|(ch|chan|channel)s?_?(names?|labels?)?"
_NO_PICKLE = "holds Python objects, which are never unpickled. Save plain numbers or text."


@dataclass(frozen=True)
class _Variable:
    shape: tuple[int, ...]
    kind: str
    """One of numbers, cell, text, objects."""
    itemsize: int = 8

    @property
    def is_stack(self) -> bool:
        return self.kind == "numbers" and len(self.shape) >= 3

    @property
    def is_usable(self) -> bool:
        return self.is_stack or self.is_matrix or self.kind == "cell"

    @property
    def is_matrix(self) -> bool:
        square = len(self.shape) == 2 and self.shape[0] == self.shape[1] > 1
        return self.kind == "numbers" and square


def picked(array: Any, axis: int, problem: str, request: Request) -> Any:
    """Without an extra axis, as `pick` says."""
    request.uses("pick")
    pick = request.pick
    size = array.shape[axis]
    if isinstance(pick, str):
        return getattr(np, pick)(array, axis=axis)
    if pick is None or pick > size:
        raise ValueError(
            f"{problem}. Take one of the {size} by its position, or combine them (pick= in Python):"
            "\n  --pick 1\n  --pick sum\n  --pick mean"
        )
    return np.moveaxis(array, axis, 0)[pick - 1]


def _without_extra_axes(array: Any, where: str, request: Request) -> Any:
    """Axes of length 1 go. Of four, the extra one is the later of those that are not nodes."""
    if not isinstance(array, np.ndarray):
        return array
    ones = [k for k in range(1, array.ndim) if array.shape[k] == 1]
    if ones and array.ndim - len(ones) >= 2 and not (request.bipartite and array.ndim == 3):
        array = array.squeeze(tuple(ones))
    if array.ndim != 4:
        return array
    shape = array.shape
    first_node = next((k for k in (1, 2, 0) if shape[k] == shape[k + 1]), 1)
    problem = f"{where} has shape {shape}, which is one axis too many"
    return picked(array, 1 if first_node == 2 else 3, problem, request)


def network_axis_first(array: Any, where: str, request: Request) -> Any:
    if (array := _without_extra_axes(array, where, request)).ndim == 2:
        return array[None]
    request.uses("network_axis")
    shape = tuple(array.shape)
    first, last = (len(shape) == 3 and shape[k] == shape[k + 1] for k in (1, 0))
    axis = request.network_axis or ("last" if last and not first else "first")
    if len(shape) == 3 and (request.bipartite or not (first or last or request.bipartite is False)):
        return np.moveaxis(array, -1, 0) if request.network_axis == "last" else array
    if first and last and request.network_axis is None:
        raise ValueError(
            f"{where} has shape {shape}, so either end could be the network axis. Say which "
            "(network_axis= in Python):\n  --network-axis first\n  --network-axis last"
        )
    if not (first if axis == "first" else last):
        raise ValueError(
            f"{where} has shape {shape}, which is not square matrices with the network axis "
            f"{request.network_axis or 'first or last'}. Save it as (m, n, n)."
        )
    return array if axis == "first" else np.moveaxis(array, -1, 0)


def stack_of_array(array: Any, where: str, request: Request) -> Stack:
    """A stack, one matrix, or a row for each network. Or one recording, or several."""
    if request.time_series:
        return Stack([array] if array.ndim < 3 else [array[k] for k in range(array.shape[0])])
    array = _without_extra_axes(array, where, request)
    rectangular = array.ndim == 2 and array.shape[0] != array.shape[1] and not request.bipartite
    if array.ndim == 1 or rectangular or (array.ndim == 2 and request.triangle):
        return Stack((), flat=np.atleast_2d(array))
    return Stack(network_axis_first(array, where, request))


def read_npy(path: Path, request: Request) -> Stack:
    with foreign_parser(path, "a .npy file"):
        with path.open("rb") as file:
            pickled = _npy_variable(file).kind == "objects"
        array = None if pickled else np.load(path, mmap_mode="r", allow_pickle=False)
    if array is None:
        raise ValueError(f"{path} {_NO_PICKLE}")
    return stack_of_array(array, str(path), request)


def read_zarr(path: Path, request: Request) -> Stack:
    zarr = require("zarr", "dask", "Reading a Zarr store")
    with foreign_parser(path, "a Zarr array"):
        array = zarr.open(path.absolute(), mode="r")
    if not hasattr(array, "ndim"):
        found = {k: x for k, x in _members(array) if hasattr(x, "ndim")}
        return _pick(
            path, {k: _of_dataset(x) for k, x in found.items()}, lambda k: found[k][...], request
        )
    return stack_of_array(
        chunk_by_chunk(array) if array.ndim == 3 else array[:], str(path), request
    )


def _members(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """What lies at any depth in a group of HDF5 or Zarr, by its path. Links are not followed."""
    for name in group.keys():  # noqa: SIM118
        link = group.get(name, getlink=True) if hasattr(group, "visit") else None
        if name.startswith("#") or hasattr(link, "path"):
            continue
        item = group[name]
        if hasattr(item, "keys") and "MATLAB_sparse" not in item.attrs:
            yield from _members(item, f"{prefix}{name}/")
        else:
            yield prefix + name, item


def _of_dataset(item: Any) -> _Variable:
    kind = "numbers" if item.dtype.kind in "biuf" else "text"
    return _Variable(tuple(item.shape or ()), kind, item.dtype.itemsize)


def read_hdf5(path: Path, request: Request) -> Stack:
    """Also Open Matrix files, whose one lookup names the nodes."""
    h5py = require("h5py", "formats", "Reading HDF5")
    with foreign_parser(path, "HDF5"):
        file = h5py.File(path, "r")
    with file:
        with foreign_parser(path, "HDF5"):
            found = dict(_members(file))
        if path.suffix.lower() == ".omx":
            lookups = [name for name in found if name.startswith("lookup/")]
            found = {
                "nodes" if lookups == [k] else k.removeprefix("data/"): x for k, x in found.items()
            }
        variables = {name: _of_dataset(item) for name, item in found.items()}
        return _pick(path, variables, lambda name: found[name][()], request)


def _npy_variable(file: Any) -> _Variable:
    first_version = np.lib.format.read_magic(file) == (1, 0)
    headers = np.lib.format
    read = headers.read_array_header_1_0 if first_version else headers.read_array_header_2_0
    shape, _, dtype = read(file)
    kind = "objects" if dtype.hasobject else "text" if dtype.kind in "SUM" else "numbers"
    return _Variable(shape, kind, dtype.itemsize)


def read_npz(path: Path, request: Request) -> Stack:
    variables = {}
    with foreign_parser(path, "a .npz file"), zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as file:
                variables[name.removesuffix(".npy")] = _npy_variable(file)
    if {"format", "shape", "data"} <= variables.keys():
        from scipy.sparse import load_npz

        with foreign_parser(path, "a SciPy sparse matrix"):
            return Stack([load_npz(path)])

    def fetch(name: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as arrays:
            return arrays[name]

    return _pick(path, variables, fetch, request)


def read_mat(path: Path, request: Request) -> Stack:
    from scipy.io import loadmat, matlab, whosmat

    with foreign_parser(path, "a MATLAB file"):
        is_hdf5 = matlab.matfile_version(path)[0] == 2
        listed = [] if is_hdf5 else whosmat(path)
    if is_hdf5:
        return _read_mat73(path, request)
    variables = {name: _Variable(shape, _matlab_kind(kind)) for name, shape, kind in listed}
    fields: dict[str, Any] = {}
    for name in (name for name, _, kind in listed if kind == "struct"):
        with foreign_parser(path, "a MATLAB file"):
            fields |= _fields(loadmat(path, variable_names=[name])[name], name)
    for name, value in fields.items():
        kind = "cell" if value.dtype == object else _of_dataset(value).kind
        variables[name] = _Variable(value.shape, kind)
        variables.pop(name.partition("/")[0], None)

    def fetch(name: str) -> Any:
        return fields[name] if name in fields else loadmat(path, variable_names=[name])[name]

    return _pick(path, variables, fetch, request)


def _fields(value: Any, name: str) -> dict[str, Any]:
    """Those of a struct, at any depth, by their paths. In an array of structs each is a cell."""
    if not value.dtype.names:
        return {name: value}
    found: dict[str, Any] = {}
    for field in value.dtype.names:
        found |= _fields(
            value[field].item() if value.size == 1 else value[field], f"{name}/{field}"
        )
    return found


def _matlab_kind(matlab_class: str) -> str:
    """Objects such as strings and tables are stored as numbers that only refer to them."""
    if re.fullmatch(r"u?int\d+|double|single|logical|sparse|", matlab_class):
        return "numbers"
    return {"cell": "cell", "char": "text"}.get(matlab_class, "other")


def _read_mat73(path: Path, request: Request) -> Stack:
    """Version 7.3 is HDF5, with every array's axes reversed."""
    from scipy.sparse import csc_array

    h5py = require("h5py", "formats", "Reading MATLAB v7.3")

    def matlab_class(item: Any) -> str:
        return cell_text(item.attrs.get("MATLAB_class", ""))

    def describe(item: Any) -> _Variable:
        if "MATLAB_sparse" in item.attrs:
            return _Variable((int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1), "numbers")
        if isinstance(item, h5py.Group):
            return _Variable((), "other")
        kind = "cell" if h5py.check_ref_dtype(item.dtype) else _matlab_kind(matlab_class(item))
        return _Variable(item.shape[::-1], kind, item.dtype.itemsize)

    def value(item: Any) -> Any:
        variable = describe(item)
        if "MATLAB_sparse" in item.attrs:
            data, rows = (np.asarray(item.get(part, ())) for part in ("data", "ir"))
            return csc_array((data, rows, item["jc"][()]), shape=variable.shape)
        if variable.kind == "text":
            return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in item[()].T])
        if variable.kind != "cell":
            return item[()].T
        cells = np.empty(math.prod(variable.shape), object)
        for k, reference in enumerate(item[()].ravel()):
            cells[k] = value(item.file[reference])
        return cells

    with foreign_parser(path, "a MATLAB v7.3 file"):
        file = h5py.File(path, "r")
    with file:
        with foreign_parser(path, "a MATLAB v7.3 file"):
            variables = {name: describe(item) for name, item in _members(file)}
        return _pick(path, variables, lambda name: value(file[name]), request)


def read_mtx(path: Path, request: Request) -> Stack:
    from scipy.io import mmread

    with foreign_parser(path, "a Matrix Market file"):
        return Stack([mmread(path, spmatrix=False)])


def _pick(
    path: Path, variables: dict[str, _Variable], fetch: Callable[[str], Any], request: Request
) -> Stack:
    """The one variable that holds the networks, or else each square variable as one network."""

    def load(name: str) -> Any:
        variable = variables[name]
        if variable.kind == "objects":
            raise ValueError(f"{path}: {name!r} {_NO_PICKLE}")
        if (variable.is_stack or variable.is_matrix) and not request.time_series:
            n = max(1, variable.shape[1])
            request.check_size(str(path), math.prod(variable.shape) // n**2, n, variable.itemsize)
        with foreign_parser(path, "readable"):
            return fetch(name)

    def cell_matrices(name: str) -> list[Any]:
        cells = list(load(name).ravel(order="F"))
        return cells if all(len(getattr(cell, "shape", ())) == 2 for cell in cells) else []

    def texts(name: str) -> list[str]:
        variable = variables[name]
        if variable.kind in ("objects", "other") or variable.is_matrix or variable.is_stack:
            return []
        values = np.asarray(load(name)).ravel(order="F")
        if (
            variable.kind == "numbers"
            and 10 in values
            and values.min() >= 0
            and values.max() < 256
            and name == "name"
        ):
            # DSI Studio keeps its names as the bytes of lines.
            return values.astype(np.uint8).tobytes().decode("utf-8", "replace").splitlines()
        if variable.kind == "numbers" and name not in ("nodes", *_NETWORK_NAMES):
            return []
        return [
            cell_text(np.ravel(value)[0] if np.size(value) else "") for value in values.tolist()
        ]

    if {"Z", "names", "names2"} <= variables.keys() and request.key in (None, "Z"):
        return _of_conn(load("Z"), texts("names"), texts("names2"), path)

    request.uses("key")
    # A key names a variable, or a group with all that is in it.
    key = request.key and request.key.replace(".", "/").strip("/") + "/"
    considered = {
        k: v for k, v in variables.items() if f"{k.replace('.', '/')}/".startswith(key or "")
    }
    if request.time_series:
        tables = [
            k
            for k, v in considered.items()
            if v.kind == "numbers" and sum(x > 1 for x in v.shape) > 1
        ]
        cells = {
            k: x for k, v in considered.items() if v.kind == "cell" and (x := cell_matrices(k))
        }
        if len(tables) + len(cells) != 1:
            raise pick_a_key(path, [*tables, *cells] or list(variables))
        stack = (
            stack_of_array(load(tables[0]), str(path), request)
            if tables
            else Stack(cells[min(cells)])
        )
        axis = 0 if request.time_axis == "columns" else 1
        named_so = [
            x for x in variables if re.fullmatch(_CHANNEL_NAMES, x.rpartition("/")[2].lower())
        ]
        fitting = [x for x in map(texts, named_so) if len(set(x)) == stack.matrices[0].shape[axis]]
        stack.nodes = next(iter(fitting), None)
        return stack
    # What lies inside a struct or a group counts only if nothing beside those could be networks.
    outer = {k: v for k, v in considered.items() if "/" not in k}
    considered = outer if any(v.is_stack or v.is_matrix for v in outer.values()) else considered
    cells = {k: cell_matrices(k) for k, v in considered.items() if v.kind == "cell"}
    stacks = [k for k, v in considered.items() if v.is_stack or cells.get(k)]
    singles = natural_order(k for k, v in considered.items() if v.is_matrix)
    if len(stacks) == 1:
        name = stacks[0]
        stack = (
            Stack(cells[name])
            if cells.get(name)
            else stack_of_array(load(name), str(path), request)
        )
        if stack.flat is not None:
            return stack
    elif singles and not stacks:
        keys = singles if len(singles) > 1 else None
        stack = Stack([load(name) for name in singles], keys, keys=keys)
    else:
        for name in (k for k, v in considered.items() if v.kind == "objects" and not stacks):
            load(name)
        rows = [
            k
            for k, v in considered.items()
            if v.kind == "numbers" and v.shape and could_be_flat(_row_length(v.shape))
        ]
        if stacks or len(rows) != 1:
            if usable := stacks or rows or [k for k, v in variables.items() if v.is_usable and key]:
                raise pick_a_key(path, usable)
            shapes = [f"{k} {v.shape}, {v.kind}" for k, v in variables.items()]
            raise ValueError(
                f"{path} holds no matrix, stack or flattened network, but {few(shapes, 12)}. Save "
                "the networks as a plain array."
            )
        flat = load(rows[0]).reshape(-1, _row_length(variables[rows[0]].shape))
        stack = unflattened(flat, str(path), request)
    if len(stack.matrices):
        candidates = [
            x
            for x in variables
            if (leaf := x.rpartition("/")[2].lower()) in (*_NETWORK_NAMES, "columns")
            or re.fullmatch(_NODE_NAMES, leaf)
        ]
        _use_names(stack, {x.rpartition("/")[2]: texts(x) for x in candidates}, path, request)
    return stack


def _row_length(shape: tuple[int, ...]) -> int:
    """A column is one flattened network too."""
    return shape[0] if shape[-1] == 1 else shape[-1]


def _use_names(stack: Stack, lists: dict[str, list[str]], path: Path, request: Request) -> None:
    """Each list names the networks or the nodes, going by its own name and its length."""
    m = len(stack.matrices)
    n = stack.matrices[0].shape[0]
    for name in sorted(lists, key=lambda name: name not in ("nodes", "names")):
        texts = lists[name]
        if name.lower() == "columns" and len(set(texts)) == stack.matrices[0].shape[1] != n:
            stack.columns = texts
        elif name.lower() in _NETWORK_NAMES and len(texts) == m and not stack.names:
            stack.names = texts
        elif (
            len(set(texts)) == len(texts) == n
            and re.fullmatch(_NODE_NAMES, name.lower())
            and not stack.nodes
        ):
            stack.nodes = texts
        elif name in ("names", "nodes") or (texts and len(texts) != m and not stack.nodes):
            request.note(
                str(path),
                f"{name!r} is not a plain name for each network or node, so it was not used.",
            )


def _of_conn(Z: np.ndarray, sources: list[str], targets: list[str], path: Path) -> Stack:
    """CONN's sources x targets x subjects, in which the targets include the sources."""
    if Z.shape[:2] != (len(sources), len(targets)) or not set(sources) <= set(targets):
        raise ValueError(
            f"{path}: its sources (names) are not all among its targets (names2), so Z holds no "
            "square networks. Run CONN's analysis with the same ROIs as both."
        )
    square = np.atleast_3d(Z)[:, [targets.index(name) for name in sources]]
    return Stack(np.moveaxis(square, -1, 0), nodes=sources)
