"""From records of links, nodes, groups and demands to a network."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

from bluemoon.errors import InvalidInputError, Position, suggestion
from bluemoon.model.network import Arc, Cause, Flow, Network
from bluemoon.readers.network.graphs import read_demands, read_table, read_topology
from bluemoon.readers.network.records import Record


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Numbers given here override those in the files."""

    directed: bool = False
    failure_probability: Any = None
    node_failure_probability: Any = None
    capacity: float | None = None
    headroom: float | None = None
    target: float | None = None
    nodes: Any = None  # a table, or probabilities by name
    groups: Any = None


def read_network(links: Any, demands: Any, settings: Settings) -> Network:
    for name in ("capacity", "headroom", "target"):
        if getattr(settings, name) is not None:
            _option(settings, name).number(name, 1 if name == "target" else math.inf)
    if settings.capacity is not None and settings.headroom is not None:
        raise InvalidInputError("--capacity and --headroom both set the capacities. Give one.")
    topology, builder = read_topology(links), _Builder(settings)
    one_way = settings.directed if topology.one_way is None else topology.one_way
    builder.add_links(topology.links, one_way)
    builder.add_nodes(topology.nodes, _probabilities(settings.nodes, "node"))
    builder.add_groups(_probabilities(settings.groups, "group"))
    records = topology.demands if demands is None else read_demands(demands, builder.nodes)
    if not records:
        raise InvalidInputError("there are no demands. Give a table with source, target and demand.")
    flows = tuple(flow for flow in map(builder.flow, records) if flow is not None)
    if not flows or not builder.arcs:
        raise InvalidInputError("the network needs a link, and a demand between two different nodes.")
    return Network(tuple(builder.nodes), tuple(builder.arcs), tuple(builder.causes), flows)


def _option(settings: Settings, name: str) -> Record:
    return Record({name: getattr(settings, name)}, Position(f"--{name.replace('_', '-')}"))


def _probabilities(given: Any, kind: str) -> list[Record]:
    if isinstance(given, str | PathLike):
        return read_table(given, [kind])
    if not isinstance(given or {}, Mapping):
        raise InvalidInputError(f"{kind}s are a table, or a dictionary of failure probabilities.")
    return [
        Record({kind: name, "failure_probability": p}, Position(f"{kind} {name}")) for name, p in (given or {}).items()
    ]


def _folded(name: str) -> str:
    """Names that agree in this are one node spelled in two ways, or too alike to be safe."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


class _Builder:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.nodes: dict[str, int] = {}
        self.arcs: list[Arc] = []
        self.causes: list[Cause] = []
        self._folded: dict[str, str] = {}
        self._groups: dict[str, tuple[Record, list[int]]] = {}

    def add_links(self, records: list[Record], one_way: bool) -> None:
        settings, seen = self._settings, Counter[frozenset[int] | tuple[int, int]]()
        metric = next((name for name in ("weight", "length") if any(name in r.values for r in records)), None)
        limited = settings.capacity is None and any("capacity" in record.values for record in records)
        everywhere = _option(settings, "failure_probability").ends("failure_probability", 1)
        for record in records:
            a, b = (self._new_node(record, end) for end in ("source", "target"))
            weight = self._required(record, metric) if metric else 1.0
            capacity = self._required(record, "capacity", finite=False) if limited else settings.capacity
            first, ends = len(self.arcs), [(a, b)] if one_way else [(a, b), (b, a)]
            self.arcs += [Arc(*pair, math.inf if capacity is None else capacity, weight) for pair in ends]
            seen[key := (a, b) if one_way else frozenset((a, b))] += 1
            suffix = f" #{seen[key]}" if seen[key] > 1 else ""
            own, by_direction = record.probability(), record.probability("direction_failure_probability")
            probability = everywhere or own
            if probability is None and by_direction is None:
                raise record.invalid(
                    "this link has no failure probability. Add a column failure_probability, or mtbf and mttr, or "
                    "give --failure-probability."
                )
            names = {a: record.text("source"), b: record.text("target")}
            directions = [(f"{names[x]}>{names[y]}{suffix}", (first + n,)) for n, (x, y) in enumerate(ends)]
            whole = f"{names[a]}-{names[b]}{suffix}", (first, first + 1)
            for name, arcs in directions if one_way or settings.directed else [whole]:
                label = record.text("name") if "name" in record.values and len(arcs) == len(ends) else name
                self.causes.append(Cause(label, *(probability or (0.0, 0.0)), arcs))
            self.causes += [Cause(name, *by_direction, arcs) for name, arcs in directions if by_direction]
            written = record.values.get("groups", record.values.get("group", ""))
            listed = isinstance(written, list | tuple | set)
            for group in written if listed else map(str.strip, re.split("[|,;]", str(written))):
                if group != "":
                    self._groups.setdefault(str(group), (record, []))[1].extend(range(first, len(self.arcs)))

    def add_nodes(self, of_graph: list[Record], given: list[Record]) -> None:
        probabilities = {self._new_node(record, "node"): record.probability() for record in of_graph}
        probabilities |= {self._node(record, "node"): self._stated(record) for record in given}
        everywhere = _option(self._settings, "node_failure_probability").ends("node_failure_probability", 1)
        touching: list[list[int]] = [[] for _ in self.nodes]
        for number, arc in enumerate(self.arcs):
            for end in {arc.source, arc.target}:
                touching[end].append(number)
        for name, node in self.nodes.items():
            if probability := everywhere or probabilities.get(node):
                self.causes.append(Cause(f"node {name}", *probability, tuple(touching[node])))

    def add_groups(self, given: list[Record]) -> None:
        for record in given:
            name = record.text("group")
            if name not in self._groups:
                raise record.invalid(
                    f"no link is in the group '{name}', or it is listed twice.{suggestion(name, self._groups)}"
                )
            self.causes.append(Cause(f"group {name}", *self._stated(record), tuple(self._groups.pop(name)[1])))
        for name, (record, _) in self._groups.items():
            raise record.invalid(f"the group '{name}' has no failure probability. Give a table of them with --groups.")

    def flow(self, record: Record) -> Flow | None:
        source, target, demand = (
            self._node(record, "source"),
            self._node(record, "target"),
            self._required(record, "demand"),
        )
        limit, availability = record.number("target_probability", 1), record.number("target_availability", 1)
        limit = float(f"{1 - availability:.9g}") if limit is None and availability is not None else limit
        limit = limit if self._settings.target is None else self._settings.target
        if limit is not None and limit > 0.5:
            raise record.invalid(
                f"the target {limit:g} is a probability of failure. For an availability of 0.9999, give 1e-4."
            )
        return Flow(source, target, demand, limit) if source != target else None

    def _new_node(self, record: Record, column: str) -> int:
        name = record.text(column)
        if self._folded.setdefault(_folded(name), name) != name and record.position.line:
            raise record.invalid(
                f"'{name}' and '{self._folded[_folded(name)]}' are nearly the same name. Spell them alike."
            )
        return self.nodes.setdefault(name, len(self.nodes))

    def _node(self, record: Record, column: str) -> int:
        name = record.text(column)
        if name not in self.nodes and _folded(name) not in self._folded:
            raise record.invalid(f"the node '{name}' is not in the network.{suggestion(name, self.nodes)}")
        return self.nodes[name if name in self.nodes else self._folded[_folded(name)]]

    def _required(self, record: Record, name: str, finite: bool = True) -> float:
        number = record.number(name, 1e100 if finite else math.inf)
        if number is None:
            raise record.invalid(f"the {name} is missing. Fill it in, or remove the row.")
        return number

    def _stated(self, record: Record) -> tuple[float, float]:
        probability = record.probability()
        if probability is None:
            raise record.invalid("the failure probability is missing. Give it, or mtbf and mttr.")
        return probability
