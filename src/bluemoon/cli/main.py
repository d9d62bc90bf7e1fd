"""Running a command. Heavy imports wait until one needs them, so that --help is instant."""

from __future__ import annotations

import atexit
import ctypes
import gc
import io
import os
import shlex
import sys
import time
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from bluemoon.cli.arguments import options_of, parse_command
from bluemoon.cli.output import INTERRUPTED, INVALID, Output, complain
from bluemoon.errors import BluemoonError, InvalidInputError

_BROKEN_PIPE = 141
_ALLOCATOR = {-1: 1 << 28, -3: 1 << 25, -8: 1}  # M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX


@contextmanager
def _importing() -> Iterator[None]:
    """What modules make is never garbage, so it is not searched."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.unfreeze()  # this makes them old objects
        gc.enable()


def _check(arguments: Namespace) -> int:
    with _importing():
        from bluemoon.problems.checkers import bounds_checker_for, checker_for
        from bluemoon.readers.constants import is_sweep, split_definitions
        from bluemoon.readers.formats import open_study
        from bluemoon.report.terminal import describe_reading

    options = options_of(arguments)
    output = Output(arguments, [arguments.model, arguments.properties])
    study = open_study(arguments.model, arguments.properties)
    constants, progress = split_definitions(arguments.constants), output.progress if output.wants_progress else None
    if arguments.command == "check" and arguments.report is not None:  # a report shows why the event happens
        options = replace(options, is_reported=True)
    output.is_sweep = any(map(is_sweep, constants.values()))
    checker: Any
    if arguments.command == "bounds":
        checker = bounds_checker_for(study, options, progress)
        lines, answers = checker.reading(constants), checker.bounds(arguments.property, constants)
    else:
        checker = checker_for(study, options, True, progress)
        lines, answers = checker.reading(constants), checker.results(arguments.property, constants)
    output.results._reading = " ".join(lines)
    for line in lines:
        print(describe_reading([line], []), file=sys.stderr, flush=True)
    try:
        for answer in answers:
            output.add(answer)
    finally:
        if arguments.report is not None:
            checker.put_record(output.results)
        output.finish()
    return output.exit_status()


def _network(arguments: Namespace) -> int:
    started = time.monotonic()
    from bluemoon.problems.events.problem import EventSettings
    from bluemoon.problems.network.check import network_results
    from bluemoon.readers.network.assembly import Settings, read_network
    from bluemoon.report.terminal import describe_reading

    options = options_of(arguments)
    files = [arguments.links, arguments.demands, arguments.nodes, arguments.groups]
    output = Output(arguments, [Path(file) for file in files if file])
    settings = Settings(**{field.name: getattr(arguments, field.name) for field in fields(Settings)})
    network = read_network(arguments.links, arguments.demands, settings)
    print(describe_reading(network.understood, network.warnings), file=sys.stderr, flush=True)
    progress = output.progress if output.wants_progress else None
    spent = time.monotonic() - started + output.seconds_to_write(len(network.flows))
    try:
        asked = EventSettings(joint=arguments.joint)
        output.add_all(network_results(network, settings.headroom, asked, options, progress, spent))
    finally:
        output.finish()
    return output.exit_status()


def _example(arguments: Namespace) -> int:
    from bluemoon.cli import examples

    if arguments.name is None:
        for name, entry in examples.catalogue().items():
            print(f"{name:12} {entry.about}")
        return 0
    example = examples.find(arguments.name)
    if example.is_program and arguments.rest:
        raise InvalidInputError(
            f"the example '{arguments.name}' is a Python program, and takes no options. Edit its copy."
        )
    words, notes = example.copied_here()
    if example.is_program:
        print(*notes, f"$ {shlex.join(words)}", sep="\n", file=sys.stderr)
        return examples.run_program(words[1])
    print(*notes, f"$ bluemoon {shlex.join(words + arguments.rest)}", sep="\n", file=sys.stderr)
    return run(words + arguments.rest)


def run(words: Sequence[str]) -> int:
    arguments = parse_command(words)
    arguments.words = list(words)
    if arguments.version:
        from importlib.metadata import version

        print(f"bluemoon {version('bluemoon')}")
        return 0
    try:
        return {"check": _check, "bounds": _check, "network": _network, "example": _example}[arguments.command](
            arguments
        )
    except BluemoonError as error:
        complain(error)
        return INVALID
    except KeyboardInterrupt:
        return INTERRUPTED


def _keep_freed_memory() -> None:
    """The GNU C library hands large arrays back to the system, which then has to clear them again for the next."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for setting, value in _ALLOCATOR.items():
            mallopt(setting, value)


def _leave(status: int) -> None:
    """Without taking the model and the modules apart, object by object."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(status)


def main() -> None:
    # No matrix here is large enough to repay the start of a thread pool.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # a large model is many small objects that stay, and would be searched again and again
    sys.setswitchinterval(0.001)  # the compiler's thread waits this long for the GIL after each call of LLVM
    _keep_freed_memory()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    status = None
    atexit.register(lambda: status is None or _leave(status))  # it runs after all that are registered later
    try:
        status = run(sys.argv[1:])
        if (jit := sys.modules.get("bluemoon.engine.native.jit")) and jit.is_compiling():
            _leave(status)  # an ordinary exit would wait for a kernel that is no longer wanted
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = _BROKEN_PIPE
    sys.exit(status)
