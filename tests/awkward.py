"""Problems as in `mixtures`, whose functions have jumps, narrow cores, second windows and dips.

The oracle is told where each feature lies, which the library is not. It shares no code with it.
"""

from dataclasses import dataclass

import mixtures
import numpy as np
import oracles
from scipy import stats

import deconv_cvx as dc


@dataclass
class Blend:
    """A mixture of frozen distributions, with what `Conditional` asks of one."""

    shares: tuple
    parts: tuple

    def _sum(self, name, y):
        return sum(a * getattr(b, name)(y) for a, b in zip(self.shares, self.parts, strict=True))

    def logpdf(self, y):
        with np.errstate(divide="ignore"):
            return np.log(self._sum("pdf", y))

    def cdf(self, y):
        return self._sum("cdf", y)

    def sf(self, y):
        return self._sum("sf", y)

    def rvs(self, rng):
        first, last = self.parts[0].rvs(random_state=rng), self.parts[-1].rvs(random_state=rng)
        return np.where(rng.random(len(first)) < self.shares[0], first, last)


@dataclass
class Step:
    """1, but for a `level` from `start` to `stop`. Equal ends change that one point alone."""

    start: float
    stop: float
    level: float

    def __call__(self, x):
        return np.where((x >= self.start) & (x <= self.stop), self.level, 1.0)


@dataclass
class Law:
    """`size` is the width of the narrow feature, and y is about `gain` times x, plus `bias`."""

    kind: str
    unit: float
    size: float
    gain: float
    bias: float
    step: Step

    def __call__(self, x):
        centre = self.gain * x + self.bias
        if self.kind == "core":
            return Blend((0.7, 0.3), (stats.norm(centre, self.size), stats.norm(centre, self.unit)))
        if self.kind == "windows":
            folded = np.abs(x - 2 * self.unit)
            return Blend((1,), (stats.uniform(folded - self.size, 2 * self.size),))
        return Blend((1,), (stats.norm(centre, 0.4 * self.unit * self.step(x)),))

    def features(self, y):
        if self.kind == "windows":
            return 2 * self.unit + np.outer([-1, 1], [y - self.size, y + self.size]).ravel()
        widths = np.outer([self.size, self.unit / 10, self.unit], np.arange(-8, 9)).ravel()
        return np.r_[(y - self.bias + widths) / self.gain, self.step.start, self.step.stop]


def draw(seed, large=False):
    rng = np.random.default_rng([28, seed])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    n, unit = 600 if large else pick(12, 40, 100), 10 ** rng.uniform(-2, 2)
    x = pick(*mixtures.TRUTHS).rvs(8 * n, rng) * unit
    places = pick([], [0.0], [float(np.median(x))])
    x[rng.random(len(x)) < 0.3 * bool(places)] = (places or [0])[0]

    def step():
        start, length = rng.uniform(0.3, 2.5) * unit, 10 ** rng.uniform(-2.3, -0.3) * unit
        at_mass = [(place, place) for place in places] + [(-np.inf, place) for place in places]
        return Step(*pick((start, start + length), *at_mass), rng.uniform(0.2, 0.6))

    kind, curve = pick("core", "windows", "step"), pick(None, step())
    size = 10 ** rng.uniform(-2.7, -1) * unit
    law = Law(kind, unit, size, pick(1, 1, 1.7), pick(0, 0, 0.3) * unit, step())
    x = x[rng.random(len(x)) < (curve(x) if curve else 1)][:n]
    y = law(x).rvs(rng)

    def mean(fit, kernel, features):
        breaks = np.r_[fit.spline.t, features, [curve.start, curve.stop] if curve else []]
        at, w = oracles.nodes(np.unique(breaks.clip(*fit.spline.t[[0, -1]])))
        at, w = np.r_[at, places], np.r_[w * fit.spline(at), list(fit.point_masses.values())]
        return w @ (kernel(at) * (curve(at) if curve else 1))

    def likelihood(fit, i):
        return mean(fit, lambda at: np.exp(law(at).logpdf(y[i])), law.features(y[i]))

    options = mixtures.options_for(rng, pick, x, unit, places, pick(0, -unit / 2), 2 * x.max())
    options["truncation"] = curve and dc.Truncation(chance=curve)
    chance = curve and (lambda fit, _: mean(fit, np.ones_like, []))
    return mixtures.Mixed(kind, y, dc.Conditional(law), options, n, likelihood, chance)
