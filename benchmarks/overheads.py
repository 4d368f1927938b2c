"""What the package adds to the simulator's own time, and how it scales. Run it on an idle machine.

pip install elfi distributed
python benchmarks/overheads.py [part ...]
"""

import logging
import os
import sys
import time
import tracemalloc
import warnings
from dataclasses import replace
from functools import partial

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"

import numpy as np  # noqa: E402
from problems import PROBLEMS, bare_seconds, pairs_problem  # noqa: E402

import pymc_intlik as il  # noqa: E402

QUIET = {"random_seed": 0, "progressbar": False}
G_AND_K = PROBLEMS["g-and-k"]
COUNTS = np.array([[0, 1, 7, 2, 3, 1, 2, 1, 3, 0, 1, 4], [3, 5, 12, 6, 4, 3, 5, 5, 5, 5, 2, 4]])


def timed(call, repeats=1):
    """Return the shortest wall time and the result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def per_simulation(call, repeats=1):
    seconds, trace = timed(call, repeats)
    return seconds / trace.sample_stats.attrs["n_simulations"]


def against(label, ours, other, what):
    print(f"{label}: {1e6 * ours:.3g} µs, {ours / other:.2f} times {what} ({1e6 * other:.3g} µs)", flush=True)


def samplers():
    options = {"model": G_AND_K.model(), "tolerance": 0.15, **QUIET}
    il.sample_smc_abc(100, **options | {"tolerance": 1e9})
    for label, call in {
        "SMC": partial(il.sample_smc_abc, 2000, chains=1, **options),
        "MCMC": partial(il.sample_mcmc_abc, 30_000, **options),
        "MCMC, fixed walk": partial(il.sample_mcmc_abc, 30_000, proposal_cov=0.005, **options),
    }.items():
        against(f"{label}, per simulation", per_simulation(call), bare_seconds(G_AND_K), "the bare simulator")


def spacings():
    model = il.studies.g_and_k_model(G_AND_K.data, summaries="octiles")
    simulator, rng = type(model["y"].owner.op).fn, np.random.default_rng(0)
    params = [np.full((10_000, 1), value) for value in G_AND_K.typical]
    bare = timed(lambda: simulator(rng, *params, (10_000, 7)), 20)[0] / 10_000
    seconds, trace = timed(lambda: il.sample_smc_abc(9000, tolerance=0.15, model=model, **QUIET), 2)
    count = trace.sample_stats.attrs["n_simulations"]
    against(f"SMC from spacings, {count:,} simulations", seconds / count, bare, "the bare simulator")


def rejection():
    import elfi

    model = il.studies.poisson_ratio_model(*COUNTS)
    ours = per_simulation(lambda: il.sample_rejection_abc(1000, quantile=2e-4, model=model, **QUIET), 3)

    def counts(rate, batch_size=1, random_state=None):
        return random_state.poisson(rate[:, None], (batch_size, 12))

    graph, means = elfi.ElfiModel(), []
    for name, data in zip("xy", COUNTS, strict=True):
        rate = elfi.Prior("gamma", 0.1, 0, 10, model=graph, name=f"rate_{name}")
        simulated = elfi.Simulator(counts, rate, observed=data[None], name=name)
        means.append(elfi.Summary(partial(np.mean, axis=1), simulated, name=f"mean_{name}"))
    distance = elfi.Distance("euclidean", *means, name="distance")
    theirs = min(
        timed(
            lambda size=size: elfi.Rejection(distance, batch_size=size, seed=0).sample(
                1000, n_sim=5 * 10**6, bar=False
            ),
            2,
        )[0]
        for size in (10_000, 100_000)
    )
    against("Rejection on the Poisson ratio", ours, theirs / 5e6, "ELFI")


def steps():
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", ".*(object mode|need weights)")
    with pm.Model() as tiny:
        pm.Simulator(
            "y",
            lambda rng, m, size: rng.normal(m, 1, size),
            pm.Normal("m", 0, 2),
            epsilon=0.5,
            observed=[1.0],
        )
    for name, model in {"g-and-k": G_AND_K.model(G_AND_K.epsilon), "one normal mean": tiny}.items():
        seconds = {}
        for step in (pm.Metropolis, il.ABCMetropolis, il.ABCRetryMetropolis):
            clock, draws = [], 300 if step is il.ABCRetryMetropolis else 3000
            with model:
                pm.sample(
                    draws,
                    tune=draws // 3,
                    chains=1,
                    step=step(),
                    callback=lambda clock=clock, **_: clock.append(time.perf_counter()),
                    compute_convergence_checks=False,
                    **QUIET,
                )
            seconds[step] = (clock[-1] - clock[-draws]) / (draws - 1)
        for step in (il.ABCMetropolis, il.ABCRetryMetropolis):
            against(
                f"{step.__name__} on {name}, per iteration",
                seconds[step],
                seconds[pm.Metropolis],
                "pm.Metropolis",
            )


def workers():
    import distributed

    def slow(rng, *params):
        end = time.thread_time() + 1e-3
        while time.thread_time() < end:
            pass
        return rng.normal([params[0] ** 2, params[0] + params[1]], 1, (50, 2))

    model = replace(
        PROBLEMS["two modes"], simulator=slow, summary=lambda x: np.asarray(x, float).mean(axis=0)
    ).model()
    run = partial(il.sample_smc_abc, 1000, tolerance=0.1, model=model, **QUIET)
    one, _ = timed(run)
    two, _ = timed(partial(run, cores=2))
    print(f"1 ms simulator, one core: {one:.1f} s; cores=2, start-up included: {one / two:.2f} times as fast")
    with distributed.Client(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        print(
            f"Dask, two running workers: {one / timed(partial(run, executor=client))[0]:.2f} times as fast",
            flush=True,
        )


def curve_inputs(scale=1):
    rng = np.random.default_rng(0)
    ratio = [
        rng.gamma(a, size=n * scale) / rng.gamma(b, size=n * scale)
        for a, b, n in ((25.1, 59.1, 4000), (0.1, 0.1, 100_000))
    ]
    return {
        "Poisson ratio": ratio,
        "normal": [rng.normal(0, 1, 4000 * scale), rng.normal(0, 5, 100_000 * scale)],
    }


def with_band(posterior, prior):
    curve = il.IntegratedLikelihood.from_draws(posterior, prior)
    grid = np.linspace(*curve.trusted_range, 512)
    return curve.log_likelihood(grid), curve.standard_error(grid)


def curve():
    from scipy.stats import gaussian_kde

    for name, draws in curve_inputs().items():
        grid = np.linspace(draws[0].min(), draws[0].max(), 512)
        plain = timed(lambda draws=draws, grid=grid: [gaussian_kde(x)(grid) for x in draws], 3)[0]
        against(
            f"Curve with band, {name}", timed(partial(with_band, *draws), 5)[0], plain, "two gaussian_kde"
        )


def scaling():
    def cost(call):
        seconds, result = timed(call, 2)
        tracemalloc.start()
        call()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([seconds, peak]), result

    def report(label, small, large):
        print(
            f"{label}: {large[0] / small[0]:.1f} times the time, {large[1] / small[1]:.1f} times the memory",
            flush=True,
        )

    def pairs(scale):
        return il.studies.matched_pairs_model(*np.divmod(pairs_problem(scale).data.astype(int), 2))

    for sample, draws in (
        (il.sample_smc_abc, 1000),
        (il.sample_rejection_abc, 300),
        (il.sample_mcmc_abc, 1000),
    ):
        (small, first), (large, _) = (
            cost(partial(sample, n, tolerance=0.1, model=pairs(1), **QUIET)) for n in (draws, 10 * draws)
        )
        report(f"{sample.__name__}, ten times the draws", small, large)
        large, second = cost(partial(sample, draws, tolerance=0.1, model=pairs(10), **QUIET))
        counts = [trace.sample_stats.attrs["n_simulations"] for trace in (first, second)]
        report(
            f"{sample.__name__}, 30 to 300 pairs, per simulation",
            small / [counts[0], 1],
            large / [counts[1], 1],
        )
    report(
        "Curve, ten times the draws",
        *(cost(partial(with_band, *curve_inputs(n)["Poisson ratio"]))[0] for n in (1, 10)),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (samplers, spacings, rejection, steps, workers, curve, scaling)}
    for part in sys.argv[1:] or parts:
        parts[part]()
