"""Inference: posteriors, the profile and the bootstrap."""
