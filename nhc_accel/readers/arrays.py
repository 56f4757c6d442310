"""Binary containers of matrices: .npy, .npz, MATLAB .mat and Matrix Market."""

import math
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nhc_accel.intake.networks import natural_order
from nhc_accel.readers.request import Request, foreign_parser, option
from nhc_accel.readers.table import cell_text
from nhc_accel.support.extras import require

_NO_PICKLE = "holds Python objects, which are never unpickled. Save plain numbers or text."


@dataclass
class Stack:
    """An (m, n, n) array or a list of matrices, and any names that came with it."""

    matrices: Any
    names: list[str] | None = None
    nodes: list[str] | None = None


@dataclass(frozen=True)
class _Variable:
    shape: tuple[int, ...]
    kind: str
    """One of numbers, cell, text, objects."""
    itemsize: int = 8

    @property
    def is_stack(self) -> bool:
        return self.kind == "numbers" and len(self.shape) == 3

    @property
    def is_matrix(self) -> bool:
        square = len(self.shape) == 2 and self.shape[0] == self.shape[1] > 1
        return self.kind == "numbers" and square


def network_axis_first(array: Any, where: str, request: Request) -> Any:
    if array.ndim == 2:
        return array[None]
    shape = tuple(array.shape)
    first, last = (len(shape) == 3 and shape[k] == shape[k + 1] for k in (1, 0))
    axis = request.network_axis or ("first" if first else "last")
    if first and last and request.network_axis is None:
        raise ValueError(
            f"{where} has shape {shape}, so either end could be the network axis. Say which with "
            f"--network-axis first or {option('network_axis', 'last')}."
        )
    if not (first if axis == "first" else last):
        raise ValueError(
            f"{where} has shape {shape}, which is not square matrices with the network axis "
            f"{request.network_axis or 'first or last'}. Save it as (m, n, n)."
        )
    return array if axis == "first" else np.moveaxis(array, -1, 0)


def read_npy(path: Path, request: Request) -> Stack:
    with foreign_parser(path, "a .npy file"):
        with path.open("rb") as file:
            pickled = _npy_variable(file).kind == "objects"
        array = None if pickled else np.load(path, mmap_mode="r", allow_pickle=False)
    if array is None:
        raise ValueError(f"{path} {_NO_PICKLE}")
    return Stack(network_axis_first(array, str(path), request))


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
    return _pick(path, variables, lambda name: loadmat(path, variable_names=[name])[name], request)


def _matlab_kind(matlab_class: str) -> str:
    return {"cell": "cell", "char": "text", "struct": "other"}.get(matlab_class, "numbers")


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
            variables = {name: describe(file[name]) for name in file if not name.startswith("#")}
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
        if variable.is_stack or variable.is_matrix:
            n = max(1, variable.shape[1])
            request.check_size(str(path), math.prod(variable.shape) // n**2, n, variable.itemsize)
        with foreign_parser(path, "readable"):
            return fetch(name)

    def cell_matrices(name: str) -> list[Any]:
        cells = list(load(name).ravel(order="F"))
        return cells if all(len(getattr(cell, "shape", ())) == 2 for cell in cells) else []

    def texts(name: str, count: int) -> list[str] | None:
        if name not in variables:
            return None
        values = [] if variables[name].kind == "objects" else load(name).ravel(order="F").tolist()
        if len(values) != count:
            request.note(str(path), f"{name!r} is not {count} plain texts, so it was not used.")
            return None
        return [cell_text(np.ravel(value)[0] if np.size(value) else "") for value in values]

    considered = {k: v for k, v in variables.items() if request.key in (None, k)}
    cells = {k: cell_matrices(k) for k, v in considered.items() if v.kind == "cell"}
    stacks = [k for k, v in considered.items() if v.is_stack or cells.get(k)]
    singles = natural_order(k for k, v in considered.items() if v.is_matrix)
    if len(stacks) == 1:
        name = stacks[0]
        stack = Stack(cells.get(name) or network_axis_first(load(name), str(path), request))
    elif singles and not stacks:
        stack = Stack([load(name) for name in singles], singles if len(singles) > 1 else None)
    else:
        for name in (k for k, v in considered.items() if v.kind == "objects" and not stacks):
            load(name)
        listed = ", ".join(f"{name} {variable.shape}" for name, variable in variables.items())
        raise ValueError(
            f"{path} holds {listed or 'nothing'}. Name one 3-D stack, cell array or square matrix "
            f"among them with {option('key', 'NAME')}; a MATLAB struct's field must first be saved "
            "as a variable."
        )
    if len(stack.matrices):
        stack.names = stack.names or texts("names", len(stack.matrices))
        stack.nodes = texts("nodes", stack.matrices[0].shape[0])
    return stack
