"""What the side constraints did to a fit: their multipliers, and signs that they strain it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from deconv_cvx._model.basis import Basis
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._model.problem import Problem, log_likelihood
from deconv_cvx._model.subject_to import ConstraintResult
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._refine.estimate import Solved
from deconv_cvx._refine.exchange import dense_points, exchange
from deconv_cvx._types import Floats, Mask

# The level of the test that the data contradict the constraints, and the accuracy in J for it.
_FALSE_ALARM_RATE, _ACCURACY = 3e-3, 0.01
# The rows do not explain mass that earns less than this share of its price from them.
_UNEXPLAINED = 0.02
# Such mass is worth a warning if it makes this share of the move that meets a constraint.
_MUCH = 0.2
# Without a multiplier to tell, a scaled constraint binds if its slack is below this.
_AT_LIMIT = 1e-6


def constraint_results(
    model: Model, density: Piecewise, multipliers: Floats | None
) -> tuple[ConstraintResult, ...]:
    """From any multipliers of the scaled constraints, for a density of unit mass."""
    domain, sides = model.domain, model.domain.sides
    if multipliers is None:
        binding, multipliers = sides.values(density) > -_AT_LIMIT, np.full(len(sides), np.nan)
    else:
        binding = _binding(model, sides.values(density), multipliers)
    count = len(domain.bounds)
    ends = np.array([bound.ends_support for bound in domain.bounds], dtype=bool)
    binds = ends | (np.bincount(sides.sources, binding, count) > 0)
    prices = np.bincount(sides.sources, np.where(binding, multipliers * sides.factors, 0), count)
    prices = np.where(ends, np.nan, prices)
    # An end that the limits had already made, or that another has moved in, does nothing.
    for k in np.flatnonzero(ends):
        binds[k] = domain.bounds[k].place in domain.limits
        prices[k] = np.nan if binds[k] else 0
    values = np.array([bound.value_for(density) for bound in domain.bounds])
    owners = np.array([bound.owner for bound in domain.bounds])

    def shaped_as(given: Any, entries: Any) -> Any:
        entries.flags.writeable = False
        return entries if np.ndim(given.low) else entries.item()

    return tuple(
        ConstraintResult(each, *(shaped_as(each, x[owners == k]) for x in (values, prices, binds)))
        for k, each in enumerate(domain.subject_to)
    )


def _binding(model: Model, values: Floats, multipliers: Floats) -> Mask:
    """Of a slack and its multiplier, an interior-point method sends one to zero. See which."""
    return model.domain.sides.equal | (multipliers > -values * model.summary.count)


def free_optimum(result: Solved) -> Floats | None:
    """The best density on the same knots without the side constraints, if any of those binds."""
    problem, p, basis = result.problem, result.coefficients, result.problem.basis
    if not _binding(problem.model, basis.side_rows @ p, result.side_multipliers).any():
        return None
    mesh = replace(basis.mesh, domain=basis.mesh.domain.unconstrained)
    kept = np.append(basis.active[Basis(mesh).active], np.ones(len(mesh.domain.points), dtype=bool))
    free = replace(problem, basis=Basis(mesh, kept).with_mass(basis.mass))
    points = dense_points(mesh.breaks, 4)
    return exchange(free, points, _ACCURACY / 10, _ACCURACY, p, moving=False)[-1]


def warnings_about_constraints(result: Solved, free: Floats) -> Iterator[str]:
    problem, p, multipliers = result.problem, result.coefficients, result.side_multipliers
    domain, rows = problem.model.domain, problem.basis.side_rows
    binding = _binding(problem.model, rows @ p, multipliers)
    moves = rows @ (free - p)
    # To second order, each constraint costs half of its multiplier times its move.
    costs = np.where(binding, multipliers * moves, 0)

    best, ours = (log_likelihood(problem.weights, problem.densities(each)) for each in (free, p))
    loss = min(problem.objective(p) - problem.objective(free), best - ours)
    pvalue = special.chdtrc(binding.sum(), 2 * max(loss, 0))
    if pvalue < _FALSE_ALARM_RATE:
        yield (
            f"The data contradict {_names(domain, costs >= costs.max() / 4)} in subject_to, which "
            f"lowers the log-likelihood by at least {loss:.3g}. The fit meets it all the same. "
            "Check its units, and that it describes the population that the rows came from."
        )

    earnings = problem.likelihood.adjoint(problem.weights / (problem.likelihood @ p))
    unexplained = earnings < _UNEXPLAINED * problem.weights.sum() * problem.basis.mass
    unexplained[problem.basis.splines :] = False  # the caller named those places
    added = np.where(unexplained, p - free, 0)
    by_bump = binding & (-(rows @ added) * np.sign(moves) > _MUCH * np.abs(moves))
    by_bump &= costs > _ACCURACY / 10
    if by_bump.any():
        yield _about_bump(
            problem, added, np.abs(rows[by_bump]).sum(axis=0), _names(domain, by_bump)
        )


def _about_bump(problem: Problem, added: Floats, leverage: Floats, names: str) -> str:
    basis = problem.basis
    place = basis.sites[basis.active][(added * leverage)[: basis.splines].argmax()]
    return (
        f"{names} in subject_to is met largely by a distant bump: mass near {place:.4g}, where no "
        "row calls for any. The data say nothing of its place or its shape. If no true value can "
        "lie there, pass a support that leaves it out."
    )


def _names(domain: Domain, rows: Mask) -> str:
    owners = dict.fromkeys(domain.bounds[k].owner for k in domain.sides.sources[rows])
    return " and ".join(repr(domain.subject_to[k]) for k in owners)
