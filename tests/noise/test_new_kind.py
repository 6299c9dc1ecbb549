"""A kind of noise is one file. This one is written as docs/contributing.md says to."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._kernels.base import Kernel, KernelError, Outline
from deconv_cvx._noise.base import Description, Group, Measurement, Noise


@dataclass(frozen=True, eq=False, kw_only=True)
class CoinKernel(Kernel):
    """One toss of a coin whose chance of heads is x: the line `intercept + slope * x`."""

    intercept: np.ndarray
    slope: np.ndarray
    columns = ("intercept", "slope")

    def at(self, x):
        return self.intercept + self.slope * np.clip(x, 0, 1)

    def moments(self, edges, degree=3):
        p, widths = np.arange(degree + 1)[:, None, None], np.diff(edges, axis=0)
        return widths * (self.at(edges[:-1]) / (p + 1) + self.slope * widths / (p + 2))

    def reach(self):
        return np.zeros(len(self)), np.ones(len(self))

    def variation(self, edges):
        return np.abs(self.slope) * np.diff(edges, axis=0)

    def envelope(self, starts, stops):
        height = np.maximum(self.at(starts), self.at(stops))
        return height, 0 * height

    def error(self, region):
        return KernelError()

    def _outline(self):
        centres = (1 + self.slope) / 2
        return Outline(centres, np.full(len(self), 0.3), centres, centres, spread=(0.3, 0.3))


@dataclass(frozen=True, eq=False)
class CoinGroup(Group):
    rows: None = None
    measurement = Measurement(limits=(0.0, 1.0), discrete=True, has_unit=False)

    def block(self, low, high, weight, inside):
        return replace(self.between(low - 1, low, inside), weight=weight)

    def between(self, low, high, inside):
        tails, heads = (1.0 * ((low < y) & (y <= high)) for y in (0, 1))
        return CoinKernel(intercept=tails, slope=heads - tails, weight=np.ones(len(low)))


class Coin(Noise):
    def _described(self, y, unit, variances):
        return Description((CoinGroup(),))


@pytest.mark.parametrize(
    "options", [{}, {"shape": dc.shapes.Decreasing()}, {"point_masses": [0.5]}], ids=str
)
def test_it_gives_what_one_binomial_trial_does(options):
    y = stats.bernoulli(0.4).rvs(200, random_state=0)
    ours, theirs = (
        dc.deconvolve(y, noise, lam=0.5, **options) for noise in (Coin(), dc.Binomial(1))
    )
    assert ours.certificate.certified
    assert ours.objective == pytest.approx(theirs.objective, abs=1e-3)
    assert ours.observed_pdf(1) == pytest.approx(y.mean(), abs=1e-3)
    assert ours.profile().mean() == pytest.approx(theirs.profile().mean(), abs=5e-3)


@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
def test_it_is_tuned_checked_resampled_and_drawn(penalty):
    y = stats.bernoulli(0.4).rvs(200, random_state=0)
    fit = dc.deconvolve(y, Coin(), penalty=penalty)
    assert fit.certificate.certified
    assert fit.posterior(1).mean() == pytest.approx(fit.moment(2) / fit.mean(), abs=5e-3)
    assert fit.check().passed
    assert fit.bootstrap(3, rng=0).failures == 0
    assert fit.plot().lines
