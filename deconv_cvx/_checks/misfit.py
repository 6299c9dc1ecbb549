"""Whether the model suits the data: are the residuals even, and do they follow the precision?"""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import special

from deconv_cvx._data.observations import Observations
from deconv_cvx._data.truncation import Truncation, limits_of, recorded_ranges
from deconv_cvx._distribution.density import Density
from deconv_cvx._kernels.base import likelihoods
from deconv_cvx._model.summary import Summary
from deconv_cvx._noise.base import Group
from deconv_cvx._numerics.pooling import Pools, pick
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, frozen

# The probability of each range (low, high] of y, for some of a group's rows.
Probability = Callable[[Group, Floats, Floats, Indices], Floats]

# The cdf is known no better, so scores stop at about seven.
_LEAST_TAIL = 1e-12
# Past so many distinct values under one noise, the cdf is interpolated between them.
_NODES = 4000
# So many atoms give a cdf to about 0.01; and so many rows take them at once.
_ATOMS, _CHUNK = 24, 1000
_BLIND = (
    "No check can see noise that is stated too narrow, or a loss of rows that fades in smoothly: "
    "another density fits such data as well."
)
# The cdf of the residuals is compared at these, which crowd into the tails.
_SHARES = special.ndtr(np.linspace(-4.5, 4.5, 451))
# Normal scores are capped here, so that no outlier makes a trend.
CAP = 3.0
# Rounding puts less than this share of the rows on one value.
_HEAP = 0.4
# An error bar is huge at so many times the sharp ones and the density's width, if it is also the
# second number of times any that is not.
_HUGE, _APART = 20, 3
# The warning looks at so many rows under one noise, where even steps of y stand for them all.
# Otherwise it looks at the second number, and if those are suspect, at the third.
_FEW, _SOME, _MANY = 200, 1000, 6000


@dataclass(frozen=True, eq=False)
class Transforms:
    """The probabilities of an observation `below` each row, and `upto` it.

    For a count or an interval they differ, and the row's place is taken as uniform between them.
    Under the model, the places are then uniform between 0 and 1.
    """

    below: Floats
    upto: Floats

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """The expected normal score of each row, and its expected square."""
        scores = special.ndtri(np.clip([self.below, self.upto], _LEAST_TAIL, 1 - _LEAST_TAIL))
        return normal_moments(*scores)[1:]

    def cdf(self, weights: Floats, shares: Floats) -> Floats:
        """The weighted share of the places that are at most each of the sorted `shares`."""
        upto = np.maximum(self.upto, self.below + 1e-9)
        rates = weights / weights.sum() / (upto - self.below)
        result = np.zeros(len(shares))
        wide = upto - self.below > 1e-6  # a narrower ramp would cancel, and is as good as a step

        def sums(ends: Floats, values: Floats) -> Floats:
            return np.bincount(shares.searchsorted(ends), values, len(shares) + 1).cumsum()[:-1]

        for sign, ends in (1, self.below[wide]), (-1, upto[wide]):
            result += sign * (shares * sums(ends, rates[wide]) - sums(ends, rates[wide] * ends))
        return result + sums(self.below[~wide], weights[~wide] / weights.sum())

    def __getitem__(self, index: Indices) -> Transforms:
        return Transforms(self.below[index], self.upto[index])


@np.errstate(all="ignore")
def normal_moments(low: Floats, high: Floats) -> tuple[Floats, Floats, Floats]:
    """For a standard normal within each range: its log probability, its mean and its mean square.

    For a range that is a point, the first is its log density.
    """
    sign = np.where(low + high > 0, -1.0, 1.0)  # the upper tail would cancel
    a, b = np.sort([sign * low, sign * high], axis=0).clip(-1e9, 1e9)
    log_mass = special.log_ndtr(b) + np.log(-np.expm1(special.log_ndtr(a) - special.log_ndtr(b)))
    logs = -(np.array([a, b, (a + b) / 2]) ** 2 + np.log(2 * np.pi)) / 2
    left, right = np.exp(logs[:2] - log_mass)
    narrow = b - a < 1e-4
    middle = (a + b) / 2
    return (
        np.where(narrow, logs[2] + np.log(np.where(a < b, b - a, 1)), log_mass),
        sign * np.where(narrow, middle, left - right),
        np.where(narrow, middle**2, 1 + a * left - b * right),
    )


def transforms_of(data: Observations, wanted: Indices, of_ranges: Probability) -> Transforms:
    """For the rows `wanted`, which are present."""
    result = np.empty((2, len(wanted)))
    slot = np.full(len(data), -1)
    slot[wanted] = np.arange(len(wanted))
    for group in data.groups:
        inside, index = group.among(slot >= 0)
        high = data.top[index]
        low = data.low[index] - (data.discrete & (data.low[index] == high))
        ends = _recorded_upto(
            data, partial(of_ranges, group), group, np.r_[low, high], *np.tile([inside, index], 2)
        )
        result[:, slot[index]] = ends.reshape(2, -1)
    return Transforms(*result.clip(0, 1))


def _recorded_upto(
    data: Observations,
    of_ranges: Callable[[Floats, Floats, Indices], Floats],
    group: Group,
    y: Floats,
    inside: Indices,
    index: Indices,
) -> Floats:
    """Each row's cdf at its y, given that it was recorded."""
    rule = data.truncation
    keys = [*limits_of(rule, index), *(pick(key, inside) for key in group.keys)]
    noises = Pools(keys, len(y))
    distinct = Pools([y, noises.kind], len(y))
    first = distinct.first
    sparse = len(noises) == 1 and len(first) > _NODES and not data.discrete
    if sparse:
        even = np.linspace(0, len(first) - 1, _NODES // 2).astype(int)
        tails = np.geomspace(1, len(first), _NODES // 4).astype(int)
        first = first[np.unique(np.r_[even, tails - 1, len(first) - tails])]

    def upto(rows: Indices, top: Floats) -> Floats:
        low, high, owner, adds = recorded_ranges(rule or Truncation(), index[rows], data.discrete)
        high = np.minimum(high, top[owner])
        result = np.zeros(len(rows))
        live = low < high
        if live.any():
            own = of_ranges(low[live], high[live], inside[rows][owner[live]])
            np.add.at(result, owner[live], adds[live] * own)
        return result

    cdf = upto(first, y[first])
    if rule:
        cdf /= upto(noises.first, np.full(len(noises), np.inf)).clip(1e-300)[noises.kind[first]]
    if not sparse:
        return cdf[distinct.kind]
    finite = np.isfinite(y[first])
    return np.where(np.isinf(y), y > 0, np.interp(y, y[first][finite], cdf[finite]))


def exactly(density: Density, data: Observations) -> Probability:
    def of_ranges(group: Group, low: Floats, high: Floats, inside: Indices) -> Floats:
        return likelihoods(density._pieces, data.recorded(group.between(low, high, inside)))

    return of_ranges


def roughly(density: Density, data: Observations, summary: Summary) -> Probability:
    """To about 0.01, from a few atoms that follow both the fit and the body of the data."""
    body = summary.quantile(np.linspace(0, 1, 17))
    shares = np.union1d(np.linspace(0, 1, _ATOMS + 1), density.cdf(body))
    masses = np.diff(shares)
    # The cdf's inverse on the fit's own knots is far quicker than its quantiles.
    knots = np.union1d(density._pieces.breaks, np.array(list(density.point_masses)))
    steps = density.cdf(np.column_stack([np.nextafter(knots, -np.inf), knots]).ravel())
    x = np.interp(shares[:-1] + masses / 2, steps, np.repeat(knots, 2))[:, None]
    if data.truncation and data.truncation.chance:
        masses = masses * data.truncation._curve.at(x)[:, 0]

    def of_ranges(group: Group, low: Floats, high: Floats, inside: Indices) -> Floats:
        runs = (slice(k, k + _CHUNK) for k in range(0, len(low), _CHUNK))
        return np.concatenate(
            [masses @ group.probabilities_at(low[run], high[run], inside[run], x) for run in runs]
        )

    return of_ranges


@stored("Check")
class Check:
    """Whether the data contradict the model, made by `Fit.check`.

    Attributes
    ----------
    passed : bool
        Whether there is no finding. Data that suit the model fail less than 1% of the time.
    findings : tuple of str
        What is wrong, with its likely causes and the calls that address them.
    gross : bool
        Whether a finding is both beyond doubt and large enough to matter.
    residuals : numpy.ndarray
        Each row's normal score under the fit and its own noise; NaN if it was omitted. For a count
        or an interval it is the expected score, which varies less than a standard normal.
    """

    passed: bool
    findings: tuple[str, ...]
    gross: bool
    residuals: Floats

    def __repr__(self) -> str:
        verdict = "passed: the residuals show no misfit" if self.passed else "not passed"
        lines = [verdict, *(f"- {each}" for each in self.findings), _BLIND]
        return "\n".join(
            textwrap.fill(line, 88, subsequent_indent="  " * line.startswith("-")) for line in lines
        )


def check_of(density: Density, data: Observations) -> Check:
    rows, places = everywhere(density, data)
    residuals = np.full(len(data), np.nan)
    residuals[rows] = places.moments[0]
    data = _without_vague_rows(density, data)
    found = tests(density, data, rows, places, data.counts[rows], effective_count(data))
    findings = [each for each in found if each.significant]
    gross = any(each.gross for each in findings)
    return Check(not findings, tuple(map(str, findings)), gross, frozen(residuals))


@dataclass(frozen=True)
class Thresholds:
    """A `score` above the first is a finding. Above the second, and of this `size`, it is gross."""

    finding: float
    gross: float
    size: float


# The fit is flexible, so clean residuals are more even than chance, and these are not the tables'.
_EVEN = Thresholds(0.25, 0.55, 0.02)
_LEVEL = Thresholds(3.3, 4.5, 0.12)
_SPREAD = Thresholds(3.5, 5, 0.12)


@dataclass(frozen=True)
class Finding:
    score: float
    size: float
    limits: Thresholds
    what: str
    cure: str

    @property
    def significant(self) -> bool:
        return self.score > self.limits.finding

    @property
    def matters(self) -> bool:
        return self.size > self.limits.size

    @property
    def gross(self) -> bool:
        return self.score > self.limits.gross and self.matters

    def __str__(self) -> str:
        cure = self.cure if self.matters else "That is probably too small to matter."
        return f"{self.what} {cure}"


def everywhere(density: Density, data: Observations) -> tuple[Indices, Transforms]:
    """The rows that are present, and their places."""
    rows = np.flatnonzero(data.present)
    return rows, transforms_of(data, rows, exactly(density, data))


def gross_misfit(density: Density, data: Observations, summary: Summary) -> str | None:
    """From a sample at even steps through the sorted rows, which is enough to see one."""
    data = _without_vague_rows(density, data)
    rows, count, limits = np.flatnonzero(data.counts), effective_count(data), data.truncation
    if count < 20:
        return None
    rough = roughly(density, data, summary)
    rows = rows[np.argsort(data.low[rows] / data.divisors[rows])]

    def among(most: int, worth: float) -> list[Finding]:
        strata = Pools.strata(most, data.counts[rows])
        some, weights = rows[strata.middles], strata.totals
        told = min(count, worth) if len(rows) > most else count
        return list(tests(density, data, some, transforms_of(data, some, rough), weights, told))

    own_limits = limits is not None and np.ndim(limits.low) + np.ndim(limits.high) > 0
    if not (data.traits or own_limits or data.high is not None):
        found = among(_FEW, count)
    else:
        found = among(_SOME, _SOME)
        if len(rows) > _SOME and any(each.significant for each in found):
            found = among(_MANY, _MANY)
    # A trend also makes the residuals uneven, so the first finding is the likeliest cause.
    first = next((each for each in found if each.gross), None)
    return f"The data contradict the model; see fit.check(). {first}" if first else None


def _without_vague_rows(density: Density, data: Observations) -> Observations:
    """With no weight for a huge error bar, as the value beside one is often a placeholder."""
    bars = data.traits.get("error bar") if data.measurement.additive else None
    if bars is None:
        return data
    used = data.counts > 0
    sharp = np.quantile(bars[used], 0.1)
    if not bars[used].max() > _HUGE * sharp:
        return data
    spread = np.ptp(density.ppf([0.1, 0.9]))
    vague = used & (bars > _HUGE * max(sharp, spread))
    # Beside a point mass the spread may be nil, and bars in a long tail are then no marks.
    if not vague.any() or bars[vague].min() < _APART * bars[used & ~vague].max():
        return data
    return replace(data, weights=np.where(vague, 0.0, data.counts))


def effective_count(data: Observations) -> float:
    """Whole weights are counts. Others may be a survey's, which tell less. Clusters are ignored."""
    weights = data.stated_counts
    total = float(weights.sum())
    return min(total, total**2 / float(weights @ weights)) if (weights % 1).any() else total


def tests(
    density: Density,
    data: Observations,
    rows: Indices,
    places: Transforms,
    weights: Floats,
    count: float,
) -> Iterator[Finding]:
    """The `weights` stand for `count` rows, which may lie in clusters. Trends come first."""
    weights = weights / weights.sum()
    clusters = data.clusters[rows] if data.dependence and data.clusters is not None else None
    level, square = places.moments
    for name, values in data.traits.items():
        ranks = ranks_of(values[rows], weights)
        cure = _cure_for_trend(data, name)
        for what, limits, scores in (
            ("level", _LEVEL, level.clip(-CAP, CAP)),
            ("size", _SPREAD, square.clip(0, CAP**2)),
        ):
            correlation, z = _correlation(scores, ranks, weights, count, clusters)
            way = "rises" if correlation > 0 else "falls"
            text = f"The residuals' {what} {way} with the {name} (correlation {correlation:.2g})."
            yield Finding(abs(z), abs(correlation), limits, text, cure[what])
    if data.dependence:
        count = min(count, float(data.counts.sum())) / float(np.median(data.dependence.largest))
    # A point mass cannot move to suit the rows, which leaves theirs as uneven as chance does.
    yield _evenness(data, places, weights, count / (1 + 1.5 * sum(density.point_masses.values())))


def ranks_of(values: Floats, weights: Floats) -> Floats:
    """Between 0 and 1, and equal for ties."""
    ties = Pools([values], weights / weights.sum())
    return (ties.totals.cumsum() - ties.totals / 2)[ties.kind]


def _correlation(
    scores: Floats, ranks: Floats, weights: Floats, count: float, clusters: Indices | None
) -> tuple[float, float]:
    """And its z-score, which allows for scores whose size differs by row, and for any clusters."""
    scores = scores - weights @ scores
    ranks = ranks - weights @ ranks
    # As if one row were extreme, for rare events none of which was seen.
    of_scores = weights @ scores**2 + 2 * CAP**2 / count
    pooled = float(of_scores * (weights @ ranks**2)) + 1e-12
    product = float(weights @ (scores * ranks))
    square = float(weights @ (scores * ranks) ** 2)
    variance = max(pooled, square) / count
    if clusters is not None:
        by_cluster = Pools([clusters], len(clusters)).sums(weights * scores * ranks)
        variance = max(variance, float(by_cluster @ by_cluster))
    return product / pooled**0.5, product / variance**0.5


def _evenness(data: Observations, places: Transforms, weights: Floats, count: float) -> Finding:
    """The statistic of Cramér and von Mises."""
    # Tied values were rounded, so they stand for a range with their own share of the rows.
    _, kind = np.unique(places.below, return_inverse=True)
    plain = places.below == places.upto
    half = np.bincount(kind, weights * plain)[kind] / 2
    half *= plain & (half < _HEAP / 2)
    spread = Transforms((places.below - half).clip(0), (places.upto + half).clip(0, 1))
    seen = spread.cdf(weights, _SHARES)
    size = float(np.trapezoid((seen - _SHARES) ** 2, _SHARES) ** 0.5)
    draws = max(group.draws for group in data.groups)
    if draws:
        count /= 1 + count / draws
    text = (
        f"The fit with its noise does not reproduce y: their cdfs differ by up to "
        f"{np.abs(seen - _SHARES).max():.2g}."
    )
    return Finding(
        count * size**2, size, _EVEN, text, _cure_for_shape(data, places, weights, count)
    )


def _cure_for_shape(data: Observations, places: Transforms, weights: Floats, count: float) -> str:
    used = np.flatnonzero(weights)
    used = used[np.argsort(places.below[used])]
    gaps = np.append(places.below[used], 1) - np.append(0, np.maximum.accumulate(places.upto[used]))
    where = {0: "below the lowest", len(used): "above the highest"}.get(
        int(gaps.argmax()), "in a gap between the values"
    )
    hint = f"It expects {gaps.max():.0%} of the rows {where}. " * bool(gaps.max() * count > 12)
    noise = (
        "counts that vary less than this noise allows (pass Conditional)"
        if data.discrete
        else "noise that is stated too wide, or that changes with the value (pass Conditional)"
    )
    return (
        f"{hint}Likely causes are rows that were never recorded (pass truncation=Truncation(low, "
        f"high)), {noise}, a heap at one value (pass point_masses, or Intervals for a limit), or a "
        "wrong support, boundary, shape or lam."
    )


def _cure_for_trend(data: Observations, name: str) -> dict[str, str]:
    call = "put that in Conditional's law" if data.measurement.tabulated else "use adjust(y, noise)"
    common = f"Posteriors will mislead. If the true values depend on the {name}, {call}."
    if data.discrete:
        return {"level": common, "size": f"{common} For overdispersion, use Conditional."}
    return {
        "level": f"{common} If the error bars were computed from y, state the error as a function "
        "of the true value with Conditional, or take logarithms.",
        "size": f"{common} If the error bars are estimates, pass StandardErrors(se, df).",
    }
