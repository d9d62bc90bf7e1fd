"""The search among the corners of a box, for an answer that is linear in each of many parameters."""

from __future__ import annotations

import numpy as np

from bluemoon.methods.bounds.search import Search
from bluemoon.protocols import Point


class CornerSearch(Search):
    """Steps that each gain too little to be taken, or to be told from noise, can add up over many axes."""

    def _rival(self, best: Point, side: int) -> tuple[float, Point]:
        (gap, rival), top = super()._rival(best, side), self._surface.at(best)
        near = {point: self._surface.at(point) for point in self._space.neighbours(best, 1)}
        gains = np.array([side * (each.value - top.value) for each in near.values()])
        doubts = np.array([self._precision.z * each.error_beside(top) for each in near.values()])
        untaken = float(gains.clip(0).sum() + np.hypot.reduce(doubts[gains + doubts > 0], initial=0))
        if gains[is_sure := gains > doubts].sum() > self._precision.rel_error / 4 * top.value:
            self._candidates[self._space.nearest(abs(np.array(best) - is_sure))] = None
        return (gap, rival) if gap >= untaken else (untaken, list(near)[(gains + doubts).argmax()])
