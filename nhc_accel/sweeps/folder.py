"""A sweep's folder. Rows live in SQLite, whose commits survive a kill; the CSVs are exports."""

import csv
import json
import math
import os
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nhc_accel.intake.networks import warn
from nhc_accel.support.files import atomic_write, csv_text
from nhc_accel.support.versions import library_versions
from nhc_accel.sweeps import calls
from nhc_accel.sweeps.config import SweepConfig, load_config
from nhc_accel.sweeps.tasks import Replicate
from nhc_accel.trees import DEFAULT_RULE

if TYPE_CHECKING:
    import pandas

FORMAT_VERSION = 2
"""Version 1 has the same tables, but only built-in names in them."""
DATABASE = "sweep.sqlite"
# What `auto` stood for in the folders that do not record it.
_AUTO_OF_FORMAT = {1: None, 2: "gap"}
_EXPORT_SECONDS = 30
_KEY = (*Replicate._fields, "method")
_COLUMNS = (*_KEY, "seed", "nmi", "ari", "n_clusters", "cpcc", "seconds", "error")
_CELL = "design, regime, n, cluster_size, method"
_ORDER = "design, regime, n, CAST(cluster_size AS INTEGER), cluster_size, method"
_SCHEMA = f"""
    CREATE TABLE about (config TEXT NOT NULL, versions TEXT NOT NULL);
    CREATE TABLE rows (
        design TEXT, regime TEXT, n INTEGER, cluster_size TEXT, replicate INTEGER, method TEXT,
        seed INTEGER, nmi REAL, ari REAL, n_clusters INTEGER, cpcc REAL, seconds REAL, error TEXT,
        PRIMARY KEY ({", ".join(_KEY)})
    )
"""
_MEASURES = {name: name for name in ("nmi", "ari", "n_clusters", "cpcc", "seconds")}
_MEASURES["log10_seconds"] = "log_ten(seconds)"
_TABLE = f"SELECT {', '.join(_COLUMNS)} FROM rows ORDER BY {_ORDER}, replicate"
_SUMMARY = f"""
    SELECT {_CELL}, COUNT(nmi) AS replicates, COUNT(error) AS failed, {
    ", ".join(
        f"AVG({x}) AS {name}, standard_error(COUNT({x}), AVG({x}), AVG({x} * {x})) AS {name}_se"
        for name, x in _MEASURES.items()
    )
} FROM rows GROUP BY {_CELL} ORDER BY {_ORDER}
"""


def _standard_error(count: int, mean: float, mean_square: float) -> float | None:
    return math.sqrt(max(0.0, mean_square - mean**2) / (count - 1)) if count > 1 else None


@contextmanager
def _connected(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect(path, timeout=2)) as database:
            database.create_function("standard_error", 3, _standard_error)
            database.create_function("log_ten", 1, lambda x: math.log10(x) if x else None)
            yield database
    except sqlite3.DatabaseError as error:
        if "locked" in str(error):
            raise ValueError(f"Another sweep is running in {path.parent}. Wait for it.") from None
        raise ValueError(
            f"{path} cannot be used ({error}). Check the disk, restore the file from a copy, or "
            "choose a new folder."
        ) from error


def _stored_config(database: sqlite3.Connection, path: Path) -> SweepConfig:
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this "
            "nhc_accel reads. Upgrade nhc_accel to open it."
        )
    return load_config(json.loads(database.execute("SELECT config FROM about").fetchone()[0]))


def _rule_of_auto(database: sqlite3.Connection, folder: Path) -> str:
    """The named rule that `auto` stands for here, so that its rows are all of one method."""
    versions = json.loads(database.execute("SELECT versions FROM about").fetchone()[0])
    if "auto" not in versions:
        (version,) = database.execute("PRAGMA user_version").fetchone()
        methods = database.execute("SELECT DISTINCT method FROM rows WHERE error IS NULL")
        has_rows = any(calls.parsed(method).name == "auto" for (method,) in methods)
        versions["auto"] = _AUTO_OF_FORMAT[version] if has_rows else DEFAULT_RULE
        database.execute("UPDATE about SET versions = ?", [json.dumps(versions)])
    if (rule := versions["auto"]) is None:
        warn(
            f"{folder} was begun with an `auto` that no longer exists. New rows of `auto` use "
            f"{DEFAULT_RULE!r}, so its means mix two methods. Choose a new folder to avoid that."
        )
    elif rule != DEFAULT_RULE:
        warn(
            f"{folder} was begun when `auto` stood for {rule!r}, and goes on with that. Add the "
            f"method {DEFAULT_RULE!r} for today's default."
        )
    return rule or DEFAULT_RULE


@dataclass(frozen=True)
class SweepResult:
    """A sweep's folder, finished or not. The tables are read when asked for."""

    folder: Path
    config: SweepConfig
    n_rows: int
    n_failed: int

    def table(self) -> "pandas.DataFrame":
        """One row for each replicate and method."""
        return self._query(_TABLE)

    def summary(self) -> "pandas.DataFrame":
        """Means and standard errors over the replicates."""
        return self._query(_SUMMARY)

    def _query(self, query: str) -> "pandas.DataFrame":
        import pandas

        with _connected(self.folder / DATABASE) as database:
            frame = pandas.read_sql_query(query, database)
        # A column with no value at all would otherwise hold None.
        measures = [name for name in frame if name.removesuffix("_se") in _MEASURES]
        return frame.astype({name: float for name in measures if frame[name].isna().all()})


def open_sweep(folder: str | os.PathLike) -> SweepResult:
    """Open a folder that a sweep wrote."""
    path = Path(folder) / DATABASE
    if not path.is_file():
        raise FileNotFoundError(f"{folder} holds no {DATABASE}. Pass a sweep's --out folder.")
    with _connected(path) as database:
        config = _stored_config(database, path)
        counts = database.execute("SELECT COUNT(*), COUNT(error) FROM rows").fetchone()
    return SweepResult(Path(folder), config, *counts)


class RowLog:
    """The writing side, held by one driver at a time."""

    def __init__(self, database: sqlite3.Connection, folder: Path, auto: str) -> None:
        self._database, self._folder, self.auto = database, folder, auto
        self._next_export = time.monotonic() + _EXPORT_SECONDS

    def count(self) -> int:
        return self._database.execute("SELECT COUNT(*) FROM rows").fetchone()[0]

    def finished_methods(self, replicate: Replicate) -> set[str]:
        match = " AND ".join(f"{name} = ?" for name in Replicate._fields)
        rows = self._database.execute(f"SELECT method FROM rows WHERE {match}", replicate)
        return {method for (method,) in rows}

    def add(self, rows: list[dict[str, Any]]) -> None:
        with self._database:
            self._database.executemany(
                f"INSERT INTO rows VALUES ({', '.join('?' * len(_COLUMNS))})",
                [[row.get(name) for name in _COLUMNS] for row in rows],
            )
        # A killed driver then leaves recent tables too. Large ones are exported less often.
        if (start := time.monotonic()) > self._next_export:
            self.export()
            self._next_export = start + max(_EXPORT_SECONDS, 50 * (time.monotonic() - start))

    def forget_failures(self) -> None:
        with self._database:
            self._database.execute("DELETE FROM rows WHERE error IS NOT NULL")

    def export(self) -> None:
        for name, query in (("results.csv", _TABLE), ("summary.csv", _SUMMARY)):
            cursor = self._database.execute(query)
            with atomic_write(self._folder / name, text=True) as file:
                writer = csv.writer(file, lineterminator="\n")
                writer.writerow(column[0] for column in cursor.description)
                for row in cursor:
                    writer.writerow(csv_text(x) if isinstance(x, str) else x for x in row)


@contextmanager
def writing(folder: Path, config: SweepConfig) -> Iterator[RowLog]:
    """Start a sweep in `folder`, or resume or extend the one there."""
    path = folder / DATABASE
    folder.mkdir(parents=True, exist_ok=True)
    outputs = [*folder.glob("results.csv"), *folder.glob("summary.csv"), *folder.glob("panels-*")]
    if outputs and not path.exists():
        raise FileExistsError(f"{outputs[0]} is not from a sweep in this folder. Choose another.")
    with _connected(path) as database:
        # The lock then outlasts each commit, which keeps a second driver out.
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        with database:
            database.execute("BEGIN EXCLUSIVE")
            if not database.execute("SELECT name FROM sqlite_master").fetchall():
                for statement in _SCHEMA.split(";"):
                    database.execute(statement)
                about = json.dumps(vars(config)), json.dumps(library_versions())
                database.execute("INSERT INTO about VALUES (?, ?)", about)
                database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            stored = _stored_config(database, path)
            if key := config.conflict_with(stored):
                raise ValueError(
                    f"{folder} holds a sweep with a different configuration: {key} is "
                    f"{vars(stored)[key]!r} there and {vars(config)[key]!r} here. A sweep can only "
                    "grow: choose a new folder, or restore the configuration to resume."
                )
            auto = _rule_of_auto(database, folder)
            if config != stored:
                database.execute("UPDATE about SET config = ?", [json.dumps(vars(config))])
                database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        log = RowLog(database, folder, auto)
        try:
            yield log
        finally:
            log.export()
