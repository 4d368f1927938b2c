"""Models that are easy to misread give PyMC's own answer, or an early error that names the variable."""

import random
import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.sparse
import pytensor.tensor as pt
import pytest
from pymc.distributions import transforms
from scipy import sparse, special, stats

import pymc_intlik as il
from pymc_intlik.model.bounds import bounds_of
from pymc_intlik.vectorize import rules
from tests.harness import (
    LINE,
    QUIET,
    SAMPLERS,
    SMALL,
    Case,
    Z,
    curve_z,
    normal,
    normal_model,
    pdf,
    within,
    worst_z,
    z_score,
)

every_function = pytest.mark.parametrize("sample", SMALL.values(), ids=SMALL)
smc = SMALL["smc"]


def assert_posterior(trace, density):
    assert worst_z(trace, Case(None, None, density, LINE)) < Z


def vector_model(**options):
    with pm.Model() as model:
        pm.Simulator("y", il.batched(normal), pm.Normal("theta", 0, 2), observed=[0.0, 1.0, 5.0], **options)
    return model


def distances_at(value, **options):
    """The distance that a sampler reports for a simulator that always returns `value`."""
    with pm.Model():
        theta = pm.Normal("theta")
        simulator = il.batched(lambda rng, theta, size: np.array(value) + 0 * rng.random(size))
        pm.Simulator("y", simulator, theta, observed=[0.0, 1.0, 5.0], **options)
        return il.pilot_run(50, **QUIET).distances


def test_numpy_functions_that_pymc_takes_for_symbolic_keep_their_meaning():
    norm = distances_at([3.0, 5.0, 5.0], distance=lambda e, o, s: -np.linalg.norm(o - s) / e)
    median = distances_at([3.0, 9.0, 4.0], sum_stat=lambda x: np.percentile(x, 50))
    np.testing.assert_allclose(norm, 5)
    np.testing.assert_allclose(median, 3)


def test_a_logit_beyond_double_precision_does_not_cut_the_posterior():
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, 2)
        pm.Simulator("y", il.batched(normal), 10 * theta, observed=[22.0])
        pm.Bernoulli(
            "z", logit_p=theta * np.array([20, 0.0]), observed=[0, 1]
        )  # 1 - sigmoid is 0 from theta = 1.84 on
    assert_posterior(
        smc(model, 0.5), lambda t: pdf(t, 0, 2) * within(22, 10 * t, 0.5) * special.expit(-20 * t)
    )


def test_a_mixture_keeps_its_density_at_an_outlier():
    with normal_model() as model:
        pm.NormalMixture(
            "z", [0.5, 0.5], pt.stack([model["theta"], -model["theta"]]), [25, 24], observed=1000.0
        )
    term = np.logaddexp(stats.norm.logpdf(1000, LINE, 25), stats.norm.logpdf(1000, -LINE, 24))
    assert_posterior(smc(model, 0.5), lambda t: pdf(t, 0, 2) * within(1, t, 0.5) * np.exp(term - term.max()))


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("kind", ["mixture", "custom"])
def test_a_rare_point_mass_keeps_its_weight(shape, kind):
    spike = np.array([0, 0.005]) if shape else np.array(0.005)

    def draw(rng, size):
        return np.where(rng.random(size) < spike, 0, rng.normal(0, 100, size))

    with pm.Model() as model:
        if kind == "mixture":
            parts = [pm.DiracDelta.dist(0.0), pm.Normal.dist(0, 100)]
            b = pm.Mixture("b", np.stack([spike, 1 - spike], -1), parts, shape=shape)
        else:
            b = pm.CustomDist(
                "b", random=draw, logp=lambda x: pm.logp(pm.Normal.dist(0, 100), x), shape=shape
            )
        pm.Simulator("y", il.batched(normal), b[1] if shape else b, epsilon=0.3, observed=[0.5])
    trace = il.sample_smc_abc(250, model=model, **QUIET)
    at_zero = 0.005 * pdf(0.5, 0, np.hypot(1, 0.3))
    exact = at_zero / (at_zero + 0.995 * pdf(0.5, 0, np.hypot(100, 1.044)))
    assert exact == pytest.approx(0.300, abs=1e-3)
    assert abs(z_score(1.0 * (trace.posterior["b"].values.reshape(2, 250, -1)[..., -1] == 0), exact)) < Z


def test_any_transform_but_the_default_is_a_constraint_on_the_parents():
    with pm.Model() as model:
        a = pm.Uniform("a", 0, 5)
        pm.Gumbel("child", a - 3, 1, transform=transforms.log, initval=1.0)
        pm.Simulator("y", il.batched(normal), a, observed=[1.5])
    trace = il.sample_smc_abc(3000, tolerance=0.2, model=model, **QUIET)
    curve = il.integrated_likelihood(trace, "a", model=model, bounds=(0, 5))
    assert curve_z(curve, lambda a: np.log(within(1.5, a, 0.2)), np.linspace(0.8, 3.4, 14)) < Z


@every_function
def test_a_circular_transform_keeps_one_turn(sample):
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, 3, transform=transforms.circular)
        pm.Simulator("y", il.batched(normal), theta, observed=[3.0])
    # Chains linger in the tail by the edge, so a short run is often worth too few draws to test.
    trace = (SAMPLERS["mcmc"] if sample is SMALL["mcmc"] else sample)(model, 0.5)
    assert np.abs(trace.posterior["theta"]).max() <= np.pi
    assert_posterior(trace, lambda t: pdf(t, 0, 3) * within(3, t, 0.5) * (np.abs(t) <= np.pi))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("style", ["size", "fixed", "batched", "matrix"])
def test_a_series_with_gaps_is_simulated_whole(style):
    times = np.arange(12.0).reshape((6, 2) if style == "matrix" else 12)
    data = np.where(np.isin(times, [1, 4, 5]), np.nan, 2 * times)
    simulators = {
        "size": lambda rng, slope, size: rng.normal(slope * np.arange(size[0]), 1),
        "batched": il.batched(lambda rng, slope, size: rng.normal(slope * times, 1, size)),
    }
    simulator = simulators.get(style, lambda rng, slope, size: rng.normal(slope * times, 1))
    with pm.Model() as model:
        pm.Simulator("y", simulator, pm.Normal("theta", 0, 2), sum_stat="mean", observed=data)
    mean = times[~np.isnan(data)].mean()
    assert_posterior(smc(model, 0.3), lambda t: pdf(t, 0, 2) * within(2 * mean, t * mean, 0.3, 1 / 3))


def test_seeding_numpy_for_a_fixed_design_leaves_rng_alone():
    def simulator(rng, mean, size):
        np.random.seed(0)  # noqa: NPY002
        return rng.normal(mean + 0 * np.random.rand(), 1, size)  # noqa: NPY002

    assert_posterior(smc(normal_model(simulator), 0.5), lambda t: pdf(t, 0, 2) * within(1, t, 0.5))


def reseeded_globally(rng, mean, size):
    np.random.seed(0)  # noqa: NPY002
    return np.random.normal(mean, 1, size)  # noqa: NPY002


@pytest.mark.parametrize(
    "simulator", [reseeded_globally, lambda rng, mean, size: np.random.default_rng(0).normal(mean, 1, size)]
)
def test_noise_that_never_changes_is_reported(simulator):
    with pytest.warns(il.IntLikWarning, match="'y'.*noise never changes"):
        smc(normal_model(simulator), 0.5)


@pytest.mark.parametrize("on_error", ["raise", "reject"])
@pytest.mark.parametrize("chance", [0.3, 1e-3])
def test_random_failures_of_a_batch_are_never_hidden(on_error, chance):
    def simulator(rng, mean, size):
        if np.any((mean > 0) & (rng.random(mean.shape) < chance)):
            raise ArithmeticError("bad luck")
        return rng.normal(mean, 1, size)

    with pytest.raises(il.SimulationError, match=r"'y' raised ArithmeticError: bad luck"):
        SMALL["rejection"](normal_model(il.batched(simulator), 0.0, 3.0), 0.1, on_error=on_error)


def test_a_step_refuses_data_that_changed_after_it_was_made():
    with pm.Model():
        pm.Simulator("y", normal, pm.Normal("theta", 0, 2), observed=pm.Data("seen", [1.0]))
        step = il.ABCMetropolis(tolerance=0.5)
        pm.set_data({"seen": [-3.0]})
        with pytest.raises(ValueError, match=r"'seen'.*after pm.set_data"):
            pm.sample(5, tune=0, chains=1, step=step, **QUIET)


def test_a_minibatch_is_refused():
    with pm.Model() as model:
        theta = pm.Normal("theta")
        pm.Simulator("y", normal, theta, observed=[1.0])
        pm.Normal("z", theta, observed=pm.Minibatch(np.arange(50.0), batch_size=5), total_size=50)
    with pytest.raises(ValueError, match=r"'z'.*Minibatch"):
        smc(model, 0.5)


def test_an_axis_of_the_signature_is_not_stripped():
    shapes = set()

    def simulator(rng, theta, size):
        shapes.add(np.shape(theta))
        return rng.normal(np.sum(theta), 1, size)

    with pm.Model() as model:
        pm.Simulator(
            "y", simulator, pm.Normal("theta", shape=2)[None, :], signature="(a,b)->()", observed=1.0
        )
    smc(model, 0.5)
    assert shapes == {(1, 2)}


@every_function
def test_a_simulator_written_for_pymcs_padding_runs(sample):
    model = normal_model(lambda rng, mean, size: rng.normal(mean[0], 1, size))
    assert_posterior(sample(model, 0.5), lambda t: pdf(t, 0, 2) * within(1, t, 0.5))


def test_an_array_that_reads_two_ways_is_passed_as_pymc_would():
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, 2)
        simulator = lambda rng, both, size: rng.normal(both[0], 1, size)  # noqa: E731
        pm.Simulator("y", simulator, pt.stack([theta, 3 * theta]), sum_stat="mean", observed=np.ones((2, 2)))
    with pytest.warns(il.IntLikWarning, match="passed as PyMC would"):
        trace = smc(model, 0.5)
    assert_posterior(trace, lambda t: pdf(t, 0, 2) * within(1, 2 * t, 0.5, 0.5))


@pytest.mark.parametrize(
    "distance",
    [
        lambda e, o, s: np.sqrt(np.sum((o - s) ** 2)),
        lambda e, o, s: abs(o - s) / e,
        lambda e, o, s: 1 - pt.exp(-((o - s) ** 2)),
        lambda e, o, s: s - o,
    ],
)
def test_a_distance_that_grows_away_from_the_data_is_refused(distance):
    with pytest.raises(ValueError, match=r"'y'.*highest at a perfect match"):
        smc(vector_model(distance=distance), None)


def test_a_wrong_rule_is_replaced_by_pytensors_evaluation(monkeypatch):
    monkeypatch.setitem(rules._SCALAR_OPS, "Sin", np.cos)
    with normal_model() as model:
        pm.Deterministic("wave", pt.sin(model["theta"]))
        pm.Potential("pull", 2 * pt.sin(model["theta"]))
    trace = smc(model, 0.5)
    np.testing.assert_allclose(trace.posterior["wave"], np.sin(trace.posterior["theta"]))
    assert_posterior(trace, lambda t: pdf(t, 0, 2) * within(1, t, 0.5) * np.exp(2 * np.sin(t)))


def test_a_rule_that_is_wrong_only_at_the_posterior_is_caught_there(monkeypatch):
    monkeypatch.setitem(rules._SCALAR_OPS, "Sin", lambda x: np.sin(x) + (x > 7))
    with normal_model(observed=9.0) as model:
        pm.Potential("pull", pt.sin(model["theta"]))
    with pytest.raises(RuntimeError, match=r"final draws.*'pull'"):
        smc(model, 0.5)


def test_narrow_integers_wrap_as_in_pytensor():
    with normal_model() as model:
        pm.Deterministic("wrapped", (50 * model["theta"]).astype("int8") * np.int8(2))
    posterior = smc(model, 0.5).posterior
    expected = (50 * posterior["theta"].values).astype("int64").astype("int8") * np.int8(2)
    np.testing.assert_array_equal(posterior["wrapped"], expected)


def with_dims_vector(theta):
    import pymc.dims as pmd

    pmd.Normal("extra", 0, 1, dims=("site",))


ADJACENT = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
ORDINARY_THINGS = {
    "pymc.dims": with_dims_vector,
    "logp only": lambda theta: pm.CustomDist("extra", logp=lambda x: -(x**2), dims="site"),
    "CAR": lambda theta: pm.CAR("extra", np.zeros(3), ADJACENT, 0.5, 1.0),
    "sparse": lambda theta: pm.Deterministic(
        "extra", pytensor.sparse.dot(sparse.csr_matrix(1.0 * ADJACENT), pt.ones((3, 1)) * theta)
    ),
    "gaps": lambda theta: pm.MvNormal("extra", np.zeros(3), np.eye(3), observed=[0.0, np.nan, 1.0]),
    "ordered": lambda theta: pm.TruncatedNormal(
        "extra", 0, 1, upper=1, dims="site", transform=transforms.ordered, initval=[0.5, 0, -1]
    ),
    "vague parent": lambda theta: pm.StudentT("extra", pm.Gamma("nu", 0.001, 0.001)),
    "noise": lambda theta: pm.Deterministic("extra", theta + pm.Normal.dist()),
}


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning", "ignore:.*pymc.dims.*")
@pytest.mark.parametrize("name", ORDINARY_THINGS)
def test_an_unrelated_variable_works_or_is_refused_by_name_before_sampling(name):
    calls = []

    def simulator(rng, mean, size):
        calls.append(1)
        return rng.normal(mean, 1, size)

    with normal_model(simulator) as model:
        model.add_coord("site", range(3))
        ORDINARY_THINGS[name](model["theta"])
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*of 'extra' overflow")
            trace = smc(model, 0.5)
    except ValueError as error:
        assert "'extra" in str(error) and not calls
        trace = smc(normal_model(), 0.5)
    assert_posterior(trace, lambda t: pdf(t, 0, 2) * within(1, t, 0.5))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is open")  # so few draws may not close it
        curve = il.integrated_likelihood(trace, "theta", model=model)
    assert curve_z(curve, lambda t: np.log(within(1, t, 0.5)), np.linspace(0, 2, 5)) < Z


def test_a_truncated_quantity_has_its_own_bounds():
    with pm.Model() as model:
        x = pm.Uniform("x", 0.5, 6.5)
        pm.Deterministic("whole", x.astype(int))
        pm.Simulator("y", il.batched(normal), x, observed=[2.0])
    curve = il.integrated_likelihood(
        il.sample_smc_abc(tolerance=0.1, model=model, **QUIET), "whole", model=model
    )
    assert curve.mle in (1, 2) and curve.interval()[0] == 0


def test_a_long_loop_is_stabilised_at_every_step():
    with normal_model() as model:
        x = 1000 + model["theta"]
        for _ in range(100):
            x = pt.log(1 + pt.exp(x)) + 1
        pm.Deterministic("end", x)
    posterior = smc(model, 0.5).posterior
    np.testing.assert_allclose(posterior["end"], posterior["theta"] + 1100)


def test_a_loop_of_a_thousand_steps():
    with pm.Model() as model:
        theta = pm.Uniform("theta", 0, 0.02)
        x = 0.1
        for _ in range(1000):
            x = x + theta * x * (1 - x)
        end = pm.Deterministic("end", x)
        pm.Simulator("y", il.batched(normal), 1000 * theta, observed=[3.0])
    low, high = bounds_of(model, end)
    posterior, x = smc(model, 0.5).posterior, 0.1
    for _ in range(1000):
        x = x + posterior["theta"].values * x * (1 - x)
    np.testing.assert_allclose(posterior["end"], x, rtol=1e-6)
    assert low <= x.min() and x.max() <= high


@pytest.mark.parametrize(
    ("labels", "element"),
    [
        (pd.MultiIndex.from_product([["a"], [1, 2]]), "z[a, 2]"),
        (pd.MultiIndex.from_product([["a"], [1, 2]]), "z[('a', 2)]"),
        (pd.date_range("2024-01-01", periods=2), "z[2024-01-02]"),
        (pd.date_range("2024-01-01", periods=2).date, "z[2024-01-02]"),
        (pd.date_range("2024-01-01", periods=2, tz="UTC"), "z[1]"),
    ],
)
def test_tuples_and_dates_as_labels_survive_a_file(labels, element, tmp_path):
    with pm.Model(coords={"when": labels}) as model:
        z = pm.Normal("z", 0, [1, 5], dims="when")
        pm.Simulator("y", il.batched(normal), z[1], observed=[3.0])
    il.sample_smc_abc(tolerance=0.3, model=model, **QUIET).to_netcdf(str(tmp_path / "trace.nc"))
    curve = il.integrated_likelihood(az.from_netcdf(tmp_path / "trace.nc"), element, model=model)
    assert curve_z(curve, lambda z: np.log(within(3, z, 0.3)), np.linspace(1.2, 4.8, 10)) < Z


def under_numba():
    import numba

    draw = numba.njit(lambda mean: np.random.normal(mean, 1.0))  # noqa: NPY002
    return lambda rng, mean, size: np.array([draw(float(mean))])


@pytest.mark.parametrize("make", [lambda: lambda rng, mean, size: [random.gauss(mean, 1)], under_numba])
def test_other_global_generators_repeat_with_the_seed(make):
    model, before = normal_model(make()), random.getstate()
    first, second = smc(model, 0.5), smc(model, 0.5)
    np.testing.assert_array_equal(first.posterior["theta"], second.posterior["theta"])
    assert random.getstate() == before
    assert_posterior(first, lambda t: pdf(t, 0, 2) * within(1, t, 0.5))


def test_a_generator_that_no_seed_reaches_is_reported():
    with pytest.warns(il.IntLikWarning, match="'y'.*will not make this run repeat"):
        smc(normal_model(lambda rng, mean, size: np.random.default_rng().normal(mean, 1, size)), 0.5)
