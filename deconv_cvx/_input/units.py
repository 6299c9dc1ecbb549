"""Units, and conversions between them.

astropy, pint and xarray are not dependencies, so their objects are known by their looks.
"""

from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._exceptions import warn
from deconv_cvx._numerics.sums import midpoints
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats

# What a conversion may round, against the size of its terms. A zero point costs the factor digits.
_SCALED, _SHIFTED = 1e-15, 1e-12
# A number that someone wrote has no more digits than this.
_WRITTEN_DIGITS = 10


@stored("Unit", eq=True)
class Unit:
    """A unit by name, so that a stored fit opens without the `library` that knows it.

    A rate remembers the `exposure` that it is over.
    """

    name: str
    library: str
    exposure: "Unit | None" = None

    @property
    def is_number(self) -> bool:
        return self.name in ("", "1", "dimensionless", "fraction")

    def per(self, other: "Unit") -> "Unit":
        if other.is_number:
            return self
        above = "1" if self.is_number else self.name
        library = other.library or self.library
        name = f"{above} / {other.name if other.name.isalpha() else f'({other.name})'}"
        if library == "astropy":  # which cannot read nested quotients
            units = import_module("astropy.units")
            with suppress(ValueError):
                name = str(units.Unit(above) / units.Unit(other.name))
        return Unit(name, library, other)

    def converted(
        self,
        values: Floats,
        target: "Unit | None",
        name: str,
        *,
        difference: bool = False,
        anchors: ArrayLike = (),
    ) -> Floats:
        """A value that only rounding parts from an anchor, or from a short decimal, is put on it.

        Otherwise 68 °F would miss a point mass or a limit at 20 °C.
        """
        self.warn_if_dropped(target, name)
        factor, offset = self.conversion(target or self, name, difference=difference)
        if (factor, offset) == (1, 0):
            return values
        with np.errstate(all="ignore"):
            exact = values * factor + offset
            size = np.abs(values * factor) + abs(offset)
            slack = size * (_SHIFTED if offset else _SCALED)
            result = exact
            for near in _shortened(exact, size), _nearest(exact, anchors):
                result = np.where(np.abs(near - exact) <= slack, near, result)
        return np.where(np.isfinite(exact), result, exact)

    def warn_if_dropped(self, target: "Unit | None", name: str) -> None:
        if target is None and not self.is_number:
            warn(
                f"{name} is in {self.name}, but the data have no unit, so it is read as a plain "
                "number. Give y its unit, or pass plain numbers on the scale of y."
            )

    def conversion(self, target: "Unit", name: str, *, difference: bool) -> tuple[float, float]:
        """The factor and the offset that take the argument `name` to the `target` unit."""
        if self.is_number and target.is_number:
            return 1.0, 0.0
        # An error in magnitudes suits values in any system of them, such as mag(AB).
        if self.name == target.name or (difference and target.name.startswith(f"{self.name}(")):
            return 1.0, 0.0
        for library in dict.fromkeys([self.library, target.library]):
            for to in target.name, f"delta_{target.name}":
                probe = _converted(library, self.name, to)
                if probe is not None:
                    zero, one, two = probe
                    if np.isclose(two - one, one - zero, atol=0):
                        return float(one - zero), 0.0 if difference else float(zero)
        wanted = "a pure number" if target.is_number else target.name
        raise ValueError(
            f"{name} is in {self.name or 'no unit'}, which could not be converted to {wanted}, the "
            f"unit of the data; express it in {wanted}, or pass plain numbers in that unit."
        )


NUMBER = Unit("", "")


def _shortened(values: Floats, size: Floats) -> Floats:
    """As numpy's round, with decimals for each value. Only positive powers of ten are exact."""
    decimals = _WRITTEN_DIGITS - np.ceil(np.log10(size))
    up = 10 ** np.maximum(decimals, 0)
    down = 10 ** np.maximum(-decimals, 0)
    return np.round(values * up / down) / up * down + 0.0


def _nearest(values: Floats, anchors: ArrayLike) -> Floats:
    places = np.asarray(anchors, dtype=float)
    places = np.unique(places[np.isfinite(places)])
    if not len(places):
        return np.full(np.shape(values), np.nan)
    return places[np.searchsorted(midpoints(places), values)]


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


def stretch_to(target: Unit | None, source: Unit | None, name: str) -> float:
    """What multiplies a difference, such as an error, to take it from one unit to another."""
    return source.conversion(target, name, difference=True)[0] if source and target else 1.0
