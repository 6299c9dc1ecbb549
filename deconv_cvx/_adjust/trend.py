"""Fit the location and the log scale, with a mixture of four normals for what is left.

The mixture makes them efficient for skewed, heavy-tailed or bimodal values. Each term has a normal
prior whose size is set by its evidence (MacKay 1992), so one that explains nothing is shrunk away.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from numpy.polynomial import hermite_e
from scipy import linalg, special

from deconv_cvx._adjust.links import Name, link_for, unlinked
from deconv_cvx._checks.misfit import normal_moments
from deconv_cvx._data.observations import Observations
from deconv_cvx._kernels.laws import Law, Normal
from deconv_cvx._noise.additive import ErrorGroup
from deconv_cvx._numerics.iteration import damped_step
from deconv_cvx._numerics.sums import even_shares
from deconv_cvx._types import Floats, Indices

# About its mode, a count's likelihood is near enough to normal for seven nodes.
_NODES, _WEIGHTS = hermite_e.hermegauss(7)
# So many normals follow a noise's skew and its tails.
_PARTS = 3
# The mixture's log shares, means and log sds: where they start, and their prior.
_START = np.ravel([[0, -0.5, 0, -4], [-0.8, 0, 0.8, 0], [-0.6, 0.1, -0.6, 1.3]])
_CENTRE = np.ravel([[0, 0, 0, -3], [0, 0, 0, 0], [-0.2, -0.2, -0.2, 1]])
_SD, _OWN = np.repeat([1.5, 1, 1.2], 4), len(_START)
# A term's prior sd leans to this, in units of the scale, as if from so many more coefficients.
_LEAN, _LEANING = np.array([[0.03], [0.08]]), 0.3
# The most that it may be for the log scale, which noisy rows hardly tell; and for that one's bends.
_FOR_SCALE, _FOR_BENDS = 0.5, 0.04
# A row so many deviations out would only inflate the scale.
_FAR = 25
# The scale stays level until the mixture has nearly settled, or it would stand in for that.
_NEARLY, _LEVEL_STEPS = 1.0, 30
# The priors are then learnt from the first of these steps, and settle by the second.
_LEARNING, _SETTLED, _MOST_STEPS, _ACCURACY = 2, 7, 150, 0.01


class Marginals(Protocol):
    """Each row's likelihood if its true value, on the link's scale, is normal.

    That gives the logarithm, and its slopes in the normal's mean and in the logarithm of its sd.
    """

    @property
    def rough(self) -> tuple[Floats, Floats]:
        """An estimate of each row's value, and its variance."""

    def __call__(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats, Floats]: ...


def marginals_of(data: Observations, rows: Indices) -> Marginals:
    name = link_for(data)
    if name != "identity":
        return _Counts(name, data.low[rows], data.divisors[rows])
    parts = np.zeros((3, _PARTS, len(data)))
    plain = True
    for group in data.groups:
        assert isinstance(group, ErrorGroup)
        shares, means, variances = _as_normals(group.law)[..., None]
        own = np.broadcast_arrays(
            shares, group.loc + group.scale * means, group.scale**2 * variances
        )
        parts[:, :, group.index] = own
        plain &= not np.ptp(means) + np.ptp(variances)
    low, high = data.low[rows], data.top[rows]
    return _Errors(low, high, *parts[:, : 1 if plain else _PARTS, None, rows])


def _as_normals(law: Law) -> Floats:
    """The shares, means and variances of a mixture that is near the law, by EM."""
    z = law.quantile(even_shares(400))[:, None]
    if isinstance(law, Normal) or not np.ptp(z):
        return np.outer([1 / _PARTS, 0, np.ptp(z) > 0], np.ones(_PARTS))
    width = law.width or z.std()
    shares = [0.5, 0.4, 0.1]
    means = np.median(z)
    variances = (width * np.array([0.6, 1.3, 4])) ** 2
    for _ in range(40):
        logs = np.log(shares / np.sqrt(variances)) - (z - means) ** 2 / 2 / variances
        own = special.softmax(logs, axis=1) + 1e-9
        shares = own.mean(axis=0)
        own = own / own.sum(axis=0)
        means = (own * z).sum(axis=0)
        variances = (own * (z - means) ** 2).sum(axis=0) + width**2 / 100
    return np.array([shares, means, variances])


@dataclass(frozen=True, eq=False)
class _Errors:
    low: Floats
    high: Floats
    shares: Floats
    means: Floats
    variances: Floats

    @property
    def rough(self) -> tuple[Floats, Floats]:
        ends = np.array([self.low, self.high])
        finite = np.isfinite(ends)
        middle = np.where(finite, ends, 0).sum(axis=0) / finite.sum(axis=0).clip(1)
        bias, log_variance = (
            np.average(each, 0, self.shares)[0]
            for each in (self.means, np.log(self.variances + 1e-300))
        )
        return middle - bias, np.where(finite.any(axis=0), np.exp(log_variance), np.inf)

    def __call__(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats, Floats]:
        total = np.sqrt(sd**2 + self.variances)
        exact = self.low == self.high
        z = (self.low - mean - self.means) / total
        logs, first, second = (
            (-(z**2) / 2, z, z**2)
            if exact.all()
            else normal_moments(z, (self.high - mean - self.means) / total)
        )
        logs, own = normalised(logs - exact * np.log(total) + np.log(self.shares))
        return logs, (own * first / total).sum(0), (own * (second - 1) * (sd / total) ** 2).sum(0)


@dataclass(frozen=True, eq=False)
class _Counts:
    name: Name
    count: Floats
    size: Floats

    @property
    def rough(self) -> tuple[Floats, Floats]:
        rest = self.size if self.name == "log" else self.size - self.count + 0.5
        variance = 1 / (self.count + 0.5) + (self.name != "log") / rest
        return np.log((self.count + 0.5) / rest), variance

    def __call__(self, mean: Floats, sd: Floats) -> tuple[Floats, Floats, Floats]:
        """By Gauss and Hermite's rule around the mode."""
        value, variance = self.rough
        mode = mean + (value - mean) * sd**2 / (sd**2 + variance)
        for _ in range(3):
            x = unlinked(self.name, mode)
            curvature = self.size * x * (1 - x * (self.name == "logit")) + sd**-2
            mode += ((self.count - self.size * x - (mode - mean) / sd**2) / curvature).clip(-2, 2)
        eta = mode + _NODES[:, None, None] / np.sqrt(curvature)
        t = (eta - mean) / sd
        cost = np.exp(eta.clip(None, 200)) if self.name == "log" else np.logaddexp(0, eta)
        terms = self.count * (eta - value) - self.size * cost - t**2 / 2
        logs, own = normalised(terms + (np.log(_WEIGHTS) + _NODES**2 / 2)[:, None, None])
        own *= t
        return logs - np.log(sd**2 * curvature) / 2, own.sum(0) / sd, (own * t).sum(0) - 1


def normalised(logs: Floats) -> tuple[Floats, Floats]:
    """The logarithm of the sum over the first axis, and each term's share."""
    top = logs.max(axis=0)
    terms = np.exp(logs - top)
    total = terms.sum(axis=0)
    return top + np.log(total), terms / total


def trend_of(
    marginals: Marginals, blocks: Sequence[Floats], bends: Sequence[bool], weights: Floats
) -> tuple[Floats, Floats]:
    """The effects of an intercept and each column on the location and the log scale.

    Then a root of their covariance, along a last axis. It leaves out what the intercepts vary by
    alone, which belongs to the standardised values.
    """
    x = np.column_stack([np.ones(len(weights)), *blocks])
    size = x.shape[1]
    start, unit = rough_fit(marginals, x, weights)
    values, variances = marginals.rough
    weights = weights * ((values - x @ start) ** 2 < _FAR**2 * (variances + unit**2))
    term = np.repeat(np.arange(len(blocks) + 1), [1, *(block.shape[1] for block in blocks)])
    theta = np.r_[start / unit, np.zeros(size), _START]
    centre = np.zeros(2 * size + _OWN)
    centre[0], centre[-_OWN:] = theta[0], _CENTRE
    most = np.array([np.full(len(blocks) + 1, 100), [2, *np.where(bends, _FOR_BENDS, _FOR_SCALE)]])
    sds, evaluated = most.copy(), partial(_evaluated, marginals, x, unit, weights)

    latest = evaluated(theta)
    value, scores = latest
    freed = _LEVEL_STEPS  # the step at which the scale may leave its level

    def posterior(theta: Floats) -> float:
        nonlocal latest
        latest = evaluated(theta)
        return float(latest[0] - precision @ (theta - centre) ** 2 / 2)

    for step in range(_MOST_STEPS):
        if step <= freed:
            sds[1, 1:] = most[1, 1:] if step == freed else 1e-4
        precision = np.r_[sds[:, term].ravel(), _SD] ** -2
        # The scores' own products stand for the curvature (Berndt, Hall, Hall and Hausman 1974).
        covariance = np.linalg.inv((scores * weights) @ scores.T + np.diag(precision))
        gradient = scores @ weights - precision * (theta - centre)
        move = covariance @ gradient
        before = value - precision @ (theta - centre) ** 2 / 2
        gain, moved = gradient @ move, None
        move /= max(np.abs(move[size:]).max(), 1)
        if gain > _ACCURACY:
            moved = damped_step(posterior, theta, before, move, gradient @ move)
        if moved:
            theta = moved[0]
            value, scores = latest
        if gain < _NEARLY or not moved:
            freed = min(freed, step + 1)
        if step > freed + _SETTLED and not moved:
            break
        if step >= freed + _LEARNING:
            learnt, squares = (
                np.array([np.bincount(term, side) for side in each[:-_OWN].reshape(2, -1)])
                for each in (1 - precision * covariance.diagonal(), theta**2)
            )
            squares += _LEANING * (_LEAN * [[np.exp(theta[size])], [1]]) ** 2
            sds[:, 1:] = np.minimum(np.sqrt(squares / (learnt + _LEANING)), most)[:, 1:]
    theta[size] += np.log(unit)
    # A term that was shrunk away is not thereby known, so this has the widest priors.
    widest = np.diag(np.r_[most[:, term].ravel(), _SD] ** -2.0)
    covariance = np.linalg.inv((scores * weights) @ scores.T + widest)
    slopes = np.flatnonzero(np.tile(term, 2))
    lower = np.linalg.cholesky(covariance[np.ix_(slopes, slopes)])
    root = np.linalg.solve(lower, covariance[slopes, :-_OWN])
    effects = np.vstack([theta[:-_OWN], root]).reshape(-1, 2, size).T * [[unit], [1]]
    return effects[..., 0], effects[..., 1:]


def reliabilities(marginals: Marginals, blocks: Sequence[Floats], weights: Floats) -> Floats:
    """Roughly, the share of each row's variance that is its true value's."""
    _, unit = rough_fit(marginals, np.column_stack([np.ones(len(weights)), *blocks]), weights)
    return unit**2 / (unit**2 + marginals.rough[1])


def _evaluated(
    marginals: Marginals, x: Floats, unit: float, weights: Floats, theta: Floats
) -> tuple[float, Floats]:
    """The log-likelihood, and its slope in each parameter for each row."""
    location, logs = theta[:-_OWN].reshape(2, -1) @ x.T
    raw = theta[-_OWN:]
    scale = unit * np.exp(logs.clip(-20, 20))
    mixture = _mixture(raw)
    log_shares, means, log_sds = mixture.reshape(3, -1, 1)
    logs, by_mean, by_sd = marginals(unit * location + scale * means, scale * np.exp(log_sds))
    logs, own = normalised(logs + log_shares)
    by_mean, by_sd = own * by_mean, own * by_sd
    nudged = np.array([_mixture(raw + 1e-6 * axis) for axis in np.eye(_OWN)])
    slopes = (nudged - mixture) / 1e-6
    scores = (
        x.T * unit * by_mean.sum(axis=0),
        x.T * (by_mean * scale * means + by_sd).sum(axis=0),
        slopes @ np.vstack([own, by_mean * scale, by_sd]),
    )
    return float(weights @ logs), np.vstack(scores)


def _mixture(raw: Floats) -> Floats:
    """With a mean of 0 and a variance of 1."""
    log_shares, means, log_sds = raw.reshape(3, -1)
    log_shares = special.log_softmax(log_shares)
    means = means - np.exp(log_shares) @ means
    sd = np.sqrt(np.exp(log_shares) @ (means**2 + np.exp(2 * log_sds)))
    return np.r_[log_shares, means / sd, log_sds - np.log(sd)]


def rough_fit(marginals: Marginals, x: Floats, weights: Floats) -> tuple[Floats, float]:
    """Least squares with Cauchy's weights, and a robust scale."""

    def median(values: Floats) -> float:
        return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))

    values, variances = marginals.rough
    location = np.eye(x.shape[1])[0] * median(values)
    for _ in range(4):
        squares = (values - x @ location) ** 2
        # A normal's variance is 2.2 times its median square.
        total = 2.2 * median(squares)
        noise = median(variances)
        variance = max(total - noise, noise / 10)
        variance = variance or np.average(squares, weights=weights) or 1.0
        own = weights / (variances + variance + squares / 6)
        gram = (x.T * own) @ x
        location = linalg.solve(
            gram + 1e-9 * np.diag(gram.diagonal() + 1e-300), (x.T * own) @ values
        )
    return location, float(variance**0.5)
