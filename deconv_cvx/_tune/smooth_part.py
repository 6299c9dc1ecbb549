"""The part of the data that λ should suit: not heaps, and not the rows of point masses."""

from dataclasses import replace

import numpy as np

from deconv_cvx._model.model import Model
from deconv_cvx._model.summary import summarised
from deconv_cvx._rows.blocks import by_block
from deconv_cvx._rows.protocol import Rows
from deconv_cvx._tune.ladder import Ladder

_LEAST_ROWS = 10


def without_heaps(model: Model) -> Model:
    """A heap asks for a spike, which no smooth density has, so it gets no say in the smoothing."""
    summary = model.summary
    if (summary.unheaped == summary.weights).all():
        return model
    shares = summary.unheaped / summary.weights

    def cut(rows: Rows) -> Rows:
        place = np.searchsorted(summary.values[:-1], rows.centres)
        heaped = (summary.values[place] == rows.centres) & np.isfinite(rows.extent).all(axis=0)
        return replace(rows, weight=rows.weight * np.where(heaped, shares[place], 1))

    blocks = tuple(map(cut, model.blocks))
    return replace(model, blocks=blocks, summary=summarised(blocks))


def for_continuous_part(model: Model) -> Model:
    """The same problem, with the scale of the rows that a stiff pilot keeps from the masses."""
    if not model.domain.points:
        return model
    summary = model.summary
    lam = 300 * np.clip(summary.variance**0.5, summary.spread, 2 * summary.spread) ** 5
    ladder = Ladder(model, lam, 30 * lam)
    problem = ladder.problem.at(lam)
    p = ladder.solve(problem, None).coefficients
    shares = 1 - problem.likelihood.border @ p[problem.basis.splines :] / (problem.likelihood @ p)
    shares = np.clip(shares, min(_LEAST_ROWS / summary.count, 1), 1)
    pairs = by_block(problem.model.blocks, shares)
    blocks = tuple(replace(rows, weight=rows.weight * share) for rows, share in pairs)
    if sum(map(len, blocks)) < 2:
        return model
    return replace(model, summary=summarised(blocks))
