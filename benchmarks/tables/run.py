"""Scores curves from tables of simulations against exact ones.

python -m benchmarks.tables.run [--methods NAME ...] [--cases NAME ...] [--total 10000] [--seeds 10]

The methods are a table from the prior, batches from propose_simulations, a live run, and tables from other designs.
Errors and coverage are as in benchmarks.emulator.run, whose cases were used for tuning and can be named too. Results
are added to output/tables.csv.
"""

import argparse
import functools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import pymc_intlik as il
from benchmarks.emulator import run as emulator
from benchmarks.tables import cases
from pymc_intlik.model.reader import ModelReader
from pymc_intlik.problem.simulator import Policy
from pymc_intlik.simulation.table import simulate_at
from pymc_intlik.tables.reading import elements

emulator.MAKERS.update({make.__name__: make for make in cases.CASES})


class Elsewhere:
    """Stands for a user who runs a case's simulator, and keeps its summaries in a table."""

    def __init__(self, case, seed):
        self.case, self.reader, self.rng = case, ModelReader(case.model), np.random.default_rng([1, seed])
        self.problem, self.options = self.reader.problem, {"model": case.model, "random_seed": seed}
        self.names = list(self.frame(self.prior(1)))

    def prior(self, n):
        return self.problem.prior.flatten(self.problem.prior.draw(self.rng, n))

    def frame(self, x):
        values = self.problem.prior.unflatten(x)
        parts = [elements(name, array, self.reader.labels) for name, array in values.items()]
        return pd.DataFrame({name: column for part in parts for name, column in part.items()})

    def simulate(self, x):
        with np.errstate(all="ignore"):
            summaries, table = (
                simulate_at(x, self.problem, self.rng, Policy(reject_errors=True))[0],
                self.frame(x),
            )
        for simulator, columns in self.problem.summary_columns:
            table = table.assign(**elements(f"{simulator.name}_summary", summaries[:, columns], None))
        return table

    def at_levels(self, levels):
        """Return each parameter at these quantiles of its prior."""
        draws = self.prior(200_000)
        pairs = zip(draws.T, levels.T, strict=True)
        return np.column_stack([np.quantile(own, level, method="inverted_cdf") for own, level in pairs])

    @functools.cached_property
    def posterior(self):
        """The posterior, as the levels of its draws in each parameter's prior."""
        draws = il.sample_emulator(2000, max_simulations=2000, progressbar=False, **self.options).posterior
        x = self.problem.prior.flatten(
            {name: np.concatenate(draws[name].values) for name in self.reader.names}
        )
        pairs = zip(np.sort(self.prior(200_000), axis=0).T, x.T, strict=True)
        return np.column_stack([np.searchsorted(own, one) / len(own) for own, one in pairs])

    def box(self, n, low, high):
        """Return a Latin hypercube between so many posterior standard deviations from the mean."""
        cube = stats.qmc.LatinHypercube(len(self.names), seed=self.rng).random(n)
        ends = [
            (self.posterior.mean(axis=0) + end * self.posterior.std(axis=0)).clip(0, 1) for end in (low, high)
        ]
        return ends[0] + cube * (ends[1] - ends[0])


def batches(user, total, count):
    table = None
    for _ in range(count):
        batch = il.propose_simulations(total // count, user.case.var, simulations=table, **user.options)
        table = pd.concat([table, user.simulate(batch[user.names].to_numpy(float))], ignore_index=True)
    return table


def grid(user, n):
    steps = max(round(n ** (1 / len(user.names)) / 2), 2)
    levels = (user.rng.integers(steps, size=(n, len(user.names))) + 0.5) / steps
    return user.at_levels(levels)


def even(user, n):
    """Spread evenly over the prior's range, on the parameters' own scale."""
    low, high = user.at_levels(np.repeat([[0.001], [0.999]], len(user.names), axis=1))
    x = user.rng.uniform(low, high, (n, len(low)))
    return np.where((user.prior(100) % 1 == 0).all(axis=0), x.round(), x)


def last_fixed(user, n):
    levels = user.box(n, -6, 6)
    levels[:, -1] = user.posterior[:, -1].mean()
    return user.at_levels(levels)


def one_at_a_time(user, n):
    moves = np.arange(n)[:, None] % len(user.names) == np.arange(len(user.names))
    return user.at_levels(np.where(moves, user.box(n, -6, 6), user.posterior.mean(axis=0)))


DESIGNS = {
    "prior": Elsewhere.prior,
    "even": even,
    "grid": grid,
    "wide_box": lambda user, n: user.at_levels(user.box(n, -6, 6)),
    "narrow_box": lambda user, n: user.at_levels(user.box(n, -1.2, 1.2)),
    "one_sided": lambda user, n: user.at_levels(user.box(n, -0.5, 8)),
    "beside": lambda user, n: user.at_levels(user.box(n, -12, -2)),
    "tied": lambda user, n: user.at_levels(np.sort(user.box(n, -6, 6), axis=0)),
    "last_fixed": last_fixed,
    "one_at_a_time": one_at_a_time,
}
METHODS = ["live", "2_batches", "3_batches", "4_batches", *DESIGNS]


def fitter(case, method, total, seed):
    user = Elsewhere(case, seed)
    fit = functools.partial(il.fit_likelihood, case.var, progressbar=False, **user.options)
    if method == "live":
        return functools.partial(fit, sampler="emulator", max_simulations=total)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it is the final curve's that count
        if method in DESIGNS:
            return functools.partial(fit, simulations=user.simulate(DESIGNS[method](user, total)))
        return functools.partial(fit, simulations=batches(user, total, int(method[0])))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--cases", nargs="+", default=[make.__name__ for make in cases.CASES])
    parser.add_argument("--total", type=int, default=10_000)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument(
        "--first-seed", type=int, default=1000, help="the seeds below 1000 were used for tuning"
    )
    parser.add_argument("--output", type=Path, default=Path("output/tables.csv"))
    options, header = parser.parse_args(), True
    options.output.parent.mkdir(exist_ok=True)
    for name in options.cases:
        for method in options.methods:
            rows = []
            for seed in range(options.first_seed, options.first_seed + options.seeds):
                case = emulator.case_of(name, 1 + seed % emulator.DATA_SETS)
                row = {"case": case.name, "method": method, "budget": options.total, "seed": seed}
                try:
                    rows.append(row | emulator.score(case, fitter(case, method, options.total, seed)))
                except ValueError as error:
                    rows.append(row | {"error": emulator.FLAT, "warning": f"refused: {error}"})
            columns = [
                *row,
                "error",
                "coverage",
                "standard_error",
                "peak_miss",
                "width",
                "warning",
                "seconds",
            ]
            runs = pd.DataFrame(rows, columns=columns)
            runs.to_csv(options.output, mode="a", header=not options.output.exists(), index=False)
            print(emulator.summarise(runs).reset_index().to_string(index=False, header=header), flush=True)
            header = False


if __name__ == "__main__":
    main()
