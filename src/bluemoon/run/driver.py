"""Drawing batches on several workers and merging them in order, so that the workers do not affect the answer."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Generator

import numpy as np

from bluemoon.options import Options
from bluemoon.protocols import Job, Sampler, Samples, Switch
from bluemoon.run.workers import workers_for

_BATCHES_A_DOUBLING = 8
_MOST_DOUBLINGS = 3


def job_for(seed: int, stream: tuple[int, ...], switch: Switch) -> Job:
    return Job(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=stream)), switch)


def _draw(sampler: Sampler, seed: int, stream: int, switch: Switch, index: int) -> tuple[Samples, Job]:
    job = job_for(seed, (stream, index), switch)
    return sampler.draw(sampler.batch_size << min(index // _BATCHES_A_DOUBLING, _MOST_DOUBLINGS), job), job


def batches(
    sampler: Sampler, options: Options, stream: int, first: int, switch: Switch
) -> Generator[tuple[Samples, Job]]:
    """An endless series. Closing it abandons the batches drawn ahead."""
    draw = functools.partial(_draw, sampler, options.seed, stream, switch)
    return workers_for(options, switch).stream(draw, itertools.count(first))
