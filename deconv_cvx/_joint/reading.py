"""Read a table and its errors, and refuse any that the model could not have given."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deconv_cvx._data.reading import read_weights
from deconv_cvx._input.arguments import omits_missing
from deconv_cvx._input.columns import as_floats, first_unit, refuse_rows
from deconv_cvx._input.labels import check_aligned, labels_of, warn_if_misaligned
from deconv_cvx._joint.cells import Cells, as_name, default_names, read_cells
from deconv_cvx._joint.matrices import correlations as correlations_of
from deconv_cvx._joint.matrices import diagonal, of_eigenvalues, outer, symmetric
from deconv_cvx._joint.rows import Columns, Rows
from deconv_cvx._joint.smoothing import ROUNDING, indefinite
from deconv_cvx._limits import MAX_JOINT_CELLS, MAX_JOINT_COLUMNS
from deconv_cvx._types import Floats, frozen

# The square of a spread beyond this, or below its inverse, would not fit in a float with room.
_LARGEST = 1e140
# An error of so many spreads leaves a cell with nothing to say.
_UNINFORMATIVE = 1e9


@dataclass(frozen=True, eq=False)
class Errors:
    """The caller's arguments that describe the errors."""

    se: Any = None
    correlation: Any = None
    covariance: Any = None

    @property
    def given(self) -> bool:
        return any(each is not None for each in (self.se, self.correlation, self.covariance))

    def read(self, y: Cells, columns: Columns) -> tuple[Floats, dict[str, Any]]:
        """A covariance for each row, with NaN for what is missing; and each argument's labels."""
        if self.covariance is not None:
            if self.se is not None or self.correlation is not None:
                raise TypeError(
                    "covariance replaces se and correlation; pass it alone, or pass only those."
                )
            return _covariances(self.covariance, y, columns), {}
        if self.se is None:
            raise TypeError(
                "se is needed, as the errors must be known: pass each cell's standard error, with "
                "0 for an exact column, or pass covariance."
            )
        sds, labels = _standard_errors(self.se, y, columns)
        labelled = {"se": labels}
        matrices: Floats = np.eye(len(columns))
        if self.correlation is not None:
            matrices = _correlations(self.correlation, y, columns)
            if np.shape(self.correlation) in [(len(sds),), (len(sds), 1)]:
                labelled["correlation"] = labels_of(self.correlation)
        with np.errstate(invalid="ignore", over="ignore"):
            products = outer(sds)
            # An exact cell has no error to correlate.
            return np.where(products == 0, 0, matrices * products), labelled


def fitted_rows(y: Any, errors: Errors, weights: Any, nan_policy: object) -> tuple[Rows, Columns]:
    omit = omits_missing(nan_policy)
    cells = read_cells(y, "y")
    _check_shape(cells.values.shape)
    width = cells.values.shape[1]
    names = cells.names or default_names(width)
    columns = Columns(names, cells.units, np.zeros(width), np.ones(width))
    rows = _rows(cells, errors, columns, weights, omit)
    columns = _with_scales(rows, columns)
    rows = _standardised(rows, columns)
    _check_overlap(rows, columns)
    return rows, columns


def new_rows(y: Any, errors: Errors, fitted: Rows, columns: Columns) -> tuple[Rows, bool]:
    """Rows to ask a fit about, by default with the errors of its own; and whether y is one row."""
    cells = read_cells(y, "y", columns)
    shape = cells.values.shape
    if len(shape) not in (1, 2) or shape[-1] != len(columns) or not cells.values.size:
        raise ValueError(
            f"y has shape {shape}, but must be a row or a table of the fit's {len(columns)} "
            "columns, with NaN for any that was not measured."
        )
    cells = replace(cells, values=np.atleast_2d(cells.values))
    if not errors.given:
        errors = Errors(covariance=_shared_error(fitted) * columns.squares)
    rows = _rows(cells, errors, columns, None, omit=True)
    return _standardised(rows, columns), len(shape) == 1


def _shared_error(fitted: Rows) -> Floats:
    known = outer(fitted.seen)
    least = np.min(fitted.errors, axis=0, where=known, initial=np.inf)
    most = np.max(fitted.errors, axis=0, where=known, initial=-np.inf)
    if not np.allclose(least, most, rtol=1e-9, atol=0):
        raise ValueError(
            "se differs between the fitted rows, so the errors of new ones are unknown; pass them "
            "too, as in posterior(y, se, correlation=...)."
        )
    return most


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 2 or shape[1:] == (1,):
        raise ValueError(
            f"y has shape {shape}, but must be a table of 2 to {MAX_JOINT_COLUMNS} columns; for "
            "one column, use deconvolve(y, scipy.stats.norm(scale=se))."
        )
    if len(shape) > 2 or not 2 <= shape[1] <= MAX_JOINT_COLUMNS or shape[0] <= shape[1]:
        raise ValueError(
            f"y has shape {shape}, but must be a table of 2 to {MAX_JOINT_COLUMNS} columns, with "
            "more rows than columns. If each of its rows is a variable, pass its transpose."
        )


def _rows(y: Cells, errors: Errors, columns: Columns, weights: Any, omit: bool) -> Rows:
    """In the caller's units."""
    refuse_rows(np.isinf(y.values), "y", "is infinite", "correct those cells, or make them NaN")
    covariances, labelled = errors.read(y, columns)
    labelled = {"y": y.labels, **labelled, "weights": labels_of(weights)}
    check_aligned(labelled)
    warn_if_misaligned(labelled)
    counts = np.ones(len(y.values)) if weights is None else read_weights(weights, len(y.values))

    of_sizes, of_links = ("se", "correlation") if errors.covariance is None else ("covariance",) * 2
    variances = diagonal(covariances)
    # An infinite error bar says that its cell was not measured.
    void = variances == np.inf
    seen = ~(np.isnan(y.values) | np.isnan(variances) | void)
    unlinked = (outer(seen) & np.isnan(covariances)).any(axis=(1, 2))
    missing = [
        ("y", np.isnan(y.values)),
        (of_sizes, np.isnan(variances)),
        (of_links, unlinked),
        ("weights", np.isnan(counts)),
    ]
    remedy = 'fill them in, or pass nan_policy="omit" to leave them out'
    for argument, bad in () if omit else missing:
        refuse_rows(bad, argument, "has missing values (NaN, blank or masked)", remedy)
    seen[unlinked] = False
    covariances = _checked(np.where(outer(seen), covariances, 0), of_links)
    labels = next(filter(None, labelled.values()), None)
    return Rows(np.where(seen, y.values, np.nan), covariances, np.nan_to_num(counts), labels)


def _checked(covariances: Floats, argument: str) -> Floats:
    """Exactly symmetric and positive semi-definite, if they are so to within rounding."""
    refuse_rows(
        np.isinf(covariances).reshape(len(covariances), -1), argument, "is infinite", "correct it"
    )
    remedy = (
        "no errors could have it. Check it for a slip or for rounding, and that its variances are "
        "squares of standard errors"
    )
    cause = "is not symmetric and positive semi-definite"
    refuse_rows(indefinite(covariances), argument, cause, remedy)
    covariances = symmetric(covariances)
    scaled = correlations_of(covariances)
    rounded = np.linalg.eigvalsh(scaled)[:, 0] < 0
    sds = np.sqrt(diagonal(covariances[rounded]))
    covariances[rounded] = of_eigenvalues(lambda x: x.clip(0), scaled[rounded]) * outer(sds)
    return covariances


def _standard_errors(se: Any, y: Cells, columns: Columns) -> tuple[Floats, Any]:
    """One for each cell, and their labels if they have a row for each of y's."""
    cells = read_cells(se, "se", columns, difference=True)
    shape, (size, width) = cells.values.shape, y.values.shape
    if shape == (size,) == (width,) and cells.names is None and np.ptp(cells.values):
        raise ValueError(
            f"se has {size} values, which could be one for each row or one for each column of y; "
            "pass se[:, None] for rows, or se[None, :] for columns."
        )
    if shape not in [(), (1,), (width,), (1, 1), (1, width), (size, 1), (size, width)]:
        raise ValueError(
            f"se has shape {shape}, which does not broadcast against the shape {(size, width)} of "
            "y. Pass one number, one for each column, se[:, None] for one in each row, or a table "
            "like y."
        )
    sds = np.broadcast_to(cells.values, y.values.shape)
    refuse_rows(sds < 0, "se", "is negative", "pass standard errors, with NaN for a missing one")
    return sds, cells.labels if shape[:1] == (size,) else None


def _matrices(given: Any, argument: str, columns: Columns) -> Floats:
    """A data frame that is labelled by the columns is put in their order."""
    if hasattr(given, "loc") and hasattr(given, "columns"):
        across, down = ([as_name(label) for label in axis] for axis in (given.columns, given.index))
        down = down if set(down) == set(across) else across
        if set(across) == set(columns.names) and given.shape == (len(columns),) * 2:
            given = given.iloc[list(map(down.index, columns.names))]
            given = given.iloc[:, list(map(across.index, columns.names))]
    unit = first_unit(given)
    if unit and not unit.is_number:
        raise ValueError(
            f"{argument} is in {unit.name}, but its entries mix the units of the columns; pass "
            "plain numbers in those units."
        )
    return as_floats(given, argument, MAX_JOINT_CELLS * len(columns))


def _correlations(given: Any, y: Cells, columns: Columns) -> Floats:
    values, (size, width) = _matrices(given, "correlation", columns), y.values.shape
    if values.shape == () or (width == 2 and values.shape in [(size,), (size, 1)]):
        values = np.where(np.eye(width, dtype=bool), 1, values.reshape(-1, 1, 1))
    elif values.shape not in [(width, width), (size, width, width)]:
        raise ValueError(
            f"correlation has shape {values.shape}. For {size:,} rows of {width} columns, pass one "
            f"number, {'one for each row, ' * (width == 2)}a {width} by {width} matrix, or such a "
            "matrix for each row."
        )
    values = np.broadcast_to(values, (size, width, width))
    remedy = "pass the errors' correlations, or pass covariances as covariance="
    beyond = np.abs(values) > 1 + ROUNDING
    refuse_rows(beyond.reshape(size, -1), "correlation", "is outside [-1, 1]", remedy)
    not_one = np.abs(diagonal(values) - 1) > ROUNDING
    refuse_rows(not_one, "correlation", "has a diagonal that is not 1", remedy)
    return values


def _covariances(given: Any, y: Cells, columns: Columns) -> Floats:
    values, (size, width) = _matrices(given, "covariance", columns), y.values.shape
    if values.shape not in [(width, width), (size, width, width)]:
        raise ValueError(
            f"covariance has shape {values.shape}, but must be a matrix of shape {(width, width)}, "
            f"or one for each row, of shape {(size, width, width)}. For variances alone, pass "
            "their square roots as se."
        )
    return np.broadcast_to(values, (size, width, width))


def _with_scales(rows: Rows, columns: Columns) -> Columns:
    counted = rows.seen & (rows.weights > 0)[:, None]
    offsets, scales = [], []
    for name, values, used in zip(columns.names, rows.values.T, counted.T, strict=True):
        values = values[used]
        if not len(values) or values.min() == values.max():
            raise ValueError(
                f"y's {name} is {'constant' if len(values) else 'empty'}, so it has no "
                "distribution to estimate; drop that column."
            )
        # The mean of the lower and the upper median does not depend on the column's sign.
        weights = rows.weights[used]
        lower, upper = (
            sign * np.quantile(sign * values, 0.5, weights=weights, method="inverted_cdf")
            for sign in (1, -1)
        )
        centre = lower / 2 + upper / 2
        distances = np.abs(values - centre)
        if not 1 / _LARGEST < distances.max() < _LARGEST:
            raise ValueError(
                f"y's {name} has a range of {distances.max():.1g}, too extreme for its variance to "
                "be computed; express it in other units."
            )
        offsets.append(centre)
        scales.append(np.sqrt(np.average(distances**2, weights=weights)))
    return replace(columns, offsets=frozen(offsets), scales=frozen(scales))


@np.errstate(over="ignore")
def _standardised(rows: Rows, columns: Columns) -> Rows:
    errors = rows.errors / columns.squares
    seen = rows.seen & (diagonal(errors) < _UNINFORMATIVE**2)
    values = np.where(seen, columns.standard(rows.values), np.nan)
    errors = np.where(outer(seen), errors, 0)
    return Rows(frozen(values), frozen(errors), frozen(rows.weights), rows.labels)


def _check_overlap(rows: Rows, columns: Columns) -> None:
    together = (rows.seen.T * rows.weights) @ rows.seen
    if rows.total_counted <= rows.width:
        raise ValueError(
            f"y has too few rows for its {rows.width} columns, once weights and missing values are "
            "counted; pass more rows than columns. Weights are counts, so scale them to sum to the "
            "effective number of rows."
        )
    if not together.all():
        first, second = (columns.names[k] for k in np.argwhere(together == 0)[0])
        raise ValueError(
            f"y has no row in which both {first} and {second} were measured, with errors that are "
            "not vastly wider than the data, so nothing links them; fit them apart."
        )
