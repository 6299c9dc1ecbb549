"""From the options that several entry points share to one model."""

from typing import Any

from deconv_cvx._certificate.verdict import checked_tol
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import Penalty
from deconv_cvx._model.shape import Shape, Unimodal
from deconv_cvx._parallel import Tick, silent
from deconv_cvx._refine.mode import with_best_mode
from deconv_cvx._tune.selection import Selection, tuned


def completed(
    model: Model,
    lam: float | str,
    penalty: Penalty | str,
    shape: Shape | None,
    tol: Any,
    tick: Tick = silent,
) -> tuple[Model, Selection | None, Shape | None, float]:
    """Choose whatever the caller left open: the penalty, λ, the mode and the tolerance."""
    tol = checked_tol(tol, model.summary.count)
    model, selection = tuned(model, lam, penalty, tick)
    if shape == Unimodal():
        model = with_best_mode(model, tol, tick)
        shape = Unimodal(model.domain.mode)
    return model, selection, shape, tol
