"""Kernels: each row of data as a linear functional of the density."""
