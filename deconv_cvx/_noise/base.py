"""Rows of the caller's data that share one kind of noise: the form that all noise takes."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from deconv_cvx._kernels.base import Kernel, Limits
from deconv_cvx._numerics.pooling import Pools, pick
from deconv_cvx._types import Floats, Indices, Mask

# Past so many distinct noises, those within this share of each other are pooled for predictions.
ALIKE = 0.03


class Group(ABC):
    """`rows` is None for noise that all rows share. Each of `columns` may be one number."""

    rows: Indices | None
    columns: ClassVar[tuple[str, ...]] = ()
    tabulated: ClassVar[bool] = False
    most_distinct: ClassVar[int] = 40
    # Whether y has the unit of the true values, which a count or the number of a bin has not.
    measured: ClassVar[bool] = True

    @abstractmethod
    def block(self, low: Floats, high: Floats | None, weight: Floats, inside: Indices) -> Kernel:
        """Values or intervals, with the noise of the group's own rows `inside`."""

    @abstractmethod
    def between(self, low: Floats, high: Floats, inside: Indices) -> Kernel:
        """The chance, given x, that each of those rows would be observed within (low, high]."""

    def like(self, row: int) -> Self:
        """The noise of one of its rows, for all rows."""
        own: Any = {name: float(pick(getattr(self, name), np.array(row))) for name in self.columns}
        return replace(self, rows=None, **own)  # type: ignore[type-var]

    def pooled(self, weights: Floats) -> Iterator[tuple[Self, Indices]]:
        """The distinct noises of the rows that have weight, or of bins if they are many."""
        used = np.flatnonzero(weights * (np.asarray(self.divisor) > 0))
        keys = [pick(key, used) for key in self.keys]
        pools = Pools(keys, weights[used])
        if len(pools) > self.most_distinct:
            pools = Pools(self._bins(keys, pools), weights[used], within=pools.kind)
        for rows, *means in zip(pools.members(), *map(pools.means, keys), strict=True):
            yield self._standing_for(used[rows], means), used[rows]

    def _bins(self, keys: list[Floats], distinct: Pools) -> list[Any]:
        return [Pools.strata(self.most_distinct, distinct.totals).kind[distinct.kind]]

    def _standing_for(self, rows: Indices, means: list[float]) -> Self:
        return self.like(rows[len(rows) // 2])

    def probabilities_at(self, low: Floats, high: Floats, inside: Indices, x: Floats) -> Floats:
        """What `between` gives for a column of true values."""
        return self.between(low, high, inside).at(x)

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
