"""The verdict on a joint fit."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from deconv_cvx._joint.bumps import Bumps
from deconv_cvx._joint.exchange import Atoms
from deconv_cvx._joint.proof import Supremum, supremum
from deconv_cvx._joint.rows import Rows
from deconv_cvx._joint.smoothing import JointSmoothing
from deconv_cvx._storage import stored

# With more columns, there are too many boxes to bound.
MOST_PROVED = 3
# The proof's own slack may be this share of the tolerance.
_PROOF = 0.4
# For each row, rounding leaves nothing finer than this to prove.
_FINEST = 1e-11


@stored("JointCertificate", eq=True)
class JointCertificate:
    """What has been proved about a joint fit at its smoothing, in floating-point arithmetic.

    J is minus the log-likelihood, plus any price of the atoms that `JointSmoothing` states.

    Attributes
    ----------
    certified : bool
        Whether ``gap <= tol`` was proved. It is never true with more than three columns.
    objective : float
        The fit's J.
    lower_bound : float
        No distribution of the atoms has a smaller J. With more than three columns it is -inf.
    gap : float
        ``objective - lower_bound``.
    searched_gap : float
        What the gap would be if the best atom that a search found were the best of all. A search
        can miss one, so this proves nothing.
    tol : float
        The gap that was asked for.
    """

    certified: bool
    objective: float
    lower_bound: float
    gap: float
    searched_gap: float
    tol: float

    def __str__(self) -> str:
        if np.isfinite(self.gap):
            verdict = "certified" if self.certified else "not certified"
            return (
                f"{verdict}: J = {self.objective:.6f}, lower bound {self.lower_bound:.6f}\n"
                f"gap {self.gap:.1e} (tol {self.tol:.1e}), over every mixing distribution at this "
                "smoothing"
            )
        found = "no better atom was" if self.searched_gap <= self.tol else "a better atom was"
        return (
            f"not certified: J = {self.objective:.6f}, with no lower bound\n"
            f"{found} found: the best would gain at most {self.searched_gap:.1e} "
            f"(tol {self.tol:.1e}), but a search is no proof"
        )

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def log_likelihood_of(rows: Rows, smoothing: JointSmoothing, mixing: Atoms) -> float:
    bumps = Bumps.of(rows, smoothing.kernel)
    return float(rows.weights @ bumps.log_likelihoods(mixing.places, mixing.masses))


def penalty_of(rows: Rows, smoothing: JointSmoothing, mixing: Atoms) -> float:
    """The penalty in J of the distribution G itself, whose masses have no price in them."""
    price = special.logsumexp(smoothing._costs(mixing.places), b=mixing.masses)
    return float(rows.count * price)


def lower_bound(bumps: Bumps, atoms: Atoms, tol: float) -> tuple[float, Supremum]:
    """Lindsay's (1983) bound on J, which holds whatever atoms it is made from; and its proof.

    For any positive tᵢ, Jensen's inequality gives J ≥ -Σ cᵢ log tᵢ - n log sup D.
    """
    log_likelihoods = bumps.log_likelihoods(atoms.places, atoms.masses)
    heights = bumps.log_heights - log_likelihoods + np.log(bumps.weights / bumps.count)
    accuracy = max(_PROOF * tol / bumps.count, _FINEST)
    proof = supremum(replace(bumps, log_heights=heights), accuracy)
    return float(-bumps.weights @ log_likelihoods - bumps.count * np.log(proof.most)), proof
