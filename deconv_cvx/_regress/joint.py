"""Fit the coefficients and the density together, by the search for unknown parameters.

`examples/benchmarks/regression.py` tests the constants, on other truths and seeds than set them.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import ndimage

from deconv_cvx._numerics.pooling import subdivide
from deconv_cvx._outer.estimate import ROUGHLY, profile_side, score_of
from deconv_cvx._outer.search import Point, Search
from deconv_cvx._regress.binning import binned
from deconv_cvx._regress.clustering import with_clusters
from deconv_cvx._regress.family import OutcomeFamily
from deconv_cvx._regress.outcome import LEAST_VARIANCE
from deconv_cvx._regress.result import Curve
from deconv_cvx._regress.sample import Sample
from deconv_cvx._regress.scatter import INDISTINCT, integrated, least_tau
from deconv_cvx._tune.cell_model import CellModel
from deconv_cvx._types import Floats

# The adaptive rule's λ is divided by these, for the estimates and for their intervals.
_FOR_ESTIMATES, _FOR_INTERVALS = 5, 50
# A step is left if it promises less than this. The rounds are enough for τ to fall by 10⁸.
_SETTLED, _MOST_ROUNDS = 0.005, 12
# Cells are divided once their nodes are the first number of the outcome's sds apart, to the second.
_SHARP, _FINE = 1.0, 0.5
# There are no more cells than the first number, nor nodes in all than the second.
_MOST_CELLS, _MOST_NODES = 400, 3e7
# So many rows are enough for a start, and to tell how θ follows what was taken as known.
_ENOUGH = 4000
# Past this reliability the intervals are the ordinary ones. Past so many rows, the profile is too
# near a parabola to be worth its time.
_EXACT, _MANY = 0.999, 20_000
# So many standard errors from zero, the likelihood of τ is near enough to a parabola.
_CLEAR = 5

# The rows after a change in something that was estimated beforehand, and how many such changes one
# sd of its error makes. For the trend, that is a column for each of its errors, whose mean over the
# rows is zero, so that the density need not follow.
Variant = tuple[Sample, Floats]


def _divided(
    family: OutcomeFamily, theta: Floats, masses: Floats, most: float
) -> tuple[OutcomeFamily, float]:
    """On cells as fine as the outcome needs, up to the `most`; and the sharpness that is left."""
    edges = family.edges
    gaps = family.sharpness(theta, masses)
    extra = ndimage.maximum_filter1d(gaps / _FINE, 3) * (gaps.max() > _SHARP)
    affordable = np.clip((most - len(edges)) / max(extra.sum(), 1), 0, 1)
    parts = 1 + (extra * affordable).astype(int)
    if parts.max() > 1:
        edges = np.append(subdivide(edges[:-1], edges[1:], parts), edges[-1])
        family = OutcomeFamily(family.sample, family.cell_model, edges)
    return family, float((gaps / parts).max())


def _covariance(family: OutcomeFamily, point: Point) -> Floats:
    """That of θ, from the curvature of the profile."""
    slopes = family.slopes(point, np.ones(len(point.theta), dtype=bool))
    return np.linalg.inv(Search(family, family.cell_model, _FOR_ESTIMATES).efficient(point, slopes))


def _optimum(family: OutcomeFamily, theta: Floats, most: float) -> tuple[OutcomeFamily, Point]:
    """In rounds, between which the cells are divided and τ may fall further."""
    cell_model, gaussian = family.cell_model, family.sample.outcome.gaussian
    free = np.ones(len(theta), dtype=bool)
    point = None
    for _ in range(_MOST_ROUNDS):
        finer, sharpness = _divided(family, theta, (point or cell_model).masses, most)
        if finer is family and point and theta[-1] > family.bounds[0, -1]:
            break
        family = finer
        family.bounds = np.outer([-1, 1], np.inf * free)
        family.longest = 1 + np.abs(theta)
        if gaussian:  # a much smaller τ could fit the gaps between the nodes
            share = np.clip(sharpness / _SHARP / 2, 0.4, 1) ** 2
            family.bounds[0, -1] = max(theta[-1] * share, LEAST_VARIANCE)
        search = Search(family, cell_model, _FOR_ESTIMATES)
        start = search.at(theta, point)
        assert start
        point = search.best(start, free, _SETTLED)
        theta = point.theta
        if start.objective - point.objective < 10 * _SETTLED:
            break
        if gaussian and theta[-1] < INDISTINCT * family.error_of_tau(theta):
            break
    assert point
    return family, point


def _is_in_doubt(family: OutcomeFamily, point: Point, covariance: Floats) -> bool:
    """Whether τ is too near zero for its likelihood to be a parabola."""
    error = max(family.error_of_tau(point.theta), covariance[-1, -1] ** 0.5)
    return bool(point.theta[-1] < _CLEAR * error)


def _over_scatter(
    family: OutcomeFamily, point: Point, most: float
) -> tuple[OutcomeFamily, Point, Curve]:
    """The integral over τ, on cells that suit its least value."""
    error = family.error_of_tau(point.theta)
    sharpest = np.append(point.theta[:-1], least_tau(point.theta[-1], error))
    finer, _ = _divided(family, sharpest, point.masses, most)
    finer.bounds = np.outer([-np.inf, np.inf], np.ones(len(sharpest)))
    finer.longest = family.longest
    return finer, *integrated(Search(finer, family.cell_model, _FOR_ESTIMATES), point, error)


def _path(family: OutcomeFamily, point: Point, covariance: Floats) -> Floats:
    """How θ moves along the profile of the leading coefficient, to each of the `SCORES`."""
    search, k = Search(family, family.cell_model, _FOR_INTERVALS), family.sample.leading
    best = search.at(point.theta, point) or point
    sd = covariance[k, k] ** 0.5
    free = np.arange(len(covariance)) != k
    room = 10 + 3 * abs(point.theta[k]) / sd
    effective_df, inflation = search.effective_df(best), search.inflation(best)

    def tested(theta: Floats, near: Point) -> tuple[float, Point]:
        start = search.at(theta.clip(*search.family.bounds), near) or near
        found = search.best(start, free, ROUGHLY)
        worse = (found.misfit - best.misfit) / inflation
        return score_of(worse, effective_df - search.effective_df(found)), found

    low, high = (
        profile_side(tested, best, s * covariance[k] / sd, room, room / 4) for s in (-1, 1)
    )
    return low[:, ::-1] + high


def _for_clusters(
    curve: Curve, family: OutcomeFamily, point: Point, inverse: Floats, profiled: bool
) -> Curve:
    """A curve that was `profiled` allows for few rows already, which Student's t then replaces."""
    sample, search = family.sample, Search(family, family.cell_model, _FOR_ESTIMATES)
    slopes = family.slopes(point, np.ones(len(point.theta), dtype=bool))
    scores = search.efficient_scores(point, slopes, family.scores(point))
    x = sample.centre + sample.spread * family.calibrated()[:, 0]
    curve = with_clusters(curve, sample, family.index, x, scores, inverse)
    return replace(curve, modelled=search.inflation(point) * inverse) if profiled else curve


def _start(family: OutcomeFamily) -> tuple[Floats, float]:
    """By regression calibration; and the share of x's variance about its trend that y explains."""
    sample, index, powers = family.sample, family.index, family.calibrated()
    weights = family.weights[index]
    means, squares = powers.T[:2]
    design = np.hstack([sample.design[index], powers[:, : sample.degree]])
    starts = [sample.outcome[index].regressed(design, weights)[0]]
    # Far rows may be far by their noise alone, which only the outcome can tell.
    low, high = np.quantile(means, [0.1, 0.9])
    near = np.abs(means - (low + high) / 2) < 2 * (high - low)
    if not near.all():
        with suppress(ValueError, np.linalg.LinAlgError):
            starts.append(sample.outcome[index[near]].regressed(design[near], weights[near])[0])
        search = Search(family, family.cell_model, _FOR_ESTIMATES)
        starts.sort(key=lambda theta: getattr(search.at(theta), "objective", np.inf))
    root = np.sqrt(weights)
    left = np.linalg.lstsq(sample.design[index] * root[:, None], means * root)[1].sum()
    return starts[0], float(left / (left + weights @ (squares - means**2).clip(0)))


class JointFit:
    """The best `point` of the `family`, the `curve` there, and the `reliability` of y.

    The family's rows may be bins of those of the `sample`.

    `dispersion` is the intercept's scores' variance, over what the information says.
    """

    def __init__(self, sample: Sample, cell_model: CellModel, variants: Iterable[Variant]) -> None:
        few, rows = sample.subsample(_ENOUGH), np.count_nonzero(sample.data.counts)
        first = replace(sample, data=few) if rows >= _MANY else sample
        family = OutcomeFamily(first, cell_model, cell_model.cells.edges)
        theta, self.reliability = _start(family)
        size = sum(run.x.size for run in family.runs) * rows / len(family.index)
        most = min(len(family.edges) * _MOST_NODES / size, _MOST_CELLS)
        family, point = _optimum(family, theta, most)
        if first is not sample:
            # Fewer rows may lose a small τ in its error, and the search cannot climb from zero.
            error = 3 * theta[-1] / _ENOUGH**0.5
            least = error if sample.outcome.gaussian else -np.inf
            theta = np.append(point.theta[:-1], max(point.theta[-1], least))
            whole = OutcomeFamily(binned(sample), cell_model, family.edges)
            family, point = _optimum(whole, theta, 0)
        inverse = _covariance(family, point)
        curve = Curve.of(point.theta, inverse, sample)
        noisy = self.reliability < _EXACT
        in_doubt = noisy and sample.outcome.gaussian and _is_in_doubt(family, point, inverse)
        profiled = in_doubt or (noisy and bool(rows < _MANY))
        if in_doubt:
            family, point, curve = _over_scatter(family, point, most)
            inverse = _covariance(family, point)
        elif profiled:
            curve = replace(curve, path=_path(family, point, inverse))
        if sample.data.dependence:
            curve = _for_clusters(curve, family, point, inverse, profiled)
        self.sample, self.family, self.point = sample, family, point
        slopes = family.slopes(point, np.ones(len(theta), dtype=bool))

        def scores(each: Sample, refit: bool) -> Floats:
            data = replace(each.data, present=few.present, weights=few.weights)
            own = OutcomeFamily(replace(each, data=data), cell_model, family.edges)
            found = (
                Search(own, cell_model, _FOR_ESTIMATES).at(point.theta, point) if refit else None
            )
            result = np.zeros((len(few), len(theta)))
            result[own.index] = own.scores(found or point) * own.weights[own.index, None]
            return result

        base = cache(partial(scores, sample))
        squares = np.sum(base(False)[:, 0] ** 2 / few.counts.clip(1e-300))
        self.dispersion = float(squares / slopes.information[0, 0])
        for other, sizes in variants:
            change = (scores(other, not sizes.ndim) - base(not sizes.ndim)).T
            moves = inverse @ (change @ sizes if sizes.ndim else sizes * change.sum(1)[:, None])
            curve = curve.widened(moves @ moves.T)
        self.curve = curve
