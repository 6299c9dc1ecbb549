"""The layer above the driver, which puts estimates in the place of an `Unknown`."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._api.driver import Options, Settled
from deconv_cvx._api.fit import Fit
from deconv_cvx._certificate.verdict import Certificate
from deconv_cvx._data.observations import Observations
from deconv_cvx._data.reading import read_rows
from deconv_cvx._exceptions import warn
from deconv_cvx._noise.unknown import Unknown, check_number, in_words
from deconv_cvx._outer.family import ENDS, NoiseFamily, values_at
from deconv_cvx._outer.unknowns import MOSTLY, Unknowns, optimum, rewards_for


@dataclass(frozen=True, eq=False)
class Known:
    """The options and the noise at any estimates, and the data as those read them."""

    options: Options
    noise: Any
    data: Observations
    unknowns: Unknowns | None = None

    @classmethod
    def of(cls, options: Options, y: Any, noise: Any) -> Self:
        """It warns of any parameter that is not identified."""
        given = [each for each in (noise, options.truncation) if isinstance(each, Unknown)]
        if not given:
            return cls(options, noise, options.weighted(options.observed(y, noise)))
        options, family = _family(options, y, noise, given)
        family.check_size()
        null, weighted = given[0]._null, None
        if options.clusters is not None:
            # The correlation is measured at estimates that take the rows as independent.
            _, first = optimum(family, rewards_for(family, null), family.start)
            rough, made = _made(options, noise, values_at(family.ranges, first.theta))
            weighted = rough.weighted(rough.observed(y, made))
            family = family.weighted_as(weighted)
        unknowns = Unknowns(family, null)
        for message in unknowns.warnings():
            warn(message)
        options, noise = _made(options, noise, unknowns.values)
        data = family.observe(unknowns.values) if weighted else options.observed(y, noise)
        assert data
        return cls(options, noise, data, unknowns)

    def settled(self, held: ArrayLike = ()) -> Settled:
        return self.options.settled(self.data, self.noise, held=held)

    def qualified(self, certificate: Certificate) -> Certificate:
        if not self.unknowns:
            return certificate
        condition = f"taking as known what was estimated: {in_words(self.unknowns.values)}"
        return replace(certificate, conditions=(*certificate.conditions, condition))

    def completed(self, fit: Fit) -> Fit:
        if not self.unknowns:
            return fit
        self.check_null([fit])
        return self.with_parameters(fit, self.unknowns.alternatives())

    def check_null(self, fits: list[Fit]) -> None:
        """Warn if an empirical null holds too few of the rows of these fits."""
        if not (self.unknowns and self.unknowns.null):
            return
        sizes = [fit._data.counts.sum() for fit in fits]
        share = np.average([fit.point_masses[0] for fit in fits], weights=sizes)
        if share < MOSTLY - 0.1:
            warn(
                "EmpiricalNull assumes that most rows are null, but its null holds only "
                f"{share:.0%} of these, so the discoveries may be mostly false. If the bulk of y "
                "is skewed or heavy-tailed, transform it, or use Unknown with a law of that shape."
            )

    def with_parameters(self, fit: Fit, alternatives: tuple[Observations, ...]) -> Fit:
        assert self.unknowns
        fit = replace(fit, certificate=self.qualified(fit.certificate))
        return replace(fit, _parameters=self.unknowns.estimates, _alternatives=alternatives)


def _made(options: Options, noise: Any, values: Mapping[str, float]) -> tuple[Options, Any]:
    noise, rule = (
        each._at(values) if isinstance(each, Unknown) else each
        for each in (noise, options.truncation)
    )
    return replace(options, truncation=rule), noise


def _family(
    options: Options, y: Any, noise: Any, given: list[Unknown]
) -> tuple[Options, NoiseFamily]:
    """The options, with any point mass that the noise brings; and the rows at each value."""
    ranges = given[0]._ranges | given[-1]._ranges
    first = dict[str, Any]()
    if any(ranges[name] != ends for name, ends in given[0]._ranges.items()):
        raise ValueError("noise and truncation give one name two ranges; rename it in one.")
    check_number(ranges)
    options.check_smoothing()

    def check_same(aspect: str, kind: Any, values: Mapping[str, float]) -> None:
        earlier, where = first.setdefault(aspect, (kind, values))
        if kind != earlier:
            raise TypeError(
                f"Unknown's make gives one kind at {in_words(where)} and another at "
                f"{in_words(values)}; return the same family all over the ranges, and fit each "
                "family apart."
            )

    def made_at(values: Mapping[str, float]) -> tuple[Options, Any]:
        own, made = _made(options, noise, values)
        law = getattr(getattr(made, "dist", None), "name", type(made))
        check_same("law", (law, type(own.truncation)), values)
        return own, made

    def read_at(values: Mapping[str, float], truncated: bool) -> Observations:
        own, made = made_at(values)
        return read_rows(
            y, made, own.weights, own.nan_policy, own.truncation if truncated else None
        )

    def readable(u: float) -> bool:
        with suppress(ValueError):
            return bool(read_at(values_at(ranges, np.full(len(ranges), u)), False))
        return False

    def observe(values: Mapping[str, float], truncated: bool = True) -> Observations | None:
        made_at(values)  # whose own failure has its own message
        try:
            data = read_at(values, truncated)
        except ValueError as error:
            if truncated and options.truncation is not None and observe(values, False):
                if isinstance(options.truncation, Unknown):
                    return None  # limits that a row fails
                raise
            if any(map(readable, (0.5, *ENDS))):
                raise ValueError(
                    f"Unknown's make gives an invalid noise at {in_words(values)}, though not all "
                    f"over the ranges; narrow them, or mend it. The fault is that {error}"
                ) from error
            raise
        check_same("discrete", data.discrete, values)
        return data

    corners = [values_at(ranges, np.full(len(ranges), u)) for u in ENDS]
    for values in corners:  # before y is read, or a change of kind would be blamed on y
        made_at(values)
    data, _ = (observe(values, False) for values in corners)
    assert data
    if given[0]._null:
        options = replace(options, point_masses=sorted({*options.domain(data).points, 0.0}))
    return options, NoiseFamily(observe, ranges, options.domain(data))
