"""A compiled program, called on NumPy arrays."""

from __future__ import annotations

import ctypes
import functools
import itertools
import math
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from bluemoon.engine.native import dense, jit, picking, routines
from bluemoon.engine.native.loop import ARGUMENTS, LoopBuilder
from bluemoon.engine.native.program import OUTCOME, Program
from bluemoon.engine.native.threads import together
from bluemoon.model.expression import Expr, Variable, postorder
from bluemoon.protocols import Array, Job, Outcome

_EVERY_OUTCOME = (1 << len(Outcome)) - 1
# In work units, and so about the seconds that each takes on one core with AVX-512. A call and a row include the NumPy
# work that splitting does around them.
_CALL_COST, _ROW_COST, _PATH_COST, _OPERATION_COST = 8e-5, 8e-8, 2e-9, 3.5e-11
_LEAST_SHARED = 2e-5  # for one step of a thread's rows: most calls take several, and handing over costs about as much
_PICK_COST = 4e-10  # for each branch of a tilted selection: about twelve plain operations
_WEIGHT_COST = 2e-11  # of a network: a fused multiply-add on sixteen floats takes about a cycle
# A long kernel takes seconds to optimise, so that waits until it has run for half that time. Both forms give the same
# paths, so the clock changes only the speed.
_LINES_OPTIMISED_AT_ONCE, _PATIENCE_A_LINE = 5000, 8e-5
_PATIENCE_WITH_NETWORK = 10  # most of the time is then spent in the network, which is optimised from the start

# In plain operations. The dearest are calls to the C library, a lane at a time.
_DEAR = {
    "div": 4,
    "lookup": 12,
    "quick_ln": 20,
    "exp": 30,
    "ln": 150,
    "sin": 250,
    "cos": 250,
    "pow": 400,
    "retry": 1500,
}


def _plain_operations(nodes: Iterable[Expr]) -> int:
    return sum(
        _plain_operations(postorder(node.payload.results)) if node.op == "call" else _DEAR.get(node.op, bool(node.args))
        for node in nodes
    )


def _lanes_for(operations: int) -> int:
    """Wide vectors hide the latency of a short step, but spill the registers of a long one."""
    return 32 if operations < 100 else 16 if operations < 600 else 8


class Trace(NamedTuple):
    """Every state of some paths, one path after another; how many each has; and each path's row at its end."""

    states: Array
    lengths: Array
    last: Array


class Kernel:
    """A path depends only on its start, the key and its number: not on the lanes, the CPU or other paths."""

    def __init__(
        self,
        program: Program,
        on_fault: Callable[[Kernel, Array], Exception],
        lanes: int | None = None,
        optimise: bool = True,
    ) -> None:
        nodes = list(postorder(program.step.values()))
        self.operations = sum(1 for node in nodes if node.args)
        self.columns: dict[Variable, int] = {column: index for index, column in enumerate(program.start)}
        networks = [node.payload.sizes for node in nodes if node.op == "network"]
        self._lanes, self._has_network = lanes or (16 if networks else _lanes_for(self.operations)), bool(networks)
        builder = LoopBuilder(program, self._lanes)
        self._text = builder.text()
        self._tables = [np.ascontiguousarray(table.values) for table in builder.linked.tables]
        self._routines = list(builder.linked.routines.values())
        lines = self._text.count("\n")
        self._optimise = optimise and lines < _LINES_OPTIMISED_AT_ONCE and not networks
        is_deferred = optimise and not self._optimise and lines < jit.MOST_LINES_OPTIMISED
        self._patience = lines * _PATIENCE_A_LINE if is_deferred else math.inf
        self._patience *= _PATIENCE_WITH_NETWORK * max(lines / _LINES_OPTIMISED_AT_ONCE, 1) if networks else 1
        self._load()
        self._summary = program.summary
        self._step_cost = _plain_operations(nodes) * _OPERATION_COST
        self._step_cost += sum(a * b for sizes in networks for a, b in itertools.pairwise(sizes)) * _WEIGHT_COST
        picked = sum(node.payload.count for node in nodes if node.op == "pick")
        self._step_cost += picked * _PICK_COST
        self._on_fault = on_fault

    def _load(self) -> None:
        if self._has_network:
            dense.load(self._lanes)
            picking.load(self._lanes)
        for name, text in self._routines:
            routines.load(name, text)
        self._run = jit.load(self._text, "run", tuple(ARGUMENTS.values()), optimise=self._optimise)
        self._table_addresses = np.array([table.ctypes.data for table in self._tables], dtype=np.uint64)

    def __getstate__(self) -> dict[str, Any]:
        """It travels as IR, and each machine compiles that for its own CPU."""
        return {name: value for name, value in vars(self).items() if name != "_run"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._load()

    def advance(self, rows: Array, parameters: Array, job: Job) -> None:
        """Go on from these rows, in place."""
        assert rows.flags.c_contiguous and rows.dtype == np.float64 and rows.shape[1] == len(self.columns)
        threads = min(job.threads, int(len(rows) * self._step_cost / _LEAST_SHARED), len(rows) // (4 * self._lanes))
        self._call(len(rows), job.key(), parameters, job, rows, given=True, threads=threads)
        faulty = rows[:, self.columns[OUTCOME]] == Outcome.FAULT
        if faulty.any():
            raise self._on_fault(self, rows[faulty.argmax()])

    def run(
        self,
        count: int,
        key: int,
        parameters: Array,
        job: Job,
        wanted: Iterable[Outcome] = Outcome,
        whole: bool = False,
    ) -> tuple[Array, Array]:
        """Run new paths. Returns the numbers of those that ended as wanted, in order, and their last rows."""
        rows = np.empty((count, len(self.columns) if whole else self._summary))
        mask = sum(1 << outcome for outcome in {*wanted, Outcome.FAULT})
        numbers = np.flatnonzero(self._call(count, key, parameters, job, rows, wanted=mask))
        rows = rows if len(numbers) == count else rows.take(numbers, axis=0)
        faulty = rows[:, self.columns[OUTCOME]] == Outcome.FAULT
        if faulty.any():
            raise self._on_fault(self, self._replay(numbers[faulty][:1], key, parameters, job)[0])
        return numbers, rows

    def trace(self, numbers: Array, most_steps: Array, count: int, key: int, parameters: Array, job: Job) -> Trace:
        """Replays some of the `count` paths of an earlier run. None of them may take more steps than stated."""
        room = most_steps.astype(np.int64) + 1
        first = room.cumsum() - room
        states, cursors = np.empty((room.sum(), len(self.columns))), first.copy()
        last = self._replay(numbers, key, parameters, job, (states, cursors))
        used = np.arange(len(states)) < cursors.repeat(room)
        return Trace(states if used.all() else states[used], cursors - first, last)

    def _replay(
        self, numbers: Array, key: int, parameters: Array, job: Job, trace: tuple[Array, Array] | None = None
    ) -> Array:
        rows = np.empty((len(numbers), len(self.columns)))
        self._call(len(rows), key, parameters, job, rows, numbers=numbers.astype(np.int32), trace=trace)
        return rows

    def _call(
        self,
        count: int,
        key: int,
        parameters: Array,
        job: Job,
        rows: Array,
        given: bool = False,
        wanted: int = _EVERY_OUTCOME,
        numbers: Array | None = None,
        trace: tuple[Array, Array] | None = None,
        threads: int = 1,
    ) -> Array:
        written, started = np.zeros(count, bool), time.perf_counter()

        def run(first: int, end: int, numbers: Array | None) -> int:
            steps = ctypes.c_int64()
            self._run(
                end - first,
                key,
                None if numbers is None else numbers.ctypes.data,
                given,
                rows[first:].ctypes.data,
                rows.shape[1],
                wanted,
                written[first:].ctypes.data,
                *((None, None) if trace is None else (array.ctypes.data for array in trace)),
                parameters.ctypes.data,
                self._table_addresses.ctypes.data,
                ctypes.addressof(job.token.cell),
                ctypes.addressof(steps),
            )
            return steps.value

        if threads > 1:
            spans = itertools.pairwise(count * n // threads for n in range(threads + 1))
            steps = sum(together([functools.partial(run, *span, np.arange(*span, dtype=np.int32)) for span in spans]))
        else:
            steps = run(0, count, numbers)
        job.token.check()
        self._patience -= time.perf_counter() - started
        if self._patience < 0:
            self._optimise, self._patience = True, math.inf
            self._run = jit.load(self._text, "run", tuple(ARGUMENTS.values()))
        job.steps += steps
        job.overhead += _CALL_COST
        job.work += _CALL_COST + count * (_ROW_COST if given else _PATH_COST) + (steps + count) * self._step_cost
        return written
