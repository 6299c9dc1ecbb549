"""Choose the smoothing by leave-one-out likelihood, along a path from smooth fits to rough ones.

The kernel is H = F exp(X) Fᵀ, where F Fᵀ is the normal model's covariance V and X ≤ 0. The trace of
X sets the kernel's volume. At each volume, its shape moves towards that of highest likelihood.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from deconv_cvx._joint.bumps import Bumps, blocks, exponentiate, powers
from deconv_cvx._joint.exchange import Atoms, Effort, likelihood_ratios, peaks, with_more
from deconv_cvx._joint.matrices import inverse_root, of_eigenvalues, outer
from deconv_cvx._joint.normal import NormalModel
from deconv_cvx._joint.rows import Rows
from deconv_cvx._joint.smoothing import JointSmoothing
from deconv_cvx._parallel import Tick
from deconv_cvx._types import Floats

# Fits that are only compared need little effort, as each starts from the last.
_EFFORT, _ROUNDS, _TOL = Effort(steps=2, rows=24, precision=np.float32), 2, 0.2
# Each step of the path lowers the trace of X by this much for each column. It may be up to the
# second number of times longer while the likelihood rises steeply, by over the third for each.
_STEP, _LONGEST, _STEEP = 0.2, 4.0, 15.0
# The path ends after so many steps that set no record, or at a score so far below the record.
_PATIENCE, _HOPELESS = 3, 15.0
# Below this eigenvalue of X, rounding would blur the bumps.
_NARROWEST = -16.0
# The shape moves by this share of the differences between the logarithms of the strains, to which
# the second number is added so that a flat likelihood moves nothing.
_RATE, _SLACK = 0.35, 1.5
# The score favours smoothing by this much for each unit of the trace of X.
_PRIOR = 2.5
# Two measures of overfitting count against the likelihood, by these shares. Leaving rows out sees
# atoms that few rows hold, and the effective number of parameters sees atoms that overlap.
_LEFT_OUT, _PER_PARAMETER = 0.7, 0.5
# The second share is that for so many rows, and grows as this power of their number, as BIC's does.
_USUAL_ROWS, _BY_ROWS = 300, 0.125
# The price is worth about so many rows, times this power of the number of columns.
_PRICE, _BY_COLUMNS = 1.06, 1.5
# Atoms are held at the centre once their spread is this share of the total, over the rows' number.
_HELD = 0.03
# So many of the best fits on the path are priced. Each is reweighted up to the second number of
# times, until the logarithms of its kernel and its price change by less than the third.
_PRICED, _REWEIGHTINGS, _SETTLED = 2, 9, 0.04
# A parameter that the rows determine less than this, against their others, is not counted.
_RIDGE = 0.02


@dataclass(frozen=True, eq=False)
class Trial:
    """A fit at one smoothing. `logs` is X, and the `atoms` are those of the priced bumps.

    `strain` is the rate at which the log-likelihood would rise as X fell.
    """

    smoothing: JointSmoothing
    logs: Floats
    atoms: Atoms
    strain: Floats


def tuned(rows: Rows, normal: NormalModel, tick: Tick) -> tuple[JointSmoothing, Atoms]:
    """The smoothing, and a rough fit under it."""
    search = _Search(rows, normal, tick)
    scores = search.path()
    finest = sorted(scores, key=scores.__getitem__)[-_PRICED:]
    for trial in search.normal_model(), *map(search.reweighted, finest):
        scores[trial] = search.score(trial)
    best = max(scores, key=scores.__getitem__)
    return best.smoothing, best.atoms


class _Search:
    def __init__(self, rows: Rows, normal: NormalModel, tick: Tick) -> None:
        self._rows, self._normal, self._tick = rows, normal, tick
        self._turn = 0
        self._rank = normal.factor.shape[1]
        self._one_atom = Atoms(normal.mean[None], np.ones(1))
        # No row that is left out is taken to be much less likely than under the normal model.
        under_normal = Bumps.of(rows, normal.covariance).logs(normal.mean[None])[0]
        self._floors = under_normal - np.log(rows.count)

    def normal_model(self) -> Trial:
        logs = np.zeros((self._rank, self._rank))
        return self._trial(logs, self._one_atom, np.zeros(self._normal.total.shape))

    def path(self) -> dict[Trial, float]:
        """Fits without a price, with ever smaller kernels; and their scores."""
        trial = self._trial(-_STEP * np.eye(self._rank), self._one_atom)
        scores = {trial: self.score(trial)}
        while self._rank and not _past_the_best(list(scores.values())):
            if np.linalg.eigvalsh(trial.logs)[0] < _NARROWEST + _STEP:
                break
            steepness = np.linalg.eigvalsh(trial.strain)[-1] / _STEEP
            volume = np.trace(trial.logs) - 2 * _STEP * np.clip(steepness, 1, _LONGEST)
            for _ in range(2):
                trial = self._trial(_at_volume(trial, volume), trial.atoms)
            scores[trial] = self.score(trial)
        return scores

    def score(self, trial: Trial) -> float:
        """An estimate of the log-likelihood of new rows, plus the prior's favour for smoothing."""
        bumps = Bumps.of(self._rows, trial.smoothing.kernel)
        mixing = trial.smoothing._unpriced(trial.atoms)
        fitted, left_out = _log_likelihoods(bumps, mixing, self._floors)
        each = _PER_PARAMETER * max(bumps.count / _USUAL_ROWS, 1) ** _BY_ROWS
        optimism = _LEFT_OUT * (fitted - left_out) + each * _parameters(bumps, mixing)
        return fitted - optimism + _PRIOR * float(np.trace(trial.logs))

    def reweighted(self, trial: Trial) -> Trial:
        """Price the atoms against their own spread, so that a slight spread shrinks to nothing.

        That is the reweighting by which Fazel, Hindi and Boyd (2003) lower a matrix's rank. The
        kernel takes up what the atoms lose, and keeps its strain along the other directions.
        """
        level = np.linalg.eigvalsh(trial.strain).max(initial=0)
        for _ in range(_REWEIGHTINGS):
            before = trial
            distances = trial.atoms.places - self._normal.mean
            spread = (distances.T * trial.atoms.masses) @ distances
            logs = _capped(_towards_even_strain(trial, level))
            trial = self._trial(logs, trial.atoms, spread)
            if _settled(before, trial):
                break
        return trial

    def _trial(self, logs: Floats, atoms: Atoms, spread: Floats | None = None) -> Trial:
        """If the atoms' `spread` is given, they are priced against it."""
        normal, count = self._normal, self._rows.count
        root = normal.factor @ of_eigenvalues(lambda values: np.exp(values / 2), logs)
        smoothing = JointSmoothing._free(root @ root.T)
        if spread is not None:
            worth = _PRICE * self._rows.width**_BY_COLUMNS
            price = worth * np.linalg.inv(count * spread + _HELD * normal.total)
            smoothing = replace(smoothing, centre=normal.mean, price=price)
        bumps = Bumps.of(self._rows, smoothing.kernel)
        priced = bumps.priced(smoothing.centre, smoothing.price)
        for _ in range(_ROUNDS):
            self._turn += 1
            found, gain = peaks(priced, atoms, _EFFORT, self._turn)
            atoms = with_more(priced, atoms, found, _EFFORT.precision)
            if gain <= _TOL:
                break
        self._tick()
        gradient = _gradient(bumps, smoothing._unpriced(atoms))
        return Trial(smoothing, logs, atoms, -root.T @ gradient @ root)


def _settled(before: Trial, after: Trial) -> bool:
    """Whether the price has stopped growing, as it does in a direction that will stay open."""
    if not before.smoothing.price.any():
        return False
    growth = linalg.eigvalsh(after.smoothing.price, before.smoothing.price)
    moved = np.linalg.norm(after.logs - before.logs)
    return bool(np.abs(np.log(growth)).max() < _SETTLED and moved < _SETTLED)


def _past_the_best(scores: list[float]) -> bool:
    since = len(scores) - 1 - np.argmax(scores)
    return bool(since >= _PATIENCE or scores[-1] < max(scores) - _HOPELESS)


def _towards_even_strain(trial: Trial, level: float) -> Floats:
    """X, lowered along the directions whose strain is above the level, and raised along others."""
    logs = of_eigenvalues(lambda values: np.log(values.clip(0) + _SLACK), trial.strain)
    excess = logs - np.log(max(level, 0) + _SLACK) * np.eye(len(logs))
    return trial.logs - _RATE * excess


def _capped(logs: Floats) -> Floats:
    return of_eigenvalues(lambda values: values.clip(_NARROWEST, 0), logs)


def _at_volume(trial: Trial, volume: float) -> Floats:
    """The next X, with this trace."""

    def shifted(values: Floats) -> Floats:
        # The shift that the lowest k values need, if the others are held at zero.
        shifts = (values.cumsum() - volume) / np.arange(1, len(values) + 1)
        return values - shifts.min()

    return _capped(of_eigenvalues(shifted, _towards_even_strain(trial, 0)))


def _log_likelihoods(bumps: Bumps, atoms: Atoms, floors: Floats) -> tuple[float, float]:
    """That of the fit; and about what it would be if each row in turn were left out.

    A row takes its share of each atom's mass away with it, and the atom moves as a mean would.
    """
    shares, fitted = likelihood_ratios(bumps, atoms)
    shares *= atoms.masses[:, None]
    counts = (shares @ bumps.weights)[:, None]
    kept = np.empty(len(bumps))
    for run in blocks(len(bumps), len(atoms)):
        others = (1 - shares[:, run] * bumps.weights[run].clip(0, 1) / counts).clip(1e-12)
        exponents = (bumps[run].logs(atoms.places) - bumps.log_heights[run]).clip(None, 0)
        moved = exponentiate(exponents * (others**-2 - 1), _EFFORT.precision)
        kept[run] = np.sum(shares[:, run] * others * moved, axis=0)
    left_out = np.maximum(fitted + np.log(kept), np.minimum(floors, fitted))
    return float(bumps.weights @ fitted), float(bumps.weights @ left_out)


def _parameters(bumps: Bumps, atoms: Atoms) -> float:
    """The effective number of the atoms' masses and coordinates, from the rows' scores for them."""
    size, width = atoms.places.shape
    widths = inverse_root(bumps.mean_precision)
    information = np.zeros((size * (width + 1),) * 2)
    for run, _, shares, pulls in bumps.shares(atoms.places, atoms.masses):
        scores = np.dstack([np.ones(shares.shape), pulls @ widths])
        scores *= (np.sqrt(bumps.weights[run, None]) * shares)[..., None]
        scores = scores.reshape(len(shares), -1)
        information += scores.T @ scores
    for_masses = np.diag(information)[:: width + 1]
    information /= outer(np.sqrt(for_masses).repeat(width + 1))
    ridged = information + _RIDGE * np.eye(len(information))
    return float(len(ridged) - _RIDGE * np.trace(np.linalg.inv(ridged)))


def _gradient(bumps: Bumps, atoms: Atoms) -> Floats:
    """That of the log-likelihood in the kernel, from the moments of each row's atom."""
    ratios, _ = likelihood_ratios(bumps, atoms, _EFFORT.precision)
    moments = ratios.T @ (atoms.masses[:, None] * powers(atoms.places))
    means = moments[:, 1 : bumps.width + 1]
    spreads = moments[:, bumps.width + 1 :].reshape(bumps.precisions.shape) - outer(means)
    squares = bumps.precisions @ (outer(bumps.centres - means) + spreads) @ bumps.precisions
    return np.tensordot(bumps.weights, squares - bumps.precisions, 1) / 2
