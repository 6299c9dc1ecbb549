"""
Counts in brackets
==================

Only counts in brackets were published, and the top bracket is open.
"""

import numpy as np
from scipy import stats

import deconv_cvx as dc

rng = np.random.default_rng(0)
truth = stats.gamma(6, scale=5)
edges = np.array([-np.inf, 10, 20, 30, 40, 50, np.inf])
counts, _ = np.histogram(truth.rvs(5000, rng) + rng.normal(0, 5, 5000), edges)

fit = dc.deconvolve(dc.Intervals(edges[:-1], edges[1:]), stats.norm(scale=5), weights=counts)
shares = [0.25, 0.5, 0.75]
print(f"quartiles: {fit.ppf(shares).round(1)}, truly {truth.ppf(shares).round(1)}")
print(fit.certificate)

ax = fit.plot()
x = np.linspace(*ax.get_xlim(), 400)
ax.plot(x, truth.pdf(x), ":", color="black", label="truth")
ax.legend(frameon=False, fontsize="small")
ax.figure.savefig("histogram.png")
