"""Truths for several columns, and the mixture that the joint fit is measured against.

Every truth is a mixture of normals, so its best posterior means and any fit's ISE are exact. None
was used to choose the library's constants.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats
from scipy.cluster.vq import kmeans2


class Normals(NamedTuple):
    masses: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def mean(self) -> np.ndarray:
        return self.masses @ self.means

    def cov(self) -> np.ndarray:
        distances = self.means - self.mean()
        within = np.tensordot(self.masses, self.covariances, 1)
        return within + (distances.T * self.masses) @ distances

    def rvs(self, size: int, rng: np.random.Generator) -> np.ndarray:
        chosen = rng.choice(len(self.masses), size, p=self.masses)
        values, vectors = np.linalg.eigh(self.covariances)
        roots = vectors * np.sqrt(values.clip(0))[:, None]
        errors = rng.normal(size=(size, self.means.shape[1], 1))
        return self.means[chosen] + (roots[chosen] @ errors)[..., 0]

    def given(self, y: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, ...]:
        """The rows' log-likelihoods; and by (normal, row), the shares, pulls and precisions."""
        precisions, log_volumes = inverse(self.covariances[:, None] + errors)
        distances = y - self.means[:, None]
        pulls = np.einsum("knij,knj->kni", precisions, distances)
        logs = np.log(self.masses)[:, None] - (np.sum(pulls * distances, 2) + log_volumes) / 2
        totals = special.logsumexp(logs, axis=0)
        return totals, np.exp(logs - totals), pulls, precisions

    def posterior_means(self, y: np.ndarray, errors: np.ndarray) -> np.ndarray:
        _, shares, pulls, _ = self.given(y, errors)
        return np.einsum("kn,kni->ni", shares, self.means[:, None] + pulls @ self.covariances)


def inverse(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of 2 by 2 matrices, with the logarithms of their determinants."""
    determinants = matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] ** 2
    adjugates = matrices[..., ::-1, ::-1] * [[1, -1], [-1, 1]]
    return adjugates / determinants[..., None, None], np.log(determinants)


def overlap(first: Normals, second: Normals) -> float:
    """The integral of the product of two densities."""
    logs, *_ = first.given(second.means, second.covariances)
    return float(second.masses @ np.exp(logs) / (2 * np.pi))


def extreme_deconvolution(y: np.ndarray, errors: np.ndarray, rng: np.random.Generator) -> Normals:
    """Bovy, Hogg and Roweis's (2011) EM, from two starts for each size, with the size by BIC."""
    fits = []
    for size in range(1, 9):
        for _ in range(min(size, 2)):
            centres, _ = kmeans2(y, size, minit="++", rng=rng)
            start = Normals(np.ones(size) / size, centres, np.array([np.cov(y.T) / size] * size))
            fit, log_likelihood = _by_em(start, y, errors)
            fits.append(((6 * size - 1) * np.log(len(y)) - 2 * log_likelihood, size, fit))
        _, best_size, best = min(fits, key=lambda each: each[0])
        if size >= best_size + 2:
            break
    return best


def _by_em(fit: Normals, y: np.ndarray, errors: np.ndarray) -> tuple[Normals, float]:
    before = -np.inf
    for _ in range(500):
        logs, shares, pulls, precisions = fit.given(y, errors)
        if logs.mean() < before + 1e-6:
            break
        before, counts = logs.mean(), shares.sum(axis=1) + 1e-9
        shares = (shares / counts[:, None])[:, None]
        pull = shares @ pulls
        centred = pulls - pull
        expected = (shares @ precisions.reshape(*pulls.shape[:2], 4)).reshape(-1, 2, 2)
        change = (centred.mT * shares) @ centred - expected
        own = fit.covariances
        fit = Normals(counts / len(y), fit.means + (pull @ own)[:, 0], own + own @ change @ own)
    return fit, logs.sum()


def normals(means: object, covariances: object, masses: object = 1) -> Normals:
    centres = np.array(means, dtype=float)
    shares = np.ones(len(centres)) * masses
    shape = len(centres), centres.shape[1], centres.shape[1]
    return Normals(shares / shares.sum(), centres, np.broadcast_to(covariances, shape))


def correlated(r: float, first: float = 1, second: float = 1) -> np.ndarray:
    return np.array([[1, r], [r, 1]]) * np.outer([first, second], [first, second])


U = (np.arange(48) + 0.5) / 48
Z, EYE = stats.norm.ppf(U), np.eye(2)
CORNER = np.array([(a, b) for a in range(10) for b in range(10 - a)]) / 2.4
TRUTHS = {
    "Normal": normals([[1, -1]], correlated(-0.6, 1.3, 0.9)),
    "Student t₃": normals(
        0 * np.c_[U, U], np.multiply.outer(2 / stats.chi2(3).ppf(U), correlated(0.3))
    ),
    "Wave": normals(np.c_[5 * U - 2.5, 1.2 * np.sin(7 * U - 3.5)], 0.07 * EYE),
    "Arc": normals(2 * np.c_[np.cos(3.6 * U), np.sin(3.6 * U)], 0.09 * EYE),
    "Four clusters": normals(
        [[-1.5, -1], [1.5, -1.2], [0, 1.6], [2.2, 1.5]], 0.2 * EYE, [4, 3, 2, 1]
    ),
    "Two unlike clusters": normals(
        [[-1.3, 0.6], [1.4, -0.9]], [correlated(0.4, 0.6, 0.7), 0.2 * EYE], [2, 1]
    ),
    "Skewed": normals(
        np.outer(np.exp(0.6 * Z), [1.4, -0.9]), np.multiply.outer(0.2 * np.exp(0.8 * Z), EYE)
    ),
    "Triangle": normals(CORNER, 0.06 * EYE),
    "Funnel": normals(np.c_[1.2 * Z, 0.3 * Z], [np.diag([0.08, 0.6 * np.exp(0.9 * z)]) for z in Z]),
    "Correlation of 1": normals(np.outer(4 * U - 2, [1, 0.7]), correlated(1, 0.2, 0.14)),
}
# The fit has no point masses, so this one shows a limit.
ZEROS = normals([[0, 0], [0, 0]], [0 * EYE, correlated(0.6, 2.5, 2)], [3, 1])


def observed(truth: Normals, size: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows, and their errors' covariances. The seed sets the errors' usual size and correlation."""
    rng, width = np.random.default_rng([2718, size, seed]), truth.means.shape[1]
    sds = [0.4, 0.7, 1.0][seed % 3] * rng.uniform(0.5, 1.5, (size, width))
    r = [0, 0.4][seed % 2]
    errors = sds[:, :, None] * sds[:, None] * (r + (1 - r) * np.eye(width))
    noise = np.linalg.cholesky(errors) @ rng.normal(size=(size, width, 1))
    return truth.rvs(size, rng) + noise[..., 0], errors


def widened(truth: Normals, width: int) -> Normals:
    """With more columns, each a mix of the first two and of a normal of its own."""
    mixing = np.eye(width)
    mixing[2:, :2] = np.random.default_rng(0).normal(0, 0.5, (width - 2, 2))
    covariances = np.tile(0.5 * np.eye(width), (len(truth.masses), 1, 1))
    covariances[:, :2, :2] = truth.covariances
    return Normals(truth.masses, truth.means @ mixing[:, :2].T, mixing @ covariances @ mixing.T)
