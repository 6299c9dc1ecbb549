"""
Survey weights
==============

A survey sampled one group five times as often as the other.
"""

import numpy as np
from scipy import stats

import deconv_cvx as dc

rng = np.random.default_rng(0)
y = np.append(rng.normal(0, 1, 1000), rng.normal(2, 1, 200)) + rng.normal(0, 0.5, 1200)
design = np.repeat([10_000.0, 50_000.0], [1000, 200])

# Weights are counts, so scale them to sum to the effective sample size, not to the population.
weights = design * design.sum() / (design**2).sum()
fit = dc.deconvolve(y, stats.norm(scale=0.5), weights=weights)
print(f"effective size {weights.sum():.0f}; mean {fit.mean():.2f}, truly 1")
print(fit.certificate)

ax = fit.plot()
x = np.linspace(*ax.get_xlim(), 400)
ax.plot(x, stats.norm([[0], [2]]).pdf(x).mean(axis=0), ":", color="black", label="truth")
ax.legend(frameon=False, fontsize="small")
ax.figure.savefig("survey_weights.png")
