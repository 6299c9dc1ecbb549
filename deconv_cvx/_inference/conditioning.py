"""Make each drawn population meet the side constraints, by the least change in relative entropy."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from deconv_cvx._distribution.derived import of_cells
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.tilting import Parts, tilted
from deconv_cvx._tune.cells import Cells, cells_on
from deconv_cvx._types import Floats

# Each draw gains this share of the fit, so that it has some mass wherever a constraint needs it.
_TRACE = 1e-3
# What the fit has beyond the reach of the rows is kept on at most so many cells.
_FAR_CELLS = 60
# A few tilts are usual. Each can shrink a tail only threefold, and a limit may be near zero.
_MOST_TILTS = 100


@dataclass(frozen=True, eq=False)
class Conditioning:
    """The `cells` have an edge at each point of a `Cdf`. `rows` give ∫ g f from their masses.

    The masses of the fit that are `added` to each draw include any distant bump in full.
    """

    cells: Cells
    domain: Domain
    rows: Floats
    added: Floats

    @classmethod
    def of(cls, model: Model, cells: Cells, reach: Floats, fit: Piecewise) -> Self:
        domain = model.domain
        far = fit.breaks[(fit.breaks < reach[0]) | (fit.breaks > reach[1])]
        far = far[:: len(far) // _FAR_CELLS + 1]
        ends = np.r_[cells.edges, fit.ends].clip(*domain.limits)
        edges = np.unique(np.r_[ends, far, domain.sides.steps].clip(ends.min(), ends.max()))
        cells = cells_on(model, edges, np.ones(len(edges) - 1), cells.centre, cells.spread)

        integrals = np.hstack([each[:, 0] for _, each in domain.sides.moments(edges, 0)])
        rows = np.hstack([integrals / cells.widths, domain.sides.at(np.array(domain.points))])
        beyond = np.append(cells.x != cells.x.clip(*reach), np.zeros(len(domain.points)))
        return cls(cells, domain, rows, masses_on(edges, fit) * np.maximum(beyond, _TRACE))

    def applied(self, drawn: Piecewise) -> Floats:
        """Masses on the cells, whose density by `of_cells` meets the constraints."""
        edges, domain, sides = self.cells.edges, self.domain, self.domain.sides
        widths = np.append(self.cells.widths, np.ones(len(domain.points)))
        own = masses_on(edges, drawn) / widths
        parts = self._parts(own)
        heights = parts.heights(parts.of(own) + parts.of(self.added / widths))
        for _ in range(_MOST_TILTS):
            heights = heights / (widths @ heights)
            density = of_cells(edges, widths * heights, domain.free_at(edges), domain.points, None)
            values = sides.values(density._pieces)
            if sides.met_by(values):
                return widths * heights
            heights = tilted(heights, parts, widths, self.rows * widths, sides.equal, values)
        raise DeconvolutionError(
            "draws cannot keep subject_to, which leaves the density almost no freedom; use "
            "bootstrap(), or give limits in place of exact values."
        )

    def _parts(self, heights: Floats) -> Parts:
        mode, size = self.domain.mode, len(self.cells)
        if mode is None:
            return Parts()
        low, high = self.domain.limits
        at_an_end = {low: -1, high: size - 1}
        return Parts(size, at_an_end.get(mode, int(heights[:size].argmax())))


def masses_on(edges: Floats, density: Piecewise) -> Floats:
    """In each cell, and then at each point mass."""
    in_cells = np.diff(density.tails(edges)[0]).clip(0)
    return np.append(in_cells, [mass for _, mass in density.point_masses])
