"""Fewer rows with the same likelihood, far within its sampling error, when very many are alike."""

from dataclasses import replace

import numpy as np

from deconv_cvx._kernels.base import has_atoms
from deconv_cvx._numerics.pooling import Pools, bin_of, gauss_corners, ranks_within
from deconv_cvx._regress.sample import Sample
from deconv_cvx._types import Floats

# A bin is this share of the noise's width, and of the sd of the outcome about its naive curve.
_WIDTH = 0.25
# The median of a normal's absolute value, in sds.
_MEDIAN_DEVIATION = 0.67


def binned(sample: Sample) -> Sample:
    """Rows that differ only a little in y and in the outcome give way to the corners of their bin.

    The corners take the places of some of the bin's rows, and the others lose their weight.
    """
    data, outcome = sample.data, sample.outcome
    plain = data.measurement.additive and data.high is None and len(data.groups) == 1
    used = np.flatnonzero(data.counts)
    if not plain or data.truncation or data.dependence or outcome.ends is not None:
        return sample
    noise = min(float(np.median(data.outline.widths[used])), sample.spread)
    if not noise > 0 or any(has_atoms(rows) for _, rows in data.parts()):
        return sample

    y, values = data.low[used], outcome.values[used]
    same = [*sample.design[used].T, *_noise_keys(sample)[:, used], outcome.variances[used]]
    coordinates, keys = [y], [bin_of(y, y[0], _WIDTH * noise)]
    # The residual's bins follow the curve, which a precise outcome hugs.
    regressors = sample.regressors(sample.design[used], y)
    beta = np.linalg.lstsq(regressors, values)[0]
    if outcome.gaussian:
        residuals = values - regressors @ beta
        coordinates.append(residuals)
        sd = np.median(np.abs(residuals)) / _MEDIAN_DEVIATION
        keys.append(bin_of(residuals, 0, _WIDTH * sd + 1e-300))
    bins = Pools([*same, *keys, 0 if outcome.gaussian else values], data.counts[used])

    order, count = bins.order, 2 ** len(coordinates)
    corners, weights = gauss_corners(
        [x[order] for x in coordinates], bins.weights[order], bins.sizes
    )
    sound = (bins.sizes > 2 * count) & (weights.reshape(-1, count).min(axis=1) > 0)
    owner, rank = ranks_within(bins.sizes)
    rows, kept = used[order[sound[owner] & (rank < count)]], np.repeat(sound, count)

    low, values, counts = data.low.copy(), outcome.values.copy(), data.counts
    counts[used[order[sound[owner]]]] = 0
    low[rows], counts[rows] = corners[0][kept], weights[kept]
    if outcome.gaussian:
        values[rows] = corners[1][kept] + sample.regressors(sample.design[rows], low[rows]) @ beta
    data = replace(data, low=low, weights=counts, present=counts > 0)
    return replace(sample, data=data, outcome=replace(outcome, values=values))


def _noise_keys(sample: Sample) -> Floats:
    (group,) = sample.data.groups
    keys = np.zeros((len(group.keys), len(sample.data)))
    for row, key in zip(keys, group.keys, strict=True):
        row[group.index] = key
    return keys
