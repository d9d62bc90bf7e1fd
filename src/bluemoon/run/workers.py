"""Where independent pieces of work are done."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from bluemoon.options import Options
from bluemoon.protocols import Workers


class Threads:
    def __init__(self, count: int) -> None:
        self.count = count

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        if self.count == 1 or len(items) <= 1:
            return [function(item) for item in items]
        with ThreadPoolExecutor(self.count, "bluemoon-worker") as pool:
            try:
                return list(pool.map(function, items))
            finally:
                pool.shutdown(cancel_futures=True)


def workers_for(options: Options) -> Workers:
    return Threads(options.workers)
