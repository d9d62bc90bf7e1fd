"""Equal-cost multipath routing, compiled by Numba.

At each node, the traffic for a target is split equally over all surviving arcs that lie on shortest paths to it. The
split does not depend on the load, so a flow is held back as a whole by the fullest arc that any part of it takes.
"""

from __future__ import annotations

import heapq

import numpy as np

from bluemoon.problems.network.routing import FAR, SLACK, compiled
from bluemoon.protocols import Array


@compiled
def _towards(
    target: int, graph: Array, entering: Array, down: Array, distance: Array, order: Array, ways: Array
) -> int:
    """Dijkstra's search, backwards. It gives the number of nodes in `order`, and counts each one's `ways` on."""
    tail, cost, arcs = graph[0], graph[2], graph[3]
    for node in range(len(distance)):
        distance[node], ways[node] = FAR, 0
    distance[target], count, waiting = 0, 0, [(np.int64(0), np.int64(target))]
    while waiting:
        reached, nearest = heapq.heappop(waiting)
        if reached > distance[nearest]:
            continue
        order[count], count = nearest, count + 1
        for place in range(entering[nearest], entering[nearest + 1]):
            other, through = tail[place], reached + cost[place]
            if not down[arcs[place]] and through < distance[other]:
                distance[other], ways[other] = through, 0
                heapq.heappush(waiting, (through, other))
            ways[other] += not down[arcs[place]] and through == distance[other]
    return count


@compiled
def spread(
    graph: Array, entering: Array, ends: Array, demand: Array, capacity: Array, down: Array
) -> tuple[Array, Array, Array]:
    """For one profile: the load on each arc, whether each flow is cut off, and its share on each overloaded arc.

    `graph` has the rows tail, head, cost and number of the arc, sorted by head. `ends` has the rows source and target.
    """
    tail, head, cost, arcs, nodes = graph[0], graph[1], graph[2], graph[3], len(entering) - 1
    distance, order, ways = np.empty((3, nodes, nodes), np.int64)
    counts, flowing, load = np.zeros(nodes, np.int64), np.zeros((nodes, nodes)), np.zeros(len(tail))
    is_cut_off = np.zeros(len(demand), np.bool_)
    for flow in range(len(demand)):
        source, target = ends[0, flow], ends[1, flow]
        if not counts[target]:
            counts[target] = _towards(target, graph, entering, down, distance[target], order[target], ways[target])
        is_cut_off[flow] = distance[target, source] == FAR
        flowing[target, source] += demand[flow]
    for target in range(nodes):
        for rank in range(counts[target] - 1, -1, -1):  # from the farthest node, so that all its traffic has arrived
            node = order[target, rank]
            for place in range(entering[node], entering[node + 1]):
                if not down[arcs[place]] and distance[target, tail[place]] == distance[target, node] + cost[place]:
                    part = flowing[target, tail[place]] / ways[target, tail[place]]
                    flowing[target, node] += part
                    load[arcs[place]] += part
    column, overloaded = np.empty(len(tail), np.int64), 0
    for arc in range(len(tail)):
        column[arc] = overloaded if load[arc] > capacity[arc] * SLACK else -1
        overloaded += column[arc] >= 0
    ahead, shares = np.zeros((nodes, overloaded)), np.zeros((len(demand), overloaded))
    for flow in range(len(demand) if overloaded else 0):
        target = ends[1, flow]
        if flow == 0 or target != ends[1, flow - 1]:
            ahead[:] = 0.0
            for rank in range(counts[target]):  # from the nearest, so that what lies ahead of it is known
                node = order[target, rank]
                for place in range(entering[node], entering[node + 1]):
                    other = tail[place]
                    if not down[arcs[place]] and distance[target, other] == distance[target, head[place]] + cost[place]:
                        for each in range(overloaded):
                            ahead[other, each] += (ahead[node, each] + (each == column[arcs[place]])) / ways[
                                target, other
                            ]
        for each in range(overloaded):
            shares[flow, each] = ahead[ends[0, flow], each]
    return load, is_cut_off, shares


@compiled
def fill(room: Array, demand: Array, shares: Array, failed: Array) -> None:
    """Marks the flows that get less than their demand, by raising all rates evenly until each is held or satisfied."""
    is_growing, used = np.ones(len(demand), np.bool_), np.empty(len(room))
    while True:
        used[:], least = 0.0, np.inf
        for flow in range(len(demand)):
            is_crowded = False
            for arc in range(len(room) if is_growing[flow] else 0):
                used[arc] += shares[flow, arc]
                is_crowded |= shares[flow, arc] > 0
            is_growing[flow], least = is_crowded, min(least, demand[flow]) if is_crowded else least
        level, bottleneck = np.inf, -1
        for arc in range(len(room)):
            if used[arc] > 0 and room[arc] / used[arc] < level:
                level, bottleneck = room[arc] / used[arc], arc
        if bottleneck < 0:
            return
        for flow in range(len(demand)):
            if is_growing[flow] and (demand[flow] <= level or (least > level and shares[flow, bottleneck] > 0)):
                is_growing[flow], failed[flow] = False, demand[flow] > max(level, 0.0)
                for arc in range(len(room)):
                    room[arc] -= min(demand[flow], level) * shares[flow, arc]


@compiled
def failed_flows(
    graph: Array, entering: Array, ends: Array, demand: Array, capacity: Array, down: Array, failed: Array
) -> None:
    """For each profile, a row of `down` by arc. It is quickest if `ends` are sorted by target."""
    for profile in range(len(down)):
        load, is_cut_off, shares = spread(graph, entering, ends, demand, capacity, down[profile])
        room, count = np.empty(shares.shape[1]), 0
        for arc in range(len(capacity)):
            if load[arc] > capacity[arc] * SLACK:
                room[count], count = capacity[arc] * SLACK, count + 1
        for flow in range(len(demand)):
            failed[profile, flow] = is_cut_off[flow]
        fill(room, demand, shares, failed[profile])
