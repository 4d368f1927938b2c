"""From traces and models to curves: targets, denominators, Potentials."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_intlik as il
from pymc_intlik._utils.versions import make_trace
from pymc_intlik.model.bounds import bounds_of
from tests.harness import QUIET, Z, curve_z, normal, normal_model

N = 4000
rng = np.random.default_rng


def trace_of(prior=None, coords=None, **draws):
    def dataset(arrays):
        variables = {k: (("chain", "draw", *["term"] * (v.ndim - 1)), v[None]) for k, v in arrays.items()}
        return xr.Dataset(variables, coords)

    return make_trace({"posterior": dataset(draws)} | ({"prior": dataset(prior)} if prior else {}))


def bell(centre, sd):
    return lambda x: -0.5 * ((x - centre) / sd) ** 2


def posterior(prior_sd, centre, sd, size=N, seed=0):
    """Exact draws for a centred normal prior and a normal likelihood."""
    variance = 1 / (1 / prior_sd**2 + 1 / np.square(sd))
    return rng(seed).normal(variance * centre / np.square(sd), np.sqrt(variance), size)


@pytest.fixture(scope="module")
def regression():
    coords = {"term": ["intercept", "latitude"]}
    with pm.Model(coords=coords) as model:
        pm.Normal("beta", 0, 2, dims="term")
        pm.Flat("unrelated")
    return model, trace_of(coords=coords, beta=posterior(2, np.array([-1, 1]), 0.5, (N, 2)))


@pytest.mark.parametrize(
    "var", ["beta[1]", "beta[latitude]", "beta[-1]", lambda d: d.beta.sel(term="latitude")]
)
def test_elements_and_functions(regression, var):
    model, trace = regression
    curve, grid = il.integrated_likelihood(trace, var, model=model), np.linspace(0.1, 1.9, 20)
    assert curve_z(curve, bell(1, 0.5), grid) < Z
    assert curve_z(curve, bell(0.8, 0.5), grid) > Z


def test_function_of_several_elements(regression):
    model, trace = regression
    curve = il.integrated_likelihood(trace, lambda d: d["beta"][..., 1] - d["beta"][..., 0], model=model)
    assert curve_z(curve, bell(2, 0.5**0.5), np.linspace(0.8, 3.2, 20)) < Z


@pytest.mark.slow
@pytest.mark.parametrize("second", ["beta[1]", lambda d: d["beta"][..., 1]])
def test_two_quantities_give_a_surface(regression, second):
    model, trace = regression
    surface = il.integrated_likelihood(trace, ["beta[0]", second], model=model)
    assert abs(surface.log_likelihood(-0.5, 1.5) + 1) < Z * surface.standard_error(-0.5, 1.5)


@pytest.mark.parametrize(
    ("var", "message"),
    [
        ("betta", "no variable 'betta'.*Did you mean 'beta'"),
        ("beta", r"shape \(2,\).*beta\[intercept\]"),
        ("beta[depth]", "no element 'depth'.*latitude"),
        (lambda d: d["beta"], "one number per draw"),
        (lambda d: d["gamma"], r"gamma.*\['beta'\]"),
        (["beta[0]"] * 3, "at most 2"),
    ],
)
def test_bad_targets(regression, var, message):
    with pytest.raises(ValueError, match=message):
        il.integrated_likelihood(regression[1], var, model=regression[0])


def test_prior_comes_from_the_argument_then_the_model_then_the_trace():
    draws, grid = posterior(1, 0.5, 0.5), np.linspace(-0.3, 1.2, 20)
    right, wrong = rng(1).normal(0, 1, 50_000), rng(1).normal(1, 1, 50_000)
    curves = [
        il.integrated_likelihood(trace_of(theta=draws), "theta", prior=right, model=normal_model(sigma=0.5)),
        il.integrated_likelihood(
            trace_of(theta=draws), "theta", prior=trace_of({"theta": right}, theta=draws)
        ),
        il.integrated_likelihood(trace_of(theta=draws), "theta", prior=stats.norm()),
        il.integrated_likelihood(
            trace_of({"theta": wrong}, theta=draws), "theta", model=normal_model(sigma=1)
        ),
        il.integrated_likelihood(trace_of({"theta": right}, theta=draws), "theta"),
    ]
    assert max(curve_z(curve, bell(0.5, 0.5), grid) for curve in curves) < Z
    with pytest.raises(ValueError, match="Pass model="):
        il.integrated_likelihood(trace_of(theta=draws), "theta")


@pytest.mark.parametrize(("width", "centre", "sd"), [(1e3, 5, 1), (1e7, 5, 1), (1, 6, 0.1)])
def test_deterministic_gets_prior_draws_where_forward_draws_are_rare(width, centre, sd):
    with pm.Model():
        pm.Deterministic("total", pm.Normal("parts", 0, width / np.sqrt(3), shape=3).sum())
        curve = il.integrated_likelihood(trace_of(total=posterior(width, centre, sd)), "total")
    assert curve_z(curve, bell(centre, sd), centre + sd * np.linspace(-1.8, 1.3, 20)) < Z
    assert curve.standard_error(centre - 1.5 * sd) < 0.15


def test_few_prior_draws_and_no_model_warn():
    trace = trace_of({"theta": rng(1).normal(0, 10, 500)}, theta=posterior(10, 1, 1))
    with pytest.warns(il.IntLikWarning, match="prior"):
        il.integrated_likelihood(trace, "theta")


def test_hierarchical_and_ordered_marginals():
    with pm.Model() as model:
        pm.Normal("child", pm.Normal("parent"), 1)
        pm.Normal("pair", shape=2, transform=pm.distributions.transforms.ordered)
    child = il.integrated_likelihood(trace_of(child=posterior(2**0.5, 1, 0.5)), "child", model=model)
    assert curve_z(child, bell(1, 0.5), np.linspace(0.1, 1.8, 20)) < Z
    pairs = np.sort(rng(0).normal(size=(15_000, 2)))
    pairs = pairs[np.log(rng(1).random(len(pairs))) < bell(0.5, 0.4)(pairs[:, 1])]
    upper = il.integrated_likelihood(trace_of(pair=pairs), "pair[1]", model=model)
    assert curve_z(upper, bell(0.5, 0.4), np.linspace(-0.2, 1.2, 20)) < Z


@pytest.mark.parametrize("through", ["itself", "another variable"])
def test_potentials_must_be_placed_where_they_matter(through):
    with pm.Model() as model:
        a, b, c = pm.Normal("a"), pm.Normal("b", 0, 0.5), pm.Normal("c")
        # Either way, the Potential multiplies the marginal of a by bell(0.5, 1).
        pm.Potential("pull", bell(0.5, 1)(a) if through == "itself" else bell(0.5, 0.75**0.5)(a + b))
        pm.Potential("aside", -(c**2))
    trace, grid = trace_of(a=rng(0).normal(2.5 / 6, 6**-0.5, N)), np.linspace(-0.3, 1.2, 20)
    with pytest.raises(ValueError, match=r"Potentials \['pull'\].*potentials="):
        il.integrated_likelihood(trace, "a", model=model)
    as_prior = il.integrated_likelihood(trace, "a", model=model, potentials={"pull": "prior"})
    as_data = il.integrated_likelihood(trace, "a", model=model, potentials="likelihood")
    assert curve_z(as_prior, bell(0.5, 0.5), grid) < Z
    assert curve_z(as_data, bell(0.5, 5**-0.5), grid) < Z
    with pytest.warns(il.IntLikWarning, match="sample_prior_predictive ignores"):
        il.integrated_likelihood(trace, "a", model=model, prior=trace_of(a=rng(1).normal(size=50_000)))
    with pytest.raises(ValueError, match=r"names \['push'\]"):
        il.integrated_likelihood(trace, "a", model=model, potentials={"push": "prior"})


@pytest.mark.parametrize("var", ["p", "same"])
def test_peak_on_a_bound_read_from_the_model(var):
    with pm.Model():
        pm.Deterministic("same", pm.math.sqrt(pm.Uniform("p") ** 2))
        draws = rng(0).beta(1, 21, N)
        curve = il.integrated_likelihood(trace_of(p=draws, same=draws), var)
    assert curve.mle == curve.interval()[0] == 0
    assert curve_z(curve, lambda p: 20 * np.log1p(-p), np.linspace(0, 0.09, 20)) < Z


def test_bounds_by_interval_arithmetic():
    with pm.Model() as model:
        rate, free, box = pm.Gamma("rate", 1, 1), pm.Normal("free"), pm.Uniform("box", [0, -3], [1, 2])
    assert bounds_of(model, box, (0,)) == (0, 1)
    assert bounds_of(model, rate / (2 * rate)) == bounds_of(model, free**2) == (0, np.inf)
    assert bounds_of(model, 1 - 3 * pm.math.sigmoid(free)) == (-2, 1)
    assert bounds_of(model, rate / free) == bounds_of(model, pm.math.sin(free)) == (-np.inf, np.inf)


def test_integer_quantity():
    with pm.Model():
        pm.DiscreteUniform("n", 0, 40)
        mass = stats.binom.pmf(5, np.arange(41), 0.5)
        curve = il.integrated_likelihood(trace_of(n=rng(0).choice(41, N, p=mass / mass.sum())), "n")
    assert curve_z(curve, lambda n: stats.binom.logpmf(5, n, 0.5), np.arange(6, 17)) < Z
    assert np.isnan(curve.log_likelihood(9.5))


def test_improper_and_changed_priors_are_refused():
    with pm.Model():
        pm.Deterministic("square", pm.Flat("theta") ** 2)
        with pytest.raises(ValueError, match="'theta' has an improper prior"):
            il.integrated_likelihood(trace_of(square=posterior(1, 0, 1) ** 2), "square")
    with pm.Model():
        pm.Simulator("y", il.batched(normal), pm.Normal("theta", 0, pm.Data("width", 5.0)), observed=[0.0])
        trace = il.sample_smc_abc(200, **QUIET)
        pm.set_data({"width": 1.0})
        with pytest.raises(ValueError, match="'width', which has changed"):
            il.integrated_likelihood(trace, "theta")


def test_trace_is_refused_with_another_model_or_without_its_other_groups():
    trace = il.sample_smc_abc(200, model=normal_model(sigma=5), **QUIET)
    with pytest.raises(ValueError, match=r"another prior for \['theta'\]"):
        il.integrated_likelihood(trace, "theta", model=normal_model(sigma=2))
    with pytest.raises(TypeError, match="whole trace"):
        il.integrated_likelihood(trace.posterior, "theta", model=normal_model(sigma=5))
    curve = il.IntegratedLikelihood.from_function(lambda x: -(x**2), (-3, 3))
    with pytest.raises(TypeError, match="a curve keeps no draws"):
        il.check_prior_sensitivity(curve, "theta", model=normal_model())


def test_two_draws_per_chain_are_one_quantity():
    trace = make_trace(
        {"posterior": xr.Dataset({"theta": (("chain", "draw"), posterior(2, 1, 0.5, (2000, 2)))})}
    )
    curve = il.integrated_likelihood(trace, "theta", model=normal_model())
    assert curve_z(curve, bell(1, 0.5), np.linspace(0.1, 1.8, 20)) < Z


@pytest.mark.parametrize("sampler", [pm.sample, pm.sample_smc])
def test_traces_of_pymc(sampler):
    with pm.Model():
        pm.Normal("y", pm.Normal("theta", 0, 2), 0.5, observed=1.0)
        curve = il.integrated_likelihood(sampler(1000, chains=2, cores=1, **QUIET), "theta")
    assert curve_z(curve, bell(1, 0.5), np.linspace(0.1, 1.8, 20)) < Z
