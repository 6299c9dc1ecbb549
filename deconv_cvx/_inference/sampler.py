"""Draw populations that the data cannot tell apart, as masses on the pilot's cells.

Each is the optimum of a perturbed problem: the rows get random weights (Rubin 1981), and the
penalty a random centre from the prior that it stands for. That takes the scale as better known than
a few rows make it, so the location and the scale are then drawn from their exact posterior.
`examples/benchmarks/coverage_of_intervals.py` tests the constants, on other seeds than set them.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from deconv_cvx._inference.relocation import relocated, unbounded
from deconv_cvx._kernels.diagnostics import with_resampled_errors
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._model.selection import FAINT
from deconv_cvx._parallel import Map, mapper, progress_bar
from deconv_cvx._tune.cells import Cells, cells_on, fit_on_cells
from deconv_cvx._tune.sieve import Sieve
from deconv_cvx._types import Floats, ignoring_underflow

# Each draw's λ is the adaptive rule's over a power of ten in this range, or it would hide its bias.
_UNDERSMOOTHING = (0.5, 2.0)
# The penalty is perturbed in full only where so many rows lie, or empty tails would fill with mass.
_ROWS_NEAR = 10
# Tails that hold fewer rows than this are left out of the solves. Past so many, rows are pooled.
_EMPTY, _MOST_ROWS = 0.01, 100
# Mass costs extra as this power of its probability of being lost, at a price from the second to n.
_UNSEEN_POWER, _LEAST_PRICE = 10, 0.1
# A point mass and a narrow peak fit alike, and the penalty's random centre favours the peak. So the
# mass has a reward of √n times ten to a power in this range, less the last number.
_FOR_MASSES, _AGAINST = (-1.5, 0.7), 0.1
# A row not yet met is at most so many times as far out as the last, or as two spreads. An endless
# tail would decide the mean of exp x.
_FURTHEST = 2
# So many draws are made together, or the second number if they share one resample of errors.
_BATCH, _PER_RESAMPLE = 50, 5


@dataclass(frozen=True, eq=False)
class Sampler:
    """Each column of `parts` is a distribution on the cells, and a solve mixes them.

    `bends` and `prices` are for the parts, and `amplitudes` are the sds of the penalty's centre.
    `tails` are the centre, between the usual places of the next extreme rows, and those lie within
    `reach`. `width` is the data's, once `unbounded`. A mode is `pinned` unless it was searched for.
    `rows` are kept only if their errors must be resampled.
    """

    cells: Cells
    domain: Domain
    parts: Floats
    bends: Floats
    amplitudes: Floats
    prices: Floats
    start: Floats
    tails: Floats
    reach: Floats
    width: float
    pinned: bool
    rows: Model | None

    @classmethod
    def of(cls, model: Model, mode_found: bool) -> Self:
        sieve, mode = Sieve.of(model, _MOST_ROWS), model.domain.mode
        cells, pilot, seen = sieve.cells, sieve.pilot, sieve.seen
        size, count = len(cells), cells.weights.sum()
        rows = (count * sieve.masses * sieve.typical * seen)[:size]
        used = np.minimum(rows.cumsum(), rows[::-1].cumsum()[::-1]) >= min(_EMPTY, rows.max())
        parts = sieve.parts(np.flatnonzero(used | (seen[:size] < FAINT)))
        near = rows / cells.widths * cells.lengths * cells.spread / _ROWS_NEAR
        tail = min(1 / (count + 1), 0.25)
        tails = pilot.quantile([tail, 0.5, 1 - tail])
        tails[1] = tails[1] if mode is None else mode
        far = _FURTHEST * np.maximum(np.abs(tails[::2] - tails[1]), 2 * cells.spread)
        # The further out the last rows lie, the less far beyond them the next one is expected.
        tails = tails[1] + (tails - tails[1]) * (2 / np.log(count + 2)) ** 0.5
        around = cells.centre + np.hypot(cells.spread, model.summary.noise_width) * np.r_[-0.5, 0.5]
        return cls(
            cells,
            model.domain,
            parts,
            bends=sieve.bends @ parts,
            amplitudes=np.sqrt(near.clip(0, 1) / 2)[sieve.cell_of_bend],
            prices=sieve.typical * (1 - seen) ** _UNSEEN_POWER @ parts,
            start=sieve.start(parts),
            tails=tails,
            reach=tails[1] + far * [-1, 1],
            width=float(np.ptp(unbounded(around.clip(*cells.edges[[0, -1]]), cells, model.domain))),
            pinned=mode is not None and (not mode_found or mode in model.domain.limits),
            rows=sieve.model if model.summary.draws else None,
        )

    @ignoring_underflow
    def batch(self, seed: int, size: int) -> Floats:
        """A row for each draw, which sums to 1."""
        cells = self.cells
        if model := self.rows:
            kinds = model.blocks, model.selection.blocks
            ours, theirs = (
                tuple(with_resampled_errors(k, seed + 1) for k in kind) for kind in kinds
            )
            model = replace(model, blocks=ours, selection=replace(model.selection, blocks=theirs))
            grid = cells.edges, cells.lengths, cells.centre, cells.spread
            cells = cells_on(model, *grid, _MOST_ROWS)
        rng = np.random.default_rng(seed)
        masses = self._with_unmet(self._refits(cells, size, rng), rng)
        z = unbounded(cells.edges, cells, self.domain)
        masses = relocated(
            masses, cells, z, self.width, self.tails[1] if self.pinned else None, rng
        )
        if self.pinned:  # the two sides meet at the mode
            peak = int(cells.edges.searchsorted(self.tails[1]))
            beside = slice(max(peak - 1, 0), min(peak + 1, len(cells)))
            heights = masses[:, beside] / cells.widths[beside]
            masses[:, beside] = heights.max(axis=1, keepdims=True) * cells.widths[beside]
        return masses / masses.sum(axis=1, keepdims=True)

    def _refits(self, cells: Cells, size: int, rng: np.random.Generator) -> Floats:
        count, curvature = cells.weights.sum(), 2 * self.bends.T @ self.bends
        matrix, recorded = cells.matrix @ self.parts, cells.recorded @ self.parts
        mixed = replace(cells, matrix=matrix, recorded=recorded)
        start, duals = mixed.normalised(self.start), np.full(len(self.start), count / 100)
        points = slice(len(start) - len(self.domain.points), None)
        seen, found = mixed.selection(start)[points], np.empty((size, len(start)))
        for k in range(size):
            factor = 10 ** -rng.uniform(*_UNDERSMOOTHING)
            bends = self.bends * factor**0.5
            price = _LEAST_PRICE * (count / _LEAST_PRICE) ** rng.random()
            tilt = price * self.prices - 2 * rng.normal(0, self.amplitudes) @ bends
            tilt[points] -= count**0.5 * (10 ** rng.uniform(*_FOR_MASSES) - _AGAINST) * seen
            weights = np.maximum(rng.gamma(cells.weights), 1e-4 * cells.weights)
            own = replace(mixed, weights=weights)
            p, _ = fit_on_cells(own, bends, curvature * factor, start, duals, tilt)
            p[points] *= p[points] * count > _EMPTY  # less is only the solver's barrier
            found[k] = p / p.sum()
        return found @ self.parts.T

    def _with_unmet(self, masses: Floats, rng: np.random.Generator) -> Floats:
        """With about a row's worth in one tail, and at times at a point mass, that no row met."""
        (size, columns), edges = masses.shape, self.cells.edges
        sides = self.tails[2 * rng.integers(2, size=(size, 1))] - self.tails[1]
        lengths = np.where(sides, sides, self.cells.spread) * rng.exponential(size=(size, 1))
        ends = edges.clip(*self.reach) - self.tails[1]
        tail = np.abs(np.diff(np.exp(-(ends / lengths).clip(0))))
        tail /= tail.sum(axis=1, keepdims=True).clip(1e-300)
        extra = np.hstack([tail, rng.integers(2, size=(size, columns - len(self.cells)))])
        masses += extra * rng.exponential(size=(size, 1)) / max(self.cells.weights.sum(), 2)
        return masses / masses.sum(axis=1, keepdims=True)


def sampled_masses(
    samplers: list[Sampler], size: int, rng: np.random.Generator, workers: int | Map, progress: bool
) -> list[Floats]:
    """The draws of each, in even shares. Each batch has its own seed, whoever runs it."""
    batch, found = _PER_RESAMPLE if samplers[0].rows else _BATCH, [list[Floats]() for _ in samplers]
    jobs = [
        (k, int(rng.integers(2**63)), min(batch, own - done))
        for k, own in enumerate(np.bincount(np.arange(size) % len(samplers)).tolist())
        for done in range(0, own, batch)
    ]
    with (
        mapper(workers, partial(_batch, samplers)) as run,
        progress_bar(progress, "draws", size) as tick,
    ):
        for (k, _, _), masses in zip(jobs, run(jobs), strict=True):
            found[k] += list(masses)
            for _ in masses:
                tick()
    return list(map(np.array, found))


def _batch(samplers: list[Sampler], job: tuple[int, int, int]) -> Floats:
    return samplers[job[0]].batch(*job[1:])
