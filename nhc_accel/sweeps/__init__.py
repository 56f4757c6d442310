"""Grids of simulations, on local processes or on Dask."""

from nhc_accel.sweeps.config import SweepConfig, load_config
from nhc_accel.sweeps.driver import run_sweep
from nhc_accel.sweeps.folder import SweepResult, open_sweep
from nhc_accel.sweeps.methods import METHODS

__all__ = ["METHODS", "SweepConfig", "SweepResult", "load_config", "open_sweep", "run_sweep"]
