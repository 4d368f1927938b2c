"""Reweighted curves against the exact ones under the other priors."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_intlik as il
from pymc_intlik._utils.versions import make_trace
from pymc_intlik.diagnostics import sensitivity
from pymc_intlik.model.reader import ModelReader
from pymc_intlik.problem.quantity import labelled
from tests.harness import QUIET, Z, curve_z, poisson_model

COUNTS, SHAPES, RATES = np.array([14, 7]), np.array([12.0, 3.0]), np.array([1.0, 0.5])


def trace_of(model, **draws):
    labels = ModelReader(model).labels
    draws |= {name: formula(draws)[0] for name, formula in labels.deterministics.items()}
    return make_trace(
        {"posterior": labelled({k: x[None] for k, x in draws.items()}, labels, ("chain", "draw"))}
    )


def two_rates():
    with pm.Model() as model:
        rates = [pm.Gamma(name, shape, rate) for name, shape, rate in zip("ab", SHAPES, RATES, strict=True)]
        pm.Deterministic("ratio", rates[0] / rates[1])
        pm.Poisson("y", pm.math.stack(rates), observed=COUNTS)
    a, b = np.random.default_rng(0).gamma(SHAPES + COUNTS, 1 / (RATES + 1), (20_000, 2)).T
    return il.check_prior_sensitivity(trace_of(model, a=a, b=b), "ratio", model=model)


def exact_ratio(powers):
    shape, (first, second) = powers @ SHAPES, powers * RATES

    def log_likelihood(r):
        total = (shape + COUNTS.sum()) * np.log((first + 1) * r + second + 1)
        return COUNTS[0] * np.log(r) + shape * np.log(first * r + second) - total

    return log_likelihood


def largest_z(result):
    found = []
    for (parameter, change), curve in result.curves.items():
        powers = np.where([parameter != "b", parameter != "a"], 2.0 if change == "narrower" else 0.5, 1)
        found.append(curve_z(curve, exact_ratio(powers), np.linspace(1.1, 4, 20)))
    return max(found)


@pytest.mark.slow
def test_a_ratio_under_unequal_informative_priors():
    result = two_rates()
    assert largest_z(result) < Z
    assert result.sensitive
    assert repr(result.parameter) in result.verdict
    assert len(result.plot().get_legend().texts) == 3


def test_harness_catches_reweighting_of_the_posterior_alone(monkeypatch):
    monkeypatch.setattr(sensitivity, "_prior_sample", lambda *_: [])
    assert largest_z(two_rates()) > Z


@pytest.mark.slow
def test_the_demo_passes():
    with poisson_model():
        result = il.check_prior_sensitivity(il.sample_smc_abc(tolerance=0.1, **QUIET), "ratio")
    assert result.sensitive is False


def shifted_mean(shifts):
    """The data say nothing of the shifts, so the curve is normal with their summed prior variance, plus 1."""
    with pm.Model() as model:
        psi, small = pm.Flat("psi"), pm.Normal("small", 0, 0.1)
        pm.Normal("y", psi + small + pm.Normal("large", 0, shifts**-0.5, shape=shifts).sum(), observed=0.0)
    rng = np.random.default_rng(0)
    draws = {"small": rng.normal(0, 0.1, 8000), "large": rng.normal(0, shifts**-0.5, (8000, shifts))}
    return model, trace_of(
        model, psi=rng.normal(size=8000) - draws["small"] - draws["large"].sum(axis=1), **draws
    )


def test_it_names_the_parameter_and_finds_the_shift_within_its_error():
    model, trace = shifted_mean(1)
    result = il.check_prior_sensitivity(trace, "psi", model=model)
    assert (result.sensitive, result.parameter) == (True, "large")
    assert (
        curve_z(result.curves["large", "narrower"], lambda x: -(x**2) / 3.02, np.linspace(-2.4, 2.4, 20)) < Z
    )


def test_it_says_when_the_weights_cannot_tell():
    model, trace = shifted_mean(80)
    result = il.check_prior_sensitivity(trace, "psi", model=model, parameters=["large"])
    assert result.sensitive is None
    assert "do not cover" in result.verdict


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": ["psi"]}, "no proper density"),
        ({"parameters": ["y"]}, "free variables"),
        ({"factor": 1}, "above 1"),
    ],
)
def test_bad_arguments(options, message):
    model, trace = shifted_mean(1)
    with pytest.raises(ValueError, match=message):
        il.check_prior_sensitivity(trace, "psi", model=model, **options)


def variance_component(effects):
    """Exact draws, as tau's posterior is known on a grid and the rest is normal given it."""
    y, rng, grid = (
        np.array([2.9, -1.8, 0.4, 4.1, -3.3, 1.2, -0.6, 2.2]),
        np.random.default_rng(0),
        np.arange(1, 3000) / 200,
    )
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 100), pm.HalfNormal("tau", 10)
        pm.Normal("y", mu + effects(tau, pm.Normal("z", shape=8)), observed=y)
    between, within = 1 + grid**2 + 8e4, 1 + grid**2
    logs = -(7 * np.log(within) + 8 * y.var() / within + np.log(between) + 8 * y.mean() ** 2 / between) / 2
    tau = rng.choice(grid, 8000, p=special.softmax(logs - grid**2 / 200)) + rng.uniform(-1, 1, 8000) / 400
    precision = 8 / (1 + tau**2) + 1e-4
    mu = rng.normal(y.sum() / (1 + tau**2) / precision, precision**-0.5)
    z = rng.normal((y - mu[:, None]) * (tau / (1 + tau**2))[:, None], (1 + tau[:, None] ** 2) ** -0.5)
    return model, trace_of(model, mu=mu, tau=tau, z=z)


def test_random_effects_are_left_alone_however_they_are_written():
    for effects in (lambda tau, z: tau * z, lambda tau, z: np.eye(8) @ z * tau):
        model, trace = variance_component(effects)
        result = il.check_prior_sensitivity(trace, "tau", model=model)
        assert (result.sensitive, result.random_effects) == (False, ("z",))
        assert result.table["shift"].max() < 0.01
        assert "['z'] were left alone" in result.verdict
    assert il.check_prior_sensitivity(trace, "tau", model=model, random_effects=[]).sensitive


def test_a_vector_that_matters_can_be_named_as_random_effects():
    model, trace = shifted_mean(3)
    assert "name it in random_effects" in il.check_prior_sensitivity(trace, "psi", model=model).verdict
    assert il.check_prior_sensitivity(trace, "psi", model=model, random_effects=["large"]).sensitive is False


@pytest.mark.parametrize("var", ["b[0]", "gap"])
def test_other_elements_of_the_quantitys_vector_do_not_blur_the_verdict(var):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 30))
    y = rng.normal(x @ rng.normal(size=30))
    with pm.Model() as model:
        b = pm.Normal("b", 0, 10, shape=30)
        pm.Deterministic("gap", b[0] - b[1])
        pm.Normal("y", x @ b, observed=y)
    covariance = np.linalg.inv(x.T @ x + np.eye(30) / 100)
    trace = trace_of(model, b=rng.multivariate_normal(covariance @ x.T @ y, covariance, 4000))
    assert il.check_prior_sensitivity(trace, var, model=model).sensitive is False
