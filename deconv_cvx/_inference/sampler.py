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

from deconv_cvx._data.dependence import Dependence, Dispersions
from deconv_cvx._inference.conditioning import Conditioning
from deconv_cvx._inference.offers import divided, with_offers
from deconv_cvx._inference.relocation import Relocation, ignorance, unbounded
from deconv_cvx._inference.shared_moves import SharedMoves
from deconv_cvx._kernels.base import Blocks
from deconv_cvx._kernels.diagnostics import with_resampled_errors
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._model.selection import FAINT
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._parallel import Map, mapper, progress_bar
from deconv_cvx._tune.cell_model import CellModel
from deconv_cvx._tune.cells import Cells, cells_on, fit_on_cells
from deconv_cvx._types import Floats, Indices, ignoring_underflow

# Each draw's λ is the adaptive rule's over a power of ten in this range, or it would hide its bias.
_UNDERSMOOTHING = (0.5, 2.0)
# The penalty is perturbed in full only where so many rows lie, or empty tails would fill with mass.
_ROWS_NEAR = 10
# Tails that hold fewer rows than this are left out of the solves. Past so many, rows are pooled.
_EMPTY, _MOST_ROWS = 0.01, 100
# Mass costs extra as this power of its probability of being lost, at a price from the second to n.
_UNSEEN_POWER, _LEAST_PRICE = 10, 0.1
# That price supposes that the density has turned down before it is lost from sight. As the pilot's
# share of lost rows grows over this range, up to the last share of the draws suppose nothing.
_MUCH_LOST, _MOST_UNPRICED = (0.27, 0.42), 0.4
# A point mass and a narrow peak fit alike, and the penalty's random centre favours the peak. So the
# mass has a reward of √n times ten to a power in this range, less the last number.
_FOR_MASSES, _AGAINST = (-1.5, 0.7), 0.1
# A row not yet met is at most so many times as far out as the last, or as two spreads. An endless
# tail would decide the mean of exp x.
_FURTHEST = 2
# Beside point masses, the continuous part's sd is at most so many of the data's widths, and more by
# the second number over the rows. If it holds next to no rows, it could be stretched for free.
_WIDEST, _FOR_FEW = 2, 60
# So many draws are made together, or the second number if they share one resample of errors.
_BATCH, _PER_RESAMPLE = 50, 5


@dataclass(frozen=True, eq=False)
class Sampler:
    """Each column of `parts` is a distribution on the cells, and a solve mixes them.

    `bends` and `prices` are for the parts, and `amplitudes` are the sds of the penalty's centre.
    A share of the draws is `unpriced`, and their centre varies where no row is seen as well.
    `tails` are the centre, between the usual places of the next extreme rows, and those lie within
    `reach`. `rows` are kept only if their errors must be resampled, and any clusters have this
    `dependence`. Any side constraints are met last, by the `conditioning`.
    """

    cells: Cells
    domain: Domain
    parts: Floats
    bends: Floats
    amplitudes: Floats
    unpriced: float
    unpriced_amplitudes: Floats
    prices: Floats
    start: Floats
    tails: Floats
    reach: Floats
    relocation: Relocation
    rows: Model | None
    dependence: Dependence | None
    conditioning: Conditioning | None

    @classmethod
    def of(cls, model: Model, mode_found: bool, fit: Piecewise) -> Self:
        cell_model, domain = CellModel.of(model, _MOST_ROWS), model.domain
        before_losses = _rows_before_losses(cell_model)
        rows = before_losses * cell_model.seen[: len(before_losses)]
        parts = cell_model.parts(_cells_in_use(cell_model, rows))
        spread = _spread(cell_model.cells, model)
        tails, reach = _tails(cell_model, spread)
        cells, division = divided(cell_model.cells, cell_model.model, _MOST_ROWS)
        mode_is_fixed = not mode_found or domain.mode in domain.limits
        constrained = len(domain.sides) > 0
        return cls(
            replace(cells, spread=spread),
            domain,
            division @ parts,
            bends=cell_model.bends @ parts,
            amplitudes=_amplitudes(cell_model, rows),
            unpriced=_share_unpriced(cell_model),
            unpriced_amplitudes=_amplitudes(cell_model, before_losses),
            prices=cell_model.typical * (1 - cell_model.seen) ** _UNSEEN_POWER @ parts,
            start=cell_model.start(parts),
            tails=tails,
            reach=reach,
            relocation=_relocation(cells, model, spread, domain.mode if mode_is_fixed else None),
            rows=cell_model.model if model.summary.draws else None,
            dependence=model.dependence,
            conditioning=(
                Conditioning.of(cell_model.model, cells, reach, fit) if constrained else None
            ),
        )

    @ignoring_underflow
    def batch(self, seed: int, size: int) -> Floats:
        """A row for each draw, which sums to 1."""
        rng = np.random.default_rng(seed)
        cells = self._with_resampled_errors(seed + 1)
        dispersions = self.dependence.drawn(size, rng) if self.dependence else None
        masses = self._perturbed_fits(cells, size, dispersions, rng)
        masses = self._with_unmet_row(masses, dispersions, rng)
        masses = self._with_shapes_unknown(masses, rng)
        masses = self.relocation.applied(masses, cells, dispersions, rng)
        if self.domain.points:
            points = self.domain.points
            masses = with_offers(masses, cells, points, self.relocation, dispersions, rng)
        return masses / masses.sum(axis=1, keepdims=True)

    def _with_resampled_errors(self, seed: int) -> Cells:
        """The cells, as another sample of errors would have made them."""
        model, cells = self.rows, self.cells
        if model is None:
            return cells

        def resampled(blocks: Blocks) -> Blocks:
            return tuple(with_resampled_errors(rows, seed) for rows in blocks)

        selection = replace(model.selection, blocks=resampled(model.selection.blocks))
        model = replace(model, blocks=resampled(model.blocks), selection=selection)
        return cells_on(model, cells.edges, cells.lengths, cells.centre, cells.spread, _MOST_ROWS)

    def _perturbed_fits(
        self, cells: Cells, size: int, dispersions: Dispersions | None, rng: np.random.Generator
    ) -> Floats:
        """Each has its own λ, its own linear term and its own weights for the rows."""
        count = cells.weights.sum()
        curvature = 2 * self.bends.T @ self.bends
        matrix, recorded = cells.matrix @ self.parts, cells.recorded @ self.parts
        mixed = replace(cells, matrix=matrix, recorded=recorded)
        start = mixed.normalised(self.start)
        duals = np.full(len(start), count / 100)
        points = slice(len(start) - len(self.domain.points), None)
        points_seen = mixed.selection(start)[points]
        shared = (
            SharedMoves.of(cells, self.parts @ start, self.domain.points) if dispersions else None
        )
        found = np.empty((size, len(start)))
        for k in range(size):
            undersmoothing = 10 ** -rng.uniform(*_UNDERSMOOTHING)
            bends = self.bends * undersmoothing**0.5
            price, amplitudes = _price_of_unseen_mass(count, rng), self.amplitudes
            if self.unpriced and rng.random() < self.unpriced:
                price, amplitudes = 0.0, self.unpriced_amplitudes
            centre = rng.normal(0, amplitudes)  # that of the penalty
            tilt = price * self.prices - 2 * centre @ bends
            tilt[points] -= _reward_for_point_mass(count, rng) * points_seen
            expected = cells.weights
            if shared and dispersions:
                level, spread, shape = (each[k] for each in dispersions)
                expected = shared.weights(level, spread, shape, rng)
            weights = np.maximum(rng.gamma(expected), 1e-4 * expected)
            own = replace(mixed, weights=weights)
            p, _ = fit_on_cells(own, bends, curvature * undersmoothing, start, duals, tilt)
            p[points] *= p[points] * count > _EMPTY  # less is only the solver's barrier
            found[k] = p / p.sum()
        return found @ self.parts.T

    def _with_unmet_row(
        self, masses: Floats, dispersions: Dispersions | None, rng: np.random.Generator
    ) -> Floats:
        """With about a row's worth in one tail, and at times at a point mass, that no row met."""
        size, centre = len(masses), self.tails[1]
        sides = self.tails[2 * rng.integers(2, size=(size, 1))] - centre
        lengths = np.where(sides, sides, self.cells.spread) * rng.exponential(size=(size, 1))
        # The tail falls exponentially from the centre, on the side of its length's sign.
        distances = self.cells.edges.clip(*self.reach) - centre
        beyond = np.exp(-(distances / lengths).clip(0))
        tail = np.abs(np.diff(beyond))
        tail /= tail.sum(axis=1, keepdims=True).clip(1e-300)
        at_points = rng.integers(2, size=(size, len(self.domain.points)))
        weights = rng.exponential(size=(size, 1))
        if dispersions:
            weights *= dispersions.shape[:, None]
        masses += np.hstack([tail, at_points]) * weights / max(self.cells.weights.sum(), 2)
        return masses / masses.sum(axis=1, keepdims=True)

    def _with_shapes_unknown(self, masses: Floats, rng: np.random.Generator) -> Floats:
        """With some made normal. A shape with a peak on each of a few rows could not be moved."""
        size = len(self.cells)
        made_normal = rng.random(len(masses)) < ignorance(self.cells)
        masses[made_normal, :size] = self.relocation.normal_like(masses[made_normal, :size])
        return masses


def _rows_before_losses(cell_model: CellModel) -> Floats:
    """How many rows the pilot puts in each cell, recorded or not."""
    rows = cell_model.cells.weights.sum() * cell_model.masses * cell_model.typical
    return rows[: len(cell_model.cells)]


def _cells_in_use(cell_model: CellModel, rows: Floats) -> Indices:
    """All but the tails that are empty although their rows would have been recorded."""
    in_nearer_tail = np.minimum(rows.cumsum(), rows[::-1].cumsum()[::-1])
    occupied = in_nearer_tail >= min(_EMPTY, rows.max())
    return np.flatnonzero(occupied | (cell_model.seen[: len(rows)] < FAINT))


def _amplitudes(cell_model: CellModel, rows: Floats) -> Floats:
    """The sd of the penalty's centre at each bend: the prior's own, where enough rows lie."""
    cells = cell_model.cells
    within_a_length = rows / cells.widths * cells.lengths * cells.spread
    in_full = (within_a_length / _ROWS_NEAR).clip(0, 1)
    return np.sqrt(in_full / 2)[cell_model.cell_of_bend]


def _share_unpriced(cell_model: CellModel) -> float:
    """An efficiency that is the same for all loses rows too, so the best one counts as 1."""
    pilot = cell_model.pilot
    seen = pilot.masses @ pilot.selection / pilot.masses.sum() / pilot.selection.max()
    return float(np.interp(1 - seen, _MUCH_LOST, [0, _MOST_UNPRICED]))


def _spread(cells: Cells, model: Model) -> float:
    """The pilot's, unless a point mass has left it too few rows to keep it near the data."""
    summary = model.summary
    widest = max(float(np.ptp(summary.values)) / 4, summary.scale)
    return min(cells.spread, widest) if model.domain.points else cells.spread


def _tails(cell_model: CellModel, spread: float) -> tuple[Floats, Floats]:
    """The `tails` and the `reach` of a `Sampler`."""
    cells, mode = cell_model.cells, cell_model.model.domain.mode
    count = cells.weights.sum()
    share = min(1 / (count + 1), 0.25)
    quantiles = cell_model.pilot.quantile([share, 0.5, 1 - share])
    if spread < cells.spread:
        quantiles = quantiles.clip(*cell_model.model.summary.values[[0, -1]])
    low, median, high = quantiles
    centre = median if mode is None else mode
    to_last_rows = np.array([low, centre, high]) - centre
    furthest = _FURTHEST * np.maximum(np.abs(to_last_rows[::2]), 2 * spread)
    # The further out the last rows lie, the less far beyond them the next one is expected.
    shrinkage = (2 / np.log(count + 2)) ** 0.5
    return centre + to_last_rows * shrinkage, centre + furthest * [-1, 1]


def _relocation(cells: Cells, model: Model, spread: float, pivot: float | None) -> Relocation:
    centre = cells.centre
    if spread < cells.spread:
        centre = float(np.clip(centre, *model.summary.values[[0, -1]]))

    def unbounded_length(length: float) -> float:
        """That of a stretch about the centre, on the scale on which a draw is moved."""
        ends = np.clip(centre + length * np.r_[-0.5, 0.5], *cells.edges[[0, -1]])
        return float(np.ptp(unbounded(ends, cells, model.domain)))

    width = np.hypot(spread, model.summary.noise_width)
    widest = np.inf
    if model.domain.points:
        widest = unbounded_length(width * (_WIDEST + _FOR_FEW / cells.weights.sum()))
    z = unbounded(cells.edges, cells, model.domain)
    return Relocation(z, unbounded_length(width), widest, pivot)


def _price_of_unseen_mass(count: float, rng: np.random.Generator) -> float:
    """Uniform in its logarithm, up to the price of mass that is seen."""
    return _LEAST_PRICE * (count / _LEAST_PRICE) ** rng.random()


def _reward_for_point_mass(count: float, rng: np.random.Generator) -> float:
    return count**0.5 * (10 ** rng.uniform(*_FOR_MASSES) - _AGAINST)


def sampled_masses(
    samplers: list[Sampler], size: int, rng: np.random.Generator, workers: int | Map, progress: bool
) -> list[Floats]:
    """The draws of each, in even shares. Each batch has its own seed, whoever runs it."""
    batch = _PER_RESAMPLE if samplers[0].rows else _BATCH
    found = [list[Floats]() for _ in samplers]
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
