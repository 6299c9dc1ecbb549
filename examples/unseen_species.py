"""
Unseen species
==============

How many new species would another year of trapping find?

In two years in Malaya, Corbet caught 118 species of butterfly once, 74 twice, and so on (Fisher,
Corbet and Williams 1943). Species that he never caught are missing, as are those above 24.
"""

import numpy as np

import deconv_cvx as dc

species = [118, 74, 44, 24, 29, 22, 20, 19, 20, 15, 12, 14, 6, 12, 6, 9, 9, 6, 10, 10, 11, 5, 3, 3]
caught = np.arange(1, 25)

fit = dc.deconvolve(
    caught, dc.Poisson(), weights=species, truncation=dc.Truncation(1, 24), penalty="adaptive"
)

everyone = sum(species) / fit.share_seen
new = everyone * fit.expect(lambda rate: np.exp(-rate) * -np.expm1(-rate / 2))
unbiased = -np.dot(species, (-0.5) ** caught)
print(f"{sum(species)} species are listed. Another year would add {new:.1f}.")
print(f"Good and Toulmin's formula gives {unbiased:.1f}.")
print(f"The share of species that are listed is an extrapolation: {fit.share_seen:.0%}, ", end="")
print("and could be from {:.0%} to {:.0%}.".format(*fit.profile().share_seen()))
print(fit.certificate)

ax = fit.plot()
ax.set(xlabel="specimens expected in two years", title="Corbet's butterflies")
ax.figure.set_size_inches(7.5, 4)
ax.figure.savefig("unseen_species.png", dpi=100)
