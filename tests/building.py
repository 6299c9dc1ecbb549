"""Internal records, for the tests that look below the public functions."""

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
