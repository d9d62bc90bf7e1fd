"""A model and a property, in the forms that methods take."""

from __future__ import annotations

import math

from bluemoon.engine.graph import Explorer
from bluemoon.engine.process import ModelProcess, PlainPaths
from bluemoon.engine.program import MOST_STEPS
from bluemoon.engine.question import Question
from bluemoon.engine.tilted.family import TiltedPaths
from bluemoon.importance.compositional import compositional_importance
from bluemoon.importance.solved import SolvedGraph
from bluemoon.model.expression import Expr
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
        if (claim := self._question.property.claim) is not None and claim.threshold in (0, 1):
            self._explore(_EXPLORING, job)  # samples can refute such a claim, but never prove it
        return PlainPaths(self._question, self._step_limit)

    def process(self, job: Job) -> ModelProcess:
        importance = self._importance(job)
        return ModelProcess(self._question, importance, self._step_limit)

    def family(self, job: Job) -> TiltedPaths:
        importance = self._importance(job)
        return TiltedPaths(self._question, importance, self._step_limit)

    def log_floor(self) -> float:
        return -math.inf if self._solved is None else self._solved.log_floor

    def look_further(self, job: Job) -> bool:
        if self._solved is None and self._explore(_EXPLORING, job) is not None:
            return True
        before, self._step_limit = self._step_limit, min(16 * self._step_limit, MOST_STEPS)
        return self._step_limit > before

    def _importance(self, job: Job) -> Expr:
        if self._known_importance is None:
            if self._compose is None and (solved := self._explore(_EXPLORING, job)) is not None:
                self._known_importance = solved.importance(_SOLVING, job)
            else:
                self._known_importance = compositional_importance(self._question, self._compose, job)
        return self._known_importance

    def _explore(self, allowance: float, job: Job) -> SolvedGraph | None:
        if self._solved is None and (reach := self._question.reach) is not None:
            self._explorer = self._explorer or Explorer(self._question, reach, job)
            if (graph := self._explorer.explore(allowance)) is not None:
                self._solved = SolvedGraph(graph, reach)
                if (verdict := self._solved.verdict_at_start()) is not None:
                    raise KnownAnswer(float(verdict), f"a search of all {len(graph)} states leaves no other outcome")
                self._question = self._question.knowing(*self._solved.inevitable())
        return self._solved
