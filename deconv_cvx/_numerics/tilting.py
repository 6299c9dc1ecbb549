"""Scale the parts of a density as little as possible, so that it meets some linear constraints."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from deconv_cvx._types import Floats, Mask

# The dual of the least-distance problem fits exactly only if the constraints have no solution.
_EXACT_FIT = 1e-7


@dataclass(frozen=True, eq=False)
class Parts:
    """Non-negative parts of a vector of heights, which can be scaled without harm to its shape.

    They are the heights themselves. But among the first `shaped`, which rise up to the index `peak`
    and fall from the next, they are the steps from each end inwards (Khintchine's layers).
    """

    shaped: int = 0
    peak: int = -1

    def of(self, heights: Floats) -> Floats:
        left, right, rest = self._split(heights)
        steps = [np.diff(left, prepend=0), -np.diff(right, append=0), rest]
        return np.concatenate(steps).clip(0)

    def heights(self, parts: Floats) -> Floats:
        left, right, rest = self._split(parts)
        return np.concatenate([left.cumsum(), right[::-1].cumsum()[::-1], rest])

    def rows(self, rows: Floats) -> Floats:
        """Linear functions of the heights, as functions of the parts."""
        left, right, rest = self._split(rows)
        return np.hstack([left[:, ::-1].cumsum(axis=1)[:, ::-1], right.cumsum(axis=1), rest])

    def meeting(self, size: int) -> Floats:
        """The row that is zero if the two sides reach one height; none if there is only one."""
        row = np.zeros((int(0 <= self.peak < self.shaped - 1), size))
        row[:, : self.peak + 1] = 1
        row[:, self.peak + 1 : self.shaped] = -1
        return row

    def _split(self, values: Floats) -> list[Floats]:
        return np.split(values, [self.peak + 1, self.shaped], axis=-1)


def tilted(
    heights: Floats, parts: Parts, mass: Floats, rows: Floats, equal: Mask, values: Floats
) -> Floats:
    """One step towards the nearest heights whose `values` are at most 0, or 0 where `equal`.

    The values change by `rows` times the change in the heights. Distance is relative entropy, for
    which `mass @ heights` is the mass.
    """
    sizes = parts.of(heights)
    meeting = parts.meeting(len(sizes))
    roots = np.sqrt(sizes * parts.rows(mass[None])[0]).clip(1e-150)
    matrix = np.vstack([parts.rows(rows), meeting]) * sizes / roots
    exact = np.append(equal, np.ones(len(meeting), dtype=bool))
    values = np.append(values, np.zeros(len(meeting)))
    move = _least_distance(np.vstack([matrix, -matrix[exact]]), np.append(values, -values[exact]))
    logs = move / roots
    # A part grows as the step says, but shrinks so as to stay positive.
    changes = np.maximum(logs, 0) + np.expm1(np.minimum(logs, 0))
    return heights + parts.heights(sizes * changes)


def _least_distance(matrix: Floats, values: Floats) -> Floats:
    """The shortest d with `values + matrix @ d ≤ 0` (Lawson and Hanson 1974, chapter 23).

    It is zero if there is none.
    """
    norms = np.linalg.norm(matrix, axis=1).clip(1e-150)
    distances = values / norms
    unit = distances.max().clip(1e-150)
    system = np.vstack([-(matrix / norms[:, None]).T, np.maximum(distances / unit, -1e12)])
    target = np.append(np.zeros(matrix.shape[1]), 1)
    weights, misfit = optimize.nnls(system, target, maxiter=30 * len(values))
    solvable = misfit > _EXACT_FIT
    if not solvable:
        return np.zeros(matrix.shape[1])
    residual = system @ weights - target
    return -unit * residual[:-1] / residual[-1]
