"""Put rows that are equal, or nearly so, together."""

from typing import Any

import numpy as np

from deconv_cvx._types import Floats, Indices

# Edges sit at this odd fraction of a bin from the origin, so that rounded data never lie on one.
_OFFSET = 0.381966
# Rows whose noises are within this ratio may be pooled, for a guess or a start.
ALIKE = 1.15


def bin_of(values: Floats, origin: float, width: Floats | float) -> Floats:
    return np.floor((values - origin) / width + _OFFSET)


def even_sample(weights: Floats, size: int) -> tuple[Indices, Floats]:
    """Rows at even steps through the weight, and weights with which they stand for all."""
    if len(weights) <= size:
        return np.arange(len(weights)), weights
    upto = weights.cumsum()
    steps = upto.searchsorted((np.arange(size) + 0.5) / size * upto[-1])
    rows, repeats = np.unique(steps, return_counts=True)
    return rows, repeats * upto[-1] / size


def run_starts(*keys: Floats) -> Indices:
    """Where any of the keys differs from its predecessor."""
    changed = np.logical_or.reduce([key[1:] != key[:-1] for key in keys])
    return np.flatnonzero(np.append(True, changed))


def pick(values: Floats | float, index: Indices) -> Floats:
    return np.asarray(values)[index] if np.ndim(values) else np.broadcast_to(values, index.shape)


def distinct(keys: list[Any], size: int) -> tuple[Indices, Indices]:
    """A row of each distinct kind, sorted by the last key first, and each row's kind."""
    keys = [key for key in keys if size and (key != key[0]).any()]
    if not keys:
        return np.zeros(min(size, 1), dtype=int), np.zeros(size, dtype=int)
    order, kind = np.lexsort(keys), np.empty(size, dtype=int)
    starts = run_starts(*(key[order] for key in keys))
    kind[order] = np.repeat(np.arange(len(starts)), np.diff(starts, append=size))
    return order[starts], kind


def members(kind: Indices, rows: Indices) -> list[Indices]:
    """The rows of each kind."""
    return np.split(rows[np.argsort(kind, kind="stable")], np.bincount(kind).cumsum()[:-1])


def ranks_within(sizes: Indices) -> tuple[Indices, Indices]:
    """For runs of these sizes, each item's run, and its rank in that."""
    run = np.repeat(np.arange(len(sizes)), sizes)
    return run, np.arange(len(run)) - (sizes.cumsum() - sizes)[run]
