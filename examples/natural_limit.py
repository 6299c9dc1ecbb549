"""
A natural limit
===============

True values start at zero and are densest there, yet noise makes some readings negative.
"""

import numpy as np
from scipy import stats

import deconv_cvx as dc

rng = np.random.default_rng(0)
y = rng.exponential(1, 1000) + rng.normal(0, 0.3, 1000)

fit = dc.deconvolve(y, stats.norm(scale=0.3), support=(0, np.inf), boundary="free")
print(f"{np.mean(y < 0):.0%} of readings are negative; f(0) = {fit.pdf(0):.2f}, truly 1")
print(fit.certificate)

ax = fit.plot()
x = np.linspace(*ax.get_xlim(), 400)
ax.plot(x, stats.expon.pdf(x), ":", color="black", label="truth")
ax.legend(frameon=False, fontsize="small")
ax.figure.savefig("natural_limit.png")
