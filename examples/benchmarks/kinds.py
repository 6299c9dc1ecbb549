"""Kinds of data beyond normal noise. Each function gives `y`, `noise` and options for true x."""

from typing import Any

import numpy as np
from scipy import stats
from shapes import Floats

import deconv_cvx as dc

Data = tuple[Any, Any, dict[str, Any]]


def _sd(x: Floats) -> float:
    return stats.iqr(x) / 1.349 / 2


def normal(x: Floats, rng: np.random.Generator) -> Data:
    return rng.normal(x, _sd(x)), stats.norm(scale=_sd(x)), {}


def windows(x: Floats, rng: np.random.Generator) -> Data:
    """Days of onset after an exposure window, of which a quarter are short."""
    n = len(x)
    width = np.where(rng.random(n) < 0.25, rng.integers(1, 12, n), rng.integers(40, 60, n))
    day = np.floor(rng.uniform(0, width) + x)
    return dc.Intervals(day, day + 1), stats.uniform(0, width), {"support": (0, np.inf)}


def poisson(x: Floats, rng: np.random.Generator) -> Data:
    return rng.poisson(x), dc.Poisson(), {}


def binomial(x: Floats, rng: np.random.Generator) -> Data:
    trials = rng.integers(10, 80, len(x))
    return rng.binomial(trials, x), dc.Binomial(trials), {}


def censored(x: Floats, rng: np.random.Generator) -> Data:
    y, noise, _ = normal(x, rng)
    limit = np.quantile(y, 0.3)
    return dc.Intervals(np.where(y < limit, -np.inf, y), np.maximum(y, limit)), noise, {}


def heaped(x: Floats, rng: np.random.Generator) -> Data:
    """A tenth of the rows report one round value near the median."""
    y, noise, _ = normal(x, rng)
    return np.where(rng.random(len(x)) < 0.1, np.median(y).round(1), y), noise, {}


def ragged(x: Floats, rng: np.random.Generator) -> Data:
    table = rng.normal(x[:, None], 1.5 * _sd(x), (len(x), 5))
    table[np.arange(5) >= rng.integers(1, 6, (len(x), 1))] = np.nan
    return *dc.from_replicates(table), {}


def sampled(x: Floats, rng: np.random.Generator) -> Data:
    errors = rng.laplace(0, _sd(x), (2, len(x)))
    return x + errors[0], dc.ErrorSample(errors[1]), {}


_USUAL = stats.gamma(4), stats.logistic(), stats.norm()
_DELAYS = tuple(stats.lognorm(sigma, scale=5) for sigma in (0.3, 0.42, 0.55))
_RATES = stats.expon(scale=4), stats.gamma(4, scale=2), stats.lognorm(0.8, scale=7)
_SHARES = stats.beta(6, 14), stats.beta(2, 2), stats.beta(1, 4)
# For each kind: how it is observed, its truths, and its sizes.
KINDS = {
    "Wide exposure windows": (windows, _DELAYS, (180, 600)),
    "Poisson counts": (poisson, _RATES, (50, 500)),
    "Binomial counts": (binomial, _SHARES, (50, 500)),
    "Long tails": (normal, (stats.t(2), stats.cauchy(), stats.lognorm(1.2)), (200, 2000)),
    "30% censored": (censored, _USUAL, (200, 2000)),
    "A heap": (heaped, _USUAL, (200, 2000)),
    "1 to 5 readings each": (ragged, _USUAL, (100, 1000)),
    "An error sample": (sampled, _USUAL, (100, 1000)),
}
