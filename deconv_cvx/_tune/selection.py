"""Search for the penalty with the best score."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from deconv_cvx._kernels.atoms import Atoms
from deconv_cvx._model.model import Model
from deconv_cvx._parallel import Tick
from deconv_cvx._storage import stored
from deconv_cvx._tune.constants import Constants
from deconv_cvx._tune.cross_validation import FiveFold, LeaveOneOut
from deconv_cvx._tune.ladder import Ladder
from deconv_cvx._tune.rounding import rounding_of
from deconv_cvx._types import Floats, frozen

# The search runs over g = log₁₀(λ / spread⁵).
Score = Callable[[float], float]
STEP = 0.5
_WIDEST_RANGE = (-7.0, 12.0)
_EXTENSION = 2.0
# Once the score is this far above its best and rising, smaller penalties are not tried.
_HOPELESS = 15.0


@stored("Selection")
@dataclass(frozen=True, eq=False)
class Selection:
    """How λ was chosen.

    Attributes
    ----------
    rule : {"auto", "cv"}
    lam : float
        The choice: the minimum of the curve, unless rounding in the data set a floor.
    lams, scores : numpy.ndarray
        The curve, in rising order of λ. Lower scores are better. Under "auto", each score
        stands at the λ that it leads to, after the rule's shift.
    """

    rule: str
    lam: float
    lams: Floats
    scores: Floats


def select(model: Model, rule: str, tick: Tick) -> Selection:
    scale, constants = model.scale, Constants()
    unit, count = scale.spread**5, scale.informative_count
    draws = [rows.law.draws for rows in model.blocks if isinstance(rows.law, Atoms)]
    rows_per_error = count / max(draws) if any(draws) else 0

    def stable(ladder: Ladder) -> Score:
        loss = LeaveOneOut(ladder)
        return lambda g: float(constants.score(g, loss(unit * 10**g), count, rows_per_error))

    def plain(ladder: Ladder) -> Score:
        loss = FiveFold(ladder)
        return lambda g: loss(unit * 10**g)

    rounding = rounding_of(model)
    least = rounding.least_lam if rounding else 0.0
    floor = max(_WIDEST_RANGE[0], float(np.log10(least / unit))) if least else _WIDEST_RANGE[0]
    high = 3 + 0.3 * float(np.log10(count / 100))  # only where the search begins
    if rule == "auto":
        shift = float(constants.shift(count, scale.noise_width / scale.spread))
        g, scores = _search(model, stable, high, floor, tick)
    else:
        shift = 0.0
        g, scores = _search(model, plain, high, floor, tick)
    lam = max(unit * 10 ** (lowest_point(g, scores) + shift), least)
    return Selection(rule, float(lam), frozen(unit * 10 ** (g + shift)), frozen(scores))


def _search(
    model: Model, scorer: Callable[[Ladder], Score], high: float, floor: float, tick: Tick
) -> tuple[Floats, Floats]:
    """The curve, over a range that grows until the best value is inside it or a limit is met."""
    unit = model.scale.spread**5
    low = max(high - 2 * _EXTENSION, floor)
    high = max(high, low + _EXTENSION)
    while True:
        ladder = Ladder(model, unit * 10**low, unit * 10**high)
        resolved = min(np.log10(ladder.lowest / unit), high - _EXTENSION)
        g, scores = _descend(scorer(ladder), high, resolved, tick)
        best = g[scores.argmin()]
        if best == high and high < _WIDEST_RANGE[1]:
            high += _EXTENSION
        elif best < low + 1.5 * STEP and low > floor and resolved < low + STEP:
            low = max(low - _EXTENSION, floor)
        else:
            return g, scores


def _descend(score: Score, high: float, low: float, tick: Tick) -> tuple[Floats, Floats]:
    """Score penalties from smooth to rough, each fit starting from the last."""
    grid = np.arange(high, low - 1e-6, -STEP)
    scores: list[float] = []
    for g in grid:
        scores.append(score(g))
        tick()
        if len(scores) > 3 and scores[-1] > max(scores[-2], min(scores) + _HOPELESS):
            break
    return grid[: len(scores)][::-1], np.array(scores[::-1])


def lowest_point(g: Floats, scores: Floats) -> float:
    """The minimum of the interpolated curve, within a step of its lowest sample."""
    curve, best = CubicSpline(g, scores - scores.min()), g[scores.argmin()]
    turns = curve.derivative().roots(extrapolate=False)
    candidates = np.append(best, turns[np.abs(turns - best) < STEP])
    return float(candidates[curve(candidates).argmin()])
