"""One form of a table, whatever the order, the signs and the units of its columns.

The search for the smoothing compares rough fits, so a change in the last digit can send it to
another choice that is about as good. On this form it sees the same numbers every time.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from deconv_cvx._joint.exchange import Atoms
from deconv_cvx._joint.rows import Rows
from deconv_cvx._joint.smoothing import JointSmoothing
from deconv_cvx._types import Floats

# Standard values are rounded to this, and errors to this share. It is far above a unit's rounding.
_GRAIN = 2.0**-26


@dataclass(frozen=True, eq=False)
class Canonical:
    """Its `rows` are the standard ones times `turn`, which is a permutation with signs."""

    rows: Rows
    turn: Floats

    @classmethod
    def of(cls, rows: Rows) -> Self:
        """Each column leans to the right, and the one that leans least comes first."""
        values = np.round(rows.values / _GRAIN) * _GRAIN
        leans = rows.weights @ np.nan_to_num(np.tanh(values) ** 3)
        order = np.argsort(np.abs(leans))
        signs = np.where(leans[order] < 0, -1.0, 1.0)

        fractions, exponents = np.frexp(rows.errors[:, order][:, :, order] * np.outer(signs, signs))
        errors = np.ldexp(np.round(fractions / _GRAIN) * _GRAIN, exponents)
        errors *= 1 + 2 * rows.width * _GRAIN * np.eye(rows.width)  # so none becomes indefinite
        turned = replace(rows, values=values[:, order] * signs + 0.0, errors=errors + 0.0)
        return cls(turned.merged(), np.eye(rows.width)[:, order] * signs)

    def standard(self, smoothing: JointSmoothing, atoms: Atoms) -> tuple[JointSmoothing, Atoms]:
        """These, from the canonical columns back to the standard ones."""
        turn = self.turn
        kernel, price = (turn @ each @ turn.T for each in (smoothing.kernel, smoothing.price))
        smoothing = replace(smoothing, kernel=kernel, centre=turn @ smoothing.centre, price=price)
        return smoothing, Atoms(atoms.places @ turn.T, atoms.masses)
