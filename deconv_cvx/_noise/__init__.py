"""Noise: one file for each kind, from the caller's record to its kernels."""
