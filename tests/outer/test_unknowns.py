"""Unknown parameters, against closed forms, and where they cannot be known at all."""

import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from astropy import units
from building import few_draws
from scipy import optimize, stats

import deconv_cvx as dc

QUICK = {"solver": "newton", "penalty": "adaptive"}


def understated(se):
    return dc.Unknown(lambda factor: stats.norm(scale=factor * se), factor=(0.5, 4))


@pytest.fixture(scope="module")
def bars():
    rng = np.random.default_rng(4)
    se = rng.choice([0.1, 1.0], 600)
    y = rng.normal(rng.normal(2, 1, 600), 2 * se)
    return y, se, dc.deconvolve(y, understated(se), **QUICK)


def test_an_error_factor_is_near_that_of_the_normal_model(bars):
    y, se, fit = bars
    sharp, vague = (y[se == each].var() for each in (0.1, 1))
    estimate, closed = fit.parameters["factor"], ((vague - sharp) / 0.99) ** 0.5
    error = np.hypot(vague, sharp) * (2 / 300) ** 0.5 / 2 / closed
    assert estimate.value == pytest.approx(closed, abs=error / 2)
    assert error < estimate.se < 1.5 * error  # a free density can only cost precision
    ends = [estimate.interval(each) for each in (0.5, 0.9, 0.999)]
    assert np.all(np.diff(ends, axis=0) * [-1, 1] > 0)


def test_the_fit_is_the_ordinary_one_at_the_estimate(bars):
    y, se, fit = bars
    value = fit.parameters["factor"].value
    plain = dc.deconvolve(y, stats.norm(scale=value * se), **QUICK)
    assert (fit.objective, fit.certificate.certified) == (plain.objective, True)
    assert fit.certificate.conditions == (
        f"taking as known what was estimated: factor={value:.6g}",
    )
    assert not plain.parameters
    np.testing.assert_array_equal(fit.check().residuals, plain.check().residuals)
    new = fit.posterior([1.0], noise=understated(0.5)).mean()
    assert new == plain.posterior([1.0], noise=stats.norm(scale=value / 2)).mean()
    assert "factor" in repr(fit)


def test_the_other_entry_points_find_the_same_estimate(bars):
    y, se, fit = bars
    options = {"lam": fit.lam, "penalty": fit.penalty}
    audit = dc.certify(fit.spline, y, understated(se), **options)
    assert (audit.certified, audit.conditions[-1:]) == (True, fit.certificate.conditions)
    (record,) = dc.compare_solvers(y, understated(se), solvers=["newton"], **options)
    assert record.objective == pytest.approx(fit.objective, abs=2e-3)
    with pytest.raises(TypeError, match="Estimate them with deconvolve"):
        dc.adjust(y, understated(se))


@few_draws
def test_a_fit_is_pickled_without_its_lambda(bars):
    fit = bars[2]
    copy = pickle.loads(pickle.dumps(fit))
    assert copy.parameters["factor"].interval() == fit.parameters["factor"].interval()
    assert copy.draws(6, rng=0).mean() == fit.draws(6, rng=0).mean()


@pytest.mark.parametrize("ranges", [(0.05, 3), (0, 50)], ids=str)
@pytest.mark.parametrize(
    "truth",
    [stats.norm(), stats.expon(), stats.norm(scale=0.2)],
    ids=["normal", "skewed", "narrow"],
)
def test_one_normal_noise_is_only_bounded_above(rng, truth, ranges):
    y = rng.normal(truth.rvs(2000, rng), 0.6)
    with pytest.warns(dc.DataWarning, match="may not identify sd.*Replicates"):
        fit = dc.deconvolve(y, dc.Unknown(lambda sd: stats.norm(scale=sd), sd=ranges), **QUICK)
    low, high = fit.parameters["sd"].interval()
    assert low == ranges[0]
    assert 0.6 < high < 1.15 * y.std()


@pytest.mark.parametrize(("size", "sd"), [(200, 0.2), (20_000, 0.2), (20_000, 0.4)])
def test_a_range_far_wider_than_the_data_gives_no_tight_interval(size, sd):
    rng = np.random.default_rng(2 * (size > 200))
    y, noise = (
        rng.normal(rng.normal(0, sd, size), 0.6),
        dc.Unknown(stats.norm.freeze, scale=(0, 50)),
    )
    with pytest.warns(dc.DataWarning, match="may not identify scale"):
        low, high = dc.deconvolve(y, noise, **QUICK).parameters["scale"].interval()
    assert low == 0 < 0.6 < high < 0.8


def test_a_shift_is_not_bounded_at_all_and_the_draws_say_so(rng):
    y, noise = rng.normal(size=20_000), dc.Unknown(lambda a: stats.norm(a, 0.5), a=(-4, 4))
    with pytest.warns(dc.DataWarning, match="anything from -4 to 4"):
        draws = dc.deconvolve(y, noise, **QUICK).draws(40, rng=0)
    assert draws.mean() == pytest.approx((-4, 4), abs=0.1)
    means = draws.values(lambda d: d.mean())
    assert draws.predictive.mean() == pytest.approx(means.mean(), abs=0.02)
    assert draws.predictive.std() > 3
    assert np.mean(np.diff(np.sign(means)) != 0) > 0.3


def test_an_estimate_on_a_limit_is_warned_of(bars):
    y, se, _ = bars
    noise = dc.Unknown(lambda factor: stats.norm(scale=factor * se), factor=(0.5, 1.2))
    with pytest.warns(dc.DataWarning, match="a limit of its range|contradict the model") as seen:
        assert dc.deconvolve(y, noise, **QUICK).parameters["factor"].interval().high == 1.2
    assert "1.2, which is a limit of its range" in str(seen[0].message)


def test_a_point_mass_identifies_a_shift_and_a_width(rng):
    y = rng.normal(rng.gamma(8, 0.6, 2000) * (rng.random(2000) < 0.3) - 1, 0.8)
    noise = dc.Unknown(lambda a, sd: stats.norm(a, sd), a=(-4, 4), sd=(0.1, 3))
    found = dc.deconvolve(y, noise, point_masses=[0], **QUICK).parameters
    assert [each.value for each in found.values()] == pytest.approx([-1, 0.8], abs=0.07)
    assert max(each.se for each in found.values()) < 0.07


def test_rows_that_two_parameters_set_apart_are_not_pooled(rng):
    lab = rng.integers(3, size=30_000)
    y = rng.normal(rng.gamma(4, 0.5, len(lab)), np.array([0.2, 0.6, 1.0])[lab])
    noise = dc.Unknown(
        lambda a, b: stats.norm(scale=np.array([0.2, a, b])[lab]), a=(0.1, 2), b=(0.1, 2)
    )
    found = dc.deconvolve(y, noise, lam=1.0, solver="newton").parameters
    assert [each.value for each in found.values()] == pytest.approx([0.6, 1], abs=0.04)


@few_draws
def test_a_background_rate_is_near_the_intercept(rng):
    area = rng.choice([1, 8], 600)
    y = rng.poisson(area * rng.gamma(4, 0.5, 600) + 2)

    def make(rate):
        return dc.Conditional(lambda x, area: stats.poisson(area * x + rate), area=area)

    fit = dc.deconvolve(y, dc.Unknown(make, rate=(0, 9)), support=(0, np.inf), **QUICK)
    assert fit.parameters["rate"].value == pytest.approx(np.polyfit(area, y, 1)[1], abs=0.15)
    assert fit.draws(3, rng=0).mean() == pytest.approx((2, 2), abs=0.2)


def test_a_publication_weight_is_near_that_of_the_normal_model(rng):
    z = rng.normal(1, 2**0.5, 4000)
    z = z[(np.abs(z) > 1.96) | (rng.random(4000) < 0.3)]

    def loss(theta):
        law, weight = stats.norm(*theta[:2]), theta[2]
        seen = 1 - (1 - weight) * (law.cdf(1.96) - law.cdf(-1.96))
        return -np.log(law.pdf(z) * np.where(np.abs(z) > 1.96, 1, weight) / seen).sum()

    rule = dc.Unknown(lambda w: dc.Truncation(-1.96, 1.96, outside=True, otherwise=w), w=(0, 1))
    fit = dc.deconvolve(z, stats.norm(), truncation=rule, **QUICK)
    closed = optimize.minimize(loss, [1, 1.4, 0.3], method="Nelder-Mead").x[2]
    assert fit.parameters["w"].value == pytest.approx(closed, abs=0.04)
    low, high = fit.draws(40, rng=0).share_seen()
    assert low < len(z) / 4000 < high


def test_an_unknown_limit_stops_at_the_first_row(rng):
    y = rng.normal(size=800)
    y, rule = y[y > -0.5], dc.Unknown(dc.Truncation, low=(-3, 3))
    estimate = dc.deconvolve(y, stats.norm(scale=0.6), truncation=rule, **QUICK).parameters["low"]
    assert y.min() - 0.02 < estimate.value <= y.min()
    assert -0.7 < estimate.interval().low < -0.5 < estimate.interval().high < y.min() + 0.02


def test_weights_and_missing_rows_count_as_they_do_elsewhere(bars):
    y, se = bars[0][:300], bars[1][:300]
    twice = dc.deconvolve(np.tile(y, 2), understated(np.tile(se, 2)), **QUICK).parameters["factor"]
    y, se = np.append(y, np.nan), np.append(se, 1)
    options = {"weights": np.full(301, 2), "nan_policy": "omit", **QUICK}
    weighted = dc.deconvolve(y, understated(se), **options).parameters["factor"]
    assert weighted.interval() == pytest.approx(twice.interval(), rel=1e-3)


@pytest.mark.parametrize(
    ("ranges", "words"),
    [
        ({}, "no parameters"),
        ({"a": (1, 1)}, "low < high"),
        ({"a": (0, np.inf)}, "finite numbers"),
        ({"a": (np.nan, 1)}, "finite numbers"),
        ({"a": 2}, "must be a range"),
        (dict.fromkeys("abcde", (0, 1)), "limit of 4"),
    ],
)
def test_bad_ranges_are_refused(ranges, words):
    with pytest.raises(ValueError, match=words):
        dc.Unknown(stats.norm.freeze, **ranges)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda b: stats.norm(), ValueError, "make raised TypeError"),
        (lambda a: stats.norm(scale=1 / int(a < 1.9)), ValueError, "ZeroDivisionError.*a=2"),
        (lambda a: (stats.norm if a < 1 else stats.laplace)(0, a), TypeError, "one kind at a=0.5"),
        (lambda a: stats.norm(0, a) if a < 1 else dc.Poisson(a), TypeError, "one kind at a=0.5"),
        (lambda a: stats.norm(0, a) if a > 1 else dc.Poisson(a), TypeError, "one kind at a=0.5"),
        (lambda a: stats.norm(scale=a - 1), ValueError, "must not be negative"),
        (lambda a: a, TypeError, "noise is a float"),
        (lambda a: dc.EmpiricalNull(a), TypeError, "cannot be estimated here"),
    ],
)
def test_a_bad_make_is_refused(y, make, error, words):
    with pytest.raises(error, match=words):
        dc.deconvolve(y, dc.Unknown(make, a=(0.5, 2)))


def z_values(rng, shift, scale, size=5000):
    null = rng.random(size) < 0.9
    return shift + scale * rng.normal(~null * rng.uniform(2.5, 5, size)), null


@pytest.mark.parametrize(("shift", "scale"), [(0, 1), (0.4, 0.75), (-0.3, 1.5)])
def test_the_empirical_null_finds_what_the_true_one_does(rng, shift, scale):
    z, null = z_values(rng, shift, scale)
    ours, known = (
        dc.deconvolve(z, noise, point_masses=places, **QUICK).posterior().qvalue() <= 0.1
        for noise, places in [(dc.EmpiricalNull(), None), (stats.norm(shift, scale), [0])]
    )
    assert null[ours].mean() < 0.13
    assert ours.sum() > 0.9 * known.sum()


def test_the_empirical_null_follows_units_and_labels(rng):
    se = rng.choice([1.0, 2.0], 1500)
    z = z_values(rng, 0, 1.3, 1500)[0] * se + 0.3
    plain = dc.deconvolve(z, dc.EmpiricalNull(se), **QUICK).parameters
    noise = pickle.loads(pickle.dumps(dc.EmpiricalNull(se * units.m)))
    other = dc.deconvolve(z / 1000 * units.km, noise, **QUICK).parameters
    assert other["shift"].value == pytest.approx(plain["shift"].value, abs=0.01)
    assert other["scale"].value == pytest.approx(plain["scale"].value, abs=0.01)
    with pytest.raises(ValueError, match="another order"):
        dc.deconvolve(pd.Series(z), dc.EmpiricalNull(pd.Series(se)[::-1]))
    with pytest.raises(ValueError, match="se is not above 0"):
        dc.EmpiricalNull(0)


@pytest.mark.parametrize(("shift", "scale", "due"), [(0.3, 1, 1), (0, 1.4, 1), (0, 1, 0)])
def test_a_doubtful_null_gets_one_warning_for_each_question(rng, shift, scale, due):
    fit = dc.deconvolve(z_values(rng, shift, scale)[0], stats.norm(), point_masses=[0], **QUICK)
    rows = fit.posterior([1.0, 3.0])
    rows.mean(), rows.pmf(1)
    for question in rows.qvalue, rows.svalue, rows.lfsr, lambda: rows.pmf(0):
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            question()
        assert ["EmpiricalNull" in str(each.message) for each in seen] == [True] * due
        assert all(each.filename == __file__ for each in seen)


def test_the_empirical_null_holds_most_rows_or_says_that_it_cannot(rng):
    skewed = rng.gamma(10, 10**-0.5, 6000) - 10**0.5
    fit = dc.deconvolve(skewed, dc.EmpiricalNull(), **QUICK)
    assert fit.point_masses[0] > 0.7
    assert np.mean(fit.posterior().qvalue() <= 0.1) < 0.1
    with pytest.warns(dc.DataWarning, match="its null holds only 5.%"):
        dc.deconvolve(rng.normal(6 * (rng.random(2000) < 0.45)), dc.EmpiricalNull(), **QUICK)


@pytest.mark.filterwarnings("ignore:The data may not identify")
def test_a_few_rows_do_not_reject_the_true_factor():
    """A barely smoothed density took up their noise, and rejected it in a third of the sets."""
    held = 0
    for rng in np.random.default_rng(3).spawn(14):
        se = rng.uniform(0.1, 1, 15)
        y = rng.normal(rng.normal(size=15), 1.5 * se)
        noise = dc.Unknown(lambda k, se=se: stats.norm(scale=k * se), k=(0.1, 4))
        low, high = dc.deconvolve(y, noise, solver="newton").parameters["k"].interval(0.9)
        held += low < 1.5 < high
    assert held >= 12


@pytest.mark.filterwarnings("ignore:The data may not identify")
@pytest.mark.parametrize("own", ["limits", "intervals"])
def test_rows_with_their_own_ends_are_pooled_harmlessly_in_any_unit(own, monkeypatch):
    rng = np.random.default_rng(1)
    se = rng.choice([0.05, 0.6], 1100)
    y = rng.normal(rng.normal(size=1100), se)
    low, high = y + rng.exponential(0.3, (2, 1100)) * [[-1], [1]]
    limits = rng.uniform([-4, 1], [-1, 4], (1100, 2)).T
    kept = (limits[0] < y) & (y < limits[1])

    def found(unit):
        rows, rule, bars = dc.Intervals(unit * low, unit * high), None, unit * se
        if own == "limits":
            rows, rule, bars = unit * y[kept], dc.Truncation(*unit * limits[:, kept]), bars[kept]
        noise = dc.Unknown(lambda k: stats.norm(scale=k * bars), k=(0.5, 2))
        options = {"lam": unit**5, "tol": 1.0, "solver": "newton", "truncation": rule}
        estimate = dc.deconvolve(rows, noise, **options).parameters["k"]
        return estimate.value, *estimate.interval()

    pooled = found(1)
    assert found(1000) == pytest.approx(pooled, abs=0.01)
    monkeypatch.setattr("deconv_cvx._outer.family._POOLS", 10**9)
    assert found(1) == pytest.approx(pooled, abs=0.05)


@pytest.mark.parametrize(("ends", "way"), [((0.2, 1), "above"), ((4, 9), "below")])
def test_a_range_that_the_data_reject_is_called_so(bars, ends, way):
    y, se, _ = bars
    noise = dc.Unknown(lambda k: stats.norm(scale=k * se), k=ends)
    with pytest.warns(dc.DataWarning) as seen:
        dc.deconvolve(y, noise, **QUICK)
    assert re.search(f"reject the range of k.* a value {way}", str(seen[0].message))


@pytest.mark.parametrize("policy", ["raise", "omit"])
def test_an_invalid_noise_from_make_names_the_value(bars, policy):
    y, se, _ = bars
    noise = dc.Unknown(lambda v: stats.norm(scale=(v if v > 1 else np.nan) * se), v=(0, 5))
    with pytest.raises(ValueError, match="make gives an invalid noise at v=5e-06"):
        dc.deconvolve(y, noise, nan_policy=policy)
    with pytest.raises(ValueError, match=r"^y has missing values"):
        dc.deconvolve(np.where(y > 3, np.nan, y), understated(se))


@pytest.mark.parametrize("limit", ["model.MAX_UNBINNED_ROWS", "selection.MAX_TRUNCATIONS"])
def test_size_limits_are_checked_before_the_search(rng, monkeypatch, limit):
    monkeypatch.setattr(f"deconv_cvx._model.{limit}", 100)
    monkeypatch.setattr("deconv_cvx._api.unknowns.Unknowns", None)
    se = rng.uniform(0.2, 1, 200)
    rough = dc.Unknown(lambda factor: stats.laplace(scale=factor * se), factor=(0.5, 4))
    with pytest.raises(ValueError, match="past the limit of 100"):
        dc.deconvolve(rng.normal(0, se), rough, truncation=dc.Truncation(-20))


@pytest.mark.parametrize("shape", [2.5, 4])
def test_a_wide_null_with_light_tails_is_warned_of(rng, shape):
    null = stats.gennorm(shape)
    z = 1.45 / null.std() * null.rvs(2000, rng)
    rows = dc.deconvolve(z, stats.norm(), point_masses=[0], **QUICK).posterior()
    with pytest.warns(dc.DataWarning, match=r"calls 100% .* 1\.\d+ times as wide would call 0%"):
        rows.qvalue()


def test_many_clear_effects_are_not_taken_for_a_wide_null(rng):
    z = rng.normal(rng.choice([-6, 0, 6], 1000))
    rows = dc.deconvolve(z, stats.norm(), point_masses=[0], **QUICK).posterior()
    assert np.mean(rows.qvalue() <= 0.1) > 0.6  # warnings are errors
