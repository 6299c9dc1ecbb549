"""Minimise J over a few parameters θ of the kernels, with the density solved for at each.

The cells and the penalty stay as they are while θ moves, so the least J is smooth in θ. Its slope
is that of the log-likelihood at the fitted density, by the envelope theorem.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import linalg

from deconv_cvx._numerics.iteration import damped_step
from deconv_cvx._tune.cell_model import MANY_ROWS, CellModel
from deconv_cvx._tune.cells import Cells, fit_on_cells
from deconv_cvx._types import Floats, Mask

# The slope in θ needs a much better density than the value of J does.
_ACCURACY = 1e-3
# Several times what a start from the far end of a range takes.
_MOST_STEPS = 40
# A normal variance's likelihood ratio needs about half of this, and one that is seen through noise
# needs more.
_BARTLETT = 2.2


class Rows(NamedTuple):
    """Each row's likelihood is `exp(logs)` times its product with the masses in `cells`."""

    cells: Cells
    logs: Floats

    def likelihoods(self, masses: Floats) -> Floats:
        """Their logarithms, given that they were recorded."""
        lost = self.cells.shares @ np.log(self.cells.recorded @ masses)
        return np.log(self.cells.matrix @ masses) + self.logs - lost


class Slopes(NamedTuple):
    """Of the log-likelihood: its gradient in θ, and minus that one's slopes in θ and the masses.

    If they came from differences, `nearby` has the step in each parameter, and the rows there.
    """

    gradient: Floats
    information: Floats
    cross: Floats
    nearby: Sequence[tuple[float, Rows]] = ()


@dataclass(frozen=True, eq=False)
class Point:
    """The best density at θ: its `masses`, which mix the parts in the shares `p`."""

    theta: Floats
    rows: Rows
    masses: Floats
    p: Floats
    duals: Floats
    misfit: float  # J without the penalty
    objective: float


class Family(Protocol):
    """Likelihoods for θ within `bounds`, of which no step takes more than the `longest`."""

    bounds: Floats
    longest: Floats

    def rows(self, theta: Floats, cells: Cells) -> Rows | None:
        """On these cells; or None if θ cannot have given the data."""

    def slopes(self, point: Point, free: Mask) -> Slopes:
        """In the `free` parameters alone."""


class Search:
    """λ is divided by up to `relaxed`. A unit of each point mass earns its `rewards`."""

    def __init__(
        self, family: Family, cell_model: CellModel, relaxed: float, rewards: Floats | float = 0.0
    ) -> None:
        self.family, self.cell_model, size = family, cell_model, len(cell_model.cells)
        self.parts = cell_model.parts(np.arange(size))
        self.bends = cell_model.bends @ self.parts / cell_model.undersmoothing(relaxed) ** 0.5
        self.curvature, self.tilt = 2 * self.bends.T @ self.bends, np.zeros(len(self.parts))
        self.tilt[size:] -= rewards * cell_model.pilot.selection[size:]

    def at(self, theta: Floats, near: Point | None = None) -> Point | None:
        rows = self.family.rows(theta, self.cell_model.cells)
        if not rows:
            return None
        cells, p = self._mixed(rows.cells), self.cell_model.start(self.parts)
        duals = near.duals if near else np.full(len(p), cells.weights.sum() / 100)
        if near:  # a little inside its constraints
            p = 0.99 * near.p + 0.01 * p
        start = cells.normalised(p)
        p, duals = fit_on_cells(
            cells, self.bends, self.curvature, start, duals, self.tilt, _ACCURACY
        )
        misfit = float(self.tilt @ p - cells.weights @ (np.log(cells.matrix @ p) + rows.logs))
        objective = misfit + float(np.sum((self.bends @ p) ** 2))
        return Point(theta, rows, self.parts @ p, p, duals, misfit, objective)

    def best(self, point: Point, free: Mask, settled: float, price: float = 0.0) -> Point:
        """By Newton's method in the `free` parameters, until a step promises less than `settled`.

        Less noise leaves the density freer to fit chance. So J may be raised by a `price` for each
        of its effective parameters, which at 1 is Akaike's criterion.
        """
        low, high = self.family.bounds
        trial = None
        axes = np.eye(len(free))[free]

        def value(theta: Floats) -> float:
            nonlocal trial
            trial = self.at(theta.clip(low, high), point)
            moved = axes @ (theta.clip(low, high) - point.theta)
            return -trial.objective - float(drift @ moved) if trial else -np.inf

        for _ in range(_MOST_STEPS if free.any() else 0):
            slopes = self.family.slopes(point, free)
            drift = np.zeros(len(axes))
            for k, (h, rows) in enumerate(slopes.nearby if price else ()):
                change = self.effective_df(replace(point, rows=rows)) - self.effective_df(point)
                drift[k] = price * change / h
            gradient, information = slopes.gradient - drift, self.efficient(point, slopes)
            moves = np.where(gradient > 0, (point.theta < high)[free], (point.theta > low)[free])
            step = np.linalg.solve(information[np.ix_(moves, moves)], gradient[moves]) @ axes[moves]
            step /= max(np.abs(step / self.family.longest).max(), 1)
            gain = gradient @ axes @ ((point.theta + step).clip(low, high) - point.theta)
            if gradient @ axes @ step < settled:
                break
            moved = damped_step(value, point.theta, -point.objective, step, max(gain, 0))
            if not moved:
                break
            assert trial
            point, gained = trial, moved[1] + point.objective
            if gained < settled / 10:
                break
        return point

    def efficient(self, point: Point, slopes: Slopes) -> Floats:
        """The information that is left when the density follows θ."""
        information, cross = slopes.information, self.parts.T @ slopes.cross
        left = information - cross.T @ linalg.cho_solve(self._curvatures(point)[1], cross)
        # Far from the best θ it need not be definite, and where θ is not identified it vanishes.
        sizes = np.sqrt(np.abs(information.diagonal()) + 1e-9)
        values, vectors = np.linalg.eigh(left / np.outer(sizes, sizes))
        vectors *= sizes[:, None]
        return vectors * np.abs(values).clip(1e-9) @ vectors.T

    def efficient_scores(self, point: Point, slopes: Slopes, scores: Floats) -> Floats:
        """Each row's scores in θ, less what the density would take up by following that row."""
        following = linalg.cho_solve(self._curvatures(point)[1], self.parts.T @ slopes.cross)
        return scores - self._density_scores(point) @ following

    def effective_df(self, point: Point) -> float:
        """The density's effective number of parameters."""
        information, factor = self._curvatures(point)
        return float(np.trace(linalg.cho_solve(factor, information)))

    def inflation(self, point: Point) -> float:
        """How far a log-likelihood ratio overstates its evidence, when rows are few.

        It has the form of Bartlett's correction, and counts the density's parameters with θ's.
        """
        parameters = self.effective_df(point) + len(point.theta)
        fewness = max(1 / point.rows.cells.weights.sum() - 1 / MANY_ROWS, 0)
        return float(1 + _BARTLETT * parameters * fewness)

    def _curvatures(self, point: Point) -> tuple[Floats, Any]:
        """The data's information about the density; and a factor of J's, at a fixed mass."""
        cells, p = self._mixed(point.rows.cells), point.p
        mass = cells.selection(p)
        scores = self._density_scores(point)
        scores *= np.sqrt(cells.weights)[:, None]
        information = scores.T @ scores
        whole = information + self.curvature + 1e3 * cells.weights.sum() * np.outer(mass, mass)
        whole += np.diag(point.duals / p + 1e-12 * whole.diagonal())
        return information, linalg.cho_factor(whole, check_finite=False)

    def _density_scores(self, point: Point) -> Floats:
        cells = self._mixed(point.rows.cells)
        return cells.matrix / (cells.matrix @ point.p)[:, None] - cells.selection(point.p)

    def _mixed(self, cells: Cells) -> Cells:
        if self.cell_model.model.domain.mode is None:
            return cells
        return replace(
            cells, matrix=cells.matrix @ self.parts, recorded=cells.recorded @ self.parts
        )
