"""The caller's function of a true value, as piecewise cubics that can be integrated quickly."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._numerics.iteration import bisect
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.pooling import ranks_within
from deconv_cvx._numerics.sums import even_shares, gauss_rule, horner
from deconv_cvx._types import Floats, Mask

# A cubic is fitted at the even ones, and tested at the odd ones and just inside the ends.
_NODES = np.array([0.07, 1e-9, 0.33, 0.5, 0.67, 1 - 1e-9, 0.93])
_POWERS = np.vander(_NODES, 4, increasing=True)
# A cell is halved until it errs by this share of its values, or is this many times halved.
_ACCURACY, _MOST_PASSES = 1e-7, 30
# A function that is rough all over would never settle.
_MOST_CELLS = 2000
# A mean also tries its function at about so many places, and at least the second number in each
# cell, or a narrow window could lie between the nodes.
_PROBES, _PER_CELL = 4000, 24
# A jump is at least this share of the values beside it. No more than so many are named.
_LEAST_JUMP, _MOST_JUMPS = 1e-4, 20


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


def quadrature(func: Any, breaks: Floats) -> tuple[Floats, Floats]:
    """Nodes and weights that integrate `func` times a spline on the breaks."""
    curve = integrand(func, breaks)
    nodes, weights = gauss_rule(4)
    x = curve.left + np.outer(nodes, curve.widths)
    return x.ravel(), np.outer(weights, curve.widths).ravel()


def integrand(func: Any, breaks: Floats) -> Piecewise:
    """`func` as every `expect` sees it: `approximated`, with a search for narrow windows."""
    count = max(_PROBES // (len(breaks) - 1), _PER_CELL)
    probes = breaks[:-1, None] + np.outer(np.diff(breaks), even_shares(count))
    return approximated(func, breaks, probes=probes.ravel())


def jumps_of(curve: Piecewise, breaks: Floats) -> tuple[Floats, Floats]:
    """The places and the sizes of the largest jumps of an `integrand` on these breaks."""
    # Cells close in on a jump, and the cubic of the last one means nothing.
    first_widths = np.diff(breaks)[breaks[1:-1].searchsorted(curve.left, "right")]
    kept = curve.widths > first_widths / 2 ** (_MOST_PASSES - 4)
    starts, ends = curve.coefficients[0, kept], curve.coefficients[:, kept].sum(axis=0)
    sizes = np.nan_to_num(starts[1:] - ends[:-1])
    real = np.abs(sizes) > _LEAST_JUMP * (np.abs(starts[1:]) + np.abs(ends[:-1]))
    largest = np.argsort(-np.abs(sizes * real))[: min(real.sum(), _MOST_JUMPS)]
    return curve.left[kept][1:][largest], sizes[largest]


@np.errstate(all="ignore")
def approximated(
    func: Any, breaks: Floats, accuracy: float = _ACCURACY, probes: ArrayLike = ()
) -> Piecewise:
    """On cells that isolate any jump. The cubics are NaN where `func` is not finite.

    They must also agree with it at the sorted `probes`.
    """
    places = np.asarray(probes, dtype=float)
    known = values_of(func, places, lenient=True)

    def errors_at_probes(cells: Floats, cubics: Floats) -> Floats:
        first, last = places.searchsorted(cells[0], "right"), places.searchsorted(cells[1])
        owners, ranks = ranks_within((last - first).clip(0))
        inside = first[owners] + ranks
        t = (places[inside] - cells[0, owners]) / (cells[1] - cells[0])[owners]
        errors = np.zeros(len(first))
        np.fmax.at(errors, owners, np.abs(horner(cubics[:, owners], t) - known[inside]))
        return errors

    def examine(cells: Floats, _: bool) -> tuple[Floats, Mask, Mask]:
        x = cells[0] + np.outer(_NODES, cells[1] - cells[0])
        values = values_of(func, x, lenient=True)
        cubics = np.linalg.inv(_POWERS[::2]) @ values[::2]
        errors = np.abs(_POWERS @ cubics - values).max(axis=0)
        errors = np.maximum(errors, errors_at_probes(cells, cubics))
        lost = np.isnan(values)
        split = (errors > accuracy * np.abs(values).max(axis=0)) | (lost != lost[0]).any(axis=0)
        split &= (len(split) < _MOST_CELLS) & (np.diff(x, axis=0) != 0).all(axis=0)
        return np.vstack([cells, cubics]), np.ones_like(split), split

    found = bisect(examine, np.array([breaks[:-1], breaks[1:]]), _MOST_PASSES)
    return Piecewise(found[0], found[1], found[2:])
