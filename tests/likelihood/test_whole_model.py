"""`fit_model` gives each parameter's own curve from one run, on every route, and keeps it all."""

import copy
import functools
import pickle

import bambi
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_intlik as il
from pymc_intlik._utils.versions import groups_of
from pymc_intlik.likelihood import routes
from tests.harness import QUIET, Z, normal, said
from tests.remedies.table import BLUR, is_normal

DESIGN, SEEN, PRIOR_SD = np.array([[1.0, 0.6], [0.0, 1.0]]), np.array([1.0, -2.0]), 3.0
ROUTES = {
    "importance": {},
    "emulator": {"sampler": "emulator", "max_simulations": 4000},
    "smc": {"sampler": "smc", "tolerance": 0.3},
    "nuts": {"sampler": "nuts", "chains": 2, "draws": 1500, "depth": 2.5},
}
EACH_ROUTE = [*list(ROUTES)[:3], pytest.param("nuts", marks=pytest.mark.slow)]


def model_for(route, simulator=il.batched(normal)):  # noqa: B008
    with pm.Model(coords={"term": ["dose", "mg/l"]}) as model:
        mean, seen = DESIGN @ pm.Normal("b", 0, PRIOR_SD, dims="term"), pm.Data("seen", SEEN)
        pm.Deterministic("first", model["b"][0]), pm.Deterministic("second", model["b"][1])
        if route in ("emulator", "smc"):
            pm.Simulator("y", simulator, mean, observed=seen)
        else:
            pm.Normal("y", mean, observed=seen)
    return model


@functools.cache
def fitted(route):
    return il.fit_model(model=model_for(route), **QUIET | ROUTES[route])


def is_exact_for(weights, blur=BLUR):
    """For a combination of the coefficients: the posterior over the prior is normal."""
    spread = np.linalg.inv(DESIGN.T @ DESIGN + np.eye(2) / PRIOR_SD**2)
    mean, variance = weights @ spread @ DESIGN.T @ SEEN, weights @ spread @ weights
    precision = 1 / variance - 1 / (PRIOR_SD**2 * np.dot(weights, weights))
    return is_normal(mean / variance / precision, precision**-0.5, blur)


def total(draws):
    return draws["b"].sum("term")


def whole(draws):
    """The same in plain arithmetic, which can be applied to a model's own variables."""
    return draws["first"] + draws["second"]


@pytest.mark.parametrize("route", EACH_ROUTE)
def test_each_interval_is_its_own_and_not_a_joint_extent(route):
    fit, blur = fitted(route), BLUR * (route == "smc")
    assert list(fit) == ["b[dose]", "b[mg/l]"] and fit["b[1]"] is fit["b[mg/l]"] is fit.curve("b[-1]")
    for curve, weights in zip(fit.values(), np.eye(2), strict=True):
        assert curve.attrs["route"] == route and is_exact_for(weights, blur)(curve)
    table = fit.summary(0.9)
    assert list(table.drop(columns="p_value", errors="ignore")) == [
        "mle",
        "lower",
        "upper",
        "mle_error",
        "lower_error",
        "upper_error",
    ]
    assert tuple(table.loc["b[dose]", ["lower", "upper"]]) == fit["b[0]"].interval(0.9)
    assert is_exact_for(np.ones(2), blur)(said(fit.curve, whole)[0])
    assert is_exact_for(np.ones(2), blur)(said(fit.curve, total)[0])


def test_the_extent_of_a_joint_region_fails_that_test_and_is_labelled():
    fit = fitted("importance")
    table = il.integrated_likelihood(fit, ["b[0]", "b[1]"]).summary()
    assert "not an interval" in str(table)
    assert np.ptp(table["estimate"].to_numpy()[1:3]) > 1.15 * np.ptp(fit["b[0]"].interval())
    with pytest.raises(ValueError, match="one quantity"):
        fit.curve(["b[0]", "b[1]"])


@pytest.mark.parametrize("route", EACH_ROUTE)
def test_the_trace_is_the_posterior(route):
    spread = np.linalg.inv(DESIGN.T @ DESIGN + np.eye(2) / PRIOR_SD**2)
    draws = fitted(route).trace.posterior["b"].values.reshape(-1, 2)
    scores = np.linalg.solve(np.linalg.cholesky(spread), (draws - spread @ DESIGN.T @ SEEN).T)
    allowed = Z / np.sqrt(1000)  # each route has at least so many effective draws
    assert (
        np.abs(scores.mean(axis=1)).max() < allowed
        and np.abs(np.cov(scores) - np.eye(2)).max() < 1.5 * allowed
    )


@pytest.mark.parametrize("route", EACH_ROUTE)
def test_it_saves_and_loads_whole(route, tmp_path):
    fit = fitted(route)
    fit.to_netcdf(tmp_path / "fit.nc")
    for other in (il.ModelFit.from_netcdf(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(other.summary(), fit.summary())
        assert other.findings == fit.findings and other["b[1]"].attrs == fit["b[1]"].attrs
        assert groups_of(other.trace).keys() == groups_of(fit.trace).keys()
        for name, group in groups_of(fit.trace).items():
            xr.testing.assert_equal(groups_of(other.trace)[name], group)
        assert (other.simulations is None) == (route != "emulator")
        assert is_exact_for(np.ones(2))(said(other.curve, total)[0])
        assert is_exact_for(np.ones(2))(said(other.curve, total, model=model_for(route))[0])
    with pytest.raises(ValueError, match=r"ModelFit\.from_netcdf"):
        il.IntegratedLikelihood.from_netcdf(tmp_path / "fit.nc")
    fit["b[0]"].to_netcdf(tmp_path / "curve.nc")
    with pytest.raises(ValueError, match="does not hold a fit"):
        il.ModelFit.from_netcdf(tmp_path / "curve.nc")


@pytest.mark.parametrize("route", ["importance", "emulator", "smc"])
def test_the_checks_take_a_fit_or_a_fresh_curve_with_no_more_sampling(route, monkeypatch):
    fit, curve = fitted(route), il.fit_likelihood("b[0]", model=model_for(route), **QUIET | ROUTES[route])
    monkeypatch.setattr("pymc_intlik.simulation.driver.Run.drive", None)
    monkeypatch.setattr(pm, "sample", None)
    # With a prior of twice the variance, by the same algebra as above.
    wider = np.linalg.solve(np.eye(2) + 2 * PRIOR_SD**2 * np.outer(DESIGN[:, 1], DESIGN[:, 1]), DESIGN[:, 0])
    is_wider = is_normal(wider @ SEEN / wider[0], wider[0] ** -0.5, BLUR)
    for given in ((fit, "b[0]"), (fit["b[0]"],), (curve,)):
        assert is_wider(il.check_prior_sensitivity(*given).curves["b", "wider"])
        if route == "smc":
            assert len(il.compare_tolerances(*given).curves) == 4
        if route == "emulator":
            assert "passes" in il.plot_emulator_check(*given)[1].get_title()
            plt.close("all")
    with pytest.raises(TypeError, match="which quantity"):
        il.check_prior_sensitivity(fit)
    with pytest.raises(TypeError, match="keeps no draws"):
        il.check_prior_sensitivity(copy.deepcopy(curve))


def test_coverage_is_checked_at_a_fits_posterior():
    coverage = il.check_coverage(
        "b[1]", truth=fitted("smc"), n_datasets=40, tolerance=1.0, draws=200, **QUIET
    )
    assert abs(coverage.truth.mean() + 1.7) < Z / np.sqrt(40)


@pytest.mark.parametrize("route", ["importance", "emulator"])
def test_new_data_in_the_model_do_not_reach_an_earlier_fit(route):
    model = model_for(route)
    fit = il.fit_model(model=model, **QUIET | ROUTES[route])
    curve = il.fit_likelihood("b[0]", model=model, **QUIET | ROUTES[route])
    pm.set_data({"seen": SEEN + 5}, model=model)
    assert is_exact_for(np.ones(2))(said(fit.curve, total)[0])
    with pytest.raises(ValueError, match="have been changed"):
        il.check_prior_sensitivity(curve)


@pytest.mark.parametrize("route", EACH_ROUTE)
def test_a_loaded_fit_refuses_a_model_with_another_prior(route):
    loaded = pickle.loads(pickle.dumps(fitted(route)))
    with pm.Model(coords={"term": ["dose", "mg/l"]}), pytest.raises(ValueError, match="another prior"):
        pm.Normal("b", 0, 1, dims="term")
        loaded.curve(total)


def test_awkward_labels_and_notes_on_the_trace(tmp_path):
    with pm.Model("inner", coords={"age": ["(0, 5]", "(5, 9]"]}):
        pm.Normal("y", pm.Flat("b", dims="age"), observed=SEEN)
        fit = il.fit_model(**QUIET)
    assert fit["b[1]"] is fit["inner::b[(5, 9]]"]
    fit.trace.attrs["note"], fit.trace.posterior.attrs["checked"] = "pilot", True
    fit.to_netcdf(tmp_path / "fit.nc")
    loaded = il.ModelFit.from_netcdf(tmp_path / "fit.nc")
    assert (loaded.trace.attrs["note"], loaded.trace.posterior.attrs["checked"]) == ("pilot", 1)
    with pytest.raises(ValueError, match="Pass model="):
        loaded.curve(lambda d: d["inner::b"].sum("age"))
    fit.trace.attrs["note"] = None
    with pytest.raises(TypeError, match="'note'"):
        fit.to_netcdf(tmp_path / "fit.nc")


def test_names_functions_and_bounds():
    names = ["b[1]", "b", whole, lambda d: -whole(d), lambda d: 2 * whole(d)]
    fit = il.fit_model(names, model=model_for("importance"), bounds={"b": (-2.5, None)}, **QUIET)
    assert list(fit) == ["b[1]", "b[dose]", "whole", "psi_1", "psi_2"]
    assert fit["b[mg/l]"].interval()[0] == -2.5 and fit.curve(whole) is fit["whole"]
    assert is_exact_for(-np.ones(2), 0)(fit["psi_1"])
    assert [ax.get_xlabel() for ax in fit.plot(["b", "whole"])] == ["b[1]", "b[dose]", "whole"]
    plt.close("all")
    assert "psi_2" in repr(fit) and "<table" in fit._repr_html_()
    with pytest.raises(KeyError, match="use curve"):
        fit["c"]
    for options, words in [
        ({"bounds": (0, 1)}, "must be a dict"),
        ({"bounds": {"c": (0, 1)}}, "bounds names"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            il.fit_model(model=model_for("importance"), **options)


def default_names(model, monkeypatch, **options):
    def stop(requests):
        raise LookupError([request.quantities[0].name for request in requests])

    monkeypatch.setattr("pymc_intlik.likelihood.whole_model.answer", stop)
    with pytest.raises(LookupError) as caught:
        il.fit_model(model=model, **options)
    return caught.value.args[0]


@pytest.mark.parametrize("spelling", ["centred", "non-centred", "one by one", "flat mean", "missing data"])
def test_random_effects_are_left_out_however_they_are_written(spelling, monkeypatch):
    y = np.arange(12.0)
    with pm.Model() as model, pytest.warns() if spelling == "missing data" else np.errstate():
        spread = pm.HalfNormal("spread")
        mean = (
            pm.Flat("mean")
            if spelling == "flat mean"
            else pm.Normal("mean", 0, 10 * spread if spelling == "centred" else 10)
        )
        if spelling == "one by one":
            effects = pm.math.stack([pm.Normal(f"u{i}", 0, spread) for i in range(4)])
        else:
            effects = (
                pm.Normal("u", 0, spread, shape=4)
                if spelling == "centred"
                else spread * pm.Normal("u", shape=4)
            )
        y[0] = np.nan if spelling == "missing data" else 0
        slopes = pm.Normal("slopes", shape=2) @ np.array([np.sin(np.arange(12)), np.arange(12) ** 2])
        pm.Normal("y", mean + effects[np.arange(12) % 4] + slopes, observed=y)
    assert default_names(model, monkeypatch) == ["spread", "mean", "slopes[0]", "slopes[1]"]


def test_very_many_parameters_are_refused():
    with pm.Model(), pytest.raises(ValueError, match=r"300 of them in 'b'.*random_effects"):
        pm.Normal("y", pm.Normal("b", shape=300), observed=np.zeros(300))
        il.fit_model()


@pytest.mark.slow
def test_bambi_gives_the_intervals_of_least_squares(monkeypatch):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(5, 1, 40), "g": np.arange(40) % 5})
    data["y"] = 1 + 2 * data["x"] + rng.normal(size=40)
    priors = {"Intercept": bambi.Prior("Flat"), "x": bambi.Prior("Flat"), "sigma": 1}
    fit = il.fit_model(model=bambi.Model("y ~ x", data, priors=priors), **QUIET)
    design = np.column_stack([np.ones(40), data["x"]])
    estimates, errors = (
        np.linalg.lstsq(design, data["y"])[0],
        np.sqrt(np.diag(np.linalg.inv(design.T @ design))),
    )
    assert sorted(fit) == ["Intercept", "x"]
    assert all(
        is_normal(*pair)(fit[name]) for name, *pair in zip(sorted(fit), estimates, errors, strict=True)
    )
    mixed = bambi.Model("y ~ x + (1 | g)", data)
    assert set(default_names(mixed, monkeypatch)) == {"Intercept", "x", "sigma", "1|g_sigma"}


@pytest.mark.parametrize("error", [ValueError("Mend it."), KeyboardInterrupt()])
def test_a_curve_that_fails_does_not_lose_the_others(error, monkeypatch, tmp_path):
    real = routes.Answers.integrate

    def integrate(self, request):
        if request.position == 1:
            raise error
        return real(self, request)

    monkeypatch.setattr(routes.Answers, "integrate", integrate)
    fit = said(il.fit_model, ["b", whole], model=model_for("importance"), **QUIET)[0]
    assert list(fit) == ["b[dose]", "whole"][: 1 + isinstance(error, ValueError)]
    assert {one.code for one in fit.findings} == {"no_curve"} and not fit["b[0]"].findings
    fit.to_netcdf(tmp_path / "fit.nc")
    assert il.ModelFit.from_netcdf(tmp_path / "fit.nc").summary().loc["b[mg/l]"].isna().all()


def test_a_finding_belongs_to_its_own_curve():
    with pm.Model():
        pm.Normal("idle")
        pm.Normal("y", pm.Normal("theta", 0, 5), observed=1.0)
        fit, messages = said(il.fit_model, **QUIET)
    assert "flat_curve" in {one.code for one in fit["idle"].findings} and not fit["theta"].findings
    assert messages == [" ".join(one.message for one in fit.findings)]


@pytest.mark.slow
@pytest.mark.parametrize("route", ["importance", "emulator", "smc"])
def test_all_are_calibrated_within_one_budget_and_resume(route, tmp_path):
    budget = 20_000_000 if route == "smc" else 16_000
    options = (
        QUIET | ROUTES[route] | {"calibrate": True, "max_simulations": budget, "checkpoint": tmp_path / "run"}
    )
    if route == "smc":
        options |= {"max_simulations": None, "draws": 400}
    fit = il.fit_model(model=model_for(route), **options)
    # A test that holds its level whatever the other coefficient is, is that of least squares.
    errors = np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN)))
    for curve, *exact in zip(fit.values(), np.linalg.solve(DESIGN, SEEN), errors, strict=True):
        assert curve.attrs["calibration"] == "simulated" and is_normal(*exact, BLUR)(curve)
        assert curve.attrs["n_simulations"] <= budget
    assert np.allclose(il.fit_model(model=model_for(route), **options).summary(), fit.summary(), atol=0.05)


@pytest.mark.parametrize("route", ["emulator", "smc"])
def test_the_likelihood_ratio_of_a_models_index_is_its_bayes_factor(route):
    def sample(rng, index, mean, size):
        return rng.normal(index * mean, 1, size)

    with pm.Model():
        index = pm.Bernoulli("index", 0.3)
        pm.Simulator("y", il.batched(sample), index, pm.Normal("mean", 0, 2), observed=[2.0])
        curve = il.fit_likelihood(
            "index", **QUIET | ROUTES[route] | ({"tolerance": 0.1} if route == "smc" else {})
        )
    exact = stats.norm.pdf(2, 0, np.sqrt(5)) / stats.norm.pdf(2)
    ratio, error = curve.likelihood_ratio(1, 0)
    assert abs(ratio - exact) < Z * error < exact / 2
    assert abs(ratio * 0.3 / 0.7 - exact) > Z * error  # the posterior odds are not it
    assert curve.summary().loc["mle", ["against", "likelihood_ratio", "ratio_error"]].tolist() == [
        0,
        ratio,
        error,
    ]


def test_counts_give_a_bayes_factor_with_no_false_alarm():
    def sample(rng, index, mean, size):
        return np.where(index, rng.geometric(1 / (1 + mean), size) - 1, rng.poisson(mean, size))

    with pm.Model():
        given = il.batched(sample), pm.Bernoulli("index", 0.5), pm.Exponential("mean", 1)
        pm.Simulator("y", *given, sum_stat=lambda y: np.array([y.sum(), np.sum(y == 0)]), observed=[0, 2] * 6)
        ratio, error = il.fit_likelihood("index", sampler="emulator", **QUIET).likelihood_ratio(1, 0)
    # Given their total of 12, geometric counts are any composition alike, and Poisson ones are multinomial.
    mean = np.linspace(1e-3, 15, 3000)
    totals = np.exp(-mean) @ np.transpose(
        [stats.nbinom.pmf(12, 12, 1 / (1 + mean)), stats.poisson.pmf(12, 12 * mean)]
    )
    six_filled = special.comb(11, 5) / special.comb(23, 11), special.stirling2(12, 6) * 720 / 12**12
    exact = np.divide(*(totals * six_filled))
    assert abs(ratio - exact) < Z * error < exact / 2
