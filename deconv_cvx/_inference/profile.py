"""Intervals from the densities that fit nearly as well as the best one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial, wraps
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from deconv_cvx._axes import Canvas, DrawnBand
from deconv_cvx._data.observations import Observations
from deconv_cvx._distribution.density import Band, Density, band_of_q, band_of_x
from deconv_cvx._distribution.expectation import quadrature, values_of
from deconv_cvx._exceptions import UncertifiedWarning, warn
from deconv_cvx._inference.level_set import (
    End,
    LevelSet,
    extreme_places,
    on_fewer_rows,
    settled_start,
    with_room,
    with_tails,
)
from deconv_cvx._inference.proof import Linear, Proof
from deconv_cvx._input.arguments import probability
from deconv_cvx._input.columns import as_floats
from deconv_cvx._kernels.base import Limits
from deconv_cvx._model.basis import Basis, cdf_rows, moment_row, pdf_rows, pmf_rows
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.mesh import Mesh
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import Penalty
from deconv_cvx._parallel import Tick, progress_bar, silent
from deconv_cvx._plots import plot_fit
from deconv_cvx._refine.loop import Start
from deconv_cvx._storage import stored
from deconv_cvx._tables import as_percent
from deconv_cvx._types import Axes, Floats, ignoring_underflow

# The profile's λ is the fit's over this, so that smoothing bias is small beside the width.
UNDERSMOOTHING = 300
_PLOTTED = 40
# The fit's tails count in full for a mean until they hold so few rows.
_NEGLIGIBLE = 0.01
# A quantile's end is moved out by these shares of its distance, until it is proved.
_PUSHES = (0, 0.03, 0.08, 0.2, 0.5, 1.5)
_Method = TypeVar("_Method", bound=Callable[..., "Profile"])


@stored("Profile")
class Profile:
    """Pointwise profile intervals, made by `Fit.profile`.

    Each is the range of a quantity over the admissible densities whose J is within χ²₁/2 of the
    least, or of a level that allows for any clusters. Each method returns a ``(low, high)`` pair
    with the shape of its argument.

    An interval can exclude the fit's own value. It surrounds the best density at the profile's
    smaller `lam`, so where smoothing biases the fit by more than the data allow, as at a sharp
    peak, the fit falls outside. Trust the interval.

    For `mean` and `std`, a value far beyond the data counts as if it lay just beyond them, or a
    sliver of unseen mass would decide both. `expect` allows mass anywhere up to a finite end.

    The ends for `cdf`, `sf`, `pmf`, `ppf` and `mean` are certified to hold every such density,
    spline or not, unless rows can be lost. An `UncertifiedWarning` says if a proof fails.

    Attributes
    ----------
    lam : float
        The penalty in that J.
    """

    lam: float
    _estimate: Density
    _data: Observations
    _domain: Domain
    _penalty: Penalty

    def __repr__(self) -> str:
        return f"Profile(lam={self.lam:.4g})"

    @band_of_x
    def pdf(self, x: ArrayLike, confidence: float = 0.95) -> Band[Any]:
        """An interval for the density at `x`."""
        return self._band(x, confidence, _heights)

    @band_of_x
    def pmf(self, x: ArrayLike, confidence: float = 0.95) -> Band[Any]:
        """An interval for the share at the point mass `x`; zero at places that the fit lacks."""
        return self._band(x, confidence, pmf_rows, lambda x: Linear(lambda t: t == x))

    @band_of_x
    def cdf(self, x: ArrayLike, confidence: float = 0.95) -> Band[Any]:
        """An interval for the share of true values at or below `x`."""
        return self._band(x, confidence, cdf_rows, _upto)

    @band_of_x
    def sf(self, x: ArrayLike, confidence: float = 0.95) -> Band[Any]:
        """An interval for the share of true values above `x`."""
        low, high = self.cdf(x, confidence)
        return Band(1 - high, 1 - low)

    @band_of_q
    @ignoring_underflow
    def ppf(self, q: ArrayLike, confidence: float = 0.95) -> Band[Any]:
        """An interval for the quantile `q`. Too far out, one end is that of the support."""
        shares, allowed = as_floats(q, "q"), self._allowed(confidence)
        ends, count = np.full((2, shares.size), np.nan), self._model.summary.count
        for k, share in enumerate(shares.ravel().tolist()):
            for side, tail in enumerate((share, 1 - share) if 0 <= share <= 1 else ()):
                # That much of the mass could be anywhere, at no more than the cost allowed.
                unseen = tail * count <= allowed
                ends[side, k] = (
                    self._domain.limits[side] if unseen else self._quantile(share, side, allowed)
                )
        return Band(*(end.reshape(shares.shape)[()] for end in ends))

    def median(self, confidence: float = 0.95) -> Band[float]:
        """An interval for the median."""
        return self.ppf(0.5, confidence)

    @ignoring_underflow
    def mean(self, confidence: float = 0.95) -> Band[float]:
        """An interval for the mean."""
        low, high = self._range
        levels = self._widest
        row = moment_row(levels.problem.basis, 1, low, self._range) / (high - low)
        ramp = Linear(lambda x: np.interp(x, self._range, [0, 1]), self._range)
        ends = self._shares(levels, row, ramp, self._allowed(confidence), np.array(self._range))
        return Band(*np.interp(ends, [0, 1], self._range).tolist())

    @ignoring_underflow
    def std(self, confidence: float = 0.95) -> Band[float]:
        """An interval for the standard deviation. No density is a spike, so it starts above 0."""
        allowed, centre = self._allowed(confidence, of_size=True), self._estimate.median()
        low, high = (
            self._widest.variance(sign, allowed, centre, self._range) ** 0.5 for sign in (-1, 1)
        )
        return Band(low, min(high, float(np.ptp(self._range)) / 2))

    @ignoring_underflow
    def expect(self, func: Callable[[float], float], confidence: float = 0.95) -> Band[float]:
        """An interval for the mean of `func`, which takes one true value and may jump.

        Examples
        --------
        >>> import numpy as np, scipy.stats, deconv_cvx as dc
        >>> y = np.random.default_rng(0).normal(scale=1.25**0.5, size=200)
        >>> profile = dc.deconvolve(y, scipy.stats.norm(scale=0.5)).profile()
        >>> low, high = profile.expect(lambda x: abs(x) < 1)
        >>> print(low < 0.68 < high)
        True
        """
        allowed = self._allowed(confidence)
        levels = self._reaching(extreme_places(self._mesh, partial(values_of, func)))
        basis, places = levels.problem.basis, np.array(self._domain.points)
        x, weights = quadrature(func, basis.mesh.breaks)
        values = values_of(func, x)
        row = basis.values(x).T @ (weights * values)
        row[basis.splines :] = values_of(func, places)
        # The search judges its accuracy against the size of the row, so that must be its range.
        centre = row @ basis.population(levels.best)
        low, high = (levels.most(sign * (row - centre), allowed).value for sign in (-1, 1))
        values = np.append(values, row[basis.splines :])
        return Band(*np.clip([centre - low, centre + high], values.min(), values.max()).tolist())

    @ignoring_underflow
    def share_seen(self, confidence: float = 0.95) -> Band[float]:
        """An interval for `Fit.share_seen`, supposing that no mass lies beyond the support."""
        allowed = self._allowed(confidence)
        if self._data.truncation is None:
            return Band(1.0, 1.0)
        low, high = (self._levels.share_seen(sign, allowed) for sign in (-1, 1))
        return Band(max(low, 0.0), min(high, 1.0))

    def plot(
        self,
        ax: Axes | None = None,
        *,
        confidence: float = 0.95,
        progress: bool = False,
        log: bool = False,
        label: str | None = None,
        color: Any = None,
    ) -> Axes:
        """Draw the fit as `Fit.plot` does, with the intervals for its density at 40 points.

        That takes about a hundred fits, and `progress` shows a bar.
        """
        probability(confidence, "confidence")

        def band(x: Floats) -> list[Floats]:
            few = x[np.linspace(0, len(x) - 1, _PLOTTED).astype(int)]
            with progress_bar(progress, "profile", _PLOTTED) as tick:
                ends = self._band(few, confidence, _heights, tick=tick)
            return [np.interp(x, few, end) for end in ends]

        drawn = DrawnBand(band, f"{as_percent(confidence)} pointwise band")
        return plot_fit(self._estimate, self._data, Canvas.of(ax, log, label, color), drawn)

    @ignoring_underflow
    def _band(
        self,
        x: ArrayLike,
        confidence: float,
        rows: Callable[..., Floats],
        share: Callable[[Any], Linear] | None = None,
        tick: Tick = silent,
    ) -> Band[Any]:
        points, allowed = self._estimate._read(x), self._allowed(confidence)
        ends = np.full((2, points.size), np.nan)
        levels = self._reaching(points[np.isfinite(points)])
        for k in np.flatnonzero(~np.isnan(points)):
            at = points.ravel()[k : k + 1]
            (row,) = rows(levels.problem.basis, at)
            if share:
                ends[:, k] = self._shares(levels, row, share(at[0]), allowed, at)
            else:
                ends[0, k] = abs(levels.most(-row, allowed, 0.0).value)
                ends[1, k] = levels.most(row, allowed).value
            tick()
        return Band(*(end.reshape(points.shape)[()] for end in ends))

    def _allowed(self, confidence: float, of_size: bool = False) -> float:
        """Half the quantile of χ²₁, or of what stands for it if the rows are clustered."""
        share, dependence = probability(confidence, "confidence"), self._data.dependence
        if dependence:
            return dependence.critical_square(share, of_size) / 2
        return float(special.ndtri((1 + share) / 2) ** 2 / 2)

    def _quantile(self, share: float, side: int, allowed: float) -> float:
        levels, summary = self._levels, self._model.summary
        basis = levels.problem.basis
        start = float(Density._of(basis, levels.best).ppf(share))
        outwards = 1 if side else -1
        per_spread = (2 * allowed / summary.count) ** 0.5  # the half-width for a plain mean
        step = outwards * 3 * summary.spread * per_spread

        def tail_at(x: float) -> Floats:
            below = cdf_rows(basis, np.array([x]))[0]
            return 1 - below if side else below

        tail = 1 - share if side else share
        end = levels.farthest(tail_at, tail, start, step, allowed)
        if not self._proof:
            return float(np.clip(end, *self._domain.limits))
        # No density may leave that share beyond a point a little further out.
        for push in _PUSHES:
            x = np.nextafter(end + push * (end - start), np.inf * step)
            answer = _upto(x).complement() if side else _upto(x)
            if self._proved(answer, levels.most(tail_at(x), allowed, 1.0), np.array([x])) < tail:
                return float(np.clip(x if push else end, *self._domain.limits))
        return self._domain.limits[side]

    def _shares(
        self, levels: LevelSet, row: Floats, answer: Linear, allowed: float, near: Floats
    ) -> Floats:
        """The range of an answer from 0 to 1, whose values on the basis are `row`."""
        rest, most = (
            self._proved(each, levels.most(own, allowed, 1.0), near)
            for each, own in ((answer.complement(), 1 - row), (answer, row))
        )
        return np.clip([1 - rest, most], 0, 1)

    def _proved(self, answer: Linear, end: End, near: Floats) -> float:
        if not (self._proof and 0 < end.value < 1):
            return end.value
        bound = self._proof.most(answer, end, near[np.isfinite(near)])
        if np.isnan(bound):
            message = "An end of the interval could not be proved, so it is the search's own."
            warn(message, UncertifiedWarning)
        return end.value if np.isnan(bound) else bound

    @cached_property
    def _proof(self) -> Proof | None:
        if self._model.selection.selective:  # then no answer about the population is linear
            return None
        # Empty room is cheap to bound from outside, and costs thousands of knots from within.
        return Proof(self._exact, self._start)

    @cached_property
    def _range(self) -> Limits:
        """Just beyond the data and the fit; or the support, where mass may hide in bulk."""
        model, summary, limits = self._exact, self._exact.summary, self._domain.limits
        ends = np.hstack([[rows.outline.low, rows.outline.high] for rows in model.blocks])
        unseen = model.selection.selective and model.selection.faint[[0, -1]]
        hides = np.isinf(ends).any(axis=1) | unseen
        informative = np.concatenate([summary.informative(rows) for rows in model.blocks])
        ends = ends[np.isfinite(ends) & informative]
        tail = _NEGLIGIBLE / max(summary.count, 1)
        known = np.r_[ends - summary.scale, ends + summary.scale, model.domain.points]
        known = np.append(known, self._estimate.ppf([tail, 1 - tail]))
        low, high = np.where(hides, limits, [known.min(), known.max()]).clip(*limits)
        return low, high

    @cached_property
    def _exact(self) -> Model:
        model = Model.of(self._data, self._domain).tangent_at(self._estimate._pieces)
        return replace(model, lam=self.lam, penalty=self._penalty)

    @cached_property
    def _model(self) -> Model:
        return on_fewer_rows(self._exact)

    @cached_property
    def _start(self) -> Start:
        return settled_start(self._model)

    @cached_property
    def _levels(self) -> LevelSet:
        return LevelSet(self._model, with_tails(self._model, self._start.mesh))

    @cached_property
    def _widest(self) -> LevelSet:
        """With room at each end of the range."""
        return self._reaching(np.nextafter(self._range, self._range[::-1]))

    @property
    def _mesh(self) -> Mesh:
        return self._levels.problem.basis.mesh

    def _reaching(self, x: Floats) -> LevelSet:
        """The level set on a mesh that has room for mass at each of these points."""
        wider = with_room(self._model, self._mesh, x)
        return self._levels if wider is self._mesh else LevelSet(self._model, wider)


def warns_of_bare_lam(method: _Method) -> _Method:
    """Warn of ``profile(0.95)``, which only the lack of a name tells from ``lam=0.95``."""

    @wraps(method)
    def checked(fit: Any, *bare: Any, **named: Any) -> Profile:
        profile = method(fit, *bare, **named)
        lam = profile.lam
        unnamed = bare and bare[0] is not None
        if unnamed and _like_a_confidence(lam, fit.lam):
            message = (
                f"profile({lam:g}) takes {lam:g} as lam, the penalty, against a default of "
                f"{fit.lam / UNDERSMOOTHING:.2g}. A confidence goes to each question, as in "
                f"fit.profile().sf(x, confidence=0.95). For the penalty, write lam={lam:g}."
            )
            warn(message)
        return profile

    return cast(_Method, checked)


def _like_a_confidence(lam: float, fitted: float) -> bool:
    """A number that is often a λ too is suspect only above the fit's, which no profile wants."""
    is_share = 0.5 <= lam < 1
    usual = (is_share and lam == round(lam, 4)) or lam in (90, 95, 99)
    possible = is_share or lam in (0.01, 0.05, 0.1, 50, 68, 80, 97.5, 99.9)
    return usual or (possible and lam > fitted)


def _upto(x: float) -> Linear:
    return Linear(lambda t: t <= x, (x,))


def _heights(basis: Basis, x: Floats) -> Floats:
    return pdf_rows(basis, x).toarray()
