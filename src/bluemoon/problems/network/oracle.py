"""The flows of a network as the events of an oracle. Routing is cheap and flows are many, so answers are sparse."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from bluemoon.model.network import Network
from bluemoon.problems.events.oracle import Oracle, System
from bluemoon.problems.network.router import Router
from bluemoon.protocols import Array, Job, Workers
from bluemoon.run.fingerprints import digest

# Checkpoints know answers by piece, so a change to the first of these makes a resumed run route them again.
_WORK_A_PIECE, _PIECES_AT_ONCE = 0.01, 16
_MOST_BYTES_KEPT = 1 << 27


class Question(NamedTuple):
    """A judge's answer has `lead` bytes about so many `probes`, and then a bit for each of so many `events`."""

    judge: Callable[[Array], Array]
    workers: Workers
    events: int
    probes: int = 0
    lead: int = 0


class FlowOracle(Oracle):
    """Its events are some of the flows. `workers` gives those that keep their answers under a name."""

    def __init__(self, network: Network, flows: Array, workers: Callable[[str], Workers]) -> None:
        self.network, self.flows, self.router = network, flows, Router(network)
        chances, names = zip(*((cause.probability, cause.name) for cause in network.causes), strict=True)
        memory = _MOST_BYTES_KEPT / (len(flows) / 8 + max(len(chances) / 8, 200))
        cost = self.router.work_a_failure()
        super().__init__(
            System(np.array(chances), names, self.router.judge_of(flows), cost, memory=memory), workers(digest(flows))
        )
        self._named_workers, self._plain = workers, Question(self.system.evaluate, self._workers, len(flows))
        self._events, bundles = len(flows), defaultdict(list)
        for number, cause in enumerate(network.causes[each] for each in self.uncertain):
            bundles[frozenset((network.arcs[arc].source, network.arcs[arc].target) for arc in cause.arcs)].append(
                number
            )
        self.bundles = [bundle for bundle in bundles.values() if len(bundle) > 1]
        self.move_count = len(self.chances) + len(self.bundles)

    def fails_with_nothing_broken(self) -> Array:
        return np.unpackbits(super().fails_with_nothing_broken(), count=self._events).view(bool)

    def sparse(self, deviations: Array, job: Job) -> csr_array:
        return self.answered(self._plain, deviations, job)[0]

    def question(self, judge: Callable[[Array], Array], name: str, events: int, probes: int, size: int) -> Question:
        """Each probe takes `size` bytes of an answer, and so does the whole network if there are any."""
        return Question(judge, self._named_workers(name), events, probes, size * (probes + bool(probes)))

    def answered(self, question: Question, deviations: Array, job: Job) -> tuple[csr_array, Array]:
        """The events of each profile, and the bytes that lead its answer."""
        width = question.lead
        strains, counts, events = [np.zeros((0, width), np.uint8)], [np.zeros(1, int)], [np.zeros(0, np.int32)]
        for answers in self._routed(question, deviations, job):
            packed = np.ascontiguousarray(answers[:, width:])
            places = np.flatnonzero(packed != 0)
            bits = np.flatnonzero(np.unpackbits(packed.ravel()[places]).view(bool))
            rows, columns = np.divmod(8 * places[bits >> 3] + (bits & 7), 8 * packed.shape[1])
            strains.append(answers[:, :width].copy())
            counts.append(np.bincount(rows, minlength=len(answers)))
            events.append(columns.astype(np.int32))
        ends, shape = np.concatenate(counts).cumsum(), (len(deviations), question.events)
        return csr_array((np.ones(ends[-1], bool), np.concatenate(events), ends), shape), np.concatenate(strains)

    def _asked(self, deviations: Array, job: Job) -> Iterable[bytes]:
        return (row.tobytes() for answers in self._routed(self._plain, deviations, job) for row in answers)

    def _routed(self, question: Question, deviations: Array, job: Job) -> Iterator[Array]:
        """A profile costs as much as the failures in which it differs from the one before."""
        profiles, cost = self.profiles(deviations), self.system.seconds_a_profile
        judge, workers = question.judge, question.workers
        new = np.concatenate([np.ones(len(profiles[:1])), np.count_nonzero(profiles[1:] > profiles[:-1], axis=1)])
        work = (cost * np.clip(new, 1, 15) + 4e-8 * question.probes).cumsum()
        pieces = np.split(profiles, np.flatnonzero(np.diff(work // max(_WORK_A_PIECE, 100 * cost))) + 1)
        at_once = _PIECES_AT_ONCE * workers.count
        for first in range(0, len(pieces) if len(profiles) else 0, at_once):
            job.token.check()
            answers = np.concatenate(workers.map(judge, pieces[first : first + at_once]))
            self.calls += len(answers)
            yield answers
        job.work += work[-1] if len(work) else 0.0
