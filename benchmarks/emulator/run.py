"""Scores the emulator's curves against references.

python -m benchmarks.emulator.run [--cases NAME ...] [--budgets 2000 10000] [--seeds 20] [--trace]

A name may also be one of the groups tasks, supports, modes and mixed.
The error is the largest miss in log likelihood over the reference's 95% interval. Coverage is the share of that
interval where the 95% band holds the reference. Results are added to output/emulator.csv.
"""

import argparse
import functools
import inspect
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_intlik as il
from benchmarks.emulator import fresh, hard, kinds, mixed, modes, regular, supports, tasks

MAKERS = {make.__name__: make for make in [*regular.CASES, *hard.CASES, *fresh.CASES, *kinds.CASES]}
MAKERS |= {make.__name__: make for make in [*supports.CASES, *modes.CASES]} | tasks.MAKERS | mixed.MAKERS
GROUPS = {"tasks": tasks.MAKERS, "mixed": mixed.MAKERS}
GROUPS["supports"], GROUPS["modes"] = ([make.__name__ for make in one.CASES] for one in (supports, modes))
DATA_SETS = 5  # that the seeds take in turn, where the data are simulated and the reference is cheap
FLAT = 1.92  # the error where a curve gives no value


@functools.cache
def case_of(name, data):
    make = MAKERS[name]
    return make(data) if inspect.signature(make).parameters else make() if data == 1 else case_of(name, 1)


def emulate(case, budget, seed, from_trace):
    options = {"model": case.model, "max_simulations": budget, "random_seed": seed, "progressbar": False}
    if from_trace:
        return il.integrated_likelihood(il.sample_emulator(**options), case.var, model=case.model)
    return il.fit_likelihood(case.var, sampler="emulator", **options)


def score(case, make_curve):
    """Return the figures of one curve, with its warnings and its time."""
    exact, start = case.exact.log_likelihood(case.points), time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        curve = make_curve()
        seconds, interval = time.process_time() - start, curve.interval()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of several pieces, or of points outside the trusted range
        miss = np.abs(curve.log_likelihood(case.points) - exact)
        errors = np.hypot(curve.standard_error(case.points), case.errors)
        width = np.ptp(interval) / np.ptp(case.exact.interval())
    # An interval in two pieces, or failed simulations, say nothing against the curve.
    messages = [
        str(w.message) for w in caught if not any(s in str(w.message) for s in ("pieces", "were rejected"))
    ]
    return {
        "error": np.nan_to_num(miss, nan=FLAT).max(),
        "coverage": np.mean(miss <= 1.96 * errors),
        "standard_error": np.nanmax(errors, initial=0),
        "peak_miss": abs(curve.mle - case.exact.mle),
        "width": width,
        "warning": " | ".join(messages),
        "seconds": seconds,
    }


def summarise(runs):
    runs = runs.assign(warned=runs.warning.fillna("") != "")
    runs = runs.assign(silent=(runs.error > 0.5) & ~runs.warned)
    columns = {"runs": ("error", "size"), "worst": ("error", "max")}
    columns |= {
        name: (name, "median") for name in ("error", "standard_error", "peak_miss", "width", "seconds")
    }
    columns |= {"coverage": ("coverage", "mean"), "warned": ("warned", "sum"), "silent": ("silent", "sum")}
    return runs.groupby(["case", "method", "budget"], sort=False).agg(**columns).round(3)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=list(MAKERS), choices=[*MAKERS, *GROUPS])
    parser.add_argument("--budgets", nargs="+", type=int, default=[2000, 10_000])
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument(
        "--first-seed", type=int, default=1000, help="the seeds below 1000 were used for tuning"
    )
    parser.add_argument("--trace", action="store_true", help="use sample_emulator, not fit_likelihood")
    parser.add_argument("--output", type=Path, default=Path("output/emulator.csv"))
    options, header = parser.parse_args(), True
    options.output.parent.mkdir(exist_ok=True)
    for name in [name for one in options.cases for name in GROUPS.get(one, [one])]:
        for budget in options.budgets:
            rows = []
            for seed in range(options.first_seed, options.first_seed + options.seeds):
                case = case_of(name, 1 + seed % DATA_SETS)
                row = {
                    "case": case.name,
                    "method": "trace" if options.trace else "fit",
                    "budget": budget,
                    "seed": seed,
                }
                rows.append(row | score(case, functools.partial(emulate, case, budget, seed, options.trace)))
            runs = pd.DataFrame(rows)
            runs.to_csv(options.output, mode="a", header=not options.output.exists(), index=False)
            print(summarise(runs).reset_index().to_string(index=False, header=header), flush=True)
            header = False


if __name__ == "__main__":
    main()
