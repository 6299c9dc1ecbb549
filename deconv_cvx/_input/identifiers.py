"""Read a column that says whose each row is, as of subjects, clusters or groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deconv_cvx._input.columns import bare, only_column
from deconv_cvx._input.covariates import level_named, order_of, warning_about_spelling
from deconv_cvx._types import Indices, Mask


@dataclass(frozen=True, eq=False)
class Identifiers:
    """The distinct `names`, in the order of ``groupby``, and each row's position among them.

    That is -1 for a row whose name is missing or blank.
    """

    names: NDArray[Any]
    codes: Indices

    @property
    def missing(self) -> Mask:
        return self.codes < 0

    def misspelt(self, argument: str) -> str | None:
        """The text of a warning, if some names differ only in spaces, case or leading zeros."""
        if not _is_text(self.names):
            return None
        texts = [level_named(name) for name in self.names.tolist()]
        return warning_about_spelling(texts, self.codes, argument)


def read_identifiers(given: Any, argument: str, size: int, rows: str) -> Identifiers:
    """`rows` says in words what has this `size`, such as "y has 20 rows"."""
    given = only_column(given)
    cells, mask = bare(given)
    cells = np.asarray(cells, dtype=object if isinstance(cells, list | tuple) else None)
    _check_shape(cells, argument, size, rows)
    cells = cells.ravel()
    known = np.ones(size, dtype=bool) if mask is None else ~mask.ravel()
    codes = np.full(size, -1)
    try:
        names, codes[known] = _factorised(cells[known], order_of(given))
    except TypeError:
        raise TypeError(
            f"{argument} mixes kinds of label; make them all numbers or all text."
        ) from None
    return Identifiers(names, codes)


def _check_shape(cells: NDArray[Any], argument: str, size: int, rows: str) -> None:
    if cells.shape in ((size,), (size, 1)):
        return
    hints = {
        0: ", by passing the column itself and not its name",
        2: ", as groupby(columns).ngroup() does for several columns",
    }
    raise ValueError(
        f"{argument} has shape {cells.shape}, but {rows}; give one {argument.removesuffix('s')} "
        f"for each{hints.get(cells.ndim, '')}."
    )


def _is_text(cells: NDArray[Any]) -> bool:
    return cells.dtype.kind in "OUST"


def _factorised(cells: NDArray[Any], order: Any) -> tuple[NDArray[Any], Indices]:
    """The names, sorted or in a categorical's `order`, and each cell's position or -1."""
    if not _is_text(cells) and order is None:
        known = cells == cells
        codes = np.full(len(cells), -1)
        names, codes[known] = np.unique(cells[known], return_inverse=True)
        return names, codes
    # Sorting objects is slow, so only the distinct ones are sorted.
    items = cells.tolist()
    a_row_of = {item: row for row, item in enumerate(items)}
    found = [item for item in a_row_of if level_named(item)]
    if order is None:
        found.sort()
    else:
        places = {name: k for k, name in enumerate(np.asarray(order).tolist())}
        found.sort(key=places.__getitem__)
    positions = {item: k for k, item in enumerate(found)}
    codes = np.array([positions.get(item, -1) for item in items], dtype=int)
    return cells[[a_row_of[item] for item in found]], codes
