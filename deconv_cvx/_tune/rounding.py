"""Notice rounded data, whose likelihood rewards a comb of spikes at the rounded values."""

from dataclasses import dataclass

import numpy as np

from deconv_cvx._kernels.additive import IntervalKernel, ValueKernel, additive
from deconv_cvx._kernels.base import Kernel
from deconv_cvx._model.model import Model

_LEAST_COUNT = 50
# The fit's smoothing length must be this many steps for the comb to vanish.
_SMOOTHING_STEPS = 0.4
_CELLS_PER_STEP = 8


@dataclass(frozen=True)
class Rounding:
    step: float
    least_lam: float


def rounding_of(model: Model) -> Rounding | None:
    """The step of the rounding, unless there is none or the noise smooths it away."""
    plain = [rows for rows in additive(model.blocks) if isinstance(rows, ValueKernel)]
    count = sum(rows.weight.sum() for rows in plain)
    if count < _LEAST_COUNT or (
        max(map(len, plain)) > count / 2 and all(rows.shifts_of_one_kernel for rows in plain)
    ):
        return None
    values, kind = np.unique(np.concatenate([rows.low for rows in plain]), return_inverse=True)
    if not 1 < len(values) <= count / 4:
        return None
    # The usual distance between the values that hold the data; heavy weights alone make no lattice.
    weights = np.bincount(kind, np.concatenate([rows.weight for rows in plain]))
    gaps, shares = np.diff(values), np.minimum(weights[1:], weights[:-1])
    order = np.argsort(gaps)
    step = float(gaps[order][np.searchsorted(shares[order].cumsum(), shares.sum() / 2)])
    if shares[np.abs(gaps / step - 1) < 0.15].sum() < 0.4 * shares.sum():
        return None

    # The comb's first harmonic, after the noise, against the harmonic that chance would leave.
    ripple = sum(rows.weight.sum() * _ripple(rows, step) for rows in plain) / count
    if ripple < 0.01 / np.sqrt(count):
        return None
    height = min(0.4 / model.summary.spread, 1 / step)
    least = count * (_SMOOTHING_STEPS * step) ** 4 / (2 * height) * min(1, 30 * ripple)
    return Rounding(step, float(least))


def _ripple(rows: ValueKernel, step: float) -> float:
    """About the modulus of the noise's characteristic function at the lattice's frequency."""
    scale = np.quantile(rows.scale, 0.1)
    width = step / scale / _CELLS_PER_STEP
    low, centre, high = rows.law.quantile([1e-9, 0.5, 1 - 1e-9])
    cells = np.arange(
        max((low - centre) // width, -20_000) - 1, min((high - centre) // width, 20_000) + 2
    )
    masses = rows.law.mass(centre + (cells - 0.5) * width, centre + (cells + 0.5) * width)
    return float(abs(masses @ np.exp(2j * np.pi * cells / _CELLS_PER_STEP)))


def unrounded(model: Model, step: float) -> Model:
    """The model with each plain value as the interval that was rounded to it."""

    def widened(rows: Kernel) -> Kernel:
        if not isinstance(rows, ValueKernel):
            return rows
        return IntervalKernel.like(rows, rows.low - step / 2, rows.low + step / 2)

    return model.with_rows(tuple(rows.changed(widened) for rows in model.blocks))
