import itertools

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats

import pymc_intlik as il
from pymc_intlik.studies import g_and_k_likelihoods, g_and_k_model, g_and_k_quantile
from pymc_intlik.studies.g_and_k_exact import log_likelihood
from tests.studies.checks import simulator_of, width_ratio

TRUTH = (3, 1, 2, 0.5)


def as_printed(z, A, B, g, k):
    return A + B * (1 + 0.8 * (1 - np.exp(-g * z)) / (1 + np.exp(-g * z))) * (1 + z**2) ** k * z


def score(value, theta):
    return optimize.brentq(lambda z: as_printed(z, *theta) - value, -20, 20, xtol=1e-13)


Y = as_printed(np.random.default_rng(1).standard_normal(1000), *TRUTH)


@pytest.fixture(scope="module")
def exact():
    return g_and_k_likelihoods(Y)


def test_quantile_function_in_numpy_and_pytensor():
    p = np.array([1e-9, 0.05, 0.5, 0.9])
    expected = as_printed(special.ndtri(p), *TRUTH)
    assert g_and_k_quantile(list(p), *TRUTH) == pytest.approx(expected)
    symbol, g = pt.dvector(), pt.dscalar()
    both = [g_and_k_quantile(symbol, *TRUTH), g_and_k_quantile(p, 3, 1, g, 0.5)]
    for values in pytensor.function([symbol, g], both, mode="FAST_COMPILE")(p, 2.0):
        assert values == pytest.approx(expected)


@pytest.mark.parametrize("theta", [TRUTH, (0, 2, 0, 0), (3, 0.1, 10, 10), (4, 3, -6, 0.01)])
def test_density_matches_root_finding(theta):
    y = np.sort(Y[:40])
    z = np.array([score(value, theta) for value in y])
    derivative = as_printed(z + 1e-20j, *theta).imag / 1e-20
    expected = np.sum(stats.norm.logpdf(z) - np.log(derivative))
    assert log_likelihood(y, np.array([theta], dtype=float))[0] == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_exact_curve_is_the_mean_likelihood_of_prior_draws_with_that_quantile():
    # Few data and a box that cuts the posterior, so that the curve is far from normal.
    y, bounds = np.sort(Y[:20]), {"A": (2.7, 3.6), "B": (0.2, 2), "g": (0, 4), "k": (0, 1)}
    curve = g_and_k_likelihoods(y, quantiles=[0.1], bounds=bounds)["q10"]
    theta = np.random.default_rng(1).uniform(*np.transpose(list(bounds.values())), (400_000, 4))
    psi, edges = as_printed(special.ndtri(0.1), *theta.T), np.linspace(*curve.interval(), 7)
    bins = [(low < psi) & (psi <= high) for low, high in itertools.pairwise(edges)]
    likelihoods = [np.exp(log_likelihood(y, theta[rows])) for rows in bins]
    errors = np.array([values.std() / values.mean() / np.sqrt(values.size) for values in likelihoods])
    predicted = np.log([np.exp(curve.log_likelihood(psi[rows])).mean() for rows in bins])

    def fits(observed):
        gaps = np.log(observed) - predicted
        gaps -= np.average(gaps, weights=errors**-2)
        return np.sum((gaps / errors) ** 2) < stats.chi2.isf(1e-4, len(bins) - 1)

    assert fits([values.mean() for values in likelihoods])
    assert not fits([values.sum() for values in likelihoods]), "the posterior must not pass for the curve"


@pytest.mark.slow
def test_exact_intervals_are_those_of_mcmc_on_the_full_likelihood(exact):
    # Posterior intervals from a separate implementation. At n = 1,000 the prior moves an end by about 0.002.
    mcmc = {"q05": (2.113, 2.210), "q10": (2.288, 2.361), "q25": (2.520, 2.585), "q50": (2.887, 3.012)}
    for name, interval in mcmc.items():
        assert exact[name].interval() == pytest.approx(interval, abs=0.004)


def test_exact_curve_follows_the_units_and_a_reflection(exact):
    bounds = {"A": (1e4 - 500, 1e4), "B": (0, 500), "g": (-10, 0)}
    curve = g_and_k_likelihoods(1e4 - 50 * Y, quantiles=[0.95], bounds=bounds)["q95"]
    assert (1e4 - np.array(curve.interval()[::-1])) / 50 == pytest.approx(exact["q05"].interval(), abs=1e-3)


def test_spacings_give_the_joint_law_of_order_statistics():
    n, draws = 50, 4000
    simulate, observed = simulator_of(g_and_k_model(Y[:n]))
    ranks = np.searchsorted(np.sort(Y[:n]), observed) + 1
    normal = [np.full((draws, 1), value) for value in (0.0, 1.0, 0.0, 0.0)]
    uniform = special.ndtr(simulate(np.random.default_rng(1), *normal, (draws, ranks.size)))

    def follow_betas(values, ranks):
        values, ranks = np.hstack([values, np.diff(values)]), np.append(ranks, np.diff(ranks))
        tests = stats.ks_1samp(stats.beta.cdf(values, ranks, n + 1 - ranks), stats.uniform.cdf)
        return tests.pvalue.min() > 1e-3 / ranks.size

    assert follow_betas(uniform, ranks)
    assert not follow_betas(uniform, ranks + 0.5)
    assert not follow_betas(np.random.default_rng(2).permuted(uniform, axis=0), ranks)


def test_moments_are_the_usual_four():
    model = g_and_k_model(Y, summaries="moments")
    summary = model["y"].owner.op.sum_stat(pt.as_tensor(Y)).eval(mode="FAST_COMPILE")
    assert summary == pytest.approx([Y.mean(), Y.std(ddof=1), stats.skew(Y), stats.kurtosis(Y, fisher=False)])


def close_enough(curve, exact):
    shift = np.mean(curve.interval()) - np.mean(exact.interval())
    return width_ratio(curve, exact) <= 1.3 and abs(shift) <= np.ptp(exact.interval()) / 4


# Tolerance 1 widens intervals by 8%, which an estimate from these draws can put just over 10%.
@pytest.mark.filterwarnings("ignore:The tolerance of 1 widens.*about 1[0-4]%")
@pytest.mark.slow
def test_default_summaries_come_close_to_the_full_likelihood(exact):
    with g_and_k_model(Y):
        trace = il.sample_smc_abc(1000, tolerance=1, random_seed=1, progressbar=False)
        for name in exact:
            assert close_enough(il.integrated_likelihood(trace, name, random_seed=1), exact[name]), name
        loose = il.sample_smc_abc(500, tolerance=4, random_seed=1, progressbar=False)
        with pytest.warns(il.IntLikWarning, match="too wide"):
            assert not close_enough(il.integrated_likelihood(loose, "q50", random_seed=1), exact["q50"])


@pytest.mark.parametrize("build", [g_and_k_model, g_and_k_likelihoods])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": Y[:10]}, "y has 10 values; give at least 20"),
        ({"y": np.ones(30)}, "one repeated value"),
        ({"y": Y + 100}, r"y points to A = 102\.9.*bounds="),
        ({"y": 6 - Y}, "y points to g = -"),
        ({"y": 3 + 40 * (Y - 2.9)}, "y points to B"),
        ({"quantiles": [5]}, "write 0.05 for the 5% quantile"),
        ({"bounds": {"a": (0, 1)}}, "the parameters are A, B, g and k"),
        ({"bounds": {"g": (3, 1)}}, "low < high"),
        ({"bounds": {"k": (-0.4, 1)}}, "must start at 0"),
    ],
)
def test_bad_input_is_named(build, arguments, message):
    with pytest.raises(ValueError, match=message):
        build(**{"y": Y} | arguments)
