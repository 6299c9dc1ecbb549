"""A fit as JSON text. docs/report.md states the format, which every later release must read."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from deconv_cvx._certificate.verdict import least_value
from deconv_cvx._data.reading import Precedent
from deconv_cvx._data.truncation import Truncation
from deconv_cvx._distribution.density import Density
from deconv_cvx._inference.posterior import Allowance
from deconv_cvx._input.units import Unit
from deconv_cvx._kernels.base import Limits
from deconv_cvx._limits import MAX_JSON_CHARACTERS, MAX_POINT_MASSES
from deconv_cvx._noise.standard_errors import Variances
from deconv_cvx._outer.estimate import SCORES, Estimate
from deconv_cvx._types import Floats, frozen

NAME, VERSION = "deconv_cvx.fit", 1
# A density's mass may miss 1 by this, and it may dip below 0 by this share of its peak.
_ROUNDING = 1e-8
_LONGEST_NAME = 200
# The variances of a fit have under 200 masses, whose logarithms are those of finite numbers.
_MOST_VARIANCES, _LARGEST_LOG = 1000, 800
# No fit has a number beyond this, whose powers would overflow.
_LARGEST = 1e100
_Part = TypeVar("_Part")


class Contents(NamedTuple):
    """What the text holds. The `limits` are those of the support as it was given."""

    density: Density
    limits: Limits
    allowance: Allowance | None
    parameters: tuple[tuple[str, Estimate], ...]
    precedent: Precedent


def text_of(contents: Contents) -> str:
    density, limits, allowance, parameters, precedent = contents
    fault = _fault_of(density)
    if fault:
        raise ValueError(
            f"to_json needs a distribution, but this fit {fault}; fit again with the default "
            "constraints and solver."
        )
    variances = precedent.variances
    fields = {
        "format": NAME,
        "version": VERSION,
        "unit": _unit_fields(density._unit),
        "support": _with_nulls(limits),
        "point_masses": [list(pair) for pair in density._masses],
        "tails": allowance
        and {"share": allowance.share, "centre": allowance.centre, "spread": allowance.spread},
        "truncation": _truncation_fields(precedent),
        "parameters": {
            name: {"value": each.value, "se": each.se, "limits": _with_nulls(each._limits)}
            for name, each in parameters
        },
        "variances": variances
        and {"logs": variances.logs.tolist(), "masses": variances.masses.tolist()},
        "knots": density._knots.tolist(),
        "coefficients": density._coefficients.tolist(),
    }
    text = json.dumps(fields, separators=(",", ":"), allow_nan=False)
    if len(text) > MAX_JSON_CHARACTERS:
        raise ValueError(
            f"to_json would write {len(text):,} characters, past the limit of "
            f'{MAX_JSON_CHARACTERS:,}; fit with penalty="adaptive", which needs fewer knots.'
        )
    return text


def _with_nulls(values: Any) -> list[float | None]:
    """JSON has no infinity."""
    return [float(each) if np.isfinite(each) else None for each in values]


def _unit_fields(unit: Unit | None) -> dict[str, Any] | None:
    if unit is None:
        return None
    return {"name": unit.name, "library": unit.library, "exposure": _unit_fields(unit.exposure)}


def _truncation_fields(precedent: Precedent) -> dict[str, Any]:
    rule = precedent.limits
    limits = rule and {
        "ends": _with_nulls([rule.low, rule.high]),
        "outside": rule.outside,
        "otherwise": rule.otherwise,
    }
    return {"limits": limits, "by_row": precedent.by_row, "by_chance": precedent.by_chance}


def contents_of(text: Any) -> Contents:
    fields = _parsed(text)
    if not isinstance(fields, dict) or fields.get("format") != NAME:
        raise ValueError(
            f'text is JSON, but its "format" is not "{NAME}"; pass what Fit.to_json() returned.'
        )
    root = _Field(fields, "")
    version = root["version"].of_type(int, "a whole number")
    if version > VERSION:
        raise ValueError(
            f"text is in version {version} of the format, but this release reads up to version "
            f"{VERSION}; upgrade deconv_cvx."
        )
    root["version"].require(version >= 1, "at least 1")
    density = _density(root)
    limits = root["support"].ends()
    low, high = density._knots[[0, -1]]
    root["support"].require(limits[0] <= low and high <= limits[1], "wide enough for the knots")
    allowance = root["tails"].optional(lambda field: _allowance(field, limits))
    names = root["parameters"].of_type(dict, "an object")
    parameters = tuple((name, _estimate(root["parameters"][name])) for name in names)
    return Contents(density, limits, allowance, parameters, _precedent(root, density._unit))


def _parsed(text: Any) -> Any:
    if not isinstance(text, str | bytes | bytearray):
        raise TypeError(
            f"text must be a string, not a {type(text).__name__}; for a file, pass "
            "Path(name).read_text()."
        )
    if len(text) > MAX_JSON_CHARACTERS:
        raise ValueError(
            f"text has {len(text):,} characters, past the limit of {MAX_JSON_CHARACTERS:,}, so "
            "Fit.to_json() did not write it; check that it is the right file."
        )
    try:
        # Some editors begin a file with a byte order mark.
        return json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"text is not valid JSON ({error}). Pass all that Fit.to_json() returned, and the "
            "contents of a file in place of its name."
        ) from None


@dataclass(frozen=True)
class _Field:
    """A value in the text, which is not yet trusted, and the `path` to it."""

    value: Any
    path: str

    def __getitem__(self, name: str) -> "_Field":
        members = self.of_type(dict, "an object")
        member = _Field(members.get(name), f"{self.path}.{name}".removeprefix("."))
        member.require(name in members, "present")
        return member

    def require(self, holds: Any, what: str) -> None:
        if not holds:
            raise _damaged(f'"{self.path[:_LONGEST_NAME]}" must be {what}')

    def of_type(self, kind: type, what: str) -> Any:
        self.require(type(self.value) is kind, what)
        return self.value

    def optional(self, read: Callable[["_Field"], _Part]) -> _Part | None:
        return None if self.value is None else read(self)

    def flag(self) -> bool:
        return bool(self.of_type(bool, "true or false"))

    def name(self) -> str:
        self.require(len(self.of_type(str, "text")) <= _LONGEST_NAME, "a short name")
        return str(self.value)

    def number(self, low: float = -_LARGEST, high: float = _LARGEST) -> float:
        self.require(_is_number(self.value), "a finite number")
        self.require(low <= self.value <= high, f"from {low:g} to {high:g}")
        return float(self.value)

    def numbers(self, size: int | None = None, nulls: Any = None) -> Floats:
        """If `nulls` are given, a null stands for the one in its place."""
        values = self.of_type(list, "a list")
        self.require(size in (None, len(values)), f"a list of {size}")
        allowed = (_is_number(x) or (x is None and nulls is not None) for x in values)
        self.require(all(allowed), "a list of finite numbers")
        found = np.array(values, dtype=float)
        return frozen(found if nulls is None else np.where(np.isnan(found), nulls, found))

    def ends(self) -> Limits:
        low, high = self.numbers(2, [-np.inf, np.inf]).tolist()
        self.require(low <= high, "in rising order")
        return low, high


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= _LARGEST


def _damaged(cause: str) -> ValueError:
    return ValueError(f"text is damaged: {cause}. Write it again with Fit.to_json().")


def _density(root: _Field) -> Density:
    knots = root["knots"].numbers()
    in_order = len(knots) >= 8 and (np.diff(knots) >= 0).all() and knots[0] < knots[-1]
    root["knots"].require(in_order, "at least 8 numbers in rising order")
    starts_fourfold = knots[0] == knots[3]
    ends_fourfold = knots[-4] == knots[-1]
    never_fivefold = (knots[4:] > knots[:-4]).all()
    clamped = starts_fourfold and ends_fourfold and never_fivefold
    root["knots"].require(clamped, "fourfold at each end, and no more than that anywhere")
    coefficients = root["coefficients"].numbers(len(knots) - 4)

    listed = root["point_masses"]
    pairs = listed.of_type(list, "a list")
    listed.require(len(pairs) <= MAX_POINT_MASSES, f"at most {MAX_POINT_MASSES} pairs")
    places, shares = np.reshape([_Field(k, listed.path).numbers(2) for k in pairs], (-1, 2)).T
    listed.require((np.diff(places) > 0).all(), "in rising order of their places")
    listed.require((shares >= 0).all(), "shares that are not negative")
    masses = tuple(zip(places.tolist(), shares.tolist(), strict=True))

    density = Density(knots, coefficients, _unit=root["unit"].optional(_unit), _masses=masses)
    fault = _fault_of(density)
    if fault:
        raise _damaged(f"its distribution {fault}")
    return density


@np.errstate(all="ignore")
def _fault_of(density: Density) -> str | None:
    pieces = density._pieces
    mass = pieces.total()
    if not abs(mass - 1) <= _ROUNDING:
        return f"has a total probability of {mass:.10g}"
    least = least_value(density.spline)
    if not least >= -_ROUNDING * np.abs(density._coefficients).max():
        return f"dips to {least:.2g}"
    return None


def _unit(field: _Field) -> Unit:
    def plain(field: _Field) -> Unit:
        return Unit(field["name"].name(), field["library"].name())

    unit = plain(field)
    return Unit(unit.name, unit.library, field["exposure"].optional(plain))


def _allowance(field: _Field, limits: Limits) -> Allowance:
    share, spread = field["share"].number(0, 1), field["spread"].number(1 / _LARGEST)
    return Allowance(share, field["centre"].number(*limits), spread, limits)


def _estimate(field: _Field) -> Estimate:
    limits = field["limits"].numbers(len(SCORES), np.copysign(np.inf, SCORES))
    return Estimate(field["value"].number(), field["se"].number(0), limits)


def _precedent(root: _Field, unit: Unit | None) -> Precedent:
    truncation = root["truncation"]
    return Precedent(
        unit,
        root["variances"].optional(_variances),
        truncation["limits"].optional(_limits),
        truncation["by_row"].flag(),
        truncation["by_chance"].flag(),
    )


def _limits(field: _Field) -> Truncation:
    outside, otherwise = field["outside"].flag(), field["otherwise"].number(0, 1)
    return Truncation(*field["ends"].ends(), outside=outside, otherwise=otherwise)


def _variances(field: _Field) -> Variances:
    logs = field["logs"].numbers()
    usual = 0 < len(logs) <= _MOST_VARIANCES and np.abs(logs).max() < _LARGEST_LOG
    field["logs"].require(usual, "the logarithms of some standard errors")
    masses = field["masses"].numbers(len(logs))
    field["masses"].require(masses.min() >= 0 and masses.any(), "shares that are not negative")
    return Variances(logs, masses)
