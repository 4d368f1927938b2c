"""Where the emulator cannot be trusted, it says so."""

import copy
import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_intlik as il
from benchmarks.emulator import kinds
from pymc_intlik._utils.versions import group, make_trace
from pymc_intlik.emulator import training
from pymc_intlik.emulator.fitted import Emulator
from pymc_intlik.proposals.adaptive import Weighted
from tests.harness import QUIET, Z, curve_z, normal, normal_model, said


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def sound():
    return il.sample_emulator(2000, max_simulations=2000, model=normal_model(), **QUIET)


@pytest.mark.slow
def test_a_wrong_law_is_warned_of_again_from_the_saved_trace(too_wide, tmp_path):
    model = normal_model()
    with pytest.warns(il.IntLikWarning) as first:
        trace = il.sample_emulator(2000, max_simulations=6000, model=model, **QUIET)
    trace.to_netcdf(tmp_path / "trace.nc")
    with pytest.warns(il.IntLikWarning) as again:
        curve = il.integrated_likelihood(az.from_netcdf(tmp_path / "trace.nc"), "theta", model=model)
    for caught in (first, again):
        assert any("ABC on the same" in str(w.message) and "sample_smc_abc" in str(w.message) for w in caught)
    assert curve.attrs["emulator_check"] == "failed"
    assert il.plot_emulator_check(curve)[1].get_title().endswith("fails")


@pytest.mark.parametrize(
    "observed", [[0.0, 7.0], [60.0, 60.0]], ids=["summaries disagree", "beyond the prior"]
)
def test_misfit(observed):
    with pm.Model(), pytest.warns(il.IntLikWarning) as caught:
        pm.Simulator("y", kinds.shifted, pm.Uniform("theta", -10, 10) * np.ones(2), observed=observed)
        il.sample_emulator(500, max_simulations=1500, **QUIET)
    assert any("Model misfit" in str(w.message) for w in caught)


@pytest.mark.slow
def test_a_lost_mode_is_noticed(monkeypatch):
    with pm.Model() as model:
        theta = pm.Uniform("theta", -4, 4)
        pm.Simulator("y", kinds.shifted, theta**2, observed=[9.0])
    right = Emulator.log_likelihood
    monkeypatch.setattr(
        Emulator, "log_likelihood", lambda self, x: np.where(x[:, 0] > 0, right(self, x), -np.inf)
    )
    with pytest.warns(il.IntLikWarning, match="may have lost a mode"):
        il.sample_emulator(500, model=model, **QUIET)


@pytest.mark.slow
def test_too_few_simulations_for_the_interval():
    options = {"model": kinds.many_groups().model, "sampler": "emulator", **QUIET}
    curve = said(il.fit_likelihood, "sd", max_simulations=150, **options)[0]
    doubts = [one for one in curve.findings if one.code in ("emulator_error", "emulator_check")]
    assert any("Raise max_simulations" in one.message for one in doubts)
    assert curve.standard_error(np.linspace(*curve.trusted_range, 50)).max() > 0.4


def test_the_plot_of_a_sound_run(sound):
    for axes in (
        il.plot_emulator_check(sound),
        il.plot_emulator_check(sound, lambda draws: draws["theta"] ** 3),
    ):
        assert [ax.get_title().split(": ")[1] for ax in axes] == ["passes", "passes"]
    with pytest.raises(ValueError, match="needs a trace of sample_emulator"):
        il.plot_emulator_check(il.sample_rejection_abc(50, tolerance=1, model=normal_model(), **QUIET))


def test_an_irregular_law_widens_the_band_of_any_curve_from_the_trace(sound):
    def variance(**attrs):
        trace = copy.deepcopy(sound)
        del trace["emulator_check"].attrs["irregular"]  # as in an older trace
        trace["emulator_check"].attrs.update(attrs)
        curve = il.integrated_likelihood(trace, "theta", model=normal_model())
        return curve.standard_error(curve.interval()[1]) ** 2

    # A shift of 0.1 sd moves an end of the interval by 1.96 times that, in log units.
    assert variance(irregular=1) - variance() == pytest.approx(0.196**2, rel=0.1)


def test_a_trace_without_its_error_is_refused(sound):
    with pytest.raises(ValueError, match="whole trace of sample_emulator"):
        il.integrated_likelihood(
            make_trace({"posterior": group(sound, "posterior")}), "theta", model=normal_model()
        )


def test_a_variable_that_was_added_to_the_posterior_cannot_be_checked(sound):
    groups = {
        name: group(sound, name) for name in ("posterior", "sample_stats", "simulations", "emulator_check")
    }
    groups["posterior"] = groups["posterior"].assign(twice=2 * groups["posterior"]["theta"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        il.integrated_likelihood(make_trace(groups), "twice", prior=lambda x: -(x**2) / 32)
    assert any("cannot be checked" in str(w.message) for w in caught)


def test_compare_tolerances_explains_that_there_is_none(sound):
    with pytest.raises(ValueError, match="emulator has no tolerance"):
        il.compare_tolerances(sound, "theta", model=normal_model())


@pytest.fixture
def astray(monkeypatch):
    """Start the rounds in a small patch on a ridge, far from its top, as a poor first fit can."""

    def patch(self, run, rng, wanted):
        x = rng.uniform(-0.05, 0.05, (wanted, 2)) + np.array([1, 4])
        return Weighted(x, np.zeros(wanted), np.zeros(wanted), None)

    monkeypatch.setattr(training.Training, "from_the_prior", patch)
    with pm.Model() as model:
        pm.Simulator("a", il.batched(normal), 10 * pm.Normal("psi", 0, 10), observed=[10.0])
        pm.Simulator("b", il.batched(normal), 5 * pm.Normal("other", 0, 10), observed=[0.0])
    return lambda: said(il.fit_likelihood, "psi", sampler="emulator", model=model, **QUIET)


def test_rounds_that_press_against_their_edge_move_on(astray):
    curve, messages = astray()
    assert not messages
    assert curve_z(curve, lambda psi: -50 * (psi - 1) ** 2, np.linspace(0.8, 1.2, 20)) < Z


def test_rounds_that_stay_at_their_edge_fail_the_check(astray, monkeypatch):
    monkeypatch.setattr(training, "_PRESSING", 2)
    assert "has not closed in on the data" in str(astray()[1])
