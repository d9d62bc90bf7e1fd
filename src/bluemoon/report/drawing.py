"""A network, drawn by risk."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bluemoon.report.canvas import GREY, INK, RED, Chart, label, shades, short
from bluemoon.report.flows import blamed
from bluemoon.result_data import FlowData, Topology

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED_NODES, _MOST_NAMED_LINKS, _MOST_PLACED_WELL = 60, 6, 400


def network_chart(topology: Topology, flows: Sequence[FlowData]) -> Chart:
    caption = (
        "The more lost traffic a link's failure takes part in, alone or in a group, the thicker and redder it is. "
        "Shares add up to more than 100% where links must fail together. A node is coloured by the worst flow that "
        "starts or ends there, and white if there is none. Places follow the links, not geography."
    )
    links, nodes = _blame(topology, flows)
    caption += " A red ring marks a node whose own failure takes part." * any(nodes.values())
    caption += " Flows are at their upper bounds." * (flows[0].at is not None)
    height = 4.6 if len(topology.nodes) <= 15 else 7.0
    return Chart("The network by risk", caption, partial(_draw, topology, flows, links, nodes), True, height)


def _blame(topology: Topology, flows: Sequence[FlowData]) -> tuple[dict[tuple[str, ...], float], dict[str, float]]:
    """The share of all lost traffic that each link and each node takes part in."""
    lost = blamed(flows)
    nodes = {node: lost.pop(f"node {node}", 0.0) for node in topology.nodes}
    links = {tuple(sorted(arc)): 0.0 for arc in topology.arcs}
    hit: dict[str, set[tuple[str, ...]]] = {}
    for name, arcs in topology.causes:
        hit.setdefault(name, set()).update(tuple(sorted(topology.arcs[arc])) for arc in arcs)
    for name, pairs in hit.items():
        for pair in pairs:
            links[pair] = min(links[pair] + lost[name], 1.0)
    return links, nodes


def _places(topology: Topology) -> dict[str, Any]:
    import networkx as nx

    graph = nx.Graph()
    graph.add_nodes_from(topology.nodes)
    graph.add_edges_from(topology.arcs)
    if len(graph) > _MOST_PLACED_WELL:
        places = nx.spring_layout(graph, iterations=20, seed=1)
    else:
        # Parts that no link joins stay near each other, or each would shrink to a dot.
        hops = dict(nx.shortest_path_length(graph))
        apart = max(max(row.values()) for row in hops.values()) + 1
        hops = {node: {other: row.get(other, apart) for other in graph} for node, row in hops.items()}
        places = nx.kamada_kawai_layout(graph, hops, nx.spring_layout(graph, seed=1))
    points = np.array(list(places.values()))
    points -= points.mean(axis=0)
    _, directions = np.linalg.eigh(points.T @ points)  # the long side lies across the page
    return dict(zip(places, points @ directions[:, ::-1], strict=True))


def _draw(
    topology: Topology,
    flows: Sequence[FlowData],
    links: dict[tuple[str, ...], float],
    failing: dict[str, float],
    axes: Axes,
) -> None:
    from matplotlib.collections import LineCollection

    places, is_small = _places(topology), len(topology.nodes) <= _MOST_NAMED_NODES
    box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": "none", "alpha": 0.85}
    axes.set_axis_off()
    axes.margins(0.07, 0.09)
    ranked, most = sorted(links, key=links.__getitem__), max([*links.values(), *failing.values()])
    red = [pair for pair in ranked if links[pair] > 0.005 * most]
    axes.add_collection(LineCollection([[places[a], places[b]] for a, b in ranked], colors=GREY, lw=0.8, zorder=1))
    if red:
        shares = np.array([links[pair] for pair in red])
        lines = LineCollection([[places[a], places[b]] for a, b in red], lw=1.5 + 5.5 * shares / most, zorder=2)
        lines.set(array=100 * shares, cmap=shades("YlOrRd", 0.3, 0.95), clim=(0, 100 * most))
        _scale(axes, axes.add_collection(lines), "link: share of lost traffic (%)")
    for a, b in red[-_MOST_NAMED_LINKS:]:
        if links[a, b] >= 0.01:
            spot, solid = _clear_spot((a, b), ranked, places), box | {"alpha": 1, "ec": GREY, "lw": 0.5}
            axes.annotate(f"{links[a, b]:.0%}", spot, ha="center", va="center", bbox=solid, size=8, zorder=6)

    worst: dict[str, float] = {}
    for flow in flows:
        for end in (end for end in (flow.source, flow.target) if end in places):
            worst[end] = max(worst.get(end, 0.0), flow.estimate or 0.0)
    risky, size = sorted(filter(worst.__getitem__, worst), key=lambda node: -worst[node]), 170 if is_small else 35
    points = np.array(list(places.values()))
    axes.scatter(points[:, 0], points[:, 1], s=size, c="white", edgecolors=GREY, zorder=3)
    if risky:
        powers = [math.log10(worst[node]) for node in risky]
        low, high = math.ceil(min(powers)) - 1, math.ceil(max(powers))
        x, y = np.array([places[node] for node in risky]).T
        dots = axes.scatter(x, y, size, powers, cmap=shades("Blues", 0.2, 1), vmin=low, vmax=high, ec=INK, zorder=4)
        ticks = range(high, low - 1, -1 - (high - low) // 9)
        _scale(axes, dots, "node: probability that its worst flow fails").set_ticks(
            ticks, labels=[short(10.0**tick) for tick in ticks]
        )
    for node in filter(failing.__getitem__, failing):
        width = 0.5 + 3 * failing[node] / most
        axes.scatter(
            places[node][0], places[node][1], s=1.9 * size, c="none", edgecolors=RED, linewidths=width, zorder=4
        )
    for node, up in _label_sides(topology.nodes if is_small else risky[:20], places).items():
        axes.annotate(
            label(node, 22), places[node], (0, 16 * up if is_small else 10 * up), textcoords="offset points",
            ha="center", va="center", size=9 if len(places) <= 30 else 7.5, bbox=box, zorder=5,
        )  # fmt: skip


def _label_sides(nodes: Sequence[str], places: dict[str, Any]) -> dict[str, int]:
    """1 for above and -1 for below: wherever other nodes and earlier labels leave more room."""
    taken, sides = list(places.values()), {}
    extent = np.ptp(taken, axis=0) + 1e-9
    step, reach = extent * (0, 0.04), extent * (0.12, 0.04)  # a label is wide and flat
    for node in nodes:
        crowd = np.array([place for place in taken if place is not places[node]] or [(math.inf, math.inf)])
        room = {up: np.linalg.norm((crowd - places[node] - up * step) / reach, axis=1).min() for up in (1, -1)}
        outwards = 1 if places[node][1] >= 0 else -1
        sides[node] = outwards if room[outwards] > min(1.0, room[-outwards]) else -outwards
        taken.append(places[node] + sides[node] * step)
    return sides


def _clear_spot(link: tuple[str, ...], links: Sequence[tuple[str, ...]], places: dict[str, Any]) -> Any:
    """The point along a link that is furthest from all others, so that a label there is plainly its own."""
    start, end = (places[node] for node in link)
    spots = np.linspace(start, end, 21)[5:16]
    others = [np.linspace(places[a], places[b], 30) for a, b in links if (a, b) != link]
    crowd = np.concatenate([[start, end], *others])
    return spots[np.linalg.norm(spots[:, None] - crowd, axis=2).min(axis=1).argmax()]


def _scale(axes: Axes, coloured: Any, meaning: str) -> Any:
    bar: Any = axes.figure.colorbar(coloured, ax=axes, label=meaning, shrink=0.75, aspect=28, fraction=0.04, pad=0.02)
    bar.outline.set_visible(False)
    bar.solids.set(rasterized=False, edgecolor="face")
    return bar
