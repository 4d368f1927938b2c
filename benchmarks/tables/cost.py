"""Measures a table of a million rows, and ten parameters beside one.

python -m benchmarks.tables.cost million {csv,parquet,frame}
python -m benchmarks.tables.cost ten {emulator,smc}

The table is written by another process, so that the peak memory is that of reading and fitting it.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import pymc_intlik as il

ROWS, SUMMARIES = 10**6, 50
DESIGN = np.random.default_rng(0).normal(size=(SUMMARIES, 3))


def million_rows():
    rng = np.random.default_rng(1)
    b = rng.normal(0, 2, (ROWS, 3))
    names = [f"b[{i}]" for i in range(3)] + [f"y[{i}]" for i in range(SUMMARIES)]
    return pd.DataFrame(np.hstack([b, rng.normal(b @ DESIGN.T)]), columns=names, copy=False)


def write(path):
    table = million_rows()
    table.to_parquet(path) if path.suffix == ".parquet" else table.to_csv(path, index=False)


def error_of(curve, design, y, prior_sd, column):
    """Return the largest miss over the exact interval, for a linear model with unit noise."""
    own, others = design[:, column], np.delete(design, column, axis=1)
    weights = np.linalg.solve(np.eye(len(y)) + prior_sd**2 * others @ others.T, own)
    z = np.linspace(-1.96, 1.96, 41)
    return np.abs(
        curve.log_likelihood((weights @ y + z * np.sqrt(weights @ own)) / (weights @ own)) + z**2 / 2
    ).max()


def million(kind, folder):
    source = million_rows() if kind == "frame" else Path(folder) / f"table.{kind}"
    if kind != "frame":
        writer = multiprocessing.get_context("spawn").Process(target=write, args=(source,))
        writer.start()
        writer.join()
    for data in range(8):
        rng = np.random.default_rng([2, data])
        y, start = rng.normal(DESIGN @ rng.normal(size=3)), time.perf_counter()
        with pm.Model():
            pm.Simulator("y", il.external, pm.Normal("b", 0, 2, shape=3), observed=y)
            curve = il.fit_likelihood("b[0]", simulations=source, random_seed=data)
        seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"data set {data}: {seconds:.1f} s, {peak:.0f} MB, error {error_of(curve, DESIGN, y, 2, 0):.2f}"
        )


def ten(sampler):
    design = np.eye(10) + 0.3 * np.eye(10, k=1)
    # SMC cannot match ten summaries closely, so it gets a kernel, which adds to the noise.
    noise = np.sqrt(1 + (sampler == "smc"))

    @il.batched
    def simulate(rng, mean, size):
        return rng.normal(mean, 1, size)

    for seed in range(1000, 1003):
        y = np.random.default_rng(seed).normal(0, 1.5, 10)
        with pm.Model() as model:
            pm.Simulator("y", simulate, design @ pm.Normal("b", 0, 3, shape=10), epsilon=1, observed=y)
        options = {"model": model, "sampler": sampler, "random_seed": seed, "progressbar": False}
        for name, fit in ("one", lambda **o: {0: il.fit_likelihood("b[0]", **o)}), ("ten", il.fit_model):
            start = time.perf_counter()
            curves, seconds = list(fit(**options).values()), time.perf_counter() - start
            errors = [error_of(curve, design / noise, y / noise, 3, i) for i, curve in enumerate(curves)]
            spent = max(curve.attrs["n_simulations"] for curve in curves)
            print(f"{name}: {spent:,} simulations, {seconds:.1f} s, median error {np.median(errors):.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["million", "ten"])
    parser.add_argument("kind", choices=["csv", "parquet", "frame", "emulator", "smc"])
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        million(options.kind, folder) if options.what == "million" else ten(options.kind)


if __name__ == "__main__":
    main()
