"""What a kind of noise provides: a public `Noise`, which describes the rows as `Group`s."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from deconv_cvx._input.units import Unit
from deconv_cvx._kernels.base import Kernel, Limits
from deconv_cvx._numerics.pooling import Pools, pick
from deconv_cvx._types import Floats, Indices, Mask

# Past so many distinct noises, those within this share of each other are pooled for predictions.
ALIKE = 0.03


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """What y is under one kind of noise, and the words for that in plots and messages.

    Attributes
    ----------
    limits : where true values can lie. A finite end is free unless the caller says otherwise.
    additive, discrete : whether y is x plus an error; or a count, whose ties are to be expected.
    has_unit : whether y has the unit of x, which a count or the number of a bin has not.
    on_scale : whether y over its divisor is on the scale of x; None if that is unknown.
    lossy, tabulated : whether some x give no y at all; and whether the kernels come from a table.
    quantity : what x is called if y has a name, and if it has none.
    example, remedy : how a caller passes this noise, and what to do if no x explains a row.
    """

    limits: Limits = (-np.inf, np.inf)
    additive: bool = False
    discrete: bool = False
    has_unit: bool = True
    on_scale: bool | None = True
    lossy: bool = False
    tabulated: bool = False
    quantity: tuple[str, str] = ("{}", "value")
    example: str = "scipy.stats.norm(scale=sd)"
    remedy: str = (
        "widen the support, or use noise with longer tails (an error sample ends at its "
        'extremes); an exact value on the very end needs boundary="free"'
    )


class Group(ABC):
    """The `rows` that share one law, or None for all. Each of `columns` may be one number."""

    rows: Indices | None
    columns: ClassVar[tuple[str, ...]] = ()
    most_distinct: ClassVar[int] = 40

    @property
    @abstractmethod
    def measurement(self) -> Measurement: ...

    @abstractmethod
    def block(self, low: Floats, high: Floats | None, weight: Floats, inside: Indices) -> Kernel:
        """Values or intervals, with the noise of the group's own rows `inside`."""

    @abstractmethod
    def between(self, low: Floats, high: Floats, inside: Indices) -> Kernel:
        """The probability, given x, that each of those rows is observed within (low, high]."""

    def probabilities_at(self, low: Floats, high: Floats, inside: Indices, x: Floats) -> Floats:
        """What `between` gives for a column of true values."""
        return self.between(low, high, inside).at(x)

    @property
    def traits(self) -> dict[str, Floats | float]:
        """What sets each row's precision, by name. The true values must not depend on it."""
        return {}

    @property
    def divisor(self) -> Floats | float:
        """What puts an observation on the scale of the true values."""
        return 1.0

    @property
    def draws(self) -> int:
        """The size of the sample from which the noise is known, or 0."""
        return 0

    @property
    def void(self) -> Mask | bool:
        """The rows whose noise is so wide that they say nothing."""
        return False

    def placed(
        self,
        low: Floats,
        high: Floats,
        inside: Indices,
        limits: Limits,
        named: Floats,
        places: tuple[float, ...],
    ) -> Self:
        """Ready for these rows, on a support within `limits` that holds the `named` points.

        Among those are the `places` of point masses.
        """
        return self

    def check(self, low: Floats, high: Floats | None) -> None:  # noqa: B027
        """Refuse any of the caller's rows that this noise could not give."""

    def possible(self, y: Floats) -> Mask:
        """Which values one noise could give at all."""
        return np.isfinite(y)

    def resampled(self, rng: np.random.Generator) -> Self:
        """The noise as another sample of errors would have given it."""
        return self

    @property
    def index(self) -> slice | Indices:
        return slice(None) if self.rows is None else self.rows

    @property
    def keys(self) -> list[Floats | float]:
        """What tells one row's noise from another's."""
        return [getattr(self, name) for name in self.columns]

    def only(self, inside: Indices, rows: Indices | None) -> Self:
        """The noise of its own rows `inside`, as that of other `rows`."""
        own: Any = {name: pick(getattr(self, name), inside)[()] for name in self.columns}
        return replace(self, rows=rows, **own)  # type: ignore[type-var]

    def like(self, row: int) -> Self:
        """The noise of one of its rows, for all rows."""
        return self.only(np.array(row), None)

    def among(self, wanted: Mask) -> tuple[Indices, Indices]:
        """The group's rows that are `wanted`: their places in it, and among all the rows."""
        inside = np.flatnonzero(wanted[self.index])
        return inside, inside if self.rows is None else self.rows[inside]

    def pooled(self, weights: Floats) -> Iterator[tuple[Self, Indices]]:
        """The distinct noises among rows of some weight, or bins of them if they are many."""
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


class Noise(ABC):
    """The base of the records that can be passed as `noise`."""

    _unit: Unit | None = None
    _labels: Any = None

    @abstractmethod
    def _described(self, y: Floats, unit: Unit | None, variances: Any) -> "Description":
        """For the rows `y`, with NaN for missing, and with any `variances` that a fit learnt."""

    @property
    def _measurement(self) -> Measurement:
        """As far as reading y needs it: whether that has a unit, and may be a count."""
        return Measurement()

    @property
    def _labelled(self) -> dict[str, Any]:
        """The row labels of whatever has one value for each row."""
        return {"noise": self._labels}

    def _true_unit(self, of_y: Unit | None) -> Unit | None:
        return of_y or self._unit


@dataclass(frozen=True, eq=False)
class Description(Noise):
    """A row whose parameters are missing is in no group. The rest is as in `Observations`."""

    groups: tuple[Group, ...]
    table: Floats | None = None
    variances: Any = None
    name: str | None = None

    @property
    def _measurement(self) -> Measurement:
        return self.groups[0].measurement

    def _described(self, y: Floats, unit: Unit | None, variances: Any) -> "Description":
        return replace(self, variances=variances)
