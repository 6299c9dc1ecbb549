"""Rows of the caller's data that share one kind of noise: the form that all noise takes."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from deconv_cvx._noise.atoms import Atoms
from deconv_cvx._noise.laws import Law
from deconv_cvx._noise.sums import EPSILON, difference
from deconv_cvx._rows.binning import bin_of, run_starts
from deconv_cvx._rows.intervals import IntervalRows
from deconv_cvx._rows.protocol import Chances, Limits, Rows
from deconv_cvx._rows.values import value_rows
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices, Mask

# Past so many distinct noises, those within this share of each other are pooled for predictions.
POOL, _MOST_ERROR_BARS = 0.03, 300
_TRACE = 1e-4


class Group(ABC):
    """`rows` is None for noise that all rows share. Each of `columns` may be one number."""

    rows: Indices | None
    columns: ClassVar[tuple[str, ...]] = ()
    tabulated: ClassVar[bool] = False
    # Whether y has the unit of the true values, which a count or the number of a bin has not.
    measured: ClassVar[bool] = True

    @abstractmethod
    def block(self, low: Floats, high: Floats | None, weight: Floats, inside: Indices) -> Rows:
        """Values or intervals, with the noise of the group's own rows `inside`."""

    @abstractmethod
    def between(self, low: Floats, high: Floats, inside: Indices) -> Chances:
        """The chance, given x, that each of those rows would be observed within (low, high]."""

    @abstractmethod
    def pooled(self, weights: Floats) -> Iterator[tuple[Self, Indices]]:
        """The distinct noises of the group's rows that have weight, and the rows of each."""

    def chances_at(self, low: Floats, high: Floats, inside: Indices, x: Floats) -> Floats:
        """What `between` gives for a column of true values."""
        return self.between(low, high, inside).kernel(x)

    @property
    def traits(self) -> dict[str, Floats | float]:
        """What sets each row's precision, by name. The true values must not depend on it."""
        return {}

    @property
    def limits(self) -> Limits:
        """Where true values can lie. A finite end is free unless the caller says otherwise."""
        return -np.inf, np.inf

    @property
    def discrete(self) -> bool:
        """Whether the observations are counts, whose ties and long tails are to be expected."""
        return False

    @property
    def loses_rows(self) -> bool:
        """Whether some true values give no observation at all."""
        return False

    @property
    def on_scale(self) -> bool | None:
        """Whether y over its divisor is on the scale of the true values; None if unknown."""
        return True

    @property
    def example(self) -> str:
        """How a caller passes noise of this kind."""
        return "scipy.stats.norm(scale=sd)"

    @property
    def impossible(self) -> str:
        """The remedy for a row that no true value in the support explains."""
        return (
            "widen the support, or use noise with longer tails (an error sample ends at its "
            'extremes); an exact value on the very end needs boundary="free"'
        )

    @property
    def divisor(self) -> Floats | float:
        """What puts an observation on the scale of the true values."""
        return 1.0

    @property
    def index(self) -> slice | Indices:
        return slice(None) if self.rows is None else self.rows

    @property
    def keys(self) -> list[Floats | float]:
        """What tells one row's noise from another's."""
        return [getattr(self, name) for name in self.columns]

    def quantity(self, name: str | None) -> str:
        """What the true values are, if y has this name."""
        return name or "value"

    def first(self) -> Self:
        """The noise of the first row, for all rows."""
        own: Any = {name: float(np.ravel(getattr(self, name))[0]) for name in self.columns}
        return replace(self, rows=None, **own)  # type: ignore[type-var]

    def placed(
        self, low: Floats, high: Floats, inside: Indices, limits: Limits, named: Floats
    ) -> Self:
        """Ready for these rows, on a support within `limits` that holds the `named` places."""
        return self

    def check(self, low: Floats, high: Floats | None) -> None:  # noqa: B027
        """Refuse any of the caller's rows that this noise could not give."""

    def possible(self, y: Floats) -> Mask:
        """Which values one noise could give at all."""
        return np.isfinite(y)

    def resampled(self, rng: np.random.Generator) -> Self:
        """The noise as another sample of errors would have given it."""
        return self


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


@stored("Group")
@dataclass(frozen=True, eq=False)
class ErrorGroup(Group):
    """Errors of `loc + scale * Z`, for one law of Z. Rounding may have moved `loc` by `slip`."""

    law: Law
    loc: Floats | float = 0.0
    scale: Floats | float = 1.0
    rows: Indices | None = None
    slip: float = 0.0
    columns = ("loc", "scale")

    @property
    def traits(self) -> dict[str, Floats | float]:
        return {"error bar": self.scale * float(np.ptp(self.law.quantile([0.16, 0.84]))) / 2}

    def moved(
        self, loc: Floats | float, scale: Floats | float, rows: Indices | None = None
    ) -> "ErrorGroup":
        """The noise `loc + scale * error`, for these rows."""
        offset = loc + scale * self.loc if self.loc else loc
        rounded = self.loc != 0 and (np.any(loc != 0) or np.any(scale != 1))
        slip = EPSILON * np.max(np.abs(offset) + np.abs(scale * self.loc)) if rounded else 0
        return ErrorGroup(self.law, offset, scale * self.scale, rows, float(slip))

    def block(self, low: Floats, high: Floats | None, weight: Floats, inside: Indices) -> Rows:
        loc, scale = pick(self.loc, inside), pick(self.scale, inside)
        low, slip = difference(low, loc)
        if high is None:
            return value_rows(self.law, low, scale, weight, slip + self.slip)
        high, other = difference(high, loc)
        # An interval that rounding closed is still an interval.
        high, slip = np.maximum(high, np.nextafter(low, np.inf)), max(slip, other) + self.slip
        return IntervalRows(law=self.law, low=low, high=high, scale=scale, weight=weight, slip=slip)

    def between(self, low: Floats, high: Floats, inside: Indices) -> Chances:
        rows = self.block(low, high, np.ones(len(low)), inside)
        assert isinstance(rows, IntervalRows)
        return rows

    def pooled(self, weights: Floats) -> Iterator[tuple[Self, Indices]]:
        used = np.flatnonzero(weights)
        if np.ndim(self.loc) == np.ndim(self.scale) == 0:
            yield self, used
            return
        loc, scale, weights = pick(self.loc, used), pick(self.scale, used), weights[used]
        kinds, kind = np.unique([loc, scale], axis=1, return_inverse=True)
        if kinds.shape[1] > _MOST_ERROR_BARS:
            level = np.floor(np.log(scale) / POOL)
            place = bin_of(loc, loc[0], np.maximum(np.exp(level * POOL), loc.std()) * 4 * POOL)
            _, kind = np.unique([level, place], axis=1, return_inverse=True)
        totals = np.bincount(kind.ravel(), weights)
        locs, scales = (np.bincount(kind.ravel(), weights * v) / totals for v in (loc, scale))
        for *own, rows in zip(locs, scales, members(kind.ravel(), used), strict=False):
            yield replace(self, loc=own[0], scale=own[1]), rows

    def resampled(self, rng: np.random.Generator) -> Self:
        law = self.law
        if not (isinstance(law, Atoms) and law.draws):
            return self
        counts = rng.multinomial(law.draws, law.masses / law.masses.sum())
        # A trace of each error stays, or a row beyond the support could lose its only cause.
        masses = (1 - _TRACE) * counts / law.draws + _TRACE * law.masses
        return replace(self, law=replace(law, masses=masses))
