"""The true values of the rows that were recorded: the density times the chance."""

import numpy as np

from deconv_cvx._distribution.density import Density
from deconv_cvx._model.selection import SelectionFunction
from deconv_cvx._numerics.piecewise import BERNSTEIN, Piecewise
from deconv_cvx._types import Floats, Mask, frozen

# A cell is settled once it is wrong by this share of the peak, or holds this much wrong mass.
_HEIGHT, _MASS = 1e-7, 1e-10
_MOST_CELLS, _MOST_PASSES = 1500, 40
_TO_CUBIC = np.linalg.inv(1 / (np.add.outer(range(4), range(4)) + 1))
_TESTED = np.array([[1e-9], [0.5], [1 - 1e-9]])


def among_recorded(density: Density, seen: SelectionFunction) -> Density:
    """On each cell, the cubic with the product's first four moments, so the mass is exact.

    Cells are halved until that is close. Where it still is not, or would dip below zero, the
    density is only scaled by the cell's mean chance.
    """
    whole, seen = density._pieces, seen.at(density._pieces)
    cells, done = np.array([whole.breaks[:-1], whole.breaks[1:]]), list[Floats]()
    peak = total = 0.0
    for remaining in range(_MOST_PASSES, -1, -1):
        cubics, scaled, errors = _cubics(whole, seen, cells)
        widths = cells[1] - cells[0]
        total = total or float(widths @ cubics.mean(axis=0))
        peak = peak or float(cubics.mean(axis=0).max())
        rough: Mask = (errors > _HEIGHT * peak) | (cubics.min(axis=0) < 0)
        split = rough & (np.maximum(errors, -cubics.min(axis=0)) * widths > _MASS * total)
        split &= widths > 1e3 * np.spacing(np.abs(cells).max(axis=0))
        count = sum(each.shape[1] for each in done) + len(split)
        split[
            np.argsort(-errors * widths * split)[max(_MOST_CELLS - count, 0) * bool(remaining) :]
        ] = False
        smooth = (cubics.min(axis=0) >= 0) & (errors < 0.01 * cubics.max(axis=0))
        done.append(np.vstack([cells, np.where(smooth, cubics, scaled)])[:, ~split])
        if not split.any():
            break
        (low, high), middle = cells[:, split], cells[:, split].mean(axis=0)
        cells = np.array(
            [np.column_stack(pair).ravel() for pair in ((low, middle), (middle, high))]
        )

    found = np.hstack(done)
    found = found[:, np.argsort(found[0])]
    places = np.array([place for place, _ in whole.point_masses])
    masses = seen(places) * [mass for _, mass in whole.point_masses]
    total = (found[1] - found[0]) @ found[2:].mean(axis=0) + masses.sum()
    return Density(
        frozen(np.repeat(np.append(found[0], found[1, -1]), 4)),
        frozen(found[2:].T.ravel() / total),
        _unit=density._unit,
        _masses=tuple(zip(places.tolist(), (masses / total).tolist(), strict=True)),
    )


def _cubics(
    whole: Piecewise, seen: SelectionFunction, cells: Floats
) -> tuple[Floats, Floats, Floats]:
    """Both choices' Bernstein coefficients on some sorted cells, and the first one's error."""
    edges, widths = np.unique(cells), cells[1] - cells[0]
    own = edges.searchsorted(cells[0])
    f, moments = whole.on(edges).coefficients[:, own], seen.moments(edges, 6)[:, own]
    sums = np.array([(f * moments[p : p + 4]).sum(axis=0) for p in range(4)])
    cubics, masses = _TO_CUBIC @ sums / widths, 1 / np.arange(1, 5) @ f * widths
    powers = _TESTED ** np.arange(4)
    errors = np.abs(powers @ cubics - powers @ f * seen(cells[0] + _TESTED * widths)).max(axis=0)
    mean = np.divide(sums[0], masses, out=np.zeros(len(masses)), where=masses > 0)
    return BERNSTEIN @ cubics, BERNSTEIN @ f * mean.clip(0), errors
