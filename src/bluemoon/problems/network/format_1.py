"""The search of checkpoints that lack the entry `network`, which looked for the cuts of each flow on its own.

A checkpoint holds answers by a digest of the profiles, so only a run that asks for the very same ones can use them.
Nothing here may change, not even the guess at the work.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from bluemoon.model.network import Network
from bluemoon.problems.events.oracle import System, distinct
from bluemoon.problems.network.router import Router
from bluemoon.protocols import Array

_MOST_BRANCHES, _WORTH_FINDING, _MOST_KEPT = 20_000, 3e-4, 300_000


def system_of(network: Network, flows: list[int] | None) -> System:
    """For some flows, or for all in the search for bounds."""
    chances, names = zip(*((cause.probability, cause.name) for cause in network.causes), strict=True)
    sources, router = len({flow.source for flow in network.flows}), Router(network)
    work = 5e-9 * sources * len(network.arcs) + 3e-8 * len(network.flows) + 1e-6
    columns = list(range(len(network.flows))) if flows is None else flows
    return System(
        np.array(chances),
        names,
        partial(_failed, router, columns),
        work,
        lambda event, known: _disconnecting_sets(network, columns[event], known),
        _MOST_KEPT,
        "" if flows is None else str(flows),
    )


def _failed(router: Router, columns: list[int], profiles: Array) -> Array:
    return router.failed_flows(profiles)[:, columns]


def _disconnecting_sets(network: Network, flow: int, known: float) -> Array:
    """Any set that cuts a flow off breaks its path, and then the next one, and so on. This tries them all."""
    arcs = tuple(replace(arc, capacity=1.0) for arc in network.arcs)
    router = Router(replace(network, arcs=arcs, flows=(replace(network.flows[flow], demand=1.0),)))
    chances, found = np.array([cause.probability for cause in network.causes]), []
    place = np.argsort([arc.source for arc in arcs], kind="stable").argsort()
    pairs = np.array([(n, place[arc]) for n, cause in enumerate(network.causes) for arc in cause.arcs]).reshape(-1, 2)
    breaks = sparse.csr_array((np.ones(len(pairs), np.int32), pairs.T), (len(chances), len(arcs)))
    profiles, masses = (chances == 1)[None], np.ones(1)
    while len(profiles):
        on_path = router.usages(profiles)[:, place.argsort()] > 0.5
        found.append(profiles[cut_off := ~on_path.any(axis=1)])
        known = max(known, masses[cut_off].max(initial=0))
        parent, cause = (sparse.csr_array(on_path, dtype=float) @ breaks.T).nonzero()
        grown = masses[parent] * chances[cause]
        kept = (-grown).argsort(kind="stable")[: min((grown > _WORTH_FINDING * known).sum(), _MOST_BRANCHES)]
        profiles = profiles[parent[kept]]
        profiles[np.arange(len(kept)), cause[kept]] = True
        profiles = distinct(profiles)[0] if len(profiles) else profiles
        masses = np.where(profiles, chances, 1.0).prod(axis=1)
    return np.concatenate(found)
