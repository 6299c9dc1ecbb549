"""A step, a mode, a mass or an end that almost meets another changes almost nothing."""

import numpy as np
import oracles
import pytest
from scipy import stats

import deconv_cvx as dc
from deconv_cvx.shapes import Decreasing, Unimodal

RNG = np.random.default_rng(0)
Y, NOISE = RNG.gamma(1.3, 1, 120) + RNG.normal(0, 0.3, 120), stats.norm(scale=0.3)
FREE = {"support": (0, np.inf), "boundary": "free"}
# Options with two things that are `d` apart.
PAIRS = {
    "step, free end": lambda d: {**FREE, "penalty": dc.Penalty([d, 2], [50, 1, 9])},
    "soft step, free end": lambda d: {**FREE, "penalty": dc.Penalty([d], [0.01, 1])},
    "step, upper end": lambda d: {
        "support": (-1, 5),
        "boundary": "free",
        "penalty": dc.Penalty([5 - 9 * d], [1, 30]),
    },
    "step, clamped end": lambda d: {"support": (-0.5, 9), "penalty": dc.Penalty([d - 0.5], [9, 1])},
    "steps": lambda d: {"penalty": dc.Penalty(0.5 + d * np.arange(4), [1, 30, 0.1, 5, 2])},
    "step, mode": lambda d: {
        "penalty": dc.Penalty([0.7 - d, 0.7 + d], [9, 1, 3]),
        "shape": Unimodal(0.7),
    },
    "masses": lambda d: {"point_masses": [0.5, 0.5 + d]},
    "mass, end": lambda d: {**FREE, "point_masses": [0, d], "shape": Decreasing()},
    "mass, mode": lambda d: {"point_masses": [0.7 + d], "shape": Unimodal(0.7)},
}


@pytest.mark.parametrize("solver", ["clarabel", "newton"])
@pytest.mark.parametrize("name", PAIRS)
def test_the_fit_is_continuous_as_two_places_meet(name, solver):
    fits = [
        dc.deconvolve(Y, NOISE, lam=1.0, solver=solver, **PAIRS[name](d))
        for d in (2e-16, 1e-12, 1e-9, 1e-6, 1e-4, 1e-3)
    ]
    for fit in fits[:4]:
        assert fit.objective == pytest.approx(fits[0].objective, abs=2e-3)
    for fit in fits:
        x, w = oracles.nodes(
            np.union1d(fit.spline.t, fit.penalty.breaks.clip(*fit.spline.t[[0, -1]]))
        )
        assert fit.roughness == pytest.approx(w @ (fit.penalty(x) * fit.spline(x, 2) ** 2))
        assert fit.objective == pytest.approx(fit.roughness - np.log(fit.observed_pdf(Y)).sum())


@pytest.mark.parametrize("name", PAIRS)
def test_tuning_and_intervals_survive_a_sliver(name):
    fit = dc.deconvolve(Y, NOISE, **PAIRS[name](1e-15))
    low, high = fit.profile().cdf(2.0)
    assert low < fit.cdf(2.0) < high < low + 0.3
    assert fit.bootstrap(2, rng=0).failures == 0


@pytest.mark.parametrize("solver", ["clarabel", "newton"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_mode_beside_a_free_end(solver, sign):
    """Just inside the end the slope must vanish, and within rounding of it the mode is the end."""

    def fit(mode):
        options = {"support": sorted([0, sign * np.inf]), "boundary": "free", "solver": solver}
        return dc.deconvolve(sign * Y, NOISE, lam=1.0, shape=Unimodal(sign * mode), **options)

    assert fit(1e-15).objective == fit(0).objective
    assert fit(1e-15).certificate.mode == 0
    for mode in 3e-9, 1e-7, 1e-5, 1e-4, 1e-3:
        near = fit(mode)
        assert near.spline(sign * mode, 1) == pytest.approx(0, abs=1e-7)
        assert near.objective == pytest.approx(fit(2e-3).objective, abs=0.02)
    with pytest.raises(ValueError, match="tallest at an end"):
        dc.deconvolve(Y, NOISE, support=(0, 20), shape=Unimodal(1e-15))


def test_a_soft_sliver_that_no_knot_resolves_is_charged():
    """It is a hinge, at which a rival can turn almost for free."""
    hinge = dc.Penalty([0.4, 0.4 + 1e-13], [1, 1e-15, 1])
    with pytest.warns(dc.UncertifiedWarning):
        fit = dc.deconvolve(Y, NOISE, lam=1.0, penalty=hinge, solver="newton")
    rival = dc.deconvolve(Y, NOISE, lam=1.0, penalty=dc.Penalty([0.4, 0.401], [1, 1e-5, 1]))
    assert fit.certificate.lower_bound < rival.objective < fit.objective - 0.1
