"""Find the constants of lam="auto", and compare it with simpler rules, on random mixtures.

Tuning needs the terms of the score, so this script reaches into the library's internals.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
from scipy import optimize
from scipy.interpolate import CubicSpline
from shapes import Floats, noise_named, random_mixture

import deconv_cvx as dc
from deconv_cvx._data.reading import observe
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._tune.cross_validation import Constants, PenaltyPath

GRID = np.arange(-3.5, 4.6, 0.5)
FINE = np.arange(GRID[0], GRID[-1] + 0.01, 0.05)
TO_FINE = CubicSpline(GRID, np.eye(len(GRID)))(FINE).T


def curves(seed: int) -> Floats:
    """For one random problem and each λ: the loss, the ISE, n, the noise share and n / errors."""
    rng = np.random.default_rng([2024, seed])
    truth = random_mixture(rng)
    n = int(30 * 3333 ** (rng.random() ** 1.7))
    sd = truth.std() * np.exp(rng.uniform(np.log(0.15), np.log(2)))
    noise = noise_named(rng.choice(["normal", "laplace", "beta"]), sd)
    y = truth.rvs(n, rng) + noise.rvs(n, rng)
    if errors := rng.choice([0, 0, n, n, max(30, n // 30)]):
        noise = dc.ErrorSample(noise.rvs(errors, rng))

    model = Model.of(observe(y, noise), Domain())
    spread, x = model.summary.spread, truth.grid()
    path = PenaltyPath(model, spread**5 * 1e-2 * (n / 100) ** 0.7, spread**5 * 10 ** GRID[-1])
    target, rows = truth.pdf(x), []
    for g in GRID[::-1]:
        loss = path.leave_one_out(spread**5 * 10**g)
        fitted = np.nan_to_num(path.problem.basis.spline(path.last[None].coefficients)(x))
        ise = np.trapezoid((fitted - target) ** 2, x)
        rows.append([loss, ise, n, model.summary.noise_width / spread, n / errors if errors else 0])
    return np.array(rows[::-1]).T


class Problems:
    def __init__(self, table: Floats) -> None:
        self.loss, ise, count, share, per_error = table.transpose(1, 0, 2)
        self.count, self.share, self.per_error = count[:, :1], share[:, :1], per_error[:, :1]
        self.ise = np.exp(np.log(ise) @ TO_FINE)
        # The least ISE is a noisy yardstick, so each problem is weighed by the ISE on either side.
        best = FINE[self.ise.argmin(axis=1)]
        self.weights = 2 / (self.at(best - 0.6) + self.at(best + 0.6))
        self.oracle = (ise[:, ::2].min(axis=1) + ise[:, 1::2].min(axis=1)) / 2

    def at(self, g: Floats) -> Floats:
        place = np.clip(np.round((g - FINE[0]) / 0.05).astype(int), 0, len(FINE) - 1)
        return self.ise[np.arange(len(g)), place]

    def regret(self, constants: Constants, use_data: bool = True) -> float:
        """The rule's ISE over that of the best power of ten for each problem."""
        scores = constants.score(GRID, self.loss * use_data, self.count, self.per_error)
        g = FINE[(scores @ TO_FINE).argmin(axis=1)] + constants.shift(self.count, self.share)[:, 0]
        return float(self.at(g) @ self.weights / (self.oracle @ self.weights))


def tuned(problems: Problems, fixed: dict[str, float], use_data: bool = True) -> Constants:
    def rule(values: Floats) -> Constants:
        return replace(Constants(*np.round(values, 2).tolist()), **fixed)

    start = np.array([1, 3, 0.2, -1, 0.2, -0.7, 2])
    for size in 0.5, 0.25:
        start = optimize.minimize(
            lambda values: problems.regret(rule(values), use_data),
            start,
            method="Nelder-Mead",
            options={"initial_simplex": np.vstack([start, start + size * np.eye(len(start))])},
        ).x
    return rule(start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=4000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--cache", type=Path, default=Path("results/tuning.npy"))
    args = parser.parse_args()
    if not args.cache.exists():
        args.cache.parent.mkdir(parents=True, exist_ok=True)
        with ProcessPoolExecutor(args.workers) as pool:
            np.save(args.cache, list(pool.map(curves, range(args.problems), chunksize=20)))
    problems = Problems(np.load(args.cache))

    no_shift = {"shift_at_100": 0, "shift_per_size": 0, "shift_per_noise": 0}
    rules = {
        "Leave-one-out likelihood alone": (no_shift | {"pull": 0}, True),
        "A formula in n and the noise, without cross-validation": ({}, False),
        "Likelihood and prior": (no_shift, True),
        "Likelihood and prior, then a shift": ({}, True),
    }
    for name, (fixed, use_data) in rules.items():
        constants = tuned(problems, fixed, use_data)
        print(f"{name}: {problems.regret(constants, use_data):.3f} with {astuple(constants)}")
    print(f"As shipped: {problems.regret(Constants()):.3f} with {astuple(Constants())}")


if __name__ == "__main__":
    main()
