"""A network laid out for the compiled routines, which tell the flows that fail when some parts do."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bluemoon.data_classes import dataclass
from bluemoon.model.network import Network
from bluemoon.problems.network.compiling import ENTRY, FAR
from bluemoon.problems.network.judging import CAUSE, FULL, PROBE, judge
from bluemoon.problems.network.rerouting import ARC, CELL, INTACT, NEVER, NODE, TREE, UNDO
from bluemoon.problems.network.sharing import CROWD, FLOW, USER
from bluemoon.protocols import Array

_NONE = np.zeros(0, int)
_UNLIMITED = 1e200
_DEEPEST = 20  # hops that count towards the guess at the work
# Each profile also takes some passes over all arcs. So many are not counted, since checkpoints depend on the guess.
_FREE_ARCS = 8192


def whole_costs(weights: Array) -> Array:
    """To nine digits of the largest, so that ties are exact."""
    unit = 10.0 ** (math.ceil(math.log10(max(weights.max(initial=0), 1e-200))) - 9)
    return np.round(weights / unit).astype(np.int64)


def _copied(records: Array) -> Array:
    """As bytes, which is ten times as fast."""
    return records.view(np.uint8).copy().view(records.dtype)


class _Judged(NamedTuple):
    answers: Array
    usages: Array
    ways: Array
    routes: Array


class Router:
    """Roots are targets under ECMP, and else sources, since a single path's ties are broken at its far end.

    With a `cap`, no flow asks for more. Sharing is max-min fair, so a flow below the cap fails just as before.
    """

    def __init__(self, network: Network, cap: float = math.inf) -> None:
        self._splits, size = network.routing == "ecmp", len(network.nodes)
        towards = slice(None, None, 1 if self._splits else -1)
        tails, heads = np.array([(arc.source, arc.target) for arc in network.arcs]).T[towards]
        order, costs = tails.argsort(kind="stable"), whole_costs(np.array([arc.weight for arc in network.arcs]))
        self._places = order.argsort()
        self._arcs = arcs = np.zeros(len(order), ARC)
        # With ECMP, an arc of no weight would let equal paths run in circles. Without, the fewest hops win a tie.
        arcs["cost"] = (np.maximum(costs, 1) if self._splits else costs * (size + 1) + 1)[order]
        self.capacities = np.minimum([arc.capacity for arc in network.arcs], _UNLIMITED)
        arcs["capacity"] = self.capacities[order]
        arcs["tail"], arcs["head"], arcs["down_from"] = tails[order], heads[order], NEVER
        first, second = self._places[np.array(network.shared, int).reshape(-1, 2).T]
        arcs["twin"] = np.arange(len(order))
        arcs["twin"][first], arcs["twin"][second] = second, first
        arcs["by_head"] = arcs["head"].argsort(kind="stable")
        arcs["tail_by_head"] = arcs["tail"][arcs["by_head"]]
        self._nodes = np.zeros(size + 1, NODE)
        for name, ends in (("leaving", tails), ("entering", heads)):
            self._nodes[name][1:] = np.bincount(ends, minlength=size).cumsum()
        broken = self._places[[arc for cause in network.causes for arc in cause.arcs]]
        self._causes = np.zeros(max(len(broken), len(network.causes) + 1), CAUSE)
        self._causes["arc"][: len(broken)] = broken
        self._causes["first"][1 : len(network.causes) + 1] = np.cumsum([len(cause.arcs) for cause in network.causes])
        leaves, roots = np.array([(flow.source, flow.target) for flow in network.flows]).T[towards]
        self.demands = np.minimum([flow.demand for flow in network.flows], cap)
        self._lay_out_flows(leaves, roots, network)
        self._loads = np.zeros(len(order))
        self._judged(np.zeros((1, len(network.causes)), bool), _NONE, _NONE, is_routed=False)

    def _lay_out_flows(self, leaves: Array, roots: Array, network: Network) -> None:
        size = len(self._nodes)
        # A flow starves only on an arc that would be overloaded even if no flow asked for more than it does.
        smaller = (rising := np.sort(self.demands)).searchsorted(self.demands)
        self.contested = np.append(0.0, rising.cumsum())[smaller] + self.demands * (len(rising) - smaller)
        self.can_starve = self.contested > min(arc.capacity for arc in network.arcs)
        roots, self._tree_of = np.unique(roots, return_inverse=True)
        self._leaves, cells = leaves, self._tree_of * size + leaves
        self._trees = np.zeros(len(roots), TREE)
        self._trees["root"] = roots
        # Such a flow leaves no trace in the loads, so they cannot tell whether a failure touches it.
        self._trees["has_idle_flows"][self._tree_of[self.demands <= 1e-9 * self.demands.sum()]] = True
        self._flow_order = cells.argsort(kind="stable")
        self._cells = np.zeros((len(roots), size), CELL)
        self._cells["distance"], self._cells["way"] = FAR, -1
        self._cells["supply"] = np.bincount(cells, self.demands, self._cells.size).reshape(-1, size)
        self._cells["first_flow"] = cells[self._flow_order].searchsorted(np.arange(self._cells.size)).reshape(-1, size)

    def judge_of(self, flows: Array, probes: Array = _NONE, gives_ways: bool = False) -> Callable[[Array], Array]:
        """A function that gives each profile some strains, and then a bit for each of the `flows`.

        If there are `probes`, the strains are that of the whole network and those of these flows. If it `gives_ways`,
        they come after a byte for each that tells its route and fullest arc from most others.
        """
        return _Judge(self, flows, np.concatenate([probes[:1], probes]), gives_ways)

    def work_a_failure(self) -> float:
        """Work units. They go by the nodes that a link's failure touches, which is the mean depth of a tree in each."""
        nodes, hops = np.tile(np.arange(len(self._nodes) - 1), (len(self._trees), 1)), 0
        ways = np.where(self._cells["way"] < -1, self._nodes["leaving"].astype(int), self._cells["way"])
        for _ in range(_DEEPEST):
            taken = np.take_along_axis(ways, nodes, axis=1)
            nodes, hops = np.where(taken >= 0, self._arcs["head"][taken], nodes), hops + int((taken >= 0).sum())
        passes = 5e-9 * max(len(self._arcs) - _FREE_ARCS, 0)
        return 2e-7 * hops / len(self._arcs) + 3e-8 * len(self._trees) + 1e-6 + passes

    def failed_flows(self, profiles: Array) -> Array:
        flows = np.arange(len(self.demands))
        return np.unpackbits(self._judged(profiles, flows, _NONE).answers, axis=1, count=len(flows)).view(bool)

    def usages(self, profiles: Array) -> Array:
        """By profile and arc of the network: its load over its capacity."""
        return self._judged(profiles, _NONE, _NONE, np.zeros((len(profiles), 0), np.intp)).usages[:, self._places]

    def routes(self, profiles: Array, rows: Array, flows: Array) -> tuple[Array, Array]:
        """The `usages`, and the arcs that each of the `flows` takes in the profile of its row. No pair comes twice."""
        probes, places = np.unique(flows, return_inverse=True)
        slots = np.zeros((len(profiles), 1 + len(probes)), np.intp)
        slots[rows, 1 + places] = 1 + np.arange(len(rows))
        found = self._judged(profiles, probes, np.concatenate([probes[:1], probes]), slots)
        return found.usages[:, self._places], found.routes[1:, self._places]

    def busiest_load(self) -> float:
        """A checkpoint knows a network by its capacities, so single paths are always summed in the same order."""
        twins = self._arcs["twin"]
        is_shared = twins != np.arange(len(twins))
        if self._splits or is_shared.any():
            return float((self._loads + self._loads[twins] * is_shared).max())
        flows, taken = self._tree_of.argsort(kind="stable"), []
        places, nodes = np.arange(len(flows)), self._leaves[flows]
        while len(places):
            ways = self._cells["way"][self._tree_of[flows[places]], nodes]
            taken.append(np.array([places, ways])[:, ways >= 0])
            places, nodes = places[ways >= 0], self._arcs["head"][ways[ways >= 0]]
        places, ways = np.concatenate(taken, axis=1)
        order = places.argsort(kind="stable")
        return float(np.bincount(ways[order], self.demands[flows[places[order]]]).max(initial=0))

    def _judged(
        self, profiles: Array, flows: Array, probes: Array, slots: Array | None = None, is_routed: bool = True
    ) -> _Judged:
        """With `slots`, it keeps the usages of every profile. The first row of `routes` takes the unwanted ones."""
        slots = np.zeros((1, len(probes)), np.intp) if slots is None else slots
        columns = np.full(len(self.demands), -1)
        columns[flows] = np.arange(len(flows))
        listed, probed = np.zeros(len(columns), FLOW), np.zeros(len(probes), PROBE)
        listed["demand"], listed["column"] = self.demands[self._flow_order], columns[self._flow_order]
        probed["tree"], probed["node"], probed["column"] = self._tree_of[probes], self._leaves[probes], columns[probes]
        probed["scale"] = FULL * self.contested[probes] / max(self.demands.sum(), 1e-300)
        if len(probes):
            probed["scale"][0] = FULL / 2  # so that even a great overload fits into its byte
        answers = np.zeros((len(profiles), len(probes) + (len(flows) + 7) // 8), np.uint8)
        count, profiles = len(self._arcs), np.ascontiguousarray(profiles)
        loads, usages, undo = np.zeros((NEVER, count)), np.zeros((len(slots), count)), np.empty(self._cells.size, UNDO)
        ways, routes = (
            np.zeros((len(profiles), len(probes)), np.uint8),
            np.zeros((slots.max(initial=0) + 1, count), bool),
        )
        heap, crowds, room = np.empty(count + 2 * len(self._nodes), ENTRY), np.empty(count + 1, CROWD), 16
        while True:
            parts = [_copied(each) for each in (self._causes, self._arcs, self._nodes, self._trees, self._cells)]
            loads[INTACT], users = self._loads, np.empty(room * len(listed), USER)
            scratch = self._cells, undo, loads, listed, heap, users, crowds
            if judge(profiles, answers, usages, ways, slots, routes, probed, *parts, *scratch, self._splits, is_routed):
                break
            room *= 4
        if not is_routed:
            self._trees, self._cells, self._loads = *parts[3:], loads[INTACT]
        return _Judged(answers, usages, ways, routes)


@dataclass(frozen=True, eq=False)
class _Judge:
    router: Router
    flows: Array
    probes: Array
    gives_ways: bool

    def __call__(self, profiles: Array) -> Array:
        found = self.router._judged(profiles, self.flows, self.probes)
        return np.hstack([found.ways, found.answers]) if self.gives_ways else found.answers
