"""Noise of any kind, as the distribution of y given the true value."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.arrays import as_column, as_floats, first_unit
from deconv_cvx._input.functions import Function
from deconv_cvx._input.groups import Group, distinct, members, pick
from deconv_cvx._input.laws_of_y import Question, is_discrete
from deconv_cvx._input.spans import first_marks, through, wider_marks
from deconv_cvx._input.tags import labels_of
from deconv_cvx._limits import MAX_CONDITIONAL_ROWS
from deconv_cvx._rows.protocol import Limits
from deconv_cvx._rows.tabulated import TableRows
from deconv_cvx._rows.tabulation import CHANCES, LIKELIHOODS, Accuracy
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, FrozenDict, Indices

_MOST_POOLS, _SCOUTS, _MOST_MOVES, _TABLES_KEPT = 40, 40, 10, 3


@stored("Conditional")
@dataclass(frozen=True, eq=False, init=False, repr=False)
class Conditional:
    """Noise that depends on the true value in any way: the distribution of y given x.

    The function is known only where it is sampled. What lies between those points is taken on
    trust, and an end of the support that you leave infinite is put well beyond the data.

    Parameters
    ----------
    law : callable
        From an array of true values, and arrays of the `columns`, to a frozen scipy distribution
        with an entry for each. It may be continuous or discrete, and must be valid on the support.
    **columns : array_like
        Whatever else the law depends on, with one number or one for each row.

    Examples
    --------
    >>> import numpy as np, scipy.stats, deconv_cvx as dc
    >>> rng = np.random.default_rng(0)
    >>> x = rng.gamma(4, 0.5, 500)
    >>> growing = dc.Conditional(lambda x: scipy.stats.norm(x, 0.2 + 0.25 * x))
    >>> fit = dc.deconvolve(rng.normal(x, 0.2 + 0.25 * x), growing, support=(0, np.inf))
    >>> fit.certificate.certified, round(fit.mean())
    (True, 2)
    """

    _law: Function
    _columns: dict[str, Any]
    _labels: dict[str, Any]

    def __init__(self, law: Callable[..., Any], /, **columns: ArrayLike) -> None:
        if not callable(law) or hasattr(law, "cdf"):
            raise TypeError(
                f"law must be a function of the true value, not a {type(law).__name__}; pass one "
                "such as lambda x: scipy.stats.norm(x, 0.1 * x)."
            )
        object.__setattr__(self, "_law", Function(law, "Conditional's law"))
        object.__setattr__(self, "_columns", {k: _column(v, k) for k, v in columns.items()})
        object.__setattr__(self, "_labels", {k: labels_of(v) for k, v in columns.items()})

    @property
    def law(self) -> Callable[..., Any]:
        """The function that was given."""
        return self._law.call

    @property
    def columns(self) -> Mapping[str, Floats]:
        """Copies of the columns, by name."""
        return FrozenDict({name: each.copy() for name, each in self._columns.items()})

    def __repr__(self) -> str:
        name = getattr(self.law, "__name__", type(self.law).__name__)
        return f"Conditional({', '.join([name, *self._columns])})"


def _column(values: ArrayLike, name: str) -> Any:
    if unit := first_unit(values):
        raise TypeError(f"{name} is in {unit.name}, which law would not see; pass plain numbers.")
    column = as_floats(values, name, flags=True)
    column = as_column(column, name) if column.ndim else column
    # Whole numbers and booleans stay so, as the law may index or choose with them.
    kind = {"i": int, "u": int, "b": bool}.get(np.asarray(values).dtype.kind)
    return column.astype(kind) if kind and not np.isnan(column).any() else column


@stored("ConditionalGroup")
@dataclass(frozen=True, eq=False)
class ConditionalGroup(Group):
    """`marks` are the first breaks of the tables, from end to end of where those are made."""

    law: Function
    values: dict[str, Any]
    counts: bool
    rows: Indices | None = None
    marks: Floats | None = None
    tabulated = True

    @property
    def discrete(self) -> bool:
        return self.counts

    @property
    def keys(self) -> list[Floats | float]:
        return list(self.values.values())

    @property
    def traits(self) -> dict[str, Floats | float]:
        return self.values

    @property
    def on_scale(self) -> bool | None:
        return None

    @property
    def example(self) -> str:
        return f"Conditional({', '.join(['law', *(f'{name}=...' for name in self.values)])})"

    @property
    def impossible(self) -> str:
        whole = "that y holds whole numbers, " * self.discrete
        return f"check {whole}that law can give these values, and that the support is wide enough"

    def first(self) -> Self:
        return self._like(0)

    def block(self, low: Floats, high: Floats | None, weight: Floats, inside: Indices) -> TableRows:
        rows = self._rows(low, low if high is None else high, inside, LIKELIHOODS)
        return replace(rows, weight=weight)

    def between(self, low: Floats, high: Floats, inside: Indices) -> TableRows:
        return self._rows(low, high, inside, replace(CHANCES, nodes=LIKELIHOODS.nodes))

    def chances_at(self, low: Floats, high: Floats, inside: Indices, x: Floats) -> Floats:
        """Without a table."""
        row, x = np.broadcast_arrays(np.arange(len(low)), x)
        return self._question(low, high, inside).chance(row.ravel(), x.ravel()).reshape(x.shape)

    def pooled(self, weights: Floats) -> Iterator[tuple[Self, Indices]]:
        """Past a few distinct noises, the middle one of each stratum stands for it."""
        used = np.flatnonzero(weights)
        _, kind = distinct([pick(each, used) for each in self.keys], len(used))
        totals = np.bincount(kind, weights[used])
        if len(totals) > _MOST_POOLS:
            strata = np.floor(_MOST_POOLS * (totals.cumsum() - totals / 2) / totals.sum())
            order = np.argsort(kind, kind="stable")
            used, kind = used[order], np.unique(strata, return_inverse=True)[1][kind[order]]
        for rows in members(kind, used):
            yield self._like(rows[len(rows) // 2]), rows

    def placed(
        self, low: Floats, high: Floats, inside: Indices, limits: Limits, named: Floats
    ) -> Self:
        """Find where the rows' true values lie, with a few of them first."""
        marks = first_marks(np.r_[low, high, named], limits) if self.marks is None else self.marks
        group, everyone = replace(self, marks=through(marks, named)), np.arange(len(low))
        self._question(low, high, inside).check(marks)
        orders = [np.argsort(key) for key in (low, *(pick(each, inside) for each in self.keys))]
        picks = np.linspace(0, len(low) - 1, _SCOUTS // len(orders) + 2).astype(int)
        scouts = np.unique([order[picks] for order in orders])
        for some, room in (scouts, 1.0), (everyone, 1 / 3):
            for _ in range(_MOST_MOVES):
                rows = group._rows(low[some], high[some], inside[some], LIKELIHOODS)
                if (wider := wider_marks(rows, limits, named, room)) is None:
                    break
                group = replace(group, marks=through(wider, named))
        flat = np.isnan(rows.centres).all() and (rows.table.scales > 0).all()
        if flat and (low == high).any() and self.marks is None:  # new rows may say nothing
            raise ValueError(
                "Conditional's law hardly changes with the true value, so y says nothing about "
                "it; use x in the distribution's parameters, or widen the support."
            )
        return group

    def _like(self, row: int) -> Self:
        own = {name: pick(each, np.array([row]))[0] for name, each in self.values.items()}
        return replace(self, values=own, rows=None)

    def _question(self, low: Floats, high: Floats, inside: Indices) -> Question:
        columns = {name: pick(each, inside) for name, each in self.values.items()}
        return Question(self.law, self.discrete, low, high, columns)

    def _rows(self, low: Floats, high: Floats, inside: Indices, accuracy: Accuracy) -> TableRows:
        """One table for the distinct rows, which is kept, as a fit asks for it several times."""
        assert self.marks is not None
        tables, key = self._tables, (low.tobytes(), high.tobytes(), inside.tobytes(), accuracy)
        if (rows := tables.pop(key, None)) is None:
            first, kind = distinct([*(pick(v, inside) for v in self.keys), high, low], len(low))
            _check_size(len(first))
            table = self._question(low[first], high[first], inside[first]).table(
                self.marks, accuracy
            )
            rows = TableRows.of(table, self.discrete)[kind]
        tables[key] = rows
        for old in list(tables)[:-_TABLES_KEPT]:
            tables.pop(old, None)
        return rows

    @cached_property
    def _tables(self) -> dict[Any, TableRows]:
        return {}


def _check_size(count: int) -> None:
    if count > MAX_CONDITIONAL_ROWS:
        raise ValueError(
            f"y has {count:,} distinct rows, past the limit of {MAX_CONDITIONAL_ROWS:,} for "
            "Conditional; round y and the columns so that rows coincide, or pass a subsample."
        )


def conditional_group(noise: Conditional, size: int) -> ConditionalGroup:
    known = np.ones(size, dtype=bool)
    for name, column in noise._columns.items():
        if column.ndim and len(column) != size:
            raise ValueError(
                f"noise's {name} has {len(column)} values, but y has {size} rows; pass one number, "
                "or one for each row."
            )
        known &= ~np.isnan(column)
    rows = np.flatnonzero(known)
    values = {name: each[rows] if each.ndim else each[()] for name, each in noise._columns.items()}
    some = {name: pick(each, np.zeros(3, int)) for name, each in values.items() if len(rows)}
    counts = len(rows) > 0 and is_discrete(noise._law, some)
    varies = any(map(np.ndim, values.values())) or not known.all()
    return ConditionalGroup(noise._law, values, counts, rows if varies else None)
