"""Noise of any kind, as the distribution of y given the true value."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.arguments import Function
from deconv_cvx._input.columns import first_unit, for_rows, read_column
from deconv_cvx._input.labels import labels_of
from deconv_cvx._input.units import Unit
from deconv_cvx._kernels.base import Kernel, Limits
from deconv_cvx._kernels.sampling import (
    LIKELIHOODS,
    PROBABILITIES,
    Accuracy,
    TooRough,
    breaks_around,
    tabulated,
    values_near,
)
from deconv_cvx._kernels.tabulated import Source, TabulatedKernel, Tabulation
from deconv_cvx._limits import MAX_CONDITIONAL_ROWS
from deconv_cvx._noise.base import Description, Group, Measurement, Noise
from deconv_cvx._numerics.pooling import Pools, pick
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, FrozenDict, Indices, set_fields

# So many take a search down to the spacing of floats.
_HALVINGS = 50
# Beyond the data by so many of their ranges or of their noise's widths, whichever is more.
_RANGES, _WIDTHS = 2, 20
# A span grows this many times if the data lie beyond it, and shrinks if it is longer still.
_GROWTH = 30
# The rows that find the span first, its most moves, and the tables that a fit reuses.
_SCOUTS, _MOST_MOVES, _TABLES_KEPT = 40, 10, 3


def is_discrete(law: Function, columns: dict[str, Any]) -> bool:
    """From three rows. The kind of a distribution shows even where its parameters are invalid."""
    found = law(np.array([0.25, 0.5, 0.75]), **columns)
    if not hasattr(found, "cdf") or callable(found):
        raise TypeError(
            f"{law.name} returns a {type(found).__name__}; return a frozen scipy distribution, as "
            "in lambda x: scipy.stats.norm(x, 0.1 * x)."
        )
    kinds = {kind.__name__ for kind in type(found).__mro__}
    return "DiscreteDistribution" in kinds or not hasattr(found, "logpdf")


@dataclass(frozen=True, eq=False)
class RowLikelihoods:
    """The rows are within (low, high], or equal to both, and have these `columns`."""

    law: Function
    discrete: bool
    low: Floats
    high: Floats
    columns: dict[str, Any]
    breaks: Floats

    def check(self) -> None:
        x = np.linspace(self.breaks[0], self.breaks[-1], 6)[1:-1]
        row = np.linspace(0, len(self.low) - 1, len(x)).astype(int)
        self.law.check_vectorised(lambda part: self.logs(row[part], x[part]))

    def table(self, accuracy: Accuracy, places: tuple[float, ...]) -> Tabulation:
        # A cdf can be slow, and a narrow peak of the pdf is a step in it, which cannot hide.
        probes = Source.probes // (1 if (self.low == self.high).any() else 8)
        breaks, source = self.breaks, Source(self.law.name, self.logs, places, probes)
        every = np.broadcast_to(breaks, (len(self.low), len(breaks)))
        if not self.discrete:  # an error's density is often sharpest where x is y
            own = np.column_stack([self.low, self.high]).clip(breaks[0], breaks[-1])
            every = np.sort(np.hstack([every, own]))
        try:
            table = tabulated(source, every, accuracy)
            lost = np.setdiff1d(np.arange(len(every)), table.row)
            if not len(lost):
                return table
            seeds = np.full(len(every), breaks[0])
            seeds[lost] = self._steepest(lost)
            return tabulated(source, np.sort(np.column_stack([every, seeds])), accuracy)
        except TooRough:
            raise ValueError(
                f"{self.law.name} is too rough a function of the true value to tabulate for so "
                "many rows; use a smoother law in double precision, or fewer distinct rows."
            ) from None

    @np.errstate(all="ignore")
    def logs(self, row: Indices, x: Floats) -> Floats:
        result = np.empty(len(x))
        exact = self.low[row] == self.high[row]
        if exact.any():
            name = "logpmf" if self.discrete else "logpdf"
            result[exact] = self._ask(name, self.low, row[exact], x[exact])
        if not exact.all():
            result[~exact] = np.log(self.probability(row[~exact], x[~exact]))
        return result

    def probability(self, row: Indices, x: Floats) -> Floats:
        """From the tail that does not cancel."""
        below = self._tail("cdf", self.low, row, x)
        upper = below > 0.5
        lower = below <= 0.5
        below[lower] = self._tail("cdf", self.high, row[lower], x[lower]) - below[lower]
        near, far = (self._tail("sf", end, row[upper], x[upper]) for end in (self.low, self.high))
        below[upper] = near - far
        return np.maximum(below, 0)

    def _tail(self, name: str, ends: Floats, row: Indices, x: Floats) -> Floats:
        result = ((ends[row] > 0) == (name == "cdf")).astype(float)
        finite = np.isfinite(ends[row])
        if finite.any():
            whole = np.floor(ends) if self.discrete else ends  # scipy's newer kind interpolates
            result[finite] = self._ask(name, whole, row[finite], x[finite])
        return result

    def _ask(self, name: str, y: Floats, row: Indices, x: Floats) -> Floats:
        values = values_near(lambda some, x: self._called(name, y, row[some], x), x, self.breaks)
        self.law.refuse(np.isnan(values), x, "NaN", "give it valid parameters there")
        return values

    @np.errstate(all="ignore")
    def _called(self, name: str, y: Floats, row: Indices, x: Floats) -> Floats:
        found = self.law(x, **{key: column[row] for key, column in self.columns.items()})
        method = getattr(found, name if hasattr(found, name) else "ccdf")
        try:
            values = np.asarray(method(y[row]), dtype=float).reshape(x.shape)
        except ValueError as error:
            raise TypeError(
                f"{self.law.name} is not vectorised: its distribution does not have one entry for "
                "each true value. Pass arrays that differ by row as columns, as in "
                "Conditional(lambda x, sd: scipy.stats.norm(x, sd), sd=sd)."
            ) from error
        lost = np.isnan(values)
        if name == "cdf" and lost.any():
            # scipy's noncentral t fails far down its lower tail, where its upper one does not.
            values = values.copy()
            values[lost] = 1 - self._called("sf", y, row[lost], x[lost])
        return values

    def _steepest(self, row: Indices) -> Floats:
        """Kernel noise can fall between all the samples, but the cdf shows where it is."""
        ends = np.where(np.isfinite(self.high), self.high, self.low)
        low, high = (np.full(len(row), end) for end in self.breaks[[0, -1]])
        first, last = (self._tail("cdf", ends, row, x) for x in (low, high))
        for _ in range(_HALVINGS if (first != last).any() else 0):
            middle = low + 0.4987 * (high - low)
            value = self._tail("cdf", ends, row, middle)
            passed = np.abs(value - first) > np.abs(last - first) / 2
            low, high = np.where(passed, low, middle), np.where(passed, middle, high)
        return low


def first_breaks(y: Floats, limits: Limits) -> Floats:
    """A guess that the true values are on the scale of y."""
    y = np.append(y[np.isfinite(y)], [] if np.isfinite(y).any() else 0).clip(*limits)
    return breaks_for(y, float(np.abs(y).max() or 1) / _WIDTHS * (not np.ptp(y)), limits)


def breaks_for(centres: Floats, width: float, limits: Limits, room: float = 1) -> Floats:
    """A finite limit is an end, however far it is."""
    low = centres.min() - width
    high = centres.max() + width
    margin = room * max(_RANGES * (high - low), _WIDTHS * width)
    start, stop = np.where(np.isinf(limits), [low - margin, high + margin], limits)
    return breaks_around(max(low, start), min(high, stop), (start, stop))


def wider_breaks(
    rows: TabulatedKernel, limits: Limits, named: Floats, room: float
) -> Floats | None:
    """Breaks that suit these rows and `named` places, or None if the span has so much `room`."""
    span = np.array(rows.table.span)
    known = ~np.isnan(rows.outline.centres)
    heights = rows.table.unscaled(rows.index, span[:, None])
    beyond = ((heights > 0.99) & ~np.isinf([rows.outline.low, rows.outline.high])).any(axis=1)
    beyond = (beyond | (known.mean() < 0.5 and not heights.any())) & np.isinf(limits)
    if beyond.any():
        low, high = span + _GROWTH * np.ptp(span) * beyond * [-1, 1]
        return breaks_around(*rows.table.span, (low, high))
    if not known.any():
        return None
    centres = rows.outline.centres[known]
    width = float(np.median(rows.outline.widths[known]))
    needed = np.append(breaks_for(centres, width, limits, 0.8 * room), named)
    holds_them = span[0] <= needed.min() and needed.max() <= span[1]
    if holds_them and span[1] < span[0] + _GROWTH * np.ptp(needed):
        return None
    return _holding(breaks_for(centres, width, limits), named, width, limits)


def breaks_for_rows(blocks: list[Kernel], limits: Limits, named: Floats) -> Floats:
    """For a function that is used wherever these rows, or the `named` places, have true values."""
    ends = np.concatenate(
        [*(end for rows in blocks for end in (rows.outline.low, rows.outline.high)), named, []]
    )
    ends = np.append(ends[np.isfinite(ends)], [] if np.isfinite(ends).any() else 0).clip(*limits)
    widths = np.concatenate([*(rows.outline.widths for rows in blocks), []])
    width = float(np.median(widths[np.isfinite(widths)])) if np.isfinite(widths).any() else 0
    width = max(width, np.ptp(ends) / 4) or 1
    body = np.quantile(ends, np.linspace(0.1, 0.9, 5), method="nearest")
    return through(breaks_for(ends, width, limits), np.append(named, body))


def through(breaks: Floats, named: Floats) -> Floats:
    """A function often has a jump or a kink at a place that the caller named."""
    return np.union1d(breaks, named.clip(breaks[0], breaks[-1]))


def _holding(breaks: Floats, named: Floats, width: float, limits: Limits) -> Floats:
    around = np.add.outer(named, _WIDTHS * width * np.array([-1, 1]))
    outer = np.append(breaks, around).clip(*limits)
    return np.union1d(breaks, [outer.min(), outer.max()])


@stored("Conditional")
class Conditional(Noise):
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
    _measurement = Measurement(discrete=True)

    def __init__(self, law: Callable[..., Any], /, **columns: ArrayLike) -> None:
        if not callable(law) or hasattr(law, "cdf"):
            raise TypeError(
                f"law must be a function of the true value, not a {type(law).__name__}; pass one "
                "such as lambda x: scipy.stats.norm(x, 0.1 * x)."
            )
        set_fields(self, _law=Function(law, "Conditional's law"))
        set_fields(self, _columns={k: _column(v, k) for k, v in columns.items()})
        set_fields(self, _labels={k: labels_of(v) for k, v in columns.items()})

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

    @property
    def _labelled(self) -> dict[str, Any]:
        return {f"noise's {name}": labels for name, labels in self._labels.items()}

    def _described(self, y: Floats, unit: Unit | None, variances: Any) -> Description:
        known = np.ones(len(y), dtype=bool)
        for name, column in self._columns.items():
            known &= ~np.isnan(for_rows(column, f"noise's {name}", len(y)))
        rows = np.flatnonzero(known)
        values = {k: each[rows] if each.ndim else each[()] for k, each in self._columns.items()}
        some = {name: pick(each, np.zeros(3, int)) for name, each in values.items() if len(rows)}
        counts = len(rows) > 0 and is_discrete(self._law, some)
        varies = any(map(np.ndim, values.values())) or not known.all()
        return Description((ConditionalGroup(self._law, values, counts, rows if varies else None),))


def _column(values: ArrayLike, name: str) -> Any:
    unit = first_unit(values)
    if unit:
        raise TypeError(f"{name} is in {unit.name}, which law would not see; pass plain numbers.")
    column = read_column(values, name, scalar=True, flags=True).values
    # Whole numbers and booleans stay so, as the law may index or choose with them.
    kind = {"i": int, "u": int, "b": bool}.get(np.asarray(values).dtype.kind)
    return column.astype(kind) if kind and not np.isnan(column).any() else column


@stored("ConditionalGroup")
class ConditionalGroup(Group):
    """`breaks` are the first breaks of the tables, from end to end of where those are made."""

    law: Function
    values: dict[str, Any]
    counts: bool
    rows: Indices | None = None
    breaks: Floats | None = None
    places: tuple[float, ...] = ()

    @property
    def keys(self) -> list[Floats | float]:
        return list(self.values.values())

    @property
    def traits(self) -> dict[str, Floats | float]:
        return self.values

    @property
    def measurement(self) -> Measurement:
        whole = "that y holds whole numbers, " * self.counts
        return Measurement(
            discrete=self.counts,
            on_scale=None,
            tabulated=True,
            example=f"Conditional({', '.join(['law', *(f'{name}=...' for name in self.values)])})",
            remedy=f"check {whole}that law can give these values, and that the support is wide "
            "enough",
        )

    def block(
        self, low: Floats, high: Floats | None, weight: Floats, inside: Indices
    ) -> TabulatedKernel:
        rows = self._rows(low, low if high is None else high, inside, LIKELIHOODS)
        return replace(rows, weight=weight, ranges=high is not None)

    def between(self, low: Floats, high: Floats, inside: Indices) -> TabulatedKernel:
        return self._rows(low, high, inside, replace(PROBABILITIES, nodes=LIKELIHOODS.nodes))

    def probabilities_at(self, low: Floats, high: Floats, inside: Indices, x: Floats) -> Floats:
        """Without a table."""
        row, x = np.broadcast_arrays(np.arange(len(low)), x)
        likelihoods = self._likelihoods(low, high, inside)
        return likelihoods.probability(row.ravel(), x.ravel()).reshape(x.shape)

    def placed(
        self,
        low: Floats,
        high: Floats,
        inside: Indices,
        limits: Limits,
        named: Floats,
        places: tuple[float, ...],
    ) -> Self:
        """Find where the rows' true values lie, with a few of them first."""
        breaks = (
            first_breaks(np.r_[low, high, named], limits) if self.breaks is None else self.breaks
        )
        group = replace(self, breaks=through(breaks, named), places=places)
        group._likelihoods(low, high, inside).check()
        orders = [np.argsort(key) for key in (low, *(pick(each, inside) for each in self.keys))]
        picks = np.linspace(0, len(low) - 1, _SCOUTS // len(orders) + 2).astype(int)
        scouts = np.unique([order[picks] for order in orders])
        for some, room in (scouts, 1.0), (np.arange(len(low)), 1 / 3):
            for _ in range(_MOST_MOVES):
                rows = group._rows(low[some], high[some], inside[some], LIKELIHOODS)
                wider = wider_breaks(rows, limits, named, room)
                if wider is None:
                    break
                group = replace(group, breaks=through(wider, named))
        flat = np.isnan(rows.outline.centres).all() and (rows.table.scales > 0).all()
        if flat and (low == high).any() and self.breaks is None:  # new rows may say nothing
            raise ValueError(
                "Conditional's law hardly changes with the true value, so y says nothing about "
                "it; use x in the distribution's parameters, or widen the support."
            )
        return group

    def only(self, inside: Indices, rows: Indices | None) -> Self:
        own = {name: pick(each, inside)[()] for name, each in self.values.items()}
        return replace(self, values=own, rows=rows)

    def _likelihoods(self, low: Floats, high: Floats, inside: Indices) -> RowLikelihoods:
        columns = {name: pick(each, inside) for name, each in self.values.items()}
        assert self.breaks is not None
        return RowLikelihoods(self.law, self.counts, low, high, columns, self.breaks)

    def _rows(
        self, low: Floats, high: Floats, inside: Indices, accuracy: Accuracy
    ) -> TabulatedKernel:
        """One table for the distinct rows, which is kept, as a fit asks for it several times."""
        tables = self._tables
        key = (low.tobytes(), high.tobytes(), inside.tobytes(), accuracy)
        rows = tables.pop(key, None)
        if rows is None:
            kinds = Pools([*(pick(v, inside) for v in self.keys), high, low], len(low))
            first, kind = kinds.first, kinds.kind
            _check_size(len(first))
            likelihoods = self._likelihoods(low[first], high[first], inside[first])
            rows = TabulatedKernel.of(likelihoods.table(accuracy, self.places), self.counts)[kind]
        tables[key] = rows
        for old in list(tables)[:-_TABLES_KEPT]:
            tables.pop(old, None)
        return rows

    @cached_property
    def _tables(self) -> dict[Any, TabulatedKernel]:
        return {}


def _check_size(count: int) -> None:
    if count > MAX_CONDITIONAL_ROWS:
        raise ValueError(
            f"y has {count:,} distinct rows, past the limit of {MAX_CONDITIONAL_ROWS:,} for "
            "Conditional; round y and the columns so that rows coincide, or pass a subsample."
        )
