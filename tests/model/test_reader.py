"""Prior draws and densities against PyMC and against each other."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

from pymc_intlik.model.reader import ModelReader
from pymc_intlik.vectorize import tracing

ORDERED = pm.distributions.transforms.ordered
PRIORS = {
    "gamma": lambda s: pm.Gamma("v", 2, s, shape=2),
    "inverse gamma": lambda s: pm.InverseGamma("v", 3, s),
    "beta": lambda s: pm.Beta("v", s, 2, shape=(1,)),
    "uniform with a drawn limit": lambda s: pm.Uniform("v", -s, s),
    "student": lambda s: pm.StudentT("v", nu=4, sigma=s),
    "half cauchy": lambda s: pm.HalfCauchy("v", s),
    "weibull": lambda s: pm.Weibull("v", 2, s),
    "dirichlet": lambda s: pm.Dirichlet("v", s * np.ones((2, 3))),
    "truncated normal": lambda s: pm.TruncatedNormal("v", s, 1, lower=1),
    "truncated gamma": lambda s: pm.Truncated("v", pm.Gamma.dist(2, s), lower=1, upper=3),
    "truncated poisson": lambda s: pm.Truncated("v", pm.Poisson.dist(s), lower=1, shape=2),
    "categorical": lambda s: pm.Categorical("v", pm.math.stack([s, 1, 1]) / (s + 2), shape=2),
    "discrete uniform": lambda s: pm.DiscreteUniform("v", 0, 4),
    "multivariate normal": lambda s: pm.MvNormal("v", np.ones(2), s * np.array([[1, 0.5], [0.5, 1]])),
    "zero sum": lambda s: pm.ZeroSumNormal("v", sigma=s, shape=3),
    "mixture": lambda s: pm.NormalMixture("v", [0.3, 0.7], mu=[-1, 2], sigma=s),
    "random walk": lambda s: pm.GaussianRandomWalk("v", sigma=s, init_dist=pm.Normal.dist(), steps=3),
    "autoregression": lambda s: pm.AR("v", [0.5], sigma=s, init_dist=pm.Normal.dist(), steps=3),
    "derived": lambda s: pm.CustomDist(
        "v", s, dist=lambda s, size: pm.math.exp(pm.Normal.dist(0, s, size=size))
    ),
    "ordered": lambda s: pm.Normal("v", 0, s, shape=3, transform=ORDERED),
    "lkj": lambda s: pm.LKJCholeskyCov("v", n=2, eta=2, sd_dist=pm.Exponential.dist(s), compute_corr=False),
}


@pytest.mark.parametrize("name", PRIORS)
def test_draws_and_density_match_pymc(name, monkeypatch):
    monkeypatch.setattr(tracing, "draw_by_draw", lambda *_: pytest.fail("looped over draws"))
    with pm.Model() as model:
        PRIORS[name](pm.Uniform("s", 1, 2))
    prior = ModelReader(model).prior()
    rng = np.random.default_rng(0)
    values = prior.draw(rng, 2000)
    assert prior.allowed(values).all()
    assert values["v"].dtype.kind == np.dtype(model["v"].dtype).kind

    reference = pm.draw(model["v"], 300, random_seed=1, mode="FAST_COMPILE")
    reference = np.sort(reference) if name == "ordered" else reference
    assert values["v"].shape[1:] == reference.shape[1:]
    last = [np.reshape(x, (len(x), -1))[:, -1] for x in (values["v"], reference)]
    assert stats.ks_2samp(*last, method="asymp").pvalue > 1e-4

    u = prior.to_free(values, rng)[:5]
    back, density = prior.from_free(u)
    np.testing.assert_allclose(back["v"], values["v"][:5], atol=1e-9)
    logp = pytensor.function(model.value_vars, model.logp(), mode=pytensor.Mode("py", None))
    expected = [
        logp(
            row[0],
            back["v"][i] if prior.variables[1].discrete else row[1:].reshape(prior.variables[1].free_shape),
        )
        for i, row in enumerate(u)
    ]
    np.testing.assert_allclose(density - np.log(6) * (name == "ordered"), expected, rtol=1e-5, atol=1e-5)


def test_point_masses_get_no_density():
    with pm.Model() as model:
        pm.Censored("v", pm.Normal.dist(), lower=0, upper=None)
    assert ModelReader(model).prior().variables[0].log_density is None
