"""True densities and noises for the accuracy benchmarks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Mixture:
    shares: tuple[float, ...]
    parts: tuple[Any, ...]

    def pdf(self, x: Floats) -> Floats:
        return np.average([part.pdf(x) for part in self.parts], axis=0, weights=self.shares)

    def rvs(self, n: int, rng: np.random.Generator) -> Floats:
        counts = rng.multinomial(n, np.divide(self.shares, sum(self.shares)))
        return np.concatenate([p.rvs(k, rng) for p, k in zip(self.parts, counts, strict=True)])

    def std(self) -> float:
        means, variances = np.array([part.stats() for part in self.parts]).T
        centre = np.average(means, weights=self.shares)
        return float(np.average(variances + (means - centre) ** 2, weights=self.shares) ** 0.5)

    def grid(self) -> Floats:
        """Points on which the trapezoid rule resolves every component and both tails."""
        ends = np.array([part.ppf([1e-5, 1 - 1e-5]) for part in self.parts])
        wide = np.linspace(ends.min() - 4 * self.std(), ends.max() + 4 * self.std(), 3000)
        return np.unique(np.r_[wide, np.linspace(*ends.T, 600).ravel()])


def normals(*parts: tuple[float, float, float]) -> Mixture:
    """From (share, mean, sd) triples."""
    return Mixture(tuple(p[0] for p in parts), tuple(stats.norm(*p[1:]) for p in parts))


# Marron and Wand (1992), Exact mean integrated squared error, table 1.
MARRON_WAND = {
    "gaussian": normals((1, 0, 1)),
    "skewed": normals((1, 0, 1), (1, 1 / 2, 2 / 3), (3, 13 / 12, 5 / 9)),
    "strongly skewed": normals(*[(1, 3 * ((2 / 3) ** k - 1), (2 / 3) ** k) for k in range(8)]),
    "kurtotic": normals((2, 0, 1), (1, 0, 0.1)),
    "outlier": normals((1, 0, 1), (9, 0, 0.1)),
    "bimodal": normals((1, -1, 2 / 3), (1, 1, 2 / 3)),
    "separated": normals((1, -1.5, 0.5), (1, 1.5, 0.5)),
    "skewed bimodal": normals((3, 0, 1), (1, 1.5, 1 / 3)),
    "trimodal": normals((9, -1.2, 0.6), (9, 1.2, 0.6), (2, 0, 0.25)),
    "claw": normals((5, 0, 1), *[(1, k / 2 - 1, 0.1) for k in range(5)]),
    "asymmetric claw": normals(
        (0.5, 0, 1), *[(2 ** (1 - k) / 31, k + 0.5, 2.0**-k / 10) for k in range(-2, 3)]
    ),
    "smooth comb": normals(
        *[(2 ** (5 - k), (65 - 96 / 2**k) / 21, 32 / 63 / 2**k) for k in range(6)]
    ),
}
OTHERS = {
    "flat": Mixture((1,), (stats.uniform(0, 12**0.5),)),
    "lognormal": Mixture((1,), (stats.lognorm(0.7),)),
    "student 3": Mixture((1,), (stats.t(3),)),
    "far modes": normals((1, -10, 1), (1, 10, 1)),
}


def noise_named(name: str, sd: float) -> Any:
    return {
        "normal": stats.norm(scale=sd),
        "laplace": stats.laplace(scale=sd / 2**0.5),
        "beta": stats.beta(2, 5, scale=sd * 39.2**0.5),
    }[name]


def random_mixture(rng: np.random.Generator) -> Mixture:
    """One to four components, each peaked, flat, skewed or heavy-tailed."""
    count = rng.choice([1, 1, 1, 2, 2, 3, 4])
    families = [
        (stats.gennorm, 1.2, 5),
        (stats.skewnorm, -7, 7),
        (stats.t, 2.5, 12),
        (stats.weibull_min, 1.3, 4),
    ]
    parts = []
    for kind in rng.integers(len(families), size=count):
        family, *limits = families[kind]
        shape = rng.uniform(*limits)
        scale = rng.lognormal(0, 0.5) / family.std(shape)
        loc = rng.normal(0, 1.2 * count**0.5) - scale * family.mean(shape)
        parts.append(family(shape, loc, scale))
    return Mixture(tuple(rng.dirichlet(np.full(count, 3.0))), tuple(parts))


def tuning_truth(rng: np.random.Generator) -> Mixture:
    """A random mixture, or one skewed, peaked, flat or heavy-tailed family."""
    if rng.random() < 0.45:
        return random_mixture(rng)
    family, *limits = [
        (stats.invgauss, 0.15, 1.2),
        (stats.fisk, 2.6, 6),
        (stats.gennorm, 1, 8),
        (stats.exponnorm, 1, 5),
        (stats.weibull_min, 1.2, 2.5),
        (stats.rdist, 3, 12),
        (stats.nakagami, 0.8, 2),
        (stats.truncweibull_min, 1.5, 3),
    ][rng.integers(8)]
    if family is stats.truncweibull_min:
        return Mixture((1,), (family(rng.uniform(*limits), 0, 2.2),))
    return Mixture((1,), (family(rng.uniform(*limits)),))
