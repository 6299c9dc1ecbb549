"""Every argument that can carry a unit is converted, and lands where a plain number would."""

import pickle

import numpy as np
import pint
import pytest
from astropy import units as u
from building import few_draws
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._input.columns import as_floats, first_unit

Q = pint.get_application_registry().Quantity
RNG = np.random.default_rng(5)
DAYS = RNG.integers(30, 900, 120)
EVENTS = RNG.poisson(RNG.gamma(4, 0.005, 120) * DAYS)
Y = RNG.gamma(4, 0.5, 120) * (RNG.random(120) < 0.6) + RNG.normal(0, 0.5, 120)
NOISE = stats.norm(scale=0.5)
both = pytest.mark.parametrize("quantity", [u.Quantity, Q], ids=["astropy", "pint"])


def quick(y, noise=NOISE, **options):
    return dc.deconvolve(y, noise, solver="newton", **options)


@both
def test_rates_are_per_unit_of_exposure(quantity):
    plain = quick(EVENTS, dc.Poisson(DAYS))
    fit = pickle.loads(pickle.dumps(quick(EVENTS, dc.Poisson(quantity(DAYS, "day")))))
    right = plain.posterior(7, noise=dc.Poisson(365.25)).mean()
    assert fit.posterior(7, noise=dc.Poisson(quantity(1, "year"))).mean() == pytest.approx(right)
    assert fit.sf(quantity(7, "1/year")) == pytest.approx(plain.sf(7 / 365.25))
    assert fit.observed_pdf(quantity(7, "")) == plain.observed_pdf(7)
    limited = quick(
        EVENTS, dc.Poisson(quantity(DAYS, "day")), support=quantity([0, 73.05], "1/year")
    )
    assert limited.support() == pytest.approx((0, 0.2))
    with pytest.raises(ValueError, match=r"exposure is in m.* express it in d"):
        fit.posterior(7, noise=dc.Poisson(quantity(1, "m")))
    with pytest.raises(ValueError, match="express it in 1 / d"):
        fit.sf(quantity(7, "year"))


def test_counts_and_exposures_may_both_have_units():
    fit = quick(EVENTS * u.ct, dc.Poisson(DAYS * u.cm**2 * u.s))
    assert fit.cdf(200 * u.ct / u.m**2 / u.s) == pytest.approx(fit.cdf(0.02))
    new = dc.Poisson(0.03 * u.m**2 * u.s)
    for count in 7, 7 * u.ct:
        right = fit.posterior(7, noise=dc.Poisson(300)).mean()
        assert fit.posterior(count, noise=new).mean() == pytest.approx(right)


def test_an_exposure_suits_true_values_that_were_measured_as_rates():
    fit = quick((Y + 2) / u.s, support=(0, np.inf))
    right = fit.posterior(90, noise=dc.Poisson(60)).mean()
    assert fit.posterior(90, noise=dc.Poisson(1 * u.min)).mean() == pytest.approx(right)


def test_adjust_converts_a_new_exposure():
    result = dc.adjust(EVENTS, dc.Poisson(DAYS * u.day), solver="newton")
    right = result.posterior(7, noise=dc.Poisson(365.25)).mean()
    assert result.posterior(7, noise=dc.Poisson(1 * u.yr)).mean() == pytest.approx(right)
    assert result.sf(7 / u.yr) == pytest.approx(result.sf(7 / 365.25))
    assert result.posterior().sf(7 / u.yr) == pytest.approx(result.posterior().sf(7 / 365.25))


@both
def test_a_proportion_may_be_asked_for_in_percent(quantity):
    fit = quick(RNG.binomial(20, 0.3, 50), dc.Binomial(20))
    assert fit.cdf(quantity(30, "percent")) == fit.cdf(0.3)


def test_a_detectors_edges_give_the_unit():
    matrix = [[0.8, 0.1, 0.0], [0.2, 0.8, 0.2], [0.0, 0.1, 0.8]]
    fit = quick([0, 1, 2], dc.Response(matrix, [0, 1, 2, 3] * u.keV), weights=[90, 150, 60])
    assert fit.cdf(1200 * u.eV) == fit.cdf(1.2)
    other = dc.Response(matrix, [0, 1000, 2000, 3000] * u.eV)
    assert fit.posterior(1, noise=other).mean() == pytest.approx(fit.posterior(1).mean())


@both
def test_a_penaltys_breaks_are_converted(quantity):
    y, penalty = quantity(Y, "m"), dc.Penalty(quantity([100, 300], "cm"), [100, 1, 100])
    plain = quick(Y, penalty=dc.Penalty([1, 3], [100, 1, 100]))
    fit = quick(y, penalty=pickle.loads(pickle.dumps(penalty)))
    assert fit.penalty == plain.penalty
    assert fit.objective == plain.objective
    assert penalty(quantity(2, "m")) == fit.penalty(quantity(200, "cm")) == 1
    assert penalty != dc.Penalty(quantity([100, 300], "m"), [100, 1, 100])
    assert dc.certify(fit.spline, y, NOISE, lam=fit.lam, penalty=penalty).certified
    assert dc.formulate(y, NOISE, lam=fit.lam, penalty=penalty).penalty == plain.penalty
    with pytest.raises(ValueError, match="penalty's breaks is in"):
        quick(quantity(Y, "s"), penalty=penalty)


def test_constraint_points_are_converted():
    x, options = np.arange(-2.0, 7), {"lam": 1.0, "support": (-3, 8)}
    ours, plain = dc.constraints.Points(100 * x * u.cm), dc.constraints.Points(x)
    details = dc.compare_placements(Y * u.m, NOISE, placements=[ours], **options).details
    np.testing.assert_array_equal(details[0].points, x)
    first, second = (
        dc.paper.fit(Y * u.m, NOISE, constraints=c, rng=0, **options) for c in (ours, plain)
    )
    assert first.objective == second.objective
    assert first.pdf(150 * u.cm) == first.pdf(1.5)
    with pytest.warns(dc.UncertifiedWarning):
        first, second = (
            dc.deconvolve(Y * u.m, NOISE, constraints=c, **options) for c in (ours, plain)
        )
    assert first.objective == second.objective


@pytest.mark.parametrize("place", [20, 0, 20 + 1 / 7])
@few_draws
def test_a_converted_value_finds_its_point_mass(place):
    y, same = Q(Y + place, "degC"), Q(place, "degC").to("degF")
    fit = quick(y, point_masses=[place])
    posterior, profile = fit.posterior(place), fit.profile()
    for method in fit.cdf, fit.sf, fit.seen.cdf, posterior.pmf, posterior.cdf, profile.sf:
        assert method(same) == method(place)
    assert posterior.pmf(same) > 0.5
    assert fit.expect(lambda x: 1, same, same) == fit.point_masses[place]
    assert posterior.pmf(same + Q(1e-6, "delta_degF")) == 0
    form = dc.formulate(y, NOISE, lam=fit.lam, point_masses=[place])
    form.coefficients.value = np.ones(form.coefficients.size)
    assert form.cdf(same).value == form.cdf(place).value


def test_converted_places_ends_and_limits_meet_plain_ones():
    y, warm = Q(Y + 20, "degC"), Q(68, "degF")
    fit = quick(y, point_masses=[warm], support=(20, np.inf))
    assert list(fit.point_masses) == [20]
    masses = {warm: fit.point_masses[20]}
    assert dc.certify(fit.spline, y, NOISE, lam=fit.lam, point_masses=masses).certified
    for end in 20 + 1 / np.arange(3, 12):
        same = Q(end, "degC").to("degF")
        assert dc.Intervals(Q([end], "degC"), [same]).high == end
        y = Q(np.append(end, 21 + abs(Y[:5])), "degC")
        options = {"truncation": dc.Truncation(same), "point_masses": [end], "lam": 1.0}
        assert quick(y, support=(same, np.inf), **options).support()[0] == end


@given(st.integers(-(10**6), 10**6), st.integers(-6, 6), st.sampled_from(["ft", "mm", "mile"]))
def test_a_written_number_survives_a_round_trip(digits, power, other):
    value = float(f"{digits}e{power}")
    assert as_floats(Q(value, "m").to(other), "x", unit=first_unit(Q(1, "m"))) == value


def test_conversion_moves_other_values_by_no_more_than_rounding():
    values = np.append(RNG.normal(size=10_000), [0, np.inf, np.nan, 1e-300, 1e300])
    converted = as_floats(values * u.km, "x", unit=first_unit(1 * u.m))
    np.testing.assert_allclose(converted, 1000 * values, rtol=2e-15)


def test_a_unit_that_the_data_lack_is_not_dropped_in_silence(fit, y, noise):
    for call in (
        lambda: fit.cdf(2 * u.cm),
        lambda: fit.posterior([2] * u.cm),
        lambda: fit.posterior().sf(2 * u.cm),
        lambda: fit.observed_pdf(2 * u.cm),
        lambda: dc.deconvolve(y, noise, lam=1.0, point_masses=[2] * u.cm),
    ):
        with pytest.warns(dc.DataWarning, match="is in cm, but the data have no unit") as seen:
            call()
        assert {each.filename for each in seen} == {__file__}
