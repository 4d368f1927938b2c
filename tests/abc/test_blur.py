"""The tolerance's blur is judged on the quantity, stored, and warned of when it matters."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_intlik as il
from pymc_intlik.likelihood import from_trace
from tests.harness import CASES, QUIET, SAMPLERS, Z, normal, normal_model, poisson, said, within


def widening(tolerance):
    """The exact blur of a normal mean under a hard cut."""
    cut = stats.chi2.ppf(0.95, 1) / 2
    end = optimize.brentq(lambda x: np.log(within(0, x, tolerance) / within(0, 0, tolerance)) + cut, 0, 20)
    return end / np.sqrt(2 * cut) - 1


def blurs(sample, tolerance, seeds=5):
    model = normal_model(sigma=6.0)
    traces = [sample(model, tolerance, random_seed=seed) for seed in range(seeds)]
    return [said(il.integrated_likelihood, trace, "theta", model=model) for trace in traces]


def is_about(found, exact):
    """Within Monte Carlo error and the third of itself that "about" allows."""
    values = [curve.attrs["blur"] for curve, _ in found]
    return abs(np.mean(values) - exact) < Z * stats.sem(values) + exact / 3 + 0.01


@pytest.mark.parametrize("name", ["rejection", "smc", "mcmc", "mcmc retry"])
@pytest.mark.parametrize("tolerance", [0.4, 1.5])
@pytest.mark.slow
def test_blur_is_the_exact_widening(name, tolerance):
    found = blurs(SAMPLERS[name], tolerance)
    assert is_about(found, widening(tolerance))
    for curve, messages in found:
        assert any("too wide" in message for message in messages) == (tolerance > 1)
        assert "the tolerance widens the interval by about" in repr(curve)


def test_a_wrong_blur_fails_that_test(monkeypatch):
    real = from_trace.blur_of
    monkeypatch.setattr(from_trace, "blur_of", lambda *args: real(*args) / 3)
    assert not is_about(blurs(SAMPLERS["smc"], 1.5), widening(1.5))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*object mode")
@pytest.mark.parametrize("name", ["step", "retry step"])
def test_a_steps_trace_shows_its_blur(name):
    model = normal_model(sigma=6.0)
    with pytest.warns(il.IntLikWarning, match="too wide"):
        curve = il.integrated_likelihood(SAMPLERS[name](model, 1.5), "theta", model=model)
    assert curve.summary()["blur"].iloc[0] == curve.attrs["blur"] > 0.1


def sharp_sum():
    with pm.Model() as model:
        psi = pm.Deterministic("psi", pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10))
        pm.Simulator("y", il.batched(lambda rng, m, size: rng.normal(m, 0.01, size)), psi, observed=[1.0])
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "tolerance", "factor"), [("smc", None, 100), ("mcmc", None, 100), ("rejection", "auto", 9)]
)
def test_blur_that_no_parameter_shows(name, tolerance, factor):
    trace = SAMPLERS[name](sharp_sum(), tolerance)
    curve, messages = said(il.integrated_likelihood, trace, "psi", model=sharp_sum())
    assert factor / 2 < curve.attrs["blur"] < 2 * factor
    assert sum("too wide" in message for message in messages) == 1


def test_fit_likelihood_and_surfaces_judge_it_too():
    curve, messages = said(il.fit_likelihood, "psi", model=sharp_sum(), sampler="smc", depth=2, **QUIET)
    assert len(messages) == 1 and "default epsilon of 1" in messages[0] and curve.attrs["blur"] > 50
    with pm.Model() as model:
        pm.Simulator("y", il.batched(normal), pm.Normal("m", 0, 6, shape=2), epsilon=1.5, observed=[0.0, 0.0])
    surface, messages = said(il.fit_likelihood, ["m[0]", "m[1]"], model=model, **QUIET)
    assert surface.attrs["blur"] == pytest.approx(np.hypot(1, 1.5) - 1, rel=1 / 3)


@pytest.mark.parametrize("kind", ["two modes", "spread"])
def test_blur_that_no_straight_line_shows(kind):
    if kind == "two modes":
        model, tolerance = CASES["two modes"].model(), 3.0
    else:
        with pm.Model() as model:
            simulator = il.batched(lambda rng, sd, size: rng.normal(0, sd, size))
            pm.Simulator("y", simulator, pm.LogNormal("theta", 0, 2), observed=np.array([0.3, -0.3, 0.3]))
        tolerance = 3.0
    trace = SAMPLERS["smc"](model, tolerance)
    assert any(
        "too wide" in message for message in said(il.integrated_likelihood, trace, "theta", model=model)[1]
    )


@pytest.mark.filterwarnings("ignore:.*object mode")
def test_pymcs_own_smc_does_not_pass_the_default_epsilon():
    with normal_model(normal, sigma=5.0), pytest.warns(il.IntLikWarning, match="default epsilon"):
        il.integrated_likelihood(pm.sample_smc(1000, chains=1, cores=1, **QUIET), "theta")


def test_a_trace_that_cannot_show_it_does_not_pass_the_default_epsilon():
    trace = said(SAMPLERS["smc"], normal_model(), None)[0]
    del trace.sample_stats["residual"]
    with pytest.warns(il.IntLikWarning, match="default epsilon of 1, and this trace does not show"):
        il.integrated_likelihood(trace, "theta", model=normal_model())


@il.batched
def influenza(rng, beta, gamma, size):
    beta, gamma = (np.broadcast_to(rate, (*size[:-1], 1))[..., 0] for rate in (beta, gamma))
    healthy, ill, counts = np.full(size[:-1], 762), np.ones(size[:-1], dtype=int), []
    for step in range(56):
        new = rng.binomial(healthy, -np.expm1(-beta * ill / 763 / 4))
        healthy, ill = healthy - new, ill + new - rng.binomial(ill, -np.expm1(-gamma / 4))
        if step % 4 == 3:
            counts.append(rng.negative_binomial(20, 20 / (20 + ill + 0.001)))
    return np.stack(counts, axis=-1)


@pytest.mark.slow
def test_a_run_stopped_early_says_how_much_too_wide_it_is():
    """The boarding school's influenza (British Medical Journal, 1978); a particle filter gives (2.91, 4.83)."""
    in_bed = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
    with pm.Model():
        beta, gamma = pm.LogNormal("beta", 0.5, 0.7), pm.LogNormal("gamma", -0.7, 0.7)
        pm.Deterministic("R0", beta / gamma)
        pm.Simulator("y", influenza, beta, gamma, observed=in_bed)
        options = {"sampler": "smc", "summaries": "learn", "max_simulations": 20_000, "progressbar": False}
        found = [said(il.fit_likelihood, "R0", random_seed=seed, **options) for seed in range(6)]
    widths = [np.ptp(said(curve.interval)[0]) / (4.83 - 2.91) for curve, _ in found]
    stated = [1 + curve.attrs["blur"] for curve, _ in found]
    assert 2 / 3 < np.nanmedian(np.divide(stated, widths)) < 3 / 2  # an open interval has no width
    for curve, messages in found:
        assert any("too wide" in message for message in messages) and curve.attrs["tolerance"] > 0
        assert not any("holds" in message for message in messages) and len(set(messages)) == len(messages)


TIMES = np.linspace(0, 5, 60)


def decay_model(seed, **options):
    data = 10 * np.exp(-0.5 * TIMES) + np.random.default_rng(seed).normal(0, 0.3, 60)
    with pm.Model() as model:
        simulator = il.batched(lambda rng, start, rate, size: start * np.exp(-rate * TIMES))
        pm.Simulator(
            "y", simulator, pm.HalfNormal("start", 10), pm.HalfNormal("rate"), observed=data, **options
        )
    return model


@pytest.mark.slow
def test_a_noise_free_simulators_kernel_is_its_noise_model():
    found = [said(il.sample_smc_abc, 200, model=decay_model(s, epsilon=0.3), **QUIET)[1] for s in range(20)]
    assert sum(map(bool, found)) <= 1
    curve = il.fit_likelihood("rate", model=decay_model(0, epsilon=0.3), depth=2, **QUIET)
    assert "the kernel is the noise model" in repr(curve) and curve.attrs.get("blur", 0) == 0


@pytest.mark.parametrize(
    ("options", "message"), [({"epsilon": 0.1}, "Model misfit"), ({}, "default epsilon")]
)
def test_a_wrong_noise_model_is_reported(options, message):
    with pytest.warns(il.IntLikWarning, match=message):
        il.sample_smc_abc(200, model=decay_model(0, **options), **QUIET)


def test_a_noise_free_trace_is_still_known_as_one_after_saving(tmp_path):
    model = decay_model(0, epsilon=0.3)
    il.sample_smc_abc(1000, model=model, **QUIET).to_netcdf(str(tmp_path / "trace.nc"))
    curve = il.integrated_likelihood(az.from_netcdf(tmp_path / "trace.nc"), "rate", model=model)
    assert curve.attrs["blur"] == 0 and "noise model" in curve.attrs["noise_free"]


def test_settled_is_about_the_traces_own_tolerance():
    with pm.Model() as model:
        pm.Simulator("y", il.batched(poisson), pm.Uniform("rate", 0, 30), observed=[5])
    trace = il.sample_smc_abc(4000, tolerance=3, model=model, **QUIET)
    assert il.compare_tolerances(trace, "rate", model=model).settled is False
    assert il.compare_tolerances(trace, "rate", [1, 0], model=model).settled is False
    exact = il.sample_smc_abc(tolerance=0, model=model, **QUIET)
    assert il.compare_tolerances(exact, "rate", model=model).settled is True


def test_a_few_draws_cannot_show_that_a_curve_has_settled():
    model = normal_model(sigma=6.0)
    trace = il.sample_rejection_abc(220, tolerance=0.05, model=model, **QUIET)
    assert il.compare_tolerances(trace, "theta", model=model).settled is None


@pytest.mark.parametrize(("epsilon", "settled"), [(1.5, False), (0.1, True)])
def test_settled_under_a_kernel(epsilon, settled):
    model = normal_model(sigma=6.0, epsilon=epsilon)
    ladder = il.compare_tolerances(il.sample_smc_abc(8000, model=model, **QUIET), "theta", model=model)
    assert ladder.settled is settled and "kernel" in ladder.verdict


def test_one_value_cannot_confirm_a_default_epsilon_that_is_the_noise():
    with pytest.warns(il.IntLikWarning, match="default epsilon of 1 sets the width"):
        il.sample_smc_abc(300, model=normal_model(lambda rng, mean, size: np.full(size, mean)), **QUIET)
