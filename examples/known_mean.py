"""
A known mean, and a constraint of your own
==========================================

Add what you know to the convex problem. A known mean needs only ``subject_to``, and the fit stays
certified. Any other convex constraint, such as a cap on the density, can be added in cvxpy.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import deconv_cvx as dc

rng = np.random.default_rng(1)
noise = stats.norm(scale=1.0)
y = rng.gamma(4, 0.5, 60) + noise.rvs(60, rng)

free = dc.deconvolve(y, noise)
known = dc.deconvolve(y, noise, subject_to=[dc.Moment(1, 2.0)])

x = np.linspace(-1, 6, 141)
form = dc.formulate(y, noise, subject_to=[dc.Moment(1, 2.0)])
cap = form.pdf(x) <= 0.35
cp.Problem(form.problem.objective, [*form.problem.constraints, cap]).solve()
capped = form.fit()

print(f"with the constraint: mean {known.mean():.3f}, J {known.objective:.3f}")
print(f"without it: mean {free.mean():.3f}, J {free.objective:.3f}")
print(f"the cap costs another {capped.objective - known.objective:.3f} in J")
print(known.certificate)

_, ax = plt.subplots(layout="constrained")
ax.plot(x, free.pdf(x), "--", label="from the data alone")
ax.plot(x, known.pdf(x), label="with a mean of 2")
ax.plot(x, capped.pdf(x), label="and at most 0.35 high")
ax.plot(x, stats.gamma(4, scale=0.5).pdf(x), ":", color="black", label="truth")
ax.set(xlabel="value", ylabel="density")
ax.legend(frameon=False)
ax.figure.savefig("known_mean.png")
