"""Samples as a fixed function of one set of random numbers, with three ways to make them cover more."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.special import ndtr

from bluemoon.errors import UnsupportedError
from bluemoon.problems.function.response import Response
from bluemoon.protocols import Array, Job, Point

WIDENINGS = ("uniform", "family", "variance")
_WIDENED_SHARE = 0.3  # a rule of thumb: it keeps weights below 1.5 where the widening is of no use
_INFLATION = math.sqrt(5)  # as in the second example of Troffaes, Fetz and Oberguggenberger (2018)
_REACH = 3.0  # standard deviations that the uniform mixture covers of every member: 99.7% of it


class CommonNumbers:
    """`members` are points spread over the whole family."""

    def __init__(
        self,
        response: Callable[[Point], Response],
        members: Sequence[Point],
        widening: str | None,
        count: int,
        job: Job,
    ) -> None:
        self._response, self._members, self._widening, self._job = response, members, widening, job
        self._normal = job.rng.standard_normal((count, response(members[0]).size))
        self._coins = job.rng.random(count) / _WIDENED_SHARE
        if widening in ("uniform", "variance") and not response(members[0]).inputs.is_continuous:
            raise UnsupportedError(f"widening='{widening}' is not supported for discrete inputs. Use 'family'.")

    def sample(self, point: Point) -> tuple[Array, Array, Array]:
        """The samples for a point, the logarithm of the density that they were drawn from, and their payoffs."""
        response, normal, widened = self._response(point), self._normal, self._coins < 1
        values = response.inputs.from_normal(normal * (_INFLATION if self._widening == "variance" else 1))
        if self._widening == "family":
            for number, member in enumerate(self._members):
                rows = (self._coins * len(self._members)).astype(int) == number
                values[rows] = self._response(member).inputs.from_normal(normal[rows])
            each = [self.log_likelihoods(values, member) for member in self._members]
            wide = np.logaddexp.reduce(each) - math.log(len(each))
        elif self._widening == "uniform":
            reach = np.outer([-_REACH, _REACH], np.ones(response.size))
            ends = np.concatenate([self._response(member).inputs.from_normal(reach) for member in self._members])
            low, high = ends.min(axis=0), ends.max(axis=0)
            values[widened] = low + (high - low) * ndtr(normal[widened])
            wide = np.where(((values >= low) & (values <= high)).all(axis=1), -np.log(high - low).sum(), -np.inf)
        logs = self.log_likelihoods(values, point)
        if self._widening == "variance":
            logs = logs + ((_INFLATION**2 - 1) / 2 * normal**2 - math.log(_INFLATION)).sum(axis=1)
        elif self._widening is not None:
            logs = np.logaddexp(logs + math.log(1 - _WIDENED_SHARE), wide + math.log(_WIDENED_SHARE))
        return values, logs, response.at_values(values, self._job)[1]

    def log_likelihoods(self, values: Array, point: Point) -> Array:
        return self._response(point).inputs.log_density(values)
