"""The risk to the flows of a network whose probabilities are known."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bluemoon.model.network import Network
from bluemoon.options import Options
from bluemoon.problems.events.check import answer_events
from bluemoon.problems.events.problem import EventSettings
from bluemoon.problems.network.traffic import Traffic
from bluemoon.results import FlowResult
from bluemoon.run.answer import ProgressLine

_MINUTES_A_YEAR = 365.25 * 24 * 60
_FAILS_INTACT = (
    "This flow fails in the intact network: it is cut off, or gets less than its demand, with nothing broken."
)


def answer_flows(
    network: Network, flows: Sequence[int], settings: EventSettings, options: Options, show: ProgressLine | None = None
) -> list[FlowResult]:
    system, chosen = Traffic(network).system().of_events(flows), [network.flows[number] for number in flows]
    events = answer_events(system, [flow.limit for flow in chosen], settings, options, show)
    intact, results = system.evaluate(np.zeros((1, len(network.causes)), bool))[0].tolist(), []
    for flow, event, fails in zip(chosen, events, intact, strict=True):
        source, target, estimate = network.nodes[flow.source], network.nodes[flow.target], event.estimate or 0.0
        warnings = [_FAILS_INTACT] * fails + event.warnings + list(network.warnings)
        fields = vars(replace(event, property=f"{source} > {target}", warnings=warnings))
        fields |= {"source": source, "target": target, "demand": flow.demand, "fails_intact": fails}
        nines = -math.log10(estimate) + 0.0 if estimate else None
        results.append(FlowResult(**fields, nines=nines, minutes_a_year=estimate * _MINUTES_A_YEAR))
    return results
