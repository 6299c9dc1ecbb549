"""Draw a population's location and scale from their posterior, given its shape."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from deconv_cvx._data.dependence import Dispersions
from deconv_cvx._model.domain import Domain
from deconv_cvx._numerics.sums import midpoints
from deconv_cvx._tune.cells import Cells
from deconv_cvx._types import Floats

# The prior of the location and the scale is Cauchy's, of this width in units of the data's.
_PRIOR_WIDTH, _METROPOLIS_STEPS = 3.0, 60
# So many rows say nothing of a shape, and little of a width.
_SHAPELESS = 3
# Every cell of a normal holds this much, so that no row is impossible under it.
_TRACE = 1e-30


@np.errstate(divide="ignore", invalid="ignore")
def log_likelihoods(masses: Floats, cells: Cells) -> Floats:
    """Of the data, for each row of masses, whatever that sums to."""
    recorded = np.log(masses @ cells.recorded.T) @ cells.shares
    return np.log(masses @ cells.matrix.T) @ cells.weights - cells.weights.sum() * recorded


def ignorance(cells: Cells) -> float:
    """1 for the fewest rows, and falling as the square of their number."""
    return min(float(_SHAPELESS / cells.weights.sum()) ** 2, 1.0)


def unbounded(x: Floats, cells: Cells, domain: Domain) -> Floats:
    """The scale to move on: a logarithm or a logit, with no finite end. A shape needs x's own."""
    edges = cells.edges
    ends = (edges[[0, -1]] == domain.limits) & (domain.mode is None)
    logs = np.log([x - edges[0], edges[-1] - x] + cells.widths[[0, -1], None] / 2)
    return (ends * [1, -1]) @ logs if ends.any() else x


@dataclass(frozen=True, eq=False)
class Relocation:
    """The scale on which continuous parts are moved. The cells' edges are at `z` there.

    The data have this `width`, and no sd may pass the `widest`. With a `pivot`, a part is only
    stretched about that.
    """

    z: Floats
    width: float
    widest: float
    pivot: float | None

    def moments(self, smooth: Floats) -> tuple[Floats, Floats]:
        """The centre of each row of masses on the cells, and its sd about that."""
        middles, shares = midpoints(self.z), smooth / smooth.sum(axis=1, keepdims=True)
        centres = shares @ middles if self.pivot is None else np.full(len(smooth), self.pivot)
        squares = (middles - centres[:, None]) ** 2 + np.diff(self.z) ** 2 / 12
        return centres, np.sqrt((shares * squares).sum(axis=1))

    def normal_like(self, smooth: Floats) -> Floats:
        """For each row of masses on the cells, a normal with its mass, its centre and its sd."""
        centres, sds = self.moments(smooth)
        shares = np.diff(special.ndtr((self.z - centres[:, None]) / sds[:, None])) + _TRACE
        return shares * (smooth.sum(axis=1) / shares.sum(axis=1))[:, None]

    def applied(
        self,
        masses: Floats,
        cells: Cells,
        dispersions: Dispersions | None,
        rng: np.random.Generator,
    ) -> Floats:
        """Each row's continuous part, shifted and stretched by Metropolis's rule.

        With clusters, the log-likelihood is divided by its dispersion. The mean is drawn first, at
        that of the level, and then the sd given the mean, at that of the size.
        """
        if dispersions is None:
            return self._walked(masses, cells, 1.0, rng)
        if self.pivot is not None:  # a stretch then sets both
            return self._walked(masses, cells, np.maximum(*dispersions[:2]), rng)
        masses = self._walked(masses, cells, dispersions.level, rng)
        return self._walked(masses, cells, dispersions.size, rng, shifts=False)

    @np.errstate(divide="ignore", invalid="ignore")
    def _walked(
        self,
        masses: Floats,
        cells: Cells,
        dispersion: Floats | float,
        rng: np.random.Generator,
        shifts: bool = True,
    ) -> Floats:
        z, width = self.z, self.width
        smooth, points = np.split(masses, [len(cells)], axis=1)
        share = smooth.sum(axis=1)
        cdfs = np.pad(smooth.cumsum(axis=1), ((0, 0), (1, 0))) / share[:, None]
        centres, sds = self.moments(smooth)
        index = np.arange(cdfs.size).reshape(cdfs.shape)
        rows = cells.weights.sum() * share / dispersion + 1
        # Two of a few rows may lie close together by chance, which makes the data's width small.
        apparent_width = max(width, float(np.quantile(sds, 0.9)))
        prior_width = _PRIOR_WIDTH * apparent_width * (1 + ignorance(cells) ** 2)
        widest = np.maximum(self.widest, sds)

        def moved(shift: Floats, sd: Floats) -> tuple[Floats, Floats]:
            """The masses, and the log posterior of the shift and the sd."""
            sources = centres[:, None] + (z - (centres + shift)[:, None]) * (sds / sd)[:, None]
            places = np.interp(sources, z, index[0]) + index[:, :1]
            own = np.diff(np.interp(places, index.ravel(), cdfs.ravel())).clip(0)
            kept = own.sum(axis=1)
            p = np.hstack([own * (share / kept)[:, None], points])
            value = log_likelihoods(p, cells) / dispersion
            value -= np.log1p((np.array([shift, sd]) / prior_width) ** 2).sum(axis=0)
            allowed = (kept > 0.5) & (np.hypot(shift, sd) <= widest)
            # The last term is the Jacobian, as the sd moves by its inverse hyperbolic sine.
            return p, np.where(allowed, value + np.log(np.hypot(sd, width / 2)), -np.inf)

        state = np.array([np.zeros(len(sds)), sds])
        value = moved(*state)[1]
        for step in range(_METROPOLIS_STEPS):
            # Near zero the sd is known only to the fourth root of n, so steps are of many lengths.
            shift, sd = state
            lengths = (10 * rows**0.25) ** rng.random(len(rows)) / 2
            move = rng.normal(0, lengths / rows**0.5)
            if step % 2 and shifts and self.pivot is None:
                shift = shift + move * np.hypot(sd, width / 2)
            else:
                stretched = np.arcsinh(2 * sd / width) + move.clip(-5, 5)
                sd = np.abs(width / 2 * np.sinh(stretched))
            trial = moved(shift, sd)[1]
            accepted = trial > value - rng.exponential(size=len(sds))
            state = np.where(accepted, [shift, sd], state)
            value = np.where(accepted, trial, value)
        result = moved(*state)[0]
        return result if self.pivot is None else _joined_at(self.pivot, result, cells)


def _joined_at(mode: float, masses: Floats, cells: Cells) -> Floats:
    """With the two sides of a shape meeting at its mode."""
    peak = int(cells.edges.searchsorted(mode))
    beside = slice(max(peak - 1, 0), min(peak + 1, len(cells)))
    heights = masses[:, beside] / cells.widths[beside]
    masses[:, beside] = heights.max(axis=1, keepdims=True) * cells.widths[beside]
    return masses
