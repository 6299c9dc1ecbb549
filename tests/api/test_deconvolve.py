"""The main call: scenarios, invariances and awkward data."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

import deconv_cvx as dc

ignore_data_warnings = pytest.mark.filterwarnings("ignore::deconv_cvx.DataWarning")


@ignore_data_warnings
@pytest.mark.parametrize("scenario", dc.study.SCENARIOS[::7], ids=str)
def test_a_spread_of_the_papers_scenarios_certifies(scenario):
    fit = dc.deconvolve(*scenario.sample(3))
    assert fit.certificate.certified
    assert fit.solver == "clarabel"
    assert dc.study.ise(fit, scenario) < 4 * dc.study.published()[scenario]["pmle"]
    if scenario.truth == "cauchy" and scenario.noise_sd < 2:
        assert 0.15 < fit.pdf(0) < 0.45


@ignore_data_warnings
@given(
    seed=st.integers(0, 10**6),
    n=st.integers(3, 60),
    log_lam=st.floats(-2, 3),
    sd=st.floats(0.01, 1.5),
    sampled=st.booleans(),
)
def test_any_fit_is_a_certified_density(seed, n, log_lam, sd, sampled):
    rng = np.random.default_rng(seed)
    noise = dc.ErrorSample(rng.normal(0, sd, 12)) if sampled else stats.laplace(scale=sd)
    fit = dc.deconvolve(rng.standard_t(2, n), noise, lam=10**log_lam)
    x = np.union1d(np.linspace(*fit.support(), 5000), fit.spline.t)
    assert fit.certificate.certified
    assert fit.pdf(x).min() >= 0
    assert fit.spline.integrate(*fit.support()) == pytest.approx(1, abs=1e-12)
    assert 0 <= fit.certificate.spline_gap <= fit.certificate.gap <= 1e-3


@pytest.mark.parametrize(
    "noise",
    [
        stats.uniform(3, 2),
        stats.expon(scale=0.5),
        stats.chi2(1, scale=0.3),
        stats.cauchy(scale=0.1),
        stats.poisson(0.5),
        stats.norm(scale=1e-6),
        stats.rv_histogram(([1, 3], [0, 1, 2])),
    ],
)
def test_every_kind_of_noise_recovers_the_truth(noise, rng):
    truth = stats.gamma(4, scale=0.5)
    fit = dc.deconvolve(truth.rvs(400, rng) + noise.rvs(size=400, random_state=rng), noise)
    x = np.linspace(0, 6, 50)
    assert fit.certificate.certified
    assert np.abs(fit.cdf(x) - truth.cdf(x)).max() < 0.08


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
@pytest.mark.parametrize("sampled", [False, True])
def test_units_change_nothing_else(y, errors, factor, shift, sampled):
    def fitted(factor, shift):
        noise = (
            dc.ErrorSample(errors.errors * factor)
            if sampled
            else stats.norm(scale=0.5 * abs(factor))
        )
        return dc.deconvolve(y * factor + shift, noise)

    plain, moved = fitted(1, 0), fitted(factor, shift)
    x = np.linspace(0, 6, 50)
    assert moved.certificate.certified
    assert moved.lam == pytest.approx(plain.lam * abs(factor) ** 5, rel=2e-4 if shift else 1e-7)
    np.testing.assert_allclose(moved.pdf(x * factor + shift) * abs(factor), plain.pdf(x), atol=1e-5)


def test_order_does_not_matter(y, errors, rng):
    first = dc.deconvolve(y, errors)
    second = dc.deconvolve(rng.permutation(y), dc.ErrorSample(rng.permutation(errors.errors)))
    assert first.lam == second.lam
    np.testing.assert_array_equal(first.spline.c, second.spline.c)


@pytest.mark.parametrize("outliers", [[1e4], [-1e9, 300, 1e6]])
@pytest.mark.filterwarnings("ignore:.*far from the rest")
def test_outliers_barely_move_the_rest(fit, y, noise, outliers):
    other = dc.deconvolve(np.append(y, outliers), noise)
    assert other.certificate.certified
    assert oracles.distance(fit, other) < 0.005 + 0.004 * len(outliers)
    assert other.cdf(outliers[-1] + 5) - other.cdf(outliers[-1] - 5) == pytest.approx(
        1 / 151, rel=0.3
    )


def test_narrow_modes_far_apart_stay_apart(rng):
    y = rng.normal(np.repeat([0, 1000], 200), 0.1) + rng.normal(0, 0.05, 400)
    fit = dc.deconvolve(y, stats.norm(scale=0.05))
    assert fit.certificate.certified
    np.testing.assert_allclose(fit.cdf([-1, 1, 999, 1001]), [0, 0.5, 0.5, 1], atol=0.01)
    np.testing.assert_allclose(fit.pdf([0, 1000]), stats.norm(scale=0.1).pdf(0) / 2, rtol=0.2)


@pytest.mark.parametrize("values", [[1, 1, 1, 1, 2], [1, 2], [0] * 30 + [1]])
@pytest.mark.filterwarnings("ignore:The data contradict")
def test_heavy_ties_and_tiny_samples(values):
    fit = dc.deconvolve(values, stats.norm(scale=0.1))
    assert fit.certificate.certified
    assert fit.mean() == pytest.approx(np.mean(values), abs=0.1)


@pytest.mark.parametrize(
    "noise", [stats.norm(scale=3), stats.norm(scale=100), stats.cauchy(scale=5)]
)
def test_noise_wider_than_the_data_warns(y, noise):
    with pytest.warns(dc.DataWarning, match="more variance"):
        fit = dc.deconvolve(y, noise)
    assert fit.certificate.certified


@pytest.mark.filterwarnings("ignore:noise has more variance")
@pytest.mark.parametrize("index", [24, 60, 84, 96, 120])
def test_a_tiny_lam_certifies_under_a_loose_tolerance(index):
    y, noise = dc.study.SCENARIOS[index].sample(5)
    assert dc.deconvolve(y, noise, lam=1e-5, tol=0.05, solver="newton").certificate.certified


@pytest.mark.parametrize("lam", [50, 1e3, 1e6])
def test_a_large_lam_certifies_on_a_narrow_support(lam):
    y, noise = np.random.default_rng(0).normal(size=100), stats.norm(scale=0.5)
    for end in 2.5, 3, 3.5:
        fit = dc.deconvolve(y, noise, lam=lam, support=(-end, end), tol=1e-4, solver="newton")
        assert fit.certificate.certified


def test_selection_holds_the_curve(fit, y, noise):
    plain = dc.deconvolve(y, noise, lam="cv")
    for found, rule in (fit, "auto"), (plain, "cv"):
        curve = found.selection
        assert (curve.rule, curve.lam) == (rule, found.lam)
        assert abs(np.log10(curve.lams[curve.scores.argmin()] / found.lam)) < 0.5
    assert dc.deconvolve(y, noise, lam=2).selection is None


def test_search_extends_to_a_sharp_peak(rng):
    x = np.append(rng.normal(0, 1, 1500), rng.normal(0, 0.03, 500))
    fit = dc.deconvolve(x + rng.normal(0, 0.01, 2000), stats.norm(scale=0.01), solver="newton")
    assert np.ptp(np.log10(fit.selection.lams)) > 4
    assert 0 < fit.selection.scores.argmin() < len(fit.selection.scores) - 1
    assert fit.pdf(0) > 2.5


def test_error_falls_as_the_sample_grows(rng):
    def error(n):
        y = dc.study.Scenario("chisq", "normal", 0.5, n).sample(rng)[0]
        return dc.study.ise(
            dc.deconvolve(y, stats.norm(scale=0.5), solver="newton"), dc.study.SCENARIOS[27]
        )

    assert error(100) > error(3000) > error(100_000)


def test_threads_agree_with_calls_in_turn(y, errors):
    def coefficients(size):
        return dc.deconvolve(y[:size], errors).spline.c

    sizes = [60, 90, 120, 150]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(coefficients, sizes))
    for size, result in zip(sizes, together, strict=True):
        np.testing.assert_array_equal(result, coefficients(size))


def test_output_only_on_request(y, noise, capfd):
    dc.deconvolve(y, noise)
    assert capfd.readouterr() == ("", "")
    dc.deconvolve(y, noise, progress=True)
    assert "deconvolve" in capfd.readouterr().err


def test_framingham(shared):
    table = np.loadtxt(shared("data/framingham.csv"), delimiter=",", skiprows=1)[:, 2:]
    with pytest.warns(dc.DataWarning, match="-2.48"):
        y, noise = dc.from_replicates(table)
    fit = dc.deconvolve(y, noise)
    density = fit.pdf(np.linspace(*fit.support(), 2000))
    assert fit.certificate.certified
    assert fit.var() == pytest.approx(366, abs=5)
    # Lone readings far in the tail have bumps of their own, each about 2% of the peak or less.
    assert len(signal.find_peaks(density, prominence=0.03 * density.max())[0]) == 1
