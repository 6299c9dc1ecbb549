"""An infinite or a huge error bar marks a missing row, whatever value stands beside it."""

import numpy as np
import pytest
from scipy import stats

import deconv_cvx as dc

QUICK = {"penalty": "adaptive", "solver": "newton"}
RNG = np.random.default_rng(2)
SE, Z = RNG.uniform(0.5, 1, 400), RNG.normal(size=400)
X = RNG.normal(4, 2, 400) * (RNG.random(400) < 0.25)
Y, OUTCOME = RNG.normal(X, SE), RNG.normal(X)
NOISES = {
    "normal": lambda se: stats.norm(scale=se),
    "student": lambda se: stats.t(5, scale=se),
    "estimated": lambda se: dc.StandardErrors(se, 6),
    "empirical null": dc.EmpiricalNull,
}


def marked(values, marker):
    return np.append(np.full(150, marker), values)


@pytest.mark.parametrize("name", NOISES)
def test_infinite_ones_change_nothing_and_get_the_prior(name):
    options = {"point_masses": [0], **QUICK}
    right = dc.deconvolve(Y, NOISES[name](SE), **options)
    fit = dc.deconvolve(marked(Y, 0), NOISES[name](marked(SE, np.inf)), **options)
    assert fit.certificate.certified
    assert fit.objective == pytest.approx(right.objective, abs=0.01)
    assert fit.check().findings == right.check().findings
    rows = fit.posterior()
    np.testing.assert_allclose(rows.mean()[150:], right.posterior().mean(), atol=0.01)
    np.testing.assert_allclose(rows.sf(2)[:150], fit.sf(2), atol=1 / 400)
    assert fit.draws(40, rng=0).mean() == pytest.approx(right.draws(40, rng=0).mean(), abs=0.05)


@pytest.mark.parametrize("marker", [999, 1e6, 1e30, 1e308])
def test_huge_ones_raise_no_alarm(marker):
    options = {"point_masses": [0], **QUICK}
    fit = dc.deconvolve(marked(Y, 0), stats.norm(scale=marked(SE, marker)), **options)
    right = dc.deconvolve(Y, stats.norm(scale=SE), **options)
    assert fit.std() == pytest.approx(right.std(), rel=0.01)
    assert fit.check().passed


def test_adjust_and_regress_take_them_too():
    noise, plain = stats.norm(scale=marked(SE, np.inf)), stats.norm(scale=SE)
    ours = dc.adjust(marked(Y, 0), noise, {"z": marked(Z, 1)}, solver="newton")
    right = dc.adjust(Y, plain, {"z": Z}, solver="newton")
    np.testing.assert_allclose(ours.posterior().mean()[150:], right.posterior().mean(), atol=0.01)
    assert np.abs(ours.posterior().median()[:150]).max() < 1

    slope = dc.regress(OUTCOME, Y, plain).coefficients["x"].value
    found = dc.regress(marked(OUTCOME, 9), marked(Y, 0), noise).coefficients["x"]
    assert found.value == pytest.approx(slope, abs=1e-3)
    y, bars = np.append(Y[:150], Y), stats.norm(scale=np.append(SE[:150], SE))
    found = dc.regress(marked(OUTCOME, 0), y, bars, outcome_se=marked(0 * Y, np.inf))
    assert found.coefficients["x"].value == pytest.approx(slope, abs=0.02)


def test_they_cannot_be_all_that_is_fitted(fit):
    with pytest.raises(ValueError, match="infinite scale in every row"):
        dc.deconvolve(Y, stats.norm(scale=np.inf * SE))
    new = fit.posterior([0.0], noise=stats.norm(scale=[np.inf]))
    assert new.median() == pytest.approx(fit.median(), abs=0.02)
