"""The emulator and sbi on the same observations of the field's benchmark tasks, at 10,000 simulations.

    python -m benchmarks.emulator.joint emulator [--tasks NAME ...] [--data 1 2 3 4 5]
    python -m benchmarks.emulator.joint sbi --data 1

Each makes one joint posterior. That is scored by C2ST, and by the error of one parameter's curve. Results that
output/joint.csv lacks are added to it.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_intlik as il
from benchmarks.emulator.c2st import DRAWS, c2st
from benchmarks.emulator.neural import posterior_scores
from benchmarks.emulator.run import case_of, score
from benchmarks.emulator.tasks import TASKS

RESULTS, BUDGET = Path("output/joint.csv"), 10_000


def by_emulator(task, case, seed):
    """Return draws, and a function that makes the curve."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the curve repeats them
        trace = il.sample_emulator(
            max_simulations=BUDGET, model=case.model, random_seed=seed, progressbar=False
        )
    draws = trace.posterior["theta"].values.reshape(-1, task.size)
    return draws, lambda: il.integrated_likelihood(trace, case.var, model=case.model)


def by_sbi(task, case, seed):
    rng = np.random.default_rng(seed)

    def simulate(scores):
        return task.simulate(rng, task.at_scores(scores))

    scores = posterior_scores(simulate, task.observed(case.data), task.size, BUDGET, seed, 50_000)
    draws, prior = task.at_scores(scores), task.natural(task.draw(rng, 10**6))
    return draws, lambda: il.IntegratedLikelihood.from_draws(draws[:, task.element], prior[:, task.element])


METHODS = {"emulator": by_emulator, "sbi": by_sbi}


def measure(method, name, data):
    task, case, start = TASKS[name], case_of(name, data), time.process_time()
    draws, make_curve = METHODS[method](task, case, 1000 + data)
    seconds, exact = time.process_time() - start, task.natural(task.posterior(data).draws(DRAWS))
    figures = {"c2st": c2st(np.random.default_rng(0).permutation(draws), exact)} | score(case, make_curve)
    return {"task": name, "method": method, "data": data} | figures | {"seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("method", choices=list(METHODS))
    parser.add_argument("--tasks", nargs="+", default=list(TASKS), choices=list(TASKS))
    parser.add_argument("--data", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    options = parser.parse_args()
    RESULTS.parent.mkdir(exist_ok=True)
    done = set(pd.read_csv(RESULTS).iloc[:, :3].itertuples(index=False)) if RESULTS.exists() else set()
    for data in options.data:
        for name in [name for name in options.tasks if (name, options.method, data) not in done]:
            row = pd.DataFrame([measure(options.method, name, data)])
            row.to_csv(RESULTS, mode="a", header=not RESULTS.exists(), index=False)
    means = {"data": "size", "c2st": "mean", "error": "median", "seconds": "median"}
    print(pd.read_csv(RESULTS).groupby(["task", "method"]).agg(means).round(3).to_string())


if __name__ == "__main__":
    main()
