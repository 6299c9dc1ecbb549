"""The method of Cai, Gu and Kenney as published, to compare with.

It is neither certified nor non-negative everywhere. For analysis, use `deconv_cvx.deconvolve`.
docs/research.md lists the choices made where the paper is silent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PPoly

from deconv_cvx._data.reading import observe
from deconv_cvx._distribution.density import of_x, pointwise
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._input.arguments import generator
from deconv_cvx._input.columns import as_floats
from deconv_cvx._input.units import Unit
from deconv_cvx._kernels.additive import ValueKernel, is_convolution
from deconv_cvx._kernels.base import Kernel
from deconv_cvx._limits import MAX_PAPER_ROWS
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._model.summary import Summary
from deconv_cvx._numerics.sums import even_shares
from deconv_cvx._placement import placement_in_unit
from deconv_cvx._research.gram import Expansion
from deconv_cvx._solve.solution import SolverFailure
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, frozen, ignoring_underflow
from deconv_cvx.constraints import Chebyshev, Grid, Points, Quantiles

__all__ = ["PaperFit", "fit"]

_THIRTY_POINTS = Grid(30)
# The paper's size.
_SUBSAMPLE = 30
# The paper sets no limits. These end a search that would not finish.
_MOST_POINTS = 1000
_MOST_SHRINKS = 20
_MOST_REDRAWS = 10
# The paper's R, as (sample size, log₁₀ R).
_R_TABLE = np.array([[30, 100, 300], [4, 5, 6]])
# A dip at an end is shrunk away unless it is this small against the peak.
_NEGLIGIBLE_DIP = 1e-4
_Fixed = Grid | Chebyshev | Quantiles | Points


@stored("PaperFit")
class PaperFit:
    """The result of `fit`.

    Attributes
    ----------
    lam, objective : float
        The penalty (the median over subsamples), and J of the averaged estimate.
    subsamples, failures : int
        How many solutions were averaged, and how many subsamples had to be redrawn.
    condition : float
        The condition number of the whole Gram matrix, after scaling it to a unit diagonal.
    """

    lam: float
    objective: float
    subsamples: int
    failures: int
    condition: float
    _edges: Floats
    _coefficients: Floats
    _unit: Unit | None = None

    def __repr__(self) -> str:
        low, high = self.support()
        return f"PaperFit(support=({low:.4g}, {high:.4g}), lam={self.lam:.3g})"

    def support(self) -> tuple[float, float]:
        """The final boundaries."""
        return float(self._edges[0]), float(self._edges[-1])

    @of_x
    def pdf(self, x: ArrayLike) -> Any:
        """The estimate at `x`. It may be negative between the constraint points."""
        curve = PPoly(self._coefficients.copy(), self._edges.copy(), extrapolate=False)
        return pointwise(lambda x: np.nan_to_num(curve(x)), as_floats(x, "x", unit=self._unit))


@ignoring_underflow
def fit(
    y: ArrayLike,
    noise: Any,
    *,
    lam: float | None = None,
    support: tuple[float, float] | None = None,
    constraints: _Fixed = _THIRTY_POINTS,
    subsample: bool = True,
    shrink: bool = True,
    nan_policy: Literal["raise", "omit"] = "raise",
    rng: Any = None,
) -> PaperFit:
    """Fit by sections 2 and 3 of the paper.

    Parameters
    ----------
    y, noise, nan_policy
        As for `deconv_cvx.deconvolve`, with plain values and one noise for all of them.
    lam : float, optional
        The default is the paper's heuristic, which depends on the data's units.
    support : (float, float), optional
        The boundaries to start from.
    constraints : Grid, Chebyshev, Quantiles or Points
        Where non-negativity is imposed.
    subsample : bool
        Whether to average over stratified subsamples of 30 of the functions h_i.
    shrink : bool
        Whether to move each boundary inwards while the estimate is negative beside it.
    rng : int or numpy.random.Generator, optional
        The source of the subsamples.

    Examples
    --------
    >>> import numpy as np, scipy.stats, deconv_cvx as dc
    >>> y = np.random.default_rng(0).normal(size=60)
    >>> estimate = dc.paper.fit(y, scipy.stats.norm(scale=0.5), rng=0)
    >>> print(estimate.pdf(0.0) > estimate.pdf(2.0))
    True
    """
    if not isinstance(constraints, _Fixed):
        raise TypeError(
            f"constraints must be Grid, Chebyshev, Quantiles or Points, not {constraints!r}."
        )
    data = observe(y, noise, None, nan_policy)
    refusal = "The paper's method needs plain y and one added noise for all rows; use deconvolve."
    if data.measurement.tabulated:
        raise ValueError(refusal)
    model = Model.of(data, Domain.parse(data, support, "clamped"))
    rows = model.blocks[0]
    if len(model.blocks) > 1 or not is_convolution(rows):
        raise ValueError(refusal)
    if model.summary.count > MAX_PAPER_ROWS:
        raise ValueError(
            f"y has {model.summary.count:,.0f} rows, past the limit of {MAX_PAPER_ROWS:,} for the "
            "paper's method; use deconvolve."
        )

    method = _Method(model, placement_in_unit(constraints, data.unit), subsample, generator(rng))
    first = method.expand(*_first_support(model, rows))
    count = method.subsamples
    if lam is None:
        lams = [_heuristic_lam(first, method.draw(), model) for _ in range(count)]
    else:
        lams = [model.with_lam(lam).lam] * count
    lam = float(np.median(lams))
    expansion = method.shrunk(first, lam) if shrink else first
    curvature = np.mean([method.solve(expansion, each) for each in lams], axis=0)

    columns, density = expansion.columns(), expansion.density(curvature)
    norms = np.linalg.norm(columns, axis=0)
    condition = float(np.linalg.cond(columns[:, norms > 0] / norms[norms > 0])) ** 2
    objective = expansion.objective(curvature, lam)
    curve = frozen(density.x), frozen(density.c)
    return PaperFit(lam, objective, count, method.failures, condition, *curve, data.unit)


@dataclass
class _Method:
    model: Model
    constraints: _Fixed
    subsample: bool
    rng: np.random.Generator
    failures: int = 0

    @property
    def rows(self) -> Kernel:
        return self.model.blocks[0]

    @property
    def subsamples(self) -> int:
        """Enough to use about 78% of the functions at least once."""
        whole = not self.subsample or len(self.rows) <= _SUBSAMPLE
        return 1 if whole else math.ceil(1.5 * len(self.rows) / _SUBSAMPLE)

    def expand(self, low: float, high: float) -> Expansion:
        y = self.model.summary.quantile(np.linspace(0, 1, 1001))
        points = np.unique(self.constraints.initial(np.array([low, high]), y))
        points = points[(points > low) & (points < high)]
        if not 0 < len(points) <= _MOST_POINTS:
            raise ValueError(
                f"constraints has {len(points)} points inside ({low:.4g}, {high:.4g}); "
                f"give from 1 to {_MOST_POINTS}."
            )
        return Expansion.of(self.rows, low, high, points)

    def draw(self) -> Indices:
        """One of the sorted observations from each of 30 strata."""
        if self.subsamples == 1:
            return np.arange(len(self.rows))
        cuts = np.linspace(0, len(self.rows), _SUBSAMPLE + 1).astype(int)
        return self.rng.integers(cuts[:-1], cuts[1:])

    def solve(self, expansion: Expansion, lam: float) -> Floats:
        for _ in range(1 if self.subsamples == 1 else _MOST_REDRAWS):
            try:
                return expansion.solve(self.draw(), lam)
            except SolverFailure:
                self.failures += 1
        raise DeconvolutionError(
            "The paper's method found no estimate, as is usual with far outliers; change lam or "
            "the support, or use deconvolve."
        )

    def shrunk(self, expansion: Expansion, lam: float) -> Expansion:
        """Move each boundary halfway to the bottom of the dip beside it, until there is none."""
        curvature = self.solve(expansion, lam)
        for _ in range(_MOST_SHRINKS):
            x = expansion.edges[1:-1]
            values = expansion.density(curvature)(x)
            ends = expansion.edges[[0, -1]]
            moved = _inwards(ends[0], x, values), _inwards(ends[1], x[::-1], values[::-1])
            if np.array_equal(moved, ends):
                break
            narrower = self.expand(*moved)
            try:
                expansion, curvature = narrower, self.solve(narrower, lam)
            except DeconvolutionError:  # an observation can no longer be explained
                break
        return expansion


def _inwards(end: float, x: Floats, values: Floats) -> float:
    """`x` and `values` run inwards from `end`."""
    dip = values[: np.argmax(values > 0)]
    if len(dip) and dip.min() < -_NEGLIGIBLE_DIP * values.max():
        return float(end + x[dip.argmin()]) / 2
    return end


def _first_support(model: Model, rows: ValueKernel) -> tuple[float, float]:
    """Wherever any observation less any error could lie, by their kernel estimates."""
    outwards = np.array([-1, 1])
    if rows.law.draws:
        errors = rows.law.quantile(even_shares(1000))
        margin = 3 * _bandwidth(errors.var(), errors[[250, 749]], rows.law.draws)
        errors = rows.law.quantile([0, 1]) + margin * outwards
    else:
        errors = rows.law.quantile([1e-4, 1 - 1e-4])
    reach = rows.low[[0, -1]] + 3 * _data_bandwidth(model.summary) * outwards
    ends = reach - rows.scale[0] * errors[::-1]
    low, high = np.where(np.isfinite(model.domain.limits), model.domain.limits, ends)
    if not low < high:
        raise ValueError(
            f"support={model.domain.limits} lies beyond the data; give both of its ends."
        )
    return float(low), float(high)


def _bandwidth(variance: float, quartiles: Floats, count: float) -> float:
    """Silverman's rule of thumb."""
    sd = variance**0.5
    by_quartiles = float(np.ptp(quartiles)) / 1.34
    spread = min(sd, by_quartiles) or sd
    return float(0.9 * spread * count**-0.2)


def _data_bandwidth(summary: Summary) -> float:
    return _bandwidth(
        summary.variance or summary.spread**2, summary.quantile([0.25, 0.75]), summary.count
    )


def _heuristic_lam(expansion: Expansion, chosen: Indices, model: Model) -> float:
    """The ratio of the two terms' gradients at the regressed kernel estimate, divided by R."""
    summary, bandwidth = model.summary, _data_bandwidth(model.summary)
    z = (expansion.edges[:, None] - summary.values) / bandwidth
    area = summary.count * bandwidth * math.tau**0.5
    heights = np.exp(-(z**2) / 2) @ summary.weights / area
    start = expansion.regress(chosen, heights)

    # The sum depends on the basis, so it uses the paper's own powers of r, not those of r - l.
    low = expansion.edges[0]
    powers = expansion.powers @ np.array([[1, low, low**2], [0, 1, 2 * low], [0, 0, 1]])
    columns = np.hstack([expansion.h[:, chosen], powers, expansion.b])
    t = expansion.h.T @ start
    likelihood = columns.T @ (expansion.h @ (expansion.weights / np.where(t == 0, np.inf, t)))
    sizes = np.log(_R_TABLE[0])
    exponents = _R_TABLE[1]
    pair = slice(0, 2) if summary.count < _R_TABLE[0, 1] else slice(1, 3)
    log_r = np.polyval(np.polyfit(sizes[pair], exponents[pair], 1), np.log(summary.count))
    penalty = 2 * columns.T @ start
    ratio = np.abs(likelihood).sum() / np.abs(penalty).sum()
    return float(ratio / 10**log_r)
