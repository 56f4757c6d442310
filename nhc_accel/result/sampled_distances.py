"""What a sampled fit keeps in place of D."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from nhc_accel.backends import Array
from nhc_accel.backends.backend import spans
from nhc_accel.intake.preparation import BINARY, Preparation
from nhc_accel.kernels import Layout, choose_backend
from nhc_accel.pipeline.planning import Planner
from nhc_accel.pipeline.settings import recorded_settings
from nhc_accel.pipeline.steps import distances_of


@dataclass(eq=False)
class SampledDistances:
    sample: np.ndarray
    """Positions of some networks, ascending, with some of every cluster."""
    distances: np.ndarray
    """D among those."""
    bits: np.ndarray | None = None
    """All the 0/1 networks as packed bits, if D could be formed from them within the limit."""
    place: tuple[str, str] = ("numpy", "cpu")
    whole: Array = None

    def full(self, m: int, layout: Layout, options: dict[str, Any]) -> Array:
        if self.bits is None:
            raise ValueError(
                f"This fit worked from samples, so the distances among all {m:,} networks were "
                "never formed. result.sample and result.sample_distances hold those among "
                f"{len(self.sample):,} of them. For any others, fit just those networks with "
                "max_depth=0 and take that result's distances."
            )
        if self.whole is None:
            self.whole = self._formed(self.bits, layout, options)
        return self.whole

    def _formed(self, bits: np.ndarray, layout: Layout, options: dict[str, Any]) -> Array:
        # Planned as for the paper's rule, which holds little but D.
        settings = recorded_settings(options, stop="trace", progress=False)
        planner = Planner(Preparation(BINARY, layout), choose_backend(*self.place))
        plan = planner.exact([len(bits)], settings)
        with plan.backend.activate(), closing(plan.store(np.uint8)) as edges:
            for span in spans(len(bits), plan.backend.batch_size(2 * layout.width)):
                rows = np.unpackbits(bits[span], axis=1, count=layout.width)
                edges.write(span.start, plan.backend.asarray(rows))
            return distances_of(edges, [slice(0, len(bits))], layout, settings, plan)[0]


Sketch = SampledDistances
"""Its name in what users pickled with release 43c2aff."""


class DistancesField:
    """The dataclass field `distances`: it holds D or SampledDistances, and reading it gives D."""

    def __get__(self, result: Any, owner: type | None = None) -> Array:
        if result is None:
            return self
        held = vars(result)["distances"]
        if isinstance(held, SampledDistances):
            return held.full(len(result.names), result.layout, result.options)
        return held

    def __set__(self, result: Any, value: Any) -> None:
        vars(result)["distances"] = value
