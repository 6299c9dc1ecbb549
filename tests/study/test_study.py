"""The scenarios, the measure of error and the runner."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from deconv_cvx import study

FEW = study.SCENARIOS[:200:60]


def moments(y, noise, rng):
    """A quick estimator that uses its rng, and fails on some data sets."""
    if y[0] > y[1]:
        raise RuntimeError('no, "not"\nthis one')
    return stats.norm(np.median(y) - noise.errors.mean(), 1 + rng.random() / 100)


def test_every_scenario_has_published_figures():
    assert set(study.published()) == set(study.SCENARIOS)
    assert len(set(study.SCENARIOS)) == 189


@pytest.mark.parametrize("truth", dict.fromkeys(scenario.truth for scenario in study.SCENARIOS))
def test_samples_follow_the_stated_density(truth):
    scenario = study.Scenario(truth, "beta", 1e-9, 20_000)
    y, noise = scenario.sample(0)
    x = np.sinh(np.linspace(-10, 10, 40_001))
    cdf = np.cumsum(scenario.pdf(x) * np.gradient(x))
    assert stats.kstest(y, lambda t: np.interp(t, x, cdf)).pvalue > 0.005
    assert noise.errors.std() == pytest.approx(1e-9, rel=0.03)
    assert noise.errors.min() > 0
    assert truth == "cauchy" or y.var() == pytest.approx(1, abs=0.06)


def test_ise_has_the_closed_form_for_normals():
    exact = (1 - np.exp(-1 / 4)) / np.sqrt(np.pi)
    assert study.ise(stats.norm(1), study.SCENARIOS[0]) == pytest.approx(exact, rel=1e-3)


def test_results_do_not_depend_on_workers_and_count_failures():
    with ThreadPoolExecutor(2) as pool:
        choices = [1, 2, pool.map, lambda job, items: [pool.submit(job, item) for item in items]]
        first, *others = (
            study.run(moments, FEW, replicates=6, workers=workers) for workers in choices
        )
    for other in others:
        pd.testing.assert_frame_equal(pd.DataFrame(first), pd.DataFrame(other))
    assert 0 < first.failures == sum("RuntimeError" in trial.error for trial in first.trials) < 24
    assert len(first.trials) == 24
    assert first.ratio == pytest.approx(stats.gmean([score.mise / score.pmle for score in first]))


@pytest.mark.parametrize("kept", [0, 20, 150, 333, -12, -1])
def test_resumes_from_a_file_cut_anywhere(tmp_path, kept):
    path, calls = tmp_path / "trials.csv", []

    def counted(y, noise, rng):
        calls.append(1)
        return moments(y, noise, rng)

    whole = study.run(moments, FEW, replicates=3, path=path)
    content = path.read_bytes()
    path.write_bytes(content[:kept])
    resumed = study.run(counted, FEW, replicates=3, path=path)
    assert path.read_bytes() == content
    assert str(resumed) == str(whole)
    assert len(calls) == 12 - max(content[:kept].count(b"\n") - 2, 0)


def test_format_1_still_opens(tmp_path):
    path = tmp_path / "trials.csv"
    path.write_text(
        "# deconv_cvx study, format 1, seed 0, label ''\n"
        "truth,noise,noise_sd,n,replicate,ise,certified,error\n"
        "normal,normal,0.5,30,0,0.0125,True,\n"
    )
    (trial,) = study.run(moments, study.SCENARIOS[:1], replicates=1, path=path).trials
    assert (trial.ise, trial.certified) == (0.0125, True)


def test_a_foreign_file_is_left_alone(tmp_path):
    path = tmp_path / "trials.csv"
    study.run(moments, FEW, replicates=1, path=path)
    before = path.read_bytes()
    for other in {"seed": 1}, {"label": "rival"}:
        with pytest.raises(ValueError, match="another file"):
            study.run(moments, FEW, replicates=1, path=path, **other)
    assert path.read_bytes() == before
