"""Curves with the random effects integrated out first, against closed forms and quadrature."""

from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_intlik as il
from benchmarks.mixed import cases
from pymc_intlik.laplace.correction import Groups
from tests.harness import QUIET, Z, curve_z, said

RNG, NORMALS = np.random.default_rng(0), np.linspace(-8, 8, 401)
PAIRS = RNG.binomial(1, special.expit(3 * RNG.normal(size=(100, 1))), (100, 2))
ORDER = RNG.permutation(200)
SDS = np.linspace(2.2, 4.5, 9)


def pairs(spelling="plain"):
    """Two yes/no outcomes in each group, and a large variance, for which Laplace's approximation is far off."""
    y, group = PAIRS.ravel()[ORDER], ORDER // 2
    with pm.Model() as model:
        mean, sd = pm.Normal("mean", 0, 2), pm.HalfNormal("sd", 5)
        eta = {
            "centred": lambda: pm.Normal("u", mean, sd, shape=100)[group],
            "dummies": lambda: mean + pt.dot(np.eye(100)[group], pm.Normal("u", 0, sd, shape=100)),
            "units": lambda: mean + (pm.Normal("u", 1e6, 1e4 * sd, shape=100)[group] - 1e6) / 1e4,
            "halves": lambda: mean + sd * pt.concatenate([pm.Normal(k, shape=50) for k in "uv"])[group],
        }.get(spelling, lambda: mean + sd * pm.Normal("u", shape=100)[group])()
        if spelling == "potential":
            pm.Potential("data", -0.5 * pt.sum(2 * pt.softplus(eta) - 2 * y * eta))
        else:
            pm.Bernoulli("y", logit_p=eta, observed=y)
    return model


@np.vectorize
@cache
def of_the_pairs(sd):
    means = np.linspace(-3, 3, 61)
    p = special.expit(means[:, None] + sd * NORMALS)
    chances = [(p**k * (1 - p) ** (2 - k)) @ stats.norm.pdf(NORMALS) for k in range(3)]
    return special.logsumexp(np.bincount(PAIRS.sum(axis=1)) @ np.log(chances) - means**2 / 8)


@pytest.mark.parametrize("spelling", ["plain", "centred", "dummies", "units", "halves", "potential"])
def test_binary_pairs_are_exact_however_they_are_written(spelling):
    curve = il.fit_likelihood("sd", model=pairs(spelling), potentials="likelihood", **QUIET)
    assert curve.attrs["route"] == "laplace" and "route_reason" not in curve.attrs
    assert curve_z(curve, of_the_pairs, SDS) < Z and curve.standard_error(SDS).max() < 0.03


def test_harness_catches_laplace_without_its_correction(monkeypatch):
    monkeypatch.setattr(Groups, "correction", lambda self, modes, *_: np.zeros(len(modes.effects)))
    curve = il.fit_likelihood("sd", model=pairs(), depth=30, **QUIET)
    assert curve_z(curve, of_the_pairs, SDS) > Z


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [cases.penicillin, cases.pastes, cases.nile, cases.neyman_scott, cases.sleep]
)
def test_normal_effects_are_exact(make):
    case = make()
    curve = il.fit_likelihood(case.var, model=case.model, **QUIET)
    points = case.points(1.92)
    assert curve.attrs["route"] == "laplace"
    # The reference is itself a spline through a grid, which is good to 0.003.
    miss = np.abs(curve.log_likelihood(points) - case.exact.log_likelihood(points))
    assert (miss < Z * curve.standard_error(points) + 0.003).all() and miss.max() < 0.03


def test_a_walk_that_is_seen_through_counts_agrees_with_a_filter():
    rng, grid = np.random.default_rng(1), np.linspace(-6, 8, 500)
    y = rng.poisson(np.exp(1 + np.cumsum(0.25 * rng.normal(size=40))))

    @np.vectorize
    def exact(sd):
        total, chances, steps = 0, stats.norm.pdf(grid, 1, 1), stats.norm.pdf(grid, grid[:, None], sd)
        for count in y:
            chances = chances * stats.poisson.pmf(count, np.exp(grid))
            total, chances = total + np.log(chances.sum()), chances / chances.sum() @ steps
        return total

    with pm.Model():
        level = pm.GaussianRandomWalk(
            "level", 0, pm.HalfNormal("sd"), init_dist=pm.Normal.dist(1, 1), shape=40
        )
        pm.Poisson("y", pt.exp(level), observed=y)
        curve = il.fit_likelihood("sd", sampler="laplace", **QUIET)
    assert curve_z(curve, exact, np.linspace(0.12, 0.45, 8)) < Z


@pytest.mark.slow
def test_nested_binary_outcomes_have_a_trunk_and_leaves():
    rng, z = np.random.default_rng(2), np.linspace(-6, 6, 61)
    y = rng.binomial(3, special.expit(1.5 * rng.normal(size=(20, 1)) + 2 * rng.normal(size=(20, 4))))

    @np.vectorize
    def exact(sd):
        p = special.expit(sd * z[:, None] + 2 * z)
        given = stats.binom.pmf(np.arange(4)[:, None, None], 3, p) @ stats.norm.pdf(z)
        return np.log(given[y].prod(axis=1) @ stats.norm.pdf(z)).sum()

    with pm.Model():
        school = pm.Normal("school", 0, pm.HalfNormal("sd", 2), shape=(20, 1))
        pm.Binomial("y", 3, logit_p=pm.Normal("pupil", school, 2, shape=(20, 4)), observed=y)
        curve = il.fit_likelihood("sd", sampler="laplace", **QUIET)
    assert curve_z(curve, exact, np.linspace(0.6, 2.5, 8)) < Z


Y = np.random.default_rng(3).normal(size=(8, 4)) + 0.6 * np.random.default_rng(4).normal(size=(8, 1)) + 3


def one_way(prior=lambda: pm.Flat("mean")):
    with pm.Model() as model:
        pm.Normal(
            "y", pm.Normal("u", prior(), pm.HalfNormal("sd", 2), shape=(8, 1)), 1, observed=pm.Data("data", Y)
        )
    return model


def of_the_sd(sd):
    return -3.5 * np.log(sd**2 + 0.25) - 4 * Y.mean(axis=1).var() / (sd**2 + 0.25)


def test_the_table_has_p_values_and_the_trace_waits_for_its_data():
    model = one_way()
    fit = il.fit_model(model=model, **QUIET)
    top = of_the_sd(np.linspace(0, 3, 3001)).max()
    assert fit.summary().loc["sd", "p_value"] == pytest.approx(
        stats.chi2.sf(2 * (top - of_the_sd(0)), 1), rel=0.01
    )
    assert 0 < fit.summary().loc["mean", "p_value"] < 1e-3

    pm.set_data({"data": Y + 100}, model)
    draws, sds = fit.trace.posterior["u"].values[..., 0, 0], np.linspace(0, 10, 2000)
    shrinkage = np.average(sds**2 / (sds**2 + 0.25), weights=np.exp(of_the_sd(sds) - sds**2 / 8))
    assert abs(draws.mean() - Y.mean() - shrinkage * (Y[0].mean() - Y.mean())) < Z * az.mcse(draws)
    np.testing.assert_array_equal(model["data"].get_value(), Y + 100)


def test_drawn_effects_have_their_exact_law():
    with pm.Model():
        pm.Bernoulli(
            "y", logit_p=pm.Normal("u", pm.Normal("mean", 0, 1e-3), 4, shape=(5, 1)), observed=np.ones((5, 2))
        )
        draws = said(il.fit_model, "mean", sampler="laplace", **QUIET)[0].trace.posterior["u"].values.ravel()
    weights = stats.norm.pdf(NORMALS) * special.expit(4 * NORMALS) ** 2
    assert abs(draws.mean() - np.average(4 * NORMALS, weights=weights)) < Z * draws.std() / np.sqrt(
        len(draws)
    )


def test_the_peak_under_flat_priors_is_that_of_the_flat_model():
    curve = il.fit_likelihood("sd", model=one_way(lambda: pm.Normal("mean", 2, 0.7)), **QUIET)
    flat = np.sqrt(Y.mean(axis=1).var(ddof=1) - 0.25)
    assert abs(curve.attrs["flat_mle"] - flat) < abs(curve.mle - flat) / 5


@pytest.mark.slow
def test_a_variance_of_zero_is_calibrated():
    curve = il.fit_likelihood("sd", model=one_way(), calibrate=True, max_simulations=12_000, **QUIET)
    assert (curve.attrs["route"], curve.attrs["calibration"]) == ("laplace", "simulated")
    for sd in (0, 0.3):
        exact = stats.chi2.sf(8 * Y.mean(axis=1).var() / (sd**2 + 0.25), 7)
        assert abs(curve.p_value(sd, "greater") - exact) < Z * np.sqrt(exact * (1 - exact) / 2000)


@pytest.mark.parametrize("sampler", ["laplace", "importance", pytest.param("nuts", marks=pytest.mark.slow)])
def test_a_curve_reaches_a_null_value(sampler):
    null = 1.7 if sampler == "nuts" else -2.0
    with pm.Model():
        pm.Normal("y", pm.Flat("mean") + 0.5 * pm.Normal("z", shape=(8, 1)), 1, observed=Y)
        curve = il.fit_likelihood(
            "mean",
            reach=null,
            sampler=sampler,
            random_effects=["z"] if sampler == "laplace" else None,
            **QUIET,
        )
    assert (
        abs(curve.log_likelihood(null) + 8 * (Y.mean() - null) ** 2) < Z * curve.standard_error(null) + 1e-3
    )


def test_a_value_that_cannot_be_reached_is_reported_and_a_bad_one_refused():
    with pm.Model():
        pm.Normal("y", pm.Flat("mean"), 1, observed=[100.0])
        curve, messages = said(il.fit_likelihood, "mean", reach=0, **QUIET)
        with pytest.raises(ValueError, match="reach must be a finite number"):
            il.fit_likelihood("mean", reach="zero")
    assert [one.code for one in curve.findings] == ["not_reached"] and "only a bound" in messages[0]


def two_modes():
    pm.Normal(
        "y",
        pm.Normal("u", 0, pm.HalfNormal("sd"), shape=6, initval=np.ones(6)) ** 2,
        0.3,
        observed=np.full(6, 4),
    )


def constrained():
    u = pm.Normal("u", 0, pm.HalfNormal("sd"), shape=6, initval=np.ones(6))
    pm.Potential("positive", pt.switch(u > 0, 0, -np.inf))
    pm.Normal("y", u, 1, observed=np.linspace(1, 2, 6))


@pytest.mark.parametrize(
    ("build", "var", "words"),
    [
        (lambda: pm.Normal("y", 0, pm.HalfNormal("sd"), observed=Y), "sd", "no random effects"),
        (
            lambda: pm.Normal("y", pm.Normal("u", 0, pm.HalfNormal("sd"), shape=4), observed=Y),
            "u[0]",
            "depends on",
        ),
        (two_modes, "sd", "several modes"),
        (constrained, "sd", "cannot be used"),
    ],
)
def test_what_does_not_suit_is_refused_with_the_reason(build, var, words):
    with pm.Model(), pytest.raises(ValueError, match=words):
        build()
        il.fit_likelihood(var, sampler="laplace", potentials="likelihood", **QUIET)


def test_a_flat_prior_on_the_log_of_a_variance_is_refused():
    with pm.Model(), pytest.raises(ValueError, match="its integral over 'log_sd' diverges"):
        pm.Normal(
            "y", pm.Flat("mean") + pt.exp(pm.Flat("log_sd")) * pm.Normal("z", shape=(8, 1)), 0.7, observed=Y
        )
        il.fit_likelihood("mean", sampler="laplace", **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize("begun_by", ["laplace", "importance"])
def test_a_calibration_resumes_on_the_route_that_began_it(begun_by, tmp_path):
    options = QUIET | {"model": one_way(), "calibrate": True, "checkpoint": tmp_path / "run.npz"}
    said(il.fit_likelihood, "sd", sampler=begun_by, max_simulations=600, **options)
    curve = said(il.fit_likelihood, "sd", max_simulations=1200, cores=2, **options)[0]
    assert (curve.attrs["route"], curve.attrs["calibration"]) == (begun_by, "simulated")
    assert curve.attrs["n_simulations"] > 1000
