"""A network as a system of causes and events: which flows fail when these parts do."""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from bluemoon.model.network import Network
from bluemoon.problems.events.oracle import System, distinct
from bluemoon.problems.network import routing
from bluemoon.protocols import Array

_PATH_CELLS = 1 << 22  # hops that are routed at once: 16 MB
_MOST_BRANCHES = 20_000  # partial cuts followed for one flow: a fraction of a second of routing
_WORTH_FINDING = 3e-4  # of the likeliest cuts together: thirty cuts of that size are a tenth of the default error
_MOST_KEPT = 300_000  # answers, which take some tens of megabytes


def whole_costs(weights: Array) -> Array:
    """To nine digits of the largest, so that ties are exact."""
    unit = 10.0 ** (math.ceil(math.log10(max(weights.max(initial=0), 1e-200))) - 9)
    return np.round(weights / unit).astype(np.int64)


class Traffic:
    """Each flow takes one shortest path."""

    def __init__(self, network: Network) -> None:
        nodes, arcs = len(network.nodes), network.arcs
        order = np.argsort([arc.source for arc in arcs], kind="stable")
        # Each hop adds one, so that of equally short paths the fewest hops win.
        costs = whole_costs(np.array([arcs[n].weight for n in order])) * (nodes + 1) + 1
        self._graph = np.array(
            [[arcs[n].source for n in order], [arcs[n].target for n in order], costs, order], np.int64
        )
        self._leaving = self._graph[0].searchsorted(np.arange(nodes + 1))
        self._capacity = np.minimum([arcs[n].capacity for n in order], 1e200)
        self._flow_order = np.argsort([flow.source for flow in network.flows], kind="stable")
        flows = [network.flows[n] for n in self._flow_order]
        self._ends = np.array([[flow.source for flow in flows], [flow.target for flow in flows]], np.int64)
        self._demand = np.array([flow.demand for flow in flows], float)
        place = order.argsort()
        pairs = np.array([(n, place[arc]) for n, cause in enumerate(network.causes) for arc in cause.arcs]).reshape(
            -1, 2
        )
        self._breaks = sparse.csr_array((np.ones(len(pairs), np.int32), pairs.T), (len(network.causes), len(arcs)))
        self._probabilities = np.array([cause.probability for cause in network.causes])
        self._names = [cause.name for cause in network.causes]

    def system(self) -> System:
        sources, arcs = len(set(self._ends[0].tolist())), len(self._capacity)
        work = 5e-9 * sources * arcs + 3e-8 * len(self._demand) + 1e-6
        return System(self._probabilities, self._names, self.failed_flows, work, self.disconnecting_sets, _MOST_KEPT)

    def failed_flows(self, profiles: Array) -> Array:
        failed = np.empty((len(profiles), len(self._demand)), bool)
        scratch = np.empty((3, max(len(self._capacity), len(self._demand)) + 1))
        size = max(_PATH_CELLS // (len(self._demand) * len(self._leaving)), 1)
        for first in range(0, len(profiles), size):
            paths, lengths = self._routes(profiles[first : first + size], self._ends)
            found = np.empty(lengths.shape, bool)
            routing.share(self._capacity, self._demand, paths, lengths, found, scratch)
            failed[first : first + size, self._flow_order] = found[1:]
        return failed

    def busiest_load(self) -> float:
        paths, lengths = self._routes(np.zeros((0, len(self._probabilities)), bool), self._ends)
        used = np.arange(paths.shape[2]) < lengths[0, :, None]
        return float(np.bincount(paths[0][used], self._demand[np.nonzero(used)[0]]).max(initial=0))

    def disconnecting_sets(self, flow: int, known: float) -> Array:
        """Any set that cuts a flow off breaks its path, and then the next one, and so on. This tries them all."""
        ends, found = self._ends[:, self._flow_order == flow].copy(), []
        profiles, masses = (self._probabilities == 1)[None], np.ones(1)
        while len(profiles):
            paths, lengths = self._routes(profiles, ends)
            row = np.where(lengths[1:, 0] == -2, 0, np.arange(1, len(lengths)))
            cut_off = lengths[row, 0] < 0
            found.append(profiles[cut_off])
            known = max(known, masses[cut_off].max(initial=0))
            parent, hop = np.nonzero(np.arange(paths.shape[2]) < lengths[row])
            on_path = sparse.csr_array(
                (np.ones(len(parent)), (parent, paths[row[parent], 0, hop])), (len(row), len(self._capacity))
            )
            parent, cause = (on_path @ self._breaks.T).nonzero()
            grown = masses[parent] * self._probabilities[cause]
            kept = (-grown).argsort(kind="stable")[: min((grown > _WORTH_FINDING * known).sum(), _MOST_BRANCHES)]
            profiles = profiles[parent[kept]]
            profiles[np.arange(len(kept)), cause[kept]] = True
            profiles = distinct(profiles)[0] if len(profiles) else profiles
            masses = np.where(profiles, self._probabilities, 1.0).prod(axis=1)
        return np.concatenate(found)

    def arcs_down(self, profiles: Array) -> Array:
        return np.ascontiguousarray(profiles @ self._breaks > 0)

    def _routes(self, profiles: Array, ends: Array) -> tuple[Array, Array]:
        """Row 0 is for the intact network."""
        down = np.zeros((len(profiles) + 1, len(self._capacity)), bool)
        down[1:] = self.arcs_down(profiles)
        paths = np.empty((len(down), ends.shape[1], len(self._leaving)), np.int32)
        lengths = np.empty(paths.shape[:2], np.int32)
        scratch = np.empty((4, len(self._capacity) + len(self._leaving)), np.int64)
        routing.route(self._graph, self._leaving, ends, down, paths, lengths, scratch)
        return paths, lengths
