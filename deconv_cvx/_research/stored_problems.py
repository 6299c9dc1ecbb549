"""A `Formulation` as plain arrays and back, which outlive any release of cvxpy or scipy.

Formats 2 to 4 held cvxpy's objects instead. The matrices are then read off their expressions.
"""

import sys
import weakref
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import sparse

from deconv_cvx._model.basis import Basis
from deconv_cvx._model.mesh import Mesh
from deconv_cvx._solve.conic import Matrices
from deconv_cvx._storage import fields_of
from deconv_cvx._types import set_fields

_SPARSE = "likelihood", "curvature", "positivity"
_WHY_UNREADABLE = (
    "This Formulation was stored by deconv_cvx 0.4 or earlier, so it holds objects of the cvxpy "
    "and scipy of that time, which those installed now cannot read ({}). Call formulate again, or "
    "open it with this deconv_cvx beside the older cvxpy and scipy, and store it afresh."
)


def plain_fields(formulation: dict[str, Any], matrices: Matrices) -> dict[str, Any]:
    """What is stored, from the attributes of a `Formulation`."""
    arrays = fields_of(matrices)
    for name in _SPARSE:
        matrix = arrays[name]
        arrays[name] = matrix.data, matrix.indices, matrix.indptr, matrix.shape
    basis = formulation["_basis"]
    return {
        **{name: formulation[name] for name in ("lam", "penalty", "shape", "_unit")},
        "matrices": arrays,
        "mesh": fields_of(basis.mesh) | {"knots": basis.knots},
        "values": _values_of(formulation["problem"], formulation["coefficients"]),
    }


def matrices_of(arrays: dict[str, Any]) -> Matrices:
    matrices = dict(arrays)
    for name in _SPARSE:
        *parts, shape = arrays[name]
        matrices[name] = sparse.csr_array(tuple(parts), shape=shape)
    return Matrices(**matrices)


def basis_of(fields: dict[str, Any]) -> Basis:
    """On the stored knots, as a later release might double other ones."""
    mesh = Mesh(fields["breaks"], fields["inside"], fields["domain"], fields["penalty"])
    return Basis(set_fields(mesh, knots=fields["knots"]))


def _values_of(problem: Any, variable: Any) -> dict[str, Any]:
    """What solves have left. The last may have been of another problem in the same variable."""
    solution = problem.solution
    return {
        "status": problem.status,
        "objective": problem.value,
        "solution": solution and solution.primal_vars.get(variable.id),
        "current": variable.value,
        "duals": [constraint.dual_value for constraint in problem.constraints],
    }


def assign_values(problem: Any, values: dict[str, Any]) -> None:
    """Leave a newly posed problem as those solves left the stored one."""
    from cvxpy.reductions.solution import Solution

    (variable,) = problem.variables()
    if values["status"] is not None:
        primal = {variable.id: values["solution"]}
        with np.errstate(all="ignore"):  # cvxpy evaluates the logs, even outside their domain
            problem.unpack(Solution(values["status"], values["objective"], primal, {}, {}))
    variable.value = values["current"]
    for constraint, dual in zip(problem.constraints, values["duals"], strict=True):
        if dual is not None:
            constraint.save_dual_value(dual)


def from_cvxpy(state: dict[str, Any]) -> dict[str, Any]:
    """What is stored today, from the attributes that formats 2 to 4 held."""
    _MissingModules.stop()
    try:
        return plain_fields(state, _read_matrices(state))
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(_WHY_UNREADABLE.format(error)) from error


def _read_matrices(state: dict[str, Any]) -> Matrices:
    """Each constant has kept its place in the expressions of `pose`."""
    size = state["_basis"].size
    weights, likelihood, constant = _constants(state["log_likelihood"])
    curvature, *_ = _constants(state["roughness"])
    unit_mass, *positive = state["problem"].constraints
    mass, *_ = _constants(unit_mass)
    if np.size(mass) < size:  # format 2 summed the coefficients
        mass = np.ones(size)
    rows = [each for constraint in positive for each in _constants(constraint)]
    positivity = next(filter(sparse.issparse, rows), (0, size))
    return Matrices(
        likelihood=sparse.csr_array(likelihood),
        weights=np.ravel(weights),
        constant=float(constant),
        curvature=sparse.csr_array(curvature),
        mass=np.ravel(mass),
        positivity=sparse.csr_array(positivity),
    )


def _constants(expression: Any) -> Iterator[Any]:
    """Their values, from left to right."""
    import cvxpy as cp

    if isinstance(expression, cp.Constant):
        yield expression.value
    for argument in expression.args:
        yield from _constants(argument)


def explain_missing_modules(formulation: object) -> None:
    """Until this old pickle has been read or given up, word the error for a module that is gone.

    Python fails on such a name by itself, before it hands the library anything to read.
    """
    import cvxpy  # noqa: F401, as its own search for solvers must not meet the hook

    sys.meta_path.append(_MissingModules)
    weakref.finalize(formulation, _MissingModules.stop)


class _MissingModules:
    """The last import hook, which is asked only for a module that no other could find."""

    @staticmethod
    def find_spec(name: str, *_: Any) -> None:
        if name.startswith(("cvxpy.", "scipy.")):
            raise ModuleNotFoundError(_WHY_UNREADABLE.format(f"no module {name}"), name=name)

    @classmethod
    def stop(cls) -> None:
        with suppress(ValueError):  # it has stopped already
            sys.meta_path.remove(cls)
