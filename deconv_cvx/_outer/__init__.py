"""A few parameters outside the convex problem: their estimates, and their intervals."""
