"""A model and a property, in the forms that methods take."""

from __future__ import annotations

import math

from bluemoon.engine.graph import Explorer
from bluemoon.engine.process import ModelProcess, PlainPaths, RewardPaths
from bluemoon.engine.program import MOST_STEPS
from bluemoon.engine.question import Question
from bluemoon.engine.tilted.family import TiltedPaths
from bluemoon.importance.compositional import compositional_importance
from bluemoon.importance.solved import SolvedGraph
from bluemoon.model import operators as op
from bluemoon.model.automata import Kind
from bluemoon.model.expression import Expr
from bluemoon.model.properties import Expectation
from bluemoon.protocols import Job, KnownAnswer

_FIRST_STEP_LIMIT = 1 << 18
_EXPLORING = 0.3  # nominal seconds
_SOLVING = 0.5


class ModelProblem:
    def __init__(self, question: Question, importance: Expr | None, compose: str | None) -> None:
        self._question = question
        self._known_importance = importance
        self._compose = compose
        self._step_limit = _FIRST_STEP_LIMIT
        self._explorer: Explorer | None = None
        self._solved: SolvedGraph | None = None

    def plain(self, job: Job) -> PlainPaths:
        if (verdict := self._question.verdict_at_start()) is not None:
            raise KnownAnswer(float(verdict), "the initial state decides the property")
        if (expectation := self._question.property.expectation) is not None:
            return self._reward_paths(expectation, job)
        if (claim := self._question.property.claim) is not None and claim.threshold in (0, 1):
            self._explore(_EXPLORING, job)  # samples can refute such a claim, but never prove it
        return PlainPaths(self._question, self._step_limit)

    def process(self, job: Job) -> ModelProcess:
        importance = self._importance(job)
        return ModelProcess(self._question, importance, self._step_limit)

    def family(self, job: Job) -> TiltedPaths:
        importance = self._importance(job)
        return TiltedPaths(self._question, importance, self._step_limit)

    def whole_paths(self, job: Job) -> TiltedPaths:
        """A family whose paths go on to the event, even once it has become inevitable."""
        question = self._question
        return TiltedPaths(question, self._importance(job), self._step_limit)

    def log_floor(self) -> float:
        return -math.inf if self._solved is None else self._solved.log_floor

    def look_further(self, job: Job) -> bool:
        if self._solved is None and self._explore(_EXPLORING, job) is not None:
            return True
        before, self._step_limit = self._step_limit, min(16 * self._step_limit, MOST_STEPS)
        return self._step_limit > before

    def _reward_paths(self, expectation: Expectation, job: Job) -> RewardPaths:
        reach = self._question.reach
        # One path in a billion that never arrives makes the expectation infinite, and no sample would show it.
        if (
            reach is not None
            and not reach.bounds
            and (solved := self._solve(_EXPLORING, job))
            and solved.may_miss_goal()
        ):
            raise KnownAnswer(math.inf, "a search of all states finds paths that never reach the goal")
        if all(op.equals(expr, 0) for expr in expectation.reward.expressions):
            raise KnownAnswer(0.0, "the reward is zero everywhere")
        return RewardPaths(self._question, self._step_limit)

    def _importance(self, job: Job) -> Expr:
        if self._known_importance is None:
            if self._compose is None and (solved := self._explore(_EXPLORING, job)) is not None:
                self._known_importance = solved.importance(_SOLVING, job)
            else:
                self._known_importance = compositional_importance(self._question, self._compose, job)
        return self._known_importance

    def _solve(self, allowance: float, job: Job) -> SolvedGraph | None:
        question = self._question
        if self._solved is None and question.reach is not None:
            self._explorer = self._explorer or Explorer(question, question.reach, job)
            if (graph := self._explorer.explore(allowance)) is not None:
                kind = question.model.kind
                self._solved = SolvedGraph(graph, question.reach, markovian=kind is Kind.CTMC or kind.counts_steps)
        return self._solved

    def _explore(self, allowance: float, job: Job) -> SolvedGraph | None:
        """Also ends paths early by what the graph shows."""
        if (
            self._solved is None
            and self._question.property.expectation is None
            and (solved := self._solve(allowance, job))
        ):
            if (verdict := solved.verdict_at_start()) is not None:
                raise KnownAnswer(float(verdict), "a search of all states leaves no other outcome")
            self._question = self._question.knowing(*solved.inevitable())
        return self._solved
