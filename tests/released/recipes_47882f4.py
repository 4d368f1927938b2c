"""The calls that made the files of the release with the emulator and calibration, and the script that stored them:

PYTHONPATH=path/to/the/release python tests/released/recipes_47882f4.py tests/released/files/47882f4

A file that exists is never written again.
"""

import gzip
import itertools
import json
import runpy
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_intlik as il

FILES = Path(__file__).parent / "files" / "47882f4"
RECIPES = runpy.run_path(str(Path(__file__).with_name("recipes.py")))
QUIET = {"random_seed": 0, "progressbar": False}


def model(simulated=True):
    """One N(theta, 1) observation of 1, whose curve and p-values are those of that normal law."""
    with pm.Model() as made:
        theta = pm.Normal("theta", 0, 4)
        if simulated:
            pm.Simulator("y", lambda rng, mean, size: rng.normal(mean, 1, size), theta, observed=[1.0])
        else:
            pm.Normal("y", theta, 1, observed=[1.0])
    return made


def fit(simulated=True, **options):
    return il.fit_likelihood("theta", model=model(simulated), **QUIET | options)


# Each call, and the batch before which it is interrupted.
CHECKPOINTS = {
    "smc": (partial(fit, tolerance=0.2, draws=250, depth=4), 20),
    "emulator": (partial(fit, sampler="emulator", max_simulations=1500), 700),
    "simulator-calibration": (partial(fit, sampler="emulator", max_simulations=4000, calibrate=True), 2600),
    "density-calibration": (partial(fit, False, max_simulations=8000, calibrate=True), 6),
}


def two_moons():
    """A model whose summaries no regression can follow, so that the emulator fails its check."""

    def moons(rng, a, b, size):
        angle, radius = rng.uniform(-np.pi / 2, np.pi / 2), rng.normal(0.1, 0.01)
        shift = np.array([-abs(a + b), b - a]).ravel() / np.sqrt(2)
        return radius * np.array([np.cos(angle), np.sin(angle)]) + [0.25, 0] + shift

    with pm.Model() as made:
        pm.Simulator("y", moons, pm.Uniform("theta", -1, 1), pm.Uniform("b", -1, 1), observed=[0.0, 0.0])
    return made


FINISHED = ["emulator", "simulator-calibration", "density-calibration"]  # checkpoints that are also stored so
MODELS = {"emulator": model, "failed-emulator": two_moons}  # of the traces
CURVES = {
    "emulator": CHECKPOINTS["emulator"][0],
    "simulator-calibration": CHECKPOINTS["simulator-calibration"][0],
    "density-calibration": CHECKPOINTS["density-calibration"][0],
    "failed-emulator": lambda: il.fit_likelihood(
        "theta", model=two_moons(), sampler="emulator", max_simulations=3000, **QUIET
    ),
    "blurred": partial(fit, tolerance=3, draws=250),
}


def readings(curve):
    """What `recipes.readings` gives, with the p-values."""
    points = np.linspace(*curve.interval(), 5)
    return RECIPES["readings"](curve) | {"p_values": curve.p_value(points).tolist()}


def unpack(name, folder):
    """Return the path of a fresh copy of a stored file."""
    path = Path(folder) / name
    path.write_bytes(gzip.decompress((FILES / f"{name}.gz").read_bytes()))
    return path


def interrupt(call, last, path):
    from pymc_intlik.samplers.engine import driver  # as the release has it

    original, batches = driver._run_batch, itertools.count(1)

    def run_batch(*args):
        if next(batches) == last:
            raise KeyboardInterrupt
        return original(*args)

    driver._run_batch = run_batch
    call(checkpoint=path)
    driver._run_batch = original
    assert next(batches) == last + 1


def store(folder):
    folder.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", il.IntLikWarning)  # of the interruptions and the failed checks
    expected = {}
    for name, (call, last) in CHECKPOINTS.items():
        interrupt(call, last, folder / f"checkpoint-{name}.npz")
    for name in FINISHED:
        curve = CHECKPOINTS[name][0](checkpoint=folder / f"finished-{name}.npz")
        expected[f"finished-{name}"] = readings(curve)
    for name, made in MODELS.items():
        trace = il.sample_emulator(600, max_simulations=1500, model=made(), **QUIET)
        trace.to_netcdf(str(folder / f"trace-{name}.nc"))
        expected[f"trace-{name}"] = readings(il.integrated_likelihood(trace, "theta", model=made()))
    for name, call in CURVES.items():
        (curve := call()).to_netcdf(folder / f"curve-{name}.nc")
        expected[f"curve-{name}"] = readings(curve)
    for path in [*folder.glob("*.npz"), *folder.glob("*.nc")]:
        if not (packed := path.with_name(f"{path.name}.gz")).exists():
            packed.write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()
    signatures = RECIPES["signatures"](RECIPES["exported"]())
    for name, record in {"readings": expected, "signatures": signatures}.items():
        lines = [
            f"{json.dumps(key)}: {json.dumps(x, default=lambda x: x.item())}" for key, x in record.items()
        ]
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
