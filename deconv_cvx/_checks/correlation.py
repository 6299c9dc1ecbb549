"""Measure the correlation within clusters from residuals, and weigh the rows for it."""

from dataclasses import replace

import numpy as np

from deconv_cvx._checks.misfit import CAP, ranks_of, roughly, transforms_of
from deconv_cvx._data.clusters import cluster_count
from deconv_cvx._data.dependence import Layout, dependence_of
from deconv_cvx._data.observations import Observations
from deconv_cvx._data.reading import check_possible, with_tables
from deconv_cvx._distribution.density import Density
from deconv_cvx._distribution.derived import of_cells
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._numerics.sums import even_shares
from deconv_cvx._tune.choice import without_rounding, without_shape_or_heaps
from deconv_cvx._tune.pilot import pilot_of
from deconv_cvx._types import Floats

# Rows are sorted into so many classes of precision.
_CLASSES = 12


def shares_clusters(data: Observations) -> bool:
    """Whether any two rows are of one cluster."""
    return data.clusters is not None and cluster_count(data) < int(np.count_nonzero(data.counts))


def with_working_weights(data: Observations, domain: Domain) -> Observations:
    """Rows that share clusters, weighted for the correlation of their residuals about the pilot."""
    placed = with_tables(data, domain.limits, domain.named, domain.points)
    check_possible(placed)
    model = Model.of(placed, domain)
    density = _pilot_density(model)
    rows = np.flatnonzero(data.counts)
    scores = np.zeros((2, len(data)))
    scores[:, rows] = transforms_of(placed, rows, roughly(density, placed, model.summary)).moments
    variance = density.ppf(even_shares(50)).var()  # which no far outlier decides
    noise = np.nan_to_num(placed.outline.widths**2, nan=np.inf)
    reliabilities = 1 / (1 + noise / (variance or density.var()))
    return _weighted_for(data, scores[0], scores[1], reliabilities)


def _weighted_for(
    data: Observations, scores: Floats, squares: Floats, reliabilities: Floats
) -> Observations:
    """From each row's normal score, its square, and the share of its variance that is not noise."""
    assert data.clusters is not None
    used = data.counts > 0
    weights = data.counts
    layout = Layout.of(data.clusters[used], weights[used], _by_class(data, reliabilities))
    level, size = scores[used].clip(-CAP, CAP), squares[used].clip(0, CAP**2)
    dependence, factors = dependence_of(layout, level, size)
    weights[used] *= factors
    return replace(data, weights=weights, stated=data.counts, dependence=dependence)


def _pilot_density(model: Model) -> Density:
    regular, step, _ = without_shape_or_heaps(model)
    pilot = pilot_of(without_rounding(regular, step))
    return of_cells(pilot.cells.edges, pilot.masses, True, model.domain.points, None)


def _by_class(data: Observations, reliabilities: Floats) -> Floats:
    """For the rows that have weight, the mean over all of about the same precision.

    A count's own reliability depends on its value, which would pass for a correlation.
    """
    used = data.counts > 0
    weights = data.counts[used]
    ranks = (ranks_of(values[used], weights) for values in data.traits.values())
    classes = Pools([np.floor(_CLASSES * each) for each in ranks], weights)
    return classes.means(reliabilities[used])[classes.kind]
