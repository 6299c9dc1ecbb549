"""Read a table of repeated readings, wide or long, and look for what would break the model."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
from scipy import special

from deconv_cvx._input.columns import (
    bare,
    check_aligned,
    labels_of,
    only_column,
    read_column,
    refuse_rows,
)
from deconv_cvx._input.covariates import doubt_about_spelling, level_named, order_of
from deconv_cvx._limits import MAX_ERRORS, MAX_ROWS
from deconv_cvx._numerics.pooling import ranks_within
from deconv_cvx._types import Floats, Indices

_LEAST_LONG_ROWS = 12
_FALSE_ALARM_RATE = 1e-3
# Later columns are compared with these many first ones.
_REFERENCE_COLUMNS = 8
# A rank correlation of level and scatter below this does a fit little harm.
_HARMFUL_CORRELATION = 0.15
_LEAST_SUBJECTS = 20


def widened(values: Any, subjects: Any) -> tuple[Floats, Any, str | None]:
    """A table with a row for each subject, padded with NaN; its subjects; and any doubt of them."""
    readings = read_column(values, "table", MAX_ERRORS).values
    check_aligned({"table": labels_of(values), "subjects": labels_of(subjects)})
    names, owner = _subjects(only_column(subjects), len(readings))
    counts = np.bincount(owner)
    if len(names) * counts.max() > MAX_ROWS:
        raise ValueError(
            f"table would have {len(names):,} subjects by {counts.max():,} readings, past the "
            f"limit of {MAX_ROWS:,} cells; keep fewer readings of the most measured subjects."
        )
    order = np.argsort(owner, kind="stable")
    table = np.full((len(names), counts.max()), np.nan)
    table[ranks_within(counts)] = readings[order]
    texts = [level_named(name) for name in names.tolist()] if names.dtype.kind in "OUST" else []
    return table, names, doubt_about_spelling(texts, owner, "subjects") if texts else None


def _subjects(subjects: Any, size: int) -> tuple[Any, Indices]:
    """The distinct ids in the order of ``groupby``, and the position of each reading's."""
    ids, mask = bare(subjects)
    ids = np.asarray(ids, dtype=object if isinstance(ids, list | tuple) else None)
    if ids.shape not in ((size,), (size, 1)):
        several = ", as groupby(columns).ngroup() does for several columns" * (ids.ndim == 2)
        raise ValueError(
            f"subjects has shape {ids.shape}, but table has {size} readings; give one subject for "
            f"each{several}."
        )
    ids = ids.ravel()
    text = ids.dtype.kind in "OUST"
    missing = np.array([not level_named(each) for each in ids.tolist()]) if text else ids != ids
    missing |= False if mask is None else mask.ravel()
    remedy = "name the subject in every row, or leave the reading out"
    refuse_rows(missing, "subjects", "is missing or blank", remedy)
    keys = ids
    if (order := order_of(subjects)) is not None:
        places = {name: k for k, name in enumerate(np.asarray(order).tolist())}
        keys = np.array([places[name] for name in ids.tolist()])
    try:
        _, first, owner = np.unique(keys, return_index=True, return_inverse=True)
    except TypeError:
        raise TypeError(
            "subjects mixes kinds of label; make them all numbers or all text."
        ) from None
    return ids[first], owner


def check_wide(table: Any) -> None:
    """Refuse a table in which one column plainly names the subjects, again and again."""
    shape: Any = getattr(table, "shape", ())
    if (
        len(shape) != 2
        or shape[0] < _LEAST_LONG_ROWS
        or not 2 <= shape[1] <= 4
        or shape[0] > MAX_ERRORS
    ):
        return
    cells = np.asarray(bare(table)[0])[:10_000]
    columns = [_numbers(column) for column in cells.T]
    for k, column in enumerate(columns):
        text = column is None and all(
            isinstance(cell, str) and any(map(str.isalpha, cell)) for cell in cells[:, k]
        )
        others = [other for j, other in enumerate(columns) if j != k and other is not None]
        names = text or (column is not None and others and _unlike_readings(column, others))
        if names and 2 < len(set(cells[:, k])) <= 0.7 * len(cells):
            raise ValueError(
                f"table looks like the long format, with the subjects in column {k}; use "
                "from_replicates(values, subjects=ids) with those two columns."
            )


def _numbers(column: Any) -> Floats | None:
    try:
        return np.array(column, dtype=float)
    except (TypeError, ValueError):
        return None


def _unlike_readings(column: Floats, others: list[Floats]) -> bool:
    """Whole numbers that neither go with another column nor lie where it does."""
    if not (np.isfinite(column).all() and (column % 1 == 0).all() and np.ptp(column)):
        return False
    for other in others:
        known = np.isfinite(other)
        if known.sum() < _LEAST_LONG_ROWS or not np.ptp(other[known]) or not np.ptp(column[known]):
            return False
        a, b = np.sort(column[known]), np.sort(other[known])
        apart = np.abs(np.searchsorted(a, a, "right") - np.searchsorted(b, a, "right")).max()
        alike = apart < max(0.4 * len(a), 2.5 * len(a) ** 0.5)
        if alike or np.corrcoef(column[known], other[known])[0, 1] > 0.6:
            return False
    return True


def doubts_about_readings(table: Floats, *, ordered: bool) -> Iterator[str]:
    """The text of each warning. The columns are compared only if their order means something."""
    doubts = _drift(table) if ordered else None, _one_value(table) or _changing_scatter(table)
    return filter(None, doubts)


def _one_value(table: Floats) -> str | None:
    readings = table[np.isfinite(table)]
    middle = np.median(readings)
    share = np.mean(readings == middle)
    if len(table) < _LEAST_SUBJECTS or share <= 0.5:
        return None
    return (
        f"{share:.0%} of the readings in table are exactly {middle:g}, which additive error cannot "
        "explain, so the fit will be spiky. Model the chance of that value separately, and pass "
        "only the other readings."
    )


def _changing_scatter(table: Floats) -> str | None:
    """Spearman's test between each subject's mean and standard deviation."""
    repeated = table[np.isfinite(table).sum(axis=1) > 1]
    if len(repeated) < _LEAST_SUBJECTS:
        return None
    level, scatter = np.nanmean(repeated, axis=1), np.nanstd(repeated, axis=1, ddof=1)
    if not (np.ptp(level) and np.ptp(scatter)):
        return None
    rho = np.corrcoef(_ranks(level), _ranks(scatter))[0, 1]
    critical = -special.ndtri(_FALSE_ALARM_RATE / 2) / math.sqrt(len(level) - 1)
    if abs(rho) < max(critical, _HARMFUL_CORRELATION):
        return None
    return (
        f"The scatter of the readings in table {'grows' if rho > 0 else 'shrinks'} with their "
        f"level (rank correlation {rho:.2f}), but the error is taken to be alike for all subjects, "
        "which can give false modes. Work on a scale where it is even, such as logarithms."
    )


def _ranks(values: Floats) -> Floats:
    ordered = np.sort(values)
    return (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / 2


def _drift(table: Floats) -> str | None:
    """Paired t-tests between columns, with a Bonferroni correction."""
    columns = table.shape[1]
    pairs = list(combinations(range(min(columns, _REFERENCE_COLUMNS)), 2))
    pairs += [(0, j) for j in range(_REFERENCE_COLUMNS, columns)]
    for i, j in pairs:
        change = table[:, j] - table[:, i]
        change = change[np.isfinite(change)]
        if len(change) < 3:
            continue
        critical = -special.stdtrit(len(change) - 1, _FALSE_ALARM_RATE / len(pairs) / 2)
        if abs(change.mean()) > critical * change.std(ddof=1) / math.sqrt(len(change)):
            return (
                f"The columns of table differ systematically: column {j} minus column {i} has "
                f"mean {change.mean():.3g}. The difference is treated as error; if it is a "
                "known drift, subtract it first."
            )
    return None
