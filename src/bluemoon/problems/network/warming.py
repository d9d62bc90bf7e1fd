"""Having the routines for networks compiled without overrunning a short time limit.

Compiling cannot be stopped, and what a stopped run had compiled would be lost. So another process does it, and goes on
for the next run if this one cannot wait.
"""

from __future__ import annotations

import os
import subprocess
import sys
import threading
from typing import Any

import numpy as np
from numba.core import event

from bluemoon.model.network import Arc, Cause, Flow, Network
from bluemoon.problems.network import compiling
from bluemoon.problems.network.connectivity import Connectivity
from bluemoon.problems.network.router import Router
from bluemoon.problems.network.separating import Separator

_AMPLE_SECONDS = 20.0  # several times what compiling takes


class _UncompiledError(Exception):
    pass


class _Refusal(event.Listener):
    """Numba reports only what it has not found in its cache."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def on_start(self, _: Any) -> None:
        if threading.get_ident() == self._thread:
            raise _UncompiledError

    def on_end(self, _: Any) -> None:
        pass


def call_all() -> None:
    network = Network(("a", "b"), (Arc(0, 1, 1.0, 1.0),), (Cause("a-b", 0.1, 0.1, (0,)),), (Flow(0, 1, 1.0, None),))
    Router(network)
    Separator(network).sets(0, 1, np.inf, 1.0)
    Connectivity(network).system().evaluate(np.zeros((1, 1), bool))


def _is_compiled() -> bool:
    try:
        with event.install_listener("numba:compile", _Refusal()):
            call_all()
    except _UncompiledError:
        return False
    return True


def can_route_within(seconds: float) -> bool:
    """Where no other process can help, it says yes, and the run compiles for itself."""
    if seconds > _AMPLE_SECONDS or compiling.UNKEPT or getattr(sys, "frozen", False) or _is_compiled():
        return True
    try:
        process = subprocess.Popen(
            [sys.executable or "", "-P", "-c", f"import {__name__} as warming; warming.call_all()"],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
    except OSError:
        return True
    waiting = threading.Thread(target=process.wait, name="bluemoon-compiler", daemon=True)
    waiting.start()
    waiting.join(max(seconds, 0))
    return not waiting.is_alive()
