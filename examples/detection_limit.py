"""
A detection limit
=================

Readings below a detection limit are reported only as "less than".
"""

import numpy as np
from scipy import stats

import deconv_cvx as dc

rng = np.random.default_rng(0)
truth, limit = stats.gamma(4, scale=0.5), 1.0
y = truth.rvs(800, rng) + rng.normal(0, 0.4, 800)
intervals = dc.Intervals(np.where(y < limit, -np.inf, y), np.maximum(y, limit))

fit = dc.deconvolve(intervals, stats.norm(scale=0.4), support=(0, np.inf), penalty="adaptive")
print(f"share below the limit: observed {np.mean(y < limit):.1%}")
print(f"fitted {fit.cdf(limit):.1%}, truly {truth.cdf(limit):.1%}")
print(fit.certificate)

ax = fit.plot()
x = np.linspace(*ax.get_xlim(), 400)
ax.plot(x, truth.pdf(x), ":", color="black", label="truth")
ax.legend(frameon=False, fontsize="small")
ax.figure.savefig("detection_limit.png")
