"""A detector's matrix, from bins of the true value to the bins that it records."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.columns import as_floats, read_column, refuse_rows
from deconv_cvx._input.units import Unit
from deconv_cvx._kernels.tabulated import TabulatedKernel, Tabulation
from deconv_cvx._limits import MAX_RESPONSE_ENTRIES
from deconv_cvx._noise.base import Description, Group, Measurement, Noise
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._numerics.sums import between
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, Mask, frozen, set_fields

# A matrix that was written out with a few decimals has columns that sum to a little over 1.
_ROUNDED = 0.01


@stored("Response")
class Response(Noise):
    """Says that `y` holds the numbers of a detector's bins, counting from 0.

    Parameters
    ----------
    matrix : array_like
        Entry (i, j) is the probability that a value in true bin j is recorded in bin i. A column
        that sums to less than 1 has that efficiency, and the fit allows for what is lost.
    edges : array_like
        The rising edges of the true bins. They are the support, with free ends.

    Examples
    --------
    >>> import numpy as np, deconv_cvx as dc
    >>> matrix = [[0.7, 0.1, 0.0], [0.1, 0.6, 0.1], [0.0, 0.1, 0.7]]
    >>> fit = dc.deconvolve([0, 1, 2], dc.Response(matrix, [0, 1, 2, 3]), weights=[90, 150, 90])
    >>> round(fit.mean(), 2), round(fit.share_seen, 2)
    (1.5, 0.8)
    """

    matrix: Floats
    edges: Floats
    _unit: Unit | None
    _measurement = Measurement(has_unit=False)

    def __init__(self, matrix: ArrayLike, edges: ArrayLike) -> None:
        size = int(np.prod(getattr(matrix, "shape", 0)))
        if size <= MAX_RESPONSE_ENTRIES:
            probabilities = as_floats(getattr(matrix, "toarray", lambda: matrix)(), "matrix")
            size = probabilities.size
        if size > MAX_RESPONSE_ENTRIES:
            raise ValueError(
                f"matrix has {size:,} entries, past the limit of {MAX_RESPONSE_ENTRIES:,}; add "
                "neighbouring rows together, and average neighbouring columns."
            )
        column = read_column(edges, "edges")
        breaks = column.values
        refuse_rows(~np.isfinite(breaks), "edges", "is not finite", "give each true bin two ends")
        refuse_rows(np.diff(breaks, prepend=-np.inf) <= 0, "edges", "does not rise", "sort them")
        _check(probabilities, len(breaks) - 1)
        set_fields(self, matrix=frozen(probabilities), edges=breaks, _unit=column.unit)

    def __repr__(self) -> str:
        recorded, true = self.matrix.shape
        return f"Response({true:,} true bins to {recorded:,} recorded)"

    def _true_unit(self, of_y: Unit | None) -> Unit | None:
        return self._unit

    def _described(self, y: Floats, unit: Unit | None, variances: Any) -> Description:
        edges = self._unit.converted(self.edges, unit, "edges") if self._unit else self.edges
        return Description((ResponseGroup(self.matrix, edges),))


def _check(matrix: Floats, bins: int) -> None:
    transposed = "it looks transposed, so pass matrix.T, which has a column for each true bin"
    if matrix.ndim != 2 or matrix.shape[1] != bins or not matrix.size:
        turned = matrix.ndim == 2 and len(matrix) == bins
        remedy = transposed if turned else "give it a column for each true bin"
        raise ValueError(f"matrix has shape {matrix.shape}, but edges make {bins} bins; {remedy}.")
    bad = ~(np.isfinite(matrix) & (matrix >= 0))
    refuse_rows(bad, "matrix", "is negative or not a number", "pass probabilities, with 0 for none")
    if not matrix.any():
        raise ValueError("matrix is all zeros, so nothing could be recorded; pass probabilities.")
    sums = matrix.sum(axis=0)
    if sums.max() <= 1 + _ROUNDED:
        return
    counted = (
        "it looks like raw counts or densities, so divide each column by the number of values "
        "that were simulated in its true bin"
    )
    remedy = transposed if matrix.sum(axis=1).max() <= 1 + _ROUNDED else counted
    raise ValueError(
        f"matrix's column {sums.argmax()} sums to {sums.max():.4g}, but its entries are the "
        f"probabilities for one true bin, which sum to at most 1; {remedy}."
    )


@stored("ResponseGroup")
class ResponseGroup(Group):
    matrix: Floats
    edges: Floats
    rows: Indices | None = None

    @cached_property
    def measurement(self) -> Measurement:
        return Measurement(
            limits=(float(self.edges[0]), float(self.edges[-1])),
            discrete=True,
            has_unit=False,
            on_scale=False,
            lossy=bool(np.abs(self.matrix.sum(axis=0) - 1).max() > 1e-12),
            tabulated=True,
            quantity=("true value", "true value"),
            remedy="matrix gives those bins no probability, so leave them out, or add a background",
        )

    def possible(self, y: Floats) -> Mask:
        return (y >= 0) & (y < len(self.matrix)) & (y == np.floor(y))

    def check(self, low: Floats, high: Floats | None) -> None:
        sums = self.matrix.sum(axis=0)
        shapes = self.matrix[:, sums > 0] / sums[sums > 0]
        if np.ptp(shapes, axis=1).max() < 1e-12:
            raise ValueError(
                "matrix spreads every true bin over the recorded ones in the same way, so y says "
                "nothing about the true value; pass two or more columns that differ in shape."
            )
        plain = ~np.isnan(low) if high is None else low == high
        cause = f"is not the number of one of the {len(self.matrix):,} recorded bins"
        remedy = "pass np.arange(len(matrix)) as y, with weights=counts"
        refuse_rows(plain & ~self.possible(low), "y", cause, remedy)

    def block(
        self, low: Floats, high: Floats | None, weight: Floats, inside: Indices
    ) -> TabulatedKernel:
        low, high = (low - 1, low) if high is None else (low, high)
        return replace(self.between(low, high, inside), weight=weight)

    def between(self, low: Floats, high: Floats, inside: Indices) -> TabulatedKernel:
        ends = (np.floor([low, high]) + 1).clip(0, len(self.matrix)).astype(int)
        kinds = Pools(ends, len(low))
        i, j = ends[:, kinds.first]
        padded = np.pad(self.matrix, ((1, 1), (0, 0)))
        before = padded[:-1].cumsum(axis=0)
        after = padded[:0:-1].cumsum(axis=0)[::-1]
        sums = between((before[i], after[i]), (before[j], after[j]))
        sums[j == i + 1] = padded[j[j == i + 1]]
        return TabulatedKernel.of(Tabulation.of_steps(self.edges, sums), discrete=True)[kinds.kind]
