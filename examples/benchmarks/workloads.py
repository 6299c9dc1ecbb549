"""The data of the speed benchmark. Each function gives `y` and `noise` for about n rows."""

from typing import Any

import numpy as np
from scipy import stats

import deconv_cvx as dc

Data = tuple[Any, Any]


def normal(n: int, rng: np.random.Generator) -> Data:
    return rng.gamma(4, 0.5, n) + rng.normal(0, 0.5, n), stats.norm(scale=0.5)


def sampled(n: int, rng: np.random.Generator) -> Data:
    return normal(n, rng)[0], dc.ErrorSample(rng.normal(0, 0.5, n))


def intervals(n: int, rng: np.random.Generator) -> Data:
    (y, noise), widths = normal(n, rng), rng.uniform(0.1, 0.5, n)
    low = y - widths * rng.random(n)
    return dc.Intervals(low, low + widths), noise


def waits(n: int, rng: np.random.Generator) -> Data:
    return rng.exponential(1, n) + rng.normal(0, 0.5, n), stats.norm(scale=0.5)


def bars(n: int, rng: np.random.Generator) -> Data:
    sd = rng.uniform(0.2, 0.8, n)
    return rng.normal(rng.gamma(4, 0.5, n), sd), stats.norm(scale=sd)


def cauchy_noise(n: int, rng: np.random.Generator) -> Data:
    return rng.gamma(4, 0.5, n) + 0.5 * rng.standard_cauchy(n), stats.cauchy(scale=0.5)


def cauchy_values(n: int, rng: np.random.Generator) -> Data:
    return rng.standard_cauchy(n) + rng.normal(0, 0.5, n), stats.norm(scale=0.5)


def lognormal(n: int, rng: np.random.Generator) -> Data:
    return rng.lognormal(0, 2.5, n) + rng.normal(0, 0.5, n), stats.norm(scale=0.5)


def blanks(n: int, rng: np.random.Generator) -> Data:
    first, second = rng.lognormal(4.6, 0.85, (2, n)) + rng.normal(0, 40, (2, n))
    return rng.lognormal(5.4, 1.15, n) + first, dc.ErrorSample(second)


def weak(n: int, rng: np.random.Generator) -> Data:
    return rng.normal(0, 1.04**0.5, n), stats.norm()


def skewed(n: int, rng: np.random.Generator) -> Data:
    return rng.lognormal(0, 1, n) + rng.laplace(0, 0.35, n), stats.laplace(scale=0.35)


def readings(n: int, rng: np.random.Generator, least: int, most: int) -> Data:
    table = rng.gamma(4, 0.5, (n, 1)) + rng.normal(0, 0.7, (n, most))
    table[np.arange(most) >= rng.integers(least, most + 1, (n, 1))] = np.nan
    return table, None
