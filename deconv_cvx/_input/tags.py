"""What a container says beyond its numbers: a mask, row labels and a unit.

pandas, xarray, astropy and pint are not dependencies, so their objects are known by their looks.
"""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from deconv_cvx._storage import stored


@stored("Unit")
@dataclass(frozen=True)
class Unit:
    """A unit by name, so that a stored fit opens without the `library` that knows it."""

    name: str
    library: str

    def conversion(self, target: "Unit", name: str, *, difference: bool) -> tuple[float, float]:
        """The factor and the offset that take the argument `name` to the `target` unit."""
        # An error in magnitudes suits values in any system of them, such as mag(AB).
        if self.name == target.name or (difference and target.name.startswith(f"{self.name}(")):
            return 1.0, 0.0
        for library in dict.fromkeys([self.library, target.library]):
            for to in target.name, f"delta_{target.name}":
                if (probe := _converted(library, self.name, to)) is not None:
                    zero, one, two = probe
                    if np.isclose(two - one, one - zero, atol=0):
                        return float(one - zero), 0.0 if difference else float(zero)
        raise ValueError(
            f"{name} is in {self.name}, which could not be converted to {target.name}, the unit of "
            f"the data; express it in {target.name}, or pass plain numbers in that unit."
        )


def _converted(library: str, source: str, target: str) -> Any:
    probe = np.arange(3.0)
    try:
        if library == "astropy":
            return import_module("astropy.units").Unit(source).to(target, probe)
        if library == "pint":
            return import_module("pint").Quantity(probe, source).m_as(target)
    except (ValueError, TypeError, AttributeError):
        pass
    return None


def unit_of(values: Any) -> Unit | None:
    if hasattr(values, "dims") and hasattr(values, "attrs"):  # xarray
        text = values.attrs.get("units")
        return unit_of(getattr(values, "data", None)) or (Unit(str(text), "") if text else None)
    for owner in values, getattr(values, "dtype", None):
        for attribute in "unit", "units":
            unit = getattr(owner, attribute, None)
            library = type(unit).__module__.partition(".")[0]
            if library in ("astropy", "pint", "unyt"):
                return Unit(format(unit, "D") if library == "pint" else str(unit), library)
    return None


def bare(values: Any) -> tuple[Any, Any]:
    """The numbers without their unit, and their mask or None."""
    if hasattr(values, "dims") and unit_of(getattr(values, "data", None)):
        values = values.data
    if type(values).__module__.partition(".")[0] == "pint":
        values = values.magnitude
    if isinstance(values, np.ma.MaskedArray):
        return values.filled(0), np.ma.getmaskarray(values)
    if hasattr(type(values), "unmasked"):
        return np.where(values.mask, 0, np.asarray(values.unmasked)), np.asarray(values.mask)
    return values, None


def only_column(values: Any) -> Any:
    """The column of a data frame that has just one; or else the values as they are."""
    single = hasattr(values, "columns") and hasattr(values, "iloc") and values.shape[1:] == (1,)
    return values.iloc[:, 0] if single else values


def labels_of(values: Any) -> Any:
    """The row labels of a Series, DataFrame or DataArray, as an array; or else None."""
    index = None
    if hasattr(values, "iloc"):
        index = values.index
    elif hasattr(values, "indexes") and getattr(values, "dims", None):
        index = values.indexes.get(values.dims[0])
    return None if index is None else np.array(index)


def check_aligned(labels: dict[str, Any]) -> None:
    """Refuse arguments that have the same labels in different orders."""
    known = [(name, each) for name, each in labels.items() if each is not None]
    for k, (name, mine) in enumerate(known):
        for other, theirs in known[:k]:
            if len(mine) == len(theirs) and _reordered(mine, theirs):
                raise ValueError(
                    f"{name} has the same labels as {other} in another order, but rows are paired "
                    "by position. Align them first, with .reindex_like(...) or by taking both "
                    "from one table; or pass .to_numpy() to pair them by position."
                )


def _reordered(first: Any, second: Any) -> bool:
    if first.dtype.kind != second.dtype.kind or first.dtype.kind not in "iuMm":
        # As text, mixed labels can be sorted, and a missing label equals itself.
        first, second = (
            np.array([repr(float(v) if isinstance(v, int) else v) for v in each.tolist()])
            for each in (first, second)
        )
    return not np.array_equal(first, second) and np.array_equal(np.sort(first), np.sort(second))
