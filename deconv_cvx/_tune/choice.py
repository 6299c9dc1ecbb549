"""Choose λ and ρ, by the rule that suits the data."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from deconv_cvx._kernels.base import Kernel
from deconv_cvx._kernels.diagnostics import rounding_step, unrounded
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import Penalty
from deconv_cvx._model.summary import summarised
from deconv_cvx._parallel import Tick, silent
from deconv_cvx._storage import stored
from deconv_cvx._tune.cross_validation import Constants, PenaltyPath
from deconv_cvx._tune.matching import Matching, adaptive_penalty, cell_weights
from deconv_cvx._tune.pilot import pilot_of
from deconv_cvx._types import Floats, frozen

# The search runs over g = log₁₀(λ / spread⁵), in these steps.
STEP = 0.5
# Beyond these the fit is spikes or flat. The range grows towards them by the second.
_WIDEST_RANGE = (-7.0, 12.0)
_EXTENSION = 2.0
# Once the score is this far above its best and rising, smaller penalties are not tried.
_HOPELESS = 15.0
# The pilot's cells suit this many rows. Other totals get the density of the nearest that does.
_COUNTS = (1, 1e7)
# The fit's smoothing length must be this many steps of rounding for the comb to vanish.
_SMOOTHING_STEPS = 0.4
# Chance can give a few bells the first gain in log-likelihood, and smoothing costs less than the
# second for each row.
_SHORTFALL, _SHORTFALL_PER_ROW = 6, 0.03


@stored("Selection")
class LamSelection:
    """How λ was chosen.

    Attributes
    ----------
    rule : {"auto", "cv"}
    lam : float
        The choice: the minimum of the curve, unless rounding in the data set a floor, or the
        fit there explained the data far worse than a plainly smooth density does.
    lams, scores : numpy.ndarray
        The curve, in rising order of λ. Lower scores are better. Under "auto", a score is the
        logarithm of the fit's distance from a pilot; or for the uniform penalty on plain additive
        data, a held-out loss that stands at the λ that it leads to.
    """

    rule: str
    lam: float
    lams: Floats
    scores: Floats


def tuned(
    model: Model, lam: float | str, penalty: Penalty | str, tick: Tick = silent
) -> tuple[Model, LamSelection | None]:
    """The model with its ρ and its λ, each as given or else chosen from the data."""
    if isinstance(penalty, Penalty) and not isinstance(lam, str):
        return replace(model, penalty=penalty).with_lam(lam), None
    regular, step, least = without_shape_or_heaps(model)
    # Beside a heap the rest has less mass, so its curvature is smaller by the square of its share.
    factor = (model.summary.count / regular.summary.count) ** 2
    plain = model.additive and not model.selection.selective and not model.domain.points
    if isinstance(penalty, Penalty) and not len(penalty.breaks) and plain:
        curve = _scaled(_uniform(regular, str(lam), least, tick), 1 / penalty.weights[0])
    else:
        penalty, curve, matching = by_pilot(without_rounding(regular, step), penalty)
        pilot = matching.pilot.density(model.domain.points)
        tick()
        if not isinstance(lam, str):
            return replace(model, penalty=penalty).with_lam(lam), None
        regular = replace(regular, penalty=penalty)
        if lam == "cv":
            curve = _search(regular.tangent_at(pilot), "cv", curve.lam, 2, -6, tick)
        whole = replace(model, domain=regular.domain, penalty=penalty).tangent_at(pilot)
        chosen = _believable(whole, np.clip(curve.lam, *regular.lam_range) * factor) / factor
        chosen = np.clip(max(chosen, least / regular.typical_weight), *regular.lam_range)
        curve = replace(curve, lam=float(chosen))
    selection = _scaled(curve, factor)
    return replace(model, penalty=penalty, lam=selection.lam), selection


def without_shape_or_heaps(model: Model) -> tuple[Model, float, float]:
    """Without the shape and the heaps, which have no say in the smoothing; and `rounding_of` it."""
    regular = without_heaps(replace(model, domain=replace(model.domain, mode=None)))
    return regular, *rounding_of(regular)


def _believable(model: Model, lam: float) -> float:
    """λ, lowered until a smooth density does not explain the data far better than the fit.

    The pilot's λ needs this guard, as no held-out likelihood had a say in it.
    """
    allowed = _SHORTFALL + _SHORTFALL_PER_ROW * model.summary.count
    while lam > model.lam_range[0] and PenaltyPath(model, lam, 30 * lam).shortfall(lam) > allowed:
        lam /= 10**STEP
    return lam


def _scaled(curve: LamSelection, factor: float) -> LamSelection:
    return replace(curve, lam=float(curve.lam * factor), lams=frozen(curve.lams * factor))


def without_rounding(model: Model, step: float) -> Model:
    """With values that were rounded to this step, if it is not zero, as intervals."""
    return model.with_rows(tuple(unrounded(rows, step) if step else rows for rows in model.blocks))


def by_pilot(model: Model, penalty: Penalty | str) -> tuple[Penalty, LamSelection, Matching]:
    factor = model.summary.count / np.clip(model.summary.count, *_COUNTS)
    if factor != 1:
        blocks = tuple(replace(rows, weight=rows.weight / factor) for rows in model.blocks)
        summary = replace(model.summary, count=model.summary.count / factor)
        model = replace(model, blocks=blocks, summary=summary)
    pilot = pilot_of(model, uniform=isinstance(penalty, Penalty) and not len(penalty.breaks))
    matching = Matching(pilot, model.domain)
    if isinstance(penalty, Penalty):
        match = matching.best(cell_weights(penalty, pilot))
    else:
        penalty, match = adaptive_penalty(pilot, matching)
    curve = LamSelection("auto", match.lam, match.lams, frozen(match.scores))
    return penalty, _scaled(curve, factor), matching


def _uniform(model: Model, rule: str, least: float, tick: Tick) -> LamSelection:
    unit = model.summary.spread**5
    count = model.summary.informative_count
    floor = max(_WIDEST_RANGE[0], float(np.log10(least / unit))) if least else _WIDEST_RANGE[0]
    decades = float(np.log10(count / 100))
    high = 3 + 0.3 * decades  # only where the search begins
    curve = _search(model, rule, unit, high, floor, tick)
    return replace(curve, lam=max(curve.lam, least))


def _search(
    model: Model, rule: str, unit: float, high: float, floor: float, tick: Tick
) -> LamSelection:
    """Score g = log₁₀(λ / unit), over a range that grows until the best is inside or at a limit."""
    summary = model.summary
    constants = Constants()
    low = max(high - 2 * _EXTENSION, floor)
    count = summary.informative_count
    high = max(high, low + _EXTENSION)
    while True:
        path = PenaltyPath(model, unit * 10**low, unit * 10**high)
        resolved = min(np.log10(path.lowest / unit), high - _EXTENSION)
        grid = np.arange(high, resolved - 1e-6, -STEP)
        scores = list[float]()
        for g in grid:
            if rule == "cv":
                scores.append(path.five_fold(unit * 10**g))
            else:
                loss = path.leave_one_out(unit * 10**g)
                scores.append(constants.score(g, loss, count, count / (summary.draws or np.inf)))
            tick()
            if _past_the_best(scores):
                break
        best = grid[np.argmin(scores)]
        if best == high and high < _WIDEST_RANGE[1]:
            high += _EXTENSION
        elif best < low + 1.5 * STEP and low > floor and resolved < low + STEP:
            low = max(low - _EXTENSION, floor)
        else:
            break
    shift = 0 if rule == "cv" else constants.shift(count, summary.noise_width / summary.spread)
    grid = grid[: len(scores)][::-1] + shift
    curve = frozen(scores[::-1])
    lam = float(unit * 10 ** lowest_point(grid, curve))
    return LamSelection(rule, lam, frozen(unit * 10**grid), curve)


def _past_the_best(scores: list[float]) -> bool:
    """Whether the score is rising, and already too far above its least to come back."""
    if len(scores) <= 3:
        return False
    return scores[-1] > max(scores[-2], min(scores) + _HOPELESS)


def rounding_of(model: Model) -> tuple[float, float]:
    """The step of any rounding, whose likelihood rewards a comb, and the least λ that hides it."""
    found = rounding_step(model.blocks)
    if not found:
        return 0.0, 0.0
    step, ripple, count = found
    height = min(0.4 / model.summary.spread, 1 / step)
    # The fit smooths like a kernel of width (2 λ f / n)^¼. A faint comb needs less than that.
    lam = count * (_SMOOTHING_STEPS * step) ** 4 / (2 * height)
    return step, float(lam * min(1, 30 * ripple))


def lowest_point(g: Floats, scores: Floats) -> float:
    """The minimum of the interpolated curve, within a step of its lowest sample."""
    curve = CubicSpline(g, scores - scores.min())
    best = g[scores.argmin()]
    turns = curve.derivative().roots(extrapolate=False)
    candidates = np.append(best, turns[np.abs(turns - best) < STEP])
    return float(candidates[curve(candidates).argmin()])


def without_heaps(model: Model) -> Model:
    """A heap asks for a spike, which no smooth density has, so it gets no say in the smoothing."""
    summary = model.summary
    if (summary.unheaped == summary.weights).all():
        return model
    shares = summary.unheaped / summary.weights

    def cut(rows: Kernel) -> Kernel:
        outline = rows.outline
        place = np.searchsorted(summary.values[:-1], outline.centres)
        closed = np.isfinite(outline.high - outline.low)
        heaped = closed & (summary.values[place] == outline.centres)
        return replace(rows, weight=rows.weight * np.where(heaped, shares[place], 1))

    blocks = tuple(map(cut, model.blocks))
    return replace(model, blocks=blocks, summary=summarised(blocks))
