"""One call from model to curve, and the ladder of tolerances."""

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_intlik as il
from pymc_intlik.abc.call import SamplingCall
from pymc_intlik.integrators import tilted_draws
from tests.harness import QUIET, Z, curve_z, normal, normal_model, poisson, poisson_model, said, within

BATCHED = il.batched(normal)


def conflict(x):
    return -0.5 * (x - 2.5) ** 2


def abc_conflict(x):
    return np.log(within(2.5, x, 0.2))


@pytest.mark.slow
def test_plain_curve_is_left_open_and_the_tilted_one_goes_8_down():
    with pm.Model() as model:
        parts = pm.Normal("parts", 0, 0.5**0.5, shape=2, initval=[0.1, 0.1])
        pm.Normal("y", pm.Deterministic("theta", parts.sum()), observed=2.5)
        with pytest.warns(il.IntLikWarning, match="open"):
            assert np.isnan(il.integrated_likelihood(pm.sample(cores=1, **QUIET), "theta").interval()[1])
        curve = il.fit_likelihood("theta", depth=8, **QUIET)
    assert curve_z(curve, conflict, np.linspace(-1.5, 6.5, 50)) < Z
    assert curve.standard_error(np.linspace(-1.5, 6.5, 50)).max() < 0.12
    assert list(model.named_vars) == ["parts", "theta", "y"]


@pytest.mark.slow
@pytest.mark.parametrize(("var", "sigma"), [("theta", 1), ("theta", 100), (lambda d: d["theta"] + 0, 1)])
def test_through_a_simulator_the_prior_does_not_matter(var, sigma):
    curve = il.fit_likelihood(var, model=normal_model(observed=2.5, sigma=sigma), tolerance=0.2, **QUIET)
    assert curve.attrs["depth"] == 4
    assert curve_z(curve, abc_conflict, np.linspace(-0.3, 5.3, 50)) < Z


def test_harness_catches_a_tilt_that_is_left_out_of_the_denominator(monkeypatch):
    real = tilted_draws.make_curve
    monkeypatch.setattr(tilted_draws, "make_curve", lambda *args, tilt, **more: real(*args, **more))
    with pytest.warns(il.IntLikWarning):
        curve = il.fit_likelihood(
            "theta", model=normal_model(observed=2.5, sigma=1), tolerance=0.2, max_simulations=10**6, **QUIET
        )
    assert curve.attrs["depth"] < 4 or curve_z(curve, abc_conflict, np.linspace(0, 3, 50)) > Z


def test_peak_on_a_bound_that_the_prior_avoids():
    with pm.Model():
        trials = il.batched(lambda rng, p, size: rng.binomial(20, p, size))
        pm.Simulator("y", trials, pm.Beta("p", 2, 8), observed=[0])
        curve = il.fit_likelihood("p", tolerance=0, **QUIET)
    assert curve.interval()[0] == 0
    assert curve_z(curve, lambda p: 20 * np.log1p(-p), np.linspace(0.002, 0.18, 30)) < Z


def test_integer_quantity():
    with pm.Model():
        halves = il.batched(lambda rng, n, size: rng.binomial(n, 0.5, size))
        pm.Simulator("y", halves, pm.Poisson("n", 6), observed=[8])
        curve = il.fit_likelihood("n", tolerance=0, **QUIET)
    assert curve_z(curve, lambda n: stats.binom.logpmf(8, n, 0.5), np.arange(9, 29)) < Z


@pytest.mark.slow
def test_two_modes_one_of_which_the_prior_disfavours():
    with pm.Model():
        pm.Simulator("y", BATCHED, 2 * pm.Normal("theta", 1, 1) ** 2, observed=[8.0])
        curve = il.fit_likelihood("theta", tolerance=0.5, **QUIET)
    assert len(curve.regions()) == 2
    side = np.linspace(1.65, 2.3, 11)  # the curve is covered 4 log units down, which is from 1.6 to 2.33
    assert curve_z(curve, lambda t: np.log(within(8, 2 * t**2, 0.5)), np.concatenate([-side, side])) < Z


@pytest.mark.slow
def test_nuts_chains_in_different_modes_of_a_nuisance_parameter_are_reported():
    with pm.Model():
        theta, other = pm.Normal("theta", 0, 3), pm.Normal("other", 0, 3)
        pm.Normal("y", pm.math.stack([3 * other**2, theta + 0.3 * other]), observed=[12, 0])
        with pytest.warns(il.IntLikWarning) as caught:
            il.fit_likelihood("theta", sampler="nuts", depth=1, draws=200, chains=12, **QUIET)
    assert any("chains disagreed on 'other'" in str(w.message) for w in caught)


def test_curve_that_never_falls_is_reported():
    with pm.Model():
        pm.Simulator("y", il.batched(poisson), pm.math.exp(pm.Normal("theta")), observed=[0])
        with pytest.warns(il.IntLikWarning) as caught:
            curve = il.fit_likelihood("theta", tolerance=0, **QUIET)
    assert "levels off" in str(caught[0].message)
    assert curve.attrs["depth"] < 1


def test_budget_ends_and_says_how_far_it_got_and_a_checkpoint_carries_on(tmp_path):
    options = {"model": normal_model(observed=2.5, sigma=1), "tolerance": 0.2, "depth": 6, **QUIET}
    with pytest.warns(il.IntLikWarning) as caught:
        short = il.fit_likelihood(
            "theta", max_simulations=400_000, checkpoint=tmp_path / "fit.npz", **options
        )
    assert f"only {short.attrs['depth']:.1f} of the 6 log units" in str(caught[0].message)
    assert short.attrs["n_simulations"] <= 400_000
    resumed = il.fit_likelihood("theta", checkpoint=tmp_path / "fit.npz", **options)
    with pytest.raises(ValueError, match="the quantity of interest"):
        il.fit_likelihood(lambda d: -d["theta"], checkpoint=tmp_path / "fit.npz", **options)
    assert resumed.interval() == il.fit_likelihood("theta", **options).interval()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"var": "thetta"}, "Did you mean 'theta'"), ({"depth": -1}, "depth must be"), ({"sed": 1}, "'sed'")],
)
def test_bad_arguments_fail_before_sampling(arguments, message):
    model = normal_model(lambda rng, mean, size: pytest.fail("simulated"))
    with pytest.raises((ValueError, TypeError), match=message):
        il.fit_likelihood(**{"var": "theta", "model": model} | arguments)


def test_a_small_budget_is_warned_of_before_smc_spends_it():
    model = normal_model(lambda rng, mean, size: pytest.fail("simulated"), epsilon=0.3)
    with pytest.raises(
        il.IntLikWarning, match='sampler="emulator"'
    ):  # the tests turn our warnings into errors
        il.fit_likelihood("theta", model=model, max_simulations=3000, **QUIET)


def test_a_stopped_run_with_one_heavy_draw_keeps_its_curve(monkeypatch):
    def lopsided(*arguments, smc=SamplingCall.smc, **options):
        population = smc(*arguments, **options)
        weights = population.particles.log_weight
        weights[0] = special.logsumexp(weights) - 1  # over a quarter of the whole
        return population

    monkeypatch.setattr(SamplingCall, "smc", lopsided)
    options = {"tolerance": 1e-4, "max_simulations": 3000, **QUIET}
    curve, messages = said(il.fit_likelihood, "theta", model=normal_model(), **options)
    assert curve.effective_draws < 40
    assert any("rough" in message for message in messages)


def test_ladder_gives_each_tolerance_its_own_curve():
    model = normal_model(sigma=10)
    trace = il.sample_smc_abc(5000, tolerance=3, model=model, **QUIET)
    ladder = il.compare_tolerances(trace, "theta", [3, 2, 1], model=model)
    for tolerance, curve in ladder.curves.items():
        assert curve_z(curve, lambda t, cut=tolerance: np.log(within(1, t, cut)), np.linspace(-1, 3, 20)) < Z
    assert ladder.settled is False
    assert ladder.table["effective_draws"].is_monotonic_decreasing
    ax = plt.subplots()[1]
    assert ladder.plot(ax=ax) is ax
    with pytest.raises(ValueError, match="run's own, 3"):
        il.compare_tolerances(trace, "theta", [4], model=model)


@pytest.mark.slow
def test_ladder_settles_at_a_small_tolerance_and_cannot_tell_from_few_draws():
    with poisson_model():
        assert il.compare_tolerances(il.sample_smc_abc(4000, tolerance=0.2, **QUIET), "ratio").settled is True
        assert il.compare_tolerances(il.sample_smc_abc(100, tolerance=0.2, **QUIET), "ratio").settled is None
