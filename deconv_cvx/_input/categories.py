"""Columns that name a group for each row, as subjects and categorical covariates do."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from deconv_cvx._input.arrays import name_rows
from deconv_cvx._types import Indices

# What converting a column to text makes of its missing values.
_WAS_MISSING = frozenset({"nan", "NaN", "None", "<NA>", "NaT", "N/A", "#N/A", "NULL", "null"})
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff"))


def order_of(values: Any) -> Any:
    """A categorical column's categories, in their own order; or else None."""
    return getattr(getattr(values, "dtype", None), "categories", None)


def level_named(cell: Any) -> str:
    """Empty for a missing or blank one. A whole number has one name, whatever its type."""
    if cell is None or type(cell).__name__ in ("NAType", "NaTType") or cell != cell:
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)
    return text if text.translate(_INVISIBLE).strip() else ""


def doubt_about_spelling(levels: Sequence[str], kind: Indices, name: str) -> str | None:
    """`kind` is each row's position in `levels`, or -1."""
    counts = np.bincount(kind[kind >= 0], minlength=len(levels))
    usual, strays = dict[str, int](), dict[int, int]()
    for k in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
        if levels[k] in _WAS_MISSING:
            return (
                f"{name} is the text {levels[k]!r} at {name_rows(kind == k)} (counting from 0), "
                "which makes one group of those rows. If it stands for a missing value, fill them "
                "in or leave them out."
            )
        if (first := usual.setdefault(_tidied(levels[k]), k)) != k:
            strays[k] = first
    if not strays:
        return None
    rows = np.isin(kind, list(strays))
    stray = kind[rows.argmax()]
    return (
        f"{name} differs only in spaces, case or leading zeros from other rows at "
        f"{name_rows(rows)} (counting from 0), as {levels[stray]!r} does from "
        f"{levels[strays[stray]]!r}. They are kept apart; if they are the same, tidy the column, "
        "as with .str.strip().str.upper()."
    )


def _tidied(text: str) -> str:
    text = "".join(unicodedata.normalize("NFKC", text).translate(_INVISIBLE).casefold().split())
    return text.lstrip("0") if text.isdigit() else text
