"""Internal records, for the tests that look below the public functions."""

from deconv_cvx._data.reading import observe
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._refine.loop import Start, refine


def model_of(y, noise, lam=1.0, domain=None):
    return Model.of(observe(y, noise), domain or Domain()).with_lam(lam)


def refine_exactly(model, tol):
    return refine(model, Start.cold(model), tol)
