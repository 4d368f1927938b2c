"""Curves from the emulator against exact ones, for every kind of model, and the honesty of their bands."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_intlik as il
from benchmarks.emulator import kinds, regular
from pymc_intlik.emulator import curve_error, links
from pymc_intlik.results.curve import table_of
from tests.harness import QUIET, USEFUL_ERROR, Z, normal_model

SOUND = [make for make in kinds.CASES if make not in (kinds.periodic, kinds.redundant)]


def fit(case, budget=3000):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(simulations failed|pieces)")
        return il.fit_likelihood(
            case.var, model=case.model, sampler="emulator", max_simulations=budget, depth=3, **QUIET
        )


def assert_right(curve, exact):
    points = np.concatenate([np.linspace(*piece, 23)[1:-1] for piece in exact.regions()])
    miss, error = curve.log_likelihood(points) - exact.log_likelihood(points), curve.standard_error(points)
    assert error.max() < USEFUL_ERROR
    assert np.all(np.abs(miss) < Z * error + 0.02), "beyond the band"  # the 0.02 is for the peak's own place


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [*SOUND, regular.poisson_ratio, regular.matched_pairs], ids=lambda make: make.__name__
)
def test_curve_is_exact_within_its_band(make):
    case = make()
    curve = fit(case)
    assert_right(curve, case.reference())
    assert curve.attrs["emulator_check"] == "passed"


@pytest.fixture
def plain_band(monkeypatch):
    """The band as it would be had the checks missed the fault."""
    monkeypatch.setattr(curve_error, "_SHIFT_IF_FAILED", 0)


@pytest.mark.slow
def test_a_wrong_emulator_fails_that_test_and_its_own_second_estimate(too_wide, plain_band):
    case = kinds.vague_prior()
    with pytest.warns(il.IntLikWarning, match="fails its check for 'psi'.*SMC"):
        curve = fit(case, 8000)
    assert curve.attrs["emulator_check"] == "failed"
    with pytest.raises(AssertionError, match="beyond the band"):
        assert_right(curve, case.reference())


@pytest.mark.slow
def test_a_failed_check_widens_the_band(too_wide):
    with pytest.warns(il.IntLikWarning, match="fails its check"):
        curve = fit(kinds.vague_prior(), 8000)
    assert curve.standard_error(curve.interval()).min() > 0.45


@pytest.mark.slow
def test_ignoring_failures_fails_that_test(monkeypatch, plain_band):
    monkeypatch.setattr(
        links.SuccessLink, "log_likelihood", lambda self, variables: np.zeros(variables.shape[1])
    )
    case = kinds.failures()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The emulator fails its check")
        curve = fit(case, 12_000)  # the fault is at most one log unit, which needs a band well under 0.2
    with pytest.raises(AssertionError, match="beyond the band"):
        assert_right(curve, case.reference())


@pytest.mark.slow
def test_the_band_of_a_saved_trace_covers_and_would_not_without_the_emulators_error(tmp_path):
    model, ends, runs = normal_model(sigma=10), np.array([-0.8, 2.8]), 25
    scores, bare_scores = [], []
    for seed in range(runs):
        trace = il.sample_emulator(max_simulations=800, model=model, random_seed=seed, progressbar=False)
        trace.to_netcdf(path := tmp_path / f"{seed}.nc")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*has a standard error of up to")
            curve = il.integrated_likelihood(az.from_netcdf(path), "theta", model=model)
        bare = il.IntegratedLikelihood.from_draws(trace.posterior["theta"].values, stats.norm(0, 10))
        miss = curve.log_likelihood(ends) + (ends - 1) ** 2 / 2
        scores.append(miss / curve.standard_error(ends))
        bare_scores.append(miss / bare.standard_error(ends))
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], runs) / runs  # as if a run's two ends were one
    assert low < np.mean(np.square(scores)) < high < np.mean(np.square(bare_scores))


def test_one_trace_gives_any_quantity_and_a_surface():
    with pm.Model() as model:
        means = pm.Normal("means", 0, 30, shape=2)
        pm.Simulator("y", kinds.shifted, means, observed=[3.0, 1.0])
        trace = il.sample_emulator(max_simulations=3000, **QUIET)
        curve = il.integrated_likelihood(trace, lambda draws: draws["means"].diff("means_dim_0"))
        surface = il.integrated_likelihood(trace, ["means[0]", "means[1]"])
    assert_right(curve, il.IntegratedLikelihood.from_function(lambda d: -((d + 2) ** 2) / 4, (-9, 5)))
    points = np.array([3, 1]) + 1.8 * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    errors = surface.standard_error(points)
    assert np.all(np.abs(surface.log_likelihood(points) + 1.8**2 / 2) < Z * errors)
    assert errors.min() > 1.8 / np.sqrt(3000)  # what the error of a mean alone gives

    thinned = il.integrated_likelihood(trace.sel(draw=slice(None, None, 2)), "means[0]", model=model)
    assert_right(thinned, il.IntegratedLikelihood.from_function(lambda m: -((m - 3) ** 2) / 2, (-2, 8)))
    assert list(curve.summary()) == ["estimate", "mc_error", "simulations_needed"]


def test_narrowing_leaves_an_idle_parameter_its_prior():
    with pm.Model():
        theta = pm.Normal("theta", 0, 100)
        pm.Normal("idle", theta, 2)
        pm.Simulator("y", kinds.shifted, theta, observed=[1.0])
        draws = il.sample_emulator(2000, max_simulations=2000, **QUIET).posterior
    gaps = (draws["idle"] - draws["theta"]).values.ravel() / 2
    assert abs(gaps.mean()) < Z / np.sqrt(2000)
    assert abs(gaps.var() - 1) < Z * np.sqrt(2 / 2000)


def test_epsilon_plays_no_part_for_a_noisy_simulator():
    curves = [
        il.fit_likelihood(
            "theta",
            model=normal_model(epsilon=epsilon),
            sampler="emulator",
            max_simulations=2000,
            depth=3,
            **QUIET,
        )
        for epsilon in (0.01, 50)
    ]
    assert np.array_equal(*(table_of(curve).values for curve in curves))


@pytest.mark.slow
def test_fit_likelihood_simulates_where_a_strong_prior_would_not():
    case = kinds.strong_prior()
    trace = il.sample_emulator(max_simulations=3000, model=case.model, **QUIET)
    assert trace.simulations["psi"].max() < 3.4 < fit(case).trusted_range[1]


def test_the_error_is_judged_at_an_end_that_few_draws_reach():
    """The prior pulls the posterior so far down that one draw in about 4,000 lies beyond the interval's upper end."""
    psi = np.random.default_rng(0).normal(-0.5, np.sqrt(0.5), 40_000)
    curve = il.IntegratedLikelihood.from_draws(psi, stats.norm(-1, 1).logpdf)
    curve = curve._with_errors(lambda points: np.clip(points - 1.5, 0, 0.5))
    at_the_end = curve.standard_error(curve.interval()[1])
    for seed in range(20):
        draws = np.random.default_rng(seed).permutation(psi)[:, None]
        assert curve_error._largest_error(curve, draws) > 0.95 * at_the_end
