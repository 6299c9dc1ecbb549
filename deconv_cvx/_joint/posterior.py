"""The distribution of each row's true values, given all its readings and the joint fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from deconv_cvx._distribution.density import Band, solve_in_unit_cell
from deconv_cvx._input.arguments import generator, probability
from deconv_cvx._input.columns import refuse_rows
from deconv_cvx._joint.bumps import Bumps
from deconv_cvx._joint.matrices import (
    diagonal,
    is_singular,
    outer,
    square_root,
    symmetric,
    times,
)
from deconv_cvx._joint.mixture import Mixture
from deconv_cvx._joint.rows import Rows
from deconv_cvx._storage import stored
from deconv_cvx._tables import frame, html
from deconv_cvx._types import Floats, ignoring_underflow

_ROWS_SHOWN = 10


@dataclass(frozen=True, eq=False)
class Components:
    """Some rows' posteriors, as normals. `shares` and `means` are by (row, atom).

    Each row has one of the `covariances`, whatever the atom.
    """

    shares: Floats
    means: Floats
    covariances: Floats

    def mean(self) -> Floats:
        return times(self.means.mT, self.shares)

    def cov(self) -> Floats:
        # About one of the means, so that an exact cell's variance is exactly zero.
        distances = self.means - self.means[:, :1]
        distances -= times(distances.mT, self.shares)[:, None]
        return self.covariances + (distances.mT * self.shares[:, None]) @ distances

    @property
    def sds(self) -> Floats:
        return np.sqrt(diagonal(self.covariances).clip(0))

    def sign_errors(self, zeros: Floats) -> Floats:
        """The smaller of the probabilities of being at most zero, and of being at least zero."""
        distances = self.means - zeros
        with np.errstate(divide="ignore", invalid="ignore"):
            scores = distances / self.sds[:, None]
        # A true value of exactly zero has the wrong sign either way.
        below, above = (np.nan_to_num(special.ndtr(way * scores), nan=1) for way in (-1, 1))
        return np.minimum(times(below.mT, self.shares), times(above.mT, self.shares))

    def quantile(self, share: float) -> Floats:
        columns = zip(np.moveaxis(self.means, 2, 0), self.sds.T, strict=True)
        return np.column_stack([_quantile(share, self.shares, *each) for each in columns])

    def sample(self, rng: np.random.Generator) -> Floats:
        size = len(self.shares)
        atoms = (self.shares.cumsum(axis=1)[:, :-1] < rng.random((size, 1))).sum(axis=1)
        errors = times(square_root(self.covariances), rng.normal(size=self.sds.shape))
        return self.means[np.arange(size), atoms] + errors * (self.sds > 0)


def _quantile(share: float, shares: Floats, means: Floats, sds: Floats) -> Floats:
    """Of one column. It lies between the least and the greatest of the components' own."""
    order = np.argsort(means, axis=1)
    shares, means = (np.take_along_axis(each, order, axis=1) for each in (shares, means))
    first_past = (shares.cumsum(axis=1)[:, :-1] < share).sum(axis=1)
    result = means[np.arange(len(means)), first_past]  # which is right if the sd is zero

    smooth = np.flatnonzero(sds > 0)
    low = means[:, 0] + sds * special.ndtri(share)
    lengths = means[:, -1] - means[:, 0]

    def excess(u: Floats, which: Floats) -> Floats:
        rows = which.astype(int)
        scores = ((low[rows] + u * lengths[rows])[:, None] - means[rows]) / sds[rows, None]
        return np.sum(shares[rows] * special.ndtr(scores), axis=1) - share

    if len(smooth):
        result[smooth] = low[smooth] + solve_in_unit_cell(excess, smooth) * lengths[smooth]
    return result


@stored("JointPosterior")
class JointPosterior:
    """One joint distribution for each row, made by `JointFit.posterior`.

    Results have a row for each row of the data, and a column for each of the fit's. A cell that
    was missing has them too, from the rest of its row. They take the fit as known, so with few
    rows their intervals are too narrow.
    """

    _prior: Mixture
    _rows: Rows
    _single: bool = False

    def __post_init__(self) -> None:
        refuse_rows(
            is_singular(self._rows.totals(self._prior._kernel)),
            "se",
            "is zero along a direction in which the fit has no spread",
            "give those rows some error",
        )

    def __repr__(self) -> str:
        return f"JointPosterior({len(self._rows):,} rows of {list(self._prior.columns)})"

    def _repr_html_(self) -> str:
        first = JointPosterior(self._prior, self._rows[:_ROWS_SHOWN])
        labels = self._rows.labels
        names = np.arange(len(self._rows)) if labels is None else np.asarray(labels)
        return html(f"{self!r}: the first", names[:_ROWS_SHOWN], first._table(0.95))

    def mean(self) -> Floats:
        """The expected true values."""
        return self._shaped(self._prior._columns.original(self._for_rows(Components.mean)))

    def cov(self) -> Floats:
        """The covariance matrix of each row's true values."""
        return self._shaped(self._covariances * self._prior._columns.squares)

    def var(self) -> Floats:
        """The variances of the true values."""
        return diagonal(self.cov()).clip(0)

    def std(self) -> Floats:
        """The standard deviations of the true values."""
        return np.sqrt(self.var())

    def median(self) -> Floats:
        """The medians of the true values."""
        return self._quantile(0.5)

    def interval(self, confidence: float = 0.95) -> Band[Floats]:
        """An equal-tailed interval for each true value, as a pair of tables ``(low, high)``."""
        tail = (1 - probability(confidence, "confidence")) / 2
        return Band(self._quantile(tail), self._quantile(1 - tail))

    def lfsr(self) -> Floats:
        """The local false sign rate: the probability that a true value's likelier sign is wrong.

        The fit has no share of exact zeros. If many true values are zero, this is too small.
        """
        zeros = self._prior._columns.standard(np.zeros(self._rows.width))
        return self._shaped(self._for_rows(partial(Components.sign_errors, zeros=zeros)))

    def rvs(self, *, rng: Any = None, random_state: Any = None) -> Floats:
        """Draw one table of true values. `rng` is a seed or a Generator."""
        sample = partial(Components.sample, rng=generator(rng, random_state))
        return self._shaped(self._prior._columns.original(self._for_rows(sample)))

    def to_frame(self, confidence: float = 0.95) -> Any:
        """A pandas data frame under the data's own index, with two levels of headings.

        Each of the fit's columns has "raw", "mean", "sd", "low", "high" and "lfsr". So
        ``frame["mass"]`` is one column's table, and ``frame.xs("mean", axis=1, level=1)`` has
        every column's means.
        """
        return frame(self._table(confidence), self._rows.labels)

    def _table(self, confidence: float) -> dict[Any, Floats]:
        raw = self._prior._columns.original(self._rows.values)
        answers = {"raw": raw, "mean": self.mean(), "sd": self.std()}
        answers |= self.interval(confidence)._asdict() | {"lfsr": self.lfsr()}
        return {
            (name, answer): np.atleast_2d(values)[:, k]
            for k, name in enumerate(self._prior.columns)
            for answer, values in answers.items()
        }

    def _shaped(self, values: Floats) -> Floats:
        return values[0] if self._single else values

    def _quantile(self, share: float) -> Floats:
        quantiles = self._for_rows(partial(Components.quantile, share=share))
        return self._shaped(self._prior._columns.original(quantiles))

    @cached_property
    def _covariances(self) -> Floats:
        return self._for_rows(Components.cov)

    @ignoring_underflow
    def _for_rows(self, answer: Callable[[Components], Floats]) -> Floats:
        return np.concatenate([answer(each) for each in self._components()])

    def _components(self) -> Iterator[Components]:
        prior, rows = self._prior, self._rows
        kernel, bumps = prior._kernel, Bumps.of(rows, prior._kernel)
        exact = rows.seen & (diagonal(rows.errors) == 0)
        for run, _, shares, pulls in bumps.shares(prior._places, prior._masses):
            means = np.where(
                exact[run, None], rows.values[run, None], prior._places + pulls @ kernel
            )
            # H - H P H, in a form that does not cancel when the errors are small.
            gains = kernel @ bumps.precisions[run]
            kept = np.eye(rows.width) - gains
            covariances = kept @ kernel @ kept.mT + gains @ rows.errors[run] @ gains.mT
            yield Components(shares, means, symmetric(covariances) * outer(~exact[run]))
