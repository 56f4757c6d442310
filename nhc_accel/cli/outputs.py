"""The files of a run. They are checked for before the fit, and replaced together."""

import csv
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.result.timeline import has_recordings
from nhc_accel.support.files import atomic_write, csv_text

OUTPUTS = ("labels.csv", "result.npz", "report.html")
_BY_RECORDING = "recordings.csv"
_LOCK = ".nhc_accel.lock"


def _staging(folder: Path) -> tempfile.TemporaryDirectory:
    try:
        return tempfile.TemporaryDirectory(prefix=".nhc_accel-", dir=folder)
    except OSError as error:
        raise type(error)(
            f"Cannot write in {folder}: {error.strerror}. Choose another --out."
        ) from None


def check_output(folder: Path | None, force: bool) -> None:
    if folder is None:
        return
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise NotADirectoryError(f"{nearest} is a file. Give --out a folder.")
    earlier = [name for name in (*OUTPUTS, _BY_RECORDING) if (folder / name).exists()]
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


def write_outputs(
    result: Hierarchy, folder: Path, force: bool, figures: bool = False, **report: Any
) -> list[str]:
    """Returns the names of the files."""
    from filelock import FileLock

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
    names = [*OUTPUTS, _BY_RECORDING] if has_recordings(result) else list(OUTPUTS)
    folder.mkdir(parents=True, exist_ok=True)
    with _staging(folder) as staging:
        labels, saved, page = (Path(staging, name) for name in OUTPUTS)
        try:
            with atomic_write(labels, text=True) as file:
                csv.writer(file, lineterminator="\n").writerows(
                    [columns, *zip(*columns.values(), strict=True)]
                )
            if _BY_RECORDING in names:
                table = result.by_recording.rename(index=csv_text)
                table = table.map(lambda cell: csv_text(cell) if isinstance(cell, str) else cell)
                table.to_csv(Path(staging, _BY_RECORDING), float_format="%.6g", lineterminator="\n")
            result.save(saved)
            pictures = folder / "figures" if figures else None
            write_report(result, page, figures=pictures, overwrite=force, **report)
        except OSError as error:
            raise OSError(
                f"{str(error).replace(staging, str(folder))} No file was replaced."
            ) from None
        # Another run may have finished here since the check before the fit.
        try:
            with FileLock(folder / _LOCK):
                check_output(folder, force)
                # An earlier run's table must not pass for this one's.
                (folder / _BY_RECORDING).unlink(missing_ok=True)
                for name in names:
                    Path(staging, name).replace(folder / name)
        finally:
            with suppress(OSError):
                (folder / _LOCK).unlink()
    return names
