"""`compare_groups`: read the rows once, split them, and fit each group."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._api.driver import Options, fitted
from deconv_cvx._api.fit import Fit
from deconv_cvx._api.unknowns import Known
from deconv_cvx._checks.correlation import shares_clusters, with_working_weights
from deconv_cvx._checks.data_warnings import counts_as_noise
from deconv_cvx._data.clusters import labelled_rows, warning_about_clusters
from deconv_cvx._data.observations import Observations
from deconv_cvx._data.reading import check_places, labels_by_argument
from deconv_cvx._exceptions import DataWarning, DeconvolutionError, warn
from deconv_cvx._groups.result import Groups
from deconv_cvx._input.columns import name_of
from deconv_cvx._input.intervals import Intervals
from deconv_cvx._input.labels import Labels, label_text, labels_of
from deconv_cvx._limits import MAX_GROUPS
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._outer.family import placed, representatives
from deconv_cvx._parallel import Map, mapper, progress_bar
from deconv_cvx._placement import Constraints, check_constraints
from deconv_cvx._solve import solver_named
from deconv_cvx._solve.solution import Solver
from deconv_cvx._types import Indices, ignoring_underflow
from deconv_cvx.constraints import Adaptive

# Fewer rows than this say nothing of a spread.
_LEAST_ROWS = 3
# A message names at most so many groups, and so many different warnings are given in full.
_MOST_NAMED = 5
_REMEDY = (
    'Merge it with another, or compare the means with adjust(y, noise, {"group": groups}, '
    'trend="linear"), where a group may be one row.'
)


@ignoring_underflow
def compare_groups(
    y: ArrayLike | Intervals,
    noise: Any,
    groups: ArrayLike,
    *,
    clusters: ArrayLike | None = None,
    workers: int | Map = 1,
    progress: bool = False,
    **options: Any,
) -> Groups:
    """Deconvolve each group of rows, so that their distributions can be compared.

    Whatever is given by row is split among the groups. An error sample, the noise of replicates and
    the parameters of an `Unknown` come from all the rows, and the groups share their uncertainty.

    Parameters
    ----------
    y, noise
        As for `deconvolve`, for all the rows.
    groups : array_like
        A label for each row. Each group needs at least three rows.
    clusters : array_like, optional
        As for `deconvolve`. A cluster may have rows in several groups, as in a paired design.
    workers : int or callable
        A number of processes (-1 for all), or a function like ``map``.
    progress : bool
        Whether to show a bar.
    **options
        Any others of `deconvolve`, for every group. The default `penalty` here is "adaptive".

    Returns
    -------
    Groups
        It maps each label to its `Fit`.

    Examples
    --------
    >>> import numpy as np, scipy.stats, deconv_cvx as dc
    >>> arm = np.repeat(["control", "treated"], 200)
    >>> y = np.random.default_rng(0).normal(arm == "treated", 1.25**0.5)
    >>> groups = dc.compare_groups(y, scipy.stats.norm(scale=0.5), arm)
    >>> groups["treated"].certificate.certified
    True
    >>> difference = groups.contrast(size=100, rng=0)
    >>> round(difference["treated"].value), difference.pvalue < 0.01
    (1, True)
    """
    method = solver_named(options.pop("solver", "clarabel"), options.pop("solver_options", None))
    constraints = options.pop("constraints", Adaptive())
    check_constraints(constraints, method)
    known = Known.of(_read_options(options, clusters), y, noise)
    data, given = known.data, known.options

    indexes = labels_by_argument(y, known.noise, given.weights, given.truncation)
    indexes["clusters"] = labels_of(clusters)
    data, ids = labelled_rows(data, groups, "groups", given.nan_policy, indexes)
    labels = Labels(ids.names, (name_of(groups),))
    names = [f"group {label_text(each)}" for each in ids.names]
    members = _members(data, ids.codes, names)
    _check_noise(data, known)
    parts = [data.part(index) for index in members]
    notes = [_notes_on_clusters(part, name) for part, name in zip(parts, names, strict=True)]

    # The workers are sent only their own rows.
    shared = replace(given, weights=None, clusters=None, truncation=None)
    fits = []
    with (
        mapper(workers, partial(_fit_group, shared, method, constraints)) as run,
        progress_bar(progress, "groups", len(parts)) as tick,
    ):
        for own, (fit, found) in zip(notes, run(zip(names, parts, strict=True)), strict=True):
            fits.append(fit)
            own += found
            tick()
    for note in _merged(notes, names):
        warn(note, type(note))
    return Groups(labels, tuple(_with_parameters(fits, members, known)))


def _read_options(options: dict[str, Any], clusters: Any) -> Options:
    for name in options.keys() - {field.name for field in fields(Options)}:
        raise TypeError(f"compare_groups does not take {name}; its options are deconvolve's.")
    return Options(clusters=clusters, **options)


def _check_noise(data: Observations, known: Known) -> None:
    """The checks that need the caller's own noise, and so all the rows."""
    wrong_call = counts_as_noise(data, known.noise)
    if wrong_call:
        warn(wrong_call)
    domain = known.options.domain(data)
    if domain.points:
        check_places(placed(data, domain), known.noise, domain.points)


def _members(data: Observations, codes: Indices, names: list[str]) -> list[Indices]:
    """Each group's rows that are present. It refuses groups that cannot be compared."""
    if len(names) == 1:
        raise ValueError(
            f"groups puts every row in {names[0]}, so there is nothing to compare; use deconvolve."
        )
    if len(names) > MAX_GROUPS:
        raise ValueError(
            f"groups has {len(names):,} labels, past the limit of {MAX_GROUPS:,}. If they are "
            "subjects or sampling units, pass them as clusters; if they are numbers, bin them."
        )
    present = np.flatnonzero(data.present)
    sizes = np.bincount(codes[present], data.stated_counts[present], len(names))
    small = np.flatnonzero(sizes < _LEAST_ROWS)
    if len(small):
        described = [f"{names[k]} ({sizes[k]:.3g})" for k in small]
        raise ValueError(
            f"groups has too few rows in {_listed(described)}, as a density needs {_LEAST_ROWS}. "
            + _REMEDY
        )
    pools = Pools([codes[present]], len(present), within=present)
    return [present[each] for each in pools.members()]


def _notes_on_clusters(part: Observations, name: str) -> list[Warning]:
    try:
        few = warning_about_clusters(part)
    except ValueError:
        raise ValueError(
            f"clusters has one label in all of {name}, so that group cannot be told from its "
            "cluster. Merge it with another, or drop clusters to compare these clusters alone."
        ) from None
    return [DataWarning(few)] if few else []


@ignoring_underflow
def _fit_group(
    options: Options, method: Solver, constraints: Constraints, job: tuple[str, Observations]
) -> tuple[Fit, list[Warning]]:
    name, data = job
    try:
        if shares_clusters(data):
            data = with_working_weights(data, options.domain(data))
        return fitted(options, data, None, method, constraints, False)
    except (ValueError, DeconvolutionError) as error:
        raise type(error)(f"In {name}, whose own rows are counted: {error}") from error


def _merged(notes: list[list[Warning]], names: list[str]) -> Iterator[Warning]:
    """Each warning once, with its groups. After the first few of a kind, only those are named."""
    found = dict[type[Warning], dict[str, list[str]]]()
    for name, own in zip(names, notes, strict=True):
        for note in own:
            found.setdefault(type(note), {}).setdefault(str(note), []).append(name)
    for category, messages in found.items():
        each = list(messages.items())
        for message, where in each[:_MOST_NAMED]:
            yield category(f"In {_listed(where)}: {message}")
        rest = dict.fromkeys(name for _, where in each[_MOST_NAMED:] for name in where)
        if rest:
            yield category(f"There are more such warnings, in {', '.join(rest)}.")


def _listed(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {more:,} more" * (more > 0)


def _with_parameters(fits: list[Fit], members: list[Indices], known: Known) -> list[Fit]:
    """Each with any parameters of an `Unknown`, and with its rows at the same other values."""
    if not known.unknowns:
        return fits
    known.check_null(fits)
    versions = known.unknowns.all_rows_at_alternatives()
    domain, result = known.options.domain(known.data), []
    for fit, index in zip(fits, members, strict=True):
        own = [each.part(index).weighted_as(fit._data) for each in versions]
        kept = representatives([placed(each, domain) for each in (own[0], own[-1])])
        result.append(known.with_parameters(fit, tuple(each.only(*kept) for each in own)))
    return result
