"""What the layers above need of a block of rows, each a likelihood t = ∫ f k with a weight.

A kind of kernel subclasses `Kernel`. Everything else here is a function of its few methods.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from deconv_cvx._numerics.ordering import order_by
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.pooling import Pools, bin_of
from deconv_cvx._types import Floats, Indices, Mask

Limits = tuple[float, float]
# Some of the rows, the cells that they reach, and their moments on those.
Run = tuple[slice, slice, Floats]
# Row-cell pairs handled at once: enough to amortise numpy's overhead, few enough to stay in cache.
_PAIRS = 24_000
# Rows whose noises are within this ratio may be pooled, for a guess or a start.
_ALIKE = 1.15
# So few rows are cheap, and are pooled only where that is safe.
_FEW = 500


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


@dataclass(frozen=True, eq=False)
class Outline:
    """Where each kernel is high, and how sharply. This only steers the knots and the tuning.

    Attributes
    ----------
    centres, widths : a typical x, or NaN if the row says nothing; and the noise, as an sd.
    low, high : the range of x that each row would leave open if it had no noise.
    spread : for counts, whose ties and noise mislead, the range in which the spread of x lies.
    draws : the size of the error sample behind the kernels, or 0 if they are known.
    span : where the kernels are known at all. The support must end within it.
    """

    centres: Floats
    widths: Floats
    low: Floats
    high: Floats
    spread: Limits | None = None
    draws: int = 0
    span: Limits = (-np.inf, np.inf)


@dataclass(frozen=True, eq=False, kw_only=True)
class Kernel(ABC):
    """The kernels of some rows, which the fields named in `columns` tell apart.

    `variation`, `envelope`, `floor` and `error` must be true bounds, as the proof rests on them.
    """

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

    @abstractmethod
    def variation(self, edges: Floats) -> Floats:
        """A bound on each kernel's total variation in each cell; infinite for atoms."""

    @abstractmethod
    def envelope(self, starts: Floats, stops: Floats) -> tuple[Floats, Floats]:
        """Bound each kernel on each stretch by a constant height plus a measure of some mass."""

    @abstractmethod
    def error(self, reach: Region) -> KernelError:
        """A bound on what `moments` and `at` get wrong."""

    @abstractmethod
    def _outline(self) -> Outline: ...

    def floor(self, starts: Floats, stops: Floats) -> Floats:
        """A lower bound on each stretch. Only a selection function needs a better one than 0."""
        return np.zeros(np.broadcast_shapes(starts.shape, self.weight.shape))

    @property
    def tables(self) -> tuple[Any, ...]:
        """Those behind the kernels, which the proof must compare with the caller's functions."""
        return ()

    @cached_property
    def outline(self) -> Outline:
        return self._outline()

    @property
    def keys(self) -> list[Floats]:
        return [getattr(self, name) for name in self.columns]

    def with_keys(self, keys: Iterable[Any], weight: Floats) -> Self:
        """Other rows of the same kind."""
        return replace(self, weight=weight, **dict(zip(self.columns, keys, strict=True)))

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, index: slice | Indices | Mask) -> Self:
        return self.with_keys([key[index] for key in self.keys], self.weight[index])


Blocks = tuple[Kernel, ...]
AnyKernel = TypeVar("AnyKernel", bound=Kernel)


def windows(rows: Kernel, edges: Floats) -> Iterator[tuple[slice, slice]]:
    """Runs of rows, each with the run of cells outside which their kernels vanish."""
    low, high = rows.reach()
    first = np.searchsorted(edges[1:-1], low, "left")
    stop = np.searchsorted(edges[1:-1], high, "right") + 1
    pending = [(0, len(rows))] if len(rows) else []
    while pending:
        i, j = pending.pop()
        cells = slice(first[i:j].min(), stop[i:j].max())
        count = cells.stop - cells.start
        sparse = count > 2 * (stop[i:j] - first[i:j]).max() + 100
        # A few rows share the work on their cells, which repays leaving the cache.
        size = j - i
        most_pairs = 10 * _PAIRS if size <= 8 else _PAIRS
        if size > 1 and (count * size > most_pairs or sparse):
            pending += [((i + j) // 2, j), (i, (i + j) // 2)]
        else:
            yield slice(i, j), cells


def moments_on(rows: Kernel, edges: Floats, degree: int = 3) -> Iterator[Run]:
    """Runs of the rows, the cells that they reach, and their moments on those."""
    for run, cells in windows(rows, edges):
        yield run, cells, rows[run].moments(edges[cells.start : cells.stop + 1, None], degree)


def at_masses(density: Piecewise, rows: Kernel) -> Floats:
    """Each point mass's part of each row's likelihood."""
    if not density.point_masses:
        return np.zeros((0, len(rows)))
    places, masses = np.array(density.point_masses).T[..., None]
    return masses * np.nan_to_num(rows.at(places))


def likelihoods(density: Piecewise, rows: Kernel, known: Iterable[Run] | None = None) -> Floats:
    """`∫ f k` for each row, from the moments on the density's cells if they are `known`."""
    result = at_masses(density, rows).sum(axis=0)
    for run, cells, moments in known or moments_on(rows, density.breaks, density.degree):
        result[run] += np.tensordot(density.coefficients[:, cells], moments, axes=2)
    return result


def row_weights(blocks: Sequence[Kernel]) -> Floats:
    return np.concatenate([rows.weight for rows in blocks])


def row_count(blocks: Blocks) -> int:
    return sum(map(len, blocks))


def by_block(blocks: Blocks, values: Floats) -> Iterator[tuple[Kernel, Floats]]:
    """Pair each block with its share of a vector that has one value for each row."""
    ends = np.cumsum([len(rows) for rows in blocks[:-1]], dtype=int)
    return zip(blocks, np.split(values, ends), strict=True)


def has_atoms(rows: Kernel) -> bool:
    """Whether the kernels are sums of atoms, and so have no value at a point."""
    return bool(np.isnan(rows[:1].at(np.zeros(1))).any())


def relative_size(rows: Kernel, part: Any, whole: Any = (-np.inf, np.inf)) -> Floats:
    """Each kernel's greatest size on a stretch, as a share of that on a longer one."""
    ours, most = (np.add(*rows.envelope(*np.asarray(ends))) for ends in (part, whole))
    return ours / most.clip(1e-300)


def in_order(rows: Kernel) -> Indices:
    """An order in which neighbours have kernels of about one place and length."""
    outline = rows.outline
    with np.errstate(divide="ignore"):
        level = np.nan_to_num(np.log(outline.widths + (outline.high - outline.low)) / np.log(3))
    return order_by([outline.centres, np.floor(level).clip(-999, 999)])


def merged(rows: AnyKernel) -> AnyKernel:
    """The same likelihood from distinct rows, in an order independent of the input's."""
    ties = Pools(rows.keys[::-1], rows.weight, within=rows.weight)  # so `in_order` has less to do
    rows = rows.with_keys([key[ties.first] for key in rows.keys], ties.totals)
    return rows[in_order(rows)]


def pooled(rows: Kernel, origin: float, step: float) -> Kernel:
    """Fewer rows that stand in for these in a guess or a start: one for each bin of `step`.

    It has the bin's mean in each column, or its middle row's if the column is an index.
    """
    outline = rows.outline
    indexed = any(key.dtype.kind == "i" for key in rows.keys)
    if indexed and len(rows) <= _FEW:
        return rows
    level = np.floor(np.log(np.maximum(outline.widths, step) / step) / np.log(_ALIKE))
    # Rows that differ in more than their place make many bins, but wide noise hides a place.
    widened = np.ptp(level) > 0 or (outline.low < outline.high).any()
    widened &= len(rows) > _FEW and not has_atoms(rows)
    steps = step * np.maximum(_ALIKE**level / 8, 1) if widened else step
    ends = [bin_of(end, origin, steps) for end in (outline.low, outline.high)]
    keys = [level, *ends[: 1 + (outline.low is not outline.high)]]
    bins = Pools(keys, rows.weight, within=outline.centres if indexed else 0)
    keys = [key[bins.middles] if indexed else bins.means(key) for key in rows.keys]
    return merged(rows.with_keys(keys, bins.totals))
