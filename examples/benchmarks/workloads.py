"""The data of the speed benchmark. Each function gives `y` and `noise` for about n rows.

Some also give options.
"""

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


def bars(n: int, rng: np.random.Generator) -> Data:
    sd = rng.uniform(0.2, 0.8, n)
    return rng.normal(rng.gamma(4, 0.5, n), sd), stats.norm(scale=sd)


def cauchy_noise(n: int, rng: np.random.Generator) -> Data:
    return rng.gamma(4, 0.5, n) + 0.5 * rng.standard_cauchy(n), stats.cauchy(scale=0.5)


def cauchy_values(n: int, rng: np.random.Generator) -> Data:
    return rng.standard_cauchy(n) + rng.normal(0, 0.5, n), stats.norm(scale=0.5)


def blanks(n: int, rng: np.random.Generator) -> Data:
    first, second = rng.lognormal(4.6, 0.85, (2, n)) + rng.normal(0, 40, (2, n))
    return rng.lognormal(5.4, 1.15, n) + first, dc.ErrorSample(second)


def skewed(n: int, rng: np.random.Generator) -> Data:
    return rng.lognormal(0, 1, n) + rng.laplace(0, 0.35, n), stats.laplace(scale=0.35)


def readings(n: int, rng: np.random.Generator, least: int, most: int) -> Data:
    table = rng.gamma(4, 0.5, (n, 1)) + rng.normal(0, 0.7, (n, most))
    table[np.arange(most) >= rng.integers(least, most + 1, (n, 1))] = np.nan
    return table, None


def words(n: int, rng: np.random.Generator) -> Data:
    """For 30,000 words, there are about 560 distinct counts."""
    return rng.poisson(10 * n / 3 / np.arange(1, n + 1)), dc.Poisson()


def vocabulary(n: int, rng: np.random.Generator) -> tuple[Any, Any, dict[str, Any]]:
    """A table of about n words as a corpus has them: no zeros, and most used once or twice."""
    ranks = np.arange(1, 3 * n)
    means = 3.5 * n * 3.7 / (ranks + 2.7) / (1 + ranks / (0.15 * n)) ** 1.2
    counts = rng.poisson(means * (0.3 + 0.7 / ranks**0.5))
    values, weights = np.unique(counts[counts > 0], return_counts=True)
    return values, dc.Poisson(), {"weights": weights}


def zipf(n: int, rng: np.random.Generator) -> tuple[Any, Any, dict[str, Any]]:
    """A table of n words, of which the commonest is used 3.5 n times."""
    values, weights = np.unique(rng.poisson(3.5 * n / np.arange(1, n + 1)), return_counts=True)
    return values, dc.Poisson(), {"weights": weights}


def detected(n: int, rng: np.random.Generator) -> tuple[Any, Any, dict[str, Any]]:
    y, noise = normal(3 * n, rng)
    return y[y > 1.2][:n], noise, {"truncation": dc.Truncation(1.2)}


def trials(n: int, rng: np.random.Generator) -> Data:
    sizes = np.round(10 ** rng.uniform(0, 4, n)).astype(int)
    return rng.binomial(sizes, rng.beta(3, 30, n)), dc.Binomial(sizes)


def sparse(n: int, rng: np.random.Generator) -> Data:
    sd = 2 ** rng.uniform(-1, 1, n)
    x = 1.5 * rng.standard_t(5, n) * (rng.random(n) < 0.2)
    return rng.normal(x, sd), stats.norm(scale=sd)


def heavy(n: int, rng: np.random.Generator) -> Data:
    return rng.standard_t(2, n) + rng.normal(0, 0.6, n), stats.norm(scale=0.6)


def limited(n: int, rng: np.random.Generator) -> tuple[Any, Any, dict[str, Any]]:
    (y, noise), limits = normal(3 * n, rng), rng.uniform(0, 2.5, 3 * n)
    kept = np.flatnonzero(y > limits)[:n]
    return y[kept], noise, {"truncation": dc.Truncation(limits[kept])}


def significant(n: int, rng: np.random.Generator) -> tuple[Any, Any, dict[str, Any]]:
    sd = rng.uniform(0.08, 0.4, 5 * n)
    y = rng.normal(rng.normal(0.2, 0.3, 5 * n), sd)
    y, sd = (each[abs(y) > 1.96 * sd][:n] for each in (y, sd))
    rule = dc.Truncation(-1.96 * sd, 1.96 * sd, outside=True)
    return y, stats.norm(scale=sd), {"truncation": rule}


def growing(n: int, rng: np.random.Generator) -> tuple[Any, Any, dict[str, Any]]:
    def law(x: np.ndarray) -> Any:
        return stats.norm(x, 0.2 + 0.25 * x)

    y = law(rng.gamma(4, 0.5, n)).rvs(random_state=rng)
    return y, dc.Conditional(law), {"support": (0, np.inf)}
