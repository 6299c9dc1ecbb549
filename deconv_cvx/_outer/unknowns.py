"""Estimate unknown parameters, and find the values that the likelihood alone rejects.

The penalty prefers a smooth density, so it would trade against a noise's width. The estimates take
little of it, and the intervals next to none. `examples/benchmarks/unknowns.py` tests the constants,
on other truths and seeds than set them.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from operator import itemgetter

import numpy as np
from scipy import special

from deconv_cvx._data.observations import Observations
from deconv_cvx._data.reading import smoothed_for
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._outer.estimate import ROUGHLY, SCORES, Estimate, profile_side, score_of
from deconv_cvx._outer.family import ENDS, NoiseFamily, scaled, values_at
from deconv_cvx._outer.search import Point, Search
from deconv_cvx._types import Floats

# The adaptive rule's λ is divided by these, for the estimates and for their intervals.
_FOR_ESTIMATES, _FOR_INTERVALS = 5, 1000
# A point mass in wide noise fits like a narrow peak in less. So its share earns this times √n; or
# under an empirical null, where most rows are taken to be null, the second number.
_FOR_MASSES, _FOR_NULL = 0.3, 0.7
# A skewed bulk would still pass for a small null beside many effects. So that reward is tripled, up
# to so many times, until the null holds this share.
_MOST_RAISES, MOSTLY = 3, 0.7
# A narrow peak is far freer than a mass, so a large share that is lost to one costs this as well.
_FOR_LOSS = 2
# The cells are made again once the rows' log-likelihoods have moved by this mean square.
_FAR, _MOST_CELL_MODELS = 0.05, 4
# The profile's longest step; and that beside point masses, which may suit only a short stretch.
_STRIDES = 0.25, 0.04
# A step is left if it promises less than this.
_SETTLED = 0.01
# If the profile meets a point that is this much better by Akaike's criterion, it starts again.
_BETTER = 4
# A range is rejected if the data pull so many standard errors beyond its limit.
_REJECTED = 1.96
# The draws choose among so many values of the parameters.
_ALTERNATIVES = 20


def rewards_for(family: NoiseFamily, null: bool) -> Floats:
    at_null = null & (np.array(family.domain.points) == 0)
    return np.where(at_null, _FOR_NULL, _FOR_MASSES) * family.count**0.5


def optimum(family: NoiseFamily, rewards: Floats, theta: Floats) -> tuple[Search, Point]:
    """The search on cells and pools that suit the best parameters, and its best point."""
    free = np.ones(len(theta), dtype=bool)
    for _ in range(_MOST_CELL_MODELS):
        family.pool(theta)
        search = Search(family, family.cell_model(theta), _FOR_ESTIMATES, rewards)
        start = search.at(theta)
        if not start:
            raise DeconvolutionError("No density explains every row; change the ranges of Unknown.")
        point = search.best(start, free, _SETTLED, price=1)
        if not _far(point, start):
            break
        theta = point.theta
    return search, point


def share_at_zero(family: NoiseFamily, point: Point) -> float:
    places = family.domain.points
    return float(point.masses[places.index(0) - len(places)] / point.masses.sum())


def _far(best: Point, other: Point) -> bool:
    change = best.rows.likelihoods(best.masses) - other.rows.likelihoods(best.masses)
    return bool(np.average(change**2, weights=best.rows.cells.weights) > _FAR)


class Unknowns:
    """The estimates, with each parameter's `limits` at the `SCORES`, from 0 to 1."""

    def __init__(self, family: NoiseFamily, null: bool) -> None:
        self._family, self._rewards = family, rewards_for(family, null)
        self._found, self.null = [(0.0, family.start)], null
        for _ in range(2):
            search, point = optimum(family, self._rewards, min(self._found, key=itemgetter(0))[1])
            for _ in range(_MOST_RAISES):
                if null and share_at_zero(family, point) < MOSTLY:
                    self._rewards = 3 * self._rewards
                    search, point = optimum(family, self._rewards, family.start)
            self._profile_around(
                Search(family, search.cell_model, _FOR_INTERVALS, self._rewards), point
            )
            if min(loss for loss, _ in self._found) > -_BETTER:
                break
        self.values = values_at(family.ranges, point.theta)
        self.estimates = tuple(
            (name, Estimate._of(value, scaled(family.ranges[name], limits)))
            for (name, value), limits in zip(self.values.items(), self.limits, strict=True)
        )

    def alternatives(self) -> tuple[Observations, ...]:
        """The pooled rows, at other likely values."""
        return tuple(filter(None, map(self._family.few, self._likely())))

    def all_rows_at_alternatives(self) -> list[Observations]:
        values = (values_at(self._family.ranges, theta) for theta in self._likely())
        found = filter(None, map(self._family.observe, values))
        return [smoothed_for(data, self._family.domain.points) for data in found]

    def _likely(self) -> Floats:
        """Parameters that vary as the intervals do, and move together rightly."""
        size = len(self.limits)
        sds = np.sqrt(self._covariance.diagonal())
        strides = [1 / _ALTERNATIVES, *np.sqrt([2, 3, 7])]  # of a Weyl sequence in each parameter
        steps = np.outer(np.arange(_ALTERNATIVES) + 0.5, strides)
        z = special.ndtri(steps[:, :size] % 1)
        z = np.linalg.qr(z - z.mean(axis=0))[0] * _ALTERNATIVES**0.5
        z = z @ np.linalg.cholesky(self._covariance / np.outer(sds, sds)).T
        thetas = np.array([np.interp(z[:, k], SCORES, self.limits[k]) for k in range(size)]).T
        return thetas.clip(*self._family.bounds)

    def at_ends(self) -> Iterator[Observations]:
        """All the rows, with each parameter in turn at each end of its 95% interval."""
        for (name, ends), limits in zip(self._family.ranges.items(), self.limits, strict=True):
            for value in scaled(ends, np.interp([-1.96, 1.96], SCORES, limits).clip(*ENDS)):
                yield from filter(None, [self._family.observe(self.values | {name: value})])

    def warnings(self) -> Iterator[str]:
        """The text of a warning for each parameter that the data leave open."""
        for k, (name, estimate) in enumerate(self.estimates):
            low, near, u, far, high = np.interp([-1.96, -1, 0, 1, 1.96], SCORES, self.limits[k])
            beside_a_limit = near < 1e-3 or far > 1 - 1e-3
            outwards = self._pulls[k] * np.sign(u - 0.5)
            on_limit, wide = abs(u - 0.5) > 0.499, high - low > 0.5
            # A pull may be local, so the profile must also fall faster than from a peak.
            steep = high - low < 1.96 * self._covariance[k, k] ** 0.5
            if on_limit and outwards > _REJECTED and steep and not wide:
                way = "above" if u > 0.5 else "below"
                yield (
                    f"The data reject the range of {name}: the fit takes {estimate.value:.3g}, "
                    f"which is a limit of its range, and they call for a value {way} that. Neither "
                    "the fit nor the interval is one to report. Widen the range, or if that limit "
                    "is a natural one, change the model."
                )
            elif wide or beside_a_limit:
                first, last = estimate.interval()
                note = ", which is a limit of its range" * bool(on_limit)
                yield (
                    f"The data may not identify {name}: they allow anything from {first:.3g} to "
                    f"{last:.3g}, and the fit takes {estimate.value:.3g}{note}. Report that "
                    "interval and fit.draws(), and widen the range if it is a guess. Replicates "
                    "with errors that are independent, symmetric and alike (from_replicates), "
                    "error bars or exposures that vary widely, or a point mass that holds many "
                    "rows would tell the noise from the density."
                )

    def _profile_around(self, search: Search, point: Point) -> None:
        """It keeps what it has `_found`: each point's criterion, less that of the best."""
        self._search = search
        self._best = search.at(point.theta, point) or point
        slopes = self._family.slopes(self._best, np.ones(len(point.theta), dtype=bool))
        self._covariance = np.linalg.inv(search.efficient(self._best, slopes))
        self._effective_df, self._found = search.effective_df(self._best), [(0.0, point.theta)]
        # How many standard errors each parameter would move if it had no limits.
        self._pulls = self._covariance @ slopes.gradient / self._covariance.diagonal() ** 0.5
        self._inflation = search.inflation(self._best)
        dependence = search.cell_model.model.dependence
        if dependence:  # a parameter may act on the level, the size or the shape
            self._inflation *= dependence.largest.mean()
        sides = [u + self._side(k, -1) + self._side(k, 1) for k, u in enumerate(point.theta)]
        self.limits = np.clip(sides, 0, 1)

    def _side(self, k: int, sign: int) -> Floats:
        """How far parameter k moves to reach each of the `SCORES` that has this sign."""
        sd = self._covariance[k, k] ** 0.5
        room = abs(self._family.bounds[(sign + 1) // 2, k] - self._best.theta[k]) / sd
        step = sign * self._covariance[k] / sd
        stride = _STRIDES[bool(self._family.domain.points)]
        moves = profile_side(partial(self._tested, k), self._best, step, room, stride / sd)[k]
        return (moves + sign * 2 * ENDS[0] * (SCORES > 0))[::sign]

    def _tested(self, k: int, theta: Floats, near: Point) -> tuple[float, Point]:
        """The normal score of the likelihood ratio against parameter k, and the best point."""
        family, theta = self._family, theta.clip(*self._family.bounds)
        free = np.arange(len(theta)) != k
        points = -1 - np.arange(len(family.domain.points))

        def scored(search: Search, start: Point | None) -> tuple[float, Point]:
            point = search.best(start, free, ROUGHLY) if start else None
            if not point:
                return SCORES[-1], near
            extra = self._effective_df - search.effective_df(point)
            lost = max(float(np.sum(self._best.masses[points] - point.masses[points])), 0.0)
            worse = point.misfit - self._best.misfit + _FOR_LOSS * family.count**0.5 * lost**2
            self._found.append((worse - extra, point.theta))
            return score_of(worse / self._inflation, extra), point

        score, point = scored(self._search, self._search.at(theta, near))
        if score > 1 and point is not near and _far(self._best, point):
            with suppress(ValueError, DeconvolutionError):  # as for a row outside the support
                search = Search(
                    family, family.cell_model(point.theta), _FOR_INTERVALS, self._rewards
                )
                score = min(score, scored(search, search.at(point.theta))[0])
        return score, point
