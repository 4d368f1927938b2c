"""The likelihood of R0 from a stochastic epidemic, simulated event by event on several workers.

An outbreak in a closed population of 1,000 is seen only as weekly reports of some of its cases, so its
likelihood is a sum over every possible history. The data here are simulated, with R0 = 1.8.

    python examples/epidemic.py [--cores 2 | --scheduler tcp://host:8786] [--checkpoint epidemic.npz]
"""

import argparse
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_intlik as il

POPULATION, FIRST_CASES, WEEKS = 1000, 10, 20


def outbreak(rng, r0, days_infectious, share_reported, size=None):
    """Gillespie's algorithm for the SIR model; returns reported cases by week."""
    # PyMC's own sampling functions would pass arrays of length 1.
    r0, recovery = np.asarray(r0).item(), 1 / np.asarray(days_infectious).item()
    susceptible, infectious, day = POPULATION - FIRST_CASES, FIRST_CASES, 0.0
    cases = [0] * WEEKS
    # Each person is infected and recovers at most once, so these are enough random numbers.
    waits, coins = rng.exponential(size=2 * POPULATION).tolist(), rng.random(2 * POPULATION).tolist()
    for wait, coin in zip(waits, coins, strict=True):
        infection = r0 * recovery * susceptible / POPULATION
        if not infectious or (day := day + wait / (infectious * (infection + recovery))) >= 7 * WEEKS:
            break
        if coin * (infection + recovery) < infection:
            susceptible, infectious = susceptible - 1, infectious + 1
            cases[int(day // 7)] += 1
        else:
            infectious -= 1
    return rng.binomial(cases, share_reported)


def size_and_duration(reports):
    """The logs of the number of reports and of their spread over the weeks."""
    reports, weeks = np.asarray(reports, dtype=float) + 0.01, np.arange(WEEKS)
    centre = np.average(weeks, weights=reports)
    return np.log([reports.sum(), np.sqrt(np.average((weeks - centre) ** 2, weights=reports))])


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cores", type=int, default=2, help="local worker processes")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler, to use in place of --cores")
    parser.add_argument("--checkpoint", help="a file to keep the run in, and to resume from")
    parser.add_argument("--draws", type=int, default=500, help="per chain")
    parser.add_argument("--output", type=Path, default=Path("output"))
    arguments = parser.parse_args()
    workers = {"cores": arguments.cores}
    if arguments.scheduler:
        from distributed import Client

        workers = {"executor": Client(arguments.scheduler)}

    reports = outbreak(np.random.default_rng(0), 1.8, 5, 0.4)
    print("Reported cases by week:", *reports)
    with pm.Model():
        r0 = pm.Uniform("R0", 0.5, 5)
        days = pm.Gamma("days_infectious", mu=5, sigma=1)
        share = pm.Beta("share_reported", 8, 12)
        pm.Simulator(
            "reports",
            outbreak,
            r0,
            days,
            share,
            sum_stat=size_and_duration,
            epsilon=[0.1, 0.07],
            observed=reports,
        )
        trace = il.sample_smc_abc(
            arguments.draws,
            tolerance=1,
            adjust=True,
            random_seed=0,
            checkpoint=arguments.checkpoint,
            **workers,
        )
        curve = il.integrated_likelihood(trace, "R0")

    print(curve)
    arguments.output.mkdir(parents=True, exist_ok=True)
    curve.plot().figure.savefig(arguments.output / "epidemic.png")
    print(f"Saved {arguments.output / 'epidemic.png'}")


if __name__ == "__main__":
    main()
