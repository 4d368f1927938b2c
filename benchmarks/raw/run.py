"""Intervals from raw data and 10,000 simulations, beside those from the likelihood of all the data.

python -m benchmarks.raw.run [--problems NAME ...] [--data 17] [--exact 5]

Each data set has a fit of its own, and the first few have an exact curve too. What output/raw.csv lacks is added.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_intlik as il
from benchmarks.raw import fresh, tuned

PROBLEMS = {make.__name__: make() for make in [*tuned.PROBLEMS, *fresh.PROBLEMS]}
RESULTS, FIRST = Path("output/raw.csv"), 1000  # the seeds below were used for tuning


def one(problem, seed, with_exact):
    case, start = problem.case(seed), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # they are among the findings
        curve = il.fit_likelihood(
            case.var, model=case.model, max_simulations=10_000, random_seed=seed, progressbar=False
        )
        seconds, (low, high) = time.process_time() - start, curve.interval()
    row = {
        "covers": low <= problem.truth[0] <= high,
        "seconds": seconds,
        "width": np.nan,
        "exact_covers": np.nan,
    }
    if with_exact:
        ends = np.array(case.exact.regions())[[0, -1], [0, 1]]
        ends = np.where(np.isnan(ends), case.exact.bounds, ends)  # its nodes stop just short of a bound
        row |= {
            "width": (high - low) / np.ptp(ends),
            "exact_covers": float(ends[0] <= problem.truth[0] <= ends[1]),
        }
    return row | {"findings": " ".join(one.code for one in curve.findings)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=list(PROBLEMS))
    parser.add_argument("--data", type=int, default=17)
    parser.add_argument("--exact", type=int, default=5)
    options = parser.parse_args()
    RESULTS.parent.mkdir(exist_ok=True)
    for seed in range(FIRST, FIRST + options.data):
        for name in options.problems:
            if RESULTS.exists() and len(pd.read_csv(RESULTS).query("problem == @name and seed == @seed")):
                continue
            row = {"problem": name, "seed": seed} | one(PROBLEMS[name], seed, seed < FIRST + options.exact)
            pd.DataFrame([row]).to_csv(RESULTS, mode="a", header=not RESULTS.exists(), index=False)
    runs = pd.read_csv(RESULTS)
    columns = {"runs": ("covers", "size"), "cover": ("covers", "sum"), "warned": ("findings", "count")}
    columns |= {"width": ("width", "median"), "widest": ("width", "max")}
    columns |= {"seconds": ("seconds", "median"), "slowest": ("seconds", "max")}
    print(runs.groupby("problem", sort=False).agg(**columns).round(2))
    print(
        f"{runs.covers.mean():.1%} of {len(runs)} intervals cover; the median width is {runs.width.median():.2f}"
    )


if __name__ == "__main__":
    main()
