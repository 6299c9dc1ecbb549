"""What the errors of the kernels cost: in the candidate's J, and in the bound on its rivals'.

For φ ≥ 0 on any window of width δ, comparing φ with its chord gives

    max φ    ≤ 2 ∫φ / δ  + 0.33 δ^1.5 ‖φ''‖,
    max |φ'| ≤ 2 ∫φ / δ² + 0.76 δ^0.5 ‖φ''‖.
"""

from dataclasses import dataclass

import numpy as np

from deconv_cvx._model.model import Model
from deconv_cvx._model.pieces import Pieces
from deconv_cvx._rows.errors import Reach
from deconv_cvx._rows.protocol import Rows
from deconv_cvx._types import Floats

VALUE, SLOPE = 0.33, 0.76
# Each row's log-likelihood is allowed this much for plain rounding.
_ROUNDING = 1e-13
_CHUNK = 2**18


@dataclass(frozen=True)
class Charge:
    """`candidate` and `rivals` join the gap. `norm` multiplies ‖φ'' - f''‖, as a residual does."""

    candidate: float = 0.0
    rivals: float = 0.0
    norm: float = 0.0

    def __add__(self, other: "Charge") -> "Charge":
        return Charge(
            self.candidate + other.candidate, self.rivals + other.rivals, self.norm + other.norm
        )


def charge(model: Model, density: Pieces, rows: Rows, t: Floats, w: Floats) -> Charge:
    """The cost for rows with the computed likelihoods `t` and the multipliers `w`."""
    bend, length = density.roughness() ** 0.5, np.ptp(model.domain.limits)
    # Any windows will do. These give the candidate its least bounds.
    with np.errstate(divide="ignore"):
        wide, narrow = np.minimum(
            np.divide([4 / 3 / VALUE, 8 / SLOPE], bend) ** 0.4, min(length, 1e100)
        )
    per_bend = VALUE * wide**1.5, SLOPE * narrow**0.5
    peak, slope = 2 / wide + per_bend[0] * bend, 2 / narrow**2 + per_bend[1] * bend

    used = density.coefficients.any(axis=0)
    span = density.breaks[0], density.breaks[-1]
    widest = density.widths[used].max(initial=0)
    reach = Reach(
        model.domain.limits,
        model.domain.jumps,
        span,
        widest,
        model.summary.spread,
        model.domain.points,
    )
    total = Charge()
    for start in range(0, len(rows), _CHUNK):
        run = slice(start, start + _CHUNK)
        error, c = rows[run].error(reach), rows.weight[run]
        size, relative = error.size(peak, slope), error.relative + _ROUNDING
        with np.errstate(divide="ignore", invalid="ignore"):
            own = -np.log1p(-np.minimum(relative + size / t[run], 1))
        norm = np.sum(w[run] * (error.mass * per_bend[0] + error.shift * per_bend[1]))
        total += Charge(float(c @ own), float(np.sum(c * relative + w[run] * size)), float(norm))
    return total
