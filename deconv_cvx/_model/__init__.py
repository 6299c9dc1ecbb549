"""Model: knots, and the matrices of one finite problem."""
