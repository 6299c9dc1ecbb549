"""The error is known only through readings of a blank, and it is skewed and biased."""

import numpy as np

import deconv_cvx as dc

rng = np.random.default_rng(0)
y = rng.normal(10, 1, 500) + rng.exponential(1, 500)
blanks = rng.exponential(1, 200)

fit = dc.deconvolve(y, dc.ErrorSample(blanks))
print(f"observed: mean {y.mean():.2f}, sd {y.std():.2f}")
print(f"fitted:   mean {fit.mean():.2f}, sd {fit.std():.2f} (truly 10 and 1)")
print(fit.certificate)
