"""A mixture of normals with one covariance, as a distribution of several true values."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from deconv_cvx._distribution.density import Density
from deconv_cvx._exceptions import warn
from deconv_cvx._input.arguments import generator
from deconv_cvx._joint.bumps import blocks
from deconv_cvx._joint.cells import read_points
from deconv_cvx._joint.matrices import (
    SINGULAR,
    correlations,
    diagonal,
    inverse_root,
    is_singular,
    square_root,
)
from deconv_cvx._joint.rows import Columns, Name
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, frozen, ignoring_underflow

# A margin's spline has so many knots to an sd of the kernel, out to the second number of sds.
_KNOTS_PER_SD, _REACH = 24, 8.5
# A kernel narrower than this share of the atoms' size cannot be told from point masses.
_RESOLVED = 1e-12


@stored("Mixture")
class Mixture:
    """A joint distribution of true values: normals about some atoms, with one covariance.

    Results are in the order of the `columns`, and in their units.
    """

    _columns: Columns
    _places: Floats  # these three are on the standard scale
    _masses: Floats
    _kernel: Floats

    def __repr__(self) -> str:
        return f"Mixture({len(self._masses)} atoms in {list(self.columns)})"

    @property
    def columns(self) -> tuple[Name, ...]:
        """The names of the columns. Those of an array are "x0", "x1" and so on."""
        return self._columns.names

    @property
    def atoms(self) -> Floats:
        """The centres of the normals, with a row for each."""
        return self._columns.original(self._places)

    @property
    def masses(self) -> Floats:
        """The share of the true values that belongs to each of the `atoms`."""
        return self._masses.copy()

    def mean(self) -> Floats:
        """The mean of each column's true values."""
        return self._columns.original(self._masses @ self._places)

    def cov(self) -> Floats:
        """The covariance matrix of the true values."""
        return self._covariance * self._columns.squares

    def std(self) -> Floats:
        """The standard deviation of each column's true values."""
        return np.sqrt(diagonal(self._covariance)) * self._columns.scales

    def corr(self) -> Floats:
        """The correlation matrix of the true values.

        Warns
        -----
        DataWarning
            If a column's true values are all alike. Its correlations are then NaN.
        """
        constant = diagonal(self._covariance) == 0
        if constant.any():
            warn(
                f"The errors explain all the spread of {self.columns[constant.argmax()]!r}, so its "
                "true values have no correlation. draws().corr() gives those that the data allow."
            )
        return self._correlations

    @ignoring_underflow
    def logpdf(self, x: ArrayLike) -> Any:
        """The logarithm of `pdf`."""
        points = self._columns.standard(read_points(x, self._columns))
        flat = points.reshape(-1, len(self._columns))
        result = np.where(np.isnan(flat).any(axis=1), np.nan, -np.inf)
        if is_singular(self._kernel):
            warn(
                "The fit has no spread along some direction, as when a correlation is 1, so its "
                "joint density is 0 almost everywhere. Use marginal(), rvs() or cov() instead."
            )
            return result.reshape(points.shape[:-1])[()]
        widths = inverse_root(self._kernel)
        log_volume = np.linalg.slogdet(2 * np.pi * self._kernel)[1] / 2
        log_volume += np.log(self._columns.scales).sum()
        finite = np.flatnonzero(np.isfinite(flat).all(axis=1))
        for run in blocks(len(finite), self._places.size):
            distances = (flat[finite[run], None] - self._places) @ widths
            with np.errstate(over="ignore"):
                logs = np.log(self._masses) - np.sum(distances**2, axis=2) / 2
            result[finite[run]] = special.logsumexp(logs, axis=1) - log_volume
        return result.reshape(points.shape[:-1])[()]

    @ignoring_underflow
    def pdf(self, x: ArrayLike) -> Any:
        """The joint density at points whose last axis runs over the columns, as in scipy.

        A data frame's columns are matched by name.

        Warns
        -----
        DataWarning
            If the fit lies on a line or a plane, and so has no joint density.
        """
        return np.exp(self.logpdf(x))

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        *,
        rng: Any = None,
        random_state: Any = None,
    ) -> Floats:
        """Draw true values, with a last axis for the columns. `rng` is a seed or a Generator."""
        rng = generator(rng, random_state)
        places = self._places[rng.choice(len(self._masses), size, p=self._masses)]
        errors = rng.normal(size=places.shape) @ square_root(self._kernel)
        return self._columns.original(places + errors)

    @ignoring_underflow
    def marginal(self, column: Name) -> Density:
        """The distribution of one column's true values, by its name or its position.

        It has scipy's methods, `transform` and `plot`. It is a spline with the mixture's own mean
        and variance, and with its density to about 1e-7 of the peak.
        """
        k = self._columns.position(column)
        sd = np.sqrt(max(self._kernel[k, k], 0)) * self._columns.scales[k]
        return _margin(self.atoms[:, k], self._masses, sd, self._columns.units[k])

    @cached_property
    def _covariance(self) -> Floats:
        distances = self._places - self._masses @ self._places
        return self._kernel + (distances.T * self._masses) @ distances

    @property
    def _correlations(self) -> Floats:
        result = correlations(self._covariance)
        result = np.where(np.abs(result) > 1 - SINGULAR, np.sign(result), result)
        constant = diagonal(self._covariance) == 0
        result[constant] = result[:, constant] = np.nan
        np.fill_diagonal(result, 1)
        return result


def column_quantiles(mixtures: Sequence[Mixture], k: int, shares: Floats) -> Floats:
    """Those of one column in an even blend of the mixtures, far quicker than by their margins."""
    places = np.concatenate([each._places[:, k] for each in mixtures])
    masses = np.concatenate([each._masses for each in mixtures]) / len(mixtures)
    sizes = [len(each._masses) for each in mixtures]
    variances = np.repeat([each._kernel[k, k] for each in mixtures], sizes)
    sds = np.sqrt(variances.clip(_RESOLVED**2))

    def excess(z: float, share: float) -> float:
        return float(masses @ special.ndtr((z - places) / sds) - share)

    ends = np.min(places - 2 * _REACH * sds), np.max(places + 2 * _REACH * sds)
    standard = np.array([optimize.brentq(excess, *ends, args=(each,)) for each in shares])
    columns = mixtures[0]._columns
    return columns.offsets[k] + columns.scales[k] * standard


def _margin(places: Floats, masses: Floats, sd: float, unit: Any) -> Density:
    size = np.abs(places).max() or 1.0
    if sd <= _RESOLVED * size:
        distinct, which = np.unique(places, return_inverse=True)
        points = tuple(zip(distinct.tolist(), np.bincount(which, masses).tolist(), strict=True))
        ends = distinct[0], max(distinct[-1], distinct[0] + _RESOLVED * size)
        return Density(frozen(np.repeat(ends, 4)), frozen(np.zeros(4)), _unit=unit, _masses=points)
    step = sd / _KNOTS_PER_SD
    reach = round(_REACH * _KNOTS_PER_SD)
    windows = np.round(places / step)[:, None] + np.arange(-reach, reach + 1)
    grid, which = np.unique(windows, return_inverse=True)
    # A cubic B-spline adds a variance of step² / 3, so its coefficients are of a narrower normal.
    narrower = sd * np.sqrt(1 - 1 / (3 * _KNOTS_PER_SD**2))
    heights = np.exp(-(((step * windows - places[:, None]) / narrower) ** 2) / 2)
    heights[:, :3] = heights[:, -3:] = 0
    heights *= masses[:, None] / (step * heights.sum(axis=1, keepdims=True))
    coefficients = np.pad(np.bincount(which.ravel(), heights.ravel()), 1)
    return Density(frozen(np.pad(step * grid, 3, mode="edge")), frozen(coefficients), _unit=unit)
