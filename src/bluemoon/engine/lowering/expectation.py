"""An expected reward as a watch that also gives each path a value."""

from __future__ import annotations

import math
from dataclasses import replace

from bluemoon.engine.lowering.watch import Reach, Watch
from bluemoon.model import operators as op
from bluemoon.model.expression import Type, Variable
from bluemoon.model.properties import Expectation


def expectation_watch(reach: Reach, expectation: Expectation) -> Watch:
    """The path formula marks where the reward is read. A path that misses it has an infinite reward."""
    watch, reward = reach.watch(), expectation.reward
    if not expectation.accumulates:
        return replace(watch, value=(reward.per_time, reward.per_time, reward.per_time))
    total, earned = Variable("reward", Type.REAL), Variable("earned", Type.REAL)
    # What the last state still earns until the horizon, if the path ends without leaving it.
    rest = op.ZERO
    for bound in reach.bounds:
        left = op.sub(bound.upper, reach.meter(bound))
        rest = op.mul(reward.per_time if bound.unit == "time" else reward.on_exit, left)
    return replace(
        watch,
        value=(total, op.add(total, rest), op.add(total, rest)),
        patience=watch.patience or (None if op.equals(reward.per_time, 0) else op.constant(math.inf)),
        counts_steps=watch.counts_steps or reward.counts_steps,
        loops_matter=bool(reach.bounds) and reward.needs_moves,
        earnings={earned: reward},
        start={**watch.start, total: op.ZERO},
        step={**watch.step, total: op.ite(reach.started, op.add(total, earned), 0)},
    )
