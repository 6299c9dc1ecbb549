"""Read a table of numbers, whatever holds it, and match its columns to those of another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from deconv_cvx._input.columns import as_floats, first_unit, read_column
from deconv_cvx._input.covariates import column_names
from deconv_cvx._input.labels import Labels, check_aligned, labels_of, warn_if_misaligned
from deconv_cvx._input.units import Unit
from deconv_cvx._joint.rows import Columns, Name
from deconv_cvx._limits import MAX_JOINT_CELLS, MAX_JOINT_COLUMNS, MAX_ROWS
from deconv_cvx._types import Floats

Units = tuple[Unit | None, ...]


@dataclass(frozen=True, eq=False)
class Cells:
    """An array whose last axis runs over the columns, with what its container said of it."""

    values: Floats
    names: tuple[Name, ...] | None
    units: Units
    labels: Labels | None


def as_name(label: Any) -> Name:
    return int(label) if isinstance(label, int | np.integer) else str(label)


def read_cells(
    given: Any,
    argument: str,
    like: Columns | None = None,
    limit: int = MAX_JOINT_CELLS,
    *,
    difference: bool = False,
) -> Cells:
    """In the order and the units of the columns that it is `like`, if any.

    A `difference`, such as a standard error, may have names of its own.
    """
    keys = column_names(given)
    names = None if keys is None else tuple(map(as_name, keys))
    if keys is None and like and hasattr(given, "iloc") and set(given.index) == set(like.names):
        keys, names = list(given.index), tuple(map(as_name, given.index))  # one row of a frame
    if keys is None or names is None:
        return _from_array(given, argument, like, limit, difference)
    if len(set(names)) < len(names):
        raise ValueError(f"{argument} has two columns of the same name; rename or drop one.")
    if not 0 < len(names) <= MAX_JOINT_COLUMNS:
        raise ValueError(
            f"{argument} has {len(names):,} columns, but 2 to {MAX_JOINT_COLUMNS} can be fitted "
            "together; pass only the noisy columns, with a row for each thing measured."
        )
    order = _order(names, argument, like, difference) if like else range(len(names))
    units: Units = like.units if like and len(like) == len(names) else (None,) * len(names)
    read = [
        read_column(
            given[keys[k]],
            f"{argument}'s {names[k]}",
            limit // len(names),
            unit,
            scalar=True,
            difference=difference,
        )
        for k, unit in zip(order, units, strict=True)
    ]
    labels = {f"{argument}'s {names[k]}": each.labels for k, each in zip(order, read, strict=True)}
    check_aligned(labels)
    warn_if_misaligned(labels)
    lengths = {len(each.values) for each in read if each.values.ndim}
    if len(lengths) > 1:
        raise ValueError(f"{argument} has columns of unequal length; pad them with NaN.")
    for each, unit in zip(read, units, strict=True):
        if like and each.unit:
            each.unit.warn_if_dropped(unit, argument)
    values = np.stack(np.broadcast_arrays(*(each.values for each in read)), axis=-1)
    first = next(filter(None, labels.values()), None)
    return Cells(values, names, tuple(each.unit for each in read), first)


def _from_array(
    given: Any, argument: str, like: Columns | None, limit: int, difference: bool
) -> Cells:
    unit = first_unit(given)
    values = as_floats(given, argument, limit, unit)
    if like and unit and values.shape[-1:] in [(), (1,), (len(like),)]:
        parts = np.moveaxis(values * np.ones(len(like)), -1, 0)
        pairs = zip(parts, like.units, strict=True)
        converted = [unit.converted(x, to, argument, difference=difference) for x, to in pairs]
        values = np.stack(converted, axis=-1)
    width = values.shape[-1] if values.ndim else 0
    labels = labels_of(given) if values.ndim == 2 else None
    return Cells(values, None, (unit,) * min(width, MAX_JOINT_COLUMNS), labels)


def _order(names: tuple[Name, ...], argument: str, like: Columns, own_names: bool) -> list[int]:
    """Where each of the other's columns is among these."""
    if set(names) == set(like.names):
        return [names.index(name) for name in like.names]
    unnamed = like.names == default_names(len(like))
    if not (own_names or unnamed):
        raise ValueError(
            f"{argument} has the columns {list(names)}, but the fit has {list(like.names)}; pass "
            "just those, with NaN for any that was not measured."
        )
    # Names such as "mass_se" tell which column they belong to, if no other name is in them too.
    inside = np.array([[str(ours) in str(name) for name in names] for ours in like.names])
    telling = (inside.sum(axis=0) == 1).all() and (inside.sum(axis=1) == 1).all()
    if telling and not inside.diagonal().all():
        raise ValueError(
            f"{argument} has the columns {list(names)}, which seem to be in another order than "
            f"{list(like.names)}, but they are paired by position. Put them in the same order."
        )
    return list(range(len(names)))


def default_names(count: int) -> tuple[Name, ...]:
    return tuple(f"x{k}" for k in range(count))


def read_points(x: Any, columns: Columns) -> Floats:
    """True values at which to ask a distribution something."""
    points = read_cells(x, "x", columns, MAX_ROWS).values
    if points.shape[-1:] != (len(columns),):
        raise ValueError(
            f"x has shape {points.shape}, but its last axis must run over the {len(columns)} "
            "columns; for a grid, pass np.stack(np.meshgrid(...), axis=-1)."
        )
    return points
