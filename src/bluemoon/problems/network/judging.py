"""The compiled loop that routes failure profiles one after another, and says which flows fail in each."""

from __future__ import annotations

import numpy as np

from bluemoon.problems.network.compiling import FAR, INDEX, compiled, inlined, inner, record, whole
from bluemoon.problems.network.rerouting import (
    COMMON,
    INTACT,
    NEVER,
    OWN,
    advance,
    back_to_common,
    back_to_intact,
    carries,
)
from bluemoon.problems.network.sharing import mark, mark_starved, whole_load
from bluemoon.protocols import Array

# A flow's *strain* is the load of the fullest arc on its route, scaled to be FULL about where the flow would starve.
# It takes one byte.
FULL, FAILED = 180, 255
PROBE = record(scale=np.float64, tree=INDEX, node=INDEX, column=INDEX)  # a flow whose strain is wanted
CAUSE = record(first=np.int32, arc=np.int32, is_common=np.int32)  # `arc` is a list, and `first` a cause's place in it


@inlined
def _code(arc: int) -> int:
    return (arc + 1) * (arc + 1) * 0x9E3779B1 >> 16


@inlined
def _strain(arcs: Array, nodes: Array, cells: Array, usage: Array, route: Array, start: int) -> tuple[float, int]:
    """The usage of a flow's fullest arc, and a hash of that arc and its route. It marks the `route`."""
    most, fullest, way_code, node = 0.0, whole(0), whole(0), start
    while cells[node].way >= 0:
        way = INDEX(cells[node].way)
        most, fullest = max(most, usage[way]), whole(way) if usage[way] > most else fullest
        route[way], way_code, node = True, way_code + _code(whole(way)), arcs[way].head
    nodes[0].touched, done, count = node, 0, np.int64(cells[node].way < -1)
    while done < count:
        node = nodes[done].touched
        done += 1
        for arc in range(nodes[node].leaving, nodes[node + 1].leaving):
            if carries(arcs, cells, node, arc, whole(OWN)):
                most, fullest = max(most, usage[arc]), whole(arc) if usage[arc] > most else fullest
                route[arc], way_code, head = True, way_code + _code(whole(arc)), arcs[arc].head
                if not nodes[head].mark:
                    nodes[count].touched, nodes[head].mark, count = head, 1, count + 1
    for place in range(count):
        nodes[nodes[place].touched].mark = 0
    return most, way_code + fullest


@inner
def _first_stage(causes: Array, profile: Array, following: Array) -> int:
    """Keeps the common failures if they are all but one of this profile's. Else takes those shared with the next."""
    lacking = extra = parting = 0
    for cause in range(len(profile)):
        lacking += causes[cause].is_common > profile[cause]
        extra += causes[cause].is_common < profile[cause]
        parting += profile[cause] > following[cause]
    if not lacking and extra <= 1:
        return OWN
    for cause in range(len(profile)):
        causes[cause].is_common = profile[cause] & following[cause] & (parting <= 1)
    return COMMON


@inner
def _break(arcs: Array, causes: Array, profile: Array, stage: int) -> int:
    fallen = 0
    for at in arcs:
        at.down_from = at.down_from if at.down_from < stage else NEVER
        at.toll = FAR if at.down_from < stage else at.cost
    for cause in range(len(profile) if stage else 0):
        if profile[cause] and causes[cause].is_common == (stage == COMMON):
            for place in range(causes[cause].first, causes[cause + 1].first):
                at = arcs[causes[place].arc]
                if at.down_from == NEVER:
                    at.down_from, at.toll, arcs[fallen].fallen = stage, FAR, causes[place].arc
                    fallen += 1
    return fallen


@compiled
def judge(
    profiles: Array,
    answers: Array,
    usages: Array,
    ways: Array,
    slots: Array,
    routes: Array,
    probes: Array,
    causes: Array,
    arcs: Array,
    nodes: Array,
    trees: Array,
    cells: Array,
    intact: Array,
    undo: Array,
    loads: Array,
    flows: Array,
    heap: Array,
    users: Array,
    crowds: Array,
    splits: bool,
    is_routed: bool,
) -> bool:
    """An answer has the strain of each probe, and then a bit for each column. False says that `users` is too short.

    `usages` gets each arc's load over its capacity, and `slots` names the row of `routes` that gets each probe's arcs.
    Both have a row for each profile or one for all. `ways` gets a byte of each probe's hash. The first
    probe stands for the whole network. Unless `is_routed`, the intact network is routed first.
    """
    noted = 0
    for row in range(len(profiles)):
        profile, failed = profiles[row], answers[row, len(probes) :]
        back_to_common(trees, cells, undo[:noted])
        first = _first_stage(causes, profile, profiles[min(row + 1, len(profiles) - 1)])
        if first == COMMON:
            back_to_intact(trees, cells, intact)
        for stage in range((first if row else COMMON) if row or is_routed else INTACT, NEVER):
            for arc in range(len(arcs) if stage else 0):
                loads[stage, arc] = loads[stage - 1, arc]
            fallen = _break(arcs, causes, profile, stage)
            noted = advance(arcs, nodes, trees, cells, loads[stage], heap, undo, fallen, stage, splits)
        for tree in range(len(trees)):
            own = cells[tree]
            for node in range(len(own) - 1 if trees[tree].lost else 0):
                for flow in range(own[node].first_flow, own[node + 1].first_flow if own[node].distance == FAR else 0):
                    mark(failed, flows[flow].column)
        if not mark_starved(arcs, nodes, cells, loads[OWN], heap, flows, users, crowds, failed, splits):
            return False
        usage, where, slot = usages[row % len(usages)], ways[row], slots[row % len(slots)]
        most = 0.0
        for arc in range(len(arcs) if len(probes) or len(usages) == len(profiles) else 0):
            usage[arc] = whole_load(arcs, loads[OWN], arc) / max(arcs[arc].capacity, 1e-200)
            most = max(most, usage[arc])
        if len(probes):
            answers[row, 0] = int(min(most * probes[0].scale, FAILED - 1))
        for place in range(1, len(probes)):
            at = probes[place]
            strain, where[place] = _strain(arcs, nodes, cells[at.tree], usage, routes[slot[place]], at.node)
            has_failed = failed[at.column >> 3] & (128 >> (at.column & 7))
            answers[row, place] = FAILED if has_failed else int(min(strain * at.scale, FAILED - 1))
    return True
