"""Where each row falls in the distribution that the fit and its own noise predict for it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import special

from deconv_cvx._data.observations import Observations
from deconv_cvx._data.truncation import Truncation, limits_of, recorded_ranges
from deconv_cvx._distribution.density import Density
from deconv_cvx._kernels.base import likelihoods
from deconv_cvx._noise.base import Group
from deconv_cvx._numerics.pooling import Pools, pick
from deconv_cvx._types import Floats, Indices

# The probability of each range (low, high] of y, for some of a group's rows.
Probability = Callable[[Group, Floats, Floats, Indices], Floats]

_TAIL = 1e-12
# Past so many distinct values under one noise, the cdf is interpolated between them.
_NODES = 4000
_ATOMS, _CHUNK = 24, 1000


@dataclass(frozen=True, eq=False)
class Transforms:
    """The probabilities of an observation `below` each row, and `upto` it.

    For a count or an interval they differ, and the row's place is taken as uniform between them.
    Under the model, the places are then uniform between 0 and 1.
    """

    below: Floats
    upto: Floats

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """The expected normal score of each row, and its expected square."""
        scores = special.ndtri(np.clip([self.below, self.upto], _TAIL, 1 - _TAIL))
        return normal_moments(*scores)[1:]

    def cdf(self, weights: Floats, shares: Floats) -> Floats:
        """The weighted share of the places that are at most each of the sorted `shares`."""
        upto = np.maximum(self.upto, self.below + 1e-9)
        rates, result = weights / weights.sum() / (upto - self.below), np.zeros(len(shares))
        wide = upto - self.below > 1e-6  # a narrower ramp would cancel, and is as good as a step

        def sums(ends: Floats, values: Floats) -> Floats:
            return np.bincount(shares.searchsorted(ends), values, len(shares) + 1).cumsum()[:-1]

        for sign, ends in (1, self.below[wide]), (-1, upto[wide]):
            result += sign * (shares * sums(ends, rates[wide]) - sums(ends, rates[wide] * ends))
        return result + sums(self.below[~wide], weights[~wide] / weights.sum())

    def __getitem__(self, index: Indices) -> "Transforms":
        return Transforms(self.below[index], self.upto[index])


@np.errstate(all="ignore")
def normal_moments(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """For a standard normal within each range: its log probability, its mean and its mean square.

    For a range that is a point, the first is its log density.
    """
    sign = np.where(low + high > 0, -1.0, 1.0)  # the upper tail would cancel
    a, b = np.sort([sign * low, sign * high], axis=0).clip(-1e9, 1e9)
    log_mass = special.log_ndtr(b) + np.log(-np.expm1(special.log_ndtr(a) - special.log_ndtr(b)))
    logs = -(np.array([a, b, (a + b) / 2]) ** 2 + np.log(2 * np.pi)) / 2
    left, right = np.exp(logs[:2] - log_mass)
    narrow, middle = b - a < 1e-4, (a + b) / 2
    return (
        np.where(narrow, logs[2] + np.log(np.where(a < b, b - a, 1)), log_mass),
        sign * np.where(narrow, middle, left - right),
        np.where(narrow, middle**2, 1 + a * left - b * right),
    )


def transforms_of(data: Observations, wanted: Indices, of_ranges: Probability) -> Transforms:
    """For the rows `wanted`, which are present."""
    result, slot = np.empty((2, len(wanted))), np.full(len(data), -1)
    slot[wanted] = np.arange(len(wanted))
    for group in data.groups:
        inside, index = group.among(slot >= 0)
        high = data.top[index]
        low = data.low[index] - (data.discrete & (data.low[index] == high))
        ends = _recorded_upto(
            data, partial(of_ranges, group), group, np.r_[low, high], *np.tile([inside, index], 2)
        )
        result[:, slot[index]] = ends.reshape(2, -1)
    return Transforms(*result.clip(0, 1))


def _recorded_upto(
    data: Observations,
    of_ranges: Callable[[Floats, Floats, Indices], Floats],
    group: Group,
    y: Floats,
    inside: Indices,
    index: Indices,
) -> Floats:
    """Each row's cdf at its y, given that it was recorded."""
    rule = data.truncation
    keys = [*limits_of(rule, index), *(pick(key, inside) for key in group.keys)]
    noises = Pools(keys, len(y))
    distinct = Pools([y, noises.kind], len(y))
    first = distinct.first
    if sparse := len(noises) == 1 and len(first) > _NODES and not data.discrete:
        even = np.linspace(0, len(first) - 1, _NODES // 2).astype(int)
        tails = np.geomspace(1, len(first), _NODES // 4).astype(int)
        first = first[np.unique(np.r_[even, tails - 1, len(first) - tails])]

    def upto(rows: Indices, top: Floats) -> Floats:
        low, high, owner = recorded_ranges(rule or Truncation(), index[rows], data.discrete)
        high, result = np.minimum(high, top[owner]), np.zeros(len(rows))
        if (live := low < high).any():
            own = of_ranges(low[live], high[live], inside[rows][owner[live]])
            np.add.at(result, owner[live], own)
        return result

    cdf = upto(first, y[first])
    if rule:
        cdf /= upto(noises.first, np.full(len(noises), np.inf)).clip(1e-300)[noises.kind[first]]
    if not sparse:
        return cdf[distinct.kind]
    finite = np.isfinite(y[first])
    return np.where(np.isinf(y), y > 0, np.interp(y, y[first][finite], cdf[finite]))


def exactly(density: Density, data: Observations) -> Probability:
    def of_ranges(group: Group, low: Floats, high: Floats, inside: Indices) -> Floats:
        return likelihoods(density._pieces, data.recorded(group.between(low, high, inside)))

    return of_ranges


def roughly(density: Density, data: Observations, body: Floats) -> Probability:
    """To about 0.01, from a few atoms that follow both the fit and the data's `body`."""
    shares = np.union1d(np.linspace(0, 1, _ATOMS + 1), density.cdf(body))
    masses = np.diff(shares)
    # The cdf's inverse on the fit's own knots is far quicker than its quantiles.
    knots = np.union1d(density._pieces.breaks, np.array(list(density.point_masses)))
    knots = np.union1d(knots, np.nextafter(knots, -np.inf))
    x = np.interp(shares[:-1] + masses / 2, density.cdf(knots), knots)[:, None]
    if data.truncation and data.truncation.chance:
        masses = masses * data.truncation._curve.at(x)[:, 0]

    def of_ranges(group: Group, low: Floats, high: Floats, inside: Indices) -> Floats:
        runs = (slice(k, k + _CHUNK) for k in range(0, len(low), _CHUNK))
        return np.concatenate(
            [masses @ group.probabilities_at(low[run], high[run], inside[run], x) for run in runs]
        )

    return of_ranges
