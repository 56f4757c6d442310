"""NetworkX graphs, in memory or as GraphML."""

import io
import re
from numbers import Real
from pathlib import Path
from typing import Any

from nhc_accel.intake.networks import few, graph_edges
from nhc_accel.readers.request import Part, Request, foreign_parser, option
from nhc_accel.readers.table import cell_text
from nhc_accel.readers.text import file_bytes
from nhc_accel.readers.weights import apply_rules
from nhc_accel.support.extras import require


def read_graphml(path: Path, name: str, request: Request) -> Part:
    networkx = require("networkx", "formats", "Reading GraphML")
    raw = file_bytes(path)
    with foreign_parser(path, "GraphML"):
        graph = networkx.read_graphml(io.BytesIO(raw.lstrip(b" \t\r\n")))
    given = dict(graph.nodes(data="name"))
    # igraph numbers its nodes n0, n1, ... afresh in each file, and keeps their names apart.
    numbered = all(re.fullmatch(r"n\d+", node) for node in graph)
    if numbered and None not in given.values() and len(set(given.values())) == len(graph):
        graph = networkx.relabel_nodes(graph, given)
        request.inform("GraphML nodes were matched by their 'name' attribute.")
    graph = networkx.relabel_nodes(graph, cell_text)
    if "weight" in (defaults := graph.graph.get("edge_default", {})):
        for *_, attributes in graph.edges(data=True):
            attributes.setdefault("weight", defaults["weight"])
    return graph_part(graph, name, str(path), request)


def graph_part(graph: Any, name: str, where: str, request: Request) -> Part:
    nodes, matrix = graph_edges(graph, where, _weight_attribute(graph, where, request))

    def place(k: int) -> str:
        return f"{where}, edge ({nodes[matrix.row[k]]!r}, {nodes[matrix.col[k]]!r})"

    matrix.data = apply_rules(matrix.data, place, lambda k: str(matrix.data[k]), request)
    return Part(name, where, matrix, nodes)


def _weight_attribute(graph: Any, where: str, request: Request) -> str:
    """The edge attribute to read; "" if every edge counts 1."""
    if request.weight is False:
        return ""
    attributes = [attributes for *_, attributes in graph.edges(data=True)]
    present = {key: value for each in attributes for key, value in each.items()}
    wanted = str(request.weight or "weight")
    for key in sorted(present, key=lambda key: key != wanted):
        if str(key).casefold() == wanted.casefold():
            if any(key not in each for each in attributes):
                request.note(where, f"edges without a {key!r} were given weight 1.")
            return key
    numeric = [key for key, value in present.items() if isinstance(value, Real) and key != "id"]
    if attributes and (request.weight or numeric):
        raise ValueError(
            f"{where}: no edge has a {wanted!r}; the attributes are {few(list(present))}. Pick one "
            f"with {option('weight', 'NAME')}, or count each edge as 1 with --weight none."
        )
    return ""
