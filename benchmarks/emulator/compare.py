"""Error against simulations for the emulator, our SMC and sbi: the picture in the README.

    pip install sbi
    python -m benchmarks.emulator.compare emulator SMC SMC-learned sbi

That adds what output/compare.csv lacks, and draws it.
SMC is `sample_smc_abc(tolerance="auto", adjust=True)`, without and with learned summaries.
sbi is run as in `neural.py`, and its draws become a curve as ours do.
"""

import argparse
import functools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import special, stats

import pymc_intlik as il
from benchmarks.emulator.neural import posterior_scores
from benchmarks.emulator.run import DATA_SETS, FLAT, case_of, emulate, score
from pymc_intlik.model.reader import ModelReader
from pymc_intlik.problem.simulator import Policy
from pymc_intlik.simulation.table import simulate_at

# The priors of the parameters that sbi learns. It treats the 30 baselines of the pairs as the simulator's noise.
LEARNED = {
    "poisson_ratio": dict.fromkeys(["rate_x", "rate_y"], stats.gamma(1, scale=10)),
    "g_and_k": dict.fromkeys("ABgk", stats.uniform(0, 10)),
    "matched_pairs": {"psi": stats.norm(0, 10)},
}
RESULTS = Path("output/compare.csv")


def by_emulator(name, case, budget, seed):
    return emulate(case, budget, seed, from_trace=False)


def by_smc(name, case, budget, seed, learn=False):
    options = {"model": case.model, "max_simulations": budget, "random_seed": seed, "progressbar": False}
    summaries = il.LearnedSummaries(case.var) if learn else None
    trace = il.sample_smc_abc(tolerance="auto", adjust=True, summaries=summaries, **options)
    try:
        return il.integrated_likelihood(trace, case.var, model=case.model)
    except ValueError:  # too few draws for any curve, which counts as a flat one
        return il.IntegratedLikelihood.from_function(np.zeros_like, case.exact.trusted_range)


def by_sbi(name, case, budget, seed):
    reader, rng, priors = ModelReader(case.model), np.random.default_rng(seed), LEARNED[name]
    problem, (quantity,) = reader.problem, reader.quantities(case.var)

    def values_at(scores):
        shares = special.ndtr(scores).clip(1e-12, 1 - 1e-12).T
        own = {key: prior.ppf(u) for (key, prior), u in zip(priors.items(), shares, strict=True)}
        return problem.prior.draw(rng, len(scores)) | own

    def simulate(scores):
        return simulate_at(problem.prior.flatten(values_at(scores)), problem, rng, Policy())[0]

    posterior = posterior_scores(simulate, problem.observed, len(priors), budget, seed, 50_000)
    prior = rng.standard_normal((10**6, len(priors)))
    draws = [quantity.evaluate(values_at(scores)) for scores in (posterior, prior)]
    return il.IntegratedLikelihood.from_draws(*draws)


# With the budgets and the number of seeds of each.
METHODS = {
    "emulator": (by_emulator, [500, 2000, 10_000, 30_000], 5),
    "SMC": (by_smc, [2000, 10_000, 100_000, 1_000_000], 3),
    "SMC-learned": (functools.partial(by_smc, learn=True), [2000, 10_000, 100_000], 3),
    "sbi": (by_sbi, [500, 2000, 10_000], 3),
}


def measure(method):
    make_curve, budgets, seeds = METHODS[method]
    done = set(pd.read_csv(RESULTS).iloc[:, :4].itertuples(index=False)) if RESULTS.exists() else set()
    for seed in range(1000, 1000 + seeds):
        for name in LEARNED:
            case = case_of(name, 1 + seed % DATA_SETS)
            for budget in [b for b in budgets if (case.name, method, b, seed) not in done]:
                figures = score(case, functools.partial(make_curve, name, case, budget, seed))
                row = {"case": case.name, "method": method, "budget": budget, "seed": seed} | figures
                pd.DataFrame([row]).to_csv(RESULTS, mode="a", header=not RESULTS.exists(), index=False)


def draw(runs):
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.3), sharey=True, layout="constrained")
    for ax, (name, own) in zip(axes, runs.groupby("case"), strict=True):
        for colour, method in enumerate(METHODS):
            rows = own[own.method == method]
            ax.loglog(rows.groupby("budget").error.median(), "o-", color=f"C{colour}", label=method)
            ax.loglog(rows.budget, rows.error, ".", color=f"C{colour}", alpha=0.3)
        ax.axhline(FLAT, color="grey", linestyle=":", label="a flat curve")
        ax.set(title=name, xlabel="simulations", yticks=[0.03, 0.1, 0.3, 1, 3], ylim=(0.015, 8))
        ax.yaxis.set_major_formatter("{x:g}")
    axes[0].set_ylabel("largest error in log likelihood")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(RESULTS.with_name("few_simulations.png"), dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("methods", nargs="*", help=f"any of {list(METHODS)}; none only draws the picture")
    RESULTS.parent.mkdir(exist_ok=True)
    for method in parser.parse_args().methods:
        measure(method)
    runs = pd.read_csv(RESULTS)
    print(runs.groupby(["case", "method", "budget"])[["error", "seconds"]].median().round(2).to_string())
    draw(runs)


if __name__ == "__main__":
    main()
