"""Run an estimator over scenarios, keep a file of the trials, and set them beside the paper's."""

import csv
import inspect
import math
import os
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import astuple
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import numpy as np

from deconv_cvx._input.arguments import listed, whole_number
from deconv_cvx._limits import MAX_RESAMPLES
from deconv_cvx._parallel import Map, mapper, progress_bar
from deconv_cvx._records import Records, shown
from deconv_cvx._storage import stored
from deconv_cvx.study._scenarios import SCENARIOS, Scenario, ise

# A map that returns only when it has finished can lose at most this many trials.
_BATCH = 500
_HEADER = "truth,noise,noise_sd,n,replicate,ise,certified,error"
_VERDICTS = {"True": True, "False": False, "": None}


@stored("Trial", eq=True)
class Trial:
    """One fit. If it failed, `ise` is NaN and `error` says why.

    `certified` is None for an estimate without a certificate.
    """

    scenario: Scenario
    replicate: int
    ise: float
    certified: bool | None
    error: str


@stored("Score", eq=True)
class Score:
    """One scenario's mean ISE, with its standard error, over the fits that did not fail.

    `pmle` is the paper's figure for its own method, and `best_published` the least for any.
    """

    truth: str
    noise: str
    noise_sd: float
    n: int
    mise: float = shown(".4f")
    se: float = shown(".4f")
    failures: int = shown("d")
    uncertified: int = shown("d")
    pmle: float = shown(".4f")
    best_published: float = shown(".4f")


@stored("Results")
class Results(Records[Score]):
    """A `Score` for each scenario, and the `trials` behind them."""

    trials: tuple[Trial, ...]

    @property
    def failures(self) -> int:
        """The number of fits that failed."""
        return sum(score.failures for score in self)

    @property
    def ratio(self) -> float:
        """The geometric mean of MISE ÷ published P-MLE MISE, over scenarios that have one."""
        ratios = [score.mise / score.pmle for score in self if not math.isnan(score.pmle)]
        with np.errstate(divide="ignore"):
            return float(np.exp(np.mean(np.log(ratios)))) if ratios else math.nan

    @property
    def wins(self) -> int:
        """The number of scenarios with no failure and a MISE below every published method's."""
        return sum(score.mise < score.best_published and not score.failures for score in self)


def published() -> dict[Scenario, dict[str, float]]:
    """The MISE of each method in tables 1 to 7 of Cai, Gu and Kenney, over 100 replicates.

    Examples
    --------
    >>> import deconv_cvx as dc
    >>> dc.study.published()[dc.study.Scenario("normal", "beta", 0.5, 30)]
    {'pmle': 0.0307, 'deamer': 0.0518}
    """
    text = resources.files(__package__).joinpath("published_mise.csv").read_text("utf-8")
    figures: dict[Scenario, dict[str, float]] = defaultdict(dict)
    for row in csv.DictReader(text.splitlines()):
        scenario = Scenario(row["truth"], row["noise"], float(row["noise_sd"]), int(row["n"]))
        figures[scenario][row["method"]] = float(row["mise"])
    return dict(figures)


def summarise(trials: Iterable[Trial]) -> Results:
    trials = tuple(trials)
    groups = defaultdict(list)
    for trial in trials:
        groups[trial.scenario].append(trial)
    figures = published()
    scores = []
    for scenario, group in groups.items():
        errors = [trial.ise for trial in group if not trial.error]
        others = figures.get(scenario, {"pmle": math.nan})
        sd = float(np.std(errors, ddof=1)) if len(errors) > 1 else math.nan
        score = Score(
            **vars(scenario),
            mise=float(np.mean(errors)) if errors else math.nan,
            se=sd / max(len(errors), 1) ** 0.5,
            failures=len(group) - len(errors),
            uncertified=sum(trial.certified is False for trial in group),
            pmle=others["pmle"],
            best_published=min(others.values()),
        )
        scores.append(score)
    return Results(tuple(scores), trials)


def run(
    estimator: Callable[..., Any],
    scenarios: Iterable[Scenario] = SCENARIOS,
    *,
    replicates: int = 100,
    seed: int = 0,
    path: str | os.PathLike[str] | None = None,
    label: str = "",
    workers: int | Map = 1,
    progress: bool = False,
) -> Results:
    """Measure an estimator's mean integrated squared error in each scenario.

    Parameters
    ----------
    estimator : callable
        Called as ``estimator(y, noise)`` with an `ErrorSample`, and with a seeded ``rng=`` if it
        has that parameter. It returns an object with ``pdf``, or the pdf itself. An exception
        or a value that is not finite counts as a failure.
    scenarios : list of Scenario
        The default is the paper's 189.
    replicates : int
        The number of data sets in each scenario.
    seed : int
        With the scenario and the replicate's number, this alone decides each data set.
    path : path, optional
        A CSV file to which each trial is added. Trials already in it are not run again.
    label : str
        A name for the estimator. A file with another label or seed is refused.
    workers : int or callable
        A number of processes (-1 for all), or a function like ``map``, which may return futures.
    progress : bool
        Whether to show a bar.

    Examples
    --------
    >>> import deconv_cvx as dc
    >>> scenario = dc.study.Scenario("normal", "laplace", 0.5, 100)
    >>> results = dc.study.run(dc.deconvolve, [scenario], replicates=3)
    >>> results.failures, results[0].mise < 0.05
    (0, True)
    """
    if not callable(estimator):
        raise TypeError(f"estimator must be a function of (y, noise), not {estimator!r}.")
    chosen = listed(scenarios, "scenarios")
    if not all(isinstance(scenario, Scenario) for scenario in chosen):
        raise TypeError("scenarios must hold Scenario objects, such as those of study.SCENARIOS.")
    replicates = whole_number(replicates, "replicates", 1, MAX_RESAMPLES)
    seed = whole_number(seed, "seed", 0, 2**63)
    # Replicates come outermost, so that an unfinished run covers all the scenarios alike.
    jobs = [(scenario, k) for k in range(replicates) for scenario in dict.fromkeys(chosen)]

    with (
        mapper(workers, partial(_trial, estimator, seed)) as apply,
        journal(path, seed, label) as (earlier, save),
    ):
        done = {(trial.scenario, trial.replicate): trial for trial in earlier}
        waiting = [job for job in jobs if job not in done]
        with progress_bar(progress, label or "study", len(waiting)) as tick:
            for start in range(0, len(waiting), _BATCH):
                for trial in apply(waiting[start : start + _BATCH]):
                    save(trial)
                    done[trial.scenario, trial.replicate] = trial
                    tick()
    return summarise(done[job] for job in jobs)


def _trial(estimator: Callable[..., Any], seed: int, job: tuple[Scenario, int]) -> Trial:
    scenario, replicate = job
    rng = np.random.default_rng([seed, zlib.crc32(repr(astuple(scenario)).encode()), replicate])
    y, noise = scenario.sample(rng)
    try:
        options = {"rng": rng} if "rng" in inspect.signature(estimator).parameters else {}
        estimate = estimator(y, noise, **options)
        error = ise(estimate, scenario)
    except Exception as failure:  # anybody's estimator may fail in any way, and each is counted
        reason = " ".join(f"{type(failure).__name__}: {failure}".split())
        return Trial(scenario, replicate, math.nan, None, reason)
    if not math.isfinite(error):
        return Trial(scenario, replicate, math.nan, None, "the estimate is not finite everywhere")
    certified = getattr(getattr(estimate, "certificate", None), "certified", None)
    return Trial(scenario, replicate, error, certified, "")


@contextmanager
def journal(
    path: str | os.PathLike[str] | None, seed: int, label: str
) -> Iterator[tuple[list[Trial], Callable[[Trial], None]]]:
    """Give the trials already in the file, and a function that adds one."""
    if path is None:
        yield [], lambda trial: None
        return
    path = Path(path)
    head = f"# deconv_cvx study, format 1, seed {seed}, label {label!r}\n{_HEADER}\n".encode()
    content = path.read_bytes() if path.exists() else b""
    if head.startswith(content):  # empty, or cut off within the head
        content = head
        path.write_bytes(content)
    # What follows the last newline was cut off, and could pass for a shorter number.
    whole = content[: content.rfind(b"\n") + 1]
    lines = whole.decode(errors="replace").splitlines()
    if lines[:2] != head.decode().splitlines():
        raise ValueError(
            f"path {path} begins with {content.splitlines()[0][:80]!r}, so it is not from a study "
            f"with seed={seed} and label={label!r}; use the same ones, or another file."
        )
    done = [_parse(line, number, path) for number, line in enumerate(lines[2:], 3) if line]
    os.truncate(path, len(whole))

    with path.open("a", encoding="utf-8", newline="", buffering=1) as file:
        writer = csv.writer(file, lineterminator="\n")

        def save(t: Trial) -> None:
            writer.writerow([*astuple(t.scenario), t.replicate, t.ise, t.certified, t.error])

        yield done, save


def _parse(line: str, number: int, path: Path) -> Trial:
    try:
        truth, noise, noise_sd, n, replicate, ise, certified, error = next(csv.reader([line]))
        scenario = Scenario(truth, noise, float(noise_sd), int(n))
        return Trial(scenario, int(replicate), float(ise), _VERDICTS[certified], error)
    except (ValueError, KeyError):
        raise ValueError(
            f"path {path} is damaged at line {number}; delete that line to run its trial again."
        ) from None
