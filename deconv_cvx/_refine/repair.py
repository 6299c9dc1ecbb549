"""Turn a solved spline, which holds its constraints only at points, into an admissible density."""

import numpy as np
from scipy.interpolate import BSpline

from deconv_cvx._model.basis import Basis
from deconv_cvx._model.pieces import Pieces
from deconv_cvx._model.rises import at_mode, levelled, met
from deconv_cvx._types import Floats

# A value must beat the cancelling terms by this share, to be non-negative however it is rounded.
_MARGIN = 1e-12
_LIFTS = 12


def repaired(basis: Basis, coefficients: Floats) -> Floats:
    """A nearby density: negative coefficients shrink only where, and as far as, they must."""
    p, mode = coefficients.copy(), basis.mesh.domain.mode
    if mode is not None:
        p[: basis.splines] = basis.of_heights(_with_mode(basis, basis.spline(p), mode))
    p[: basis.splines] *= _shrinkage(basis.spline(p))[basis.active]
    p[basis.splines :] = np.maximum(p[basis.splines :], 0)
    return basis.normalised(p)


def slope_to_mode(basis: Basis, spline: BSpline, mode: float) -> BSpline:
    """f' before the mode and -f' after it, with f' at the mode made zero."""
    slopes = 3 * _rises(basis, spline, mode) / (spline.t[4:-1] - spline.t[1:-4])
    return BSpline.construct_fast(spline.t[1:-1], slopes, 2, extrapolate=False)


def _rises(basis: Basis, spline: BSpline, mode: float) -> Floats:
    return np.diff(spline.c) * np.sign(at_mode(basis, mode) - np.arange(len(spline.c) - 1))


def _with_mode(basis: Basis, spline: BSpline, mode: float) -> Floats:
    """Heights rebuilt from each end, with the slope lifted as a density's values are."""
    rises = _rises(basis, spline, mode) * _shrinkage(slope_to_mode(basis, spline, mode))
    k = at_mode(basis, mode)
    left = np.cumsum(np.append(max(spline.c[0], 0), rises))[: k + 1]
    right = np.cumsum(np.append(max(spline.c[-1], 0), rises[::-1]))[::-1][k + 1 :]
    return levelled(basis, met(left, right), mode)


def _shrinkage(spline: BSpline) -> Floats:
    """A factor for each coefficient, below 1 only for negative ones, that leaves no dip."""
    t, c, degree = spline.t, spline.c, spline.k
    factors = np.ones(len(c))
    for attempt in range(_LIFTS + 1):
        if (c * factors).min() >= 0:
            return factors
        now, debt = (
            BSpline.construct_fast(t, each, degree)
            for each in (c * factors, np.maximum(-c, 0) * factors)
        )
        x = Pieces.of(now).extrema()
        values, deficit = now(x), debt(x)
        low = (values < _MARGIN * deficit) & (deficit > 0)
        if not low.any():
            return factors
        needed = (2 * _MARGIN - values[low] / deficit[low]) * 1.25 * 1.5**attempt
        last = np.minimum(np.searchsorted(t, x[low], "right"), len(c)) - 1
        shrink = np.zeros(len(c))
        np.maximum.at(shrink, last[:, None] - np.arange(degree + 1), needed[:, None])
        factors *= np.where(c < 0, 1 - np.minimum(shrink, 1), 1)
    return (c >= 0).astype(float)
