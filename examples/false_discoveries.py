"""
False discoveries
=================

Most effects are exactly zero. Which are not, and how many are there?
"""

import numpy as np
import pandas as pd
from scipy import stats

import deconv_cvx as dc

rng = np.random.default_rng(0)
effects = rng.normal(1.5, 2, 3000) * (rng.random(3000) < 0.3)
se = rng.uniform(0.4, 1, 3000)
estimates = pd.Series(rng.normal(effects, se), name="effect")

fit = dc.deconvolve(estimates, stats.norm(scale=se), point_masses=[0], penalty="adaptive")
low, high = fit.profile().pmf(0)
declared = fit.posterior().qvalue() <= 0.1
print(f"share of zeros: {fit.point_masses[0]:.0%} (from {low:.0%} to {high:.0%}), truly 70%")
false = np.mean(effects[declared] == 0)
print(f"{declared.sum()} declared at a rate of 10%; {false:.0%} are false")
print(fit.certificate)
fit.plot().figure.savefig("false_discoveries.png")
