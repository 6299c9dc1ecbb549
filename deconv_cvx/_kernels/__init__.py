"""Kernel: each observation's likelihood, as a function of the true value."""
