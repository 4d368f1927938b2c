"""Simulated data must be those that the density describes."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_intlik as il
from pymc_intlik.model.data_check import require_data_of_the_density
from pymc_intlik.model.reader import ModelReader
from tests.harness import QUIET, Z

Y = np.array([2, 0, 7, 3, 4, 4, 6, 6, 4, 3, 4, 3, 1, 2, 5, 5, 8, 5, 2, 8])
W = np.array([4, 4, 1, 4, 4, 2, 2, 3, 3, 2, 1, 4, 3, 1, 4, 3, 1, 3, 3, 1])
X = np.linspace(-1, 1, 20)


def with_weights(weights, mean, drawn=pm.Normal):
    def logp(y, mean):
        return weights * pm.logp(pm.Normal.dist(mean, 1), y)

    pm.CustomDist(
        "y", mean, logp=logp, dist=lambda mean, size: drawn.dist(mean, 1, size=size), observed=Y * 1.0
    )


WRONG = {
    "weights": lambda a: with_weights(W, a * X),
    "weights with mean 1": lambda a: with_weights(W / W.mean(), a * X),
    "a small power": lambda a: with_weights(0.85, a),
    "one group of ten": lambda a: with_weights(1 + (X < -0.8), a + pm.Normal("b", shape=10).repeat(2)),
    "tiny units": lambda a: with_weights(2, 1e12 * a),
    "another law": lambda a: with_weights(1, a, pm.Logistic),
    "another centre": lambda a: with_weights(1, a, pm.Gumbel),
    "total_size": lambda a: pm.Normal("y", a, observed=Y, total_size=50),
}
RIGHT = {
    "weights of 1": lambda a: with_weights(1, 1e-12 * a),
    "an edge": lambda a: pm.Uniform("y", 0, 9 + a**2, observed=Y),
    "censored": lambda a: pm.Censored("y", pm.Exponential.dist(pm.math.exp(a)), None, 8, observed=Y),
    "truncated": lambda a: pm.TruncatedNormal("y", a, pm.HalfNormal("sd"), lower=0, observed=Y),
    "rare events": lambda a: pm.Bernoulli("y", logit_p=a - 8, observed=Y > 7),
    "zeros": lambda a: pm.ZeroInflatedPoisson("y", pm.Beta("p", 1, 1), pm.math.exp(a), observed=Y),
    "heavy tails": lambda a: pm.StudentT("y", nu=pm.Gamma("nu", 1, 1), mu=a, observed=Y),
    "underflow": lambda a: pm.Gamma("y", 0.01 * pm.math.exp(a), 1, observed=Y + 1.0),
    "mixture": lambda a: pm.NormalMixture("y", pm.Dirichlet("w", [1, 1]), [a, 5], 1, observed=Y),
    "series": lambda a: pm.AR("y", [a / 10], init_dist=pm.Normal.dist(), observed=Y * 1.0),
    "in turn": lambda a: pm.Normal("y", a * pm.Normal("x", a, observed=X), observed=Y),
    "many effects": lambda a: pm.Poisson("y", pm.LogNormal("e", a, shape=60)[::3], observed=Y),
    "beside a Simulator": lambda a: pm.Normal(
        "y", a + pm.Simulator("x", lambda rng, a, size: rng.normal(a, 1, size), a, observed=X), observed=Y
    ),
    "missing values": lambda a: pm.MvNormal(
        "y", a * np.ones(3), np.eye(3) + 1, observed=np.ma.masked_invalid([1.0, np.nan, 2.0])
    ),
}


def check(build):
    with pm.Model() as model:
        build(pm.Normal("a"))
    reader, rng = ModelReader(model), np.random.default_rng(0)
    at = {rv.name: pm.draw(rv, random_seed=0, mode="FAST_COMPILE")[None] for rv in model.free_RVs}
    return require_data_of_the_density(reader, at, "This", rng)


@pytest.mark.parametrize("name", WRONG)
def test_other_data_are_refused(name):
    with pytest.raises(ValueError, match=r"\['y'\] do not follow their own log density"):
        check(WRONG[name])


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
@pytest.mark.parametrize("name", RIGHT)
def test_the_densitys_own_data_pass(name):
    assert check(RIGHT[name]) is None


@pytest.mark.slow
def test_bambis_weights_are_refused_and_repeating_the_rows_helps():
    bmb = pytest.importorskip("bambi")
    priors = {"Intercept": bmb.Prior("Normal", mu=0, sigma=5)}
    model = bmb.Model("weighted(y, w) ~ 1", pd.DataFrame({"y": Y, "w": W}), family="poisson", priors=priors)
    with pytest.raises(ValueError, match="repeat each row"):
        il.fit_likelihood("Intercept", model=model, calibrate=True, **QUIET)
    with pytest.raises(ValueError, match="repeat each row"):
        il.check_coverage("Intercept", model=model, truth={"Intercept": 1.3}, sampler="importance", **QUIET)

    model = bmb.Model("y ~ 1", pd.DataFrame({"y": np.repeat(Y, W)}), family="poisson", priors=priors)
    curve = il.fit_likelihood("Intercept", model=model, calibrate=True, **QUIET)
    totals, mean = np.arange(1, 500), 3 * W.sum()
    ratios = totals * np.log(totals / mean) - totals + mean
    exact = stats.poisson.pmf(totals, mean)[ratios >= ratios[totals == Y @ W]].sum()
    size = np.interp(np.log(3), curve.to_dataset()["null"], curve.to_dataset()["null_size"])
    assert abs(curve.p_value(np.log(3)) - exact) < Z * np.sqrt(exact / size)
