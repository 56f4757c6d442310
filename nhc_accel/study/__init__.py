"""A sweep as people run it: the rows, the tables and the pictures."""

import os
from typing import Any

from nhc_accel.study.figure import plot_sweep
from nhc_accel.study.panels import PANELS, draw_panels, plot_panel
from nhc_accel.sweeps import SweepResult, run_sweep

__all__ = ["PANELS", "draw_panels", "plot_panel", "plot_sweep", "sweep"]


def sweep(config: Any, out: str | os.PathLike, **options: Any) -> SweepResult:
    """Run a simulation study, and draw its results.

    This is `sweeps.run_sweep`, which then also writes `panels-DESIGN.png` for each design.

    Takes one fit for each row of the grid that `out` does not hold yet.

    Args:
        config: a TOML file, or a dictionary with the same keys.
        out: the folder for the rows, the tables and the pictures.
        options: as for `sweeps.run_sweep`.

    Returns:
        A SweepResult.

    Example:
        >>> grid = dict(design="sbm", n=60, cluster_size=5, method="spike", replicates=2)
        >>> study = nhc_accel.sweep(grid, "study", workers=1)
        >>> [path.name for path in study.folder.glob("*.png")]
        ['panels-sbm.png']
    """
    result = run_sweep(config, out, **options)
    draw_panels(result)
    return result
