"""Draw populations that the data cannot tell apart: first a mean and a covariance, then a shape.

Each draw gives the rows random gamma weights, as the Bayesian bootstrap does (Rubin 1981). The
mean and the covariance follow those weights by one Newton step of the normal model, which is valid
whatever the true shape. So do the masses of some atoms, which are then moved to have those moments.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from deconv_cvx._joint.bumps import Bumps
from deconv_cvx._joint.exchange import Atoms, Quadratic, likelihood_ratios
from deconv_cvx._joint.matrices import inverse_root, of_eigenvalues, outer, square_root
from deconv_cvx._joint.mixture import Mixture
from deconv_cvx._joint.normal import NormalModel
from deconv_cvx._joint.rows import Rows
from deconv_cvx._types import Floats

# Few rows understate their own variation. The normal model's is made up to them in full if they
# are few, and by half if there are so many beyond the number of parameters.
_TRUSTED = 40
# A row's leverage counts up to this.
_MOST_LEVERAGE = 0.5
# A covariance keeps this share of the total along its widest direction, so has correlations.
_TRACE = 1e-12
# A shape may also use so many new atoms, scattered by this share of a bump's width about the fit's.
_NEW_ATOMS, _SCATTER = 80, 0.6


@dataclass(frozen=True, eq=False)
class MomentSampler:
    """The parameters are the mean and the covariance, in units of the total covariance's `root`.

    `influences` has each row's effect on them, and the rows of `spare` are further causes of
    variation. The `centres` are the normal model's parameters, and the fit's.
    """

    weights: Floats
    influences: Floats
    spare: Floats
    degrees: float
    centres: Floats
    root: Floats

    @classmethod
    def of(cls, rows: Rows, normal: NormalModel, fit: Mixture) -> Self:
        root, to_widths = square_root(normal.total), inverse_root(normal.total)
        bumps, width = Bumps.of(rows, normal.covariance), rows.width
        precisions = root @ bumps.precisions @ root
        pulls = bumps.pulls(normal.mean[None])[1][:, 0] @ root
        # On this scale the information about the mean is the number of rows.
        leverages = np.trace(precisions, axis1=1, axis2=2) / (width * rows.count)

        basis = _symmetric_basis(width)
        flat = precisions.reshape(len(rows), -1)
        products = ((flat.T * rows.weights) @ flat).reshape((width,) * 4)
        information = np.einsum("aij,ikjl,bkl->ab", basis, products, basis, optimize=True) / 2
        scores = np.tensordot(outer(pulls) - precisions, basis, ([1, 2], [1, 2])) / 2
        # Scaled like this, the scores would sum to the identity's covariance under the model.
        to_moves = inverse_root(information)
        scores = np.hstack([pulls / np.sqrt(rows.count), scores @ to_moves])
        scores -= np.average(scores, axis=0, weights=rows.weights)
        # A row hides part of its effect by pulling the estimates, and more so if it is far out.
        distances = np.sum(pulls**2, axis=1) / rows.count
        scores[:, :width] /= 1 - leverages.clip(0, _MOST_LEVERAGE)[:, None]
        scores[:, width:] /= 1 - (leverages + distances).clip(0, _MOST_LEVERAGE)[:, None]

        shortfall = np.eye(scores.shape[1]) - (scores.T * rows.weights) @ scores
        trusted = _TRUSTED + scores.shape[1]
        spare = square_root(shortfall) * np.sqrt(trusted / (trusted + rows.count))
        moves = np.zeros((scores.shape[1], width + width**2))
        moves[:width, :width] = np.eye(width) / np.sqrt(rows.count)
        moves[width:, width:] = to_moves @ basis.reshape(len(basis), -1)

        estimates = [(normal.mean, normal.covariance), (fit._masses @ fit._places, fit._covariance)]
        centres = [np.append(to_widths @ m, to_widths @ v @ to_widths) for m, v in estimates]
        degrees = max(1 / float(rows.weights @ leverages**2) - 1, 2)
        return cls(rows.weights, scores @ moves, spare @ moves, degrees, np.array(centres), root)

    def changes(self, size: int, rng: np.random.Generator) -> Floats:
        """By (draw, row), a random change in each weight."""
        return rng.standard_gamma(self.weights, (size, len(self.weights))) - self.weights

    def moments(self, changes: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The means, and factors of the covariances, in widths of the total."""
        size, width = len(changes), len(self.root)
        moves = changes @ self.influences + rng.normal(size=(size, len(self.spare))) @ self.spare
        # The variation is itself estimated, which widens it as Student's t widens a normal.
        widening = np.sqrt(self.degrees / rng.chisquare(self.degrees, (size, 1)))
        centres = self.centres[rng.integers(2, size=size)]
        means = centres[:, :width] + widening * moves[:, :width]

        # The total covariance moves on a logarithmic scale, and the errors' part of it is fixed.
        logs = moves[:, width:].reshape(size, width, width)
        totals = of_eigenvalues(np.exp, logs) * (1 + 1 / self.degrees)
        covariances = centres[:, width:].reshape(logs.shape) + totals - np.eye(width)
        variances, axes = np.linalg.eigh(covariances)
        least = _TRACE * (np.arange(width) == width - 1)
        return means, axes * np.sqrt(np.maximum(variances, least))[:, None]


def _symmetric_basis(width: int) -> Floats:
    """Orthonormal matrices that span the symmetric ones."""
    first, second = (np.eye(width)[index] for index in np.triu_indices(width))
    basis = first[:, :, None] * second[:, None]
    basis += basis.mT
    return basis / np.linalg.norm(basis, axis=(1, 2), keepdims=True)


@dataclass(frozen=True, eq=False)
class PopulationSampler:
    """`ratios` has the likelihood of each of the `places`, over that of the fit, for each row."""

    moments: MomentSampler
    fit: Mixture
    places: Floats
    ratios: Floats
    quadratic: Quadratic

    @classmethod
    def of(cls, rows: Rows, normal: NormalModel, fit: Mixture, rng: np.random.Generator) -> Self:
        bumps = Bumps.of(rows, fit._kernel)
        parents = fit._places[rng.choice(len(fit._masses), _NEW_ATOMS, p=fit._masses)]
        scatter = rng.normal(0, _SCATTER, parents.shape) @ inverse_root(bumps.mean_precision)
        places = np.vstack([fit._places, parents + scatter])
        masses = np.append(fit._masses, np.zeros(_NEW_ATOMS))
        ratios, _ = likelihood_ratios(bumps, Atoms(places, masses))
        quadratic = Quadratic(ratios, rows.weights, masses)
        return cls(MomentSampler.of(rows, normal, fit), fit, places, ratios, quadratic)

    def batch(self, job: tuple[int, int]) -> list[Mixture]:
        """So many populations, from a seed."""
        size, seed = job
        rng = np.random.default_rng(seed)
        changes = self.moments.changes(size, rng)
        weights = self.moments.weights + changes
        gradients = weights @ self.ratios.T - weights.sum(axis=1, keepdims=True)
        shapes = [Atoms(self.places, self.quadratic.best(each)) for each in gradients]
        moments = zip(*self.moments.moments(changes, rng), strict=True)
        return [
            self._moved(shape.without_empty(), mean, factor)
            for shape, (mean, factor) in zip(shapes, moments, strict=True)
        ]

    def _moved(self, shape: Atoms, mean: Floats, factor: Floats) -> Mixture:
        """By the linear map that gives the shape these moments and moves it least."""
        root = self.moments.root
        to_widths = np.linalg.inv(root)
        places = (shape.places - shape.masses @ shape.places) @ to_widths
        # Along a direction in which the shape has no spread, this makes any new spread normal.
        blur = np.eye(len(root)) / self.moments.weights.sum()
        kernel = to_widths @ self.fit._kernel @ to_widths + blur
        own = square_root(kernel + (places.T * shape.masses) @ places)
        left, _, right = np.linalg.svd(factor.T @ own)
        linear = root @ factor @ left @ right @ np.linalg.inv(own)
        places = root @ mean + places @ linear.T
        return Mixture(self.fit._columns, places, shape.masses, linear @ kernel @ linear.T)
