import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymc_intlik as il
from pymc_intlik.studies import regression_likelihood, regression_model, regression_reml, simulate_reef_survey
from tests.studies.checks import across, simulator_of, width_ratio

PRIORS = ["inverse_gamma", "uniform"]
SURVEY = simulate_reef_survey(random_seed=1)


def covariance(z, sigma2, tau2, alpha):
    z = np.reshape(z, (len(z), -1))
    return tau2 * np.exp(-np.sum((z[:, None] - z) ** 2, axis=-1) / (2 * alpha)) + sigma2 * np.eye(len(z))


def test_reml_matches_direct_maximisation_with_three_covariates_and_a_plane():
    rng = np.random.default_rng(1)
    z, X = rng.uniform(size=(40, 2)), np.column_stack([np.ones(40), rng.normal(size=(40, 2))])
    y = rng.multivariate_normal(X @ [1, 2, -1], covariance(z, 0.1, 1, 0.1))

    def gls(logs):
        inverse = np.linalg.inv(covariance(z, *np.exp(logs)))
        cov = np.linalg.inv(X.T @ inverse @ X)
        beta = cov @ X.T @ inverse @ y
        residual = y - X @ beta
        deviance = residual @ inverse @ residual - np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(cov)[1]
        return deviance, beta, np.sqrt(np.diag(cov))

    best = optimize.minimize(lambda logs: gls(logs)[0], np.log([0.1, 1, 0.1])).x
    _, beta, errors = gls(best)
    fit = regression_reml(y, X, z)
    assert (fit.sigma2, fit.tau2, fit.alpha) == pytest.approx(np.exp(best), rel=1e-3)
    assert list(fit.beta.values()) == pytest.approx(beta, rel=1e-3)
    assert fit.likelihood("1").interval() == pytest.approx(
        stats.norm.interval(0.95, beta[1], errors[1]), rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("noise_prior", PRIORS)
def test_quadrature_matches_monte_carlo_on_the_definition(noise_prior):
    y, X, z = simulate_reef_survey(8, random_seed=1)
    X, n, draws, rng = X.to_numpy() - [0, -11], 8, 40_000, np.random.default_rng(1)
    curve = regression_likelihood(y, X, z, 1, noise_prior=noise_prior)

    # The two variances are drawn log-uniformly and weighted to their priors.
    vague = stats.invgamma(0.01, scale=0.01)
    sigma2, tau2 = np.exp(
        rng.uniform([[-9], [-9]], [[22 if noise_prior != "uniform" else np.log(10)], [12]], (2, draws))
    )
    alpha = stats.invgamma.rvs(2, scale=np.ptp(z) / (-2 * np.log(0.05)), size=draws, random_state=rng)
    unit, spread = np.linalg.inv(X.T @ X), rng.uniform(0, 2 * n, draws) * sigma2
    noise_weight = sigma2 * (1 if noise_prior == "uniform" else vague.pdf(sigma2))
    given_slope = (unit[0, 0] - unit[0, 1] ** 2 / unit[1, 1]) * spread
    cov = covariance(z, *np.array([sigma2, tau2, alpha])[..., None, None]) + given_slope[:, None, None]
    inverse, log_det = np.linalg.inv(cov), np.linalg.slogdet(cov)[1]

    slopes, joint, marginal = across(curve, 5), [], []
    for slope in slopes:
        residual = y - X @ unit[1] / unit[1, 1] * slope
        prior = noise_weight * stats.norm.pdf(slope, 0, np.sqrt(unit[1, 1] * spread))
        joint.append(prior * tau2 * vague.pdf(tau2) * np.exp(-(inverse @ residual @ residual + log_det) / 2))
        marginal.append(prior)
    joint, marginal = np.array(joint), np.array(marginal)
    influence = joint / joint.mean(1, keepdims=True) - marginal / marginal.mean(1, keepdims=True)
    errors = (influence - influence[2]).std(axis=1) / np.sqrt(draws)

    def fits(values):
        gaps = np.log(values) - curve.log_likelihood(slopes)
        return np.all(np.abs(gaps - gaps[2]) <= 4 * errors)

    assert fits(joint.mean(1) / marginal.mean(1))
    assert not fits(joint.mean(1)), "the posterior must not pass for the curve"


def simulate(variances, draws):
    z = np.round(SURVEY.z, 1)  # repeated locations make the correlation exactly singular
    simulator, _ = simulator_of(regression_model(SURVEY.y, SURVEY.X, z))
    parameters = [np.full((draws, 1), value) for value in variances]
    return z, simulator(np.random.default_rng(1), np.ones((draws, 42)), *parameters, (draws, 42)) - 1


@pytest.mark.parametrize("variances", [(0.1, 1.0, 0.1), (1e-4, 1e4, 50.0), (5.0, 1e-3, 1e-6)])
def test_simulator_has_the_stated_covariance(variances):
    z, errors = simulate(variances, 4000)

    def is_white(cov):
        white = np.linalg.solve(np.linalg.cholesky(cov), errors.T)
        second = white @ white.T / len(errors) - np.eye(42)
        return len(errors) / 2 * np.sum(second**2) < stats.chi2.isf(1e-4, 42 * 43 / 2)

    assert is_white(covariance(z, *variances))
    assert not is_white(covariance(z, 1.1 * variances[0], *variances[1:]))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("variances", [(np.inf, 1, 1), (1e-3, np.inf, 1e300), (np.inf, np.inf, 1e-300)])
def test_overflowing_variances_give_finite_data_far_from_any_observation(variances):
    _, errors = simulate(variances, 5)
    assert np.isfinite(errors**2).all()
    assert np.ptp(errors, axis=1).min() > 1e30


@pytest.mark.parametrize(("summaries", "degree"), [("linear", 1), ("quadratic", 2)])
def test_the_papers_summaries_are_least_squares_coefficients(summaries, degree):
    y, X, z = SURVEY
    columns = np.column_stack([X, *((z - z.mean()) ** power for power in range(1, degree + 1))])
    summary = regression_model(*SURVEY, summaries=summaries)["y"].owner.op.sum_stat
    assert summary(y) == pytest.approx(np.linalg.lstsq(columns, y)[0][1:])


def test_reef_reml(reef):
    fit = regression_reml(*reef)
    assert reef.y.size == 42
    assert (fit.beta["latitude"], fit.standard_error["latitude"]) == pytest.approx((1.028, 0.370), abs=5e-4)


@pytest.mark.parametrize(
    ("noise_prior", "summaries", "expected"),
    [("uniform", "raw", (1.00, 0.25, 1.73)), ("inverse_gamma", "quadratic", (1.05, 0.25, 1.95))],
)
def test_reef_quadrature_matches_a_separate_coarse_grid(reef, noise_prior, summaries, expected):
    curve = regression_likelihood(*reef, "latitude", summaries=summaries, noise_prior=noise_prior)
    assert (curve.mle, *curve.interval()) == pytest.approx(expected, abs=0.05)  # that grid's accuracy


def close_enough(curve, exact):
    return abs(curve.mle - exact.mle) <= 0.15 and width_ratio(curve, exact) <= 1.4


@pytest.mark.parametrize(
    ("source", "noise_prior"), [*(("reef", p) for p in PRIORS), ("simulated", PRIORS[0])]
)
# Tolerance 1 widens these intervals by about 10%, so a warning of that size is true.
@pytest.mark.filterwarnings("ignore:The tolerance of 1 widens.*about 1[0-9]%")
@pytest.mark.slow
def test_default_summaries_come_close_to_the_full_data_and_the_linear_ones_do_not(
    request, source, noise_prior
):
    survey = request.getfixturevalue("reef") if source == "reef" else SURVEY
    # 1,000 draws leave Monte Carlo errors near 0.03 in the peak and 5% in the width.
    with regression_model(*survey, noise_prior=noise_prior):
        trace = il.sample_smc_abc(500, tolerance=1, random_seed=1, progressbar=False)
        curve = il.integrated_likelihood(trace, "beta[latitude]", random_seed=1)
    exact, linear = (
        regression_likelihood(*survey, "latitude", summaries=summaries, noise_prior=noise_prior)
        for summaries in ("raw", "linear")
    )
    assert close_enough(curve, exact)
    assert not close_enough(linear, exact)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"X": SURVEY.X.to_numpy().T}, "X must have one row for each of the 42 values"),
        ({"X": SURVEY.X.assign(twice=2.0)}, "columns of X are collinear"),
        ({"X": SURVEY.X.assign(y=SURVEY.y)}, "X fits y exactly"),
        ({"z": np.ones(42)}, "z, or one of its columns, is constant"),
        ({"z": np.append(SURVEY.z[1:], np.nan)}, "z has a missing or infinite value at position 41"),
        ({"y": pd.Series(SURVEY.y)[::-1]}, "different pandas indexes"),
        ({"y": 100 * SURVEY.y, "noise_prior": "uniform"}, "beyond the uniform prior"),
        ({"X": SURVEY.X.assign(z=SURVEY.z), "summaries": "linear"}, "powers of z up to 1 are collinear"),
        ({"noise_prior": "gamma"}, "noise_prior must be one of"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        regression_model(**SURVEY._asdict() | arguments)


def test_unknown_coefficient_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"no column 'depth'.*'intercept', 'latitude'"):
        regression_likelihood(*SURVEY, "depth")


def test_data_too_small_for_the_vague_priors_are_reported():
    with pytest.warns(il.IntLikWarning, match="Express y in smaller units"):
        regression_model(SURVEY.y / 100, SURVEY.X, SURVEY.z)
