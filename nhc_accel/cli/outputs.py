"""The files of a run. They are checked for before the fit, and replaced together."""

import csv
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from nhc_accel.readers.networks import few
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.result.timeline import has_recordings
from nhc_accel.result.withheld import WITHHELD
from nhc_accel.support.files import atomic_write, csv_text

OUTPUTS = ("labels.csv", "result.npz", "report.html")
_BY_RECORDING = "recordings.csv"
_OF_A_FIT = (*OUTPUTS, _BY_RECORDING)
_LOCK = ".nhc_accel.lock"


def _staging(folder: Path) -> tempfile.TemporaryDirectory:
    try:
        return tempfile.TemporaryDirectory(prefix=".nhc_accel-", dir=folder)
    except OSError as error:
        raise type(error)(
            f"Cannot write in {folder}: {error.strerror}. Choose another --out."
        ) from None


def check_output(folder: Path | None, force: bool, names: Sequence[str] = _OF_A_FIT) -> None:
    if folder is None:
        return
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is a file. Give --out a folder.")
    earlier = [name for name in names if (folder / name).exists()]
    if earlier and not force:
        raise FileExistsError(
            f"{folder} already holds {', '.join(earlier)}. Pass --force to overwrite, or choose "
            "another --out."
        )
    if folders := [name for name in earlier if (folder / name).is_dir()]:
        raise IsADirectoryError(
            f"{folder / folders[0]} is a folder. Move it, or choose another --out."
        )
    _staging(nearest).cleanup()


@contextmanager
def replacing_together(folder: Path, force: bool, names: Sequence[str]) -> Iterator[Path]:
    """Gives a folder to write these files in. They then replace an earlier run's, all of them."""
    from filelock import FileLock

    folder.mkdir(parents=True, exist_ok=True)
    with _staging(folder) as staging:
        try:
            yield Path(staging)
        except OSError as error:
            message = f"{str(error).replace(staging, str(folder))} No file was replaced."
            raise OSError(message) from None
        # Another run may have finished here since the check before the work.
        try:
            with FileLock(folder / _LOCK):
                check_output(folder, force, names)
                for name in names:
                    if Path(staging, name).exists():
                        Path(staging, name).replace(folder / name)
                    else:
                        (folder / name).unlink(missing_ok=True)
        finally:
            with suppress(OSError):
                (folder / _LOCK).unlink()


def csv_of(table: Any, path: Path, *, index: bool = True) -> None:
    """Writes a data frame, in which no text can run as a spreadsheet's formula."""

    def as_text(cell: Any) -> Any:
        return csv_text(cell) if isinstance(cell, str) else cell

    texts = table.select_dtypes(exclude="number").map(as_text)
    table = table.assign(**texts).rename(index=as_text)
    table.to_csv(path, index=index, float_format="%.6g", lineterminator="\n", encoding="utf-8")


def write_outputs(
    result: Hierarchy, folder: Path, force: bool, figures: bool = False, **report: Any
) -> list[str]:
    """The files of a fit. Returns their names."""
    from nhc_accel.report import write_report

    columns = {
        "network": map(csv_text, result.names),
        "cluster": result.labels,
        "path": result.paths,
        "outlier": result.outliers,
    }
    if result.study_design.series is not None:
        columns["outlier_score"] = [f"{x:.3f}" for x in result.outlier_scores]
    if report.get("stability") is not None:
        columns["stability"] = ["" if x != x else f"{x:.3f}" for x in report["stability"].networks]
    with replacing_together(folder, force, _OF_A_FIT) as staging:
        labels, saved, page = (staging / name for name in OUTPUTS)
        with atomic_write(labels, text=True) as file:
            rows = zip(*columns.values(), strict=True)
            csv.writer(file, lineterminator="\n").writerows([columns, *rows])
        if has_recordings(result):
            csv_of(result.by_recording, staging / _BY_RECORDING)
        result.save(saved)
        pictures = folder / "figures" if figures else None
        write_report(result, page, figures=pictures, overwrite=force, **report)
    return list(_OF_A_FIT if has_recordings(result) else OUTPUTS)


def what_the_files_hold(result: Hierarchy, explanation: Any) -> str:
    """One line, for people who are about to send them to someone."""
    from nhc_accel.report.privacy import what_a_report_holds, without_identifying_columns

    if WITHHELD in result.options:
        return "They hold no single network, name or value of the table, and can be shared."
    withheld: list[str] = []
    if explanation is not None:
        explanation, withheld = without_identifying_columns(explanation, result)
    design = result.study_design
    held = ["every network" if result.network_sums.has_each_network else "sums of networks"]
    held += [] if design.subjects is None else ["the subjects' ids"]
    held += (
        [] if design.nuisances is None else [f"the values of {few(list(design.nuisances.values))}"]
    )
    return (
        f"Before you share them: result.npz holds {', '.join(held)} and the networks' names; "
        "labels.csv those names; report.html "
        f"{what_a_report_holds(result, explanation, withheld)}. --no-networks writes files without "
        "these."
    )
