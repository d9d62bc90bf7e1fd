"""Several properties watched on one path, which goes on until all are decided."""

from __future__ import annotations

from collections.abc import Sequence

from bluemoon.engine.lowering.watch import Watch
from bluemoon.model import operators as op
from bluemoon.model.expression import Expr, Type, Variable

MOST_PROPERTIES = 50  # their verdicts are the bits of one double
_OPEN, _HOLDS, _FAILS = 0, 1, 2


def joint_watch(watches: Sequence[Watch]) -> Watch:
    """Every path that ends is a hit, and its value has a bit set for each property that holds."""
    columns = [Variable("verdict", Type.INT, _OPEN, _FAILS) for _ in watches]
    now = [_updated(column, watch.holds, watch.fails) for column, watch in zip(columns, watches, strict=True)]
    later = [_updated(v, watch.holds_waiting, watch.fails_waiting) for v, watch in zip(now, watches, strict=True)]
    in_the_end = [_updated(verdict, watch.lasting, op.TRUE) for verdict, watch in zip(now, watches, strict=True)]
    patience = [op.ite(op.eq(v, _OPEN), w.patience, 0) for v, w in zip(now, watches, strict=True) if w.patience]
    return Watch(
        holds=_all_decided(now),
        fails=op.FALSE,
        lasting=op.TRUE,
        holds_waiting=_all_decided(later) if patience else op.FALSE,
        patience=op.maximum(*patience) if patience else None,
        time_scale=max(watch.time_scale for watch in watches),
        counts_steps=any(watch.counts_steps for watch in watches),
        start={**{c: v for watch in watches for c, v in watch.start.items()}, **dict.fromkeys(columns, op.ZERO)},
        step={**{c: v for watch in watches for c, v in watch.step.items()}, **dict(zip(columns, later, strict=True))},
        memory=(*columns, *(column for watch in watches for column in watch.start)),
        earnings={name: reward for watch in watches for name, reward in watch.earnings.items()},
        loops_matter=any(watch.loops_matter for watch in watches),
        value=(_bits(now), _bits(in_the_end), _bits(later)),
    )


def _updated(verdict: Expr, holds: Expr, fails: Expr) -> Expr:
    return op.ite(op.eq(verdict, _OPEN), op.ite(holds, _HOLDS, op.ite(fails, _FAILS, _OPEN)), verdict)


def _all_decided(verdicts: list[Expr]) -> Expr:
    return op.and_(*(op.ne(verdict, _OPEN) for verdict in verdicts))


def _bits(verdicts: list[Expr]) -> Expr:
    return op.total(op.ite(op.eq(verdict, _HOLDS), 1 << bit, 0) for bit, verdict in enumerate(verdicts))
