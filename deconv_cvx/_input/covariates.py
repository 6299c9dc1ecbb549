"""Read covariates, and other columns that may name a category for each row."""

import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from deconv_cvx._input.columns import (
    as_column,
    bare,
    first_unit,
    labels_of,
    name_rows,
    only_column,
    refuse_rows,
)
from deconv_cvx._input.units import Unit
from deconv_cvx._limits import MAX_TREND_COLUMNS
from deconv_cvx._types import Floats, Indices, Mask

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


def doubt_about_spelling(levels: Sequence[str], kind: Indices, name: str) -> str | None:
    """`kind` is each row's position in `levels`, or -1."""
    counts = np.bincount(kind[kind >= 0], minlength=len(levels))
    usual, strays = dict[str, int](), dict[int, int]()
    for k in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
        if levels[k] in _WAS_MISSING:
            return (
                f"{name} is the text {levels[k]!r} at {name_rows(kind == k)} (counting from 0), "
                "which makes one group of those rows. If it stands for a missing value, fill them "
                "in or leave them out."
            )
        if (first := usual.setdefault(_tidied(levels[k]), k)) != k:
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


@dataclass(frozen=True, eq=False)
class Column:
    """For categories, `values` are positions in `levels`. A missing value is NaN."""

    values: Floats
    levels: tuple[str, ...] | None = None
    unit: Unit | None = None
    labels: Any = None

    @property
    def missing(self) -> Mask:
        return np.isnan(self.values)

    def doubt(self, name: str) -> str | None:
        if self.levels is None:
            return None
        kind = np.where(self.missing, -1, self.values).astype(int)
        return doubt_about_spelling(self.levels, kind, f"covariates' {name}")


def named_columns(covariates: Any) -> tuple[dict[str, Any], bool]:
    """The caller's own columns, and whether they came with names."""
    if covariates is None:
        return {}, True
    names = getattr(getattr(covariates, "dtype", None), "names", None)
    if names is None and (isinstance(covariates, Mapping) or hasattr(covariates, "data_vars")):
        names = list(covariates)
    elif names is None and hasattr(covariates, "columns"):
        names = list(covariates.columns)
    if names is not None:
        columns, named = (
            {str(name): covariates[name] for name in names[: MAX_TREND_COLUMNS + 1]},
            True,
        )
        if len(columns) < min(len(names), MAX_TREND_COLUMNS):
            raise ValueError("covariates has two columns of the same name; rename or drop one.")
    elif (rank := np.ndim(covariates)) == 2:
        table = covariates if hasattr(covariates, "shape") else np.array(covariates, dtype=object)
        some = range(min(table.shape[1], MAX_TREND_COLUMNS + 1))
        columns, named = {f"x{k}": table[:, k] for k in some}, False
    elif rank <= 1:
        name = getattr(covariates, "name", None)
        columns, named = {"x0" if name is None else str(name): covariates}, name is not None
    else:
        raise ValueError(f"covariates has {rank} dimensions; pass a table with a row for each y.")
    return columns, named


def column_of(values: Any, name: str, size: int, unit: Unit | None = None) -> Column:
    name, labels = f"covariates' {name}", labels_of(values)
    values = values if np.ndim(values) else [values] * size
    if len(values) != size:
        raise ValueError(
            f"{name} has {len(values)} values, but y has {size} rows; pass a row for each."
        )
    values = only_column(values)
    order, (cells, mask) = order_of(values), bare(values)
    kind = getattr(getattr(cells, "dtype", None), "kind", "O")
    cells = np.asarray(cells, dtype=object).ravel() if kind in "OUSTb" else []
    if order is None and not any(isinstance(cell, str | bytes | bool | np.bool_) for cell in cells):
        unit = unit or first_unit(values)
        numbers = as_column(values, name, unit=unit)
        refuse_rows(np.isinf(numbers), name, "is infinite", "correct those rows")
        return Column(numbers, None, unit, labels)
    texts = np.array([level_named(cell) for cell in cells])
    texts[slice(0) if mask is None else mask] = ""
    levels = np.unique(texts).tolist() if order is None else list(map(level_named, order))
    codes = {level: k for k, level in enumerate(filter(None, levels))}
    return Column(np.array([codes.get(text, np.nan) for text in texts]), tuple(codes), None, labels)
