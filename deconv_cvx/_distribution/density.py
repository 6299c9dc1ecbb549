"""A spline density with the methods of a frozen scipy distribution."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import field
from functools import cached_property
from typing import Any, Generic, Literal, NamedTuple, Protocol, Self, TypeVar, overload

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike
from scipy import optimize, special
from scipy.interpolate import BSpline
from scipy.optimize import elementwise

from deconv_cvx._axes import Canvas
from deconv_cvx._distribution.expectation import quadrature
from deconv_cvx._distribution.monotone import Monotone
from deconv_cvx._input.arguments import generator, outer_share, whole_number
from deconv_cvx._input.columns import as_floats
from deconv_cvx._input.units import Unit
from deconv_cvx._model.basis import Basis
from deconv_cvx._numerics.piecewise import Piecewise, PointMasses
from deconv_cvx._numerics.sums import gauss_rule, horner
from deconv_cvx._storage import stored
from deconv_cvx._types import Axes, Floats, FrozenDict, frozen, ignoring_underflow

Value = TypeVar("Value", covariant=True)
Number = float | np.floating[Any] | np.integer[Any]
_HIGHEST_MOMENT = 100


class Band(NamedTuple, Generic[Value]):
    """The lower and upper ends of an interval, or of one interval for each point."""

    low: Value
    high: Value


Band.__module__ = "deconv_cvx"  # pickles name a class by its module, and this one will not move


class OfX(Protocol):
    @overload
    def __call__(self, x: Number) -> float: ...
    @overload
    def __call__(self, x: ArrayLike) -> Floats: ...


class OfY(Protocol):
    @overload
    def __call__(self, y: Number) -> float: ...
    @overload
    def __call__(self, y: ArrayLike) -> Floats: ...


class OfQ(Protocol):
    @overload
    def __call__(self, q: Number) -> float: ...
    @overload
    def __call__(self, q: ArrayLike) -> Floats: ...


class BandOfX(Protocol):
    @overload
    def __call__(self, x: Number, confidence: float = ...) -> Band[float]: ...
    @overload
    def __call__(self, x: ArrayLike, confidence: float = ...) -> Band[Floats]: ...


class BandOfQ(Protocol):
    @overload
    def __call__(self, q: Number, confidence: float = ...) -> Band[float]: ...
    @overload
    def __call__(self, q: ArrayLike, confidence: float = ...) -> Band[Floats]: ...


# These decorators only give a method its overloads, for type checkers. pyright would narrow a
# variable that held such a function, so each is written out.
def of_x(method: Any) -> OfX:
    return method


def of_y(method: Any) -> OfY:
    return method


def of_q(method: Any) -> OfQ:
    return method


def band_of_x(method: Any) -> BandOfX:
    return method


def band_of_q(method: Any) -> BandOfQ:
    return method


@ignoring_underflow
def pointwise(function: Callable[[Floats], Floats], values: Floats) -> Any:
    """Apply a function of vectors in place to an array of any shape, passing NaN through."""
    known = ~np.isnan(values)
    if known.any():
        values[known] = function(values[known])
    return values[()]


def solve_in_unit_cell(excess: Callable[..., Floats], *args: Any) -> Floats:
    """The u in [0, 1] at which a rising function crosses zero, or the nearer end if it does not."""
    ends = np.zeros(len(args[0])), np.ones(len(args[0]))
    # For one root, Brent's method is ten times quicker.
    if len(args[0]) == 1 and excess(ends[0], *args) < 0 < excess(ends[1], *args):
        return np.array(
            [optimize.brentq(lambda u: excess(np.array([u]), *args)[0], 0, 1, xtol=1e-14)]
        )
    found = elementwise.find_root(excess, ends, args=args, tolerances={"xatol": 1e-14, "fatol": 0})
    return np.where(found.success, found.x, found.f_bracket[0] < 0)


def with_masses(
    quantile: Callable[[Floats], Floats], q: Floats, places: Floats, masses: Floats, upto: Floats
) -> Floats:
    """Quantiles, from those of the continuous part, and the mass and the cdf at each point mass."""
    x = quantile(q - (masses * (upto < q)).sum(axis=0))
    for place, mass, top in zip(places, masses, upto, strict=True):
        x = np.where((top - mass < q) & (q <= top), place, x)
    return x


@stored("Density")
class Density:
    """A distribution of true values, with the methods of a frozen scipy distribution."""

    _knots: Floats
    _coefficients: Floats
    _unit: Unit | None = field(default=None, kw_only=True)
    _masses: PointMasses = field(default=(), kw_only=True)

    @classmethod
    def _of(cls, basis: Basis, p: Floats, unit: Unit | None = None, **fields: Any) -> Self:
        p = basis.population(p)
        spline, masses = basis.spline(p), basis.point_masses(p)
        return cls(frozen(spline.t), frozen(spline.c), _unit=unit, _masses=masses, **fields)

    def __repr__(self) -> str:
        return f"Density(mean={self.mean():.4g}, var={self.var():.4g})"

    @property
    def point_masses(self) -> Mapping[float, float]:
        """The share of the true values at each place that was given."""
        return FrozenDict(self._masses)

    @property
    def spline(self) -> BSpline:
        """The density's continuous part, in the data's units. It is NaN outside its knots."""
        return BSpline(self._knots.copy(), self._coefficients.copy(), 3, extrapolate=False)

    def support(self) -> tuple[float, float]:
        """The interval outside which the density is zero."""
        ends = [*self._knots[[0, -1]], *self.point_masses]
        return float(min(ends)), float(max(ends))

    @of_x
    def pdf(self, x: ArrayLike) -> Any:
        """The density of the true values at `x`: the continuous part, without point masses."""
        spline = BSpline.construct_fast(self._knots, self._coefficients, 3, extrapolate=False)
        return pointwise(lambda x: np.nan_to_num(spline(x)), self._read(x))

    @of_x
    def cdf(self, x: ArrayLike) -> Any:
        """The share of true values at or below `x`."""
        return pointwise(lambda x: self._tails(x)[0], self._read(x))

    @of_x
    def sf(self, x: ArrayLike) -> Any:
        """The share of true values above `x`."""
        return pointwise(lambda x: self._tails(x)[1], self._read(x))

    @of_q
    def ppf(self, q: ArrayLike) -> Any:
        """The quantile function: NaN outside [0, 1], and the support's ends at 0 and 1."""
        return pointwise(self._quantiles, as_floats(q, "q"))

    @of_q
    def isf(self, q: ArrayLike) -> Any:
        """The value that a share `q` of true values exceed."""
        return -self._mirrored.ppf(q)

    @of_x
    def logpdf(self, x: ArrayLike) -> Any:
        """The logarithm of `pdf`."""
        return _log(self.pdf(x))

    @of_x
    def logcdf(self, x: ArrayLike) -> Any:
        """The logarithm of `cdf`."""
        return _log_share(self.cdf(x), self.sf(x))

    @of_x
    def logsf(self, x: ArrayLike) -> Any:
        """The logarithm of `sf`."""
        return _log_share(self.sf(x), self.cdf(x))

    def median(self) -> float:
        """The median of the true values."""
        return float(self.ppf(0.5))

    @overload
    def interval(self, confidence: Number = ...) -> Band[float]: ...
    @overload
    def interval(self, confidence: ArrayLike) -> Band[Floats]: ...
    def interval(self, confidence: ArrayLike = 0.95) -> Band[Any]:
        """The equal-tailed range that holds this share of the true values."""
        tail = outer_share(confidence)
        return Band(self.ppf(tail), self.isf(tail))

    @overload
    def rvs(self, size: None = ..., *, rng: Any = ..., random_state: Any = ...) -> float: ...
    @overload
    def rvs(
        self, size: int | tuple[int, ...], *, rng: Any = ..., random_state: Any = ...
    ) -> Floats: ...
    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        *,
        rng: Any = None,
        random_state: Any = None,
    ) -> Any:
        """Draw true values. `rng`, or `random_state` as in scipy, is a seed or a Generator."""
        return self.ppf(generator(rng, random_state).random(size))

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

    def moment(self, order: int) -> float:
        """The mean of the true values to the power `order`."""
        power = int(order) if isinstance(order, float) and order % 1 == 0 else order
        return self._moment(0.0, whole_number(power, "order", 0, _HIGHEST_MOMENT))

    @overload
    def stats(self, moments: Literal["m", "v", "s", "k"]) -> float: ...  # type: ignore[overload-overlap]
    @overload
    def stats(self, moments: str = ...) -> tuple[float, ...]: ...
    def stats(self, moments: str = "mv") -> Any:
        """The mean, variance, skewness and excess kurtosis, as chosen by the letters "mvsk"."""
        if not isinstance(moments, str) or not moments or set(moments) - set("mvsk"):
            raise ValueError(f'moments must be some of the letters "mvsk", not {moments!r}.')
        mean, sd = self.mean(), self.std()
        third, fourth = (self._moment(mean, power, sd) for power in (3, 4))
        values = {"m": mean, "v": self.var(), "s": third, "k": fourth - 3}
        chosen = tuple(value for letter, value in values.items() if letter in moments)
        return chosen if len(chosen) > 1 else chosen[0]

    @ignoring_underflow
    def expect(
        self,
        func: Callable[[float], float] | None = None,
        lb: float | None = None,
        ub: float | None = None,
        conditional: bool = False,
    ) -> float:
        """The mean of `func`, by default the identity, times the indicator of [lb, ub].

        If `conditional`, it is the mean given that the true value is in that range.
        """
        ends = [-np.inf if lb is None else lb, np.inf if ub is None else ub]
        low, high = self._read(ends, "lb and ub")
        if not low <= high:
            raise ValueError(f"lb={lb} must not be above ub={ub}; swap them.")
        spline, function = self.spline, func or float
        cuts = np.unique(self._pieces.breaks.clip(low, high).clip(*self._knots[[0, -1]]))

        total = 0.0
        if len(cuts) > 1:
            x, weights = quadrature(function, cuts)
            weights *= spline(x)
            # Where there is no density, the function need not be defined.
            total = sum(
                function(each) * w for each, w in zip(x.tolist(), weights, strict=True) if w
            )
        total += sum(function(x) * mass for x, mass in self._masses if low <= x <= high)
        if not conditional:
            return float(total)
        if self.cdf(low) < 0.5:  # from the tail that does not cancel
            share = self.cdf(high) - self.cdf(low)
        else:
            share = self.sf(low) - self.sf(high)
        share += self.point_masses.get(low, 0)
        return float(total / share) if share > 0 else np.nan

    @ignoring_underflow
    def entropy(self) -> float:
        """The differential entropy in nats, -∫ f log f over the continuous part."""
        pieces = self._pieces
        nodes, weights = gauss_rule(24)
        heights = np.maximum(pieces.at(slice(None), nodes[:, None]), 0)
        return float(weights @ special.entr(heights) @ pieces.widths)

    @ignoring_underflow
    def transform(self, func: Callable[[float], float]) -> Density:
        """The distribution of a function of the true value, with all of these methods.

        Parameters
        ----------
        func : callable
            It takes one true value, and must strictly rise or strictly fall where those may lie.
            It is tabulated to about nine digits, and is not kept. The result has no unit.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> logs = np.random.default_rng(0).normal(2, 0.5, 500)
        >>> fit = dc.deconvolve(logs, scipy.stats.norm(scale=0.2))
        >>> round(fit.transform(np.exp).median())
        7
        """
        return self._moved(self._tabulated(func))

    @ignoring_underflow
    def plot(
        self,
        ax: Axes | None = None,
        *,
        log: bool = False,
        label: str | None = None,
        color: Any = None,
    ) -> Axes:
        """Draw the density, with the options of `Fit.plot`, and return the axes."""
        return Canvas.of(ax, log, label, color).with_density(self, "value", self._unit)

    def _tabulated(self, func: Any) -> Monotone:
        return Monotone.of(func, self._breaks, self, self.median())

    def _moved(self, func: Monotone) -> Density:
        knots, coefficients = map(frozen, func.pushed(self._pieces))
        return Density(knots, coefficients, _masses=func.moved(self._masses))

    @property
    def _breaks(self) -> Floats:
        return np.union1d(self._pieces.breaks, list(self.point_masses))

    def _plain(self) -> Density:
        return Density(self._knots, self._coefficients, _unit=self._unit, _masses=self._masses)

    def _read(self, x: Any, name: str = "x") -> Floats:
        """The caller's true values, as a new array in the data's unit."""
        jumps = [*self.point_masses, *self._knots[[0, -1]]]
        return as_floats(x, name, unit=self._unit, anchors=jumps)

    @cached_property
    def _mirrored(self) -> Density:
        masses = tuple((-place, mass) for place, mass in self._masses[::-1])
        return Density(-self._knots[::-1], self._coefficients[::-1].copy(), _masses=masses)

    @cached_property
    def _pieces(self) -> Piecewise:
        return Piecewise.of(self.spline, self._masses)

    @ignoring_underflow
    def _moment(self, centre: float, power: int, unit: float = 1.0) -> float:
        pieces = self._pieces
        nodes, weights = gauss_rule((power + 5) // 2)
        x = (pieces.breaks[:-1] - centre + np.outer(nodes, pieces.widths)) / unit
        smooth = weights @ (x**power * pieces.at(slice(None), nodes[:, None])) @ pieces.widths
        return float(smooth + sum(m * ((a - centre) / unit) ** power for a, m in self._masses))

    def _tails(self, x: Floats) -> Floats:
        """The mass on each side of x, each summed from its own end to keep small tails accurate."""
        pieces = self._pieces
        tails = np.array(self._pieces.tails(x))
        smooth = 1 - sum(self.point_masses.values())
        tails[:, x <= pieces.breaks[0]] = np.array([[0], [smooth]])
        tails[:, x >= pieces.breaks[-1]] = np.array([[smooth], [0]])
        for place, mass in self._masses:
            tails += mass * np.array([x >= place, x < place])
        # Only rounding is clipped: a spline that dips below zero keeps its true integral.
        nearly_valid = np.abs(tails - 0.5) < 0.5 + 1e-12
        return np.where(nearly_valid, tails.clip(0, 1), tails)

    def _quantiles(self, q: Floats) -> Floats:
        places = np.array(list(self.point_masses))
        masses = np.array(list(self.point_masses.values()))[:, None]
        x = with_masses(self._smooth_quantiles, q, places, masses, self._tails(places)[0][:, None])
        return np.select([q == 0, q == 1, (q > 0) & (q < 1)], [*self.support(), x], np.nan)

    def _smooth_quantiles(self, q: Floats) -> Floats:
        pieces = self._pieces
        integrals = polynomial.polyint(pieces.coefficients) * pieces.widths
        cumulative = np.append(0, pieces.masses().cumsum())
        cell = np.searchsorted(np.maximum.accumulate(cumulative[1:-1]), q)

        def excess(u: Floats, cell: Floats, wanted: Floats) -> Floats:
            return horner(integrals[:, cell.astype(int)], u) - wanted

        u = solve_in_unit_cell(excess, cell, q.clip(0, 1) - cumulative[cell])
        return pieces.breaks[cell] + u * pieces.widths[cell]


def _log(values: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(values)


def _log_share(share: Floats, rest: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(rest < 0.5, np.log1p(-rest), np.log(share))[()]
