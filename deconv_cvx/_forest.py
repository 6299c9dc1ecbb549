"""The forest plot: each row's raw and shrunken interval, above those of the population."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from deconv_cvx._axes import Canvas, make_logarithmic, new_axes, titled
from deconv_cvx._input.labels import label_text
from deconv_cvx._tables import as_percent
from deconv_cvx._types import Axes, Floats, Indices

# Up to the first number of rows each is named, and up to the second each has markers and a raw
# interval. Past the third, an even sample is drawn.
_NAMED_ROWS, MARKED_ROWS, _MOST_ROWS = 40, 150, 10_000
# A row's raw interval lies so far above its shrunken one, in lines.
_RAISED = 0.3
# In inches, a new figure has this height for each named line, and the second for the rest.
_LINE, _MARGINS = 0.24, 1.5
_GREY = "0.35"


class Pooled(NamedTuple):
    """The true values' mean, with NaN `ends` if it has no interval; and a `new` one's range."""

    mean: float
    ends: Floats
    new: Floats


@dataclass(frozen=True, eq=False)
class Section:
    """Rows under one `title`. Each pair of `ends` has a column for each row."""

    names: Any
    raw: Floats
    raw_ends: Floats
    mean: Floats
    ends: Floats
    title: str | None = None
    pooled: Pooled | None = None

    def __len__(self) -> int:
        return len(self.mean)

    def part(self, index: Indices, title: str | None, pooled: Pooled | None = None) -> "Section":
        arrays = self.raw[index], self.raw_ends[:, index], self.mean[index], self.ends[:, index]
        return Section(self.names[index], *arrays, title, pooled)

    def in_order(self) -> "Section":
        """By the mean, and without the rows that have none."""
        order = np.argsort(self.mean)[: np.count_nonzero(~np.isnan(self.mean))]
        return self.part(order, self.title, self.pooled)


class _Layout(NamedTuple):
    """The height of each row, heading and population. A line is a `step` high."""

    rows: Floats
    headings: dict[float, str]
    populations: dict[float, Pooled]
    step: float


def _laid_out(sections: list[Section], overall: Pooled | None) -> _Layout:
    """From the bottom up. With one section, a row's height is its rank."""
    step = max(sum(map(len, sections)) / _NAMED_ROWS, 1)
    rows, headings, height = [], {}, 0.0
    populations = {-step / 2: overall} if overall else {}
    for section in sections:
        if section.pooled:
            height += step
            populations[height] = section.pooled
            height += step / 4
        rows.append(height + np.arange(1, len(section) + 1))
        height += len(section)
        if section.title is not None:
            height += step
            headings[height] = section.title
            height += step / 4
    return _Layout(np.concatenate(rows), headings, populations, step)


def axes_for(sections: list[Section]) -> Axes:
    """New ones, tall enough for the names."""
    count = sum(map(len, sections))
    extra = sum((each.title is not None) + (each.pooled is not None) for each in sections)
    lines = count + extra if count <= _NAMED_ROWS else count / 4 * (count <= MARKED_ROWS)
    return new_axes(figsize=(6.4, max(4.8, _MARGINS + _LINE * lines)))


def plot_forest(
    canvas: Canvas, sections: list[Section], overall: Pooled | None, title: str, confidence: float
) -> Axes:
    """The first section is at the top, and within each the largest mean is."""
    sections = [each.in_order() for each in reversed(sections)]
    layout = _laid_out(sections, overall)
    if not len(layout.rows):
        raise ValueError("There is no row to draw, as none has a posterior; pass some that have.")
    fields = "names", "raw", "raw_ends", "mean", "ends"
    joined: Any = {k: np.concatenate([vars(s)[k] for s in sections], axis=-1) for k in fields}
    rows = Section(**joined)
    level = as_percent(confidence)
    _draw_shrunken(canvas, rows, layout.rows, level)
    _draw_raw_values(canvas, rows, layout.rows)
    _draw_populations(canvas, layout, level)
    _set_view(canvas, rows)
    if len(rows) <= MARKED_ROWS:
        _draw_raw_intervals(canvas, rows, layout.rows, level)
    canvas.ax.set_xlabel(title)
    _name_lines(canvas, rows, layout)
    _draw_legend(canvas.ax)
    return canvas.ax


def _line_width(count: int) -> float:
    return float(np.clip(MARKED_ROWS / count, 0.4, 2.5))


def _draw_shrunken(canvas: Canvas, rows: Section, heights: Floats, level: str) -> None:
    from matplotlib.colors import to_rgb

    some, width = slice(None, None, len(rows) // _MOST_ROWS + 1), _line_width(len(rows))
    # An opaque tint stays light where thousands of lines overlap, as a transparent one would not.
    tint = tuple(0.6 + 0.4 * np.array(to_rgb(canvas.color)))
    label = canvas.if_alone(f"posterior {level} interval")
    low, high = rows.ends[:, some]
    canvas.ax.hlines(heights[some], low, high, color=tint, lw=width, label=label, zorder=1)
    marked = len(rows) <= MARKED_ROWS
    style: Any = {"marker": "o", "ms": 2 * width} if marked else {"marker": ".", "ms": 3, "mew": 0}
    label = canvas.label or "posterior mean"
    canvas.curve(rows.mean[some], heights[some], label, linestyle="", **style)


def _draw_raw_values(canvas: Canvas, rows: Section, heights: Floats) -> None:
    some = slice(None, None, len(rows) // _MOST_ROWS + 1)
    style: Any = {"marker": ".", "ms": 2, "mew": 0}
    if len(rows) <= MARKED_ROWS:
        style = {"marker": "s", "ms": 1.2 * _line_width(len(rows))}
    label = canvas.if_alone("raw value") * bool(np.isfinite(rows.raw).any())
    canvas.ax.plot(rows.raw[some], heights[some] + _RAISED, ls="", c=_GREY, label=label, **style)


def _draw_raw_intervals(canvas: Canvas, rows: Section, heights: Floats, level: str) -> None:
    """An open one runs to the edge of the view."""
    low, high = rows.raw_ends.clip(*canvas.ax.get_xlim())
    label = canvas.if_alone(f"raw {level} interval") * bool(np.isfinite(low).any())
    width = _line_width(len(rows)) / 3
    canvas.ax.hlines(heights + _RAISED, low, high, color=_GREY, lw=width, label=label, zorder=1)


def _draw_populations(canvas: Canvas, layout: _Layout, level: str) -> None:
    """A diamond spans the interval of the mean, on a bar for the range of a new value."""
    ax, color = canvas.ax, canvas.color if canvas.shared else "C3"
    for k, (height, (mean, (low, high), new)) in enumerate(layout.populations.items()):
        first = k == 0 and not canvas.shared
        label = f"{level} range of a new value" * first
        ax.plot(new, [height, height], "|-", color=color, linewidth=1, label=label)
        if np.isnan(low):
            ax.plot([mean], [height], "D", color=color, label="pooled mean" * first)
            continue
        corners = height + 0.4 * layout.step * np.array([0, 1, 0, -1])
        label = f"pooled mean, {level} interval" * first
        ax.fill([low, mean, high, mean], corners, color=color, lw=0, zorder=3, label=label)
    if len(layout.populations) == 1:
        (pooled,) = layout.populations.values()
        ax.axvline(pooled.mean, color=color, linestyle=":", linewidth=0.8, zorder=0)


def _set_view(canvas: Canvas, rows: Section) -> None:
    """A few wild rows must not squeeze the rest."""
    ax = canvas.ax
    values = canvas.drawable(np.r_[rows.raw, rows.ends.ravel()])
    ends = canvas.view(partial(np.quantile, rows.mean), np.mean(rows.mean <= 0) * canvas.log)
    ends = np.r_[ends, canvas.view(partial(np.quantile, values)), canvas.drawable(rows.mean)]
    if len(rows) <= MARKED_ROWS:
        with_raw = np.r_[values, canvas.drawable(rows.raw_ends)]
        ends = np.r_[ends, values, canvas.view(partial(np.quantile, with_raw))]
    ranges = (line.get_xdata() for line in ax.lines if line.get_marker() == "|")
    ends = canvas.drawable(np.concatenate([ends, *ranges, ax.get_xlim() * bool(canvas.earlier)]))
    ax.set_xlim(canvas.padded(ends.min(), ends.max()))
    if canvas.log:
        make_logarithmic(ax)


def _name_lines(canvas: Canvas, rows: Section, layout: _Layout) -> None:
    ax = canvas.ax
    named = len(rows) <= _NAMED_ROWS and not canvas.earlier
    # In points, of which there are 72 to the inch.
    line_height = 72 * ax.get_window_extent().height / ax.figure.dpi / np.ptp(ax.get_ylim())
    size = float(np.clip(0.9 * line_height * layout.step, 6, 9))
    if named:
        names = [titled(label_text(each), None) for each in rows.names]
        ax.set_yticks(layout.rows, names, fontsize=size)
    elif layout.headings:
        ax.set_yticks([])
    else:
        ax.set_ylabel("rank of the posterior mean")
    if layout.headings:
        titles = [titled(each, None) for each in layout.headings.values()]
        ax.set_yticks(list(layout.headings), titles, minor=True, fontsize=size, fontweight="bold")
        ax.tick_params(axis="y", which="minor", length=0)


def _place(label: str) -> tuple[int, bool]:
    """The legend's columns are the raw rows, the shrunken ones, and the population."""
    column = 0 if label.startswith("raw") else 2 if "pooled" in label or "new" in label else 1
    return column, not label.startswith(("raw value", "posterior mean", "pooled"))


def _draw_legend(ax: Axes) -> None:
    """The rows fill the axes from corner to corner, so it goes above them."""
    found = sorted(zip(*ax.get_legend_handles_labels(), strict=True), key=lambda k: _place(k[1]))
    legend: Any = ax.legend(
        *zip(*found, strict=True),
        fontsize="small",
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=3,
        frameon=False,
        borderaxespad=0,
        columnspacing=1,
    )
    for handle in legend.get_lines():
        handle.set(markersize=max(handle.get_markersize(), 4), linewidth=max(handle.get_lw(), 1))
