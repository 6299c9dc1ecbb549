"""Put rows that are equal, or nearly so, together; and summarise weighted values."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._numerics.ordering import order_by
from deconv_cvx._types import Floats, Indices

# Edges sit at this odd fraction of a bin from the origin, so that rounded data never lie on one.
_OFFSET = 0.381966


class Pools:
    """Rows that have equal keys. A key is a column, or one number for all.

    Pools are sorted by the last key first, and their rows by any value `within`.

    Attributes
    ----------
    order, starts, sizes : the rows by pool, and where in that each pool lies.
    first, totals : a row of each pool, and the pool's weight.
    """

    def __init__(self, keys: Iterable[Any], weights: Floats | int, within: Any = 0) -> None:
        """`weights` may be a number of rows, which then count alike."""
        self.weights = np.broadcast_to(1.0, weights) if isinstance(weights, int) else weights
        keys = list(filter(_varies, keys))
        count = len(self.weights)
        sorting = [within, *keys] if _varies(within) else keys
        self.order = order_by(sorting) if sorting else np.arange(count)
        changes = np.zeros(count, dtype=bool)
        changes[:1] = True
        for key in (key[self.order] for key in keys):
            changes[1:] |= key[1:] != key[:-1]
        self.starts = np.flatnonzero(changes)
        self.sizes, self.first = np.diff(self.starts, append=count), self.order[self.starts]
        self.totals = self.sums(self.weights)

    @classmethod
    def at_most(
        cls,
        most: int,
        keys: Callable[[float], list[Any]],
        weights: Floats,
        within: Any = 0,
        coarsest: float = np.inf,
    ) -> Self:
        """With `keys(factor)` for bins so many times wider, the narrowest that leave few enough.

        More pools are left if that would take a factor past the `coarsest`.
        """
        factor = 1.0
        pools = cls(keys(factor), weights, within)
        while len(pools) > most and 1.5 * factor <= coarsest:
            factor *= 1.5
            pools = cls(keys(factor), weights, within)
        return pools

    @classmethod
    def strata(cls, most: int, weights: Floats) -> Self:
        """Runs of about equal weight, or else single rows if they are few enough."""
        shares = (weights.cumsum() - weights / 2) / weights.sum()
        return cls([np.floor(most * shares) if len(shares) > most else shares], weights)

    def __len__(self) -> int:
        return len(self.starts)

    @cached_property
    def kind(self) -> Indices:
        """Each row's pool."""
        kind = np.empty(len(self.order), dtype=int)
        kind[self.order] = np.repeat(np.arange(len(self)), self.sizes)
        return kind

    @property
    def middles(self) -> Indices:
        """The row at each pool's weighted median."""
        upto = self.weights[self.order].cumsum()
        found = upto.searchsorted(self.totals.cumsum() - self.totals / 2)
        return self.order[found.clip(self.starts, self.starts + self.sizes - 1)]

    def members(self) -> list[Indices]:
        return [self.order[k : k + size] for k, size in zip(self.starts, self.sizes, strict=True)]

    def sums(self, values: Floats) -> Floats:
        if len(self.starts) == len(self.order):  # as reduceat is slow on runs of one
            return values[self.order] + 0
        return np.add.reduceat(values[self.order], self.starts)

    def means(self, values: Floats) -> Floats:
        """About each pool's first value, so that equal values stay exactly as they are."""
        base = np.nan_to_num(values[self.first], posinf=0, neginf=0)
        return base + self.sums(self.weights * (values - 1.0 * base[self.kind])) / self.totals


def _varies(key: Any) -> bool:
    return np.size(key) > 1 and bool((key != key[0]).any())


def bin_of(values: Floats, origin: float, width: Floats | float) -> Floats:
    return np.floor((values - origin) / width + _OFFSET)


def pick(values: Floats | float, index: Indices) -> Floats:
    return np.asarray(values)[index] if np.ndim(values) else np.broadcast_to(values, index.shape)


def ranks_within(sizes: Indices) -> tuple[Indices, Indices]:
    """For runs of these sizes, each item's run, and its rank in that."""
    run = np.repeat(np.arange(len(sizes)), sizes)
    return run, np.arange(len(run)) - (sizes.cumsum() - sizes)[run]


def subdivide(starts: Floats, stops: Floats, parts: Indices) -> Floats:
    """The left ends of `parts[i]` equal pieces of each stretch."""
    owner, rank = ranks_within(parts)
    return starts[owner] + (stops - starts)[owner] * (rank / parts[owner])


def weighted_quantile(values: Floats, weights: Floats, share: ArrayLike) -> Floats:
    """Of sorted values. It joins the middles of the weights, so is continuous in the data."""
    cumulative = weights.cumsum()
    return np.interp(np.multiply(share, cumulative[-1]), cumulative - weights / 2, values)


def weighted_variance(values: Floats, weights: Floats) -> float:
    with np.errstate(over="ignore"):
        values = values - values[len(values) // 2]
        deviations = values - np.average(values, weights=weights)
        return float(np.average(deviations**2, weights=weights))


def robust_spread(quantile: Callable[[Floats], Floats], sd: float, reserve: float) -> float:
    """The `sd` of a normal sample, but blind to outliers and to the distance between modes.

    The median tenth of a normal spans 0.31 sd. That measure is noisy, so it is multiplied by
    `reserve`, and decides only when it is far below the other two.
    """
    low, high = quantile(np.array([0.25, 0.75]))
    starts = np.linspace(0, 0.9, 37)
    tenth = np.median(quantile(starts + 0.1) - quantile(starts))
    measures = sd, (high - low) / 1.349, reserve * tenth / 0.31
    return float(min((each for each in measures if each > 0), default=np.inf))


def bin_sums(values: Floats, sizes: Indices) -> Floats:
    return np.add.reduceat(values, sizes.cumsum() - sizes)


def centred(values: Floats, weights: Floats, sizes: Indices) -> tuple[Floats, Floats, Floats]:
    """Each bin's first value and its mean beyond that value; and each row's deviation."""
    first = values[sizes.cumsum() - sizes]
    offsets = values - np.repeat(first, sizes)
    mean = bin_sums(weights * offsets, sizes) / bin_sums(weights, sizes)
    return first, mean, offsets - np.repeat(mean, sizes)


def gauss_corners(
    coordinates: list[Floats], weights: Floats, sizes: Indices
) -> tuple[list[Floats], Floats]:
    """For runs of rows of these sizes, the corners of their two-point Gauss rules, and weights.

    Each row's weight is shared among the corners by linear interpolation, so some may be negative.
    """
    total, places, shares = bin_sums(weights, sizes), [], [weights]
    for axis, values in enumerate(coordinates):
        first, mean, deviations = centred(values, weights, sizes)
        squares = weights * deviations**2
        variance = bin_sums(squares, sizes) / total
        lean = bin_sums(squares * deviations, sizes) / total / np.where(variance, 2 * variance, 1)
        half = np.sqrt(variance + lean**2)
        side = (np.arange(2 ** len(coordinates)) >> axis & 1) * 2 - 1
        places.append((first[:, None] + ((mean + lean)[:, None] + np.outer(half, side))).ravel())
        gaps = np.repeat(np.where(half, 2 * half, 1), sizes)
        upper = (deviations - np.repeat(lean, sizes)) / gaps
        shares = [share * (0.5 + sign * upper) for sign in (-1, 1) for share in shares]
    return places, np.column_stack([bin_sums(share, sizes) for share in shares]).ravel()
