"""What a rule needs of the rows that it is given."""

from dataclasses import dataclass

from nhc_accel.rows.preparation import Binary, Preparation


@dataclass(frozen=True, kw_only=True)
class Needs:
    """The defaults are those of the published method."""

    weights: type[Preparation] | None = Binary
    """The one kind of weights that it takes; None if it takes any, prepared to suit their kind."""
    smoother: str | None = "nbs"
    """What smoother="auto" stands for, where the networks can be smoothed."""
    takes_all_kinds: bool = False
    """Whether directed, bipartite, correlation and sparse networks are kept for what they are."""
    binary_as_counts: bool = False
    """Whether 0/1 networks are prepared like any other counts, and so are not smoothed."""
    sets_odd_aside: bool = False
    """Whether a few networks that are empty, or of another kind, are set aside and not refused."""
    keeps_pairs: bool = False
    """Whether each entry must stand for its own pair. Correlations then become Fisher z values."""
    single_precision: bool = False
    """Whether D between scaled weights may come from float32 products."""
    square_matrices: int = 2
    """How many m x m matrices it holds at once, D included."""
    samples_by_itself: bool = False
    """Whether it works from samples when there are many networks, without being asked."""
