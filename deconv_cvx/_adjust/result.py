"""The result of `adjust`: the population over all rows, and each row's posterior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import field, replace
from functools import cached_property
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from deconv_cvx._adjust.design import (
    Trend,
    as_arguments,
    new_columns,
    warn_if_unpaired,
)
from deconv_cvx._adjust.links import Link, Name, link_for
from deconv_cvx._adjust.moderators import Moderators, WaldTest
from deconv_cvx._api.fit import Fit
from deconv_cvx._api.reporting import Findings
from deconv_cvx._axes import Canvas, make_logarithmic, titled
from deconv_cvx._checks.misfit import Check
from deconv_cvx._data.clusters import (
    Clusters,
    cluster_count,
    clusters_of,
    size_in_words,
)
from deconv_cvx._data.observations import Observations
from deconv_cvx._data.reading import (
    Precedent,
    labels_by_argument,
    new_rows,
    noise_for_new_rows,
    with_tables,
)
from deconv_cvx._distribution.density import Density, Number, Value
from deconv_cvx._distribution.derived import approximation, of_cells
from deconv_cvx._distribution.expectation import integrand, jumps_of
from deconv_cvx._forest import Pooled
from deconv_cvx._inference.bayes import Joint, mean_and_sd, mean_and_sd_of
from deconv_cvx._inference.draws import Drawn, Draws
from deconv_cvx._inference.posterior import Posterior
from deconv_cvx._inference.report import FitSummary, draws_needed
from deconv_cvx._inference.unshrunk import Population
from deconv_cvx._input.arguments import generator
from deconv_cvx._input.columns import Column
from deconv_cvx._input.intervals import Intervals
from deconv_cvx._kernels.base import Kernel
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._outer.estimate import Estimate
from deconv_cvx._parallel import Map
from deconv_cvx._plots import plot_trend
from deconv_cvx._storage import stored
from deconv_cvx._tables import Named, as_keywords, html, text
from deconv_cvx._types import Axes, Floats, Indices, Mask, frozen, ignoring_underflow

# Cells are at most this wide on the link's scale, out to the second distance.
_STEP, _REACH = 0.5, 20
# A function that may jump gets so many more.
_FOR_JUMPS = 600
# Rows are pooled if they are this close, in units of the scale; or further, if too many are left
# for the fit, or for each of its draws.
_POOLED, _MOST_POOLS, _DRAWN_POOLS = 0.01, 1000, 250
# A cell is halved until the mass on each side of its middle is right to this.
_ACCURACY = 1e-7
# The integrals of the cubic Bernstein polynomials over the first half of a cell.
_FIRST_HALF = np.array([15, 11, 5, 1]) / 64


class Effect(NamedTuple):
    """What a column adds to the location, and to the logarithm of the scale."""

    location: float
    log_scale: float

    def _cells(self, confidence: float) -> dict[str, float]:
        return self._asdict()


Effect.__module__ = "deconv_cvx"  # pickles name a class by its module, and this one will not move


@stored("Adjusted")
class Adjusted(Density):
    """True values whose location and scale differ by row, made by `adjust`.

    It behaves like a frozen scipy distribution: that of the true value of a random fitted row.

    Attributes
    ----------
    fit : Fit
        That of the standardised values. It takes the location and the scale as known, as
        `posterior` does. `draws` varies them too.
    """

    fit: Fit
    _data: Observations
    _regression: Trend
    _link: Link
    _columns: dict[str, Column] | None = None
    _moderators: Moderators | None = None

    def __repr__(self) -> str:
        columns = {name.replace("_", " "): each for name, each in self._table().items()}
        return "\n".join([self._heading, text(self.coefficients, columns), self._caveat])

    def _repr_html_(self) -> str:
        return html(f"{self._heading}. {self._caveat}", self.coefficients, self._table())

    @property
    def _heading(self) -> str:
        size = as_keywords(size_in_words(self._data))
        unit = f", unit={self._unit.name!r}" if self._unit and not self._unit.is_number else ""
        return (
            f"Adjusted({size}, mean={self.mean():.4g}, var={self.var():.4g}{unit}, "
            f"link={self.link!r}, certified={self.fit.certificate.certified})"
        )

    def _table(self) -> dict[str, list[float]]:
        if not self._moderators:
            return self.coefficients._columns()
        pvalues = [self.test(name).pvalue for name in self.coefficients]
        return self.estimates._columns() | {"pvalue": pvalues}

    @property
    def _caveat(self) -> str:
        if not self._moderators:
            return (
                "These coefficients are shrunk for prediction. For unshrunk ones, with intervals "
                'and tests, pass trend="linear".'
            )
        residual = self.fit.std() * np.nanmax(self.scale)
        return f"The intervals are at 95%. The true values' sd about the trend is {residual:.4g}."

    @property
    def clusters(self) -> Clusters | None:
        """As `Fit.clusters`, for the residuals about the trend."""
        return clusters_of(self._data)

    @property
    def estimates(self) -> Named[Estimate]:
        """By name, each coefficient of ``trend="linear"`` with its interval; it prints as a table.

        They are on the link's scale, for a unit of each number, and for each category against the
        first. The default trend has none, as its `coefficients` are shrunk.
        """
        return self._linear("estimates").estimates

    def test(self, *names: str) -> WaldTest:
        """Test that some coefficients of ``trend="linear"`` are all zero.

        Parameters
        ----------
        *names : str
            Covariates, each of which stands for all its categories, or names in `estimates`. The
            default is every covariate.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> dose = np.arange(12)
        >>> y = np.random.default_rng(0).normal(0.1 * dose, 0.3)
        >>> result = dc.adjust(y, scipy.stats.norm(scale=0.2), {"dose": dose}, trend="linear")
        >>> result.test("dose").pvalue < 0.05
        True
        """
        return self._linear("test").test(names)

    def _linear(self, wanted: str) -> Moderators:
        if not self._moderators:
            raise ValueError(
                f"{wanted} needs unshrunk coefficients, but this trend's are shrunk for "
                'prediction; call adjust with trend="linear".'
            )
        return self._moderators

    @property
    def link(self) -> Name:
        """The scale of the trend: "identity", or "logit" for proportions, or "log" for rates."""
        return self._link.name

    @property
    def location(self) -> Floats:
        """Each row's location, on the link's scale; NaN if it was omitted."""
        return frozen(self._link.location)

    @property
    def scale(self) -> Floats:
        """Each row's scale, likewise."""
        return frozen(self._link.scale)

    @property
    def coefficients(self) -> Named[Effect]:
        """By name: for a unit of each number, and for each category against the first.

        They are shrunk towards zero, to predict well, unless the trend is linear. The precision's
        bends are orthonormal curves, which leave its linear coefficient as the overall slope.
        ``to_frame()`` on the mapping gives a table.
        """
        named = self._regression.named()
        return Named({name: Effect(*each.tolist()) for name, each in named.items()})

    @ignoring_underflow
    def summary(self, *, confidence: float = 0.95, rng: Any = None) -> FitSummary:
        """One table to report, as `Fit.summary` gives, with the coefficients of a linear trend.

        Its statistics are those of the true values of all the rows together, trend included.

        Returns
        -------
        FitSummary
        """
        findings = Findings(
            density=self,
            data=self._data,
            draws=self.draws(draws_needed(confidence), rng=rng),
            posterior=self.posterior(),
            parameters={},
            coefficients=self.estimates if self._moderators else {},
            share_seen=None,
            certificate=self.fit.certificate,
            check=self.check(),
            notes=self.fit._notes_on_smoothing(),
        )
        return findings.summary(confidence)

    def check(self) -> Check:
        """Test whether the data contradict the adjusted model, as `Fit.check` does."""
        return self.fit.check()

    @overload
    def posterior(
        self, y: Number, *, noise: Any = ..., covariates: Any = ...
    ) -> Posterior[float]: ...
    @overload
    def posterior(
        self, y: ArrayLike | Intervals | None = ..., *, noise: Any = ..., covariates: Any = ...
    ) -> Posterior[Floats]: ...
    @ignoring_underflow
    def posterior(
        self, y: Any = None, *, noise: Any = None, covariates: Any = None
    ) -> Posterior[Any]:
        """The distribution of each true value, given its observation, precision and covariates.

        Parameters
        ----------
        y : array_like or Intervals, optional
            New observations. The default is the fitted ones.
        noise : optional
            Their noise, of the fitted kind. It is needed if the fitted rows differ in theirs.
        covariates : optional
            Their covariates, with the fitted columns.
        """
        density = replace(self.fit._plain(), _unit=self._unit)
        scalar = False
        if y is None:
            if noise is not None or covariates is not None:
                raise TypeError("noise and covariates describe new observations; pass y too.")
            given, link = self._data, self._link
        else:
            own_noise = noise_for_new_rows(self._data, noise)
            given, scalar = new_rows(Precedent.of(self._data), y, own_noise)
            if given.measurement.tabulated or link_for(given) != self.link:
                raise TypeError("noise must be of the kind that was fitted, as the trend is in it.")
            columns = new_columns(self._regression.covariates, covariates, given.present, y, noise)
            warn_if_unpaired(as_arguments(columns), labels_by_argument(y, noise))
            link = self._regression.link(given, columns)
        data = self.fit._data
        if y is not None or self._regression.variance or self._moderators:
            data = with_tables(link.applied(given), (-np.inf, np.inf), np.array(self.fit.support()))
        allowance, whole = self.fit._allowance, Population(self._plain())
        return LinkedPosterior(
            density, data, scalar, allowance, _given=given, _population=whole, _link=link
        )

    @ignoring_underflow
    def draws(
        self, size: int = 400, *, rng: Any = None, workers: int | Map = 1, progress: bool = False
    ) -> Draws:
        """As `Fit.draws`, with the trend and the mix of rows drawn too.

        Their `posterior` takes `covariates`, and widens each row by the trend's uncertainty.
        """
        if self._columns is None:
            raise ValueError("This result was stored without its covariates; call adjust again.")
        rng, data, trend = generator(rng), self._data, self._regression
        standard = self.fit.draws(size, rng=rng, workers=workers, progress=progress)
        pools, used = _pools(self._link, data.counts, _DRAWN_POOLS)
        design = np.array([pools.means(x) for x in trend.design(data, self._columns)[used].T]).T
        u = standard.predictive.ppf(special.ndtr(np.linspace(-4.5, 4.5, 41)))
        edges, masses = self._link.spanning(u), []
        for each in standard._refits:
            link = trend.drawn(design, self.link, rng)
            weights = _drawn_mix(data, pools, rng)
            masses.append(np.diff(each.cdf(link.standard(edges[:, None])) @ weights).clip(0))
        made = (
            of_cells(edges, p, True, (), self._unit) for p in (np.mean(masses, axis=0), *masses)
        )
        mean, *drawn = (Drawn(**vars(each)) for each in made)
        wide = replace(trend, variance=standard.predictive.var())
        prior = replace(
            self, fit=standard._prior, _regression=wide, _link=wide.link(data, self._columns)
        )
        noise = standard._noise * self.std() / self.fit.std()
        return Draws(mean, self._plain(), data, tuple(drawn), noise, prior)

    @ignoring_underflow
    def plot(
        self,
        ax: Axes | None = None,
        *,
        log: bool = False,
        label: str | None = None,
        color: Any = None,
    ) -> Axes:
        """Draw the rows and the true values against the precision, and return the axes.

        A trend without the precision is drawn against the fitted medians, or against the covariate
        if it is linear in one number. The options are as for `Fit.plot`, and `log` is for the
        values' axis.
        """
        data, trend, used = self._data, self._regression, self._data.counts > 0
        ends = np.array([data.low, data.top])[:, used]
        y = (ends[0] / 2 + ends[1] / 2) / data.divisors[used]
        u = self.fit.ppf([[0.05], [0.5], [0.95]])
        value, canvas = titled(data.quantity, data.unit), Canvas.of(ax, log, label, color)
        if trend.precision is None:
            curves = self._link[used].true(u)
            name, x = titled("fitted median", data.unit), curves[1]
            if self._moderators and self._columns and len(trend.terms) == 1:
                ((own, column),) = self._columns.items()
                if column.levels is None:
                    name, x = titled(own, column.unit), column.values[used]
            order, dots = np.argsort(x), np.array([x, y])
            return plot_trend(canvas, (name, value), dots, x[order], curves[:, order], "")
        sizes = np.exp(trend.precisions(data).values[used])
        x = np.geomspace(sizes.min(), sizes.max(), 200)
        curves = trend.along(Column(np.log(x)), self.link).true(u)
        note = ", at average covariates" * bool(trend.covariates)
        unit = data.unit_of_y or (data.unit.exposure if data.unit else None)
        ax = plot_trend(
            canvas, (titled(trend.precision, unit), value), np.array([sizes, y]), x, curves, note
        )
        make_logarithmic(ax)
        return ax


@stored("LinkedPosterior")
class LinkedPosterior(Posterior[Value]):
    """Its density and data are of the standardised values, but carry the true values' unit."""

    _link: Link = field(kw_only=True)

    @cached_property
    def _moments(self) -> Floats:
        if self._link.name != "identity":
            grid = np.arange(-_REACH, _REACH, _STEP) / np.nanmax(self._link.scale, initial=1e-9)
            return self._of(lambda x: x, grid)
        mean, sd = self._for_each_block(2, lambda _, rows: mean_and_sd(self._prior, rows))
        return np.array([self._link.true(mean), self._link.scale * sd])

    def _pooled(self, confidence: float) -> Pooled | None:
        """That of a regression has no population, and nor has one from an earlier release."""
        return self._population.pooled(confidence) if self._population else None

    def _mean_and_sd(self, func: Any) -> Floats:
        """A jump has another place in each row, so its part of the mean comes from the row's sf."""
        breaks = self._link.spanning(self._prior.breaks)
        curve, grid = integrand(func, breaks), np.sinh(np.linspace(-3, 3, _FOR_JUMPS))
        result = self._of(curve, grid)
        places, sizes = jumps_of(curve, breaks)
        if len(places):
            continuous = self._of(lambda x: curve(x) - (x[..., None] > places) @ sizes, grid)
            above = self._answers(np.outer(places, np.ones(len(self._data))), Joint.sf)
            result[0] = continuous[0] + sizes @ above
        return result

    def _of(self, function: Callable[[Floats], Floats], grid: Floats) -> Floats:
        """The mean and the sd of a function, with the prior's cells cut at this grid."""
        prior = self._prior.on(np.union1d(self._prior.breaks, grid.clip(*self._prior.ends)))

        points = function(np.array(list(self._density.point_masses)))

        def of_block(index: Indices, rows: Kernel) -> Floats:
            def true(run: slice, u: Floats) -> Floats:
                return function(self._link[index[run]].true(u))

            return mean_and_sd_of(true, prior, rows, points)

        return self._for_each_block(2, of_block)

    def _answers(self, grid: Floats, answer: Callable[..., Floats]) -> Floats:
        if answer is Joint.ppf:
            return self._link.true(super()._answers(grid, answer))
        values = super()._answers(self._link.standard(grid), answer)
        return values * self._link.stretch(grid) if answer is Joint.pdf else values


def _drawn_mix(data: Observations, pools: Pools, rng: np.random.Generator) -> Floats:
    """The pools' shares in another sample of rows, or of any clusters."""
    if data.dependence is None or data.clusters is None:
        return rng.dirichlet(pools.totals * data.counts.sum())
    count = cluster_count(data)
    # This shape gives a mean the variance of Student's t, where a shape of 1 would give too little.
    factors = rng.gamma(max(1 - 4 / count, 0.25), size=data.clusters.max() + 1)
    weights = pools.sums((data.counts * factors[data.clusters])[data.counts > 0])
    return weights / weights.sum()


def population(fit: Density, link: Link, weights: Floats) -> Density:
    """The mixture of the fit, moved for each row, with the right mass on each cell."""
    pools, used = _pools(link, weights)
    link = Link(
        link.name, pools.means(link.location[used]), np.exp(pools.means(np.log(link.scale[used])))
    )
    weights = pools.totals

    def cubics_on(cells: Floats) -> tuple[Floats, Floats]:
        """A parabola on each, lowered at the ends if it would dip."""
        x, place = np.unique([*cells, cells.mean(axis=0)], return_inverse=True)
        u = link.standard(x[:, None])
        widths = cells[1] - cells[0]
        each = [fit.cdf(u), fit.sf(u), fit.pdf(u) * link.stretch(x[:, None])]
        below, above, heights = (np.array(each) @ weights)[:, place.reshape(3, -1)]
        # From the tail that does not cancel.
        masses = np.where(below[1] < 0.5, below[1] - below[0], above[0] - above[1])
        means = masses.clip(0) / widths
        both_ends = heights[:2].sum(axis=0).clip(1e-300)
        ends = heights[:2] * np.minimum(3 * means / both_ends, 1)
        middle = np.maximum(3 * means - ends.sum(axis=0), 0)
        cubics = np.array([ends[0], *((ends + 2 * middle) / 3), ends[1]])
        half = _FIRST_HALF @ cubics * widths
        return cubics, np.abs(below[0] + half - below[2]) - _ACCURACY

    shares = special.ndtr(np.linspace(-5, 5, 41))
    u = np.r_[fit.support(), fit.ppf(shares)]
    return approximation(cubics_on, link.spanning(u), None)


def _pools(link: Link, weights: Floats, most: int = _MOST_POOLS) -> tuple[Pools, Mask]:
    """Of the rows that have weight, and which those are."""
    used = weights > 0
    link = link[used]
    unit = np.median(link.scale)
    logs = np.log(link.scale / unit)
    places = (link.location - link.location.min()) / unit

    def keys(factor: float) -> list[Floats]:
        step = _POOLED * factor
        levels = np.round(logs / step)
        return [np.round(places / np.exp(levels * step) / step), levels]

    return Pools.at_most(most, keys, weights[used] / weights.sum()), used
