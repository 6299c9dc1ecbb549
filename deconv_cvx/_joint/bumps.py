"""Each row's likelihood as a function of where an atom is, which is a Gaussian bump."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from deconv_cvx._joint.matrices import outer, times
from deconv_cvx._joint.rows import Rows
from deconv_cvx._types import Floats, Mask

# Arrays of about so many numbers stay in the processor's cache.
_BLOCK = 100_000
# Powers of e below these are nothing beside 1, and are slow to compute.
_NEGLIGIBLE = {np.float64: -300.0, np.float32: -80.0}


def blocks(count: int, each: int) -> Iterator[slice]:
    """Runs of `count` items, where `each` item needs so many numbers."""
    size = max(_BLOCK // max(each, 1), 64)
    return (slice(start, start + size) for start in range(0, count, size))


def exponentiate(logs: Floats, precision: Any = np.float64) -> Floats:
    """In place. It overstates what is negligible, so a bound from above stays one."""
    np.maximum(logs, _NEGLIGIBLE[precision], out=logs)
    return np.exp(logs, out=logs, dtype=precision)


@dataclass(frozen=True, eq=False)
class Bumps:
    """Bump i at a is exp(log_heights[i] - (a - centres[i])ᵀ precisions[i] (a - centres[i]) / 2).

    It is flat along a column in which its row is missing.
    """

    centres: Floats
    precisions: Floats
    log_heights: Floats
    weights: Floats

    @classmethod
    def of(cls, rows: Rows, kernel: Floats) -> Self:
        """The densities N(yᵢ; a, Sᵢ + kernel) of the cells that were seen."""
        totals, seen = rows.totals(kernel), rows.seen
        log_volumes = np.linalg.slogdet(totals)[1] + np.log(2 * np.pi) * seen.sum(axis=1)
        precisions = np.linalg.inv(totals) * outer(seen)
        return cls(np.where(seen, rows.values, 0), precisions, -log_volumes / 2, rows.weights)

    def __len__(self) -> int:
        return len(self.centres)

    def __getitem__(self, index: Any) -> "Bumps":
        parts = self.centres, self.precisions, self.log_heights, self.weights
        return Bumps(*(part[index] for part in parts))

    @property
    def width(self) -> int:
        return int(self.centres.shape[1])

    @property
    def flat(self) -> Mask:
        """By (bump, column), whether it is constant along that column."""
        return np.asarray(~self.precisions.any(axis=2))

    @cached_property
    def count(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def mean_precision(self) -> Floats:
        return np.tensordot(self.weights, self.precisions, 1) / self.count

    def priced(self, centre: Floats, price: Floats) -> "Bumps":
        """Each times exp(-(a - centre)ᵀ price (a - centre) / 2), which is a bump again."""
        if not price.any():
            return self
        precisions = self.precisions + price
        from_centre = self.centres - centre
        pulls = times(self.precisions, from_centre)
        moved = np.linalg.solve(precisions, pulls[..., None])[..., 0]
        lost = np.sum(moved * (from_centre @ price), axis=1) / 2
        return Bumps(centre + moved, precisions, self.log_heights - lost, self.weights)

    @cached_property
    def coefficients(self) -> Floats:
        """A column for each bump's logarithm, which is linear in the `powers` of a."""
        slopes = times(self.precisions, self.centres)
        constants = self.log_heights - np.sum(slopes * self.centres, axis=1) / 2
        curvatures = self.precisions.reshape(len(self), -1)
        return np.vstack([constants, slopes.T, -curvatures.T / 2])

    def logs(self, atoms: Floats) -> Floats:
        """By (atom, row), in one matrix product."""
        return powers(atoms) @ self.coefficients

    def pulls(self, atoms: Floats) -> tuple[Floats, Floats]:
        """By (row, atom), the logs and their gradients. Nothing cancels, as it may in `logs`."""
        distances = self.centres[:, None] - atoms
        pulls = distances @ self.precisions
        squares = np.einsum("nki,nki->nk", pulls, distances)
        return self.log_heights[:, None] - squares / 2, pulls

    def shares(
        self, atoms: Floats, masses: Floats
    ) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """For each run of rows: their log-likelihoods, each atom's share of them, and the pulls."""
        with np.errstate(divide="ignore"):
            log_masses = np.log(masses)
        for run in blocks(len(self), atoms.size):
            logs, pulls = self[run].pulls(atoms)
            logs += log_masses
            largest = logs.max(axis=1, keepdims=True)
            shares = exponentiate(logs - largest)
            sums = shares.sum(axis=1, keepdims=True)
            yield run, (largest + np.log(sums))[:, 0], shares / sums, pulls

    def log_likelihoods(self, atoms: Floats, masses: Floats) -> Floats:
        return np.concatenate([logs for _, logs, _, _ in self.shares(atoms, masses)])


def powers(points: Floats) -> Floats:
    """1, a and a aᵀ, in a row for each point a."""
    squares = outer(points).reshape(len(points), points.shape[1] ** 2)
    return np.column_stack([np.ones(len(points)), points, squares])
