"""The result of a deconvolution."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._api.json_format import Contents
from deconv_cvx._api.portable import PortableFit
from deconv_cvx._api.reporting import Findings, about_cross_validation, about_extra_peaks
from deconv_cvx._axes import Canvas
from deconv_cvx._certificate.verdict import Certificate
from deconv_cvx._checks.misfit import Check, check_of
from deconv_cvx._data.clusters import Clusters, clusters_of, size_in_words
from deconv_cvx._data.observations import Observations
from deconv_cvx._data.reading import Precedent, noise_for_new_rows
from deconv_cvx._data.truncation import Truncation
from deconv_cvx._distribution.density import Density, Number, of_y, pointwise
from deconv_cvx._distribution.derived import among_recorded, predicted
from deconv_cvx._inference.bootstrap import Bootstrap, bootstrap, with_other_errors
from deconv_cvx._inference.draws import Draws, populations
from deconv_cvx._inference.posterior import Allowance, Posterior
from deconv_cvx._inference.profile import UNDERSMOOTHING, Profile, warns_of_bare_lam
from deconv_cvx._inference.report import FitSummary, draws_needed
from deconv_cvx._inference.sampler import Sampler
from deconv_cvx._input.arguments import generator, whole_number
from deconv_cvx._input.columns import as_floats, made_whole
from deconv_cvx._input.intervals import Intervals
from deconv_cvx._limits import MAX_DRAWS
from deconv_cvx._model.domain import Domain, Shape
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import UNIFORM, Penalty
from deconv_cvx._model.selection import SelectionFunction
from deconv_cvx._model.subject_to import ConstraintResult
from deconv_cvx._noise.unknown import Unknown
from deconv_cvx._outer.estimate import Estimate
from deconv_cvx._outer.family import placed
from deconv_cvx._outer.null import StatedNull
from deconv_cvx._parallel import Map
from deconv_cvx._plots import plot_diagnostics, plot_fit
from deconv_cvx._refine.loop import Round
from deconv_cvx._storage import stored
from deconv_cvx._tables import Named, as_keywords, html
from deconv_cvx._tune.choice import LamSelection
from deconv_cvx._types import Axes, Floats, ignoring_underflow

_MASSES_SHOWN = 5
# The draws of replicates beside point masses choose among so many versions of their noise.
_RESAMPLED_NOISES = 20


@stored("Fit")
class Fit(Density):
    """A deconvolved density, made by `deconvolve`. It behaves like a frozen scipy distribution.

    Attributes
    ----------
    spline : scipy.interpolate.BSpline
        The density, in the data's units. Beside point masses, it is the continuous part.
    point_masses : mapping
        The share of the true values at each place that was given.
    lam : float
        The penalty, in the data's units to the fifth power.
    penalty : Penalty
        Its weight ρ. With `lam`, it gives the same fit again.
    shape : object from `deconv_cvx.shapes`, or None
        The shape that was imposed, with the mode that was found.
    subject_to : tuple of ConstraintResult
        For each `Moment` and `Cdf` that was given, its value, its multiplier and whether it binds.
    objective : float
        J, which is ``-log_likelihood + lam * roughness``.
    log_likelihood : float
        Summed over the observations.
    roughness : float
        The integral of ρ times the squared second derivative. If rows can be lost, it is that of
        the density over the probability of being recorded.
    solver : str
        What produced the coefficients, such as "clarabel", or "clarabel+newton" for large data.
    certificate : Certificate
        What has been proved about the density.
    refinement : tuple of Round
        The knots, points, worst violation and gap of each round.
    selection : LamSelection or None
        The search for `lam`; None if it was given.
    share_seen : float
        The share of the population that would be recorded: 1, unless there is a `Truncation` or
        an efficiency. It is then an extrapolation, so report ``draws().share_seen()`` with it.
    """

    lam: float
    objective: float
    log_likelihood: float
    roughness: float
    solver: str
    certificate: Certificate
    refinement: tuple[Round, ...]
    selection: LamSelection | None
    _data: Observations
    _domain: Domain
    penalty: Penalty = UNIFORM
    shape: Shape | None = None
    _allowance: Allowance | None = None  # fits stored in format 1 answer as they did, without one
    share_seen: float = 1.0
    _adaptive: bool = False
    _mode_found: bool = False
    _parameters: tuple[tuple[str, Estimate], ...] = ()
    _alternatives: tuple[Observations, ...] = ()  # the rows, at other values of those
    subject_to: tuple[ConstraintResult, ...] = ()
    _free: Density | None = None  # the fit without those, if any binds
    _foreign: bool = False  # whether it is from a `Formulation` that the caller changed

    def __repr__(self) -> str:
        return f"Fit({as_keywords(self._parts())})"

    def _repr_html_(self) -> str:
        parts = self._parts()
        return html("Fit", parts, {"": parts.values()})

    def _parts(self) -> dict[str, Any]:
        low, high = self.support()
        mean = self.mean()
        # Enough digits to tell the ends apart, however far they are from zero.
        sd = abs(self.var()) ** 0.5 or 1
        sds_from_zero = max(abs(mean) / sd, 1)
        digits = 4 + int(np.log10(sds_from_zero))
        masses = [f"{place:.{digits}g}: {mass:.3g}" for place, mass in self._masses]
        masses[_MASSES_SHOWN:] = ["..."] * (len(masses) > _MASSES_SHOWN)
        penalty = (
            "adaptive" if self._adaptive else "uniform" if self.penalty == UNIFORM else self.penalty
        )
        estimates = [f"{name}: {each.value:.4g} ± {each.se:.2g}" for name, each in self._parameters]
        stationary = " (stationary only)" * self.certificate.tangent
        parts = size_in_words(self._data) | {
            "mean": f"{mean:.{digits}g}",
            "var": f"{self.var():.4g}",
            "support": f"({low:.{digits}g}, {high:.{digits}g})",
            "unit": self._unit and not self._unit.is_number and repr(self._unit.name),
            "point_masses": masses and f"{{{', '.join(masses)}}}",
            "shape": self.shape,
            "subject_to": [each.constraint for each in self.subject_to],
            "share_seen": self._data.truncation and f"{self.share_seen:.2g} (extrapolated)",
            "parameters": self._parameters and f"{{{', '.join(estimates)}}}",
            "penalty": repr(penalty),
            "lam": f"{self.lam:.3g}",
            "solver": repr(self.solver),
            "gap": f"{self.certificate.gap:.1e}",
            "certified": str(self.certificate.certified) + stationary,
        }
        return {name: text for name, text in parts.items() if text}

    @ignoring_underflow
    def summary(self, *, confidence: float = 0.95, rng: Any = None) -> FitSummary:
        """One table to report: the main statistics with their intervals, and what to beware of.

        It has the mean, sd, quartiles, point masses and parameters, the share of the observed
        variance that is real, and the range of a new true value. Below those are the verdicts of
        the certificate and of `check`, and any notes.

        Parameters
        ----------
        confidence : float
            That of the intervals, which come from `draws`.
        rng : int or numpy.random.Generator, optional
            The source of randomness. The same seed gives the same table.

        Returns
        -------
        FitSummary
            Print it, or call its ``to_frame()``.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> y = np.random.default_rng(0).normal(scale=1.25**0.5, size=200)
        >>> table = dc.deconvolve(y, scipy.stats.norm(scale=0.5)).summary(rng=0).to_frame()
        >>> print(table.loc["sd", "low"] < 1 < table.loc["sd", "high"])
        True
        """
        self._refuse_if_foreign("summary")
        findings = Findings(
            density=self,
            data=self._data,
            draws=self.draws(draws_needed(confidence), rng=rng),
            posterior=self.posterior(),
            parameters=self.parameters,
            coefficients={},
            share_seen=self.share_seen if self._data.truncation else None,
            certificate=self.certificate,
            check=self.check(),
            notes=self._notes_on_smoothing(),
        )
        return findings.summary(confidence)

    def _notes_on_smoothing(self) -> list[str]:
        notes = []
        if self.penalty == UNIFORM and not self._adaptive:
            notes += about_extra_peaks(self)
        if self.selection and self.selection.rule == "cv":
            model = Model.of(self._data, self._given.unconstrained).with_lam(self.lam)
            notes += about_cross_validation(model, "adaptive" if self._adaptive else self.penalty)
        return notes

    @property
    def parameters(self) -> Named[Estimate]:
        """By name, those of an `Unknown` noise or truncation. Only `draws` varies them.

        Their ``to_frame()`` gives a table.
        """
        return Named(self._parameters)

    @property
    def clusters(self) -> Clusters | None:
        """Their number, their intraclass correlation and the effective number of rows; or None."""
        return clusters_of(self._data)

    @property
    def seen(self) -> Density:
        """The distribution of the true values among the rows that were recorded.

        It has the methods of a scipy distribution, as the fit has, and `point_masses`. Unlike the
        fit, it needs no extrapolation. Without truncation the two are the same.
        """
        return self._seen

    @cached_property
    @ignoring_underflow
    def _seen(self) -> Density:
        density = self._plain()
        selection = SelectionFunction.of(self._data)
        return among_recorded(density, selection) if selection.selective else density

    @of_y
    def observed_pdf(self, y: ArrayLike) -> Any:
        """The density of an observation: the fit convolved with the noise.

        If the noise differs between rows, this is the average over them. Under truncation it
        is that of a row that is recorded. For counts, it is
        the probability of the count `y`.
        """
        return self._observed(y, cumulative=False)

    @of_y
    def observed_cdf(self, y: ArrayLike) -> Any:
        """The distribution function that goes with `observed_pdf`."""
        return self._observed(y, cumulative=True)

    def _observed(self, y: ArrayLike, cumulative: bool) -> Any:
        values = as_floats(y, "y", unit=self._data.unit_of_y, flags=self._data.discrete)
        values = made_whole(values) if self._data.discrete else values
        return pointwise(
            partial(predicted, self._pieces, self._data, cumulative=cumulative), values
        )

    @overload
    def posterior(self, y: Number, *, noise: Any = ...) -> Posterior[float]: ...
    @overload
    def posterior(
        self, y: ArrayLike | Intervals | None = ..., *, noise: Any = ...
    ) -> Posterior[Floats]: ...
    @ignoring_underflow
    def posterior(self, y: Any = None, *, noise: Any = None) -> Posterior[Any]:
        """The distribution of each true value, given its observation.

        The prior is the fitted density, treated as known, with a share 1/n of a wide Student t₂
        on the given support. That keeps a tail fitted as zero from contradicting a reading.

        Parameters
        ----------
        y : array_like or Intervals, optional
            New observations. The default is the fitted ones.
        noise : as for `deconvolve`, optional
            The noise of the new observations. It is needed if the fitted rows differ in theirs.
            An `Unknown` takes the values of `parameters`.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> y = np.random.default_rng(0).normal(scale=2**0.5, size=2000)
        >>> fit = dc.deconvolve(y, scipy.stats.norm(scale=1))
        >>> print(fit.posterior(1.0).mean().round(1))  # halfway back to the centre
        0.5
        """
        if y is None:
            if noise is not None:
                raise TypeError("noise describes new observations; pass them as y too.")
            return Posterior(self._plain(), self._data, False, self._allowance, self._null)
        new = self._portable.posterior(y, noise=noise_for_new_rows(self._data, noise))
        return replace(new, _null=self._null)

    def score(
        self,
        y: ArrayLike | Intervals,
        *,
        noise: Any = None,
        truncation: Truncation | Unknown | None = None,
        weights: ArrayLike | None = None,
        nan_policy: str = "raise",
    ) -> float:
        """The mean log-likelihood of held-out rows. Of two fits, the higher predicts them better.

        A row far beyond the fit gets the likelihood of the wide tails that `posterior` allows for,
        so that one outlier does not make the score -inf. Only a row that no value in the given
        support can have produced does that.

        Parameters
        ----------
        y : array_like or Intervals
            Observations that were not fitted.
        noise : as for `deconvolve`, optional
            Their noise. It is needed if the fitted rows differ in theirs.
        truncation : Truncation, optional
            How they were recorded. The default is as the fitted rows were, if those share limits.
        weights, nan_policy
            As for `deconvolve`.

        Returns
        -------
        float

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> y, held_out = np.random.default_rng(0).normal(size=(2, 2000))
        >>> fit = dc.deconvolve(y, scipy.stats.norm(scale=0.5))
        >>> round(fit.score(held_out), 1)  # as for the standard normal that they come from
        -1.4
        """
        noise = noise_for_new_rows(self._data, noise)
        return self._portable.score(
            y, noise=noise, truncation=truncation, weights=weights, nan_policy=nan_policy
        )

    def to_json(self) -> str:
        """The fitted distribution as text, to keep or to share. `from_json` opens it.

        Unlike a pickle, it holds no rows and no code.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> y = np.random.default_rng(0).normal(size=200)
        >>> fit = dc.deconvolve(y, scipy.stats.norm(scale=0.5))
        >>> dc.from_json(fit.to_json()).std() == fit.std()
        True
        """
        return self._portable.to_json()

    @cached_property
    def _portable(self) -> PortableFit:
        parts = self._given.limits, self._allowance, self._parameters, Precedent.of(self._data)
        return PortableFit._holding(Contents(self._plain(), *parts))

    @ignoring_underflow
    def draws(
        self, size: int = 400, *, rng: Any = None, workers: int | Map = 1, progress: bool = False
    ) -> Draws:
        """Populations that the data cannot tell apart: the recommended route to any interval.

        They keep the support, the point masses, the shape and `subject_to`. They allow for the
        uncertainty of an error sample and of `parameters`, and for `clusters`. Their smoothing
        does not depend on `lam` or `penalty`.

        Parameters
        ----------
        size : int
            The number of populations.
        rng : int or numpy.random.Generator, optional
            The source of randomness. Give each of two groups its own, or one Generator for both.
        workers : int or callable
            A number of processes (-1 for all), or a function like ``map``. The result does not
            depend on it, but for rounding.
        progress : bool
            Whether to show a bar.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> y = np.random.default_rng(0).normal(scale=1.25**0.5, size=200)
        >>> low, high = dc.deconvolve(y, scipy.stats.norm(scale=0.5)).draws(100, rng=0).std()
        >>> print(low < 1 < high)
        True
        """
        self._refuse_if_foreign("draws")
        size = whole_number(size, "size", 2, MAX_DRAWS)
        rng, versions = generator(rng), list(self._alternatives)
        smoothed = self.point_masses and self._data.replicated
        if smoothed and not versions:  # the sampler cannot resample a noise that is now a density
            versions = [with_other_errors(self._data, rng) for _ in range(_RESAMPLED_NOISES)]
        models = [Model.of(placed(data, self._given), self._given) for data in versions]
        models = models or [self._model()]
        chosen = rng.permutation(len(models))[:size]
        samplers = [Sampler.of(models[k], self._mode_found, self._pieces) for k in chosen]
        mean, *each = populations(samplers, size, rng, workers, progress, self._unit)
        prior = replace(
            self, _knots=mean._knots, _coefficients=mean._coefficients, _masses=mean._masses
        )
        allowance = self._allowance
        if allowance:  # twice over, as the fitted rows have shaped this prior
            share = min(2 * allowance.share, 0.5)
            spread = 2 * allowance.spread
            prior = replace(prior, _allowance=replace(allowance, share=share, spread=spread))
        noise = max(model.summary.noise_width for model in models)
        return Draws(mean, self._plain(), self._data, tuple(each), noise, prior)

    def bootstrap(
        self,
        n_resamples: int = 200,
        *,
        rng: Any = None,
        workers: int | Map = 1,
        progress: bool = False,
        lam: float | None = None,
    ) -> Bootstrap:
        """Refit to resampled data, to see how the estimate varies. For intervals, use `draws`.

        An error sample is resampled too. Replicates are resampled by subject, unless they were
        given weights; their means and their errors are then resampled apart. Any `clusters` are
        resampled whole.

        Parameters
        ----------
        n_resamples : int
            The number of refits.
        rng, workers, progress
            As for `draws`.
        lam : float, optional
            The penalty of the refits; by default the fit's. A smaller one gives wider bands
            with less bias.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> y = np.random.default_rng(0).normal(size=200)
        >>> fit = dc.deconvolve(y, scipy.stats.norm(scale=0.5))
        >>> low, high = fit.bootstrap(40, rng=0).ppf(0.5)
        >>> print(low < fit.ppf(0.5) < high)
        True
        """
        self._refuse_if_foreign("bootstrap")
        model = self._model() if lam is None else self._model().with_lam(lam)
        density = self._plain()
        return bootstrap(density, self._data, model, n_resamples, rng, workers, progress)

    @warns_of_bare_lam
    def profile(self, lam: float | None = None) -> Profile:
        """Intervals from the densities that fit nearly as well as the best one.

        They are wider than those of `draws` and cover more often, and need no random numbers.
        The confidence goes to each question, as in ``fit.profile().sf(3, confidence=0.9)``.

        Parameters
        ----------
        lam : float, optional
            The penalty by which densities are compared. The default is 1/300 of the fit's. A
            smaller one admits rougher densities, and widens the intervals. Without its name, a
            value that looks like a confidence gets a `DataWarning`.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> y = np.random.default_rng(0).normal(size=200)
        >>> low, high = dc.deconvolve(y, scipy.stats.norm(scale=0.5)).profile().cdf(0.0)
        >>> print(low < 0.5 < high)
        True
        """
        self._refuse_if_foreign("profile")
        if len(self._domain.sides):
            raise ValueError(
                "profile cannot honour subject_to, as its search ranges over densities that break "
                "it; use draws() or bootstrap(), which keep the constraints."
            )
        lam = self.lam / UNDERSMOOTHING if lam is None else self._model().with_lam(lam).lam
        return Profile(lam, self._plain(), self._data, self._domain, self.penalty)

    @ignoring_underflow
    def check(self) -> Check:
        """Test whether the data contradict the model, which the certificate does not.

        It asks whether the fit with its noise reproduces the data, and whether the residuals'
        level or size follows the rows' precision. It draws no random numbers. It leaves
        `subject_to` out, which has a test and a warning of its own.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> y = np.random.default_rng(0).normal(size=200)
        >>> dc.deconvolve(y, scipy.stats.norm(scale=0.5)).check().passed
        True
        """
        return check_of(self._free or self, self._data)

    def _refuse_if_foreign(self, method: str) -> None:
        if self._foreign:
            raise ValueError(
                f"{method} must fit again, but this fit solved a problem that was changed in "
                "cvxpy, which it cannot repeat; pass moments and shares as subject_to instead."
            )

    def _model(self) -> Model:
        model = Model.of(self._data, self._domain).tangent_at(self._pieces)
        return replace(model, lam=self.lam, penalty=self.penalty)

    @property
    def _given(self) -> Domain:
        """Before any end was chosen."""
        return replace(self._domain, limits=(self._allowance or self._domain).limits)

    @cached_property
    def _null(self) -> StatedNull | None:
        stated = self._data.measurement.additive and 0 in self.point_masses and not self._parameters
        if not stated:
            return None
        return StatedNull(self._data, self._given, self.point_masses[0], self._plain())

    def plot(
        self,
        ax: Axes | None = None,
        *,
        log: bool = False,
        label: str | None = None,
        color: Any = None,
    ) -> Axes:
        """Draw the data, the density and the reconvolved density, and return the axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. Several fits can share them, and each then takes the next colour.
        log : bool
            Whether the axis is logarithmic. Densities are then per decade, so areas are shares.
        label, color : optional
            For the curve. With a label, only that and a faint histogram are drawn.
        """
        return plot_fit(self, self._data, Canvas.of(ax, log, label, color))

    def plot_diagnostics(self, axes: Any = None) -> Any:
        """Draw the reconvolved fit, the residuals' QQ plot and the λ curve; return the axes."""
        return plot_diagnostics(self, self._data, self.selection, axes)
