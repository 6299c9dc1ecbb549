"""Fits under known moments and shares: that they meet them, are optimal, and say what it cost."""

import pickle

import astropy.units as u
import mixtures
import numpy as np
import oracles
import pytest
import selections
from building import few_draws
from scipy import stats

import deconv_cvx as dc
from deconv_cvx import Cdf, Moment

quiet = pytest.mark.filterwarnings("ignore::deconv_cvx.DataWarning")
WIDE = {"lam": 2.5, "support": (-2, 30)}


@quiet
@pytest.mark.parametrize(
    ("subject_to", "free"),
    [
        ([Moment(1, 2.15)], False),
        ([Moment(1, 2.6)], True),
        ([Moment(1, low=2), Moment(4, high=30)], False),
        ([Cdf(9, high=0.99)], False),
        ([Cdf([1, 2, 3], [0.2, 0.5, 0.8]), Moment(2, low=5.5, high=6)], True),
    ],
)
def test_a_fine_grid_solved_independently_does_no_better(y, noise, subject_to, free):
    options = {"lam": 2.5, "support": (-2, 16), "boundary": "free" if free else "clamped"}
    fit = dc.deconvolve(y, noise, subject_to=subject_to, **options)
    other = oracles.feasible_density(y, noise, 2.5, (-2, 16), 140, free=free, subject_to=subject_to)
    assert fit.certificate.certified
    assert fit.certificate.conditions == ()
    assert all(mixtures.meets(fit, each) for each in subject_to)
    assert fit.objective == pytest.approx(oracles.objective(fit.spline, y, noise, 2.5), abs=1e-7)
    assert 0 <= oracles.objective(other, y, noise, 2.5) - fit.certificate.lower_bound <= 0.01


@pytest.mark.parametrize(
    ("make", "value", "options"),
    [
        (lambda b: Moment(1, b), 2.05, {}),
        (lambda b: Moment(2, high=b), 4.2, {}),
        (lambda b: Cdf(2, low=b), 0.65, {}),
        (lambda b: Cdf(1, b), 0.25, {"truncation": dc.Truncation(chance=stats.norm(1, 3).cdf)}),
    ],
)
@quiet
def test_the_multiplier_is_the_slope_of_the_least_j(y, noise, make, value, options):
    options = options | {"lam": 2.5, "support": (-2, 8), "tol": 1e-5, "solver": "newton"}
    below, at, above = (
        dc.deconvolve(y, noise, subject_to=[make(value + step)], **options)
        for step in (-0.005, 0, 0.005)
    )
    (result,) = at.subject_to
    assert result.binds
    assert result.value == pytest.approx(value, abs=1e-6)
    assert result.multiplier == pytest.approx((below.objective - above.objective) / 0.01, rel=0.02)


def test_slack_constraints_change_nothing(y, noise, fit):
    same = dc.deconvolve(
        y, noise, subject_to=[Moment(2, high=9), Cdf([0, 2, 5], low=[0, 0.1, 0.5])]
    )
    assert same.lam == fit.lam
    assert same.objective == pytest.approx(fit.objective, abs=1e-3)
    assert same.certificate.conditions == ()
    moment, shares = same.subject_to
    assert (moment.binds, moment.multiplier) == (False, 0)
    assert not shares.binds.any()
    assert shares.value == pytest.approx(same.cdf([0, 2, 5]))


def test_an_end_is_chosen_only_where_a_constraint_rewards_distance(y, noise):
    (condition,) = dc.deconvolve(y, noise, subject_to=Moment(1, low=2)).certificate.conditions
    assert "upper end" in condition
    assert "lower end" not in condition


def test_a_chosen_end_moves_out_until_there_is_room(y, noise):
    with pytest.warns(dc.DataWarning) as notes:
        fit = dc.deconvolve(y, noise, subject_to=[Moment(1, 20)], solver="newton")
    assert "The data contradict Moment(1, 20)" in str(notes[0].message)
    assert fit.certificate.certified
    assert fit.mean() == pytest.approx(20)


@pytest.mark.parametrize("constraint", [Moment(1, 2.2), Cdf(9, high=0.99)])
def test_a_distant_bump_gets_knots_and_a_warning(y, noise, constraint):
    with pytest.warns(dc.DataWarning, match=r"\) in subject_to is met largely by a distant bump"):
        fit = dc.deconvolve(y, noise, subject_to=[constraint], **WIDE)
    assert fit.certificate.certified
    assert fit.sf(9) > 0.003
    assert all(fit.draws(10, rng=0).values(lambda d: d.sf(9)) > 0)


def test_only_the_constraint_that_the_data_contradict_is_named(y, noise):
    with pytest.warns(dc.DataWarning, match=r"contradict Cdf\(2, 0.9\) in subject_to"):
        dc.deconvolve(y, noise, subject_to=[Moment(2, high=50), Cdf(2, 0.9)])


def test_the_check_is_of_the_noise_and_not_of_a_constraint(y, noise, fit):
    held = dc.deconvolve(y, noise, subject_to=[Cdf(2, 0.5)], solver="newton")
    assert held.check().passed
    assert held.check().residuals == pytest.approx(fit.check().residuals, abs=0.02)


def test_dominance_over_another_fit_holds_with_its_exact_zeros_and_ones(y, noise):
    x, other = np.linspace(-3, 10, 60), dc.deconvolve(y + 0.1, noise, solver="newton")
    fit = dc.deconvolve(y, noise, subject_to=[Cdf(x, high=other.cdf(x))])
    assert fit.certificate.certified
    assert (fit.cdf(x) <= other.cdf(x) + 1e-9).all()
    assert fit.mean() >= other.mean() - 0.01


def test_a_share_of_zero_is_an_end_of_the_support(y, noise):
    fit = dc.deconvolve(y, noise, subject_to=[Cdf(0.3, 0), Cdf(-5, 0)])
    assert fit.objective == dc.deconvolve(y, noise, support=(0.3, np.inf)).objective
    assert [each.binds for each in fit.subject_to] == [True, False]


@pytest.mark.parametrize(
    ("subject_to", "options", "named"),
    [
        ([Moment(1, 2), Cdf(3, 0.5), Cdf(1, 0.6)], {}, r"has Cdf\(3, 0.5\) and Cdf\(1, 0.6\) tog"),
        ([Moment(1, 2), Moment(2, 1)], {}, "the variance plus the squared mean"),
        ([Moment(2, high=-1)], {}, r"has Moment\(2, high=-1\)\."),
        ([Moment(1, 12)], {"support": (-2, 10)}, r"on the support \(-2, 10\) has Moment"),
        ([Cdf(12, high=0.9)], {"support": (-2, 10)}, r"has Cdf\(12, high=0.9\)"),
        ([Cdf([3, 4, 5], [0.5, 0.51, 0.9])], {"shape": dc.shapes.Unimodal(2)}, "its mode at 2"),
        ([Cdf(2, 0), Cdf(1, 1)], {}, r"Cdf\(1, 1\) has a share of 1"),
        ([Cdf(0, 0)], {"point_masses": [0]}, "shuts out one of point_masses"),
    ],
)
def test_constraints_that_no_density_meets_are_refused_by_name(
    y, noise, subject_to, options, named
):
    with pytest.raises(ValueError, match=f"subject_to cannot be met.*{named}"):
        dc.deconvolve(y, noise, subject_to=subject_to, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Moment(1), "either a value"),
        (lambda: Moment(1, 2, low=1), "not both"),
        (lambda: Moment(0, 1), "k must be between 1"),
        (lambda: Moment(2.5, 1), "k must be a whole number"),
        (lambda: Moment(1, low=2, high=1), "swap them"),
        (lambda: Moment(1, np.nan), "NaN"),
        (lambda: Moment(1, np.inf), "infinite"),
        (lambda: Moment(1, [1, 2]), "single numbers"),
        (lambda: Moment(2, 4 * u.m**2), "only a mean can be converted"),
        (lambda: Cdf(0.5, 120), "The point comes first"),
        (lambda: Cdf([1, 2, 3], [0.1, 0.2]), "one for each point"),
        (lambda: Cdf([1, np.nan], 0.5), "no NaN"),
        (lambda: Cdf(np.zeros(5000), 0.5), "past the limit"),
        (lambda: dc.deconvolve([1, 2], stats.norm(), subject_to={"mean": 1}), "list of Moment"),
        (lambda: dc.adjust([1, 2], stats.norm(), subject_to=[Moment(1, 0)]), "residuals"),
        (lambda: dc.regress([1, 2], [1, 2], stats.norm(), subject_to=[]), "subject_to, because"),
    ],
)
def test_bad_constraints_are_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


@pytest.mark.parametrize(("offset", "unit"), [(1e7, 1), (0, 1e-9), (-3e6, 1e3)])
def test_the_fit_follows_the_datas_place_and_scale(y, noise, offset, unit):
    def fitted(a, b):
        known = [Moment(1, a + 1.95 * b), Cdf(a + 3 * b, 0.88)]
        return dc.deconvolve(a + b * y, stats.norm(scale=b / 2), lam=2 * b**5, subject_to=known)

    plain, moved = fitted(0, 1), fitted(offset, unit)
    assert moved.certificate.certified
    assert moved.std() / unit == pytest.approx(plain.std(), rel=1e-3)


def test_constraints_are_converted_to_the_datas_unit(y, noise):
    known = [Moment(1, 195 * u.cm), Cdf(3000 * u.mm, 88 * u.percent)]
    fit = dc.deconvolve(y * u.m, noise, subject_to=known, solver="newton")
    assert (fit.mean(), fit.cdf(3)) == pytest.approx((1.95, 0.88))


def test_certify_judges_against_the_densities_that_meet_the_constraints(y, noise):
    options, known = {"lam": 2.5, "support": (-2, 8)}, [Moment(1, 2.05)]
    free, held = (dc.deconvolve(y, noise, subject_to=each, **options) for each in ([], known))
    assert dc.certify(held.spline, y, noise, subject_to=known, **options).certified
    assert not dc.certify(held.spline, y, noise, **options).certified
    assert not dc.certify(free.spline, y, noise, subject_to=known, **options).feasible
    assert not dc.certify(free.spline, y, noise, subject_to=[Cdf(0.8, 0)], **options).feasible


@pytest.mark.parametrize("placement", [dc.constraints.Exact(), dc.constraints.Coefficients()])
def test_other_placements_meet_them_too(y, noise, placement):
    fit = dc.deconvolve(y, noise, subject_to=[Cdf(2, 0.5)], constraints=placement, tol=0.01)
    assert fit.certificate.certified
    assert fit.median() == pytest.approx(2)


@few_draws
def test_a_stored_fit_keeps_them_in_its_draws_and_refuses_a_profile(y, noise):
    fit = pickle.loads(pickle.dumps(dc.deconvolve(y, noise, subject_to=[Moment(1, 2)])))
    assert "subject_to=[Moment(1, 2)]" in repr(fit)
    draws = fit.draws(30, rng=0)
    assert draws.mean() == pytest.approx((2, 2))
    assert draws.std().low < fit.std() < draws.std().high
    with pytest.raises(ValueError, match="profile cannot honour subject_to"):
        fit.profile()


def test_each_group_meets_them(y, noise):
    groups = dc.compare_groups(y, noise, np.arange(150) % 2, subject_to=iter([Moment(1, 2)]))
    assert [fit.mean() for fit in groups.values()] == pytest.approx([2, 2])


def test_many_rows_are_certified_through_their_bins(rng, noise):
    y = rng.gamma(4, 0.5, 30_000) + noise.rvs(30_000, rng)
    fit = dc.deconvolve(y, noise, subject_to=[Moment(1, 2), Cdf(0, 0.001)], point_masses=[0])
    assert fit.certificate.certified
    assert (fit.mean(), fit.cdf(0)) == pytest.approx((2, 0.001))


@pytest.mark.parametrize("seed", range(10))
def test_they_work_with_every_other_option(seed):
    problem = mixtures.constrained([mixtures.draw, selections.draw][seed % 2](seed), seed)
    mixtures.check(problem, answers=seed % 3 == 0, entry_points=seed % 3 == 1)
