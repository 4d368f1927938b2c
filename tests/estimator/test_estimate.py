"""The estimator against exact curves."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_intlik import IntegratedLikelihood, IntLikWarning
from pymc_intlik.results.curve import table_of
from pymc_intlik.results.intervals import end_depths
from tests.estimator.problems import NORMAL, PROBLEMS, Problem, agrees, line, mixture, normal

from_draws = IntegratedLikelihood.from_draws
POISSON, CAUCHY, ZERO = (
    "Poisson ratio, Gamma(0.1, 0.1) priors",
    "normal mean, Cauchy prior",
    "0 successes in 20",
)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def draws():
    return NORMAL.draw(np.random.default_rng(0))


@pytest.fixture(scope="module")
def curve(draws):
    return from_draws(*draws)


def median_error(problem, reruns, **options):
    curves = (from_draws(*problem.draw(np.random.default_rng(seed)), **options) for seed in range(reruns))
    return np.median([problem.error(curve) for curve in curves])


@pytest.mark.slow
@pytest.mark.parametrize("name", [POISSON, CAUCHY, ZERO])
def test_median_error_without_hints(name):
    assert median_error(PROBLEMS[name], 11) <= 0.10


def test_plain_ratio_misses_that_accuracy():
    assert median_error(PROBLEMS[CAUCHY], 5, method="plain") > 0.10


# Only about 7 draws lie below the lower end for 1 success in 20, so that end may be left open.
MAY_BE_OPEN = {"1 success in 20": pytest.mark.filterwarnings("ignore:The interval .* open .* its lower end")}


@pytest.mark.parametrize("exact_prior", [False, True])
@pytest.mark.parametrize("name", [pytest.param(name, marks=MAY_BE_OPEN.get(name, ())) for name in PROBLEMS])
def test_within_its_own_error_of_the_exact_curve(name, exact_prior, rng):
    problem = PROBLEMS[name]
    posterior, prior = problem.draw(rng)
    assert agrees(from_draws(posterior, problem.prior if exact_prior else prior), problem)


def test_forgetting_the_prior_does_not_agree(rng):
    assert not agrees(from_draws(NORMAL.draw(rng)[0], np.zeros_like), NORMAL)


@pytest.mark.parametrize("weighted", [False, True])
def test_plain_is_the_ratio_of_scipy_kdes(draws, weighted, rng):
    posterior, prior = draws[0], draws[1][:20_000]
    weights = rng.random(4000) if weighted else None
    curve = from_draws(posterior, prior, weights=weights, method="plain")
    x = np.append(np.linspace(-1.5, 2.5, 9), curve.mle)
    expected = stats.gaussian_kde(posterior, weights=weights).logpdf(x) - stats.gaussian_kde(prior).logpdf(x)
    np.testing.assert_allclose(curve.log_likelihood(x), expected - expected[-1], atol=0.005)


@pytest.mark.parametrize("stray", [1e300, np.inf, -np.inf, np.nan])
def test_one_wild_prior_draw(stray, rng):
    posterior, prior = PROBLEMS[CAUCHY].draw(rng)
    assert agrees(from_draws(posterior, np.append(prior, stray)), PROBLEMS[CAUCHY])


def test_one_wild_posterior_draw(draws):
    assert agrees(from_draws(np.append(draws[0], 1e300), draws[1]), NORMAL)


@given(
    st.sampled_from([1e-6, -1.0, 1e6]) | st.floats(0.01, 100),
    st.sampled_from([0, 1e6]) | st.floats(-100, 100),
)
def test_moves_with_the_quantity(draws, curve, factor, shift):
    moved = from_draws((draws[0] + shift) * factor, (draws[1] + shift) * factor)
    found = np.sort([moved.mle, *moved.interval()]) / factor - shift
    # A tenth of the Monte Carlo error.
    np.testing.assert_allclose(np.sort(found), np.sort([curve.mle, *curve.interval()]), atol=0.003)


def test_nothing_is_said_where_there_are_no_draws(curve):
    assert np.isnan(curve.log_likelihood([-9, 10, np.inf, np.nan])).all()
    assert np.isnan(curve.standard_error(10))


def test_thin_prior_tail_leaves_the_end_open_without_a_false_peak(rng):
    with pytest.warns(IntLikWarning, match="open .* upper end|still rising"):
        curve = from_draws(rng.normal(1.25, 0.5**0.5, 4000), rng.normal(size=100_000))
    with pytest.warns(IntLikWarning, match="upper end.*fit_likelihood"):
        table = curve.summary()
    assert np.isnan(table.estimate["upper"])
    assert np.all(np.abs(table.estimate[:2] - [2.5, 0.54]) < 4 * table.mc_error[:2])
    assert end_depths(table_of(curve), curve.bounds)[1] < 1.92 < end_depths(table_of(curve), curve.bounds)[0]


def test_no_interval_is_measured_from_a_peak_out_of_reach(rng):
    with pytest.warns(IntLikWarning, match="still rising"):
        curve = from_draws(rng.normal(3, 0.5**0.5, 4000), stats.norm())
        assert np.isnan([curve.mle, *curve.interval()]).all()


@pytest.mark.parametrize("exact_prior", [False, True])
@pytest.mark.parametrize("bound", [0, 1])
def test_peak_on_a_bound_that_nobody_stated(bound, exact_prior, rng):
    prior = (lambda x: np.where((x >= 0) & (x <= 1), 0, -np.inf)) if exact_prior else rng.random(100_000)
    curve = from_draws(np.abs(bound - rng.beta(1, 21, 4000)), prior)
    assert curve.bounds == (0, 1)
    assert curve.interval()[bound] == bound
    assert abs(curve.mle - bound) <= 4 * curve.summary().mc_error["mle"]
    assert end_depths(table_of(curve), curve.bounds)[bound] == np.inf
    assert abs(curve.log_likelihood(abs(bound - 0.05)) - 20 * np.log(0.95)) < 4 * curve.standard_error(
        abs(bound - 0.05)
    )


@pytest.mark.parametrize("size", [500, 100_000])
def test_the_last_prior_draw_of_a_tail_is_not_a_bound(size, draws):
    assert from_draws(draws[0], draws[1][:size]).bounds == (-np.inf, np.inf)


def test_interval_stops_at_a_cliff(rng):
    curve = from_draws(rng.uniform(-1, 1, 4000), rng.normal(0, 50, 1_000_000))
    # The gap to the nearest draw is exponential with mean 2 / 4000.
    np.testing.assert_allclose(curve.interval(), (-1, 1), atol=10 * 2 / 4000)


@given(st.floats(-100, 100))
def test_weights_act_as_repeats_on_any_scale(draws, power):
    counts = np.random.default_rng(0).integers(0, 4, 4000)
    weighted = from_draws(draws[0], NORMAL.prior, weights=counts * 10.0**power)
    repeated = from_draws(np.repeat(draws[0], counts), NORMAL.prior)
    for method in ("log_likelihood", "standard_error"):
        np.testing.assert_allclose(
            *(getattr(c, method)(NORMAL.points) for c in (weighted, repeated)), atol=1e-3
        )


def test_importance_weights_are_applied(draws):
    assert agrees(
        from_draws(draws[1][:8000], NORMAL.prior, weights=np.exp(NORMAL.exact(draws[1][:8000]))), NORMAL
    )


@pytest.mark.parametrize("exact_prior", [False, True])
def test_tilted_prior_gives_the_curve_eight_units_down(exact_prior, rng):
    likelihood, grid = normal(2.5, 1), line(-6, 10)

    def log_prior(x):
        inside = np.clip(x, -1.7, 6.7)
        return normal(0, 1)(x) - normal(0, 1)(inside) - likelihood(inside)

    mass = np.exp(log_prior(grid) + likelihood(grid))
    posterior = np.interp(rng.random(4000), np.cumsum(mass) / mass.sum(), grid)
    proposed = rng.normal(2.5, 3, 200_000)
    weights = None if exact_prior else np.exp(log_prior(proposed) - normal(2.5, 3)(proposed))
    curve = from_draws(posterior, log_prior if exact_prior else proposed, prior_weights=weights)
    x = np.linspace(-1.5, 6.5, 33)
    assert np.abs(curve.log_likelihood(x) - likelihood(x)).max() < 0.25
    assert min(end_depths(table_of(curve), curve.bounds)) > 8


def test_prior_weights_over_twenty_orders_of_magnitude(rng):
    problem = Problem(normal(20, 1), stats.norm(0, 1 / 3**0.5), line(1, 9))
    proposed = rng.uniform(0, 10, 200_000)
    with pytest.warns(IntLikWarning, match="still rising"):
        curve = from_draws(
            problem.quantile(rng.random(4000)), proposed, prior_weights=problem.prior.pdf(proposed)
        )
    x = np.linspace(4, 6, 9)
    errors = curve.log_likelihood(x) - problem.exact(x)
    assert np.ptp(errors) < 4 * curve.standard_error(x).max()


def test_very_different_priors_give_the_same_curve(rng):
    problems = [
        Problem(normal(3, 0.5), prior, line(0.01, 7)) for prior in (stats.expon(), stats.cauchy(50, 20))
    ]
    a, b = (from_draws(*problem.draw(rng)) for problem in problems)
    x = problems[0].points
    assert np.all(
        np.abs(a.log_likelihood(x) - b.log_likelihood(x))
        < 4 * np.hypot(a.standard_error(x), b.standard_error(x))
    )


def test_500_draws_of_a_very_wide_prior_say_what_to_do(rng):
    problem = PROBLEMS["prior 1,000 times wider"]
    posterior, prior = problem.draw(rng)
    with pytest.warns(IntLikWarning, match="Pass more prior draws"):
        assert agrees(from_draws(posterior, prior[:500]), problem)


def test_a_spike_in_a_wide_prior_is_not_smoothed_away(rng):
    prior = np.where(rng.random(4_000_000) < 0.01, 0.5, 200) * rng.normal(size=4_000_000)
    posterior = prior[np.log(rng.random(len(prior))) < NORMAL.exact(prior)][:4000]
    assert agrees(from_draws(posterior, prior[-200_000:]), NORMAL)


@pytest.mark.parametrize("prior", [stats.norm(), stats.cauchy(), stats.lognorm(2)])
def test_flat_likelihood_has_no_peak_or_invented_end(prior, rng):
    with pytest.warns(IntLikWarning, match="is flat"):
        curve = from_draws(prior.rvs(4000, random_state=rng), prior.rvs(100_000, random_state=rng))
        ends = curve.interval()
    assert np.isnan(curve.mle)
    assert all(np.isnan(end) or end in prior.support() for end in ends)


def test_two_modes_are_two_pieces(rng):
    problem = PROBLEMS["two distant narrow modes"]
    curve = from_draws(*problem.draw(rng))
    ends = np.ravel(curve.regions())
    assert len(ends) == 4
    assert np.all(np.abs(problem.exact(ends) + 1.9207) < 4 * curve.standard_error(ends))
    assert curve.standard_error(0) == np.inf and curve.log_likelihood(0) < -5
    with pytest.warns(IntLikWarning, match="2 separate pieces"):
        assert curve.interval() == (ends[0], ends[-1])


def test_modes_that_are_orders_of_magnitude_apart(rng):
    def log_likelihood(x):
        return mixture((0.3, -15, 3), (1, 14, 0.5))(np.log(x))

    problem = Problem(log_likelihood, stats.lognorm(15), np.exp(line(-30, 20)))
    assert agrees(from_draws(*problem.draw(rng)), problem)


def test_detail_too_fine_for_any_window_is_reported(rng):
    comb = Problem(lambda x: normal(0, 1)(x) + 1.5 * np.sin(60 * x), stats.norm(0, 3), line(-5, 5))
    with pytest.warns(IntLikWarning, match="too sharp for the curve"):
        from_draws(comb.quantile(rng.random(20_000)), comb.prior)


def test_a_very_distant_prior_draw_is_not_used_as_the_origin_of_a_log_scale(rng):
    problem = Problem(stats.gumbel_r(0.8, 0.8).logpdf, stats.expon(-1, 3), line(-1, 12))
    curve = from_draws(*(-np.sinh(2 * x) for x in problem.draw(rng)))
    x = -np.sinh(2 * problem.points)
    assert np.all(
        np.abs(curve.log_likelihood(x) - problem.exact(problem.points)) < 4 * curve.standard_error(x)
    )


@pytest.mark.parametrize("size", [20, 50])
def test_few_draws_warn_and_have_a_wide_band(size, draws):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        curve = from_draws(draws[0][:size], draws[1])
    assert f"worth about {size}" in str(caught[0].message)
    assert curve.standard_error(curve.trusted_range).max() > size**-0.5


def test_an_atom_is_part_of_the_curve_unless_the_likelihood_jumps_there(rng):
    z = rng.normal(0, 3, 200_000)
    spiked = np.where(rng.random(len(z)) < 0.5, 0, z)
    assert agrees(
        from_draws(spiked[np.log(rng.random(len(z))) < NORMAL.exact(spiked)][:4000], spiked), NORMAL
    )
    clipped = np.maximum(z, 0)
    with pytest.warns(IntLikWarning, match="exactly 0"):
        from_draws(clipped[np.log(rng.random(len(z))) < NORMAL.exact(z)][:4000], clipped)


X = np.random.default_rng(0).normal(size=500)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"posterior": np.append(X, np.nan)}, "'rate' include 1 NaN"),
        ({"posterior": X.reshape(5, 10, 10)}, "'rate' have shape"),
        ({"posterior": []}, "'rate' have shape"),
        ({"posterior": X[:5]}, "only 5 distinct draws of 'rate'"),
        ({"posterior": np.append(X, [np.inf] * 50)}, "'rate' are infinite"),
        ({"posterior": ["a"] * 50}, "real numbers"),
        ({"posterior": [X, X]}, "two chains of one quantity"),
        ({"prior": X + 100}, "0 prior draws of 'rate'"),
        ({"prior": stats.expon()}, "-inf or NaN at the posterior draw"),
        ({"prior": lambda x: 0.0}, "vectorised"),
        ({"prior": stats.norm(), "prior_weights": X}, "go with prior draws"),
        ({"prior": stats.norm(), "discrete": True}, "not an integer"),
        ({"weights": X}, "non-negative"),
        ({"weights": np.ones(7)}, "one weight per draw"),
        ({"bounds": (0, None)}, "outside its bounds"),
        ({"bounds": (1, 0)}, "low < high"),
        ({"method": "kde"}, "'local' or 'plain'"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        from_draws(**({"posterior": X, "prior": 3 * X, "name": "rate"} | change))
