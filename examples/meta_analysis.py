"""
A meta-analysis
===============

How well does the BCG vaccine prevent tuberculosis, and what would a new trial find? The standard
random-effects model takes the true effects as normal, which the draws do not.

The counts are those of the 13 trials in Colditz and others (1994), *JAMA* 271, 698-702.
"""

import numpy as np
from matplotlib import pyplot
from scipy import stats

import deconv_cvx as dc

cases = np.array(
    [
        [4, 6, 3, 62, 33, 180, 8, 505, 29, 17, 186, 5, 27],  # among the vaccinated
        [11, 29, 11, 248, 47, 372, 10, 499, 45, 65, 141, 3, 29],  # and among the controls
    ]
)
people = np.array(
    [
        [123, 306, 231, 13598, 5069, 1541, 2545, 88391, 7499, 1716, 50634, 2498, 16913],
        [139, 303, 220, 12867, 5808, 1451, 629, 88391, 7277, 1665, 27338, 2341, 17854],
    ]
)
y = np.subtract(*np.log(cases / people))
se = np.sqrt((1 / cases - 1 / people).sum(axis=0))

fit = dc.deconvolve(y, stats.norm(scale=se), penalty="adaptive")
draws = fit.draws(2000, rng=0)

# DerSimonian and Laird's estimate, with the usual interval for a new trial.
w = se**-2
between = (w @ (y - w @ y / w.sum()) ** 2 - len(y) + 1) / (w.sum() - w @ w / w.sum())
w = 1 / (se**2 + between)
mean, error = w @ y / w.sum(), w.sum() ** -0.5
lines = {
    "mean, draws": (fit.mean(), *draws.mean()),
    "mean, standard": (mean, *stats.norm.interval(0.95, mean, error)),
    "new trial, draws": (draws.predictive.median(), *draws.predictive.interval()),
    "new trial, standard": (mean, *stats.t.interval(0.95, 11, mean, np.hypot(error, between**0.5))),
}
print("Log risk ratios, with 95% intervals")
for name, (value, low, high) in lines.items():
    print(f"{name:21}{value:5.2f} ({low:.2f} to {high:.2f})")
print("sd between trials {:.2f} to {:.2f}".format(*draws.std()), f"(standard: {between**0.5:.2f})")
print(fit.certificate)

_, ax = pyplot.subplots(figsize=(7.5, 5), layout="constrained")
posterior, order = draws.posterior(), np.argsort(y)
rows, names = np.arange(len(y)), [f"trial {k + 1}" for k in order]
ax.errorbar(y[order], rows - 0.17, xerr=1.96 * se[order], fmt=".", color="0.6", label="observed")
ax.hlines(rows + 0.17, *np.array(posterior.interval())[:, order], color="C0")
ax.plot(posterior.mean()[order], rows + 0.17, ".", color="C0", label="true effect")
for row, (name, (value, low, high)) in enumerate(lines.items(), len(y) + 1):
    ax.plot(
        [low, value, high], [row] * 3, "D-", markevery=[1], color="C0" if "draws" in name else "C1"
    )
ax.axvline(0, color="black", linewidth=0.6)
ax.set_yticks([*rows, *range(len(y) + 1, len(y) + 5)], [*names, *lines])
ax.set(xlabel="log risk ratio, with 95% intervals", title="BCG vaccine against tuberculosis")
ax.invert_yaxis()
ax.legend(frameon=False, loc="upper right")
ax.figure.savefig("meta_analysis.png", dpi=100)
