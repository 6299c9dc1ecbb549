"""Turn whatever the caller has into floats, or say which rows are wrong and why."""

import math
import operator
import re
import reprlib
from collections.abc import Iterable
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.lib import NumpyVersion

from deconv_cvx._input.tags import bare
from deconv_cvx._input.units import Unit, unit_of
from deconv_cvx._limits import MAX_ERRORS, MAX_ROWS
from deconv_cvx._types import Floats, Mask

_ROWS_SHOWN = 5
_PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WITH_COMMA = re.compile(r"[-+]?[0-9. ]*,[0-9,.]+([eE][-+]?[0-9]+)?")


def name_rows(bad: Mask) -> str:
    """'row 3' or 'rows 3, 8 and 12 more', counting from zero."""
    rows = np.flatnonzero(bad.any(axis=1) if bad.ndim > 1 else bad)
    text = ", ".join(map(str, rows[:_ROWS_SHOWN]))
    more = f" and {len(rows) - _ROWS_SHOWN:,} more" if len(rows) > _ROWS_SHOWN else ""
    return f"row{'s' if len(rows) > 1 else ''} {text}{more}"


def refuse_rows(bad: Mask, name: str, cause: str, remedy: str) -> None:
    if bad.any():
        raise ValueError(f"{name} {cause} at {name_rows(bad)} (counting from 0); {remedy}.")


def omits_missing(nan_policy: object) -> bool:
    return one_of(nan_policy, "nan_policy", ("raise", "omit")) == "omit"


def refuse_missing(missing: Mask, name: str) -> None:
    remedy = 'fill them in, or pass nan_policy="omit" to leave those rows out'
    refuse_rows(missing, name, "has missing values (NaN, blank or masked)", remedy)


def one_of(value: object, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value


def listed(items: Any, name: str) -> list[Any]:
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise TypeError(f"{name} must be a list, not {items!r}; put it in square brackets.")
    items = list(items)
    if not items:
        raise ValueError(f"{name} is empty; list at least one.")
    return items


def positive_number(value: Any, name: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a positive number, not {reprlib.repr(value)}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value}.")
    return float(value)


def whole_number(value: Any, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {reprlib.repr(value)}.")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be between {least} and the limit of {most:,}, not {value}.")
    return int(value)


def probability(value: object, name: str) -> float:
    number = positive_number(value, name)
    if number >= 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95, not {number}.")
    return number


def outer_share(confidence: Any) -> Floats:
    """What lies beyond each end of an equal-tailed interval."""
    share = as_floats(confidence, "confidence")
    if ((share < 0) | (share > 1)).any():
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {share}.")
    return (1 - share) / 2


def generator(rng: Any, random_state: Any = None) -> np.random.Generator:
    if rng is not None and random_state is not None:
        raise TypeError("rng and random_state mean the same; pass only one of them.")
    source = random_state if rng is None else rng
    if isinstance(source, np.random.RandomState) and NumpyVersion(np.__version__) < "2.2.0":
        source = source.randint(2**31 - 1, size=4)  # which that numpy cannot wrap
    return np.random.default_rng(source)


def as_column(
    values: Any,
    name: str,
    limit: int = MAX_ROWS,
    unit: Unit | None = None,
    **reading: Any,
) -> Floats:
    """A new, non-empty vector from a sequence or a one-column table, with NaN for missing."""
    array = as_floats(values, name, limit, unit, **reading)
    if array.size == 0:
        raise ValueError(f"{name} is empty; pass at least one value.")
    if array.ndim == 0 or array.size != len(array):
        hint = (
            "; for repeated readings, use from_replicates(table), or "
            "from_replicates(values, subjects=ids) in long format"
            if array.ndim == 2
            else ""
        )
        raise ValueError(
            f"{name} has shape {array.shape}, but must be a single column of numbers{hint}."
        )
    return array.ravel()


def as_floats(
    values: Any,
    name: str,
    limit: int = MAX_ROWS,
    unit: Unit | None = None,
    flags: bool = False,
    **conversion: Any,
) -> Floats:
    """A new array of any shape, with NaN for missing values.

    Values that carry a unit are converted to `unit`, with the options of `Unit.converted`.
    With `flags`, booleans count as 0 and 1.
    """
    _check_size(values, name, limit)
    if _holds_containers(values):
        unit = unit or first_unit(values)
        values = [as_floats(part, name, limit, unit, flags, **conversion) for part in values]
    numbers, mask = bare(values)
    array = _plain(numbers, name, limit, flags)
    if mask is not None:
        array[mask] = np.nan
    own = unit_of(values)
    return own.converted(array, unit, name, **conversion) if own else array


def first_unit(*arguments: Any) -> Unit | None:
    """The unit of the first argument, or of the first item of a list, that has one."""
    units = (first_unit(*a) if _holds_containers(a) else unit_of(a) for a in arguments)
    return next(filter(None, units), None)


def _holds_containers(values: Any) -> bool:
    """Whether this is a list whose items might have masks or units, which numpy would drop."""
    if not isinstance(values, list | tuple):
        return False
    kinds = set(map(type, values))
    if kinds & {list, tuple}:
        return any(map(_holds_containers, values))
    homes = {kind.__module__.partition(".")[0] for kind in kinds}
    return bool(homes & {"astropy", "pint", "xarray"}) or np.ma.MaskedArray in kinds


def _plain(values: Any, name: str, limit: int, flags: bool) -> Floats:
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length; pad them with NaN.") from None
    _check_size(array, name, limit)
    if array.dtype.kind in "OUST":
        return _from_objects(np.asarray(values, dtype=object), name, flags)
    if array.dtype.kind not in "iuf" + "b" * flags:
        how = ", as in durations / np.timedelta64(1, 'D')" * (array.dtype.kind == "m")
        raise TypeError(f"{name} holds {array.dtype} values; convert them to real numbers{how}.")
    if array.dtype.kind in "iu":
        huge = np.atleast_1d((array > 2**53) | (array < -(2**53)))
        refuse_rows(huge, name, "has integers that a float would round", "subtract an offset")
    return array.astype(float)


def _check_size(values: Any, name: str, limit: int) -> None:
    size = math.prod(values.shape) if hasattr(values, "shape") else operator.length_hint(values, 1)
    if size > limit:
        remedy = "pass a random subsample" if limit >= MAX_ERRORS else "give fewer"
        if limit == MAX_ROWS:
            remedy += ", or count the observations in bins and pass Intervals with weights"
        raise ValueError(f"{name} has {size:,} values, past the limit of {limit:,}; {remedy}.")


def _from_objects(cells: Any, name: str, flags: bool) -> Floats:
    flat = [_as_number(cell, flags) for cell in cells.flat]
    bad = np.array([number is None for number in flat], dtype=bool)
    if not bad.any():
        return np.array(flat, dtype=float).reshape(cells.shape)
    # One stray cell makes pandas read its whole column as text, so that is the cell to name.
    stray = bad & np.array([not _spells_number(cell) for cell in cells.flat])
    named = stray if stray.any() else bad
    first = cells.flat[named.argmax()]
    where = f" at {name_rows(named.reshape(cells.shape))} (counting from 0)" if cells.ndim else ""
    if isinstance(first, str):
        raise TypeError(
            f"{name} holds text{where}: {reprlib.repr(str(first))} {_diagnosis(first)}."
        )
    raise TypeError(
        f"{name} holds a {type(first).__name__}{where}; pass a list, array or column of numbers."
    )


def _as_number(cell: object, flags: bool) -> float | None:
    # pandas is not a dependency, so its missing value is known by name.
    if cell is None or cell is np.ma.masked or type(cell).__name__ == "NAType":
        return math.nan
    if isinstance(cell, bool | np.bool_):
        return float(cell) if flags else None
    return float(cell) if isinstance(cell, Real | Decimal) else None


def _spells_number(cell: object) -> bool:
    return isinstance(cell, str) and bool(_PLAIN_NUMBER.fullmatch(cell.strip()))


def _diagnosis(text: str) -> str:
    if _spells_number(text):
        return "is a number stored as text; convert the column with pandas.to_numeric"
    if not text.strip():
        return "is a blank cell; convert the column with pandas.to_numeric(..., errors='coerce')"
    if _WITH_COMMA.fullmatch(text.strip()):
        return (
            "has a decimal comma or a thousands separator; read the file with "
            "pandas.read_csv(..., decimal=',') or thousands=','"
        )
    if text.strip()[0] in "<>≤≥":
        return "is a censored value; pass its limits as Intervals(low, high)"
    return "is not a number; correct it, or name it in read_csv's na_values"
