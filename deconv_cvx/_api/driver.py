"""The model's options, which every entry point takes and which are read here alone."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._certificate.verdict import default_tol
from deconv_cvx._data.observations import Observations
from deconv_cvx._data.reading import check_places, check_possible, observe, with_tables
from deconv_cvx._data.truncation import Truncation
from deconv_cvx._input.arguments import one_of, positive_number
from deconv_cvx._model.domain import Domain, Shape, Unimodal
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import UNIFORM, Penalty, penalty_in_unit
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._parallel import Tick, silent
from deconv_cvx._refine.estimate import WarmStart
from deconv_cvx._refine.majorise import touching
from deconv_cvx._refine.mode import best_mode
from deconv_cvx._tune.choice import Selection, tuned

Lam = float | Literal["auto", "cv"]
Weighting = Penalty | Literal["uniform", "adaptive"]
Places = ArrayLike | Mapping[float, float]


@dataclass(frozen=True, eq=False)
class Settled:
    """A problem with nothing left open. `limits` are the caller's, before any end was chosen."""

    data: Observations
    model: Model
    selection: Selection | None
    shape: Shape | None
    tol: float
    limits: tuple[float, float]
    warm: WarmStart | None


@dataclass(frozen=True, eq=False)
class Options:
    """As the caller gave them; `deconvolve` describes each."""

    lam: Lam
    penalty: Weighting
    support: tuple[float, float] | None
    boundary: str | None
    point_masses: Places | None
    shape: Shape | None
    weights: ArrayLike | None
    nan_policy: str
    tol: float | None
    truncation: Truncation | None

    def observed(self, y: Any, noise: Any) -> Observations:
        """The data, once the options that need none have been checked."""
        if isinstance(self.lam, str):
            one_of(self.lam, "lam, if not a positive number,", ("auto", "cv"))
        else:
            positive_number(self.lam, "lam")
        if not isinstance(self.penalty, Penalty):
            one_of(self.penalty, "penalty, if not a Penalty,", ("uniform", "adaptive"))
        return observe(y, noise, self.weights, self.nan_policy, self.truncation)

    def settled(
        self,
        data: Observations,
        noise: Any,
        tick: Tick = silent,
        candidate: Piecewise | None = None,
    ) -> Settled:
        """Choose whatever the caller left open: the ends, the penalty, λ, the mode and any tangent.

        An end that is chosen leaves room for any `candidate`, at which the tangent is taken.
        """
        domain = Domain.parse(data, self.support, self.boundary, self.point_masses, self.shape)
        held = np.empty(0) if candidate is None else candidate.breaks[[0, -1]]
        data = with_tables(data, domain.limits, np.append(domain.named, held))
        check_possible(data)
        check_places(data, noise, domain.points)
        model, shape = Model.of(data, domain), self.shape
        tol = default_tol(model.summary.count) if self.tol is None else self.tol
        tol, penalty = positive_number(tol, "tol"), self.penalty
        penalty = penalty_in_unit(penalty, data.unit) if isinstance(penalty, Penalty) else penalty
        model, selection = tuned(
            model, self.lam, UNIFORM if penalty == "uniform" else penalty, tick
        )
        model = replace(model, penalty=penalty_in_unit(model.penalty, data.unit))
        if shape == Unimodal():
            shape = Unimodal(best_mode(touching(model, tol, tick, roughly=True)[0], tol, tick))
            # The ends are those that the same call with this mode would choose.
            model = model.within(replace(domain, mode=shape.mode))
        if candidate is None:
            model, warm = touching(model, tol, tick)
        else:
            model, warm = model.widened_to(*held.clip(*domain.limits)).tangent_at(candidate), None
        return Settled(data, model, selection, shape, tol, domain.limits, warm)
