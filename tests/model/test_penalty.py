"""Weighted penalties, and a choice of λ that ties cannot collapse."""

import pickle

import numpy as np
import oracles
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

import deconv_cvx as dc
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.mesh import Mesh

STEPS = dc.Penalty([0.5, 1.7, 3.1], [30, 0.2, 1, 50])


def modes(fit, low, high):
    heights = fit.pdf(np.linspace(low, high, 4000))
    return len(signal.find_peaks(np.r_[0, heights, 0], prominence=0.002 * heights.max())[0])


def weighted_objective(spline, y, noise, lam, penalty):
    x, w = oracles.nodes(np.union1d(spline.t, penalty.breaks.clip(*spline.t[[0, -1]])))
    fit = np.log(oracles.likelihoods(spline, y, noise)).sum()
    return lam * w @ (penalty(x) * spline(x, 2) ** 2) - fit


@pytest.mark.parametrize("kind", ["noise", "errors"])
@pytest.mark.parametrize("penalty", [STEPS, "adaptive"])
def test_objective_matches_and_rivals_are_judged_by_the_weights(request, y, kind, penalty):
    noise = request.getfixturevalue(kind)
    fit = dc.deconvolve(y, noise, lam=1.0, penalty=penalty)
    assert fit.objective == pytest.approx(
        weighted_objective(fit.spline, y, noise, 1.0, fit.penalty), abs=1e-7
    )
    rival = dc.deconvolve(y, noise, lam=1.0).spline
    audit = dc.certify(rival, y, noise, lam=1.0, penalty=fit.penalty)
    theirs = weighted_objective(rival, y, noise, 1.0, fit.penalty)
    assert audit.objective == pytest.approx(theirs)
    assert fit.certificate.lower_bound < theirs - 0.1
    assert dc.certify(fit.spline, y, noise, lam=1.0, penalty=fit.penalty).certified


@settings(max_examples=12)
@given(seed=st.integers(0, 10**6), free=st.booleans())
def test_a_loose_bound_is_below_a_tight_fit_for_any_weights(y, errors, seed, free):
    rng = np.random.default_rng(seed)
    penalty = dc.Penalty(np.sort(rng.uniform(-3, 9, 6)), 10 ** rng.uniform(-3, 3, 7))
    options = {"lam": 1.0, "penalty": penalty, "solver": "newton"}
    options |= {"support": (-1, 7), "boundary": "free"} if free else {}
    loose, tight = (dc.deconvolve(y[:40], errors, tol=tol, **options) for tol in (3, 1e-3))
    assert loose.certificate.lower_bound <= tight.objective
    assert oracles.distance(loose, tight) <= (
        loose.certificate.distance_bound + tight.certificate.distance_bound
    )


def test_a_constant_weight_scales_lam(fit, y, noise):
    other = dc.deconvolve(y, noise, penalty=dc.Penalty([], [1e-3]))
    assert other.lam == pytest.approx(1e3 * fit.lam)
    assert other.objective == pytest.approx(fit.objective, abs=1e-3)
    assert other.certificate.distance_bound > 0.3 * fit.certificate.distance_bound


def test_the_penalty_gives_the_same_fit_again(y, noise):
    fit = pickle.loads(pickle.dumps(dc.deconvolve(y, noise, penalty="adaptive")))
    options = {"lam": fit.lam, "penalty": fit.penalty}
    assert dc.deconvolve(y, noise, **options).objective == fit.objective
    assert dc.deconvolve(y, noise, lam=fit.lam, penalty="adaptive").penalty == fit.penalty
    assert dc.deconvolve(y, noise, penalty="adaptive", lam="cv").selection.rule == "cv"
    assert fit.bootstrap(3, rng=0).failures == 0
    for record in (
        *dc.compare_solvers(y, noise, solvers=["newton"], **options),
        *dc.compare_placements(y, noise, placements=[dc.constraints.Exact()], **options),
    ):
        assert record.objective == pytest.approx(fit.objective, abs=1e-3)


def test_adaptive_does_not_depend_on_the_units(y):
    small, large = (
        dc.deconvolve(k * y + 5, stats.norm(scale=k / 2), penalty="adaptive") for k in (1, 1e4)
    )
    assert large.std() == pytest.approx(1e4 * small.std(), rel=1e-3)


@pytest.mark.parametrize("truth", [stats.lognorm(0.6), stats.t(3), stats.gamma(3)])
def test_adaptive_has_no_false_modes(rng, truth, noise):
    y = truth.rvs(1000, rng) + noise.rvs(1000, rng)
    counts = [modes(dc.deconvolve(y, noise, penalty=p), -9, 15) for p in ("uniform", "adaptive")]
    assert counts[0] > counts[1] == 1


@pytest.mark.parametrize(
    ("breaks", "weights", "words"),
    [([1, 0], [1, 2, 3], "rise"), ([0], [1, 0], "positive"), ([0, 1], [1, 2], "one more")],
)
def test_bad_penalties(breaks, weights, words):
    with pytest.raises(ValueError, match=words):
        dc.Penalty(breaks, weights)


@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
@pytest.mark.parametrize(("below", "above"), [(0.55, 0), (0.9, 0), (0, 0.7), (0.4, 0.4)])
def test_heavy_censoring_gives_a_smooth_fit(rng, noise, penalty, below, above):
    y = rng.normal(0, 1.25**0.5, 1000)
    first, last = stats.norm.ppf([below, 1 - above], scale=1.25**0.5)
    low = np.where(y < first, -np.inf, np.minimum(y, last))
    high = np.where(y > last, np.inf, np.maximum(y, first))
    fit = dc.deconvolve(dc.Intervals(low, high), noise, penalty=penalty)
    assert 0.25 < fit.pdf(np.linspace(-4, 4, 999)).max() < 0.65
    assert modes(fit, -2, 2) == 1


@pytest.mark.parametrize("penalty", ["uniform", "adaptive"])
@pytest.mark.parametrize("share", [0.12, 0.5, 0.9])
@pytest.mark.filterwarnings("ignore:The data contradict")
def test_a_heap_leaves_the_rest_smooth(rng, penalty, share):
    y = np.round(rng.exponential(90, 3800) + rng.normal(0, 10, 3800))
    y[: int(share * len(y))] = 18
    ends = {"support": (0, np.inf), "boundary": "free"}
    fit = dc.deconvolve(y, stats.norm(scale=10), penalty=penalty, **ends)
    assert modes(fit, 40, 250) <= 2


def test_a_precise_reading_is_not_contradicted(fit):
    for value in -3.0, 12.0, 1e5:
        low, high = fit.posterior(value, noise=stats.norm(scale=0.2)).interval()
        assert (low, high) == pytest.approx((value - 0.39, value + 0.39), abs=0.03)


def test_the_allowance_stays_within_the_given_support(y, noise):
    fit = dc.deconvolve(y, noise, support=(0, np.inf))
    assert 0 < fit.posterior(-1.0).ppf(1e-6) < 0.01
    censored = dc.Intervals(np.minimum(y, 3), np.where(y > 3, np.inf, y))
    assert dc.deconvolve(censored, noise).posterior(30.0).mean() == pytest.approx(30, abs=0.1)


@pytest.mark.parametrize("offset", [-1e-6, 1e-6])
def test_a_widened_island_leaves_no_sliver_beside_a_step(offset):
    mesh = Mesh(np.linspace(-1, 0, 6), np.ones(5, bool), Domain(), STEPS)
    for stop in 1.7 + offset, 2.5:
        mesh = mesh.extended(mesh.breaks[-1:], np.array([stop]), np.zeros(1), 0.2)
    assert mesh.widths.min() > 0.05
