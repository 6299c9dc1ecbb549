"""How the tolerance is shared out. These steer the effort; no bound depends on them."""

# Refinement stops here, which leaves room for the last solver's own error.
REFINEMENT = 0.8
# Cells are split once their residual is above the first share, with the aim of the second.
KNOTS_TRIGGER, KNOTS_AIM = 0.4, 0.3
# What the certificate's moments leave unresolved. Finer moments cost less than more knots.
UNRESOLVED = 0.15
# A whole residual below this needs no finer moments, as the gap closes without them.
AMPLE = 0.55
# One stretch outside the islands, of which there are a few at each end.
EXTERIOR_STRETCH = 0.01
# The rise in the price of mass outside the islands, where the data would nearly pay for it.
PREMIUM = 0.1
# Bins of compressed rows. Their cost falls as the fourth power of the width, so this is cheap.
COMPRESSION = 0.01
# Patches that stand for many rows in the proof. One that would cost more is not used.
PATCHES = 0.2

# Within a round, as shares of the gap that its knots are expected to leave: Newton's duality gap,
# and the rise in J from lifting the dips between constraint points.
ROUND_SOLVE, ROUND_LIFT = 1 / 12, 1 / 25
# The same two in the last solve, whose answer is the yardstick for the chosen solver.
FINAL_SOLVE, FINAL_LIFT = 1 / 5000, 1 / 100
# What dropping inactive coefficients and points may cost, and then what the chosen solver may.
TRIMMING, SOLVER = 1 / 20, 1 / 10
