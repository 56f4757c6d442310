"""The table of file formats. Each reader gives tables, a stack or a graph, and decides no roles."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nhc_accel.readers import arrays
from nhc_accel.readers.graphs import read_graph_file
from nhc_accel.readers.objects import Found, read_object
from nhc_accel.readers.request import Part, Request, Stack, foreign_parser, pick_a_key
from nhc_accel.readers.table import Table, read_excel_tables, read_parquet_table
from nhc_accel.readers.text import read_text_table
from nhc_accel.support.extras import require

_COMPRESSED = (".gz", ".bz2", ".xz")
_PICKLES = (".pkl", ".pickle", ".gpickle", ".pt", ".pth", ".joblib")
_REFUSED = (*_PICKLES, ".xls", ".json")
NOT_READ = {
    **{".gii": "GIFTI", ".nii": "NIfTI", ".h5ad": "AnnData", ".nc": "NetCDF", ".hic": "Hi-C"},
    **{".cool": "Cooler", ".mcool": "Cooler", ".feather": "Feather", ".dta": "Stata"},
    **{".sav": "SPSS", ".sas7bdat": "SAS", ".ods": "OpenDocument", ".xml": "XML"},
}
_TEXT = ".csv .tsv .tab .txt .ssv .dat .edgelist .edges .el .ncol .netcc .1d"


def _read_cifti(path: Path, request: Request) -> Stack:
    nibabel = require("nibabel", "formats", "Reading CIFTI")
    with foreign_parser(path, "CIFTI"):
        image = nibabel.load(path)
        rows, columns = (image.header.get_axis(k).name.tolist() for k in (0, 1))
        matrix = np.asarray(image.get_fdata())[:, [columns.index(name) for name in rows]]
    return Stack([matrix], nodes=rows)


def _read_r(path: Path, request: Request) -> Found:
    """R's own serialisation, which rdata parses without running anything."""
    rdata = require("rdata", "formats", "Reading R data")
    with foreign_parser(path, "R data"), warnings.catch_warnings(action="ignore"):
        found = (rdata.read_rds if path.suffix.lower() == ".rds" else rdata.read_rda)(path)
    if path.suffix.lower() != ".rds":
        kept = {k: v for k, v in found.items() if request.key in (None, k) and _holds_networks(v)}
        if not kept or (
            len(kept) > 1 and any(len(getattr(x, "shape", ())) != 2 for x in kept.values())
        ):
            raise pick_a_key(path, list(kept or found))
        found = kept if len(kept) > 1 else next(iter(kept.values()))
    return read_object(found, request, str(path))


def _holds_networks(value: Any) -> bool:
    if isinstance(value, dict | list):
        return any(map(_holds_networks, value.values() if isinstance(value, dict) else value))
    return len(getattr(value, "shape", ())) > 1


READERS: dict[str, Callable[[Path, Request], Found | Part | dict[str, Table]]] = {
    **dict.fromkeys(_TEXT.split(), read_text_table),
    **dict.fromkeys((".parquet", ".pq"), read_parquet_table),
    **dict.fromkeys((".xlsx", ".xlsm"), read_excel_tables),
    **dict.fromkeys((".rds", ".rda", ".rdata"), _read_r),
    ".npy": arrays.read_npy,
    ".npz": arrays.read_npz,
    ".mat": arrays.read_mat,
    **dict.fromkeys((".h5", ".hdf5", ".omx"), arrays.read_hdf5),
    ".mtx": arrays.read_mtx,
    ".pconn.nii": _read_cifti,
    ".graphml": partial(read_graph_file, "GraphML"),
    ".gexf": partial(read_graph_file, "GEXF"),
    ".gml": partial(read_graph_file, "GML"),
    **dict.fromkeys((".net", ".pajek"), partial(read_graph_file, "Pajek")),
}


def is_zarr(path: Path) -> bool:
    return any((path / mark).is_file() for mark in ("zarr.json", ".zarray", ".zgroup"))


def split_name(path: Path) -> tuple[str, str]:
    """The name without its extensions, and the format's extension in lower case."""
    plain = path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path
    if plain.name.lower().endswith(".pconn.nii"):
        return plain.with_suffix("").stem, ".pconn.nii"
    return plain.stem, plain.suffix.lower()


def is_text(path: Path) -> bool:
    suffix = split_name(path)[1]
    is_refused = suffix in (*_REFUSED, *NOT_READ)
    return READERS.get(suffix, read_text_table) is read_text_table and not (
        is_refused or is_zarr(path)
    )


def read_file(path: Path, request: Request) -> Found | Part | dict[str, Table]:
    """A file with an unknown extension is taken for text, which names any other format it sees."""
    if is_zarr(path):
        return arrays.read_zarr(path, request)
    suffix = split_name(path)[1]
    if suffix in _REFUSED:
        raise ValueError(
            f"{path}: {suffix} files are not read, and nothing is ever unpickled. Save the "
            "networks as .npz, CSV, xlsx or GraphML."
        )
    if suffix in NOT_READ:
        raise ValueError(
            f"{path}: {NOT_READ[suffix]} files are not read. Open it with that format's own "
            "library, and pass the array or save it as .npz or CSV."
        )
    reader = READERS.get(suffix, read_text_table)
    request.uses("key" * (reader in (read_excel_tables, _read_r)))
    return reader(path, request)
