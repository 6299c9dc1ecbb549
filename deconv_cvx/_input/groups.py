"""Rows whose errors are `loc + scale * Z` for one law of Z: the form that all noise takes."""

from dataclasses import dataclass

from deconv_cvx._kernels.laws import Law
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices


@stored("Group")
@dataclass(frozen=True, eq=False)
class Group:
    """`rows` is None for noise that all rows share; `loc` and `scale` may be scalars."""

    law: Law
    loc: Floats | float = 0.0
    scale: Floats | float = 1.0
    rows: Indices | None = None
