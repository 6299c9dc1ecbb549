"""Solve: a finite problem in, coefficients and multipliers out."""
