"""The part of the data that λ should suit: not heaps, and not the rows of point masses."""

from dataclasses import replace

import numpy as np

from deconv_cvx._model.model import Model
from deconv_cvx._model.summary import measure
from deconv_cvx._rows.rows import Rows, by_block
from deconv_cvx._tune.ladder import Ladder

_LEAST_ROWS = 10


def without_heaps(model: Model) -> Model:
    """A heap asks for a spike, which no smooth density has, so it gets no say in the smoothing."""
    scale = model.scale
    if (scale.unheaped == scale.weights).all():
        return model
    shares = scale.unheaped / scale.weights

    def cut(rows: Rows) -> Rows:
        place = np.searchsorted(scale.values[:-1], rows.centres)
        heaped = (scale.values[place] == rows.centres) & np.isfinite(rows.top - rows.low)
        return replace(rows, weight=rows.weight * np.where(heaped, shares[place], 1))

    blocks = tuple(map(cut, model.blocks))
    return replace(model, blocks=blocks, scale=measure(blocks))


def for_continuous_part(model: Model) -> Model:
    """The same problem, with the scale of the rows that a stiff pilot keeps from the masses."""
    if not model.domain.points:
        return model
    scale = model.scale
    lam = 300 * np.clip(scale.variance**0.5, scale.spread, 2 * scale.spread) ** 5
    ladder = Ladder(model, lam, 30 * lam)
    problem = ladder.problem.at(lam)
    p = ladder.solve(problem, None).coefficients
    shares = 1 - problem.likelihood.border @ p[problem.basis.splines :] / (problem.likelihood @ p)
    shares = np.clip(shares, min(_LEAST_ROWS / scale.count, 1), 1)
    pairs = by_block(problem.model.blocks, shares)
    blocks = tuple(replace(rows, weight=rows.weight * share) for rows, share in pairs)
    if sum(map(len, blocks)) < 2:
        return model
    return replace(model, scale=measure(blocks))
