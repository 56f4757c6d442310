"""Edge tables: one row for each edge, of one network or of many."""

import math
import shlex
from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from nhc_accel.readers import advice, doubts
from nhc_accel.readers.columns import TableRoles, UnclearColumnsError, find_layout
from nhc_accel.readers.judging import Judged
from nhc_accel.readers.names import network_order
from nhc_accel.readers.networks import few
from nhc_accel.readers.numbers import number, parse_weights
from nhc_accel.readers.periods import period_codes
from nhc_accel.readers.request import Part, Request, option
from nhc_accel.readers.roles import is_total_label
from nhc_accel.readers.table import Table, without_point_zero

# Networks with fewer rows than this on average are more likely moments than networks. From the
# first count on that brings a hint, and from the second a refusal.
_NEARLY_EMPTY = 3
_MANY = 500
_TOO_MANY = 50_000
_ROWS_FOR_DOUBTS = 200_000


def edge_parts(judged: Judged, name: str, request: Request) -> list[Part]:
    """The networks of a table. Without a network column there is one, called `name`."""
    request.read_edges = True
    request.uses("source target network weight" + " timezone empty_periods" * bool(request.period))
    try:
        return _parts(judged, name, request)
    except UnclearColumnsError as error:
        error.readings = advice.working(error.readings, judged, request, _parts)
        raise ValueError(str(error)) from None


def _parts(judged: Judged, name: str, request: Request) -> list[Part]:
    table = judged.table
    long = judged.alone
    layout = find_layout(judged, request)
    if long and not len(layout.body):
        raise ValueError(f"{table.where} has a header but no rows of edges. Export it again.")
    layout.body = _without_totals(layout, request)
    layout.body = _complete_rows(layout, request)
    body = layout.body = _within_layers(layout, request)
    sources, source_names = _identifiers(body, layout.source.position, "source")
    targets, target_names = _identifiers(body, layout.target.position, "target")
    nodes = source_names
    columns = target_names.tolist() if request.bipartite else None
    if columns is None:
        merged, nodes = pd.factorize(np.concatenate([source_names, target_names]))
        sources = merged[sources]
        targets = merged[len(source_names) + targets]
        if long and len(nodes) == len(source_names) + len(target_names):
            doubts.note_respelled_ends(source_names, target_names, request)
    node_list = nodes.tolist()
    n = len(nodes)
    width = len(columns or nodes)
    networks, names = _networks(layout, name, request, long)
    count = len(names) * max(1, len(layout.weights))
    # One file of a set has fewer nodes than all, so it is judged only once they are together.
    if long and not request.lists_edges(len(body) * count // len(names), count, n, width):
        request.check_size(table.where, count, math.isqrt(n * width), whole=True)
    if not (layout.has_header or request.kind or request.source):
        _refuse_fractional_nodes(nodes, table.where)
    loops = (sources == targets) & (columns is None)
    weighings = _weight_columns(layout, loops, request)
    first = next(weighings)
    pairs = pd.factorize(networks * n + sources)[0] * width + targets
    _refuse_total_categories(layout, pairs, first[1])
    sides = (
        (sources, node_list, targets, "nodes"),
        (targets, columns or node_list, sources, "column_nodes" if columns else "nodes"),
    )
    for codes, texts, others, listed_by in sides if layout.weights else ():
        groups = networks * max(n, width) + others
        _refuse_total_nodes(body, groups, codes, texts, first[1], request, listed_by)
    _check_repeats(layout, pairs, request)
    if long and request.directed is None and columns is None and len(body) <= _ROWS_FOR_DOUBTS:
        doubts.note_unsteady_pairs(sources * n + targets, n, networks, request)

    order = np.argsort(networks, kind="stable")
    ends = np.cumsum(np.bincount(networks, minlength=len(names)))[:-1]
    rows_of = dict(zip(names, np.split(order, ends), strict=True))
    ordered = (
        names if layout.time and not layout.network else network_order(names, table.where, request)
    )
    unsure = not layout.has_header and request.header is None and layout.body.width == 2
    parts = []
    for title, weights in chain([first], weighings):
        for network in ordered:
            rows = rows_of[network]
            i = sources[rows]
            j = targets[rows]
            mentioned, uses = np.unique(i if columns else np.append(i, j), return_counts=True)
            matrix = coo_array((weights[rows], (i, j)), shape=(n, width))
            full_name = f"{network}-{title}" if title and len(names) > 1 else title or network
            part = Part(
                full_name,
                table.where,
                matrix,
                node_list,
                True,
                mentioned,
                columns=columns,
            )
            if (
                unsure
                and not columns
                and len(rows)
                and (uses[mentioned.searchsorted([i[0], j[0]])] == 1).all()
            ):
                part.first_row = (node_list[i[0]], node_list[j[0]])
            parts.append(part)
    return parts


def _weight_columns(
    layout: TableRoles, loops: np.ndarray, request: Request
) -> Iterator[tuple[str, np.ndarray]]:
    """The rows' weights, and a title for them if the table has a column for each network."""
    body = layout.body
    if not layout.weights:
        yield "", np.ones(len(body))
    for column in layout.weights:
        weights = parse_weights(
            body.cells[:, column.position], body.separator, body.place, request, loops, True
        )
        if request.missing == "drop-rows" and (gaps := np.isnan(weights)).any():
            request.note(body.where, f"{gaps.sum()} row(s) with no weight were left out.")
            weights = np.nan_to_num(weights)
        yield column.flag if len(layout.weights) > 1 else "", weights


def _without_totals(layout: TableRoles, request: Request) -> Table:
    """Rows of a node or a network called Total, which repeat the sums of the others."""
    body = layout.body
    marked = np.zeros(len(layout.body), bool)
    for column in (
        layout.source,
        layout.target,
        *(x for x in layout.network if len(x.distinct) > 2),
    ):
        if any(map(is_total_label, column.distinct)):
            codes, texts = body.coded(column.position)
            marked |= np.array(list(map(is_total_label, texts)))[codes]
    if marked.any():
        request.note(body.place(int(marked.argmax())), "rows of totals were left out.")
    return body.rows(~marked) if marked.any() else body


def _complete_rows(layout: TableRoles, request: Request) -> Table:
    body = layout.body
    kept = np.ones(len(layout.body), bool)
    ids = [layout.source, layout.target, *layout.network, *filter(None, [layout.time])]
    for column in ids if request.missing == "drop-rows" else ():
        codes, texts = body.coded(column.position)
        kept &= (texts != "")[codes]
    if not kept.all():
        lacking = f"{(~kept).sum()} of {len(body)} rows lack a node, a network or a time"
        request.note(body.where, f"{lacking}, and were left out.")
    return body if kept.all() else body.rows(kept)


def _refuse_total_categories(layout: TableRoles, pairs: np.ndarray, weights: np.ndarray) -> None:
    some = slice(_ROWS_FOR_DOUBTS)
    if not layout.weights or len(pd.unique(pairs[some])) == len(pairs[some]):
        return
    for column in layout.unused:
        codes, texts = layout.body.rows(some).coded(column.position)
        if (total := doubts.total_among(pairs[some], codes, weights[some])) is not None:
            raise UnclearColumnsError(
                layout.body.where,
                f"rows for one pair differ in {column.flag!r}, and {texts[total]!r} holds the sum "
                "of the others, so adding them up would count twice",
                layout.columns,
                [layout.reading(where=f"{column.flag}={texts[total]}")],
            )


def _refuse_total_nodes(
    body: Table,
    groups: np.ndarray,
    codes: np.ndarray,
    nodes: list[str],
    weights: np.ndarray,
    request: Request,
    listed_by: str,
) -> None:
    total = doubts.total_among(*(x[:_ROWS_FOR_DOUBTS] for x in (groups, codes, weights)))
    if total is not None and nodes[total] not in request.drop_nodes:
        listed = getattr(request, listed_by)
        if listed and (nodes[total] in listed or request.other_nodes == "drop"):
            return
        raise ValueError(
            f"{body.where}: the node {nodes[total]!r} holds the sums over the other nodes. If it "
            f"is a place all the same, list it with --{listed_by.replace('_', '-')}. Otherwise "
            f"leave it out (drop_nodes= in Python):\n  --drop-nodes {shlex.quote(nodes[total])}"
        )


def _within_layers(layout: TableRoles, request: Request) -> Table:
    body = layout.body
    if layout.far_layer is None:
        return body
    near, far = (body.coded(column.position) for column in (layout.network[0], layout.far_layer))
    within = near[1][near[0]] == far[1][far[0]]
    if not within.all():
        request.note(body.where, f"{(~within).sum()} row(s) that join two layers were left out.")
    return body.rows(within)


def _networks(
    layout: TableRoles, name: str, request: Request, long: bool
) -> tuple[np.ndarray, list[str]]:
    """Each row's network, and the networks' names. Several columns give names like 2019-1."""
    body = layout.body
    parts = [_identifiers(body, column.position, "network") for column in layout.network]
    if layout.time is not None and len(body):
        codes, texts = _identifiers(body, layout.time.position, "time")
        periods, starts = period_codes(
            texts, lambda k: body.place(int(np.argmax(codes == k))), request
        )
        parts.append((periods[codes], np.array(starts, object)))
        if not long and request.network is not False:
            parts.insert(0, (np.zeros(len(body), np.int64), np.array([name], object)))
    if not parts or not len(body):
        return np.zeros(len(body), np.int64), [name]
    codes = parts[0][0]
    names = parts[0][1].tolist()
    for part_codes, texts in parts[1:]:
        codes, pairs = pd.factorize(codes * len(texts) + part_codes)
        names = [f"{names[pair // len(texts)]}-{texts[pair % len(texts)]}" for pair in pairs]
    if len(set(names)) < len(names):
        raise ValueError(f"{body.where}: joined by '-', two networks get one name. Rename one.")
    if len(names) >= _MANY and len(body) < _NEARLY_EMPTY * len(names):
        hint = (
            f"{len(names):,} networks have only {len(body):,} rows between them. If these are "
            "events in time, gather them with "
            f"{'a longer ' * bool(layout.time)}{option('period', '1D')}; "
            "otherwise check the --network column."
        )
        if len(names) >= _TOO_MANY:
            raise ValueError(f"{body.where}: {hint}")
        request.note(body.where, hint)
    if long or request.network or layout.time:
        return codes, names
    if len(names) > 1:
        raise UnclearColumnsError(
            body.where,
            f"a column has {len(names)} networks, but each file of a set is one network. Keep them "
            "apart with --network, or add them up",
            layout.columns,
            [layout.reading(), layout.reading(network=False)],
        )
    return codes, [name]


def _check_repeats(layout: TableRoles, pairs: np.ndarray, request: Request) -> None:
    """Rows for one pair of one network are summed, unless what tells them apart forbids it."""
    body = layout.body
    distinct = len(pd.unique(pairs))
    differing = []
    pair_codes, _ = pd.factorize(pairs) if distinct < len(pairs) else (pairs, None)
    for column in layout.unused:
        if not (column.is_unit or distinct < len(pairs)) or (
            column.is_numeric and not column.is_whole
        ):
            continue
        codes, texts = body.coded(column.position)
        tells_apart = (
            distinct < len(pairs) and len(pd.unique(pair_codes * len(texts) + codes)) > distinct
        )
        asked = request.network is not None or layout.time is not None
        if tells_apart and (column.is_unit or (column.is_id_part and not asked)):
            readings = [layout.reading(where=f"{column.flag}={text}") for text in texts[:3]]
            readings.append(layout.reading(network=[*layout.network, column]))
            problem = (
                f"rows for one pair differ in {column.flag!r}, so their sum would mean nothing"
            )
            raise UnclearColumnsError(body.where, problem, layout.columns, readings)
        if column.is_unit and len(texts) > 1:
            request.note(
                body.where,
                f"the rows have different values of {column.flag!r} ({few(texts.tolist())}); "
                "--where picks one.",
            )
        if tells_apart and not column.is_row_number and (column.name or not layout.has_header):
            differing.append(column)
    if distinct == len(pairs) or (layout.time is not None and not layout.weights):
        return
    named = [x for x in differing if x.could_be_network and not x.holds_moments]
    if (
        named
        and any(column.is_correlation for column in layout.weights)
        and request.network is None
    ):
        problem = f"rows for one pair differ in {named[0].flag!r}, and these weights do not add up"
        raise UnclearColumnsError(
            body.where,
            problem,
            layout.columns,
            [layout.reading(network=[*layout.network, named[0]]), layout.reading()],
        )
    over = f" over {few([column.flag for column in named or differing])}" if differing else ""
    way = " If one is a total, --where COLUMN!=VALUE leaves it out." * bool(named)
    request.note(body.where, f"repeated rows for one pair were summed{over}.{way}")


def _refuse_fractional_nodes(nodes: np.ndarray, where: str) -> None:
    for node in nodes:
        if 0 < number(node) % 1 < 1:
            raise ValueError(
                f"{where} is not a square matrix, and as an edge list it would have a node named "
                f"{node!r}. Look for a missing column, or confirm with {option('kind', 'edges')}."
            )


def _identifiers(body: Table, column: int, role: str) -> tuple[np.ndarray, np.ndarray]:
    codes, texts = body.coded(column)
    empty = (texts == "")[codes]
    if empty.any():
        row = int(empty.argmax())
        hint = (
            "" if body.separator else " If pandas read the table, NA needs keep_default_na=False."
        )
        raise ValueError(
            f"{body.place(row)}: the {role} is empty in {body.texts(row)}. That is so in "
            f"{empty.sum()} of {len(body)} rows.{hint} Fill them in, pick another column with "
            f"{option(role, 'COLUMN')}, or leave them out:\n  --missing drop-rows"
        )
    if not any(text.endswith("0") and "." in text for text in texts):
        return codes, texts
    merged, texts = pd.factorize(np.array(without_point_zero(texts), object))
    return merged[codes], texts
