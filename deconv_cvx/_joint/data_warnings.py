"""Signs that a valid table does not mean what was intended, each as the text of a warning."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from deconv_cvx._input.columns import name_rows
from deconv_cvx._joint.rows import Columns, Rows

# The level of each column's test for errors that are too wide.
_FALSE_ALARM_RATE = 1e-3
# A code for a missing value is whole, and so many times further out than any other value or error.
_DETACHED = 10


def warnings_about_table(rows: Rows, columns: Columns) -> Iterator[str]:
    for k in range(len(columns)):
        yield from filter(None, [_wide_errors(rows, columns, k), _code(rows, columns, k)])


def _wide_errors(rows: Rows, columns: Columns, k: int) -> str | None:
    """Even equal true values would scatter by Cochran's Q, which is χ²."""
    used = rows.seen[:, k] & (rows.weights > 0)
    values, variances, weights = rows.values[used, k], rows.errors[used, k, k], rows.weights[used]
    if not variances.all() or weights.sum() <= 1:
        return None
    precisions = weights / variances
    scatter = precisions @ (values - np.average(values, weights=precisions)) ** 2
    degrees = weights.sum() - 1
    if special.chdtr(degrees, scatter) > _FALSE_ALARM_RATE:
        return None
    return (
        f"y's {columns.names[k]} varies only {np.sqrt(scatter / degrees):.2g} times as much as its "
        "errors alone would make it. Check that se holds standard errors in the units of y, and "
        "not variances or the widths of intervals."
    )


def _code(rows: Rows, columns: Columns, k: int) -> str | None:
    used = rows.seen[:, k] & (rows.weights > 0)
    values = np.where(used, rows.values[:, k], 0)
    farthest = values[np.abs(values).argmax()]
    same = values == farthest
    others = np.abs(values[~same]).max()
    error = np.sqrt(np.median(rows.errors[used, k, k]))
    code = columns.offsets[k] + columns.scales[k] * farthest
    whole = np.isclose(code, np.round(code), rtol=1e-12, atol=0)
    if not (whole and others and abs(farthest) > _DETACHED * max(others, error)):
        return None
    return (
        f"y's {columns.names[k]} is {code:.0f} at {name_rows(same)} (counting from 0), far from "
        "all its other values. If that is a code for a missing one, make it NaN and pass "
        'nan_policy="omit".'
    )
