"""Private, except for the functions that the package exports. Wiring only."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from bluemoon.errors import InvalidInputError
from bluemoon.options import SPLITTING_METHODS, Options, check_whole
from bluemoon.results import INTERRUPTED, Result, Results

Path = str | os.PathLike[str]


def check(
    model: Path,
    property: str | Sequence[str] | None = None,
    *,
    properties_file: Path | None = None,
    constants: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Estimate the probability or the expected reward in a property of a PRISM or JANI model.

    `property` is a property's text, its name in `properties_file`, a list of these, or None for all in the file.
    A constant is a number, a Boolean, or a sweep: a list, a range, or text such as "8:4:16". The options are
    those of the command line: `method`, `rel_error`, `confidence`, `time_limit`, `seed`, `workers`, and so on.

    One property without a sweep gives a `Result`. Anything else gives `Results`, a list in which a property
    that cannot be answered has the status `invalid` or `unsupported`.
    """
    from bluemoon.checking.check import Checker
    from bluemoon.readers.constants import is_sweep
    from bluemoon.readers.study import Study

    wanted = [property] if isinstance(property, str) else [] if property is None else property
    if not isinstance(model, str | os.PathLike) or not isinstance(constants or {}, Mapping):
        raise InvalidInputError("check takes the path of a model file, and constants as a dictionary.")
    if not isinstance(wanted, Sequence) or not all(isinstance(text, str) for text in wanted):
        raise InvalidInputError("a property is given as text. Pass a file of them as properties_file=...")
    study = Study(model, properties_file)
    single = isinstance(property, str) and not any(map(is_sweep, (constants or {}).values()))
    single = single and len(study.select(wanted)) == 1
    checker = Checker(study, Options.of(**options), keep_going=not single)
    results = _unless_interrupted(Results(checker.results(wanted, constants or {})))
    return results[0] if single else results


def reach_probability(
    simulator: Any,
    target: Callable[[Any], Any],
    importance: Callable[[Any], Any],
    *,
    avoid: Callable[[Any], Any] | None = None,
    max_steps: int | None = None,
    **options: Any,
) -> Result:
    """Estimate the probability that a simulator meets `target` before `avoid` and within `max_steps`.

    `simulator.initial(count, rng)` returns an array with a row for each path, and `simulator.step(states, rng)`
    the next such array. A state must hold all that the future depends on, and `rng` must be the only source of
    randomness. `target` and `avoid` give a Boolean for each state, and `importance` a number that is higher
    nearer to the target. The functions are called from one thread unless `workers` is given.
    """
    from bluemoon.run.answer import answer, blank_result
    from bluemoon.stats.estimate import Aim
    from bluemoon.systems.simulator import Simulation

    checked = Options.of(**{"workers": 1} | options)
    checked.allow("a simulator", ("auto", "monte-carlo", *SPLITTING_METHODS), "levels")
    if max_steps is not None:
        check_whole("max_steps", max_steps, 0, math.inf)
    problem, aim = (
        Simulation(simulator, target, importance, avoid, max_steps),
        Aim(checked.rel_error, checked.confidence),
    )
    return _unless_interrupted(Results([answer(problem, checked, aim, blank_result("P(reach the target)", checked))]))[
        0
    ]


def _unless_interrupted(results: Results) -> Results:
    if any(INTERRUPTED in result.warnings for result in results):
        print(results)
        raise KeyboardInterrupt
    return results
