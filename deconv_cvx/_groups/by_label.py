"""What the results for groups share: a read-only mapping from the caller's labels."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from deconv_cvx._input.labels import Labels, label_text

_Value = TypeVar("_Value")
# A message names at most so many labels.
_MOST_NAMED = 8


class ByLabel(Mapping[Any, _Value]):
    """The labels are kept as `Labels`, so that a pickle holds none of pandas' objects."""

    _labels: Labels
    _values: tuple[_Value, ...]

    def __len__(self) -> int:
        return len(self._values)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._positions)

    def __getitem__(self, label: Any) -> _Value:
        return self._values[self._position(label)]

    def _position(self, label: Any) -> int:
        if label in self._positions:
            return self._positions[label]
        # Equal dates of two libraries need not have equal hashes.
        for own, position in self._positions.items():
            if isinstance(own, np.datetime64 | np.timedelta64) and np.all(own == label):
                return position
        raise KeyError(f"{label!r} is not among the labels here: {self._in_words}.")

    @property
    def _in_words(self) -> str:
        first = ", ".join(label_text(label) for label in list(self)[:_MOST_NAMED])
        return first if len(self) <= _MOST_NAMED else f"{first}, ..."

    @cached_property
    def _positions(self) -> dict[Any, int]:
        return {key: position for position, key in enumerate(keys_of(self._labels))}


def keys_of(labels: Labels) -> list[Any]:
    """As Python's own values, apart from dates, which would become whole numbers."""
    values = np.asarray(labels)
    return list(values if values.dtype.kind in "Mm" else values.tolist())
