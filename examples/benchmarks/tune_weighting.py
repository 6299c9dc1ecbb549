"""Tune the rule for λ under penalty="adaptive", for the weights as shipped or as given.

Tuning needs the terms of the score, so this script reaches into the library's internals.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
from measures import Yardstick
from scipy import interpolate, optimize, stats
from shapes import Floats, noise_named, tuning_truth

import deconv_cvx as dc
from deconv_cvx._input.observations import observe
from deconv_cvx._model.domain import Domain
from deconv_cvx._model.model import Model
from deconv_cvx._model.penalty import UNIFORM
from deconv_cvx._tune.constants import Weighting
from deconv_cvx._tune.cross_validation import LeaveOneOut
from deconv_cvx._tune.ladder import Ladder
from deconv_cvx._tune.selection import tuned
from deconv_cvx._tune.weighting import adaptive_penalty, signal_share

GRID, FINE = np.arange(1.5, -3.1, -0.5), np.arange(-3, 1.51, 0.05)
RULE = ["pull", "centre_at_100", "centre_per_size", "centre_per_signal", "least_signal"]


def curves(constants: Weighting, seed: int) -> Floats:
    """For each λ: the loss, log errors over the uniform fit's, false and lost modes, n, signal."""
    rng = np.random.default_rng([77, seed])
    truth, n = tuning_truth(rng), int(20 * 500 ** (rng.random() ** 1.3))
    sd = truth.std() * np.exp(rng.uniform(np.log(0.2), np.log(1.2 if seed % 4 else 6)))
    noise = noise_named(rng.choice(["normal", "normal", "laplace"]), sd)
    y, ruler = truth.rvs(n, rng) + noise.rvs(n, rng), Yardstick(truth, noise, rng)
    known = dc.ErrorSample(noise.rvs(n, rng)) if n < 400 and rng.random() < 0.3 else noise
    model, _ = tuned(Model.of(observe(y, known), Domain()), "auto", UNIFORM)
    wide = stats.t.pdf(ruler.x, 2, model.summary.centre, model.summary.spread) / n

    def errors(pieces: object) -> Floats:
        heights = np.maximum(pieces.at(*pieces.locate(ruler.x)), 0)
        return np.array(ruler.errors(heights, ruler.posterior_means(heights + wide)))

    pilot = Ladder(model, model.lam / 3, model.lam * 30).fit(model.lam)
    weighted = replace(model, penalty=adaptive_penalty(model, pilot, constants))
    ladder = Ladder(weighted, model.lam / 100, model.lam * 100)
    loss, base, rows = LeaveOneOut(ladder), errors(pilot), []
    for d in GRID:
        score = loss(model.lam * 10**d)
        found = errors(ladder.problem.basis.pieces(loss.start))
        lost = float(found[3] < 0) - (base[3] < 0)
        ratios = np.log(np.abs(found[:3] / base[:3]))
        rows.append([score, *ratios, found[3] > 0, lost, n, signal_share(model)])
    return np.array(rows[::-1])


def outcome(table: Floats, constants: Weighting) -> Floats:
    """The mean of each measure, at the λ that the rule picks."""
    centre = constants.centre(table[:, :1, 6], table[:, :1, 7])
    chosen = (table[..., 0] + constants.pull * (FINE - centre) ** 2).argmin(axis=1)
    return table[np.arange(len(table)), chosen, 1:6].mean(axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("changes", nargs="*", help="other constants for ρ, such as blur=0.3")
    parser.add_argument("--problems", type=int, default=800)
    args = parser.parse_args()
    shipped = Weighting(**{k: float(v) for k, v in (each.split("=") for each in args.changes)})
    with ProcessPoolExecutor(2) as pool:
        coarse = list(pool.map(partial(curves, shipped), range(args.problems), chunksize=10))
    table = interpolate.Akima1DInterpolator(GRID[::-1], coarse, axis=1, extrapolate=True)(FINE)

    def rule(values: Floats) -> Weighting:
        return replace(shipped, **dict(zip(RULE, np.round(values, 2).tolist(), strict=True)))

    def cost(values: Floats) -> float:
        return outcome(table, rule(values)) @ [1.5, 1, 1, 1, 2]

    limits = [(0.5, 6), (-1, 1), (-0.5, 0.5), (0, 3), (0.02, 0.3)]
    best = optimize.differential_evolution(cost, limits, rng=0, maxiter=25, popsize=8).x
    for constants in shipped, rule(best):
        means = outcome(table, constants)
        print(constants, "ISE, Hellinger, regret:", np.exp(means[:3]), "modes:", means[3:])


if __name__ == "__main__":
    main()
