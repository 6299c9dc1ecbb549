"""Standard errors of coefficients that hold however the rows of a cluster are correlated.

This is the sandwich estimator with the two small-sample corrections of Bell and McCaffrey (2002).
Each cluster's influence is raised for its leverage, and each variance gets Satterthwaite's degrees
of freedom, which are few when few clusters decide it.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from deconv_cvx._numerics.pooling import Pools
from deconv_cvx._storage import stored
from deconv_cvx._types import Floats, Indices

# At this leverage a cluster is fitted exactly, so its residual says nothing.
_ALONE = 1 - 1e-6


@stored("Covariance")
class Covariance:
    """That of some coefficients, with the `degrees` of freedom of each one's variance."""

    matrix: Floats
    degrees: Floats

    def student_scores(self, rows: Floats, scores: Floats) -> Floats:
        """For each normal score, and then for each combination, the matching point of Student's t.

        A combination's degrees of freedom are those of the coefficients that make its variance.
        """
        size = rows.shape[1]
        parts = rows**2 * self.matrix.diagonal()[:size] + 1e-300
        degrees = parts.sum(axis=1) / (parts @ (1 / self.degrees[:size]))
        return student(scores[:, None], degrees)


def variances_of(rows: Floats, covariance: Floats) -> Floats:
    """Of the combinations of the first coefficients that these rows give."""
    size = rows.shape[1]
    return (rows @ covariance[:size, :size] * rows).sum(axis=1).clip(0)


def student(scores: Floats, degrees: Floats | float) -> Floats:
    """The points of Student's t that have the probabilities of these normal scores."""
    return -np.sign(scores) * special.stdtrit(degrees, special.ndtr(-np.abs(scores)))


@dataclass(frozen=True, eq=False)
class _Leverages:
    """The eigenvectors and eigenvalues of each cluster's share of the information.

    The `directions` are in coordinates in which the whole information is the identity. Each has
    its `cluster` and its `leverage`.
    """

    directions: Floats
    leverage: Floats
    cluster: Indices

    @classmethod
    def of(cls, basis: Floats, clusters: Pools) -> Self:
        """From an orthonormal basis of the weighted design. Clusters of one size go together."""
        directions, leverages, owners = [], [], []
        for size in np.unique(clusters.sizes):
            same = np.flatnonzero(clusters.sizes == size)
            rows = clusters.order[clusters.starts[same, None] + np.arange(size)]
            _, values, vectors = np.linalg.svd(basis[rows], full_matrices=False)
            directions.append(vectors.reshape(-1, basis.shape[1]))
            leverages.append(values.ravel() ** 2)
            owners.append(same.repeat(values.shape[1]))
        return cls(*map(np.concatenate, (directions, leverages, owners)))

    @property
    def alone(self) -> Floats:
        """The directions that only one cluster informs."""
        return self.directions[self.leverage > _ALONE]

    @property
    def raised_by(self) -> Floats:
        """What undoes the shrinking of a residual towards the fit, in each direction."""
        return (self.leverage <= _ALONE) / np.sqrt(1 - self.leverage.clip(0, _ALONE))

    def raised(self, moves: Floats) -> Floats:
        """Each cluster's influence, with the allowance for its leverage."""
        along = (self.directions * moves[self.cluster]).sum(axis=1)
        return moves + self._by_cluster((self.raised_by - 1) * along)

    def degrees(self, contrast: Floats) -> float:
        """Those of this contrast's variance, if the weights were the rows' true precisions."""
        along = self.directions @ contrast * self.raised_by
        own = np.bincount(self.cluster, self.leverage * along**2)
        through_fit = self._by_cluster(self.leverage * along)
        lengths = (through_fit**2).sum(axis=1)
        half_variance = own @ (own - 2 * lengths) + np.sum((through_fit.T @ through_fit) ** 2)
        mean = contrast @ contrast
        relative = max(half_variance / mean**2, 1e-12)
        return float(np.clip(1 / relative, 1, len(own) - 1))

    def _by_cluster(self, amounts: Floats) -> Floats:
        """The sum of so much of each of a cluster's directions."""
        return np.transpose([np.bincount(self.cluster, amounts * x) for x in self.directions.T])


def clustered(
    design: Floats,
    weights: Floats,
    clusters: Indices,
    moves: Floats,
    modelled: Floats,
    contrasts: Floats,
) -> Covariance:
    """That of some `contrasts` of the coefficients, which each row `moves` by so much.

    The `weights` are the rows' information, and the first column of the `design` is the intercept.
    What one cluster alone decides has the `modelled` covariance, or more if clusters are unlike.
    """
    basis, root = np.linalg.qr(design * np.sqrt(weights)[:, None])
    pools = Pools([clusters], len(clusters))
    leverages = _Leverages.of(basis, pools)
    raised = leverages.raised(pools.sums(moves) @ root.T)
    matrix, modelled = raised.T @ raised, root @ modelled @ root.T
    design_effect = max(matrix[0, 0] / modelled[0, 0], 1)
    projection = leverages.alone.T @ leverages.alone
    matrix += design_effect * projection @ modelled @ projection
    contrasts = np.linalg.solve(root.T, contrasts.T).T
    degrees = np.array([leverages.degrees(each) for each in contrasts])
    return Covariance(contrasts @ matrix @ contrasts.T, degrees)
