"""Noise: a law of the error as atoms or panels, and how it is tabulated."""
