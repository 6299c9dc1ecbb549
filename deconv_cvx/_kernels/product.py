"""Kernels times a selection function that depends on the true value alone."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from deconv_cvx._kernels.base import Kernel, KernelError, Outline, Region
from deconv_cvx._kernels.tabulated import TabulatedKernel, Tabulation
from deconv_cvx._numerics.piecewise import Parts
from deconv_cvx._numerics.sums import transformed
from deconv_cvx._types import Floats

# Against the curve's peak: errors so small are bounded all at once, and so small a jump is none.
_TRACE, _SEAMLESS = 1e-12, 1e-8


@dataclass(frozen=True, eq=False, kw_only=True)
class Product(Kernel):
    """`curve` has one row. The weights of `inner` are not used; its own are."""

    inner: Kernel
    curve: TabulatedKernel

    @property
    def keys(self) -> list[Floats]:
        return self.inner.keys

    @property
    def tables(self) -> tuple[Tabulation, ...]:
        return *self.inner.tables, self.curve.table

    def with_keys(self, keys: Iterable[Any], weight: Floats) -> Self:
        return replace(self, inner=self.inner.with_keys(keys, weight), weight=weight)

    def _outline(self) -> Outline:
        outline = bare_rows(self).outline
        low, high = np.clip(outline.span, *self.curve.table.span)
        return replace(outline, span=(low, high))

    def floor(self, starts: Floats, stops: Floats) -> Floats:
        return self.inner.floor(starts, stops) * self.curve.floor(starts, stops)

    def at(self, x: Floats) -> Floats:
        return self.inner.at(x) * self.curve.at(np.asarray(x)[..., None])[..., 0]

    def reach(self) -> tuple[Floats, Floats]:
        low, high = np.clip(self.inner.reach(), *self.curve.reach())
        return low, high

    def moments(self, edges: Floats, degree: int = 3) -> Floats:
        """From the inner kernel's higher moments, on each of the curve's pieces in a cell."""
        table = self.curve.table
        shared = edges.shape[1] == 1
        starts = edges[:-1].ravel()
        stops = edges[1:].ravel()
        parts = table.pieces.overlaps(np.zeros(len(starts), dtype=int), starts, stops)
        parts = Parts._make(each[parts.low < parts.high] for each in parts)
        result = np.zeros((degree + 1, len(edges) - 1, len(self)))
        more = len(table.pieces.coefficients)
        if not len(parts.stretch):
            return result
        cell, row = np.divmod(parts.stretch, edges.shape[1])
        if shared:
            cuts = np.union1d(parts.low, parts.high)
            own = self.inner.moments(cuts[:, None], degree + more - 1)
            own = own[:, cuts.searchsorted(parts.low)]
        else:
            ends = np.array([parts.low, parts.high])
            own = self.inner[row].moments(ends, degree + more - 1).transpose(0, 2, 1)
        offset = parts.low - starts[parts.stretch]
        length = parts.high - parts.low
        curve = table.pieces.restricted(parts.cell, parts.low, length) * table.scales
        sums = np.array(
            [np.einsum("pj,pji->ji", curve, own[p : p + more]) for p in range(degree + 1)]
        )
        width = (stops - starts)[parts.stretch]
        moved = transformed(sums, (offset / width)[:, None], (length / width)[:, None])
        index: Any = (slice(None), cell) if shared else (slice(None), cell[:, None], row[:, None])
        np.add.at(result, index, moved)
        return np.maximum(result, 0)

    def variation(self, edges: Floats) -> Floats:
        ours, theirs = (
            each.envelope(edges[:-1], edges[1:])[0] for each in (self.inner, self.curve)
        )
        # An atom's variation is infinite even where the curve is zero.
        own = self.inner.variation(edges) * np.maximum(theirs, 1e-300)
        return own + ours * self.curve.variation(edges)

    def envelope(self, starts: Floats, stops: Floats) -> tuple[Floats, Floats]:
        top = self.curve.envelope(starts, stops)[0]
        height, mass = self.inner.envelope(starts, stops)
        return height * top, mass * top

    def error(self, reach: Region) -> KernelError:
        """The inner kernel's error against φ times the curve, and then the curve's own."""
        table = self.curve.table
        scale = float(self.curve.table.scales[0])
        ends = np.array([table.pieces.left, table.pieces.right])
        jumps = np.unique(ends[table.jumps > _SEAMLESS]).tolist()
        own = self.inner.error(replace(reach, jumps=(*reach.jumps, *jumps)))
        top = float(self.curve.envelope(*np.array(reach.limits))[0][0])
        steepest = scale * (table.slopes / table.pieces.widths).max()
        mass = own.mass * top + own.shift * steepest
        total = KernelError(
            own.relative + 2 * table.relative, own.height * top, mass, own.shift * top
        )
        total += KernelError(
            0, *(scale * _TRACE * each for each in self.inner.envelope(*np.array(reach.limits)))
        )
        for (low, high), error in zip(ends.T, scale * table.errors, strict=True):
            if error > scale * _TRACE:
                height, atoms = self.inner.envelope(np.array(low), np.array(high))
                total += KernelError(mass=error * (height * (high - low) + atoms))
        return total


def bare_rows(rows: Kernel) -> Kernel:
    """As they were observed, without any selection function."""
    return replace(rows.inner, weight=rows.weight) if isinstance(rows, Product) else rows
