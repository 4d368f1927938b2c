"""Warnings of curves that are made from a trace."""

from functools import partial

import numpy as np
import pymc as pm
import xarray as xr
from scipy import stats

import pymc_intlik as il
from pymc_intlik._utils.versions import make_trace
from tests.estimator.problems import Problem
from tests.harness import QUIET, normal, normal_model
from tests.remedies.rows_draws import (
    FINE,
    NEAR_SPIKE,
    SPIKE,
    STANDARD,
    clipped_draws,
    draws_of,
    ends_of,
    follows_beside_zero,
    posterior,
    prior_draws,
    spread_out,
    stuck_chains,
    within,
)
from tests.remedies.table import BLUR, Remedy, Row, has_interval, has_posterior, is_normal, quietly


def trace_of(draws, prior=None):
    groups = {"posterior": draws} | ({} if prior is None else {"prior": prior})
    return make_trace(
        {key: xr.Dataset({"theta": (("chain", "draw"), np.atleast_2d(x))}) for key, x in groups.items()}
    )


def prior_model(family=pm.Normal, *args, **options):
    with pm.Model() as model:
        family("theta", *args, **options)
    return model


def curve(draws, model=None, var="theta", stored_prior=None, **options):
    return il.integrated_likelihood(trace_of(draws, stored_prior), var, model=model, **options)


def wide():
    return prior_model(pm.Normal, 0, 30)


def without_a_density(sd):
    """A normal prior that can only be drawn from, so that its draws cannot be steered."""
    return prior_model(pm.Simulator, il.batched(lambda rng, sd, size: rng.normal(0, sd, size)), sd)


def clipped(lowest):
    with pm.Model() as model:
        z = pm.TruncatedNormal("z", 0, 3, lower=lowest)
        pm.Deterministic("theta", pm.math.maximum(z, 0))
    return model


def with_a_potential():
    """The Potential is a normal density about 0, as a part of the prior or as an observation."""
    model = wide()
    with model:
        pm.Potential("pull", -(model["theta"] ** 2) / 8)
    return model


def pulled(**options):
    return curve(posterior(8000, 0, (1 / 900 + 1 / 4) ** -0.5), with_a_potential(), **options)


# ABC traces of one normal observation at 1, with a prior sd of 5


def abc_model(simulator=None, **options):
    return normal_model(simulator, sigma=5.0, **options)


def abc_curve(draws=1000, epsilon=1, **options):
    model = abc_model(epsilon=epsilon)
    trace = quietly(il.sample_smc_abc, draws, model=model, **QUIET | options)
    return il.integrated_likelihood(trace, "theta", model=model)


def by_pymc(**options):
    with abc_model(normal, **options):
        return il.integrated_likelihood(pm.sample_smc(1500, chains=1, cores=1, **QUIET), "theta")


def ladder(draws):
    model = abc_model()
    trace = il.sample_smc_abc(draws, tolerance=1, model=model, **QUIET)
    return il.compare_tolerances(trace, "theta", [1, 0.1], model=model)


def emulated(by_function):
    model = abc_model()
    trace = il.sample_emulator(model=model, max_simulations=8000, **QUIET)
    trace.posterior["double"] = 2 * trace.posterior["theta"]
    var = (lambda draws: 2 * draws["theta"]) if by_function else "double"
    return il.integrated_likelihood(trace, var, prior=stats.norm(0, 10), model=model)


def retried():
    with abc_model():
        step = quietly(il.ABCRetryMetropolis, tolerance=0.3)
        return pm.sample(
            1500, tune=100, chains=2, cores=1, step=step, compute_convergence_checks=False, **QUIET
        )


def retrying_step():
    with abc_model():
        return il.ABCRetryMetropolis(tolerance=0.3)


SHARP = is_normal(1, 1, BLUR)
SPIKE_ALONE = Problem(SPIKE.log_likelihood, stats.uniform(0.99, 0.02), within(FINE, *NEAR_SPIKE))

ROWS = [
    Row(
        "short trace",
        "independent ones",
        lambda: curve(posterior(60), wide()),
        STANDARD,
        [Remedy("Sample for longer, and check", lambda: curve(posterior(4000), wide()))],
        unsaid=("sampling order",),
    ),
    Row(
        "trace with a stuck chain",
        "is stuck at one value",
        lambda: curve(stuck_chains(), wide()),
        STANDARD,
        [
            Remedy(
                "leave out a chain",
                lambda: il.integrated_likelihood(
                    trace_of(stuck_chains()).sel(chain=[0]), "theta", model=wide()
                ),
            )
        ],
        call="'chains_disagree', stuck",
        unsaid=("step size", "tolerance"),
    ),
    Row(
        "trace with a spike",
        "too sharp for the curve",
        lambda: curve(draws_of(SPIKE, 20_000), prior_model(pm.Normal, 0, 3)),
        has_interval(*ends_of(SPIKE)),
        [
            Remedy(
                "arcsinh((x - place) / width)",
                lambda: curve(
                    draws_of(SPIKE, 20_000),
                    prior_model(pm.Normal, 0, 3),
                    lambda x: spread_out(x["theta"], 1, 0.002),
                ),
                has_interval(*spread_out(ends_of(SPIKE), 1, 0.002)),
                leaves=("few prior draws",),  # a function has no exact prior density
            ),
            Remedy(
                "sample again with the quantity's prior cut down to it",
                lambda: curve(draws_of(SPIKE_ALONE, 4000), prior_model(pm.Uniform, *NEAR_SPIKE)),
            ),
        ],
        unsaid=("keep only",),
    ),
    Row(
        "trace with a point mass",
        "Many draws of",
        lambda: curve(clipped_draws()[0], clipped(-30)),
        follows_beside_zero,
        [
            Remedy(
                "a prior without that point mass",
                lambda: curve(within(clipped_draws()[0], 0, 30), clipped(0)),
            )
        ],
        unsaid=("both samples",),
        harmless=True,
    ),
    Row(
        "short prior group",
        "so their noise limits the curve",
        lambda: curve(posterior(4000), stored_prior=prior_draws(500)),
        STANDARD,
        [
            Remedy("Pass model=", lambda: curve(posterior(4000), wide(), stored_prior=prior_draws(500))),
            Remedy(
                "prior= with more draws",
                lambda: curve(posterior(4000), stored_prior=prior_draws(500), prior=prior_draws(100_000)),
            ),
        ],
        harmless=True,
    ),
    Row(
        "trace with few prior draws",
        "no spike or step",
        lambda: curve(posterior(4000), prior=prior_draws(300)),
        STANDARD,
        [
            Remedy("Pass model= in place of prior draws", lambda: curve(posterior(4000), wide())),
            Remedy("prior= with more draws", lambda: curve(posterior(4000), prior=prior_draws(100_000))),
            Remedy("or the log density", lambda: curve(posterior(4000), prior=stats.norm(0, 30).logpdf)),
        ],
        harmless=True,
    ),
    Row(
        "model whose prior draws miss the posterior",
        "no spike or step",
        lambda: curve(posterior(4000), without_a_density(2e5)),
        STANDARD,
        [
            Remedy("its own prior narrowed", lambda: curve(posterior(4000), without_a_density(30))),
            Remedy(
                "a free variable that has a density",
                lambda: curve(posterior(4000), prior_model(pm.Normal, 0, 2e5)),
            ),
            Remedy(
                "pass its log density as prior=",
                lambda: curve(posterior(4000), without_a_density(2e5), prior=stats.norm(0, 2e5).logpdf),
            ),
        ],
        unsaid=("Pass model=",),
        harmless=True,
    ),
    Row(
        "prior draws that ignore a Potential",
        "which pm.sample_prior_predictive ignores",
        partial(pulled, prior=trace_of([0.0], prior_draws(100_000))),
        STANDARD,
        [
            Remedy('pass model= and potentials="prior", and no prior', partial(pulled, potentials="prior")),
            Remedy(
                'pass potentials="likelihood"',
                partial(pulled, prior=trace_of([0.0], prior_draws(100_000)), potentials="likelihood"),
                is_normal(0, 1.25**-0.5),
            ),
        ],
    ),
    Row(
        "blur of a kernel",
        "widens or shifts the interval",
        abc_curve,
        SHARP,
        [
            Remedy("a smaller epsilon", partial(abc_curve, epsilon=0.2)),
            Remedy("a small numeric tolerance", partial(abc_curve, tolerance=0.3)),
        ],
    ),
    Row(
        "blur of a tolerance",
        "widens or shifts the interval",
        partial(abc_curve, tolerance=2),
        SHARP,
        [Remedy("a smaller numeric tolerance", partial(abc_curve, tolerance=0.3))],
        unsaid=("emulator",),
    ),
    Row(
        "kernel that was not reached",
        "with its kernel at the power",
        partial(abc_curve, epsilon=0.05, max_simulations=500),
        SHARP,
        [Remedy("raise the budget", partial(abc_curve, epsilon=0.05, max_simulations=10**6))],
    ),
    Row(
        "default epsilon in PyMC's own sampler",
        "this trace does not show",
        by_pymc,
        SHARP,
        [
            Remedy("set epsilon", partial(by_pymc, epsilon=0.3)),
            Remedy("as [1.0], if 1 is right", partial(by_pymc, epsilon=[1.0]), is_normal(1, np.sqrt(2))),
            Remedy(
                "Sample with sample_smc_abc",
                abc_curve,
                lambda curve: (
                    abs(curve.attrs["blur"] / (np.sqrt(2) - 1) - 1) < 1 / 3
                ),  # as the manual promises
                leaves=("widens or shifts",),
            ),
        ],
        slow=True,
    ),
    Row(
        "tolerance with too few draws",
        "so it is left out",
        partial(ladder, 200),
        lambda ladder: 0.1 in ladder.curves and SHARP(ladder.curves[0.1]),
        [Remedy("Take more draws", partial(ladder, 10_000))],
    ),
    Row(
        "quantity added to an emulator's trace",
        "not in its simulations",
        partial(emulated, by_function=False),
        is_normal(2, 2),
        [Remedy("Pass var as a function", partial(emulated, by_function=True))],
        harmless=True,
        slow=True,
    ),
    Row(
        "retrying step",
        "ABCRetryMetropolis need weights",
        retrying_step,
        SHARP,
        [
            Remedy(
                "integrated_likelihood applies them",
                lambda: il.integrated_likelihood(retried(), "theta", model=abc_model()),
                slow=True,
            ),
            Remedy(
                "sample_mcmc_abc(retry=True)",
                lambda: il.sample_mcmc_abc(
                    250, chains=16, tune=50, retry=True, tolerance=0.3, model=abc_model(), **QUIET
                ),
                has_posterior(25 / 26.03, np.sqrt(25 * 1.03 / 26.03)),
            ),
        ],
        harmless=True,
    ),
]
