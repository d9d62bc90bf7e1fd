"""Private, except for the functions that the package exports. Wiring only."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

from bluemoon.errors import InvalidInputError
from bluemoon.options import Options
from bluemoon.report.files import Files
from bluemoon.report.progress import StatusLine
from bluemoon.result_data import results_in
from bluemoon.results import INTERRUPTED, Bounds, FunctionResult, Result, Results

if TYPE_CHECKING:
    from bluemoon.trees.elements import Node

Answer = TypeVar("Answer", bound=Result | Bounds | Results)
Path = str | os.PathLike[str]


def check(
    model: Path | Node,
    property: str | Sequence[str] | None = None,
    *,
    properties_file: Path | None = None,
    constants: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Answer a question about a model or a fault tree: a probability, a long-run mean or an expected reward.

    `model` is a PRISM, JANI, IOSA, SBML, Galileo or Open-PSA file, the text of one, or the top event of a tree that
    `component` has built. A tree has named questions, such as "unreliability". `explain=True` adds sensitivities
    and scenarios, and for a tree its cut sets and importance.

    `property` is a property's text, its name in `properties_file`, a list of these, or None for all in the file.
    A constant is a number, a Boolean, or a sweep: a list, a range, or text such as "8:4:16". The options are
    those of the command line: `method`, `rel_error`, `confidence`, `time_limit`, `seed`, `workers`, and so on.
    Every function that answers a question also takes the paths of a `report` and a `csv` file to write, and
    `progress`, which shows a line on stderr, as it does by default in a terminal or a notebook.

    One property without a sweep gives a `Result`. Anything else gives `Results`, a list in which a property
    that cannot be answered has the status `invalid` or `unsupported`.
    """
    from bluemoon.problems.checkers import checker_for
    from bluemoon.readers.constants import is_sweep
    from bluemoon.readers.formats import open_study
    from bluemoon.trees.elements import Node

    wanted = [property] if isinstance(property, str) else [] if property is None else property
    if not isinstance(model, str | os.PathLike | Node) or not isinstance(constants or {}, Mapping):
        raise InvalidInputError(
            "check takes the path or the text of a model, or a fault tree, and constants as a dictionary."
        )
    if not isinstance(wanted, Sequence) or not all(isinstance(text, str) for text in wanted):
        raise InvalidInputError("a property is given as text. Pass a file of them as properties_file=...")
    study = open_study(model, properties_file)
    single = isinstance(property, str) and not any(map(is_sweep, (constants or {}).values()))
    single = single and len(study.select(wanted)) == 1
    with _Outputs(options, [model, properties_file]) as outputs:
        checked = replace(Options.of(**options), is_reported=outputs.files.report is not None)
        checker = checker_for(study, checked, not single, outputs.show)
        results = Results(checker.results(wanted, constants or {}))
    if checked.is_reported:
        checker.put_record(results)
    outputs.written(results, "a fault tree" if study.is_tree else "a model")
    return results[0] if single else results


def component(
    name: str,
    *,
    life: Any = None,
    rate: float | None = None,
    probability: float | None = None,
    repair: Any = None,
    test_interval: float | None = None,
    first_test: float | None = None,
) -> Node:
    """A basic event of a fault tree. Join such events with `&` and `|`, and pass the top event to `check`.

    It fails after its `life`, or at a constant `rate`, or has failed from the start with some `probability`. A `life`
    and a `repair` are SciPy distributions or fixed numbers. With a `test_interval`, a failure is found only at the
    next test, and the repair begins there or takes no time. The `first_test` comes after one interval by default.
    None and NaN stand for a value that is not given, as in the empty cell of a table.
    """
    from bluemoon.trees import building

    return building.component(name, life, rate, probability, repair, test_interval, first_test)


def at_least(count: int, parts: Iterable[Node]) -> Node:
    """It fails when so many of the parts have. With 1 it is an OR gate, and with their number an AND gate."""
    from bluemoon.trees import building

    return building.at_least(count, parts)


def spare(primary: Node, *spares: Node, dormancy: float = 0.0) -> Node:
    """It uses the first of its parts that works, and fails when none is left. Other such gates may share the spares.

    While it is not in use, a spare wears at `dormancy` times its usual pace: 0 is cold, and 1 is hot.
    """
    from bluemoon.trees import building

    return building.spare(primary, spares, dormancy)


def priority_and(*parts: Node) -> Node:
    """It fails when all the parts have, and in this order. Parts that fail at the same instant are in order."""
    from bluemoon.trees import building

    return building.priority_and(parts)


def common_cause(parts: Iterable[Node], *, beta: float, name: str | None = None) -> list[Node]:
    """The same components, with the share `beta` of their failures made by one cause that fails them all.

    That is the beta-factor model. The cause is a basic event, which is tested and repaired as the parts are. Where
    their rates or probabilities differ, its own is `beta` times their geometric mean. Use the returned parts in place
    of the given ones.
    """
    from bluemoon.trees import building

    return building.common_cause(parts, beta, name)


def reach_probability(
    simulator: Any,
    target: Callable[[Any], Any] | None = None,
    importance: Callable[[Any], Any] | None = None,
    *,
    margin: Callable[[Any], Any] | None = None,
    avoid: Callable[[Any], Any] | None = None,
    max_steps: int | None = None,
    **options: Any,
) -> Result:
    """Estimate the probability that a simulator's margin falls to zero or less, within `max_steps`.

    `simulator` is a generator function that takes `rng`, runs one path, and yields its margin as it goes. The path
    ends when it returns. `rng` has the methods of NumPy's Generator, and must be the only source of randomness.

    Or `simulator.initial(count, rng)` returns an array with a row for each path, and `simulator.step(states, rng)` the
    next such array. A state must hold all that the future depends on. `margin` then gives a number for each state, and
    `avoid` a Boolean that ends the path. In place of a margin, `target` gives a Boolean for the event, and `importance`
    a number that is higher nearer to it.

    The simulator is called from one thread. With `workers`, it is called in so many processes.
    """
    from bluemoon.problems.simulator.check import answer_simulator

    measures = {"margin": margin, "target": target, "importance": importance, "avoid": avoid}
    with _Outputs(options) as outputs:
        checked = replace(Options.of(**{"workers": 1} | options), is_reported=outputs.files.report is not None)
        result = answer_simulator(simulator, measures, max_steps, checked, outputs.show)
    return outputs.written(result, "a simulator", simulator, type(simulator), *measures.values())


def failure_probability(
    limit_state: Callable[..., Any],
    inputs: Mapping[str, Any],
    *,
    correlation: Any = None,
    vectorized: bool | None = None,
    max_calls: int | None = None,
    on_error: str = "raise",
    progress: bool | None = None,
    **options: Any,
) -> FunctionResult:
    """Estimate the probability that `limit_state` is zero or less. It takes one array for each input, by name.

    `inputs` are SciPy distributions, or numbers. `correlation` joins them by a Gaussian copula: a matrix in their
    order, or numbers by pair of names. The function returns a margin, or a dictionary with one for each way to fail.
    A function of single numbers is recognised, or declared with `vectorized=False`. It is called from one thread
    unless `workers` is given, and at no more than `max_calls` points; if those are few, a surrogate guides them.
    A NaN or an exception that is likely enough to matter is raised, or counts as failure with `on_error="fail"`.
    """
    from bluemoon.problems.function.check import CallSettings, answer_limit_state

    settings = CallSettings(vectorized=vectorized, max_calls=max_calls, on_error=on_error, progress=progress)
    outputs = _Outputs(options)
    result = answer_limit_state(limit_state, inputs, correlation, settings, Options.of(**{"workers": 1} | options))
    return outputs.written(result, "a function", limit_state)


def from_moments(family: str, mean: float, deviation: float) -> Any:
    """The frozen SciPy distribution with this mean and standard deviation.

    `family` is "normal", "lognormal", "gumbel" (of largest values), "weibull", "gamma" or "uniform".
    """
    from bluemoon.problems.function import moments

    return moments.from_moments(family, mean, deviation)


def expectation_bounds(
    function: Callable[..., Any], inputs: Callable[..., Mapping[str, Any]], parameters: Any, **options: Any
) -> Bounds:
    """Estimate the least and the greatest mean of `function`, over all values of the inputs' parameters.

    `inputs` takes the parameters by name and returns the distributions. `parameters` gives each a range as a tuple,
    or its possible values as a list; a list of dictionaries names whole points. Beside the keywords of
    `failure_probability` there are `start`, and for the fixed-point iteration `estimator`, `widening`, `samples`,
    `iterations` and `repetitions`.
    """
    return _function_bounds(function, inputs, parameters, False, options)


def failure_bounds(
    limit_state: Callable[..., Any], inputs: Callable[..., Mapping[str, Any]], parameters: Any, **options: Any
) -> Bounds:
    """As `expectation_bounds`, for the probability that `limit_state` is zero or less."""
    return _function_bounds(limit_state, inputs, parameters, True, options)


def _function_bounds(
    function: Any, inputs: Any, parameters: Any, is_limit_state: bool, options: dict[str, Any]
) -> Bounds:
    from bluemoon.problems.function.bounds import FunctionBounds

    progress, outputs = options.get("progress"), _Outputs(options)
    bounds = FunctionBounds(function, inputs, parameters, is_limit_state, options | {"progress": progress}).answer()
    return outputs.written(bounds, "a function", function, inputs)


def estimate_many(
    oracle: Callable[[Any], Any],
    probabilities: Sequence[float] | Mapping[str, float],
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

    If `probabilities` is a dictionary, the results name the causes by its keys. The columns are in its order, and the
    oracle can also take one by its name, as in `failed["pump"]`.
    """
    from bluemoon.problems.events.check import answer_oracle
    from bluemoon.problems.events.problem import EventSettings

    with _Outputs(options) as outputs:
        settings, checked = EventSettings(joint, batch, similarity), Options.of(**{"workers": 1} | options)
        results = answer_oracle(oracle, probabilities, targets, vectorized, settings, checked, outputs.show)
    return outputs.written(results, "many events", oracle)


def network_risk(
    network: Any,
    demands: Any = None,
    *,
    directed: bool = False,
    failure_probability: float | tuple[float, float] | None = None,
    node_failure_probability: float | tuple[float, float] | None = None,
    nodes: Path | Mapping[Any, float] | None = None,
    groups: Path | Mapping[Any, float] | None = None,
    capacity: float | None = None,
    headroom: float | None = None,
    target: float | None = None,
    routing: str = "shortest",
    connectivity: bool = False,
    shared_capacity: bool = False,
    joint: bool = False,
    **options: Any,
) -> Results:
    """Estimate how likely each flow is to be cut off or to get less than its demand. Gives `FlowResult`s, worst first.

    `network` is a NetworkX graph, a file that `bluemoon network` reads, or a topohub name. `demands` is a file, a list
    of (source, target, demand), or a dictionary by pair or by source and then target. The keywords are the options
    of `bluemoon network`. If any probability is a range, as a tuple, each flow gets `Bounds`.
    """
    from bluemoon.problems.events.problem import EventSettings
    from bluemoon.problems.network.check import network_results
    from bluemoon.readers.network.assembly import Settings, read_network

    settings = Settings(
        directed=directed, failure_probability=failure_probability, node_failure_probability=node_failure_probability,
        nodes=nodes, groups=groups, capacity=capacity, headroom=headroom, target=target, routing=routing,
        connectivity=connectivity, shared_capacity=shared_capacity,
    )  # fmt: skip
    with _Outputs(options, [network, demands, nodes, groups]) as outputs:
        started, checked = time.monotonic(), Options.of(**options)
        loaded, spent = read_network(network, demands, settings), time.monotonic() - started
        results = network_results(loaded, settings.headroom, EventSettings(joint), checked, outputs.show, spent)
    return outputs.written(results, network if isinstance(network, str) else "a network")


class _Outputs:
    """Takes `report`, `csv` and `progress` out of the options. Leaving it clears the line of progress."""

    def __init__(self, options: dict[str, Any], inputs: Sequence[Any] = ()) -> None:
        self.files = Files(options.pop("csv", None), options.pop("report", None), options.get("checkpoint"), inputs)
        self._line = StatusLine(options.pop("progress", None))
        self.show = self._line.show_runs if self._line.is_on else None

    def __enter__(self) -> _Outputs:
        return self

    def __exit__(self, *_: object) -> None:
        self._line.clear()

    def written(self, answer: Answer, subject: str, *functions: Any) -> Answer:
        """Raises an interrupt again, once what was known at that moment has been kept and shown."""
        results = answer if isinstance(answer, Results) else Results([answer])
        if functions and self.files.report is not None:
            from bluemoon.report.record import texts_of

            results._texts = texts_of(functions)
        self.files.write(results, subject)
        if any(INTERRUPTED in result.warnings for result in results_in(answer)):
            print(answer)
            raise KeyboardInterrupt
        return answer
