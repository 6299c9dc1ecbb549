"""The prior of a posterior: the fit, and an allowance for values that the sample did not show."""

from dataclasses import dataclass

import numpy as np

from deconv_cvx._model.pieces import Pieces
from deconv_cvx._model.summary import Summary
from deconv_cvx._noise.sums import gauss_rule
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats

# The t₂ is cut off this many spreads out, or well beyond the farthest row if that is further.
_REACH = 1e3
_CELL_RATIO = 1.5


@stored("Allowance")
@dataclass(frozen=True)
class Allowance:
    """A `share` of the prior that follows a Student t₂ within the `limits`."""

    share: float
    centre: float
    spread: float
    limits: tuple[float, float]

    @classmethod
    def of(cls, summary: Summary, limits: tuple[float, float]) -> "Allowance":
        return cls(
            1 / max(summary.count, 2),
            float(np.clip(summary.centre, *limits)),
            summary.spread,
            limits,
        )

    def mixed_with(self, fit: Pieces, centres: Floats) -> Pieces:
        """The prior, as cubics on the fit's cells and on growing ones out past the `centres`."""
        farthest = np.nanmax(np.abs(centres - self.centre), initial=0) / self.spread
        reach = np.arcsinh(np.clip(10 * farthest, _REACH, 1e60))
        steps = np.arange(0, reach + np.log(_CELL_RATIO), np.log(_CELL_RATIO))
        grid = np.clip(self.centre + self.spread * np.sinh(np.r_[-steps, steps]), *self.limits)
        # The fit's own breaks serve wherever they are close enough together.
        outside = (grid < fit.breaks[0]) | (grid > fit.breaks[-1])
        coarse = fit.widths[fit.locate(grid)[0]] > np.hypot(grid - self.centre, self.spread) / 2
        prior = fit.on(np.union1d(fit.breaks, grid[outside | coarse]))

        nodes, _ = gauss_rule(4)
        z = (prior.breaks[:-1] - self.centre + np.outer(nodes, prior.widths)) / self.spread
        wide = Pieces(
            prior.breaks, np.linalg.solve(np.vander(nodes, increasing=True), (2 + z**2) ** -1.5)
        )
        extra = self.share / wide.masses().sum() * wide.coefficients
        masses = tuple((place, (1 - self.share) * mass) for place, mass in fit.point_masses)
        return Pieces(prior.breaks, (1 - self.share) * prior.coefficients + extra, masses)
