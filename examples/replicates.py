"""
Repeated readings
=================

Subjects were read one to four times. How sure is the share above a threshold?
"""

import numpy as np
from scipy import stats

import deconv_cvx as dc

rng = np.random.default_rng(0)
truth = stats.gamma(4, scale=0.5)
table = truth.rvs((300, 1), rng) + rng.laplace(0, 0.6, (300, 4))
table[:, 1:][rng.random((300, 3)) < 0.5] = np.nan

fit = dc.deconvolve(*dc.from_replicates(table), penalty="adaptive")
draws = fit.draws(rng=0)
low, high = draws.sf(3, confidence=0.9)
print(f"share above 3: {fit.sf(3):.1%} ({low:.1%} to {high:.1%}), truly {truth.sf(3):.1%}")
print(fit.certificate)
draws.plot().figure.savefig("replicates.png")
fit.plot_diagnostics()[0].figure.savefig("diagnostics.png")
