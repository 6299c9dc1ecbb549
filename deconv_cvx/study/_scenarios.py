"""The paper's truths, noises and measure of error."""

from __future__ import annotations

import math
from functools import cache
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.arguments import generator, one_of, positive_number, whole_number
from deconv_cvx._limits import MAX_ERRORS
from deconv_cvx._noise.additive import ErrorSample
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, set_fields

# Mixtures, as (share, scipy family, shapes, loc, scale). All but the Cauchy have unit variance.
_TRUTHS: dict[str, list[tuple[float, str, tuple[int, ...], float, float]]] = {
    "normal": [(1, "norm", (), 0, 1)],
    "chisq": [(1, "chi2", (4,), 0, 8**-0.5)],
    "beta": [(1, "beta", (2, 5), 0, 39.2**0.5)],
    "laplace": [(1, "laplace", (), 0, 2**-0.5)],
    "mixnormal": [(0.5, "norm", (), mean * 2 / 29**0.5, 2 / 29**0.5) for mean in (-3, 2)],
    "mixgamma": [(share, "gamma", (k,), 0, 25.16**-0.5) for share, k in ((0.4, 5), (0.6, 13))],
    "cauchy": [(1, "cauchy", (), 0, 1)],
}
# Each noise is the truth of that name, scaled. The beta is not centred.
_NOISES = ("normal", "laplace", "beta")
# The paper integrates the error between these quantiles of the truth.
_TAIL = 1e-4


@cache
def _components(name: str, factor: float = 1.0) -> tuple[tuple[float, Any], ...]:
    from scipy import stats

    return tuple(
        (share, getattr(stats, family)(*shapes, loc * factor, scale * factor))
        for share, family, shapes, loc, scale in _TRUTHS[name]
    )


@stored("Scenario", eq=True)
class Scenario:
    """One cell of the paper's tables.

    Attributes
    ----------
    truth : {"normal", "chisq", "beta", "laplace", "mixnormal", "mixgamma", "cauchy"}
    noise : {"normal", "laplace", "beta"}
    noise_sd : float
        The paper's C; its signal-to-noise ratio is 1 / C².
    n : int
        The size of the sample, and of the error sample.

    Examples
    --------
    >>> import deconv_cvx as dc
    >>> y, noise = dc.study.Scenario("chisq", "laplace", 0.5, 100).sample(rng=0)
    >>> len(y), len(noise.errors)
    (100, 100)
    """

    truth: str
    noise: str
    noise_sd: float
    n: int

    def __post_init__(self) -> None:
        one_of(self.truth, "truth", tuple(_TRUTHS))
        one_of(self.noise, "noise", _NOISES)
        set_fields(self, noise_sd=positive_number(self.noise_sd, "noise_sd"))
        set_fields(self, n=whole_number(self.n, "n", 2, MAX_ERRORS))

    def pdf(self, x: ArrayLike) -> Any:
        """The true density."""
        return sum(share * part.pdf(x) for share, part in _components(self.truth))

    def sample(self, rng: Any = None) -> tuple[Floats, ErrorSample]:
        """Draw observations, and an independent error sample of the same size."""
        rng = generator(rng)
        shares, parts = zip(*_components(self.truth), strict=True)
        counts = rng.multinomial(self.n, shares)
        x = np.concatenate([part.rvs(k, rng) for part, k in zip(parts, counts, strict=True)])
        errors = _components(self.noise, self.noise_sd)[0][1].rvs((2, self.n), rng)
        return rng.permutation(x) + errors[0], ErrorSample(errors[1])


SCENARIOS = tuple(
    Scenario(*cell) for cell in product(_TRUTHS, _NOISES, (0.5, 1.0, 2.0), (30, 100, 300))
)


def ise(estimate: Any, scenario: Scenario) -> float:
    """The integrated squared error of an estimate of the scenario's true density.

    As in the paper, the integral covers the truth's 0.01% to 99.99% quantiles and the estimate's
    support. The paper's 1,000 even points cannot resolve a Cauchy fit, so the grid here is finer.

    Parameters
    ----------
    estimate : object with ``pdf`` (and perhaps ``support()``), or callable
    scenario : Scenario

    Examples
    --------
    >>> import deconv_cvx as dc
    >>> round(dc.study.ise(lambda x: 0 * x, dc.study.SCENARIOS[0]), 4)  # 1 / (2 √π)
    0.2821
    """
    ends = [end for _, part in _components(scenario.truth) for end in part.ppf([_TAIL, 1 - _TAIL])]
    if hasattr(estimate, "support"):
        ends += [end for end in estimate.support() if math.isfinite(end)]
    x = np.sinh(np.linspace(math.asinh(min(ends)), math.asinh(max(ends)), 4001))
    if hasattr(estimate, "spline"):  # bumps at far outliers are narrower than that grid
        x = np.union1d(x, estimate.spline.t)
    values = getattr(estimate, "pdf", estimate)(x)
    return float(np.trapezoid((values - scenario.pdf(x)) ** 2, x))
