"""Draw a population's location and scale from their posterior, given its shape."""

import numpy as np

from deconv_cvx._model.domain import Domain
from deconv_cvx._numerics.sums import midpoints
from deconv_cvx._tune.cells import Cells
from deconv_cvx._types import Floats

# The prior of the location and the scale is Cauchy's, of this width in units of the data's.
_PRIOR_WIDTH, _METROPOLIS_STEPS = 3.0, 60


@np.errstate(divide="ignore", invalid="ignore")
def relocated(
    masses: Floats,
    cells: Cells,
    z: Floats,
    width: float,
    pivot: float | None,
    rng: np.random.Generator,
) -> Floats:
    """Each row's continuous part, shifted and stretched by Metropolis's rule.

    It moves on a scale where the edges are at `z`, and the data have this `width`. With a `pivot`,
    it is only stretched about that.
    """
    smooth, points = np.split(masses, [len(cells)], axis=1)
    share = smooth.sum(axis=1)
    count = cells.weights.sum()
    middles = midpoints(z)
    cdfs = np.pad(smooth.cumsum(axis=1), ((0, 0), (1, 0))) / share[:, None]
    centres = np.diff(cdfs) @ middles if pivot is None else np.full(len(share), pivot)
    squares = (middles - centres[:, None]) ** 2 + np.diff(z) ** 2 / 12
    sds = np.sqrt((np.diff(cdfs) * squares).sum(axis=1))
    index = np.arange(cdfs.size).reshape(cdfs.shape)
    rows = count * share + 1

    def moved(shift: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """The masses, and the log posterior of the shift and the sd."""
        sources = centres[:, None] + (z - (centres + shift)[:, None]) * (sds / sd)[:, None]
        places = np.interp(sources, z, index[0]) + index[:, :1]
        own = np.diff(np.interp(places, index.ravel(), cdfs.ravel())).clip(0)
        kept = own.sum(axis=1)
        p = np.hstack([own * (share / kept)[:, None], points])
        value = np.log(p @ cells.matrix.T) @ cells.weights
        value -= count * np.log(p @ cells.recorded.T) @ cells.shares
        value -= np.log1p((np.array([shift, sd]) / (_PRIOR_WIDTH * width)) ** 2).sum(axis=0)
        # The last term is the Jacobian, as the sd moves by its inverse hyperbolic sine.
        return p, np.where(kept > 0.5, value + np.log(np.hypot(sd, width / 2)), -np.inf)

    state = np.array([np.zeros(len(sds)), sds])
    value = moved(*state)[1]
    for step in range(_METROPOLIS_STEPS):
        # Near zero the sd is known only to the fourth root of n, so steps are of many lengths.
        shift, sd = state
        lengths = (10 * rows**0.25) ** rng.random(len(rows)) / 2
        move = rng.normal(0, lengths / rows**0.5)
        if step % 2 and pivot is None:
            shift = shift + move * np.hypot(sd, width / 2)
        else:
            stretched = np.arcsinh(2 * sd / width) + move.clip(-5, 5)
            sd = np.abs(width / 2 * np.sinh(stretched))
        trial = moved(shift, sd)[1]
        accepted = trial > value - rng.exponential(size=len(sds))
        state, value = np.where(accepted, [shift, sd], state), np.where(accepted, trial, value)
    return moved(*state)[0]


def unbounded(x: Floats, cells: Cells, domain: Domain) -> Floats:
    """The scale to move on: a logarithm or a logit, with no finite end. A shape needs x's own."""
    edges = cells.edges
    ends = (edges[[0, -1]] == domain.limits) & (domain.mode is None)
    logs = np.log([x - edges[0], edges[-1] - x] + cells.widths[[0, -1], None] / 2)
    return (ends * [1, -1]) @ logs if ends.any() else x
