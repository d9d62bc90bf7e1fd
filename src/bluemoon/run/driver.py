"""Drawing batches on several threads and merging them in order, so that the workers do not affect the answer."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Generator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from bluemoon.protocols import Job, Sampler, Samples, Switch

_BATCHES_A_DOUBLING = 8
_MOST_DOUBLINGS = 3


def job_for(seed: int, stream: tuple[int, ...], switch: Switch) -> Job:
    return Job(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream)), switch)


def _draw(sampler: Sampler, seed: int, stream: int, index: int, switch: Switch) -> tuple[Samples, Job]:
    job = job_for(seed, (stream, index), switch)
    return sampler.draw(sampler.batch_size << min(index // _BATCHES_A_DOUBLING, _MOST_DOUBLINGS), job), job


def batches(sampler: Sampler, seed: int, stream: int, workers: int, switch: Switch) -> Generator[tuple[Samples, Job]]:
    """An endless series. Closing it throws the switch, which abandons the batches drawn ahead."""
    with ThreadPoolExecutor(workers, "bluemoon-worker") as pool:
        ahead: deque[Future[tuple[Samples, Job]]] = deque()
        try:
            for index in itertools.count():
                ahead.append(pool.submit(_draw, sampler, seed, stream, index, switch))
                if len(ahead) >= 2 * workers:
                    yield ahead.popleft().result()
        finally:
            switch.throw()
            pool.shutdown(cancel_futures=True)
