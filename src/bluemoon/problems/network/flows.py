"""The risk to the flows of a network whose probabilities are known."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bluemoon.model.network import ANY_NODE, Flow, Network
from bluemoon.options import Options
from bluemoon.problems.events.check import answer_events
from bluemoon.problems.events.cut_search import CutSearch
from bluemoon.problems.events.oracle import Oracle, System
from bluemoon.problems.events.problem import EventSettings
from bluemoon.problems.network import format_1
from bluemoon.problems.network.connectivity import Connectivity
from bluemoon.problems.network.oracle import FlowOracle
from bluemoon.problems.network.search import FlowSearch
from bluemoon.protocols import Job
from bluemoon.readers.garbage import without_collection
from bluemoon.report.flows import SEARCHED
from bluemoon.results import UNFINISHED, FlowResult
from bluemoon.run.answer import ProgressLine, blank_result, filled
from bluemoon.run.workers import workers_for
from bluemoon.stats.estimate import Estimate

_MINUTES_A_YEAR = 365.25 * 24 * 60
_ANY_PAIR = "any node > any other"
_FAILS_INTACT = (
    "This flow fails in the intact network: it is cut off, or gets less than its demand, with nothing broken."
)
_UNCOMPILED = (
    f"{UNFINISHED}the time ran out while the router was compiled, which is needed once after installing. That goes on "
    "in the background for a few seconds. Run again after it, or raise the time limit."
)


def is_format_1(options: Options) -> bool:
    return options.store is not None and "network" not in options.store.estimations


def is_screened(options: Options) -> bool:
    return options.store is None or "screened" in options.store.estimations.get("network", {})


def answer_flows(
    network: Network,
    flows: Sequence[int],
    settings: EventSettings,
    options: Options,
    show: ProgressLine | None = None,
    part: str = "",
) -> list[FlowResult]:
    """`part` tells this network from others whose answers the same checkpoint keeps."""
    job, is_any = Job.seeded(options.seed), network.flows[0].source == ANY_NODE
    chosen, places = np.unique(flows, return_inverse=True)  # both bounds of a flow may be at one corner
    if is_format_1(options) and not is_any:
        chosen, places = np.array(flows), np.arange(len(flows))
    if is_any or is_format_1(options):
        system: System = Connectivity(network).system() if is_any else format_1.system_of(network, list(flows))
        search = CutSearch(Oracle(system, workers_for(options, job.token, system.name)), job)
    else:
        oracle = FlowOracle(network, chosen, lambda name: workers_for(options, job.token, part + name))
        search = FlowSearch(oracle, job, is_screened(options))
    asked = [network.flows[number] for number in chosen.tolist()]
    ends, names = _named(network, asked)
    events = answer_events(search, [flow.limit for flow in asked], settings, options, job, show, names)
    intact, results = search.oracle.fails_with_nothing_broken().tolist(), []
    shares = search.searched_shares().tolist() if isinstance(search, FlowSearch) else [0.0] * len(asked)
    with without_collection():
        for flow, (source, target), fields, fails, share in zip(asked, ends, events, intact, shares, strict=True):
            doubts = [_FAILS_INTACT] * fails + [SEARCHED] * (share > 0.5 and fields["guarantee"] != "exact")
            fields["warnings"] = [*doubts, *fields["warnings"], *network.warnings]
            fields.update(
                in_other_words(fields["estimate"] or 0.0, fields["diagnostics"]), source=source, target=target
            )
            results.append(FlowResult(**fields, demand=flow.demand, fails_intact=fails))
            fields.clear()  # so that its memory serves for the next result
    return [results[place] for place in places.tolist()]


def unrouted_flows(network: Network, settings: EventSettings, options: Options, seconds: float) -> list[FlowResult]:
    """For a run whose time was up before the router was compiled."""
    nothing = Estimate(0.0, 0.0, 1.0, "finite-sample", False, False, (_UNCOMPILED, *network.warnings))
    fields = vars(filled(blank_result("", options), nothing)) | in_other_words(0.0, {})
    fields.update(seconds=seconds, calls=0, intervals="joint" if settings.joint else "single", fails_intact=False)
    results = []
    for flow, (source, target), name in zip(network.flows, *_named(network, network.flows), strict=True):
        fields.update(property=name, source=source, target=target, demand=flow.demand, cuts=[], upgrades=[])
        fields.update(limit=flow.limit, verdict=None if flow.limit is None else "undecided")
        results.append(FlowResult(**fields))
    return results


def _named(network: Network, flows: Sequence[Flow]) -> tuple[list[tuple[str, str]], list[str]]:
    """The ends of each, and its name."""
    if network.flows[0].source == ANY_NODE:
        return [("*", "*")], [_ANY_PAIR]
    ends = [(network.nodes[flow.source], network.nodes[flow.target]) for flow in flows]
    return ends, [f"{source} > {target}" for source, target in ends]


def in_other_words(estimate: float, facts: dict[str, Any]) -> dict[str, Any]:
    nines = 0.0 - facts.get("log10_estimate", math.log10(estimate)) if estimate else None
    return {"nines": nines, "minutes_a_year": estimate * _MINUTES_A_YEAR}
