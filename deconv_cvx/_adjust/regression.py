"""From each row's precision and covariates to its location and scale."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deconv_cvx._adjust.covariates import Column, check_paired, column_of, named_columns
from deconv_cvx._adjust.design import Term, terms_for
from deconv_cvx._adjust.links import Link, Name, link_for
from deconv_cvx._adjust.marginals import marginals_of
from deconv_cvx._adjust.trend import trend_of
from deconv_cvx._input.arrays import refuse_rows
from deconv_cvx._input.observations import Observations
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats

# The trend is fitted to about so many rows, or so many for each column, if there are more.
_ENOUGH, _FOR_EACH = 20_000, 1000
_GOLDEN = (5**0.5 - 1) / 2


@stored("Regression")
@dataclass(frozen=True, eq=False)
class Regression:
    """`precision` names the trait that differs by row. Below `least`, as at zero, it is level."""

    precision: str | None
    least: float
    terms: tuple[Term, ...] = ()
    effects: Floats | None = None

    @classmethod
    def of(cls, data: Observations, columns: dict[str, Column]) -> tuple["Regression", Link]:
        name = link_for(data)
        weights = data.counts * ~np.isnan(data.divisors)
        own = cls(None, 0.0)
        for trait, values in data.traits.items():
            positive = values[(weights > 0) & (values > 0)]
            if len(positive) and positive.max() > 1.001 * positive.min():
                own = cls(trait, float(positive.min()))
        if own.key in columns:
            raise ValueError(f"covariates has a column named {own.key!r}, which is ours; drop it.")
        if not (columns := own._with_precision(data, columns)):
            raise ValueError(
                "noise is the same for every row and there are no covariates, so there is nothing "
                "to adjust for; use deconvolve."
            )
        own = replace(own, terms=terms_for(columns, own.key, weights))
        blocks = own._blocks(columns, data)
        rows = np.flatnonzero(weights)
        share = max(_ENOUGH, _FOR_EACH * sum(block.shape[1] for block in blocks)) / len(rows)
        rows = rows[np.arange(len(rows)) * _GOLDEN % 1 < share]  # which no order of rows defeats
        some, bends = [each[rows] for each in blocks], [t.knots is not None for t in own.terms]
        own = replace(own, effects=trend_of(marginals_of(data, rows), some, bends, weights[rows]))
        return own, own._link(name, blocks, data)

    @property
    def key(self) -> str | None:
        return self.precision and f"log {self.precision}"

    @property
    def covariates(self) -> list[Term]:
        return [term for term in self.terms if term.name != self.key]

    def precisions(self, data: Observations) -> Column:
        values = np.full(len(data), np.nan)
        for group in data.groups:
            (values[group.index],) = group.traits.values()
        return Column(np.log(np.maximum(values, self.least)))

    def for_new(self, data: Observations, covariates: Any, y: Any, noise: Any) -> Link:
        given, named = named_columns(covariates)
        names = [term.name for term in self.covariates]
        if not named and len(given) == len(names):
            given = dict(zip(names, given.values(), strict=True))
        if set(names) - set(given) or (
            given and not (names and (named or set(given) == set(names)))
        ):
            raise ValueError(
                f"covariates has the columns {list(given)}, but the fit has {names}; pass those "
                "for the new rows."
            )
        columns = {
            t.name: column_of(given[t.name], t.name, len(data), t.unit) for t in self.covariates
        }
        check_paired(columns, y, noise)
        for name, column in columns.items():
            cause, remedy = "has missing values", "fill them in, or leave those rows out"
            refuse_rows(column.missing & data.present, f"covariates' {name}", cause, remedy)
        return self._link(
            link_for(data), self._blocks(self._with_precision(data, columns), data), data
        )

    def along(self, precisions: Column, name: Name) -> Link:
        """At the covariates' means."""
        assert self.effects is not None
        used = ~precisions.missing
        own = np.hstack([term(precisions, used) for term in self.terms if term.name == self.key])
        location, logs = (self.effects[0] + own @ self.effects[1 : 1 + own.shape[1]]).T
        return Link(name, location, np.exp(logs))

    def named(self) -> dict[str, Floats]:
        assert self.effects is not None
        origins = [term.origin for term in self.terms]
        result = {"intercept": np.concatenate([[1], *origins]) @ self.effects}
        parts = np.split(self.effects[1:], np.cumsum([len(each) for each in origins])[:-1])
        for term, part in zip(self.terms, parts, strict=True):
            result |= term.named(part)
        return result

    def _with_precision(self, data: Observations, columns: dict[str, Column]) -> dict[str, Column]:
        return {self.key: self.precisions(data)} | columns if self.key else columns

    def _blocks(self, columns: dict[str, Column], data: Observations) -> list[Floats]:
        return [term(columns[term.name], data.counts > 0) for term in self.terms]

    def _link(self, name: Name, blocks: list[Floats], data: Observations) -> Link:
        assert self.effects is not None
        both = self.effects[0] + np.hstack(blocks) @ self.effects[1:]
        location, logs = np.where(data.present, both.T, np.nan)
        return Link(name, location, np.exp(logs.clip(-200, 200)))
