"""A spline density with the methods of a frozen scipy distribution."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline
from scipy.optimize import elementwise

from deconv_cvx._input.arrays import as_floats
from deconv_cvx._kernels.sums import gauss_rule
from deconv_cvx._model.pieces import Pieces
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats

# An array for an array, and a numpy float for a scalar.
Values = Any


def pointwise(function: Callable[[Floats], Floats], x: ArrayLike, name: str) -> Values:
    """Apply a function of vectors to an array of any shape, passing NaN through."""
    values = as_floats(x, name)
    known = ~np.isnan(values)
    if known.any():
        values[known] = function(values[known])
    return values[()]


def solve_in_unit_cell(excess: Callable[..., Floats], *args: Any) -> Floats:
    """The u in [0, 1] at which a rising function crosses zero, or the nearer end if it does not."""
    ends = np.zeros(len(args[0])), np.ones(len(args[0]))
    found = elementwise.find_root(excess, ends, args=args, tolerances={"xatol": 1e-14})
    return np.where(found.success, found.x, found.f_bracket[0] < 0)


@stored("Density")
@dataclass(frozen=True, eq=False, repr=False)
class Density:
    _knots: Floats
    _coefficients: Floats

    @property
    def spline(self) -> BSpline:
        """The density as a cubic spline in the data's units. It is NaN outside the support."""
        return BSpline(self._knots.copy(), self._coefficients.copy(), 3, extrapolate=False)

    def support(self) -> tuple[float, float]:
        """The interval outside which the density is zero."""
        return float(self._knots[0]), float(self._knots[-1])

    def pdf(self, x: ArrayLike) -> Values:
        """The density of the true values at `x`."""
        spline = BSpline.construct_fast(self._knots, self._coefficients, 3, extrapolate=False)
        return pointwise(lambda x: np.nan_to_num(spline(x)), x, "x")

    def cdf(self, x: ArrayLike) -> Values:
        """The share of true values at or below `x`."""
        return pointwise(lambda x: self._tails(x)[0], x, "x")

    def sf(self, x: ArrayLike) -> Values:
        """The share of true values above `x`."""
        return pointwise(lambda x: self._tails(x)[1], x, "x")

    def ppf(self, q: ArrayLike) -> Values:
        """The quantile function: NaN outside [0, 1], and the support's ends at 0 and 1."""
        return pointwise(self._quantiles, q, "q")

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        *,
        rng: Any = None,
        random_state: Any = None,
    ) -> Values:
        """Draw true values. `rng`, or `random_state` as in scipy, is a seed or a Generator."""
        if rng is not None and random_state is not None:
            raise TypeError("rng and random_state mean the same; pass only one of them.")
        return self.ppf(np.random.default_rng(random_state if rng is None else rng).random(size))

    def mean(self) -> float:
        """The mean of the true values."""
        centre = self._pieces.breaks[self._pieces.masses().argmax()]
        return float(centre + self._moment(centre, 1))

    def var(self) -> float:
        """The variance of the true values."""
        return self._moment(self.mean(), 2)

    def std(self) -> float:
        """The standard deviation of the true values."""
        return float(np.sqrt(self.var()))

    @cached_property
    def _pieces(self) -> Pieces:
        return Pieces.of(self.spline)

    @cached_property
    def _integrals(self) -> Floats:
        return polynomial.polyint(self._pieces.coefficients) * self._pieces.widths

    def _moment(self, centre: float, power: int) -> float:
        pieces, (nodes, weights) = self._pieces, gauss_rule(3)
        x = pieces.breaks[:-1] - centre + np.outer(nodes, pieces.widths)
        return float(weights @ (x**power * pieces.at(slice(None), nodes[:, None])) @ pieces.widths)

    def _tails(self, x: Floats) -> Floats:
        """The mass on each side of x, each summed from its own end to keep small tails accurate."""
        pieces, masses = self._pieces, self._integrals.sum(axis=0)
        cell = np.searchsorted(pieces.breaks[1:-1], x, "right")
        u = np.clip((x - pieces.breaks[cell]) / pieces.widths[cell], 0, 1)
        part = polynomial.polyval(u, self._integrals[:, cell], tensor=False)
        tails = np.array(
            [np.append(0, masses.cumsum())[cell] + part, masses[::-1].cumsum()[::-1][cell] - part]
        )
        tails[:, x <= pieces.breaks[0]] = [[0], [1]]
        tails[:, x >= pieces.breaks[-1]] = [[1], [0]]
        # Only rounding is clipped: a spline that dips below zero keeps its true integral.
        return np.where(np.abs(tails - 0.5) < 0.5 + 1e-12, tails.clip(0, 1), tails)

    def _quantiles(self, q: Floats) -> Floats:
        pieces = self._pieces
        cumulative = np.append(0, self._integrals.sum(axis=0).cumsum())
        cell = np.searchsorted(np.maximum.accumulate(cumulative[1:-1]), q)
        u = solve_in_unit_cell(
            lambda u, j, wanted: (
                polynomial.polyval(u, self._integrals[:, j.astype(int)], tensor=False) - wanted
            ),
            cell,
            q.clip(0, 1) - cumulative[cell],
        )
        x = pieces.breaks[cell] + u * pieces.widths[cell]
        return np.select([q == 0, q == 1, (q > 0) & (q < 1)], [*self.support(), x], np.nan)
