"""From each row's precision and covariates to its location and scale."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.interpolate import CubicSpline

from deconv_cvx._adjust.links import Link, Name, link_for
from deconv_cvx._adjust.trend import marginals_of, reliabilities, trend_of
from deconv_cvx._data.observations import Observations
from deconv_cvx._data.reading import labels_by_argument
from deconv_cvx._exceptions import warn
from deconv_cvx._input.arguments import omits_missing
from deconv_cvx._input.columns import Column, refuse_missing, refuse_rows
from deconv_cvx._input.covariates import (
    level_named,
    named_columns,
    read_covariate,
    warning_about_spelling,
)
from deconv_cvx._input.labels import check_aligned, labels_of, warn_if_misaligned
from deconv_cvx._input.units import Unit
from deconv_cvx._kernels.base import Limits
from deconv_cvx._limits import MAX_TREND_COLUMNS, MAX_TREND_ENTRIES
from deconv_cvx._numerics.sums import systematic_sample
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Mask

# The usual rule of thumb for a regression.
_ROWS_PER_COLUMN = 10
# Without shrinking, the intervals widen by themselves, and need only so many spare rows.
_SPARE_ROWS = 3
# The precision's curve has a knot for so many rows, up to the second number.
_ROWS_PER_KNOT, _MOST_KNOTS = 40, 5
# The trend is fitted to about so many rows, or so many for each column, if there are more.
_ENOUGH, _FOR_EACH = 20_000, 1000
# The trend reaches a row of this reliability, or rows that are together worth so many exact ones.
_RELIABLE, _WORTH = 0.1, 2.0
# Numbers that differ by these shares of their size, in double and in single precision, are one.
_ROUNDING = (1e-11, 3e-7)


@stored("Term")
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
        values = column.values[used]
        single = (values.clip(-1e38, 1e38).astype(np.float32) == values).all()
        if np.ptp(values) <= _ROUNDING[bool(single and (values % 1).any())] * np.abs(values).max():
            raise ValueError(
                f"covariates' {name} is the same in every row, or differs only by rounding; drop "
                "it, as the trend has its own intercept."
            )
        if column.levels is None:
            centre = np.average(values, weights=weights[used])
            sd = np.average((values - centre) ** 2, weights=weights[used]) ** 0.5
            return cls(name, np.array([centre]), np.array([[1 / sd]]), unit=column.unit)
        codes, kind = np.unique(values.astype(int), return_inverse=True)
        shares = np.bincount(kind, weights[used]) / weights.sum()
        return cls(name, shares, np.eye(len(codes)), tuple(column.levels[k] for k in codes))

    @classmethod
    def bends(cls, name: str, column: Column, weights: Floats) -> Self | None:
        """What a natural spline adds to a line, in columns that are orthonormal over the rows."""
        values = column.values[weights > 0]
        weights = weights[weights > 0]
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


def check_names(columns: Iterable[str], ours: set[Any]) -> None:
    taken = ours.intersection(columns)
    if taken:
        raise ValueError(
            f"covariates has a column named {min(taken)!r}, which is ours; rename or drop it."
        )


def design_of(terms: Iterable[Term], columns: dict[str, Column], used: Mask) -> Floats:
    """A column of ones, and those of the terms, less each one's first category."""
    blocks = (term(columns[term.name], used)[:, bool(term.levels) :] for term in terms)
    return np.column_stack([np.ones(len(used)), *blocks])


def effects_of(terms: Sequence[Term], coefficients: Floats) -> Floats:
    """From the coefficients of `design_of`, with a row of zeros for each first category."""
    fitted = [k > 0 or not term.levels for term in terms for k in range(len(term.centre))]
    effects = np.zeros((1 + len(fitted), coefficients.shape[1]))
    effects[[True, *fitted]] = coefficients
    return effects


def named_effects(terms: Sequence[Term], effects: Floats) -> dict[str, Floats]:
    """From those of an intercept and of the terms' columns, along the first axis."""
    origins = [term.origin for term in terms]
    result = {"intercept": np.concatenate([[1], *origins]) @ effects}
    parts = np.split(effects[1:], np.cumsum([len(each) for each in origins], dtype=int))
    for term, part in zip(terms, parts, strict=False):
        own = term.named(part)
        twice = result.keys() & own.keys()
        if twice:
            raise ValueError(f"covariates give two effects the name {min(twice)!r}; rename one.")
        result |= own
    return result


def terms_for(
    columns: dict[str, Column], curved: str | None, weights: Floats, shrunk: bool = True
) -> tuple[Term, ...]:
    """The column that is `curved` also gets bends. Effects that are `shrunk` need more rows."""
    used = weights > 0
    widths = {
        name: 1 if column.levels is None else len(np.unique(column.values[used])) - 1
        for name, column in columns.items()
    }
    _check_size(widths, weights, shrunk)
    terms = [Term.of(name, column, weights) for name, column in columns.items()]
    if terms:
        _check_rank(terms, columns, used)
    bends = Term.bends(curved, columns[curved], weights) if curved else None
    if bends:
        terms.insert(1, bends)
    return tuple(terms)


def _check_size(widths: dict[str, int], weights: Floats, shrunk: bool) -> None:
    total, count, rows = sum(widths.values()) + 1, weights.sum(), len(weights)
    widest = max(widths, key=widths.__getitem__, default=None)
    remedy = "drop some" if widest else "pass more rows"
    if widest and widths[widest] > 1:
        remedy = f"merge some of the {widths[widest] + 1:,} categories of {widest}, or drop it"
    if shrunk and total * _ROWS_PER_COLUMN > count:
        raise ValueError(
            f"covariates, with an intercept and any precision, make {total:,} columns, too many "
            f"for {count:,.0f} rows, as each needs {_ROWS_PER_COLUMN}; {remedy}. A meta-regression "
            'by adjust(..., trend="linear") needs fewer rows.'
        )
    if total + _SPARE_ROWS > count:
        raise ValueError(
            f"covariates, with an intercept, make {total:,} coefficients, which need "
            f"{total + _SPARE_ROWS:,} rows, but y has {count:.10g}; {remedy}."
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
            "cannot be told apart; drop it. adjust includes the precision without your asking."
        )


@stored("Regression")
class Trend:
    """`precision` names the trait that differs by row. Below `least`, as at zero, it is level.

    So is the trend beyond `reach` in its logarithm, where no rows inform it. `root` is that of the
    covariance of the `effects`. If the standardised values' `variance` is given, each row's scale
    is widened by that uncertainty.
    """

    precision: str | None
    least: float
    terms: tuple[Term, ...] = ()
    effects: Floats | None = None
    reach: Limits = (-np.inf, np.inf)
    root: Floats | None = None
    variance: float = 0.0

    @classmethod
    def of(cls, data: Observations, columns: dict[str, Column], precision: bool = True) -> "Trend":
        informative = ~np.isnan(data.divisors)
        weights = data.counts * informative
        own = cls(None, 0.0)
        for trait, values in data.traits.items() if precision else ():
            positive = values[(weights > 0) & (values > 0)]
            if len(positive) and positive.max() > 1.001 * positive.min():
                own = cls(trait, float(positive.min()))
        check_names(columns, {"intercept", own.key})
        columns = own._with_precision(data, columns)
        if not columns:
            raise ValueError(
                "noise is the same for every row and there are no covariates, so there is nothing "
                "to adjust for; use deconvolve."
            )
        own = replace(own, terms=terms_for(columns, own.key, data.stated_counts * informative))
        blocks = own._blocks(columns, data)
        rows = np.flatnonzero(weights)
        share = max(_ENOUGH, _FOR_EACH * sum(block.shape[1] for block in blocks)) / len(rows)
        rows = rows[systematic_sample(len(rows), share)]
        marginals = marginals_of(data, rows)
        bends = [t.knots is not None for t in own.terms]
        if own.key:
            shares = reliabilities(marginals, [each[rows] for each in blocks], weights[rows])
            own = replace(
                own, reach=_informed(columns[own.key].values[rows], shares, weights[rows])
            )
        some = [each[rows] for each in own._blocks(own._levelled(columns), data)]
        effects, root = trend_of(marginals, some, bends, weights[rows])
        own = replace(own, effects=effects, root=root)
        own.named()  # which refuses names that clash
        return own

    @classmethod
    def level(cls, columns: dict[str, Column], weights: Floats) -> "Trend":
        """With these terms, none of which has any effect."""
        terms = terms_for(columns, None, weights)
        size = 1 + sum(term.mixing.shape[1] for term in terms)
        return cls(None, 0.0, terms, np.zeros((size, 2)))

    @property
    def key(self) -> str | None:
        return self.precision and f"log {self.precision}"

    @property
    def covariates(self) -> list[Term]:
        return [term for term in self.terms if term.name != self.key]

    def precisions(self, data: Observations) -> Column:
        values = np.full(len(data), np.nan)
        for group in data.groups:
            (values[group.index],) = group.traits.values()
        return Column(np.log(np.maximum(values, self.least)))

    def design(self, data: Observations, columns: dict[str, Column], level: bool = True) -> Floats:
        """A column of ones, and those of the terms."""
        columns = self._with_precision(data, columns)
        blocks = self._blocks(self._levelled(columns) if level else columns, data)
        return np.column_stack([np.ones(len(data)), *blocks])

    def link(self, data: Observations, columns: dict[str, Column]) -> Link:
        assert self.effects is not None
        design = self.design(data, columns)
        location, logs = (design @ self.effects).T
        scale = np.exp(logs.clip(-200, 200))
        if self.variance and self.root is not None:
            by_location, by_scale = (((design @ self.root[:, k]) ** 2).sum(axis=1) for k in (0, 1))
            # Where the trend was held level it may have run on, which at most doubles the scale.
            onwards = self.design(data, columns, level=False) @ self.effects[:, 0]
            run_on = np.minimum((onwards - location) ** 2, 3 * scale**2)
            added = by_location / self.variance + run_on
            scale = np.hypot(scale * np.exp(by_scale.clip(0, 1)), np.sqrt(added))
        return Link(link_for(data), *np.where(data.present, [location, scale], np.nan))

    def drawn(self, design: Floats, name: Name, rng: np.random.Generator) -> Link:
        """For effects from their normal approximation."""
        assert self.effects is not None
        assert self.root is not None
        effects = self.effects + self.root @ rng.normal(size=self.root.shape[2])
        location, logs = (design @ effects).T
        return Link(name, location, np.exp(logs.clip(-200, 200)))

    def along(self, precisions: Column, name: Name) -> Link:
        """At the covariates' means."""
        assert self.effects is not None
        used = ~np.isnan(precisions.values)
        precisions = Column(precisions.values.clip(*self.reach))
        own = np.hstack([term(precisions, used) for term in self.terms if term.name == self.key])
        location, logs = (self.effects[0] + own @ self.effects[1 : 1 + own.shape[1]]).T
        return Link(name, location, np.exp(logs))

    def named(self) -> dict[str, Floats]:
        assert self.effects is not None
        return named_effects(self.terms, self.effects)

    def _with_precision(self, data: Observations, columns: dict[str, Column]) -> dict[str, Column]:
        return {self.key: self.precisions(data)} | columns if self.key else columns

    def _blocks(self, columns: dict[str, Column], data: Observations) -> list[Floats]:
        return [term(columns[term.name], data.counts > 0) for term in self.terms]

    def _levelled(self, columns: dict[str, Column]) -> dict[str, Column]:
        return {
            k: Column(v.values.clip(*self.reach)) if k == self.key else v
            for k, v in columns.items()
        }


def _informed(values: Floats, reliabilities: Floats, weights: Floats) -> Limits:
    """The range of the precision, less any end whose rows together tell next to nothing."""
    worth = weights * reliabilities + 1.01 * _WORTH * (reliabilities > _RELIABLE)
    share = min(_WORTH / worth.sum(), 0.1)
    low, high = np.quantile(values, [share, 1 - share], weights=worth, method="inverted_cdf")
    return (low, high) if low < high else (values.min(), values.max())


def with_covariates(
    data: Observations, covariates: Any, nan_policy: str, y: Any, noise: Any, weights: Any
) -> tuple[Observations, dict[str, Column]]:
    """The rows that have every covariate, and those by name."""
    columns = {k: read_covariate(v, k, len(data)) for k, v in named_columns(covariates)[0].items()}
    named = as_arguments(columns)
    check_paired(named, y, noise, weights)
    for name, column in named.items():
        data = complete(data, column, name, nan_policy)
        if column.levels:
            codes = np.nan_to_num(column.values, nan=-1).astype(int)
            misspelt = warning_about_spelling(column.levels, codes, name)
            if misspelt:
                warn(misspelt)
    return data, columns


def complete(data: Observations, column: Column, name: str, nan_policy: str) -> Observations:
    """Without the rows that lack a value in this column."""
    if not omits_missing(nan_policy):
        refuse_missing(np.isnan(column.values), name)
    data = replace(data, present=data.present & ~np.isnan(column.values))
    if not data.counts.any():
        raise ValueError("y is empty once rows with missing values are omitted; pass some data.")
    return data


def rows_in(terms: Sequence[Term], covariates: Any) -> int:
    """How many new rows these are the covariates of, if the caller has not said."""
    given, _ = named_columns(_as_table(terms, covariates))
    names = {term.name for term in terms}
    wanted = [each for name, each in given.items() if name in names] or given.values()
    return max((len(each) for each in wanted if np.ndim(each)), default=1)


def _as_table(terms: Sequence[Term], covariates: Any) -> Any:
    """One row of a table as a table, where it would be read as a column."""
    names = [term.name for term in terms]
    if np.ndim(covariates) != 1:
        return covariates
    labels = labels_of(covariates)
    if labels is not None and set(names) <= set(map(str, labels.values)):
        return dict(zip(labels.values, covariates, strict=True))
    one_for_each_term = labels is None and len(covariates) == len(names) > 1
    return [list(covariates)] if one_for_each_term else covariates


def new_columns(
    terms: Sequence[Term], covariates: Any, present: Mask, y: Any, noise: Any
) -> dict[str, Column]:
    """The covariates of new rows, for the fitted `terms`."""
    names = [term.name for term in terms]
    if len(present) == 1:
        covariates = _as_table(terms, covariates)
    given, named = named_columns(covariates)
    if not named and len(given) == len(names):
        given = dict(zip(names, given.values(), strict=True))
    lacking = set(names) - set(given)
    spare = set(given) - set(names)
    # A table with names may have more columns than the fit took from it.
    if lacking or (spare and not (names and named)):
        raise ValueError(
            f"covariates has the columns {list(given)}, but the fit has {names}; pass those for "
            "the new rows."
        )
    columns = {t.name: read_covariate(given[t.name], t.name, len(present), t.unit) for t in terms}
    check_paired(as_arguments(columns), y, noise)
    for name, column in columns.items():
        cause, remedy = "has missing values", "fill them in, or leave those rows out"
        refuse_rows(np.isnan(column.values) & present, f"covariates' {name}", cause, remedy)
    return columns


def as_arguments(columns: dict[str, Column]) -> dict[str, Column]:
    """Covariates, under the names that a message gives them."""
    return {f"covariates' {name}": column for name, column in columns.items()}


def warn_if_unpaired(columns: dict[str, Column], rows: dict[str, Any]) -> None:
    """Of columns whose labels differ from one another's, or from those of the `rows`."""
    warn_if_misaligned({name: column.labels for name, column in columns.items()}, rows)


def check_paired(columns: dict[str, Column], y: Any, noise: Any, weights: Any = None) -> None:
    """Refuse columns that have the labels of any other argument in another order."""
    rows = labels_by_argument(y, noise, weights)
    for name, column in columns.items():
        check_aligned(rows | {name: column.labels})
        if column.labels is not None:  # the first with labels stands for the rest
            rows.setdefault("an earlier column", column.labels)
