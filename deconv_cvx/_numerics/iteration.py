"""Adaptive bisection and the damped Newton step, each for whatever needs it."""

from collections.abc import Callable

import numpy as np

from deconv_cvx._types import Floats, Mask

# From cells, and whether this is the last pass: what was found, which to keep, and which to split.
Examine = Callable[[Floats, bool], tuple[Floats, Mask, Mask]]


def _halves(low: Floats, high: Floats) -> Floats:
    return (low + (high - low) / 2)[None]


def bisect(
    examine: Examine,
    cells: Floats,
    passes: int,
    cuts: Callable[[Floats, Floats], Floats] = _halves,
) -> Floats:
    """Split cells until each is settled, and return what was found on those kept, in order.

    A cell is a column that starts with its two ends. What is found starts with as many rows again,
    which its parts inherit. The first parts of all the cells then come before the second parts.
    """
    settled = []
    for remaining in range(passes, -1, -1):
        found, kept, split = examine(cells, not remaining)
        split = split & (remaining > 0)
        settled.append(found[:, kept & ~split])
        if not split.any():
            break
        low, high = found[:2, split]
        edges = np.vstack([low, cuts(low, high), high])
        cells = np.tile(found[: len(cells), split], len(edges) - 1)
        cells[:2] = edges[:-1].ravel(), edges[1:].ravel()
    found = np.hstack(settled)
    return found[:, np.argsort(found[0], kind="stable")]


def both_halves(flags: Mask) -> Mask:
    """Within `bisect`, where a cell and the other half of its parent are both flagged."""
    return flags & np.roll(flags, len(flags) // 2)


def damped_step(
    objective: Callable[[Floats], float], x: Floats, value: float, step: Floats, gain: float
) -> tuple[Floats, float] | None:
    """Shorten a step until the objective rises by a tenth of the `gain` that its slope promises.

    That is Armijo's rule. It gives the new point and value, or None if no length will do.
    """
    for length in 0.4 ** np.arange(10):
        moved = x + length * step
        trial = objective(moved)
        if trial > value + length * gain / 10:
            return moved, trial
    return None
