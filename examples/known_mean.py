"""Add what you know to the convex problem: here, that the true values have a mean of 2."""

import cvxpy as cp
import numpy as np
from scipy import stats

import deconv_cvx as dc

rng = np.random.default_rng(1)
noise = stats.norm(scale=1.0)
y = rng.gamma(4, 0.5, 60) + noise.rvs(60, rng)

form = dc.formulate(y, noise)
known = [*form.problem.constraints, form.moment(1) == 2]
constrained = cp.Problem(form.problem.objective, known).solve()

print(f"with the constraint: mean {form.moment(1).value:.3f}, J {constrained:.3f}")
free = form.problem.solve()
print(f"without it: mean {form.moment(1).value:.3f}, J {free:.3f}")
print(dc.certify(form.spline(), y, noise, lam=form.lam))
