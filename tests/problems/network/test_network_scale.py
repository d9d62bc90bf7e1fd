"""Networks with more failure cases than can be listed, and with more flows than can be read."""

import csv
import itertools
import json
import math
import shutil
import time
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
from scipy import sparse
from support import FALSE_ALARM, FIXTURES, Z, assert_right, job

import bluemoon as bm
from bluemoon.cli.main import run
from bluemoon.methods.mixture.columns import new_column
from bluemoon.methods.mixture.sums import Sums
from bluemoon.options import Options
from bluemoon.problems.events import cut_search
from bluemoon.problems.events.cuts import Cuts, Matcher
from bluemoon.problems.events.oracle import Oracle, System
from bluemoon.problems.events.problem import EventSettings
from bluemoon.problems.events.proposals import inflated
from bluemoon.problems.events.sparse_proposals import SparseProposals
from bluemoon.problems.network import search
from bluemoon.problems.network.check import loaded_network
from bluemoon.problems.network.flows import answer_flows
from bluemoon.problems.network.router import Router
from bluemoon.problems.network.separating import Separator
from bluemoon.protocols import Hits, Samples, check_cancelled
from bluemoon.readers.network.assembly import Settings
from bluemoon.run.workers import Threads
from bluemoon.stats.estimate import Estimate, Precision

SURE = {"confidence": 1 - FALSE_ALARM, "joint": True, "seed": 1}


def tangle(seed, size, links, **settings):
    """With parallel links, ties, a shared duct, a node that fails, and flows with no demand."""
    rng, graph = np.random.default_rng(seed), nx.MultiGraph(nx.cycle_graph(size))
    graph.add_edges_from(rng.choice(size, 2, replace=False).tolist() for _ in range(links - size))
    for number, data in enumerate(graph.edges.values()):
        data.update(weight=int(rng.integers(1, 3)), failure_probability=10 ** rng.uniform(-3, -1))
        data.update({"groups": "duct"} if number % 5 == 0 else {})
    pairs = [pair for pair in itertools.permutations(graph, 2) if rng.random() < 0.5]
    demands = {pair: rng.choice([0, 1, rng.uniform(0.1, 5)], p=[0.05, 0.45, 0.5]) for pair in pairs}
    return loaded_network(graph, demands, Settings(groups={"duct": 1e-3}, nodes={1: 1e-4}, **settings))


def left_of(network, profile):
    down = {arc for cause in itertools.compress(network.causes, profile) for arc in cause.arcs}
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(range(len(network.nodes)))
    graph.add_edges_from(
        (arc.source, arc.target, number, {"weight": arc.weight + 1e-3})  # so that the fewest hops win a tie
        for number, arc in enumerate(network.arcs)
        if number not in down
    )
    return graph


@pytest.mark.parametrize("routing", ["shortest", "ecmp"])
@pytest.mark.parametrize("seed", range(4))
def test_rerouting_gives_what_routing_afresh_does(seed, routing):
    network = tangle(seed, 14, 26, routing=routing, headroom=[0.05, 0.9, 1.2, 2][seed])
    rng, count, router = np.random.default_rng(seed), len(network.causes), Router(network)
    profiles = (rng.random((8, count)) < 0.1).repeat(count, axis=0) | np.tile(np.eye(count, dtype=bool), (8, 1))
    rows = rng.choice(len(profiles), 12)
    for profile, failed, usage in zip(
        profiles[rows], router.failed_flows(profiles)[rows], router.usages(profiles)[rows], strict=True
    ):
        down = {arc for cause in itertools.compress(network.causes, profile) for arc in cause.arcs}
        up = [number for number in range(len(network.arcs)) if number not in down]
        afresh = Router(type(network)(network.nodes, tuple(network.arcs[n] for n in up), (), network.flows, routing))
        assert (afresh.failed_flows(np.zeros((1, 0), bool))[0] == failed).all()
        assert afresh.usages(np.zeros((1, 0), bool))[0] == pytest.approx(usage[up], abs=1e-9)


def test_of_tied_paths_a_flow_takes_the_one_whose_last_link_comes_first():
    network = tangle(5, 10, 22, capacity=1)
    profile = np.arange(len(network.causes)) % 7 == 3
    graph, loads = left_of(network, profile), np.zeros(len(network.arcs))
    for flow in network.flows:
        far, node = nx.single_source_dijkstra_path_length(graph, flow.source), flow.target
        while node != flow.source and node in far:
            ways = graph.in_edges(node, "weight", keys=True)
            arc, node = min((n, tail) for tail, _, n, w in ways if math.isclose(far.get(tail, 1e9) + w, far[node]))
            loads[arc] += flow.demand
    assert Router(network).usages(profile[None])[0] == pytest.approx(loads, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_every_likely_set_that_cuts_a_flow_off_is_found(seed):
    network, slack = tangle(seed, 5, 8), 6.0
    costs = -np.log([cause.probability for cause in network.causes])
    profiles = np.array(list(itertools.product([False, True], repeat=len(costs))))
    cutting = profiles[[not nx.has_path(left_of(network, profile), 0, 3) for profile in profiles]]
    found, least, is_whole = Separator(network).sets(0, 3, math.inf, slack)
    assert is_whole and least == pytest.approx((cutting @ costs).min())
    assert (found[:, None] == cutting).all(axis=2).any(axis=1).all()
    assert (found[:, None] <= cutting[cutting @ costs < least + slack]).all(axis=2).any(axis=0).all()


def test_cuts_are_matched_against_profiles():
    rng = np.random.default_rng(1)
    cuts, profiles = rng.random((60, 9)) < 0.25, rng.random((80, 9)) < 0.5
    assert not cuts.any(axis=1).all()
    assert (Matcher(cuts)(profiles).toarray() == (cuts <= profiles[:, None]).all(axis=2)).all()


def test_the_sums_of_many_events_give_what_a_tally_of_each_does():
    rng, sums, known = np.random.default_rng(1), Sums(np.array([-400.0, -402.0])), Estimate(0, 0, 1, "exact", False)
    each, together = ([new_column(Precision(0.1, 0.95), known, 0.1) for _ in range(2)] for _ in range(2))
    for _ in range(3):
        logs, repeats, met = rng.normal(-400, 0.5, 400), rng.integers(1, 4, 400), rng.random((400, 2)) < (0.9, 0.1)
        sums.add(Hits(5000, logs, repeats, *met.nonzero(), np.full(2, -np.inf)))
        sums.sort()
        for column, rows in zip(each, met.T, strict=True):
            own = logs[rows].repeat(repeats[rows])
            column.add(Samples.from_logs(5000, np.arange(len(own)), own, np.full(len(own), -np.inf)))
    for event, column in enumerate(together):
        column.restore(sums.state(event))
        ours, theirs = column.estimate(), each[event].estimate()
        assert (ours.value, ours.low, ours.high) == pytest.approx(
            (theirs.value, theirs.low, theirs.high), rel=1e-9, abs=0
        )
        assert ours.diagnostics["tail_index"] == pytest.approx(theirs.diagnostics["tail_index"])


def test_sparse_proposals_are_unbiased_with_cuts_that_overlap_mislead_or_are_missing():
    def happens(down):
        return np.column_stack([down[:, 0] & down[:, 1:3].any(axis=1) & ~down[:, 3], down.sum(axis=1) >= 3, down[:, 4]])

    chances, work = np.array([0.1, 0.05, 0.2, 0.3, 0.02]), job()
    oracle, cuts = Oracle(System(chances, range(5), happens, 1e-6), Threads(1, work.token)), Cuts(chances, 3)
    known = np.array([[1, 1, 0, 0, 0], [1, 0, 1, 0, 0], [1, 1, 1, 0, 0]], bool)
    cuts.add(known, sparse.csr_array(happens(known)))
    arms = SparseProposals(oracle, cuts, {1: (np.full(5, 0.6), 0.4)}, inflated(chances), np.arange(3), np.zeros(3))
    batches = [arms.hits(np.array([0.6, 0.3, 0.1]), 0.1, np.ones(3, bool), 79, work) for _ in range(500)]
    means = np.array([np.bincount(b.events, (b.repeats * np.exp(b.log_weights))[b.rows], 3) / 79 for b in batches])
    profiles = np.array(list(itertools.product([False, True], repeat=5)))
    exact, tolerance = np.exp(oracle.log_probabilities(profiles)) @ happens(profiles), Z * means.std(axis=0) / 500**0.5
    assert (abs(means.mean(axis=0) - exact) <= tolerance).all() and (tolerance < 0.25 * exact).all()


@pytest.fixture
def mesh(monkeypatch):
    """It takes four links to cut a flow off, and fewer starve some. A run lists only single failures."""
    monkeypatch.setattr(cut_search, "_MOST_LISTED", 20)
    rng, graph = np.random.default_rng(1), nx.relabel_nodes(nx.circulant_graph(8, [1, 3]), str)
    nx.set_edge_attributes(graph, {edge: int(rng.integers(1, 4)) for edge in graph.edges}, "weight")
    return graph, {pair: rng.uniform(0.2, 3) for pair in itertools.permutations(graph, 2)}


def exact_risks(graph, demands, **settings):
    network = loaded_network(graph, demands, Settings(**settings))
    names = [f"{network.nodes[flow.source]} > {network.nodes[flow.target]}" for flow in network.flows]
    profiles, chance = np.array(list(itertools.product([False, True], repeat=16))), settings["failure_probability"]
    masses = np.where(profiles, chance, 1 - chance).prod(axis=1)
    return dict(zip(names, masses @ Router(network).failed_flows(profiles), strict=True))


@pytest.mark.parametrize(
    ("routing", "chance", "in_turn"), [("shortest", 1e-4, False), ("ecmp", 1e-3, True), ("shortest", 0.06, False)]
)
def test_flows_that_starve_beyond_the_list(mesh, monkeypatch, routing, chance, in_turn):
    if in_turn:  # as on a large network, where flows are searched and sampled in groups
        monkeypatch.setattr(search, "_LEAST_SEARCHING", 0)
        monkeypatch.setattr(search, "least_profiles", lambda moves: 10**9)
        monkeypatch.setattr(search, "_MOST_PROBES", 20)
    settings = {"routing": routing, "failure_probability": chance, "headroom": 1.8}
    exact, results = exact_risks(*mesh, **settings), bm.network_risk(*mesh, rel_error=0.3, **settings, **SURE)
    assert "overloads that a search found" in repr(results).replace("\n", " ")
    assert {len(result.cuts[0]["causes"]) for result in results} >= {3, 4}
    for result in results:
        assert_right(result, exact[result.property])


def test_intervals_allow_for_the_cuts_that_a_target_leaves_unsought(mesh):
    settings = {"failure_probability": 1e-4, "headroom": 1.8}
    exact = exact_risks(*mesh, **settings)
    for result in bm.network_risk(*mesh, target=1e-5, **settings, **SURE):
        assert result.interval[0] <= exact[result.property] <= result.interval[1]
        assert result.verdict == ("met" if exact[result.property] < 1e-5 else "missed")


def test_a_resumed_search_routes_nothing_again_whatever_the_workers(mesh, tmp_path):
    options = {"failure_probability": 1e-4, "headroom": 1.8, "checkpoint": (file := tmp_path / "run.json")}
    first, kept = bm.network_risk(*mesh, seed=1, workers=2, **options), file.read_text()
    assert [each.interval for each in bm.network_risk(*mesh, workers=1, **options)] == [each.interval for each in first]
    assert file.read_text() == kept


def test_a_checkpoint_of_the_search_for_each_flow_is_served(tmp_path):
    file = Path(shutil.copy(FIXTURES / "checkpoint-1-each-flow.json", tmp_path))
    graph = nx.relabel_nodes(nx.circulant_graph(14, [1, 3]), str)
    demands = {(str(a), str(b)): 1.0 + a % 3 for a in range(14) if (b := (a * 5 + 3) % 14) != a}
    before = json.loads(file.read_text())["answers"]
    results = bm.network_risk(graph, demands, failure_probability=1e-5, headroom=2.5, checkpoint=file)
    after = json.loads(file.read_text())["answers"]
    assert {(result.status, result.seed) for result in results} == {("converged", 3)}
    assert after.items() >= before.items() and len(after) < 1.5 * len(before)  # rounding may change the last draws


def test_a_flow_that_nothing_can_cut_off_never_fails(monkeypatch):
    monkeypatch.setattr(cut_search, "_MOST_LISTED", 50)
    graph = nx.cycle_graph(30)
    nx.set_edge_attributes(graph, {edge: 1e-4 * (edge != (0, 1)) for edge in graph.edges}, "failure_probability")
    other, safe = bm.network_risk(graph, [(0, 1, 1), (3, 9, 1)], **SURE)
    assert (safe.status, safe.guarantee, safe.interval) == ("converged", "exact", (0, 0))
    assert other.interval[0] <= (1 - 0.9999**6) * (1 - 0.9999**23) <= other.interval[1]


def test_a_flow_that_fails_often_is_sampled_plainly_although_no_cut_is_known(monkeypatch):
    monkeypatch.setattr(cut_search, "_MOST_LISTED", 8)
    (flow,) = bm.network_risk(nx.MultiGraph([("a", "b")] * 5), [("a", "b")], failure_probability=0.45, **SURE)
    assert flow.status == "converged" and flow.interval[0] <= 0.45**5 <= flow.interval[1] and not flow.cuts


@pytest.fixture
def many_flows(tmp_path, monkeypatch):
    """1,560 flows on a ring, with a name that is not ASCII."""
    monkeypatch.setattr(cut_search, "_MOST_LISTED", 1000)
    names = ["Köln", *(f"n{number}" for number in range(1, 40))]
    for file, pairs in (
        ("links", zip(names, np.roll(names, 1), strict=True)),
        ("demands", itertools.permutations(names, 2)),
    ):
        (tmp_path / f"{file}.csv").write_text("source,target\n" + "\n".join(map(",".join, pairs)), encoding="utf-8")
    return ["network", str(tmp_path / "links.csv"), str(tmp_path / "demands.csv"), "--failure-probability", "1e-4"]


def test_of_many_flows_people_see_the_worst_and_a_summary(many_flows, tmp_path, capsys):
    files = ["--csv", str(tmp_path / "out.csv"), "--report", str(tmp_path / "out.html")]
    assert run([*many_flows, "--target", "9e-7", *files]) == 0
    printed, page = capsys.readouterr().out, (tmp_path / "out.html").read_text(encoding="utf-8")
    assert printed.count(" > ") == 40 and "worst 40 of 1,560 flows" in printed
    # A flow over k links fails with about k (40 - k) times 1e-8, which is below 1e-6 for k = 1 and 2.
    assert [line.split()[3:] for line in printed.splitlines() if " to 1e-" in line] == [["1,400", "1,400"], ["160"]]
    assert "All 1,560 flows by risk" in page and page.count("<tbody>") == 42
    assert len(list(csv.DictReader((tmp_path / "out.csv").read_text(encoding="utf-8").splitlines()))) == 1560


def test_a_run_that_is_out_of_time_gives_every_flow_with_sure_bounds(many_flows, capsys, monkeypatch):
    def endless_listing(*arguments):
        while True:
            check_cancelled()
            time.sleep(0.01)

    # The real listing is so short that it may end before the time limit is noticed.
    monkeypatch.setattr(cut_search.CutSearch, "list_likeliest", endless_listing)
    assert run([*many_flows, "--json", "--time-limit", "1e-9"]) == 3
    flows = json.loads(capsys.readouterr().out)["results"]
    assert len(flows) == 1560 and flows[0]["source"] == "Köln"
    assert all(flow["interval"][0] <= 3.8e-7 and flow["interval"][1] >= 4e-6 for flow in flows)


def test_bounds_where_a_flow_never_fails_at_one_corner():
    (bounds,) = bm.network_risk(nx.cycle_graph(3), [(0, 1, 1)], failure_probability=(0, 0.1), seed=1)
    assert (bounds.lower.estimate, bounds.upper.estimate) == pytest.approx((0, 0.019))


def test_the_search_for_bounds_allows_for_a_flow_that_never_fails_at_one_corner():
    ranges = {"capacity": 3, "failure_probability": (0, 0.1)}
    found = bm.network_risk(nx.cycle_graph(3), [(0, 1, 2), (2, 1, 2)], seed=1, **ranges)
    assert [bounds.lower.estimate for bounds in found] == [0, 0]
    # At worst the third link never fails, so that both flows starve whenever either of theirs does.
    assert [bounds.upper.estimate for bounds in found] == pytest.approx([1 - 0.9**2] * 2)
    assert all(any("A search" in warning for warning in bounds.upper.warnings) for bounds in found)


def test_both_bounds_of_connectivity_may_lie_at_one_corner():
    network = loaded_network(nx.path_graph(3), None, Settings(connectivity=True, failure_probability=0.1))
    results = answer_flows(network, [0, 0], EventSettings(), Options(seed=1))
    assert [result.estimate for result in results] == pytest.approx([0.19, 0.19])
