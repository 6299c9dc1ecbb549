"""Turn a distribution into a law of atoms or of panels, with a bound on what that gets wrong."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial import polynomial
from scipy import special

from deconv_cvx._kernels.laws import RELATIVE, DiscreteLaw, Normal, TabulatedLaw, normal_pdf
from deconv_cvx._limits import MAX_ERRORS, MAX_HISTOGRAM_BINS, MAX_TABULATION_SECONDS
from deconv_cvx._numerics.iteration import bisect, both_halves
from deconv_cvx._numerics.pooling import Pools, bin_of
from deconv_cvx._numerics.sums import EPSILON, exact_centre
from deconv_cvx._types import Floats, Mask

Curve = Callable[[Floats], Floats]
SAMPLE_INSTEAD = "pass ErrorSample(noise.rvs(100_000)) in its place"
# Even an easy table takes this many values of the pdf, and of the cdf.
_LEAST_VALUES = 3000
# Panels have this degree, which keeps their moments cheap, and match the pdf to this share.
_DEGREE = 6
_ACCURACY = 1e-11
# A panel's error is kept as a share of its density up to here, and as a height beyond.
_MOST_RELATIVE = 1e-10
# Densities below this, in units of the interquartile range, count as zero: 14 sd for a normal.
_NEGLIGIBLE = 1e-45
# A cdf is no evidence against the pdf below this, as one minus a cdf is no more accurate.
_CDF_ROUNDING = 1e-13
# Panels that err by less mass than this are settled once halving them stops helping.
_NOISE = 1e-9
# With more unsettled panels than this, they are all settled with the errors that they have.
_CROWD = 20_000
# A table that errs by more mass than this is refused.
_USELESS = 1e-4
# More halvings than a float has room for, so that only the rules for slivers end them.
_DEEPEST = 2200
# Chebyshev points, a hair inside the panel. Even ones fit the polynomial, and odd ones test it.
_ANGLES = np.linspace(0, np.pi, 2 * _DEGREE + 1)
_NODES = np.clip((1 - np.cos(_ANGLES)) / 2, 1e-9, 1 - 1e-9)
_POWERS = np.vander(_NODES, _DEGREE + 1, increasing=True)
# Their integrals meet the cdf at these uneven places, which no symmetry hides from.
_CHECKS = np.array([0, 0.19, 0.47, 0.78, 1])
# The first panels end at these quantiles, of which the quartiles come first.
_SHARES = np.r_[0.25, 0.75, np.arange(1, 16) / 16, 1e-6, 1e-4, 0.01, 0.99, 1 - 1e-4, 1 - 1e-6]
# The most mass that a lattice may leave out; the gap includes it.
_LEFT_OUT = 1e-12
# A histogram is first tried at so many even places and quantiles.
_PROBES = 2**15
# A sample is smoothed by this many of its widths, over the cube root of its size.
_BANDWIDTH = 1.5
# Past so many points, those within a quarter of the bandwidth share a bell.
_MOST_BELLS = 1000
# The tails that it has missed are this many times as wide as it is.
_UNSEEN = 3


@dataclass(frozen=True)
class Curves:
    """`quantiles` are those of each part, for a mixture. A bare pdf has no others."""

    pdf: Curve
    support: tuple[float, float]
    cdf: Curve | None = None
    sf: Curve | None = None
    quantiles: tuple[Curve, ...] = ()

    def timed(self) -> "Curves":
        """The same curves, which refuse as soon as it is plain that they are too slow."""
        deadline = time.thread_time() + MAX_TABULATION_SECONDS
        pdf, cdf, sf = (
            curve and _before(deadline, name, curve)
            for name, curve in (("pdf", self.pdf), ("cdf", self.cdf), ("cdf", self.sf))
        )
        assert pdf
        low, high = self.support
        start = max(low, min(-1, high - 2))
        probe = start + min(high - start, 2) * np.linspace(0.1, 0.9, 8)
        for name, curve in ("pdf", pdf), ("cdf", cdf):
            # The quicker of two tries, as the first may pay for an import.
            if curve and all(_rate(curve, probe) > 1 / _LEAST_VALUES for _ in range(2)):
                raise _too_slow(name)
        return replace(self, pdf=pdf, cdf=cdf, sf=sf)


def _rate(curve: Curve, z: Floats) -> float:
    """The share of the time allowed that one value takes."""
    began = time.thread_time()
    curve(z)
    return (time.thread_time() - began) / len(z) / MAX_TABULATION_SECONDS


def _before(deadline: float, name: str, curve: Curve) -> Curve:
    def timed(z: Floats) -> Floats:
        values = np.empty(z.size)
        for start in range(0, z.size, 512):
            if time.thread_time() > deadline:
                raise _too_slow(name)
            values[start : start + 512] = _tolerantly(curve, z.ravel()[start : start + 512])
        return values.reshape(z.shape)

    return timed


def _tolerantly(curve: Curve, z: Floats) -> Floats:
    """NaN wherever scipy overflows, which would otherwise lose the other values too."""
    try:
        return curve(z)
    except OverflowError:
        if len(z) == 1:
            return np.full(1, np.nan)
        return np.concatenate([_tolerantly(curve, part) for part in np.array_split(z, 2)])


def _too_slow(name: str) -> ValueError:
    return ValueError(
        f"noise has a {name} that is too slow to tabulate within the limit of "
        f"{MAX_TABULATION_SECONDS} seconds; {SAMPLE_INSTEAD}."
    )


@np.errstate(all="ignore")
def tabulate(curves: Curves) -> TabulatedLaw:
    if not curves.support[0] < curves.support[1]:
        raise ValueError("noise has invalid parameters; check that its median is a number.")
    curves = curves.timed()
    edges, spread = _first_edges(curves)
    cells = np.array(np.broadcast_arrays(edges[:-1], edges[1:], np.inf, 0))
    found = bisect(lambda cells, _: _fit(curves, cells, spread), cells, _DEEPEST)
    tallest = found[5]
    alive = np.flatnonzero(tallest >= min(_NEGLIGIBLE / spread, tallest.max()))
    found = found[:, alive[0] : alive[-1] + 1]
    low, high, mass, _, least, _, height, misplaced = found[:8]
    coefficients = found[8:]
    edges = np.append(low, high[-1])

    total = float(polynomial.polyint(coefficients).sum(axis=0) @ np.diff(edges))
    if not abs(total - 1) <= _USELESS:
        raise ValueError(
            f"noise has a pdf that integrates to {total:.7g}, not 1, wherever it was sampled; "
            f"correct it, define its cdf too, or {SAMPLE_INSTEAD}."
        )
    if mass.sum() > _USELESS:
        raise ValueError(
            f"noise has a pdf that is too rough to tabulate, or that disagrees with its cdf, by "
            f"a probability of {mass.sum():.1g}; correct it, or {SAMPLE_INSTEAD}."
        )
    shares = height / least
    relative = (shares <= _MOST_RELATIVE) & (least > 0)
    errors = np.array([height * ~relative, mass * ~relative, misplaced])
    left, right = _tails(curves, edges[[0, -1]], least[[0, -1]], abs(total - 1), spread)
    return TabulatedLaw(
        edges,
        np.ascontiguousarray(coefficients),
        float(shares[relative].max(initial=0)),
        np.column_stack([left, errors, right]),
        closed=bool(curves.pdf(edges[-1:])[0] > 0),
    )


def _tails(
    curves: Curves, ends: Floats, least: Floats, unaccounted: float, spread: float
) -> Floats:
    """The errors of the table beyond its two ends."""
    cut = ends != curves.support
    masses = np.full(2, unaccounted)
    if curves.cdf and curves.sf:
        stated = np.abs([curves.cdf(ends[:1])[0], curves.sf(ends[1:])[0]])
        masses = np.fmin(stated, unaccounted + _CDF_ROUNDING) * cut
    # A tail that holds next to nothing is trusted to go on falling.
    heights = np.maximum(least, _NEGLIGIBLE / spread) * cut
    heights[masses > 100 * _CDF_ROUNDING] = np.inf
    return np.array([heights, masses + _NEGLIGIBLE * cut, np.zeros(2)]).T


def _first_edges(curves: Curves) -> tuple[Floats, float]:
    """Quantiles, then growing steps out to where the density ends; and the interquartile range."""
    edges = [[end for end in curves.support if np.isfinite(end)]]
    spreads = []
    for quantile in curves.quantiles or (_rough_quantile(curves),):
        points = quantile(_SHARES)
        spread = float(points[1] - points[0])
        if not 0 <= spread < np.inf:
            raise ValueError("noise has invalid parameters; check that its median is a number.")
        points = points[np.isfinite(points)]
        spreads.append(spread or float(np.ptp(points)) or 1.0)
        steps = spreads[-1] * 2.0 ** np.arange(200)
        edges += [
            points.tolist(),
            _ray(curves, curves.cdf, points.min() - steps, spreads[-1]),
            _ray(curves, curves.sf, points.max() + steps, spreads[-1]),
        ]
    return np.unique(np.clip(np.concatenate(edges), *curves.support)), max(spreads)


def _rough_quantile(curves: Curves) -> Curve:
    """From a scan of the pdf at all scales, about zero and each finite end."""
    steps = 2.0 ** np.arange(-30, 40, 1 / 16)
    origins = [0, *(end for end in curves.support if np.isfinite(end))]
    z = np.unique(np.clip(np.add.outer(origins, np.r_[0, steps, -steps]), *curves.support))
    masses = np.nan_to_num(curves.pdf((z[1:] + z[:-1]) / 2), posinf=0) * np.diff(z)
    cumulative = np.append(0, np.maximum(masses, 0).cumsum())
    return lambda share: z[np.searchsorted(cumulative, share * cumulative[-1])]


def _ray(curves: Curves, beyond: Curve | None, ray: Floats, spread: float) -> list[float]:
    """The points of a ray, up to the first past which there is nothing."""
    ray = ray[(ray > curves.support[0]) & (ray < curves.support[1])]
    # Most tails end soon, and far out some formulas fail.
    for count in 6, 12, 40, 200:
        heights = curves.pdf(ray[:count]) * spread
        rest = np.abs(beyond(ray[:count])) if beyond else np.zeros(len(heights))
        faded = ~(heights > _NEGLIGIBLE)
        not_falling = np.append(heights[1:] >= heights[:-1], False)[: len(heights)]
        stuck = not_falling & (heights < 1e-10)
        gone = np.flatnonzero((faded | stuck) & ~(rest > _CDF_ROUNDING))
        if len(gone):
            return ray[: gone[0] + 1].tolist()
    if len(ray) == count and heights[-1] > 1e-10:
        raise ValueError("noise has a pdf that never dies away; pass one that integrates to 1.")
    return (ray[: faded.argmax() + 1] if faded.any() else ray).tolist()


def _fit(curves: Curves, cells: Floats, spread: float) -> tuple[Floats, Mask, Mask]:
    """A polynomial for each panel, with its errors as in `TabulatedLaw`, for `bisect`."""
    low, high, parents, strikes = cells
    width = high - low
    size = np.maximum(np.abs(low), np.abs(high))
    values = curves.pdf(low + np.multiply.outer(_NODES, width))
    pole = np.isinf(values).any(axis=0)
    values = np.where(np.isfinite(values), np.maximum(values, 0), 0)
    least, most = values.min(axis=0), values.max(axis=0)
    coefficients = np.linalg.solve(_POWERS[::2], values[::2])
    error = np.abs(_POWERS[1::2] @ coefficients - values[1::2]).max(axis=0)
    rounding = 4 * np.spacing(size) / width * (most - least)
    height = 2 * error + rounding

    stated, misfit = _against_cdf(curves, low, high, coefficients)
    excess = np.fmax(misfit - height * width - _CDF_ROUNDING, 0)
    done = ~pole & (excess == 0) & (error <= _ACCURACY * most + rounding + _NEGLIGIBLE / spread)
    height += 2 * excess / width

    # A sliver at a jump or a pole becomes flat. If the cdf gives its mass, that is only misplaced.
    resolution = 16 * np.spacing(size)
    finest = np.clip(1e-9 * size, resolution, 1e-7 * spread + resolution)
    tiny = width <= np.maximum(finest, (1e-13 if curves.cdf else 1e-60) * spread)
    sliver = tiny & (~done | (height * width > 100 * _CDF_ROUNDING))
    known = sliver & (stated > 100 * _CDF_ROUNDING)
    coefficients[:, sliver] = 0
    coefficients[0, sliver] = np.where(known, stated / width, np.median(values, axis=0))[sliver]
    height = np.select([known, sliver], [0, np.fmax(most, stated / width)], height)
    misplaced = np.where(known, stated, 0)
    most = np.where(sliver, np.inf, most)
    done, mass = done | sliver, height * width
    # A kink or a jump troubles one half of a panel, but noise troubles both.
    strikes = (strikes + 1) * both_halves(~done & (mass > parents / 16))
    done |= ((strikes >= 2) & (mass < _NOISE)) | ((~done).sum() > _CROWD)
    found = np.vstack([low, high, mass, strikes, least, most, height, misplaced, coefficients])
    return found, done, ~done


def _against_cdf(
    curves: Curves, low: Floats, high: Floats, coefficients: Floats
) -> tuple[Floats, Floats]:
    """Each panel's mass by the cdf, and how far the polynomial's integral strays from that."""
    if not (curves.cdf and curves.sf):
        return np.full((2, len(low)), np.nan)  # type: ignore[return-value]
    z = np.vstack([low + np.multiply.outer(_CHECKS[:-1], high - low), high])
    upper = curves.cdf(low) > 0.5
    stated = np.empty(z.shape)
    stated[:, ~upper] = curves.cdf(z[:, ~upper])
    stated[:, upper] = -curves.sf(z[:, upper])
    stated -= stated[0]
    u = (z - low) / (high - low)
    ours = polynomial.polyval(u, polynomial.polyint(coefficients), tensor=False) * (high - low)
    return stated[-1], np.abs(ours - stated).max(axis=0)


@np.errstate(all="ignore")
def lattice(pmf: Curve, median: float) -> DiscreteLaw:
    """The integers around the median, out to where next to no mass is left."""
    if not np.isfinite(median):
        raise ValueError("noise has invalid parameters; check that its median is a number.")
    half = 64
    while True:
        points = median + np.arange(-half, half + 1.0)
        masses = np.nan_to_num(pmf(points))
        rims = masses[: half // 2].sum(), masses[-half // 2 :].sum()
        # A pmf with large parameters can be out by parts in a billion, and its sum with it.
        unaccounted = abs(1 - masses.sum())
        if unaccounted < 1e-6 and sum(rims) < _LEFT_OUT:
            break
        half *= 2
        if 2 * half > MAX_ERRORS:
            raise ValueError(
                f"noise has mass on more integers than the limit of {MAX_ERRORS:,}, or a pmf that "
                f"does not sum to 1; {SAMPLE_INSTEAD}."
            )
    kept = masses > 1e-45
    # What is unaccounted for may lie far away, or may be the pmf's own error.
    far = unaccounted * (unaccounted > _LEFT_OUT)
    left, right = (float(rim + far + masses[~kept].sum()) for rim in rims)
    return DiscreteLaw(points[kept], masses[kept], 0, (left, right), float(unaccounted))


def atoms(points: Floats, masses: Floats, draws: int = 0) -> tuple[DiscreteLaw, float, float]:
    """A law for sorted points, with the offset and the power of two that make it unitless."""
    loc = exact_centre(points)
    scale = float(np.ldexp(1.0, np.frexp(np.abs(points - loc).max())[1]))
    return DiscreteLaw((points - loc) / scale, masses, draws), loc, scale


def smoothed(law: DiscreteLaw, rows: float) -> TabulatedLaw:
    """A sample with a normal about each point, drawn in so that it keeps its variance.

    If it serves more `rows` than it has draws, their errors reach beyond its ends, and a likelihood
    would read those as far true values. So up to one more draw is added, from a wide normal.
    """
    mean = law.masses @ law.points
    width = _BANDWIDTH * law.width / law.draws ** (1 / 3)
    variance = law.masses @ (law.points - mean) ** 2
    shrinkage = max(1 - width**2 / variance, 0) ** 0.5
    centres, shares = law.points, law.masses
    if len(centres) > _MOST_BELLS:
        pools = Pools([bin_of(centres, float(mean), width / 4)], shares)
        centres, shares = pools.means(centres), pools.totals
    points = mean + np.append(centres - mean, 0) * shrinkage
    widths = np.append(np.full(len(centres), width), _UNSEEN * variance**0.5)
    unseen = max(1 - law.draws / rows, 0)
    masses = np.append(shares * law.draws, unseen) / (law.draws + unseen)

    def mixture(curve: Curve, sign: int = 1) -> Curve:
        return lambda z: curve(sign * (z[..., None] - points) / widths) @ masses

    pdf = mixture(lambda z: normal_pdf(z) / widths)
    curves = Curves(pdf, (-np.inf, np.inf), mixture(special.ndtr), mixture(special.ndtr, -1))
    return tabulate(replace(curves, quantiles=(law.quantile,)))


def histogram(curves: Curves) -> tuple[TabulatedLaw, float]:
    """A law with the very breaks of a piecewise constant pdf, and its offset."""
    cdf = curves.cdf
    assert cdf
    grid = np.linspace(0, 1, _PROBES + 1)
    z = np.r_[np.interp(grid, [0, 1], curves.support), curves.quantiles[0](grid), 0]
    z = np.unique(z.clip(*curves.support))

    def examine(cells: Floats, _: bool) -> tuple[Floats, Mask, Mask]:
        low, high = cells
        if len(low) > 4 * MAX_HISTOGRAM_BINS:
            raise ValueError(
                f"noise has more bins than the limit of {MAX_HISTOGRAM_BINS:,}; {SAMPLE_INSTEAD}."
            )
        height = curves.pdf(low)
        jump = height != curves.pdf(high)
        hidden = np.abs(cdf(high) - cdf(low) - height * (high - low)) > 1e-14
        # Near zero, floats are too dense to bisect down to.
        adjacent = np.nextafter(low, np.inf) >= high
        found = adjacent | (high - low < 1e-30 * np.ptp(z))
        return cells, found & jump, (jump | hidden) & ~found

    edges = np.union1d(curves.support, bisect(examine, np.array([z[:-1], z[1:]]), _DEEPEST)[1])
    heights = curves.pdf(edges[:-1])
    loc = exact_centre(edges)
    edges -= loc
    # Rounding z moves each step, and whatever was missed shows in the total.
    steps = np.abs(np.diff(heights, prepend=0, append=0)) @ np.abs(edges)
    errors = np.zeros((3, len(edges) + 1))
    errors[1, 1:-1] = EPSILON * steps + abs(1 - heights @ np.diff(edges))
    errors[1] /= len(heights)
    errors[0] = errors[1] / np.pad(np.diff(edges), 1, mode="edge")
    return TabulatedLaw(edges, np.array([heights, 0 * heights]), 0.0, errors), loc


@cache
def standard_normal() -> Normal:
    curves = Curves(
        normal_pdf, (-np.inf, np.inf), special.ndtr, lambda z: special.ndtr(-z), (special.ndtri,)
    )
    table = tabulate(curves)
    return Normal(table.edges, table.coefficients, RELATIVE, table.errors)
