"""Curves from the density, against answers in closed form or by quadrature."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.mode import optdb
from scipy import special, stats

import pymc_intlik as il
from benchmarks.textbook import cases
from pymc_intlik.quadrature import importance, integral
from pymc_intlik.vectorize.planner import stabilised
from tests.harness import QUIET, Z

_INTERPOLATION = 1e-3  # log units, by which a spline through the nodes may be off


def fit(var, model=None, **options):
    return il.fit_likelihood(var, model=model, **QUIET | {"sampler": "importance"} | options)


def largest_z(curve, exact, points):
    """The largest error in standard errors, which must be small enough to mean something."""
    assert curve.standard_error(points).max() < 0.05
    error = curve.log_likelihood(points) - (exact(np.asarray(points)) - exact(np.array(curve.mle)))
    return np.max(np.abs(error) / np.hypot(curve.standard_error(points), _INTERPOLATION))


@pytest.mark.parametrize("make", [*cases.SMALL, cases.port_pirie], ids=lambda make: make.__name__)
def test_textbook_cases(make):
    case, has_effects = make(), make in cases.SMALL[:3]
    for sampler in [None, "importance"][: 1 + has_effects]:
        curve = il.fit_likelihood(case.var, model=case.model, sampler=sampler, **QUIET)
        assert curve.attrs["route"] == (sampler or ("laplace" if has_effects else "importance"))
        assert largest_z(curve, case.exact.log_likelihood, case.points(10 if make in cases.SMALL else 4)) < Z


def test_rewriting_leaves_a_later_import_free_to_register_its_stage():
    x = pt.scalar()
    stabilised([pt.log(1 + x)], [x], ("a_later_stage",))
    assert "a_later_stage" not in optdb


@pytest.mark.slow
def test_the_band_holds_the_error_of_interpolation_where_sampling_has_none():
    # The nuisance parameters are normal, so their error is the same at every value and cancels.
    case = cases.pre_eclampsia()
    points = case.points(1.92)
    for seed in range(6):
        curve = fit(case.var, case.model, random_seed=seed)
        error = curve.log_likelihood(points) - case.exact.log_likelihood(points)
        assert np.abs(error).max() < Z * curve.standard_error(points).max()


@pytest.mark.filterwarnings("ignore:.*pymc.dims.*")
def test_a_model_in_pymc_dims():
    import pymc.dims as pmd

    y = np.array([[0.0, 1], [2, 3], [4, 5]])
    with pm.Model(coords={"row": range(3), "group": ["a", "b"]}):
        means = pmd.Normal("psi", 0, 20) + pmd.Normal("effects", 0, 2, dims="group")
        pmd.Normal("y", means, 1, observed=pmd.as_xtensor(y, dims=("row", "group")), dims=("row", "group"))
        curve = fit("psi")
    exact = stats.norm(y.mean(), np.sqrt((4 + 1 / 3) / 2))
    assert largest_z(curve, exact.logpdf, np.linspace(-1, 6, 8)) < Z


def test_the_references_are_the_published_ones():
    for make, published in [
        (cases.pre_eclampsia, [0.3008, 0.0427, 1.4747]),
        (cases.maize, [20.93, 1.233, 40.63]),
    ]:
        exact = make().exact
        assert [exact.mle, *exact.interval()] == pytest.approx(published, rel=1e-3)


def test_harness_catches_a_proposal_density_without_its_scale(monkeypatch):
    real = importance.Mixture.log_parts

    def unscaled(self, squares):
        return real(replace(self, factors=np.ones_like(self.factors)), squares)

    monkeypatch.setattr(importance.Mixture, "log_parts", unscaled)
    case = cases.counting()
    assert largest_z(fit(case.var, case.model), case.exact.log_likelihood, case.points(4)) > Z


def ratio_of_rates():
    with pm.Model() as model:
        a, b = pm.Gamma("a", 2, 0.5), pm.Gamma("b", 2, 0.5)
        pm.Poisson("y", pm.math.stack([a, b]), observed=[7, 12])
    return model, lambda d: d["a"] / d["b"], lambda r: 7 * np.log(r) - 19 * np.log1p(r), [0.2, 1.6]


def difference_of_flat_means():
    with pm.Model() as model:
        means = pm.Flat("means", shape=2)
        pm.Deterministic("gap", means[0] - means[1])
        pm.Normal("y", means, [1, 2], observed=[3e5, -1e5])
    return model, "gap", lambda gap: -((gap - 4e5) ** 2) / 10, [4e5 - 6, 4e5 + 6]


def effect_with_a_parent():
    """Given the effect, the other observation has mean psi / 2 and variance 5 / 2."""
    with pm.Model() as model:
        effects = pm.Normal("effects", pm.Normal("mean"), shape=2)
        pm.Normal("y", effects, observed=[1.0, 4.0])
    return model, "effects[0]", lambda x: -((x - 1) ** 2) / 2 - (4 - x / 2) ** 2 / 5, [-1, 4]


def share_of_a_sum():
    with pm.Model() as model:
        rates = pm.Exponential("rates", 1, shape=2)
        pm.Deterministic("share", rates[0] / rates.sum())
        pm.Poisson("y", rates, observed=[5, 0])
    return model, "share", lambda share: 5 * np.log(share), [0.4, 1]


def prior_with_only_a_density():
    with pm.Model() as model:
        pm.Normal("y", pm.CustomDist("psi", logp=lambda x: -pt.log1p(x**2) / 4), observed=2.0)
    return model, "psi", lambda x: -((x - 2) ** 2) / 2, [-2, 6]


def improper_posterior():
    """The weight 1 / tau cannot be normalised, as the likelihood is positive at 0."""
    with pm.Model() as model:
        tau = pm.Deterministic("tau", pm.math.exp(pm.Flat("log_tau")))
        pm.Normal("y", 0, pm.math.sqrt(1 + tau**2), observed=[2.0, -1.0, 1.5])
    return model, "tau", lambda tau: -1.5 * np.log1p(tau**2) - 3.625 / (1 + tau**2), [0, 8]


def penalty_as_prior():
    with pm.Model() as model:
        psi, shift = pm.Flat("psi"), pm.Flat("shift")
        pm.Potential("tie", -((shift - psi) ** 2) / 2)
        pm.Normal("y", psi + shift, observed=4.0)
    return model, "psi", lambda x: -((2 * x - 4) ** 2) / 4, [0, 4]


def tiny_units():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("mean"), pm.math.exp(pm.Flat("log_sd")), observed=1e-7 * cases.MAIZE)
    return (
        model,
        "mean",
        lambda m: -7.5 * np.log(cases.MAIZE.var() + (1e7 * m - cases.MAIZE.mean()) ** 2),
        [0, 5e-6],
    )


def end_of_a_uniform():
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.HalfNormal("end", 10), observed=[0.5, 2.0, 1.2, 0.1])
    return model, "end", lambda end: -4 * np.log(end), [2.01, 6]


def degrees_of_freedom():
    """The curve levels off, and the density is only rounding error at huge values."""
    y = np.array([-0.3, 0.2, 9.0, 0.8, -1.1, 0.4])
    with pm.Model() as model:
        pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), observed=y)
    return model, "nu", lambda nu: stats.t.logpdf(y, nu[..., None]).sum(axis=-1), [0.3, 20]


def standardised_mean():
    """All the starts near PyMC's own have a positive mean, and the data a negative one."""
    y = np.array([-16.0, 4, -5, -13, 1, -7, -10, -1, -4, -14])
    with pm.Model() as model:
        sd, mean = pm.HalfNormal("sd", 20), pm.Normal("mean", 20, 50)
        pm.Deterministic("effect", mean / sd)
        pm.Normal("y", mean, sd, observed=y)
    sds = np.linspace(0.05, 120, 2400)

    def exact(effect):
        means = effect[..., None] * sds
        prior = np.log(sds) - (sds / 20) ** 2 / 2 - ((means - 20) / 50) ** 2 / 2
        logs = -10 * np.log(sds) - 5 * (y.var() + (y.mean() - means) ** 2) / sds**2
        return special.logsumexp(logs + prior, axis=-1) - special.logsumexp(prior, axis=-1)

    return model, "effect", exact, [-1.8, 0]


def tiny_limits():
    with pm.Model() as model:
        pm.Normal("y", pm.Uniform("psi", 0, 2.4e-10), 1e-11, observed=1.92e-10)
    return model, "psi", lambda x: -((x / 1e-11 - 19.2) ** 2) / 2, [1.7e-10, 2.2e-10]


def huge_values():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("psi", 1e15, 1e14), 1e13, observed=1.1e15)
    return model, "psi", lambda x: -((x / 1e13 - 110) ** 2) / 2, [1.07e15, 1.13e15]


def two_modes_of_a_nuisance():
    """Their weights change along the curve, and the starts near PyMC's own all lead to one."""
    with pm.Model() as model:
        psi, other = pm.Normal("psi", 0, 3), pm.Normal("other", 0, 10)
        pm.Normal("y", pm.math.stack([(other - 1) * (other + 12), psi + 0.2 * other]), observed=[0, 0])
    others = np.linspace(-13, 2, 6001)

    def exact(psi):
        squares = (
            ((others - 1) * (others + 12)) ** 2 + (psi[..., None] + 0.2 * others) ** 2 + (others / 10) ** 2
        )
        return special.logsumexp(-squares / 2, axis=-1)

    return model, "psi", exact, [-2, 4]


KINDS = [
    ratio_of_rates,
    difference_of_flat_means,
    effect_with_a_parent,
    share_of_a_sum,
    prior_with_only_a_density,
    improper_posterior,
    penalty_as_prior,
    standardised_mean,
    tiny_units,
    tiny_limits,
    huge_values,
    end_of_a_uniform,
    degrees_of_freedom,
    two_modes_of_a_nuisance,
]


@pytest.mark.slow
@pytest.mark.parametrize("make", KINDS, ids=lambda make: make.__name__)
def test_kinds_of_quantity_and_prior(make):
    model, var, exact, ends = make()
    assert largest_z(fit(var, model, potentials="prior"), exact, np.linspace(*ends, 30)) < Z


def test_harness_catches_a_mode_that_is_left_out(monkeypatch):
    monkeypatch.setattr(integral, "NEGLIGIBLE", 1e-9)
    model, var, exact, ends = two_modes_of_a_nuisance()
    assert largest_z(fit(var, model), exact, np.linspace(*ends, 30)) > Z


def test_two_peaks_with_a_deep_valley():
    with pm.Model():
        pm.Normal("y", pm.Normal("psi", 1, 3) ** 2, 0.5, observed=9.0)
        pieces = fit("psi").regions()
    inner, outer = np.sqrt(9 + np.array([-0.5, 0.5]) * stats.norm.ppf(0.975))
    assert np.ravel(pieces) == pytest.approx([-outer, -inner, inner, outer], abs=1e-3)


def test_a_curve_that_levels_off_or_is_flat_says_so():
    with pm.Model():
        pm.Binomial("y", 10, logit_p=pm.Flat("psi"), observed=10)
        pm.Normal("unused")
        with pytest.warns(il.IntLikWarning) as caught:
            low, high = fit("psi").regions()[0]
        assert "levels off" in str(caught[0].message)
        assert np.isnan(high)
        assert 10 * special.log_expit(low) == pytest.approx(-1.92, abs=0.005)
        with pytest.warns(il.IntLikWarning) as caught:
            assert np.isnan(fit("unused", sampler=None, model=flat_model()).mle)
        assert "is flat" in str(caught[-1].message)


def flat_model():
    with pm.Model(model=None) as model:
        pm.Normal("y", pm.Normal("unused") + pm.Flat("mean"), observed=[1.0, 2.0])
    return model


def unidentified():
    pm.Normal("y", pm.Normal("psi") + pm.Flat("culprit", shape=2).sum() * np.arange(3), observed=[0, 1, 2])


def separated():
    pm.Normal("y", psi := pm.Normal("psi"), observed=1.0)
    pm.Binomial("z", 10, logit_p=psi + pm.Flat("culprit"), observed=10)


def log_variance_component():
    spread = pm.math.sqrt(1 + pm.math.exp(pm.Flat("culprit")))
    pm.Normal("y", pm.Normal("psi", 0, 10), spread, observed=[-3.0, 1.0, 4.0, 0.5])


def scale_of_one_value():
    pm.Normal("y", pm.Normal("psi", 0, 10), pm.HalfFlat("culprit"), observed=[1.0])


@pytest.mark.parametrize("sampler", [None, "nuts"])
@pytest.mark.parametrize("build", [unidentified, separated, log_variance_component, scale_of_one_value])
def test_an_integral_that_diverges_is_refused(build, sampler):
    with pm.Model():
        build()
        with pytest.raises(ValueError, match="integral over 'culprit' diverges"):
            fit("psi", sampler=sampler)


def test_a_ratio_of_improper_rates_has_no_one_curve():
    with pm.Model():
        rates = pm.HalfFlat("rates", shape=2)
        pm.Deterministic("ratio", rates[0] / rates[1])
        pm.Poisson("y", rates, observed=[7, 12])
        with pytest.raises(ValueError, match="as a free variable"):
            fit("ratio")


def test_a_quantity_with_a_corner_is_left_to_nuts():
    with pm.Model():
        a, b = pm.Normal("a", 30, 20), pm.Normal("b", 0, 20)
        pm.Deterministic("larger", pt.maximum(a, b))
        pm.Normal("y", pt.stack([a, b]), observed=[10.0, 15.0])
        with pytest.raises(ValueError, match="not a smooth"):
            fit("larger")


def test_more_peaks_than_a_search_can_find_are_reported():
    times = np.arange(200.0)
    y = np.sin(1.234 * times) + np.random.default_rng(0).normal(size=200)
    with pm.Model():
        pm.Normal("y", pt.sin(pm.Uniform("frequency", 0, 3) * times), observed=y)
        with pytest.warns(il.IntLikWarning, match="so many modes"):
            fit("frequency")


def test_a_funnel_is_not_passed_off_as_a_peak():
    with pytest.raises(ValueError, match='Use sampler="nuts"'):
        fit("mean", cases.dyestuff_centred().model)


@pytest.mark.slow
def test_a_recursion_whose_gradient_has_no_batched_rule():
    with pm.Model():
        psi, shift = pm.Normal("psi", 0, 5), pm.Normal("shift")
        path = pytensor.scan(lambda x, a: x + a / 3, None, shift, psi, n_steps=3, return_updates=False)
        pm.Normal("y", path[-1], observed=1.0)
        assert largest_z(fit("psi", draws=250), lambda x: -((x - 1) ** 2) / 4, np.linspace(-2, 4, 9)) < Z


def test_seed_bounds_and_storage(tmp_path):
    case = cases.counting()
    curve = fit(case.var, case.model, bounds=(1, None))
    assert curve.interval() == fit(case.var, case.model, bounds=(1, None)).interval()
    assert curve.interval()[0] == 1
    curve.to_netcdf(tmp_path / "curve.nc")
    loaded = il.IntegratedLikelihood.from_netcdf(tmp_path / "curve.nc")
    assert (loaded.attrs, loaded.interval()) == (curve.attrs, curve.interval())
    assert loaded.summary().equals(curve.summary())
