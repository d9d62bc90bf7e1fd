"""Many events over independent causes: those of a user's oracle, and the flows of a network."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from bluemoon.errors import InvalidInputError
from bluemoon.model.network import Network
from bluemoon.options import Options
from bluemoon.readers.network.assembly import Settings, read_network
from bluemoon.results import EventResult, FlowResult, Result, Results, Topology
from bluemoon.run.answer import Progress, blank_result, filled, supervised
from bluemoon.run.checkpoint import checkpointed
from bluemoon.run.control import Control
from bluemoon.run.driver import job_for
from bluemoon.run.fingerprints import outline
from bluemoon.run.many import ManyEstimation, Questions
from bluemoon.run.workers import workers_for
from bluemoon.systems.causes.events import CauseEvents
from bluemoon.systems.causes.oracle import Oracle, System, UserOracle

_MINUTES_A_YEAR = 365.25 * 24 * 60
_FAILS_INTACT = (
    "This flow fails in the intact network: it is cut off, or gets less than its demand, with nothing broken."
)
# Nominal seconds a profile. An oracle that takes them singly is taken to be costly.
_VECTOR_COST, _SCALAR_COST = 2e-4, 1e-2


def answer_events(
    system: System,
    cause_names: Sequence[Any],
    questions_for: Callable[[int], Questions],
    options: Options,
    progress: Progress | None = None,
) -> list[EventResult]:
    options.allow("this problem", ("auto", "mixture"), "objective")
    control = Control(options.time_limit)
    job = job_for(options.seed, (0,), control.switch())
    events = CauseEvents(Oracle(system, workers_for(options, job.switch, system.name)), job)
    questions = questions_for(len(events.usually))
    estimation = ManyEstimation(events, questions, options, job)

    def so_far(seconds: float) -> list[Result]:
        blank = replace(blank_result("", options), runs=job.runs, steps=0, seconds=seconds)
        return [filled(replace(blank, property=f"event {n}"), *known) for n, known in enumerate(estimation.known())]

    results = supervised(control, estimation.run, so_far, progress, time.perf_counter)
    return [
        with_verdict(
            EventResult(
                **vars(result),
                **events.blame(event, cause_names),
                limit=limit,
                calls=events.oracle.calls,
                intervals="joint" if questions.joint else "single",
            )
        )
        for event, (result, limit) in enumerate(zip(results, questions.thresholds, strict=True))
    ]


def with_verdict(result: EventResult) -> EventResult:
    if result.limit is None or result.interval is None:
        return result
    (low, high), limit = result.interval, result.limit
    return replace(result, verdict="met" if high <= limit * (1 + 1e-9) else "missed" if low > limit else "undecided")


def answer_oracle(
    oracle: Any, probabilities: Any, targets: Any, vectorized: bool, questions: Questions, options: Options
) -> Results:
    try:
        chances = np.array(probabilities, float)
        limits = None if targets is None else np.array(targets, float)
    except (TypeError, ValueError):
        raise InvalidInputError("probabilities and targets must be numbers.") from None
    if not callable(oracle) or chances.ndim != 1 or not len(chances):
        raise InvalidInputError("estimate_many takes a function, and a list with the probability of each cause.")
    for name, values in (("probabilities", chances), ("targets", limits)):
        if values is not None and not ((values >= 0) & (values <= 1)).all():
            raise InvalidInputError(
                f"the {name} must lie between 0 and 1, but one is {values[~((values >= 0) & (values <= 1))][0]}."
            )

    def questions_for(count: int) -> Questions:
        if limits is not None and limits.shape not in ((), (count,)):
            raise InvalidInputError(f"the oracle has {count} events, but there are {limits.size} targets.")
        return replace(
            questions, thresholds=[None] * count if limits is None else np.broadcast_to(limits, count).tolist()
        )

    system = System(chances, UserOracle(oracle, vectorized), _VECTOR_COST if vectorized else _SCALAR_COST)
    with checkpointed(options, lambda: ("events", outline(oracle), chances)) as options:
        return Results(answer_events(system, range(len(chances)), questions_for, options))


def loaded_network(links: Any, demands: Any, settings: Settings) -> Network:
    network = read_network(links, demands, settings)
    if settings.headroom is None:
        return network
    from bluemoon.systems.network.traffic import with_headroom

    return with_headroom(network, settings.headroom)


def network_results(
    network: Network, questions: Questions, options: Options, progress: Progress | None = None
) -> Results:
    """The worst flow first."""
    parts = network.arcs, network.causes, network.flows
    with checkpointed(
        options, lambda: ("network", network.nodes, [list(map(astuple, each)) for each in parts])
    ) as options:
        if any(cause.probability < cause.highest for cause in network.causes):
            from bluemoon.checking.network_bounds import answer_network_bounds

            results = answer_network_bounds(network, questions, options)
        else:
            flows = answer_network(network, questions, options, range(len(network.flows)), progress)
            results = Results(sorted(flows, key=lambda result: -(result.estimate or 0.0)))
    arcs = [(network.nodes[arc.source], network.nodes[arc.target]) for arc in network.arcs]
    results._topology = Topology(network.nodes, arcs, [(cause.name, cause.arcs) for cause in network.causes])
    return results


def answer_network(
    network: Network, questions: Questions, options: Options, flows: Sequence[int], progress: Progress | None = None
) -> list[FlowResult]:
    from bluemoon.systems.network.traffic import Traffic

    system, names = Traffic(network).system().of_events(flows), [cause.name for cause in network.causes]
    chosen = [network.flows[number] for number in flows]
    asked = replace(questions, thresholds=[flow.limit for flow in chosen])
    events = answer_events(system, names, lambda _: asked, options, progress)
    intact, results = system.evaluate(np.zeros((1, len(names)), bool))[0].tolist(), []
    for flow, event, fails in zip(chosen, events, intact, strict=True):
        source, target, estimate = network.nodes[flow.source], network.nodes[flow.target], event.estimate or 0.0
        results.append(
            FlowResult(
                **vars(
                    replace(event, property=f"{source} > {target}", warnings=[_FAILS_INTACT] * fails + event.warnings)
                ),
                source=source,
                target=target,
                demand=flow.demand,
                nines=-math.log10(estimate) + 0.0 if estimate else None,
                minutes_a_year=estimate * _MINUTES_A_YEAR,
                fails_intact=fails,
            )
        )
    return results
