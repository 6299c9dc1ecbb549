"""A sequence of records that prints as a table."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, overload

Record = TypeVar("Record")
# The format of a field that is not printed, as it is only another one's former name.
HIDDEN = "hidden"


@dataclass(frozen=True, eq=False, repr=False)
class Records(Sequence[Record]):
    """The records are dataclasses, which is what lets `pandas.DataFrame` read them."""

    _records: tuple[Record, ...]

    @overload
    def __getitem__(self, index: int) -> Record: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Record]: ...
    def __getitem__(self, index: int | slice) -> Record | Sequence[Record]:
        return self._records[index]

    def __len__(self) -> int:
        return len(self._records)

    def __repr__(self) -> str:
        records: Any = self._records
        columns = []
        for field in dataclasses.fields(records[0]):
            values = [getattr(record, field.name) for record in records]
            spec = field.metadata.get("format", "")
            if spec == HIDDEN:
                continue
            cells = [field.name, *(format(value, spec) for value in values)]
            align = str.ljust if isinstance(values[0], str) else str.rjust
            columns.append([align(cell, max(map(len, cells))) for cell in cells])
        return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def shown(spec: str) -> Any:
    """A record's field, with its format in the table."""
    return dataclasses.field(metadata={"format": spec})


def optional(spec: str) -> Any:
    """The same for a number that is NaN after a failure, or in a record from an earlier release."""
    return dataclasses.field(default=math.nan, metadata={"format": spec})
