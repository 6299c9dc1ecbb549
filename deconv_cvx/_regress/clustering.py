"""Let a regression's intervals allow for clusters, by the sandwich of its rows' scores."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from deconv_cvx._inference.sandwich import Covariance, clustered
from deconv_cvx._regress.result import Curve
from deconv_cvx._regress.sample import Sample
from deconv_cvx._types import Floats, Indices


def with_clusters(
    curve: Curve, sample: Sample, index: Indices, x: Floats, scores: Floats, inverse: Floats
) -> Curve:
    """For the rows `index`, whose true values are about `x`, and which have these `scores`.

    `inverse` is that of the information.
    """
    data = sample.data
    assert data.clusters is not None
    weights, clusters = data.counts[index], data.clusters[index]
    # The penalty keeps the scores from summing to zero.
    moves = weights[:, None] * (scores - np.average(scores, axis=0, weights=weights)) @ inverse
    design = sample.regressors(sample.design[index], x)
    size = design.shape[1]
    curvatures = sample.outcome[index].slopes(design @ curve.theta[:size], curve.theta[-1])[1]
    blocks = [(design, weights * curvatures.clip(1e-12 * curvatures.max()), slice(size))]
    if sample.outcome.gaussian:  # τ is estimated as the mean of the squared residuals is
        blocks.append((design[:, :1], weights, slice(size, None)))
    parts = [
        clustered(own, information, clusters, moves[:, k], inverse[k, k], np.eye(own.shape[1]))
        for own, information, k in blocks
    ]
    matrix = linalg.block_diag(*(part.matrix for part in parts))
    robust = Covariance(matrix, np.concatenate([part.degrees for part in parts]))
    return replace(curve, robust=robust, modelled=inverse)


def naive_curve(sample: Sample, index: Indices, x: Floats) -> Curve:
    """The ordinary regression of these rows, which takes `x` for their true values."""
    outcome, design = sample.outcome[index], sample.regressors(sample.design[index], x)
    theta, inverse = outcome.regressed(design, sample.data.counts[index])
    curve = Curve.of(theta, inverse, sample)
    if not sample.data.dependence:
        return curve
    first, second = outcome.slopes(design @ theta[: design.shape[1]], theta[-1])
    scores = design * first[:, None]
    if outcome.gaussian:
        scores = np.column_stack([scores, (first**2 - second) / 2])
    return with_clusters(curve, sample, index, x, scores, inverse)
