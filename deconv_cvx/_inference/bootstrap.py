"""Sampling uncertainty, from refits to resampled data."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from deconv_cvx._certificate.verdict import default_tol
from deconv_cvx._data.observations import Observations
from deconv_cvx._data.reading import smoothed_for
from deconv_cvx._distribution.density import Density
from deconv_cvx._exceptions import DeconvolutionError, UncertifiedWarning, warn
from deconv_cvx._inference.draws import Ensemble
from deconv_cvx._input.arguments import generator, whole_number
from deconv_cvx._limits import MAX_RESAMPLES
from deconv_cvx._model.model import Model
from deconv_cvx._model.selection import EVERYTHING, SelectionFunction
from deconv_cvx._noise.replicates import reading_counts, replicate_groups
from deconv_cvx._numerics.pooling import pick
from deconv_cvx._parallel import Map, mapper, progress_bar
from deconv_cvx._refine.estimate import Solved, estimate, warm_start
from deconv_cvx._refine.loop import Start
from deconv_cvx._solve.newton import Newton
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, ignoring_underflow

# Resampling moves J by several units, so a gap of this size is lost in the width of a band.
_RESAMPLE_TOL = 0.02


@stored("Bootstrap")
class Bootstrap(Ensemble):
    """Pointwise percentile intervals, made by `Fit.bootstrap`.

    Each method returns a ``(low, high)`` pair with the shape of its argument. The intervals
    show sampling variation at a fixed `lam`; they do not allow for the bias of smoothing, as
    those of `Draws` do.

    Attributes
    ----------
    n_resamples : int
        The number of resamples drawn.
    failures : int
        How many of them had no certified fit, and are left out of the intervals.
    lam : float
        The penalty of the refits.
    """

    n_resamples: int
    failures: int
    lam: float
    _estimate: Density
    _data: Observations | None
    _refits: tuple[Density, ...]

    def __repr__(self) -> str:
        return (
            f"Bootstrap({self.n_resamples} resamples, {self.failures} failed, lam={self.lam:.4g})"
        )


def bootstrap(
    fitted: Density,
    data: Observations,
    model: Model,
    count: Any,
    rng: Any,
    workers: int | Map,
    progress: bool,
) -> Bootstrap:
    count = whole_number(count, "n_resamples", 2, MAX_RESAMPLES)
    seeds = generator(rng).integers(2**63, size=count).tolist()
    # Knots that suit the data to a tighter tolerance suit nearly all of their resamples.
    warm = warm_start(model, max(_RESAMPLE_TOL, default_tol(model.summary.count)) / 3)
    # The workers rebuild the rows, so they are not sent them.
    empty = replace(model, blocks=(), selection=EVERYTHING)
    refits, job = [], partial(_refit, data, empty, warm)
    with mapper(workers, job) as run, progress_bar(progress, "bootstrap", count) as tick:
        for refit in run(seeds):
            refits += [refit] if refit else []
            tick()
    if len(refits) < 2:
        raise DeconvolutionError(
            "Almost no resample had a certified fit; use a larger lam or a wider support."
        )
    if len(refits) < count:
        warn(
            f"{count - len(refits)} of {count} resamples had no certified fit, and are left out.",
            UncertifiedWarning,
        )
    return Bootstrap(count, count - len(refits), model.lam, fitted, data, tuple(refits))


@ignoring_underflow
def _refit(data: Observations, model: Model, warm: Start, seed: int) -> Density | None:
    places = model.domain.points
    raw = with_raw_noise(data) if places else data
    sample = smoothed_for(resampled(raw, np.random.default_rng(seed)), places)
    tol = max(_RESAMPLE_TOL, default_tol(model.summary.count))
    result = refitted(sample, model, warm, tol)
    if result is None or not result.gap <= tol:
        return None
    return Density._of(result.problem.basis, result.coefficients, data.unit)


def refitted(data: Observations, model: Model, warm: Start, tol: float) -> Solved | None:
    """The model's optimum for other rows, or None if they have none."""
    blocks = data.blocks()
    if not blocks:  # only rows of no trials were drawn
        return None
    try:
        seen = SelectionFunction.of(data).on(model.domain.limits, model.summary)
        return estimate(replace(model, blocks=blocks, selection=seen), tol, Newton(), warm)
    except DeconvolutionError:
        return None


def with_raw_noise(data: Observations) -> Observations:
    """Any replicates, with the samples of errors that their noise was smoothed from."""
    if data.table is None:
        return replace(data, groups=data.raw_groups or data.groups)
    return replace(data, groups=replicate_groups(data.table, len(data)))


def with_other_errors(data: Observations, rng: np.random.Generator) -> Observations:
    """Replicates, with the noise that another sample of their errors would have given."""
    groups = tuple(group.resampled(rng) for group in with_raw_noise(data).groups)
    return replace(data, groups=groups)


def resampled(data: Observations, rng: np.random.Generator) -> Observations:
    """Draw whole subjects if there is a table of readings; otherwise rows and errors apart."""
    if data.table is not None and data.weights is None:
        return _with_other_subjects(data, data.table, rng)
    weights = _of_clusters(data, rng) if data.dependence else _of_rows(data.counts, rng)
    groups = tuple(group.resampled(rng) for group in data.groups)
    return replace(data, weights=weights, groups=groups)


def _with_other_subjects(
    data: Observations, readings: Floats, rng: np.random.Generator
) -> Observations:
    """The draw is repeated until some subject has two readings."""
    present = np.flatnonzero(data.present)
    chosen = rng.choice(present, len(present))
    while not (reading_counts(readings[chosen]) > 1).any():
        chosen = rng.choice(present, len(present))
    table, rule = readings[chosen], data.truncation
    if rule:
        rule = rule._with(low=pick(rule.low, chosen), high=pick(rule.high, chosen))
    everyone = np.ones(len(chosen), dtype=bool)
    groups = replicate_groups(table, len(chosen))
    return Observations(data.low[chosen], None, None, everyone, groups, table, truncation=rule)


def _of_rows(counts: Floats, rng: np.random.Generator) -> Floats:
    draws = max(round(counts.sum()), 2)
    return rng.multinomial(draws, counts / counts.sum()) * (counts.sum() / draws)


def _of_clusters(data: Observations, rng: np.random.Generator) -> Floats:
    """One fewer is drawn than there are, or the variance would be too small (Rao and Wu 1988)."""
    assert data.clusters is not None
    names = np.unique(data.clusters[data.counts > 0])
    times = np.bincount(rng.choice(names, len(names) - 1), minlength=data.clusters.max() + 1)
    weights = data.counts * times[data.clusters]
    return weights * (data.counts.sum() / weights.sum())
