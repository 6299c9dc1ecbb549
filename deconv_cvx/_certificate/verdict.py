"""The verdict on one spline, given a lower bound."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from deconv_cvx._input.arrays import positive_number
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._model.pieces import Pieces
from deconv_cvx._storage import stored

# Relative size up to which an error in the mass, or a jump in f or f', is taken for rounding.
_ROUNDING = 1e-10


@stored("Certificate")
@dataclass(frozen=True)
class Certificate:
    """What has been proved about a candidate density, in floating-point arithmetic.

    Attributes
    ----------
    certified : bool
        Whether it is `feasible` and ``gap <= tol``.
    feasible : bool
        Whether it is non-negative everywhere, has mass 1 to rounding, has a continuous slope,
        and meets the end conditions.
    objective : float
        Its J.
    lower_bound : float
        No admissible density on the support, spline or not, has a smaller J.
    gap : float
        ``objective - lower_bound``. An infeasible candidate can have a negative gap.
    spline_gap : float
        A bound on the part of the gap that other coefficients on the same knots could close.
    distance_bound : float
        A bound on its largest difference from the optimal density on the support; infinite if
        it is infeasible.
    min_density : float
        Its minimum over the support.
    mass_error : float
        How far its integral is from 1.
    tol : float
        The gap that was asked for.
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

    def __str__(self) -> str:
        verdict = (
            "certified"
            if self.certified
            else "not certified"
            if self.feasible
            else "not an admissible density"
        )
        return (
            f"{verdict}: J = {self.objective:.6f}, lower bound {self.lower_bound:.6f}\n"
            f"gap {self.gap:.1e} (tol {self.tol:.1e}), within {self.distance_bound:.1e} of the "
            f"optimal density\nminimum {self.min_density:.1e}, mass error {self.mass_error:.1e}"
        )


@dataclass(frozen=True)
class LowerBound:
    """Lower bounds on J: over all densities, and over the splines on the candidate's knots."""

    overall: float
    on_knots: float


def default_tol(count: float) -> float:
    return max(1e-3, 1e-6 * count)


def checked_tol(tol: object, count: float) -> float:
    return default_tol(count) if tol is None else positive_number(tol, "tol")


def certificate_of(
    spline: BSpline, objective: float, floor: LowerBound, model: Model, tol: float
) -> Certificate:
    domain, lam = model.domain, model.lam
    pieces = Pieces.of(spline)
    least = float(spline(pieces.extrema()).min())
    mass_error = abs(float(pieces.masses().sum()) - 1)
    feasible = least >= 0 and mass_error <= _ROUNDING and _smooth(pieces, domain)
    gap = objective - floor.overall
    return Certificate(
        # A gap below zero would contradict the proof, so it is a reason for doubt.
        certified=bool(feasible and 0 <= gap <= tol),
        feasible=bool(feasible),
        objective=float(objective),
        lower_bound=float(floor.overall),
        gap=float(gap),
        spline_gap=float(objective - floor.on_knots),
        distance_bound=_distance(gap / lam, pieces, domain) if feasible and gap >= 0 else np.inf,
        min_density=least,
        mass_error=mass_error,
        tol=tol,
    )


def _smooth(pieces: Pieces, domain: Domain) -> bool:
    """Whether f and f' are continuous, counting the drop to zero at any end that is not free."""
    jumps = np.abs(pieces.jumps()[:2])
    for side, end in enumerate((0, -1)):
        if domain.free[side] and pieces.breaks[end] == domain.limits[side]:
            jumps[:, end] = 0
    widths = np.pad(pieces.widths, 1, mode="edge")
    jumps[1:] *= np.minimum(widths[1:], widths[:-1])
    return bool(jumps.max() <= _ROUNDING * np.abs(pieces.coefficients).max())


def _distance(curvature: float, pieces: Pieces, domain: Domain) -> float:
    """A bound on max |f - f*| from ‖f'' - f*''‖² ≤ `curvature`."""
    low, high = np.where(np.isfinite(domain.limits), domain.limits, pieces.breaks[[0, -1]])
    length, norm = high - low, np.sqrt(curvature)
    if not 0 < norm < np.inf:
        return float(norm)
    by_ends = (
        np.inf if all(domain.free) else norm * length**1.5 / np.sqrt(3 if any(domain.free) else 192)
    )
    # On any window, max |d| ≤ 4 ∫|d| / δ + δ^1.5 ‖d''‖ / √105, and two densities have ∫|d| ≤ 2.
    window = min((8 * np.sqrt(105) / (1.5 * norm)) ** 0.4, length)
    return float(min(by_ends, 8 / window + window**1.5 * norm / np.sqrt(105)))
