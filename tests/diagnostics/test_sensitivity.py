"""Reweighted curves against the exact ones under the other priors."""

import numpy as np
import pymc as pm
import pytest

import pymc_intlik as il
from benchmarks.textbook import cases
from pymc_intlik._utils.versions import make_trace
from pymc_intlik.diagnostics import sensitivity
from pymc_intlik.model.latent import random_effects
from pymc_intlik.model.reader import ModelReader
from pymc_intlik.problem.labels import labelled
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


def test_random_effects_are_known_in_either_form():
    found = [random_effects(ModelReader(make().model)) for make in (cases.dyestuff, cases.dyestuff_centred)]
    assert found == [["z"], ["batches"]]
    assert random_effects(ModelReader(cases.sleep_slope_sd().model)) == ["z"]
    with pm.Model() as model:
        pm.Normal(
            "y", np.ones((3, 2)) @ pm.Normal("slopes", shape=2), pm.HalfNormal("sd"), observed=[1, 2, 3]
        )
    assert random_effects(ModelReader(model)) == []
    with pm.Model() as model:
        decay = pm.math.exp(-pm.HalfNormal("rate") * np.array([0.5, 2.0]))
        pm.Normal("y", pm.Normal("sizes", shape=2) * decay, observed=[1, 2])
    assert random_effects(ModelReader(model)) == []
