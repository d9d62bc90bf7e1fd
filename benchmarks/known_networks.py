"""Networks whose flows fail mostly by more failures than a run lists, and their risks by far longer sums."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np

from bluemoon.model.network import ANY_NODE, Network
from bluemoon.problems.network.connectivity import Connectivity
from bluemoon.problems.network.router import Router
from bluemoon.protocols import Array

Question = tuple[Any, Any, dict[str, Any]]  # the network, its demands, and the keywords of `network_risk`


def _demands(nodes: list[Any], share: float, seed: int) -> dict[tuple[Any, Any], float]:
    rng = np.random.default_rng(seed)
    return {pair: round(rng.lognormal(0, 0.8), 2) for pair in itertools.permutations(nodes, 2) if rng.random() < share}


def _varied(graph: nx.Graph, seed: int, weights: bool = True) -> nx.Graph:
    rng = np.random.default_rng(seed)
    for data in graph.edges.values():
        data.update(failure_probability=10 ** rng.uniform(-4.5, -3.7), weight=rng.uniform(1, 2) if weights else 1)
    return nx.relabel_nodes(graph, str)


def fabric() -> Question:
    """Twelve leaves under five spines, with ECMP."""
    graph = _varied(nx.complete_bipartite_graph(12, 5), 1, weights=False)
    return graph, _demands(list(graph)[:12], 1, 1), {"routing": "ecmp", "headroom": 2.2}


def bundles() -> Question:
    """A ring with chords, of two or three links a span. Some links of neighbouring spans share a duct."""
    spans = [*nx.cycle_graph(14).edges, (0, 5), (2, 9), (4, 11), (7, 12), (1, 7), (3, 13), (6, 10)]
    graph = _varied(nx.MultiGraph([*spans, *spans, *spans[::2]]), 2)
    for node in range(0, 12, 2):
        for other in (node - 1, node + 1):
            graph.edges[str(node), str(other % 14), 0]["groups"] = f"duct {node}"
    ducts = {f"duct {node}": 2e-5 for node in range(0, 12, 2)}
    return graph, _demands(list(graph), 1, 2), {"groups": ducts, "headroom": 1.5}


def torus() -> Question:
    """Many paths of equal length, with ECMP."""
    graph = _varied(nx.convert_node_labels_to_integers(nx.grid_2d_graph(5, 6, periodic=True)), 3, weights=False)
    return graph, _demands(list(graph), 0.5, 3), {"routing": "ecmp", "headroom": 2.0}


def one_way() -> Question:
    """Each node sends to three or four others, and no link has a way back."""
    steps = [(node, (node + step) % 17) for node in range(17) for step in (1, 3, 7, 9)[: 3 + node % 2]]
    graph = _varied(nx.DiGraph(steps), 4)
    return graph, _demands(list(graph), 0.8, 4), {"headroom": 2.0}


def connection() -> Question:
    """Two dense halves with four links between them."""
    halves = nx.disjoint_union(nx.random_regular_graph(4, 14, 5), nx.random_regular_graph(5, 12, 6))
    halves.add_edges_from((node, 14 + node) for node in range(4))
    return _varied(halves, 5), None, {"connectivity": True}


def by_day() -> Question:
    """Three traffic matrices on a mesh."""
    graph = _varied(nx.random_regular_graph(4, 26, 7), 6)
    rows = [
        {"hour": hour, "source": source, "target": target, "demand": demand}
        for hour in (3, 11, 19)
        for (source, target), demand in _demands(list(graph)[:18], 1, hour).items()
    ]
    return graph, rows, {"headroom": 1.8}


# Each with the most failures that its sum needs.
QUESTIONS: dict[str, tuple[Callable[[], Question], int]] = {
    "fabric": (fabric, 5),
    "bundles": (bundles, 6),
    "torus": (torus, 4),
    "one-way": (one_way, 5),
    "connection": (connection, 5),
    "by-day": (by_day, 5),
}


def summed(network: Network, most: int) -> Array:
    """By number of failures up to `most`, and by flow: the probability of the profiles in which it fails."""
    if network.matrices:
        return np.mean([summed(each, most) for each in network.alternatives()], axis=0)
    is_any = network.flows[0].source == ANY_NODE
    failed = Connectivity(network).system().evaluate if is_any else Router(network).failed_flows
    chances = np.array([cause.probability for cause in network.causes])
    count, odds = len(chances), chances / (1 - chances)

    def part(head: tuple[int, ...], size: int) -> Array:
        """The profiles that begin with these causes and have so many more."""
        tails = tables[size][tables[size][:, :1].min(axis=1, initial=count) > max(head, default=-1)]
        profiles = np.zeros((len(tails), count), bool)
        profiles[:, head], profiles[np.arange(len(tails))[:, None], tails] = True, True
        rows, flows = np.divmod(np.flatnonzero(failed(profiles)), len(network.flows))
        return np.bincount(flows, odds[tails].prod(axis=1)[rows], len(network.flows)) * odds[list(head)].prod()

    tables = [np.array(list(itertools.combinations(range(count), size)), int) for size in range(4)]
    with ThreadPoolExecutor(2) as pool:
        heads = (itertools.combinations(range(count), max(size - 3, 0)) for size in range(most + 1))
        sums = [sum(pool.map(part, each, itertools.repeat(min(size, 3)))) for size, each in enumerate(heads)]
    return np.array(sums) * np.prod(1 - chances)


def write_provider(folder: Path, size: int = 315) -> list[Path]:
    """About three links a node, most of them at a few hubs, and a demand between every two nodes."""
    graph, rng = nx.powerlaw_cluster_graph(size, 3, 0.5, seed=1), np.random.default_rng(1)
    masses, files = rng.exponential(10, size), [folder / "links.csv", folder / "demands.csv"]
    links = [f"r{one},r{other},{rng.integers(1, 20)}" for one, other in graph.edges]
    flows = [f"r{a},r{b},{masses[a] * masses[b] + 0.1:.1f}" for a, b in itertools.permutations(graph, 2)]
    files[0].write_text("\n".join(["source,target,weight", *links]))
    files[1].write_text("\n".join(["source,target,demand", *flows]))
    return files
