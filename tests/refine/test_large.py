"""The fast paths against their plain twins."""

import subprocess
import sys
import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
import oracles
import pytest
from building import model_of, refine_exactly
from scipy import stats

import deconv_cvx as dc
from deconv_cvx._certificate.compression import compress, proved
from deconv_cvx._data.reading import observe
from deconv_cvx._inference import posterior
from deconv_cvx._kernels.base import likelihoods, row_count
from deconv_cvx._kernels.compression import convolved
from deconv_cvx._kernels.laws import EXACT
from deconv_cvx._kernels.tabulation import standard_normal
from deconv_cvx._model.domain import Domain
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._refine.loop import Start, refine
from deconv_cvx._solve import newton as steps
from deconv_cvx._solve.factor import NormalMatrix


@pytest.fixture(scope="module")
def many():
    rng = np.random.default_rng(4)
    return rng.gamma(4, 0.5, 12_000) + rng.normal(0, 0.5, 12_000)


@pytest.fixture(scope="module", params=["noise", "errors"])
def either(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="module")
def exactly(many, either):
    model = model_of(many, either, 5.0)
    return model, refine_exactly(model, 0.012)


def test_compressed_fit_refers_to_the_exact_rows(many, either, exactly):
    fit, plain = dc.deconvolve(many, either, lam=5.0), exactly[1].terms
    assert fit.solver == "clarabel+newton"
    assert fit.certificate.certified
    assert fit.certificate.tol == pytest.approx(0.012)
    assert fit.objective == pytest.approx(
        oracles.objective(fit.spline, many, either, 5.0), abs=1e-4
    )
    assert fit.certificate.lower_bound <= plain.objective
    assert plain.objective - plain.gap <= fit.objective


@pytest.mark.parametrize("width", [0.25, 0.4])
def test_a_coarse_compression_is_charged_for(exactly, width):
    model, plain = exactly
    compression = compress(model, width, width)
    rough = refine(
        model.with_rows(compression.blocks), Start(plain.problem.basis.mesh), 0.012, max_rounds=1
    )
    proof = proved(
        compression, rough.problem, rough.coefficients, rough.dual, rough.terms, 0.012, 1
    )
    assert proof.compression.norm**2 > 0.012
    assert proof.objective - proof.gap <= plain.terms.objective


@pytest.mark.parametrize(
    "kernel", [stats.norm(scale=1e-4), stats.uniform(-1, 2), dc.ErrorSample([-0.3, 0.2])]
)
def test_interpolant_is_within_its_bound(fit, rng, kernel):
    (rows,) = observe(rng.gamma(4, 0.5, 50_000), kernel).blocks()
    density = Piecewise.of(fit.spline)
    values, errors = convolved(density, rows, 0.05)
    exact = likelihoods(density, rows)
    assert (errors > 0).sum() > 1200  # a bin that no knot reaches is exact, and tests little
    assert (np.abs(values - exact) <= errors + 1e-12).all()
    assert (errors <= 1e-8 * np.abs(values)).all()


@pytest.mark.parametrize("method", ["dense", "frontal", "frontal with rows"])
@pytest.mark.parametrize("outliers", [[40], np.arange(10, 200, 3), np.arange(20, 2000, 40)])
def test_each_factorisation_solves_the_dense_system(y, noise, rng, method, outliers):
    best = refine_exactly(model_of(np.append(y, outliers), noise), 0.1)
    A, D, G = (
        best.problem.likelihood.dense(),
        best.problem.curvature.toarray(),
        best.positivity.matrix.toarray(),
    )
    a, g, x = rng.uniform(1, 1e3, len(A)), rng.uniform(1, 1e3, len(G)), rng.normal(size=A.shape[1])
    normal = NormalMatrix(best.problem, best.positivity)
    normal.method = getattr(normal, f"_{method.split()[0]}")
    if "frontal" in method:
        normal.method = partial(
            normal.method, *normal._blocks(2 if "rows" in method else np.inf)[1:]
        )
    right = (2 * D.T @ D + (A.T * a) @ A + (G.T * g) @ G) @ x
    np.testing.assert_allclose(normal.factor(a, g)(right), x, atol=1e-6)


def test_a_large_error_sample_needs_no_table_of_all_pairs(rng):
    y, noise = dc.study.Scenario("chisq", "normal", 0.5, 100_000).sample(rng)
    tracemalloc.start()
    fit = dc.deconvolve(y, noise, solver="newton")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.certificate.certified
    assert peak < len(y) * len(noise.errors) / 10


def test_many_error_bars(rng):
    sd = rng.uniform(0.1, 0.8, 6000)
    y = rng.normal(0, np.hypot(1, sd))
    fit = dc.deconvolve(y, stats.norm(scale=sd))
    x, w = oracles.nodes(np.unique(fit.spline.t))
    exact = np.log(stats.norm.pdf(y[:, None] - x, scale=sd[:, None]) @ (w * fit.pdf(x))).sum()
    assert fit.certificate.certified
    assert fit.log_likelihood == pytest.approx(exact, abs=1e-5)


def test_heavy_tails_at_size(rng):
    fit = dc.deconvolve(rng.standard_cauchy(3500) + rng.normal(0, 0.5, 3500), stats.norm(scale=0.5))
    assert fit.certificate.certified
    assert fit.pdf(0) == pytest.approx(1 / np.pi, abs=0.04)


@pytest.mark.filterwarnings("ignore:.*far from the rest")
def test_many_far_outliers_each_get_their_share():
    y = np.append(np.linspace(-1, 1, 8000), 100 * np.arange(1, 131))
    fit = dc.deconvolve(y, stats.norm(scale=0.1), lam=1.0, solver="newton")
    assert fit.certificate.certified
    assert fit.sf(50) == pytest.approx(130 / len(y), rel=0.05)


def test_too_many_islands_are_refused():
    y = np.append(np.linspace(-1, 1, 600_000), 100 * np.arange(1, 140_000))
    with pytest.raises(ValueError, match="limit of 500,000 coefficients"):
        dc.deconvolve(y, stats.norm(scale=0.1), lam=1.0)


def test_newton_needs_neither_cvxpy_nor_matplotlib():
    code = (
        "import sys, deconv_cvx as dc;"
        "dc.deconvolve([1, 2, 4], dc.ErrorSample([-0.1, 0.1]), solver='newton');"
        "print({'cvxpy', 'matplotlib', 'tqdm'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limit on address space")
def test_refusal_comes_before_memory_is_spent():
    code = """
import resource, numpy as np, deconv_cvx as dc
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**27, used + 2**27))
for call in dc.ErrorSample, dc.from_replicates, lambda y: dc.deconvolve(y, dc.ErrorSample([0])):
    try:
        call(np.broadcast_to(np.int8(1), (30_000_000, 1)))
    except ValueError as error:
        print("past the limit" in str(error))
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == ["True"] * 3


@pytest.mark.skipif(sys.platform == "win32", reason="sends itself a POSIX signal")
def test_ctrl_c_stops_a_long_call():
    code = """
import os, signal, threading, numpy as np, scipy.stats, deconv_cvx as dc
signal.signal(signal.SIGINT, signal.default_int_handler)
sd = np.linspace(0.1, 1, 300_000)
y = np.random.default_rng(0).normal(0, 1 + sd)
threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    dc.deconvolve(y, scipy.stats.norm(scale=sd))
except KeyboardInterrupt:
    print("stopped")
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "stopped\n"


@pytest.mark.parametrize("width", [1e-4, 0.03, 0.3, 1.4, 2.5])
def test_the_normals_series_is_within_its_stated_error(width):
    law, top = standard_normal(), np.linspace(-12, 14, 53)
    u, w = oracles.nodes(np.linspace(0, 1, 30))
    right = (w * u ** np.arange(6)[:, None]) @ stats.norm.pdf(top - width * u[:, None]) * width
    ours = law.moments(np.array([top, top - width]), np.full((1, 53), width), 5)[:, 0]
    np.testing.assert_allclose(ours, right, rtol=law.relative, atol=1e-44)


@pytest.mark.parametrize("noise", [stats.norm(), stats.laplace(), stats.t(4)])
def test_trimmed_tails_are_stated_as_errors(noise):
    law = observe([0, 1], noise).groups[0].law.trimmed(1e-8)
    end = law.reach[1]
    height, mass, _ = law.error(np.array(end), np.array(np.inf))
    assert noise.pdf(end) <= height < 1e-7
    assert noise.sf(end) <= mass


@pytest.mark.parametrize("width", [0.1, 0.3])
def test_smooth_noise_shrinks_the_charge_for_compression_but_not_too_far(many, noise, width):
    (part,) = compress(model_of(many[:4000], noise), width, width).binned
    w = part.nodes.weight / (0.1 + stats.norm.pdf(part.nodes.low, 2))
    spread = part.spread(w)
    x = np.linspace(-4, 12, 800)[:, None]
    z = (x - np.r_[part.rows.low, part.nodes.low]) / 0.5
    twice = 0.5 * (z * stats.norm.cdf(z) + stats.norm.pdf(z)) @ np.r_[spread, -w]
    right = np.trapezoid(twice**2, x[:, 0]) ** 0.5
    atomic = replace(part, rows=replace(part.rows, law=EXACT))
    ours, plain = (each.difference_norm(spread, w) for each in (part, atomic))
    assert right <= ours <= plain
    assert width > 0.1 or ours < plain / 3


@pytest.mark.parametrize("kind", ["intervals", "free", "bars"])
def test_other_rows_are_compressed_and_proved_on_the_exact_ones(many, rng, kind):
    y, options = many[:5000], {}
    noise = stats.norm(scale=rng.uniform(0.4, 0.6, 5000) if kind == "bars" else 0.5)
    if kind == "intervals":
        y = dc.Intervals(y - 0.1, y + rng.uniform(0, 0.2, 5000))
    elif kind == "free":
        options = {"support": (0.5, np.inf), "boundary": "free"}
    model = model_of(y, noise, 5.0, Domain((0.5, np.inf), (True, False)) if options else None)
    assert row_count(compress(model, 0.02, 0.03).blocks) < 2500
    fit = dc.deconvolve(y, noise, lam=5.0, **options)
    audit, plain = Piecewise.of(fit.spline), refine_exactly(model, 0.005).terms
    assert fit.log_likelihood == pytest.approx(
        np.log(likelihoods(audit, model.blocks[0])).sum(), abs=1e-5
    )
    assert fit.certificate.lower_bound <= plain.objective <= fit.objective + 0.005


def test_many_posteriors_match_few(fit, many):
    whole, few = fit.posterior(many), fit.posterior(many[:200])
    for answer in dc.Posterior.mean, dc.Posterior.std, dc.Posterior.interval:
        np.testing.assert_allclose(np.array(answer(whole))[..., :200], answer(few), atol=1e-8)


def test_many_readings_share_a_few_laws(rng):
    table = rng.normal(size=(200, 1)) + rng.normal(0, 2, (200, 365))
    counts = rng.integers(2, 366, 200)
    table[np.arange(365) >= counts[:, None]] = np.nan
    groups = observe(*dc.from_replicates(table)).groups
    assert len(groups) < 14
    for group in groups:
        sd = group.scale * (group.law.masses @ group.law.points**2) ** 0.5
        np.testing.assert_allclose(sd, 2 / counts[group.rows] ** 0.5, rtol=0.02)


@pytest.mark.parametrize("corrections", [25, 1])
@pytest.mark.parametrize("masses", [None, [2]])
def test_trimmed_and_corrected_steps_reach_the_same_optimum(y, monkeypatch, corrections, masses):
    options = {"lam": 0.05, "solver": "newton", "point_masses": masses}
    whole = dc.deconvolve(y, stats.laplace(scale=0.35), **options)
    monkeypatch.setattr(steps, "_WIDE", 0)
    monkeypatch.setattr(steps, "_UNEVEN", 0.5)
    monkeypatch.setattr(steps, "_MOST_CORRECTIONS", corrections)
    rough = dc.deconvolve(y, stats.laplace(scale=0.35), **options)
    assert rough.certificate.certified
    assert rough.objective == pytest.approx(whole.objective, abs=1e-6)


@pytest.mark.parametrize("family", [stats.norm, stats.laplace])
def test_many_posteriors_with_error_bars_match_few(fit, rng, family, monkeypatch):
    sd = rng.uniform(0.4, 0.7, 12_000)
    y, asked, original = rng.normal(2, 0.6, 12_000), [], posterior.mean_and_sd
    few = fit.posterior(y[:200], noise=family(scale=sd[:200]))
    monkeypatch.setattr(
        posterior,
        "mean_and_sd",
        lambda prior, rows: asked.append(len(rows)) or original(prior, rows),
    )
    whole = fit.posterior(y, noise=family(scale=sd))
    np.testing.assert_allclose(
        [whole.mean()[:200], whole.std()[:200]], [few.mean(), few.std()], atol=1e-8
    )
    assert family is stats.laplace or sum(asked) < 6000
