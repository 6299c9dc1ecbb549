"""What a container says beyond its numbers: a mask, row labels and a name.

pandas, xarray, astropy and pint are not dependencies, so their objects are known by their looks.
"""

from typing import Any

import numpy as np

from deconv_cvx._input.units import unit_of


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


def name_of(values: Any) -> str | None:
    """What a column of pandas, xarray or astropy is called."""
    column = only_column(values)
    attrs = getattr(column, "attrs", None)
    names = [attrs.get("long_name")] if isinstance(attrs, dict) else []
    names += [getattr(owner, "name", None) for owner in (column, getattr(column, "info", None))]
    return next((name for name in names if isinstance(name, str) and name.strip()), None)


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
