"""Whether a fit takes the sparse layout, and the reading of networks in it."""

import numpy as np

from nhc_accel.backends.memory import DEFAULT_SHARE, MemoryLimitError, format_bytes, free_host_bytes
from nhc_accel.constants import SMOOTHED_UP_TO
from nhc_accel.execution.sparse import SparseRows
from nhc_accel.intake.deciding import decide
from nhc_accel.intake.pairs import tallied
from nhc_accel.intake.preparation import Preparation
from nhc_accel.intake.raw import RawInput
from nhc_accel.intake.sparse import sparse_rows
from nhc_accel.pipeline.places import LocalExecution
from nhc_accel.pipeline.settings import Settings

# At the peak, while the pairs of all the networks are sorted.
_BYTES_FOR_EACH_ENTRY = 80
# A pair's key must fit 63 bits, and a node's number 32.
_MOST_NODES = 2**31


class SparseInput(LocalExecution):
    """Networks that are read already. `steps.read` then only takes them over."""

    def __init__(
        self, place: LocalExecution, preparation: Preparation, rows: SparseRows, tallies: np.ndarray
    ) -> None:
        super().__init__(place.backend)
        self.preparation, self._rows, self._tallies = preparation, rows, tallies

    def store(self, *_: object) -> tuple[SparseRows, np.ndarray]:
        return self._rows, self._tallies


def why_dense(settings: Settings, place: LocalExecution) -> str | None:
    """The option, if any, that needs whole matrices."""
    if not settings.rule.keeps_kinds:
        return "stop"
    if settings.smoother not in ("auto", None):
        return "smoother"
    if settings.weights == "correlation":
        return "weights"
    return None if place.stores_here else "scheduler` and `devices"


def read_sparse(
    raw: RawInput, settings: Settings, place: LocalExecution, fitted: Preparation | None = None
) -> SparseInput | None:
    """None if the networks turn out to be smoothed. New ones are prepared as the `fitted` were."""
    lists, host = raw.edge_lists, place.backend.host
    need, limit = _BYTES_FOR_EACH_ENTRY * lists.entries, settings.memory_limit
    limit = limit if limit and place.backend.on_host else int(DEFAULT_SHARE * free_host_bytes())
    if max(raw.n, raw.n_columns) >= _MOST_NODES:
        raise ValueError(
            f"At most {_MOST_NODES - 1:,} nodes can be fitted. Number only those in use."
        )
    if need > limit:
        raise MemoryLimitError(
            f"{raw.m:,} sparse networks with {lists.entries:,} entries in all need about "
            f"{format_bytes(need)}, but the limit is {format_bytes(limit)}. Raise memory_limit "
            "(--memory-limit), or pass fewer networks."
        )
    pairs, tallies = tallied(lists, raw.is_bipartite, host)
    kind = fitted or decide(raw, tallies, settings.weight_options)
    if not fitted and settings.for_networks(kind).smoother and raw.n <= SMOOTHED_UP_TO:
        return None
    raw.pairs = pairs
    preparation, rows = sparse_rows(pairs, kind, host)
    return SparseInput(place, preparation, SparseRows(rows), tallies)
