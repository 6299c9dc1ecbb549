"""`regress`: read the rows, fit the trend and the density of x, and then the curve."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._adjust.design import (
    Trend,
    as_arguments,
    check_names,
    check_paired,
    complete,
    design_of,
    warn_if_unpaired,
    with_covariates,
)
from deconv_cvx._adjust.links import Link
from deconv_cvx._api.driver import Options, fitted
from deconv_cvx._api.unknowns import Known
from deconv_cvx._data.clusters import check_clusters, cluster_count
from deconv_cvx._data.observations import Observations
from deconv_cvx._data.reading import labels_by_argument
from deconv_cvx._distribution.derived import of_cells
from deconv_cvx._exceptions import DataWarning, warn
from deconv_cvx._inference.posterior import Allowance
from deconv_cvx._input.arguments import one_of, whole_number
from deconv_cvx._input.columns import Column, read_column, refuse_rows
from deconv_cvx._input.intervals import Intervals, as_intervals
from deconv_cvx._kernels.tabulation import standard_normal
from deconv_cvx._limits import MAX_POWER, MAX_REGRESSION_ROWS
from deconv_cvx._model.domain import Domain
from deconv_cvx._noise.additive import VOID_SCALE, ErrorGroup
from deconv_cvx._noise.counts import CountGroup
from deconv_cvx._numerics.pooling import weighted_variance
from deconv_cvx._numerics.sums import systematic_sample
from deconv_cvx._outer.family import cell_model_for, placed
from deconv_cvx._regress.clustering import naive_curve
from deconv_cvx._regress.joint import JointFit, Variant
from deconv_cvx._regress.outcome import Name, Outcome
from deconv_cvx._regress.result import Regression
from deconv_cvx._regress.sample import OutcomePosterior, Sample
from deconv_cvx._solve import solver_named
from deconv_cvx._types import Floats, ignoring_underflow
from deconv_cvx.constraints import Adaptive

# Each standardised count has a table, and so many are enough to lay the cells.
_FOR_CELLS = 2000
# The trend is moved by this share of the scale, to see how the coefficients follow.
_NUDGE = 0.05
# Fewer errors than this are smoothed, or their sample's gaps and ends would bias the slope.
_FEW_ERRORS = 400
# A sample that misses the tails also understates its moments' errors, so their variances are
# raised by this number over its size.
_UNSURE = 25
# The noise swamps x below this reliability, or if x's variance is within so many errors of zero.
_RELIABLE, _CLEAR = 0.1, 3
# With nodes so many of the outcome's sds apart, a row's likelihood is wrong by a fifth.
_TOO_SHARP = 3
# One side of an interval may be so many times as long as the other.
_LOPSIDED = 6


@ignoring_underflow
def regress(
    outcome: ArrayLike | Intervals,
    y: ArrayLike | Intervals,
    noise: Any,
    covariates: Any = None,
    *,
    family: Name = "gaussian",
    degree: int = 1,
    outcome_se: ArrayLike | None = None,
    support: tuple[float, float] | None = None,
    boundary: Literal["clamped", "free"] | None = None,
    weights: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    nan_policy: Literal["raise", "omit"] = "raise",
    **others: Any,
) -> Regression:
    """Regress an outcome on the true value x, of which y is a noisy measurement.

    The coefficients and the density of x are fitted together, so x need not be normal. The error
    in y must tell nothing about the outcome, once x and the covariates are known.

    Parameters
    ----------
    outcome : array_like or Intervals
        One for each row of `y`. A Gaussian one may be `Intervals`, as for detection limits.
    y, noise
        As for `deconvolve`.
    covariates : data frame, mapping of columns, or array_like, optional
        As for `adjust`, and free of error. The outcome depends on them, and so may x.
    family : {"gaussian", "binomial", "poisson"}
        A linear regression, a logistic one for outcomes of 0 or 1, or a log-linear one for counts.
    degree : int
        That of the polynomial in x, up to 5.
    outcome_se : float or array_like, optional
        Error bars for a Gaussian outcome. The scatter is then what is left beside those.
    support, boundary, weights, nan_policy
        As for `deconvolve`.
    clusters : array_like, optional
        A label for each row, if rows with one label may be alike in x, in its error or in the
        outcome. Rows that share one noisy x are a cluster.
    **others
        The other options of `deconvolve` are refused.

    Returns
    -------
    Regression

    Warns
    -----
    DataWarning
        If the noise swamps x, x may separate the outcome, or counts are overdispersed.

    Examples
    --------
    >>> import numpy as np, scipy.stats, deconv_cvx as dc
    >>> rng = np.random.default_rng(0)
    >>> x = rng.gamma(4, 0.5, 1000)
    >>> result = dc.regress(rng.normal(2 * x), rng.normal(x), scipy.stats.norm())
    >>> round(result.naive["x"].value), round(result.coefficients["x"].value)
    (1, 2)
    """
    for name in others:
        raise TypeError(
            f"regress does not take {name}, because it fits the density of x together with the "
            "outcome's curve, and takes only the options in its signature; use deconvolve for that."
        )
    one_of(family, "family", ("gaussian", "binomial", "poisson"))
    degree = whole_number(degree, "degree", 1, MAX_POWER)
    column, ends = _read_outcome(outcome, family)
    se = _error_bars(outcome_se, column, family)
    options = Options(
        support=support,
        boundary=boundary,
        weights=weights,
        clusters=clusters,
        nan_policy=nan_policy,
    )
    known = Known.of(options, y, noise)
    data, columns = with_covariates(known.data, covariates, nan_policy, y, noise, weights)
    own = {"outcome": column, "outcome_se": se}
    for name, each in own.items():
        if each.values.shape not in ((), (len(data),)):
            raise ValueError(
                f"{name} has {len(each.values)} values, but y has {len(data)} rows; pass one for "
                "each row."
            )
        data = complete(data, each, name, nan_policy)
    if clusters is not None and cluster_count(data) < cluster_count(known.data):
        check_clusters(data)  # again, as some were omitted whole
    paired = own | as_arguments(columns)
    check_paired(paired, y, noise, weights)
    warn_if_unpaired(paired, labels_by_argument(y, known.noise, weights))
    check_names(columns, {"intercept", "x", "scatter", *(f"x^{k + 2}" for k in range(degree - 1))})
    read = Outcome.of(family, column, se.values * np.ones(len(data)), data.counts)
    read = read if ends is None else read.within(ends, data.counts > 0)

    domain = known.options.domain(data)
    data = placed(data, domain)
    trend, sample, centres = _sample(data, domain, columns, read, degree)
    used, count = data.counts > 0, data.stated_counts.sum()
    regressors = sample.regressors(sample.design[used], centres[used])
    if count < regressors.shape[1] + 2 or np.linalg.matrix_rank(regressors) < regressors.shape[1]:
        raise ValueError(
            f"y has too few rows or distinct values for {regressors.shape[1]} coefficients, or the "
            "covariates determine it; lower the degree, or drop some."
        )
    naive = naive_curve(sample, np.flatnonzero(used), centres[used])
    method = solver_named("clarabel", None)
    fit, notes = fitted(known.options, data, known.noise, method, Adaptive(), False)
    for note in notes:
        # The density of an exact x moves no coefficient, and the remedies for it would.
        if not (_is_exact(data) and isinstance(note, DataWarning)):
            warn(f"In the fit of x: {note}", type(note))

    if trend:
        share = _FOR_CELLS / used.sum() if sample.link.name != "identity" else 1
        few = replace(_plain(data), present=data.present & systematic_sample(len(data), share))
        few = sample.link.applied(few)
        cell_model = cell_model_for(few, Domain.parse(few, None, None))
    else:
        cell_model = cell_model_for(data, domain)
    joint = JointFit(sample, cell_model, _variants(sample, trend, columns, known, domain))
    for message in _warnings(joint):
        warn(message)
    posterior = _posterior(joint, regressors)
    curves = joint.curve, naive
    column = replace(column, labels=None)
    return Regression(known.completed(fit), curves, trend.terms if trend else (), posterior, column)


def _read_outcome(given: Any, family: Name) -> tuple[Column, Floats | None]:
    """The values, and the ends of any intervals, for which a middle or a finite end stands."""
    intervals = as_intervals(given)
    if intervals is None:
        return read_column(given, "outcome", MAX_REGRESSION_ROWS, flags=True), None
    if family != "gaussian":
        raise TypeError(
            f"outcome holds intervals, which only a Gaussian outcome may, not family={family!r}; "
            "pass its values, or use the default family."
        )
    ends = np.array([intervals.low, intervals.high])
    finite = np.isfinite(ends)
    known = finite.any(axis=0)
    values = np.where(finite, ends, 0).sum(axis=0) / finite.sum(axis=0).clip(1)
    values[~known] = np.median(values[known]) if known.any() else 0
    values[np.isnan(ends).any(axis=0)] = np.nan
    column = read_column(values, "outcome", MAX_REGRESSION_ROWS)
    return Column(column.values, intervals._unit, intervals._labels, intervals._name), ends


def _error_bars(given: Any, outcome: Column, family: Name) -> Column:
    if given is None:
        return Column(np.zeros(()))
    if family != "gaussian":
        raise TypeError(f"outcome_se is for a Gaussian outcome, not family={family!r}; drop it.")
    se = read_column(given, "outcome_se", unit=outcome.unit, scalar=True, difference=True)
    refuse_rows(se.values < 0, "outcome_se", "is negative", "correct it")
    return replace(se, values=np.minimum(se.values, VOID_SCALE))


def _is_exact(data: Observations) -> bool:
    """Whether every row gives its true value without error."""
    return data.high is None and not data.outline.widths[data.counts > 0].any()


def _sample(
    data: Observations, domain: Domain, columns: dict[str, Column], outcome: Outcome, degree: int
) -> tuple[Trend | None, Sample, Floats]:
    """Any trend of x in the covariates, the sample, and the x that a naive fit would take."""
    trend, ones = None, np.where(data.present, 1.0, np.nan)
    link = Link("identity", 0 * ones, ones)
    design = design_of((), {}, data.present)
    if columns:
        if domain.points:
            raise TypeError(
                "noise brings a point mass, which would move with each row's covariates; pass the "
                "noise at the values in deconvolve's parameters, or drop the covariates."
            )
        plain = _plain(data)
        if _is_exact(data):  # it needs no prior, and a few distinct values have no trend to fit
            trend = Trend.level(columns, data.stated_counts)
        else:
            trend = Trend.of(plain, columns, False)
        link = trend.link(plain, columns)
        design = design_of(trend.terms, columns, data.counts > 0)
    x = data.outline.centres
    used = (data.counts > 0) & ~np.isnan(x)
    centre = float(np.average(x[used], weights=data.counts[used]))
    spread = weighted_variance(x[used], data.counts[used]) ** 0.5 or 1.0
    # A row without noise may lie on the very end.
    low, high = domain.limits + 1e-12 * spread * np.r_[-1, 1] * data.measurement.additive
    data = replace(data, groups=_errors(data))
    sample = Sample(data, outcome, design, link, (low, high), centre, spread, degree)
    return trend, sample, np.nan_to_num(x, nan=centre)


def _errors(data: Observations, moment: int = 0) -> tuple[Any, ...]:
    """The groups, with a small sample of errors smoothed, and any `moment` off by its own sd."""

    def changed(group: Any) -> Any:
        group = replace(group, law=group.law.tilted(moment)) if moment else group
        return group.with_density(data.counts.sum()) if group.draws < _FEW_ERRORS else group

    return tuple(changed(group) if group.draws else group for group in data.groups)


def _plain(data: Observations) -> Observations:
    """Rows that `adjust` can take: these, or single counts, or ones with a like normal error."""
    if isinstance(data.groups[0], CountGroup):
        low = (data.low + 1).clip(0)
        middles = np.floor(np.where(np.isinf(data.top), low, (low + data.top) / 2))
        return replace(data, low=np.where(data.low < data.top, middles, data.low), high=None)
    if data.measurement.additive:
        return data
    outline = data.outline
    # One width for all, or the trend would lean towards the rows whose y made them look precise.
    group = ErrorGroup(standard_normal(), 0.0, float(np.nanmedian(outline.widths)))
    ends = np.array([outline.low, outline.high])
    low, high = np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)
    return Observations(low, high, None, data.present, (group,)).weighted_as(data)


def _variants(
    sample: Sample, trend: Trend | None, columns: dict[str, Column], known: Known, domain: Domain
) -> Iterator[Variant]:
    """For the trend, an error sample's first moments, and any unknown parameters."""
    data, link = sample.data, sample.link
    if trend and trend.root is not None:
        sizes = np.tensordot(trend.design(data, columns), trend.root, 1) / _NUDGE
        sizes[:, 0] /= np.nan_to_num(link.scale, nan=1)[:, None]
        sizes -= np.average(sizes, axis=0, weights=data.counts)
        moved = replace(link, location=link.location + _NUDGE * link.scale)
        yield replace(sample, link=moved), sizes[:, 0]
        yield replace(sample, link=replace(link, scale=link.scale * np.exp(_NUDGE))), sizes[:, 1]
    # The noise of replicates is symmetric, so only its even moments are uncertain.
    moments = (1, 2, 3, 4) if data.table is None else (2, 4)
    draws = known.data.groups[0].draws
    for moment in moments if draws else ():
        tilted = replace(data, groups=_errors(known.data, moment))
        yield replace(sample, data=tilted), np.array((1 + _UNSURE / draws) ** 0.5)
    for other in known.unknowns.at_ends() if known.unknowns else ():
        yield replace(sample, data=placed(other, domain)), np.array(1 / 1.96 / 2**0.5)


def _posterior(joint: JointFit, regressors: Floats) -> OutcomePosterior:
    sample, edges, model = joint.sample, joint.family.edges, joint.family.cell_model.model
    masses, theta = joint.family.heights @ joint.point.masses, joint.point.theta.copy()
    masses[: len(edges) - 1] *= np.diff(edges)
    prior = of_cells(edges, masses, True, model.domain.points, sample.data.unit)
    if sample.outcome.gaussian:  # or a scatter that came out near zero would pin each true value
        rows = regressors[:: len(regressors) // 1000 + 1]
        sides = np.array([-1.0, 1])
        errors = np.diff(joint.curve.linear(rows, sides), axis=0) / 2
        theta[-1] = joint.curve.linear(np.eye(len(theta))[-1:], sides).clip(0).mean()
        theta[-1] += np.median(errors**2)
    allowance = Allowance.of(model.summary, model.given)
    return OutcomePosterior(
        prior, sample.data, False, allowance, _link=sample.link, _sample=sample, _theta=theta
    )


def _warnings(joint: JointFit) -> Iterator[str]:
    share, family, point = joint.reliability, joint.family, joint.point
    outcome, count = family.sample.outcome, family.weights.sum()
    leading = np.eye(len(point.theta))[[family.sample.leading]]
    low, middle, high = joint.curve.linear(leading, np.array([-1.96, 0, 1.96]))
    sides = np.array([middle - low, high - middle])
    if share < _RELIABLE or share * (count / 2) ** 0.5 < _CLEAR * (1 - share):
        yield (
            f"The noise swamps x: y explains at most about {share:.0%} of its variance, too little "
            f"for {count:,.0f} rows. The coefficients may be far off, and beyond their intervals. "
            "Check the size of the noise, or take more readings of each row."
        )
    elif sides.max() > _LOPSIDED * sides.min():
        yield (
            "The data hardly bound the leading coefficient on one side, so report its interval. "
            + "The noise could explain all the overlap of the outcomes, and x may separate them."
            * (outcome.family == "binomial")
        ).strip()
    if outcome.family != "poisson":
        return
    if np.mean(family.sharpness(point.theta, point.masses)) > _TOO_SHARP:
        yield "The counts are so large that the fit is rough; regress their logarithms instead."
    standard_error = (2 / count) ** 0.5
    if joint.dispersion > 1.3 + 5 * standard_error:
        yield (
            f"The counts vary {joint.dispersion:.1f} times as much as Poisson ones would. The "
            "intervals are too narrow, and the slope may be too steep. Add the covariates that "
            'explain that, or use family="gaussian" on their square roots.'
        )
