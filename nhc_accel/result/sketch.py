"""What a sampled fit keeps in place of D."""

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from nhc_accel.backends import Array, Backend, to_host
from nhc_accel.backends.backend import spans
from nhc_accel.backends.selection import BACKENDS
from nhc_accel.execution.batches import for_each_batch
from nhc_accel.execution.plan import Plan
from nhc_accel.execution.store import RowStore
from nhc_accel.kernels import choose_backend, packed_width
from nhc_accel.maths.distances import packed_distances
from nhc_accel.maths.smoothing import nbs


@dataclass(eq=False)
class Sketch:
    sample: np.ndarray
    """Positions of some networks, ascending, with some of every cluster."""
    distances: np.ndarray
    """D among those."""
    bits: np.ndarray | None = None
    """All the 0/1 networks as packed bits, if D could be formed from them within the limit."""
    place: tuple[str, str] = ("numpy", "cpu")
    whole: Array = None

    def keep_networks(self, edges: RowStore, plan: Plan) -> None:
        """Keeps these 0/1 networks, if their D would fit in the plan's limit."""
        (m, width), backend = edges.shape, plan.backend
        if 16 * m * m < plan.limit:
            self.bits = plan.host_array((m, -(-width // 8)), np.uint8)
            if backend.name in BACKENDS:
                self.place = backend.name, backend.device_name
            for span in spans(m, backend.batch_size(2 * width)):
                rows = edges.read(np.arange(span.start, span.stop), slice(0, width))
                self.bits[span] = np.packbits(to_host(rows), axis=1)

    def full(self, m: int, n: int, options: dict[str, Any]) -> Array:
        if self.bits is None:
            raise ValueError(
                f"This fit worked from samples, so the distances among all {m:,} networks were "
                "never formed. result.sample and result.sample_distances hold those among "
                f"{len(self.sample):,} of them. For any others, fit just those networks with "
                "max_depth=0 and take that result's distances."
            )
        if self.whole is None:
            self.whole = self._computed(self.bits, n, options)
        return self.whole

    def _computed(self, bits: np.ndarray, n: int, options: dict[str, Any]) -> Array:
        plan = Plan(len(bits), n, choose_backend(*self.place), options["memory_limit"])
        smooths = options["smoother"] is not None

        def fill(span: slice, backend: Backend) -> None:
            batch = backend.asarray(np.unpackbits(bits[span], axis=1, count=packed_width(n)))
            estimates.write(span.start, nbs(batch, backend) if smooths else batch)

        with plan.backend.activate(), closing(plan.store("f8" if smooths else "u1")) as estimates:
            for_each_batch(fill, len(bits), n, plan.backend)
            return packed_distances(estimates, plan.backend)


class DistancesField:
    """The dataclass field `distances`: it holds D or a Sketch, and reading it always gives D."""

    def __get__(self, result: Any, owner: type | None = None) -> Array:
        if result is None:
            return self
        held = vars(result)["distances"]
        if isinstance(held, Sketch):
            return held.full(len(result.names), len(result.nodes), result.options)
        return held

    def __set__(self, result: Any, value: Any) -> None:
        vars(result)["distances"] = value
