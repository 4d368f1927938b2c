import numpy as np
import pytest
from scipy import optimize, signal, special, stats

import pymc_intlik as il
from pymc_intlik.studies import matched_pairs_likelihood, matched_pairs_model
from tests.studies.checks import agrees, largest_error, same_shape

TABLE = (8, 8, 3, 11)  # the cells 00, 01, 10, 11 of (control, treated)
CELLS = [(0, 0), (0, 1), (1, 0), (1, 1)]


def pairs(table):
    return np.repeat(CELLS, table, axis=0).T


def test_integrated_curve_is_the_hypergeometric_one():
    def hypergeometric(psi):
        cells = [special.hyp2f1(1, a + b + 0.5, 3, 1 - np.exp(psi)) * np.exp(psi * b) for a, b in CELLS]
        return np.log(cells) @ TABLE

    assert same_shape(matched_pairs_likelihood(*pairs(TABLE)), hypergeometric)
    assert not same_shape(matched_pairs_likelihood(*pairs(TABLE), kind="means"), hypergeometric)


def test_means_curve_is_the_chance_of_both_totals():
    baseline = stats.beta.ppf((np.arange(2000) + 0.5) / 2000, 0.5, 0.5)

    def by_convolution(psi):
        raised = special.expit(special.logit(baseline) + psi)
        one_pair = np.array([1 - baseline, baseline]) @ np.array([1 - raised, raised]).T / baseline.size
        totals = np.ones((1, 1))
        for _ in range(30):
            totals = signal.convolve2d(totals, one_pair)
        return np.log(totals[14, 19])

    for table in (TABLE, (5, 11, 6, 8)):
        assert same_shape(matched_pairs_likelihood(*pairs(table), kind="means"), by_convolution)


def test_classical_curves_match_their_definitions():
    def discordant(psi):
        """Return the profile log-likelihood, and the information about each pair's own parameter."""
        fit = optimize.minimize_scalar(lambda own: np.logaddexp(0, own) + np.logaddexp(0, own + psi) - own)
        p = special.expit([fit.x, fit.x + psi])
        return 8 * psi - 11 * fit.fun, p @ (1 - p)

    definitions = {
        "profile": lambda psi: discordant(psi)[0],
        "modified_profile": lambda psi: discordant(psi)[0] + 11 / 2 * np.log(discordant(psi)[1]),
        "conditional": lambda psi: stats.binom.logpmf(8, 11, special.expit(psi)),
    }
    for kind, definition in definitions.items():
        assert same_shape(matched_pairs_likelihood(*pairs(TABLE), kind=kind), definition), kind


def test_a_curve_that_never_falls_leaves_its_interval_open():
    curve = matched_pairs_likelihood(*pairs((4, 5, 0, 3)), kind="conditional")
    with pytest.warns(il.IntLikWarning):
        low, high = curve.interval()
    assert low == pytest.approx(special.logit(np.exp(-stats.chi2.ppf(0.95, 1) / 10)), abs=1e-3)
    assert np.isnan(high)


def estimate(table, draws, tolerance=0, summaries="table"):
    with matched_pairs_model(*pairs(table), summaries=summaries):
        trace = il.sample_smc_abc(draws, tolerance=tolerance, random_seed=1, progressbar=False)
        return il.integrated_likelihood(trace, "psi", random_seed=1)


@pytest.mark.slow
def test_matching_the_table_gives_the_exact_curve():
    # 7,000 draws leave a Monte Carlo error near 0.06 at the interval's ends, a third of the 0.2 allowed.
    exact, curve = matched_pairs_likelihood(*pairs(TABLE)), estimate(TABLE, 3500)
    assert agrees(curve, exact)
    assert largest_error(curve, exact) < 0.2
    with pytest.warns(il.IntLikWarning, match="too wide"):
        assert not agrees(estimate(TABLE, 1000, tolerance=0.15), exact)


@pytest.mark.slow
def test_matching_the_means_gives_their_own_curve():
    table = (0, 8, 3, 1)  # far more discordant pairs than its margins suggest
    curve = estimate(table, 1000, summaries="means")
    assert agrees(curve, matched_pairs_likelihood(*pairs(table), kind="means"))
    assert not agrees(curve, matched_pairs_likelihood(*pairs(table)))


@pytest.mark.parametrize("build", [matched_pairs_model, matched_pairs_likelihood])
@pytest.mark.parametrize(
    ("control", "treated", "message"),
    [
        ([1, 2], [0, 1], "control must hold one outcome per pair, coded 0 or 1; found 2"),
        ([0, 1], [0, None], "treated has a missing"),
        ([0, 1], [0, 1, 1], "control has 2 outcomes and treated has 3"),
    ],
)
def test_bad_input_is_named(build, control, treated, message):
    with pytest.raises(ValueError, match=message):
        build(control, treated)


def test_impossible_requests_are_refused():
    with pytest.raises(ValueError, match="summaries must be one of 'table', 'means'"):
        matched_pairs_model(*pairs(TABLE), summaries="mean")
    with pytest.raises(ValueError, match="agree in every pair"):
        matched_pairs_likelihood([0, 1], [0, 1], kind="profile")
