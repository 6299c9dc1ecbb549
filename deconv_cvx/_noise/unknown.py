"""A noise or a truncation of which a few numbers are unknown."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.arguments import Function
from deconv_cvx._input.columns import Column, as_floats, first_unit, read_column, refuse_rows
from deconv_cvx._input.units import Unit
from deconv_cvx._kernels.base import Limits
from deconv_cvx._limits import MAX_UNKNOWNS
from deconv_cvx._noise.additive import VOID_SCALE, Distribution
from deconv_cvx._noise.base import Description, Noise
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, set_fields


@stored("Unknown")
class Unknown(Noise):
    """Stands for a `noise` or a `truncation` that has a few parameters to estimate.

    ``fit.parameters`` then holds an `Estimate` of each. Many cannot be identified, as any part of
    one normal noise can be moved into the density. That gives a wide interval and a `DataWarning`.

    Parameters
    ----------
    make : callable
        From the parameters, by name, to any noise or any `Truncation`, always of the same kind.
    **parameters : (float, float)
        The range of each, for up to 4. One above zero is searched on a logarithmic scale.

    Examples
    --------
    >>> import numpy as np, scipy.stats, deconv_cvx as dc
    >>> rng = np.random.default_rng(0)
    >>> se = rng.choice([0.1, 1.0], 1000)
    >>> y = rng.normal(rng.gamma(4, 0.5, 1000), 2 * se)
    >>> noise = dc.Unknown(lambda factor: scipy.stats.norm(scale=factor * se), factor=(0.5, 5))
    >>> low, high = dc.deconvolve(y, noise).parameters["factor"].interval()
    >>> print(1.7 < low < 2 < high < 2.3)
    True
    """

    _make: Function
    _ranges: dict[str, Limits]

    # Whether it adds a point mass at zero, which is taken to hold most of the rows.
    _null: ClassVar[bool] = False

    def __init__(self, make: Callable[..., Any], /, **parameters: tuple[float, float]) -> None:
        example = "Unknown(lambda sd: scipy.stats.norm(scale=sd), sd=(0.1, 2))"
        if not callable(make) or hasattr(make, "cdf"):
            raise TypeError(f"make must be a function, as in {example}, not {reprlib.repr(make)}.")
        if not parameters:
            raise ValueError(f"Unknown has no parameters; give each its range, as in {example}.")
        ranges = {name: _range(given, name) for name, given in parameters.items()}
        check_number(ranges)
        set_fields(self, _make=Function(make, "Unknown's make"), _ranges=ranges)

    def __repr__(self) -> str:
        ranges = (f"{name}=({low:g}, {high:g})" for name, (low, high) in self._ranges.items())
        return f"{type(self).__name__}({', '.join(ranges)})"

    def _at(self, values: Mapping[str, float]) -> Any:
        own = {name: values[name] for name in self._ranges}
        try:
            return self._make.call(**own)
        except Exception as error:
            raise ValueError(
                f"Unknown's make raised {type(error).__name__} ({error}) at {in_words(own)}. It "
                "must take each parameter by name, and work all over the ranges; mend it, or "
                "narrow them."
            ) from error

    def _described(self, y: Floats, unit: Unit | None, variances: Any) -> NoReturn:
        raise TypeError(
            f"noise is an {type(self).__name__}, whose parameters cannot be estimated here, as "
            "they would trade against what else is fitted. Estimate them with deconvolve, and pass "
            "the noise at the values in fit.parameters."
        )


def _range(given: Any, name: str) -> Limits:
    if first_unit(given):
        raise TypeError(f"{name} has a unit, which make would not see; attach it within make.")
    ends = as_floats(given, name)
    if ends.shape != (2,) or not (np.isfinite(ends).all() and ends[0] < ends[1]):
        raise ValueError(
            f"{name} must be a range (low, high) of finite numbers with low < high, not "
            f"{reprlib.repr(given)}; put anything that is known within make."
        )
    return float(ends[0]), float(ends[1])


def check_number(ranges: Mapping[str, Limits]) -> None:
    if len(ranges) > MAX_UNKNOWNS:
        raise ValueError(
            f"Unknown has {len(ranges)} parameters in all, past the limit of {MAX_UNKNOWNS}, as "
            "one column of data can seldom identify more; fix some within make."
        )


def in_words(values: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:.6g}" for name, value in values.items())


@stored("EmpiricalNull")
class EmpiricalNull(Unknown):
    """Normal noise of an unknown `shift` and `scale`, with a point mass at zero, for many tests.

    A null row is ``norm(shift, scale * se)``. It is assumed that most rows, about 80% or more, are
    null. Effects too weak to stand out from those are taken for a wider null.

    Parameters
    ----------
    se : float or array_like
        The stated standard error, or one for each row. It is 1 for z-values. `shift` has its unit.

    Examples
    --------
    >>> import numpy as np, deconv_cvx as dc
    >>> rng = np.random.default_rng(0)
    >>> z = rng.normal(0.3 + 5 * (rng.random(5000) < 0.05), 1.2)
    >>> [round(each.value, 1) for each in dc.deconvolve(z, dc.EmpiricalNull()).parameters.values()]
    [0.3, 1.2]
    """

    _null = True

    def __init__(self, se: ArrayLike = 1) -> None:
        column = read_column(se, "se", scalar=True)
        sizes = column.values
        refuse_rows(sizes <= 0, "se", "is not above 0", "correct it")
        finite = sizes[sizes < VOID_SCALE]
        if not finite.size:
            raise ValueError("se is missing or infinite in every row; pass 1 for z-values.")
        make = Function(_Shifted(column), "se")
        set_fields(self, _make=make, _ranges=null_ranges(float(np.median(finite))))


def null_ranges(width: float) -> dict[str, Limits]:
    """For a noise of this usual width. Their middle is the stated null."""
    return {"shift": (-3 * width, 3 * width), "scale": (0.2, 5.0)}


@stored("Shifted")
class _Shifted:
    """What `EmpiricalNull` makes its noise with."""

    se: Column

    def __call__(self, shift: float, scale: float) -> Noise:
        return _ShiftedNormal(self.se, shift, scale)

    @classmethod
    def _from_storage(cls, fields: dict[str, Any], version: int) -> dict[str, Any]:
        if version < 5:  # which held the caller's own container
            return {"se": read_column(fields["se"], "se", scalar=True)}
        return fields


@dataclass(frozen=True, eq=False)
class _ShiftedNormal(Noise):
    """A normal error whose mean is `shift`, in the unit of `se`, and whose sd is `scale * se`."""

    se: Column
    shift: float
    scale: float

    @property
    def _labelled(self) -> dict[str, Any]:
        return {"noise's se": self.se.labels}

    def _described(self, y: Floats, unit: Unit | None, variances: Any) -> Description:
        from scipy import stats

        loc = np.full_like(self.se.values, self.shift)
        sd = np.asarray(self.scale * self.se.values)
        own = self.se.unit
        if own:
            loc = own.converted(loc, unit or own, "noise's shift", difference=True)
            sd = own.converted(sd, unit or own, "noise's se", difference=True)
        return Distribution(stats.norm(loc, sd))._described(y, unit, variances)
