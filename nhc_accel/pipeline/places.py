"""Where the prepared networks rest. `on_dask.OnDask` is the other place."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.store import RowStore
from nhc_accel.intake import loading
from nhc_accel.intake.preparation import Preparation
from nhc_accel.intake.raw import RawInput


def description_of(backend: Backend) -> dict[str, Any]:
    return {"backend": backend.name, "device": backend.device_name, "kernels": backend.kernels.name}


class LocalExecution:
    """In this process, which also does all the work, on `backend`."""

    stores_here = True

    def __init__(self, backend: Backend) -> None:
        self.backend = backend

    def store(
        self,
        raws: Sequence[RawInput],
        preparation: Preparation,
        plan: Plan,
        advance: Callable[[int], None],
    ) -> tuple[RowStore, np.ndarray]:
        """The prepared networks of these populations, one after another, and their tallies."""
        edges = plan.store(preparation.dtype)

        def write(span: slice, rows: Array, backend: Backend) -> None:
            edges.write(span.start, rows)
            advance(span.stop - span.start)

        try:
            return edges, loading.load(raws, preparation, plan.backend, write)
        except BaseException:
            edges.close()
            raise

    def description(self) -> dict[str, Any]:
        """For `result.options`."""
        return description_of(self.backend)
