"""The interior-point method with side constraints, which the present knots may be unable to meet.

So each is elastic: G p + s - e = 0 for s, e ≥ 0, where the excess e has a high price M. The
multiplier τ is then at most M, and tells the proof where more knots are needed.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from deconv_cvx._solve.iterate import Direction, Iterate, System
from deconv_cvx._types import Floats, Mask

# M, for each observation.
_PRICE = 1e6
# The side constraints' share of the barrier.
_SHARE = 0.2
# An inequality starts with at least this slack, whether the first iterate meets it or not.
_FIRST_SLACK = 0.1
# It keeps the Schur complement definite when one constraint follows from others.
_RIDGE = 1e-12


class ElasticIterate(Iterate):
    """`slacks` end with s and e, and `duals` with τ and M - τ. An equality's s has M + τ."""

    def __init__(
        self, system: System, p: Floats, z: Floats, shares: Floats, sides: Floats, equal: Mask
    ) -> None:
        super().__init__(system, p, z, shares)
        self._sides, self._own = sides, len(self.slacks)
        count, price = len(sides), _PRICE * self.c.sum()
        barrier = max(float(self.slacks[self.rows :] @ z), 1) * _SHARE / (2 * count)
        room = np.maximum(-sides @ p, _FIRST_SLACK)
        self.tau = np.where(equal, 0, barrier / room)
        duals = np.append(self.tau + price * equal, price - self.tau)
        self.duals = np.append(self.duals, duals)
        self.slacks = np.append(self.slacks, barrier / duals)
        self.shares = np.append(shares * (1 - _SHARE), np.full(2 * count, _SHARE / (2 * count)))

    def residual(self) -> Floats:
        return self._gradient() - self.system.adjoint(self.duals[: self._own])

    def _gradient(self) -> Floats:
        return super()._gradient() + self.tau @ self._sides

    def error(self) -> float:
        """With what the iterate gains by its distance from the constraints."""
        s, e = np.split(self.slacks[self._own :], 2)
        return super().error() + float(np.abs(self.tau) @ np.abs(self._sides @ self.p + s - e))

    def _linearised(self) -> Callable[[Floats], Direction]:
        """The change in τ comes first, from its Schur complement."""
        system, sides, own = self.system, self._sides, self._own
        ratios = self.duals / self.slacks
        solve = system.factor(self.p, ratios[: self.rows], ratios[self.rows : own])
        gradient, missing_mass = self._gradient(), 1 - float(system.mass @ self.p)
        p_per_tau, nu_per_tau = solve(sides.T, 0)
        give = np.add(*np.split(1 / ratios[own:], 2))
        schur = sides @ p_per_tau + np.diag(give)
        factor = linalg.lu_factor(schur + _RIDGE * np.diag(schur.diagonal()), check_finite=False)

        def towards(products: Floats) -> Direction:
            wanted_duals = products[:own] / self.slacks[:own]
            wanted_slacks = products[own:] / self.duals[own:]
            right = system.adjoint(wanted_duals) - gradient
            misses = sides @ self.p + np.subtract(*np.split(wanted_slacks, 2))
            # The columns were solved only roughly, so a second pass corrects the first.
            d_tau = np.zeros(len(sides))
            for _ in range(2):
                d_p, d_nu = solve(right - d_tau @ sides, missing_mass)
                left = misses + sides @ d_p - give * d_tau
                more = linalg.lu_solve(factor, left, check_finite=False)
                d_tau = d_tau + more
            d_p = d_p - p_per_tau @ more
            d_nu = d_nu - nu_per_tau @ more

            d_own = system.apply(d_p)
            d_their_duals = np.append(d_tau, -d_tau)
            d_theirs = wanted_slacks - self.slacks[own:] - d_their_duals / ratios[own:]
            d_own_duals = wanted_duals - self.duals[:own] - ratios[:own] * d_own
            d_slacks, d_duals = np.append(d_own, d_theirs), np.append(d_own_duals, d_their_duals)
            return Direction(d_p, d_nu, d_slacks, d_duals)

        return towards

    def _move(self, direction: Direction, length: float) -> None:
        super()._move(direction, length)
        self.tau = self.tau + length * direction.duals[self._own :][: len(self.tau)]
