"""Results as HTML for a notebook: sentences, short tables and embedded pictures.

Text takes the notebook's own colours, so that it can be read on a dark theme too.
"""

import html
from collections.abc import Callable, Iterable, Sequence
from functools import partial, singledispatch
from typing import Any

import numpy as np
import pandas as pd

from nhc_accel.comparison.result import Comparison
from nhc_accel.plots import plot_map, plot_subnetworks, plot_timeline, plot_tree
from nhc_accel.plots.timeline import timeline_size
from nhc_accel.plots.tree import tree_size
from nhc_accel.report.finding import finding
from nhc_accel.report.pages import Pictures
from nhc_accel.result.differences import Differences, largest_first
from nhc_accel.result.explanation import Explanation
from nhc_accel.result.hierarchy import Hierarchy
from nhc_accel.result.replication import Replication
from nhc_accel.result.stability import STABLE, Stability
from nhc_accel.result.why import Why
from nhc_accel.result.wording import counted, signed, split_words
from nhc_accel.support.text import printable, printable_lines
from nhc_accel.sweeps.folder import SweepResult
from nhc_accel.sweeps.text_tables import cells_of

_ROWS_SHOWN = 10
_MAP_SIZE = (4.2, 3.0)
_SUBNETWORKS_SIZE = (6, 6)
_TALLEST_TREE = 6
_CELL_STYLE = "text-align:left;padding:.15em .6em"


@singledispatch
def html_of(result: object) -> str:
    """What a notebook shows of a result. It has no scripts, and fetches nothing."""
    raise TypeError(f"A {type(result).__name__} has no view for notebooks. Print it instead.")


@html_of.register
def _hierarchy(result: Hierarchy) -> str:
    return _output(
        _sentences([_finding(result), *result.cautions]),
        _beside(_map(result), _tree(result)),
        _timeline(result),
        f"<details><summary>As text</summary><pre>{html.escape(printable_lines(str(result)))}</pre>"
        "</details>",
    )


def _finding(result: Hierarchy) -> str:
    try:
        return finding(result)
    except ValueError:
        # It ends with where the clusters differ. A finer cut of a result that lacks its networks
        # has no means to show that.
        title, verdict, *_ = str(result).splitlines()
        return f"{title}. {verdict}"


def _map(result: Hierarchy) -> str:
    # The default, t-SNE, takes seconds, which is too long to wait for a cell's output.
    plot = partial(plot_map, result, method="scaling")
    remarks = []
    if len(result.sample) < len(result.names):
        remarks.append(f"The map has a sample of {len(result.sample):,} networks.")
    if result.n_clusters == 1 and len(result.levels) > 1:
        remarks.append(f"For a best guess, see result.at({result.levels[1].max() + 1}).")
    return _picture("Map of the networks", plot, _MAP_SIZE) + _sentences(remarks)


def _timeline(result: Hierarchy) -> str:
    if result.study_design.series is None:
        return ""
    return _picture("Timeline", partial(plot_timeline, result), timeline_size(result))


def _tree(result: Hierarchy) -> str:
    if result.n_clusters == 1:
        return ""
    width, height = tree_size(result)
    size = width, min(height, _TALLEST_TREE)
    return _picture("Tree of the clusters", partial(plot_tree, result), size)


@html_of.register
def _explanation(result: Explanation) -> str:
    # Without a subject table, only the networks' own measures were tested.
    name, tests = ("tests", result.tests) if len(result.tests) else ("checks", result.checks)
    tests = tests.sort_values("p_value", kind="stable")
    shown = tests[["split", "column", "effect", "measure", "p_adjusted"]]
    shown = shown.round({"effect": 2}).rename(columns={"p_adjusted": "adjusted p"})
    if result.clusters:
        shown = shown.assign(split=[split_words(result.clusters, x) for x in shown["split"]])
    return _output(
        _sentences(str(result).splitlines() or ["There is no subject table, and no caution."]),
        _table(f"The {name}, the least p-value first", shown),
    )


@html_of.register
def _differences(result: Differences) -> str:
    about, *_ = str(result).splitlines()
    tables = _nodes_and_pairs(
        largest_first(result.nodes), largest_first(result.pairs), "difference"
    )
    return _output(_sentences([about]), tables)


@html_of.register
def _why(result: Why) -> str:
    return _output(
        _sentences(str(result).splitlines()), _nodes_and_pairs(result.nodes, result.pairs, "excess")
    )


def _nodes_and_pairs(
    nodes: Sequence[tuple[str, float]], pairs: Sequence[tuple[str, str, float]], measure: str
) -> str:
    of_nodes = pd.DataFrame([(node, signed(x)) for node, x in nodes], columns=["node", measure])
    of_pairs = pd.DataFrame(
        [(a, b, signed(x)) for a, b, x in pairs], columns=["source", "target", measure]
    )
    # These are as long as the user asked with `top`.
    return _beside(_table("Nodes", of_nodes, len(nodes)), _table("Pairs", of_pairs, len(pairs)))


@html_of.register
def _stability(result: Stability) -> str:
    is_stable = result.clusters >= STABLE
    clusters = _by_cluster(result.clusters, stable=np.where(is_stable, "yes", "no"))
    return _output(_sentences([str(result)]), _table("The least stable first", clusters))


@html_of.register
def _replication(result: Replication) -> str:
    clusters = _by_cluster(result.clusters)
    table = "" if np.isnan(result.agreement) else _table("The least replicated first", clusters)
    return _output(_sentences([str(result)]), table)


def _by_cluster(jaccard: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    """The worst first, so that a shortened table never hides them."""
    frame = pd.DataFrame({"cluster": range(len(jaccard)), "Jaccard index": jaccard, **columns})
    return frame.sort_values("Jaccard index", kind="stable", na_position="first")


@html_of.register
def _comparison(result: Comparison) -> str:
    picture = ""
    if len(result.significant_subnetworks):
        plot = partial(plot_subnetworks, result)
        picture = _picture("The significant subnetworks", plot, _SUBNETWORKS_SIZE)
    pairs = result.edges[["source", "target", "difference", "p_adjusted", "q_value"]]
    pairs = pairs.rename(columns={"p_adjusted": "family-wise p", "q_value": "false discovery rate"})
    table = _table(f"The strongest pairs. A difference is {result.contrast}.", pairs)
    return _output(_sentences(str(result).splitlines()), _beside(picture, table))


@html_of.register
def _sweep(result: SweepResult) -> str:
    about = repr(result)
    if result.n_warned:
        about += f" {counted(result.n_warned, 'row')} had a warning; see table()."
    if not result.n_rows:
        return _output(_sentences([about]))
    cells = cells_of(result.summary(), "nmi", result.config.method)
    header, *rows = ([cell.text for cell in row] for row in cells)
    means = _table("Mean NMI (standard error)", pd.DataFrame(rows, columns=header))
    return _output(_sentences([about]), means, _failures(result))


def _failures(result: SweepResult) -> str:
    """The table of means marks them too, but may be shortened."""
    if not result.n_failed:
        return ""
    counts = result.table().value_counts(["method", "error"]).reset_index(name="rows")
    warning = f"{counted(result.n_failed, 'row')} failed. The means are of the others."
    return f"<p><strong>{warning}</strong></p>{_table('Failures', counts)}"


def _output(*parts: str) -> str:
    # Notebooks would typeset what stands between two dollar signs, but for these classes.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _beside(*parts: str) -> str:
    """Side by side, as far as there is room."""
    boxes = "".join(f'<div style="min-width:0">{part}</div>' for part in parts if part)
    return f'<div style="display:flex;flex-wrap:wrap;gap:.5em 2em">{boxes}</div>'


def _sentences(lines: Iterable[str]) -> str:
    return "".join(f'<p style="margin:.4em 0">{_escaped(line)}</p>' for line in lines)


def _picture(about: str, plot: Callable[..., object], size: tuple[float, float]) -> str:
    source = Pictures(None, overwrite=False).draw(about, plot, size)
    # A style can make figures transparent, and their black text would vanish on a dark theme.
    return f'<img src="{source}" alt="{_escaped(about)}" style="max-width:100%;background:#fff">'


def _table(title: str, frame: pd.DataFrame, most_rows: int = _ROWS_SHOWN) -> str:
    """The first rows, and how many are left out."""
    if not len(frame):
        return ""
    shown = frame.head(most_rows).itertuples(index=False, name=None)
    body = "".join(_row("td", row) for row in shown)
    table = (
        f'<p style="margin:.8em 0 .2em"><em>{_escaped(title)}</em></p>'
        '<div style="overflow-x:auto"><table style="margin:0;color:inherit">'
        f"<thead>{_row('th', frame.columns)}</thead><tbody>{body}</tbody></table></div>"
    )
    hidden = len(frame) - most_rows
    return table + (_sentences([f"{counted(hidden, 'more row')} not shown."]) if hidden > 0 else "")


def _row(tag: str, values: Iterable[Any]) -> str:
    cells = (f'<{tag} style="{_CELL_STYLE}">{_escaped(_text(x))}</{tag}>' for x in values)
    return f"<tr>{''.join(cells)}</tr>"


def _text(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "none" if np.isnan(value) else f"{value:.3g}"
    return str(value)


def _escaped(text: str) -> str:
    return html.escape(printable(text))
