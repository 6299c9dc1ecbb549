"""The rows of a table with their errors, on a scale where each column has a spread of about 1."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from deconv_cvx._axes import titled
from deconv_cvx._input.labels import Labels
from deconv_cvx._input.units import Unit
from deconv_cvx._joint.matrices import outer
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Mask

Name = str | int


@stored("JointColumns")
class Columns:
    """What the columns are called, and the map x = offsets + scales z from the standard scale."""

    names: tuple[Name, ...]
    units: tuple[Unit | None, ...]
    offsets: Floats
    scales: Floats

    def __len__(self) -> int:
        return len(self.names)

    def standard(self, x: Floats) -> Floats:
        return (x - self.offsets) / self.scales

    def original(self, z: Floats) -> Floats:
        return self.offsets + self.scales * z

    @property
    def squares(self) -> Floats:
        """What multiplies a covariance, to take it from the standard scale."""
        return outer(self.scales)

    def title(self, position: int) -> str:
        return titled(str(self.names[position]), self.units[position])

    def position(self, column: Any) -> int:
        """That of a name. A whole number that is no name is itself a position."""
        whole = isinstance(column, int | np.integer) and not isinstance(column, bool)
        if (whole or isinstance(column, str)) and column in self.names:
            return self.names.index(column)
        if whole and -len(self) <= column < len(self):
            return int(column) % len(self)
        raise ValueError(
            f"column must be one of {list(self.names)}, or a position below {len(self)}, "
            f"not {column!r}."
        )


@stored("JointRows")
class Rows:
    """`values` is NaN where a cell is missing, and its row and column of `errors` are then zero."""

    values: Floats
    errors: Floats
    weights: Floats
    labels: Labels | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Self:
        return replace(
            self,
            values=self.values[index],
            errors=self.errors[index],
            weights=self.weights[index],
            labels=None,
        )

    @property
    def width(self) -> int:
        return int(self.values.shape[1])

    @property
    def count(self) -> float:
        return float(self.weights.sum())

    @property
    def seen(self) -> Mask:
        return ~np.isnan(self.values)

    @property
    def counted(self) -> Mask:
        """The rows that say something."""
        return (self.weights > 0) & self.seen.any(axis=1)

    @property
    def total_counted(self) -> float:
        """The sum of their weights."""
        return float(self.weights[self.counted].sum())

    def merged(self) -> Self:
        """The rows that count, sorted, with equal ones as one row of their total weight."""
        rows = self[self.counted]
        cells = np.nan_to_num(rows.values, nan=np.inf)
        pools = Pools([*rows.errors.reshape(len(rows), -1).T, *cells.T], rows.weights)
        return replace(rows[pools.first], weights=pools.totals)

    def totals(self, kernel: Floats) -> Floats:
        """Each row's error plus the kernel, with a lone 1 on the diagonal for a missing cell."""
        return np.where(outer(self.seen), self.errors + kernel, np.eye(self.width))
