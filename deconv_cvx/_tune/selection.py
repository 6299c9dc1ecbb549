"""Search for the penalty with the best score."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from deconv_cvx._input.scale import Scale
from deconv_cvx._model.task import Task
from deconv_cvx._parallel import Tick
from deconv_cvx._storage import stored
from deconv_cvx._tune.ladder import Ladder
from deconv_cvx._tune.rounding import rounding_of
from deconv_cvx._tune.scores import PlainScore, StableScore
from deconv_cvx._types import Floats, frozen

Scorer = Callable[[Ladder], Callable[[float], float]]

# The search runs over g = log₁₀(λ / spread⁵).
_STEP = 0.5
_FIRST_RANGE = (-2.0, 3.0)
_WIDEST_RANGE = (-7.0, 9.0)
_EXTENSION = 2.0
# Once the score is this far above its best and rising, smaller penalties are not tried.
_HOPELESS = 15.0


@dataclass(frozen=True)
class Constants:
    """The tuned constants of "auto". `examples/benchmarks/tune_selection.py` finds them."""

    log_charge: float = 2.565
    charge_power: float = 0.393
    shift: float = -0.807
    shift_per_decade: float = 0.274
    shift_per_noise: float = -0.739

    def charge(self, count: float) -> float:
        """What a unit of relative variance adds to the score."""
        return float(10**self.log_charge * (count / 100) ** self.charge_power)

    def correction(self, count: float, noise_share: float) -> float:
        """Decades from the score's minimum to the least squared error."""
        return float(
            self.shift
            + self.shift_per_decade * np.log10(count / 100)
            + self.shift_per_noise * noise_share
        )


@stored("Selection")
@dataclass(frozen=True, eq=False)
class Selection:
    """How λ was chosen.

    Attributes
    ----------
    rule : {"auto", "cv"}
    lam : float
        The choice: the minimum of the curve.
    lams, scores : numpy.ndarray
        The curve, in rising order of λ. Lower scores are better.
    """

    rule: str
    lam: float
    lams: Floats
    scores: Floats


def noise_share(scale: Scale) -> float:
    return min(scale.noise_width / scale.spread, 1.0)


def select(task: Task, rule: str, tick: Tick) -> Selection:
    scale, constants = task.scale, Constants()
    unit, count = scale.spread**5, max(scale.count, 10)
    scorer: Scorer = PlainScore
    correction = 0.0
    if rule == "auto":
        scorer = partial(StableScore, charge=constants.charge(count))
        correction = constants.correction(count, noise_share(scale))
    rounding = rounding_of(task)
    least = rounding.least_lam if rounding else 0.0
    floor = max(_WIDEST_RANGE[0], np.log10(least / unit)) if least else _WIDEST_RANGE[0]

    g, scores = _search(task, scorer, floor, tick)
    lams = unit * 10 ** (g + correction)
    lam = max(unit * 10 ** (lowest_point(g, scores) + correction), least)
    return Selection(rule, float(lam), frozen(lams), frozen(scores))


def _search(task: Task, scorer: Scorer, floor: float, tick: Tick) -> tuple[Floats, Floats]:
    """The curve, over a range that grows until the best value is inside it or a limit is met."""
    unit = task.scale.spread**5
    low = max(_FIRST_RANGE[0], floor)
    high = max(_FIRST_RANGE[1], low + _EXTENSION)
    while True:
        ladder = Ladder(task, unit * 10**low, unit * 10**high)
        resolved = min(np.log10(ladder.lowest / unit), high - _EXTENSION)
        g, scores = _descend(scorer(ladder), unit, high, resolved, tick)
        best = g[scores.argmin()]
        if best == high and high < _WIDEST_RANGE[1]:
            high += _EXTENSION
        elif best < low + 2 * _STEP and low > floor and resolved < low + _STEP:
            low = max(low - _EXTENSION, floor)
        else:
            return g, scores


def _descend(
    score: Callable[[float], float], unit: float, high: float, low: float, tick: Tick
) -> tuple[Floats, Floats]:
    """Score penalties from smooth to rough, each fit starting from the last."""
    grid = np.arange(high, low - 1e-6, -_STEP)
    scores: list[float] = []
    for g in grid:
        scores.append(score(unit * 10**g))
        tick()
        if (
            len(scores) > 3
            and scores[-1] > scores[-2] > min(scores)
            and scores[-1] > min(scores) + _HOPELESS
        ):
            break
    return grid[: len(scores)][::-1], np.array(scores[::-1])


def lowest_point(g: Floats, scores: Floats) -> float:
    """The minimum of the interpolated curve, within a step of its lowest sample."""
    curve, best = CubicSpline(g, scores - scores.min()), g[scores.argmin()]
    turns = curve.derivative().roots(extrapolate=False)
    candidates = np.append(best, turns[np.abs(turns - best) < _STEP])
    return float(candidates[curve(candidates).argmin()])
