"""The cases with known answers that are kept outside the repository."""

import shlex
import tomllib

import pytest
from support import SHARED, assert_holds, needs_shared

from bluemoon.cli.arguments import parse_command
from bluemoon.readers.constants import split_definitions

SUITES = ["splitting", "sampling", "auto", "timed"]
CASES = {
    f"{suite}-{name}": case
    for suite in (SUITES if SHARED.is_dir() else [])
    for name, case in tomllib.loads((SHARED / f"{suite}.toml").read_text()).items()
    if "exact" in case
}


@needs_shared
@pytest.mark.parametrize("name", CASES or ["absent"])
def test_case(name):
    case = CASES[name]
    given = parse_command(["check", "model", *shlex.split(case.get("flags", ""))])
    options = {key: getattr(given, key) for key in ("method", "levels", "importance")}
    constants = split_definitions(given.constants)
    assert_holds(SHARED / case["model"], case["property"], case["exact"], 0.25, constants=constants, **options)
