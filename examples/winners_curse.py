"""
The winner's curse
==================

Only significant results are published, so they overstate their effects. By how much?

The studies are simulated, so that the answers can be checked.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import deconv_cvx as dc

rng = np.random.default_rng(0)
effects = rng.normal(0.8, 1.3, 8000)  # in standard errors
z = rng.normal(effects)
published = np.abs(z) > 1.96
z, truth = z[published], effects[published]

significant = dc.Truncation(-1.96, 1.96, outside=True)
fit = dc.deconvolve(z, stats.norm(), truncation=significant, penalty="adaptive")

low, high = fit.profile().share_seen()
power = fit.seen.expect(lambda x: stats.norm.sf(1.96 - abs(x)))
print(f"{len(z):,} results were published, which is {published.mean():.0%} of the studies.")
print(f"The fit puts that share at {fit.share_seen:.0%} (from {low:.0%} to {high:.0%}).")
print(f"An exact repeat would be significant {power:.0%} of the time ", end="")
print(f"(truly {stats.norm.sf(1.96 - abs(truth)).mean():.0%}).")
print(f"A published z of 2.2 has an effect of {fit.posterior(2.2).mean():.1f} ", end="")
print(f"(truly {truth[abs(z - 2.2) < 0.2].mean():.1f}).")
print(fit.certificate)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
fit.plot(left).set(xlabel="effect, in standard errors", title="All studies, from those published")
right.plot(z, truth, ".", color="0.75", markersize=3, label="true effect")
right.plot(z, fit.posterior().mean(), ".", markersize=3, label="posterior mean")
right.axline((0, 0), slope=1, color="C1", linestyle="--", label="as published")
right.set(xlabel="published z", ylabel="effect", title="The winner's curse")
right.legend(frameon=False, markerscale=3)
plt.savefig("winners_curse.png", dpi=100)
