"""Tabulate a continuous distribution as polynomial panels, finding its kinks, jumps and poles."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deconv_cvx._kernels.panels import Panels
from deconv_cvx._types import Floats

_DEGREE = 6
_ACCURACY = 1e-11
# Densities below this, in units of the interquartile range, count as zero: 14 sd for a normal.
_NEGLIGIBLE = 1e-45
# More unsettled panels than this means that the pdf is itself noisy at the accuracy asked for.
_CROWD = 4096
# Chebyshev points, a hair inside the panel. Even ones fit the polynomial, and odd ones test it.
_NODES = np.clip((1 - np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 1))) / 2, 1e-9, 1 - 1e-9)
_POWERS = np.vander(_NODES, _DEGREE + 1, increasing=True)


@dataclass(frozen=True)
class Curves:
    """What tabulation needs of a distribution."""

    pdf: Callable[[Floats], Floats]
    cdf: Callable[[Floats], Floats]
    ppf: Callable[[Floats], Floats]
    support: tuple[float, float]


def tabulate(curves: Curves) -> Panels:
    # Missing mass means a spike that fell between the nodes, which more quantiles will find.
    for quantiles, allowed in (16, 1e-9), (4096, 1e-6):
        with np.errstate(all="ignore"):
            law = _bisect(curves, *_first_edges(curves, quantiles))
        mass = float(law.mass(np.array(-np.inf), np.array(np.inf)))
        if abs(mass - 1) <= allowed:
            return law
    raise ValueError(
        f"noise has a pdf that integrates to {mass:.7g}, not 1; correct the distribution, or "
        "pass ErrorSample(...) of a large sample from it."
    )


def _first_edges(curves: Curves, quantiles: int) -> tuple[Floats, float]:
    """Quantiles, then growing steps out to where the density ends; and the interquartile range."""
    tails = np.array([1e-6, 1e-4, 1e-2])
    edges = curves.ppf(np.r_[0.25, 0.75, np.arange(1, quantiles) / quantiles, tails, 1 - tails])
    spread = float(edges[1] - edges[0])
    if not 0 < spread < np.inf:
        raise ValueError("noise has invalid parameters; check that noise.ppf(0.5) is a number.")
    edges = edges[np.isfinite(edges)]
    steps = spread * 2.0 ** np.arange(100)
    for ray, end in zip((edges.min() - steps, edges.max() + steps), curves.support, strict=True):
        if np.isfinite(end):
            edges = np.append(edges, end)
        else:
            heights = curves.pdf(ray) * spread
            if heights[-1] > 1e-10:
                raise ValueError(
                    "noise has a pdf that never dies away; pass one that integrates to 1."
                )
            gone = np.flatnonzero(~(heights > _NEGLIGIBLE))
            edges = np.append(edges, ray[: gone[0] + 1] if len(gone) else ray)
    return np.unique(np.clip(edges, *curves.support)), spread


def _bisect(curves: Curves, edges: Floats, spread: float) -> Panels:
    low, high = edges[:-1], edges[1:]
    accuracy, floor = _ACCURACY, _NEGLIGIBLE / spread
    settled = []
    while len(low):
        width = high - low
        values = curves.pdf(low + np.multiply.outer(_NODES, width))
        values[np.isnan(values)] = 0
        pole = np.isinf(values).any(axis=0)
        values[:, pole] = 0
        coefficients = np.linalg.solve(_POWERS[::2], values[::2])
        error = np.abs(_POWERS[1::2] @ coefficients - values[1::2]).max(axis=0)
        size = np.maximum(np.abs(low), np.abs(high))
        rounding = 4 * np.spacing(size) / width * np.ptp(values, axis=0)
        done = ~pole & (error <= accuracy * values.max(axis=0) + rounding + floor)
        # A sliver at a jump or a pole becomes flat, with the mass that the cdf gives it.
        sliver = ~done & (width <= 1e-13 * np.maximum(size, spread))
        if sliver.any():
            coefficients[:, sliver] = 0
            mass = curves.cdf(high[sliver]) - curves.cdf(low[sliver])
            coefficients[0, sliver] = np.maximum(mass, 0) / width[sliver]
        done |= sliver
        settled.append(np.vstack([low, high, values.max(axis=0) + pole, coefficients])[:, done])
        middle = (low + width / 2)[~done]
        low, high = np.append(low[~done], middle), np.append(middle, high[~done])
        if len(low) > _CROWD:
            accuracy *= 100
    panels = np.hstack(settled)
    panels = panels[:, np.argsort(panels[0])]
    alive = np.flatnonzero(panels[2] >= min(floor, panels[2].max()))
    panels = panels[:, alive[0] : alive[-1] + 1]
    return Panels(np.append(panels[0], panels[1, -1]), np.ascontiguousarray(panels[3:]))
