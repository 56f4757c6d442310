"""How the time to resume, summarise and plot a finished sweep grows with its rows."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import header, row, timed
from nhc_accel import study, sweeps
from nhc_accel.sweeps.folder import writing


def filled(folder, rows):
    """A folder with random rows, as no fit is being timed."""
    grid = {"design": "sbm", "n": [40, 60, 80, 100, 120], "cluster_size": 5}
    config = sweeps.load_config(grid | {"method": ["auto", "gap"], "replicates": rows // 10})
    draw = np.random.default_rng(0).random
    with writing(folder, config) as log:
        log.add(
            [
                task.row(method, nmi=draw(), ari=draw(), n_clusters=4, seconds=draw())
                for task in config.tasks()
                for method in task.methods
            ]
        )
    return config


def seconds(rows):
    with tempfile.TemporaryDirectory() as folder:
        config = filled(Path(folder), rows)
        result = sweeps.open_sweep(folder)
        steps = (
            lambda: sweeps.run_sweep(config, folder, workers=1, progress=False),
            result.summary,
            lambda: study.draw_panels(result),
        )
        return np.array([timed(step)[0] for step in steps])


if __name__ == "__main__":
    seconds(100)
    small, large = seconds(10_000), seconds(100_000)
    header("step", "seconds for 100,000 rows", "over those for 10,000")
    for step, few, many in zip(("resume", "summarise", "plot"), small, large, strict=True):
        row(step, f"{many:.1f}", f"{many / few:.1f}")
