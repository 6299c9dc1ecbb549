"""Problems that draw every option together, and the checks that each must pass.

The oracle integrates scipy's own pdf, cdf or pmf, and shares no code with the library.
"""

import pickle
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import oracles
import pytest
from scipy import stats

import deconv_cvx as dc

# A standard law, and the errors at which it is not smooth.
LAWS = {
    "normal": (stats.norm(), [0]),
    "laplace": (stats.laplace(), [0]),
    "cauchy": (stats.cauchy(), [0]),
    "student": (stats.t(3), [0]),
    "uniform": (stats.uniform(-1.5, 3), [-1.5, 1.5]),
    "skewed": (stats.expon(-1), [-1]),
}
KINDS = [*LAWS, "sample", "exact", "binomial", "binomial", "poisson", "poisson"]
TRUTHS = [stats.gamma(4, scale=0.5), stats.expon(), stats.lognorm(0.9), stats.beta(0.8, 2, scale=4)]


@dataclass
class Mixed:
    """`likelihood(fit, i)` is that of row i, and `chance(fit, i)` that of its being recorded."""

    kind: str
    y: object
    noise: object
    options: dict
    size: int
    likelihood: Callable
    chance: Callable | None = None


def draw(seed, large=False):
    """A valid problem; if `large`, with more rows than a conic solver is given."""
    rng = np.random.default_rng([17, seed])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    n = int(rng.integers(3500, 6000)) if large else pick(8, 30, 30, 100, 100, 250)
    kind, unit = pick(*KINDS), 10 ** rng.uniform(-3, np.log10(300))
    x = pick(*TRUTHS).rvs(n, rng) + pick(0, 0, 3) * (rng.random(n) < 0.3)
    if kind == "binomial":
        unit = pick(0.02, 0.3, 0.95) / x.max()
    x *= unit
    places = [] if kind in ("sample", "exact") else pick([], [], [0], [0], [0, x[0]], [x[1]])
    x[2:][rng.random(n - 2) < pick(0, 0.3, 0.7) * bool(places)] = (places or [0])[0]
    rows = _counts if kind in ("binomial", "poisson") else _measurements
    y, noise, likelihood = rows(rng, pick, kind, x, unit)

    low = pick(0, 0, -np.inf, -unit / 2, -200 * unit) if rows is _measurements else 0
    options = options_for(rng, pick, x, unit, places, low, 1 if kind == "binomial" else np.inf)
    return Mixed(kind, y, noise, options, n, likelihood)


def draw_ranges(seed, large=False):
    """Counts that are top-coded, suppressed when small, or in brackets."""
    rng = np.random.default_rng([22, seed])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    n, kind = 4000 if large else pick(8, 30, 100, 250), pick("binomial", "poisson")
    x = pick(*TRUTHS).rvs(n, rng) + pick(0, 0, 3) * (rng.random(n) < 0.3)
    unit = pick(0.02, 0.3, 0.95) / x.max() if kind == "binomial" else 10 ** rng.uniform(-3, 2)
    x *= unit
    places = pick([], [], [0], [x[1]])
    x[2:][rng.random(n - 2) < pick(0, 0.3) * bool(places)] = (places or [0])[0]
    y, noise, _ = _counts(rng, pick, kind, x, unit)
    cut, step = max(np.quantile(y, pick(0.3, 0.6, 0.9)) // 1, 1), max(y.std() // 2, 2)
    least, most = pick(
        (np.minimum(y, cut), np.where(y < cut, y, np.inf)),
        (np.where(y > cut, y, 0), np.maximum(y, cut)),
        (y // step * step, y // step * step + step - 1),
    )

    def likelihood(fit, i):
        size = (noise.trials if kind == "binomial" else noise.exposure)[i]
        ends = np.array([least[i], min(most[i], 1e9)])[:, None]
        bells = (ends + np.sqrt(ends + 1) * np.linspace(-8, 30, 77)).ravel() / size
        nodes, w = oracles.graded(np.r_[fit.spline.t, bells], [0], *fit.spline.t[[0, -1]])
        w = np.append(w * fit.spline(nodes), list(fit.point_masses.values()))
        rates = np.append(nodes, list(fit.point_masses))
        law = stats.binom(size, rates) if kind == "binomial" else stats.poisson(size * rates)
        (less, more), (far, near) = law.cdf(ends - [[1], [0]]), law.sf(ends - [[1], [0]])
        return w @ np.where(less > 0.5, far - near, more - less)

    options = options_for(rng, pick, x, unit, places, 0, 1 if kind == "binomial" else np.inf)
    return Mixed(kind, dc.Intervals(least - 0.5, most + 0.5), noise, options, n, likelihood)


def constrained(problem, seed):
    """With side constraints that are a few standard errors from what the free fit would give."""
    rng = np.random.default_rng([29, seed])
    with warnings.catch_warnings(action="ignore"):
        free = dc.deconvolve(problem.y, problem.noise, **problem.options | {"solver": "newton"})
    z = rng.normal(0, 1.5 / max(problem.size, 100) ** 0.5, 3)
    x = free.ppf(np.linspace(0.05, 0.95, 12))
    scores = stats.norm.ppf(free.cdf(x).clip(0.01, 0.99))
    mean = free.mean() + z[0] * min(free.std(), free.mean() - free.support()[0])
    k = rng.integers(len(x))
    choices = [
        [dc.Moment(1, mean)],
        [dc.Moment(1, low=mean), dc.Moment(2, high=(mean**2 + free.var()) * np.exp(z[1] / 3))],
        [dc.Cdf(x[k], stats.norm.cdf(scores[k] + z[2]))],
        [dc.Cdf(x, high=stats.norm.cdf(scores - abs(z[2])))],
        [dc.Moment(1, high=mean), dc.Cdf(x[k], low=stats.norm.cdf(scores[k] + z[2]), high=0.999)],
    ]
    return replace(problem, options=problem.options | {"subject_to": choices[seed % 5]})


def meets(density, constraint):
    """By the density's own public methods."""
    if isinstance(constraint, dc.Cdf):
        value, slack = density.cdf(constraint.x), 1e-8
    else:
        value = density.moment(constraint.k)
        slack = 1e-6 * density.moment(2) ** (constraint.k / 2)
    return np.all((constraint.low - slack <= value) & (value <= constraint.high + slack))


def options_for(rng, pick, x, unit, places, low, top):
    n = len(x)
    high = min(pick(np.inf, np.inf, 1.05 * x.max(), 300 * x.max()), top)
    free = np.isfinite([low, high]).any() and pick(True, True, False)
    options = {"support": (low, high), "boundary": "free" if free else "clamped"}
    mode = float(np.median(x[x > 0]))
    shapes = [None, None, None, dc.shapes.Unimodal(), dc.shapes.Unimodal(mode)]
    shapes += [dc.shapes.Decreasing()] * bool(free and low > -unit)
    shapes += [dc.shapes.Increasing()] * bool(free and high < 2 * x.max())
    steps = np.unique([*rng.uniform(0, 5 * unit, 3), pick(0, mode) + pick(0, 1e-15, 1e-6) * unit])
    own = dc.Penalty(steps, 10 ** rng.uniform(-1, 2, len(steps) + 1))
    return options | {
        "point_masses": places or None,
        "shape": pick(*shapes),
        "penalty": pick("uniform", "adaptive", "adaptive", own),
        "lam": pick("auto", "auto", "auto", 10 ** rng.uniform(-1, 2) * unit**5),
        "weights": pick(None, None, np.r_[1, 1, rng.integers(0, 4, n - 2)], rng.uniform(0.2, 2, n)),
        "solver": pick("clarabel", "newton"),
    }


def _counts(rng, pick, kind, x, unit):
    n = len(x)
    sizes = pick(np.full(n, pick(3, 20, 200)), rng.integers(1, 60, n), 10 ** rng.uniform(0, 4, n))
    sizes = sizes.round() if kind == "binomial" else sizes / 10 / unit
    y = rng.binomial(sizes.astype(int), x) if kind == "binomial" else rng.poisson(sizes * x)
    if kind == "poisson" and pick(False, False, False, True):  # a row far from the rest
        y[-1], sizes[-1] = 1, pick(1e-2, 1e-4, 1e-6) * np.median(sizes)

    def pmf(i, rate):
        if kind == "binomial":
            return stats.binom.pmf(y[i], sizes[i], np.where(rate < 1e-200, 0, rate))
        return stats.poisson.pmf(y[i], sizes[i] * rate)

    def likelihood(fit, i):
        bell = (y[i] + np.sqrt(y[i] + 1) * np.linspace(-8, 30, 77)) / sizes[i]
        ends = fit.spline.t[[0, -1]]
        nodes, w = oracles.graded(np.r_[fit.spline.t, bell], [y[i] / sizes[i]], *ends)
        masses = sum(mass * pmf(i, place) for place, mass in fit.point_masses.items())
        return (w * fit.spline(nodes)) @ pmf(i, nodes) + masses

    return y, dc.Binomial(sizes) if kind == "binomial" else dc.Poisson(sizes), likelihood


def _measurements(rng, pick, kind, x, unit):
    n = len(x)
    scale = np.full(n, pick(0.1, 0.3, 0.8) * unit)
    if kind in LAWS:
        law, troubles = LAWS[kind]
        scale *= pick(1, 1, rng.uniform(0.3, 2, n), 10 ** rng.uniform(-1.5, 1, n))
        scale[-1] *= pick(1, 1, 1, 1, 1e-4, 1e4)  # a row far from the rest
        loc, width = law.args if kind == "uniform" else (-(kind == "skewed"), 1)
        shapes = (3,) if kind == "student" else ()
        noise, y = law.dist(*shapes, loc * scale, width * scale), x + scale * law.rvs(n, rng)
    else:
        troubles = rng.normal(size=pick(5, 40)) if kind == "sample" else np.zeros(1)
        noise = dc.ErrorSample(scale[0] * troubles) if kind == "sample" else stats.norm(scale=0)
        y = x + scale * rng.choice(troubles, n)
    step, (first, last) = pick(0.1, 0.5) * unit, np.quantile(y, [0.25, 0.85])
    low, high = pick(
        (y, y),
        (y, y),
        (np.floor(y / step) * step, np.floor(y / step + 1) * step),
        (y - step * rng.random(n), y + step * rng.random(n)),
        (np.where(y < first, -np.inf, y), np.maximum(y, first)),
        (np.minimum(y, last), np.where(y > last, np.inf, y)),
    )

    def likelihood(fit, i):
        spline, errors = fit.spline, scale[i] * np.asarray(troubles)
        if kind not in LAWS and low[i] == high[i]:
            return np.nan_to_num(spline(low[i] - errors)).mean()
        ends = np.array([low[i], high[i]])
        near = np.subtract.outer(ends[np.isfinite(ends)], errors).ravel()
        if kind in LAWS:
            near = np.add.outer(
                near, scale[i] * np.outer([-1, 1], 1.5 ** np.arange(-3, 45)).ravel()
            )
            near = np.append(near, np.subtract.outer(ends, errors))
        nodes, w = oracles.nodes(np.unique(np.append(spline.t, near).clip(*spline.t[[0, -1]])))
        nodes = np.append(nodes, list(fit.point_masses))
        w = np.append(w * spline(nodes[: len(w)]), list(fit.point_masses.values()))
        a, b = (ends[:, None] - nodes) / scale[i]
        if kind not in LAWS:
            return w @ ((a[:, None] < troubles) & (troubles <= b[:, None])).mean(axis=1)
        if low[i] == high[i]:
            return w @ law.pdf(a) / scale[i]
        (far, near), (less, more) = law.sf([a, b]), law.cdf([a, b])
        return w @ np.where(a > 0, far - near, more - less)

    return y if low is high else dc.Intervals(low, high), noise, likelihood


def check(problem, answers=True, entry_points=True):
    """Fit the problem and put the fit to every use. Any warning but one about the data fails.

    The `answers` are its posteriors, profile, bootstrap and draws, which take most of the time.
    The other `entry_points` are certify and formulate, which each solve the problem again.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", dc.DataWarning)
        fit = dc.deconvolve(problem.y, problem.noise, **problem.options)
        _against_the_oracle(problem, fit)
        _from_text(problem, fit)
        if answers:
            _answers(problem, pickle.loads(pickle.dumps(fit)))
        if entry_points:
            _other_entry_points(problem, fit)
    return fit


def _against_the_oracle(problem, fit):
    weights = problem.options["weights"]
    weights = np.ones(problem.size) if weights is None else weights
    used = np.flatnonzero(weights)
    spline, certificate = fit.spline, fit.certificate
    x, w = oracles.nodes(np.union1d(spline.t, fit.penalty.breaks.clip(*spline.t[[0, -1]])))
    right = fit.lam * w @ (fit.penalty(x) * spline(x, 2) ** 2)
    logs = np.log([problem.chance(fit, i) if problem.chance else 1 for i in used])
    right /= np.exp(np.average(logs, weights=weights[used])) ** 2
    right -= weights[used] @ (np.log([problem.likelihood(fit, i) for i in used]) - logs)
    assert 1 / fit.share_seen == pytest.approx(np.average(np.exp(-logs), weights=weights[used]))
    assert certificate.certified
    assert fit.objective == pytest.approx(right, abs=certificate.tol / 50)
    assert certificate.lower_bound <= right <= certificate.lower_bound + certificate.tol
    assert w @ spline(x) + sum(fit.point_masses.values()) == pytest.approx(1, abs=1e-9)
    assert spline(x).min() >= 0
    assert all(meets(fit, each) for each in problem.options.get("subject_to", ()))


def _from_text(problem, fit):
    """Its own rows score as its log-likelihood says, unless the allowance for tails lifts some."""
    rule, weights = problem.options.get("truncation"), problem.options["weights"]
    shared = dc.from_json(fit.to_json(), chance=rule and rule.chance)
    rows = {"noise": problem.noise, "truncation": rule, "weights": weights}
    count = problem.size if weights is None else weights.sum()
    plain = replace(shared, _allowance=None).score(problem.y, **rows)
    assert plain * count == pytest.approx(fit.log_likelihood, abs=fit.certificate.tol / 50)
    ours, theirs = (each.posterior(problem.y, noise=problem.noise) for each in (shared, fit))
    np.testing.assert_array_equal(ours.mean(), theirs.mean())


class Weighted:
    """A fit times a function that may jump at `cut`, with what the oracles ask of a fit."""

    def __init__(self, fit, weight, cut):
        self.fit, self.weight, self.spline = fit, weight, self
        self.t = np.union1d(fit.spline.t, np.clip(cut, *fit.spline.t[[0, -1]]))
        self.point_masses = {a: mass * weight(a) for a, mass in fit.point_masses.items()}

    def pdf(self, x):
        return self.fit.pdf(x) * self.weight(x)

    __call__ = pdf


def _posterior_against_the_oracle(problem, fit, rows, cut):
    """By Bayes's rule, with the fit alone as the prior."""
    posterior = replace(fit.posterior(), _allowance=None)
    below, first = Weighted(fit, lambda x: x <= cut, cut), Weighted(fit, lambda x: x, cut)
    totals, parts, sums = np.array(
        [[problem.likelihood(each, i) for i in rows] for each in (fit, below, first)]
    )
    assert posterior.cdf(cut)[rows] == pytest.approx(parts / totals, abs=1e-4)
    assert posterior.mean()[rows] == pytest.approx(sums / totals, abs=1e-4 * fit.std())


def _profile_against_a_fit(problem, fit, cut):
    """The best density at the profile's λ lies inside each of its intervals."""
    profile, (low, high) = fit.profile(), problem.options["support"]
    own = {"lam": profile.lam, "penalty": fit.penalty, "shape": fit.shape}
    options = problem.options | own | {"solver": "newton", "tol": 0.05}
    with warnings.catch_warnings(action="ignore", category=dc.UncertifiedWarning):
        best = dc.deconvolve(problem.y, problem.noise, **options)
    share, mean, sd = profile.cdf(cut), profile.mean(), profile.std()
    pairs = [(share, best.cdf(cut)), (mean, best.mean())]
    pairs += [(profile.pmf(place), mass) for place, mass in list(best.point_masses.items())[:1]]
    for interval, value in pairs:
        slack = 1e-3 * np.ptp(interval)
        assert interval.low - slack <= value <= interval.high + slack
    assert low <= mean.low < mean.high <= high
    assert 0 <= sd.low < min(sd.high, best.std()) <= (high - low) / 2
    # At the fit's own λ, that density is the fit.
    own = fit.profile(lam=fit.lam).cdf(cut)
    assert own.low - 1e-3 <= fit.cdf(cut) <= own.high + 1e-3


def _cdf_by_quadrature(density, cut):
    spline = density.spline
    x, w = oracles.nodes(np.unique(spline.t.clip(None, max(cut, spline.t[0]))))
    return w @ spline(x) + sum(mass for a, mass in density.point_masses.items() if a <= cut)


def _answers(problem, fit):
    weights, (low, high) = problem.options["weights"], problem.options["support"]
    used = np.flatnonzero(np.ones(problem.size) if weights is None else weights)
    middle, means = fit.ppf(0.8), fit.posterior().mean()[used]
    assert ((means >= low) & (means <= high)).all()
    _posterior_against_the_oracle(problem, fit, used[[0, len(used) // 2, -1]], middle)
    if not fit.subject_to:
        _profile_against_a_fit(problem, fit, middle)
    bootstrap = fit.bootstrap(2, rng=0)
    assert bootstrap.failures == 0
    shares = bootstrap.values(lambda d: _cdf_by_quadrature(d, middle))
    assert bootstrap.cdf(middle, 1 / 3) == pytest.approx(np.sort(shares), abs=1e-9)
    assert fit.seen.moment(0) == pytest.approx(1)
    draws = fit.draws(6, rng=0)
    for each in problem.options.get("subject_to", ()):
        assert meets(draws.predictive, each)
        for ensemble in draws, bootstrap:
            assert ensemble.values(partial(meets, constraint=each)).all()
    ends = draws.values(lambda d: d.support())
    assert ((low <= ends) & (ends <= high)).all()
    assert draws.values(lambda d: d.seen.moment(0)) == pytest.approx(1)
    assert np.isfinite(draws.posterior().mean()[used]).all()


def _other_entry_points(problem, fit):
    options = problem.options | {"lam": fit.lam, "penalty": fit.penalty, "shape": fit.shape}
    del options["solver"]
    masses = {"point_masses": fit.point_masses}
    audit = dc.certify(fit.spline, problem.y, problem.noise, **options | masses)
    assert audit.feasible
    assert audit.objective == pytest.approx(fit.objective, abs=audit.tol / 50)
    assert 0 <= audit.gap <= fit.certificate.gap + audit.tol / 4
    assert dc.formulate(problem.y, problem.noise, **options).problem.is_dcp()
