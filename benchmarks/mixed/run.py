"""Scores mixed models against their references, and times them beside glmmTMB's profiles.

    python -m benchmarks.mixed.run [--cases NAME ...] [--seeds 5] [--rscript PATH]
    python -m benchmarks.mixed.run --groups 1000 10000

An error is the largest miss in log likelihood over the reference's 95% interval. Times are processor time, and include
reading the model. The references take some minutes, and are kept in output/mixed/.
"""

import argparse
import resource
import subprocess
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_intlik as il
from benchmarks.mixed import cases, fresh

MAKERS = {make.__name__: make for make in [*cases.TUNED, *fresh.FRESH]}
FOLDER, FIRST = Path("output/mixed"), 1000  # the seeds below were used for tuning


def with_stored_reference(name):
    case, path = MAKERS[name](), FOLDER / f"{name}.npy"
    if not path.exists():
        np.save(path, [case.log_likelihood(x) for x in case.grid])
    case.log_likelihood = dict(zip(case.grid, np.load(path), strict=True)).get
    return case


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options, progressbar=False), time.process_time() - start


def score(name, seeds, rscript):
    case, errors, seconds, curves = with_stored_reference(name), [], [], []
    points = case.points(1.92)
    for seed in range(FIRST, FIRST + seeds):
        curve, own = timed(il.fit_likelihood, case.var, model=case.model, random_seed=seed)
        errors.append(np.abs(curve.log_likelihood(points) - case.exact.log_likelihood(points)).max())
        seconds, curves = [*seconds, own], [*curves, curve]
    fit, for_all = timed(il.fit_model, case.everything, model=case.model, random_seed=FIRST)
    row = {"error": np.median(errors), "worst": max(errors), "one": np.median(seconds), "all": for_all}
    if rscript and case.in_r:
        case.data.to_csv(data := FOLDER / "data.csv")
        command = [rscript, Path(__file__).with_name("glmmtmb.R"), data, *case.in_r]
        row["R one"], row["R all"] = map(
            float, subprocess.run(command, capture_output=True, check=True).stdout.split()
        )
        row |= {f"{key} / (R + 5)": row[key] / (row[f"R {key}"] + 5) for key in ("one", "all")}
    curves += fit.values()
    return row | {
        "other routes": sum(curve.attrs["route"] != "laplace" for curve in curves),
        "findings": sum(len(one.findings) for one in [*curves[:seeds], fit]),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", nargs="+", default=list(MAKERS), choices=list(MAKERS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rscript", help="of an R that has glmmTMB")
    parser.add_argument("--groups", nargs="+", type=int, help="time a logistic model of each size instead")
    options = parser.parse_args()
    FOLDER.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")  # they are among the findings
    for groups in options.groups or []:
        curve, seconds = timed(il.fit_likelihood, "sd", model=cases.many_groups(groups), random_seed=FIRST)
        megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"{groups} groups: {seconds:.1f} s, {megabytes:.0f} MB, {curve.attrs['route']}, {curve.interval()}"
        )
    for name in [] if options.groups else options.cases:
        print(name, pd.Series(score(name, options.seeds, options.rscript)).round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main()
