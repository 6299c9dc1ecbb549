"""The fast paths against their plain twins."""

import subprocess
import sys
import tracemalloc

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
from deconv_cvx._model.domain import Domain
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._refine.loop import Start, refine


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
        "print({'cvxpy', 'joblib', 'matplotlib', 'tqdm'} & set(sys.modules))"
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
def test_ctrl_c_stops_a_call():
    code = """
import os, signal, sys, numpy as np, scipy.stats, deconv_cvx as dc
signal.signal(signal.SIGINT, signal.default_int_handler)

def press_within_newton(frame, event, _):
    if event == "call" and frame.f_code.co_qualname == "Iterate.step":
        sys.setprofile(None)
        os.kill(os.getpid(), signal.SIGINT)

sys.setprofile(press_within_newton)
try:
    dc.deconvolve(np.random.default_rng(0).normal(size=300), scipy.stats.norm(scale=0.5))
except KeyboardInterrupt:
    print("stopped")
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "stopped\n"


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
