"""Intervals from many distributions: what `Draws` and `Bootstrap` share, and `Draws` itself."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._axes import Canvas, DrawnBand
from deconv_cvx._data.observations import Observations
from deconv_cvx._distribution.density import Band, Density, band_of_q, band_of_x
from deconv_cvx._distribution.derived import of_cells
from deconv_cvx._distribution.expectation import quadrature, values_of
from deconv_cvx._distribution.monotone import Monotone
from deconv_cvx._exceptions import warn
from deconv_cvx._inference.conditioning import Conditioning, masses_on
from deconv_cvx._inference.posterior import Posterior
from deconv_cvx._inference.sampler import Sampler, sampled_masses
from deconv_cvx._inference.smoothing import Averages
from deconv_cvx._inference.unshrunk import Population
from deconv_cvx._input.arguments import Function, probability
from deconv_cvx._input.columns import as_floats
from deconv_cvx._input.units import Unit
from deconv_cvx._parallel import Map
from deconv_cvx._plots import plot_fit
from deconv_cvx._storage import stored
from deconv_cvx._tables import as_percent
from deconv_cvx._types import Axes, Floats, frozen, ignoring_underflow

# An equal-tailed interval cannot hold an sd of 0. One whose lower end is this share of the median
# belongs to a posterior that is still high at 0.
_NEAR_ZERO = 0.25
# A function is tabulated from so many even steps, beside the fit's own knots. Its accuracy is less
# than for one fit, as every draw has the table's cells.
_STEPS, _ACCURACY = 50, 1e-7
# It stands for an infinite value in a sort, and differences with it do not overflow.
_HUGE = 1e300


class Ensemble:
    """Pointwise percentile intervals over the `_refits`, which vary about the `_estimate`."""

    _estimate: Density
    _data: Observations | None  # none once the values are on another scale
    _refits: tuple[Density, ...]

    def values(self, statistic: Callable[[Any], ArrayLike]) -> Floats:
        """Any function of a distribution, for each one in turn, along the first axis.

        The difference between the values of two groups is that of their difference.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> groups = np.random.default_rng(0).normal([[0], [1]], size=(2, 200))
        >>> fits = [dc.deconvolve(y, scipy.stats.norm(scale=0.5)) for y in groups]
        >>> a, b = (fit.draws(50, rng=k).values(lambda d: d.mean()) for k, fit in enumerate(fits))
        >>> print(np.quantile(b - a, 0.05) > 0.5)
        True
        """
        return values_for(statistic, self._refits)

    def interval(
        self, statistic: Callable[[Any], ArrayLike], confidence: float = 0.95
    ) -> Band[Any]:
        """An equal-tailed interval for any function of a distribution, as in `values`.

        An end is infinite if the statistic is infinite that often.

        Warns
        -----
        DataWarning
            If the statistic is ever NaN, which makes both ends NaN. This and every other interval
            also warn if there are too few distributions for the confidence, as 38 are for 95%.
        """
        return interval_of(self.values(statistic), confidence)

    def _interval(self, statistic: Callable[[Any], ArrayLike], confidence: float) -> Band[Any]:
        """For a statistic that is NaN only where the caller's argument is."""
        share = probability(confidence, "confidence")
        return _band(self.values(statistic), share)

    @band_of_x
    def pdf(self, x: ArrayLike, confidence: float = 0.95) -> Band[Any]:
        """A band for the density at `x`."""
        return self._interval(lambda d: d.pdf(x), confidence)

    @band_of_x
    def pmf(self, x: ArrayLike, confidence: float = 0.95) -> Band[Any]:
        """An interval for the share at the point mass `x`; zero at places that the fit lacks."""
        at = self._estimate._read(x)
        return self._interval(
            lambda d: sum((m * (at == a) for a, m in d._masses), 0 * np.sign(at)), confidence
        )

    @band_of_x
    def cdf(self, x: ArrayLike, confidence: float = 0.95) -> Band[Any]:
        """A band for the share of true values at or below `x`."""
        return self._interval(lambda d: d.cdf(x), confidence)

    @band_of_x
    def sf(self, x: ArrayLike, confidence: float = 0.95) -> Band[Any]:
        """An interval for the share of true values above `x`."""
        return self._interval(lambda d: d.sf(x), confidence)

    @band_of_q
    def ppf(self, q: ArrayLike, confidence: float = 0.95) -> Band[Any]:
        """An interval for the quantile `q`."""
        return self._interval(lambda d: d.ppf(q), confidence)

    def median(self, confidence: float = 0.95) -> Band[float]:
        """An interval for the median."""
        return self.ppf(0.5, confidence)

    def mean(self, confidence: float = 0.95) -> Band[float]:
        """An interval for the mean."""
        return self._interval(Density.mean, confidence)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        confidence: float = 0.95,
        log: bool = False,
        label: str | None = None,
        color: Any = None,
    ) -> Axes:
        """Draw the fit as `Fit.plot` does, with a band for its density, and return the axes.

        The band of `Draws` is for the density's average over a short window around each point. It
        is smoother and narrower than that of `pdf`, which allows for detail that the noise hides.
        """
        band = self._drawn_band(probability(confidence, "confidence"))
        return plot_fit(self._estimate, self._data, Canvas.of(ax, log, label, color), band)

    def _drawn_band(self, confidence: float) -> DrawnBand:
        ends = partial(self.pdf, confidence=confidence)
        return DrawnBand(ends, f"{as_percent(confidence)} pointwise band")

    @ignoring_underflow
    def transform(self, func: Callable[[float], float]) -> Self:
        """The same for a monotone function of the true value, as in `Fit.transform`.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> logs = np.random.default_rng(0).normal(2, 0.5, 500)
        >>> draws = dc.deconvolve(logs, scipy.stats.norm(scale=0.2)).draws(50, rng=0)
        >>> low, high = draws.transform(np.exp).mean()
        >>> print(7 < low < high < 9)
        True
        """
        # One table serves them all, so it must reach as far as any.
        ends = np.array([each.support() for each in self._refits])
        breaks = np.linspace(ends.min(), ends.max(), _STEPS)
        breaks = np.union1d(breaks, self._estimate._breaks)
        return self._moved(
            Monotone.of(func, breaks, self._usual, self._estimate.median(), _ACCURACY), func
        )

    @property
    def _usual(self) -> Density:
        return self._estimate

    def _moved(self, table: Monotone, func: Any) -> Self:
        refits = tuple(each._moved(table) for each in self._refits)
        record = cast(Any, self)
        return replace(record, _estimate=self._estimate._moved(table), _refits=refits, _data=None)


def check_statistic(statistic: Any) -> None:
    if not callable(statistic):
        raise TypeError(
            f"statistic must be a function of a distribution, not {statistic!r}; pass one such "
            "as lambda d: d.sf(3)."
        )


def values_for(statistic: Callable[[Any], ArrayLike], distributions: Iterable[Any]) -> Floats:
    check_statistic(statistic)
    return np.array(
        [as_floats(statistic(d), "statistic's value", flags=True) for d in distributions]
    )


def interval_of(values: Floats, confidence: float) -> Band[Any]:
    """The equal-tailed one of a statistic's values, which run along the first axis."""
    share = probability(confidence, "confidence")
    lost = np.isnan(values).reshape(len(values), -1).any(axis=1)
    if lost.any():
        warn(
            f"statistic is NaN for {lost.sum():,} of the {len(values):,} distributions, so its "
            "interval is NaN. Define it for all of them, or see which fail with values()."
        )
    return _band(values, share)


def _band(values: Floats, confidence: float) -> Band[Any]:
    tail = (1 - confidence) / 2
    needed = math.ceil(round(1 / tail, 6)) - 1
    if len(values) < needed:
        reached = (len(values) - 1) / (len(values) + 1)
        warn(
            f"{len(values):,} distributions are too few for confidence={confidence:.10g}, as their "
            f"whole range has a confidence of only {reached:.4g}. Draw at least {needed:,}, or "
            "ask for less confidence."
        )
    return Band(*_percentiles(values, [tail, 1 - tail]))


def _percentiles(values: Floats, shares: ArrayLike) -> Floats:
    """Along the first axis. One that lies next to an infinite value is that value."""

    def of(values: Floats) -> Floats:
        # Weibull's positions give the nominal coverage however few the values.
        return np.quantile(values, np.asarray(shares), axis=0, method="weibull")

    infinite = np.isinf(values)
    if not infinite.any():
        return of(values)
    signs = of(np.sign(values) * infinite)
    finite = np.nan_to_num(values, nan=np.nan, posinf=_HUGE, neginf=-_HUGE)
    return np.where(np.abs(signs) > 0, np.copysign(np.inf, signs), of(finite))


@stored("Drawn")
class Drawn(Density):
    """One population. Like a fit, it has `seen` and `share_seen`."""

    _seen: Density | None = None
    share_seen: float = 1.0

    @property
    def seen(self) -> Density:
        """The distribution of the true values among the rows that would be recorded."""
        return self._seen or self

    def _moved(self, func: Monotone) -> Drawn:
        seen = self._seen and self._seen._moved(func)
        return Drawn(**vars(super()._moved(func)), _seen=seen, share_seen=self.share_seen)


@stored("Draws")
class Draws(Ensemble):
    """Populations that the data cannot tell apart, made by `Fit.draws` or `Adjusted.draws`.

    Each method returns a ``(low, high)`` pair with the shape of its argument. The intervals are
    pointwise, and allow for sampling and for the bias of smoothing. Those for the height of a sharp
    peak are too low. Each population has scipy's methods, `point_masses`, `seen` and `share_seen`.

    Attributes
    ----------
    predictive : distribution
        That of a new true value, with scipy's methods: the mean of the populations.
    """

    predictive: Density
    _estimate: Density
    _data: Observations | None
    _refits: tuple[Density, ...]
    _noise: float  # its usual width, which no sd near 0 exceeds
    _prior: Any  # a fit whose posteriors have the predictive distribution for their prior
    _functions: tuple[Function, ...] = ()  # by which its posteriors are then transformed
    _untransformed: Population | None = None  # the `_population` from before any of those

    def __repr__(self) -> str:
        return f"Draws({len(self):,} populations)"

    def __len__(self) -> int:
        return len(self._refits)

    def std(self, confidence: float = 0.95) -> Band[float]:
        """An interval for the standard deviation. It starts at 0 if the draws reach there."""
        share = probability(confidence, "confidence")
        values = self.values(Density.std)
        low, high = _band(values, share)
        median, most = _percentiles(values, [0.5, share])
        near_zero = min(_NEAR_ZERO * median, self._noise)
        if not low < near_zero:
            return Band(low, high)
        if self.predictive.point_masses:
            # Draws that are all point mass say that the sd may be zero, and not how large it is.
            (most,) = _percentiles(values[values >= near_zero], [(1 + share) / 2])
        return Band(0.0, most)

    def var(self, confidence: float = 0.95) -> Band[float]:
        """An interval for the variance: the square of that for the standard deviation."""
        low, high = self.std(confidence)
        return Band(low**2, high**2)

    def expect(self, func: Callable[[float], float], confidence: float = 0.95) -> Band[float]:
        """An interval for the mean of `func`, which takes one true value and may jump."""
        x, weights = quadrature(func, self.predictive._pieces.breaks)
        values = values_of(func, x)
        points = values_of(func, np.array(list(self.predictive.point_masses)))
        return self._interval(
            lambda d: d.pdf(x) @ (weights * values) + points @ list(d.point_masses.values()),
            confidence,
        )

    def share_seen(self, confidence: float = 0.95) -> Band[float]:
        """An interval for `Fit.share_seen`, supposing that no mass lies beyond the support."""
        return self._interval(lambda d: d.share_seen, confidence)

    def posterior(self, y: Any = None, **rows: Any) -> Posterior[Any]:
        """The fit's `posterior`, with its arguments, and with its uncertainty carried through.

        The prior is `predictive`, with twice the fit's allowance for tails.
        """
        posterior: Posterior[Any] = self._prior.posterior(y, **rows)
        posterior = replace(posterior, _population=self._population)
        for func in self._functions:
            posterior = posterior.transform(func.call)
        return posterior

    @cached_property
    def _population(self) -> Population | None:
        """On the scale on which the rows were fitted."""
        if self._functions:
            return self._untransformed
        means = [each.mean() for each in (self._estimate, *self._refits)]
        return Population(self.predictive, frozen(means))

    @ignoring_underflow
    def _drawn_band(self, confidence: float) -> DrawnBand:
        averages, heights = Averages.of(self.predictive, self._refits)
        band = _band(heights, confidence)

        def ends(x: Floats) -> list[Floats]:
            return [averages.curve(end, x) for end in band]

        return DrawnBand(ends, f"{as_percent(confidence)} pointwise band of the local average")

    @property
    def _usual(self) -> Density:
        return self.predictive

    def _moved(self, table: Monotone, func: Any) -> Self:
        around_median = self.predictive.median() + self._noise * np.r_[-0.5, 0.5]
        noise = np.ptp(table(around_median))
        return replace(
            super()._moved(table, func),
            predictive=self.predictive._moved(table),
            _noise=float(noise),
            _untransformed=self._population,
            _functions=(*self._functions, Function(func, "transform's func")),
        )


def populations(
    samplers: list[Sampler],
    size: int,
    rng: np.random.Generator,
    workers: int | Map,
    progress: bool,
    unit: Unit | None,
) -> list[Drawn]:
    """The mean of so many populations, and then each. They come from all the samplers alike."""
    found = list(zip(samplers, sampled_masses(samplers, size, rng, workers, progress), strict=True))
    each = [_population(sampler, p, unit) for sampler, masses in found for p in masses]
    means = [_population(sampler, masses.mean(axis=0), unit) for sampler, masses in found]
    conditioning = samplers[0].conditioning
    if len(means) == 1:
        return [*means, *each]
    edges = np.concatenate([mean._pieces.breaks for mean in means])
    edges = np.unique(np.quantile(edges, np.linspace(0, 1, 2 * len(edges) // len(means))))

    def mixed(parts: list[Any]) -> Density:
        domain = samplers[0].domain
        masses = np.mean([masses_on(edges, d._pieces) for d in parts], axis=0)
        return of_cells(edges, masses, domain.free, domain.points, unit)

    whole, seen = mixed(means), mixed([d.seen for d in means])
    if conditioning:
        whole = _on_cells(conditioning, conditioning.applied(whole._pieces), unit)
    share = float(np.mean([d.share_seen for d in means]))
    # In their own order, the draws of two groups would pair like parameters with like.
    return [
        Drawn(**vars(whole), _seen=seen, share_seen=share),
        *(each[k] for k in rng.permutation(size)),
    ]


def _population(sampler: Sampler, p: Floats, unit: Unit | None) -> Drawn:
    grid: Sampler | Conditioning = sampler
    if sampler.conditioning:
        grid = sampler.conditioning
        p = grid.applied(_on_cells(sampler, p, unit)._pieces)
    cells, whole = grid.cells, _on_cells(grid, p, unit)
    if not cells.selective:
        return Drawn(**vars(whole))
    seen = _on_cells(grid, p * cells.selection(p), unit)
    share = 1 / float(cells.shares @ (1 / (cells.recorded @ p)))
    return Drawn(**vars(whole), _seen=seen, share_seen=min(share, 1.0))


def _on_cells(grid: Sampler | Conditioning, p: Floats, unit: Unit | None) -> Density:
    edges, domain = grid.cells.edges, grid.domain
    return of_cells(edges, p, domain.free_at(edges), domain.points, unit)
