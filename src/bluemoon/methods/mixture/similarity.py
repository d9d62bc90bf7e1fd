"""How alike two proposals are: xi is the largest ratio between their densities."""

from __future__ import annotations

import numpy as np

from bluemoon.protocols import Array


def similarity(ratios: Array) -> Array:
    """By pair of arms, over these samples. Over all possible samples it is exact, and otherwise a lower bound."""
    logs = np.log(np.maximum(ratios, 1e-300))
    return np.exp(
        np.array([abs(logs - logs[:, [arm]]).max(axis=0, initial=0) for arm in range(logs.shape[1])]).clip(0, 700)
    )


def groups(xi: Array, most: float) -> list[list[int]]:
    """Sets of arms within `most` of each other, the largest first. They are grown greedily."""
    near, left, found = xi <= most, np.ones(len(xi), bool), []
    while left.any():
        group, open_ = [], left.copy()
        while open_.any():
            arm = int(np.where(open_, near[:, open_].sum(axis=1), -1).argmax())
            group.append(arm)
            left[arm] = open_[arm] = False
            open_ &= near[arm]
        found.append(sorted(group))
    return sorted(found, key=len, reverse=True)
