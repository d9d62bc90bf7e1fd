"""Private, except for the functions that the package exports. Wiring only."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

from bluemoon.errors import InvalidInputError
from bluemoon.options import Options
from bluemoon.results import Result, Results

Path = str | os.PathLike[str]


def check(
    model: Path,
    property: str | Sequence[str] | None = None,
    *,
    properties_file: Path | None = None,
    constants: Mapping[str, Any] | None = None,
    **options: Any,
) -> Any:
    """Estimate the probability of a property of a PRISM model.

    `property` is a property's text, its name in `properties_file`, a list of these, or None for all in the file.
    A constant is a number, a Boolean, or a sweep: a list, a range, or text such as "8:4:16". The options are
    `method`, `levels`, `importance`, `compose`, `rel_error`, `confidence`, `time_limit`, `seed` and `workers`.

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
    results = Results(checker.results(wanted, constants or {}))
    if checker.interrupted:
        print(results)
        raise KeyboardInterrupt
    result: Result | Results = results[0] if single else results
    return result
