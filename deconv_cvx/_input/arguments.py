"""Check the caller's options, and call the caller's functions."""

import math
import pickle
import reprlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from numpy.lib import NumpyVersion

from deconv_cvx._input.columns import as_floats
from deconv_cvx._storage import FORMAT, restore, stored
from deconv_cvx._types import Floats

_BY_VALUE = ContextVar("functions_by_value", default=False)


@contextmanager
def functions_by_value() -> Iterator[None]:
    """While joblib packs a job, with the code of any lambda. Stored results hold only names."""
    token = _BY_VALUE.set(True)
    try:
        yield
    finally:
        _BY_VALUE.reset(token)


@stored("Function")
class Function:
    """`name` is the argument that it was passed as."""

    call: Callable[..., Any]
    name: str

    def __call__(self, x: Floats, /, **columns: Any) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self.call(x.copy(), **columns)
        except (TypeError, ValueError, IndexError) as error:
            arguments = ", ".join(["x", *(f"{name}=..." for name in columns)])
            raise TypeError(
                f"{self.name} failed when called as f({arguments}) with arrays "
                f"({type(error).__name__}: {error}). It must take those arguments and be "
                "vectorised: use numpy's functions in place of math's, and np.where in place of if."
            ) from error

    def check_vectorised(self, values: Callable[[slice], Floats]) -> None:
        """`values` must give the same for some points together as for each alone."""
        together = values(slice(None))
        alone = [values(slice(k, k + 1))[0] for k in range(len(together))]
        if not np.allclose(together, alone, rtol=1e-6, atol=0, equal_nan=True):
            raise TypeError(
                f"{self.name} is not vectorised, or is random: it gives one answer for a true "
                "value alone and another in an array. Compute each entry from that entry of x."
            )

    def refuse(self, bad: Any, x: Floats, what: str, remedy: str) -> None:
        if bad.any():
            places = x[bad]
            raise ValueError(
                f"{self.name} gives {what} for true values from {places.min():.4g} to "
                f"{places.max():.4g}; {remedy}, or pass a support that leaves them out, such as "
                "support=(0, np.inf)."
            )

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        if not _BY_VALUE.get():
            self._check_has_name()
        return restore, ("Function", FORMAT, {"call": self.call, "name": self.name})

    def _check_has_name(self) -> None:
        try:
            pickle.dumps(self.call)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise pickle.PicklingError(
                f"This holds the function given as {self.name}, which cannot be pickled ({error}). "
                "Define it with def at the top of a module, and not as a lambda or in a function."
            ) from error


def one_of(value: object, name: str, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
    return value


def omits_missing(nan_policy: object) -> bool:
    return one_of(nan_policy, "nan_policy", ("raise", "omit")) == "omit"


def listed(items: Any, name: str) -> list[Any]:
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise TypeError(f"{name} must be a list, not {items!r}; put it in square brackets.")
    items = list(items)
    if not items:
        raise ValueError(f"{name} is empty; list at least one.")
    return items


def positive_number(value: Any, name: str) -> float:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a positive number, not {reprlib.repr(value)}.")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive, finite number, not {value}.")
    return float(value)


def whole_number(value: Any, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {reprlib.repr(value)}.")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be between {least} and the limit of {most:,}, not {value}.")
    return int(value)


def probability(value: object, name: str) -> float:
    number = positive_number(value, name)
    if number >= 1:
        raise ValueError(f"{name} must lie between 0 and 1, such as 0.95, not {number}.")
    return number


def outer_share(confidence: Any) -> Floats:
    """What lies beyond each end of an equal-tailed interval."""
    share = as_floats(confidence, "confidence")
    if ((share < 0) | (share > 1)).any():
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {share}.")
    return (1 - share) / 2


def generator(rng: Any, random_state: Any = None) -> np.random.Generator:
    if rng is not None and random_state is not None:
        raise TypeError("rng and random_state mean the same; pass only one of them.")
    source = random_state if rng is None else rng
    if isinstance(source, np.random.RandomState) and NumpyVersion(np.__version__) < "2.2.0":
        source = source.randint(2**31 - 1, size=4)  # which that numpy cannot wrap
    return np.random.default_rng(source)
