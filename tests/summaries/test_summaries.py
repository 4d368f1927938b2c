"""Learned summaries, regression adjustment and the misfit warning."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from sklearn.linear_model import HuberRegressor

import pymc_intlik as il
from pymc_intlik.summaries.regression import held_out, ridge_fits
from tests.harness import LINE, QUIET, SMALL, Case, Z, normal, normal_model, pdf, worst_z, z_score

DATA = np.random.default_rng(0).normal(1, 1, 30)


def sample_model(**options):
    with pm.Model() as model:
        pm.Simulator("y", il.batched(normal), pm.Normal("theta", 0, 2), observed=DATA, **options)
    return model


@pytest.mark.parametrize(
    ("sampler", "summaries"),
    [*[(name, "learn") for name in SMALL], ("smc", HuberRegressor(epsilon=3, max_iter=500))],
)
def test_learned_summary_recovers_the_sufficient_one(sampler, summaries):
    trace = SMALL[sampler](sample_model(), 0.3, summaries=summaries)
    # A cut of 0.3 posterior sds adds 0.3**2 / 3 to the variance.
    exact = Case(None, None, lambda t: pdf(t, 0, 2) * pdf(DATA.mean(), t, np.sqrt(1.03 / 30)), LINE)
    assert worst_z(trace, exact) < Z
    assert trace.sample_stats.attrs["summaries"] == "learned"


@pytest.mark.slow
def test_learned_for_one_quantity_the_width_follows_the_unknown_spread():
    with pm.Model():
        variance = pm.InverseGamma("variance", 0.5, 0.5)
        noisy = il.batched(lambda rng, mean, v, size: rng.normal(mean, np.sqrt(v), size))
        pm.Simulator("y", noisy, pm.Normal("theta", 0, 10), variance, observed=DATA)
        curve = il.fit_likelihood("theta", sampler="smc", depth=2.5, summaries="learn", **QUIET)
    squares = ((DATA - DATA.mean()) ** 2).sum()
    exact = stats.t(30, DATA.mean(), np.sqrt((squares + 1) / 900))
    half_width = exact.std() * np.sqrt(28 * np.expm1(stats.chi2.ppf(0.95, 1) / 31))
    (peak, low, high), errors = curve.summary()[["estimate", "mc_error"]].to_numpy().T
    assert abs(peak - DATA.mean()) < Z * errors[0]
    # The regression's own error lies between those of 1 and of 35 coefficients, from 20,000 simulations at R² near 0.7.
    assert 0.5 * np.sqrt(1 / 20_000) < curve.attrs["summary_error"] < 2 * np.sqrt(35 / 20_000 / 0.7)
    assert abs(high - low - 2 * half_width) < Z * (errors[1] + errors[2])


def test_narrowing_leaves_the_prior_of_the_nuisance_parameter_whole():
    """Only the sum is identified, so cutting the prior of `other` down would narrow the curve."""
    with pm.Model():
        pm.Simulator(
            "y", il.batched(normal), pm.Normal("theta", 0, 10) + pm.Laplace("other", 0, 1), observed=DATA
        )
        curve = il.fit_likelihood("theta", sampler="smc", summaries="learn", **QUIET)
    spread = 30**-0.5
    grid = DATA.mean() + np.array([-3.5, -3, -2, -1, 1, 2, 3, 3.5])
    shapes = curve.log_likelihood(grid) - np.log(
        sum(stats.exponnorm.pdf(sign * (grid - DATA.mean()), 1 / spread, scale=spread) for sign in (-1, 1))
    )
    # The cusp at the peak is smoothed, so the tails are compared with each other.
    assert np.abs((shapes - shapes.mean()) / curve.standard_error(grid)).max() < Z


def reef_under_a_vague_process_variance():
    """Most simulations are pure noise beside the data, which are nearly the quietest that the prior allows."""
    survey = il.studies.simulate_reef_survey(random_seed=0)
    model = il.studies.regression_model(*survey, summaries="raw", noise_prior="uniform")
    exact = il.studies.regression_likelihood(*survey, "latitude", noise_prior="uniform")
    return model, np.ptp(exact.interval()) / (2 * stats.norm.ppf(0.975))


def learned_spread(model):
    summaries = il.LearnedSummaries("beta[latitude]")
    trace = il.sample_smc_abc(200, tolerance=1, summaries=summaries, model=model, **QUIET)
    return float(trace.posterior["beta"].sel(coefficient="latitude").std())


@pytest.mark.slow
def test_learning_finds_a_signal_that_noisy_simulations_hide():
    model, exact_sd = reef_under_a_vague_process_variance()
    # As for any learned summary, over a quarter of the information must be kept.
    assert learned_spread(model) < 2 * exact_sd


@pytest.mark.slow
def test_learning_that_stops_too_soon_is_far_too_wide_and_says_so(monkeypatch):
    monkeypatch.setattr("pymc_intlik.summaries.training._WORTHWHILE_GAIN", np.inf)
    monkeypatch.setattr(
        "pymc_intlik.summaries.reduction.find_views", lambda *_: []
    )  # whose statistics would find it
    model, exact_sd = reef_under_a_vague_process_variance()
    with pytest.warns(il.IntLikWarning, match="mostly unlike the data"):
        assert learned_spread(model) > 2 * exact_sd


@pytest.mark.parametrize("rows", [100, 300, 1000])
def test_the_regression_knows_its_error_with_more_summaries_than_simulations(rows):
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(rows + 2000, 1))
    # Even the best prediction leaves 1 / 11 of the variance.
    summaries = theta + rng.normal(0, 10, (len(theta), 1000))
    fits = ridge_fits(summaries[:rows], np.zeros(1000, int), theta[:rows])
    claimed = theta[:rows] - held_out(np.array([fit.predict(summaries[:rows]) for fit in fits]))
    actual = theta[rows:] - fits[0].predict(summaries[rows:])
    assert abs(np.log(claimed.std() / actual.std())) < Z * np.sqrt(1 / (2 * rows) + 1 / 4000)


@pytest.mark.slow
def test_very_long_summary():
    data = np.random.default_rng(0).normal(1, 1, 1500)
    with pm.Model() as model:
        pm.Simulator("y", il.batched(normal), pm.Normal("theta", 0, 2), sum_stat="sort", observed=data)
    trace = SMALL["smc"](model, 0.5, summaries="learn", max_simulations=30_000)
    theta, sd = trace.posterior["theta"].values, 1500**-0.5
    error = np.hypot(trace.sample_stats.attrs["summary_error"], theta.size**-0.5)
    assert abs(theta.mean() - data.mean()) < Z * error * theta.std()
    # No summary is sharper than the sufficient one, and this one must keep over a quarter of its information.
    assert 1 - Z / np.sqrt(2 * theta.size) < theta.std() / sd < 2


@pytest.mark.parametrize("sample", SMALL.values(), ids=SMALL)
def test_adjustment_removes_the_bias_of_a_loose_tolerance(sample):
    exact = Case(None, None, lambda t: pdf(t, 0, 2) * pdf(1, t, 1), LINE)
    assert worst_z(sample(normal_model(), 4, adjust=True), exact) < Z
    assert worst_z(sample(normal_model(), 4), exact) > Z


def test_adjustment_stays_within_bounds_and_recomputes_deterministics():
    with pm.Model():
        p = pm.Uniform("theta")
        pm.Deterministic("odds", p / (1 - p))
        pm.Simulator("y", il.batched(lambda rng, p, size: rng.binomial(20, p, size)), p, observed=[1])
        posterior = il.sample_smc_abc(500, tolerance=5, adjust=True, **QUIET).posterior
    assert 0 < posterior["theta"].min() <= posterior["theta"].max() < 1
    np.testing.assert_allclose(posterior["odds"], posterior["theta"] / (1 - posterior["theta"]))
    assert abs(z_score(posterior["theta"].values, 4.5 / 22)) > Z  # it has left the unadjusted posterior
    # The adjustment is only linear, but it must remove most of the way to the exact mean, 2 / 22.
    assert abs(posterior["theta"].mean() - 2 / 22) < (4.5 / 22 - 2 / 22) / 2


def test_adjustment_declines_with_too_many_summaries():
    with pytest.warns(il.IntLikWarning, match="not adjusted"):
        il.sample_rejection_abc(100, quantile=0.1, adjust=True, model=sample_model(), **QUIET)


@pytest.mark.parametrize("sample", SMALL.values(), ids=SMALL)
def test_misfit_names_the_summary(sample):
    def build(data):
        with pm.Model() as model:
            moments = il.batched(lambda x: np.stack([np.mean(x, -1), np.std(np.asarray(x, float), -1)], -1))
            pm.Simulator(
                "y",
                il.batched(normal),
                pm.Normal("theta", 0, 2),
                sum_stat=moments,
                epsilon=0.5,
                observed=data,
            )
        return model

    with pytest.warns(il.IntLikWarning, match="misfit: the observed summary 1 of 'y'"):
        sample(build(3 * DATA), None)
    sample(build(DATA), None)  # any warning of ours fails the test


def test_long_summary_raises_no_false_alarm():
    with pm.Model():
        data = np.random.default_rng(0).normal(size=500)
        pm.Simulator("y", il.batched(normal), pm.Normal("theta"), sum_stat="sort", observed=data)
        assert il.sample_smc_abc(100, **QUIET).sample_stats.attrs["stop_reason"] == "complete"


def test_auto_says_when_it_could_not_afford_a_small_tolerance():
    with pytest.warns(il.IntLikWarning, match="could afford"):
        il.sample_rejection_abc(500, tolerance="auto", model=normal_model(sigma=1000), **QUIET)


def test_default_epsilon_that_swamps_the_data_is_reported():
    with pytest.warns(il.IntLikWarning, match="default epsilon of 1"):
        SMALL["smc"](sample_model(sum_stat="mean"), None)


def test_adjustment_says_that_it_cannot_move_an_integer():
    with pm.Model() as model:
        pm.Simulator("y", il.batched(normal), pm.DiscreteUniform("n", 0, 50), observed=[25.0])
    with pytest.warns(il.IntLikWarning, match=r"\['n'\] cannot be adjusted"):
        SMALL["smc"](model, 5, adjust=True)
