"""The system of causes and events that answers a network's question: by one path, by ECMP, or by connection alone."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bluemoon.model.network import ANY_NODE, Flow, Network
from bluemoon.problems.events.oracle import System
from bluemoon.problems.network import ecmp, routing
from bluemoon.problems.network.traffic import Traffic, whole_costs
from bluemoon.protocols import Array, check_cancelled


def system_of(network: Network) -> System:
    if network.flows[0].source == ANY_NODE:
        return Connectivity(network).system()
    return _traffic(network).system()


def with_headroom(network: Network, headroom: float) -> Network:
    """Every arc gets this multiple of the most that any carries in the intact network."""
    capacity = headroom * max(_traffic(each).busiest_load() for each in network.alternatives())
    return replace(network, arcs=tuple(replace(arc, capacity=capacity) for arc in network.arcs))


def _traffic(network: Network) -> Traffic:
    return SplitTraffic(network) if network.routing == "ecmp" else Traffic(network)


class SplitTraffic(Traffic):
    """Under ECMP. The same sets of causes cut a flow off as under any routing."""

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        # An arc of no weight would let equal paths run in circles.
        costs = np.maximum(whole_costs(np.array([network.arcs[number].weight for number in self._graph[3]])), 1)
        by_head, self._by_target = self._graph[1].argsort(kind="stable"), self._ends[1].argsort(kind="stable")
        graph = np.array([self._graph[0, by_head], self._graph[1, by_head], costs[by_head], by_head])
        entering, ends = graph[1].searchsorted(np.arange(len(network.nodes) + 1)), self._ends[:, self._by_target].copy()
        self._arguments = graph, entering, ends, self._demand[self._by_target], self._capacity

    def system(self) -> System:
        targets = len(set(self._ends[1].tolist()))
        return replace(
            super().system(), seconds_a_profile=3e-8 * (targets * len(self._capacity) + len(self._demand)) + 2e-6
        )

    def failed_flows(self, profiles: Array) -> Array:
        found = np.empty((len(profiles), len(self._demand)), bool)
        ecmp.failed_flows(*self._arguments, self.arcs_down(profiles), found)
        return found[:, self._flow_order[self._by_target].argsort()]

    def busiest_load(self) -> float:
        return float(ecmp.spread(*self._arguments, np.zeros(len(self._capacity), bool))[0].max())


class Connectivity(Traffic):
    """All nodes are connected if the first can reach every other, and every other the first."""

    def __init__(self, network: Network) -> None:
        flows = [Flow(*ends, 0.0, None) for node in range(1, len(network.nodes)) for ends in ((0, node), (node, 0))]
        super().__init__(replace(network, flows=tuple(flows)))
        turned = {(arc.target, arc.source) for arc in network.arcs}
        is_symmetric = all((arc.source, arc.target) in turned for arc in network.arcs) and all(
            sorted((network.arcs[n].source, network.arcs[n].target) for n in cause.arcs)
            == sorted((network.arcs[n].target, network.arcs[n].source) for n in cause.arcs)
            for cause in network.causes
        )
        self._searched = range(0, len(flows), 1 + is_symmetric)

    def system(self) -> System:
        return replace(super().system(), seconds_a_profile=2e-8 * len(self._capacity) + 1e-6)

    def failed_flows(self, profiles: Array) -> Array:
        return routing.are_divided(self._graph, len(self._leaving) - 1, self.arcs_down(profiles))[:, None]

    def disconnecting_sets(self, flow: int, known: float) -> Array:
        found = []
        for each in self._searched:
            check_cancelled()
            found.append(super().disconnecting_sets(each, known))
            known = max(known, np.where(found[-1], self._probabilities, 1.0).prod(axis=1).max(initial=0))
        return np.concatenate(found)
