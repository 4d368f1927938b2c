"""Calibrated p-values of Simulators against exact tests."""

import itertools
import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_intlik as il
from benchmarks.calibration import cases
from pymc_intlik.calibration import synthetic_ratio, with_simulator
from tests import harness
from tests.harness import QUIET, Z

SMC_IS_BLURRED = "the curve itself and its peak are SMC's"


def fit(model, var="psi", **options):
    defaults = {"sampler": "emulator", "max_simulations": 12_000, **QUIET}
    return il.fit_likelihood(var, model=model, calibrate=True, **defaults | options)


def z_scores(curve, values, exact, alternative="greater"):
    sizes = np.interp(values, curve.to_dataset()["null"], curve.to_dataset()["null_size"])
    assert sizes.min() > 200, "the simulations are too few to test"
    return (curve.p_value(values, alternative) - exact) / np.sqrt(exact * (1 - exact) / sizes)


def largest_z(curve, case):
    return np.abs(z_scores(curve, case.values, case.greater(case.values))).max()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The emulator fails its check")  # the p-values must hold all the same
@pytest.mark.parametrize("name", ["four_values", "two_samples", "three_lifetimes", "variance", "on_a_bound"])
def test_the_emulator_gives_the_exact_test(name):
    case = cases.CASES[name]()
    assert largest_z(fit(case.model), case) < Z


def test_harness_catches_a_statistic_that_ignores_the_nuisance(monkeypatch):
    monkeypatch.setattr(synthetic_ratio, "_needed", lambda *_: [])
    monkeypatch.setattr(with_simulator, "informative", lambda summaries: [0])
    case = cases.four_values()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", il.IntLikWarning)
        assert largest_z(fit(case.model), case) > Z


@pytest.mark.slow
def test_blurred_smc_is_guided_by_an_emulator_and_stays_within_the_budget():
    calls = []

    @il.batched
    def counted(rng, mean, sd, size=None):
        calls.append(size[0])
        return rng.normal(mean, sd, size)

    case = cases.four_values(simulator=counted)
    with pytest.warns(il.IntLikWarning, match=SMC_IS_BLURRED):
        curve = fit(case.model, sampler="smc", max_simulations=30_000)
    assert curve.attrs["nuisance_from"] == "emulator"
    assert curve.attrs["n_simulations"] <= sum(calls) <= 30_000
    assert largest_z(curve, case) < Z


def test_accurate_smc_guides_its_own_calibration():
    curve = fit(harness.normal_model(epsilon=0.1), "theta", sampler="smc", max_simulations=None)
    values = np.array([-1.0, 0.0, 2.5, 3.0])
    assert curve.attrs["nuisance_from"] == "SMC-ABC"
    assert np.abs(z_scores(curve, values, 2 * stats.norm.sf(np.abs(values - 1)), "two-sided")).max() < Z


def test_counts_keep_their_steps_and_are_never_liberal():
    case = cases.over_background()
    curve = fit(case.model, max_simulations=30_000)
    assert z_scores(curve, case.values, case.greater(case.values)).min() > -Z
    # Feldman and Cousins have 8.47, where the p-value falls by about 0.06 a unit. A step can add two nodes' spacing.
    spacing = np.diff(curve.to_dataset()["null"]).max()
    assert 0 <= curve.interval(0.9)[0] < 1
    assert abs(curve.interval(0.9)[1] - 8.47) < 2 * spacing + Z * np.sqrt(0.1 * 0.9 / 400) / 0.06


@pytest.mark.slow
def test_a_ratio_is_not_lost_among_the_rates_that_determine_it():
    case = cases.ratio_of_rates()
    curve, values = fit(case.model, max_simulations=30_000), case.values
    # The test is not conditional on the sum, so it may differ from that one by a step of one count.
    above, below = (stats.binom.sf(count, 14, values / (1 + values)) for count in (4, 2))
    assert z_scores(curve, values, above).min() > -Z
    assert z_scores(curve, values, below).max() < Z


@pytest.mark.parametrize(
    ("share", "message"), [(0.5, "as wide as it need be"), (0.1, "cannot be calibrated")]
)
def test_a_statistic_that_does_not_follow_the_curve_is_reported(share, message, monkeypatch):
    whole = synthetic_ratio.SyntheticRatio.__call__
    monkeypatch.setattr(synthetic_ratio.SyntheticRatio, "__call__", lambda *given: share * whole(*given))
    with pytest.warns(il.IntLikWarning, match=message):
        fit(harness.normal_model(), "theta", max_simulations=4000)


@pytest.mark.slow
def test_learned_summaries_do_not_make_the_data_look_extreme():
    with pm.Model() as model:
        pm.Simulator("y", cases.normal, pm.Normal("psi", 0, 20), pm.HalfNormal("sd", 10), observed=cases.FOUR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", il.IntLikWarning)  # of the curve; the p-values must hold all the same
        curve = fit(model, summaries="learn")
    ends = np.array(stats.ttest_1samp(cases.FOUR, 0).confidence_interval())
    assert np.abs(z_scores(curve, ends, 0.05, "two-sided")).max() < Z


@pytest.mark.slow
def test_random_effects_are_drawn_afresh(monkeypatch):
    case = cases.random_effects()
    assert largest_z(fit(case.model), case) < Z
    monkeypatch.setattr(with_simulator, "redrawn_effects", lambda *_: set())
    monkeypatch.setattr(with_simulator, "compare_with_curve", lambda *_: None)  # which would refuse it
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", il.IntLikWarning)
        assert largest_z(fit(case.model), case) > Z


def test_a_kernel_stands_in_for_missing_noise():
    with pm.Model() as model:
        pm.Simulator(
            "y",
            il.batched(lambda rng, x, size=None: x + 0.0),
            pm.Normal("psi", 0, 5),
            epsilon=0.5,
            observed=[1.0],
        )
    curve, values = fit(model, max_simulations=6000), np.array([0.0, 0.5, 1.8])
    assert np.abs(z_scores(curve, values, stats.norm.sf(1, values, 0.5))).max() < Z


def test_a_calibrated_curve_keeps_the_emulators_check():
    curve = fit(harness.normal_model(), "theta", max_simulations=4000)
    assert [ax.get_title().split()[-1] for ax in il.plot_emulator_check(curve)] == ["passes"] * 2


@pytest.mark.slow
@pytest.mark.filterwarnings(f"ignore:.*{SMC_IS_BLURRED}")
@pytest.mark.parametrize("sampler", ["smc", "emulator"])
def test_an_interrupted_run_resumes_and_workers_change_nothing(sampler, tmp_path):
    left = [np.inf]

    @il.batched
    def fragile(rng, mean, sd, size=None):
        left[0] -= size[0]
        if left[0] < 0:
            raise KeyboardInterrupt
        return rng.normal(mean, sd, size)

    options = {"sampler": sampler, "max_simulations": 8000}
    model, path = cases.four_values(simulator=fragile).model, tmp_path / "run.npz"
    # With a checkpoint too, as the trial runs that recognise the simulator come out of the emulator's budget.
    whole = fit(model, checkpoint=tmp_path / "whole.npz", **options)
    left[0] = 7000
    with pytest.warns(il.IntLikWarning, match="Calibration stopped early because it was interrupted"):
        assert fit(model, checkpoint=path, **options).attrs["stop_reason"] == "interrupted"
    left[0] = 2500  # too few to start again
    resumed = fit(model, checkpoint=path, **options)
    assert resumed.attrs["n_simulations"] <= 8000
    assert resumed.interval() == whole.interval()
    if sampler == "emulator":
        alone, shared = (fit(cases.four_values().model, cores=n, **options) for n in (1, 2))
        assert shared.p_value(0) == alone.p_value(0)
        resumed.to_netcdf(tmp_path / "curve.nc")
        assert il.IntegratedLikelihood.from_netcdf(tmp_path / "curve.nc").interval() == resumed.interval()


def test_a_curve_that_cannot_be_calibrated_is_kept():
    with pytest.warns(il.IntLikWarning) as caught:
        curve = fit(harness.two_modes(), "theta", max_simulations=4000)
    assert any("cannot be calibrated" in str(one.message) for one in caught)
    assert "calibration" not in curve.attrs and len(curve.regions()) == 2


def test_a_simulator_that_raises_late_leaves_the_curve():
    calls = itertools.count()

    def fragile(rng, mean, size=None):
        if next(calls) == 3500:
            raise OSError("the disk is full")
        return rng.normal(mean, 1, size)

    with pytest.warns(il.IntLikWarning, match="not calibrated(.|\n)*the disk is full"):
        curve = fit(harness.normal_model(fragile), "theta", max_simulations=4000)
    assert harness.curve_z(curve, stats.norm(1).logpdf, np.array([-0.5, 0, 2, 2.5])) < Z


def test_a_checkpoint_that_used_up_the_budget_is_not_overspent(tmp_path):
    options = {"sampler": "emulator", "max_simulations": 4000, "checkpoint": tmp_path / "run.npz", **QUIET}
    il.fit_likelihood("theta", model=harness.normal_model(), **options)
    with pytest.warns(il.IntLikWarning, match="used up max_simulations"):
        assert fit(harness.normal_model(), "theta", **options).attrs["n_simulations"] <= 4000


def test_check_coverage_does_not_pass_chi_squared_off_as_calibrated():
    options = {"truth": {"theta": 2.0}, "sampler": "emulator", "max_simulations": 2000, **QUIET}
    with pytest.warns(il.IntLikWarning, match="could not be calibrated"):
        found = il.check_coverage("theta", model=harness.two_modes(), n_datasets=1, calibrate=True, **options)
    assert found.summary()["failed"].item() == 1


def test_refusals_come_before_any_work():
    with pytest.raises(ValueError, match="at least 2,000"):
        fit(harness.normal_model(), "theta", max_simulations=1000)
    with pytest.raises(ValueError, match=r"ordinary observed variables \['c'\]"):
        fit(harness.mixed(), "theta", potentials="prior")
    with pytest.raises(ValueError, match="'theta' is discrete"):
        fit(harness.integer(), "theta")
    with pytest.raises(ValueError, match="for one quantity"):
        fit(cases.four_values().model, ["psi", "log_sd"])


@pytest.mark.slow
def test_check_coverage_runs_the_calibrated_procedure():
    options = {"model": harness.normal_model(sigma=20), "n_datasets": 3, "truth": {"theta": 3.0}, **QUIET}
    found = il.check_coverage("theta", sampler="emulator", calibrate=True, max_simulations=4000, **options)
    # An end is a 2.5% quantile of 2,000 data sets.
    assert np.abs(np.ptp(found.intervals, axis=1) - 2 * 1.96).max() < Z * 2 * 2.7 / np.sqrt(2000)


def test_the_fits_error_is_seen_where_all_halves_agree_on_another_form():
    """On the log and on the root of a spread, two statistics order the data sets in its two tails differently."""
    rng = np.random.default_rng(0)
    x, spreads = rng.random(2000), np.sqrt(rng.chisquare(5, (2000, 1)) / 5)

    def on_log(x, spreads):
        return np.log(spreads[:, 0])

    def on_root(x, spreads):
        return np.sqrt(spreads[:, 0]) - 1

    def rescaled(x, spreads):
        return 3 * on_log(x, spreads)

    assert synthetic_ratio.refitting_spread(on_log, [on_root] * 4, x, spreads) > 0.1
    assert synthetic_ratio.refitting_spread(on_log, [rescaled] * 4, x, spreads) < 1e-10
