"""The simulation study of Cai, Gu and Kenney, for any estimator.

`SCENARIOS` is a tuple of the paper's 189 `Scenario` records: 7 truths, 3 noises, 3 noise levels
and 3 sample sizes.

Examples
--------
>>> import deconv_cvx as dc
>>> len(dc.study.SCENARIOS)
189
"""

from deconv_cvx.study._runner import Results, Score, Trial, published, run
from deconv_cvx.study._scenarios import SCENARIOS, Scenario, ise

__all__ = ["SCENARIOS", "Results", "Scenario", "Score", "Trial", "ise", "published", "run"]
