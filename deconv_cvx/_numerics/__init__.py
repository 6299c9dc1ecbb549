"""Numerical tools that know nothing of deconvolution."""
