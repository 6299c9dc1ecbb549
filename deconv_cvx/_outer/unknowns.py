"""Estimate unknown parameters, and find the values that the likelihood alone rejects.

The penalty prefers a smooth density, so it would trade against a noise's width. The estimates take
little of it, and the intervals next to none. `examples/benchmarks/unknowns.py` tests the constants,
on other truths and seeds than set them.
"""

from collections.abc import Iterator
from contextlib import suppress
from operator import itemgetter

import numpy as np
from scipy import special

from deconv_cvx._data.observations import Observations
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._outer.estimate import SCORES, Estimate
from deconv_cvx._outer.family import ENDS, NoiseFamily, scaled, values_at
from deconv_cvx._outer.search import Point, Search
from deconv_cvx._types import Floats

# The adaptive rule's λ is divided by these, for the estimates and for their intervals.
_FOR_ESTIMATES, _FOR_INTERVALS = 5, 1000
# A point mass in wide noise fits like a narrow peak in less. So its share earns this times √n; or
# under an empirical null, where most rows are taken to be null, the second number.
_FOR_MASSES, _FOR_NULL = 0.3, 0.7
# A narrow peak is far freer than a mass, so a large share that is lost to one costs this as well.
_FOR_LOSS = 2
# The cells are made again once the rows' log-likelihoods have moved by this mean square.
_FAR, _MOST_SIEVES = 0.05, 4
# The profile is followed to about these scores, in at most so many tries for each.
_TARGETS, _NEAR, _MOST_TRIES = (1.7, 2.8), 0.4, 12
# Its longest step; and that beside point masses, which may suit only a short stretch of the range.
_STRIDES = 0.25, 0.04
# A step is left if it promises less than these: for the estimates, and on the profile.
_SETTLED, _ROUGHLY = 0.01, 0.3
# A smoother's deviance falls by this for each effective parameter (Hastie and Tibshirani 1990).
_BY_CHANCE = 1.25
# If the profile meets a point that is this much better by Akaike's criterion, it starts again.
_BETTER = 4
# The draws choose among so many values of the parameters.
_ALTERNATIVES = 20


def rewards_for(family: NoiseFamily, null: bool) -> Floats:
    at_null = null & (np.array(family.domain.points) == 0)
    return np.where(at_null, _FOR_NULL, _FOR_MASSES) * family.count**0.5


def optimum(family: NoiseFamily, rewards: Floats, theta: Floats) -> tuple[Search, Point]:
    """The search on cells and pools that suit the best parameters, and its best point."""
    free = np.ones(len(theta), dtype=bool)
    for _ in range(_MOST_SIEVES):
        family.pool(theta)
        search = Search(family, family.sieve(theta), _FOR_ESTIMATES, rewards)
        if not (start := search.at(theta)):
            raise DeconvolutionError("No density explains every row; change the ranges of Unknown.")
        point = search.best(start, free, _SETTLED, price=1)
        if not _far(point, start):
            break
        theta = point.theta
    return search, point


def _far(best: Point, other: Point) -> bool:
    change = best.rows.likelihoods(best.masses) - other.rows.likelihoods(best.masses)
    return bool(np.average(change**2, weights=best.rows.cells.weights) > _FAR)


class Unknowns:
    """The estimates, with each parameter's `limits` at the `SCORES`, from 0 to 1."""

    def __init__(self, family: NoiseFamily, null: bool) -> None:
        self._family, self._rewards = family, rewards_for(family, null)
        self._found = [(0.0, family.start)]
        for _ in range(2):
            search, point = optimum(family, self._rewards, min(self._found, key=itemgetter(0))[1])
            self._profile_around(Search(family, search.sieve, _FOR_INTERVALS, self._rewards), point)
            if min(loss for loss, _ in self._found) > -_BETTER:
                break
        self.values = values_at(family.ranges, point.theta)
        self.estimates = tuple(
            (name, Estimate._of(value, scaled(family.ranges[name], limits)))
            for (name, value), limits in zip(self.values.items(), self.limits, strict=True)
        )

    def alternatives(self) -> tuple[Observations, ...]:
        """The pooled rows, at values that vary as the intervals do and move together rightly."""
        size, sds = len(self.limits), np.sqrt(self._covariance.diagonal())
        steps = np.outer(np.arange(_ALTERNATIVES) + 0.5, [1 / _ALTERNATIVES, *np.sqrt([2, 3, 7])])
        z = special.ndtri(steps[:, :size] % 1)
        z = np.linalg.qr(z - z.mean(axis=0))[0] * _ALTERNATIVES**0.5
        z = z @ np.linalg.cholesky(self._covariance / np.outer(sds, sds)).T
        thetas = np.array([np.interp(z[:, k], SCORES, self.limits[k]) for k in range(size)]).T
        return tuple(filter(None, map(self._family.few, thetas.clip(*self._family.bounds))))

    def doubts(self) -> Iterator[str]:
        """The text of a warning for each parameter that the data leave open."""
        for (name, estimate), limits in zip(self.estimates, self.limits, strict=True):
            low, near, u, far, high = np.interp([-1.96, -1, 0, 1, 1.96], SCORES, limits)
            if high - low > 0.5 or near < 1e-3 or far > 1 - 1e-3:
                first, last = estimate.interval()
                on_limit = ", which is a limit of its range" * bool(abs(u - 0.5) > 0.499)
                yield (
                    f"The data may not identify {name}: they allow anything from {first:.3g} to "
                    f"{last:.3g}, and the fit takes {estimate.value:.3g}{on_limit}. Report that "
                    "interval and fit.draws(), and widen the range if it is a guess. Replicates "
                    "(from_replicates), error bars or exposures that vary widely, or a point mass "
                    "that holds many rows would tell the noise from the density."
                )

    def _profile_around(self, search: Search, point: Point) -> None:
        """It keeps what it has `_found`: each point's criterion, less that of the best."""
        self._search, self._best = search, search.at(point.theta, point) or point
        slopes = self._family.slopes(self._best, np.ones(len(point.theta), dtype=bool))
        self._covariance = np.linalg.inv(search.efficient(self._best, slopes))
        self._freedom, self._found = search.freedom(self._best), [(0.0, point.theta)]
        sides = [u + self._side(k, -1) + self._side(k, 1) for k, u in enumerate(point.theta)]
        self.limits = np.clip(sides, 0, 1)

    def _side(self, k: int, sign: int) -> Floats:
        """How far parameter k moves to reach each of the `SCORES` that has this sign."""
        best, variance = self._best, self._covariance[k, k]
        room = abs(self._family.bounds[(sign + 1) // 2, k] - best.theta[k])
        # The others follow as they would if the profile were a parabola.
        found = [(0.0, 0.0, best, sign * self._covariance[k] / variance)]
        for target in np.repeat(_TARGETS, _MOST_TRIES):
            distances, scores = np.array([each[:2] for each in found]).T
            last = np.flatnonzero(scores < target)[-1]
            if np.abs(scores - target).min() < _NEAR or distances[last] >= room:
                continue
            distance, score, near, way = found[last]
            if last + 1 < len(found):
                share = np.clip((target - score) / (scores[last + 1] - score), 0.2, 0.8)
                step = (distances[last + 1] - distance) * share
            else:
                step = distance * (target / max(score, 0.5) - 1) or target * variance**0.5
                step = min(step, _STRIDES[bool(self._family.domain.points)], room - distance)
            score, point = self._tested(near.theta + step * way, k, near)
            way = (point.theta - near.theta) / step if point is not near else way
            found.insert(last + 1, (min(distance + step * (1 + 1e-9), room), score, point, way))
        distances, scores = np.array([each[:2] for each in found]).T
        # A dip does not reject the values beyond it.
        scores = np.minimum.accumulate(scores[::-1])[::-1] + 1e-9 * np.arange(len(scores))
        z = (sign * SCORES).clip(0)
        beyond = (z / max(scores[-1], 1e-9)).clip(1) + (distances[-1] >= room) * (z > scores[-1])
        return sign * (np.interp(z, scores, distances) * beyond + 2 * ENDS[0] * (z > 0))

    def _tested(self, theta: Floats, k: int, near: Point) -> tuple[float, Point]:
        """The normal score of the likelihood ratio against parameter k, and the best point."""
        family, theta = self._family, theta.clip(*self._family.bounds)
        free, points = np.arange(len(theta)) != k, -1 - np.arange(len(family.domain.points))

        def scored(search: Search, start: Point | None) -> tuple[float, Point]:
            point = search.best(start, free, _ROUGHLY) if start else None
            if not point:
                return SCORES[-1], near
            # A density that is freer at the estimate fits better by chance, as any larger model.
            extra = self._freedom - search.freedom(point)
            lost = max(float(np.sum(self._best.masses[points] - point.masses[points])), 0.0)
            worse = point.misfit - self._best.misfit + _FOR_LOSS * family.count**0.5 * lost**2
            self._found.append((worse - extra, point.theta))
            tail = special.chdtrc(1 + _BY_CHANCE * max(extra, 0), 2 * max(worse, 0))
            return min(-special.ndtri(tail / 2), SCORES[-1]), point

        score, point = scored(self._search, self._search.at(theta, near))
        if score > 1 and point is not near and _far(self._best, point):
            with suppress(ValueError, DeconvolutionError):  # as for a row outside the support
                search = Search(family, family.sieve(point.theta), _FOR_INTERVALS, self._rewards)
                score = min(score, scored(search, search.at(point.theta))[0])
        return score, point
