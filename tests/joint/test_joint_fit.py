"""What a joint fit estimates, against closed forms and known truths."""

import numpy as np
import pytest
from scipy import stats
from tables import BERKEY, BERKEY_ERRORS, curved, grid, likelihoods

import deconv_cvx as dc

X, Y, ERRORS = curved(250)


@pytest.fixture(scope="module")
def fit():
    return dc.deconvolve_joint(Y, covariance=ERRORS)


def test_five_trials_give_the_normal_models_answer():
    """The figures are metafor's, from rma.mv with an unstructured covariance and method "ML"."""
    fit = dc.deconvolve_joint(BERKEY, covariance=BERKEY_ERRORS)
    assert fit.mean() == pytest.approx([0.344839, -0.337938], abs=1e-5)
    assert np.diag(fit.cov()) == pytest.approx([0.0070020, 0.0261447], rel=1e-3)
    assert fit.corr()[0, 1] == pytest.approx(0.69923, abs=1e-3)
    assert fit.log_likelihood == pytest.approx(5.840657, abs=1e-5)


def test_a_curve_is_recovered_better_than_by_the_normal_model(fit):
    errors = np.mean((fit.posterior().mean() - X) ** 2)
    spread = np.cov(Y.T) - ERRORS.mean(axis=0)
    pulls = np.linalg.solve(spread + ERRORS, (Y - Y.mean(axis=0))[..., None])[..., 0]
    assert errors < 0.92 * np.mean((Y.mean(axis=0) + pulls @ spread - X) ** 2)
    assert fit.pdf([0, 0]) > 10 * fit.pdf([0, 2]) < fit.pdf([1.4, 2])


def test_the_kernel_takes_the_shape_of_separate_clusters(rng):
    x = rng.choice([-2, 2], (400, 1)) + rng.normal(0, 0.5, (400, 2))
    fit = dc.deconvolve_joint(rng.normal(x, 0.3), 0.3, solver="newton")
    # A share of the whole covariance would be 33 times wider along one axis than along the other.
    assert np.linalg.eigvalsh(fit.smoothing.kernel) == pytest.approx([0.25, 0.25], rel=0.4)


def test_normal_directions_get_no_atoms_of_their_own_among_many_columns(rng):
    """About one data set in twelve is a near tie with a rougher fit, so three are tried."""
    atoms = []
    for x in rng.normal(size=(3, 200, 5)):
        x[:, 0] = rng.choice([-2, 2], 200) + 0.4 * x[:, 0]
        y = rng.normal(x, 0.4)
        fit = dc.deconvolve_joint(y, 0.4, solver="newton")
        assert fit.marginal(0).pdf(0) < 0.02
        assert fit.std() == pytest.approx((y.var(axis=0) - 0.4**2) ** 0.5, rel=0.08)
        atoms.append(len(fit.masses))
    assert np.median(atoms) < 10


def test_errors_that_correlate_do_not_invent_a_slope(rng):
    x = rng.normal(0, [1, 0.3], (300, 2))
    y = x + rng.multivariate_normal([0, 0], 0.49 * np.array([[1, 0.7], [0.7, 1]]), 300)
    low, high = dc.deconvolve_joint(y, 0.7, correlation=0.7).regression(1, rng=0)["x0"].interval()
    assert -0.2 < low < 0 < high < 0.2


def test_only_the_predictor_that_matters_gets_a_slope(rng):
    x = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 500)
    y = {"first": rng.normal(x[:, 0], 0.7), "second": rng.normal(x[:, 1], 0.7)}
    y["outcome"] = rng.normal(3 + x[:, 1], 0.5)
    line = dc.deconvolve_joint(y, [0.7, 0.7, 0]).regression("outcome", rng=0)
    assert list(line) == ["intercept", "first", "second", "scatter"]
    for estimate, true in zip(line.values(), [3, 0, 1, 0.5], strict=True):
        assert abs(estimate.value - true) < 2.5 * estimate.se < 0.5


def test_effects_that_are_identical_in_two_conditions_correlate_by_one(rng):
    x = (rng.random(400) < 0.3) * rng.normal(0, 3, 400)
    fit = dc.deconvolve_joint(x[:, None] + rng.normal(size=(400, 2)), 1, solver="newton")
    assert fit.corr()[0, 1] > 0.95
    assert fit.draws(60, rng=0).corr(0.9).high[0, 1] == 1


def test_units_and_order_change_nothing(fit):
    scales, rows = np.array([-1e9, 1e-6]), np.random.default_rng(0).permutation(len(Y))
    moved = (Y * scales + [3e10, 0])[rows, ::-1]
    other = dc.deconvolve_joint(
        moved, covariance=(ERRORS * np.outer(scales, scales))[rows, ::-1, ::-1]
    )
    assert other.certificate.certified
    kernel, cov = (
        m[::-1, ::-1] / np.outer(scales, scales) for m in (other.smoothing.kernel, other.cov())
    )
    np.testing.assert_allclose(kernel, fit.smoothing.kernel, rtol=1e-9)
    np.testing.assert_allclose(cov, fit.cov(), atol=2e-3)
    back = (other.posterior().mean()[:, ::-1] - [3e10, 0]) / scales
    np.testing.assert_allclose(back, fit.posterior().mean()[rows], atol=0.01)


def test_weights_count_rows():
    counts = np.arange(40) % 3
    weighted = dc.deconvolve_joint(Y[:40], covariance=ERRORS[:40], weights=counts)
    repeated = dc.deconvolve_joint(
        Y[:40].repeat(counts, 0), covariance=ERRORS[:40].repeat(counts, 0)
    )
    assert weighted.log_likelihood == pytest.approx(repeated.log_likelihood, abs=0.01)
    np.testing.assert_allclose(weighted.cov(), repeated.cov(), atol=2e-3)
    assert np.isfinite(weighted.posterior().mean()).all()


@pytest.mark.parametrize("solver", ["newton", "ecos"])
def test_a_fits_smoothing_gives_that_fit_again_with_any_solver(fit, solver):
    again = dc.deconvolve_joint(Y, covariance=ERRORS, smoothing=fit.smoothing, solver=solver)
    assert (fit.solver, again.solver) == ("clarabel", solver)
    assert again.certificate.objective == pytest.approx(fit.certificate.objective, abs=1e-3)


def test_a_number_is_a_share_of_the_normal_models_covariance():
    smoothing = dc.deconvolve_joint(Y, 0.3, smoothing=0.25, solver="newton").smoothing
    np.testing.assert_allclose(
        smoothing.kernel, (np.cov(Y.T, ddof=0) - 0.09 * np.eye(2)) / 4, atol=1e-6
    )
    assert not smoothing.price.any()


def test_the_density_the_moments_and_the_samples_agree(fit):
    laws = [stats.multivariate_normal(atom, fit.smoothing.kernel) for atom in fit.atoms]
    points = grid([-4, -3], [4, 6], 90)
    density = fit.pdf(points)
    np.testing.assert_allclose(density, fit.masses @ [law.pdf(points) for law in laws], atol=1e-12)
    np.testing.assert_allclose(np.average(points, axis=0, weights=density), fit.mean(), atol=1e-5)
    np.testing.assert_allclose(np.cov(points.T, aweights=density, ddof=0), fit.cov(), atol=1e-5)
    np.testing.assert_allclose(np.cov(fit.rvs(40_000, rng=0).T), fit.cov(), atol=0.03)
    assert (fit.rvs(rng=0).shape, fit.rvs((3, 4), rng=0).shape) == ((2,), (3, 4, 2))
    assert fit.pdf(points.reshape(90, 90, 2)).shape == (90, 90)
    assert np.isnan(fit.pdf([np.nan, 0]))
    assert fit.pdf([np.inf, 0]) == fit.pdf([1e200, 0]) == 0


def test_a_margin_is_the_mixtures_own(fit):
    margin, x = fit.marginal("x1"), np.linspace(-2, 4, 25)
    laws = stats.norm(fit.atoms[:, 1:], fit.smoothing.kernel[1, 1] ** 0.5)
    np.testing.assert_allclose(margin.pdf(x), fit.masses @ laws.pdf(x), atol=1e-7)
    np.testing.assert_allclose(margin.cdf(x), fit.masses @ laws.cdf(x), atol=1e-7)
    assert margin.stats() == pytest.approx((fit.mean()[1], fit.cov()[1, 1]), rel=1e-9)


def test_without_smoothing_the_fit_is_discrete():
    fit = dc.deconvolve_joint(Y[:40], 0.4, smoothing=0)
    margin = fit.marginal(0)
    assert margin.point_masses == pytest.approx(dict(zip(fit.atoms[:, 0], fit.masses, strict=True)))
    assert margin.median() in fit.atoms[:, 0]
    assert np.isin(fit.posterior().interval().low[:, 0].round(9), fit.atoms[:, 0].round(9)).all()
    with pytest.warns(dc.DataWarning, match="density is 0 almost everywhere"):
        assert fit.pdf([0, 0]) == 0


def test_errors_that_explain_everything_leave_no_correlation_and_no_slope():
    fit = dc.deconvolve_joint(Y[:8], 2.0)
    assert fit.std().tolist() == [0, 0]
    with pytest.warns(dc.DataWarning, match="no correlation"):
        assert np.isnan(fit.corr()[0, 1])
    with pytest.warns(dc.DataWarning, match="slopes cannot be told"):
        assert fit.regression(1, rng=0)["x0"].interval() == (-np.inf, np.inf)
    draws = fit.draws(100, rng=0)
    assert np.array(draws.corr())[:, 0, 1].tolist() == [-1, 1]
    assert (draws.std().low == 0).all()
    assert (draws.std().high > 1).all()


@pytest.mark.parametrize("row", [[0.5, 1.0], [np.nan, 2.0], [np.nan, np.nan]])
def test_a_posterior_is_bayes_rule_on_a_grid(fit, row):
    points = grid([-4, -3], [4, 6], 200)
    weights = fit.pdf(points)
    if not np.isnan(row).all():
        weights *= likelihoods(np.array([row]), ERRORS[:1], points, 0)[0]
    weights /= weights.sum()
    posterior = fit.posterior(row, covariance=ERRORS[0])
    np.testing.assert_allclose(posterior.mean(), weights @ points, atol=1e-5)
    np.testing.assert_allclose(
        posterior.cov(), np.cov(points.T, aweights=weights, ddof=0), atol=1e-5
    )

    def below(x):
        return weights @ np.clip(0.5 + (x - points) / (np.array([8, 9]) / 199), 0, 1)

    low, high = posterior.interval(0.8)
    np.testing.assert_allclose([below(low), below(high)], [[0.1] * 2, [0.9] * 2], atol=2e-3)
    np.testing.assert_allclose(posterior.lfsr(), 0.5 - abs(below(0) - 0.5), atol=2e-3)
    samples = fit.posterior(np.tile(row, (4000, 1)), covariance=ERRORS[0]).rvs(rng=0)
    np.testing.assert_allclose(np.cov(samples.T), posterior.cov(), atol=0.08)


def test_posterior_intervals_hold_the_true_values(fit):
    low, high = fit.posterior().interval(0.9)
    assert np.mean((low < X) & (high > X)) == pytest.approx(0.9, abs=0.04)


def test_an_exact_column_is_its_own_posterior():
    y = np.c_[X[:60, 0], Y[:60, 1]]
    posterior = dc.deconvolve_joint(y, [0, 0.4]).posterior()
    for values in posterior.mean(), *posterior.interval(), posterior.rvs(rng=0):
        np.testing.assert_allclose(values[:, 0], y[:, 0], atol=1e-12)
    assert not posterior.std()[:, 0].any()
    assert not posterior.lfsr()[:, 0].any()


def test_a_far_outlier_keeps_its_own_value():
    y = np.vstack([Y[:80], [5000.5, 0]])
    fit = dc.deconvolve_joint(y, 0.4, solver="newton")
    assert fit.certificate.certified
    assert fit.posterior().mean()[-1, 0] == pytest.approx(5000.5, abs=2)


def test_draws_of_precise_normal_rows_match_the_textbook_intervals(rng):
    y = rng.multivariate_normal([1, 2], [[1, 0.6], [0.6, 1]], 400)
    fit = dc.deconvolve_joint(y, 0, solver="newton")
    draws, line = fit.draws(400, rng=0), stats.linregress(*y.T)
    np.testing.assert_allclose(
        draws.mean(0.9), stats.norm.interval(0.9, y.mean(0), stats.sem(y)), atol=0.02
    )
    fisher = stats.pearsonr(*y.T).confidence_interval(0.9)
    np.testing.assert_allclose(np.array(draws.corr(0.9))[:, 0, 1], fisher, atol=0.02)
    slope = fit.regression(1, rng=0)["x0"]
    assert (slope.value, slope.se) == pytest.approx((line.slope, line.stderr), abs=0.008)


def test_intervals_from_ten_rows_cover():
    covered = []
    for seed in range(25):
        _, y, errors = curved(10, seed=seed)
        draws = dc.deconvolve_joint(y, covariance=errors, solver="newton").draws(40, rng=seed)
        (low, high), (least, most) = draws.mean(0.9), np.array(draws.corr(0.9))[:, 0, 1]
        covered.append([*(low < [0, 0.84]) & (high > [0, 0.84]), least < -0.098 < most])
    assert np.mean(covered) >= 0.8


def test_draws_vary_in_shape_and_do_not_depend_on_the_workers(fit):
    draws = fit.draws(60, rng=1)
    low, high = draws.interval(lambda d: d.pdf([0, 0]), 0.9)
    assert 0.2 * high < low < fit.pdf([0, 0]) < high
    same = fit.draws(60, rng=1, workers=map)
    np.testing.assert_array_equal(same.values(lambda d: d.cov()), draws.values(lambda d: d.cov()))
