"""The distribution of each true value, given its observation and the fitted density."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._data.observations import Observations
from deconv_cvx._distribution.density import Density
from deconv_cvx._distribution.values import Band, Number, Value
from deconv_cvx._inference.bayes import Allowance, Joint, answered, mean_and_sd
from deconv_cvx._input.arguments import generator, outer_share
from deconv_cvx._input.columns import as_floats
from deconv_cvx._kernels.base import Kernel, has_atoms, in_order
from deconv_cvx._kernels.interpolation import interpolated, once_each
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, ignoring_underflow


@stored("Posterior")
@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Generic[Value]):
    """One distribution for each observation, made by `Fit.posterior`.

    Results are in the order of the observations. They are NaN for a row that was omitted as
    missing, and for one that no value in the support can have produced.
    """

    _density: Density
    _data: Observations
    _scalar: bool = False
    _allowance: Allowance | None = None

    def __repr__(self) -> str:
        return f"Posterior({len(self._data):,} rows)"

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
        return self._broadcast(self._density._read(x), "x", Joint.pdf)

    def pmf(self, x: ArrayLike) -> Value | Floats:
        """The probability that each true value is exactly `x`, which broadcasts with the rows.

        That is zero but at a point mass, or where the posterior is discrete, as under `pdf`.
        """
        return self._broadcast(self._density._read(x), "x", Joint.pmf)

    def lfsr(self) -> Value:
        """The local false sign rate: the probability that the likelier sign is wrong, as 0 is."""
        below, at, above = np.array([self.cdf(0), self.pmf(0), self.sf(0)])
        return cast(Value, np.minimum(below, at + above))

    def qvalue(self, null: ArrayLike = 0.0) -> Value:
        """The false discovery rate of declaring each row, and all that are less likely null.

        So the rows with ``qvalue() <= 0.1`` are the most that can be declared at a rate of 10%.
        It is the mean of ``pmf(null)`` over those rows, by their weights. Ties share one value.

        Parameters
        ----------
        null : float
            The place of no effect, which must be one of the fit's point masses.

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
        return self._running_mean(self.pmf(place))

    def svalue(self) -> Value:
        """As `qvalue`, but the rate of wrong signs: the mean of `lfsr` over the rows declared."""
        return self._running_mean(self.lfsr())

    def cdf(self, x: ArrayLike) -> Value | Floats:
        """The probability that each true value is at most `x`, which broadcasts with the rows."""
        return self._broadcast(self._density._read(x), "x", Joint.cdf)

    def sf(self, x: ArrayLike) -> Value | Floats:
        """The probability that each true value is above `x`, which broadcasts with the rows."""
        return self._broadcast(self._density._read(x), "x", Joint.sf)

    def ppf(self, q: ArrayLike) -> Value | Floats:
        """Each true value's quantile `q`, which broadcasts with the rows; NaN outside [0, 1]."""
        shares = as_floats(q, "q")
        return self._broadcast(np.where(abs(shares - 0.5) > 0.5, np.nan, shares), "q", Joint.ppf)

    @overload
    def interval(self, confidence: Number = ...) -> Band[Value]: ...
    @overload
    def interval(self, confidence: ArrayLike) -> Band[Floats]: ...
    def interval(self, confidence: ArrayLike = 0.95) -> Band[Any]:
        """Equal-tailed intervals for the true values. `confidence` broadcasts with the rows."""
        tail = self._spread(outer_share(confidence), "confidence")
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

    def _running_mean(self, probabilities: Any) -> Any:
        """Each row's mean of the probabilities that are at most its own."""
        result = np.array(probabilities, ndmin=1)
        known = ~np.isnan(result)
        levels, kind = np.unique(result[known], return_inverse=True)
        weights = np.bincount(kind, self._data.counts[known])
        sums, totals = (weights * levels).cumsum(), weights.cumsum()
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
        centres = np.concatenate([rows.outline.centres for _, rows in self._data.parts()])
        return self._allowance.mixed_with(self._density._pieces, centres)

    @ignoring_underflow
    def _for_each_block(self, size: int, answer: Callable[[Indices, Kernel], Floats]) -> Floats:
        """`size` answers for each row, in the caller's order, from sorted blocks of them."""
        result = np.full((size, len(self._data)), np.nan)
        for index, rows in self._data.parts():
            order = in_order(rows)
            result[:, index[order]] = answer(index[order], self._data.recorded(rows[order]))
        return result

    @cached_property
    def _moments(self) -> Floats:
        summary = partial(mean_and_sd, self._prior)
        return self._for_each_block(2, lambda _, rows: interpolated(summary, rows))

    def _answers(self, grid: Floats, answer: Callable[..., Floats]) -> Floats:
        def for_block(index: Indices, rows: Kernel) -> Floats:
            if (grid == grid[:, :1]).all():
                same = partial(answered, self._prior, answer, grid[:, :1])
                smooth = answer is Joint.ppf and not self._prior.point_masses
                return interpolated(same, rows) if smooth else once_each(same, rows)
            return answered(self._prior, answer, grid[:, index], rows)

        return self._for_each_block(len(grid), for_block)
