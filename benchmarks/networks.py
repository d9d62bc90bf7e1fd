"""Networks with many flows. Usage: networks.py [PART [SEEDS]]

PART is `speed`, `limits`, `coverage`, `overloads`, `rf1221` or `all`. Speed is that of the whole process, beside
NetworkX in the same run.
"""

from __future__ import annotations

import itertools
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import networkx as nx
import numpy as np
from common import best_rate, goal, print_table, process
from known import EXTERNAL
from known_networks import QUESTIONS, summed, write_provider

import bluemoon
from bluemoon.model.network import ANY_NODE, Network
from bluemoon.problems.network.check import loaded_network
from bluemoon.problems.network.router import Router
from bluemoon.readers.network.assembly import Settings

CHANCE, HEADROOM = 1e-4, 1.3
FLAGS = ["--failure-probability", str(CHANCE), "--headroom", str(HEADROOM)]
RF1221 = [EXTERNAL / "published" / f"rf1221.{suffix}" for suffix in ("graph", "demands")]
# Networks of SNDlib, each with the most failures that are summed.
OVERLOADED: list[tuple[str, int, dict[str, Any]]] = [
    ("germany50", 4, {"headroom": HEADROOM}),
    ("giul39", 4, {"headroom": 1.3}),
    ("zib54", 4, {"headroom": 1.6, "shared_capacity": True}),
    ("ta1", 5, {"headroom": 1.3}),
    ("newyork", 5, {"headroom": 1.3, "routing": "ecmp"}),
]


def speed_rows(seeds: int) -> Iterator[list[Any]]:
    process("network", "sndlib/germany50", *FLAGS)  # the first run of all compiles
    with tempfile.TemporaryDirectory() as folder:
        provider = write_provider(Path(folder))
        cases = {
            "germany50": (["sndlib/germany50", *FLAGS], 5),
            "rf1221": ([*RF1221, *FLAGS], 120),
            "rf1221, ECMP": ([*RF1221, *FLAGS, "--routing", "ecmp"], None),
            "rf1221, target 1e-7": ([*RF1221, *FLAGS, "--target", "1e-7"], 30),
            "315 nodes, no capacities": ([*provider, *FLAGS[:2]], None),
            "315 nodes, limit 20 s": ([*provider, *FLAGS, "--time-limit", "20"], 22),
        }
        for name, (words, most) in cases.items():
            if "rf1221" not in name or RF1221[0].exists():
                runs = (process("network", *map(str, words), "--seed", str(seed)) for seed in range(seeds))
                seconds, sizes, done, flows = zip(*(_figures(*run) for run in runs), strict=True)
                verdict = f"{most} s: {goal(np.median(seconds) <= most)}" if most else ""
                times = f"{np.median(seconds):.1f}, {max(seconds):.1f}"
                yield [name, f"{flows[0]:,}", f"{min(done):,}", times, f"{max(sizes):.0f}", verdict]


def _figures(results: list[dict[str, Any]], seconds: float, size: float) -> tuple[float, float, int, int]:
    return seconds, size, sum(result["status"] == "converged" for result in results), len(results)


def limit_rows() -> Iterator[list[Any]]:
    """A run should end within 2 s of its time limit, and take less than 500 MB."""

    def row(name: str, words: list[Any], chance: str, limit: int = 2) -> list[Any]:
        flags = ["--failure-probability", chance, "--time-limit", str(limit), "--seed", "1"]
        _, seconds, size = process("network", *map(str, words), *flags)
        return [name, chance, limit, f"{seconds:.1f}", f"{size:.0f}", goal(seconds <= limit + 2 and size < 500)]

    process("network", "sndlib/germany50", *FLAGS)  # the first run of all compiles
    with tempfile.TemporaryDirectory() as folder:
        ring, size = [Path(folder, name) for name in ("ring.csv", "flow.csv")], 30_000
        ring[0].write_text("source,target\n" + "".join(f"n{node},n{(node + 1) % size}\n" for node in range(size)))
        ring[1].write_text(f"source,target,demand\nn0,n{size // 2},1\n")
        for chance, limit in ("1e-4", 2), ("1e-7", 2), ("1e-7", 60):
            yield row(f"a ring of {size:,} links", ring, chance, limit)
        if RF1221[0].exists():
            words = [*RF1221, *FLAGS[2:]]
            yield row("rf1221", words, "1e-4")
            with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=folder):
                first = row("rf1221, compiling the router", words, "1e-4")
                process("network", "sndlib/abilene", *FLAGS)  # it compiles too, and so outlasts what goes on
            yield first
            yield row("rf1221", words, "1e-3..1e-2")  # last, since a child's memory counts from that of its parent


def routing_row(name: str, network: Network) -> list[str]:
    """Cases of three failures on one core. NetworkX only finds the paths, and shares nothing out."""
    router, graph, count = Router(network), _graph(network), len(network.causes)
    profiles = np.zeros((40 * count, count), bool)
    profiles[np.arange(len(profiles)), np.tile(np.arange(count), 40)] = True
    profiles[
        np.arange(len(profiles))[:, None], np.random.default_rng(1).integers(count, size=(40, 2)).repeat(count, 0)
    ] = True
    ours = best_rate(lambda: len(router.judge_of(np.arange(len(network.flows)))(profiles)))
    theirs = best_rate(lambda: bool(dict(nx.all_pairs_dijkstra_path(graph))))
    return [name, f"{ours:,.0f}", f"{theirs:,.0f}", f"{ours / theirs:,.0f}"]


def _graph(network: Network) -> nx.Graph:
    return nx.Graph((arc.source, arc.target, {"weight": arc.weight}) for arc in network.arcs)


def _in_order(network: Network, results: bluemoon.Results) -> list[Any]:
    found = {(result.source, result.target): result for result in results}
    name = {ANY_NODE: "*", **dict(enumerate(network.nodes))}
    return [found[name[flow.source], name[flow.target]] for flow in network.flows]


def coverage_row(name: str, seeds: int) -> list[str]:
    """The sum leaves out profiles with more failures, which add about the chance of any further one."""
    (links, demands, options), most = QUESTIONS[name][0](), QUESTIONS[name][1]
    network = loaded_network(links, demands, Settings(**options))
    sums, further = summed(network, most), sum(cause.probability for cause in network.causes)
    truths, ratios, held, unfinished, seconds = sums.sum(axis=0) + further * sums[-1], [], [], 0, []
    for seed in range(seeds):
        started = time.perf_counter()
        results = _in_order(network, bluemoon.network_risk(links, demands, seed=seed, time_limit=60, **options))
        seconds.append(time.perf_counter() - started)
        unfinished += sum(result.status != "converged" for result in results)
        for result, truth in zip(results, truths, strict=True):
            if truth and result.method == "mixture":
                ratios.append(result.estimate / truth)
                held.append(result.interval[0] <= truth * (1 + further) and truth * (1 - further) <= result.interval[1])
    counts = [f"{len(network.flows):,}", f"{unfinished:,}", f"{sum(held):,} of {len(held):,}"]
    return [name, *counts, f"{min(ratios):.2f} to {max(ratios):.2f}", f"{np.median(seconds):.1f}"]


def seed_rows(seeds: int) -> Iterator[list[Any]]:
    """No default interval of germany50 should lie more than 5% below that of a run with a fifth of the error."""

    def run(seed: int, **options: float) -> tuple[dict[str, Any], float]:
        started, asked = time.perf_counter(), {"failure_probability": CHANCE, "headroom": HEADROOM, "seed": seed}
        results = bluemoon.network_risk("sndlib/germany50", **asked, **options)
        return {result.property: result for result in results}, time.perf_counter() - started

    sharp, _ = run(0, rel_error=0.02)
    for seed in range(1, seeds + 1):
        results, seconds = run(seed)
        below = sum(result.interval[1] < 0.95 * sharp[name].interval[0] for name, result in results.items())
        least = min(result.estimate / sharp[name].estimate for name, result in results.items())
        yield [seed, below, f"{least:.2f}", f"{seconds:.1f}", goal(not below and seconds <= 5)]


def overload_row(name: str, most: int, options: dict[str, Any]) -> list[Any]:
    """The sum over all sets of up to `most` failures is a sure lower bound. It judges the flows that fail in any."""
    network = loaded_network(f"sndlib/{name}", None, Settings(failure_probability=CHANCE, **options))
    results = _in_order(network, bluemoon.network_risk(f"sndlib/{name}", failure_probability=CHANCE, seed=1, **options))
    pairs = [(result, low) for result, low in zip(results, summed(network, most).sum(axis=0), strict=True) if low]
    below = sum(result.interval[1] < low * (1 - 1e-9) for result, low in pairs)
    least = min(result.estimate / low for result, low in pairs)
    return [
        name,
        ", ".join(f"{key} {value}" for key, value in options.items()),
        most,
        len(pairs),
        below,
        f"{least:.2f}",
    ]


def rf1221_rows() -> Iterator[list[Any]]:
    """NetworkX counts the sets of up to three links that cut a flow off. Flows too small to starve fail only so."""
    network = loaded_network(*RF1221, Settings(failure_probability=CHANCE, headroom=HEADROOM))
    results = _in_order(network, bluemoon.network_risk(*RF1221, failure_probability=CHANCE, headroom=HEADROOM, seed=1))
    graph, demands = _graph(network), np.array([flow.demand for flow in network.flows])
    small = np.flatnonzero([np.minimum(demands, each).sum() <= network.arcs[0].capacity for each in demands])
    sources, targets = np.array([(network.flows[n].source, network.flows[n].target) for n in small]).T
    counts, bridges = np.zeros((4, len(small))), {frozenset(link) for link in nx.bridges(graph)}
    others = [link for link in graph.edges if frozenset(link) not in bridges]
    for gone in itertools.chain.from_iterable(itertools.combinations(others, size) for size in range(3)):
        graph.remove_edges_from(gone)
        # A bridge of the whole network is in no smallest cut with other links.
        for last in [link for link in nx.bridges(graph) if not gone or frozenset(link) not in bridges]:
            graph.remove_edge(*last)
            sides = [list(nx.node_connected_component(graph, end)) for end in last]
            for one, other in (sides, sides[::-1]):  # each cut is met once for each of its links
                counts[len(gone) + 1] += (np.isin(sources, one) & np.isin(targets, other)) / (len(gone) + 1)
            graph.add_edge(*last)
        graph.add_edges_from(gone)
    found = dict[int, list[tuple[float, bool]]]()
    for flow, own in zip(small, counts.T, strict=True):
        if own.any():
            truth, (low, high) = own[order := own.astype(bool).argmax()] * CHANCE**order, results[flow].interval
            found.setdefault(order, []).append((results[flow].estimate / truth, low * 0.999 <= truth <= high * 1.001))
    for order, pairs in sorted(found.items()):
        ratios, held = zip(*pairs, strict=True)
        yield [order, len(pairs), sum(held), f"{min(ratios):.2f} to {max(ratios):.2f}"]


def main(part: str = "all", seeds: str = "") -> None:
    if part not in ("speed", "limits", "coverage", "overloads", "rf1221", "all"):
        raise SystemExit(__doc__)
    if part in ("speed", "all"):
        head = ["Network", "Flows", "Converged, at least", "Seconds: median, most", "MB", "Goal"]
        print_table(head, speed_rows(int(seeds or 3)))
        settings = Settings(failure_probability=CHANCE, headroom=HEADROOM)
        sources = {"germany50": ["sndlib/germany50", None]} | ({"rf1221": RF1221} if RF1221[0].exists() else {})
        rows = (routing_row(name, loaded_network(*files, settings)) for name, files in sources.items())
        print_table(["Network", "Cases routed a second", "NetworkX", "Ratio"], rows)
    if part in ("limits", "all"):
        print_table(["Network", "Failure probability", "Limit", "Seconds", "MB", "Goal"], limit_rows())
    if part in ("coverage", "all"):
        head = ["Network", "Flows", "Unfinished", "Sampled intervals that held", "Estimate over truth", "Seconds"]
        print_table(head, (coverage_row(name, int(seeds or 20)) for name in QUESTIONS))
    if part in ("overloads", "all"):
        head = ["Seed", "Intervals over 5% below", "Least estimate over the sharp one", "Seconds", "Goal"]
        print_table(head, seed_rows(int(seeds or 5)))
        head = ["Network", "Options", "Failures summed", "Flows judged", "Intervals below", "Least estimate over sum"]
        print_table(head, itertools.starmap(overload_row, OVERLOADED))
    if part in ("rf1221", "all") and RF1221[0].exists():
        print_table(["Links in the smallest cut", "Flows", "Held", "Estimate over NetworkX"], rf1221_rows())


if __name__ == "__main__":
    main(*sys.argv[1:])
