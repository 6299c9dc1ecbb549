"""Functions of symmetric matrices. Each takes one matrix, or a stack of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deconv_cvx._types import Floats

# A correlation matrix with an eigenvalue below this is singular, but for rounding.
SINGULAR = 1e-10


def symmetric(matrix: Floats) -> Floats:
    return (matrix + matrix.mT) / 2


def of_eigenvalues(function: Callable[[Floats], Floats], matrix: Floats) -> Floats:
    """The matrix with the same eigenvectors, and this function of the eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def square_root(matrix: Floats) -> Floats:
    return of_eigenvalues(lambda values: np.sqrt(values.clip(0)), matrix)


def inverse_root(matrix: Floats) -> Floats:
    return of_eigenvalues(lambda values: values**-0.5, matrix)


def outer(vectors: NDArray[Any]) -> NDArray[Any]:
    """Each vector times its own transpose."""
    return vectors[..., :, None] * vectors[..., None, :]


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix times its own vector."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def correlations(covariances: Floats) -> Floats:
    """With zeros in the row and the column of a variance that is zero."""
    sds = np.sqrt(diagonal(covariances).clip(0))
    return covariances / outer(np.where(sds > 0, sds, np.inf))


def is_singular(covariances: Floats) -> Any:
    """Whether each has no spread along some direction, whatever its columns' units."""
    return np.linalg.eigvalsh(correlations(covariances))[..., 0] < SINGULAR
