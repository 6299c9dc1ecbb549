"""Densities that are derived from a fit and are no splines, as splines that are close to them."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from deconv_cvx._distribution.density import Density
from deconv_cvx._input.units import Unit
from deconv_cvx._model.selection import SelectionFunction
from deconv_cvx._numerics.iteration import bisect
from deconv_cvx._numerics.piecewise import BERNSTEIN, PointMasses
from deconv_cvx._types import Floats, Mask, frozen

# Past these, the cells that are most wrong are halved first, and then none.
_MOST_CELLS, _MOST_PASSES = 1500, 40
# Among those recorded, a cell may be wrong by this share of the peak, or by this much mass.
_HEIGHT, _MASS = 1e-7, 1e-10
_TESTED = np.array([[1e-9], [0.5], [1 - 1e-9]])


def approximation(
    cubics_on: Callable[[Floats], tuple[Floats, Floats]],
    breaks: Floats,
    unit: Unit | None,
    masses: PointMasses = (),
) -> Density:
    """Halve cells until they are right, and scale the whole to a mass of 1.

    `cubics_on(cells)` gives Bernstein coefficients, and each cell's wrong mass if that matters.
    """
    count = len(breaks) - 1

    def examine(cells: Floats, _: bool) -> tuple[Floats, Mask, Mask]:
        nonlocal count
        cubics, wrong = cubics_on(cells)
        split = (wrong > 0) & (cells[1] - cells[0] > 1e3 * np.spacing(np.abs(cells).max(axis=0)))
        split[np.argsort(-wrong * split)[max(_MOST_CELLS - count, 0) :]] = False
        count += split.sum()
        return np.vstack([cells, cubics]), np.ones_like(split), split

    found = bisect(examine, np.array([breaks[:-1], breaks[1:]]), _MOST_PASSES)
    total = float((found[1] - found[0]) @ found[2:].mean(axis=0) + sum(m for _, m in masses))
    knots, coefficients = np.repeat(np.append(found[0], breaks[-1]), 4), found[2:].T.ravel() / total
    masses = tuple((place, mass / total) for place, mass in masses)
    return Density(frozen(knots), frozen(coefficients), _unit=unit, _masses=masses)


def among_recorded(density: Density, selection: SelectionFunction) -> Density:
    """The density times S: on each cell, the cubic with the product's first four moments.

    Where that is not close, or would dip below zero, the density is only scaled by the mean of S.
    Either way the mass is exact.
    """
    whole, selection, sizes = density._pieces, selection.at(density._pieces), list[float]()

    def cubics_on(cells: Floats) -> tuple[Floats, Floats]:
        edges, widths = np.unique(cells), cells[1] - cells[0]
        own = edges.searchsorted(cells[0])
        f, moments = whole.on(edges).coefficients[:, own], selection.moments(edges, 6)[:, own]
        sums = np.array([(f * moments[p : p + 4]).sum(axis=0) for p in range(4)])
        terms, powers = linalg.invhilbert(4) @ sums / widths, _TESTED ** np.arange(4)
        exact = powers @ f * selection(cells[0] + _TESTED * widths)
        errors, cubics = np.abs(powers @ terms - exact).max(axis=0), BERNSTEIN @ terms
        sizes[:] = sizes or [(sums[0] / widths).max(), sums[0].sum()]  # the peak and the mass
        masses, dips = 1 / np.arange(1, 5) @ f * widths, -cubics.min(axis=0)
        mean = np.divide(sums[0], masses, out=np.zeros(len(masses)), where=masses > 0)
        close = (dips <= 0) & (errors < 0.01 * cubics.max(axis=0))
        wrong = np.maximum(errors, dips) * widths * ((errors > _HEIGHT * sizes[0]) | (dips > 0))
        return np.where(close, cubics, BERNSTEIN @ f * mean.clip(0)), wrong - _MASS * sizes[1]

    masses = tuple((a, mass * float(selection(np.array(a)))) for a, mass in whole.point_masses)
    return approximation(cubics_on, whole.breaks, density._unit, masses)
