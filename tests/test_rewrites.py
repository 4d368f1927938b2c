"""A model gives the same answer however it is written. `python -m benchmarks.rewrites.run` is the long form."""

import copy
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_intlik as il
from benchmarks.rewrites import families, run
from benchmarks.rewrites.exact import Exact
from benchmarks.rewrites.routes import ROUTES, Reading, Route
from benchmarks.rewrites.spelling import Spelling
from benchmarks.rewrites.trials import Trial

SEED = 1  # the long run has 0
# These run until the route's time limit, so their results would depend on the machine's speed.
TIMED_BY_NUTS = (families.NormalComponent, families.CountComponent, families.RatioOfMeans)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("route", "problems", "spellings"),
    [
        ("importance", range(3), 2),
        ("smc", [4], 1),
        ("emulator", [5], 1),
        ("smc trace, sensitivity", [6], 1),
        pytest.param("calibrated density", [7, 8], 1, marks=slow),
        pytest.param("nuts", [9], 1, marks=slow),
        pytest.param("nuts trace, sensitivity", [10], 1, marks=slow),
        pytest.param("calibrated emulator", [11], 1, marks=slow),
        pytest.param("calibrated smc", [12], 1, marks=slow),
        pytest.param("coverage", [13], 1, marks=slow),
    ],
)
def test_no_rewrite_changes_a_result_in_silence(route, problems, spellings):
    left_out = TIMED_BY_NUTS if route == "nuts" else ()
    trials = [Trial(number, SEED, route, left_out) for number in problems]
    records = [trial.record(i) for trial in trials for i in (None, *range(spellings))]
    story = "\n".join(run.describe(record) for record in records)
    outcomes = [record["outcome"] for record in records]
    assert not {"silent", "crashed"} & set(outcomes), story
    assert outcomes.count("agree") >= len(outcomes) / 2, story


def trial_of(family, route):
    trial = Trial(0, SEED, route)
    trial.problem = family(np.random.default_rng(SEED), trial.route.simulated)
    return trial


def caught(trial, **changes):
    """Fit another problem as if it were a spelling of this one; return the outcome and what differed."""
    wrong = copy.copy(trial.problem)
    vars(wrong).update(changes)
    outcome, comparisons = trial.judge(trial.route(wrong, Spelling(seed=1), trial.exact.points))
    return outcome, {(c.kind, c.against) for c in comparisons if c.differs}


@pytest.mark.parametrize(
    ("route", "kinds"),
    [
        ("importance", ["curve", "estimates"]),
        ("smc", ["curve", "estimates"]),
        pytest.param("calibrated density", ["p-values", "calibrated estimates"], marks=slow),
        pytest.param("coverage", ["log width"], marks=slow),
    ],
)
def test_rows_that_count_three_times_are_caught(route, kinds):
    trial = trial_of(families.DifferenceOfMeans, route)
    rows = pd.concat([trial.problem.rows] * 3, ignore_index=True)
    replicates = np.random.default_rng(SEED).normal(size=(200, len(rows)))
    outcome, differing = caught(trial, rows=rows, replicates=replicates)
    references = ["plain"] if route == "coverage" else ["plain", "exact"]
    assert outcome in ("silent", "warned")
    assert differing >= {(kind, reference) for kind in kinds for reference in references}


def test_a_slightly_different_nuisance_prior_is_caught():
    trial = trial_of(families.PoissonRegression, "importance")
    outcome, differing = caught(trial, spread=0.7 * trial.problem.spread)
    assert outcome == "silent"
    assert differing >= {("curve", "plain"), ("curve", "exact")}


@slow
def test_a_prior_that_matters_is_caught_by_the_sensitivity_check():
    trial = trial_of(families.PoissonRegression, "smc trace, sensitivity")
    _, differing = caught(trial, centre=np.log(trial.problem.rows.y.mean()) + 0.6, spread=0.15)
    assert differing >= {("sensitivity", "plain"), ("sensitive", "plain")}


@slow
def test_data_that_the_model_cannot_make_are_caught_by_the_emulators_check():
    trial = trial_of(families.DifferenceOfMeans, "emulator")
    outcome, differing = caught(trial, rows=trial.problem.rows.assign(y=trial.problem.rows.y + 30))
    assert outcome == "warned"
    assert ("emulator check", "plain") in differing


def test_outcomes_follow_the_stated_errors_and_the_warnings():
    def coverage(rate, datasets, **more):
        return Reading({"coverage": (np.arcsin(np.sqrt([rate])), np.array([0.5 / datasets**0.5]))}, **more)

    trial = Trial(0, SEED, "coverage")
    trial.plain = coverage(0.95, 300)
    assert trial.judge(coverage(0.93, 300))[0] == "agree"
    assert trial.judge(coverage(0.75, 300))[0] == "silent"
    assert trial.judge(coverage(0.75, 300, warnings=["Mind this."]))[0] == "warned"
    assert trial.judge(coverage(0.75, 8))[0] == "imprecise"
    assert trial.judge(coverage(np.nan, 300))[0] == "imprecise"


def test_only_the_packages_own_errors_are_refusals():
    def failure(read):
        return replace(ROUTES["importance"], read=read)(problem, Spelling(), []).failure

    problem = families.GammaShape(np.random.default_rng(SEED), simulated=False)
    assert failure(lambda _, w, __: il.fit_likelihood("no such name", model=w.model)) == "refused"
    assert failure(lambda *_: np.ones(2) + np.ones(3)) == "crashed"


def test_quadrature_gives_the_known_curves():
    rng = np.random.default_rng(SEED)
    means = families.DifferenceOfMeans(rng, simulated=False)
    exact, (first, second) = Exact(means), means.rows.groupby("group").y.mean()
    error = np.sqrt(4 / len(means.rows))
    assert exact.values == pytest.approx(-(((exact.points - first + second) / error) ** 2) / 2, abs=1e-4)

    # Given the ratio, the total of the rates has a gamma prior, which integrates in closed form.
    rates = families.RatioOfRates(rng, simulated=False)
    exact, groups = Exact(rates), rates.rows.groupby("group").y
    ratio = np.append(exact.points, exact.estimates[0])
    exposure = np.array([ratio, np.ones_like(ratio)]).T / (1 + ratio[:, None]) * groups.size().to_numpy()
    total, counts = exposure.sum(axis=1), groups.sum().to_numpy()
    logs = stats.binom.logpmf(counts[0], counts.sum(), exposure[:, 0] / total)
    logs += stats.nbinom.logpmf(counts.sum(), 2 * rates.shape, rates.rate / (rates.rate + total))
    assert exact.values == pytest.approx(logs[:-1] - logs[-1], abs=1e-3)


def test_the_long_run_shares_its_work_and_resumes(tmp_path, monkeypatch, capsys):
    fits, path = [], tmp_path / "models.jsonl"
    monkeypatch.setattr(Route, "__call__", lambda *call: fits.append(call) or Reading(failure="refused"))
    monkeypatch.setattr(Trial, "exact", Exact(families.DifferenceOfMeans(np.random.default_rng(SEED), False)))
    for arguments in (["6", "--share", "1/2"], ["12", "--share", "0/2"], ["12"]):
        assert run.main([*arguments, "--output", str(path)]) == 0
    models = [json.loads(line)["model"] for line in path.read_text().splitlines()]
    assert [model for model in models if model is not None] == [4, 5, 0, 1, 2, 3, 8, 9, 10, 11, 6, 7]
    assert (
        len(fits) == 12 + 4
    )  # the plain spellings, of which one is needed again after its run was cut short
    assert "| all | 12 | 0 | 0 | 0 | 12 | 0 | 0 |" in capsys.readouterr().out
