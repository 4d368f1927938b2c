"""The calls whose checkpoints have format version 2, and the script that stored them, once:

PYTHONPATH=path/to/the/release python tests/released/recipes_47882f4.py tests/released/files/47882f4
"""

import gzip
import itertools
import sys
import warnings
from functools import partial
from pathlib import Path

import pymc as pm

import pymc_intlik as il

FILES = Path(__file__).parent / "files" / "47882f4"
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


def store(folder):
    from pymc_intlik.samplers.engine import driver

    folder.mkdir()
    warnings.simplefilter("ignore", il.IntLikWarning)  # of the interruptions
    original = driver._run_batch
    for name, (call, last) in CHECKPOINTS.items():
        batches, path = itertools.count(1), folder / f"checkpoint-{name}.npz"

        def run_batch(*args, batches=batches, last=last):
            if next(batches) == last:
                raise KeyboardInterrupt
            return original(*args)

        driver._run_batch = run_batch
        call(checkpoint=path)
        assert next(batches) == last + 1
        path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
        path.unlink()


if __name__ == "__main__":
    store(Path(sys.argv[1]))
