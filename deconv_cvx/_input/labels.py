"""The caller's labels for rows: reading them, storing them, and comparing two sets.

pandas and xarray are not dependencies, so their objects are known by their looks.
"""

import operator
import re
from datetime import datetime, timezone
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deconv_cvx._exceptions import warn
from deconv_cvx._storage import stored


@stored("Labels")
class Labels:
    """Those of some rows, with the name of each level.

    `kinds` has each level's dtype: its name, its `_Categories`, or None if the values tell it. In a
    stored record, any of pandas' scalars among them are `_PandasScalar`s.
    """

    values: Any
    names: tuple[Any, ...]
    kinds: tuple[Any, ...] = ()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self._revived_values, dtype, copy=copy)

    def to_index(self) -> Any:
        """The caller's own index again, for which pandas is needed."""
        import pandas as pd

        names, values = list(map(_revived, self.names)), np.asarray(self)
        kinds = self.kinds or (None,) * len(names)
        if len(names) == 1:
            return _as_level(values, kinds[0]).rename(names[0])
        columns = (np.fromiter(each, object) for each in zip(*values, strict=True))
        return pd.MultiIndex.from_arrays(list(map(_as_level, columns, kinds)), names=names)

    @cached_property
    def _revived_values(self) -> NDArray[Any]:
        return _for_each_object(_revived, self.values)

    def _to_storage(self) -> dict[str, Any]:
        values = _for_each_object(_plain, self.values)
        return {"values": values, "names": _plain(self.names), "kinds": self.kinds}


@stored("Categories")
class _Categories:
    labels: Labels
    ordered: bool


def _labels_in(index: Any) -> Labels:
    dtypes = index.dtypes if index.nlevels > 1 else [index.dtype]
    # As floats, nullable integers would be rounded.
    has_gaps = index.dtype.kind in "iu" and index.hasnans
    values = np.array(index.astype(object) if has_gaps else index)
    return Labels(values, tuple(index.names), tuple(map(_kind_of, dtypes)))


def _kind_of(dtype: Any) -> str | _Categories | None:
    if hasattr(dtype, "categories"):
        return _Categories(_labels_in(dtype.categories), bool(dtype.ordered))
    return None if dtype.kind in "Mm" or hasattr(dtype, "subtype") else str(dtype)


def _as_level(values: NDArray[Any], kind: str | _Categories | None) -> Any:
    import pandas as pd

    if isinstance(kind, _Categories):
        return pd.CategoricalIndex(values, kind.labels.to_index(), kind.ordered)
    if kind is None and values.dtype == object:
        return pd.Index(values.tolist(), tupleize_cols=False)
    return pd.Index(values, dtype=kind, tupleize_cols=False)


def labels_of(values: Any) -> Labels | None:
    """Those of a Series, DataFrame or DataArray."""
    index = None
    if hasattr(values, "iloc"):
        index = values.index
    elif hasattr(values, "indexes") and getattr(values, "dims", None):
        index = values.indexes.get(values.dims[0])
    return None if index is None else _labels_in(index)


def check_aligned(labels: dict[str, Any]) -> None:
    """Refuse arguments that have the same labels in different orders."""
    known = [(name, np.asarray(each)) for name, each in labels.items() if each is not None]
    for k, (name, mine) in enumerate(known):
        for other, theirs in known[:k]:
            if len(mine) == len(theirs) and _reordered(mine, theirs):
                raise ValueError(
                    f"{name} has the same labels as {other} in another order, but rows are paired "
                    "by position. Align them first, with .reindex_like(...) or by taking both "
                    "from one table; or pass .to_numpy() to pair them by position."
                )


def warn_if_misaligned(labels: dict[str, Any], against: dict[str, Any] | None = None) -> None:
    """Warn once, of the first two arguments of one length whose labels differ.

    Those that they are checked `against` have already been compared with one another.
    """
    first_of_length = dict[int, tuple[str, Any]]()
    for name, each in ((against or {}) | labels).items():
        if each is None:
            continue
        mine = np.asarray(each)
        other, theirs = first_of_length.setdefault(len(mine), (name, mine))
        if name not in labels or other == name:
            continue
        mismatch = _mismatch(name, mine, other, theirs)
        if mismatch:
            warn(mismatch)
            return


def refuse_misaligned(name: str, labels: Labels | None, others: dict[str, Any]) -> None:
    """Refuse an argument whose labels differ from those of any other of its length."""
    mine = np.asarray(labels)
    for other, each in others.items():
        if labels is not None and np.shape(each) == mine.shape:
            mismatch = _mismatch(name, mine, other, np.asarray(each))
            if mismatch:
                raise ValueError(mismatch)


def _mismatch(name: str, mine: NDArray[Any], other: str, theirs: NDArray[Any]) -> str | None:
    differing = np.flatnonzero(np.not_equal(*_comparable(mine, theirs)))
    if not len(differing):
        return None
    row = differing[0]
    return (
        f"{name} and {other} have different labels, first at row {row} (counting from 0), where "
        f"one has {label_text(mine[row])} and the other {label_text(theirs[row])}. Rows are paired "
        "by position, so these may be mismatched. Take both from one table, or align them with "
        ".reindex_like(...); or pass .to_numpy() if the positions are right."
    )


def label_text(label: Any) -> str:
    """As pandas would print it, with a day as a date."""
    if isinstance(label, tuple):
        return f"({', '.join(map(label_text, label))})"
    if isinstance(label, np.datetime64):
        return re.sub(r"T(?=\d)", " ", str(np.datetime_as_string(label, unit="auto")))
    if isinstance(label, np.timedelta64) and not np.isnat(label):
        return str(label.astype("timedelta64[us]").item()).removesuffix(", 0:00:00")
    return str(label).removesuffix(" 00:00:00") if isinstance(label, datetime) else str(label)


def _comparable(first: Any, second: Any) -> tuple[Any, Any]:
    """In a form in which mixed labels can be sorted, and a missing label equals itself."""
    kind = first.dtype.kind
    if kind == second.dtype.kind and kind in "iu":
        return first, second
    if kind == second.dtype.kind and kind in "Mm":
        first, second = np.array([first, second]).view(np.int64)
        return first, second
    first, second = (
        np.array([repr(float(v) if isinstance(v, int) else v) for v in each.tolist()])
        for each in (first, second)
    )
    return first, second


def _reordered(first: Any, second: Any) -> bool:
    first, second = _comparable(first, second)
    return not np.array_equal(first, second) and np.array_equal(np.sort(first), np.sort(second))


@stored("PandasScalar")
class _PandasScalar:
    """One of pandas' scalars, as the name of its public class and plain arguments.

    pandas' own pickles name its private modules, and those of a time zone's library.
    """

    kind: str
    parts: tuple[Any, ...] = ()


def _plain(label: Any) -> Any:
    """A label without any object of pandas."""
    if isinstance(label, tuple):
        parts = tuple(map(_plain, label))
        return label if all(map(operator.is_, parts, label)) else parts
    kind = type(label).__name__
    if not type(label).__module__.startswith("pandas"):
        return label
    if kind == "Timestamp":
        return _PandasScalar(kind, (label.to_datetime64(), _plain_zone(label.tz)))
    if kind == "Timedelta":
        return _PandasScalar(kind, (label.to_timedelta64(),))
    if kind == "Period":
        return _PandasScalar(kind, (label.ordinal, label.freqstr))
    if kind == "Interval":
        return _PandasScalar(kind, _plain((label.left, label.right, label.closed)))
    if kind in ("NAType", "NaTType"):
        return _PandasScalar(kind.removesuffix("Type"))
    return label


def _plain_zone(zone: Any) -> Any:
    """A time zone by its name, as zoneinfo and pytz give it, or else by its fixed offset."""
    if zone is None or isinstance(zone, timezone):
        return zone
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    offset = zone.utcoffset(None)
    return name or (zone if offset is None else timezone(offset))


def _revived(label: Any) -> Any:
    """The inverse of `_plain`, which needs pandas only if the label came from it."""
    if isinstance(label, tuple):
        parts = tuple(map(_revived, label))
        return label if all(map(operator.is_, parts, label)) else parts
    if not isinstance(label, _PandasScalar):
        return label
    import pandas as pd

    if label.kind == "Timestamp":
        moment, zone = label.parts
        stamp = pd.Timestamp(moment)
        return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)
    if label.kind == "Period":
        ordinal, frequency = label.parts
        return pd.Period(ordinal=ordinal, freq=frequency)
    maker = getattr(pd, label.kind)
    return maker(*_revived(label.parts)) if label.parts else maker


def _for_each_object(function: Any, values: NDArray[Any]) -> NDArray[Any]:
    """An array of numbers, dates or text holds no objects, so it stays as it is."""
    if values.dtype != object or set(map(type, values)) <= {str}:
        return values
    return np.fromiter(map(function, values), object, len(values))
