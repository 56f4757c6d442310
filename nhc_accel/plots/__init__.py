"""Pictures of a result. Each function draws on `ax`, or on a new figure, and returns the axis.

Labels are thinned to what the axis has room for. They use your matplotlib fonts, and another
installed font where those lack a character.
"""

from nhc_accel.plots.differences import plot_chords, plot_difference
from nhc_accel.plots.overview import plot_distances, plot_map
from nhc_accel.plots.subnetworks import plot_subnetworks
from nhc_accel.plots.timeline import plot_timeline
from nhc_accel.plots.tree import plot_tree

__all__ = [
    "plot_chords",
    "plot_difference",
    "plot_distances",
    "plot_map",
    "plot_subnetworks",
    "plot_timeline",
    "plot_tree",
]
