"""A function whose inputs' distributions depend on parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bluemoon.errors import InvalidInputError, UnsupportedError
from bluemoon.protocols import Array, Job, Point, Probe
from bluemoon.systems.functions.calls import Response
from bluemoon.systems.functions.inputs import Inputs

_DRAWS = 400
_FEWEST_HITS = 10

# Standard normal points, the logarithms of their weights, and their payoffs.
Proposal = Callable[[int, Job], tuple[Array, Array, Array]]


class InputFamily:
    def __init__(self, inputs: Any, correlation: Any, values: Callable[[Point], Mapping[str, Any]]) -> None:
        if not callable(inputs):
            raise InvalidInputError('inputs must be a function of the parameters, as in lambda t: {"x": norm(t, 1)}.')
        self._inputs, self._correlation, self._values = inputs, correlation, values
        self._known: dict[Point, Inputs] = {}

    def __call__(self, point: Point) -> Inputs:
        if point not in self._known:
            values, correlation = self._values(point), self._correlation
            try:
                laws, correlation = (
                    self._inputs(**values),
                    correlation(**values) if callable(correlation) else correlation,
                )
            except Exception as error:
                raise InvalidInputError(f"inputs raised {error!r} for the parameters {values}.") from error
            inputs = Inputs(laws, correlation)
            if inputs.names != next(iter(self._known.values()), inputs).names:
                raise InvalidInputError("inputs must give the same names, in the same order, for all parameters.")
            if not inputs.has_density:
                raise UnsupportedError("bounds with both a correlation and a discrete input are not supported.")
            self._known[point] = inputs
        return self._known[point]


class RangedFunction:
    """`tuned` finds a proposal where the event is too rare for plain samples."""

    def __init__(
        self, response: Callable[[Point], Response], tuned: Callable[[Response, Job], Proposal | None]
    ) -> None:
        self._response = response
        self._tuned = tuned
        self._proposals: dict[Point, Proposal | None] = {}

    def probe(self, point: Point, effort: float, job: Job) -> Probe:
        response, count = self._response(point), round(_DRAWS * effort)
        if self._proposals.get(point) is None:
            normal = job.rng.standard_normal((count, response.size))
            payoffs = response(normal, job)[1]
            if np.count_nonzero(payoffs) < _FEWEST_HITS and point not in self._proposals:
                self._proposals[point] = self._tuned(response, job)
        if (proposal := self._proposals.get(point)) is None:
            return Probe(response.inputs.from_normal(normal), np.full(count, -math.log(count)), payoffs, is_plain=True)
        normal, log_weights, payoffs = proposal(2 * count, job)
        hits = payoffs != 0
        return Probe(response.inputs.from_normal(normal[hits]), log_weights[hits] - math.log(2 * count), payoffs[hits])

    def log_likelihoods(self, evidence: Array, point: Point) -> Array:
        return self._response(point).inputs.log_density(evidence)
