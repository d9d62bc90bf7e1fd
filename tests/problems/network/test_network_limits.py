"""Networks whose runs are cut short, and networks with too many links for a table of all samples."""

import threading
import tracemalloc
from dataclasses import replace

import networkx as nx
import numba
import numpy as np
import pytest
from support import FALSE_ALARM, assert_right, job

import bluemoon as bm
from bluemoon.options import Options
from bluemoon.problems.events import cut_search, oracle
from bluemoon.problems.events.problem import CauseEvents, EventSettings
from bluemoon.problems.network import warming
from bluemoon.problems.network.bounds import in_order
from bluemoon.problems.network.check import loaded_network
from bluemoon.problems.network.oracle import FlowOracle
from bluemoon.problems.network.search import FlowSearch
from bluemoon.problems.network.separating import Separator, spanning
from bluemoon.protocols import CancellationToken, StoppedError
from bluemoon.readers.network.assembly import Settings
from bluemoon.result_data import results_in
from bluemoon.results import UNFINISHED
from bluemoon.run.workers import Threads


def ring(size, chance, demand=1, **settings):
    return loaded_network(
        nx.cycle_graph(size), [(0, size // 2, demand)], Settings(failure_probability=chance, **settings)
    )


def search_of(network):
    own = job()
    return FlowSearch(FlowOracle(network, np.arange(1), lambda name: Threads(1, own.token)), own)


@pytest.fixture(scope="module")
def bounds():
    """Its flow is cut off by two links together, so its risk goes from 1e-6 to 1e-4."""
    (found,) = bm.network_risk(nx.MultiGraph([(0, 1), (0, 1)]), [(0, 1, 1)], failure_probability=(1e-3, 1e-2), seed=1)
    return found


def test_a_flow_that_always_fails_is_put_at_one_when_the_list_is_cut_short(monkeypatch):
    monkeypatch.setattr(cut_search, "_MOST_LISTED", 1)
    search = search_of(ring(200, 1e-2, demand=2, capacity=1))
    events = CauseEvents(search, None, EventSettings(), Options.of(seed=1))
    events.prepare(job())
    found = events.known(0)
    assert not found.converged and found.low < 0.5 and found.value == pytest.approx(1)


def test_a_bound_that_saw_no_failure_goes_by_the_cuts_of_the_other(bounds):
    unseen = {"estimate": 0.0, "interval": (0.0, 1.0), "status": "not-observed", "cuts": [], "nines": None}
    lower, upper = in_order(bounds.lower, replace(bounds.upper, warnings=[f"{UNFINISHED}never seen"], **unseen))
    assert lower is bounds.lower and (upper.estimate, upper.nines) == pytest.approx((1e-4, 4))
    assert (upper.interval, upper.status, upper.at) == ((0.0, 1.0), "out-of-time", bounds.upper.at)
    assert upper.cuts == lower.cuts and "the other bound" in upper.warnings[0]


def test_a_poor_guess_at_the_lower_bound_does_not_move_the_upper(bounds):
    lower, upper = in_order(
        replace(bounds.lower, estimate=0.1, interval=(0.0, 0.5), status="out-of-time"), bounds.upper
    )
    assert upper is bounds.upper and lower.estimate == pytest.approx(1e-6)


def test_the_points_change_places_where_failures_relieve_a_flow(bounds):
    lower, upper = in_order(
        replace(bounds.lower, estimate=0.98, interval=(0.0, 0.99), fails_intact=True),
        replace(bounds.upper, estimate=0.87, interval=(0.85, 1.0), fails_intact=True),
    )
    assert (lower.estimate, lower.interval, lower.at) == (0.87, (0.0, 0.99), bounds.upper.at)
    assert (upper.estimate, upper.interval, upper.at) == (0.98, (0.85, 1.0), bounds.lower.at)


def test_bounds_on_a_narrow_range_do_not_cross():
    graph = nx.cycle_graph(40)
    flows = [(0, node, 1) for node in range(1, 21)]
    for each in bm.network_risk(graph, flows, failure_probability=(0.03, 0.03001), seed=1):
        assert each.lower.interval[0] <= each.lower.estimate <= each.upper.estimate <= each.upper.interval[1]


def test_drawing_in_parts_takes_the_same_numbers(monkeypatch):
    monkeypatch.setattr(oracle, "_CELLS_AS_FLOATS", 100)
    products, parts = np.random.default_rng(0).random((3, 7)), np.arange(50) % 3
    profiles = oracle.drawn_from(products, parts, np.random.default_rng(1))
    assert (profiles == (np.random.default_rng(1).random((50, 7)) < products[parts])).all()
    assert oracle.summed(profiles, products.T) == pytest.approx(profiles @ products.T)
    assert oracle.summed(profiles[:0], products[0]).shape == (0,)


@pytest.mark.parametrize("chance", [1e-2, 1e-5])
def test_the_answer_holds_where_few_profiles_fit_at_once(monkeypatch, chance):
    monkeypatch.setattr(oracle, "_MOST_CELLS", 600 * 1000)
    (flow,) = bm.network_risk(
        nx.cycle_graph(600),
        [(0, 300, 1)],
        failure_probability=chance,
        confidence=1 - FALSE_ALARM,
        rel_error=0.3,
        seed=1,
    )
    assert_right(flow, (1 - (1 - chance) ** 300) ** 2)


def test_the_search_keeps_no_table_of_links_against_links():
    network = ring(size := 6000, 1e-7)
    search_of(ring(4, 1e-7))  # the router is compiled outside the count
    tracemalloc.start()
    try:
        search_of(network)
        assert tracemalloc.get_traced_memory()[1] < size**2 / 2
    finally:
        tracemalloc.stop()


def test_the_search_for_cuts_can_be_stopped():
    separator, token = Separator(ring(10, 1e-3)), CancellationToken()
    token.cancel()
    with token.in_force(), pytest.raises(StoppedError):
        separator.sets(0, 5, np.inf, 1.0)


def test_spanning_takes_the_pairs_that_join_something_new():
    pairs, graph = np.random.default_rng(1).integers(40, size=(60, 2)), nx.empty_graph(40)
    taken = set(spanning(40, pairs))
    for place, pair in enumerate(pairs.tolist()):
        assert (place in taken) != nx.has_path(graph, *pair)
        graph.add_edge(*pair)


@pytest.fixture
def compiler(monkeypatch):
    """It stands in for the process that compiles, and ends when it is set."""
    ended = threading.Event()
    monkeypatch.setattr(warming, "_is_compiled", lambda: False)
    monkeypatch.setattr(warming.subprocess, "Popen", lambda *_, **__: ended)
    yield ended
    ended.set()


@pytest.mark.parametrize("chance", [1e-3, (1e-3, 1e-2)])
def test_a_short_run_does_not_wait_for_the_router_to_be_compiled(compiler, chance):
    flows = [(0, 1, 1), (0, 2, 1)]
    results = bm.network_risk(nx.cycle_graph(4), flows, failure_probability=chance, target=0.1, time_limit=0.01)
    assert "router was compiled" in repr(results) and len(results) == 2
    for each in results_in(results):
        assert (each.status, each.interval, each.verdict) == ("not-observed", (0, 1), "undecided")


def test_a_short_run_goes_on_once_the_router_is_compiled(compiler):
    compiler.set()
    assert warming.can_route_within(10)


def test_looking_into_the_cache_compiles_nothing(monkeypatch):
    warming.call_all()
    assert warming._is_compiled()
    monkeypatch.setattr(warming, "call_all", fresh := numba.njit(lambda: 0))
    assert not warming._is_compiled() and not fresh.signatures
