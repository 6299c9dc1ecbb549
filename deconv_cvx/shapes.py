"""Shapes that the density can be made to have, everywhere and with a certificate.

Pass one as ``shape=`` to `deconv_cvx.deconvolve`. Beside point masses, it is the shape of the
continuous part.

Examples
--------
>>> import numpy as np, scipy.stats, deconv_cvx as dc
>>> y = np.random.default_rng(0).normal(size=200)
>>> fit = dc.deconvolve(y, scipy.stats.norm(scale=0.5), shape=dc.shapes.Unimodal())
>>> fit.certificate.certified, abs(fit.shape.mode) < 0.5
(True, True)
"""

from deconv_cvx._model.domain import Decreasing, Increasing, Unimodal

__all__ = ["Decreasing", "Increasing", "Unimodal"]
