"""The driver, the entry points `deconvolve` and `certify`, and the `Fit`."""
