"""Describe whatever was passed as `noise`."""

from typing import Any

import numpy as np

from deconv_cvx._input.conditional import Conditional, conditional_group
from deconv_cvx._input.counts import Binomial, Poisson, count_group
from deconv_cvx._input.distributions import distribution_groups, parameters_of
from deconv_cvx._input.groups import ErrorGroup, Group
from deconv_cvx._input.replicates import (
    ReplicateNoise,
    errors_of_means,
    reading_counts,
    shape_count,
)
from deconv_cvx._input.response import Response, ResponseGroup
from deconv_cvx._input.samples import ErrorSample
from deconv_cvx._input.standard_errors import StandardErrors
from deconv_cvx._input.tags import labels_of
from deconv_cvx._input.units import NUMBER, Unit
from deconv_cvx._noise.exact import atoms
from deconv_cvx._types import Floats, Mask


def labels_in(noise: Any) -> dict[str, Any]:
    """The row labels of whatever in `noise` has one value for each row."""
    if isinstance(noise, ReplicateNoise):
        return {"the table of replicates": noise._labels}
    if isinstance(noise, Binomial | Poisson | StandardErrors):
        return {"noise": noise._labels}
    if isinstance(noise, Conditional):
        return {f"noise's {name}": labels for name, labels in noise._labels.items()}
    return {f"noise's {name}": labels_of(each) for name, each in parameters_of(noise).items()}


def is_measured(noise: Any) -> bool:
    """As `Group.measured`."""
    if is_described(noise):
        return bool(noise[0].measured)
    return not isinstance(noise, Binomial | Poisson | Response)


def may_count(noise: Any) -> bool:
    return (
        noise[0].discrete
        if is_described(noise)
        else isinstance(noise, Binomial | Poisson | Conditional)
    )


def is_described(noise: Any) -> bool:
    return isinstance(noise, tuple) and bool(noise) and isinstance(noise[0], Group)


def true_unit(noise: Any, of_y: Unit | None) -> Unit | None:
    """The unit of the true values."""
    if isinstance(noise, Binomial):
        return NUMBER
    if isinstance(noise, Poisson) and noise._unit:
        return (of_y or NUMBER).per(noise._unit)
    if isinstance(noise, Response):
        return noise._unit
    # The means of replicates are plain numbers in the table's unit.
    return of_y or (noise._unit if isinstance(noise, ReplicateNoise | StandardErrors) else None)


def describe(noise: Any, wanted: Mask, unit: Unit | None) -> tuple[Group, ...]:
    """The noise of the `wanted` rows. A row whose parameters are missing is in no group."""
    if is_described(noise):
        return tuple(noise)
    if isinstance(noise, Binomial | Poisson):
        return (count_group(noise, len(wanted), unit),)
    if isinstance(noise, Conditional):
        return (conditional_group(noise, len(wanted)),)
    if isinstance(noise, Response):
        edges = noise._unit.converted(noise.edges, unit, "edges") if noise._unit else noise.edges
        return (ResponseGroup(noise.matrix, edges),)
    if isinstance(noise, ErrorSample):
        factor = 1.0
        if unit and noise._unit:
            factor, _ = noise._unit.conversion(unit, "noise", difference=True)
        if isinstance(noise, ReplicateNoise):
            return replicate_groups(noise.table * factor, wanted)
        return (_sampled(noise.errors * factor, len(noise.errors)),)

    if (groups := distribution_groups(noise, wanted, unit)) is not None:
        return groups
    raise TypeError(
        f"noise is a {type(noise).__name__}, which does not say what kind of error it describes. "
        "For a sample of pure errors, pass ErrorSample(errors). For a standard error, or a "
        "column of them, pass scipy.stats.norm(scale=sd), or StandardErrors(se, df) if they are "
        "estimates. For counts, pass Binomial(trials) or "
        "Poisson(exposure). For a function of the true value, pass Conditional(law)."
    )


def replicate_groups(table: Floats, wanted: Mask) -> tuple[Group, ...]:
    present = reading_counts(table)
    shapes = shape_count(present)
    counts = np.unique(shapes[present > 0])
    draws = int(np.maximum(present - 1, 0).sum())
    samples = errors_of_means(table, counts)
    if len(alike := np.unique(present[present > 0])) == 1:
        return (_sampled(samples[0], draws).moved(0.0, float(counts[0] / alike[0]) ** 0.5),)
    if len(wanted) != len(table):
        raise ValueError(
            f"noise describes {len(table)} subjects with unequal numbers of readings, but y has "
            f"{len(wanted)} rows; select the subjects before calling from_replicates."
        )
    groups = []
    for count, sample in zip(counts, samples, strict=True):
        rows = np.flatnonzero(shapes == count)
        groups.append(_sampled(sample, draws).moved(0.0, np.sqrt(count / present[rows]), rows))
    return tuple(groups)


def _sampled(errors: Floats, draws: int) -> ErrorGroup:
    points, counts = np.unique(errors, return_counts=True)
    return ErrorGroup(*atoms(points, counts / len(errors), draws))
