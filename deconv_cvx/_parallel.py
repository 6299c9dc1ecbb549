"""Run many jobs as scipy does: here, in a pool of processes, or through the caller's map."""

import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any

from deconv_cvx._input.arguments import whole_number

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
    count = (os.cpu_count() or 1) if workers == -1 else workers
    if whole_number(count, "workers", 1, _MOST_WORKERS) == 1:
        yield lambda items: map(job, items)
        return
    try:
        pickle.dumps(job)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"workers={workers} must send the job to other processes, but it cannot be pickled "
            f"({error}); use a function defined at the top of a module, or workers=1."
        ) from error
    pool = ProcessPoolExecutor(count)
    try:
        yield lambda items: pool.map(job, items)
    except BrokenProcessPool as error:
        raise BrokenProcessPool(
            f"A process for workers={workers} died. On macOS and Windows each one imports your "
            'script afresh, so put the call under `if __name__ == "__main__":`, or use workers=1.'
        ) from error
    finally:
        pool.shutdown(cancel_futures=True)  # or Ctrl-C would wait for the whole queue
