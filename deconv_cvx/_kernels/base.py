"""What the layers above need of a block of rows, each a functional t = ∫ f k with a weight.

A new kind of data subclasses `Kernel`. Nothing outside this folder asks which it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.pooling import run_starts
from deconv_cvx._types import Floats, Indices, Mask

Limits = tuple[float, float]
Run = tuple[slice, slice, Floats]
# Row-cell pairs handled at once: enough to amortise numpy's overhead, few enough to stay in cache.
_PAIRS = 24_000


@dataclass(frozen=True, eq=False)
class KernelError:
    """For every admissible density φ, the true and the computed `∫ φ k` differ by at most

        relative · computed + height · ∫φ + mass · max φ + shift · max |φ'|.

    Each part is one number, or one for each row.
    """

    relative: Floats | float = 0.0
    height: Floats | float = 0.0
    mass: Floats | float = 0.0
    shift: Floats | float = 0.0

    def __add__(self, other: "KernelError") -> "KernelError":
        return KernelError(*map(np.add, self._parts, other._parts))

    def size(self, total: float, peak: float, slope: float) -> Floats:
        """All but the relative part, for a φ with at most this integral, peak and slope."""
        return np.asarray(self.height * total + self.mass * peak + self.shift * slope)

    def or_else(self, other: "KernelError", spread: float) -> "KernelError":
        """Of two valid bounds, the one that should cost each row less."""
        mine, theirs = (bound.size(1, 1 / spread, 1 / spread**2) for bound in (self, other))
        pairs = zip(self._parts, other._parts, strict=True)
        return KernelError(*(np.where(theirs < mine, b, a) for a, b in pairs))

    @property
    def _parts(self) -> tuple[Floats | float, ...]:
        return self.relative, self.height, self.mass, self.shift


@dataclass(frozen=True)
class Region:
    """Where the rows are used.

    Densities lie within `limits`, may jump at `jumps`, and may have masses at `points`. Rows are
    integrated over cells within `span`, of widths up to `widest`. `spread` only
    chooses between valid bounds.
    """

    limits: tuple[float, float]
    jumps: tuple[float, ...]
    span: tuple[float, float]
    widest: float
    spread: float
    points: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Kernels(ABC):
    """Kernels that can be integrated. The fields named in `columns` tell one from another."""

    weight: Floats
    columns: ClassVar[tuple[str, ...]]

    @abstractmethod
    def moments(self, edges: Floats, degree: int = 3) -> Floats:
        """`∫ u**p k` with shape (power, cell, row), where u runs from 0 to 1 over each cell.

        `edges` has one column, or one for each row.
        """

    @abstractmethod
    def at(self, x: Floats) -> Floats:
        """Each row's k at its own x, or at a column of them; NaN where k is not a function."""

    @abstractmethod
    def reach(self) -> tuple[Floats, Floats]:
        """The ends of the stretch outside which each kernel vanishes."""

    @property
    def span(self) -> Limits:
        """Where the kernels are known at all. The support must end within it."""
        return -np.inf, np.inf

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, index: slice | Indices | Mask) -> Self:
        names = "weight", *self.columns
        return replace(self, **{name: getattr(self, name)[index] for name in names})

    @property
    def keys(self) -> list[Floats]:
        return [getattr(self, name) for name in self.columns]

    def windows(self, edges: Floats) -> Iterator[tuple[slice, slice]]:
        """Runs of rows, each with the run of cells outside which their kernels vanish."""
        low, high = self.reach()
        first = np.searchsorted(edges[1:-1], low, "left")
        stop = np.searchsorted(edges[1:-1], high, "right") + 1
        pending = [(0, len(self))] if len(self) else []
        while pending:
            i, j = pending.pop()
            cells = slice(first[i:j].min(), stop[i:j].max())
            count = cells.stop - cells.start
            sparse = count > 2 * (stop[i:j] - first[i:j]).max() + 100
            if j - i > 1 and (count * (j - i) > _PAIRS or sparse):
                pending += [((i + j) // 2, j), (i, (i + j) // 2)]
            else:
                yield slice(i, j), cells


class Bounded(Kernels):
    """Kernels that the certificate can use. Each of these methods must give a true bound."""

    @abstractmethod
    def variation(self, edges: Floats) -> Floats:
        """A bound on each kernel's total variation in each cell; infinite for atoms."""

    @abstractmethod
    def envelope(self, starts: Floats, stops: Floats) -> tuple[Floats, Floats]:
        """Bound each kernel on each stretch by a constant height plus a measure of some mass."""

    @abstractmethod
    def error(self, reach: Region) -> KernelError:
        """A bound on what `moments` and `kernel` get wrong."""


class Chances(Bounded):
    """Kernels that are chances, and so may say who is recorded."""

    @abstractmethod
    def floor(self, starts: Floats, stops: Floats) -> Floats:
        """A lower bound on each kernel over each stretch."""


class Kernel(Bounded):
    """Observations of one kind. These methods only steer the knots, the tuning and the refusals."""

    @property
    def atomic(self) -> bool:
        """Whether the kernels are sums of atoms, and not functions."""
        return False

    @property
    @abstractmethod
    def centres(self) -> Floats:
        """A typical x for each row; NaN for one that says nothing."""

    @property
    @abstractmethod
    def noise_width(self) -> Floats:
        """Each row's noise on the scale of a standard deviation, whether or not it has one."""

    @abstractmethod
    def area(self, window: float) -> Floats:
        """About the integral of each kernel, over a window of this width around its centre."""

    @abstractmethod
    def likeliest(self, limits: Limits, centre: float, spread: float, precise: Mask) -> Floats:
        """The starts and stops of stretches that hold the rows' true values, in a population."""

    @abstractmethod
    def bins(self, origin: float, step: float) -> list[Floats]:
        """Keys that are equal for rows whose values are within `step`, and whose noise is alike."""

    @property
    def extent(self) -> tuple[Floats, Floats]:
        """The range of x that each row would leave open if it had no noise."""
        centres = self.centres
        return centres, centres

    @property
    def draws(self) -> int:
        """The size of the sample from which the kernels are known, or 0 if they are exact."""
        return 0

    @property
    def shifts_of_one_kernel(self) -> bool:
        """Whether the rows are a convolution, for which many have quicker routes."""
        return False

    @property
    def bare(self) -> "Kernel":
        """The rows as they were observed, without any chance of being recorded."""
        return self

    def changed(self, change: Callable[["Kernel"], "Kernel"]) -> "Kernel":
        """With other bare rows."""
        return change(self)

    def own_spread(self, robust: float) -> float | None:
        """A spread for x, if the `robust` one of the centres would mislead."""
        return None

    def reached(self, limits: Floats) -> Floats:
        """Each kernel's greatest size within the limits, as a pure number."""
        height, mass = self.envelope(*limits)
        return height + mass

    def trimmed(self, limits: Limits) -> Self:
        """The rows without far tails that are cheaper to charge than to keep."""
        return self

    def order(self) -> Indices:
        """An order in which neighbours have kernels of one place and width, and ties adjoin."""
        with np.errstate(divide="ignore"):
            level = np.floor(np.log(self.noise_width) / np.log(3))
        return np.lexsort((self.weight, *self.keys[::-1], self.centres, level))

    def merged(self) -> Self:
        """The same likelihood from distinct rows, in an order independent of the input's."""
        if len(self) < 2:
            return self
        rows = self[self.order()]
        starts = run_starts(*rows.keys)
        return replace(rows[starts], weight=np.add.reduceat(rows.weight, starts))

    def coarsened(self, origin: float, step: float) -> Self:
        """Fewer rows that stand in for these in a guess or a start: the mean of each bin."""
        rows, keys = self, self.bins(origin, step)
        if not self.shifts_of_one_kernel:  # which are in order already
            order = np.lexsort(keys)
            rows, keys = self[order], [key[order] for key in keys]
        starts = run_starts(*keys)
        sizes = np.diff(starts, append=len(rows))
        weight = np.add.reduceat(rows.weight, starts)

        def mean(values: Floats) -> Floats:
            first = values[starts]
            base = np.repeat(np.where(np.isinf(first), 0, first), sizes)
            return base[starts] + np.add.reduceat(rows.weight * (values - base), starts) / weight

        means = dict(zip(self.columns, map(mean, rows.keys), strict=True))
        return replace(rows, weight=weight, **means).merged()


def nearest_part(starts: Floats, stops: Floats, centre: Floats | float, reach: float) -> Floats:
    """Of a very wide stretch, the part nearest the data is enough to begin with."""
    nearest = np.clip(centre, starts, stops)
    return np.array([np.maximum(starts, nearest - reach), np.minimum(stops, nearest + reach)])


Blocks = tuple[Kernel, ...]


def coarsened(blocks: Blocks, origin: float, step: float) -> Blocks:
    return tuple(rows.coarsened(origin, step) for rows in blocks)


def row_weights(blocks: Sequence[Kernels]) -> Floats:
    return np.concatenate([rows.weight for rows in blocks])


def row_count(blocks: Blocks) -> int:
    return sum(map(len, blocks))


def most_draws(blocks: Blocks) -> int:
    """The size of the largest error sample, or 0 if there is none."""
    return max(rows.draws for rows in blocks)


def total_weight(blocks: Blocks) -> float:
    return float(sum(rows.weight.sum() for rows in blocks))


def by_block(blocks: Blocks, values: Floats) -> Iterator[tuple[Kernel, Floats]]:
    """Pair each block with its share of a vector that has one value for each row."""
    return zip(
        blocks,
        np.split(values, np.cumsum([len(rows) for rows in blocks[:-1]], dtype=int)),
        strict=True,
    )


def moments_on(rows: Kernels, edges: Floats, degree: int = 3) -> Iterator[Run]:
    """Runs of the rows, the cells that they reach, and their moments on those."""
    for run, cells in rows.windows(edges):
        yield run, cells, rows[run].moments(edges[cells.start : cells.stop + 1, None], degree)


def at_masses(density: Piecewise, rows: Kernels) -> Floats:
    """Each point mass's part of each row's likelihood."""
    if not density.point_masses:
        return np.zeros((0, len(rows)))
    places, masses = np.array(density.point_masses).T[..., None]
    return masses * np.nan_to_num(rows.at(places))


def likelihoods(density: Piecewise, rows: Kernels, known: Iterable[Run] | None = None) -> Floats:
    """`∫ f k` for each row, from the moments on the density's cells if they are `known`."""
    result = at_masses(density, rows).sum(axis=0)
    for run, cells, moments in known or moments_on(rows, density.breaks, density.degree):
        result[run] += np.tensordot(density.coefficients[:, cells], moments, axes=2)
    return result
