"""How many times as many insects survive spray C as spray D? A likelihood curve from a simulator alone.

The counts are from Beall (1942), Biometrika 32, 243-262. To use this as a template, replace the data, the
simulator and the priors, and drop the exact curve.
"""

import warnings
from pathlib import Path

import numpy as np

with warnings.catch_warnings():
    # ArviZ 0.23 announces its next version when PyMC 5 imports it.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    import pymc as pm

import pymc_intlik as il

x = [0, 1, 7, 2, 3, 1, 2, 1, 3, 0, 1, 4]  # spray C
y = [3, 5, 12, 6, 4, 3, 5, 5, 5, 5, 2, 4]  # spray D


@il.batched  # optional: says that the function can take many rates at once, which is faster
def counts(rng, rate, size=None):
    return rng.poisson(rate, size)


def main():
    with pm.Model():
        rate_x = pm.Gamma("rate_x", 0.1, 0.1)
        rate_y = pm.Gamma("rate_y", 0.1, 0.1)
        pm.Deterministic("ratio", rate_x / rate_y)
        pm.Simulator("x", counts, rate_x, sum_stat="mean", observed=x)
        pm.Simulator("y", counts, rate_y, sum_stat="mean", observed=y)

        trace = il.sample_smc_abc(6000, tolerance=0.1, random_seed=1)
        curve = il.integrated_likelihood(trace, "ratio", random_seed=1)

    exact = il.studies.poisson_ratio_likelihood(x, y)
    curves = {"ABC": curve, "exact": exact}
    print("\nRate under spray C / rate under spray D\n\n        estimate   95% interval")
    for label, one in curves.items():
        low, high = one.interval(0.95)
        print(f"{label:<8}{one.mle:<11.4f}{low:.4f} to {high:.4f}")
    grid = np.linspace(*exact.interval(0.95), 201)
    error = np.abs(curve.log_likelihood(grid) - exact.log_likelihood(grid)).max()
    print(f"\nLargest error in the log-likelihood over the exact interval: {error:.3f}")

    picture = Path("output/poisson_ratio.png")
    picture.parent.mkdir(exist_ok=True)
    ax = curve.plot(label="ABC")
    exact.plot(ax, label="exact", color="black", linestyle="--", level=None)
    ax.set_title("Insects under spray C relative to spray D")
    ax.figure.savefig(picture)
    print(f"Saved {picture}")


if __name__ == "__main__":
    main()
