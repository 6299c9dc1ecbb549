"""
Error bars
==========

Each measurement has its own standard error. What is each true value likely to be?
"""

import numpy as np
from scipy import stats

import deconv_cvx as dc

rng = np.random.default_rng(0)
truth = rng.normal(rng.choice([-2, 2], 600), 0.6)
sd = rng.uniform(0.2, 2, 600)
y = rng.normal(truth, sd)

fit = dc.deconvolve(y, stats.norm(scale=sd), penalty="adaptive")
posterior = fit.posterior()
low, high = posterior.interval(0.9)
print(f"rms error of the measurements:    {np.std(y - truth):.2f}")
print(f"rms error of the posterior means: {np.std(posterior.mean() - truth):.2f}")
print(f"90% intervals that hold the truth: {np.mean((low < truth) & (truth < high)):.0%}")
print(fit.certificate)

ax = fit.plot()
x = np.linspace(*ax.get_xlim(), 400)
ax.plot(x, stats.norm([[-2], [2]], 0.6).pdf(x).mean(axis=0), ":", color="black", label="truth")
ax.legend(frameon=False, fontsize="small")
ax.figure.savefig("error_bars.png")
