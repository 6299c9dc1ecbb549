"""A primal-dual interior-point method (Mehrotra's predictor and corrector).

The logarithms are treated like the constraints. With t = A p and s = G p, the optimum has
w t = c and z s = 0 for multipliers w and z, and the iteration drives both products there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from deconv_cvx._types import Floats

# From the right-hand side and the change in mass, to the step and the mass's multiplier.
# A matrix is taken as several right-hand sides.
Step = Callable[[Floats, float], tuple[Floats, Any]]

# A step goes this share of the way to the boundary, as is usual.
_STEP_FRACTION = 0.995


class System(Protocol):
    """Minimise -Σ c log (A p) plus a quadratic, over `mass @ p = 1` and G p ≥ 0."""

    weights: Floats
    mass: Floats

    def apply(self, p: Floats) -> Floats:
        """A p, and then G p."""

    def adjoint(self, duals: Floats) -> Floats: ...

    def gradient(self, p: Floats) -> Floats:
        """That of the quadratic."""

    def factor(self, p: Floats, a: Floats, g: Floats) -> Step:
        """For the quadratic's Hessian plus Aᵀ diag(a) A + Gᵀ diag(g) G."""


class Direction(NamedTuple):
    """A change in each part of an `Iterate`."""

    p: Floats
    nu: float
    slacks: Floats
    duals: Floats


class Iterate:
    """`slacks` is (t, s) and `duals` is (w, z), so that one set of formulas serves both."""

    def __init__(self, system: System, p: Floats, z: Floats, shares: Floats) -> None:
        """The constraints divide the barrier between them in these `shares`."""
        self.system, self.p, self.shares, self.c = system, p, shares, system.weights
        self.rows, self.nu, self.infeasibility = len(self.c), float(self.c.sum()), 1.0
        self.slacks = system.apply(p)
        self.duals = np.append(self.c / self.slacks[: self.rows], z)
        self.tau: Floats = np.empty(0)  # the multipliers of any side constraints
        self._first_penalty = abs(float(p @ system.gradient(p))) / 2

    def residual(self) -> Floats:
        """The Lagrangian's gradient."""
        return self._gradient() - self.system.adjoint(self.duals)

    def _gradient(self) -> Floats:
        """The part of it that is not from `duals`."""
        return self.system.gradient(self.p) + self.nu * self.system.mass

    def error(self) -> float:
        """The duality gap, plus what is left of the first iterate's dual infeasibility.

        On narrow cells a start can be so rough that a trace of it outweighs the likelihood.
        """
        products = self.slacks * self.duals
        excess = products[: self.rows] / self.c - 1
        gap = products[self.rows :].sum() + self.c @ excess**2 / 2
        left = self.infeasibility
        return float(gap + left * self.c.sum() + left**2 * self._first_penalty)

    @np.errstate(over="raise", invalid="raise", divide="raise")
    def step(self, tol: float) -> None:
        """Predict the step to the optimum, choose the barrier from it, correct it, and move."""
        towards = self._linearised()
        constraints = len(self.slacks) - self.rows
        products = np.concatenate([self.c, np.zeros(constraints)])
        direction = towards(products)
        length = self._step_length(direction)
        if constraints:
            products[self.rows :] = self._barrier(direction, length, tol) * self.shares
            second_order = length * direction.slacks * direction.duals
            direction = towards(products - second_order)
            length = self._step_length(direction)
        self._move(direction, length)

    def _linearised(self) -> Callable[[Floats], Direction]:
        """The Newton step towards `slacks * duals == products`, by one factor for any products."""
        system, ratios = self.system, self.duals / self.slacks
        solve = system.factor(self.p, ratios[: self.rows], ratios[self.rows :])
        gradient = self._gradient()
        missing_mass = 1 - float(system.mass @ self.p)

        def towards(products: Floats) -> Direction:
            wanted_duals = products / self.slacks
            d_p, d_nu = solve(system.adjoint(wanted_duals) - gradient, missing_mass)
            d_slacks = system.apply(d_p)
            d_duals = wanted_duals - self.duals - ratios * d_slacks
            return Direction(d_p, d_nu, d_slacks, d_duals)

        return towards

    def _step_length(self, direction: Direction) -> float:
        """A whole step, or else most of the way to the first slack or dual that would vanish."""
        of_slacks = direction.slacks / self.slacks
        of_duals = direction.duals / self.duals
        fastest_fall = -min(of_slacks.min(), of_duals.min())
        return _STEP_FRACTION / max(fastest_fall, _STEP_FRACTION)

    def _barrier(self, predicted: Direction, length: float, tol: float) -> float:
        """Mehrotra's rule: the more of the gap that the prediction closes, the less is kept."""
        own = slice(self.rows, None)
        gap = float(self.slacks[own] @ self.duals[own])
        slacks = self.slacks[own] + length * predicted.slacks[own]
        duals = self.duals[own] + length * predicted.duals[own]
        centring = min(float(slacks @ duals) / gap, 1) ** 3
        # Going far below the tolerance would only ruin the conditioning.
        return max(gap * centring, tol / 10)

    def _move(self, direction: Direction, length: float) -> None:
        self.p = self.p + length * direction.p
        self.nu += length * direction.nu
        self.slacks = self.slacks + length * direction.slacks
        self.duals = self.duals + length * direction.duals
        self.infeasibility *= 1 - length


def at_given_mass(inverse: Callable[[Floats], Floats], mass: Floats) -> Step:
    unit = inverse(mass)

    def solve(right: Floats, change: float) -> tuple[Floats, Any]:
        free = inverse(right)
        d_nu = (mass @ free - change) / (mass @ unit)
        return free - np.multiply.outer(unit, d_nu), d_nu

    return solve
