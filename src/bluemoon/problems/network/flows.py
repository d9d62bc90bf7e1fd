"""The risk to the flows of a network whose probabilities are known."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bluemoon.model.network import ANY_NODE, Network
from bluemoon.options import Options
from bluemoon.problems.events.check import answer_events
from bluemoon.problems.events.problem import EventSettings
from bluemoon.problems.network.systems import system_of
from bluemoon.results import FlowResult
from bluemoon.run.answer import ProgressLine

_MINUTES_A_YEAR = 365.25 * 24 * 60
_ANY_PAIR = "any node > any other"
_FAILS_INTACT = (
    "This flow fails in the intact network: it is cut off, or gets less than its demand, with nothing broken."
)


def answer_flows(
    network: Network,
    flows: Sequence[int],
    settings: EventSettings,
    options: Options,
    show: ProgressLine | None = None,
    part: str = "",
) -> list[FlowResult]:
    """`part` tells this network from others whose answers the same checkpoint keeps."""
    system, chosen = system_of(network).of_events(flows), [network.flows[number] for number in flows]
    system = replace(system, name=part + system.name)
    events = answer_events(system, [flow.limit for flow in chosen], settings, options, show)
    intact, results = system.evaluate(np.zeros((1, len(network.causes)), bool))[0].tolist(), []
    for flow, event, fails in zip(chosen, events, intact, strict=True):
        is_any = flow.source == ANY_NODE
        source, target = ("*", "*") if is_any else (network.nodes[flow.source], network.nodes[flow.target])
        warnings = [_FAILS_INTACT] * fails + event.warnings + list(network.warnings)
        fields = vars(replace(event, property=_ANY_PAIR if is_any else f"{source} > {target}", warnings=warnings))
        fields |= {"source": source, "target": target, "demand": flow.demand, "fails_intact": fails}
        results.append(FlowResult(**fields, **in_other_words(event.estimate or 0.0)))
    return results


def in_other_words(estimate: float) -> dict[str, Any]:
    return {"nines": -math.log10(estimate) + 0.0 if estimate else None, "minutes_a_year": estimate * _MINUTES_A_YEAR}
