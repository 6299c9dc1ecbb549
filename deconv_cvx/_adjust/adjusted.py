"""The result of `adjust`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._adjust.covariates import Column
from deconv_cvx._adjust.links import Link, Name, link_for
from deconv_cvx._adjust.posterior import LinkedPosterior
from deconv_cvx._adjust.regression import Regression
from deconv_cvx._checks.check import Check
from deconv_cvx._distribution.density import Density
from deconv_cvx._distribution.values import Number
from deconv_cvx._inference.posterior import Posterior
from deconv_cvx._input.observations import Observations, observe
from deconv_cvx._input.samples import Intervals, as_intervals
from deconv_cvx._plots.axes import titled
from deconv_cvx._plots.trends import plot_trend
from deconv_cvx._present.fit import Fit
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, FrozenDict, frozen, ignoring_underflow

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Effect(NamedTuple):
    """What a column adds to the location, and to the logarithm of the scale."""

    location: float
    log_scale: float


Effect.__module__ = "deconv_cvx"  # pickles name a class by its module, and this one will not move


@stored("Adjusted")
@dataclass(frozen=True, eq=False, repr=False)
class Adjusted(Density):
    """True values whose location and scale differ by row, made by `adjust`.

    It behaves like a frozen scipy distribution: that of the true value of a random fitted row.

    Attributes
    ----------
    fit : Fit
        That of the standardised values. Its certificate, profile and bootstrap take the location
        and the scale as known.
    """

    fit: Fit
    _data: Observations
    _regression: Regression
    _link: Link

    def __repr__(self) -> str:
        unit = f", unit={self._unit.name!r}" if self._unit and not self._unit.is_number else ""
        lines = [
            f"Adjusted(n={self._data.counts.sum():.10g}, mean={self.mean():.4g}, "
            f"var={self.var():.4g}{unit}, link={self.link!r}, "
            f"certified={self.fit.certificate.certified})"
        ]
        width = max(map(len, self.coefficients))
        lines.append(f"{'':{width}} {'location':>11} {'log scale':>11}")
        lines += [f"{k:{width}} {a:11.4g} {b:11.4g}" for k, (a, b) in self.coefficients.items()]
        return "\n".join(lines)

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
    def coefficients(self) -> Mapping[str, Effect]:
        """By name: for a unit of each number, and for each category against the first.

        They are shrunk towards zero, to predict well. The precision's bends are orthonormal
        curves, which leave its linear coefficient as the overall slope.
        """
        named = self._regression.named()
        return FrozenDict({name: Effect(*each.tolist()) for name, each in named.items()})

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
        density, scalar = replace(self.fit._plain(), _unit=self._unit), False
        if y is None:
            if noise is not None or covariates is not None:
                raise TypeError("noise and covariates describe new observations; pass y too.")
            data, link = self.fit._data, self._link
        else:
            scalar = as_intervals(y) is None and np.ndim(y) == 0
            noise = self._data.shared_noise() if noise is None else noise
            given = observe(
                [y] if scalar else y,
                noise,
                None,
                "omit",
                self._unit,
                variances=self._data.variances,
            )
            if given.groups[0].tabulated or link_for(given) != self.link:
                raise TypeError("noise must be of the kind that was fitted, as the trend is in it.")
            link = self._regression.for_new(given, covariates, y, noise)
            data = link.applied(given).placed((-np.inf, np.inf), np.array(self.fit.support()))
        return LinkedPosterior(density, data, scalar, self.fit._allowance, _link=link)

    @ignoring_underflow
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the rows and the true values against the precision, and return the axes.

        If the rows share one precision, they are drawn against their fitted medians.
        """
        data, regression, used = self._data, self._regression, self._data.counts > 0
        ends = np.array([data.low, data.low if data.high is None else data.high])[:, used]
        y, u = (
            (ends[0] / 2 + ends[1] / 2) / data.divisors[used],
            self.fit.ppf([[0.05], [0.5], [0.95]]),
        )
        value = titled(data.quantity, data.unit)
        if regression.precision is None:
            curves = self._link[used].true(u)
            order = np.argsort(curves[1])
            x, dots = curves[1, order], np.array([curves[1], y])
            return plot_trend(
                ax, (titled("fitted median", data.unit), value), dots, x, curves[:, order], ""
            )
        sizes = np.exp(regression.precisions(data).values[used])
        x = np.geomspace(sizes.min(), sizes.max(), 200)
        curves = regression.along(Column(np.log(x)), self.link).true(u)
        note = ", at average covariates" * bool(regression.covariates)
        unit = data.unit_of_y or (data.unit.exposure if data.unit else None)
        ax = plot_trend(
            ax, (titled(regression.precision, unit), value), np.array([sizes, y]), x, curves, note
        )
        ax.set_xscale("log")
        return ax
