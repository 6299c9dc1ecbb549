"""Internal records and real data, for the tests that share them."""

from pathlib import Path

import numpy as np
import pytest

from deconv_cvx._data.reading import observe
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._refine.loop import Start, refine

# For a test of something other than coverage, which saves time with a handful of draws.
few_draws = pytest.mark.filterwarnings("ignore:.* distributions are too few for confidence")


def model_of(y, noise, lam=1.0, domain=None):
    return Model.of(observe(y, noise), domain or Domain()).with_lam(lam)


def refine_exactly(model, tol):
    return refine(model, Start.cold(model), tol)


def bcg_trials():
    """Their log risk ratios, variances and latitudes, under metafor's names."""
    path = Path(__file__).resolve().parents[1] / "examples" / "data" / "bcg.csv"
    a, n, c, m, latitude = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, 6)).T
    return {"yi": np.log(a / n * m / c), "vi": 1 / a - 1 / n + 1 / c - 1 / m, "ablat": latitude}
