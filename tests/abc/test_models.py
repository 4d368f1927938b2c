"""Models and simulators as users write them, in every sampler."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import integrate, stats

import pymc_intlik as il
from tests.harness import QUIET, SAMPLERS, SMALL, Z, by_step, normal, normal_model, poisson, z_score

EVERY = SMALL | {"step": by_step(il.ABCMetropolis, 1500)}
every_sampler = pytest.mark.parametrize("sample", EVERY.values(), ids=EVERY)
every_function = pytest.mark.parametrize("sample", SMALL.values(), ids=SMALL)


def draws(trace, name="theta"):
    return trace.posterior[name].values


@pytest.mark.slow
@every_sampler
def test_ode_gets_scalars_and_may_ignore_size(sample):
    times = np.linspace(0, 1, 100)

    def decay(rng, rate, size=None):
        if np.ndim(rate):  # PyMC itself pads the scalar when pm.sample checks its starting point
            assert sample is EVERY["step"]
            rate = rate.item()
        return integrate.odeint(lambda x, t: [-rate * x[0], rate * x[0]], [1, 0], times, rtol=1e-4)

    with pm.Model() as model:
        pm.Simulator("y", decay, pm.Uniform("theta", 0.5, 1.5), observed=decay(None, 1.0))
    assert np.abs(draws(sample(model, 0.7)) - 1).max() < 0.2


@every_sampler
@pytest.mark.parametrize(
    "simulator", [lambda mean: mean, lambda rng, mean: mean, lambda rng, mean, sd=1, size=None: mean]
)
def test_wrong_signature_shows_the_right_one(sample, simulator):
    with pytest.raises(TypeError, match=r"'y'.*\(rng, theta, size\)"):
        sample(normal_model(simulator), 1)


@every_sampler
@pytest.mark.parametrize("sum_stat", ["identity", "sort", lambda x: np.asarray(x, float)[:]])
def test_mismatched_summaries_name_both_shapes(sample, sum_stat):
    with pm.Model() as model:
        column = lambda rng, mean, size: rng.normal(mean, 1, (5, 1))  # noqa: E731
        pm.Simulator("y", column, pm.Normal("theta"), sum_stat=sum_stat, observed=np.zeros(5))
    with pytest.raises(ValueError, match=r"'y'.*\(5,\).*\(5, 1\)"):
        sample(model, 1)


@every_function
@pytest.mark.parametrize("count", [lambda x: np.array([len(x)]), lambda x: x.shape[0] * 1.0])
def test_output_of_variable_length(sample, count):
    with pm.Model() as model:
        events = lambda rng, rate, size: rng.random(rng.poisson(rate))  # noqa: E731
        pm.Simulator("y", events, pm.Gamma("theta", 2, 1), sum_stat=count, observed=np.full(3, 0.5))
    assert abs(z_score(draws(sample(model, 0)), 5 / 2)) < Z


@every_sampler
@pytest.mark.slow
def test_priors_keep_their_shapes_dims_and_types(sample):
    with pm.Model(coords={"kind": ["a", "b", "c"]}) as model:
        share = pm.Dirichlet("share", np.ones(3), dims="kind")
        one = pm.Normal("one", shape=1)
        cut = pm.Truncated("cut", pm.Exponential.dist(1), lower=1, upper=2)
        pm.Normal("child", one, cut, dims="kind")
        pm.DiscreteUniform("count", 1, 4)
        pm.Deterministic("odds", share / (1 - share), dims="kind")
        tally = lambda rng, p, size: rng.multinomial(4, p)  # noqa: E731
        pm.Simulator("y", tally, share, observed=[3, 1, 0], dims="kind")
    trace = SAMPLERS["mcmc"](model, 0) if sample is SMALL["mcmc"] else sample(model, 0)  # which moves seldom
    assert trace.posterior["odds"].dims == trace.posterior["share"].dims == ("chain", "draw", "kind")
    assert list(trace.posterior["kind"].values) == ["a", "b", "c"]
    assert draws(trace, "one").shape[2:] == (1,)
    assert draws(trace, "count").dtype.kind == "i"
    expected = {"share": 4 / 7, "cut": stats.truncexpon(1, loc=1).mean(), "count": 2.5, "child": 0}
    for name, mean in expected.items():
        values = draws(trace, name)
        assert abs(z_score(values.reshape(*values.shape[:2], -1)[..., 0], mean)) < Z


@every_function
@pytest.mark.parametrize(
    ("dtype", "base"), [("uint8", 3), ("uint32", 3_000_000_000), ("float64", 3_000_000_000)]
)
def test_integer_data_give_true_distances(sample, dtype, base):
    with pm.Model() as model:
        shifted = lambda rng, k, size: np.array([base + int(k), base], dtype=dtype)  # noqa: E731
        data = np.array([base + 1, base], dtype=dtype)
        pm.Simulator("y", shifted, pm.DiscreteUniform("theta", -3, 5), sum_stat="mean", observed=data)
    trace = sample(model, 1)
    np.testing.assert_allclose(trace.sample_stats["distance"], np.abs(draws(trace) - 1) / 2)
    assert set(draws(trace).ravel()) == {-1, 0, 1, 2, 3}


def test_int64_counts_that_pymc_wraps_are_read_back():
    with pm.Model() as model:
        pm.Simulator(
            "y", poisson, pm.Uniform("theta", 2.9e9, 3.1e9), epsilon=1e5, observed=np.array([3 * 10**9])
        )
    with pytest.warns(il.IntLikWarning, match=r"'y'.*read back as 3000000000"):
        assert abs(z_score(draws(SMALL["smc"](model, 1)), 3e9)) < Z


@every_function
@pytest.mark.parametrize("wrap", [list, pd.Series, xr.DataArray])
def test_each_run_uses_and_stores_its_own_data(sample, wrap):
    with pm.Model() as model:
        x, y = pm.Data("x", wrap([1.0, 1.0])), pm.Data("data", wrap([2.0, 2.0]))
        pm.Simulator("y", il.batched(normal), pm.Normal("theta", 0, 2) * x, epsilon=0.5, observed=y)
        first = sample(model, None)
        pm.set_data({"x": [2.0, 2.0, 2.0], "data": [-2.0, -2.0, -2.0]})
        second = sample(model, None)
    assert abs(z_score(draws(first), 3.2 / 1.85)) < Z
    assert abs(z_score(draws(second), -9.6 / 9.85)) < Z
    assert first.observed_data["y"].values.tolist() == [2, 2]
    assert second.constant_data["x"].values.tolist() == [2, 2, 2]


@pytest.mark.slow
@every_sampler
@pytest.mark.parametrize("how", ["potential", "ordered", "ordered with unequal means"])
def test_constraints_hold_and_are_weighed_right(sample, how):
    means = np.array([1.0, 0.0]) if "unequal" in how else 0.0
    with pm.Model() as model:
        if how == "potential":
            pair = pm.Normal("pair", shape=2, initval=[-1, 1])
            pm.Potential("order", pm.math.switch(pair[1] > pair[0], 0, -np.inf))
        else:
            pair = pm.Normal(
                "pair", means, shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1]
            )
        pm.Simulator("y", il.batched(normal), pair[1] - pair[0], observed=[1.0])
    gap = np.diff(draws(sample(model, None), "pair"))[..., 0]
    centre = 0.0 if "unequal" in how else 0.5
    assert gap.min() > 0
    assert abs(z_score(gap, stats.truncnorm(-centre, np.inf, centre).mean())) < Z


@pytest.mark.slow
@every_sampler
def test_simulator_never_leaves_the_support(sample):
    def trials(rng, p, n, size):
        assert 0 <= p <= 1 and 1 <= n <= 20
        return rng.binomial(n, p, size)

    with pm.Model() as model:
        p = pm.Uniform("theta", default_transform=None)
        pm.Simulator("y", trials, p, pm.DiscreteUniform("n", 1, 20), observed=[0, 0])
    n = np.arange(1, 21)
    assert abs(z_score(draws(sample(model, 0)), np.average(1 / (2 * n + 2), weights=1 / (2 * n + 1)))) < Z


def centred(rng, mean, size):
    x = rng.normal(mean, 1, size)
    return x - x.mean()


def shared_noise(rng, mean, size):
    return mean + rng.normal(size=size[-1])


def centred_parameter(rng, mean, size):
    return rng.normal(mean - 0.1 * mean.mean(), 1, size)


@every_sampler
@pytest.mark.parametrize("simulator", [centred, shared_noise, centred_parameter])
def test_batched_simulator_that_mixes_rows_is_refused(sample, simulator):
    with pytest.raises(ValueError, match="mixes the rows"):
        sample(normal_model(il.batched(simulator)), 1)


def test_batched_summary_that_mixes_rows_is_refused():
    with pytest.raises(ValueError, match=r"sum_stat of 'y'.*mixes the rows"):
        SMALL["smc"](normal_model(sum_stat=il.batched(lambda x: np.asarray(x, float) - np.mean(x))), 1)


@every_function
def test_functions_that_write_to_their_inputs_or_reuse_buffers_change_nothing(sample):
    buffer = np.empty(3)

    def careless(rng, means, weights, size):
        buffer[:] = rng.normal(means * weights)
        means.sort()
        weights *= 2
        return buffer

    def careless_summary(x):
        x = np.asarray(x, float)
        x.sort()
        x -= x.mean()
        return x

    def build(simulator, summary):
        with pm.Model() as model:
            theta = pm.Normal("theta", shape=3)
            pm.Simulator("y", simulator, theta, np.ones(3), sum_stat=summary, observed=[1.0, -1.0, 0.5])
        return sample(model, 1.0)

    careful = build(lambda rng, m, w, size: rng.normal(m * w), lambda x: careless_summary(np.array(x, float)))
    trace = build(careless, careless_summary)
    np.testing.assert_array_equal(draws(trace), draws(careful))
    assert trace.observed_data["y"].values.tolist() == [1, -1, 0.5]


def improper():
    with pm.Model() as model:
        pm.Simulator("y", normal, pm.Normal("theta", pm.Flat("level")), observed=[1.0])
    return model


def tractable():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("theta"), observed=[1.0])
    return model


@every_sampler
@pytest.mark.parametrize(
    ("model", "tolerance", "message"),
    [
        (improper, 1, "'level' has an improper prior.*proper one"),
        (tractable, 1, "no observed pm.Simulator.*pm.sample"),
        (lambda: normal_model(sum_stat=lambda x: np.array([np.nan])), 1, "summary of 'y'.*NaN"),
        (lambda: normal_model(epsilon=[1, 2]), 1, r"epsilon of 'y' has shape \(2,\)"),
        (normal_model, -1, "tolerance must be"),
        (normal_model, np.nan, "tolerance must be"),
        (normal_model, "best", "tolerance must be"),
    ],
)
def test_bad_models_get_an_early_error(sample, model, tolerance, message):
    with pytest.raises(ValueError, match=message):
        sample(model(), tolerance)


def test_missing_observations_are_named():
    with pytest.raises((ValueError, NotImplementedError), match="y"), pytest.warns(match="missing"):
        SMALL["smc"](normal_model(observed=np.nan), 1)


@every_function
def test_nearly_collinear_and_badly_scaled_parameters(sample):
    with pm.Model() as model:
        a = pm.Normal("a")
        b, c = pm.Normal("b", a, 1e-7), pm.Normal("c", 0, 1e12)
        pm.Simulator("y", il.batched(normal), pm.math.stack([a + b, c / 1e12]), observed=[1.0, 1.0])
    trace = sample(model, None)
    assert abs(z_score(draws(trace, "b"), 1 / 3)) < Z
    assert abs(z_score(draws(trace, "c") / 1e12, 1 / 3)) < Z


def test_smc_follows_a_ridge_made_by_the_data():
    with pm.Model():
        a, b, c = pm.Normal("a"), pm.Normal("b"), pm.Normal("c", 0, 1e12)
        means = pm.math.stack([1e7 * (a - b), c / 1e12])
        pm.Simulator("y", il.batched(normal), means, observed=[0.0, 0.0])
        trace = il.sample_smc_abc(1000, tolerance=1.0, **QUIET)
    assert abs(z_score(draws(trace, "a") ** 2, 0.5)) < Z


@pytest.mark.parametrize("name", ["rejection", "smc"])
def test_priors_with_no_density_are_drawn_forward(name):
    with pm.Model() as model:
        latent = pm.Simulator("latent", normal, pm.Normal("theta"))
        pm.Censored("floored", pm.Normal.dist(), lower=0, upper=None)
        pm.Simulator("y", normal, latent, observed=[2.0])
    trace = SMALL[name](model, None)
    assert abs(z_score(draws(trace), 0.5)) < Z
    assert abs(z_score(1.0 * (draws(trace, "floored") == 0), 0.5)) < Z
    with pytest.raises(ValueError, match=r"'latent'.*sample_smc_abc"):
        SMALL["mcmc"](model, None)
