"""The checked batches of one or more populations, one after another."""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.backends.backend import spans
from nhc_accel.execution.store import RowStore
from nhc_accel.intake.gate import Gate


class Feed:
    """Attributes:
    parts: where each population lies among all the networks.
    """

    def __init__(self, gates: Sequence[Gate]) -> None:
        self._gates = gates
        ends = accumulate((gate.raw.m for gate in gates), initial=0)
        self.parts = [slice(*pair) for pair in pairwise(ends)]

    def label(self, r: int) -> str:
        gate, part = next(x for x in zip(self._gates, self.parts, strict=True) if r < x[1].stop)
        return gate.raw.label(r - part.start)

    def load(self, span: slice, backend: Backend) -> Array:
        """For a device, the host's threads share the checking, and there is one upload.

        Launches do not block, so the next batch is checked while the device works on this one.
        """
        shares = 1 if backend.on_host or self._gates[0].on_device else backend.threads
        pieces = []
        for gate, part in zip(self._gates, self.parts, strict=True):
            first, stop = max(span.start, part.start) - part.start, min(span.stop, part.stop)
            if (count := stop - part.start - first) > 0:
                own = spans(count, -(-count // shares))
                pieces += [
                    partial(gate.checked, slice(x.start + first, x.stop + first)) for x in own
                ]
        where = backend if self._gates[0].on_device else backend.host
        checked = where.map(lambda check: check(backend), pieces, parallel=shares > 1)
        return backend.asarray(
            checked[0] if len(checked) == 1 else where.xp.concat(checked, axis=0)
        )


class StoredFeed:
    """Some networks that are checked and stored already, as one population."""

    def __init__(self, store: RowStore, rows: np.ndarray) -> None:
        self._store, self._rows, self.parts = store, rows, [slice(0, len(rows))]

    def label(self, r: int) -> str:
        return f"Network {self._rows[r]}"

    def load(self, span: slice, backend: Backend) -> Array:
        return self._store.read(self._rows[span], slice(0, self._store.shape[1]))
