"""The calls that made the stored files, and the script that stores them.

The files of a release are written once, by that release, and never again:

    PYTHONPATH=path/to/the/release python tests/released/recipes.py tests/released/files/COMMIT
"""

import gzip
import inspect
import json
import sys
import warnings
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm
from scipy import stats

import pymc_intlik as il

FILES = Path(__file__).parent / "files" / "05b777a"
QUIET = {"random_seed": 0, "progressbar": False}
OBSERVED, PRIOR_SD = 1.0, 4.0


def model():
    """One N(theta + nuisance, 1) observation, so that the curve of theta is normal with variance 1.25."""
    with pm.Model() as made:
        theta, nuisance = pm.Normal("theta", 0, PRIOR_SD), pm.Normal("nuisance", 0, 0.5)
        pm.Deterministic("growth", pm.math.exp(theta))
        simulator = il.batched(lambda rng, mean, size: rng.normal(mean, 1, size))
        pm.Simulator("y", simulator, theta + nuisance, epsilon=0.2, observed=[OBSERVED])
    return made


smc, rejection = partial(il.sample_smc_abc, 600), partial(il.sample_rejection_abc, 1200)
mcmc = partial(il.sample_mcmc_abc, 1500, tune=50, chains=8)
retry = partial(il.sample_mcmc_abc, 250, tune=10, chains=16, retry=True)
fit = partial(il.fit_likelihood, "theta", draws=250, depth=4)

TRACES = {
    "smc": partial(smc, tolerance=1.0),
    "smc-kernel": smc,
    "smc-learned": partial(smc, tolerance=0.2, summaries="learn", max_simulations=40_000),
    "rejection": partial(rejection, tolerance=1.0),
    "mcmc": partial(mcmc, tolerance=1.0),
    "retry-uncorrected": partial(retry, tolerance=1.0, correct=False),
}
# Each call, and the phase in which it is interrupted.
CHECKPOINTS = {
    "smc": (partial(smc, tolerance=0.5), "smc"),
    "smc-kernel": (smc, "smc"),
    "smc-auto": (partial(smc, tolerance="auto"), "smc"),
    "rejection": (partial(rejection, tolerance=1.0), "rejection"),
    "rejection-auto": (partial(rejection, tolerance="auto"), "rejection"),
    "mcmc": (partial(mcmc, tolerance=1.0), "mcmc"),
    "retry": (partial(retry, tolerance=1.0), "mcmc"),
    "learning": (partial(smc, tolerance=0.2, summaries="learn", max_simulations=40_000), "learn"),
    "learned": (partial(smc, tolerance=0.2, summaries="learn", max_simulations=40_000), "smc"),
    "fit": (partial(fit, tolerance=1.0), "tilt 1"),
    "fit-learned": (partial(fit, tolerance=0.2, summaries="learn", max_simulations=300_000), "tilt 1"),
    "pilot": (partial(il.pilot_run, 3000), "pilot"),
}


def surface():
    draws, prior = np.random.default_rng(0).normal(size=(1500, 2)), stats.multivariate_normal([0, 0], 100)
    return il.IntegratedLikelihood.from_draws(draws, prior, name=("a", "b"))


def curves():
    rng, make = np.random.default_rng(0), il.IntegratedLikelihood.from_draws
    return {
        "continuous": make(rng.beta(8, 14, 4000), rng.uniform(size=100_000), name="p"),
        "integer": make(rng.binomial(20, 0.4, 4000), stats.randint(0, 21), name="n"),
        "exact": il.IntegratedLikelihood.from_function(lambda x: -x * x / 2, (0, 4), bounds=(0, None)),
        "fitted": fit(tolerance=1.0, model=model(), **QUIET),
        "surface": surface(),
    }


def readings(curve):
    """The numbers that a user would have read off a curve or surface."""
    points = np.linspace(*np.transpose(curve.trusted_range), 9)[2:-2]
    points = points.round() if curve.name == "n" else points
    return {
        "estimates": curve.summary()["estimate"].tolist(),
        "points": points.tolist(),
        "log_likelihood": curve.log_likelihood(points).tolist(),
        "standard_error": curve.standard_error(points).tolist(),
        "attrs": curve.attrs,
    }


def parameters(function):
    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def signatures(objects):
    """The parameters of each function and method; None for a property or a field."""
    record = {}
    for name, public in objects.items():
        if inspect.isfunction(public):
            record[name] = parameters(public)
            continue
        own = [base for base in public.__mro__ if base.__module__.startswith("pymc_intlik")]
        for member in sorted({key for base in own for key in vars(base) if not key.startswith("_")}):
            value = getattr(public, member)
            is_method = inspect.isfunction(value) or inspect.ismethod(value)
            record[f"{name}.{member}"] = parameters(value) if is_method else None
        record |= {f"{name}.{field.name}": None for field in (fields(public) if is_dataclass(public) else ())}
        record[name] = None if issubclass(public, BaseException) else parameters(public)
    return record


def exported():
    objects = {name: getattr(il, name) for name in il.__all__ if name != "studies"}
    return objects | {f"studies.{name}": getattr(il.studies, name) for name in il.studies.__all__}


def received():
    """The classes that calls return or raise, whether or not they are exported."""
    trace, broken = TRACES["smc"](model=model(), **QUIET), pm.Model()
    with broken:
        pm.Simulator("y", lambda rng, mean, size: 1 / 0, pm.Normal("mean"), observed=[1.0])
    try:
        smc(model=broken, **QUIET)
    except RuntimeError as error:
        failure = error
    results = [
        il.pilot_run(100, model=model(), **QUIET),
        il.compare_tolerances(trace, "theta", model=model()),
        il.check_coverage("theta", n_datasets=2, fit=lambda *_: (0, 1), model=model(), **QUIET),
        surface(),
        failure,
    ]
    return {type(result).__name__: type(result) for result in results}


def interrupt(call, phase, path):
    """Press Ctrl-C, as it were, after the second batch of a phase."""
    from pymc_intlik.samplers import run  # as the release has it

    original, batches = run._run_batch, []

    def run_batch(*args):
        frame = inspect.currentframe()
        while frame.f_code.co_name != "drive":
            frame = frame.f_back
        batches.append(frame.f_locals["phase"])
        if batches.count(phase) == 3:
            raise KeyboardInterrupt
        return original(*args)

    run._run_batch = run_batch
    call(model=model(), checkpoint=path, **QUIET)
    run._run_batch = original
    assert batches.count(phase) == 3


def unpack(name, folder):
    """Return the path of a fresh copy of a stored file."""
    path = Path(folder) / name
    path.write_bytes(gzip.decompress((FILES / f"{name}.gz").read_bytes()))
    return path


def store(folder):
    folder.mkdir()
    warnings.simplefilter("ignore", il.IntLikWarning)  # of the interruptions
    expected = {}
    for name, call in TRACES.items():
        trace = call(model=model(), **QUIET)
        trace.to_netcdf(str(folder / f"trace-{name}.nc"))
        expected[f"trace-{name}"] = readings(il.integrated_likelihood(trace, "theta", model=model()))
    for name, curve in curves().items():
        curve.to_netcdf(folder / f"curve-{name}.nc")
        expected[f"curve-{name}"] = readings(curve)
    for name, (call, phase) in CHECKPOINTS.items():
        interrupt(call, phase, folder / f"checkpoint-{name}.npz")
    for path in list(folder.iterdir()):
        path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    for name, record in {"readings": expected, "signatures": signatures(exported() | received())}.items():
        lines = [
            f"{json.dumps(key)}: {json.dumps(value, default=lambda x: x.item())}"
            for key, value in record.items()
        ]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
