"""The rows of a regression, each of whose kernels is multiplied by its outcome's likelihood.

That product has no closed form. So on each cell, the kernel is replaced by the two points that
have its first four moments, which is exact for a row without noise.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from deconv_cvx._adjust.links import Link
from deconv_cvx._adjust.result import LinkedPosterior
from deconv_cvx._data.observations import Observations
from deconv_cvx._kernels.base import Kernel, KernelError, Limits, Outline, Region
from deconv_cvx._model.selection import SelectionFunction
from deconv_cvx._numerics.sums import horner, systematic_sample, two_point_rule
from deconv_cvx._regress.outcome import Outcome
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices


@stored("Sample")
class Sample:
    """The density is of u, and x is `link.true(u)` within the `limits`.

    θ has a coefficient for each column of `design`, then for each power of `scaled` x up to the
    `degree`, and then any τ.
    """

    data: Observations
    outcome: Outcome
    design: Floats
    link: Link
    limits: Limits
    centre: float
    spread: float
    degree: int

    @property
    def has_trend(self) -> bool:
        return self.design.shape[1] > 1

    @property
    def leading(self) -> int:
        """The place in θ of the highest power's coefficient."""
        return self.design.shape[1] + self.degree - 1

    def subsample(self, count: int) -> Observations:
        """About so many rows, weighted to stand for all. Rare categories and outcomes are kept."""
        counts = self.data.counts
        if np.count_nonzero(counts) <= count:
            return self.data
        columns = np.nan_to_num(np.column_stack([self.design, self.outcome.values]))
        leverages = np.sum(np.linalg.qr(columns * np.sqrt(counts)[:, None])[0] ** 2, axis=1)
        shares = np.clip(count * leverages / leverages.sum(), 1e-12, 1)
        kept = self.data.present & systematic_sample(len(counts), shares)
        return replace(self.data, present=kept, weights=counts / shares)

    def scaled(self, x: Floats) -> Floats:
        return (x - self.centre) / self.spread

    def regressors(self, design: Floats, x: Floats) -> Floats:
        return np.hstack([design, self.scaled(x)[:, None] ** np.arange(1, self.degree + 1)])

    def predictor(self, theta: Floats, index: Indices, x: Floats) -> Floats:
        """η for these rows, along the last axis."""
        own, powers = np.split(theta, self.design.shape[1] + np.array([0, self.degree]))[:2]
        return horner(np.append(0, powers), self.scaled(x)) + self.design[index] @ own

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def nodes(self, rows: Kernel, index: Indices, edges: Floats) -> tuple[Floats, Floats]:
        """True values and weights, by (node, cell, row), for `∫ g(x) k du` on the cells of u."""
        whole = self.link[index].true(edges) if self.has_trend else edges
        x = whole.clip(*self.limits)
        widths = np.diff(x, axis=0)
        stretch = np.diff(edges, axis=0) / np.diff(whole, axis=0)
        places, weights = two_point_rule(rows.moments(x))
        # A link or a limit may close a cell, or widen it until its moments overflow.
        valid = (widths > 0) & np.isfinite(places + weights * stretch)
        x = x[:-1] + np.where(valid, places, 0) * widths
        weights = np.where(valid, weights * stretch, 0)
        if self.has_trend and self.data.truncation:  # the trend is that of the recorded rows
            weights /= SelectionFunction.of(self.data)(x).clip(1e-12)
        return x, weights


@dataclass(frozen=True, eq=False, kw_only=True)
class OutcomeKernel(Kernel):
    """The kernels in u of the sample's rows `index`. No proof uses them, so no bound is finite."""

    inner: Kernel
    index: Indices
    sample: Sample
    theta: Floats

    @property
    def keys(self) -> list[Any]:
        return [*self.inner.keys, self.index]

    def with_keys(self, keys: Iterable[Any], weight: Floats) -> Self:
        *own, index = keys
        return replace(self, inner=self.inner.with_keys(own, weight), index=index, weight=weight)

    def moments(self, edges: Floats, degree: int = 3) -> Floats:
        x, weights = self.sample.nodes(self.inner, self.index, edges)
        u = (self._link.standard(x) - edges[:-1]) / np.diff(edges, axis=0)
        u = u.clip(0, 1)
        weights = weights * self._likelihood(x)
        return np.array([(weights * u**power).sum(axis=0) for power in range(degree + 1)])

    def at(self, x: Floats) -> Floats:
        true = self._link.true(x)
        return self.inner.at(true) * self._likelihood(true)

    def envelope(self, starts: Floats, stops: Floats) -> tuple[Floats, Floats]:
        """The mass is that of the atoms on a stretch too short for the outcome to feel."""
        low, high = self._link.true(starts), self._link.true(stops)
        slack = 4 * np.spacing(np.abs(low))
        _, mass = self.inner.envelope(low - slack, high + slack)
        return np.full(mass.shape, np.inf), mass * self._likelihood(low) / self._link.scale

    def reach(self) -> tuple[Floats, Floats]:
        low, high = map(self._link.standard, self.inner.reach())
        return low, high

    def variation(self, edges: Floats) -> Floats:
        return np.full((len(edges) - 1, len(self)), np.inf)

    def error(self, reach: Region) -> KernelError:
        return KernelError(height=np.inf)

    def _outline(self) -> Outline:
        return self.inner.outline

    @property
    def _link(self) -> Link:
        return self.sample.link[self.index]

    def _likelihood(self, x: Floats) -> Floats:
        sample, eta = self.sample, self.sample.predictor(self.theta, self.index, x)
        logs = sample.outcome[self.index].log_likelihood(eta, self.theta[-1])
        return np.exp(logs) * (x >= sample.limits[0]) * (x <= sample.limits[1])


@stored("OutcomePosterior")
class OutcomePosterior(LinkedPosterior[Floats]):
    _sample: Sample = field(kw_only=True)
    _theta: Floats = field(kw_only=True)

    def _kernel(self, index: Indices, rows: Kernel) -> Kernel:
        return OutcomeKernel(
            inner=rows, index=index, sample=self._sample, theta=self._theta, weight=rows.weight
        )
