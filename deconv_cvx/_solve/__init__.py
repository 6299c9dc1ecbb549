"""Solve: a finite problem in, coefficients and multipliers out."""

from collections.abc import Mapping
from typing import Any

from deconv_cvx._input.arguments import positive_number, whole_number
from deconv_cvx._solve.conic import Conic, exponential_cone_solvers
from deconv_cvx._solve.newton import Newton
from deconv_cvx._solve.solution import Solver


def available() -> list[str]:
    return [*exponential_cone_solvers(), "newton"]


def solver_named(name: object, options: Mapping[str, Any] | None = None) -> Solver:
    if not isinstance(name, str):
        raise TypeError(f'solver must be a name such as "clarabel" or "newton", not {name!r}.')
    if options is not None and not isinstance(options, Mapping):
        raise TypeError(f"solver_options must be a dict of the solver's settings, not {options!r}.")
    options = dict(options or {})
    if name.lower() == "newton":
        return _newton(options)
    if name.lower() != "clarabel" and name.lower() not in available():
        raise ValueError(
            f"solver {name!r} is not installed, or has no exponential cone; use one of: "
            f"{', '.join(available())}."
        )
    return Conic(name.lower(), options)


def _newton(options: dict[str, Any]) -> Newton:
    unknown = options.keys() - {"tol", "max_iter"}
    if unknown:
        raise ValueError(f"solver_options has {unknown}, but newton takes only tol and max_iter.")
    tol = positive_number(options.get("tol", Newton.tol), "solver_options['tol']")
    steps = whole_number(
        options.get("max_iter", Newton.max_iter), "solver_options['max_iter']", 1, 10**6
    )
    return Newton(tol, steps)
