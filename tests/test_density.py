"""The route by NUTS: pooled rounds, `sample_kwargs`, and its warnings."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special

import pymc_intlik as il
from benchmarks.textbook import cases
from pymc_intlik._utils.versions import make_trace
from pymc_intlik.model import nuts
from tests.harness import QUIET, Z, curve_z, normal_model, said
from tests.quadrature.test_importance import two_modes_of_a_nuisance


@pytest.mark.slow
def test_dyestuff_is_tilted_without_divergences():
    case = cases.dyestuff()
    options = {
        "sampler": "nuts",
        "depth": 3,
        "draws": 300,
        "chains": 2,
        "sample_kwargs": {"target_accept": 0.95},
    }
    curve = il.fit_likelihood(case.var, model=case.model, **options, **QUIET)
    assert (curve.attrs["route"], curve.attrs["divergences"]) == ("nuts", 0)
    assert curve.attrs["rounds"] > 1
    assert curve_z(curve, case.exact.log_likelihood, case.points(2.8)) < Z


@pytest.mark.slow
def test_a_large_model_goes_to_nuts_and_says_why():
    y = np.random.default_rng(0).normal(0, 2, 120)
    with pm.Model():
        pm.Normal("y", pm.Normal("effects", 0, pm.HalfFlat("sd"), shape=120), observed=y)
        pm.Bernoulli("coin", 0.5)
        curve = il.fit_likelihood("sd", draws=500, **QUIET)
    assert curve.attrs["route"] == "nuts"
    assert curve.attrs["route_reason"] == "'coin' is discrete"
    assert (
        curve_z(curve, lambda sd: -60 * np.log1p(sd**2) - y @ y / (2 + 2 * sd**2), np.linspace(1.35, 2, 20))
        < Z
    )


def test_a_discrete_nuisance_parameter_and_an_improper_prior():
    with pm.Model():
        pm.Normal("y", pm.Flat("psi") + pm.Bernoulli("k", 0.3), observed=1.0)
        curve = il.fit_likelihood("psi", depth=3, chains=2, **QUIET)

    def exact(psi):
        return special.logsumexp([np.log(0.7) - (1 - psi) ** 2 / 2, np.log(0.3) - psi**2 / 2], axis=0)

    assert curve.attrs["route_reason"] == "'k' is discrete"
    assert curve_z(curve, exact, np.linspace(-1.3, 2.7, 20)) < Z


@pytest.mark.slow
def test_a_trace_and_a_surface_with_flat_priors():
    with pm.Model():
        pm.Normal("y", pm.Flat("m", shape=2), observed=[1.0, -1.0])
        trace = pm.sample(2000, chains=2, cores=1, **QUIET)
        curve, surface = (il.integrated_likelihood(trace, var) for var in ("m[0]", ["m[0]", "m[1]"]))
    assert curve_z(curve, lambda x: -((x - 1) ** 2) / 2, np.linspace(-1, 3, 20)) < Z
    point = np.array([[2.0, 0.0]])
    assert abs(surface.log_likelihood(point) + 1) < Z * surface.standard_error(point)


@pytest.mark.slow
def test_a_mode_that_no_chain_visited_is_reported():
    model, var, *_ = two_modes_of_a_nuisance()
    with pytest.warns(il.IntLikWarning, match="another mode, at other = -1[12]"):
        il.fit_likelihood(var, model=model, sampler="nuts", depth=1, draws=300, chains=2, **QUIET)


def test_sample_kwargs_reach_every_round(monkeypatch):
    real, calls = pm.sample, []
    monkeypatch.setattr(
        pm, "sample", lambda *args, **options: calls.append(options) or real(*args, **options)
    )
    with pm.Model():
        pm.Normal("y", pm.Normal("psi"), observed=2.0)
        given = {"tune": 150, "target_accept": 0.96}
        il.fit_likelihood("psi", sampler="nuts", draws=400, chains=2, sample_kwargs=given, **QUIET)
    assert len(calls) > 1
    assert all(given.items() <= options.items() for options in calls)


@pytest.mark.slow
def test_nutpie():
    pytest.importorskip("nutpie")
    with pm.Model():
        pm.Normal("y", pm.Normal("psi"), observed=2.0)
        options = {"sampler": "nuts", "sample_kwargs": {"nuts_sampler": "nutpie"}, "max_seconds": 1e4}
        curve = il.fit_likelihood("psi", **options, **QUIET)
    assert curve.attrs["rounds"] > 1
    assert curve_z(curve, lambda x: -((x - 2) ** 2) / 2, np.linspace(-0.5, 4.5, 20)) < Z


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_kwargs": {"draws": 5}}, "to fit_likelihood itself"),
        ({"sample_kwargs": {"step": None}}, "cannot set"),
        ({"sample_kwargs": 0.9}, "must be a dict"),
        ({"sample_kwargs": {"tune": 5}}, "never calls"),
        ({"sampler": "importance"}, "needs a density"),
        ({"model": "y ~ x"}, "bambi.Model, not str"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        il.fit_likelihood("theta", **{"model": normal_model()} | options)


@pytest.mark.parametrize(("divergences", "warned"), [(1, False), (20, True)])
def test_one_divergence_is_counted_but_not_warned_of(divergences, warned, monkeypatch):
    def sample(*_):
        psi = np.random.default_rng(0).normal(0, np.sqrt(0.5), (4, 1000))
        diverging = np.arange(psi.size).reshape(psi.shape) < divergences
        groups = {"posterior": {"psi": psi}, "sample_stats": {"diverging": diverging}}
        return make_trace(
            {
                name: xr.Dataset({k: (("chain", "draw"), x) for k, x in own.items()})
                for name, own in groups.items()
            }
        )

    monkeypatch.setattr(nuts, "sample", sample)
    with pm.Model():
        pm.Normal("y", pm.Normal("psi"), observed=0.0)
        curve = said(il.fit_likelihood, "psi", sampler="nuts", depth=2, **QUIET)[0]
    assert curve.attrs["divergences"] == divergences * curve.attrs["rounds"]
    assert [one.code for one in curve.findings] == ["divergences"] * warned


@pytest.mark.slow
def test_units_in_which_pymcs_jitter_overflows():
    with pm.Model():
        pm.Poisson("y", pm.math.cosh(pm.Normal("other", 0, 1e-6) * 1e6), observed=1)
        pm.Normal("z", pm.Normal("psi", 0, 10), observed=0.0)
        options = {"draws": 500, "chains": 2, "depth": 2, "sample_kwargs": {"target_accept": 0.99}}
        curve = il.fit_likelihood("psi", sampler="nuts", **options, **QUIET)
    assert curve_z(curve, lambda x: -(x**2) / 2, np.linspace(-1.8, 1.8, 10)) < Z
