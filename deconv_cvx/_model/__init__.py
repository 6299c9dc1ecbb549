"""Model: the problem over all densities, and the matrices of its finite version on a mesh."""
