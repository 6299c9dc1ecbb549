"""Distribution: a fitted density, and the observations that it predicts."""
