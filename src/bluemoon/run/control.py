"""Running a computation under a time limit, with progress, and with Ctrl-C as a request to stop."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress

from bluemoon.protocols import StoppedError, Switch

_TICK = 0.1


class Control:
    def __init__(self, time_limit: float) -> None:
        self.interrupted = False
        self._time_limit = time_limit
        self._switches: list[Switch] = []
        self._stopped = False
        self._lock = threading.Lock()

    @classmethod
    def under(cls, outer: Switch) -> Control:
        """For work within work: it stops when that switch is thrown."""
        control = cls(math.inf)
        outer.dependants.append(control._stop)
        outer.check()
        return control

    def switch(self) -> Switch:
        """A switch that its owner may throw, and that is thrown when everything stops."""
        switch = Switch()
        with self._lock:
            self._switches.append(switch)
            if self._stopped:
                switch.throw()
        return switch

    def _stop(self) -> None:
        with self._lock:
            self._stopped = True
            for switch in self._switches:
                switch.throw()

    def supervise(self, work: Callable[[], None], tick: Callable[[float], None] | None = None) -> None:
        """Runs `work` on another thread, since a signal cannot reach one that is in native code."""
        started = time.monotonic()
        with ThreadPoolExecutor(1, "bluemoon") as pool:
            try:
                future = pool.submit(work)
                while (left := started + self._time_limit - time.monotonic()) > 0:
                    if wait([future], min(left, _TICK)).done:
                        break
                    if tick is not None:
                        tick(time.monotonic() - started)
            except KeyboardInterrupt:
                self.interrupted = True
            finally:
                self._stop()
            with suppress(StoppedError):
                future.result()
