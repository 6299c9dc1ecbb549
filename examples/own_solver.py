"""
Your own solver, on the bench
=============================

A solver is any function from the finite problem's arrays to its coefficients. Here scipy's SLSQP
meets the library's own solvers on six of the paper's scenarios.
"""

from scipy import optimize

import deconv_cvx as dc


def slsqp(problem: dc.FiniteProblem) -> optimize.OptimizeResult:
    constraints = [
        optimize.LinearConstraint(problem.equalities, problem.targets, problem.targets),
        optimize.LinearConstraint(problem.inequalities, 0),
    ]
    return optimize.minimize(
        lambda x: min(problem.objective(x), 1e10),  # its line search needs a finite value
        problem.start,
        jac=problem.gradient,
        constraints=constraints,
        method="SLSQP",
        options={"maxiter": 500, "ftol": 1e-8},
    )


result = dc.benchmark(dc.study.SCENARIOS[:162:27], solvers=["newton", "clarabel", slsqp], rng=0)
print(result)

result.plot().figure.savefig("own_solver.png")
