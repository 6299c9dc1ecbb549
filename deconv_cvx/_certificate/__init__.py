"""Certificate: a model, a candidate and multipliers in; a bound out.

It imports no solver, so it can be audited with only the kernels and the model.
"""
