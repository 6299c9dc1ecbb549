"""The normal random-effects model, by maximum likelihood. The smoothing is measured against it."""

from typing import Self

import numpy as np
from scipy import optimize

from deconv_cvx._joint.bumps import Bumps
from deconv_cvx._joint.matrices import inverse_root, times
from deconv_cvx._joint.rows import Rows
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats

# A true variance below this share of the observed one is the optimiser's way of reaching zero.
_ZERO = 1e-7
# Each search starts afresh on the scale that the last one found, until it gains less than this.
_MOST_SEARCHES, _SETTLED = 8, 1e-9


@stored("NormalModel")
class NormalModel:
    """Its covariance V is `factor @ factor.T`, where the factor has a column for each rank of V.

    `total` is the covariance of a usual row: V and the error together.
    """

    mean: Floats
    factor: Floats
    total: Floats

    @property
    def covariance(self) -> Floats:
        return self.factor @ self.factor.T

    @classmethod
    def fitted(cls, rows: Rows) -> Self:
        """It raises `LinAlgError` if cells without error make the likelihood unbounded."""
        factor: Floats = np.eye(rows.width)
        least = np.inf
        for _ in range(_MOST_SEARCHES):
            factor, deviance = _searched(rows, factor)
            if deviance > least - _SETTLED:
                break
            least = deviance
        root = _root_of_total(rows, factor)
        directions, sds, _ = np.linalg.svd(np.linalg.solve(root, factor))
        factor = (root @ directions * sds)[:, sds**2 > _ZERO]
        bumps = Bumps.of(rows, factor @ factor.T)
        return cls(_best_mean(bumps), factor, np.linalg.inv(bumps.mean_precision))


def _best_mean(bumps: Bumps) -> Floats:
    pull = bumps.weights @ times(bumps.precisions, bumps.centres) / bumps.count
    return np.linalg.solve(bumps.mean_precision, pull)


def _root_of_total(rows: Rows, factor: Floats) -> Floats:
    precision = Bumps.of(rows, factor @ factor.T).mean_precision
    np.linalg.cholesky(precision)  # which refuses one that rounding has left indefinite
    return inverse_root(precision)


def _searched(rows: Rows, start: Floats) -> tuple[Floats, float]:
    """A better factor of V, and its deviance for each row. A factor lets V become singular."""
    root = _root_of_total(rows, start)

    def deviance(entries: Floats) -> tuple[float, Floats]:
        factor = root @ entries.reshape(start.shape)
        bumps = Bumps.of(rows, factor @ factor.T)
        logs, pulls = (each[:, 0] for each in bumps.pulls(_best_mean(bumps)[None]))
        shares = bumps.weights / bumps.count
        slope = bumps.mean_precision - (pulls.T * shares) @ pulls
        return -2 * float(shares @ logs), 2 * (root @ slope @ factor).ravel()

    found = optimize.minimize(
        deviance,
        np.linalg.solve(root, start).ravel(),
        jac=True,
        method="L-BFGS-B",
        options={"ftol": 1e-14, "gtol": 1e-9, "maxiter": 200},
    )
    return root @ found.x.reshape(start.shape), float(found.fun)
