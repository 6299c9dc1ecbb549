"""The verdict on one spline, given a lower bound."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from deconv_cvx._certificate.errors import ErrorBounds
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._numerics.piecewise import Piecewise, PointMasses, one_sided
from deconv_cvx._numerics.sums import midpoints
from deconv_cvx._storage import AT_MODE, STATIONARY, stored

# Relative size up to which an error in the mass, or the jumps in f or f', are taken for rounding.
_ROUNDING = 1e-10
# max |d| over L^1.5 ‖d''‖, by the number of free ends, if the domain is finite and if it is not.
BY_ENDS = {True: (192**-0.5, 3**-0.5, np.inf), False: (0.46, 2.5)}


@stored("Certificate", eq=True)
class Certificate:
    """What has been proved about a candidate density, in floating-point arithmetic.

    Attributes
    ----------
    certified : bool
        Whether it is `feasible` and ``gap <= tol``. That claim holds under the `conditions`.
    conditions : tuple of str
        All that limits the claim: a mode, an end of the support that was chosen for you, a function
        that was only sampled, parameters that were estimated, or a J that is not convex. Without
        any, the claim is global.
    feasible : bool
        Whether it is non-negative everywhere, has mass 1 to rounding, has a continuous slope,
        and meets the end conditions, any shape, and any ``subject_to`` to rounding.
    objective : float
        Its J.
    lower_bound : float
        No admissible density, spline or not, has a smaller J, under the `conditions`. If `tangent`
        is true, it bounds only the convex problem that is tangent to J, and not J itself.
    gap : float
        ``objective - lower_bound``. An infeasible candidate can have a negative gap.
    spline_gap : float
        A bound on the part of the gap that other coefficients on the same knots could close.
    distance_bound : float
        A bound on its largest difference from the optimal density on the support; infinite if
        it is infeasible. It is printed only if it is below `max_density`.
    min_density, max_density : float
        Its minimum and its maximum over the support.
    mass_error : float
        How far its integral is from 1.
    tol : float
        The gap that was asked for.
    mode : float or None
        Under a shape, admissible densities rise up to this point and fall after it. Nothing is
        proved about densities with another mode.
    tangent : bool
        Whether rows differ in their probabilities of being recorded, so that J is not convex. The
        proof is then only that the density is a stationary point of J, to within `tol`. A better
        density may exist, near or far, and `distance_bound` is to the tangent's optimum.
    """

    certified: bool
    feasible: bool
    objective: float
    lower_bound: float
    gap: float
    spline_gap: float
    distance_bound: float
    min_density: float
    mass_error: float
    tol: float
    mode: float | None = None
    tangent: bool = False
    conditions: tuple[str, ...] = ()
    max_density: float = field(default=np.inf, repr=False)

    def __str__(self) -> str:
        verdict = "certified" if self.certified else "not certified"
        bound, best = f"lower bound {self.lower_bound:.6f}", "the optimal density"
        if self.tangent:
            verdict += " as a stationary point"
            bound, best = "with no bound on the least J", "the optimum of its tangent"
        verdict = verdict if self.feasible else "not an admissible density"
        distance = f", within {self.distance_bound:.1e} of {best}"
        says_little = self.distance_bound > self.max_density
        lines = [
            f"{verdict}: J = {self.objective:.6f}, {bound}",
            f"gap {self.gap:.1e} (tol {self.tol:.1e}){'' if says_little else distance}",
            f"minimum {self.min_density:.1e}, mass error {self.mass_error:.1e}",
        ]
        return "\n".join([*lines, *self.conditions])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


@dataclass(frozen=True)
class LowerBound:
    """Lower bounds on J: over all densities, and over the splines on the candidate's knots.

    `from_kernels` is how much lower the kernels' own errors made them.
    """

    overall: float
    on_knots: float
    from_kernels: float = 0.0


def default_tol(count: float) -> float:
    return max(1e-3, 1e-6 * count)


def certificate_of(
    spline: BSpline,
    point_masses: PointMasses,
    objective: float,
    floor: LowerBound,
    model: Model,
    tol: float,
    size: float = 1.0,
    dip: float = 0.0,
) -> Certificate:
    """The fit whose J is the `objective` is `size` times the density, which may `dip` so far."""
    domain = model.domain
    pieces = Piecewise.of(spline, point_masses)
    least, peak = least_value(spline), float(pieces(pieces.extrema()).max())
    mass_error = abs(pieces.total() - 1)
    feasible = least >= -dip and mass_error <= _ROUNDING and _smooth(spline, domain)
    if domain.mode is not None:
        feasible &= pieces.moves_against(domain.mode) <= _ROUNDING * peak
    feasible &= all(mass >= 0 for _, mass in point_masses) and domain.is_met_by(pieces)
    if misrepresented(model, pieces):
        floor = LowerBound(-np.inf, -np.inf)
    gap = objective - floor.overall
    return Certificate(
        # A gap below zero would contradict the proof, so it is a reason for doubt.
        certified=bool(feasible and 0 <= gap <= tol),
        feasible=bool(feasible),
        objective=float(objective),
        lower_bound=float(floor.overall),
        gap=float(gap),
        spline_gap=float(objective - floor.on_knots),
        distance_bound=_distance(gap, pieces, size, model) if feasible and gap >= 0 else np.inf,
        min_density=least,
        mass_error=mass_error,
        tol=tol,
        mode=domain.mode,
        tangent=model.selection.varies,
        conditions=tuple(_conditions(model)),
        max_density=peak,
    )


def least_value(spline: BSpline) -> float:
    """With the limits from both sides of each knot."""
    inner = spline(Piecewise.of(spline).roots(1)).min(initial=np.inf)
    return float(min(one_sided(spline, 0).min(), inner))


def _conditions(model: Model) -> Iterator[str]:
    if model.selection.varies:
        yield STATIONARY
    if model.domain.mode is not None:
        yield AT_MODE.format(model.domain.mode)
    ends = zip(("lower", "upper"), model.domain.limits, model.given, strict=True)
    chosen = [f"{side} end at {end:.6g}" for side, end, given in ends if end != given]
    if chosen:
        yield f"on a support that was chosen, with its {' and its '.join(chosen)}"
    for name in dict.fromkeys(table.source.name for table in model.sampled if table.source):
        yield f"trusting {name} between the points where it was sampled and checked"


def misrepresented(model: Model, density: Piecewise) -> str:
    """What is wrong, if fresh values of the caller's functions contradict their tables.

    They are taken all over the density's cells, and wherever it has mass.
    """
    for table in model.sampled:
        assert table.source
        cumulative = np.append(0, np.abs(density.masses()).cumsum())
        shares = np.linspace(0, cumulative[-1], 2 * len(cumulative))
        guide = np.union1d(density.breaks, np.interp(shares, cumulative, density.breaks))
        _, x = table.missed(guide.clip(*table.span), 4 * table.source.probes)
        if len(x):
            return (
                f"{table.source.name} has a feature near {x[0]:.6g} that is too narrow for its "
                "table to find; smooth it, or pass a support that is nearer to the data"
            )
    return ""


def _smooth(spline: BSpline, domain: Domain) -> bool:
    """Whether f and f' are continuous, counting the drop to zero at any end that is not free."""
    breaks = Piecewise.of(spline).breaks
    repeats = np.searchsorted(spline.t, breaks, "right") - np.searchsorted(spline.t, breaks)
    peak = np.abs(one_sided(spline, 0)).max(initial=np.abs(spline(midpoints(breaks))).max())
    for order in 0, 1:
        starts, stops = one_sided(spline, order)
        jumps = np.abs(np.append(starts, 0) - np.append(0, stops))
        # Only a knot that is repeated enough can break a derivative.
        jumps[1:-1] *= repeats[1:-1] > spline.k - order
        # A density's slope has the units of its height squared, however close the knots are.
        if not jumps[~np.isin(breaks, domain.jumps)].sum() <= _ROUNDING * peak ** (order + 1):
            return False
    return True


def _distance(gap: float, pieces: Piecewise, size: float, model: Model) -> float:
    """A bound on max |f - f*|, as docs/certificate.md derives."""
    norm = float(np.sqrt(gap / model.least_lam))
    domain = model.domain
    if not 0 < norm < np.inf:
        return norm
    if not model.selection.selective:
        return _apart(norm, pieces, domain, 2)
    # The optimum has a mass of its own, by which it is divided.
    bounds = ErrorBounds(model, pieces.scaled(size))
    least = 0.9 / sum(weights.sum() for weights in model.selection.weights)
    most = bounds.sizes[0] + bounds.per_bend[0] * norm
    apart = _apart(norm, pieces, domain, size + most)
    if not domain.points:
        change = apart * np.ptp(domain.limits)
        least = max(least, size - change)
        most = min(most, size + change)
    peak = pieces(pieces.extrema()).max()
    return float(apart / least + peak * max(size / least - 1, 1 - size / most))


def _apart(norm: float, pieces: Piecewise, domain: Domain, area: float) -> float:
    """A bound on max |d| for the difference d of two fits, from ‖d''‖ and ∫|d|."""
    finite = np.isfinite(domain.limits)
    length = np.ptp(np.where(finite, domain.limits, pieces.breaks[[0, -1]]))
    by_ends = norm * length**1.5 * BY_ENDS[bool(finite.all())][sum(domain.free)]
    if domain.points and not finite.all():  # that proof needs the two to have the same mass
        by_ends = np.inf
    # On any window, max |d| ≤ 4 ∫|d| / δ + δ^1.5 ‖d''‖ / √105.
    root = np.sqrt(105)
    best_window = (4 * area * root / (1.5 * norm)) ** 0.4
    window = min(best_window, np.ptp(domain.limits))
    by_area = 4 * area / window + window**1.5 * norm / root
    return float(min(by_ends, by_area))
