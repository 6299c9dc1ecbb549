"""Present: the entry points, their options and the `Fit`."""
