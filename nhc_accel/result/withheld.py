"""What a result that was saved with `networks=False` cannot do, and why."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nhc_accel.result.hierarchy import Hierarchy

WITHHELD = "withheld_means"
"""The key in `options` of such a result: the size of each cluster that lacks a mean, by path."""
_SAVED_SO = "This result was saved with networks=False (--no-networks)"


def _has_no_mean(result: "Hierarchy", path: str) -> bool:
    """Whether all the clusters of the group at this path were too small to keep theirs."""
    sizes = result.options.get(WITHHELD, {})
    return sum(sizes[x] for x in sizes if x.startswith(path)) == result.tree[path].size


def with_means(result: "Hierarchy", splits: Sequence[str]) -> list[str]:
    """Those of the splits that have a mean on both sides."""
    return [x for x in splits if not any(_has_no_mean(result, x + turn) for turn in "01")]


def refuse_withheld_mean(result: "Hierarchy", path: str) -> None:
    if _has_no_mean(result, path):
        raise ValueError(
            f"{_SAVED_SO}, and this cluster has under three people, so its mean was withheld. "
            "Use the full result."
        )


def refuse_without_networks(result: "Hierarchy", lacking: str, way_out: str) -> None:
    if WITHHELD in result.options:
        raise ValueError(f"{_SAVED_SO}, so it lacks {lacking}. Use the full result, or {way_out}.")


def refuse_if_withheld(result: "Hierarchy", *, for_prediction: bool) -> None:
    if WITHHELD not in result.options:
        return
    if result.options.get("adjust"):
        raise ValueError(
            f"{_SAVED_SO}, so it lacks the values that it adjusted for, and cannot adjust other "
            "networks. Use the full result."
        )
    if for_prediction and result.options[WITHHELD]:
        raise ValueError(
            f"{_SAVED_SO}, so it lacks the means of its smallest clusters, and cannot assign "
            "networks. Use the full result, or save a coarser one from result.at(n_clusters)."
        )
