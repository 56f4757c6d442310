"""The values of the reading options, apart from the readers, which are slow to import."""

KINDS = ("edges", "matrix", "wide", "stacked")
MISSING_RULES = ("error", "similar", "drop-nodes", "mean", "zero", "drop-rows", "drop-networks")
TRIANGLES = ("full", "upper", "lower", "upper-diagonal", "lower-diagonal")
"""Each read row by row. `lower` is also the upper triangle column by column, as MATLAB takes it."""
NEGATIVE_RULES = ("error", "drop", "absolute")
