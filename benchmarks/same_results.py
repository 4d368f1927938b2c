"""Whether two versions of the package give the same draws, curves and warnings under the same seeds.

PYTHONPATH=path/to/other/checkout python benchmarks/same_results.py record other.pickle
python benchmarks/same_results.py compare other.pickle [words that select calls]
"""

import logging
import pickle
import runpy
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm
from scipy import stats

import pymc_intlik as il

TESTS = Path(__file__).parent.parent / "tests"
QUIET = {"random_seed": 0, "progressbar": False}
ROUNDING = 1e-6  # relative; fitting a proposal by EM magnifies a difference in the last bit
harness = runpy.run_path(str(TESTS / "harness.py"))
problems = runpy.run_path(str(TESTS / "estimator" / "problems.py"))
recipes = runpy.run_path(str(TESTS / "released" / "recipes.py"))
later_recipes = runpy.run_path(str(TESTS / "released" / "recipes_47882f4.py"))


def sampler_calls():
    samplers = harness["SMALL"] | {
        "step": harness["by_step"](il.ABCMetropolis, 300),
        "retry step": harness["by_step"](il.ABCRetryMetropolis, 60),
    }
    for label, case in harness["CASES"].items():
        for name, sample in samplers.items():
            if "step" not in name or label in ("hard cut", "integer", "mixed terms"):
                yield f"{name}, {label}", lambda s=sample, c=case: s(c.model(), c.tolerance)
    y = il.studies.g_and_k_quantile(np.random.default_rng(1).uniform(size=200), A=3, B=1, g=2, k=0.5)
    models = {
        "Poisson": harness["poisson_model"],
        "g-and-k": partial(il.studies.g_and_k_model, y, summaries="sort"),
        "reef": lambda: il.studies.regression_model(*il.studies.simulate_reef_survey(random_seed=1)),
    }
    settings = [
        {"tolerance": "auto"},
        {"tolerance": 1.0, "adjust": True},
        {"tolerance": None, "summaries": "learn"},
    ]
    for label, model in models.items():
        for name, sample in harness["SMALL"].items():
            for options in settings:
                call = partial(sample, max_simulations=30_000, **options)
                yield f"{name}, {label}, {options}", lambda call=call, model=model: call(model())
    yield "smc, out of reach", lambda: harness["SMALL"]["smc"](harness["normal_model"](), 1e-12)
    yield "mcmc, fixed walk", lambda: harness["SMALL"]["mcmc"](harness["normal_model"](), 0.5, proposal_cov=1)


def curve_calls():
    make, rng = il.IntegratedLikelihood.from_draws, partial(np.random.default_rng, 0)
    for name, problem in problems["PROBLEMS"].items():
        yield f"curve, {name}", lambda p=problem: make(*p.draw(rng()))
        yield (
            f"curve, {name}, few draws",
            lambda p=problem: make(p.draw(rng(), 80)[0], p.draw(rng())[1][:3000]),
        )
        yield f"curve, {name}, density", lambda p=problem: make(p.draw(rng())[0], p.prior)
        yield f"curve, {name}, plain", lambda p=problem: make(*p.draw(rng()), method="plain")
        yield f"curve, {name}, integers", lambda p=problem: make(*(np.round(4 * x) for x in p.draw(rng())))
    for name, source in problems["SOURCES"].items():
        yield f"curve, {name}", lambda source=source: make(**source(rng()))
    yield "curve, flat", lambda: make(rng().normal(size=3000), stats.norm())
    yield (
        "curve, product",
        lambda: make(rng().beta(8, 14, 900), stats.uniform()) * make(rng().beta(3, 4, 900), stats.uniform()),
    )
    spike = np.random.default_rng(1).random(50_000)
    yield (
        "curve, spike",
        lambda: make(
            rng().normal(size=4000) * (spike[:4000] > 0.3), rng().normal(0, 3, 50_000) * (spike > 0.05)
        ),
    )
    yield "surface, density", lambda: make(rng().normal(size=(4000, 2)), stats.multivariate_normal([0, 0], 9))
    yield "surface, bounds", lambda: make(rng().beta([1, 9], [21, 13], (4000, 2)), rng().random((200_000, 2)))


def ordinary_model():
    with pm.Model() as model:
        a, b = pm.HalfNormal("a", 1), pm.Normal("b", 0, 1)
        pm.Deterministic("total", a + b)
        pm.Normal("y", a + b, 1, observed=[6.0])
    return model


def model_calls():
    poisson, cases = harness["poisson_model"], harness["CASES"]
    for label in ("hard cut", "integer", "against a bound", "two modes", "gaussian kernel"):
        options = {"draws": 300, "tolerance": cases[label].tolerance, "max_simulations": 10**6, **QUIET}
        yield f"fit, {label}", partial(il.fit_likelihood, "theta", model=cases[label].model(), **options)
    options = {"model": poisson(), "max_simulations": 400_000, **QUIET}
    yield (
        "fit, learned",
        partial(il.fit_likelihood, "ratio", sampler="smc", draws=200, summaries="learn", **options),
    )
    yield "fit, surface", partial(il.fit_likelihood, ["rate_x", "rate_y"], tolerance=0.5, **options)
    yield (
        "fit, NUTS",
        partial(il.fit_likelihood, "total", model=ordinary_model(), draws=300, chains=2, **QUIET),
    )
    yield "pilot", partial(il.pilot_run, 2000, **options)
    yield (
        "tolerances",
        lambda: il.compare_tolerances(il.sample_smc_abc(tolerance=0.5, **options), "ratio", model=poisson()),
    )
    check = partial(il.check_coverage, "theta", model=harness["normal_model"](), draws=400, **QUIET)
    yield "coverage, shared", partial(check, n_datasets=20, tolerance=0.3)
    yield "coverage, each", partial(check, n_datasets=4, tolerance="auto")
    survey = il.studies.simulate_reef_survey(random_seed=1)
    yield "exact, reef", partial(il.studies.regression_likelihood, *survey, "latitude")
    yield "exact, pairs", partial(il.studies.matched_pairs_likelihood, [0, 0, 1, 1, 0], [1, 1, 0, 1, 0])
    yield "exact, Poisson", partial(il.studies.poisson_ratio_likelihood, [1, 2], [3, 4])
    for name, (call, _) in recipes["CHECKPOINTS"].items():
        yield f"resumed, {name}", partial(resume, call, name)


def four_values(simulated=True, **options):
    y = np.array([1.0, 2.5, -0.5, 4.0])
    with pm.Model() as model:
        mean, sd = pm.Normal("mean", 0, 10), pm.LogNormal("sd", 0, 1.5)
        if simulated:
            simulator = il.batched(lambda rng, mean, sd, size: rng.normal(mean, sd, size))
            pm.Simulator("y", simulator, mean, sd, observed=y, **options)
        else:
            pm.Normal("y", mean, sd, observed=y)
    return model


def mean_and_spread(y):
    return np.array([y.mean(), np.log(y.std())])


def counts():
    with pm.Model() as model:
        pm.Poisson("y", pm.HalfFlat("signal") + 3, observed=6)
    return model


def groups():
    y = np.random.default_rng(1).normal(np.random.default_rng(2).normal(0, 1.5, (6, 1)), 1, (6, 4))
    with pm.Model() as model:
        sd, effects = pm.HalfNormal("sd", 5), pm.Normal("effects", shape=(6, 1))
        pm.Normal("y", pm.Normal("mean", 0, 10) + sd * effects, 1, observed=y)
    return model


def sometimes_failing():
    def simulator(rng, theta, size):
        return rng.normal(theta, 1, size) if rng.normal(theta, 1) < 2.5 else np.full(size, np.nan)

    with pm.Model() as model:
        pm.Simulator("y", simulator, pm.Normal("theta", 0, 3), observed=[1.0])
    return model


def emulator_calls():
    y = il.studies.g_and_k_quantile(np.random.default_rng(1).uniform(size=60), A=3, B=1, g=2, k=0.5)
    models = {
        "counts": (harness["poisson_model"], "ratio"),
        "surface": (harness["poisson_model"], ["rate_x", "rate_y"]),
        "nuisance": (partial(four_values, sum_stat=mean_and_spread), "mean"),
        "reduced": (partial(il.studies.g_and_k_model, y, summaries="sort"), "B"),
        "failures": (sometimes_failing, "theta"),
        "two moons": (later_recipes["two_moons"], "theta"),
    }
    options = {"max_simulations": 2000, **QUIET}

    def by_trace(model, var):
        return il.integrated_likelihood(il.sample_emulator(2000, model=model, **options), var, model=model)

    for label, (model, var) in models.items():
        call = partial(il.fit_likelihood, var, sampler="emulator", **options)
        yield f"emulator, {label}", lambda call=call, model=model: call(model=model())
        yield f"emulator's trace, {label}", lambda model=model, var=var: by_trace(model(), var)


def density_calls():
    fit = partial(il.fit_likelihood, **QUIET)
    yield "density, mean", lambda: fit("mean", model=four_values(False))
    yield "density, bounds", lambda: fit("mean", model=four_values(False), bounds=(0, None))
    yield "density, sum", lambda: fit("total", model=ordinary_model())
    yield "density, groups", lambda: fit("sd", model=groups())
    yield "density, on a bound", lambda: fit("signal", model=counts())
    yield "density, NUTS", lambda: fit("total", model=ordinary_model(), sampler="nuts", draws=300, chains=2)


def calibration_calls():
    fit = partial(il.fit_likelihood, calibrate=True, **QUIET)
    simulated = partial(four_values, sum_stat=mean_and_spread, epsilon=[1, 0.4])
    yield "calibration, density", lambda: fit("mean", model=four_values(False), max_simulations=5000)
    yield "calibration, counts", lambda: fit("signal", model=counts(), max_simulations=50_000)
    yield "calibration, groups", lambda: fit("sd", model=groups(), max_simulations=2000)
    yield "calibration, SMC", lambda: fit("mean", model=simulated(), tolerance=0.4, max_simulations=80_000)
    yield "calibration, guided", lambda: fit("mean", model=simulated(), tolerance=3, max_simulations=12_000)
    options = {"sampler": "emulator", "max_simulations": 6000}
    yield "calibration, emulator", lambda: fit("mean", model=simulated(), **options)
    yield "calibration, tied", lambda: fit("ratio", model=harness["poisson_model"](), **options)
    for name, (call, _) in later_recipes["CHECKPOINTS"].items():
        yield f"resumed, version 2, {name}", partial(resume_version_2, call, name)


def resume_version_2(call, name):
    with tempfile.TemporaryDirectory() as folder:
        return call(checkpoint=later_recipes["unpack"](f"checkpoint-{name}.npz", folder))


def resume(call, name):
    with tempfile.TemporaryDirectory() as folder:
        path = recipes["unpack"](f"checkpoint-{name}.npz", folder)
        return call(model=recipes["model"](), checkpoint=path, **QUIET)


def numbers_of(result):
    if hasattr(result, "posterior"):
        found = {name: x.values for name, x in result.posterior.data_vars.items()}
        return found | {"simulations": result.sample_stats.attrs.get("n_simulations", 0)}
    if hasattr(result, "to_dataset"):
        points = np.linspace(*np.transpose(result.trusted_range), 50)
        values, errors = result.log_likelihood(points), result.standard_error(points)
        notes = {f"attrs[{key}]": value for key, value in result.attrs.items()}
        return notes | {
            "points": points,
            "values": values,
            "errors": errors,
            "ends": result.summary()["estimate"].values,
            "errors of the ends": result.summary()["mc_error"].values,
        }
    return {
        name: np.asarray(getattr(result, name))
        for name in ("distances", "table", "intervals")
        if hasattr(result, name)
    }


def outcome(call):
    """The numbers that a call gives, and what it says."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", il.IntLikWarning)
        try:
            return numbers_of(call()), sorted(str(warning.message) for warning in caught)
        except (ValueError, RuntimeError) as error:
            return {}, [str(error)]


def same(a, b):
    if isinstance(a, str) or isinstance(b, str):
        return a == b
    size = np.max(np.abs(a), where=np.isfinite(a), initial=0)
    return np.shape(a) == np.shape(b) and np.allclose(a, b, rtol=0, atol=ROUNDING * size, equal_nan=True)


def change(key, before, now):
    """Say by how much an entry has changed."""
    a, b = before.get(key), now.get(key)
    if np.ndim(a) and np.shape(a) == np.shape(b):
        both = np.isfinite(a) & np.isfinite(b)
        return f"{key} (by {np.abs(a[both] - b[both]).max(initial=0):.1g})"
    return key if np.ndim(a) or np.ndim(b) else f"{key} ({a!r} to {b!r})"


if __name__ == "__main__":
    logging.getLogger("pymc").setLevel(logging.ERROR)
    mode, path, *words = sys.argv[1:]
    parts = sampler_calls, curve_calls, model_calls, emulator_calls, density_calls, calibration_calls
    calls = {name: call for part in parts for name, call in part()}
    calls = {name: call for name, call in calls.items() if not words or any(word in name for word in words)}
    if mode == "record":
        Path(path).write_bytes(pickle.dumps({name: outcome(call) for name, call in calls.items()}))
        sys.exit()
    recorded, differing = pickle.loads(Path(path).read_bytes()), 0
    for name, call in calls.items():
        (before, said), (now, says) = recorded[name], outcome(call)
        if changed := [
            key for key in before | now if key not in now.keys() & before or not same(before[key], now[key])
        ]:
            print(f"{name}: other", *(change(key, before, now) for key in changed), flush=True)
        if (said := sorted(said)) != says:
            gone, new = set(said) - set(says), set(says) - set(said)
            print(f"{name}: no longer says {gone or ''}\n    and now says {new or ''}", flush=True)
        differing += bool(changed) or said != says
    print(f"{differing} of {len(calls)} calls differ")
    sys.exit(differing > 0)
