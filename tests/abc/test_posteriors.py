"""Every sampler against exact ABC posteriors, and wrong samplers that the same harness must catch."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_intlik as il
from pymc_intlik.abc import mcmc
from pymc_intlik.proposals import proposal
from tests.harness import (
    CASES,
    LINE,
    QUIET,
    SAMPLERS,
    Case,
    Z,
    curve_z,
    normal,
    normal_model,
    poisson_model,
    within,
    worst_z,
    z_score,
)

# pm.sample compiles each model, so the steps, which share the lockstep kernel, get the cases that differ for them.
STEP_CASES = ("hard cut", "gaussian kernel", "integer", "against a bound")


@pytest.mark.parametrize(
    ("sampler", "name"),
    [
        # The quick tests keep one case for each sampler.
        pytest.param(sampler, name, marks=[] if name == "hard cut" else pytest.mark.slow)
        for sampler in SAMPLERS
        for name in CASES
        if "step" not in sampler or name in STEP_CASES
    ],
)
def test_exact_posterior(sampler, name):
    case = CASES[name]
    trace = SAMPLERS[sampler](case.model(), case.tolerance)
    assert worst_z(trace, case) < Z
    assert trace.sample_stats["distance"].max() <= (np.inf if case.tolerance is None else case.tolerance)


def five_trials():
    with pm.Model() as model:
        trials = il.batched(lambda rng, p, size: rng.binomial(5, p, size))
        pm.Simulator("y", trials, pm.Beta("theta", 1, 16), observed=[0])
    return model


# The same posterior as "flat at a bound", but mostly from the prior. A fixed walk sticks for so long where matches
# are rare, or where a density is infinite, that its errors are far from normal.
WALKED = {"bound": replace(CASES["flat at a bound"], model=five_trials), "integer": CASES["integer"]}


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["mcmc", "mcmc retry", "step"])
@pytest.mark.parametrize(("name", "variance"), [("bound", 0.002), ("integer", 4.0)])
def test_fixed_walk_on_the_parameters_own_scale(sampler, name, variance):
    case = WALKED[name]
    assert worst_z(SAMPLERS[sampler](case.model(), case.tolerance, proposal_cov=variance), case) < Z


def test_harness_catches_smc_without_weights(monkeypatch):
    monkeypatch.setattr(proposal.Proposal, "log_weight", lambda self, prior, values, u: np.zeros(len(u)))
    case = CASES["hard cut"]
    assert worst_z(SAMPLERS["smc"](case.model(), case.tolerance), case) > Z


def test_harness_catches_mcmc_without_the_proposal_ratio(monkeypatch):
    monkeypatch.setattr(mcmc.Metropolis, "_log_weight", lambda self, prior, points: np.zeros(len(points.x)))
    case = CASES["hard cut"]
    # The proposal is wide, so the bias is small and takes many chains to see.
    assert worst_z(SAMPLERS["mcmc"](case.model(), case.tolerance, chains=256), case) > Z


def test_many_chains_in_lockstep():
    case = CASES["hard cut"]
    assert worst_z(SAMPLERS["mcmc"](case.model(), case.tolerance, chains=256), case) < Z


def test_harness_catches_a_wrong_tolerance():
    case = CASES["hard cut"]
    assert worst_z(SAMPLERS["rejection"](case.model(), 3 * case.tolerance), case) > Z


@pytest.mark.slow
@pytest.mark.parametrize("step", [0.3, 1.0, 2.4])
def test_algorithm_3_is_biased_as_predicted_and_its_weights_correct_it(step):
    with pm.Model():
        pm.Simulator("y", il.batched(normal), pm.Uniform("theta", -10, 10), observed=[0.0])
        trace = il.sample_mcmc_abc(
            1000,
            tune=200,
            chains=128,
            tolerance=0.3,
            retry=True,
            correct=False,
            proposal_cov=step**2,
            **QUIET,
        )
    exact = Case(None, 0.3, lambda t: within(0, t, 0.3), LINE)
    # Its stationary law is the posterior times the chance that a proposal matches.
    biased = Case(None, 0.3, lambda t: within(0, t, 0.3) * within(0, t, 0.3, np.hypot(1, step)), LINE)
    assert worst_z(trace, exact) < Z
    assert worst_z(trace, exact, weighted=False) > Z
    assert worst_z(trace, biased, weighted=False) < Z


@pytest.mark.slow
def test_kernel_target_is_that_of_pm_sample_smc():
    model = normal_model(normal, epsilon=0.7)
    theirs = pm.sample_smc(500, chains=8, cores=1, model=model, compute_convergence_checks=False, **QUIET)
    theirs = theirs.posterior["theta"].values
    for name in ("smc", "rejection"):
        ours = SAMPLERS[name](model, None).posterior["theta"].values.reshape(8, -1)
        for statistic in (np.mean, np.std):
            # The spread between independent chains is the Monte Carlo error.
            assert stats.ttest_ind(statistic(ours, 1), statistic(theirs, 1), equal_var=False).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore:The tolerance of 0.45 widens"
)  # by about 10%, as the exact curve here allows
@pytest.mark.parametrize("sampler", ["rejection", "smc", "mcmc", "mcmc retry"])
def test_poisson_ratio_curve(sampler):
    model, tolerance = poisson_model(), 0.45
    sample = {
        "rejection": lambda *args: il.sample_rejection_abc(1000, model=model, tolerance=tolerance, **QUIET)
    }
    trace = sample.get(sampler, SAMPLERS[sampler])(model, tolerance)
    curve = il.integrated_likelihood(trace, "ratio", model=model)

    def exact(ratio):
        """Sum the closed form over all the totals within the tolerance."""
        from scipy.special import gammaln, logsumexp

        x, y = np.mgrid[0:100, 0:100].reshape(2, -1)
        x, y = (total[np.hypot(x - 25, y - 59) <= 12 * tolerance, None] for total in (x, y))
        weight = gammaln(x + y + 0.2) - gammaln(x + 1) - gammaln(y + 1) + (x + y) * np.log(12 / 12.1)
        return logsumexp(weight + x * np.log(ratio) - (x + y) * np.log1p(ratio), axis=0)

    grid = np.linspace(0.28, 0.64, 20)
    assert curve_z(curve, exact, grid) < Z
    assert curve_z(curve, lambda ratio: exact(1.3 * ratio), grid) > Z


def test_linear_constraints_among_many_parameters_stay_cheap():
    design = np.random.default_rng(0).normal(size=(3, 30))
    with pm.Model():
        theta = pm.Normal("theta", shape=30)
        pm.Simulator("y", il.batched(normal), 5 * design @ theta, observed=np.ones(3))
        trace = il.sample_smc_abc(**QUIET)
    covariance = np.linalg.inv(np.eye(30) + 25 * design.T @ design / 2)
    mean = covariance @ design.T @ np.ones(3) * 5 / 2
    for direction in (design[0], np.eye(30)[0]):
        line = trace.posterior["theta"].values @ direction
        assert abs(z_score((line - direction @ mean) ** 2, direction @ covariance @ direction)) < Z
    # Drawing all 30 from the prior would take about 10^4 simulations a draw.
    assert trace.sample_stats.attrs["n_simulations"] < 200 * 4000


def test_quantile_keeps_the_closest_share():
    trace = il.sample_rejection_abc(2000, quantile=0.05, model=normal_model(), **QUIET)
    tolerance = trace.sample_stats.attrs["tolerance"]
    assert trace.sample_stats.attrs["n_simulations"] == 40_000
    assert abs(within(1, 0, tolerance, np.sqrt(5)) - 0.05) < Z * np.sqrt(0.05 * 0.95 / 40_000)
    case = Case(None, tolerance, lambda t: stats.norm.pdf(t, 0, 2) * within(1, t, tolerance), LINE)
    assert worst_z(trace, case) < Z


@pytest.mark.parametrize("sampler", ["rejection", "smc", "mcmc"])
def test_auto_reports_the_tolerance_and_scale_that_it_used(sampler):
    trace = SAMPLERS[sampler](normal_model(), "auto")
    cut = trace.sample_stats.attrs["tolerance"] * trace.sample_stats.attrs["scales_y"]
    assert cut < 0.3
    assert worst_z(trace, Case(None, cut, lambda t: stats.norm.pdf(t, 0, 2) * within(1, t, cut), LINE)) < Z
    assert "scales_y" not in SAMPLERS[sampler](normal_model(epsilon=2.0), "auto").sample_stats.attrs
