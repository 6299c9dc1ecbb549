"""
A known mean, in cvxpy
======================

Add what you know to the convex problem: here, that the true values have a mean of 2.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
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
with_mean = form.spline()
free = form.problem.solve()
print(f"without it: mean {form.moment(1).value:.3f}, J {free:.3f}")
print(dc.certify(form.spline(), y, noise, lam=form.lam))

_, ax = plt.subplots(layout="constrained")
x = np.linspace(-1, 6, 400)
ax.plot(x, with_mean(x), label="with a mean of 2")
ax.plot(x, form.spline()(x), "--", label="without")
ax.plot(x, stats.gamma(4, scale=0.5).pdf(x), ":", color="black", label="truth")
ax.set(xlabel="value", ylabel="density")
ax.legend(frameon=False)
ax.figure.savefig("known_mean.png")
