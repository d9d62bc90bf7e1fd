"""The search for failures that overload a link."""

import itertools
import json
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from support import FIXTURES, job

import bluemoon as bm
from bluemoon.problems.events import cut_search
from bluemoon.problems.network import screening
from bluemoon.problems.network.check import loaded_network
from bluemoon.problems.network.moves import Moves
from bluemoon.problems.network.oracle import FlowOracle
from bluemoon.problems.network.router import Router
from bluemoon.readers.network.assembly import Settings
from bluemoon.run.workers import Threads


def mesh(seed, size, steps):
    rng, graph = np.random.default_rng(seed), nx.circulant_graph(size, steps)
    nx.set_edge_attributes(graph, {edge: int(rng.integers(1, 9)) for edge in graph.edges}, "weight")
    return graph, {pair: int(rng.integers(1, 6)) for pair in itertools.permutations(graph, 2) if rng.random() < 0.4}


def test_a_flow_that_starves_only_after_six_failures(monkeypatch):
    """Two sets of six links cut it off, and two more starve it. A search without a screen misses those."""
    monkeypatch.setattr(cut_search, "_MOST_LISTED", 2000)
    results = bm.network_risk(*mesh(8, 16, [1, 2, 5]), failure_probability=1e-4, headroom=1.6, seed=1)
    (flow,) = (result for result in results if result.property == "6 > 5")
    assert [len(cut["causes"]) for cut in flow.cuts] == [6] * 4 and flow.interval[1] > 0.99 * 4e-24


@pytest.mark.parametrize("routing", ["shortest", "ecmp"])
def test_a_cap_on_demands_changes_nothing_for_the_flows_below_it(routing):
    network = loaded_network(*mesh(1, 10, [1, 3]), Settings(failure_probability=0.1, headroom=0.8, routing=routing))
    profiles, router = np.random.default_rng(1).random((300, len(network.causes))) < 0.2, Router(network)
    failed = router.failed_flows(profiles)[:, router.demands <= 3]
    assert failed.any() and (Router(network, 3).failed_flows(profiles)[:, router.demands <= 3] == failed).all()


@pytest.mark.parametrize(("routing", "is_shared"), [("shortest", False), ("ecmp", False), ("shortest", True)])
def test_a_screen_without_tables_passes_every_last_failure_that_starves_a_flow(monkeypatch, routing, is_shared):
    monkeypatch.setattr(screening, "_MOST_SHIFTS", 0)
    settings = Settings(failure_probability=1e-3, headroom=1.2, routing=routing, shared_capacity=is_shared)
    network, own = loaded_network(*mesh(2, 10, [1, 3]), settings), job()
    oracle = FlowOracle(network, np.arange(len(network.flows)), lambda name: Threads(1, own.token))
    moves, router = Moves(oracle, own.rng), oracle.router
    screen, least = (
        screening.Screen(oracle, router, moves, oracle.flows, own),
        np.full(len(oracle.flows), np.log(5e-10)),
    )
    parent, passed, starving = np.array([[0, 7]]), 0, 0
    children = np.array([[0, 7, move] for move in range(len(moves)) if move not in parent])
    failed = router.failed_flows(moves.profiles(children))
    for flow in np.flatnonzero(~router.failed_flows(moves.profiles(parent))[0]):
        grown = screen.grown(parent, np.zeros(1, int), np.array([flow]), least, np.zeros(1, bool))
        assert set(children[failed[:, flow], 2]) <= set(grown[:, 2])
        passed, starving = passed + len(grown), starving + failed[:, flow].sum()
    assert 0 < starving < passed < failed.size


def test_a_checkpoint_of_the_search_without_a_screen_is_served(tmp_path, monkeypatch):
    monkeypatch.setattr(cut_search, "_MOST_LISTED", 40)
    file = Path(shutil.copy(FIXTURES / "checkpoint-1-unscreened.json", tmp_path))
    graph = nx.MultiGraph(nx.relabel_nodes(nx.circulant_graph(14, [1, 3]), str))
    graph.add_edge("0", "1")
    demands = {(str(a), str(b)): 1.0 + a % 3 for a in range(14) if (b := (a * 5 + 3) % 14) != a}
    before = json.loads(file.read_text())
    results = bm.network_risk(graph, demands, failure_probability=1e-5, headroom=1.5, checkpoint=file)
    after = json.loads(file.read_text())
    assert {(result.status, result.seed) for result in results} == {("converged", 3)}
    assert after["estimations"] == before["estimations"] and after["answers"].items() >= before["answers"].items()
    assert len(after["answers"]) <= len(before["answers"]) + 4  # rounding may change the last draws
