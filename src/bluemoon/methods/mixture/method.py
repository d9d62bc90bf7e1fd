"""Mixture importance sampling for many events."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from bluemoon.methods.base import Estimator, Method
from bluemoon.methods.mixture.sampler import MixtureSampler
from bluemoon.methods.mixture.similarity import groups, similarity
from bluemoon.methods.problem import EventsProblem

_MOST_LEARNED = 300  # events. With more, the gradients take longer than the samples that they save.


class Mixture(Method[EventsProblem]):
    """Draws from a mixture with one proposal for each event, and learns the weights from the same samples.

    It wins where there are many events, since every sample serves them all: the cost is about that of the hardest few.
    It is only as good as each event's own proposal. It follows Liu, Xie and Lui (2021), except that each sample is
    weighted by the mixture that it was drawn from, which keeps the estimates unbiased.
    """

    name, needs, options = "mixture", EventsProblem, ("objective",)
    auto_round, is_adaptive = 0, True
    _first: MixtureSampler | None = None
    _tunings = 0

    def tune(self, budget: float) -> Estimator[Any] | None:
        problem, context = self.problem, self.context
        is_free = context.is_auto or (context.options.objective is None and len(context.wanted) > _MOST_LEARNED)
        ready, self._tunings = (
            problem.ready(np.array(context.wanted), budget if is_free else math.inf),
            self._tunings + 1,
        )
        if not len(ready):  # the search has settled them all
            return None
        events = {event: (problem.precisions[event], problem.known(event)) for event in ready.tolist()}
        if is_free and (sparse_arms := problem.sparse_arms(ready)):
            from bluemoon.methods.mixture.balanced import BalancedSampler  # it needs SciPy, which is slow to import

            are_waiting = any(not problem.known(event).converged for event in context.wanted if event not in events)
            balanced = BalancedSampler(sparse_arms, events, context.is_auto, 2 + self._tunings, are_waiting)
            return Estimator(self.name, balanced, lambda: balanced)
        arms = problem.arms(ready, budget)
        sampler = MixtureSampler(arms, events, context.options.objective, self.job, problem.batch, context.is_auto)
        self._first, sampler.facts = self._first or sampler, lambda event: self._groups.get(event, {})
        return Estimator(self.name, sampler, lambda: sampler)

    @functools.cached_property
    def _groups(self) -> dict[int, dict[str, Any]]:
        """From the samples of the first run, which has every event."""
        if self.problem.similarity is None or self._first is None:
            return {}
        xi, events = similarity(self._first.history.ratios), list(self._first.events)
        return {
            events[arm]: {"similarity_group": number, "xi": float(xi[np.ix_(group, group)].max())}
            for number, group in enumerate(groups(xi, self.problem.similarity))
            for arm in group
        }
