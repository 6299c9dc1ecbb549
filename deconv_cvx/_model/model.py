"""The problem over all densities: everything that defines J and what is admissible."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from deconv_cvx._data.dependence import Dependence
from deconv_cvx._data.observations import Observations
from deconv_cvx._data.reading import check_explained_by
from deconv_cvx._input.arguments import positive_number
from deconv_cvx._input.columns import refuse_rows
from deconv_cvx._kernels.base import Blocks, Kernel, Limits, merged, pooled
from deconv_cvx._kernels.compression import rows_to_visit
from deconv_cvx._kernels.tabulated import Tabulation
from deconv_cvx._limits import MAX_SELECTED_ROWS, MAX_UNBINNED_ROWS
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.feasibility import with_room
from deconv_cvx._model.penalty import UNIFORM, Penalty, least_weight, roughness_of
from deconv_cvx._model.selection import EVERYTHING, SelectionFunction
from deconv_cvx._model.summary import Summary, summarised
from deconv_cvx._numerics.piecewise import Piecewise
from deconv_cvx._numerics.sums import even_shares

# In units of spread⁵. Beyond these, the density is a set of spikes or thousands of spreads wide.
_LAM_RANGE = (1e-15, 1e20)
# Below this share of the usual S, a place is never recorded.
_NEVER = 1e-8


@dataclass(frozen=True, eq=False)
class Model:
    """Minimise -Σ c log ∫ f k + λ ∫ ρ f''² over the f of `domain` that have ∫ f S = 1.

    `summary` only steers the effort, and `lam` is NaN until it has been chosen. `given` are the
    caller's limits, before any end of the domain was chosen. J also has a `constant`, for rows
    that were less likely than others to be recorded. Any `dependence` of the rows is in their
    weights already, and matters further only to intervals.
    """

    blocks: Blocks
    summary: Summary
    domain: Domain
    lam: float = np.nan
    penalty: Penalty = UNIFORM
    selection: SelectionFunction = EVERYTHING
    additive: bool = False
    given: Limits = (-np.inf, np.inf)
    constant: float = 0.0
    dependence: Dependence | None = None

    @classmethod
    def of(cls, data: Observations, domain: Domain) -> "Model":
        free = any(domain.free)
        blocks = blocks_within_limits(data, free)
        summary = summarised(blocks)
        check_explained_by(data, domain.limits, free, summary.spread, domain.points)
        selection = SelectionFunction.of(data)
        model = cls(blocks, summary, domain, selection=selection, dependence=data.dependence)
        model = replace(model, additive=data.measurement.additive, given=domain.limits)
        model = replace(model, constant=-float(data.counts @ data.log_kept)).within(domain)
        _check_points(model)
        return model

    def within(self, domain: Domain) -> "Model":
        """With any ends that must be chosen."""
        summary = self.summary
        closed = domain.resolved(summary).closed_for(self.blocks, summary, self.selection)
        widest = np.clip(domain.limits, *self.blocks[0].outline.span)
        return self.on(with_room(closed, widest))

    def widened_to(self, low: float, high: float) -> "Model":
        limits = min(low, self.domain.limits[0]), max(high, self.domain.limits[1])
        return self.on(replace(self.domain, limits=limits))

    def on(self, domain: Domain) -> "Model":
        return replace(
            self, domain=domain, selection=self.selection.on(domain.limits, self.summary)
        )

    def tangent_at(self, density: Piecewise) -> "Model":
        return replace(self, selection=self.selection.at(density))

    def beside_rows(self, density: Piecewise) -> float:
        """The part of J that is not the rows' -Σ c log ∫ f k."""
        return self.lam * roughness_of(density, self.penalty) + self.constant

    @property
    def sampled(self) -> list[Tabulation]:
        """The tables that stand for the caller's functions."""
        tables = (table for rows in (*self.blocks, *self.selection.blocks) for table in rows.tables)
        return [table for table in dict.fromkeys(tables) if table.source]

    @property
    def effective_lam(self) -> float:
        """λ as a density of unit mass would feel it, which is what sets the lengths."""
        return self.lam / self.selection.typical**2

    @property
    def typical_weight(self) -> float:
        """The geometric mean of ρ where the data lie."""
        if not len(self.penalty.breaks):
            return float(self.penalty.weights[0])
        where = self.summary.quantile(even_shares(50))
        return float(np.exp(np.log(self.penalty(where)).mean()))

    @property
    def least_lam(self) -> float:
        """The least of λρ, which bounds a density's plain curvature through its penalty."""
        low, high = np.array(self.domain.limits)[:, None]
        return self.lam * float(least_weight(self.penalty, low, high)[0])

    @property
    def lam_range(self) -> tuple[float, float]:
        unit = self.summary.spread**5 / self.typical_weight * self.selection.typical**2
        return _LAM_RANGE[0] * unit, _LAM_RANGE[1] * unit

    def with_rows(self, blocks: Blocks) -> "Model":
        """The same problem on rows that stand in for these."""
        return replace(self, blocks=blocks)

    def pooled(self, step: float) -> "Model":
        """The same problem with its rows in bins, for a guess or a start."""
        return self.with_rows(
            tuple(pooled(rows, self.summary.centre, step) for rows in self.blocks)
        )

    def between(self, low: float, high: float) -> Self:
        """Without the rows that lie outside a range, for a guess or a start."""
        far = [(rows.outline.centres < low) | (rows.outline.centres > high) for rows in self.blocks]
        kept = (rows[~out] for rows, out in zip(self.blocks, far, strict=True))
        return replace(self, blocks=tuple(filter(len, kept)))

    def with_lam(self, lam: Any) -> "Model":
        """The problem at a λ that the caller gave."""
        value = positive_number(lam, "lam")
        low, high = self.lam_range
        if not low <= value <= high:
            raise ValueError(
                f"lam={value:g} is out of all proportion to the data. It has the units of y to "
                f"the fifth power, so try values near {low / _LAM_RANGE[0]:.2g}."
            )
        return replace(self, lam=value)


def _check_points(model: Model) -> None:
    refuse_rows(
        model.selection(np.array(model.domain.points)) < _NEVER * model.selection.typical,
        "point_masses",
        "(in rising order) has a place that is never recorded, so that any mass there fits alike,",
        "leave it out",
    )


def blocks_within_limits(data: Observations, free: bool) -> Blocks:
    """The rows, unless there are too many for a density with or without a `free` end."""
    if len(data) > 2 * MAX_UNBINNED_ROWS:  # a first part may be enough to refuse them
        _check_size([merged(rows[: 2 * MAX_UNBINNED_ROWS]) for _, rows in data.parts()], free)
    blocks = data.blocks()
    _check_size(blocks, free, bool(data.truncation and data.truncation.chance))
    return blocks


def _check_size(blocks: Sequence[Kernel], free: bool, weighted: bool = False) -> None:
    selected = sum(map(len, blocks))
    if weighted and selected > MAX_SELECTED_ROWS:
        raise ValueError(
            f"y has {selected:,} distinct rows, past the limit of {MAX_SELECTED_ROWS:,} with a "
            "chance of being recorded; round y and its error bars so that rows coincide."
        )
    unbinned = rows_to_visit(blocks, free) if selected > MAX_UNBINNED_ROWS else 0
    if unbinned > MAX_UNBINNED_ROWS:
        raise ValueError(
            f"y has at least {unbinned:,} distinct rows, past the limit of {MAX_UNBINNED_ROWS:,} "
            "for open intervals and small counts, and for error bars, intervals or a free boundary "
            "with a noise that is not smooth; round them so that rows coincide."
        )
