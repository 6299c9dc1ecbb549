"""Observations that are known only to lie in intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._input.columns import as_floats, name_of, only_column, read_pair, refuse_rows
from deconv_cvx._input.labels import labels_of
from deconv_cvx._input.units import Unit
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, set_fields


@stored("Intervals")
class Intervals:
    """Observations known only to lie in intervals: rounded, binned or censored values.

    The intervals hold the noisy measurement, not the true value. The output of ``pandas.cut``
    and an ``IntervalIndex`` can be passed as `y` just as they are.

    Parameters
    ----------
    low, high : array_like
        The ends of each interval (low, high]. Use ``-np.inf`` for a value below a detection
        limit, ``np.inf`` for an open top bracket, and equal ends for an exact value. A missing
        end makes the row missing. **Counts are above** `low`, so "4 or more" is (3, inf] and
        "5 to 9" is (4, 9]. Ends halfway between counts, as in (4.5, 9.5], leave no doubt.

    Examples
    --------
    >>> import numpy as np
    >>> import deconv_cvx as dc
    >>> dc.Intervals([-np.inf, 0.5, 2.2], [0.5, 1.5, 2.2])
    Intervals(3 rows: 1 open, 1 exact)
    """

    low: Floats
    high: Floats
    _unit: Unit | None = None
    _labels: Any = None
    _closed: str = "right"
    _name: str | None = None

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        remedy = "give both ends of each interval, such as edges[:-1] and edges[1:] for a histogram"
        column, highs = read_pair({"low": low, "high": high}, remedy)
        refuse_rows(column.values > highs, "low", "is above high", "swap the ends")
        empty = (column.values == highs) & np.isinf(highs)
        refuse_rows(empty, "low", "and high are the same infinity", "make one end finite")
        set_fields(self, low=column.values, high=highs)
        set_fields(self, _unit=column.unit, _labels=column.labels, _name=column.name)

    def __len__(self) -> int:
        return len(self.low)

    def __repr__(self) -> str:
        unbounded = np.isinf(self.high - self.low).sum()
        exact = (self.low == self.high).sum()
        return f"Intervals({len(self):,} rows: {unbounded:,} open, {exact:,} exact)"


def labels_of_rows(y: Any) -> Any:
    return y._labels if isinstance(y, Intervals) else labels_of(y)


def _is_histogram(y: Any) -> bool:
    """Whether it is the counts and edges that numpy gives, or that matplotlib gives with bars."""
    if not (isinstance(y, tuple) and len(y) in (2, 3)):
        return False
    counts, edges = y[:2]
    return np.ndim(counts) == np.ndim(edges) == 1 and len(edges) == len(counts) + 1


def as_intervals(y: Any) -> Intervals | None:
    """`y` as `Intervals`, if it is those or pandas' own."""
    if isinstance(y, Intervals):
        return y
    if _is_histogram(y):
        raise ValueError(
            "y looks like a histogram's (counts, edges); pass Intervals(edges[:-1], edges[1:]) "
            "as y, with weights=counts."
        )
    column = only_column(y)
    cells = column.array if hasattr(column, "iloc") and column.ndim == 1 else column
    bins = getattr(cells, "categories", cells)
    if not (hasattr(type(bins), "left") and hasattr(type(bins), "closed")):
        return None
    ends = [as_floats(end, "y") for end in (bins.left, bins.right)]
    if bins is not cells:  # a code of -1 is a missing value
        ends = [np.append(end, np.nan)[cells.codes] for end in ends]
    return set_fields(Intervals(*ends), _labels=labels_of(y), _closed=bins.closed, _name=name_of(y))
