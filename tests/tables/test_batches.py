"""Batches close in on the data and calibrate its curve, with no state but the table."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_intlik as il
from pymc_intlik.calibration.from_table import TableNull
from tests.harness import QUIET, Z, curve_z, normal_model, said
from tests.remedies.table import has_interval, is_normal
from tests.tables.problems import PRIOR_SD, extended, fit, is_exact, model, run


def test_the_first_batch_is_from_the_prior_and_the_next_is_near_the_data():
    first = il.propose_simulations(2000, model=model(), random_seed=0)
    assert list(first) == ["a", "b", "seed"]
    assert stats.kstest(first["b"], stats.norm(0, PRIOR_SD).cdf).pvalue > 1e-5
    second = il.propose_simulations(2000, simulations=run(first), model=model(), random_seed=0)
    assert abs(second["a"].mean() - 1) < 0.5 and second["a"].std() < 2 / 3 * PRIOR_SD
    assert second["seed"].is_unique and second["seed"].between(1, 2**31 - 1).all()
    assert not set(first["seed"]) & set(second["seed"])
    again = il.propose_simulations(2000, simulations=run(first)[::-1], model=model(), random_seed=0)
    pd.testing.assert_frame_equal(again, second)


@pytest.mark.parametrize("sizes", [(1500, 1500), (5, 300, 2500), (2500, 1, 400, 100)])
def test_batches_of_any_size_give_the_curve(sizes):
    table = extended(None, *sizes)
    assert len(table) == sum(sizes) and is_exact(fit(table))


@pytest.mark.parametrize("batches", [2, 4])
def test_batches_close_in_from_a_prior_that_is_10000_times_too_wide(batches):
    with pm.Model() as made:
        pm.Simulator("y", il.external, pm.Normal("a", 0, 1e4), pm.Normal("b", 0, 1e4), observed=[30.0, 130.0])
    table = None
    for _ in range(batches):
        batch = il.propose_simulations(6000 // batches, "b", simulations=table, model=made, random_seed=0)
        table = pd.concat([table, run(batch)])
    assert is_normal(100, np.sqrt(2))(fit(table, model=made))


def test_a_batch_has_what_the_program_needs_under_its_names():
    with pm.Model(coords={"arm": ["low", "high"]}) as made:
        rates = pm.Deterministic("rate", pm.math.exp(pm.Normal("log_rate", dims="arm")), dims="arm")
        pm.Deterministic("unused", rates.sum())
        pm.Simulator("y", il.external, rates, pm.Poisson("seed", 5), observed=np.ones((3, 2)))
    batch = il.propose_simulations(20, model=made, columns={"log_rate": ["l0", "l1"]}, random_seed=0)
    assert list(batch) == ["l0", "l1", "seed", "rate[low]", "rate[high]", "random_seed"]
    assert batch["seed"].dtype.kind == "i"
    np.testing.assert_allclose(batch["rate[high]"], np.exp(batch["l1"]))


def test_a_batched_simulator_gets_few_large_calls():
    sizes = []

    def counted(rng, mean, size):
        sizes.append(size[0])
        return rng.normal(mean, 1, size)

    curve = il.fit_likelihood("theta", model=normal_model(il.batched(counted)), sampler="emulator", **QUIET)
    assert curve_z(curve, lambda x: -((x - 1) ** 2) / 2, np.linspace(-1, 3, 20)) < Z
    assert sum(sizes) == 10_000 and len(sizes) <= 25


SIX = np.array([1.2, -0.4, 2.9, 0.8, 2.1, -1.0])


def few_values():
    with pm.Model() as made:
        mean, sd = pm.Normal("mean", 0, 10), pm.LogNormal("sd", 0, 1.5)
        pm.Simulator(
            "y", il.external, mean, sd, sum_stat=lambda y: np.array([y.mean(), y.std()]), observed=SIX
        )
    return made


def values_for(batch):
    rng = np.random.default_rng(batch["seed"][0])
    return batch.assign(y=list(rng.normal(batch[["mean"]], batch[["sd"]], (len(batch), 6))))


def grouped():
    """Six groups with known variances, so that the mean's exact interval is normal."""
    with pm.Model() as made:
        mean, effects = pm.Normal("mean", 0, 10), pm.Normal("effects", shape=6)
        pm.Simulator("y", il.external, mean + 2 * effects, sum_stat="mean", observed=np.arange(6.0))
    return made


def groups_for(batch):
    means = batch[["mean"]].to_numpy() + 2 * batch.filter(like="effects").to_numpy()
    return batch.assign(y=list(np.random.default_rng(batch["seed"][0]).normal(means)))


def grown(made, program, table, n, **options):
    batch = il.propose_simulations(n, "mean", simulations=table, model=made, random_seed=0, **options)
    return pd.concat([table, program(batch)], ignore_index=True)


@pytest.mark.slow
def test_a_table_calibrates_six_values_to_students_interval():
    made, table = few_values(), None
    for options in ({}, {}, {}, {"calibrate": True}):
        table = grown(made, values_for, table, 10_000 if options else 3000, **options)
    is_students = has_interval(*stats.ttest_1samp(SIX, 0).confidence_interval())
    curve = il.fit_likelihood("mean", simulations=table, model=made, calibrate=True, **QUIET)
    assert curve.attrs["calibration"] == "simulated" and is_students(curve)
    # The band allows for a shift, which would hide the miss of the χ² interval. It cannot hide its width.
    exact = np.ptp(stats.ttest_1samp(SIX, 0).confidence_interval())
    calibrated, by_chi_squared = np.ptp(curve.interval()), np.ptp(curve.interval(support=np.exp(-1.92)))
    assert abs(calibrated - exact) < abs(by_chi_squared - exact) / 2


@pytest.mark.slow
def test_effects_that_imitate_the_data_do_not_calibrate(monkeypatch):
    made, table, named = grouped(), None, {"random_effects": ["effects"], "calibrate": True}
    for n in (1000, 3000, 3000):
        table = grown(made, groups_for, table, n)

    def calibrated(table):
        return said(il.fit_likelihood, "mean", simulations=table, model=made, **named, **QUIET)

    curve, (message,) = calibrated(table)
    assert "calibration" not in curve.attrs and "drawn afresh" in message and "calibrate=True" in message
    is_right = has_interval(*stats.norm(2.5, np.sqrt(5 / 6)).interval(0.95))
    curve, messages = calibrated(grown(made, groups_for, table, 5000, **named))
    assert not messages and curve.attrs["random_effects"] == "effects" and is_right(curve)
    monkeypatch.setattr(TableNull, "_with_lawful_effects", lambda self, table, rows, rng: rows)
    assert not is_right(calibrated(table)[0])


def test_a_calibration_batch_needs_a_table():
    with pytest.raises(ValueError, match="first batches"):
        il.propose_simulations(100, model=model(), calibrate=True)


def molecules_log_likelihood(decay):
    """Those present late are the survivors of the early ones, and new ones. Both kinds of birth are Poisson."""
    synthesis = np.exp(np.linspace(1.2, 3.2, 200))[:, None]
    early, new = (20 * synthesis * -np.expm1(-decay * hours) / decay for hours in (1, 3))
    survivors = np.arange(132)
    late = stats.binom.logpmf(survivors, 131, np.exp(-3 * decay)) + stats.poisson.logpmf(262 - survivors, new)
    return special.logsumexp(
        late + stats.poisson.logpmf(131, early) + stats.norm.logpdf(np.log(synthesis), 1.5)
    )


def test_the_example_runs_its_program_through_files(tmp_path, capsys):
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "cluster" / "analyse.py"))
    script["main"](["local", "--output", str(tmp_path)])
    assert "sbatch array.sbatch" in capsys.readouterr().out and (tmp_path / "fit.png").exists()
    found = il.ModelFit.from_netcdf(tmp_path / "fit.nc")
    assert len(found.simulations) == 4500
    assert curve_z(found["decay"], np.vectorize(molecules_log_likelihood), np.linspace(0.39, 0.89, 15)) < Z
