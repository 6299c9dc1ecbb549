"""Read the caller's covariates into named columns of numbers or of categories."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from deconv_cvx._input.arrays import as_column, first_unit, refuse_rows
from deconv_cvx._input.categories import doubt_about_spelling, level_named, order_of
from deconv_cvx._input.noise import labels_in
from deconv_cvx._input.samples import labels_of_rows
from deconv_cvx._input.tags import bare, check_aligned, labels_of, only_column
from deconv_cvx._input.units import Unit
from deconv_cvx._limits import MAX_TREND_COLUMNS
from deconv_cvx._types import Floats, Mask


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


def check_paired(columns: dict[str, Column], y: Any, noise: Any, weights: Any = None) -> None:
    """Refuse columns that have the labels of any other argument in another order."""
    rows = {"y": labels_of_rows(y), **labels_in(noise), "weights": labels_of(weights)}
    for name, column in columns.items():
        check_aligned(rows | {f"covariates' {name}": column.labels})
        if column.labels is not None:  # the first with labels stands for the rest
            rows.setdefault("an earlier column of covariates", column.labels)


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
