"""Checks the options of `read_networks`, and picks the route for its input."""

import math
import os
import zoneinfo
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nhc_accel.backends.backend import spans
from nhc_accel.readers import assembly, doubts, files, repairs
from nhc_accel.readers.choices import KINDS, MISSING_RULES, NEGATIVE_RULES, TRIANGLES
from nhc_accel.readers.edge_lists import EdgeLists
from nhc_accel.readers.flattened import unflattened
from nhc_accel.readers.lazy import LazyStack
from nhc_accel.readers.names import note_lookalikes
from nhc_accel.readers.networks import Networks, node_texts, numbered_columns, warn
from nhc_accel.readers.objects import read_object
from nhc_accel.readers.periods import checked_period
from nhc_accel.readers.request import Column, Part, Request, Stack
from nhc_accel.readers.table import Table, cell_text
from nhc_accel.readers.tables import whole_table
from nhc_accel.support.checks import one_of, whole_number

_ENTRIES_AT_ONCE = 2**22
_BYTES_TO_CHECK_AN_ENTRY = 32


def read_networks(
    path: Any,
    *,
    source: Column | Sequence[str] = None,
    target: Column | Sequence[str] = None,
    network: Column | Sequence[str] = None,
    weight: Column | Sequence[str] = None,
    kind: str | None = None,
    header: bool | None = None,
    directed: bool | None = None,
    nodes: Sequence[Any] | None = None,
    missing: str = "error",
    negative: str = "keep",
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    key: str | None = None,
    network_axis: str | None = None,
    memory_limit: float | str | None = None,
    where: Mapping[str, Any] | None = None,
    period: str | None = None,
    time: Column = None,
    timezone: str = "UTC",
    empty_periods: str = "skip",
    triangle: str | None = None,
    stream: bool = False,
    bipartite: bool | None = None,
    sparse: bool | None = None,
    where_not: Mapping[str, Any] | None = None,
    drop_nodes: Sequence[Any] = (),
    other_nodes: str = "error",
    column_nodes: Sequence[Any] | None = None,
    pick: int | str | None = None,
) -> Networks:
    """Read networks and align their nodes by name.

    Whatever was padded, mirrored, summed or skipped is warned of and kept in `.notes`.

    Time grows with the size of the input, and the result takes memory m n^2 unless it is sparse or
    streamed.

    Args:
        path: a file that holds all the networks; folders, patterns, zip archives or files with one
            network each; or an array, a table, or a list or dictionary of graphs or matrices.
        source, target, network, weight: columns, by name or by position from 1, where they are not
            recognised. Several columns make one id together, and several weights a network each.
            False means there is no such column. For graphs, `weight` is the edge attribute.
        kind: "edges" or "matrix", for files that could be either; "wide" for a table with a column
            for each network; "stacked" for matrices below one another, each row starting with its
            network and its node.
        header: whether the first row holds names, where that is unclear.
        directed: True keeps directions as given; False adds the two. By default, networks that give
            each pair once are mirrored, and directed ones are kept.
        nodes: all the nodes in order, including any that no network mentions.
        column_nodes: the same for the columns. The networks are then bipartite, and `nodes` lists
            their rows.
        missing: for empty, NaN and unreadable weights: "error"; "similar" fills from the networks
            that are most alike, and "mean" from all; "zero" is no edge; "drop-nodes", "drop-rows"
            and "drop-networks" leave out those that are incomplete.
        negative: "keep", "drop", "absolute" or "error".
        encoding, separator, decimal: of text files, where they are not detected.
        key: a variable, a sheet, or a path in HDF5, a Zarr group or a struct, as in "a/b".
        network_axis: "first" or "last", for a stack with as many networks as nodes.
        memory_limit: the most to take for one table, or for the dense array; by default half of the
            free memory.
        where, where_not: read only the rows with, or without, these values in these columns.
        drop_nodes: nodes to leave out, such as totals.
        other_nodes: "drop" leaves out the nodes that are not among `nodes` or `column_nodes`.
        pick: along an extra axis, such as bands: a position from 1, "sum" or "mean".
        period: gather events into one network for each "15min", "1h", "1D", "1W", "1M" or so.
        time, timezone: the events' column, and the clock that cuts the periods.
        empty_periods: "skip" those with no event, or "keep" them as empty networks.
        triangle: the order of flattened rows: "full", or the "upper" or "lower" triangle row by
            row, or "upper-diagonal" or "lower-diagonal" with the diagonal.
        stream: if the stack is large, make `adjacency` a batch at a time when it is sliced.
        bipartite: whether sources and targets, or rows and columns, are different nodes. By
            default, matrices are taken so if their shape or their labels say it.
        sparse: True keeps networks with few edges as lists, so that `adjacency` is dense only where
            it is sliced. By default that is done if no dense array would fit.

    Returns:
        Networks, whose `adjacency` is (m, n, n) or (m, rows, columns).

    Example:
        >>> import pandas
        >>> edges = [("May", "a", "b"), ("May", "b", "c"), ("June", "a", "c"), ("June", "b", "c")]
        >>> table = pandas.DataFrame(edges, columns=["network", "source", "target"])
        >>> table.to_csv("edges.csv", index=False)
        >>> networks = nhc_accel.read_networks("edges.csv", directed=True)
        >>> networks.nodes, networks.adjacency.shape
        (['a', 'b', 'c'], (2, 3, 3))
    """
    options = dict(locals())
    request = checked_request(options)
    source_name = str(path) if files.is_path(path) else "The input"
    try:
        with request.cleanup:
            found = _assembled(_read(options["path"], request), source_name, request)
    except ValueError as error:
        if request.aliases:
            raise type(error)(request.unaliased(str(error))) from None
        raise
    if not request.read_edges and (where or where_not or period):
        raise ValueError(
            f"{source_name} is no table of edges, so `where` and `period` do not apply. Leave "
            "them out."
        )
    names = found.names or []
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(
            f"{source_name} has {count} networks named {name!r}. Give each its own name."
        )
    networks = Networks(
        found.matrices,
        names,
        found.nodes or [],
        columns=found.columns,
        covariates=found.covariates,
        measures=found.measures,
        given_order=request.given_order,
    )
    if isinstance(path, Networks):
        networks = _with_what_was_known(networks, path)
    return finished(networks, options, request)


def _with_what_was_known(networks: Networks, earlier: Networks) -> Networks:
    """Networks that are read again, as to fill their gaps, stay windows if they were."""
    kept = np.flatnonzero(np.isin(earlier.names, networks.names)).tolist()
    measures = {name: [x[r] for r in kept] for name, x in (earlier.measures or {}).items()}
    return replace(
        networks,
        recordings=earlier.recordings and [earlier.recordings[r] for r in kept],
        overlap=earlier.overlap,
        measures=measures | (networks.measures or {}) or None,
        given_order=earlier.given_order,
    )


def finished(networks: Networks, options: dict[str, Any], request: Request) -> Networks:
    """With the notes of the read, which are warned of if they tell of a change or a doubt."""
    doubts.note_unused(options, request)
    doubts.note_negative_code(request)
    note_lookalikes(networks.nodes, "nodes", request)
    note_lookalikes(networks.names, "networks", request)
    notes = request.notes()
    for note in notes:
        if note not in request.harmless:
            warn(note)
    return replace(networks, notes=tuple(notes))


def checked_request(options: dict[str, Any]) -> Request:
    request = Request(**{name: value for name, value in options.items() if name != "path"})
    choices = {
        "kind": KINDS,
        "missing": MISSING_RULES,
        "negative": (*NEGATIVE_RULES, "keep"),
        "decimal": (".", ","),
        "network_axis": ("first", "last"),
        "empty_periods": ("skip", "keep"),
        "triangle": TRIANGLES,
        "other_nodes": ("error", "drop"),
    }
    for name, allowed in choices.items():
        if options.get(name) is not None:
            one_of(name, options[name], allowed)
    if request.separator is not None and len(request.separator) != 1:
        one_of("separator", request.separator, ("tab", "\\t", "space"), " or one character")
    for name in ("nodes", "column_nodes"):
        if _names_a_file(options.get(name)):
            raise ValueError(f"{name} takes a list of names, not a file. Pass its lines.")
    if request.nodes is not None:
        request.nodes = node_texts(request.nodes, "The list of nodes")
    if request.column_nodes is not None:
        request.column_nodes = node_texts(request.column_nodes, "The list of column nodes")
        if request.bipartite is False:
            raise ValueError(
                "Only bipartite networks have column nodes. Leave out bipartite=False "
                "(--no-bipartite), or list all the nodes with nodes= (--nodes) alone."
            )
        request.bipartite = True
    dropped = request.drop_nodes
    request.drop_nodes = [*map(cell_text, [dropped] if isinstance(dropped, str | int) else dropped)]
    if request.other_nodes == "drop" and not request.lists_nodes:
        raise ValueError('other_nodes="drop" needs the nodes to keep. Pass nodes= (--nodes) too.')
    if request.pick not in (None, "sum", "mean"):
        request.pick = whole_number('pick, unless "sum" or "mean",', request.pick, 1)
    for name in ("where", "where_not"):
        if options.get(name) is not None and not isinstance(options[name], Mapping):
            raise ValueError(
                f'{name} must be a dictionary, as in {{"unit": "t"}}; got {options[name]!r}.'
            )
    if request.period is not None:
        checked_period(request.period)
    elif request.time is not None and not request.time_series:
        raise ValueError("A time column needs a period, as in --period 1D (period= in Python).")
    if request.timezone != "UTC" and request.timezone not in zoneinfo.available_timezones():
        raise ValueError(f"timezone must be a name such as Europe/Paris; got {request.timezone!r}.")
    return request


def _names_a_file(value: Any) -> bool:
    return files.is_path(value) and os.path.isfile(value)


def _read(given: Any, request: Request) -> Stack | list[Part]:
    given = list(given) if isinstance(given, Iterator) else given
    listed = list(given.values()) if isinstance(given, Mapping) else given
    if files.is_path(given) or (
        isinstance(listed, list | tuple | set) and listed and all(map(files.is_path, listed))
    ):
        return files.read_paths(given, request)
    found = read_object(given, request)
    return whole_table(found, "0", request) if isinstance(found, Table) else found


def _assembled(found: Stack | list[Part], where: str, request: Request) -> Stack:
    """One array or lazy stack, with names for its networks and nodes."""
    if isinstance(found, Stack) and found.flat is not None:
        found = unflattened(found.flat, where, request)
    whole = Stack(np.empty(0))
    from_rows = []
    if isinstance(found, Stack) and hasattr(found.matrices, "shape") and not request.lists_nodes:
        whole = _named(found, where, request)
        from_rows = [False] * len(whole.matrices)
    elif parts := _stack_parts(found, where, request) if isinstance(found, Stack) else found:
        whole, from_rows = assembly.aligned(parts, where, request)
    if 0 in whole.matrices.shape:
        raise ValueError(
            f"{where} holds no networks with any nodes. Check that it is the right one."
        )
    whole = repairs.without_nodes(whole, request)
    stack = _held(whole.matrices, where, request)
    reusable = stack if isinstance(stack, np.ndarray) and not isinstance(found, Stack) else None
    whole.matrices = stack if whole.columns else repairs.symmetrised(stack, from_rows, request)
    whole.covariates = found.covariates if isinstance(found, Stack) else None
    whole = repairs.apply_missing_rule(whole, where, request)
    whole.matrices = _held(whole.matrices, where, request, reusable)
    return whole


def _named(found: Stack, where: str, request: Request) -> Stack:
    m, n, width = found.matrices.shape
    if isinstance(found.matrices, EdgeLists):
        return found
    # Before any network is looked at, since that would take long for one that cannot be held.
    request.check_size(where, 1, math.isqrt(n * width), _BYTES_TO_CHECK_AN_ENTRY)
    bipartite = request.bipartite or n != width
    return Stack(
        assembly.checked_stack(found.matrices, where, request),
        found.names or list(map(str, range(m))),
        node_texts(found.nodes or range(n), where),
        columns=found.columns or (numbered_columns(width) if bipartite else None),
    )


def _held(stack: Any, where: str, request: Request, room: np.ndarray | None = None) -> Any:
    """A lazy stack as an array if that fits; in the `room` that it was made from, if possible."""
    m = len(stack)
    side = math.isqrt(stack.shape[1] * stack.shape[2])
    if (
        not isinstance(stack, LazyStack)
        or isinstance(stack, EdgeLists)
        or (request.stream and (stack.source is not None or not request.fits(m, side)))
    ):
        return stack
    request.check_size(where, m, side, whole=True)
    held = room if room is not None and room.shape == stack.shape else np.empty(stack.shape)
    for span in spans(m, _ENTRIES_AT_ONCE // side**2):
        held[span] = stack[span]
    return held


def _stack_parts(stack: Stack, where: str, request: Request) -> list[Part]:
    parts = []
    for r, matrix in enumerate(stack.matrices[r] for r in range(len(stack.matrices))):
        name = stack.names[r] if stack.names else str(r)
        place = f"{where}, network {name}"
        fits = stack.nodes is not None and len(stack.nodes) == matrix.shape[0]
        weights = assembly.checked_matrix(matrix, place, request)
        parts.append(
            Part(name, place, weights, stack.nodes if fits else None, columns=stack.columns)
        )
    return parts
