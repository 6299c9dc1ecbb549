"""The library's own warnings and errors."""

import inspect
import warnings


class UncertifiedWarning(UserWarning):
    """A fit was returned without a proof that it is the optimal density."""


class DataWarning(UserWarning):
    """The input is valid, but probably does not mean what was intended."""


class DeconvolutionError(RuntimeError):
    """No valid density was found."""


def warn(message: object, category: type[Warning] = DataWarning) -> None:
    """On the line that called the library, however deep within it this is."""
    frame, level = inspect.currentframe(), 1
    # numpy's errstate and functools' caches wrap some of the library's own functions.
    ours = "deconv_cvx", "numpy", "functools"
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(str(message), category, stacklevel=level)
