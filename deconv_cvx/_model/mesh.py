"""Where the knots are.

The density lives on islands of wet cells. On the dry cells between them it is exactly zero, so
an empty stretch costs no coefficients however long it is.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deconv_cvx._input.arrays import as_floats, one_of
from deconv_cvx._input.laws import Atoms
from deconv_cvx._input.rows import Blocks, Rows
from deconv_cvx._input.scale import Scale
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, Mask

_LEAST_CELLS = 4
_MOST_NEW_CELLS = 64
_MOST_FIRST_CELLS = 4000
# How far, in spreads, the mass of an open interval may lie beyond the last finite value.
_OPEN_REACH = 3


@stored("Domain")
@dataclass(frozen=True)
class Domain:
    """The limits of the admissible densities, and whether each may be positive at that limit."""

    limits: tuple[float, float] = (-np.inf, np.inf)
    free: tuple[bool, bool] = (False, False)

    @classmethod
    def parse(cls, support: Any, boundary: object) -> "Domain":
        free = one_of(boundary, "boundary", ("clamped", "free")) == "free"
        ends = as_floats((-np.inf, np.inf) if support is None else support, "support")
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise ValueError(
                f"support must be (low, high) with low < high, not {support!r}; use np.inf for "
                "an end that should be chosen."
            )
        if free and np.isinf(ends).all():
            raise ValueError('boundary="free" needs a finite end; pass support=(0, np.inf), say.')
        low, high = map(float, ends)
        return cls((low, high), (free and low > -np.inf, free and high < np.inf))

    def closed_for(self, blocks: Blocks, scale: Scale) -> "Domain":
        """Limit any side with an open interval, whose mass would otherwise spread for ever."""
        low, high = self.limits
        ends = np.concatenate([_finite_ends(rows, scale) for rows in blocks])
        reach = _OPEN_REACH * max(scale.spread, scale.noise_width)
        if low == -np.inf and any(np.isinf(rows.low).any() for rows in blocks):
            low = min(ends.min(), high) - reach
        if high == np.inf and any(np.isinf(rows.top).any() for rows in blocks):
            high = max(ends.max(), low) + reach
        return replace(self, limits=(float(low), float(high)))


def _finite_ends(rows: Rows, scale: Scale) -> Floats:
    if rows.high is None:
        return scale.values[[0, -1]]
    rows = rows[scale.informative(rows)]
    ends = np.array([rows.low, rows.top]) - rows.scale * rows.law.quantile(0.5)
    return ends[np.isfinite(ends)]


@dataclass(frozen=True, eq=False)
class Mesh:
    breaks: Floats
    wet: Mask
    domain: Domain

    @property
    def widths(self) -> Floats:
        return np.diff(self.breaks)

    @property
    def spacing(self) -> float:
        return float(np.median(self.widths[self.wet]))

    @property
    def support(self) -> tuple[float, float]:
        return float(self.breaks[0]), float(self.breaks[-1])

    @property
    def shores(self) -> tuple[Indices, Indices]:
        """The indices of the breaks at which each island starts and stops."""
        change = np.diff(self.wet.astype(int), prepend=0, append=0)
        return np.flatnonzero(change > 0), np.flatnonzero(change < 0)

    @property
    def gaps(self) -> tuple[Floats, Floats]:
        """The dry land before, between and after the islands; the outer two may be empty."""
        (first, last), (low, high) = self.shores, self.domain.limits
        return np.append(low, self.breaks[last]), np.append(self.breaks[first], high)

    @property
    def knots(self) -> Floats:
        """Doubled at each shore, where the density need only be once differentiable."""
        repeats = np.r_[4, 1 + (self.wet[1:] != self.wet[:-1]), 4]
        return np.repeat(self.breaks, repeats)

    def cell_of(self, x: Floats) -> Indices:
        return np.searchsorted(self.breaks[1:-1], x, "right")

    def split(self, parts: Indices) -> "Mesh":
        """Divide each cell into that many equal ones."""
        breaks = np.unique(
            np.append(subdivide(self.breaks[:-1], self.breaks[1:], parts), self.breaks[-1])
        )
        return Mesh(breaks, self.wet[self.cell_of(breaks[:-1])], self.domain)

    def flooded(self, starts: Floats, stops: Floats, margins: Floats, spacing: float) -> "Mesh":
        """Make dry stretches wet, with their margins, in cells of about `spacing`."""
        if not len(starts):
            return self
        lows, highs = (end[np.searchsorted(self.gaps[1], starts, "right")] for end in self.gaps)
        # A margin that would leave a sliver of dry land takes that too.
        starts = np.where(starts - 1.5 * margins <= lows, lows, starts - margins)
        stops = np.where(stops + 1.5 * margins >= highs, highs, stops + margins)
        starts, stops = _union(starts, stops, 0)
        parts = np.clip(np.ceil((stops - starts) / spacing), 3, _MOST_NEW_CELLS).astype(int)
        breaks = np.unique(np.r_[self.breaks, subdivide(starts, stops, parts), stops])
        left = breaks[:-1]
        was_wet = self.wet[self.cell_of(left)] & (left >= self.breaks[0]) & (left < self.breaks[-1])
        return Mesh(breaks, was_wet | _covered(left, starts, stops), self.domain)


def subdivide(starts: Floats, stops: Floats, parts: Indices) -> Floats:
    """The left ends of `parts[i]` equal pieces of each stretch."""
    owner = np.repeat(np.arange(len(parts)), parts)
    rank = np.arange(len(owner)) - (parts.cumsum() - parts)[owner]
    return starts[owner] + (stops - starts)[owner] * (rank / parts[owner])


def _covered(x: Floats, starts: Floats, stops: Floats) -> Mask:
    return np.searchsorted(np.sort(starts), x, "right") > np.searchsorted(
        np.sort(stops), x, "right"
    )


def bump_width(lam: float, count: float, share: float = 1.0) -> float:
    """The half-width of the optimal density around a `share` of exact, equal observations."""
    return float((108 * lam * share / count) ** 0.2)


def first_mesh(
    blocks: Blocks, scale: Scale, domain: Domain, lam: float, spacing: float | None = None
) -> Mesh:
    """Islands around the data, with even knots. Refinement corrects both."""
    whole = bump_width(lam, scale.count)
    spacing = spacing or max(whole / 3, scale.spread / 16)
    pad = max(1.5 * bump_width(lam, scale.count, min(1 / scale.count, 1)), 1.5 * spacing)
    spans = [_spans(rows, scale, domain, spacing) for rows in blocks]
    core = np.clip(scale.centre, *domain.limits) + np.array([[-whole], [whole]])
    starts, stops = np.hstack([core, *spans])
    starts, stops = _union(starts - pad, stops + pad, 4 * spacing)

    low, high = domain.limits
    starts = np.where(starts < low + 4 * spacing, low, starts)
    stops = np.where(stops > high - 4 * spacing, high, stops)
    lengths = stops - starts
    spacing = max(spacing, lengths.sum() / _MOST_FIRST_CELLS)
    parts = np.maximum(np.ceil(lengths / spacing - 1e-3), _LEAST_CELLS).astype(int)
    limits = [end for end in domain.limits if np.isfinite(end)]
    breaks = np.unique(np.r_[subdivide(starts, stops, parts), stops, limits])
    return Mesh(breaks, _covered(breaks[:-1], starts, stops), domain)


def _spans(rows: Rows, scale: Scale, domain: Domain, spacing: float) -> Floats:
    """Stretches that hold the likeliest true values of the rows, as (starts, stops)."""
    low, high = domain.limits
    if rows.shifts_of_one_kernel:  # then neighbours add nothing
        cell = np.floor((rows.low - rows.low[0]) / spacing + 0.382)
        edge = cell[1:] != cell[:-1]
        rows = rows[np.append(True, edge) | np.append(edge, True)]
    # A row too vague to place needs no island, provided that it can reach the others.
    centre = np.clip(scale.centre, low, high)
    beyond = [(end - centre) / rows.scale for end in (rows.low, rows.top)]
    least, most = rows.law.quantile([1e-4, 1 - 1e-4])
    rows = rows[scale.informative(rows) | (beyond[0] > most) | (beyond[1] < least)]

    # Quantiles of the noise, given that the true value is within the limits.
    with np.errstate(invalid="ignore"):
        bounds = np.array([rows.low - high, rows.top - low]) / rows.scale
    bounds = np.where(np.isnan(bounds), [[-np.inf], [np.inf]], bounds)
    below, upto = rows.law.mass(np.array(-np.inf), bounds)
    outer = 0.05 if isinstance(rows.law, Atoms) else 0.25
    shares = np.linspace(outer, 1 - outer, 7)[:, None]
    shift = rows.scale * rows.law.quantile(below + shares * (upto - below))
    starts, stops = (np.clip(end - shift, low, high) for end in (rows.low, rows.top))
    # Of a very wide interval, the part nearest the data is enough to begin with.
    nearest, reach = np.clip(centre, starts, stops), 20 * scale.spread
    return np.array(
        [np.maximum(starts, nearest - reach), np.minimum(stops, nearest + reach)]
    ).reshape(2, -1)


def _union(starts: Floats, stops: Floats, least_gap: float) -> tuple[Floats, Floats]:
    starts, stops = np.sort(starts), np.sort(stops)
    apart = starts[1:] > stops[:-1] + least_gap
    return starts[np.append(True, apart)], stops[np.append(apart, True)]
