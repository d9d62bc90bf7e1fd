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


def estimate_many(
    oracle: Callable[[Any], Any],
    probabilities: Sequence[float],
    *,
    vectorized: bool = True,
    targets: float | Sequence[float] | None = None,
    joint: bool = False,
    batch: int | None = None,
    similarity: float | None = None,
    **options: Any,
) -> Results:
    """Estimate many events over independent causes from one run. Gives an `EventResult` for each event.

    `oracle` takes Booleans of shape (n, causes) and returns Booleans of shape (n, events); if not `vectorized`, it
    takes and returns one row. It is never asked twice about a profile, and is called from one thread unless
    `workers` is given. With `targets`, the run stops once each event is known to lie above or below its target.
    `joint` makes all intervals hold at once. `batch` revises the mixture after so many samples, and `similarity`
    reports groups of events whose proposals differ by at most that factor.
    """
    from bluemoon.checking.events import answer_oracle
    from bluemoon.run.many import Questions

    questions, checked = Questions((), joint, batch, similarity), Options.of(**{"workers": 1} | options)
    return _unless_interrupted(answer_oracle(oracle, probabilities, targets, vectorized, questions, checked))


def network_risk(
    network: Any,
    demands: Any = None,
    *,
    directed: bool = False,
    failure_probability: float | None = None,
    node_failure_probability: float | None = None,
    nodes: Path | Mapping[Any, float] | None = None,
    groups: Path | Mapping[Any, float] | None = None,
    capacity: float | None = None,
    headroom: float | None = None,
    target: float | None = None,
    joint: bool = False,
    **options: Any,
) -> Results:
    """Estimate how likely each flow is to be cut off or to get less than its demand. Gives `FlowResult`s, worst first.

    `network` is a NetworkX graph, a CSV, GraphML or GML file, or a topohub name. `demands` is a CSV file, a list of
    (source, target, demand), or a dictionary by pair or by source and then target. The keywords are the options
    of `bluemoon network`.
    """
    from bluemoon.checking.events import answer_network, loaded_network
    from bluemoon.readers.network.assembly import Settings
    from bluemoon.run.many import Questions

    settings = Settings(
        directed=directed, failure_probability=failure_probability, node_failure_probability=node_failure_probability,
        nodes=nodes, groups=groups, capacity=capacity, headroom=headroom, target=target,
    )  # fmt: skip
    checked = Options.of(**options)
    return _unless_interrupted(
        answer_network(loaded_network(network, demands, settings), Questions(joint=joint), checked)
    )


def _unless_interrupted(results: Results) -> Results:
    if any(INTERRUPTED in result.warnings for result in results):
        print(results)
        raise KeyboardInterrupt
    return results
