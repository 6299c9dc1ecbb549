"""Read covariates, and other columns that may name a category for each row."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deconv_cvx._input.columns import (
    Column,
    bare,
    for_rows,
    name_rows,
    only_column,
    read_column,
    refuse_rows,
)
from deconv_cvx._input.labels import labels_of
from deconv_cvx._input.units import Unit
from deconv_cvx._limits import MAX_TREND_COLUMNS, MAX_TREND_ENTRIES
from deconv_cvx._types import Indices

# What converting a column to text makes of its missing values.
_WAS_MISSING = frozenset({"nan", "NaN", "None", "<NA>", "NaT", "N/A", "#N/A", "NULL", "null"})
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


def order_of(values: Any) -> Any:
    """A categorical column's categories, in their own order; or else None."""
    return getattr(getattr(values, "dtype", None), "categories", None)


def level_named(cell: Any) -> str:
    """Empty for a missing or blank one. A whole number has one name, whatever its type."""
    if cell is None or type(cell).__name__ in ("NAType", "NaTType") or cell != cell:
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)
    return text if text.translate(_INVISIBLE).strip() else ""


def warning_about_spelling(levels: Sequence[str], kind: Indices, name: str) -> str | None:
    """`kind` is each row's position in `levels`, or -1."""
    counts = np.bincount(kind[kind >= 0], minlength=len(levels))
    usual = dict[str, int]()
    strays = dict[int, int]()
    for k in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
        if levels[k] in _WAS_MISSING:
            return (
                f"{name} is the text {levels[k]!r} at {name_rows(kind == k)} (counting from 0), "
                "which makes one group of those rows. If it stands for a missing value, fill them "
                "in or leave them out."
            )
        first = usual.setdefault(_tidied(levels[k]), k)
        if first != k:
            strays[k] = first
    if not strays:
        return None
    rows = np.isin(kind, list(strays))
    stray = kind[rows.argmax()]
    return (
        f"{name} differs only in spaces, case or leading zeros from other rows at "
        f"{name_rows(rows)} (counting from 0), as {levels[stray]!r} does from "
        f"{levels[strays[stray]]!r}. They are kept apart; if they are the same, tidy the column, "
        "as with .str.strip().str.upper()."
    )


def _tidied(text: str) -> str:
    text = "".join(unicodedata.normalize("NFKC", text).translate(_INVISIBLE).casefold().split())
    return text.lstrip("0") if text.isdigit() else text


def column_names(table: Any) -> list[Any] | None:
    """The keys of a table's columns, if it is of a kind that names them."""
    names = getattr(getattr(table, "dtype", None), "names", None)
    if names is None and (isinstance(table, Mapping) or hasattr(table, "data_vars")):
        names = table
    elif names is None and hasattr(table, "columns"):
        names = getattr(table, "column_names", table.columns)
    return None if names is None else list(names)


def named_columns(covariates: Any) -> tuple[dict[str, Any], bool]:
    """The caller's own columns, and whether they came with names."""
    if covariates is None:
        return {}, True
    names = column_names(covariates)
    if names is not None:
        columns = {str(name): covariates[name] for name in names[: MAX_TREND_COLUMNS + 1]}
        if len(columns) < min(len(names), MAX_TREND_COLUMNS):
            raise ValueError("covariates has two columns of the same name; rename or drop one.")
        return columns, True
    if hasattr(covariates, "toarray") and np.prod(covariates.shape) > MAX_TREND_ENTRIES:
        raise ValueError(f"covariates has over {MAX_TREND_ENTRIES:,} entries; drop some columns.")
    covariates = covariates.toarray() if hasattr(covariates, "toarray") else covariates
    rank = np.ndim(covariates)
    if rank == 2:
        table = covariates if hasattr(covariates, "shape") else np.array(covariates, dtype=object)
        some = range(min(table.shape[1], MAX_TREND_COLUMNS + 1))
        return {f"x{k}": table[:, k] for k in some}, False
    if rank > 2:
        raise ValueError(f"covariates has {rank} dimensions; pass a table with a row for each y.")
    name = getattr(covariates, "name", None)
    return {"x0" if name is None else str(name): covariates}, name is not None


def read_covariate(values: Any, name: str, size: int, unit: Unit | None = None) -> Column:
    """Numbers, or else categories."""
    name, labels = f"covariates' {name}", labels_of(values)
    values = only_column(values if np.ndim(values) else [values] * size)
    for_rows(np.empty(len(values)), name, size)
    order = order_of(values)
    cells, mask = bare(values)
    kind = getattr(getattr(cells, "dtype", None), "kind", "O")
    cells = np.asarray(cells, dtype=object).ravel() if kind in "OUSTb" else []
    if order is None and not any(isinstance(cell, str | bytes | bool | np.bool_) for cell in cells):
        column = read_column(values, name, unit=unit)
        refuse_rows(np.isinf(column.values), name, "is infinite", "correct those rows")
        return column
    texts = np.array([level_named(cell) for cell in cells])
    texts[slice(0) if mask is None else mask] = ""
    levels = np.unique(texts).tolist() if order is None else list(map(level_named, order))
    codes = {level: k for k, level in enumerate(filter(None, levels))}
    positions = np.array([codes.get(text, np.nan) for text in texts])
    return Column(positions, labels=labels, levels=tuple(codes))
