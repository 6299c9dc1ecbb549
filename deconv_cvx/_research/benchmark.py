"""Run solvers, or placements, over many problems."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from deconv_cvx._axes import make_logarithmic, new_axes
from deconv_cvx._exceptions import DeconvolutionError
from deconv_cvx._input.arguments import generator, listed, positive_number
from deconv_cvx._input.columns import as_floats
from deconv_cvx._parallel import Map, mapper, progress_bar
from deconv_cvx._placement import Constraints
from deconv_cvx._research.attempts import OwnSolver
from deconv_cvx._research.placement_comparison import PlacementComparison, compare_placements
from deconv_cvx._research.solver_comparison import SolverComparison, compare_solvers
from deconv_cvx._storage import stored
from deconv_cvx._tables import frame, html, text
from deconv_cvx._types import Axes, Floats, Mask, frozen
from deconv_cvx.study import Scenario

Comparison = SolverComparison | PlacementComparison
Job = tuple[str, Any, Any, Mapping[str, Any]]


@stored("Benchmark")
class Benchmark:
    """The results of `benchmark`. It prints a line for each solver or placement.

    Attributes
    ----------
    problems, methods : tuple of str
        The names of the problems, and of the solvers or the placements.
    solved, seconds : numpy.ndarray
        A row for each problem, and a column for each method.
    comparisons : tuple
        What `compare_solvers` or `compare_placements` gave for each problem.
    """

    problems: tuple[str, ...]
    methods: tuple[str, ...]
    solved: Mask
    seconds: Floats
    comparisons: tuple[Comparison, ...]

    def __repr__(self) -> str:
        return f"{self._caption}\n{text(self.methods, self._columns())}"

    def _repr_html_(self) -> str:
        return html(self._caption, self.methods, self._columns())

    @property
    def _caption(self) -> str:
        return f"Benchmark of {len(self.problems):,} problems"

    def _columns(self) -> dict[str, list[Any]]:
        return {
            "solved": self.solved.sum(axis=0).tolist(),
            "fastest": (self._ratios == 1).sum(axis=0).tolist(),
            "median seconds": np.median(self.seconds, axis=0).tolist(),
            "most seconds": self.seconds.max(axis=0).tolist(),
        }

    def to_frame(self) -> Any:
        """A pandas data frame with a row for each problem and method, and all of its record."""
        rows = [
            {"problem": name, **asdict(record)}
            for name, comparison in zip(self.problems, self.comparisons, strict=True)
            for record in comparison
        ]
        columns = {key: [row[key] for row in rows] for key in rows[0] if key != "distance"}
        return frame(columns | {"seconds": self.seconds.ravel(), "solved": self.solved.ravel()})

    @property
    def _ratios(self) -> Floats:
        """Each time over the least that solved its problem; infinite if it did not solve it."""
        times = np.where(self.solved, self.seconds, np.inf)
        least = times.min(axis=1, keepdims=True)
        return np.divide(times, least, out=times.copy(), where=self.solved)

    def profile(self, ratio: ArrayLike) -> Floats:
        """The share of the problems that each method solved within `ratio` times the best time.

        This is the performance profile of Dolan and Moré (2002). Its last axis is the methods.
        """
        limits = as_floats(ratio, "ratio")[..., None, None]
        return np.asarray((self.solved & (self._ratios <= limits)).mean(axis=-2))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the `profile` of each method, where higher is better, and return the axes."""
        ax = ax or new_axes()
        ratios = self._ratios[self.solved]
        steps = np.unique(np.r_[1, ratios, 1.5 * ratios.max(initial=2)])
        for k, (name, shares) in enumerate(zip(self.methods, self.profile(steps).T, strict=True)):
            # Methods that tie would hide each other, if their lines were alike.
            style = ["-", "--", "-.", ":"][k % 4]
            ax.step(steps, shares, style, where="post", label=name)
        ax.set(xlabel="time ÷ the best time for that problem", ylabel="share of problems solved")
        make_logarithmic(ax)
        ax.set(xlim=(1, steps[-1]), ylim=(-0.03, 1.03))
        ax.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
        return ax


def benchmark(
    problems: Iterable[Any] | Mapping[Any, Any],
    *,
    solvers: Iterable[str | OwnSolver] | None = None,
    placements: Iterable[Constraints] | None = None,
    accuracy: float | None = None,
    rng: Any = None,
    workers: int | Map = 1,
    progress: bool = False,
    **options: Any,
) -> Benchmark:
    """Compare solvers, or placements of the constraints, over many problems.

    Parameters
    ----------
    problems : list, or mapping by name
        Each is a `study.Scenario`, a pair ``(y, noise)``, or ``(y, noise, options)`` with a dict of
        options for that problem alone.
    solvers, placements : list, optional
        As for `compare_solvers`, or else for `compare_placements`. The default is every solver.
    accuracy : float, optional
        A method has solved a problem if its ``objective_error`` is at most this, and if a solver's
        answer meets the constraints. The default is the problem's ``tol``.
    rng : int or numpy.random.Generator, optional
        The source of one data set from each scenario.
    workers : int or callable
        A number of processes (-1 for all), or a function like ``map``. All the methods for one
        problem run in one process, in turn.
    progress : bool
        Whether to show a bar.
    **options
        Any others of the comparison, for every problem.

    Returns
    -------
    Benchmark

    Examples
    --------
    >>> import deconv_cvx as dc
    >>> result = dc.benchmark(dc.study.SCENARIOS[:3], solvers=["clarabel", "newton"], rng=0)
    >>> result.solved.sum(axis=0).tolist(), result.profile(float("inf")).tolist()
    ([3, 3], [1.0, 1.0])
    """
    if solvers is not None and placements is not None:
        raise TypeError(
            "solvers and placements are compared apart; pass one of them. For the solver that "
            "the placements use, pass solver=."
        )
    accuracy = None if accuracy is None else positive_number(accuracy, "accuracy")
    compare: Callable[..., Comparison]
    if placements is None:
        solvers = None if solvers is None else listed(solvers, "solvers")
        compare = partial(compare_solvers, solvers=solvers)
    else:
        compare = partial(compare_placements, placements=listed(placements, "placements"))
    jobs, found = _jobs(problems, generator(rng)), []
    with (
        mapper(workers, partial(_compared, compare, options)) as run,
        progress_bar(progress, "benchmark", len(jobs)) as tick,
    ):
        for comparison in run(jobs):
            found.append(comparison)
            tick()

    solved = np.array([[r._is_within(accuracy or each.tol) for r in each] for each in found])
    solved.flags.writeable = False
    seconds = frozen([[record._seconds for record in each] for each in found])
    methods = tuple(r.solver if placements is None else r.placement for r in found[0])
    return Benchmark(tuple(job[0] for job in jobs), methods, solved, seconds, tuple(found))


def _jobs(problems: Any, rng: np.random.Generator) -> list[Job]:
    is_named = isinstance(problems, Mapping)
    items = listed(problems.values() if is_named else problems, "problems")
    jobs = list[Job]()
    for key, problem in zip(problems if is_named else range(len(items)), items, strict=True):
        if isinstance(problem, Scenario):
            key, problem = key if is_named else problem, problem.sample(rng)
        size = len(problem) if isinstance(problem, tuple | list) else 0
        if not (size == 2 or (size == 3 and isinstance(problem[2], Mapping))):
            raise TypeError(
                f"problems has an entry, at {key}, that is not a Scenario, (y, noise) or "
                "(y, noise, options); put even a single problem in a list."
            )
        jobs.append((str(key), problem[0], problem[1], problem[2] if size == 3 else {}))
    return jobs


def _compared(
    compare: Callable[..., Comparison], shared: Mapping[str, Any], job: Job
) -> Comparison:
    name, y, noise, own = job
    if {"solvers", "placements"} & own.keys():
        raise TypeError(
            f"In problem {name}: every problem must have the same methods; drop its own."
        )
    try:
        return compare(y, noise, **{**shared, **own})
    except (TypeError, ValueError, DeconvolutionError) as error:
        error.add_note(f"This was in problem {name}.")
        raise
