"""The likeliest profiles, in shells of falling probability."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bluemoon.protocols import Array

_GRAIN = 2.0**-20  # costs are multiples of it, so that their sums are exact
_MOST_CELLS = 1 << 26  # Booleans in all listed profiles: 64 MB


class Shell(NamedTuple):
    """Profiles that differ only in their last cause stand together."""

    profiles: Array
    costs: Array
    rest: float  # the probability of all that comes after it
    next_cost: float  # the least of any profile among that


class Enumeration:
    """A profile's cost is how much less likely it is than the likeliest, as a logarithm."""

    def __init__(self, chances: Array) -> None:
        self._chances = chances
        costs = np.maximum(np.round((np.log1p(-chances) - np.log(chances)) / _GRAIN), 1) * _GRAIN
        self._order = costs.argsort(kind="stable")
        self._costs = costs[self._order]

    def shells(self, most: int) -> Iterator[Shell]:
        """Together they hold `most` profiles at most."""
        most, done, limit = min(most, _MOST_CELLS // max(len(self._costs), 1)), -1.0, 0.0
        step = max(self._costs[0], 0.5) if len(self._costs) else 1.0
        rest = 1.0
        while rest > 0 and step > 0.05:
            found = self._up_to(limit, most)
            if found is None:
                step /= 2
            else:
                yield found._replace(profiles=found.profiles[found.costs > done], costs=found.costs[found.costs > done])
                done, rest = limit, found.rest
            limit = done + step

    def _up_to(self, limit: float, most: int) -> Shell | None:
        """Grows each set by the causes after its last. What is left out is summed directly, never as 1 - the rest."""
        chances, count = self._chances[self._order], len(self._costs)
        odds, log_none = chances / (1 - chances), np.log1p(-chances)
        # From each place on: the odds of any deviation against none.
        any_from = np.expm1(-np.concatenate([log_none[::-1].cumsum()[::-1], [0.0]]).clip(-700))
        costs, start, mass = np.zeros(1), np.zeros(1, int), np.exp([log_none.sum()])
        steps, all_costs, rest, next_cost = [], [costs], 0.0, np.inf
        while len(costs):
            end = np.maximum(self._costs.searchsorted(limit - costs, side="right"), start)
            rest += float(mass @ any_from[end]) if log_none.sum() > -700 else 1.0
            next_cost = min(next_cost, (costs + np.append(self._costs, np.inf)[end]).min())
            if sum(map(len, all_costs)) + (end - start).sum() > most:
                return None
            parent = np.arange(len(costs)).repeat(end - start)
            added = np.arange(len(parent)) + (end - (end - start).cumsum())[parent]
            costs, start, mass = costs[parent] + self._costs[added], added + 1, mass[parent] * odds[added]
            steps.append((parent, self._order[added]))
            all_costs.append(costs)
        levels = [np.zeros((1, count), bool)]
        for parent, cause in steps:
            levels.append(levels[-1][parent])
            levels[-1][np.arange(len(parent)), cause] = True
        return Shell(np.concatenate(levels), np.concatenate(all_costs), min(rest, 1.0), next_cost)
