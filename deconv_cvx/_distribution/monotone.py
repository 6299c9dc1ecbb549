"""The caller's monotone function of a true value, as a table that runs both ways."""

from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicHermiteSpline

from deconv_cvx._distribution.expectation import approximated, values_of
from deconv_cvx._numerics.piecewise import Piecewise, PointMasses
from deconv_cvx._numerics.pooling import subdivide
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats

# The table is this near the function, as a share of its values.
_ACCURACY = 1e-9
# So much probability may lie where the function is not finite and strictly monotone.
_NEGLIGIBLE = 1e-6
# Where the slope vanishes or has a pole, no number of parts would do.
_MOST_PARTS = 30
# Beyond this a value counts as infinite, as the cube of a cell's width would overflow.
_HUGE = 1e100
_ENDS = np.array([[0.0], [1]])


@stored("Monotone")
class Monotone:
    """The function is `sign` times one that rises through the `values`, with these `slopes`."""

    places: Floats
    values: Floats
    slopes: Floats
    sign: int

    @classmethod
    def of(
        cls,
        func: Any,
        breaks: Floats,
        distribution: Any,
        middle: float,
        accuracy: float = _ACCURACY,
    ) -> Self:
        """On the stretch around `middle` where it is valid, which must hold the `distribution`."""
        curve = approximated(func, breaks, accuracy)
        # The inverse and the density need short cells wherever the slope changes much.
        with np.errstate(all="ignore"):
            change = np.abs(np.diff(np.log(np.abs(curve.at(slice(None), _ENDS, 1))), axis=0)[0])
        wanted = np.nan_to_num(change / accuracy**0.25 / 4)
        parts = wanted.clip(0, _MOST_PARTS).astype(int) + 1
        x = np.append(subdivide(curve.left, curve.right, parts), curve.right[-1])
        values = values_of(func, x, lenient=True)
        values[np.abs(values) > _HUGE] = np.nan
        # Rounding can level a cell that is next to nothing beside its neighbours.
        with np.errstate(all="ignore"):
            kept = np.abs(np.diff(values, prepend=np.inf)) > 4 * np.spacing(np.abs(values))
            kept |= np.isnan(np.diff(values, prepend=0))
            kept |= np.diff(x, prepend=0) > 1e-7 * np.ptp(x)
            x, values, slopes = x[kept], values[kept], curve(x[kept], 1)
            signs = np.sign(np.diff(values))
            cell = x[1:-1].searchsorted(middle)
        faults = np.flatnonzero((signs != signs[cell]) | (signs == 0))
        first = max(faults[faults <= cell], default=-1) + 1
        last = min(faults[faults >= cell], default=len(signs))
        ends = np.array([[np.nextafter(x[first], -np.inf)], [x[last]]])
        beyond = np.nanmax([distribution.cdf(ends[0]), distribution.sf(ends[1])], axis=1)
        if first >= last or beyond.max() > _NEGLIGIBLE:
            raise ValueError(
                f"func is not finite and strictly monotone near {ends[beyond.argmax(), 0]:.4g}, "
                "where true values may lie; fit with a support on which it is, or use expect."
            )
        own = slice(first, last + 1)
        sign = int(signs[cell])
        return cls(x[own], sign * values[own], sign * slopes[own], sign)

    def __call__(self, x: ArrayLike) -> Floats:
        """At each point, or at the nearer end."""
        return self.sign * self._forwards(np.clip(x, *self.places[[0, -1]]))

    def inverse(self, y: ArrayLike) -> Floats:
        """Infinite beyond the ends."""
        y = self.sign * np.asarray(y)
        low, high = self.values[[0, -1]]
        return np.select([y < low, y > high], [-np.inf, np.inf], self._backwards(y.clip(low, high)))

    def stretch(self, y: Floats) -> Floats:
        """|dx / dy|."""
        return self._backwards(np.clip(self.sign * y, *self.values[[0, -1]]), 1)

    def moved(self, masses: PointMasses) -> PointMasses:
        return tuple(sorted((float(self(place)) + 0.0, mass) for place, mass in masses))

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def pushed(self, density: Piecewise) -> tuple[Floats, Floats]:
        """The knots and coefficients of the function's density: each cell keeps its exact mass.

        It is the cubic with the right heights and slopes at the cell's ends, as far as that is
        not negative.
        """
        x = np.union1d(self.places, density.breaks).clip(*density.ends).clip(*self.places[[0, -1]])
        y, distinct = np.unique(self._forwards(x), return_index=True)
        x = x[distinct]
        density = density.on(x)
        slope, bend = (
            np.lib.stride_tricks.sliding_window_view(self._forwards(x, k), 2).T for k in (1, 2)
        )
        heights = density.at(slice(None), _ENDS) / slope
        means = density.masses().clip(0) / np.diff(y)
        # By the chain rule. A Bernstein coefficient rises by a third of the slope times the width.
        gradients = (density.at(slice(None), _ENDS, 1) - heights * bend) / slope**2
        rises = gradients * np.diff(y) / 3
        cubics = np.array([heights[0], heights[0] + rises[0], heights[1] - rises[1], heights[1]])
        shapes = np.nan_to_num(cubics / means, nan=1).clip(1e-300, 4)
        cubics = (shapes / shapes.mean(axis=0) * means).T.ravel()
        return self.sign * np.repeat(y, 4)[:: self.sign], cubics[:: self.sign]

    @cached_property
    def _forwards(self) -> CubicHermiteSpline:
        return _rising(self.places, self.values, self.slopes)

    @cached_property
    @np.errstate(divide="ignore")
    def _backwards(self) -> CubicHermiteSpline:
        return _rising(self.values, self.places, 1 / self.slopes)


@np.errstate(all="ignore")
def _rising(x: Floats, y: Floats, slopes: Floats) -> CubicHermiteSpline:
    """Slopes within three times the chords' keep it monotone (Fritsch and Carlson 1980).

    A last level piece makes it exact at the last point too.
    """
    chords = np.pad(np.diff(y) / np.diff(x), 1, mode="edge")
    slopes = np.nan_to_num(np.fmin(np.abs(slopes), 3 * np.minimum(chords[1:], chords[:-1])))
    after = x[-1] + (x[-1] - x[-2])
    return CubicHermiteSpline(np.append(x, after), np.append(y, y[-1]), np.append(slopes, 0))
