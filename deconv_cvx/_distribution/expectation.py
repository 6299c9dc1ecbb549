"""The caller's function of a true value, as piecewise cubics that can be integrated quickly."""

from contextlib import suppress
from typing import Any

import numpy as np

from deconv_cvx._numerics.iteration import bisect
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.sums import gauss_rule
from deconv_cvx._types import Floats, Mask

# A cubic is fitted at the even ones, and tested at the odd ones and just inside the ends.
_NODES = np.array([0.07, 1e-9, 0.33, 0.5, 0.67, 1 - 1e-9, 0.93])
_POWERS = np.vander(_NODES, 4, increasing=True)
# A cell is halved until it errs by this share of its values, or is this many times halved.
_ACCURACY, _MOST_PASSES = 1e-7, 30
# A function that is rough all over would never settle.
_MOST_CELLS = 2000


@np.errstate(all="ignore")
def values_of(func: Any, x: Floats, lenient: bool = False) -> Floats:
    """`func` takes one value. Where it is not finite it is refused, or if `lenient` is NaN."""
    if not callable(func):
        raise TypeError(f"func must be a function of the true value, not {func!r}.")
    values = np.full(x.shape, np.nan)
    for index, place in np.ndenumerate(x):
        with suppress(ArithmeticError, ValueError):  # which is how math's functions give NaN
            values[index] = float(func(float(place)))
    lost = ~np.isfinite(values)
    if lost.any() and not lenient:
        raise ValueError(
            f"func is {values[lost][0]} at {x[lost][0]:.4g}, where true values may lie; make it "
            "finite there, or fit with a support that leaves that out."
        )
    return np.where(lost, np.nan, values)


def quadrature(func: Any, breaks: Floats) -> tuple[Floats, Floats, Floats]:
    """Nodes and weights that integrate `func` times a spline on the breaks; and its values."""
    curve = approximated(func, breaks)
    nodes, weights = gauss_rule(4)
    x = (curve.left + np.outer(nodes, curve.widths)).ravel()
    return x, np.outer(weights, curve.widths).ravel(), values_of(func, x)


@np.errstate(all="ignore")
def approximated(func: Any, breaks: Floats, accuracy: float = _ACCURACY) -> Piecewise:
    """On cells that isolate any jump. The cubics are NaN where `func` is not finite."""

    def examine(cells: Floats, _: bool) -> tuple[Floats, Mask, Mask]:
        x = cells[0] + np.outer(_NODES, cells[1] - cells[0])
        values = values_of(func, x, lenient=True)
        cubics = np.linalg.inv(_POWERS[::2]) @ values[::2]
        errors = np.abs(_POWERS @ cubics - values).max(axis=0)
        lost = np.isnan(values)
        split = (errors > accuracy * np.abs(values).max(axis=0)) | (lost != lost[0]).any(axis=0)
        split &= (len(split) < _MOST_CELLS) & (np.diff(x, axis=0) != 0).all(axis=0)
        return np.vstack([cells, cubics]), np.ones_like(split), split

    found = bisect(examine, np.array([breaks[:-1], breaks[1:]]), _MOST_PASSES)
    return Piecewise(found[0], found[1], found[2:])
