"""Signs that valid data do not mean what was intended, each as the text of a warning."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from deconv_cvx._checks.misfit import gross_misfit
from deconv_cvx._data.observations import Observations
from deconv_cvx._distribution.density import Density
from deconv_cvx._input.columns import name_rows
from deconv_cvx._kernels.base import Kernel, row_weights
from deconv_cvx._kernels.diagnostics import expected_beyond, variance_deficit
from deconv_cvx._model.model import Model
from deconv_cvx._model.selection import FAINT
from deconv_cvx._model.summary import Summary
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._numerics.sums import even_shares
from deconv_cvx._tune.choice import rounding_of
from deconv_cvx._types import Floats, Mask

# The level of the test for noise that is too wide.
_FALSE_ALARM_RATE = 3e-3
# Fewer weights than this show no pattern.
_FEW_ROWS = 10
# With this share of it unrecorded, the fit says little about the population.
_MOSTLY = 0.9
# With so many rows on each side of a count, it is odd that it has none.
_BESIDE = 4
# A sawtooth has at least so many peaks, each with more than the second number of rows.
_TEETH, _TOOTH = 4, 10
_SCALE_THEM = "Weights are counts: scale them to sum to the effective sample size"
# The probability that a smooth tail, however heavy, leaves so wide a gap.
_GAP_ALARM_RATE = 1e-3
# This many values within the gap measure how heavy the tail is.
_TAIL = 20
# A value is detached only if it is this many times further out than the next.
_LEAST_RATIO = 3
# A normal error is within this many of its widths.
_WIDTHS = 5
# A sliver is up to three rows, or this share. A repeated value may hold far more.
_SLIVER, _REPEATED = 0.02, 0.4


def warnings_about_data(
    data: Observations, noise: Any, model: Model, density: Density, valid: bool
) -> Iterator[str]:
    wrong_call = counts_as_noise(data, noise)
    if wrong_call:
        return iter([wrong_call])
    stated = data if data.stated is None else replace(data, weights=data.stated_counts)
    causes = [_count_weights(stated) if data.discrete else _weights(stated)]
    causes += [_skipped_count(stated)] if data.discrete else [_wide_noise(model), _rounding(model)]
    causes += [_mostly_unseen(model, density)]
    # Each of those would also show as a misfit, and says more. So does a fit that is not `valid`.
    misfit = gross_misfit(density, data, model.summary) if valid and not any(causes) else None
    others = _sawtooth(data, model, density), far_sliver(data, model, density)
    return filter(None, [*causes, misfit, *others])


def _mostly_unseen(model: Model, density: Density) -> str | None:
    if not model.selection.selective:
        return None
    recorded = model.selection.sampled()(density.ppf(even_shares(100)))
    share = np.mean(recorded < FAINT * model.selection.typical / 10)
    if share < _MOSTLY:
        return None
    return (
        f"truncation hides nearly all of the fit: {share:.0%} of it lies where almost nothing is "
        "recorded, and is the penalty's extrapolation. Report fit.seen, or pass a support that "
        "ends nearer to the data."
    )


def _sawtooth(data: Observations, model: Model, density: Density) -> str | None:
    """Where the noise widens greatly along x, no one smoothing length suits both ends."""
    if len(model.penalty.breaks) or not data.measurement.tabulated:
        return None
    vague = (rows[~model.summary.informative(rows)] for rows in model.blocks)
    if sum(rows.weight @ np.isfinite(rows.outline.centres) for rows in vague) < _TEETH * _TOOTH:
        return None
    x = density._pieces.extrema()
    heights = density.pdf(x)
    valleys = x[1:-1][(heights[1:-1] <= np.minimum(heights[:-2], heights[2:]))]
    if np.sum(np.diff(density.cdf(valleys)) * model.summary.count > _TOOTH) < _TEETH:
        return None
    return (
        "The noise is far wider at one end of the data than at the other, as on a logarithmic "
        'scale, so the uniform penalty leaves false peaks there. Pass penalty="adaptive".'
    )


def counts_as_noise(data: Observations, noise: Any) -> str | None:
    name = getattr(getattr(noise, "dist", None), "name", None)
    if type(noise).__name__ == "Binomial" and not data.discrete:
        name = "binom"
    call = {"binom": "Binomial(trials)", "poisson": "Poisson(exposure)"}.get(name or "")
    if not call or data.high is not None or (data.low[data.present] % 1).any():
        return None
    return (
        f"noise is scipy's {name}, which here means an error added to the true value. If y holds "
        f"counts, and you want their true rates, use deconvolve(y, deconv_cvx.{call})."
    )


def _skipped_count(data: Observations) -> str | None:
    """Ranges of counts that were written with both ends included leave a count out between them."""
    if data.high is None:
        return None
    used = data.counts > 0
    low = data.low[used]
    high = data.high[used]
    weights = data.counts[used]
    least = low + (low < high)
    ends = np.unique(low[(low < high) & (low >= 0)])

    def holding(count: Floats, sizes: Floats) -> Floats:
        def upto(edges: Floats, side: Any) -> Floats:
            return np.bincount(count.searchsorted(edges, side), sizes, len(count) + 1).cumsum()[:-1]

        return upto(least, "left") - upto(high, "right")

    # A bracket that ends just before is as telling as several plain counts.
    telling = np.where(low < high, _BESIDE, weights)
    before, after = (holding(ends + step, sizes) for step, sizes in ((-1, telling), (1, weights)))
    after_something = (before >= _BESIDE) | ((ends == 0) & (data.truncation is None))
    skipped = ends[(holding(ends, np.ones(len(low))) == 0) & after_something & (after >= 2)]
    if not len(skipped):
        return None
    return (
        f"y has a range that starts above {skipped[0]:g}, and no row that holds {skipped[0]:g} "
        f'itself. Intervals(low, high) leaves out low, so "{skipped[0]:g} or more" has a low of '
        f"{skipped[0] - 1:g}; if each low was meant to be in its range, pass low - 1 for ranges."
    )


def _weights(data: Observations) -> str | None:
    if data.weights is None:
        return None
    used = data.counts > 0
    weights, low = data.counts[used], data.low[used]
    high = data.top[used]
    total = weights.sum()
    whole = (weights % 1 == 0).all()
    if total < 1.5:
        return (
            f"weights sum to {total:.3g}, so the fit treats the data as about one observation. "
            f"{_SCALE_THEM}. For a histogram, pass its counts, not density=True."
        )
    if len(weights) < _FEW_ROWS / 2:
        return None
    untied = len(np.unique(low)) > 0.9 * len(low)
    widths = _cell_widths(low, high) if untied else None
    if widths is not None:
        is_density = abs(weights @ widths - 1) < 0.01
        is_percentages = abs(total - 100) < 0.01
        if not whole and (is_density or is_percentages):
            return (
                f"weights look like a histogram's density or percentages, so the fit treats the "
                f"data as {total:.3g} observations. Pass the counts, not density=True."
            )
        return None
    # Among repeated rows, large whole weights can be a table of counts, but that has small ones.
    typical = weights.mean() if untied or not whole else weights.min()
    large = typical >= (10 if whole else 3)
    return _survey(weights) if large else None


def _count_weights(data: Observations) -> str | None:
    """A table of frequencies has each kind of row once, and few kinds of noise."""
    if data.weights is None or data.counts.sum() < 1.5:
        return _weights(data)
    used = data.counts > 0
    weights = data.counts[used]
    traits = [each[used] for each in data.traits.values()]
    ends = [end[used] for end in (data.low, data.high) if end is not None]
    noises, kinds = (len(Pools(keys, weights)) for keys in (traits, [*traits, *ends]))
    table = kinds > 0.9 * len(weights) and noises < len(weights) / 2
    fractional = (weights % 1).any()
    large = weights.mean() >= 3 if fractional else weights.min() >= 10
    return _survey(weights) if large and not table else None


def _survey(weights: Floats) -> str | None:
    total = weights.sum()
    if len(weights) < _FEW_ROWS:
        return None
    return (
        f"weights look like raw survey weights: they make {len(weights):,} rows count as "
        f"{total:,.0f} observations, which gives false peaks. {_SCALE_THEM}, here "
        f"{total**2 / (weights @ weights):,.0f}, with w * w.sum() / (w**2).sum()."
    )


def _cell_widths(low: Floats, high: Floats) -> Floats | None:
    """The width that each row stands for, if the rows are the cells of a frequency table."""
    order = np.argsort(low)
    if (high > low).all():
        stops = high[order][:-1]
        next_starts = low[order][1:]
        tiled = stops <= next_starts + 1e-9 * np.median(high - low)
        adjoining = np.isclose(stops, next_starts, rtol=1e-9, atol=0)
        cells = tiled.mean() > 0.9 and adjoining.mean() > 0.3
        return np.where(np.isinf(high - low), 0, high - low) if cells else None
    gaps = np.diff(np.unique(low[np.isfinite(low)]))
    unevenness = np.abs(np.diff(np.log(gaps)))
    if len(gaps) < 3 or np.median(unevenness) > 0.35:
        return None
    return np.full(len(low), np.median(gaps))


def _wide_noise(model: Model) -> str | None:
    """Test whether the rows, in units of their own noise, are tighter than the noise alone."""
    censored = any(np.isinf(rows.outline.high - rows.outline.low).any() for rows in model.blocks)
    if model.selection.selective or censored:
        return None  # truncation and censoring hide the data's variance
    if model.summary.weights.max() > model.summary.informative_count / 2:
        return None  # as do ties
    ratio, p_value = variance_deficit(model.blocks, model.summary.centre, model.summary.count)
    if ratio > 0.9 or p_value > _FALSE_ALARM_RATE:
        return None
    return (
        f"noise has more variance than y, by a factor of about {1 / ratio:.2g}, although y "
        "includes the noise. Check its units, and that scale is an sd, not a variance. The density "
        "will be as narrow as lam allows."
    )


def _rounding(model: Model) -> str | None:
    step, least = rounding_of(model)
    if model.lam > least * 1.01:
        return None
    return (
        f"y looks rounded to steps of {step:.3g}, which the noise does not hide, so "
        "the fit either shows a comb or is held smoother than the data need. Pass "
        f"Intervals(y - {step / 2:.3g}, y + {step / 2:.3g}) in place of y."
    )


def far_sliver(data: Observations, model: Model, density: Density) -> str | None:
    summary = model.summary
    if summary.informative_count < 6:
        return None
    offsets, weights = summary.values - summary.centre, summary.weights
    if data.discrete:  # a large count is vague against the rest, however surely it is far
        offsets = np.concatenate([rows.outline.centres for rows in model.blocks]) - summary.centre
        kept = np.concatenate(
            [summary.informative(rows) | _surely(rows, summary) for rows in model.blocks]
        )
        ties = Pools([offsets[kept]], row_weights(model.blocks)[kept])
        offsets = offsets[kept][ties.first]
        weights = ties.totals
    reach = _detached(offsets, weights)
    cause = "If they are codes for missing values, totals or slips, remove them. Otherwise"
    if reach is None and not model.selection.selective:
        reach = _from_noise(model, density)
        cause = "The noise's own heavy tails can explain them, so"
    if reach is None:
        return None
    far = data.flagged(lambda rows: _surely(rows, summary, reach))
    if not 0 < data.counts[far].sum() <= _REPEATED * summary.count:
        return None
    values, repeats = np.unique(data.low[far], return_counts=True)
    what = f"the value {values[repeats.argmax()]:g}"
    if len(values) > 1:
        what = f"values out to {values[np.abs(values - summary.centre).argmax()]:.4g}"
    if repeats.max() > 1 < len(values):
        what += f", of which the commonest is {values[repeats.argmax()]:g}"
    return (
        f"y has {what}, far from the rest, at {name_rows(far)} (counting from 0). That sliver "
        f"dominates the fit's variance of {density.var():.3g}. {cause} report quantiles, such as "
        "fit.median() and fit.interval(0.9), and not the mean or variance."
    )


def _surely(rows: Kernel, summary: Summary, beyond: float = 0.0) -> Mask:
    """Which rows are further from the centre than that, and than their noise usually reaches."""
    distances = np.abs(rows.outline.centres - summary.centre)
    return distances > np.maximum(_WIDTHS * rows.outline.widths, beyond)


def _detached(offsets: Floats, weights: Floats) -> float | None:
    """A distance from the centre in a gap too wide for the tail within it, if there is one."""
    order = np.argsort(-np.abs(offsets))
    far = np.abs(offsets[order])
    weights = weights[order]
    far, weights, total = far[far > 0], weights[far > 0], weights.sum()
    beyond = weights.cumsum()
    squares = (weights * far**2).cumsum()
    for k in np.flatnonzero(far[:-1] > _LEAST_RATIO * far[1:])[::-1]:
        codes = k < 3 and beyond[k] <= _REPEATED * total
        tail = far[k + 1 : k + 2 + min(_TAIL, (len(far) - k) // 2)]
        if (
            (codes or beyond[k] <= _SLIVER * total)
            and squares[k] > squares[-1] / 2
            and len(tail) > 2
        ):
            # In a Pareto tail these scaled spacings are exponential, and all alike (Rényi).
            usual = np.log(tail[:-1] / tail[-1]).mean()
            rank = min(beyond[k], k + 3)
            terms = len(tail) - 1
            spacing = rank * np.log(far[k] / far[k + 1])
            surprise = terms * np.log1p(spacing / usual / terms) if usual else np.inf
            if surprise > -np.log(_GAP_ALARM_RATE):
                return float(far[k] + far[k + 1]) / 2
    return None


def _from_noise(model: Model, density: Density) -> float | None:
    """The reach of the fit's body, if its tails hold most of the variance and may be noise."""
    summary = model.summary
    far = np.abs(summary.values[[0, -1]] - summary.centre).max() / 2
    sharp = (
        rows[summary.informative(rows) & (far > _WIDTHS * rows.outline.widths)]
        for rows in model.blocks
    )
    if expected_beyond(sharp, far) <= 0.02:
        return None
    tail = min(max(_SLIVER / 2, 1.5 / summary.informative_count), 0.1)
    body = density.ppf(np.linspace(tail, 1 - tail, 99))
    if density.var() < max(5 * body.var(), summary.noise_width**2):
        return None
    return float(np.abs(body - summary.centre).max())
