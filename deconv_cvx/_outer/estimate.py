"""The estimate of one parameter, and the profile of the likelihood that gives its intervals."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import numpy as np
from scipy import special

from deconv_cvx._distribution.density import Band
from deconv_cvx._input.arguments import probability
from deconv_cvx._outer.search import Point
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, frozen

# The normal scores at which an estimate keeps its limits. No confidence in floats goes further.
SCORES = np.r_[-9, np.linspace(-4, 4, 81), 9]
# Beyond this normal score draws are too few, and their quantiles are extrapolated.
_REACH = 2.6
# The profile is followed to about these scores, in at most so many tries for each.
_TARGETS, _NEAR, _MOST_TRIES = (1.7, 2.8), 0.4, 12
# On the profile, a step in the other parameters is left if it promises less than this.
ROUGHLY = 0.3
# A smoother's deviance falls by this for each effective parameter (Hastie and Tibshirani 1990).
_BY_CHANCE = 1.25


@stored("Estimate")
class Estimate:
    """A parameter in ``fit.parameters``, or a coefficient of a `Regression`.

    Attributes
    ----------
    value : float
        The estimate.
    se : float
        Its standard error. If the 95% interval is lopsided, this is its longer side over 1.96.
    """

    value: float
    se: float
    _limits: Floats

    @classmethod
    def _of(cls, value: float, limits: Floats) -> Self:
        sides = np.interp(special.ndtri([0.025, 0.975]), SCORES, limits) - value
        return cls(float(value), float(np.abs(sides).max() / special.ndtri(0.975)), frozen(limits))

    def __repr__(self) -> str:
        low, high = self.interval()
        return f"Estimate({self.value:.4g}, se={self.se:.2g}, 95% from {low:.4g} to {high:.4g})"

    def _cells(self, confidence: float) -> dict[str, float]:
        return {"value": self.value, "se": self.se} | self.interval(confidence)._asdict()

    def interval(self, confidence: float = 0.95) -> Band[float]:
        """The values that the data do not reject at this confidence."""
        z = special.ndtri((1 + probability(confidence, "confidence")) / 2)
        return Band(*np.interp([-z, z], SCORES, self._limits).tolist())


def limits_of_draws(draws: Floats, scores: Floats = SCORES) -> Floats:
    """Their quantiles at these normal scores."""
    median = np.median(draws)
    quantiles = np.quantile(draws, special.ndtr(scores.clip(-_REACH, _REACH)))
    return median + (quantiles - median) * np.maximum(np.abs(scores) / _REACH, 1)


def score_of(worse: float, extra: float) -> float:
    """The normal score of a log-likelihood that is `worse`, against `extra` effective parameters.

    A density that is freer at the estimate fits better by chance, as any larger model does.
    """
    tail = special.chdtrc(1 + _BY_CHANCE * max(extra, 0), 2 * max(worse, 0))
    return float(min(-special.ndtri(tail / 2), SCORES[-1]))


def profile_side(
    tested: Callable[[Floats, Point], tuple[float, Point]],
    best: Point,
    step: Floats,
    room: float,
    stride: float,
) -> Floats:
    """How far θ moves to reach each of the `SCORES` above 0; twice the `room` if it never does.

    `step` is the move to a score of 1 if the profile were a parabola, and is the unit of `room` and
    of the longest `stride`. `tested(θ, near)` gives a score, and the best point at that parameter.
    """
    found = [(0.0, 0.0, best, step, 0 * step)]
    for target in np.repeat(_TARGETS, _MOST_TRIES):
        distances, scores = np.array([each[:2] for each in found]).T
        last = np.flatnonzero(scores < target)[-1]
        if np.abs(scores - target).min() < _NEAR or distances[last] >= room:
            continue
        distance, score, near, way, moved = found[last]
        if last + 1 < len(found):
            share = np.clip((target - score) / (scores[last + 1] - score), 0.2, 0.8)
            length = (distances[last + 1] - distance) * share
        else:
            length = distance * (target / max(score, 0.5) - 1) or target
            length = min(length, stride, room - distance)
        score, point = tested(near.theta + length * way, near)
        way = (point.theta - near.theta) / length if point is not near else way
        distance = min(distance + length * (1 + 1e-9), room)
        found.insert(last + 1, (distance, score, point, way, moved + length * way))
    distances, scores = np.array([each[:2] for each in found]).T
    # A dip does not reject the values beyond it.
    scores = np.minimum.accumulate(scores[::-1])[::-1]
    scores = scores + 1e-9 * np.arange(len(scores))  # interpolation needs them to rise
    z = SCORES.clip(0)
    moves = np.array([each[-1] for each in found]).T
    if distances[-1] >= room:
        beyond = np.where(z > scores[-1], 2.0, 1.0)
    else:  # past the last score, the profile is taken for a parabola
        beyond = (z / max(scores[-1], 0.1)).clip(1)
    return np.array([np.interp(z, scores, each) * beyond for each in moves])
