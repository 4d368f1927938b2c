"""Curves from tables are exact whatever the design, or say what the table lacks."""

import re

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_intlik as il
from tests.harness import QUIET, Z, curve_z, said
from tests.tables.problems import box, exact, extended, fit, from_the_prior, is_exact, line, model, run


def lopsided(n=8000):
    rng = np.random.default_rng(1)
    return run({"a": 7 - rng.exponential(4, n), "b": rng.exponential(5, n) - 5})


def on_a_grid():
    a, b = np.meshgrid(np.linspace(-6, 8, 55), np.linspace(-7, 11, 55))
    return run({"a": a.ravel(), "b": b.ravel()})


@pytest.mark.parametrize("design", [from_the_prior, box, lopsided, on_a_grid])
def test_any_design_gives_the_curve_under_the_models_prior(design):
    curve = fit(table := design())
    assert is_exact(curve)
    assert (curve.attrs["route"], curve.attrs["table_rows"]) == ("emulator", len(table))


def test_taking_the_design_for_the_prior_fails_that_test():
    table = lopsided(400_000)
    near = np.hypot(table["y[0]"] - 1, table["y[1]"] - 3) < 0.4
    wrong = said(il.IntegratedLikelihood.from_draws, table["b"][near].to_numpy(), stats.norm(0, 3), name="b")[
        0
    ]
    assert not is_exact(wrong)


def test_one_table_serves_other_data_in_any_order():
    table, seen = box(), np.array([-1.0, -2.0])
    curve = fit(table, seen=seen)
    assert is_exact(curve, seen)
    assert fit(table[::-1], seen=seen).interval() == curve.interval()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (lambda: box(a=(1, 1)), "'a' is 1 in every simulation"),
        (lambda: run(box().assign(a=np.arange(3000) % 2 * 2)), "'a' takes only the values 0, 2"),
        (lambda: box(b=(-7, 2.5)), "'b' only from .* Simulate up to"),
        (lambda: box(b=(-7, 4.3)), "'b'.*Simulate (higher|up)"),
        (lambda: box(a=(-9, -4)), "'a' only from"),
        (lambda: run(box().assign(a=lambda table: table["b"] - 1)), "lacks combinations of 'a', 'b'"),
    ],
)
def test_a_gap_is_named_and_batches_fill_it(table, words):
    curve = said(fit, table := table())[0]
    gaps = [one for one in curve.findings if one.code == "design_gap"]
    assert gaps and gaps[0].severity == "serious" and "propose_simulations" in gaps[0].message
    assert re.search(words, gaps[0].message), gaps[0].message
    assert is_exact(fit(extended(table, 1500, 1500)))


def test_a_table_from_a_wide_prior_is_not_taken_to_have_lost_a_mode():
    rng, y = np.random.default_rng(3), np.array([0.3, 1.9, -0.8, 1.1, 2.4, 0.2, 1.3, -0.1] * 3)
    table = pd.DataFrame({"mean": rng.normal(0, 4, 10_000), "sd": np.abs(rng.normal(0, 3, 10_000))})
    table["y"] = list(rng.normal(table[["mean"]], table[["sd"]], (10_000, 24)))
    with pm.Model() as made:
        given = pm.Normal("mean", 0, 4), pm.HalfNormal("sd", 3)
        pm.Simulator("y", il.external, *given, sum_stat=lambda y: np.array([y.mean(), y.std()]), observed=y)
    sd = np.linspace(0.3, 4, 500)[:, None]

    def exact_curve(mean):
        squares = 24 * (y.var() + (y.mean() - mean) ** 2)
        return special.logsumexp(-24 * np.log(sd) - squares / 2 / sd**2 - sd**2 / 18, axis=0)

    assert curve_z(fit(table, "mean", model=made), exact_curve, np.linspace(0.4, 1.2, 15)) < Z


def test_one_seed_for_every_row_is_noticed():
    table = box().assign(**{"y[0]": lambda t: t["a"] + 0.3, "y[1]": lambda t: t["a"] + t["b"] - 1})
    with pytest.raises((ValueError, il.IntLikWarning), match="its own seed"):
        fit(table)


def test_failed_rows_count_against_their_parameters():
    table = box(n=8000)
    works = np.random.default_rng(2).random(len(table)) < stats.norm.cdf(table["b"] - 2)
    curve, (message,) = said(fit, table.assign(**{"y[0]": table["y[0]"].where(works)}))
    assert "have no result" in message
    (peak, sd), grid = exact(), np.linspace(1.2, 5, 20)
    assert curve_z(curve, lambda b: stats.norm.logpdf(b, peak, sd) + stats.norm.logcdf(b - 2), grid) < Z
    assert curve_z(curve, lambda b: stats.norm.logpdf(b, peak, sd), grid) > Z


def test_a_live_simulator_tops_a_table_up_and_is_otherwise_left_alone():
    calls = []

    def counted(rng, a, b, size=None):
        calls.append(None)
        return line(rng, a, b)

    live, table = model(counted), box(b=(-7, 1), n=500)
    said(fit, table, model=live, max_simulations=0)
    assert not calls
    curve = fit(table, model=live, max_simulations=2500)
    assert is_exact(curve)
    assert len(calls) == 2500 and curve.attrs["n_simulations"] == 3000


def test_an_earlier_fit_or_trace_is_a_table(tmp_path):
    whole = il.fit_model(model=model(line), sampler="emulator", max_simulations=3000, **QUIET)
    whole.to_netcdf(tmp_path / "fit.nc")
    first = fit(whole)
    assert is_exact(first)
    for source in (whole.trace, whole.simulations, whole["a"], tmp_path / "fit.nc", first):
        assert fit(source).interval() == first.interval()
    more = box().rename(columns={"y[0]": "u", "y[1]": "v"})
    assert is_exact(fit([whole, more], columns={"y": ["u", "v"]}))
    with pytest.raises(ValueError, match="made for another model"):
        fit(whole, model=model(sum_stat=np.exp))
    with pytest.raises(ValueError, match="only data of one size"):
        fit(whole, seen=np.ones(3))


def test_a_trace_from_a_table_gives_curves():
    trace = il.sample_emulator(simulations=box(), model=model(), **QUIET)
    assert is_exact(il.integrated_likelihood(trace, "a", model=model()))


def test_what_needs_a_live_simulator_says_how_to_do_without():
    for call in (
        lambda: il.fit_likelihood("b", model=model()),
        lambda: il.fit_model(model=model(), sampler="emulator"),
        lambda: il.sample_smc_abc(model=model()),
        lambda: il.check_coverage("b", model=model()),
        lambda: fit(box(), max_simulations=1000),
    ):
        with pytest.raises(ValueError, match="propose_simulations"):
            call()


def test_options_that_do_not_go_with_a_table_are_refused():
    with pm.Model() as ordinary:
        pm.Normal("y", pm.Normal("b"), observed=1)
    for options, words in [
        ({"sampler": "smc"}, "Only the emulator"),
        ({"tolerance": 1}, "no tolerance"),
        ({"model": ordinary}, "il.external"),
        ({"columns": {"c": "a"}}, "columns names 'c'"),
    ]:
        with pytest.raises(ValueError, match=words):
            fit(box(n=100), **options)
    with pytest.raises(TypeError, match=r"A table needs one.*il.external"):
        il.fit_likelihood("b", simulations=box(n=100))
    with pytest.raises(ValueError, match="too few to fit"):
        fit(box(n=10))
    with pytest.raises(ValueError, match="Pass the table as simulations="):
        fit(None, model=model(line), columns={"a": "x"})
