"""A certificate claims nothing false, and names all that its claim depends on."""

import pickle

import numpy as np
import pytest
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._kernels import sampling


def windows(seed):
    rng = np.random.default_rng(seed)
    x, _ = rng.gamma(4, 0.5, 3600), rng.random(3600)
    y, low = rng.normal(x, 0.1), rng.uniform(0, 4, 3600)
    y, low = (each[(y >= low) & (y <= low + 0.5)][:60] for each in (y, low))
    return y, stats.norm(0, 0.1), dc.Truncation(low, low + 0.5)


def test_an_ordinary_claim_has_no_condition(fit):
    assert fit.certificate.conditions == ()
    assert len(str(fit.certificate).splitlines()) == 3


def test_every_condition_is_one_entry_and_prints(y):
    law = dc.Conditional(lambda x: stats.norm(x, 0.5))
    rule = dc.Truncation(np.minimum(y, 1) - 1, chance=lambda x: 0.5 + np.tanh(x) / 4)
    options = {"lam": 1, "truncation": rule, "shape": dc.shapes.Unimodal(1.5)}
    certificate = dc.deconvolve(y, law, **options).certificate
    words = [
        "not convex",
        "mode at 1.5",
        "support that was chosen",
        "law between",
        "chance between",
    ]
    assert len(certificate.conditions) == len(words)
    assert all(word in each for word, each in zip(words, certificate.conditions, strict=True))
    assert tuple(str(certificate).splitlines()[3:]) == certificate.conditions
    assert pickle.loads(pickle.dumps(certificate)) == certificate


def test_only_the_ends_that_were_chosen_are_named(y, noise):
    def conditions(rows, **options):
        return dc.deconvolve(rows, noise, lam=1, **options).certificate.conditions

    kept, rule = y[y > 1], dc.Truncation(1)
    assert conditions(kept, truncation=rule, support=(-1, 9)) == ()
    (upper,) = conditions(kept, truncation=rule, support=(-1, np.inf))
    assert "upper end" in upper
    assert "lower end" not in upper
    (lower,) = conditions(dc.Intervals(np.where(y < 1, -np.inf, y), np.maximum(y, 1)))
    assert "lower end" in lower
    assert "upper end" not in lower


def test_an_audit_names_the_support_that_it_took_from_the_spline(y, noise, fit):
    (condition,) = dc.certify(fit.spline, y, noise, lam=fit.lam).conditions
    assert f"{fit.support()[1]:.6g}" in condition
    assert not dc.certify(fit.spline, y, noise, lam=fit.lam, support=(-np.inf, np.inf)).conditions


def test_a_stationary_point_does_not_read_as_an_optimum():
    y, noise, rule = windows(1)
    fit = dc.deconvolve(y, noise, truncation=rule, lam=1, support=(-1, 7))
    assert str(fit.certificate).startswith("certified as a stationary point")
    assert "lower bound" not in str(fit.certificate)
    assert "optimal density" not in str(fit.certificate)
    assert "certified=True (stationary only)" in repr(fit)


def test_the_search_does_not_rest_near_a_saddle():
    y, noise, rule = windows(0)
    options = {"truncation": rule, "lam": 0.01, "support": (-1, 7)}
    rough, fine = (dc.deconvolve(y, noise, tol=tol, **options) for tol in (None, 1e-5))
    assert rough.objective < fine.objective + 1e-3


@pytest.mark.parametrize("width", [0.4, 0.02, 0.002])
def test_a_dip_in_the_chance_is_found(y, noise, width):
    def chance(x):
        return np.where((x > 2.25) & (x < 2.25 + width), 0.2, 1.0)

    fit = dc.deconvolve(y, noise, lam=1, truncation=dc.Truncation(chance=chance))
    assert fit.certificate.certified
    assert 1 - fit.share_seen == pytest.approx(0.8 * (fit.cdf(2.25 + width) - fit.cdf(2.25)))


def test_a_table_that_misses_a_feature_under_the_fit_is_not_certified(y, noise, monkeypatch):
    """The search is blinded here, so that only the last comparison is left."""
    monkeypatch.setattr("deconv_cvx._data.truncation.tabulated", sampling._table)
    rule = dc.Truncation(chance=lambda x: np.where(np.abs(x - 2.26) < 0.001, 0.2, 1.0))
    with pytest.warns(dc.UncertifiedWarning, match="chance has a feature near 2.2"):
        fit = dc.deconvolve(y, noise, lam=1, truncation=rule)
    assert (fit.certificate.certified, fit.certificate.lower_bound) == (False, -np.inf)
    assert not dc.certify(fit.spline, y, noise, lam=1, truncation=rule).certified


def test_a_row_that_only_a_point_mass_explains():
    """Blanks read 0, and everything else at least 1."""
    rng = np.random.default_rng(3)
    y = (1 + rng.poisson(rng.gamma(4, 1, 200))) * (rng.random(200) < 0.7)
    law = dc.Conditional(lambda x: stats.poisson(x, loc=1 * (x > 0)))
    fit = dc.deconvolve(y, law, support=(0, 30), point_masses=[0])
    assert fit.certificate.certified
    assert fit.point_masses[0] == pytest.approx(np.mean(y == 0), abs=0.01)
    assert fit.posterior([0, 1]).pmf(0) == pytest.approx([1, 0])


def test_a_pole_at_a_point_mass_is_refused():
    law = dc.Conditional(lambda x: stats.dgamma(0.5, x))
    with pytest.raises(ValueError, match="infinite density at a point mass, at row 0"):
        dc.deconvolve([0, 1, 2.5], law, support=(-1, 4), point_masses=[0], lam=1)


@pytest.mark.filterwarnings("ignore:truncation hides")
def test_a_step_that_overshoots_under_a_large_penalty_is_shortened():
    rng = np.random.default_rng(126)
    kinds, n = rng.integers(2, 5), rng.choice([8, 20, 60])
    centres, widths = np.sort(rng.uniform(0, 10, kinds)), 10 ** rng.uniform(-1.5, 0, kinds)
    own = np.r_[np.arange(kinds), rng.choice(kinds, n - kinds, p=rng.dirichlet(np.ones(kinds) / 2))]
    y = centres[own] + widths[own] * rng.uniform(-1, 1, n)
    ends = y.min() - rng.choice([0.02, 0.3]), y.max() + rng.choice([0.02, 0.3])
    rule = dc.Truncation((centres - widths)[own], (centres + widths)[own])
    fit = dc.deconvolve(y, stats.norm(0, 0.02), lam=0.147, support=ends, truncation=rule)
    assert 2 * fit.lam * fit.roughness > 100 * n
    assert fit.certificate.certified
    assert fit.refinement[0].gap < 10


@pytest.fixture(scope="module")
def dipping(y, noise):
    """The optimum with its empty tail pushed below zero, and the audit of that."""
    options = {"lam": 1.0, "support": (-2, 14)}
    form = dc.formulate(y, noise, **options)
    form.problem.solve(max_step_fraction=0.9)

    def audit(depth):
        spline = form.spline()
        spline.c = np.where((spline.t[:-4] > 9) & (spline.t[3:-1] < 14), -depth, spline.c)
        spline.c /= spline.integrate(-2, 14)
        return dc.certify(spline, y, noise, **options)

    return audit


def test_certify_takes_a_trace_of_a_dip_for_rounding(dipping):
    assert dipping(1e-19).certified
    assert dipping(1e-19).min_density == pytest.approx(-1e-19, rel=0.01, abs=0)
    assert not dipping(1e-9).feasible


def test_and_charges_the_gap_for_lifting_it(dipping, monkeypatch):
    """With a gross allowance, negative mass would pay for a J below the optimum."""
    monkeypatch.setattr("deconv_cvx._api.audit._DIP", 0.1)
    with pytest.warns(dc.UncertifiedWarning):
        audit = dipping(1e-3)
    assert audit.objective < dipping(0).lower_bound - 0.05
    assert audit.gap >= 0


def test_a_distance_bound_above_the_peak_is_not_printed(y, noise, fit):
    poor = dc.certify(fit.spline, y, noise, lam=1e-4)
    assert poor.max_density == pytest.approx(fit.pdf(np.linspace(0, 4, 999)).max(), rel=1e-4)
    assert poor.max_density < poor.distance_bound < np.inf
    assert "within" not in str(poor)
    assert "within" in str(fit.certificate)
