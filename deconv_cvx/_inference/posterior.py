"""The distribution of each true value, given its observation and the fitted density."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import field, replace
from functools import cached_property, partial
from typing import Any, Generic, NamedTuple, cast, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from deconv_cvx._axes import Canvas, titled
from deconv_cvx._data.observations import Observations
from deconv_cvx._distribution.density import Band, Density, Number, Value
from deconv_cvx._distribution.expectation import integrand, values_of
from deconv_cvx._distribution.monotone import Monotone
from deconv_cvx._exceptions import warn
from deconv_cvx._forest import MARKED_ROWS, Pooled, Section, axes_for, plot_forest
from deconv_cvx._inference.bayes import Joint, answered, mean_and_sd, mean_and_sd_of, places_of
from deconv_cvx._inference.unshrunk import Population, raw_intervals
from deconv_cvx._input.arguments import generator, outer_share, probability
from deconv_cvx._input.columns import as_floats, refuse_rows
from deconv_cvx._input.identifiers import read_identifiers
from deconv_cvx._input.labels import label_text, labels_of, refuse_misaligned, warn_if_misaligned
from deconv_cvx._kernels.base import Kernel, has_atoms, in_order
from deconv_cvx._kernels.interpolation import interpolated, interpolated_shares, once_each
from deconv_cvx._model.summary import Summary
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._numerics.sums import gauss_rule
from deconv_cvx._outer.null import StatedNull
from deconv_cvx._plots import on_one_scale
from deconv_cvx._storage import stored
from deconv_cvx._tables import frame, html
from deconv_cvx._types import Axes, Floats, Indices, ignoring_underflow

# The t₂ is cut off this many spreads out, or well beyond the farthest row if that is further.
_T_REACH = 1e3
# Cells that grow by this much let cubics follow its tail.
_CELL_RATIO = 1.5
# A function is tabulated out to this quantile of every row.
_TAIL = 1e-9
# It also reaches to what a forest plot at this confidence would draw.
_PLOTTED_CONFIDENCE = 0.999
# A notebook shows so many rows, unless there are more than the second number to work out.
_ROWS_SHOWN, _MOST_SHOWN = 10, 20_000
# Ranks are simulated from each row's quantiles at these normal scores.
_SCORES = np.linspace(-3.6, 3.6, 25)
# The least and the most rankings, and about how many ranks they may hold in all.
_RANKINGS, _MOST_RANKS = (100, 2000), 2e7


@stored("Allowance", eq=True)
class Allowance:
    """A `share` of the prior that follows a Student t₂ within the `limits`."""

    share: float
    centre: float
    spread: float
    limits: tuple[float, float]

    @classmethod
    def of(cls, summary: Summary, limits: tuple[float, float]) -> Allowance:
        centre = float(np.clip(summary.centre, *limits))
        return cls(1 / max(summary.count, 2), centre, summary.spread, limits)

    def mixed_with(self, fit: Piecewise, centres: Floats) -> Piecewise:
        """The prior, as cubics on the fit's cells and on growing ones out past the `centres`."""
        farthest = np.nanmax(np.abs(centres - self.centre), initial=0) / self.spread
        reach = np.arcsinh(np.clip(10 * farthest, _T_REACH, 1e60))
        steps = np.arange(0, reach + np.log(_CELL_RATIO), np.log(_CELL_RATIO))
        grid = np.clip(self.centre + self.spread * np.sinh(np.r_[-steps, steps]), *self.limits)
        # The fit's own breaks serve wherever they are close enough together.
        outside = (grid < fit.breaks[0]) | (grid > fit.breaks[-1])
        coarse = fit.widths[fit.locate(grid)[0]] > np.hypot(grid - self.centre, self.spread) / 2
        prior = fit.on(np.union1d(fit.breaks, grid[outside | coarse]))

        nodes, _ = gauss_rule(4)
        z = (prior.breaks[:-1] - self.centre + np.outer(nodes, prior.widths)) / self.spread
        wide = Piecewise.between(
            prior.breaks, np.linalg.solve(np.vander(nodes, increasing=True), (2 + z**2) ** -1.5)
        )
        extra = self.share / wide.masses().sum() * wide.coefficients
        masses = tuple((place, (1 - self.share) * mass) for place, mass in fit.point_masses)
        return Piecewise.between(
            prior.breaks, (1 - self.share) * prior.coefficients + extra, masses
        )


class Ranks(NamedTuple):
    """Each row's expected rank, and an interval for it. The smallest true value has rank 1."""

    expected: Floats
    interval: Band[Floats]


Ranks.__module__ = "deconv_cvx"  # pickles name a class by its module, and this one will not move


@stored("Posterior")
class Posterior(Generic[Value]):
    """One distribution for each observation, made by `Fit.posterior`.

    Results are in the order of the observations. They are NaN for a row that was omitted as
    missing, and for one that no value in the support can have produced.
    """

    _density: Density
    _data: Observations
    _scalar: bool = False
    _allowance: Allowance | None = None
    _null: StatedNull | None = None
    _given: Observations | None = None  # the caller's rows, if the data stand in for them
    _population: Population | None = None  # if more is known of it than the density

    def __repr__(self) -> str:
        return f"Posterior({len(self._data):,} rows)"

    def _repr_html_(self) -> str | None:
        if len(self._data) > _MOST_SHOWN:
            return None
        columns = {name: each[:_ROWS_SHOWN] for name, each in self._columns(0.95).items()}
        caption = f"{self!r}: the first, with 95% intervals"
        return html(caption, self._labels[:_ROWS_SHOWN], columns)

    def mean(self) -> Value:
        """The expected true values."""
        return self._shaped(self._moments[0].copy())

    def var(self) -> Value:
        """The variances of the true values."""
        return self._shaped(self._moments[1] ** 2)

    def std(self) -> Value:
        """The standard deviations of the true values."""
        return self._shaped(self._moments[1].copy())

    def median(self) -> Value:
        """The medians of the true values."""
        return cast(Value, self.ppf(0.5))

    def pdf(self, x: ArrayLike) -> Value | Floats:
        """Each true value's density at `x`, which broadcasts with the rows, less point masses.

        A plain value with an error sample, discrete noise or no error has a discrete posterior,
        for which this is NaN. If every row is like that, it raises a ValueError.
        """
        if all(has_atoms(rows) for _, rows in self._data.parts()):
            raise ValueError(
                "noise is discrete, as an error sample is, so each posterior is too and has no "
                "pdf; use pmf or cdf, or pass a continuous noise to posterior."
            )
        return self._broadcast(self._read(x), "x", Joint.pdf)

    def pmf(self, x: ArrayLike) -> Value | Floats:
        """The probability that each true value is exactly `x`, which broadcasts with the rows.

        That is zero but at a point mass, or where the posterior is discrete, as under `pdf`.
        """
        at = self._read(x)
        self._warn_of_null(at)
        return self._broadcast(at, "x", Joint.pmf)

    def lfsr(self) -> Value:
        """The local false sign rate: the probability that the likelier sign is wrong, as 0 is."""
        self._warn_of_null(0)
        return cast(Value, self._sign_errors())

    def qvalue(self, null: ArrayLike = 0.0) -> Value:
        """The false discovery rate of declaring each row, and all that are less likely null.

        So the rows with ``qvalue() <= 0.1`` are the most that can be declared at a rate of 10%.
        It is the mean of ``pmf(null)`` over those rows, by their weights. Ties share one value.

        Parameters
        ----------
        null : float
            The place of no effect, which must be one of the fit's point masses.

        Warns
        -----
        DataWarning
            If a shifted or wider noise would make most rows null, which `EmpiricalNull` allows
            for. So do `svalue`, `lfsr` and ``pmf(0)``.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> rng = np.random.default_rng(0)
        >>> effects = rng.normal(0, 3, 2000) * (rng.random(2000) < 0.3)
        >>> fit = dc.deconvolve(rng.normal(effects), scipy.stats.norm(), point_masses=[0])
        >>> declared = fit.posterior().qvalue() <= 0.1
        >>> print(np.mean(effects[declared] == 0).round(1))
        0.1
        """
        place = self._density._read(null, "null")
        if place.ndim or float(place) not in self._density.point_masses:
            raise ValueError(
                f"null={place} is not one of the fit's point masses, so no row could be null; fit "
                f"with deconvolve(..., point_masses=[{place}]), or use svalue(), which needs none."
            )
        self._warn_of_null(place)
        return self._running_mean(self._broadcast(place, "null", Joint.pmf))

    def svalue(self) -> Value:
        """As `qvalue`, but the rate of wrong signs: the mean of `lfsr` over the rows declared."""
        self._warn_of_null(0)
        return self._running_mean(self._sign_errors())

    def cdf(self, x: ArrayLike) -> Value | Floats:
        """The probability that each true value is at most `x`, which broadcasts with the rows."""
        return self._broadcast(self._read(x), "x", Joint.cdf)

    def sf(self, x: ArrayLike) -> Value | Floats:
        """The probability that each true value is above `x`, which broadcasts with the rows."""
        return self._broadcast(self._read(x), "x", Joint.sf)

    def ppf(self, q: ArrayLike) -> Value | Floats:
        """Each true value's quantile `q`, which broadcasts with the rows; NaN outside [0, 1]."""
        shares = as_floats(q, "q")
        self._warn_if_unpaired(q, "q")
        return self._broadcast(np.where(abs(shares - 0.5) > 0.5, np.nan, shares), "q", Joint.ppf)

    @overload
    def interval(self, confidence: Number = ...) -> Band[Value]: ...
    @overload
    def interval(self, confidence: ArrayLike) -> Band[Floats]: ...
    def interval(self, confidence: ArrayLike = 0.95) -> Band[Any]:
        """Equal-tailed intervals for the true values. `confidence` broadcasts with the rows."""
        tail = self._spread(outer_share(confidence), "confidence")
        self._warn_if_unpaired(confidence, "confidence")
        return Band(*self._broadcast(np.array([tail, 1 - tail]), "confidence", Joint.ppf))

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        *,
        rng: Any = None,
        random_state: Any = None,
    ) -> Value | Floats:
        """Draw true values: by default one for each row, or k of each for ``size=(k, rows)``."""
        rows = () if self._scalar else (len(self._data),)
        shape = rows if size is None else tuple(np.atleast_1d(size).tolist())
        if rows not in ((), (1,), shape[-1:]):
            raise ValueError(
                f"size={size} does not end with the number of rows; for k draws of each true "
                f"value, pass size=(k, {len(self._data)})."
            )
        return self.ppf(generator(rng, random_state).random(shape))

    def expect(self, func: Callable[[float], float]) -> Value:
        """Each row's mean of `func`, which takes one true value and may jump.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> y = np.random.default_rng(0).normal(size=200)
        >>> rows = dc.deconvolve(y, scipy.stats.norm(scale=0.5)).posterior([0.0, 2.0])
        >>> np.allclose(rows.expect(lambda x: x > 1), rows.sf(1))
        True
        """
        result = self._mean_and_sd(func)[0]
        lost = np.isnan(result)
        if lost.any():
            cause, remedy = "is not finite where the true value may lie", "make it finite there"
            refuse_rows(lost & ~np.isnan(self._moments[0]), "func", cause, remedy)
        return self._shaped(result)

    def rank(self, confidence: float = 0.95, rng: Any = None) -> Ranks:
        """Each row's expected rank among the rows, from 1 for the smallest, and an interval.

        They come from simulated true values. Ties share their mean rank, and each row counts once,
        whatever its weight. For 1 as the largest, subtract from one more than the number of rows.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> y = np.random.default_rng(0).normal(size=200)
        >>> posterior = dc.deconvolve(y, scipy.stats.norm(scale=0.5)).posterior()
        >>> expected, (low, high) = posterior.rank(0.9, rng=0)
        >>> print(low[y.argmax()] < expected[y.argmax()] < high[y.argmax()] == 200)
        True
        """
        tail = (1 - probability(confidence, "confidence")) / 2
        rng = generator(rng)
        shares = self._spread(special.ndtr(_SCORES)[:, None], "shares")
        quantiles = self._answers(shares, Joint.ppf)
        known = np.flatnonzero(~np.isnan(quantiles[0]))
        rankings = int(np.clip(_MOST_RANKS / len(self._data), *_RANKINGS))
        ranks = np.empty((rankings, len(known)), "f4")
        starts = np.arange(len(known)) * len(_SCORES)
        quantiles = quantiles[:, known].T.ravel()
        for each in ranks:
            scores = rng.normal(size=len(known)).clip(*_SCORES[[0, -1]])
            place = (scores - _SCORES[0]) / (_SCORES[1] - _SCORES[0])
            below = place.astype(int).clip(None, len(_SCORES) - 2)
            low, high = quantiles[starts + below], quantiles[starts + below + 1]
            ties = Pools([low + (place - below) * (high - low)], len(known))
            each[ties.order] = np.repeat(ties.starts + (ties.sizes + 1) / 2, ties.sizes)
        result = np.full((3, len(self._data)), np.nan)
        result[0, known] = ranks.mean(axis=0, dtype=float)
        ranks.sort(axis=0)
        ends = np.quantile(np.arange(rankings), [tail, 1 - tail], method="inverted_cdf")
        result[1:, known] = ranks[ends.astype(int)]
        return Ranks(self._shaped(result[0]), Band(*map(self._shaped, result[1:])))

    def transform(self, func: Callable[[float], float]) -> Posterior[Value]:
        """The posteriors of a monotone function of each true value, as in `Fit.transform`.

        A row with an open interval or a heavy-tailed noise keeps the prior's long tail, so for a
        function such as exp, report its median and not its mean.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> logs = np.random.default_rng(0).normal(2, 0.5, 500)
        >>> rows = dc.deconvolve(logs, scipy.stats.norm(scale=0.2)).posterior()
        >>> np.allclose(rows.transform(np.exp).median(), np.exp(rows.median()))
        True
        """
        shares = self._spread(np.array([[_TAIL], [0.5], [1 - _TAIL]]), "shares")
        quantiles = self._answers(shares, Joint.ppf)
        raw = np.r_[self._raw.ravel(), self._raw_intervals(_PLOTTED_CONFIDENCE).ravel()]
        pooled = self._pooled(_PLOTTED_CONFIDENCE)
        raw = np.hstack([raw if on_one_scale(self._rows) else [], *(pooled or ())])
        raw = np.sort(raw[np.isfinite(raw)])
        breaks = np.nanquantile(quantiles, np.linspace(0, 1, 61))
        # Rounding must not put a discrete posterior's last value beyond the table.
        margin = 1e-9 * np.abs(breaks).max()
        breaks = np.append(breaks, [breaks[0] - margin, breaks[-1] + margin])
        breaks = np.union1d(breaks, [*self._density.point_masses, *raw[:1], *raw[-1:]])
        rows = replace(self, _scalar=False)
        table = Monotone.of(func, breaks, rows, np.nanmedian(quantiles[1]))
        density = replace(self._density, _unit=None, _masses=table.moved(self._density._masses))
        return Transformed(density, self._rows, self._scalar, _inner=self, _table=table)

    def to_frame(self, confidence: float = 0.95) -> Any:
        """A pandas data frame with a row for each observation, under the caller's index.

        It has the ``raw`` value, and the posterior's ``mean``, ``sd``, ``low`` and ``high``. A
        count's raw value is its rate. A range has none, but ``raw_low`` and ``raw_high``. With a
        mass at zero it has ``lfdr``, which is ``pmf(0)``, and ``qvalue``, ``lfsr`` and ``svalue``.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> y = np.random.default_rng(0).normal(size=200)
        >>> list(dc.deconvolve(y, scipy.stats.norm(scale=0.5)).posterior().to_frame())
        ['raw', 'mean', 'sd', 'low', 'high']
        """
        columns = self._columns(confidence)
        if 0 in self._density.point_masses:
            null, sign = self.pmf(0), self._sign_errors()
            columns |= {"lfdr": null, "qvalue": self._running_mean(null)}
            columns |= {"lfsr": sign, "svalue": self._running_mean(sign)}
        return frame({k: np.atleast_1d(each) for k, each in columns.items()}, self._rows.labels)

    @ignoring_underflow
    def plot(
        self,
        ax: Axes | None = None,
        *,
        confidence: float = 0.95,
        groups: ArrayLike | None = None,
        log: bool = False,
        label: str | None = None,
        color: Any = None,
    ) -> Axes:
        """Draw a forest plot of the rows, sorted by their means, and return the axes.

        Each row has its raw value and interval above its shrunken ones. Below them are the pooled
        mean and the range of a new true value. The mean has an interval if the posterior comes
        from `Draws.posterior`. After `transform`, it is the function of the mean, as the pooled
        risk ratio is of the mean log ratio. Up to 40 rows are named, and up to 150 have raw
        intervals.

        Parameters
        ----------
        groups : array_like, optional
            A label for each row, under which it is listed. The default is any `clusters` of up to
            150 rows.
        ax, log, label, color
            As for `Fit.plot`.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> se = np.linspace(0.1, 0.6, 12)
        >>> y = np.random.default_rng(0).normal(0.5, np.hypot(0.3, se))
        >>> draws = dc.deconvolve(y, scipy.stats.norm(scale=se)).draws(100, rng=0)
        >>> ax = draws.posterior().plot(groups=["adults", "children"] * 6)
        """
        sections = self._in_groups(self._section(confidence), groups)
        canvas = Canvas.of(ax or axes_for(sections), log, label, color)
        return plot_forest(canvas, sections, self._pooled(confidence), self._title, confidence)

    def _section(self, confidence: float) -> Section:
        columns = self._columns(confidence)
        raw, raw_ends = columns["raw"], self._raw_intervals(confidence)
        if not on_one_scale(self._rows):
            raw = np.full(len(raw), np.nan)
        ends = np.array([columns["low"], columns["high"]])
        return Section(self._labels, raw, raw_ends, columns["mean"], ends)

    def _in_groups(self, rows: Section, groups: ArrayLike | None) -> list[Section]:
        data = self._rows
        if groups is not None:
            ids = read_identifiers(groups, "groups", len(data), f"there are {len(data)} rows")
            refuse_misaligned("groups", labels_of(groups), {"the rows": data.labels})
            remedy = "label every row"
            refuse_rows(ids.missing & data.present, "groups", "is missing or blank", remedy)
            names, codes = ids.names, ids.codes
        elif data.cluster_names and data.dependence and len(data) <= MARKED_ROWS:
            assert data.clusters is not None
            names, codes = np.asarray(data.cluster_names), data.clusters
        else:
            return [rows]
        used = np.unique(codes[data.present])
        return [rows.part(np.flatnonzero(codes == k), label_text(names[k])) for k in used]

    def _raw_intervals(self, confidence: float) -> Floats:
        """A censored row has its own range, as a flat prior on that gives no interval."""
        if len(self._data) > MARKED_ROWS:
            return np.full((2, len(self._data)), np.nan)
        censored = np.isinf(self._raw).any(axis=0)
        own_range = self._raw if on_one_scale(self._rows) else np.nan
        return np.where(censored, own_range, raw_intervals(self._rows, confidence))

    def _pooled(self, confidence: float) -> Pooled | None:
        return (self._population or Population(self._density)).pooled(confidence)

    def _columns(self, confidence: float) -> dict[str, Any]:
        low, high = self._raw
        columns = {"raw": np.where(low == high, low, np.nan)}
        if (low < high).any():
            columns |= {"raw_low": low, "raw_high": high}
        ends = np.array(self.interval(probability(confidence, "confidence"))).reshape(2, -1)
        names = "mean", "sd", "low", "high"
        return columns | dict(zip(names, [*self._moments, *ends], strict=True))

    @property
    def _rows(self) -> Observations:
        return self._given or self._data

    @property
    def _raw(self) -> Floats:
        """The ends of each observation, on the scale of the true values if it has one."""
        rows = self._rows
        return np.array([rows.low, rows.top]) / np.where(rows.present, rows.divisors, 1)

    @property
    def _labels(self) -> Any:
        labels = self._rows.labels
        return np.arange(len(self._data)) if labels is None else np.asarray(labels)

    @property
    def _title(self) -> str:
        return titled(self._rows.quantity, self._rows.unit)

    def _read(self, x: Any) -> Floats:
        values = self._density._read(x)
        self._warn_if_unpaired(x, "x")
        return values

    def _warn_if_unpaired(self, values: Any, name: str) -> None:
        labels = labels_of(values)
        if labels is not None and np.ndim(values) == 1:  # a table's first axis is not the rows'
            warn_if_misaligned({name: labels}, {"the rows": self._rows.labels})

    def _warn_of_null(self, place: ArrayLike) -> None:
        if self._null and not np.any(place) and self._null.warning:
            warn(self._null.warning)

    def _sign_errors(self) -> Floats:
        answers = Joint.cdf, Joint.pmf, Joint.sf
        below, at, above = (self._broadcast(np.zeros(()), "x", each) for each in answers)
        return np.minimum(below, at + above)

    def _mean_and_sd(self, func: Any) -> Floats:
        curve = integrand(func, self._prior.breaks)
        prior = self._prior.on(curve.breaks)
        points = values_of(func, places_of(prior))
        answer = partial(mean_and_sd_of, lambda _, x: curve(x), prior, at_places=points)
        return self._for_each_block(2, lambda _, rows: once_each(answer, rows))

    def _running_mean(self, probabilities: Any) -> Any:
        """Each row's mean of the probabilities that are at most its own."""
        result = np.array(probabilities, ndmin=1)
        known = ~np.isnan(result)
        levels, kind = np.unique(result[known], return_inverse=True)
        weights = np.bincount(kind, self._data.stated_counts[known])
        sums = (weights * levels).cumsum()
        totals = weights.cumsum()
        # A row of no weight ahead of all the others is declared alone.
        means = np.divide(sums, totals, out=levels.copy(), where=totals > 0)
        result[known] = np.maximum.accumulate(means)[kind]
        return self._shaped(result)

    def _shaped(self, values: Floats) -> Any:
        return values[0] if self._scalar else values

    def _spread(self, points: Floats, name: str) -> Floats:
        size = len(self._data)
        try:
            shape = np.broadcast_shapes(points.shape, () if self._scalar else (size,))
        except ValueError:
            raise ValueError(
                f"{name} has shape {points.shape}, which does not broadcast with the {size} rows; "
                f"pass one value, one for each row, or {name}[:, None] for a grid."
            ) from None
        return np.broadcast_to(points, shape)

    def _broadcast(self, points: Floats, name: str, answer: Callable[..., Floats]) -> Any:
        points = self._spread(points, name)
        return self._answers(points.reshape(-1, len(self._data)), answer).reshape(points.shape)[()]

    @cached_property
    def _prior(self) -> Piecewise:
        if self._allowance is None:
            return self._density._pieces
        return self._allowance.mixed_with(self._density._pieces, self._data.outline.centres)

    @ignoring_underflow
    def _for_each_block(self, size: int, answer: Callable[[Indices, Kernel], Floats]) -> Floats:
        """`size` answers for each row, in the caller's order, from sorted blocks of them."""
        result = np.full((size, len(self._data)), np.nan)
        for index, rows in self._data.parts():
            order = in_order(rows)
            result[:, index[order]] = answer(index[order], self._kernel(index, rows)[order])
        return result

    def _kernel(self, index: Indices, rows: Kernel) -> Kernel:
        return self._data.recorded(rows)

    @cached_property
    def _moments(self) -> Floats:
        summary = partial(mean_and_sd, self._prior)
        return self._for_each_block(2, lambda _, rows: interpolated(summary, rows))

    def _answers(self, grid: Floats, answer: Callable[..., Floats]) -> Floats:
        def for_block(index: Indices, rows: Kernel) -> Floats:
            if (grid == grid[:, :1]).all():
                same = partial(answered, self._prior, answer, grid[:, :1])
                if answer is not Joint.ppf:
                    return interpolated_shares(same, rows)
                return (once_each if self._prior.point_masses else interpolated)(same, rows)
            return answered(self._prior, answer, grid[:, index], rows)

        return self._for_each_block(len(grid), for_block)


@stored("TransformedPosterior")
class Transformed(Posterior[Value]):
    """Of its own density, only the places of the point masses are used."""

    _inner: Posterior[Any] = field(kw_only=True)
    _table: Monotone = field(kw_only=True)

    @cached_property
    def _moments(self) -> Floats:
        return self._inner._mean_and_sd(self._table)

    def _mean_and_sd(self, func: Any) -> Floats:
        values_of(func, np.empty(0))  # which refuses what is no function
        return self._inner._mean_and_sd(lambda x: func(float(self._table(x))))

    def _answers(self, grid: Floats, answer: Callable[..., Floats]) -> Floats:
        table, inner = self._table, self._inner._answers
        if answer is Joint.ppf:
            return table(inner(grid if table.sign > 0 else 1 - grid, answer))
        x = table.inverse(grid)
        if answer is Joint.pdf:
            return inner(x, answer) * table.stretch(grid)
        if table.sign > 0 or answer is Joint.pmf:
            return inner(x, answer)
        if answer is Joint.cdf:
            return inner(x, Joint.sf) + inner(x, Joint.pmf)
        return (inner(x, Joint.cdf) - inner(x, Joint.pmf)).clip(0)

    def _warn_of_null(self, place: ArrayLike) -> None:
        self._inner._warn_of_null(self._table.inverse(place))

    def _raw_intervals(self, confidence: float) -> Floats:
        ends = self._inner._raw_intervals(confidence)
        moved = np.where(np.isinf(ends), self._table.sign * ends, self._table(ends))
        return moved[:: self._table.sign]

    def _pooled(self, confidence: float) -> Pooled | None:
        pooled, table = self._inner._pooled(confidence), self._table
        if pooled is None:
            return None
        return Pooled(float(table(pooled.mean)), *(np.sort(table(each)) for each in pooled[1:]))

    @property
    def _raw(self) -> Floats:
        raw = self._inner._raw
        low, high = self._table.places[[0, -1]]
        beyond = np.where(np.isinf(raw), self._table.sign * raw, np.nan)
        return np.where((raw >= low) & (raw <= high), self._table(raw), beyond)[:: self._table.sign]

    @property
    def _title(self) -> str:
        return "value"
