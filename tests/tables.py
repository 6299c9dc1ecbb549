"""Tables of several noisy columns, and what scipy alone says of them."""

import numpy as np
from scipy import stats

# Berkey and others (1998), Statistics in Medicine 17, 2537: five trials of periodontal surgery.
BERKEY = np.array([[0.47, -0.32], [0.20, -0.60], [0.40, -0.12], [0.26, -0.31], [0.56, -0.39]])
_ENTRIES = [(75, 30, 77), (57, 9, 8), (21, 7, 14), (29, 9, 15), (148, 72, 304)]
BERKEY_ERRORS = np.array([[[a, b], [b, c]] for a, b, c in _ENTRIES]) / 1e4


def curved(size, width=2, seed=0):
    """True values on a parabola, the rows observed, and a covariance of the errors for each."""
    rng = np.random.default_rng(seed)
    x = rng.normal(0, 0.3, (size, width)) + rng.uniform(-1.5, 1.5, (size, 1))
    x[:, 1] += x[:, 0] ** 2 - x[:, 0]
    sds = rng.uniform(0.25, 0.6, (size, width))
    errors = sds[:, :, None] * sds[:, None] * (0.3 + 0.7 * np.eye(width))
    noise = np.linalg.cholesky(errors) @ rng.normal(size=(size, width, 1))
    return x, x + noise[..., 0], errors


def likelihoods(y, errors, atoms, kernel):
    """By (row, atom), the density of the cells that are not missing."""
    result = []
    for row, error in zip(y, errors, strict=True):
        seen = ~np.isnan(row)
        law = stats.multivariate_normal(row[seen], (error + kernel)[np.ix_(seen, seen)])
        result.append(np.atleast_1d(law.pdf(atoms[:, seen])))
    return np.array(result)


def grid(low, high, count):
    sides = np.linspace(low, high, count).T
    return np.stack(np.meshgrid(*sides), axis=-1).reshape(-1, len(sides))
