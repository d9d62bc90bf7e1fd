"""Tilted splitting."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import replace

import numpy as np

from bluemoon.methods.base import Context, Estimator, Method
from bluemoon.methods.problem import PlainProblem
from bluemoon.methods.tilted_splitting.learner import Learner
from bluemoon.methods.tilted_splitting.paths import Paths
from bluemoon.protocols import Samples
from bluemoon.stats import blas
from bluemoon.stats.trials import Trial

_BATCH_WORK = 0.03  # work units
_FEWEST_ROOTS, _MOST_ROOTS = 32, 4096
_LONGER = 12  # times the length at which paths were cut off in learning
_TRIAL = "it comes from a trial during tuning"
_UNTILTED = "The draws at {} could not be tilted, so a way to fail by one extreme draw there would be missed. {}"


class DrawingProblem(PlainProblem):
    """A program, which takes all its random numbers from a generator that it is given."""

    paths: Paths
    advice: str  # on draws that cannot be tilted

    @abstractmethod
    def least_length(self) -> float:
        """Of a path that may be cut off."""


class TiltedSplitting(Method[DrawingProblem]):
    """Tilts each draw of a simulator by its state, and splits or drops paths whose expected payoff has drifted.

    The tilt is learned by cross-entropy (Rubinstein 1999), and the payoff by regression. Splitting makes up for what
    the tilt gets wrong, and does all the work where draws cannot be tilted. Randomly shaken paths look for other ways
    to fail, each of which gets a tilt of its own. It can miss a way that they do not find.
    """

    name = "tilted-splitting"
    needs = DrawingProblem
    auto_round = 0
    is_adaptive = True
    is_robust = True

    def __init__(self, problem: DrawingProblem, context: Context) -> None:
        super().__init__(problem, context)
        self._learner = Learner(problem.paths, self.precision, self.job, self._note)

    def _note(self, trial: Trial) -> None:
        trial.tally.doubt = _TRIAL
        self.context.trials[:] = [replace(trial.tally.estimate(), method=self.name)]

    def tune(self, budget: float) -> Estimator[Samples] | None:
        """Its first effort takes what it needs, since no other method would look for hidden ways."""
        learner = self._learner
        before = self.job.work
        with blas.one_thread():
            learner.learn()
        if (mixture := learner.mixture) is None or (trial := learner.trial) is None:
            return None
        work = trial.needed()  # a run that the witnesses hold up for much longer gives way to more learning
        # Paths that run together share the cost of each step, so their batches are large.
        batch = min(1.1 * work, 1.0) if mixture.paths.run_together else min(work / 8, _BATCH_WORK)
        roots = trial.tally.count * batch / trial.work
        length = max(_LONGER * mixture.most_length, self.problem.least_length())
        sampler = replace(mixture, most_length=length, batch_size=int(np.clip(roots, _FEWEST_ROOTS, _MOST_ROOTS)))
        places = ", ".join(sorted(learner.rounds.untilted)[:3])
        slight = [each.log_mass for each in learner.search.rejected]
        heavy = learner.rounds.witnesses.heavy_under(mixture)
        left_out = {
            "log_masses": np.append(heavy.log_masses, slight),
            "log_weights": np.append(heavy.log_weights, np.zeros(len(slight))),
        }
        return replace(
            self.weighted(sampler, extends_tail=True, least_half_width=self.precision.least_half_width, **left_out),
            next_tuning=2 * (self.job.work - before),
            facts={"ways": len(mixture.ways), "rounds": learner.rounds.count},
            warnings=(_UNTILTED.format(places, self.problem.advice),) * bool(places),
            doubt=learner.doubt,
            log_guess=trial.tally.log_mean,
            work=work if math.isfinite(work) else math.inf,
        )
