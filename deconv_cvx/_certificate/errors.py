"""What the kernels' errors add to the gap, from bounds that hold for every competing density.

For φ ≥ 0 on any window of width δ, comparing φ with its chord gives

max φ    ≤ 2 ∫φ / δ  + VALUE δ^1.5 ‖φ''‖,
max |φ'| ≤ 2 ∫φ / δ² + SLOPE δ^0.5 ‖φ''‖.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from deconv_cvx._kernels.base import Kernel, KernelError, Region
from deconv_cvx._model.mesh import union
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import roughness_of
from deconv_cvx._model.selection import SelectionFunction
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._types import Floats

# The constants of those two inequalities, rounded up.
VALUE, SLOPE = 0.33, 0.76
# Any of these shares of the greatest S gives a bound, and the least is taken.
_LEVELS = (0.5, 0.1, 1e-2, 1e-4)
# Each row's log-likelihood is allowed this much for plain rounding.
_ROUNDING = 1e-13
_CHUNK = 2**18


def most_mass(
    selection: SelectionFunction, bend: float, places: tuple[float, ...] = ()
) -> tuple[float, float]:
    """A and B such that ∫φ ≤ A ∫φS + B ‖φ''‖, chosen to be least where that norm is `bend`.

    φ may have point masses at the `places`, which cost only S there and no curvature.
    """
    if not selection.selective:
        return 1.0, 0.0
    top = selection.floors.max()
    if not top > 0:
        return np.inf, np.inf
    options = (_above(selection, top * level) for level in _LEVELS)
    per_seen, per_bend = min(options, key=lambda ab: ab[0] + ab[1] * bend)
    return float(np.max(1 / selection(np.array(places)), initial=per_seen)), per_bend


def _above(selection: SelectionFunction, level: float) -> tuple[float, float]:
    """Where S is above the level, mass is limited. Elsewhere φ can only run on from there."""
    starts, stops = (
        ends[selection.floors >= level] for ends in (selection.grid[:-1], selection.grid[1:])
    )
    starts, stops = union(starts, stops, 0)
    lengths = np.append(starts, selection.grid[-1]) - np.append(selection.grid[0], stops)
    beside = np.maximum(np.append(0, stops - starts), np.append(stops - starts, 0))
    lengths, windows = lengths[lengths > 0], np.minimum(beside, lengths)[lengths > 0]
    # Taylor's theorem, from a window's value and slope.
    per_mass = 2 * lengths / windows + (lengths / windows) ** 2
    from_value = VALUE * lengths * windows**1.5
    from_slope = SLOPE * lengths**2 / 2 * windows**0.5
    remainder = 0.4 / np.sqrt(3) * lengths**2.5
    per_bend = from_value + from_slope + remainder
    return float((1 + per_mass.sum()) / level), float(per_bend.sum())


@dataclass(frozen=True)
class ErrorTerm:
    """What an approximation may do to the candidate's J, and to the bound on its competitors'.

    Those join the gap. `norm` joins the residual's norm, whose square is in the units of J.
    """

    candidate: float = 0.0
    competitors: float = 0.0
    norm: float = 0.0

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.candidate + other.candidate,
            self.competitors + other.competitors,
            self.norm + other.norm,
        )

    @property
    def size(self) -> float:
        """What it adds to a gap that has no other residual."""
        return self.candidate + self.competitors + self.norm**2


class ErrorBounds:
    """Bounds on ∫φ, max φ and max |φ'| for every competitor, and what errors then cost.

    Each bound is its size at the candidate's ‖f''‖, plus `per_bend` times ‖φ'' - f''‖.
    """

    def __init__(self, model: Model, density: Piecewise) -> None:
        self.model, self.density, domain = model, density, model.domain
        widest = density.widths[density.coefficients.any(axis=0)].max(initial=0)
        span = density.breaks[0], density.breaks[-1]
        self.region = Region(
            domain.limits, domain.jumps, span, widest, model.summary.spread, domain.points
        )
        bend = roughness_of(density) ** 0.5
        self._unit = 2 * model.least_lam**0.5
        mass, more = most_mass(model.selection, bend, domain.points)
        # Any windows will do. These give the candidate its least bounds.
        with np.errstate(divide="ignore", invalid="ignore"):
            balance = [4 / 3 / VALUE, 8 / SLOPE]  # where each bound's slope in δ is zero
            bend_per_mass = bend / (mass + more * bend)
            best = np.divide(balance, bend_per_mass) ** 0.4
        wide, narrow = np.fmin(best, min(np.ptp(domain.limits), 1e100))
        per_mass = np.array([1, 2 / wide, 2 / narrow**2])
        per_bend = np.array([0, VALUE * wide**1.5, SLOPE * narrow**0.5])
        # The bound on the mass used S as it is computed, so S's own errors raise it.
        self._relative, self._errors = self._errors_of_selection()
        with np.errstate(invalid="ignore"):
            room = 1 - self._relative - mass * (self._errors @ per_mass)
            more += mass * (self._errors @ per_bend)
        mass, more = (mass / room, more / room) if room > 0.5 else (np.inf, np.inf)
        self.per_bend = per_bend + more * per_mass
        self.sizes = mass * per_mass + self.per_bend * bend if mass < np.inf else self.per_bend

    def of_rows(self, rows: Kernel, t: Floats, w: Floats) -> ErrorTerm:
        """The cost for rows with the computed likelihoods `t` and the multipliers `w`."""
        total = ErrorTerm()
        for start in range(0, len(rows), _CHUNK):
            run = slice(start, start + _CHUNK)
            with np.errstate(divide="ignore", invalid="ignore"):
                error = rows[run].error(self.region)
            total += self.of_error(error, rows.weight[run], t[run], w[run])
        return total

    @np.errstate(divide="ignore", invalid="ignore")
    def of_error(self, error: KernelError, c: Floats, t: Floats, w: Floats) -> ErrorTerm:
        """The same for rows of the weights `c` that have this error."""
        size, relative = error.size(*self.sizes), error.relative + _ROUNDING
        own = -np.log1p(-np.minimum(relative + size / t, 1))
        norm = np.sum(w * error.size(*self.per_bend)) / self._unit
        return ErrorTerm(float(c @ own), float(np.sum(c * relative + w * size)), float(norm))

    @np.errstate(invalid="ignore")
    def of_selection(self, nu: float) -> ErrorTerm:
        """An error in ∫φS rescales the candidate, and changes a competitor's price of mass."""
        model = self.model
        if not model.selection.selective:
            return ErrorTerm()
        error = float(2 * self._relative + self._errors @ self.sizes)
        penalty = model.lam * roughness_of(self.density, model.penalty)
        own = 2 * error * (model.summary.count + 2 * penalty) if error < 0.1 else np.inf
        return ErrorTerm(own, abs(nu) * error, abs(nu) * self._errors @ self.per_bend / self._unit)

    def _errors_of_selection(self) -> tuple[float, Floats]:
        """The relative error, and the parts that multiply the three bounds."""
        relative = 0.0
        parts = np.zeros(3)
        for rows, weights in self.model.selection.terms:
            error = rows.error(self.region)
            relative = max(relative, float(np.max(error.relative)) + _ROUNDING)
            parts += [np.sum(weights * each) for each in (error.height, error.mass, error.shift)]
        return relative, parts
