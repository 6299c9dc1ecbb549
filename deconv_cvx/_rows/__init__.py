"""Rows: each observation as a linear functional of the density, with one class for each kind."""
