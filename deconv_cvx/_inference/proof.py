"""Prove how large a linear answer t = ∫ a f can be, among all densities whose J is near the least.

For a ≥ 0, give the data one more row with the kernel a and a weight c. A lower bound L for that
problem says that J - c log t ≥ L. So wherever J ≤ U + level, t ≤ exp((U + level - L) / c).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._inference.level_set import End, with_room
from deconv_cvx._kernels.tabulated import Source, TabulatedKernel, Tabulation
from deconv_cvx._model.model import Model
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._refine.estimate import estimate
from deconv_cvx._refine.loop import Start
from deconv_cvx._solve.newton import Newton
from deconv_cvx._types import Floats

# Each gap moves an end outwards by about half of its share of the level.
_TOL = 0.025
# The answer's function is constant out to here, which stands for infinity.
_FAR = 1e100


@dataclass(frozen=True)
class Linear:
    """A `function` from 0 to 1 that is a line between its `breaks`, but for the point masses."""

    function: Callable[[Floats], Any]
    breaks: tuple[float, ...] = ()

    def complement(self) -> "Linear":
        return Linear(lambda x: 1 - 1.0 * self.function(x), self.breaks)

    def kernel(self, weight: float, places: tuple[float, ...]) -> TabulatedKernel:
        edges = np.unique(np.clip([-_FAR, *self.breaks, _FAR], -_FAR, _FAR))
        thirds = edges[:-1] + np.outer([1 / 3, 2 / 3], np.diff(edges))
        first, second = 1.0 * self.function(thirds)
        lines = np.array([2 * first - second, 3 * (second - first)])
        zeros = 0 * first
        pieces = Piecewise(edges[:-1], edges[1:], lines, owner=zeros.astype(int))
        source = Source(
            "an answer", lambda _, x: np.log(np.maximum(self.function(x), 1e-300)), places
        )
        table = Tabulation(
            pieces, np.abs(lines[1]), zeros, np.ones(1), (-_FAR, _FAR), source=source
        )
        return replace(TabulatedKernel.of(table, discrete=True), weight=np.array([weight]))


class Proof:
    """For a model on its exact rows, in which every true value is recorded."""

    def __init__(self, model: Model, start: Start) -> None:
        self._model = model
        self._best = estimate(model, _TOL, Newton(), start)

    def most(self, answer: Linear, end: End, near: Floats) -> float:
        """The bound, from the search's `end`, whose mass goes `near`; or NaN if it is loose."""
        model, basis, weight = self._model, self._best.problem.basis, end.tilt * end.value
        row = answer.kernel(weight, model.domain.points)
        mesh = with_room(model, basis.mesh, near)
        if model.domain.mode is not None:  # a low plateau could otherwise run on for ever
            low, high = np.where(np.isinf(model.domain.limits), mesh.support, model.domain.limits)
            model = replace(model, domain=replace(model.domain, limits=(low, high)))
        start = Start(replace(mesh, domain=model.domain), 1, basis.pieces(self._best.coefficients))
        with suppress(DeconvolutionError):
            found = estimate(model.with_rows((*model.blocks, row)), _TOL, Newton(), start)
            if found.gap + self._best.gap < max(end.level / 4, 4 * _TOL):
                excess = self._best.objective + end.level - found.lower_bound.overall
                return float(np.exp(min(excess / weight, 0)))
        return np.nan
