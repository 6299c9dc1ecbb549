"""`objective` and `lower_bound` against J computed from the noise's cdf alone."""

import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import BSpline

import deconv_cvx as dc
from deconv_cvx._api import audit as auditing
from deconv_cvx._refine import loop

HEIGHTS = np.ones(200)
HEIGHTS[[33, 160]] = 0, 2
EDGES = np.linspace(-1, 1, 201)
ERRORS = np.array([-0.7, -0.1, 0.05, 0.4])
# The noise, and the errors at which its cdf is not smooth.
NOISES = {
    "normal": (stats.norm(0.1, 0.4), []),
    "laplace": (stats.laplace(scale=0.3), [0]),
    "cauchy": (stats.cauchy(scale=0.2), [0]),
    "shifted pole": (stats.pearson3(3, scale=0.5), [-1 / 3]),
    "two poles": (stats.beta(0.3, 0.2, -0.5), [-0.5, 0.5]),
    "truncated": (stats.truncnorm(-1, 0.5), [-1, 0.5]),
    "histogram": (stats.rv_histogram((HEIGHTS, EDGES)), EDGES[[0, 33, 34, 160, 161, 200]]),
    "sample": (dc.ErrorSample(ERRORS), ERRORS),
}
ENDS = [
    {},
    {"support": (-0.5, 3.5)},
    {"support": (0, np.inf), "boundary": "free"},
    {"support": (0, 3), "boundary": "free"},
]


def true_objective(spline, low, high, noise, troubles, lam):
    cdf = getattr(noise, "cdf", lambda e: (np.expand_dims(e, -1) >= ERRORS).mean(axis=-1))
    t = [oracles.by_cdf(spline, a, b, cdf, troubles) for a, b in zip(low, high, strict=True)]
    return lam * oracles.roughness(spline) - np.log(t).sum()


@pytest.mark.filterwarnings("ignore:.*far from the rest", "ignore:The data contradict")
@pytest.mark.parametrize("name", NOISES)
@settings(max_examples=6)
@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(["values", "bins", "narrow", "censored"]),
    ends=st.sampled_from(ENDS),
    lam=st.sampled_from([0.01, 0.3, 10]),
)
def test_objective_matches_and_the_bound_is_below_it(name, seed, kind, ends, lam):
    rng, (noise, troubles) = np.random.default_rng(seed), NOISES[name]
    errors = rng.choice(ERRORS, 25) if name == "sample" else noise.ppf(rng.random(25))
    y = 3 * rng.beta(1, 2, 25) + errors
    low, high = {
        "values": (y, y),
        "bins": (np.floor(4 * y) / 4, np.floor(4 * y) / 4 + 0.25),
        "narrow": (y - 1e-5, y + 2e-5),
        "censored": (np.where(y < 0.5, -np.inf, y), np.maximum(y, 0.5)),
    }[kind]
    fit = dc.deconvolve(dc.Intervals(low, high), noise, lam=lam, solver="newton", **ends)
    right = true_objective(fit.spline, low, high, noise, troubles, lam)
    assert fit.certificate.certified
    assert fit.objective == pytest.approx(right, abs=2e-5)
    assert fit.certificate.lower_bound <= right


def test_a_rare_far_component_explains_a_far_row():
    noise = stats.Mixture([stats.Normal(), stats.Normal(mu=30.0)], weights=[1 - 9e-7, 9e-7])
    y = np.r_[np.linspace(-4, 4, 41), 30]
    weights = np.r_[1e5 * stats.norm.pdf(y[:-1], scale=1.4), 1]
    fit = dc.deconvolve(y, noise, lam=1e4, weights=weights)
    right = weights @ np.log(oracles.likelihoods(fit.spline, y, noise))
    assert fit.log_likelihood == pytest.approx(right, abs=1e-3)


@pytest.mark.parametrize("offset", [1.7e12, 1e14])
def test_a_shared_offset_cancels(rng, offset):
    errors, y = offset + rng.normal(0, 0.5, 20), offset + rng.normal(0, 1.1, 100)
    fit = dc.deconvolve(y, dc.ErrorSample(errors), lam=1.0)
    right = oracles.objective(fit.spline, y - offset, dc.ErrorSample(errors - offset), 1.0)
    assert fit.objective == pytest.approx(right, abs=1e-8)


def test_an_audit_is_never_looser_than_the_fit_if_its_tight_search_fails(y, noise, monkeypatch):
    fit, estimate = dc.deconvolve(y, noise, lam=1.0), auditing.estimate

    def failing_when_tight(model, tol, solver):
        return estimate(model, tol if tol == fit.certificate.tol else 10.0, solver)

    monkeypatch.setattr(loop, "_CHEAP_CELLS", 4)  # so that a loose search leaves a wide gap
    monkeypatch.setattr(auditing, "estimate", failing_when_tight)
    assert dc.certify(fit.spline, y, noise, lam=1.0, support=(-np.inf, np.inf)).certified


def test_an_offset_that_rounds_the_values_is_charged(y):
    with pytest.warns(dc.UncertifiedWarning, match="Subtract any large offset"):
        dc.deconvolve(y, stats.norm(1e12, 0.5), lam=1.0)


@pytest.mark.parametrize(("below", "above"), [(1e-7, 1e-7), (2e-9, 1e-9), (1e-11, 3e-11)])
def test_a_narrow_interval_across_a_free_end(rng, below, above):
    x = np.r_[0, rng.exponential(size=30)]
    low, high = x - below, x + above
    options = {"lam": 1.0, "support": (0, np.inf), "boundary": "free"}
    fit = dc.deconvolve(dc.Intervals(low, high), stats.norm(scale=0), **options)
    right = np.log((high - low.clip(0)) * fit.pdf(x)).sum()
    assert fit.log_likelihood == pytest.approx(right, abs=1e-5)


@pytest.mark.parametrize("apart", [0, 1e-13, 1e-11, 1e-7])
def test_a_kink_cannot_hide_beside_another_knot(y, noise, apart):
    x = np.unique([-5, -5 + apart, 2, 2 + apart, 9 - apart, 9])
    triangle = BSpline(np.r_[x[0], x, x[-1]], (1 - abs(x - 2) / 7) / 7, 1)
    assert not dc.certify(triangle, y, noise, lam=3.0).feasible


@pytest.mark.parametrize(
    "line",
    [
        BSpline([0, 0, 1, 1], [2.0002, -0.0002], 1, extrapolate="periodic"),
        BSpline([0, 0, 1, 1, 1], [2.0002, -0.0002, 0], 1),
    ],
)
def test_a_negative_right_end_is_seen(line):
    audit = dc.certify(line, [0.1, 0.3, 0.6], stats.norm(scale=0), lam=1.0, boundary="free")
    assert not audit.feasible
    assert audit.min_density == pytest.approx(-0.0002)


@pytest.mark.parametrize("form", ["periodic", "spare coefficients", "repeated", "nearly repeated"])
def test_the_form_of_a_spline_does_not_change_its_verdict(fit, y, noise, form):
    s, knot = fit.spline, fit.spline.t[len(fit.spline.t) // 2]
    other = {
        "periodic": BSpline(s.t, s.c, 3, extrapolate="periodic"),
        "spare coefficients": BSpline(s.t, np.r_[s.c, 9, 9], 3),
        "repeated": s.insert_knot(knot, 3),
        "nearly repeated": s.insert_knot(knot + 1e-11),
    }[form]
    audit = dc.certify(other, y, noise, lam=fit.lam)
    assert audit.certified
    assert audit.objective == pytest.approx(fit.objective, abs=1e-7)


@pytest.mark.parametrize("degree", [0, 2, 7, 12])
def test_any_degree(y, noise, degree):
    if degree:
        spline = oracles.feasible_density(y, noise, 1.0, (-3, 9), cells=20, degree=degree)
    else:
        spline = BSpline([-3, 3, 9], [1 / 12, 1 / 12], 0)
    audit = dc.certify(spline, y, noise, lam=1.0, boundary="free")
    x, w = oracles.nodes(np.unique(spline.t), 40)
    t = (noise.pdf(y[:, None] - x) * w) @ spline(x)
    roughness = w @ spline(x, 2) ** 2 if degree else 0  # scipy 1.15 crashes on that derivative
    assert audit.feasible
    assert audit.objective == pytest.approx(roughness - np.log(t).sum(), abs=1e-7)
