"""The library's own warnings and errors."""


class UncertifiedWarning(UserWarning):
    """A fit was returned without a proof that it is the optimal density."""


class DataWarning(UserWarning):
    """The input is valid, but probably does not mean what was intended."""


class DeconvolutionError(RuntimeError):
    """No valid density was found."""
