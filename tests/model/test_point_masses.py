"""A share of the true values at given places."""

import pickle
from dataclasses import replace

import numpy as np
import oracles
import pytest
from building import few_draws, model_of, refine_exactly
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._certificate.bound import gap_terms
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.problem import assemble


def sample(n):
    rng = np.random.default_rng(3)
    return rng.normal(rng.normal(2, 1.5, n) * (rng.random(n) > 0.6), 0.5)


@pytest.fixture(scope="module")
def fit(noise):
    return pickle.loads(pickle.dumps(dc.deconvolve(sample(500), noise, point_masses=[0])))


@pytest.mark.parametrize("n", [200, 6000])
@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
def test_the_share_is_recovered_and_the_likelihood_matches(noise, n, penalty):
    y = sample(n)
    fit = dc.deconvolve(y, noise, point_masses=[0, 4.5], penalty=penalty)
    t = oracles.likelihoods(fit.spline, y, noise)
    t += sum(mass * noise.pdf(y - place) for place, mass in fit.point_masses.items())
    assert fit.log_likelihood == pytest.approx(np.log(t).sum(), abs=1e-4)
    assert fit.point_masses[0] == pytest.approx(0.6, abs=0.08)
    assert fit.point_masses[4.5] < 0.03


def test_a_mass_that_a_rival_would_use_is_charged(noise):
    """The multipliers of the best smooth density prove nothing against one with a mass."""
    smooth = refine_exactly(model_of(sample(100), noise), 1e-3)
    model = model_of(sample(100), noise, 1.0, Domain(points=(0.0,)))
    problem = assemble(model, replace(smooth.problem.basis.mesh, domain=model.domain))
    terms = gap_terms(problem, np.append(smooth.coefficients, 0), smooth.dual, 1e-3, 0.2)
    best = refine_exactly(model, 1e-3).terms.objective
    assert terms.lower_bound.overall <= best < replace(terms, point_masses=0).lower_bound.overall


@pytest.mark.filterwarnings("ignore:The data contradict")
def test_certify_takes_the_masses(fit, noise):
    options = {"y": sample(500), "noise": noise, "lam": fit.lam}
    assert dc.certify(fit.spline, point_masses=fit.point_masses, **options).certified
    assert not dc.certify(fit.spline, **options).feasible
    smooth = dc.deconvolve(**options).spline
    assert dc.certify(smooth, point_masses={0: 0.0}, **options).gap > 10


@few_draws
def test_the_distribution_includes_the_mass(fit):
    share, (x, w) = fit.point_masses[0], oracles.nodes(np.unique(fit.spline.t))
    assert w @ fit.pdf(x) == pytest.approx(1 - share)
    assert fit.cdf(0) - fit.cdf(-1e-12) == pytest.approx(share)
    assert fit.cdf(0) + fit.sf(0) == pytest.approx(1)
    assert fit.moment(2) == pytest.approx(w @ (x**2 * fit.pdf(x)))
    assert fit.expect(np.cos) == pytest.approx(share + w @ (np.cos(x) * fit.pdf(x)))
    assert fit.median() == 0 == fit.isf(0.5)
    assert fit.cdf(fit.ppf([0.005, 0.9])) == pytest.approx([0.005, 0.9])
    assert np.mean(fit.rvs(4000, rng=0) == 0) == pytest.approx(share, abs=0.03)
    assert "exactly at 0" in fit.bootstrap(3, rng=0).plot().get_legend_handles_labels()[1][-1]


def test_posterior(fit, noise):
    y = np.array([-0.2, 1.2, 4.0])
    posterior, null = fit.posterior(y), fit.point_masses[0] * noise.pdf(y)
    np.testing.assert_allclose(posterior.pmf(0), null / fit.observed_pdf(y), atol=2e-3)
    x, w = oracles.nodes(np.linspace(-6, 12, 181))
    mass = w[:, None] * posterior.pdf(x[:, None])
    np.testing.assert_allclose(mass.sum(axis=0) + posterior.pmf(0), 1, atol=1e-6)
    np.testing.assert_allclose(posterior.var(), x**2 @ mass - (x @ mass) ** 2, atol=1e-6)
    likelier = np.maximum(mass[x > 0].sum(axis=0), mass[x < 0].sum(axis=0))
    np.testing.assert_allclose(posterior.lfsr(), 1 - likelier, atol=1e-6)
    assert posterior.median()[0] == 0
    np.testing.assert_allclose(posterior.cdf(posterior.ppf(0.999)), 0.999)


def test_zero_inflation_and_censoring(rng, noise):
    counts = rng.poisson(rng.gamma(6, 1, 1500) * (rng.random(1500) > 0.3))
    fit = dc.deconvolve(counts, dc.Poisson(), point_masses=[0])
    assert fit.point_masses[0] == pytest.approx(0.3, abs=0.04)
    assert fit.observed_cdf(0) == pytest.approx(np.mean(counts == 0), abs=0.01)
    y = sample(500)
    censored = dc.Intervals(np.minimum(y, 3), np.where(y > 3, np.inf, y))
    fit = dc.deconvolve(censored, noise, point_masses=[0])
    assert fit.point_masses[0] == pytest.approx(0.6, abs=0.1)
    assert dc.deconvolve(censored, noise, point_masses=[0], lam="cv").certificate.certified


def test_refusals(y, noise, errors):
    with pytest.raises(ValueError, match="no density"):
        dc.deconvolve(y, errors, point_masses=[0])
    with pytest.raises(ValueError, match="outside"):
        dc.deconvolve(y, noise, point_masses=[-1], support=(0, 9))


STEPPED = {
    "uniform": lambda h: stats.uniform(-h, 2 * h),
    "newer uniform": lambda h: stats.Uniform(a=-h, b=h),
    "a width for each row": lambda h: stats.uniform(np.full(120, -h), 2 * h),
    "truncated": lambda h: stats.truncnorm(-1, 1, scale=h),
    "exponential": lambda h: stats.expon(-h, h),
    "histogram": lambda h: stats.rv_histogram(([1, 3], [-h, 0, h])),
    "mixture": lambda h: stats.Mixture([stats.Uniform(a=-h, b=h), stats.Normal(sigma=h)]),
    "pole": lambda h: stats.gamma(0.5, -h, h),
}


@pytest.mark.parametrize(("unit", "place"), [(1, 0), (10, 0), (10, 0.3), (10 / 3, 2.7)])
@pytest.mark.parametrize("name", STEPPED)
def test_a_mass_on_a_jump_of_the_noise_agrees_with_its_pdf_or_is_refused(rng, name, unit, place):
    x = np.where(rng.random(120) < 0.5, 0, rng.gamma(4, 5, 120))
    y, half = np.round(x + rng.uniform(-5, 5, 120)) / unit + place, 5 / unit
    noise, refusal = STEPPED[name](half), ""
    try:
        fit = dc.deconvolve(y, noise, point_masses=[place], lam=1e4 / unit**5, solver="newton")
    except ValueError as error:
        refusal = str(error)
    if refusal:
        assert "Intervals(y - h / 2, y + h / 2)" in refusal
        assert place or name in ("mixture", "pole")
        return
    one = STEPPED["uniform"](half) if "each row" in name else noise
    t = np.array([oracles.by_cdf(fit.spline, v, v, one.cdf, [-half, 0, half]) for v in y])
    t += fit.point_masses[place] * one.pdf(y - place)
    assert fit.log_likelihood == pytest.approx(np.log(t).sum(), abs=1e-5)
    if not place:
        edges = np.array([-half, half])
        assert list(fit.posterior(edges, noise=one).pmf(0) > 0) == list(one.pdf(edges) > 0)


def test_q_and_s_values_are_means_over_the_rows_declared(rng):
    y = rng.normal(rng.normal(0, 3, 300) * (rng.random(300) < 0.4)).round(1)
    y[7], weights = np.nan, rng.integers(0, 4, 300)
    options = {"point_masses": [0], "nan_policy": "omit", "solver": "newton"}
    fit = dc.deconvolve(y, stats.norm(), weights=weights, **options)
    posterior, repeated = fit.posterior(), fit.posterior(np.repeat(y, weights))
    for name, local in ("qvalue", posterior.pmf(0)), ("svalue", posterior.lfsr()):
        ours = getattr(posterior, name)()
        for k in np.flatnonzero(weights * np.isfinite(y)):
            declared = local <= local[k]
            assert ours[k] == pytest.approx(np.average(local[declared], weights=weights[declared]))
        np.testing.assert_allclose(np.repeat(ours, weights), getattr(repeated, name)())
        assert np.flatnonzero(np.isnan(ours)).tolist() == [7]
    one = fit.posterior(2.5)
    assert (one.qvalue(), one.svalue()) == (one.pmf(0), one.lfsr())


def test_q_values_need_a_mass_at_the_null(rng, y, noise):
    with pytest.raises(ValueError, match=r"point_masses=\[0.0\].*svalue"):
        dc.deconvolve(y, noise).posterior().qvalue()
    rates = np.where(rng.random(2000) < 0.7, 0.5, rng.beta(2, 2, 2000))
    coins = dc.deconvolve(rng.binomial(60, rates), dc.Binomial(60), point_masses=[0.5])
    declared = coins.posterior().qvalue(0.5) <= 0.1
    assert np.mean(rates[declared] == 0.5) == pytest.approx(0.1, abs=0.04)


def test_adjusted_posteriors_have_s_values(rng):
    sd = rng.uniform(0.3, 1.5, 1500)
    x = rng.normal(np.log(sd), 0.7)
    posterior = dc.adjust(rng.normal(x, sd), stats.norm(scale=sd), solver="newton").posterior()
    declared = posterior.svalue() <= 0.1
    assert np.mean((posterior.median() * x)[declared] < 0) == pytest.approx(0.1, abs=0.03)
