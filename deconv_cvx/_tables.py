"""Results as data frames, and as tables in a notebook. pandas is imported only for a frame."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any, TypeVar

from deconv_cvx._input.arguments import probability
from deconv_cvx._input.labels import Labels, label_text
from deconv_cvx._storage import stored_mapping
from deconv_cvx._types import FrozenDict

_Record = TypeVar("_Record")


def frame(columns: Mapping[str, Any], labels: Any = None) -> Any:
    """Under a list of names, or under the caller's own index if its `Labels` are given."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frame needs pandas; run: pip install pandas") from error
    return pd.DataFrame(columns, labels.to_index() if isinstance(labels, Labels) else labels)


def html(caption: str, labels: Iterable[Any], columns: Mapping[str, Iterable[Any]]) -> str:
    def cells(tag: str, values: Iterable[Any]) -> str:
        texts = (f"{each:.4g}" if isinstance(each, float) else escape(str(each)) for each in values)
        return "".join(f"<{tag}>{text}</{tag}>" for text in texts)

    lines = zip(labels, *columns.values(), strict=True)
    body = "".join(
        f"<tr>{cells('th', [label_text(k)])}{cells('td', rest)}</tr>" for k, *rest in lines
    )
    head = f"<thead><tr>{cells('th', ['', *columns])}</tr></thead>" * any(columns)
    return f"<table><caption>{escape(caption)}</caption>{head}<tbody>{body}</tbody></table>"


def text(labels: Iterable[Any], columns: Mapping[str, Iterable[Any]]) -> str:
    """The same table for a terminal."""
    names = ["", *map(label_text, labels)]
    longest = max(map(len, names))
    lines = [name.ljust(longest) for name in names]
    for heading, values in columns.items():
        cells = [heading, *(f"{x:.4g}" if isinstance(x, float) else str(x) for x in values)]
        width = max(map(len, cells)) + 2
        lines = [line + cell.rjust(width) for line, cell in zip(lines, cells, strict=True)]
    return "\n".join(lines)


def as_keywords(parts: Mapping[str, Any]) -> str:
    """For the head of a printed result, as in ``n=20, mean=1.5``."""
    return ", ".join(f"{name}={value}" for name, value in parts.items())


def as_percent(confidence: float) -> str:
    """Without rounding 99.9% up to certainty."""
    return f"{100 * confidence:.10g}%"


def columns_of(records: Iterable[Any], confidence: float = 0.95) -> dict[str, list[float]]:
    rows = [each._cells(confidence) for each in records]
    return {name: [row[name] for row in rows] for name in next(iter(rows), ())}


@stored_mapping("Named")
class Named(FrozenDict[str, _Record]):
    """Records by name, which make a table."""

    def __repr__(self) -> str:
        return text(self, self._columns()) if self else "{}"

    def to_frame(self, confidence: float = 0.95) -> Any:
        """A pandas data frame with a row for each name, and intervals at this confidence."""
        return frame(self._columns(probability(confidence, "confidence")), list(self))

    def _columns(self, confidence: float = 0.95) -> dict[str, list[float]]:
        return columns_of(self.values(), confidence)

    def _repr_html_(self) -> str:
        return html("", self, self._columns())
