"""
A sample of errors
==================

The error is known only through readings of a blank, and it is skewed and biased.
"""

import numpy as np
from scipy import stats

import deconv_cvx as dc

rng = np.random.default_rng(0)
y = rng.normal(10, 1, 500) + rng.exponential(1, 500)
blanks = rng.exponential(1, 200)

fit = dc.deconvolve(y, dc.ErrorSample(blanks), penalty="adaptive")
print(f"observed: mean {y.mean():.2f}, sd {y.std():.2f}")
print(f"fitted:   mean {fit.mean():.2f}, sd {fit.std():.2f} (truly 10 and 1)")
print(fit.certificate)

ax = fit.plot()
x = np.linspace(*ax.get_xlim(), 400)
ax.plot(x, stats.norm(10, 1).pdf(x), ":", color="black", label="truth")
ax.legend(frameon=False, fontsize="small")
ax.figure.savefig("error_sample.png")
