"""Each line of docs/from-r.md runs as it is written, and gives the answer that is known."""

import re
from pathlib import Path

import numpy as np
import pytest
from building import bcg_trials
from scipy import integrate, special, stats
from tables import BERKEY, BERKEY_ERRORS

import deconv_cvx as dc

PAGE = (Path(__file__).resolve().parents[1] / "docs" / "from-r.md").read_text("utf-8")
CELLS = [line.split("|")[2:4] for line in PAGE.splitlines() if line.startswith("|")][2:]
LINES = {theirs.strip(): re.findall("`([^`]+)`", ours) for theirs, ours in CELLS}

RNG, N = np.random.default_rng(8), 1500
TRUTH, GRID, NOISE = stats.gamma(6, scale=0.4), np.array([1.5, 2.3, 3.5]), stats.norm(scale=0.5)
X = TRUTH.rvs(N, RNG)
Y, LAPLACE = RNG.normal(X, 0.5), RNG.laplace(X, 0.4)
FIT = dc.deconvolve(Y, NOISE)
EFFECTS = 2 * X * (RNG.random(N) < 0.3)
Z = RNG.normal(EFFECTS)
SPARSE = dc.deconvolve(Z, stats.norm(), point_masses=[0])
COUNTS, EDGES = RNG.poisson(X), np.linspace(0, 8, 41)
P = np.diff(NOISE.cdf(np.r_[-np.inf, 1:6:0.5, np.inf][:, None] - EDGES[1:] + 0.1), axis=0)
SCORES = RNG.normal(X)
SCORES = SCORES[np.abs(SCORES) > 1.96]
START = RNG.uniform(-1, 4, N)
INSIDE = (START < X) & (X < START + 2.5)


def run(code, **names):
    return eval(code, {"dc": dc, "np": np, "stats": stats, **names})


def the_truth(scale=1, within=0.06, **names):
    """The line's first code is a call, whose fit has the true cdf."""

    def check(code):
        fit = run(code[0], **names)
        np.testing.assert_allclose(fit.cdf(GRID * scale), TRUTH.cdf(GRID), atol=within)

    return check


def gives(expected, within, **names):
    return lambda code: np.testing.assert_allclose(run(code[0], **names), expected, atol=within)


def within_a_call(template, **names):
    return lambda code: the_truth(**names)([template.format(code[0])])


def other_laws(code):
    within_a_call("dc.deconvolve(y, {})", y=LAPLACE + 1, mu=1, b=0.4)(code)
    within_a_call("dc.deconvolve(y, {})", y=X + stats.beta(2, 3).rvs(N, 0), a=2, b=3)(code[1:])


def a_given_penalty(code):
    assert run(f"dc.deconvolve(y, noise, {code[0]}3.0)", y=Y[:100], noise=NOISE).lam == 3


def a_support(code):
    assert run(f"dc.deconvolve(y, noise, {code[0]}(0, 9))", y=Y[:100], noise=NOISE).support() == (
        0,
        9,
    )


def the_papers_method(code):
    gives(TRUTH.pdf(GRID), 0.15, ob=Y[:100], noise=NOISE, x=GRID)([f"{code[0]}.pdf(x)"])


def error_bars(code):
    for sig in 0.5, np.tile([0.2, 0.7], N // 2):
        gives(TRUTH.pdf(GRID), 0.08, y=np.random.default_rng(1).normal(X, sig), sig=sig, x=GRID)(
            code
        )


def a_curve(code):
    z = np.random.default_rng(1).normal((X - 2) ** 2)
    np.testing.assert_allclose(
        run(code[0], z=z, y=Y, sig=0.5, x=GRID).mean, (GRID - 2) ** 2, atol=0.25
    )


def a_logistic_curve(code):
    z = np.random.default_rng(1).random(N) < special.expit(1.5 * X - 3)
    assert run(code[0], z=z, y=Y, sig=0.5).coefficients["x"].value == pytest.approx(1.5, abs=0.3)


def a_share_of_zeros(**names):
    return lambda code: gives(0.7, 0.05, **names)([f"{code[0]}.point_masses[0]"])


def error_rates(code):
    table = run(code[0], fit=SPARSE)
    for own, rate in ("lfdr", "qvalue"), ("lfsr", "svalue"):
        assert np.mean(EFFECTS[table[rate] <= 0.1] == 0) == pytest.approx(0.1, abs=0.03)
        assert table[own].mean() == pytest.approx(0.7, abs=0.05)


def a_null(code):
    found = run(code[0], z=0.3 + 1.2 * Z[(EFFECTS == 0) | (np.arange(N) < 300)])
    assert [each.value for each in found.values()] == pytest.approx([0.3, 1.2], abs=0.1)


def power(x):
    return stats.foldnorm(x).sf(1.96)


def a_z_curve(code):
    fit, share = run(code[0], z=SCORES), TRUTH.expect(power)
    rates = [run(each, fit=fit) for each in LINES["`EDR`, `ERR`"]]
    assert rates[0] == pytest.approx(share, abs=0.2)  # which is an extrapolation
    assert rates[1] == pytest.approx(TRUTH.expect(lambda x: power(x) ** 2) / share, abs=0.05)


def windows(code):
    fit = run(code[0], X=X[INSIDE], U=START[INSIDE], V=START[INSIDE] + 2.5)
    np.testing.assert_allclose(fit.cdf(GRID), TRUTH.cdf(GRID), atol=0.06)
    assert fit.sf(START.max() + 2.5) == 0


def posterior_of(y):
    return lambda x: TRUTH.pdf(x) * NOISE.pdf(y - x) / TRUTH.expect(lambda t: NOISE.pdf(y - t))


def posterior_means(code):
    x = np.linspace(0, 12, 601)
    joint = TRUTH.pdf(x) * NOISE.pdf(Y[:, None] - x)
    means = integrate.simpson(joint * x) / integrate.simpson(joint)
    assert np.median(np.abs(run(code[0], fit=FIT) - means)) < 0.04


def in_studies():
    """A hundred true values, each measured in three rows, and a dose that acts on them."""
    study = np.arange(300) // 3
    yi = np.random.default_rng(1).normal(X[study], 0.5)
    return {"yi": yi, "vi": 0.25, "study": study, "dose": X[study], "subgroup": study % 2}


def a_pooled_mean(code):
    mean = run(code[0], **BCG).estimates["intercept"]
    assert (mean.value, mean.se) == pytest.approx((-0.7145, 0.1808), abs=0.003)


def a_moderator(code):
    assert run(code[0], **BCG)["ablat"].value == pytest.approx(-0.0291, abs=1e-4)


def a_test_of_it(code):
    result = run(LINES["`mods = ~ ablat`"][0].removesuffix(".estimates"), **BCG)
    assert run(code[0], result=result) == pytest.approx(0.0046, abs=0.003)


def three_levels(code):
    fit = run(code[0], **in_studies())
    assert fit.mean() == pytest.approx(X[:100].mean(), abs=0.08)
    assert 100 < fit.clusters.effective_rows < 130


def a_robust_slope(code):
    assert run(code[0], **in_studies()).estimates["dose"].value == pytest.approx(1, abs=0.1)


def subgroups(code):
    means = [fit.mean() for fit in run(code[0], **in_studies()).values()]
    assert means == pytest.approx([X[:100:2].mean(), X[1:100:2].mean()], abs=0.12)


def two_outcomes(code):
    fit = run(code[0], outcomes=BERKEY, blocks=BERKEY_ERRORS)
    assert [*fit.mean(), fit.corr()[0, 1]] == pytest.approx([0.3448, -0.3379, 0.6992], abs=1e-3)


def two_conditions(code):
    fit = run(code[0], Bhat=PAIRS, Shat=np.full(PAIRS.shape, 0.5), V=np.eye(2))
    assert fit.corr()[0, 1] > 0.9


def rows_of_two_conditions(code):
    rows = run(code[0], fit=dc.deconvolve_joint(PAIRS, 0.5))
    means, sds, sign_errors = (getattr(rows, name)() for name in code[1:])
    assert np.std(means - X[:100, None]) == pytest.approx(sds.mean(), rel=0.25)
    assert np.median(sign_errors) < 0.01


def a_line(code):
    line = run(code[0], X=PAIRS, C=np.dstack([0.25 * np.eye(2)] * 100))
    assert line["x0"].value == pytest.approx(1, abs=0.2)


PAIRS = np.random.default_rng(1).normal(X[:100, None], 0.5, (100, 2))
BCG = bcg_trials()
HITS, ERRORS = RNG.binomial(60, X / 10), NOISE.rvs(N, RNG)
CHECKS = {
    "`pmledecon(ob, error)`": the_truth(ob=Y, error=ERRORS),
    '`pmledecon(ob, list("Normal", mu, sd))`': the_truth(ob=Y + 1, mu=1, sd=0.5),
    '`list("Laplace", mu, b)`, `list("Beta", a, b)`': other_laws,
    "`lmd =`": a_given_penalty,
    "`supp = x`, then `$f`": gives(TRUTH.pdf(GRID), 0.08, fit=FIT, x=GRID),
    "`conv = TRUE`": gives(np.log(FIT.observed_pdf(Y)).sum(), 1e-3, fit=FIT),
    "Its subsamples and heuristic penalty": the_papers_method,
    "`DeconPdf(y, sig, x)`": error_bars,
    '`error = "laplacian"`': within_a_call("dc.deconvolve(y, {})", y=LAPLACE, sig=0.4),
    "`DeconCdf`": gives(TRUTH.cdf(GRID), 0.04, fit=FIT, x=GRID),
    "`DeconCPdf`": gives(posterior_of(2.0)(GRID), 0.08, fit=FIT, y0=2.0, x=GRID),
    "`bw =`, `bw.dboot1` and the other selectors": a_given_penalty,
    "`DeconNpr(y, sig, z)`": a_curve,
    '`deamerKE(y, mu, sigma, "Gaussian")`': the_truth(y=Y - 1, mu=-1, sigma=0.5),
    '`deamerKE(y, mu, sigma, "Laplace")`': the_truth(y=LAPLACE, mu=0, sigma=0.4),
    "`deamerSE(y, errors)`": the_truth(y=Y, errors=ERRORS),
    "`deamerRO(y, replicates)`": the_truth(table=np.c_[Y, np.where(START < 1, X + ERRORS, np.nan)]),
    "`na.rm = TRUE`": within_a_call("dc.deconvolve(y, e, {})", y=np.append(Y, np.nan), e=NOISE),
    "`from`, `to`": a_support,
    '`deconv(tau, X, family = "Poisson", ignoreZero = FALSE)`': the_truth(X=COUNTS, within=0.12),
    "`ignoreZero = TRUE`, its default": the_truth(X=COUNTS[COUNTS > 0], within=0.15),
    "`deconv(tau, y = counts, P = P)`": the_truth(
        P=P, edges=EDGES, counts=np.round(N * P @ np.diff(TRUTH.cdf(EDGES)))
    ),
    '`deconv(tau, cbind(n, s), family = "Binomial")`': the_truth(0.1, s=HITS, n=60),
    '`family = "Normal", deltaAt = 0`': a_share_of_zeros(X=Z),
    "`c0 =`, `pDegree =`": a_given_penalty,
    "`GLmix(x, sigma = s)`": the_truth(x=Y, s=0.5),
    "`Bmix(x, k)`": the_truth(0.1, x=HITS, k=60),
    "`Pmix(x, exposure = e)`": the_truth(x=RNG.poisson(8 * X), e=8),
    "`GVmix(x, m)`": the_truth(x=(X * RNG.chisquare(29, N) / 29)[:400], m=30, within=0.08),
    "`Tncpmix(x, df = d)`": the_truth(
        3, x=stats.nct(30, 3 * X[:150]).rvs(150, RNG), d=30, within=0.12
    ),
    "`$dy`, `predict`": posterior_means,
    "`ebnm_point_normal(x, s)`, `ash(x, s)`": a_share_of_zeros(x=Z, s=1),
    "`get_pi0`": gives(0.7, 0.05, fit=SPARSE),
    "`get_lfdr`, `get_lfsr`, `get_qvalue`, `get_svalue`": error_rates,
    "`ash(x, s, df = d)`, after limma's `squeezeVar`": a_share_of_zeros(
        x=Z, s=np.sqrt(RNG.chisquare(6, N) / 6), d=6
    ),
    '`rma(yi, vi, test = "knha")`': a_pooled_mean,
    "`mods = ~ ablat`": a_moderator,
    '`anova(res, btt = "ablat")`, `$QMp`': a_test_of_it,
    "`rma.mv(yi, vi, random = ...)`, with effects in studies": three_levels,
    "`robust(res, study, clubSandwich = TRUE)`": a_robust_slope,
    "`rma(yi, vi, subset = ...)` for each subgroup": subgroups,
    '`rma.mv(yi, V, struct = "UN", method = "ML", ...)`, with several outcomes of each trial': (
        two_outcomes
    ),
    "`mash(mash_set_data(Bhat, Shat, V = V), U)`": two_conditions,
    "`get_pm`, `get_psd`, `get_lfsr`": rows_of_two_conditions,
    "`hyper.fit(X, covarray = C)`": a_line,
    '`simex(glm(z ~ y, binomial), "y", sig)`': a_logistic_curve,
    "`locfdr(z)`, then `$fp0`": a_null,
    "`zcurve(z)`": a_z_curve,
    "`efron.petrosian(X, U, V)`": windows,
}


@pytest.mark.parametrize("theirs", [each for each in LINES if each != "`EDR`, `ERR`"])
def test_a_recipe(theirs):
    CHECKS[theirs](LINES[theirs])
