"""Answering for a network: the risk to every flow, or bounds on it."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

from bluemoon.errors import UnsupportedError
from bluemoon.methods.table import check_options
from bluemoon.model.network import Network
from bluemoon.options import ANALYSIS, Options
from bluemoon.problems.events.problem import CauseEvents, EventSettings
from bluemoon.problems.network.bounds import answer_network_bounds
from bluemoon.problems.network.flows import answer_flows, unrouted_flows
from bluemoon.problems.network.matrices import answer_matrices
from bluemoon.problems.network.router import Router
from bluemoon.problems.network.warming import can_route_within
from bluemoon.readers.network.assembly import Settings, read_network
from bluemoon.report.terminal import describe_reading
from bluemoon.result_data import Topology
from bluemoon.results import Bounds, Results
from bluemoon.run.answer import ProgressLine
from bluemoon.run.checkpoint import checkpointed

_SECONDS_A_RESULT = 5e-5  # to put it together
_RESULTS_A_RANGE = 2  # one for each bound
_LEAST_SECONDS = 1.0  # that a run gets however long the reading took


def loaded_network(links: Any, demands: Any, settings: Settings) -> Network:
    return _with_headroom(read_network(links, demands, settings), settings.headroom)


def _with_headroom(network: Network, headroom: float | None) -> Network:
    if headroom is None:
        return network
    capacity = headroom * max(Router(each).busiest_load() for each in network.alternatives())
    return replace(network, arcs=tuple(replace(arc, capacity=capacity) for arc in network.arcs))


def network_results(
    network: Network,
    headroom: float | None,
    settings: EventSettings,
    options: Options,
    show: ProgressLine | None = None,
    spent: float = 0.0,
) -> Results:
    """The worst flow first. So many seconds of the time limit are `spent` on reading and writing."""
    started, has_ranges = time.monotonic(), any(cause.probability < cause.highest for cause in network.causes)
    _refuse_unsupported(network, options, has_ranges)
    if can_route_within(options.time_limit - spent):
        network = _with_headroom(network, headroom)
        results = _answered(network, settings, options, show, spent + time.monotonic() - started, has_ranges)
    else:
        blanks = unrouted_flows(network, settings, options, time.monotonic() - started)
        results = Results(Bounds(lower=each, upper=each) if has_ranges else each for each in blanks)
    arcs = [(network.nodes[arc.source], network.nodes[arc.target]) for arc in network.arcs]
    results._topology = Topology(network.nodes, arcs, [(cause.name, cause.arcs) for cause in network.causes])
    results._reading = describe_reading(network.understood, network.warnings)
    return results


def _refuse_unsupported(network: Network, options: Options, has_ranges: bool) -> None:
    check_options(options, "a network", [CauseEvents], "objective")
    if has_ranges and options.method == ANALYSIS:
        raise UnsupportedError(
            "--method analysis is not supported with ranges of probabilities: the search for the worst case proves "
            "nothing. Use auto, or give each probability as one number."
        )
    if has_ranges and network.matrices:
        raise UnsupportedError(
            "ranges of probabilities with several traffic matrices are not supported. Give one matrix."
        )


def _answered(
    network: Network,
    settings: EventSettings,
    options: Options,
    show: ProgressLine | None,
    spent: float,
    has_ranges: bool,
) -> Results:
    finishing = _SECONDS_A_RESULT * len(network.flows) * max(len(network.matrices), 1)
    # The estimates at the bounds get a moment in any case, so a shorter run only cuts a search that could not finish.
    least = max(_LEAST_SECONDS - 2 * finishing, _LEAST_SECONDS / 4) if has_ranges else _LEAST_SECONDS + finishing / 2
    left = options.time_limit - spent - finishing * (_RESULTS_A_RANGE if has_ranges else 1)
    options = replace(options, time_limit=max(left, min(options.time_limit, least)))
    parts, nodes = (network.arcs, network.causes, network.flows), network.nodes
    more = [[network.routing, network.matrices]] * (network.routing != "shortest" or bool(network.matrices))
    more += [["shared capacity"]] * bool(network.shared)
    with checkpointed(
        options, lambda: ("network", nodes, [[list(vars(part).values()) for part in each] for each in parts], *more)
    ) as options:
        if options.store and not options.store.answers:
            options.store.estimations["network"] = {"runs": {}, "ends": True, "screened": True}
        if has_ranges:
            results = Results(answer_network_bounds(network, settings, options))
        elif network.matrices:
            results = Results(answer_matrices(network, settings, options, show))
        else:
            results = Results(answer_flows(network, range(len(network.flows)), settings, options, show))
    results.sort(key=lambda answer: -((answer.upper if has_ranges else answer).estimate or 0.0))
    return results
