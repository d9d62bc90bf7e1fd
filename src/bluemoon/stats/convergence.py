"""How an estimate and its interval moved as the samples came in."""

from __future__ import annotations

from typing import Any

from bluemoon.stats.estimate import Estimate, Tally
from bluemoon.stats.weighted import WeightedMean

_GROWTH = 1.3


def note_convergence(points: list[list[float]], tally: Tally) -> None:
    if not points or tally.count >= _GROWTH * points[-1][0]:
        if isinstance(tally, WeightedMean) and tally.health().complaints():
            return  # its interval would be a bound, which says nothing here and takes SciPy's import to compute
        found = tally.estimate()
        points.append([tally.count, found.value, found.low, found.high])


def convergence_facts(points: list[list[float]], count: int, last: Estimate) -> dict[str, Any]:
    earlier = [point for point in points if point[0] < count]
    return {"convergence": [*earlier, [count, last.value, last.low, last.high]]} if points else {}
