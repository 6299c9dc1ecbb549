"""The likelihood of y and the outcome together, with its exact slopes in the coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from deconv_cvx._kernels.base import in_order
from deconv_cvx._numerics.sums import midpoints
from deconv_cvx._outer.search import Point, Rows, Slopes
from deconv_cvx._regress.sample import Sample
from deconv_cvx._tune.cell_model import CellModel
from deconv_cvx._tune.cells import Cells
from deconv_cvx._types import Floats, Indices, Mask

# So many pairs of a row and a cell stay in cache.
_PAIRS = 15_000
# A row ignores the cells in which its kernel is below this share of its peak.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class _Run:
    """Some rows, the cells that they reach, and their nodes there with their log weights."""

    index: Indices
    cells: Indices
    x: Floats
    logs: Floats


class OutcomeFamily:
    """The `Family` whose θ are the coefficients. Its rows are the sample's `index`.

    The `edges` divide the cell model's cells. `heights` takes its masses to the density on each,
    which is a broken line, as a sharp outcome would feel a jump; and then to the point masses.
    """

    bounds: Floats
    longest: Floats
    _latest: tuple[Point, Slopes] | None = None  # a search ends where the covariance is wanted

    def __init__(self, sample: Sample, cell_model: CellModel, edges: Floats) -> None:
        self.sample, self.cell_model, self.edges, self.weights = (
            sample,
            cell_model,
            edges,
            sample.data.counts,
        )
        self.runs = list(self._runs())
        self.index = np.concatenate([run.index for run in self.runs])
        middles, places = midpoints(edges), cell_model.model.domain.points
        hats = np.array(
            [np.interp(middles, cell_model.cells.x, e) for e in np.eye(len(cell_model.cells))]
        ).T
        self.heights = linalg.block_diag(hats / (np.diff(edges) @ hats), np.eye(len(places)))
        # Each coefficient acts through η's level, one power of x, or τ.
        rest = np.arange(1, sample.degree + 1 + sample.outcome.gaussian)
        self._kinds = np.append(np.zeros(sample.design.shape[1], dtype=int), rest)

    def calibrated(self) -> Floats:
        """Each row's expected powers of the scaled x, up to at least the square, given y alone."""
        found = []
        powers = range(1, max(self.sample.degree, 2) + 1)
        for run in self.runs:
            shares, x = self._given_y(run), self.sample.scaled(run.x)
            found.append([(shares * x**power).sum(axis=(0, 1)) for power in powers])
        return np.hstack(found).T

    def error_of_tau(self, theta: Floats) -> float:
        """The standard error of τ, if each row's η were normal given y, and all else were known.

        Unlike the profile's curvature, it holds however small τ is.
        """
        information = 0.0
        for run in self.runs:
            shares, eta = self._given_y(run), self.sample.predictor(theta, run.index, run.x)
            deviations = eta - (shares * eta).sum(axis=(0, 1))
            from_noise = (shares * deviations**2).sum(axis=(0, 1))
            whole = theta[-1] + from_noise + self.sample.outcome.variances[run.index]
            information += self.weights[run.index] @ whole**-2 / 2
        return information**-0.5

    def rows(self, theta: Floats, cells: Cells) -> Rows:
        matrix = np.empty((len(self.index), len(self.heights.T)))
        logs = np.empty(len(self.index))
        start = 0
        for run in self.runs:
            own = slice(start, start + len(run.index))
            start = own.stop
            _, joint, logs[own] = self._joint(run, theta)
            matrix[own] = joint.sum(axis=0).T @ self.heights[run.cells]
        return Rows(replace(cells, matrix=matrix, weights=self.weights[self.index]), logs)

    def slopes(self, point: Point, free: Mask) -> Slopes:
        if not (self._latest and self._latest[0] is point):
            self._latest = point, self._slopes(point)
        gradient, information, cross, _ = self._latest[1]
        return Slopes(gradient[free], information[np.ix_(free, free)], cross[:, free])

    def _slopes(self, point: Point) -> Slopes:
        """By Louis's (1982) identity for the information when x is not observed."""
        kinds, size = self._kinds, len(point.theta)
        gradient, information = np.zeros(size), np.zeros((size, size))
        cross = np.zeros((len(self.heights), size))
        for run in self.runs:
            eta, ratios, second, powers, scores = self._terms(run, point.theta, point.masses)
            density, factors = self._density(run, point.masses), self._factors(run)
            by_cell = np.einsum("njr,anjr->ajr", ratios, scores)
            means = (density * by_cell).sum(axis=1)
            shares = ratios * density
            own = np.einsum("anjr,bnjr->abr", shares * second * powers, powers)
            if self.sample.outcome.gaussian:
                mixed, in_tau = self.sample.outcome[run.index].curvatures_in_tau(
                    eta, point.theta[-1]
                )
                own = np.pad(own, ((0, 1), (0, 1), (0, 0)))
                own[-1, :-1] = own[:-1, -1] = np.einsum("njr,anjr->ar", shares * mixed, powers)
                own[-1, -1] = (shares * in_tau).sum(axis=(0, 1))
            own += means * means[:, None] - np.einsum("anjr,bnjr->abr", shares * scores, scores)
            by_cell -= means[:, None] * ratios.sum(axis=0)
            weighted = factors * self.weights[run.index]
            gradient += (weighted * means[kinds]).sum(axis=1)
            for kind in range(len(means)):
                mine = kinds == kind
                information[mine] += weighted[mine] @ (factors * own[kind, kinds]).T
                cross[np.ix_(run.cells, mine)] -= by_cell[kind] @ weighted[mine].T
        return Slopes(gradient, information, self.heights.T @ cross)

    def sharpness(self, theta: Floats, masses: Floats) -> Floats:
        """How many of the outcome's sds lie between each cell's nodes; less if no row is there."""
        sums = np.zeros((2, len(self.heights)))
        for run in self.runs:
            eta, joint, _ = self._joint(run, theta)
            outcome = self.sample.outcome[run.index]
            shares = joint * self._density(run, masses)
            shares /= shares.sum(axis=(0, 1))
            squares = shares * outcome.slopes(eta, theta[-1])[1] * (eta[1] - eta[0]) ** 2
            sums[:, run.cells] += squares.sum(axis=(0, 2)), shares.sum(axis=(0, 2))
        return np.sqrt(sums[0] / (sums[1] + 0.1))[: len(self.edges) - 1]

    def scores(self, point: Point) -> Floats:
        """Each row's, in the order of `index`."""
        found = []
        for run in self.runs:
            _, ratios, _, _, scores = self._terms(run, point.theta, point.masses)
            means = np.einsum("njr,anjr->ar", ratios * self._density(run, point.masses), scores)
            found.append(means[self._kinds] * self._factors(run))
        return np.hstack(found).T

    def _runs(self) -> Iterator[_Run]:
        sample = self.sample
        places = np.array(self.cell_model.model.domain.points)[:, None]
        for index, rows in sample.data.parts():
            order = in_order(rows)
            order = order[rows.weight[order] > 0]
            size = _PAIRS // len(self.edges)
            for start in range(0, len(order), size):
                some = order[start : start + size]
                x, weights = sample.nodes(rows[some], index[some], self.edges[:, None])
                if len(places):
                    x = np.hstack([x, places + 0 * x[:, :1]])
                    weights = np.hstack([weights, [rows[some].at(places) / 2] * 2])
                weights[..., ~weights.any(axis=(0, 1))] = 1  # beyond the cells, y says nothing
                kept = weights > _NEGLIGIBLE * weights.max(axis=(0, 1))
                logs = np.log(weights, where=kept, out=np.full(x.shape, -np.inf))
                cells = np.flatnonzero(kept.any(axis=(0, 2)))
                logs -= logs.max(axis=(0, 1))
                # They are most of the memory, and a weight needs no more than single precision.
                yield _Run(index[some], cells, x[:, cells], logs[:, cells].astype(np.float32))

    def _density(self, run: _Run, masses: Floats) -> Floats:
        return self.heights[run.cells] @ (masses[:, None] + 1e-100)

    def _given_y(self, run: _Run) -> Floats:
        """Each row's posterior on its nodes, without its outcome."""
        shares = np.exp(run.logs, dtype=float) * self._density(run, self.cell_model.masses)
        return shares / shares.sum(axis=(0, 1))

    def _joint(self, run: _Run, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """η; the likelihood at the nodes, over each row's greatest; and the logarithm of that."""
        eta = self.sample.predictor(theta, run.index, run.x)
        logs = run.logs + self.sample.outcome[run.index].log_likelihood(eta, theta[-1])
        tops = logs.max(axis=(0, 1))
        # Numbers near underflow would slow every product with them.
        return eta, np.exp(logs - tops, where=logs > tops - 100, out=0 * eta), tops

    def _terms(self, run: _Run, theta: Floats, masses: Floats) -> tuple[Floats, ...]:
        """η; the posterior over the density; η's curvature; the powers of x; each kind's score."""
        eta, joint, _ = self._joint(run, theta)
        outcome = self.sample.outcome[run.index]
        first, second = outcome.slopes(eta, theta[-1])
        x = self.sample.scaled(run.x)
        powers = np.array([x**power for power in range(self.sample.degree + 1)])
        scores = powers * first
        if outcome.gaussian:  # by the heat equation, which also holds for an interval
            scores = np.concatenate([scores, [(first**2 - second) / 2]])
        ratios = joint / (joint * self._density(run, masses)).sum(axis=(0, 1))
        return eta, ratios, second, powers, scores

    def _factors(self, run: _Run) -> Floats:
        design = self.sample.design[run.index].T
        return np.vstack([design, np.ones((len(self._kinds) - len(design), len(run.index)))])
