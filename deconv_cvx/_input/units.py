"""Units, and conversions between them.

astropy, pint and xarray are not dependencies, so their objects are known by their looks.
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
