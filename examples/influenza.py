"""Influenza in a boarding school: the reproduction number, from 14 daily counts and 10,000 simulations.

The counts are of the boys in bed, out of 763, as reported in the British Medical Journal of 4 March 1978.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_intlik as il

IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
BOYS, STEPS_A_DAY = 763, 4
SIZE = 20  # of the negative binomial by which a day's count differs from the number who are ill


def one_day(rng, susceptible, ill, beta, gamma):
    for _ in range(STEPS_A_DAY):
        infected = rng.binomial(susceptible, -np.expm1(-beta * ill / BOYS / STEPS_A_DAY))
        recovered = rng.binomial(ill, -np.expm1(-gamma / STEPS_A_DAY))
        susceptible, ill = susceptible - infected, ill + infected - recovered
    return susceptible, ill


def chance(ill):
    return SIZE / (SIZE + ill + 0.001)


def outbreak(rng, beta, gamma, size=None):
    susceptible, ill, counts = BOYS - 1, 1, []
    for _ in IN_BED:
        susceptible, ill = one_day(rng, susceptible, ill, beta, gamma)
        counts.append(rng.negative_binomial(SIZE, chance(ill)))
    return np.array(counts)


def build_model():
    with pm.Model() as model:
        beta = pm.LogNormal("beta", 0.5, 0.7)
        gamma = pm.LogNormal("gamma", -0.7, 0.7)
        pm.Deterministic("R0", beta / gamma)
        pm.Simulator("in_bed", outbreak, beta, gamma, observed=IN_BED)
    return model


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulations", type=int, default=10_000, help="the budget (default 10,000)")
    parser.add_argument("--checkpoint", type=Path, help="a file that keeps the simulations, to carry on from")
    parser.add_argument(
        "--output", type=Path, default=Path("output"), metavar="DIR", help="where pictures go"
    )
    options = parser.parse_args(arguments)

    with build_model():
        curve = il.fit_likelihood(
            "R0",
            sampler="emulator",
            max_simulations=options.simulations,
            checkpoint=options.checkpoint,
            random_seed=0,
        )
    print(curve)
    print("A particle filter, which needs the density of the counts, gives 3.69 (2.91, 4.83).")

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
    curve.plot(axes[0])
    il.plot_emulator_check(curve, axes=axes[1:])
    options.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.output / "influenza.png", dpi=90)
    plt.close(figure)
    print(f"Saved {options.output / 'influenza.png'}")
    return curve


if __name__ == "__main__":
    main()
