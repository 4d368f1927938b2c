"""Counts how often calibrated intervals cover, for a Simulator seen through the mean and sd of four values.

    python -m benchmarks.calibration.coverage [--datasets 1002] [--sampler smc] [--budget 50000] [--raw 30]

With --raw, there are that many values and no sum_stat, so the summaries are learned.
Every data set gets a whole `fit_likelihood` of its own. Student's interval for the same data shows how much of a
departure from 95% is the luck of the data sets. An open interval or a failed calibration counts as a miss.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import stats

import pymc_intlik as il
from benchmarks.calibration.cases import four_values, normal_sample

TRUTHS = [(-5.0, 0.5), (0.0, 1.0), (8.0, 4.0)]  # the mean and the sd


def one(seed, options):
    mean, sd = TRUTHS[seed % len(TRUTHS)]
    y = np.random.default_rng(seed).normal(mean, sd, options.raw or 4)
    model = normal_sample(y) if options.raw else four_values(y).model
    exact, settings = (
        stats.ttest_1samp(y, mean),
        {"sampler": options.sampler, "max_simulations": options.budget},
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", il.IntLikWarning)  # what they warn of is counted below
        curve = il.fit_likelihood(
            "psi", model=model, calibrate=True, random_seed=seed, progressbar=False, **settings
        )
        (low, high), p = curve.interval(), curve.p_value(mean)
    done = "calibration" in curve.attrs and np.isfinite(high - low)
    row = {"truth": mean, "covers": done and low <= mean <= high, "Student covers": exact.pvalue > 0.05}
    return row | {
        "open or failed": not done,
        "width": (high - low) / np.ptp(exact.confidence_interval()),
        "p": p,
    }


def report(rows):
    table = pd.DataFrame(rows)
    print(
        f"{len(table)} data sets\n{table.groupby('truth').mean().round(4)}\n{table.mean().round(4).to_dict()}"
    )
    print(
        "width over Student's, 1%, 5%, 50%, 95%, 99%:",
        table.width.quantile([0.01, 0.05, 0.5, 0.95, 0.99]).values,
    )
    print(
        "p-values at most 0.01, 0.05, 0.1, 0.5:",
        [(table.p <= x).mean().round(4) for x in (0.01, 0.05, 0.1, 0.5)],
    )
    print(
        "Kolmogorov's test that they are uniform:",
        stats.kstest(table.p.dropna(), "uniform").pvalue,
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--datasets", type=int, default=1002)
    parser.add_argument("--first-seed", type=int, default=10_000, help="lower seeds were used in development")
    parser.add_argument("--sampler", default="smc", choices=["smc", "emulator"])
    parser.add_argument("--budget", type=int, default=50_000)
    parser.add_argument("--raw", type=int)
    options, rows = parser.parse_args(), []
    for seed in range(options.first_seed, options.first_seed + options.datasets):
        rows.append(one(seed, options))
        if len(rows) % 150 == 0 or len(rows) == options.datasets:
            report(rows)


if __name__ == "__main__":
    main()
