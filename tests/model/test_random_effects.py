"""Random effects are recognised by what they do, and plain parameters are not taken for them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_intlik as il
from pymc_intlik.model import random_effects
from pymc_intlik.model.reader import ModelReader
from tests.harness import QUIET, Z

Y = np.array([2.9, -1.8, 0.4, 4.1, -3.3, 1.2, -0.6, 2.2])
X, GROUP = np.linspace(0.5, 2, 8), np.repeat(np.arange(4), 2)
SIGNS = (-1.0) ** np.arange(8)


def standard(n=8):
    return pm.Normal("z", shape=n)


def softly_centred(tau):
    z = standard()
    pm.Potential("tie", pm.logp(pm.Normal.dist(0, 0.008), z.sum()))
    return tau * z


def by_a_potential(tau):
    z = pm.Flat("z", shape=8)
    pm.Potential("law", pm.logp(pm.Normal.dist(0, tau), z))
    return z


def correlated(tau):
    factor, *_ = pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    return tau + (pm.Normal("z", shape=(4, 2)) @ factor.T).ravel()


# These all give Y the same law, once its mean is integrated out.
SAME = {
    "product": lambda tau: tau * standard(),
    "centred": lambda tau: pm.Normal("z", 0, tau, shape=8),
    "zero sum": lambda tau: tau * pm.ZeroSumNormal("z", 1, shape=8),
    "precision": lambda tau: standard() / pt.sqrt(tau**-2),
    "covariate": lambda tau: standard() * SIGNS * tau,
    "matrix": lambda tau: np.eye(8) @ standard() * tau,
    "other sd": lambda tau: pm.Normal("z", 0, 1e6, shape=8) * tau / 1e6,
    "scalars": lambda tau: tau * pt.stack([pm.Normal(f"z{i}") for i in range(8)]),
    "two vectors": lambda tau: (
        tau * pt.concatenate([pm.Normal("z0", shape=3), pm.Normal("z1", 0, 2, shape=5) / 2])
    ),
    "soft zero sum": softly_centred,
    "potential": by_a_potential,
}
OTHER = {
    "slopes": lambda tau: standard(4)[GROUP] * X * tau,
    "cumulative sum": lambda tau: tau * standard().cumsum(),
    "random walk": lambda tau: tau * pm.GaussianRandomWalk("z", init_dist=pm.Normal.dist(), steps=7),
    "heavy tails": lambda tau: tau * pm.StudentT("z", nu=3, shape=8),
    "positive": lambda tau: tau * pm.Exponential("z", 1, shape=8),
    "through a link": lambda tau: pt.exp(tau * standard(4)[GROUP] / 10),
    "correlated": correlated,
    "beside fixed effects": lambda tau: tau * standard() + pm.Normal("b", shape=4)[GROUP],
    "too many to examine": lambda tau: (tau * standard(2000)).reshape((8, 250)).mean(axis=1),
}
PLAIN = {
    "regression": lambda a: a + np.vander(X, 3)[:, :2] @ pm.Normal("b", shape=2),
    "one for each group": lambda a: a * X + pm.Normal("b", 0, 10, shape=4)[GROUP],
    "amplitudes": lambda a: pm.Normal("b", shape=4)[GROUP] * pt.exp(-a * X),
    "zero-sum contrasts": lambda a: a + pm.ZeroSumNormal("b", 10, shape=4)[GROUP],
    "scalars": lambda a: a * X + pm.Normal("b", 0, 10) * X**2 + pm.Normal("c", 0, 10) * X**3,
}


def model_of(effects, units=1.0, mean=lambda: pm.Normal("mu", 0, 100)):
    with pm.Model() as model:
        pm.Normal("y", units * (effects(pm.HalfNormal("tau", 10)) + mean()), units, observed=units * Y)
    return model


def found(model, var="tau", named=None):
    reader, rng = ModelReader(model), np.random.default_rng(0)
    drawable = {name for name in reader.names if "Flat" not in type(reader.model[name].owner.op).__name__}
    draws = reader.prior(drawable).draw(rng, 500)
    return random_effects.find_effects(reader, *reader.quantities(var), draws, "prior", named)


@pytest.mark.parametrize("name", [*SAME, *OTHER])
def test_effects_are_found_however_they_are_written(name):
    model = model_of((SAME | OTHER)[name], units=1e-9 if len(name) % 2 else 1.0)
    effects = found(model)
    assert effects.random == [rv.name for rv in model.free_RVs if rv.name.startswith("z")]
    assert not effects.unsure


@pytest.mark.parametrize("name", PLAIN)
def test_plain_parameters_are_not_taken_for_effects(name):
    effects = found(model_of(PLAIN[name], mean=lambda: 0))
    assert (effects.random, effects.confounded, effects.unsure) == ([], [], {})


def test_bambis_effects_and_smooth_terms():
    bmb = pytest.importorskip("bambi")
    data = pd.DataFrame({"y": np.tile(Y, 4), "x": np.linspace(0, 3, 32), "g": np.repeat(list("abcd"), 8)})
    assert found(bmb.Model("y ~ x + (1|g)", data), "sigma").random == ["1|g_offset"]
    smooth = bmb.Model("y ~ hsgp(x, m=10, c=1.5) + (1|g)", data)
    try:
        smooth.build()
    except TypeError as error:
        pytest.skip(f"This Bambi cannot build a smooth term with this PyMC: {error}")
    effects = found(smooth, "sigma").random
    assert sorted(effects) == ["1|g_offset", "hsgp(x, m=10, c=1.5)_weights_raw"]


def calibrated(model, var="tau", **options):
    return il.fit_likelihood(var, model=model, calibrate=True, **QUIET | {"max_simulations": 5000} | options)


def largest_z(curve, values, exact):
    sizes = np.interp(values, curve.to_dataset()["null"], curve.to_dataset()["null_size"])
    assert sizes.min() > 200, "the simulations are too few to test"
    return np.max(np.abs(curve.p_value(values, "greater") - exact) / np.sqrt(exact * (1 - exact) / sizes))


TAUS = np.array([1.4, 2.0, 4.0, 6.0])
EXACT = stats.chi2.sf(8 * Y.var() / (1 + TAUS**2), 7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zero sum", "precision", "scalars", "soft zero sum", "potential"])
def test_each_spelling_gives_the_exact_test(name):
    curve = calibrated(model_of(SAME[name], mean=lambda: pm.Flat("mu")), potentials="prior")
    assert largest_z(curve, TAUS, EXACT) < Z
    assert curve.attrs["random_effects"].startswith("z")


@pytest.mark.slow
def test_harness_catches_effects_that_are_kept_and_a_checkpoint_does_not_mix_them(tmp_path):
    model, path = model_of(SAME["precision"], mean=lambda: pm.Flat("mu")), tmp_path / "run.npz"
    with pytest.warns(il.IntLikWarning, match="is open"):  # as the wrong test rejects too little
        wrong = calibrated(model, random_effects=[], checkpoint=path)
    assert largest_z(wrong, TAUS, EXACT) > Z
    with pytest.raises(ValueError, match="other random effects"):
        calibrated(model, checkpoint=path)


def shifted(centred, n):
    with pm.Model() as model:
        mu = pm.Flat("mu")
        levels = pm.Normal("e", mu, 2, shape=n) if centred else mu + pm.Normal("e", 0, 2, shape=n)
        pm.Normal("y", levels, 1, observed=Y[:n])
    return model


@pytest.mark.slow
@pytest.mark.parametrize(("centred", "n"), [(True, 1), (False, 1), (False, 8)])
def test_effects_of_a_known_spread_that_could_stand_in_for_the_quantity(centred, n):
    errors = np.array([-1.5, 0.5, 2.0])
    values = Y[:n].mean() - errors * np.sqrt(5 / n)
    assert largest_z(calibrated(shifted(centred, n), "mu"), values, stats.norm.sf(errors)) < Z


def black_box():
    @il.batched
    def simulator(rng, mu, tau, z, size=None):
        return rng.normal(mu + tau * z, 1, size)

    with pm.Model() as model:
        parameters = pm.Normal("mu", 0, 20), pm.HalfNormal("tau", 10), standard()
        pm.Simulator(
            "y", simulator, *parameters, sum_stat=lambda y: np.array([y.mean(), y.std()]), observed=Y
        )
    return model


def test_what_cannot_be_told_is_refused_before_any_simulation():
    with pytest.raises(ValueError, match=r"cannot tell whether \['z'\].*random_effects=\['z'\]"):
        calibrated(black_box(), sampler="emulator")
    with pytest.raises(ValueError, match=r"random_effects names \['w'\]"):
        calibrated(black_box(), random_effects=["w"])


@pytest.mark.slow
def test_naming_them_helps():
    def normal(mu, tau, z, size):
        return pm.Normal.dist(mu + tau * z, 1, size=size)

    with pm.Model() as model:
        pm.CustomDist("y", pm.Flat("mu"), pm.HalfNormal("tau", 10), standard(), dist=normal, observed=Y)
    with pytest.raises(ValueError, match="cannot tell whether"):
        calibrated(model)
    assert largest_z(calibrated(model, random_effects=["z"]), TAUS, EXACT) < Z


def test_effects_in_one_vector_with_the_quantity_are_refused():
    with pm.Model() as model:
        both = pm.Normal("both", 0, [10, 1, 1, 1], shape=4)
        pm.Normal("y", both[0] + both[1:], observed=Y[:3])
    with pytest.raises(ValueError, match="variable of their own"):
        calibrated(model, "both[0]")
