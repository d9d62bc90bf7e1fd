"""Networks from NetworkX graphs, GraphML and GML."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

from bluemoon.errors import InvalidInputError, Position
from bluemoon.readers import limits
from bluemoon.readers.network.raw import RawNetwork, distinct_names
from bluemoon.readers.network.records import Record
from bluemoon.readers.text import Source

_LABELS = ("label", "Label", "name", "Name")
_NO_DATA = ("id", "key", "graphics", "LabelGraphics", *_LABELS)  # they name or draw a part, and say nothing of it


def read_graph(source: Source, is_gml: bool) -> RawNetwork:
    """Demands may name the nodes by their ids or by their labels."""
    import networkx

    check_size(source, is_gml)
    try:
        if is_gml:  # published files often have parallel links without saying so
            text = re.sub(r"graph\s*\[", r"\g<0> multigraph 1 ", re.sub(r"multigraph\s+\d", "", source.text), count=1)
            graph = networkx.parse_gml(text, label="id")
        else:
            graph = networkx.parse_graphml(re.sub(r"^(\s*+)<\?xml.*?\?>", r"\1", source.text), force_multigraph=True)
    except Exception as error:  # the parsers raise whatever they run into
        raise unreadable(error, source) from None
    labels = {node: next((data[key] for key in _LABELS if key in data), node) for node, data in graph.nodes(data=True)}
    is_labelled = is_gml and len(set(map(str, labels.values()))) == len(labels)
    if is_labelled:
        ids = {str(label): str(node) for node, label in labels.items()}
        return replace(from_graph(networkx.relabel_nodes(graph, labels), source.name), namings=[{}, ids])
    return replace(from_graph(graph, source.name), namings=[{}, names := distinct_names(labels)], labels=names)


def from_graph(graph: Any, name: str) -> RawNetwork:
    def record(table: str, data: dict[Any, Any], place: str, **fixed: Any) -> Record:
        given = graph.graph.get("edge_default" if table == "link" else "node_default", {}) | data
        kept = {key: value for key, value in given.items() if key not in _NO_DATA or (key, table) == ("name", "link")}
        return Record.of(kept, Position(f"{name}, {table} {place}"), table, **fixed)

    links = [record("link", data, f"{a}-{b}", source=a, target=b) for a, b, data in graph.edges(data=True)]
    nodes = [record("node", data, node, node=node) for node, data in graph.nodes(data=True)]
    # The Topology Zoo gives the speed of only some links.
    is_zoo = any(link.columns["capacity"].title == "LinkSpeedRaw" for link in links if "capacity" in link.columns)
    return RawNetwork(links, graph.is_directed(), nodes, may_lack_capacities=is_zoo)


def check_size(source: Source, is_gml: bool) -> None:
    if found := re.search("<!(ENTITY|DOCTYPE)", source.text):
        message = "XML with a DOCTYPE or entities is not read. Remove them."
        raise InvalidInputError(message, source.position_at(found.start()))
    if found := limits.match_beyond(limits.MOST_GRAPH_SYMBOLS, r"[\w.+-]+|[][]" if is_gml else "[<=]", source.text):
        what, position = "keys and values" if is_gml else "tags and attributes", source.position_at(found.start())
        raise limits.too_large(limits.MOST_GRAPH_SYMBOLS, what, "Leave out what is not needed.", position)


def unreadable(error: Exception, source: Source) -> InvalidInputError:
    cause = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)
    if isinstance(error, KeyError):
        cause = f"{error} is missing or unknown"
    position = Position(source.name)
    if place := re.search(r"(?:: line| at) \(?(\d{1,9}), (?:column )?\d+\)?$", cause):
        cause, position = cause[: place.start()], source.position(int(place[1]), 0)
    message = f"cannot be read as a graph: {cause[:200].rstrip('.')}. Correct it, or export the file again."
    return InvalidInputError(message, position)
