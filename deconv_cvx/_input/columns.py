"""Turn whatever the caller has into floats, or say which rows are wrong and why.

pandas, xarray, astropy and pint are not dependencies, so their objects are known by their looks.
"""

import math
import operator
import re
import reprlib
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from types import EllipsisType
from typing import Any

import numpy as np

from deconv_cvx._input.labels import check_aligned, labels_of, warn_if_misaligned
from deconv_cvx._input.units import Unit, unit_of
from deconv_cvx._limits import MAX_ERRORS, MAX_ROWS
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Mask

_ROWS_SHOWN = 5
_PLAIN_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WITH_COMMA = re.compile(r"[-+]?[0-9. ]*,[0-9,.]+([eE][-+]?[0-9]+)?")
# A rate in single precision, times its trials, is off by up to this share of the count.
_SINGLE, _MOST_OFF = 2e-7, 1e-3
# A difference of two counts may miss zero by this share of the largest.
_CANCELLED = 1e-14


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


def name_of(values: Any) -> str | None:
    """What a column of pandas, xarray or astropy is called."""
    column = only_column(values)
    attrs = getattr(column, "attrs", None)
    names = [attrs.get("long_name")] if isinstance(attrs, dict) else []
    names += [getattr(owner, "name", None) for owner in (column, getattr(column, "info", None))]
    return next((name for name in names if isinstance(name, str) and name.strip()), None)


def name_rows(bad: Mask) -> str:
    """'row 3' or 'rows 3, 8 and 12 more', counting from zero."""
    rows = np.flatnonzero(bad.any(axis=1) if np.ndim(bad) > 1 else bad)
    text = ", ".join(map(str, rows[:_ROWS_SHOWN]))
    more = f" and {len(rows) - _ROWS_SHOWN:,} more" if len(rows) > _ROWS_SHOWN else ""
    return f"row{'s' if len(rows) > 1 else ''} {text}{more}"


def refuse_rows(bad: Mask, name: str, cause: str, remedy: str) -> None:
    if bad.any():
        raise ValueError(f"{name} {cause} at {name_rows(bad)} (counting from 0); {remedy}.")


def refuse_missing(missing: Mask, name: str) -> None:
    remedy = 'fill them in, or pass nan_policy="omit" to leave those rows out'
    refuse_rows(missing, name, "has missing values (NaN, blank or masked)", remedy)


@stored("Column")
class Column:
    """One number or a read-only vector, with NaN for missing, and what its container said of it.

    For categories, `values` are positions in `levels`.
    """

    values: Floats
    unit: Unit | None = None
    labels: Any = None
    name: str | None = None
    levels: tuple[str, ...] | None = None


def read_column(
    given: Any,
    name: str,
    limit: int = MAX_ROWS,
    unit: Unit | None = None,
    *,
    scalar: bool = False,
    **reading: Any,
) -> Column:
    """From a sequence or a one-column table, or if `scalar`, also from one number for all rows."""
    unit = unit or first_unit(given)
    array = as_floats(given, name, limit, unit, **reading)
    if array.size == 0:
        raise ValueError(f"{name} is empty; pass at least one value.")
    if (array.size != len(array)) if array.ndim else not scalar:
        hint = (
            ". If its columns are different things, each measured with error, use "
            "deconvolve_joint(table, se), whose regression() gives the line between them. "
            "If each row holds repeated readings of one value, with errors that are independent, "
            "symmetric and alike for all rows, use from_replicates(table), or "
            "from_replicates(values, subjects=ids) in long format. Draws from each row's own "
            "likelihood or posterior are not such readings: pass their means, with "
            "scipy.stats.norm(scale=their sds)"
        ) * (array.ndim == 2 and not scalar)
        raise ValueError(
            f"{name} has shape {array.shape}, but must be a single column of numbers{hint}."
        )
    values = array.ravel() if array.ndim else array
    values.flags.writeable = False
    return Column(values, unit, labels_of(given), name_of(given))


def read_pair(
    given: dict[str, Any], remedy: str, *, scalar: bool = False, one_unit: bool = True
) -> tuple[Column, Floats]:
    """Two columns of one table: the first, with what holds for both; and the second's values."""
    (first, ours), (second, theirs) = given.items()
    unit = first_unit(ours, theirs) if one_unit else None
    a = read_column(ours, first, unit=unit, scalar=scalar)
    b = read_column(theirs, second, unit=unit, scalar=scalar, anchors=a.values)
    check_aligned({first: a.labels, second: b.labels})
    warn_if_misaligned({first: a.labels, second: b.labels})
    if a.values.ndim and b.values.ndim and len(a.values) != len(b.values):
        raise ValueError(
            f"{first} has {len(a.values)} values and {second} has {len(b.values)}; {remedy}."
        )
    labels = b.labels if a.labels is None else a.labels
    return replace(a, labels=labels, name=a.name if a.name == b.name else None), b.values


def for_rows(values: Floats, name: str, size: int) -> Floats:
    """The values, if they are one number or one for each row."""
    if values.ndim and len(values) != size:
        raise ValueError(
            f"{name} has {len(values)} values, but y has {size} rows; pass one number, or one for "
            "each row."
        )
    return values


def as_floats(
    values: Any,
    name: str,
    limit: int = MAX_ROWS,
    unit: Unit | EllipsisType | None = ...,
    flags: bool = False,
    **conversion: Any,
) -> Floats:
    """A new array of any shape, with NaN for missing values.

    Values that carry a unit are converted to `unit`, or else to the first's, with the options of
    `Unit.converted`. With `flags`, booleans count as 0 and 1.
    """
    _check_size(values, name, limit)
    unit = first_unit(values) if unit is ... else unit
    if _holds_containers(values):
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
        huge = (array > 2**53) | (array < -(2**53))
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


def made_whole(values: Floats | float) -> Floats:
    """With whole numbers for those that only floating point has moved off one."""
    whole = np.round(values)
    sizes = np.where(np.isfinite(values), np.abs(values), 0)
    slack = np.minimum(_SINGLE * sizes + _CANCELLED * sizes.max(initial=0), _MOST_OFF)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(values - whole) <= slack, whole + 0.0, values)


def as_counts(low: Floats, high: Floats | None, closed: str) -> tuple[Floats, Floats | None]:
    """Whole ends for (low, high], from ends that are `closed` as in pandas; equal for one count."""
    if high is None:
        return made_whole(low), None
    low, high = made_whole(low), made_whole(high)
    below = np.ceil(low) - 1 if closed in ("left", "both") else np.floor(low)
    top = np.floor(high) if closed in ("right", "both") else np.ceil(high) - 1
    ranges = low != high
    remedy = "Intervals(low, high) holds the counts above low, up to and with high"
    refuse_rows(ranges & (below >= top), "y", "holds no whole number", remedy)
    below = np.where(top - below == 1, top, below)
    return np.where(ranges, below, low), np.where(ranges, top, high)
