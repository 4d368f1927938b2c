"""Calibrated p-values against exact tests."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_intlik as il
from benchmarks.textbook import cases
from pymc_intlik.calibration import layout
from pymc_intlik.estimator.table import Estimate, Table
from pymc_intlik.results.calibration import Calibration
from tests.harness import QUIET, Z, said

FOUR = np.array([1.0, 2.5, -0.5, 4.0])


def four_values():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mean"), pm.math.exp(pm.Flat("log_sd")), observed=FOUR)
    return model


def fit(var, model, **options):
    return il.fit_likelihood(var, model=model, calibrate=True, **QUIET | options)


def largest_z(curve, values, exact, alternative="two-sided"):
    sizes = np.interp(values, curve.to_dataset()["null"], curve.to_dataset()["null_size"])
    assert sizes.min() > 200, "the simulations are too few to test"
    return np.max(np.abs(curve.p_value(values, alternative) - exact) / np.sqrt(exact * (1 - exact) / sizes))


@pytest.fixture(scope="module")
def student():
    return fit("mean", four_values(), max_simulations=10_000)


@pytest.mark.slow
@pytest.mark.parametrize("alternative", ["two-sided", "less", "greater"])
def test_four_normal_values_give_students_test_and_chi_squared_does_not(student, alternative):
    values = np.array([-3.0, -1.0, 0.5, 3.0, 5.0])
    exact = np.array([stats.ttest_1samp(FOUR, x, alternative=alternative).pvalue for x in values])
    assert largest_z(student, values, exact, alternative) < Z
    plain = il.fit_likelihood("mean", model=four_values(), **QUIET).p_value(values, alternative)
    assert np.max(np.abs(plain - exact) / np.sqrt(exact * (1 - exact) / 10_000)) > Z


def test_intervals_limits_and_plots_agree_with_the_p_values(student):
    assert student.p_value(student.interval(0.9)) == pytest.approx(0.1)
    assert student.p_value(student.limit(0.9), "less") == pytest.approx(0.1)
    assert student.p_value(student.limit(0.9, "lower"), "greater") == pytest.approx(0.1)
    x, p = student.plot(kind="p_value").lines[0].get_data()
    assert p[100:200] == pytest.approx(student.p_value(x[100:200]))
    assert [line.get_xdata()[0] for line in student.plot().lines[1:]] == list(student.interval())
    exact = np.array(stats.ttest_1samp(FOUR, 0).confidence_interval())
    ends = student.summary().iloc[1:]
    assert (np.abs(ends["estimate"] - exact) < Z * ends["mc_error"]).all()


def test_a_product_says_that_it_is_not_calibrated_and_notes_change_nothing(student):
    flat = il.IntegratedLikelihood.from_function(np.zeros_like, (-50, 50))
    with pytest.warns(il.IntLikWarning, match="product's intervals and p-values use χ²"):
        product = student * flat
    assert "uncalibrated" in (product * flat).attrs
    before = flat * il.IntegratedLikelihood.from_function(lambda x: -(x**2), (-5, 5))
    summary = before.summary()
    before.attrs |= {"calibration": "lab 3", "blur": "none"}
    assert before.summary().equals(summary)
    assert "lab 3" in repr(before)


def test_nothing_is_invented_beyond_the_simulations(student):
    with pytest.warns(il.IntLikWarning, match="only a bound"):
        assert student.p_value(1e3) > 1e-4
    with pytest.warns(il.IntLikWarning, match="beyond what was simulated"):
        assert np.isnan(student.interval(0.99999)).all()


def test_it_saves_and_loads(student, tmp_path):
    student.to_netcdf(tmp_path / "curve.nc")
    loaded = il.IntegratedLikelihood.from_netcdf(tmp_path / "curve.nc")
    assert (loaded.interval(), loaded.limit(), repr(loaded)) == (
        student.interval(),
        student.limit(),
        repr(student),
    )
    assert student.to_dataset().attrs["pymc_intlik_format"] == 3


@pytest.mark.slow
def test_feldman_and_cousins():
    with pm.Model() as model:
        pm.Poisson("events", pm.HalfFlat("signal") + 3, observed=6)
    curve = fit("signal", model, max_simulations=600_000)
    ends = curve.summary(0.9).iloc[1:]
    assert (
        np.abs(ends["estimate"] - [0.15, 8.47]) < 0.005 + Z * ends["mc_error"]
    ).all()  # as rounded in their table
    assert largest_z(curve, np.zeros(1), stats.poisson.sf(5, 3)) < Z


@pytest.mark.slow
def test_a_step_at_a_round_value_is_taken_on_its_safe_side():
    with pm.Model() as model:
        pm.Binomial("y", 5, pm.Beta("p", 1, 1), observed=0)
    assert fit("p", model, max_simulations=400_000).p_value(0.5) > 1 / 16 - Z * np.sqrt(1 / 16 / 2000)


def censored():
    with pm.Model() as model:
        times = pm.Exponential.dist(pm.math.exp(-pm.Flat("log_mean")))
        pm.Censored("y", times, None, 1, observed=[0.31, 0.78, *[1.0] * 18])
    return model


def censored_p_value(log_mean):
    """From a million data sets, whose likelihood ratio has a closed form."""
    rng, rate = np.random.default_rng(0), np.exp(-log_mean)
    events = np.r_[2, rng.binomial(20, -np.expm1(-rate), 10**6)]
    times = -np.log1p(rng.random(events.sum()) * np.expm1(-rate)) / rate
    times[:2] = 0.31, 0.78
    expected = rate * (
        20 - events + np.bincount(np.repeat(np.arange(len(events)), events), times, len(events))
    )
    ratios = special.xlogy(events, events / expected) - events + expected
    return np.mean(ratios[1:] >= ratios[0])


@pytest.mark.slow
def test_data_sets_with_no_event_make_steps_that_are_not_smoothed_away(monkeypatch):
    values = np.array([1.2, 3.4, 3.7])
    exact = np.array([censored_p_value(x) for x in values])
    assert exact[1:] == pytest.approx([0.093, 0.055], abs=1e-3)
    curve = fit("log_mean", censored(), max_simulations=150_000)
    assert largest_z(curve, values, exact) < Z
    assert curve.summary().loc["upper", "mc_error"] < 0.05 * np.ptp(curve.interval())

    def upper_z(curve):
        upper = curve.summary().loc["upper"]
        return abs(upper["estimate"] - 3.75) / upper["mc_error"]

    assert upper_z(curve) < Z
    # The nodes' own data sets show the steps too. Without either check, the harness must fail.
    monkeypatch.setattr(layout.NullSample, "is_lumpy", False)
    assert upper_z(fit("log_mean", censored())) < Z
    monkeypatch.setattr(layout, "can_be_smoothed", lambda *_: True)
    assert upper_z(fit("log_mean", censored())) > Z


@pytest.mark.slow
def test_single_trials_are_calibrated_as_their_total_is():
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Beta("p", 1, 1), observed=np.arange(20) < 6)
    curve, totals = fit("p", model, max_simulations=60_000), np.arange(21)[:, None]
    nodes, size = curve.to_dataset()["null"].values, curve.to_dataset()["null_size"].values.min()
    for value in np.linspace(0.08, 0.62, 28):
        # Across a gap between two nodes, the larger p-value may hold.
        gap = np.diff(nodes)[np.abs(nodes[1:] - value) < 0.03].max()
        near = value + gap * np.linspace(-1, 1, 21)
        ratios = stats.binom.logpmf(totals, 20, totals / 20) - stats.binom.logpmf(totals, 20, near)
        exact = np.sum(stats.binom.pmf(totals, 20, near) * (ratios >= ratios[6]), axis=0)
        error = Z * np.sqrt(max(exact * (1 - exact)).clip(0) / size) + 1e-9
        assert exact[10] - error <= said(curve.p_value, value)[0] <= exact.max() + error


@pytest.mark.slow
def test_a_larger_budget_is_used_and_reaches_a_smaller_p_value():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mean"), observed=0.0)
    few, many = fit("mean", model, max_simulations=2000), fit("mean", model, max_simulations=400_000)
    with pytest.warns(il.IntLikWarning, match="raise max_simulations"):
        few.p_value(3.7)
    with pytest.warns(il.IntLikWarning, match="lower level, or raise max_simulations"):
        few.interval(0.9998)
    assert many.attrs["n_simulations"] == 400_000
    assert largest_z(many, np.array([3.7]), 2 * stats.norm.sf(3.7)) < Z
    assert np.isfinite([many.interval(0.9998), few.interval(0.9)]).all()


def test_far_nodes_that_cannot_be_fitted_shorten_the_calibration():
    observed, failed = np.array([4, 3.5, 2, 0, -2, -3.5, -4.0]), np.array([0, 0, 20, 0, 0, 0, 20])
    samples = [
        layout.NullSample(np.array([0, np.nan]), np.array([100, n]), root)
        for root, n in zip(observed, failed, strict=True)
    ]
    nodes, kept = layout.without_failing_ends(np.arange(7.0), samples)
    assert list(nodes) == [0, 1, 2, 3, 4, 5]
    with pytest.raises(layout.CannotCalibrateError):  # for the one within the interval
        layout.check_failures(kept)


def test_on_and_beside_a_bound():
    with pm.Model() as model:
        pm.Normal("y", pm.HalfFlat("mean"), observed=0.5)
    curve, values = fit("mean", model), np.array([0.0, 1.0, 2.0])
    # On the bound only one tail counts.
    assert largest_z(curve, values, stats.norm.sf([0.5, 0.5, 1.5]) * [1, 2, 2]) < Z


def test_an_edge_of_the_likelihood_ends_the_interval():
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.HalfFlat("end"), observed=[0.3, 0.8, 1.0])
    low, high = fit("end", model, max_simulations=5000).interval()
    assert low == pytest.approx(1, abs=1e-3)
    assert abs(high**-3 - 0.05) < Z * np.sqrt(0.05 * 0.95 / 1000)


def test_lagged_observations_are_reported():
    with pm.Model() as model:
        series = pm.Data("series", np.arange(6.0))
        pm.Normal("y", pm.Normal("rho") * series[:-1], observed=series[1:])
    with pytest.warns(il.IntLikWarning, match="lagged"):
        fit("rho", model, max_simulations=600)


@pytest.mark.slow
def test_random_effects_are_drawn_afresh():
    """With a known residual sd, the groups' means give an exact χ² test of their spread."""
    means = cases.YIELDS.mean(axis=1)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("batches", pm.Flat("mean"), pm.HalfFlat("sd"), shape=6), 22, observed=means)
    values = np.array([20.0, 40.0, 80.0])
    exact = stats.chi2.sf(6 * means.var() / (values**2 + 22**2), 5)
    assert largest_z(fit("sd", model, max_simulations=5000), values, exact, "greater") < Z
    with pytest.warns(il.IntLikWarning, match="is open"):  # as the wrong test rejects too little
        wrong = fit("sd", model, max_simulations=5000, random_effects=[])
    assert largest_z(wrong, values, exact, "greater") > Z


@pytest.mark.slow
def test_budget_checkpoint_and_workers(tmp_path):
    path = tmp_path / "run.npz"
    first = fit("mean", four_values(), max_simulations=600, checkpoint=path, random_seed=None)
    assert first.attrs["n_simulations"] == 600
    again = fit("mean", four_values(), max_simulations=600, checkpoint=path, random_seed=None)
    assert again.p_value(0) == first.p_value(0)
    more = fit("mean", four_values(), max_simulations=900, checkpoint=path, random_seed=None)
    assert more.attrs["n_simulations"] == 900
    with pytest.raises(ValueError, match="another model or other data"):
        fit("mean", cases.maize().model, checkpoint=path, random_seed=None)
    one, two = (fit("mean", four_values(), max_simulations=600, cores=cores) for cores in (1, 2))
    assert one.p_value(0) == two.p_value(0)


def test_a_refused_calibration_still_gives_the_curves_findings():
    with (
        pm.Model(),
        pytest.warns(il.IntLikWarning, match="levels off"),
        pytest.raises(ValueError, match="no peak"),
    ):
        pm.Binomial("y", 5, pm.math.sigmoid(pm.Normal("theta", 0, 3)), observed=5)
        il.fit_likelihood("theta", calibrate=True, **QUIET)


def test_with_no_time_the_curve_is_kept():
    curve, messages = said(fit, "mean", four_values(), max_seconds=1e-3)
    assert "calibration" not in curve.attrs
    assert "not calibrated" in messages[-1]


def test_refusals():
    with pytest.raises(ValueError, match="needs the importance route"):
        fit("mean", four_values(), sampler="nuts")
    with pytest.raises(ValueError, match="at least 500"):
        fit("mean", four_values(), max_simulations=100)
    with pm.Model() as model:
        pm.CustomDist("y", pm.Normal("psi"), logp=lambda y, psi: -((y - psi) ** 2), observed=1.0)
    with pytest.raises(ValueError, match="needs random="):
        fit("psi", model)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("psi", 0, 3) ** 2, 0.5, observed=9.0)
    with pytest.raises(ValueError, match="no peak or several"):
        fit("psi", model)


@pytest.mark.parametrize(
    ("height", "error", "refused"), [(-4.5, 0.6, False), (-4.5, 0.05, True), (-2.0, 2.0, True)]
)
def test_a_second_peak_prevents_calibration_unless_it_is_deep_and_within_noise(height, error, refused):
    grid = np.linspace(-5, 9, 141)
    values = np.maximum(-(grid**2) / 2, height - (grid - 8) ** 2)
    noise = np.where(grid > 5, error, 0)[:, None]
    table = Table(grid, values, noise, 0 * noise, np.ones(len(grid), bool))
    curve = il.IntegratedLikelihood(Estimate(table, (-np.inf, np.inf)), "psi", {})
    if refused:
        with pytest.raises(layout.CannotCalibrateError):
            layout.stretch_within(curve, 2)
    else:
        assert layout.stretch_within(curve, 2) == pytest.approx([-2, 2])


def test_few_simulations_at_the_ends_do_not_raise_the_p_values_further_in():
    grid = np.linspace(-4, 4, 161)
    exact = np.array([2 * stats.norm.sf(np.abs(grid)), stats.norm.sf(grid), stats.norm.cdf(grid)])
    table = Calibration(grid, exact, np.where(np.abs(grid) > 3, 50.0, 500.0))
    for alternative, x, expected in (("two-sided", -2, 0.0455), ("less", 2, 0.0228), ("greater", -2, 0.0228)):
        p, is_bound = table.p_value(np.array([x, 1.9 * x]), alternative)
        assert p == pytest.approx([expected, 5 / 500], abs=1e-4)
        assert list(is_bound) == [False, True]


def test_a_p_value_that_is_held_across_a_gap_says_that_it_may_be_far_off():
    nodes, z = np.linspace(-4, 4, 17), stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    samples = [layout.NullSample(z, np.ones(len(z)), -node) for node in nodes]
    table = Calibration(*layout.at_each_value(samples, nodes))
    miss = np.abs(table.p_values[0] - 2 * stats.norm.sf(np.abs(table.grid)))
    assert miss.max() > 0.3  # many times the error of sampling, which is 0.01
    assert np.all(miss <= 2.5 * table.errors[0])
