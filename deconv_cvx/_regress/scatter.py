"""Integrate over the scatter of a Gaussian outcome, where the data leave it in doubt.

Near zero, or with few rows, the likelihood of its variance τ is flat or lopsided, and the density
can take up some of the scatter. Neither the optimum nor its curvature then describes it. So the
other coefficients are fitted at several values of τ, which are weighed by their posterior under a
flat prior on the scatter.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import interpolate, special

from deconv_cvx._numerics.sums import even_shares
from deconv_cvx._outer.estimate import SCORES
from deconv_cvx._outer.search import Point, Search
from deconv_cvx._regress.result import Curve
from deconv_cvx._types import Floats

# Within this many standard errors of zero, a smaller τ would only fit the gaps between the nodes.
INDISTINCT = 0.4
# The values of τ lie so many standard errors apart. The strides grow, as that error is a least one.
_STRIDES = 1.3 * 1.2 ** np.arange(12)
# They end where the log posterior has fallen by this much.
_HOPELESS = 5.0
# A step in the other coefficients is left if it promises less than this.
_SETTLED = 0.05
# The posterior is summed over so many values of the scatter.
_GRID = 2000
# The density's own ripples add to the likelihood's slope in τ, and not to its curvature. So the
# log-likelihood is divided by at least this.
_OVERDISPERSION = 1.25


@dataclass(frozen=True, eq=False)
class _Given:
    """The best `point` at one τ, and the other coefficients' `covariance` there.

    `evidence` is the log-likelihood of τ, with those integrated out by Laplace's method.
    """

    point: Point
    covariance: Floats
    evidence: float

    @classmethod
    def of(cls, search: Search, theta: Floats, near: Point) -> Self:
        free = np.arange(len(theta)) < len(theta) - 1
        start = search.at(theta, near)
        assert start
        point = search.best(start, free, _SETTLED)
        information = search.efficient(point, search.family.slopes(point, free))
        # Akaike's price for the density's freedom to fit chance, which grows as τ falls.
        criterion = point.objective + search.effective_df(point)
        evidence = -criterion - np.linalg.slogdet(information)[1] / 2
        return cls(point, np.linalg.inv(information), float(evidence))

    @property
    def tau(self) -> float:
        return float(self.point.theta[-1])


def least_tau(tau: float, error: float) -> float:
    """The least value that is tried, for an estimate with this standard error."""
    return max(tau - _STRIDES[:4].sum() * error, INDISTINCT * error)


def integrated(search: Search, point: Point, error: float) -> tuple[Point, Curve]:
    """The point at the scatter's posterior median, and the curve whose path follows the scatter."""
    inflation = search.inflation(point)
    tempering = max(_OVERDISPERSION, inflation)
    tried = _tried(search, point, error, _HOPELESS * tempering)
    taus = np.array([each.tau for each in tried])
    grid = (even_shares(_GRID) * taus[-1] ** 0.5) ** 2
    evidence = _joined(taus, np.array([each.evidence for each in tried]), grid) / tempering
    posterior = special.softmax(evidence)

    thetas = np.array([each.point.theta for each in tried])
    path = interpolate.make_interp_spline(taus, thetas, k=1)(_limits(grid, evidence)).T
    centre = path[:, len(SCORES) // 2]
    shares = [posterior @ np.interp(grid, taus, each) for each in np.eye(len(taus))]
    covariance = inflation * np.tensordot(shares, [each.covariance for each in tried], 1)

    nearest = tried[np.abs(taus - centre[-1]).argmin()].point
    median = search.at(centre, nearest)
    assert median
    return median, Curve(centre, path - centre[:, None], np.pad(covariance, (0, 1)))


def _tried(search: Search, point: Point, error: float, fall: float) -> list[_Given]:
    """In the order of τ, from the estimate outwards until the evidence has had this `fall`.

    The residuals' whole variance is τ plus what the noise adds. Its likelihood is nearest to a
    parabola in its logarithm, so the steps are even in that.
    """
    estimate, count = point.theta[-1], point.rows.cells.weights.sum()
    least = least_tau(estimate, error)
    relative_error = (2 / count) ** 0.5
    from_noise = max(error / relative_error - estimate, 0)
    first = _Given.of(search, np.append(point.theta[:-1], max(estimate, least)), point)
    found = [first]
    for sign in 1, -1:
        before = last = first
        for stride in _STRIDES:
            whole = (last.tau + from_noise) * np.exp(sign * stride * relative_error)
            tau = max(whole - from_noise, least)
            fallen = max(each.evidence for each in found) - last.evidence
            if fallen > fall or np.isclose(tau, last.tau, rtol=0.1 * relative_error, atol=0):
                break
            before, last = last, _Given.of(search, _continued(before, last, tau), last.point)
            found.append(last)
    return sorted(found, key=lambda each: each.tau)


def _continued(before: _Given, last: _Given, tau: float) -> Floats:
    """A start at this τ, on the line through the last two points."""
    theta = last.point.theta.copy()
    if before is not last:
        theta += (theta - before.point.theta) * (tau - last.tau) / (last.tau - before.tau)
    theta[-1] = tau
    return theta


def _joined(taus: Floats, values: Floats, at: Floats) -> Floats:
    """A spline through the values, which goes on as a straight line towards zero."""
    spline = interpolate.CubicSpline(taus, values)
    inside = at.clip(taus[0])
    slope = (values[1] - values[0]) / (taus[1] - taus[0])
    return spline(inside) + slope * (at - inside)


def _limits(taus: Floats, evidence: Floats) -> Floats:
    """The posterior's quantiles of τ at the `SCORES`, from values at even steps of the scatter.

    No quantile is zero, and yet the scatter may be. So the lower ones reach down to any τ that the
    likelihood ratio does not reject.
    """
    posterior = special.softmax(evidence)
    below = posterior.cumsum() - posterior / 2
    quantiles = np.interp(special.ndtr(SCORES), below, taus)
    scores = np.sqrt(2 * (evidence.max() - evidence))
    kept = scores <= np.abs(SCORES[:, None])
    # The first stands just below zero, so that no rounding lifts a limit above it.
    lowest = np.append(-taus[0], taus[1:])[kept.argmax(axis=1)]
    return np.where(SCORES < 0, np.minimum(quantiles, lowest), quantiles)
