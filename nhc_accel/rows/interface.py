"""What can be done with a row for each network, wherever the rows rest.

Rules see `Rows`, and only read them. A `Store` also owns its rows, and can make others from them.
A `Place` reads networks into a store. To add a place for rows to rest, write a Store and a Place,
and enter the Place in `places.PLACES`.

`members` always means ascending positions of rows, as a NumPy array.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from nhc_accel.backends import Array, Backend
from nhc_accel.readers.input import InputNetworks
from nhc_accel.rows.memory_plan import Plan
from nhc_accel.rows.preparation import Preparation
from nhc_accel.support.progress import Advance, no_progress

RowFunction: TypeAlias = Callable[[Array, Backend], Array]
"""Gives a row of values for each row of a block."""
ColumnFunction: TypeAlias = Callable[[Array, slice, Backend], Array]
"""Gives floats in place of a block that holds these columns of some rows."""


class Block(NamedTuple):
    """Some rows of a store, for a `Conversion`."""

    rows: Array
    values: np.ndarray
    """For each of the rows, its entry of the `values` that came with the conversion."""
    backend: Backend
    room: Array = None
    """Memory in which the conversion may place its result, to spare a copy."""


Conversion: TypeAlias = Callable[[Block], Array]
"""Gives new rows of the same width."""


class Rows(Protocol):
    """An (m, width) matrix X with a row for each network."""

    shape: tuple[int, int]
    dtype: np.dtype

    @abstractmethod
    def take(self, members: np.ndarray, backend: Backend) -> Array:
        """A copy of X[members], dense and on the back end."""

    @abstractmethod
    def sums(self, sets: Sequence[np.ndarray], backend: Backend) -> Array:
        """A row for each set of members, their sum: int32 for 0/1 networks, and else floats."""

    @abstractmethod
    def combine(self, weights: np.ndarray, members: np.ndarray, backend: Backend) -> Array:
        """weights @ X[members], as floats. Weights in float32 allow products in float32."""

    @abstractmethod
    def map(
        self,
        function: RowFunction,
        members: np.ndarray,
        backend: Backend,
        *,
        is_linear: bool = False,
    ) -> Any:
        """`function` of X[members], a block at a time, with the results stacked on the host.

        Sparse rows come as SciPy blocks. Adjusted rows are never formed, so a function sees them
        as they were before the adjustment, which is made on its results only if it `is_linear`.
        """

    @abstractmethod
    def gram(
        self,
        off_diagonal: int,
        backend: Backend,
        *,
        single_precision: bool = False,
        advance: Advance = no_progress,
    ) -> Array:
        """An (m, m) G for which G[r, r] + G[s, s] - 2 G[r, s] is the squared distance of two rows.

        It is the Gram matrix about whichever origin suits the store. Columns after the first
        `off_diagonal` hold the diagonal of a packed triangle, and count half. With
        `single_precision`, float32 rows may be multiplied in float32. `advance` is told how many
        columns are done.
        """

    def products(self, directions: np.ndarray, members: np.ndarray, backend: Backend) -> np.ndarray:
        """For each member x: <x, d> for each row d of `directions`, and last <x, x>. In NumPy."""
        return self.map(partial(_inner_products, directions), members, backend)

    def gram_of(self, function: ColumnFunction, members: np.ndarray, backend: Backend) -> Array:
        """Y Y^T, where Y is `function` of X[members]."""
        Y = function(self.take(members, backend), slice(0, self.shape[1]), backend)
        return Y @ Y.T


def _inner_products(directions: np.ndarray, block: Array, backend: Backend) -> Array:
    xp = backend.xp
    rows = xp.astype(block, backend.real)
    # Entries of 0 and 1 are their own squares.
    norms = xp.sum(rows, axis=1) if block.dtype == xp.uint8 else xp.vecdot(rows, rows)
    return xp.concat([rows @ backend.asarray(directions, backend.real).T, norms[:, None]], axis=1)


class Store(Rows, Protocol):
    """Rows that rest somewhere. Whoever makes a store closes it."""

    @property
    def resident(self) -> Any:
        """The whole matrix, if it lies in one piece where it is worked on; else None."""
        return None

    @abstractmethod
    def subset(self, members: np.ndarray, plan: Plan) -> "Store":
        """A new store with X[members]."""

    @abstractmethod
    def means(self, sets: Sequence[np.ndarray], plan: Plan) -> "Store":
        """A new store with the mean of each set of members, in float32."""

    @abstractmethod
    def converted(
        self,
        conversion: Conversion,
        values: np.ndarray,
        dtype: Any,
        plan: Plan,
        *,
        thread_safe: bool = True,
        advance: Advance = no_progress,
    ) -> "Store":
        """A new store with every row converted. `values` has an entry for each row."""

    @abstractmethod
    def converted_sums(
        self, conversion: Conversion, values: np.ndarray, labels: np.ndarray, backend: Backend
    ) -> Array:
        """For each label, the sum of its rows after the conversion. No new store is made."""

    @abstractmethod
    def converted_combination(
        self, conversion: Conversion, values: np.ndarray, weights: np.ndarray, backend: Backend
    ) -> Array:
        """weights @ all the rows after the conversion. No new store is made."""

    @abstractmethod
    def close(self) -> None:
        """Lets go of the rows."""


class Place(Protocol):
    """Where the rows of a fit rest."""

    backend: Backend
    """This process's own, which does the work on D."""
    is_local: bool
    """Whether the rows take this process's memory."""

    @abstractmethod
    def load(
        self, batch: Sequence[InputNetworks], preparation: Preparation, plan: Plan, advance: Advance
    ) -> tuple[Store, np.ndarray]:
        """The rows of these populations, one after another, and the tally of each network."""

    @abstractmethod
    def description(self) -> dict[str, Any]:
        """Where the networks were worked on, for `result.options`."""
