"""Learned summaries, regression adjustment and coverage against exact answers.

python benchmarks/learned.py g-and-k [smc]
python benchmarks/learned.py reef path/to/trawl.dat
python benchmarks/learned.py adjustment
python benchmarks/learned.py coverage
"""

import argparse

import numpy as np
import pandas as pd
import pymc as pm

import pymc_intlik as il
from pymc_intlik import studies

SPRAY_C, SPRAY_D = [0, 1, 7, 2, 3, 1, 2, 1, 3, 0, 1, 4], [3, 5, 12, 6, 4, 3, 5, 5, 5, 5, 2, 4]
TRUTH = {"A": 3.0, "B": 1.0, "g": 2.0, "k": 0.5}


def g_and_k_data(seed):
    return studies.g_and_k_quantile(np.random.default_rng(seed).random(1000), *TRUTH.values())


def compare(curve, exact):
    (low, high), (exact_low, exact_high) = curve.interval(), exact.interval()
    width = exact_high - exact_low
    return {
        "width ratio": (high - low) / width,
        "centre shift / width": (low + high - exact_low - exact_high) / 2 / width,
        "simulations": curve.attrs["n_simulations"],
    }


def print_ranges(rows):
    print(pd.DataFrame(rows).T.describe().loc[["min", "50%", "max"]])


def raw_g_and_k(y):
    def sample(rng, *parameters):
        return studies.g_and_k_quantile(rng.random(len(y)), *parameters[:-1])

    with pm.Model() as model:
        theta = [pm.Uniform(name, 0, 10) for name in TRUTH]
        for percent in (5, 10, 25, 50):
            pm.Deterministic(f"q{percent:02}", studies.g_and_k_quantile(percent / 100, *theta))
        pm.Simulator("y", sample, *theta, observed=y)
    return model


def g_and_k(route):
    rows = {}
    for seed in range(101, 106):
        y = g_and_k_data(seed)
        model = raw_g_and_k(y)
        options = {"model": model, "random_seed": seed, "progressbar": False}
        if route == "smc":
            trace = il.sample_smc_abc(summaries="learn", max_simulations=10**6, **options)
        else:
            trace = il.sample_emulator(**options)
        for name, exact in studies.g_and_k_likelihoods(y).items():
            curve = il.integrated_likelihood(trace, name, model=model)
            rows[seed, name] = compare(curve, exact)
            print(seed, name, rows[seed, name], flush=True)
    print_ranges(rows)


def reef(path):
    survey = studies.read_reef_survey(path)
    for prior in ("uniform", "inverse_gamma"):
        model = studies.regression_model(*survey, summaries="raw", noise_prior=prior)
        exact = studies.regression_likelihood(*survey, "latitude", noise_prior=prior)
        rows = {}
        for seed in range(101, 106):
            options = {
                "sampler": "smc",
                "depth": 2.5,
                "summaries": "learn",
                "random_seed": seed,
                "progressbar": False,
            }
            rows[seed] = compare(il.fit_likelihood("beta[latitude]", model=model, **options), exact)
            print(prior, seed, rows[seed], flush=True)
        print_ranges(rows)


def adjustment(_):
    model = studies.poisson_ratio_model(SPRAY_C, SPRAY_D)
    exact = studies.poisson_ratio_likelihood(SPRAY_C, SPRAY_D)
    grid, rows = np.linspace(*exact.interval(), 100), {}
    for tolerance, adjust in [
        (0.7, True),
        (0.4, True),
        (0.7, False),
        (0.4, False),
        (0.25, False),
        (0.15, False),
    ]:
        runs = []
        for seed in range(20):
            trace = il.sample_smc_abc(
                tolerance=tolerance, adjust=adjust, model=model, random_seed=seed, progressbar=False
            )
            curve = il.integrated_likelihood(trace, "ratio", model=model)
            error = np.abs(curve.log_likelihood(grid) - exact.log_likelihood(grid)).max()
            runs.append({"simulations": trace.sample_stats.attrs["n_simulations"], "largest error": error})
        rows[tolerance, adjust] = pd.DataFrame(runs).median()
    print(pd.DataFrame(rows).T.rename_axis(["tolerance", "adjust"]))


def coverage(_):
    quiet = {"n_datasets": 400, "draws": 1000, "random_seed": 0, "progressbar": False}
    model = studies.poisson_ratio_model(SPRAY_C, SPRAY_D)
    truth = {"rate_x": np.mean(SPRAY_C), "rate_y": np.mean(SPRAY_D)}
    result = il.check_coverage("ratio", model=model, truth=truth, tolerance=0.1, **quiet)
    print(result, f"{result.reused} from the shared table", flush=True)

    def too_narrow(model, rng):
        trace = il.sample_smc_abc(500, tolerance=0.2, model=model, random_seed=rng, progressbar=False)
        return il.integrated_likelihood(trace, "ratio", model=model).interval(0.8)

    print(
        "80% intervals passed off as 95%:",
        il.check_coverage("ratio", model=model, truth=truth, fit=too_narrow, **quiet | {"n_datasets": 100}),
        flush=True,
    )
    model = studies.g_and_k_model(g_and_k_data(100))
    result = il.check_coverage("q25", model=model, truth=TRUTH, tolerance=1, **quiet)
    print(result, f"{result.reused} from the shared table")


if __name__ == "__main__":
    parts = {"g-and-k": g_and_k, "reef": reef, "adjustment": adjustment, "coverage": coverage}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("path", nargs="?", help="the reef survey table, or smc for the g-and-k")
    arguments = parser.parse_args()
    parts[arguments.part](arguments.path)
