"""Research: comparisons and the paper's method, built on everything else."""
