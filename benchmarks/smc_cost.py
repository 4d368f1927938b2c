"""The simulations that SMC takes, for many draws and for a few rough ones. Nothing here is timed.

    python benchmarks/smc_cost.py [--seeds 40] [--only g-and-k]

Effective draws are counted as in peers.py. "Variance" is that of the draws over the reference's.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from contenders import stacked
from problems import PROBLEMS
from references import reference

import pymc_intlik as il

ROUGH_BUDGET = 10_000
CALLS = {
    "2,000 draws": {"draws": 2000, "chains": 1},
    "100 rough draws": {"draws": 100, "chains": 1},
    "2 x 50, auto": {"draws": 50, "chains": 2, "tolerance": "auto", "max_simulations": ROUGH_BUDGET},
}


def measure(problem, call, seeds, mean, variance):
    options = {"tolerance": problem.tolerance, "model": problem.model(), "progressbar": False} | call
    traces = [il.sample_smc_abc(random_seed=seed, **options) for seed in range(1, seeds + 1)]
    attrs, draws = [t.sample_stats.attrs for t in traces], [stacked(t, problem) for t in traces]
    counts = np.array([a["n_simulations"] for a in attrs])
    finished = np.array([a["stop_reason"] == "complete" for a in attrs])
    row = {
        "simulations, median": np.median(counts),
        "least": counts.min(),
        "most": counts.max(),
        f"done within {ROUGH_BUDGET:,}": np.mean(finished & (counts <= ROUGH_BUDGET)),
        "variance": np.mean([x.var(axis=0, ddof=1) / variance for x in draws]),
    }
    if "tolerance" not in call:  # otherwise the target is not the reference's
        row["effective draws"] = 1 / np.mean([(x.mean(axis=0) - mean) ** 2 / variance for x in draws])
        row["simulations / effective draw"] = counts.mean() / row["effective draws"]
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seeds", type=int, default=40, help="reruns of each call")
    parser.add_argument("--only", nargs="*", default=list(PROBLEMS), help="problems to run")
    arguments, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore", il.IntLikWarning)  # of blur and early stops, which the table shows
    for name in arguments.only:
        mean, variance = reference(name)["cut"]
        for label, call in CALLS.items():
            rows[name, label] = measure(PROBLEMS[name], call, arguments.seeds, mean, variance)
    print(pd.DataFrame(rows).T.round(2).to_string())


if __name__ == "__main__":
    main()
