"""The smoothing of a joint fit: the normal kernel about each atom, and any price on the atoms."""

from __future__ import annotations

from numbers import Real
from typing import Any, Self

import numpy as np
from scipy import special

from deconv_cvx._input.arguments import one_of
from deconv_cvx._input.columns import as_floats
from deconv_cvx._joint.bumps import Bumps
from deconv_cvx._joint.exchange import Atoms
from deconv_cvx._joint.matrices import correlations, diagonal, symmetric
from deconv_cvx._joint.rows import Columns, Rows
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, frozen

# A correlation matrix may miss symmetry, or a positive eigenvalue, by this much rounding.
ROUNDING = 1e-6


@stored("JointSmoothing")
class JointSmoothing:
    """The smoothing of a `JointFit`, in the data's units. Pass it as `smoothing` to use it again.

    The true values are a + e, where the atom a has any distribution G and e is normal. The fit
    minimises J(G) = -log-likelihood + n log ∫ exp(cost(a)) dG(a), for n rows, where
    ``cost(a) = (a - centre) @ price @ (a - centre) / 2``.

    Attributes
    ----------
    kernel : numpy.ndarray
        The covariance of e.
    centre : numpy.ndarray
        Where an atom costs nothing.
    price : numpy.ndarray
        Zero, or else positive definite. It is steep along the directions in which the data look
        normal, where it holds the atoms at the centre, and slight along the others.
    """

    kernel: Floats
    centre: Floats
    price: Floats

    @classmethod
    def _free(cls, kernel: Floats) -> Self:
        return cls(kernel, np.zeros(len(kernel)), np.zeros(kernel.shape))

    def _bumps(self, rows: Rows) -> Bumps:
        return Bumps.of(rows, self.kernel).priced(self.centre, self.price)

    def _costs(self, places: Floats) -> Floats:
        distances = places - self.centre
        return np.sum(distances @ self.price * distances, axis=1) / 2

    def _unpriced(self, atoms: Atoms) -> Atoms:
        """G, from the masses of the priced bumps, which are those of G times exp(cost)."""
        masses = special.softmax(np.log(atoms.masses) - self._costs(atoms.places))
        return Atoms(atoms.places, masses).without_empty()

    def _original(self, columns: Columns) -> JointSmoothing:
        squares = columns.squares
        parts = self.kernel * squares, columns.original(self.centre), self.price / squares
        return JointSmoothing(*map(frozen, parts))


def read_smoothing(given: Any, columns: Columns) -> JointSmoothing | float | None:
    """A record on the standard scale, a share of the normal model's covariance, or None to tune."""
    if isinstance(given, JointSmoothing):
        return _standard(given, columns)
    if isinstance(given, str):
        one_of(given, "smoothing, if not a number or a fit's smoothing,", ("auto",))
        return None
    if isinstance(given, bool) or not isinstance(given, Real):
        raise TypeError(
            f'smoothing must be "auto", a number from 0 to 1, or the smoothing of another fit, '
            f"not a {type(given).__name__}."
        )
    if not 0 <= float(given) <= 1:
        raise ValueError(
            f"smoothing must lie from 0 to 1, as it is a share of the true covariance, not {given}."
        )
    return float(given)


def _standard(given: JointSmoothing, columns: Columns) -> JointSmoothing:
    parts = given.kernel, given.centre, given.price
    kernel, centre, price = (as_floats(part, "smoothing") for part in parts)
    square = columns.squares.shape
    if (kernel.shape, centre.shape, price.shape) != (square, square[:1], square):
        raise ValueError(
            f"smoothing is not for the {len(columns)} columns of y; pass that of a fit to the same "
            "columns."
        )
    finite = np.isfinite([kernel, price]).all() and np.isfinite(centre).all()
    valid = finite and not indefinite(np.array([kernel, price])).any()
    if not valid or (price.any() and np.linalg.eigvalsh(correlations(price))[0] <= 0):
        raise ValueError(
            "smoothing needs a finite centre, a positive semi-definite kernel, and a price that is "
            "zero or positive definite; pass that of another fit."
        )
    squares = columns.squares
    kernel, price = symmetric(kernel / squares), symmetric(price * squares)
    return JointSmoothing(kernel, columns.standard(centre), price)


def indefinite(matrices: Floats) -> Any:
    """Which of them are not symmetric and positive semi-definite, whatever their columns' units."""
    variances = diagonal(matrices)
    scaled = correlations(matrices)
    lopsided = np.abs(scaled - scaled.mT).max(axis=(1, 2)) > ROUNDING
    negative = np.linalg.eigvalsh(scaled)[:, 0] < -ROUNDING
    # A column without variance has no covariance either, which its correlations cannot show.
    linked = (matrices != 0).any(axis=1) | (matrices != 0).any(axis=2)
    return lopsided | negative | ((variances <= 0) & linked).any(axis=1)
