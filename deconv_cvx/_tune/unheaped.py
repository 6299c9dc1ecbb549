"""The data without their heaps, which is the part that λ should suit."""

from dataclasses import replace

import numpy as np

from deconv_cvx._model.model import Model
from deconv_cvx._model.summary import summarised
from deconv_cvx._rows.protocol import Rows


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
