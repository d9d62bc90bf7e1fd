"""Shortest paths, max-min fair shares and reachability, compiled by Numba. Allocations would slow the compiling."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from bluemoon.protocols import Array

FAR = 1 << 62
SLACK = 1 + 1e-9  # so that a link that is exactly full is not overloaded by rounding


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:  # nowhere to keep the cache
        return numba.njit(nogil=True, error_model="numpy")(function)


@compiled
def route(graph: Array, leaving: Array, ends: Array, down: Array, paths: Array, lengths: Array, scratch: Array) -> None:
    """For each profile, a row of `down` by arc, finds new paths for the flows whose path in row 0 is broken.

    `graph` has the rows tail, head, cost and rank, sorted by tail, and `ends` the rows source and target, sorted by
    source. A length of -1 means cut off, and of -2 that the path is as in row 0.
    """
    tail, head, cost, rank = graph[0], graph[1], graph[2], graph[3]
    distance, arrival, keys, nodes = scratch[0], scratch[1], scratch[2], scratch[3]
    for profile in range(len(down)):
        solved = -1
        for flow in range(ends.shape[1]):
            broken = profile == 0
            for hop in range(0 if broken else lengths[0, flow]):
                broken |= down[profile, paths[0, flow, hop]]
            if not broken:
                lengths[profile, flow] = -2
                continue
            source = ends[0, flow]
            if solved != source:
                for node in range(len(leaving) - 1):
                    distance[node] = FAR
                solved, distance[source], keys[0], nodes[0], size = source, 0, 0, source, 1
                while size:
                    reached, node, size, hole = keys[0], nodes[0], size - 1, 0
                    while 2 * hole + 1 < size:
                        child = 2 * hole + 1 + (2 * hole + 2 < size and keys[2 * hole + 2] < keys[2 * hole + 1])
                        if keys[child] >= keys[size]:
                            break
                        keys[hole], nodes[hole], hole = keys[child], nodes[child], child
                    keys[hole], nodes[hole] = keys[size], nodes[size]
                    for arc in range(leaving[node], leaving[node + 1] if reached == distance[node] else 0):
                        other, through = head[arc], reached + cost[arc]
                        if down[profile, arc] or through > distance[other]:
                            continue
                        if through == distance[other]:
                            arrival[other] = arc if rank[arc] < rank[arrival[other]] else arrival[other]
                            continue
                        distance[other], arrival[other], hole, size = through, arc, size, size + 1
                        while hole and keys[(hole - 1) // 2] > through:
                            parent = (hole - 1) // 2
                            keys[hole], nodes[hole], hole = keys[parent], nodes[parent], parent
                        keys[hole], nodes[hole] = through, other
            node, length = ends[1, flow], 0
            while distance[node] < FAR and node != source:
                paths[profile, flow, length], length, node = arrival[node], length + 1, tail[arrival[node]]
            lengths[profile, flow] = length if node == source else -1


@compiled
def share(capacity: Array, demand: Array, paths: Array, lengths: Array, failed: Array, scratch: Array) -> None:
    """Marks the flows that are cut off or get less than their demand, by filling all flows evenly."""
    room, users, waiting = scratch[0], scratch[1], scratch[2]
    for profile in range(len(lengths)):
        for arc in range(len(capacity)):
            room[arc], users[arc] = capacity[arc] * SLACK, 0
        for flow in range(len(demand)):
            row = 0 if lengths[profile, flow] == -2 else profile
            failed[profile, flow] = lengths[row, flow] < 0
            for hop in range(lengths[row, flow]):
                room[paths[row, flow, hop]] -= demand[flow]
        overloaded = False
        for arc in range(len(capacity)):
            overloaded |= room[arc] < 0
            # An arc that can carry all that is asked of it holds no flow back.
            room[arc] = capacity[arc] * SLACK if room[arc] < 0 else 1e300
        count = 0
        for flow in range(len(demand) if overloaded else 0):
            row, crowded = 0 if lengths[profile, flow] == -2 else profile, False
            for hop in range(lengths[row, flow]):
                crowded |= room[paths[row, flow, hop]] < 1e300
            for hop in range(lengths[row, flow] if crowded else 0):
                users[paths[row, flow, hop]] += 1
            waiting[count], count = flow, count + crowded
        while count:
            level, bottleneck, least = 1e301, -1, 1e301
            for arc in range(len(capacity)):
                if users[arc] and room[arc] / users[arc] < level:
                    level, bottleneck = room[arc] / users[arc], arc
            for place in range(count):
                least = min(least, demand[int(waiting[place])])
            left = 0
            for place in range(count):
                flow = int(waiting[place])
                row, done = 0 if lengths[profile, flow] == -2 else profile, demand[flow] <= level
                for hop in range(lengths[row, flow] if least > level else 0):
                    done |= paths[row, flow, hop] == bottleneck
                failed[profile, flow] = done and demand[flow] > level
                for hop in range(lengths[row, flow] if done else 0):
                    room[paths[row, flow, hop]] -= min(demand[flow], level)
                    users[paths[row, flow, hop]] -= 1
                waiting[left], left = flow, left + (not done)
            count = left


@compiled
def are_divided(graph: Array, nodes: int, down: Array) -> Array:
    """For each profile, whether some node cannot be reached from the first, or cannot reach it."""
    divided, is_reached = np.zeros(len(down), np.bool_), np.empty(nodes, np.bool_)
    for profile in range(len(down)):
        for side in range(2):
            is_reached[:], is_reached[0], count, before = False, True, 1, 0
            while before < count < nodes:
                before = count
                for arc in range(graph.shape[1]):
                    if is_reached[graph[side, arc]] and not is_reached[graph[1 - side, arc]] and not down[profile, arc]:
                        is_reached[graph[1 - side, arc]], count = True, count + 1
            divided[profile] |= count < nodes
    return divided
