"""Run many jobs as scipy does: here, in other processes, or through the caller's map."""

import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from deconv_cvx._input.arguments import functions_by_value, whole_number

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
Tick = Callable[[], object]
_MOST_WORKERS = 1024


def silent() -> None:
    """The tick of work without a progress bar."""


@contextmanager
def progress_bar(shown: bool, label: str, total: int | None = None) -> Iterator[Tick]:
    """Give a function to call after each step."""
    if not shown:
        yield silent
        return
    from tqdm.auto import tqdm

    with tqdm(desc=label, total=total, unit=" fits") as bar:
        yield bar.update


def _resolved(item: Any) -> Any:
    """A cluster's map returns futures."""
    return item.result() if hasattr(item, "result") else item


@contextmanager
def mapper(
    workers: int | Map, job: Callable[[Any], Any]
) -> Iterator[Callable[[Iterable[Any]], Iterable[Any]]]:
    """Give a function that applies `job` to each of its items, in order."""
    if callable(workers):
        yield lambda items: map(_resolved, workers(job, items))
        return
    count = -1 if workers == -1 else whole_number(workers, "workers", 1, _MOST_WORKERS)
    if count == 1:
        yield lambda items: map(job, items)
        return
    import joblib  # which is slow to import

    # The caller's filters decide whether a warning in the job is an error.
    packed = _packed((job, warnings.filters))
    with joblib.Parallel(count, return_as="generator") as parallel:

        def run(items: Iterable[Any]) -> Iterable[Any]:
            calls = (joblib.delayed(_run_packed)(packed, _packed(item)) for item in items)
            return map(pickle.loads, parallel(calls))

        yield run


def _packed(thing: Any) -> bytes:
    """With any of the caller's functions in it, even those that have no name."""
    import joblib

    parcel = joblib.wrap_non_picklable_objects(thing, keep_wrapper=False)
    try:
        with functions_by_value():
            return pickle.dumps(parcel)
    except (pickle.PicklingError, TypeError) as error:
        raise TypeError(
            f"workers must send the job to other processes, but it cannot be sent ({error}). Keep "
            "open files, locks and connections out of your function, or use workers=1."
        ) from error


def _run_packed(packed: bytes, item: bytes) -> bytes:
    job, filters = pickle.loads(packed)
    with warnings.catch_warnings():
        warnings.filters = filters
        return _packed(job(pickle.loads(item)))
