"""The pilot's cells with the adaptive rule's penalty, for work that needs very many quick fits."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from deconv_cvx._model.model import Model
from deconv_cvx._tune.cells import Cells, cells_on
from deconv_cvx._tune.choice import by_pilot, without_rounding, without_shape_or_heaps
from deconv_cvx._tune.matching import cell_weights
from deconv_cvx._tune.pilot import Pilot, on_few_rows
from deconv_cvx._types import Floats, Indices

# ρ is the rule's to this power, as the rule's own stiffness in the tails would hide its bias.
_FLATTER = 0.8
# With the first number of rows, no less than the rule's λ is used. The second bear any less.
_FEW_ROWS, MANY_ROWS = 40, 400


@dataclass(frozen=True, eq=False)
class CellModel:
    """The penalty is ‖bends @ p‖² for masses p on the `cells`, and `masses` are a start.

    `seen` is each column's probability of being recorded, up to the `typical` one and over that.
    The cells hold the `model`'s rows, which are few.
    """

    model: Model
    cells: Cells
    pilot: Pilot
    bends: Floats
    cell_of_bend: Indices
    masses: Floats
    seen: Floats
    typical: float

    @classmethod
    def of(cls, model: Model, most: int) -> Self:
        """Past the `most` rows, the cells pool them."""
        regular, step, _ = without_shape_or_heaps(model)
        penalty, curve, matching = by_pilot(without_rounding(regular, step), "adaptive")
        pilot, mode = matching.pilot, model.domain.mode
        cells, edges = pilot.cells, pilot.cells.edges.copy()
        if mode is not None:  # it replaces the nearest inner edge, or an end
            inner = 1 + np.abs(edges[1:-1] - mode).argmin()
            edges[inner if edges[0] < mode < edges[-1] else -int(mode > edges[0])] = mode
        few = on_few_rows(without_rounding(model, step), cells.spread)
        cells = cells_on(few, edges, cells.lengths, cells.centre, cells.spread, most)
        size = len(cells)
        count = cells.weights.sum()
        shares = pilot.smooth / pilot.smooth.sum()
        typical = shares @ pilot.selection[:size]
        seen = (pilot.selection / typical).clip(0, 1)

        # The pilot's stiffness is a guess where little is seen, so it fades there.
        logs = np.log(cell_weights(penalty, pilot))
        logs = shares @ logs + _FLATTER * seen[:size] * (logs - shares @ logs)
        bends = curve.lam**0.5 * matching.weighted(np.exp(logs))
        bends[:, :size] *= pilot.cells.widths / cells.widths  # for the edge that moved
        # One step of EM brings in any rows that the pilot left out.
        masses = pilot.masses + 1e-30
        masses *= np.maximum(cells.weights / (cells.matrix @ masses) @ cells.matrix / count, 1)
        return cls(few, cells, pilot, bends, matching.cell_of_bend, masses, seen, typical)

    def undersmoothing(self, most: float) -> float:
        """What λ is divided by to expose its bias, which is the `most` only if rows are many.

        A density that is barely smoothed puts a spike on each of a few rows. It then takes up
        their noise, and the likelihood says nothing true of any width.
        """
        count = self.cells.weights.sum()
        earned = np.interp(np.log(count), np.log([_FEW_ROWS, MANY_ROWS]), [0, 1])
        return float(most**earned)

    def parts(self, used: Indices) -> Floats:
        """The `used` cells and the point masses; or for a shape, uniforms that start at the mode.

        Every density with that mode is a mixture of those (Khintchine).
        """
        cells, size, mode = self.cells, len(self.cells), self.model.domain.mode
        columns = np.eye(len(self.masses))
        each = np.arange(size)[:, None]
        parts = columns[:, np.r_[used, size : len(columns)]]
        if mode is not None:
            peak = np.abs(cells.edges - mode).argmin()
            within = (each >= np.minimum(used, peak)) & (each < np.maximum(used + 1, peak))
            parts[:size, : len(used)] = within * cells.widths[:, None] / (cells.widths @ within)
        return parts

    def start(self, parts: Floats) -> Floats:
        return self.masses @ parts + 0.1 / max(self.cells.weights.sum(), 1) / len(self.masses)
