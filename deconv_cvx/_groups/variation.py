"""How a statistic of all the groups could vary together.

It has two parts, which are added. One is from the choice of rows. Groups that share no cluster are
independent, so each one's own draws give it. Otherwise all the groups are refitted with the same
weights for their clusters. The other part is from a noise that was estimated, and comes from
refitting all the groups with the same other versions of that noise.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from deconv_cvx._api.fit import Fit
from deconv_cvx._certificate.verdict import default_tol
from deconv_cvx._data.observations import Observations
from deconv_cvx._distribution.density import Density
from deconv_cvx._distribution.derived import among_recorded
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._inference.bootstrap import refitted, with_raw_noise
from deconv_cvx._inference.draws import Drawn, populations
from deconv_cvx._inference.sampler import Sampler
from deconv_cvx._outer.family import placed
from deconv_cvx._parallel import Map, mapper, progress_bar
from deconv_cvx._refine.estimate import warm_start
from deconv_cvx._types import Floats, ignoring_underflow

# The groups' values are put together in so many ways.
_JOINT = 10_000
# An error sample is resampled so many times.
_VERSIONS = 24
# There are at most so many half-samples. In each, a cluster's weight is off by the second share.
_MOST_HALVES, _PERTURBATION = 64, 0.5
# The refits divide λ by this. An adaptive penalty was shaped to the fit, and would hold them to it.
_UNDERSMOOTHING = 100


class Variation(NamedTuple):
    """A row of `values` for each group, whose scatter is known to so many `degrees` of freedom."""

    values: Floats
    degrees: Floats


@dataclass(frozen=True, eq=False)
class _Plan:
    """What is the same for every group. Any `signs` have a row for each half-sample."""

    size: int
    signs: Floats | None
    noise_seeds: list[int]

    @classmethod
    def of(cls, fits: Sequence[Fit], size: int, rng: np.random.Generator) -> Self:
        return cls(size, _signs(fits, rng), rng.integers(2**63, size=_VERSIONS).tolist())


def variation_of(
    fits: Sequence[Fit],
    statistic: Callable[[Density], float],
    size: int,
    rng: np.random.Generator,
    workers: int | Map,
    progress: bool,
) -> Variation:
    plan = _Plan.of(fits, size, rng)
    jobs = zip(fits, rng.integers(2**63, size=len(fits)).tolist(), strict=True)
    multipliers = rng.normal(size=(0 if plan.signs is None else len(plan.signs), _JOINT))
    places = rng.random(_JOINT)
    values, degrees = [], []
    with (
        mapper(workers, partial(_distributions, plan)) as run,
        progress_bar(progress, "contrast", len(fits)) as tick,
    ):
        for fit, found in zip(fits, run(jobs), strict=True):
            by_rows, by_noise = (np.array(list(map(statistic, each))) for each in found)
            if plan.signs is None:
                own = rng.choice(by_rows, _JOINT)
                degrees.append(np.inf)
            else:
                count = _effective_clusters(fit._data)
                own = by_rows.mean() + _from_halves(by_rows, count) @ multipliers
                degrees.append(min(count, len(plan.signs)) - 1)
            if len(by_noise):
                shifts = by_noise - np.median(by_noise)
                own = own + shifts[(places * len(shifts)).astype(int)]
            values.append(own)
            tick()
    return Variation(np.array(values), np.maximum(degrees, 1))


def _signs(fits: Sequence[Fit], rng: np.random.Generator) -> Floats | None:
    """Balanced half-samples (McCarthy 1969), if any cluster has rows in two groups."""
    labels = [fit._data.clusters for fit in fits if fit._data.clusters is not None]
    if not labels:
        return None
    own = [np.flatnonzero(_cluster_totals(fit._data)) for fit in fits]
    clusters, times = np.unique(np.concatenate(own), return_counts=True)
    if times.max() == 1:
        return None
    count = min(2 ** len(clusters).bit_length(), _MOST_HALVES)
    columns = np.zeros(np.concatenate(labels).max() + 1, dtype=int)
    columns[clusters] = 1 + rng.permutation(len(clusters)) % (count - 1)
    return linalg.hadamard(count, dtype=np.int8)[:, columns]


def _cluster_totals(data: Observations) -> Floats:
    assert data.clusters is not None
    return np.bincount(data.clusters, data.counts).astype(float)


def _effective_clusters(data: Observations) -> float:
    totals = _cluster_totals(data)
    return float(totals.sum() ** 2 / (totals @ totals))


def _from_halves(values: Floats, clusters: float) -> Floats:
    """Deviations whose squares sum to the variance, with Bessel's correction."""
    correction = clusters / max(clusters - 1, 1)
    return (values - values.mean()) / _PERTURBATION * (correction / len(values)) ** 0.5


@ignoring_underflow
def _distributions(plan: _Plan, job: tuple[Fit, int]) -> tuple[list[Drawn], list[Drawn]]:
    """A group's distribution with other rows and the same noise, and then the other way about."""
    fit, seed = job
    data = fit._data
    if plan.signs is None:
        # The heavy tails of two groups add up, which is allowance enough for few clusters.
        dependence = data.dependence and data.dependence.without_allowance
        sampler = Sampler.of(fit._model(), fit._mode_found, fit._pieces)
        sampler = replace(sampler, rows=None, dependence=dependence)
        rng = np.random.default_rng(seed)
        by_rows = populations([sampler], plan.size, rng, 1, False, fit._unit)[1:]
    else:
        factors = (1 + _PERTURBATION * signs[data.clusters] for signs in plan.signs)
        by_rows = _refits(fit, (replace(data, weights=data.counts * each) for each in factors))
    versions = list(_with_other_noises(fit, plan.noise_seeds))
    return by_rows, _refits(fit, versions) if versions else []


def _with_other_noises(fit: Fit, seeds: list[int]) -> Iterator[Observations]:
    """The rows with other values of any parameters, and with any error sample resampled."""
    versions = fit._alternatives or (with_raw_noise(fit._data),)
    if not (fit._alternatives or any(group.draws for group in versions[0].groups)):
        return
    for k, seed in enumerate(seeds[: len(fit._alternatives) or None]):
        data = versions[k % len(versions)]
        groups = tuple(group.resampled(np.random.default_rng(seed)) for group in data.groups)
        yield placed(replace(data, groups=groups), fit._given)


def _refits(fit: Fit, versions: Iterable[Observations]) -> list[Drawn]:
    model = replace(fit._model(), lam=fit.lam / _UNDERSMOOTHING)
    tol = default_tol(model.summary.count)
    warm, found = warm_start(model, tol), []
    for data in versions:
        result = refitted(data, model, warm, tol)
        if result is None:
            raise DeconvolutionError(
                "A group has no density under another likely noise; pass a wider support."
            )
        problem, p = result.problem, result.coefficients
        density, selection = Density._of(problem.basis, p, data.unit), problem.model.selection
        if selection.selective:
            seen = among_recorded(density, selection)
            found.append(Drawn(**vars(density), _seen=seen, share_seen=problem.share_seen(p)))
        else:
            found.append(Drawn(**vars(density)))
    return found
