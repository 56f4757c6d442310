"""A sweep's folder. Rows live in SQLite, whose commits survive a kill; the CSVs are exports."""

import csv
import importlib
import json
import os
import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from nhc_accel.readers.networks import warn
from nhc_accel.rules import DEFAULT_RULE
from nhc_accel.support.checks import one_of
from nhc_accel.support.display import notebook_html
from nhc_accel.support.files import atomic_write, csv_text
from nhc_accel.support.versions import library_versions
from nhc_accel.sweeps import calls
from nhc_accel.sweeps.config import SweepConfig, load_config
from nhc_accel.sweeps.provenance import Provenance
from nhc_accel.sweeps.tasks import COLUMNS, KEY, LATER_COLUMNS, Replicate

if TYPE_CHECKING:
    import pandas

FORMAT_VERSION = 4
"""Earlier versions lack some of the LATER_COLUMNS of the rows, which resuming adds."""
DATABASE = "sweep.sqlite"
# What `auto` stood for in the folders that do not record it.
_AUTO_OF_FORMAT = {1: None, 2: "gap"}
_EXPORT_SECONDS = 30
_ORDER = "design, regime, n, CAST(cluster_size AS INTEGER), cluster_size, method"
_SCHEMA = f"""
    CREATE TABLE about (config TEXT NOT NULL, versions TEXT NOT NULL);
    CREATE TABLE rows (
        design TEXT, regime TEXT, n INTEGER, cluster_size TEXT, replicate INTEGER, method TEXT,
        seed INTEGER, nmi REAL, ari REAL, n_clusters INTEGER, cpcc REAL, seconds REAL, error TEXT,
        PRIMARY KEY ({", ".join(KEY)})
    )
"""


def _database_in(folder: str | os.PathLike) -> Path:
    """For reading. SQLite itself would make a missing file anew."""
    path = Path(folder) / DATABASE
    if not path.is_file():
        raise FileNotFoundError(
            f"{folder} holds no {DATABASE}. A sweep's rows are read from its --out folder, so "
            "open that where it now is, or run the sweep again."
        )
    return path


@contextmanager
def _connected(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect(path, timeout=2)) as database:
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
    n_warned: int = 0
    """How many rows have a warning."""

    def __repr__(self) -> str:
        return (
            f"The sweep in the folder {str(self.folder)!r} has {self.n_rows:,} of "
            f"{self.config.n_rows:,} rows; {self.n_failed:,} failed."
        )

    def table(self) -> "pandas.DataFrame":
        """Read all the rows of the sweep.

        Besides NMI, ARI, K, CPCC and your metrics, a row has its `error`, up to five `warnings`,
        its `seconds`, and the `cpu_seconds` of the worker's thread. Rows that were fitted in a
        batch share its time equally. On the paper's designs, rules without parameters share one
        matrix of distances, whose time is charged in full to each.

        Time and memory grow with the number of the sweep's rows, and not with m or n.

        Returns:
            A data frame with a row for each replicate and method, and a column for each parameter
            and score.

        Example:
            >>> grid = dict(design="sbm", n=60, cluster_size=5, method="spike", replicates=2)
            >>> study = nhc_accel.sweeps.run_sweep(grid, "study", workers=1)
            >>> study.table()[["method", "replicate", "n"]]
              method  replicate   n
            0  spike          0  60
            1  spike          1  60
        """
        with _connected(_database_in(self.folder)) as database:
            return _table(database, self.config)

    def summary(self) -> "pandas.DataFrame":
        """Average the scores over the replicates, with standard errors.

        `right_k` is the share with the true number of clusters, and `splits` the share with more
        than one. That is the `level` where the truth is one cluster, and the `power` elsewhere.
        `adjusted_power` is the power that the method would have if its level were `adjusted_to`.
        The means are over the `replicates` that ran; `failed` counts the others. CPCC leaves out
        the rows with one cluster.

        Time and memory grow with the number of the sweep's rows, and not with m or n.

        Returns:
            A data frame with a row for each setting and method. The standard error of a column such
            as `nmi` is in `nmi_se`.

        Example:
            >>> grid = dict(design="sbm", n=60, cluster_size=5, method="spike", replicates=2)
            >>> study = nhc_accel.sweeps.run_sweep(grid, "study", workers=1)
            >>> study.summary()[["method", "replicates", "failed", "splits"]]
              method  replicates  failed  splits
            0  spike           2       0     1.0
        """
        return _late("summaries").summary_of(self.table(), self.config.alpha)

    def paired(self, baseline: str | None = None) -> "pandas.DataFrame":
        """Compare each method with a baseline, on the same replicates.

        Time and memory grow with the number of the sweep's rows, and not with m or n.

        Args:
            baseline: the method to subtract; by default the first.

        Returns:
            A data frame like that of `summary`, of each other method minus the baseline. `failed`
            counts the pairs that were lost.

        Example:
            >>> grid = dict(design="sbm", n=60, cluster_size=5, method="spike", replicates=2)
            >>> grid["method"] = ["spike", "auto"]
            >>> study = nhc_accel.sweeps.run_sweep(grid, "study", workers=1)
            >>> study.paired("auto")[["method", "minus", "replicates"]]
              method minus  replicates
            0  spike  auto           2
        """
        methods = self.config.method
        name = one_of("baseline", str(calls.parsed(baseline or methods[0])), methods)
        return _late("summaries").paired_of(self.table(), name)

    def to_markdown(
        self,
        measure: str = "nmi",
        *,
        names: Mapping[str, str] | None = None,
        digits: int = 3,
        bold: bool | str = False,
    ) -> str:
        """Make a Markdown table of one measure, with a row for each setting.

        There is a column for each method. A cell has the mean (standard error), and says how many
        of its replicates failed, if any did.

        The best mean is the highest; but the lowest for times and the level, and for K the nearest
        to the truth, among the methods that are not told it.

        Time and memory grow with the number of the sweep's rows, and not with m or n.

        Args:
            measure: a column of `summary`, such as "nmi" or "splits".
            names: what to print for a method, a setting or a value, as in {"auto": "Ours"}.
            digits: after the point.
            bold: True marks the best mean of each row; for a metric of your own, "max" or "min". A
                method that failed there is never marked.

        Returns:
            The table as text.

        Example:
            >>> grid = dict(design="sbm", n=60, cluster_size=5, method="spike", replicates=2)
            >>> study = nhc_accel.sweeps.run_sweep(grid, "study", workers=1)
            >>> print(study.to_markdown("n_clusters", digits=1), end="")
            | design | spike |
            | --- | --- |
            | sbm | 2.5 (0.5) |
        """
        return _late("text_tables").markdown(self._cells(measure, names, digits, bold))

    def to_latex(
        self,
        measure: str = "nmi",
        *,
        names: Mapping[str, str] | None = None,
        digits: int = 3,
        bold: bool | str = False,
        booktabs: bool = False,
    ) -> str:
        """Make the table of `to_markdown` as a LaTeX tabular.

        `names` are printed as text, never as LaTeX, so Greek letters need XeLaTeX or LuaLaTeX.

        Time and memory grow with the number of the sweep's rows, and not with m or n.

        Args:
            measure, names, digits, bold: as for `to_markdown`.
            booktabs: use the rules of that package. Otherwise the table needs no package.

        Returns:
            The table as text.

        Example:
            >>> grid = dict(design="sbm", n=60, cluster_size=5, method="spike", replicates=2)
            >>> study = nhc_accel.sweeps.run_sweep(grid, "study", workers=1)
            >>> "toprule" in study.to_latex("n_clusters", booktabs=True)
            True
        """
        return _late("text_tables").latex(self._cells(measure, names, digits, bold), booktabs)

    def checked_measure(self, measure: str) -> str:
        return one_of("measure", measure, self.config.measures)

    def _cells(self, measure: str, *style: Any) -> Any:
        measure = self.checked_measure(measure)
        return _late("text_tables").cells_of(self.summary(), measure, self.config.method, *style)

    def _repr_html_(self) -> str:
        return notebook_html(self)


def _late(module: str) -> ModuleType:
    """A module of this folder that needs pandas, which the workers do without."""
    return importlib.import_module(f"nhc_accel.sweeps.{module}")


def _table(database: sqlite3.Connection, config: SweepConfig) -> "pandas.DataFrame":
    import pandas

    # Designs stand in the order of the configuration, where 10 does not come before 2.
    rows = pandas.read_sql_query(f"SELECT * FROM rows ORDER BY {_ORDER}, replicate", database)
    designs = sorted(config.design, key=lambda design: calls.parsed(design).name)
    places = {design: k for k, design in enumerate(designs)}
    rows = rows.sort_values("design", key=lambda x: x.map(places), kind="stable", ignore_index=True)
    return _late("summaries").table_of(rows, config.metrics)


def open_sweep(folder: str | os.PathLike) -> SweepResult:
    """Open a folder that a sweep wrote.

    It only counts the rows, so its time does not depend on m or n.

    Args:
        folder: the sweep's `out`.

    Returns:
        A SweepResult.

    Example:
        >>> grid = dict(design="sbm", n=60, cluster_size=5, method="spike", replicates=2)
        >>> study = nhc_accel.sweeps.run_sweep(grid, "study", workers=1)
        >>> nhc_accel.sweeps.open_sweep("study").config.method
        ['spike']
    """
    path = _database_in(folder)
    with _connected(path) as database:
        config = _stored_config(database, path)
        warned = "COUNT(warnings)" if "warnings" in _columns(database) else "0"
        counts = database.execute(f"SELECT COUNT(*), COUNT(error), {warned} FROM rows").fetchone()
    return SweepResult(Path(folder), config, *counts)


class RowLog:
    """The writing side, held by one driver at a time."""

    def __init__(
        self, database: sqlite3.Connection, folder: Path, config: SweepConfig, auto: str
    ) -> None:
        self._database = database
        self._folder = folder
        self._config = config
        self.auto = auto
        self.provenance = Provenance(config)
        self._next_export = time.monotonic() + _EXPORT_SECONDS

    def count(self) -> int:
        return self._database.execute("SELECT COUNT(*) FROM rows").fetchone()[0]

    def finished_methods(self, replicate: Replicate) -> set[str]:
        match = " AND ".join(f"{name} = ?" for name in Replicate._fields)
        rows = self._database.execute(f"SELECT method FROM rows WHERE {match}", replicate)
        return {method for (method,) in rows}

    def add(self, rows: list[dict[str, Any]]) -> None:
        stamped = (row | self.provenance.of_row(row["design"], row["method"]) for row in rows)
        with self._database:
            self._database.executemany(
                f"INSERT INTO rows VALUES ({', '.join('?' * len(COLUMNS))})",
                [[row.get(name) for name in COLUMNS] for row in stamped],
            )
        # A killed driver then leaves recent tables too. Large ones are exported less often.
        if (start := time.monotonic()) > self._next_export:
            self.export()
            self._next_export = start + max(_EXPORT_SECONDS, 50 * (time.monotonic() - start))

    def forget_failures(self) -> None:
        with self._database:
            self._database.execute("DELETE FROM rows WHERE error IS NOT NULL")

    def export(self) -> None:
        table = _table(self._database, self._config)
        summaries = _late("summaries")
        frames = {
            "results.csv": table,
            "summary.csv": summaries.summary_of(table, self._config.alpha),
        }
        frames["paired.csv"] = summaries.paired_of(table, self._config.method[0])
        for name, frame in frames.items():
            with atomic_write(self._folder / name, text=True) as file:
                writer = csv.writer(file, lineterminator="\n")
                writer.writerow(map(csv_text, frame.columns))
                writer.writerows(zip(*(_csv_cells(frame[x]) for x in frame), strict=True))
        text_tables = _late("text_tables")
        cells = text_tables.cells_of(frames["summary.csv"], "nmi", self._config.method)
        for name, write in (
            ("summary.md", text_tables.markdown),
            ("summary.tex", text_tables.latex),
        ):
            with atomic_write(self._folder / name, text=True) as file:
                file.write(write(cells))


def _csv_cells(column: "pandas.Series") -> list[Any]:
    return [csv_text(x) if isinstance(x, str) else x if x == x else None for x in column.tolist()]


def _columns(database: sqlite3.Connection) -> set[str]:
    return {name for _, name, *_ in database.execute("PRAGMA table_info(rows)")}


def _upgrade(database: sqlite3.Connection) -> None:
    present = _columns(database)
    for name, kind in LATER_COLUMNS.items():
        if name not in present:
            database.execute(f"ALTER TABLE rows ADD COLUMN {name} {kind}")
    database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


@contextmanager
def writing(
    folder: Path,
    config: SweepConfig,
    if_changed: str = "refuse",
    redo: Sequence[str] = (),
    drop: Sequence[str] = (),
) -> Iterator[RowLog]:
    """Start a sweep in `folder`, or resume or extend the one there. A refusal changes nothing."""
    path = folder / DATABASE
    folder.mkdir(parents=True, exist_ok=True)
    patterns: tuple[str, ...] = (
        "results.csv",
        "paired.csv",
        "summary.csv",
        "summary.md",
        "summary.tex",
    )
    patterns += ("panels-*", "figure-*.pdf")
    outputs = [file for pattern in patterns for file in folder.glob(pattern)]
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
            dropped = stored.named("drop", drop, "method")
            if listed := [method for method in dropped if method in config.method]:
                raise ValueError(f"To drop {listed[0]}, take it out of the configuration too.")
            if key := config.conflict_with(stored.without(dropped)):
                raise ValueError(
                    f"{folder} holds a sweep with a different configuration: {key} is "
                    f"{vars(stored)[key]!r} there and {vars(config)[key]!r} here. A sweep can only "
                    "grow: choose a new folder, or restore the configuration to resume."
                    + " drop= (--drop) forgets a method's rows."
                    * (key == "method")
                )
            for name in [*dropped, *config.named("redo", redo, "design", "method")]:
                database.execute("DELETE FROM rows WHERE ? IN (design, method)", [name])
            log = RowLog(database, folder, config, _rule_of_auto(database, folder))
            _upgrade(database)
            log.provenance.settle(database, folder, if_changed)
            database.execute("UPDATE about SET config = ?", [json.dumps(vars(config))])
        try:
            yield log
        finally:
            log.export()
