"""The adaptive penalty: light where a pilot fit is tall or steep, and stiff where it is sparse."""

import numpy as np

from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import Penalty
from deconv_cvx._model.pieces import Pieces
from deconv_cvx._rows.shifted import additive
from deconv_cvx._tune.constants import Weighting
from deconv_cvx._types import Floats

_QUANTILES = 200
# From a normal's median to the second of those quantiles, in interquartile ranges.
_NORMAL_TAIL = 1.8
# ρ moves in steps of this factor, each of which costs a double knot.
_STEP = 2.5
# Beyond this, rounding in the far tails would swamp the certificate.
_MOST_RATIO = 1e10


def adaptive_penalty(model: Model, pilot: Pieces, constants: Weighting) -> Penalty:
    """ρ for this pilot, with a geometric mean of 1 over it."""
    q = _quantiles(pilot)
    first, third = np.quantile(q, [0.25, 0.75])
    spread = min(q.std(), (third - first) / 1.349, model.summary.spread)
    # Sparse quantiles are blurred into their neighbours, so that none gets a dip of its own in ρ.
    widths = np.maximum(constants.blur * spread, np.gradient(q))
    far = spread * np.geomspace(0.05, 1000, 80)
    x = np.unique(np.r_[q[0] - far, _between(q[:5], 5), q, _between(q[-5:], 5), q[-1] + far])
    wide = np.flatnonzero(np.diff(x) > constants.blur * spread)
    x = np.union1d(x, np.linspace(x[wide], x[wide + 1], 9))

    size = _size((x[:, None] - q) / widths, widths / spread, constants)
    tails = np.abs(q[[1, -2]] - np.median(q)) / (third - first) / _NORMAL_TAIL
    left, right = constants.power(tails, model.summary.informative_count)
    power = np.where(x < x[size.argmax()], left, right)
    levels = np.minimum(power * np.log(size.max() / size), np.log(_MOST_RATIO))
    fine = _between(x, 8)
    low, high = model.domain.limits
    margin = min(spread / 10, (high - low) / 4)  # a step beside a limit would leave a sliver
    fine = np.union1d(fine, q[_QUANTILES // 2])
    fine = fine[((fine > low + margin) & (fine < high - margin)) | (fine == q[_QUANTILES // 2])]
    steps = np.floor(np.interp(fine, x, levels) / np.log(_STEP))
    changes = np.flatnonzero(np.diff(steps)) + 1
    rough = Penalty(fine[changes], _STEP ** steps[np.append(0, changes)])
    return Penalty(rough.breaks, rough.weights / np.exp(np.log(rough(q)).mean()))


def _quantiles(pilot: Pieces) -> Floats:
    x = _between(pilot.breaks, 6)
    masses = np.maximum(pilot.at(*pilot.locate((x[1:] + x[:-1]) / 2)), 0) * np.diff(x)
    cumulative = np.append(0, masses.cumsum())
    return np.interp((np.arange(_QUANTILES) + 0.5) / _QUANTILES * cumulative[-1], cumulative, x)


def _between(points: Floats, parts: int) -> Floats:
    places = np.linspace(0, len(points) - 1, parts * (len(points) - 1) + 1)
    return np.interp(places, np.arange(len(points)), points)


def _size(z: Floats, widths: Floats, constants: Weighting) -> Floats:
    """The height, slope and bend of a sum of Student kernels, in one positive number."""
    nu = constants.freedom
    u = 1 + z**2 / nu
    kernel, log_slope = u ** (-(nu + 1) / 2), -(nu + 1) / nu * z / u
    bend = log_slope**2 - (nu + 1) / nu * (2 - u) / u**2
    parts = (
        kernel @ (1 / widths),
        constants.slope * (kernel * log_slope) @ widths**-2,
        constants.bend * (kernel * bend) @ widths**-3,
    )
    return np.linalg.norm(parts, axis=0)


def signal_share(model: Model) -> float:
    """About the share of the data's variance that the noise does not account for."""
    summary = model.summary
    reach = 4 * summary.spread
    offsets = np.clip(summary.values - summary.centre, -reach, reach)
    seen = np.cov(offsets, aweights=summary.weights, ddof=0) * (1 + 1 / summary.informative_count)
    if not (blocks := additive(model.blocks)):
        return 1.0  # the spread of counts has already allowed for their noise
    law = max(blocks, key=lambda rows: rows.weight.sum()).law
    z = law.quantile((np.arange(100) + 0.5) / 100)
    width = float(np.diff(law.quantile([0.16, 0.84]))[0]) / 2
    if not width:
        return 1.0
    noise = np.clip((z - z[50]) * summary.noise_width / width, -reach, reach).var()
    return float(max(1 - noise / max(seen, summary.spread**2), 0))
