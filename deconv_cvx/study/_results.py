"""Trials, their summary by scenario, and the published figures to set beside them."""

import csv
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from importlib import resources

import numpy as np

from deconv_cvx._research.records import Records, shown
from deconv_cvx._storage import stored
from deconv_cvx.study._scenarios import Scenario


@stored("Trial")
@dataclass(frozen=True)
class Trial:
    """One fit. If it failed, `ise` is NaN and `error` says why.

    `certified` is None for an estimate without a certificate.
    """

    scenario: Scenario
    replicate: int
    ise: float
    certified: bool | None
    error: str


@stored("Score")
@dataclass(frozen=True)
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
@dataclass(frozen=True, eq=False, repr=False)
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
        scores.append(
            Score(
                **vars(scenario),
                mise=float(np.mean(errors)) if errors else math.nan,
                se=float(np.std(errors, ddof=1) / len(errors) ** 0.5)
                if len(errors) > 1
                else math.nan,
                failures=len(group) - len(errors),
                uncertified=sum(trial.certified is False for trial in group),
                pmle=others["pmle"],
                best_published=min(others.values()),
            )
        )
    return Results(tuple(scores), trials)
