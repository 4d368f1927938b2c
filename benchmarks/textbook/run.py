"""Scores `fit_likelihood` on ordinary models, and times it beside `pm.sample`.

    python -m benchmarks.textbook.run [--cases NAME ...] [--seeds 20] [--sampler nuts] [--timed 2]

An error is the largest miss in log likelihood, over the reference's 95% interval or down to depth 10. Coverage is
the share of that interval where the 95% band holds the reference. The first `--timed` seeds also run a default
`pm.sample` of four chains on one core, after one run that fills PyTensor's cache. Times are processor time.
"""

import argparse
import logging
import time
import warnings

import numpy as np
import pandas as pd
import pymc as pm

import pymc_intlik as il
from benchmarks.textbook.cases import CASES, SMALL

MAKERS = {make.__name__: make for make in CASES}


def score(case, seed, sampler, deep):
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        curve = il.fit_likelihood(
            case.var, model=case.model, sampler=sampler, random_seed=seed, progressbar=False
        )
    row = {"seconds": time.process_time() - start, "warned": bool(caught), "rounds": curve.attrs["rounds"]}
    for warning in caught:
        print(f"  seed {seed}: {warning.message}")
    for label, depth in {"error": 1.92, "deep_error": 10 if deep else 1.92}.items():
        points = case.points(depth)
        miss = np.abs(curve.log_likelihood(points) - case.exact.log_likelihood(points))
        row[label] = np.nan_to_num(miss, nan=np.inf).max()
        row.setdefault("coverage", np.mean(miss <= 1.96 * curve.standard_error(points)))
    return row | {"route": f"{curve.attrs['route']}/{curve.attrs['method']}"}


def sampling_time(case, seed):
    start = time.process_time()
    trace = pm.sample(model=case.model, chains=4, cores=1, random_seed=seed, progressbar=False)
    return {
        "pm.sample": time.process_time() - start,
        "its divergences": int(trace.sample_stats["diverging"].sum()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", default=list(MAKERS), choices=list(MAKERS))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument(
        "--first-seed", type=int, default=1000, help="the seeds below 1000 were used for tuning"
    )
    parser.add_argument("--sampler", choices=["laplace", "importance", "nuts"])
    parser.add_argument("--timed", type=int, default=2)
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    for name in options.cases:
        case, rows = MAKERS[name](), []
        if options.timed:
            pm.sample(
                5, tune=5, model=case.model, chains=1, progressbar=False, compute_convergence_checks=False
            )
        for i, seed in enumerate(range(options.first_seed, options.first_seed + options.seeds)):
            row = score(case, seed, options.sampler, MAKERS[name] in SMALL and options.sampler != "nuts")
            rows.append(row | (sampling_time(case, seed) if i < options.timed else {}))
            print(
                f"  seed {seed}:", *(f"{k} {v:.3g};" for k, v in rows[-1].items() if k != "route"), flush=True
            )
        runs = pd.DataFrame(rows)
        figures = runs.drop(columns=["route", "warned", "coverage"]).median().to_dict()
        figures |= {
            "worst": runs.error.max(),
            "worst_deep": runs.deep_error.max(),
            "slowest": runs.seconds.max(),
        }
        figures |= {"coverage": runs.coverage.mean(), "warned": runs.warned.sum()}
        print(
            name,
            runs.route.value_counts().to_dict(),
            *(f"{k} {v:.3g};" for k, v in figures.items()),
            flush=True,
        )


if __name__ == "__main__":
    main()
