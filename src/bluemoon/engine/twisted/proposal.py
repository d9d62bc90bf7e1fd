"""One step of a path under the factors that a network gives for the present state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from bluemoon.engine.lowering.branches import Branch, Weights
from bluemoon.engine.lowering.choice import Choice, Pointer, RunningSum, Selection
from bluemoon.engine.lowering.sampling import Sampling, Site
from bluemoon.engine.native.picking import Picking
from bluemoon.engine.native.program import MOST_STEPS, Draws, pick, quick_ln, shares
from bluemoon.engine.twisted.timers import Timer, Timers
from bluemoon.model import operators as op
from bluemoon.model.expression import Expr, Type, Variable
from bluemoon.protocols import BLOCK

_TRUE_VARIATES = 0.3  # of the sampled numbers that are drawn untilted: no weight grows more than about threefold
BALANCING, FORCING = Variable("balancing", Type.REAL), Variable("forcing", Type.REAL)
# Whether a path follows the true model, and the chance of that given only the steps that it has taken.
IS_PLAIN, PLAIN_SHARE = Variable("plain", Type.BOOL), Variable("plain share", Type.REAL)
_TRUE_WAITS = op.minimum(BALANCING, 0.2)
LOG_WEIGHT, LOG_VALUE, SCORE, PEAK_SCORE = (Variable(name, Type.REAL) for name in ("weight", "value", "score", "peak"))
DECISIONS = Variable("decisions", Type.REAL)  # the steps in which there was something to tilt
PAUSE_AT, PAUSE_SCORE = (
    Variable("pause", Type.REAL),
    Variable("pause score", Type.REAL),
)  # after so many decisions, or there
# The first step after IS_FIRST is set is recorded: what it added to the weight, and how long it waited.
IS_FIRST, FIRST_LOG_RATIO, FIRST_WAIT = (
    Variable("first", Type.BOOL),
    Variable("ratio", Type.REAL),
    Variable("wait", Type.REAL),
)


class _Picked:
    def __init__(self, order: list[Branch], index: Expr, total: Expr, size: Expr, true: Expr, used: Expr) -> None:
        self._index, self._places, self.total, self.size = index, {b: n for n, b in enumerate(order)}, total, size
        self.true: Mapping[Branch, Expr] = dict.fromkeys(order, true)
        self.used: Mapping[Branch, Expr] = dict.fromkeys(order, used)

    def picks(self, branches: Sequence[Branch]) -> Expr:
        return op.or_(*(op.eq(self._index, self._places[branch]) for branch in branches))


class TwistedProposal:
    """A branch weighs its factor times its true weight, and under a deadline a state is left at the sum of these.

    No step is ever starved. A share BALANCING of the weight does not go by the factors, and nor does the rate
    FORCING. Half of these goes by the gains alone. The rest is spread evenly over all that is enabled, as in balanced
    failure biasing (Shahabuddin 1994). Some of the waits and of the sampled numbers are
    drawn from their true distributions.
    """

    is_split = True

    def __init__(
        self,
        timers: Timers,
        tilted: Sequence[Branch | Site],
        gains: Mapping[Branch | Timer, Expr],
        factors: list[Expr],
        rounds: int,
        timed: Expr,
        is_decision: Expr,
    ) -> None:
        """`factors` belong to the tilted timers, and then to the `tilted` branches and sites, in order.

        `timed` says where exponential waits are tilted.
        """
        self._outputs = {each: n for n, each in enumerate(tilted, len(timers.tilted))}
        self._timers, self._gains, self._factors, self.deferred = timers, gains, factors, timers.deferred
        self._timed, self._is_decision = timed, is_decision
        self.observed: dict[Variable, Expr] = {}  # the value and the score of the present state
        self.taken = [Variable("taken", Type.INT, -1, MOST_STEPS) for _ in range(rounds + bool(timers.tilted))]
        self.hazards = [Variable("hazard", Type.REAL) for _ in timers.tilted]
        self.variates = {site: Variable("variate", Type.REAL) for site in tilted if isinstance(site, Site)}
        columns = [
            LOG_WEIGHT,
            LOG_VALUE,
            SCORE,
            PEAK_SCORE,
            DECISIONS,
            PAUSE_AT,
            PAUSE_SCORE,
            BALANCING,
            FORCING,
            PLAIN_SHARE,
            FIRST_LOG_RATIO,
            FIRST_WAIT,
        ]
        self.start = dict.fromkeys([*columns, *self.taken, *self.variates.values(), *self.hazards], op.ZERO) | {
            IS_FIRST: op.FALSE,
            IS_PLAIN: op.FALSE,
        }
        self._numbers: dict[Branch, Expr] = {}  # of the output of whichever branch of its selection was picked

    def selection(self, weights: Weights, pointer: Pointer, earlier_sizes: Sequence[Expr]) -> Selection:
        tilted = [branch for branch in weights if branch in self._outputs]
        if not tilted:
            return RunningSum(weights, pointer, earlier_sizes)
        order, first = list(dict.fromkeys([*tilted, *weights])), self._outputs[tilted[0]]
        gains = [self._gains[branch] for branch in tilted if self._gains]
        picking = Picking(len(order), len(tilted), len(gains), BLOCK + first, BLOCK + len(self._factors) - 2)
        head = (
            pointer([*earlier_sizes, op.ONE]),
            BALANCING,
            op.ZERO if earlier_sizes else op.ite(self._timed, FORCING, 0),
            IS_PLAIN,
        )
        results = pick(picking, self._factors[0], [*head, *(op.ite(*weights[branch], 0) for branch in order), *gains])
        self._numbers |= dict.fromkeys(order, op.ite(op.lt(results[0], len(tilted)), op.add(results[0], first), -1))
        return _Picked(order, *results)

    def exit_rate(self, choice: Choice, draws: Draws) -> Expr:
        is_tilted = op.and_(self._timed, op.not_(IS_PLAIN), op.ge(draws.uniform(), _TRUE_WAITS))
        return op.ite(is_tilted, choice.size, choice.total)

    def _hazard_factors(self) -> list[Expr]:
        """The timers share out the defence as branches with their rough rates would."""
        if not (timers := self._timers.tilted):
            return []
        gains = [self._gains[timer] for timer in timers if self._gains]
        picking = Picking(len(timers), len(timers), len(gains), BLOCK, BLOCK + len(self._factors) - 2)
        rates = [op.ite(timer.is_awaited, timer.rate, 0) for timer in timers]
        found = shares(picking, self._factors[0], [op.ZERO, BALANCING, FORCING, op.FALSE, *rates, *gains])
        return [op.mul(share, 1 / timer.rate) for share, timer in zip(found, timers, strict=True)]

    def variate_rate(self, site: Site, draws: Draws) -> Expr:
        if site not in self._outputs:
            return op.ONE
        return op.ite(op.or_(IS_PLAIN, op.lt(draws.uniform(), _TRUE_VARIATES)), 1, self._site_rate(site))

    def _site_rate(self, site: Site) -> Expr:
        return self._factors[self._outputs[site]]

    def step(
        self, choice: Choice, sampling: Sampling, draws: Draws, moved: Expr, delay: Expr, last_delay: Expr
    ) -> dict[Variable, Expr]:
        log_ratio, wait = op.ite(moved, _log(op.div(*choice.likelihood)), 0), op.ite(moved, delay, last_delay)
        if self._timed is not op.FALSE:
            faster = op.ite(moved, _log(op.div(choice.size, choice.total)), 0)
            log_tilt = op.sub(faster, op.mul(op.sub(choice.size, choice.total), wait))
            has_waited = op.and_(self._timed, op.or_(moved, op.gt(wait, 0)))
            log_ratio = op.add(log_ratio, op.ite(has_waited, _defended(log_tilt, _TRUE_WAITS), 0))
        numbers = choice.per_round(lambda branch: self._numbers.get(branch, op.constant(-1)), op.constant(-1))
        recorded = {FIRST_WAIT: op.ite(self._timed, wait, 0)}
        is_tilted = op.and_(op.not_(IS_PLAIN), op.ge(draws.uniform(), _TRUE_WAITS))
        exposure = self._timers.exposure(self._hazard_factors(), is_tilted, choice, wait, draws)
        if self.hazards:
            has_waited = op.or_(moved, op.gt(wait, 0))
            log_ratio = op.add(log_ratio, op.ite(has_waited, _defended(exposure.log_tilt, _TRUE_WAITS), 0))
            recorded = {
                FIRST_WAIT: op.ite(op.gt(wait, 0), 1, 0),
                **dict(zip(self.hazards, exposure.hazards, strict=True)),
            }
            numbers.append(exposure.ended)
        for site, column in self.variates.items():
            rate, variate, is_drawn = (
                self._site_rate(site),
                sampling.variates[site],
                op.and_(moved, choice.taken[site.branch]),
            )
            log_tilt = op.sub(op.mul(site.shape, quick_ln(rate)), op.mul(op.sub(rate, 1), variate))
            log_ratio = op.add(log_ratio, op.ite(is_drawn, _defended(log_tilt, op.constant(_TRUE_VARIATES)), 0))
            recorded[column] = op.ite(is_drawn, variate, 0)
        log_ratio = _defended(op.sub(0, log_ratio), PLAIN_SHARE)
        recorded |= {column: op.ite(moved, number, -1) for column, number in zip(self.taken, numbers, strict=True)}
        recorded |= {FIRST_LOG_RATIO: log_ratio}
        return {column: op.ite(IS_FIRST, new, column) for column, new in recorded.items()} | {
            LOG_WEIGHT: op.add(LOG_WEIGHT, log_ratio),
            PLAIN_SHARE: op.minimum(op.mul(PLAIN_SHARE, op.function("exp", log_ratio)), 1.0),
            DECISIONS: op.add(DECISIONS, op.ite(op.and_(moved, self._is_decision), 1, 0)),
            **self.observed,
            PEAK_SCORE: op.maximum(PEAK_SCORE, self.observed[SCORE]),
            IS_FIRST: op.FALSE,
        }


def _log(ratio: Expr) -> Expr:
    return quick_ln(op.minimum(op.maximum(ratio, 1e-300), 1e300))


def _defended(log_tilt: Expr, true_share: Expr) -> Expr:
    """The log of the true density over its mixture with one that is exp(log_tilt) times it."""
    top = op.maximum(log_tilt, 0)
    small = op.function("exp", op.sub(0, op.absolute(log_tilt)))
    tilted, true = op.ite(op.gt(log_tilt, 0), 1, small), op.ite(op.gt(log_tilt, 0), small, 1)
    return op.sub(op.sub(0, top), _log(op.add(op.mul(op.sub(1, true_share), tilted), op.mul(true_share, true))))
