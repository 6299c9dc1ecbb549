"""Bayes's rule for a block of rows: the prior times each kernel, and its integrals."""

from collections.abc import Callable, Iterator

import numpy as np

from deconv_cvx._distribution.density import solve_in_unit_cell, with_masses
from deconv_cvx._kernels.base import Kernel, at_masses, has_atoms, moments_on
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.sums import transformed, two_point_rule
from deconv_cvx._types import Floats, Indices

# So many pairs of a row and a cell are held at once.
_BATCH = 500_000
# An atom of the noise that meets a point mass has a probability, against which no density counts.
_OUTWEIGHING = 1e100
# A function need not be finite where a row has less probability than this.
_IMPOSSIBLE = 1e-12


class Joint:
    """The prior times each row's kernel. Each method answers for `x[k]` and the row `row[k]`."""

    def __init__(self, prior: Piecewise, rows: Kernel, masses: Floats) -> None:
        self.prior, self.rows, self.masses = prior, rows, masses
        self.places = places_of(prior)[:, None]
        self.at_places = _at_places(prior, rows)
        self.total = masses.sum(axis=0) + self.at_places.sum(axis=0)

    def pdf(self, row: Indices, x: Floats) -> Floats:
        inside = x.clip(*self.prior.ends)
        return self._height(x) * self.rows[row].at(inside) / self.total[row]

    def pmf(self, row: Indices, x: Floats) -> Floats:
        if not has_atoms(self.rows):
            return (self.at_places[:, row] * (self.places == x)).sum(axis=0) / self.total[row]
        rows, inside = self.rows[row], x.clip(*self.prior.ends)
        met = np.abs(self.places - x) <= _slack(rows, self.places)
        mass = (self.at_places[:, row] * met).sum(axis=0)
        mass += self._height(x) * _atoms_at(rows, inside)
        return np.minimum(mass / self.total[row], 1)

    def cdf(self, row: Indices, x: Floats) -> Floats:
        cell, part = self._within(row, x)
        below = _cumulative(self.masses)[cell, row] + part
        below += (self.at_places[:, row] * (self.places <= x)).sum(axis=0)
        return np.clip(below / self.total[row], 0, 1)

    def sf(self, row: Indices, x: Floats) -> Floats:
        """Summed from the right, so that a small tail keeps its digits."""
        cell, part = self._within(row, x)
        above = _cumulative(self.masses[::-1])[::-1][cell, row] - part
        above += (self.at_places[:, row] * (self.places > x)).sum(axis=0)
        return np.clip(above / self.total[row], 0, 1)

    def ppf(self, row: Indices, q: Floats) -> Floats:
        prior, cumulative = self.prior, _cumulative(self.masses)

        def smooth(share: Floats) -> Floats:
            wanted = np.maximum(share, 1e-100) * self.total[row]
            cell = (cumulative[1:-1, row] < wanted).sum(axis=0)
            u = solve_in_unit_cell(
                lambda u, i, j, rest: (
                    _partial(self.rows[i.astype(int)], prior, j.astype(int), u) - rest
                ),
                row,
                cell,
                wanted - cumulative[cell, row],
            )
            return prior.breaks[cell] + u * prior.widths[cell]

        upto = np.reshape(
            [self.cdf(row, np.full(len(row), a)) for a in self.places], (-1, len(row))
        )
        return with_masses(smooth, q, self.places, self.at_places[:, row] / self.total[row], upto)

    def _height(self, x: Floats) -> Floats:
        within = (x >= self.prior.breaks[0]) & (x <= self.prior.breaks[-1])
        return np.maximum(self.prior(x), 0) * within

    def _within(self, row: Indices, x: Floats) -> tuple[Indices, Floats]:
        """The cell of x, and the mass in it up to x."""
        cell, u = self.prior.locate(x)
        first, last = self.prior.breaks[[0, -1]]
        part = _partial(self.rows[row], self.prior, cell, u) * (x >= first)
        return cell, np.where(x < last, part, self.masses[cell, row])


def places_of(prior: Piecewise) -> Floats:
    return np.array([place for place, _ in prior.point_masses])


def _at_places(prior: Piecewise, rows: Kernel) -> Floats:
    """Each point mass's part of each row's likelihood."""
    if not (has_atoms(rows) and prior.point_masses):
        return at_masses(prior, rows)
    places, masses = np.array(prior.point_masses).T[..., None]
    return _OUTWEIGHING * masses * _atoms_at(rows, places)


def _atoms_at(rows: Kernel, x: Floats) -> Floats:
    """The probability of the error that links each row to x."""
    slack = _slack(rows, x)
    return rows.envelope(x - slack, x + slack)[1]


def _slack(rows: Kernel, x: Floats) -> Floats:
    """What rounding may have done to y - error."""
    return 1e-14 * (np.abs(x) + np.abs(rows.outline.centres)) + 1e-9 * rows.outline.widths


def _cumulative(masses: Floats) -> Floats:
    return np.vstack([np.zeros(masses.shape[1]), masses.cumsum(axis=0)])


def _runs(prior: Piecewise, rows: Kernel, degree: int) -> Iterator[tuple[slice, slice, Floats]]:
    """Runs of rows, the cells within their reach, and `∫ u**p f k` on those."""
    for run, cells, moments in moments_on(rows, prior.breaks, 3 + degree):
        own = prior.coefficients[:, cells]
        sums = [np.einsum("pj,pji->ji", own, moments[p : p + 4]) for p in range(degree + 1)]
        yield run, cells, np.array(sums)


def mean_and_sd(prior: Piecewise, rows: Kernel) -> Floats:
    result = np.empty((2, len(rows)))
    widths = prior.widths
    for run, cells, sums in _runs(prior, rows, 2):
        # Moments about each row's likeliest cell, so that the variance does not cancel.
        left = prior.breaks[cells]
        centre = left[sums[0].argmax(axis=0)]
        at_places = _at_places(prior, rows[run])
        moved = transformed(sums, left[:, None] - centre, widths[cells, None])
        offsets = (places_of(prior)[:, None] - centre) ** np.arange(3)[:, None, None]
        total, first, second = moved.sum(axis=1) + (at_places * offsets).sum(axis=1)
        total = np.where(total > 0, total, np.nan)
        variance = np.maximum(second / total - (first / total) ** 2, 0)
        result[:, run] = centre + first / total, np.sqrt(variance)
    return result


@np.errstate(invalid="ignore")
def mean_and_sd_of(
    true: Callable[[slice, Floats], Floats], prior: Piecewise, rows: Kernel, at_places: Floats
) -> Floats:
    """Those of `true(run, x)`, by the two-point rule of each row's own posterior on each cell.

    `at_places` are its values at the point masses.
    """
    result = np.empty((2, len(rows)))
    for run, cells, sums in _runs(prior, rows, 3):
        u, masses = two_point_rule(sums)
        weights = np.vstack([*masses, _at_places(prior, rows[run])])
        total = weights.sum(axis=0)
        weights /= np.where(total > 0, total, np.nan)
        x = prior.breaks[cells, None] + u * prior.widths[cells, None]
        values = np.vstack([*true(run, x), np.outer(at_places, np.ones(len(total)))])
        values[np.isnan(values) & (weights < _IMPOSSIBLE)] = 0
        centre = (weights * values).sum(axis=0)
        result[:, run] = centre, np.hypot.reduce(np.sqrt(weights) * (values - centre))
    return result


def answered(prior: Piecewise, answer: Callable[..., Floats], grid: Floats, rows: Kernel) -> Floats:
    """The answer at each row's column of the grid. Rows go in batches, as a search is costly."""
    grid = np.broadcast_to(grid, (len(grid), len(rows)))
    result = np.full(grid.shape, np.nan)
    batch = max(_BATCH // len(prior.breaks), 1)
    for start in range(0, len(rows), batch):
        some = rows[start : start + batch]
        masses = np.zeros((len(prior.widths), len(some)))
        for run, cells, sums in _runs(prior, some, 0):
            masses[cells, run] = sums[0]
        joint = Joint(prior, some, masses)
        line, row = np.nonzero((joint.total > 0) & ~np.isnan(grid[:, start : start + batch]))
        for part in range(0, len(row), batch):
            i = line[part : part + batch]
            j = row[part : part + batch]
            result[i, start + j] = answer(joint, j, grid[i, start + j])
    return result


def _partial(rows: Kernel, prior: Piecewise, cell: Indices, u: Floats) -> Floats:
    """`∫ f k` over the first share u of one cell for each row."""
    left = prior.breaks[cell]
    right = np.maximum(left + u * prior.widths[cell], np.nextafter(left, np.inf))
    right = np.maximum(right, left + 1e-30 * prior.widths[cell])
    moments = rows.moments(np.array([left, right]))[:, 0]
    return (prior.coefficients[:, cell] * u ** np.arange(4)[:, None] * moments).sum(axis=0)
