"""What every rule is: one way to grow trees, and the defaults that go with it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from nhc_accel.backends import Backend
from nhc_accel.trees.assembly import Clustering
from nhc_accel.trees.interface import FitData

Grow: TypeAlias = Callable[[Sequence[FitData], Backend], list[Clustering]]
"""The signature of every rule. It gets several populations so that they can share kernel calls."""


@dataclass(frozen=True)
class Rule:
    """A way to grow a tree, and the defaults of `fit` that follow from it."""

    grow: Grow
    smoother: str | None = "nbs"
    refine: bool = False
    weighted: bool | None = False
    """None takes 0/1 networks as they are, and prepares any others."""
    keeps_kinds: bool = False
    """Whether directed, bipartite and correlation networks are prepared as what they are."""
    takes_any_layout: bool = False
    """Whether it can work on stored rows that are not packed triangles."""
    samples_by_itself: bool = False
    """Whether it works from samples when there are many networks, without being asked."""
    marks_outliers: bool = False
    sets_odd_aside: bool = False
    """Whether odd networks, and the heavy tails of weights, are kept from making clusters."""
    single_precision: bool = False
    """Whether D between scaled weights may come from float32 products."""
    matrices: int = 2
    """How many m x m matrices it holds at once, D included."""
