"""How often `check_summaries` finds a planted loss of 1.5, and how often it accuses sufficient statistics.

python -m benchmarks.raw.losses
"""

import warnings

import numpy as np
import pandas as pd
import pymc as pm

import pymc_intlik as il

N = 90  # of which the first 40 give an interval that is 1.5 times as wide
X = np.resize([-1.0, 0.3, 1.0, -0.3], N)


def normal(rng, psi, other, size=None):
    return rng.normal(psi, other, N)


def counts(rng, psi, other, size=None):
    return rng.poisson(5 * other * np.exp(psi * X))


def summaries(simulate, used):
    if simulate is normal:
        return lambda y: np.array([np.asarray(y)[:used].mean(), np.asarray(y).std()])
    return lambda y: np.array([np.asarray(y)[:used].sum(), np.asarray(y)[:used] @ X[:used]])


def check(seed, used):
    simulate, options = (normal, counts)[seed % 2], {"random_seed": seed, "progressbar": False}
    y = simulate(np.random.default_rng([27, seed]), 0.4, 1.2)
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pm.Simulator(
            "y",
            simulate,
            pm.Normal("psi"),
            pm.LogNormal("other"),
            sum_stat=summaries(simulate, used),
            observed=y,
        )
        loss = il.check_summaries(il.fit_likelihood("psi", sampler="emulator", **options), **options)
    return {"used": used, "factor": loss.factor, "error": loss.error, "accused": loss.loses}


if __name__ == "__main__":
    runs = pd.DataFrame([check(1000 + i, used) for used, count in ((40, 10), (N, 20)) for i in range(count)])
    columns = {"factor": ["size", "min", "median", "max"], "error": "median", "accused": "sum"}
    print(runs.groupby("used").agg(columns).round(2))
