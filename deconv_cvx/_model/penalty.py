"""The weight ρ in the penalty λ ∫ ρ (f″)²."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.columns import as_floats, first_unit, refuse_rows
from deconv_cvx._input.units import Unit
from deconv_cvx._limits import MAX_PENALTY_STEPS
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.sums import gauss_rule
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, frozen, set_fields

# Past this, the lightest weight is lost in the rounding of the heaviest.
_WIDEST_RATIO = 1e16


@stored("Penalty")
class Penalty:
    """A piecewise constant weight ρ for the penalty λ ∫ ρ (f″)². Call it to evaluate ρ.

    Parameters
    ----------
    breaks : array_like
        Rising points at which ρ may change. Plain numbers are in the data's units.
    weights : array_like
        ρ before, between and after the breaks. As for a histogram, there may instead be one
        fewer than the breaks; the outer two then hold beyond the ends.

    Attributes
    ----------
    breaks, weights : numpy.ndarray
        The first of those two forms, with only the breaks at which ρ changes.

    Examples
    --------
    >>> import deconv_cvx as dc
    >>> stiff_tails = dc.Penalty([-2, 2], [100, 1, 100])
    >>> stiff_tails([0, 3])
    array([  1., 100.])
    """

    breaks: Floats
    weights: Floats
    _unit: Unit | None = None

    def __init__(self, breaks: ArrayLike, weights: ArrayLike) -> None:
        x = np.atleast_1d(as_floats(breaks, "breaks", MAX_PENALTY_STEPS))
        rho = np.atleast_1d(as_floats(weights, "weights", MAX_PENALTY_STEPS + 1))
        if x.ndim != 1 or rho.ndim != 1 or abs(len(x) - len(rho)) != 1 or not len(rho):
            raise ValueError(
                f"breaks has shape {x.shape} and weights has {rho.shape}; give one more weight "
                "than breaks, for before, between and after them."
            )
        rising = np.append(True, x[1:] > x[:-1])[: len(x)]
        refuse_rows(~rising, "breaks", "does not rise", "sort them, and drop repeats")
        x = x[1:-1] if len(x) > len(rho) else x
        refuse_rows(~np.isfinite(x), "breaks", "is not finite", "pass finite points")
        bad = ~((rho > 0) & (rho < np.inf))
        refuse_rows(bad, "weights", "is not a positive, finite number", "pass ρ > 0")
        if rho.max() / _WIDEST_RATIO > rho.min():
            raise ValueError(
                f"weights span more than the limit of {_WIDEST_RATIO:g} to 1; cap the largest."
            )
        changes = rho[1:] != rho[:-1]
        x = frozen(x[changes])
        rho = frozen(rho[np.append(True, changes)])
        set_fields(self, breaks=x, weights=rho, _unit=first_unit(breaks))

    def __call__(self, x: ArrayLike) -> Floats:
        if self._unit and first_unit(x):
            x = as_floats(x, "x", unit=self._unit, anchors=self.breaks)
        points = np.asarray(x, dtype=float)
        rho = self.weights[np.searchsorted(self.breaks, points, "right")]
        return np.where(np.isnan(points), np.nan, rho)[()]

    def __repr__(self) -> str:
        if not len(self.breaks):
            return f"Penalty(uniform, weight {self.weights[0]:g})"
        low, high = self.weights.min(), self.weights.max()
        return f"Penalty({len(self.breaks):,} breaks, weights from {low:.3g} to {high:.3g})"

    def __eq__(self, other: Any) -> bool:
        if not isinstance(other, Penalty) or self._key != other._key:
            return False
        return not (self._unit and other._unit) or self._unit.name == other._unit.name

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def _key(self) -> tuple[float, ...]:
        return (*self.breaks, *self.weights)


UNIFORM = Penalty([], [1])


def penalty_in_unit(penalty: Penalty, unit: Unit | None) -> Penalty:
    """With its breaks in the unit of the data, which it then carries."""
    if not (unit and len(penalty.breaks)):
        return penalty
    breaks = (penalty._unit or unit).converted(penalty.breaks, unit, "penalty's breaks")
    return set_fields(Penalty(breaks, penalty.weights), _unit=unit)


def least_weight(penalty: Penalty, starts: Floats, stops: Floats) -> Floats:
    """The least ρ on each stretch."""
    first = np.searchsorted(penalty.breaks, starts, "right")
    stop = np.maximum(np.searchsorted(penalty.breaks, stops), first) + 1
    runs = np.column_stack([first, stop]).ravel()
    return np.minimum.reduceat(np.append(penalty.weights, np.inf), runs)[::2]


@dataclass(frozen=True, eq=False)
class Ruler:
    """A coordinate in which ρ is 1. Lengths grow as ρ^(1/5), as λ is a length to the fifth."""

    penalty: Penalty

    def unit(self, x: Floats) -> Floats:
        """The length of one unit of the coordinate at x."""
        return self.penalty(x) ** 0.2

    def read(self, x: Floats) -> Floats:
        return self._map(x, self.penalty.breaks, self._readings, self.penalty.weights**-0.2)

    def place(self, readings: Floats) -> Floats:
        return self._map(readings, self._readings, self.penalty.breaks, self.penalty.weights**0.2)

    @cached_property
    def _readings(self) -> Floats:
        steps = np.diff(self.penalty.breaks) * self.penalty.weights[1:-1] ** -0.2
        return np.append(0, steps.cumsum())[: len(self.penalty.breaks)]

    @staticmethod
    def _map(x: Floats, source: Floats, target: Floats, slopes: Floats) -> Floats:
        if not len(source):
            return x * slopes[0]
        piece = np.searchsorted(source, x, "right")
        anchor = np.maximum(piece - 1, 0)
        return target[anchor] + (x - source[anchor]) * slopes[piece]


def roughness_of(density: Piecewise, penalty: Penalty = UNIFORM) -> float:
    """∫ ρ f''²."""
    nodes, weights = gauss_rule(max(density.degree - 1, 1))
    cuts = np.union1d(density.breaks, penalty.breaks.clip(*density.ends))
    cell, start = density.locate(cuts[:-1])
    widths = np.diff(cuts)
    u = start + np.outer(nodes, widths / density.widths[cell])
    return float(weights @ density.at(cell, u, 2) ** 2 @ (widths * penalty(cuts[:-1])))
