"""Quantiles of a g-and-k distribution: the paper's moments under three samplers, then order statistics."""

import numpy as np
from _report import command_line, describe, draw_exact, estimate, panels, print_table, save
from scipy.special import ndtr

import pymc_intlik as il

TOLERANCES = (3, 2, 0.5)
FEWEST = 100  # distinct draws for a curve

# The paper's figures by tolerance, for its own sample of the same distribution.
PAPERS_RATES = {
    "Rejection": {3: 0.00138, 2: 0.00041, 0.5: 0.00007},
    "Algorithm 2": {3: 0.1841, 2: 0.0990, 0.5: 0.0047, 0.25: 0.00046},
    "Algorithm 3": {},
}
PAPERS_STARTS = {
    "Algorithm 2": {3: "187", 2: "1,487", 0.5: "500,000", 0.25: "3,000,000"},
    "Algorithm 3": {3: "1,104", 2: "4,383", 0.5: "400,000"},
}


def plot_data(y, folder):
    figure, (left, right) = panels(1, 2, sharey=False)
    left.ecdf(y)
    right.hist(y, bins=60)
    left.set(xlabel="y", title="Empirical distribution function")
    right.set(xlabel="y", title="Histogram")
    save(figure, folder, "g_and_k_data.png")


def sample_moments(model, options, rng):
    """Return the traces by sampler and tolerance, and print what they cost beside the paper's figures."""
    # Without a budget of its own, a run that would take hours stops early.
    shared = {"model": model, "random_seed": rng, "max_simulations": 1e10 if options.full else None}
    # One run serves every tolerance: its closer draws are a rejection sample at a smaller one.
    draws = 100_000 if options.full else options.draws // 4
    rejection = il.sample_rejection_abc(draws, tolerance=TOLERANCES[0], **shared)
    distances, tried = (
        rejection.sample_stats["distance"],
        draws / rejection.sample_stats.attrs["acceptance_rate"],
    )
    traces = {name: {} for name in PAPERS_RATES}
    rows, search = {}, {}
    for tolerance in (*TOLERANCES, 0.25) if options.full else TOLERANCES:
        within = np.flatnonzero(distances.values[0] <= tolerance)
        traces["Rejection"][tolerance] = closer = rejection.isel(draw=within)
        closer.sample_stats.attrs = closer.sample_stats.attrs | {"tolerance": tolerance}
        search[tolerance] = f"{tried / within.size:,.0f}" if within.size else f"over {tried:,.0f}"
        rows["Rejection", tolerance] = {"moves": within.size, "accepted": f"{within.size / tried:.5%}"}

    for name, retry in {"Algorithm 2": False, "Algorithm 3": True}.items():
        for tolerance in search:
            if retry and tolerance not in TOLERANCES:
                continue
            # The paper has 10^6 iterations, a tenth of them burn-in. Here they are split over 100 chains.
            steps = 10_000 if options.full else options.draws // 2
            if retry and not options.full:  # an iteration lasts until a move, so allow as many simulations
                steps = max(
                    3, round(steps * traces["Algorithm 2"][tolerance].sample_stats.attrs["acceptance_rate"])
                )
            traces[name][tolerance] = trace = il.sample_mcmc_abc(
                steps - steps // 10,
                tune=steps // 10,
                chains=100,
                retry=retry,
                correct=False,
                proposal_cov=0.1,
                tolerance=tolerance,
                **shared,
            )
            stats = trace.sample_stats
            rows[name, tolerance] = {
                "moves": int(stats["accepted"].sum()),
                "accepted": f"{stats.attrs['acceptance_rate']:.3%}",
                "100 starts by SMC": f"{stats.attrs['n_start_simulations']:,}",
                "one from the prior": search[tolerance],
                "paper's start": PAPERS_STARTS[name][tolerance],
            }
    for (name, tolerance), row in rows.items():
        rate = PAPERS_RATES[name].get(tolerance)
        rows[name, tolerance] = (
            dict(list(row.items())[:2]) | {"paper's": f"{rate:.3%}" if rate else "-"} | row
        )
    title = "Four moments: acceptance rates, and simulations to start a chain"
    print_table(title, {f"{name}, tolerance {tolerance}": row for (name, tolerance), row in rows.items()})
    return traces


def central_range(trace, var, weights):
    """Return the range that holds the central 95% of the draws, weighted as their curve is."""
    weighted = weights is None and "retry_weight" in trace.sample_stats
    shares = trace.sample_stats["retry_weight"].values if weighted else None
    return np.quantile(trace.posterior[var].values, [0.025, 0.975], weights=shares, method="inverted_cdf")


def compare_moments(y, exact, options, rng):
    model = il.studies.g_and_k_model(y, summaries="moments")
    traces = sample_moments(model, options, rng)
    # Algorithm 3 is biased unless its states are weighted, so it is shown both ways.
    views = {name: (runs, None) for name, runs in traces.items()}
    views["Algorithm 3, unweighted"] = traces["Algorithm 3"], False

    figure, axes = panels(len(views), len(exact), sharex="col")
    for column, (quantile, reference) in zip(axes.T, exact.items(), strict=True):
        rows = {"exact": describe(reference)}
        for ax, (name, (runs, weights)) in zip(column, views.items(), strict=True):
            for tolerance, trace in runs.items():
                label = f"{name}, tolerance {tolerance}"
                if np.unique(trace.posterior[quantile]).size < FEWEST:
                    rows[label] = {}
                    continue
                curve = estimate(trace, quantile, model=model, weights=weights, random_seed=rng)
                # The curves end too abruptly for few draws to close every interval; this span always exists.
                span = np.ptp(central_range(trace, quantile, weights))
                rows[label] = describe(curve) | {
                    "95% of draws / exact width": span / np.ptp(reference.interval())
                }
                curve.plot(ax, label=f"tolerance {tolerance}")
            draw_exact(ax, reference)
            ax.set_title(name)
        print_table(f"Four moments, {quantile} (no curve from fewer than {FEWEST} distinct draws)", rows)
    save(figure, options.output, "g_and_k_moments.png")


def compare_order_statistics(y, exact, options, rng):
    with il.studies.g_and_k_model(y):
        trace = il.sample_smc_abc(options.draws, tolerance=1, random_seed=rng)
        curves = {quantile: estimate(trace, quantile, random_seed=rng) for quantile in exact}

    figure, axes = panels(1, len(exact))
    rows = {}
    for ax, (quantile, curve) in zip(axes, curves.items(), strict=True):
        rows[f"{quantile}, exact"] = describe(exact[quantile])
        rows[f"{quantile}, ABC"] = describe(curve, exact[quantile], trace)
        curve.plot(ax, label="order statistics")
        draw_exact(ax, exact[quantile])
    print_table("Order statistics, SMC, tolerance 1", rows)
    save(figure, options.output, "g_and_k.png")


def main(arguments=None):
    options = command_line(__doc__, draws=2000).parse_args(arguments)
    rng = np.random.default_rng(1)
    y = il.studies.g_and_k_quantile(ndtr(rng.standard_normal(1000)), A=3, B=1, g=2, k=0.5)
    exact = il.studies.g_and_k_likelihoods(y)
    plot_data(y, options.output)
    compare_moments(y, exact, options, rng)
    compare_order_statistics(y, exact, options, rng)


if __name__ == "__main__":
    main()
