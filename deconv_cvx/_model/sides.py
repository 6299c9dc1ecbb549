"""Side constraints: bounds on a moment, or on the cdf at a point.

Each is written ∫ g f ≤ 0 or ∫ g f = 0, with its bound inside g. That form holds for every multiple
of f, so it serves a fit to truncated rows too, whose mass is not 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import Self

import numpy as np
from numpy.polynomial import polynomial

from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.sums import gauss_rule, moment_rule
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, Mask

# Each g is about 1 in size where the data lie. A miss of this much is taken for rounding.
ROUNDING = 1e-9
# The scale of a step is the sd of its indicator, but no less than this.
_LEAST_SCALE = 0.01
# This stands for infinity. A side stays infinite only if no g falls towards it.
_FAR = 1e25
# The moments of so many pairs of a constraint and a cell are held at once.
_PAIRS = 200_000


@stored("Bound", eq=True)
class Bound:
    """low ≤ the mean of x to the `power` ≤ high; or if that is 0, the same for the cdf at `place`.

    `owner` is the position in the caller's list of the constraint that it came from.
    """

    owner: int
    power: int
    place: float
    low: float
    high: float

    @property
    def ends_support(self) -> bool:
        """Whether it leaves no mass on one side of its place."""
        return not self.power and (self.high == 0 or self.low == 1)

    def value_for(self, density: Piecewise) -> float:
        """The moment or the cdf that it bounds."""
        places, masses = np.reshape(density.point_masses, (-1, 2)).T
        if not self.power:
            below, _ = density.tails(np.array([self.place]))
            return float(below[0] + masses @ (places <= self.place))
        nodes, weights = gauss_rule((self.power + density.degree + 2) // 2)
        x = density.left + np.outer(nodes, density.widths)
        integrands = density.at(slice(None), nodes[:, None] + 0 * x) * x**self.power
        return float(weights @ integrands @ density.widths + masses @ places**self.power)

    def limits(self) -> Iterator[tuple[float, int, bool]]:
        """Each limit that can bind, 1 or -1 for an upper or a lower one, and if it is exact."""
        least, most = (-np.inf, np.inf) if self.power else (0, 1)
        if self.high < most:
            yield self.high, 1, self.low == self.high
        if least < self.low and (self.low < self.high or self.high == most):
            yield self.low, -1, False


@dataclass(frozen=True, eq=False)
class Sides:
    """Row j of g is a polynomial in (x - centre) / width, plus `jumps[j]` where x ≤ `places[j]`.

    It is the moment or the cdf of the bound `sources[j]`, less its limit, times `factors[j]`.
    """

    centre: float
    width: float
    polynomials: Floats
    jumps: Floats
    places: Floats
    equal: Mask
    sources: Indices
    factors: Floats

    @classmethod
    def of(cls, bounds: dict[int, Bound], centre: float, width: float) -> Self:
        rows = [(k, *limit) for k, bound in bounds.items() for limit in bound.limits()]
        degree = max((bound.power for bound in bounds.values()), default=0)
        polynomials = np.zeros((len(rows), degree + 1))
        jumps, places, factors = np.zeros((3, len(rows)))
        for j, (k, limit, sign, _) in enumerate(rows):
            power = bounds[k].power
            if power:
                terms = [
                    comb(power, i) * centre ** (power - i) * width**i for i in range(power + 1)
                ]
                polynomials[j, : power + 1] = terms
                factors[j] = sign / np.abs(terms[1:]).sum()
            else:
                factors[j] = sign / max((limit * (1 - limit)) ** 0.5, _LEAST_SCALE)
                jumps[j], places[j] = factors[j], bounds[k].place
            polynomials[j, 0] -= limit
        equal = np.array([exact for *_, exact in rows], dtype=bool)
        sources = np.array([k for k, *_ in rows], dtype=int)
        polynomials *= factors[:, None]
        return cls(centre, width, polynomials, jumps, places, equal, sources, factors)

    def __len__(self) -> int:
        return len(self.jumps)

    def misses(self, values: Floats) -> Floats:
        """By how much these values of ∫ g f break each constraint."""
        return np.where(self.equal, np.abs(values), np.maximum(values, 0))

    def met_by(self, values: Floats) -> bool:
        return bool((self.misses(values) <= ROUNDING).all())

    def admissible(self, multipliers: Floats) -> Floats:
        """Only an equality's multiplier may be negative."""
        return np.where(self.equal, multipliers, np.maximum(multipliers, 0))

    @property
    def reward_distance(self) -> Mask:
        """For each side, whether a trace of mass far out could meet a moment's constraint."""
        far = self.at(self.centre + self.width * _FAR * np.array([-1, 1]))
        helps = (far < 0) | self.equal[:, None]
        return np.asarray(helps[self.jumps == 0].any(axis=0))

    @property
    def steps(self) -> Floats:
        """The places at which the cdf is constrained."""
        return self.places[self.jumps != 0]

    @property
    def demanding(self) -> Floats:
        """The places of steps that call for mass beyond them, as seen from the centre."""
        outward = self.jumps * (self.places - self.centre) > 0
        return self.places[outward | (self.equal & (self.jumps != 0))]

    def at(self, x: Floats) -> Floats:
        """g, by (constraint, point)."""
        steps = self.jumps[:, None] * (x <= self.places[:, None])
        return polynomial.polyval(self._local(x), self.polynomials.T) + steps

    def moments(self, edges: Floats, degree: int = 3) -> Iterator[tuple[slice, Floats]]:
        """For each run of cells, `∫ u**p g` by (constraint, p, cell), as u runs from 0 to 1."""
        nodes, rule = moment_rule((self._degree + degree + 2) // 2, degree)
        orders = np.arange(1, degree + 2)[:, None]
        size = _PAIRS // max(len(self), 1)
        for start in range(0, len(edges) - 1, size):
            own = edges[start : start + size + 1]
            left, widths = own[:-1], np.diff(own)
            z = self._local(left) + np.outer(nodes, widths / self.width)
            powers = rule @ z ** np.arange(self._degree + 1)[:, None, None]
            covered = ((self.places[:, None] - left) / widths).clip(0, 1)
            steps = self.jumps[:, None, None] * covered[:, None] ** orders / orders
            means = np.tensordot(self.polynomials, powers, 1) + steps
            yield slice(start, start + len(left)), means * widths

    def values(self, density: Piecewise) -> Floats:
        """Each ∫ g f."""
        places, masses = np.reshape(density.point_masses, (-1, 2)).T
        total = self.at(places) @ masses
        for run, moments in self.moments(density.breaks, density.degree) if len(self) else ():
            total += np.tensordot(moments, density.coefficients[:, run], 2)
        return total

    def price(self, multipliers: Floats) -> "Price":
        return Price(self, multipliers)

    @property
    def _degree(self) -> int:
        return int(self.polynomials.shape[1]) - 1

    def _local(self, x: Floats) -> Floats:
        return np.clip((x - self.centre) / self.width, -_FAR, _FAR)


@dataclass(frozen=True, eq=False)
class Price:
    """T = Σ τ g, which the multipliers τ add to the price of mass."""

    sides: Sides
    multipliers: Floats

    def __call__(self, x: Floats) -> Floats:
        places, levels = self._staircase
        return self._smooth(x) + levels[places.searchsorted(x)]

    def load(self, edges: Floats) -> tuple[Floats, Floats]:
        """Its first four moments on each cell, and the total variation there of T less a cubic."""
        sides, widths = self.sides, np.diff(edges)
        moments, variation = np.zeros((4, len(widths))), np.zeros(len(widths))
        if not len(sides):
            return moments, variation
        for run, each in sides.moments(edges):
            moments[:, run] = np.tensordot(self.multipliers, each, 1)

        cell = edges.searchsorted(sides.places) - 1
        within = (cell >= 0) & (cell < len(widths)) & ~np.isin(sides.places, edges)
        np.add.at(variation, cell[within], np.abs(self.multipliers * sides.jumps)[within])
        # Past the cubic, each term of Taylor's series varies by its own size.
        derivative = self._coefficients
        for order in range(1, len(derivative)):
            derivative = polynomial.polyder(derivative) / order
            term = polynomial.polyval(sides._local(edges[:-1]), derivative)
            variation += np.abs(term) * (widths / sides.width) ** order * (order > 3)
        return moments, variation

    def bounds(self, starts: Floats, stops: Floats) -> Floats:
        """A bound on it from below, and one from above, inside each stretch."""
        if not len(self.sides):
            return np.zeros((2, len(starts)))
        slope = polynomial.polytrim(polynomial.polyder(self._coefficients))
        turns = self.sides.centre + self.sides.width * polynomial.polyroots(slope).real
        smooth = self._smooth(np.vstack([starts, stops, turns[:, None].clip(starts, stops)]))

        places, levels = self._staircase
        first = places.searchsorted(starts, "right")
        stop = np.maximum(places.searchsorted(stops), first) + 1
        runs, padded = np.column_stack([first, stop]).ravel(), np.append(levels, 0)
        least = smooth.min(axis=0) + np.minimum.reduceat(padded, runs)[::2]
        most = smooth.max(axis=0) + np.maximum.reduceat(padded, runs)[::2]
        return np.array([least, most])

    @cached_property
    def _coefficients(self) -> Floats:
        return self.multipliers @ self.sides.polynomials

    def _smooth(self, x: Floats) -> Floats:
        return polynomial.polyval(self.sides._local(x), self._coefficients)

    @cached_property
    def _staircase(self) -> tuple[Floats, Floats]:
        """The sorted places of the steps, and their sum before each one and after the last."""
        order = np.argsort(self.sides.places)
        falls = (self.multipliers * self.sides.jumps)[order]
        return self.sides.places[order], np.append(falls[::-1].cumsum()[::-1], 0)
