"""What a result tells an engineer besides the probability: design points, and the shares of inputs and margins."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bluemoon.problems.function.descent import descend, fails
from bluemoon.problems.function.response import Response
from bluemoon.protocols import Array, Job, NormalFunction

_REACH = 0.6  # a failed point belongs to a design point if it lies at least this share of the way out along it
_BEHIND = 0.995  # likewise, for there to be no need to look for a nearer one
_LEAST_SHARE = 0.002  # of the probability, for a design point that is reported
_MOST_UNEXPLAINED = 0.01  # of the probability, beyond which more design points are looked for
_MOST_DESCENTS = 12
_SAME = 1.0  # deviations between two design points that are reported as one: a descent can end early in a flat valley
_ENOUGH_EXPLAINED = 0.9  # for the importance to be taken from design points, which have no sampling noise


def more_design_points(
    function: NormalFunction, known: list[Array], points: Array, weights: Array, may_go_on: Callable[[], bool], job: Job
) -> None:
    """Adds those of the failed points that belong to none that is known."""
    waiting = np.ones(len(points), bool)
    for number in range(_MOST_DESCENTS):
        waiting &= _owners(points, known, _BEHIND) < 0
        if weights[waiting].sum() < _MOST_UNEXPLAINED or not may_go_on():
            return
        if not number and fails(function, 0 * points[0], job):
            return
        hit = points[waiting][(points[waiting] ** 2).sum(axis=1).argmin()]
        waiting &= _owners(points, [hit], _BEHIND) < 0
        if fails(function, hit, job):  # a surrogate may disagree
            found = descend(function, hit, job).point
            known += [found] * all(np.linalg.norm(found - other) > _SAME for other in known)


def findings(response: Response, design_points: Sequence[Array], points: Array, weights: Array) -> dict[str, Any]:
    """The fields of a result. `points` are failed ones, whose `weights` sum to one."""
    inputs, owners = response.inputs, _owners(points, design_points)
    shares = np.bincount(owners + 1, weights, len(design_points) + 1)[1:]
    listed = [
        {
            "inputs": inputs.named(response.values(design_points[number][None])[0]),
            "deviations": dict(zip(inputs.names, inputs.mixed(design_points[number]).tolist(), strict=True)),
            "beta": float(np.linalg.norm(design_points[number])),
            "share": float(shares[number]),
        }
        for number in np.argsort(-shares, kind="stable")
        if shares[number] >= _LEAST_SHARE
    ]
    if shares.sum() >= _ENOUGH_EXPLAINED:
        squares = inputs.influences(np.array(design_points)) ** 2
        importance = shares @ (squares / squares.sum(axis=1, keepdims=True))
    else:
        # Behind a plane, an input's mean square exceeds its usual one in proportion to its squared direction cosine.
        usual = (inputs.influences(np.eye(response.size)) ** 2).sum(axis=0)
        importance = abs(weights @ inputs.influences(points) ** 2 - usual)
    fields = {"design_points": listed, "importance": _shares(inputs.names, importance)}
    if response.function.modes:
        failed = response.failed_modes(points)
        parts = weights @ (failed / np.maximum(failed.sum(axis=1, keepdims=True), 1))
        fields["modes"] = dict(zip(response.function.modes, parts.tolist(), strict=True))
    return fields


def _shares(names: Sequence[str], amounts: Array) -> dict[str, float]:
    return dict(zip(names, (amounts / amounts.sum()).tolist(), strict=True))


def _owners(points: Array, design_points: Sequence[Array], reach: float = _REACH) -> Array:
    """For each point, the number of the design point that it lies furthest beyond, or -1."""
    if not design_points:
        return np.full(len(points), -1)
    centres = np.array(design_points)
    reaches = points @ centres.T / (centres**2).sum(axis=1)
    return np.where(reaches.max(axis=1) >= reach, reaches.argmax(axis=1), -1)
