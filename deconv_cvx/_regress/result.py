"""The result of a regression."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import interpolate, special

from deconv_cvx._adjust.design import (
    Term,
    as_arguments,
    design_of,
    effects_of,
    named_effects,
    new_columns,
    rows_in,
    warn_if_unpaired,
)
from deconv_cvx._api.fit import Fit
from deconv_cvx._axes import Canvas, titled
from deconv_cvx._data.clusters import Clusters, clusters_of, size_in_words
from deconv_cvx._distribution.density import Band
from deconv_cvx._inference.posterior import Posterior
from deconv_cvx._inference.sandwich import Covariance, variances_of
from deconv_cvx._input.arguments import probability
from deconv_cvx._input.columns import Column
from deconv_cvx._input.labels import labels_of
from deconv_cvx._numerics.sums import transformed
from deconv_cvx._outer.estimate import SCORES, Estimate
from deconv_cvx._plots import plot_regression
from deconv_cvx._regress.sample import OutcomePosterior, Sample
from deconv_cvx._storage import stored
from deconv_cvx._tables import Named, as_keywords, frame, html
from deconv_cvx._types import Axes, Floats, ignoring_underflow


class Prediction(NamedTuple):
    """The outcome's expected value at each true value, and a pointwise band for that."""

    mean: Any
    interval: Band[Any]


Prediction.__module__ = "deconv_cvx"  # pickles name a class by its module, and this will not move


@stored("Curve")
class Curve:
    """θ, and its moves to each of the `SCORES` along the `path` of the leading coefficient.

    `covariance` is what is left beside that path. Both take the rows as independent. For clusters,
    each score is stretched by the ratio of the `robust` standard error to the `modelled` one.
    """

    theta: Floats
    path: Floats
    covariance: Floats
    robust: Covariance | None = None
    modelled: Floats | None = None

    @classmethod
    def of(cls, theta: Floats, covariance: Floats, sample: Sample) -> Self:
        """For a parabola, with the usual allowance in τ for the coefficients that were fitted."""
        if sample.outcome.gaussian:
            count = sample.data.stated_counts.sum()
            factor = count / (count - len(theta) + 1)
            factors = np.append(np.ones(len(theta) - 1), factor)
            theta = theta * factors
            covariance = covariance * np.outer(factors, factors) * factor
        k = sample.leading
        step = covariance[k] / covariance[k, k] ** 0.5
        return cls(theta, np.outer(step, SCORES), covariance - np.outer(step, step))

    def widened(self, extra: Floats) -> Self:
        """With the covariance that comes from something estimated beforehand."""
        curve = replace(self, covariance=self.covariance + extra)
        if self.robust is None or self.modelled is None:
            return curve
        robust = replace(self.robust, matrix=self.robust.matrix + extra)
        return replace(curve, robust=robust, modelled=self.modelled + extra)

    def linear(self, rows: Floats, scores: Floats) -> Floats:
        """Combinations of the first coefficients, each at these normal scores."""
        size = rows.shape[1]
        scores = self._stretched(rows, scores)
        signs = np.sign(scores)
        path = interpolate.make_interp_spline(SCORES, self.path[:size].T, k=1)
        moves = np.einsum("dsrk,rk->dsr", path([scores, -scores]), rows)
        along = np.max(signs * moves, axis=0).clip(0)
        variances = variances_of(rows, self.covariance)
        return rows @ self.theta[:size] + signs * np.sqrt(along**2 + scores**2 * variances)

    def _stretched(self, rows: Floats, scores: Floats) -> Floats:
        """The scores, along the first axis, that allow for any clusters in each combination."""
        if self.robust is None or self.modelled is None:
            return scores[:, None]
        ratios = variances_of(rows, self.robust.matrix) / variances_of(rows, self.modelled)
        return self.robust.student_scores(rows, scores) * np.sqrt(ratios)


@stored("Regressed")
class Regression:
    """An outcome's dependence on the true value, made by `regress`. It prints as a table.

    Attributes
    ----------
    fit : Fit
        The certified distribution of x over the rows, from y alone, with the adaptive penalty.
    """

    fit: Fit
    _curves: tuple[Curve, Curve]  # the corrected one, and the naive one
    _terms: tuple[Term, ...]
    _posterior: OutcomePosterior
    _outcome: Column

    def __repr__(self) -> str:
        sample, naive = self._posterior._sample, self.naive
        width = max(map(len, naive))
        size = as_keywords(size_in_words(sample.data))
        lines = [
            f"Regression({size}, family={sample.outcome.family!r})",
            f"{'':{width}} {'estimate':>10} {'se':>9} {'95% interval':>22} {'naive':>10} {'se':>9}",
        ]
        for name, each in self.coefficients.items():
            ends = "{:.4g} to {:.4g}".format(*each.interval())
            plain = f"{naive[name].value:10.4g} {naive[name].se:9.3g}"
            lines.append(f"{name:{width}} {each.value:10.4g} {each.se:9.3g} {ends:>22} {plain}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return html(repr(self).splitlines()[0], self.naive, self._columns(0.95))

    @property
    def clusters(self) -> Clusters | None:
        """As `Fit.clusters`, for y alone. The intervals allow for the outcome's correlation too."""
        return clusters_of(self._posterior._sample.data)

    def to_frame(self, confidence: float = 0.95) -> Any:
        """A pandas data frame of the coefficients with their intervals, beside the naive ones."""
        return frame(self._columns(confidence), list(self.naive))

    def _columns(self, confidence: float) -> dict[str, list[float]]:
        naive = self.naive._columns(confidence)
        beside = {"naive": naive["value"], "naive_se": naive["se"]}
        return self.coefficients._columns(confidence) | beside

    @property
    def coefficients(self) -> Named[Estimate]:
        """By name: "intercept", "x", "x^2" and so on, the covariates, and any "scatter".

        They are on the scale of the logit or the logarithm for those families. A category is
        compared with the first. The scatter is a Gaussian outcome's sd about the curve.
        """
        return self._named(self._curves[0])

    @property
    def naive(self) -> Named[Estimate]:
        """The same from an ordinary regression, which takes y for the true value."""
        return self._named(self._curves[1])

    def predict(self, x: ArrayLike, covariates: Any = None, confidence: float = 0.95) -> Prediction:
        """The outcome's mean, probability or rate at the true values `x`, with a band.

        Parameters
        ----------
        x : array_like
            True values, and not measurements.
        covariates : optional
            The fitted columns, each with one value or one for each x. The default is their means.
            One x may also go with several rows of them.
        confidence : float
            That of the band, which is for the mean and not for a new outcome.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> rng = np.random.default_rng(0)
        >>> x = rng.normal(size=500)
        >>> result = dc.regress(rng.normal(2 * x), rng.normal(x, 0.5), scipy.stats.norm(scale=0.5))
        >>> mean, (low, high) = result.predict(1.0)
        >>> print(low < 2 < high)
        True
        """
        return self._predicted(self._curves[0], x, covariates, confidence)

    def posterior(self) -> Posterior[Floats]:
        """Each row's true value, given its y, its covariates and its outcome.

        It takes the fitted density and coefficients as known, but for a Gaussian outcome it adds
        the curve's usual error to the scatter.
        """
        return self._posterior

    @ignoring_underflow
    def plot(
        self,
        ax: Axes | None = None,
        *,
        confidence: float = 0.95,
        log: bool = False,
        label: str | None = None,
        color: Any = None,
    ) -> Axes:
        """Draw the rows, the naive curve, and the corrected one with its band; return the axes.

        Rows whose outcome is only a limit are not drawn. The other options are as for `Fit.plot`.
        """
        sample, outcome = self._posterior._sample, self._outcome
        data, used = sample.data, sample.data.counts > 0
        if sample.outcome.ends is not None:  # a limit would pass for a value
            used &= np.isfinite(sample.outcome.ends).all(axis=0)
        canvas = Canvas.of(ax, log, label, color)
        ends = canvas.view(self.fit.ppf, self.fit.cdf(0.0)).clip(*self.fit.ppf([1e-3, 1 - 1e-3]))
        x = canvas.grid(ends[0], ends[1], 200)
        (mean, band), (naive, _) = (self._predicted(c, x, None, confidence) for c in self._curves)
        rows = np.array([data.outline.centres, outcome.values, data.counts])[:, used]
        grouped = sample.outcome.family == "binomial"
        name = "probability of " * grouped + (outcome.name or "outcome")
        names = titled(data.quantity, data.unit), titled(name, outcome.unit)
        note = ", at average covariates" * bool(self._terms)
        labels = f"corrected{note}", f"its {confidence:.0%} band"
        return plot_regression(canvas, names, rows, grouped, x, (mean, *band, naive), labels)

    @ignoring_underflow
    def _predicted(self, curve: Curve, x: Any, covariates: Any, confidence: float) -> Prediction:
        sample, points = self._posterior._sample, self.fit._read(x)
        z = special.ndtri((1 + probability(confidence, "confidence")) / 2)
        count = 1 if covariates is None else rows_in(self._terms, covariates)
        if count > 1 and points.size == 1:
            points, x = np.full(count, points.item()), None
        elif count not in (1, points.size):
            raise ValueError(
                f"covariates has {count} rows, but x has {points.size} values; pass one row, one "
                "x, or as many of each."
            )
        design: Floats = np.eye(1, sample.design.shape[1]).repeat(points.size, axis=0)
        if covariates is not None:
            every = np.ones(points.size, dtype=bool)
            columns = new_columns(self._terms, covariates, every, x, None)
            warn_if_unpaired(as_arguments(columns), {"x": labels_of(x)})
            design = design_of(self._terms, columns, every)
        eta = curve.linear(sample.regressors(design, points.ravel()), np.array([0, -z, z]))
        values = sample.outcome.centre + sample.outcome.spread * sample.outcome.mean(eta)
        mean, low, high = values.reshape(3, *points.shape)
        return Prediction(mean, Band(low, high))

    def _named(self, curve: Curve) -> Named[Estimate]:
        sample = self._posterior._sample
        axes = np.eye(len(curve.theta))
        size, outcome = sample.design.shape[1], sample.outcome
        rest = named_effects(self._terms, effects_of(self._terms, axes[:size]))
        own = np.vstack([rest.pop("intercept"), axes[size : size + sample.degree]])
        raw = transformed(np.eye(len(own)), sample.scaled(np.zeros(1)), np.r_[1 / sample.spread])
        names = ["intercept", "x", *(f"x^{k}" for k in range(2, len(own)))]
        rows = dict(zip(names, raw.T @ own, strict=True)) | rest
        rows |= {"scatter": axes[-1]} if outcome.gaussian else {}
        values = curve.linear(np.array(list(rows.values())), np.append(0, SCORES))
        if outcome.gaussian:
            values[:, -1] = np.sqrt(values[:, -1].clip(0))
        values = outcome.spread * values + outcome.centre * np.eye(len(rows))[0]
        pairs = zip(rows, values.T, strict=True)
        return Named({name: Estimate._of(each[0], each[1:]) for name, each in pairs})
