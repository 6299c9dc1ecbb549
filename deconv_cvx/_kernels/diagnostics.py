"""Statistics that only an added error has. Rows of other kinds take no part in them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.interpolate import BSpline

from deconv_cvx._kernels.additive import (
    AdditiveKernel,
    DensityKernel,
    IntervalKernel,
    ValueKernel,
    is_convolution,
)
from deconv_cvx._kernels.base import Blocks, Kernel
from deconv_cvx._kernels.product import Product, bare_rows
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._numerics.sums import even_shares
from deconv_cvx._types import Floats

# With fewer rows, ties are no evidence of rounding.
_LEAST_COUNT = 50
# A wave is followed well enough by this many cells.
_CELLS_PER_STEP = 8
# Deviations are capped at this many noise widths, so that the noise need have no variance.
_CAP = 2.5
# The error sample's influence is judged from this many of its quantiles.
_ERRORS = 50


def _additive(blocks: Iterable[Kernel]) -> list[AdditiveKernel]:
    return [rows for rows in map(bare_rows, blocks) if isinstance(rows, AdditiveKernel)]


def rounding_step(blocks: Blocks) -> tuple[float, float, float] | None:
    """The step to which values were rounded, the comb that the noise leaves, and their number.

    None if there is no rounding, or the noise smooths it away.
    """
    plain = [rows for rows in _additive(blocks) if isinstance(rows, ValueKernel)]
    count = sum(rows.weight.sum() for rows in plain)
    if count < _LEAST_COUNT or (
        max(map(len, plain)) > count / 2 and all(map(is_convolution, plain))
    ):
        return None
    values = np.concatenate([rows.low for rows in plain])
    ties = Pools([values], np.concatenate([rows.weight for rows in plain]))
    values, weights = values[ties.first], ties.totals
    if not 1 < len(values) <= count / 4:
        return None
    # The usual distance between the values that hold the data; heavy weights alone make no lattice.
    gaps = np.diff(values)
    shares = np.minimum(weights[1:], weights[:-1])
    order = np.argsort(gaps)
    step = float(gaps[order][np.searchsorted(shares[order].cumsum(), shares.sum() / 2)])
    about_a_step = np.abs(gaps / step - 1) < 0.15
    if shares[about_a_step].sum() < 0.4 * shares.sum():
        return None

    # The comb's first harmonic, after the noise, against the harmonic that chance would leave.
    ripple = sum(rows.weight.sum() * _ripple(rows, step) for rows in plain) / count
    return (step, ripple, count) if ripple >= 0.01 / np.sqrt(count) else None


def _ripple(rows: ValueKernel, step: float) -> float:
    """About the modulus of the noise's characteristic function at the lattice's frequency."""
    scale = np.quantile(rows.scale, 0.1)
    width = step / scale / _CELLS_PER_STEP
    low, centre, high = rows.law.quantile([1e-9, 0.5, 1 - 1e-9])
    cells = np.arange(
        max((low - centre) // width, -20_000) - 1, min((high - centre) // width, 20_000) + 2
    )
    starts = centre + (cells - 0.5) * width
    stops = centre + (cells + 0.5) * width
    masses = rows.law.mass(starts, stops)
    return float(abs(masses @ np.exp(2j * np.pi * cells / _CELLS_PER_STEP)))


def unrounded(rows: Kernel, step: float) -> Kernel:
    """With each plain value as the interval that was rounded to it."""
    if isinstance(rows, Product):
        return replace(rows, inner=unrounded(rows.inner, step))
    if not isinstance(rows, ValueKernel):
        return rows
    return IntervalKernel.like(rows, rows.low - step / 2, rows.low + step / 2)


def with_resampled_errors(rows: Kernel, seed: int) -> Kernel:
    """Rows that share an error sample share its resample too, as they do the seed."""
    if isinstance(rows, Product):
        return replace(rows, inner=with_resampled_errors(rows.inner, seed))
    if not isinstance(rows, AdditiveKernel):
        return rows
    return replace(rows, law=rows.law.resampled(np.random.default_rng(seed)))


def variance_deficit(blocks: Blocks, centre: float, total: float) -> tuple[float, float]:
    """The rows' variance over that of their noise alone, and the p-value of so small a ratio."""
    seen = least = variance = count = 0.0
    for rows in _additive(blocks):
        width = rows.law.width
        if not width:
            continue
        # No distribution of x can make the capped squares smaller than at the noise's best centre.
        z = rows.law.quantile(even_shares(200))
        capped = np.minimum(np.abs(z - z[::4, None]) / width, _CAP) ** 2
        capped = capped[capped.mean(axis=1).argmin()]
        rows = rows[:: len(rows) // 100_000 + 1]
        off = np.abs(rows.outline.centres - centre) + (rows.top - rows.low) / 2
        weight = float(rows.weight.sum())
        seen += float(rows.weight @ np.minimum(off / rows.noise_width, _CAP) ** 2)
        least += weight * capped.mean()
        variance += weight * capped.var() * (1 + total / (rows.law.draws or np.inf))
        count += weight
    if count < 3 or not variance:
        return 1.0, 1.0
    # The sum is about gamma distributed, and the fitted centre takes one row's worth.
    shape = least**2 / variance * (1 - 1 / count)
    return seen / least, float(special.gammainc(shape, seen * least / variance))


def expected_beyond(blocks: Iterable[Kernel], distance: float) -> float:
    """How many of the rows should have errors of more than this size."""
    total = 0.0
    for rows in _additive(blocks):
        law, z = rows.law, distance / rows.scale
        total += float(rows.weight @ (1 - law.mass(law.median - z, law.median + z)))
    return total


def sampling_error(rows: Kernel, terms: Iterable[tuple[BSpline, Floats]]) -> float:
    """The sd that an error sample gives to the sum, over pairs (f, w), of Σ w ∫ f k."""
    rows = bare_rows(rows)
    if not (isinstance(rows, AdditiveKernel) and rows.law.draws):
        return 0.0
    z = rows.law.quantile(even_shares(_ERRORS)[:, None]) * rows.scale
    influence = np.zeros(_ERRORS)
    for spline, weights in terms:
        if isinstance(rows, ValueKernel):
            influence += np.nan_to_num(spline(rows.low - z)) @ weights
        else:
            ends = np.clip([rows.low - z, rows.top - z], *spline.t[[0, -1]])
            influence += np.diff(spline.antiderivative()(ends), axis=0)[0] @ weights
    return float(influence.std() / rows.law.draws**0.5)


def values_at_jumps(rows: Kernel, place: float) -> Floats:
    """The table's value at a place where rounding decides the side of a jump; otherwise NaN."""
    values = np.full(len(rows), np.nan)
    if isinstance(rows, DensityKernel):
        near = rows.at_jump(place) & (rows.weight > 0)
        values[near] = rows[near].at(np.array(place))
    return values
