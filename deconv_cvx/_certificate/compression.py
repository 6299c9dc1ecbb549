"""Solve on a few thousand rows, and prove the result for millions.

The rows of a narrow bin are replaced by the two-point Gauss rule that has their first four
moments. The multipliers found for those two points are then spread over the exact rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from deconv_cvx._certificate import shares
from deconv_cvx._certificate.bound import GapTerms, mismatch
from deconv_cvx._certificate.charges import Charge, charge
from deconv_cvx._certificate.residual import Dual
from deconv_cvx._kernels.binning import bin_of
from deconv_cvx._kernels.rows import Blocks, Rows, by_block, run_starts
from deconv_cvx._model.convolution import convolved
from deconv_cvx._model.model import Model
from deconv_cvx._model.pieces import Pieces
from deconv_cvx._types import Floats, Indices

_CROWDED_BIN = 6
# The squared error norm of the rule on a unit bin of unit mass, for evenly spread rows.
_GAUSS_ERROR = 1.7e-4


@dataclass(frozen=True, eq=False)
class _Binned:
    """`rows` fill bins of the given `sizes`; `nodes` has two rows for each bin."""

    rows: Rows
    sizes: Indices
    nodes: Rows


@dataclass(frozen=True, eq=False)
class Compression:
    kept: Blocks
    binned: tuple[_Binned, ...]
    width: float

    @property
    def blocks(self) -> Blocks:
        return (*self.kept, *(part.nodes for part in self.binned))


def bin_width(model: Model, tol: float) -> float:
    """The width of bins that should cost their share. `lifted` finds what they did cost."""
    scale, budget = model.scale, shares.COMPRESSION * tol * 4 * model.least_lam
    width = (budget / (10 * scale.spread * _GAUSS_ERROR * scale.count**2)) ** 0.25
    return min(width, scale.spread / 32)


def compress(model: Model, width: float) -> Compression:
    """Replace each crowded bin by two rows."""
    free = any(model.domain.free)  # the bound needs a density that is smooth across its ends
    kept, binned = [], []
    for rows in model.blocks:
        if rows.shifts_of_one_kernel and not free:
            starts = run_starts(bin_of(rows.low, rows.low[len(rows) // 2], width))
            sizes = np.diff(starts, append=len(rows))
            crowded = np.repeat(sizes > _CROWDED_BIN, sizes)
            if crowded.any():
                sizes = sizes[sizes > _CROWDED_BIN]
                binned.append(_Binned(dense := rows[crowded], sizes, _gauss_nodes(dense, sizes)))
                rows = rows[~crowded]
        if len(rows):
            kept.append(rows)
    return Compression(tuple(kept), tuple(binned), width)


def _sums(values: Floats, sizes: Indices) -> Floats:
    return np.add.reduceat(values, sizes.cumsum() - sizes)


def _centred(rows: Rows, sizes: Indices) -> tuple[Floats, Floats, Floats, Floats]:
    """Each bin's first value, weight and mean beyond that value; and each row's deviation."""
    first, total = rows.low[sizes.cumsum() - sizes], _sums(rows.weight, sizes)
    offsets = rows.low - np.repeat(first, sizes)
    mean = _sums(rows.weight * offsets, sizes) / total
    return first, total, mean, offsets - np.repeat(mean, sizes)


def _gauss_nodes(rows: Rows, sizes: Indices) -> Rows:
    first, total, mean, deviations = _centred(rows, sizes)
    squares = rows.weight * deviations**2
    variance = _sums(squares, sizes) / total
    lean = _sums(squares * deviations, sizes) / total / variance / 2
    half = np.sqrt(variance + lean**2)
    nodes = first[:, None] + ((mean + lean)[:, None] + np.outer(half, [-1, 1]))
    weights = total[:, None] * (1 + np.outer(lean / half, [1, -1])) / 2
    return replace(rows.at(nodes.ravel()), weight=weights.ravel())


def lifted(
    model: Model, compression: Compression, proof: GapTerms, dual: Dual, density: Pieces
) -> GapTerms:
    """Turn a bound for the compressed rows into one for the exact rows."""
    objective, rows_term, allowance, norm = (
        model.lam * density.roughness(model.penalty),
        0.0,
        proof.allowance,
        0.0,
    )
    multipliers = [w for _, w in by_block(compression.blocks, dual.rows)]
    exact = list(zip(compression.kept, multipliers, strict=False))
    for part, w in zip(compression.binned, multipliers[len(compression.kept) :], strict=True):
        spread = _spread(part, w)
        exact.append((part.rows, spread))
        # Convolving with the noise cannot increase the norm of the difference.
        norm += _difference_norm(part, spread, w)
    kernels = Charge()
    for rows, w in exact:
        t, error = convolved(density, rows, 2 * compression.width)
        ratios = w * t / rows.weight
        with np.errstate(divide="ignore", invalid="ignore"):
            objective -= float(np.sum(rows.weight * np.log(t)))
            # The error moves the objective once, and the mismatch by its slope.
            allowance += float(
                np.sum(rows.weight * error / (t - error) * (1 + np.abs(ratios - 1) + error / t))
            )
        kernels += charge(model, density, rows, t - error, w)
        rows_term += mismatch(rows.weight, ratios)
    return replace(
        proof,
        objective=objective,
        rows=rows_term,
        kernels=kernels,
        allowance=allowance,
        compression=norm**2 / (4 * model.least_lam),
    )


def _spread(part: _Binned, w: Floats) -> Floats:
    """Multipliers for the exact rows, linear in each bin, with the nodes' sum and first moment."""
    first, total, mean, deviations = _centred(part.rows, part.sizes)
    pairs = w.reshape(-1, 2)
    levers = part.nodes.low.reshape(-1, 2) - first[:, None] - mean[:, None]
    slope = (pairs * levers).sum(axis=1) / _sums(part.rows.weight * deviations**2, part.sizes)
    level = pairs.sum(axis=1) / total
    return part.rows.weight * (
        np.repeat(level, part.sizes) + np.repeat(slope, part.sizes) * deviations
    )


def _difference_norm(part: _Binned, spread: Floats, w: Floats) -> float:
    """The L² norm of the double integral of (exact atoms - node atoms), zero between bins."""
    starts = np.repeat(part.sizes.cumsum() - part.sizes, 2)
    stops = starts + np.repeat(part.sizes, 2)
    places = np.clip(np.searchsorted(part.rows.low, part.nodes.low), starts, stops)
    steps = np.diff(np.insert(part.rows.low, places, part.nodes.low))
    steps[(part.sizes + 2).cumsum()[:-1] - 1] = 0
    slopes = np.insert(spread, places, -w).cumsum()[:-1]
    values = np.append(0, (slopes * steps).cumsum())
    left, right = values[:-1], values[1:]
    return float(np.sqrt(np.sum(steps * (left**2 + left * right + right**2)) / 3))
