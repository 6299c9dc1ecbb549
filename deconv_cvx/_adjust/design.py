"""The columns on which the location and the scale may depend."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline

from deconv_cvx._adjust.covariates import Column
from deconv_cvx._input.arrays import refuse_rows
from deconv_cvx._input.categories import level_named
from deconv_cvx._input.units import Unit
from deconv_cvx._limits import MAX_TREND_COLUMNS, MAX_TREND_ENTRIES
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Mask

_ROWS_PER_COLUMN = 10
# The precision's curve has a knot for so many rows, up to the second number.
_ROWS_PER_KNOT, _MOST_KNOTS = 40, 5


@stored("Term")
@dataclass(frozen=True, eq=False)
class Term:
    """Columns that share one prior: a number, the `levels` of a category, or a curve's bends.

    They are the raw ones less `centre`, times the matrix `mixing`.
    """

    name: str
    centre: Floats
    mixing: Floats
    levels: tuple[str, ...] | None = None
    knots: Floats | None = None
    unit: Unit | None = None

    @classmethod
    def of(cls, name: str, column: Column, weights: Floats) -> Self:
        used = weights > 0
        if not np.ptp(column.values[used]):
            raise ValueError(
                f"covariates' {name} is the same in every row; drop it, as the trend has its own "
                "intercept."
            )
        if column.levels is None:
            centre = np.average(column.values[used], weights=weights[used])
            sd = np.average((column.values[used] - centre) ** 2, weights=weights[used]) ** 0.5
            return cls(name, np.array([centre]), np.array([[1 / sd]]), unit=column.unit)
        codes, kind = np.unique(column.values[used].astype(int), return_inverse=True)
        shares = np.bincount(kind, weights[used]) / weights.sum()
        return cls(name, shares, np.eye(len(codes)), tuple(column.levels[k] for k in codes))

    @classmethod
    def bends(cls, name: str, column: Column, weights: Floats) -> Self | None:
        """What a natural spline adds to a line, in columns that are orthonormal over the rows."""
        values, weights = column.values[weights > 0], weights[weights > 0]
        count = min(weights.sum() // _ROWS_PER_KNOT, _MOST_KNOTS)
        shares = np.linspace(0.02, 0.98, int(count))
        knots = np.unique(np.quantile(values, shares, weights=weights, method="inverted_cdf"))
        knots = knots[np.diff(knots, prepend=-np.inf) > np.ptp(values) / 100]
        if len(knots) < 3:
            return None
        raw = cls(name, np.empty(0), np.empty(0), knots=knots)._raw(Column(values))
        centre = weights @ raw / weights.sum()
        r = np.linalg.qr((raw - centre) * np.sqrt(weights / weights.sum())[:, None], mode="r")
        return cls(name, centre, np.linalg.inv(r)[:, 1:], knots=knots)

    def __call__(self, column: Column, used: Mask) -> Floats:
        return (self._raw(self._coded(column, used)) - self.centre) @ self.mixing

    def _raw(self, column: Column) -> Floats:
        values = np.nan_to_num(column.values)
        if self.levels is not None:
            return (values[:, None] == np.arange(len(self.levels))).astype(float)
        if self.knots is None:
            return values[:, None]
        hats = CubicSpline(self.knots, np.eye(len(self.knots))[:, 1:-1], bc_type="natural")
        within = values.clip(*self.knots[[0, -1]])
        return np.column_stack(
            [values, hats(within) + hats(within, 1) * (values - within)[:, None]]
        )

    def _coded(self, column: Column, used: Mask) -> Column:
        """With the positions of the fitted levels."""
        name = f"covariates' {self.name}"
        if self.levels is None:
            if column.levels is not None:
                raise TypeError(f"{name} holds categories, but was fitted as numbers; convert it.")
            return column
        found, kind = np.unique(np.where(used, column.values, np.nan), return_inverse=True)
        known = found[~np.isnan(found)].tolist()
        names = [column.levels[int(k)] if column.levels else level_named(k) for k in known]
        codes = [self.levels.index(each) if each in self.levels else -1 for each in names]
        values = np.array([*codes, 0.0])[kind]
        if -1 in codes:
            cause = f"has the category {names[codes.index(-1)]!r}, which no fitted row had,"
            refuse_rows(values < 0, name, cause, f"use one of {', '.join(self.levels[:8])}")
        return Column(values)

    def named(self, coefficients: Floats) -> dict[str, Floats]:
        """From those of its columns: for a unit of a number, or against the first level."""
        if self.knots is not None:
            return {f"{self.name}, bend {k + 1}": each for k, each in enumerate(coefficients)}
        if self.levels is None:
            return {self.name: coefficients[0] * self.mixing[0, 0]}
        pairs = zip(self.levels[1:], coefficients[1:] - coefficients[0], strict=True)
        return {f"{self.name}[{level}]": each for level, each in pairs}

    @property
    def origin(self) -> Floats:
        """Its columns for a number of zero, for the first level, or without the bends."""
        if self.knots is not None:
            return np.zeros(self.mixing.shape[1])
        return (np.eye(len(self.centre))[0] * (self.levels is not None) - self.centre) @ self.mixing


def terms_for(columns: dict[str, Column], curved: str | None, weights: Floats) -> tuple[Term, ...]:
    """The column that is `curved` also gets bends."""
    used = weights > 0
    widths = {
        name: 1 if column.levels is None else len(np.unique(column.values[used])) - 1
        for name, column in columns.items()
    }
    _check_size(widths, weights.sum(), len(weights))
    terms = [Term.of(name, column, weights) for name, column in columns.items()]
    _check_rank(terms, columns, used)
    if curved and (bends := Term.bends(curved, columns[curved], weights)):
        terms.insert(1, bends)
    return tuple(terms)


def _check_size(widths: dict[str, int], count: float, rows: int) -> None:
    total, widest = sum(widths.values()) + 1, max(widths, key=widths.__getitem__)
    remedy = "drop some, or use deconvolve"
    if widths[widest] > 1:
        remedy = f"merge some of the {widths[widest] + 1:,} categories of {widest}, or drop it"
    if total * _ROWS_PER_COLUMN > count:
        raise ValueError(
            f"covariates, with the precision and an intercept, make {total:,} columns, too many "
            f"for {count:,.0f} rows, as each needs {_ROWS_PER_COLUMN}; {remedy}."
        )
    if total > MAX_TREND_COLUMNS or total * rows > MAX_TREND_ENTRIES:
        raise ValueError(
            f"covariates make {total:,} columns of {rows:,} rows, past the limit of "
            f"{MAX_TREND_COLUMNS} columns or {MAX_TREND_ENTRIES:,} entries; {remedy}."
        )


def _check_rank(terms: list[Term], columns: dict[str, Column], used: Mask) -> None:
    blocks = [term(columns[term.name], used)[used, int(bool(term.levels)) :] for term in terms]
    owners = [term.name for term, block in zip(terms, blocks, strict=True) for _ in block.T]
    matrix = np.hstack(blocks)
    r = np.asarray(np.linalg.qr(matrix / np.linalg.norm(matrix, axis=0), mode="r"))
    for k in np.flatnonzero(np.abs(r.diagonal()) < 1e-6)[:1]:
        parts = np.abs(np.linalg.solve(r[:k, :k], r[:k, k])) > 1e-4
        others = dict.fromkeys(owners[j] for j in np.flatnonzero(parts) if owners[j] != owners[k])
        raise ValueError(
            f"covariates' {owners[k]} is collinear with {' and '.join(others)}, so their effects "
            "cannot be told apart; drop it. The precision is included without your asking."
        )
