"""Warnings of the ABC samplers, and of `fit_likelihood` by SMC."""

import os
import tempfile
import threading
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_intlik as il
from pymc_intlik.simulation import driver
from tests.harness import QUIET, Z, normal, normal_model
from tests.remedies.table import BLUR, Z95, Remedy, Row, has_interval, has_posterior, is_normal, quietly

# The likelihood of `theta` is a unit normal about 0, unless a model says otherwise.
SHARP, POSTERIOR = is_normal(0, 1, BLUR), has_posterior(0, np.sqrt(100 / 101), BLUR)


def means(n=1, unit=1.0, simulator=None, **options):
    """With six, some thousands of simulations afford only a tolerance that blurs."""
    simulator = simulator or (lambda rng, mean, size: unit * normal(rng, mean, size))
    with pm.Model() as model:
        others = [pm.Normal("others", 0, 10, shape=n - 1)] if n > 1 else []
        mean = pm.math.concatenate([pm.Normal("theta", 0, 10)[None], *others])
        pm.Simulator("y", il.batched(simulator), mean, observed=np.zeros(n), **options)
    return model


def sample(model=means, draws=500, sampler=il.sample_smc_abc, **options):
    return sampler(draws, model=model(), **QUIET | options)


def fit(model=means, draws=500, **options):
    return il.fit_likelihood("theta", model=model(), draws=draws, **QUIET | options)


def emulate(model):
    return il.sample_emulator(model=model(), max_simulations=3000, **QUIET)


@contextmanager
def new_path():
    with tempfile.TemporaryDirectory() as folder:
        yield Path(folder) / "run.npz"


def impatient(run, **options):
    """Run with a forecast of 1,000 simulations counting as hopeless, so that going on is cheap."""
    with mock.patch("pymc_intlik.simulation.options._HOPELESS", 1000):
        return run(**options)


def interrupted(run):
    with mock.patch.object(driver, "_run_batch", interrupting(driver._run_batch)):
        return run()


def interrupting(run_batch, after=1500):
    spent = 0

    def call(*args):
        nonlocal spent
        if spent > after:
            raise KeyboardInterrupt
        result, tally = run_batch(*args)
        spent += tally.simulations
        return result, tally

    return call


def with_a_checkpoint(*calls):
    """Make the calls in turn with one checkpoint; only the last may warn."""
    with new_path() as path:
        for call in calls[:-1]:
            quietly(call, checkpoint=path)
        return calls[-1](checkpoint=path)


def locked(**options):
    """Sample while another program holds the checkpoint open, from just after it was made."""
    real = os.replace

    def replace(source, target):
        if Path(target).exists():
            raise PermissionError(13, "in use")
        real(source, target)

    with mock.patch("os.replace", replace):
        return finished(**options)


def saved_simulations(*calls):
    """Return the simulations that the calls' checkpoint holds, as a share of those that the last one made."""
    with new_path() as path:
        made = [call(checkpoint=path) for call in calls][-1].sample_stats.attrs["n_simulations"]
        try:
            return (
                quietly(finished, checkpoint=path, max_simulations=1).sample_stats.attrs["n_simulations"]
                / made
            )
        except RuntimeError:  # no valid draw
            return 0


def on_a_cluster(workers):
    """Sample on a cluster in this process, which is given a worker after a second if it has none."""
    distributed = pytest.importorskip("distributed")
    options = {
        "processes": False,
        "threads_per_worker": 1,
        "protocol": "tcp",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.Client(n_workers=workers, **options) as client:
        submit, timer = client.submit, threading.Timer(1, client.cluster.scale, [1])

        def first_submit(*args, **options):
            client.submit = submit
            timer.start()
            return submit(*args, **options)

        client.submit = first_submit
        with mock.patch("pymc_intlik._utils.workers._PATIENCE", 0):
            trace = finished(executor=client)
        timer.join()
        return trace


def failing(limit=1.0, prior=(-10, 10)):
    with pm.Model() as model:
        simulator = il.batched(
            lambda rng, mean, size: np.where(mean > limit, np.nan, normal(rng, mean, size))
        )
        pm.Simulator("y", simulator, pm.Uniform("theta", *prior), observed=[0.0])
    return model


def out_of_reach():
    """No simulation comes within 0.5 of the data."""
    return normal_model(il.batched(lambda rng, mean, size: np.tanh(mean) + np.zeros(size)), observed=1.5)


def constrained(in_the_prior):
    with pm.Model() as model:
        if in_the_prior:
            pm.TruncatedNormal("far", lower=4.2)
        else:
            pm.Potential("constraint", pm.math.switch(pm.Normal("far") > 4.2, 0, -np.inf))
        pm.Simulator("y", il.batched(normal), pm.Normal("theta", 0, 10), observed=[0.0])
    return model


def levelling():
    """The curve levels off about 4.4 log units down."""
    with pm.Model() as model:
        pm.Simulator("y", il.batched(normal), 3 * pm.math.tanh(pm.Normal("theta")), observed=[0.0])
    return model


def hidden_mode(prior_sd):
    """A low mode at 0, and one 50 times higher at 4 with an sd of 0.5."""

    def event(rng, theta, size):
        return 1.0 * (rng.random(size) < 0.02 * np.exp(-(theta**2)) + np.exp(-2 * (theta - 4) ** 2))

    with pm.Model() as model:
        pm.Simulator("y", il.batched(event), pm.Normal("theta", 0, prior_sd), observed=[1.0])
    return model


def curve_of_a_trace(model, **options):
    return il.integrated_likelihood(quietly(sample, model, **options), "theta", model=model())


VALUES = np.random.default_rng(0).normal(size=30)
VALUES = (VALUES - VALUES.mean()) / VALUES.std()


def unknown_spread(log_spread=(5, 10), **options):
    with pm.Model() as model:
        simulator = il.batched(lambda rng, mean, sd, size: rng.normal(mean, sd, size))
        mean, spread = pm.Normal("theta", 0, 10), pm.LogNormal("spread", *log_spread)
        pm.Simulator("y", simulator, mean, spread, observed=VALUES, **options)
    return model


def mean_and_log_sd(y):
    return np.stack([y.mean(axis=-1), np.log(y.std(axis=-1))], axis=-1)


def learn(model, budget=30_000):
    """Learning gets less of the budget than usual and no statistics of the sample, so that it surely ends too soon."""
    with (
        mock.patch("pymc_intlik.abc.summary_learning._NARROWING_SHARE", 0.01),
        mock.patch("pymc_intlik.summaries.reduction.find_views", return_value=[]),
    ):
        return sample(
            model, 100, tolerance=0.7, summaries=il.LearnedSummaries("theta"), max_simulations=budget
        )


def keeps_a_quarter_of_the_information(trace):
    """The exact posterior is nearly Student's, and the tolerance adds a third of its square to the variance."""
    return trace.posterior["theta"].var() < 4 / (len(VALUES) - 3) * (1 + 0.7**2 / 3)


def pilot(**options):
    return il.pilot_run(20_000, model=means(), **QUIET | options)


def accepts_a_hundredth(pilot):
    share = 2 * stats.norm(0, np.sqrt(101)).cdf(pilot.tolerance(0.01)) - 1
    return len(pilot.distances) == 20_000 and abs(share - 0.01) < Z * np.sqrt(0.01 / 20_000)


finished, finished_fit = partial(sample, tolerance=0.3), partial(fit, tolerance=0.3)
ample_fit = partial(finished_fit, max_simulations=10**7)
cut_short = partial(finished, max_simulations=1000)
six, small_units = partial(means, 6), partial(means, 3, 0.01)
in_standard_errors = partial(means, 3, 0.01, epsilon=0.01)
SET_EPSILON = "epsilon set to each summary's standard error and a tolerance of about 1"
FIT_EMULATOR = Remedy(
    'fit_likelihood(sampler="emulator")',
    partial(fit, six, sampler="emulator", max_simulations=3000),
    slow=True,
)
EMULATOR = Remedy("use sample_emulator", partial(emulate, six), slow=True)
mcmc = partial(sample, sampler=il.sample_mcmc_abc, chains=4, tune=50)

ROWS = [
    Row(
        "budget ran out",
        "Sampling stopped early",
        cut_short,
        POSTERIOR,
        [
            Remedy("raise the budget", partial(finished, max_simulations=10**6)),
            Remedy("pass checkpoint=", partial(with_a_checkpoint, cut_short, finished)),
        ],
        unsaid=("carries on",),
        call="report_early_stop",
    ),
    Row(
        "budget ran out with a checkpoint",
        "Sampling stopped early",
        partial(with_a_checkpoint, cut_short),
        POSTERIOR,
        [Remedy("the same call carries on", partial(with_a_checkpoint, cut_short, finished))],
        call="report_early_stop",
    ),
    Row(
        "only draws are lacking",
        "Sampling stopped early",
        partial(sample, draws=10_000, tolerance=0.5, max_simulations=5000),
        lambda trace: trace.posterior["theta"].size == 20_000 and POSTERIOR(trace),
        [Remedy("raise the budget", partial(sample, draws=10_000, tolerance=0.5, max_simulations=10**6))],
        unsaid=("emulator",),
        call="report_early_stop",
    ),
    Row(
        "tolerance beyond the budget",
        "Sampling stopped early",
        partial(sample, six, tolerance=0.3, max_simulations=30_000),
        POSTERIOR,
        [
            Remedy(
                "fewer summaries",
                partial(
                    sample, partial(six, sum_stat=lambda y: y[:1]), tolerance=0.3, max_simulations=30_000
                ),
            ),
            EMULATOR,
        ],
        call="report_early_stop",
    ),
    Row(
        "kernel beyond the budget",
        "Sampling stopped early",
        partial(sample, partial(means, epsilon=0.001), max_simulations=20_000),
        has_posterior(0, np.sqrt(100 / 101), BLUR, fewest=500),
        [
            Remedy(
                "a larger tolerance",
                partial(sample, partial(means, epsilon=0.001), tolerance=300, max_simulations=20_000),
            ),
            Remedy("or epsilon", partial(sample, partial(means, epsilon=0.3), max_simulations=20_000)),
        ],
        call="report_early_stop",
    ),
    Row(
        "end out of reach",
        "Sampling stopped early",
        partial(sample, six, tolerance=0.01),
        POSTERIOR,
        [EMULATOR],
        unsaid=("raise the budget", "nan"),
        call="report_early_stop",
    ),
    Row(
        "end thought to be out of reach",
        "Sampling stopped early",
        partial(impatient, finished),
        POSTERIOR,
        [
            Remedy("set max_simulations", partial(impatient, finished, max_simulations=10**6)),
            Remedy("or max_seconds", partial(impatient, finished, max_seconds=1000)),
        ],
        call="report_early_stop",
    ),
    Row(
        "Ctrl-C",
        "Sampling stopped early",
        partial(interrupted, finished),
        has_posterior(0, np.sqrt(100 / 101), BLUR, fewest=500),
        [Remedy("run it again", finished)],
        unsaid=("emulator", "budget"),
        call="report_early_stop",
    ),
    Row(
        "tolerance that no simulation meets",
        "Sampling stopped early",
        partial(sample, out_of_reach, tolerance=0.1, max_simulations=10**7),
        lambda trace: (
            trace.posterior["theta"].size == 1000 and trace.posterior["theta"].min() > np.arctanh(0.9)
        ),
        [
            Remedy(
                "a larger tolerance than was reached",
                partial(sample, out_of_reach, tolerance=0.6),
                leaves=("misfit",),
            )
        ],
        unsaid=("raise the budget", "emulator"),
        call="report_early_stop",
    ),
    Row(
        "constraint that nearly no draw meets",
        "Sampling stopped early",
        partial(finished, partial(constrained, False), 300, il.sample_rejection_abc),
        POSTERIOR,
        [
            Remedy(
                "build any constraints into the priors",
                partial(finished, partial(constrained, True), 300, il.sample_rejection_abc),
            )
        ],
        unsaid=("raise the budget",),
        call="report_early_stop",
    ),
    Row(
        "failed simulations",
        "simulations failed",
        partial(finished, failing),
        has_posterior(0, np.sqrt(1.03)),
        [
            Remedy("mend the simulator", partial(finished, partial(failing, np.inf))),
            Remedy(
                "narrow the priors",
                partial(finished, partial(failing, prior=(-1, 1))),
                has_posterior(0, stats.truncnorm.std(-(1.03**-0.5), 1.03**-0.5, scale=1.03**0.5)),
            ),
        ],
    ),
    Row(
        "default epsilon",
        "accounts for",
        partial(sample, partial(means, unit=0.3)),
        POSTERIOR,
        [
            Remedy('tolerance="auto"', partial(sample, partial(means, unit=0.3), tolerance="auto")),
            Remedy("or a number", partial(sample, partial(means, unit=0.3), tolerance=0.1)),
            Remedy("set epsilon", partial(sample, partial(means, unit=0.3, epsilon=0.1))),
        ],
        call="default epsilon of 1 accounts for",
    ),
    Row(
        "automatic tolerance",
        "chose what it could afford",
        partial(sample, small_units, tolerance="auto", max_simulations=8000),
        POSTERIOR,
        [
            Remedy(
                "adjust=True",
                partial(sample, small_units, tolerance="auto", max_simulations=8000, adjust=True),
            ),
            Remedy(SET_EPSILON, partial(sample, in_standard_errors, tolerance=1)),
            Remedy("use sample_emulator", partial(emulate, small_units), slow=True),
        ],
        unsaid=("smaller numeric",),
    ),
    Row(
        "automatic tolerance in the model's units",
        "chose what it could afford",
        partial(sample, in_standard_errors, tolerance="auto", max_simulations=8000),
        POSTERIOR,
        [Remedy("a smaller numeric tolerance", partial(sample, in_standard_errors, tolerance=1))],
    ),
    Row(
        "curve of a trace with an automatic tolerance",
        "widens or shifts the interval",
        partial(curve_of_a_trace, small_units, tolerance="auto", max_simulations=8000),
        SHARP,
        [Remedy(SET_EPSILON, partial(curve_of_a_trace, in_standard_errors, draws=2000, tolerance=0.9))],
        unsaid=("smaller numeric",),
    ),
    Row(
        "chains that hardly move",
        "The chains moved only",
        partial(mcmc, draws=300, tolerance=0.02),
        has_posterior(0, np.sqrt(100 / 101), BLUR, fewest=50),
        [
            Remedy("Take more draws", partial(mcmc, draws=20_000, tolerance=0.02)),
            Remedy(
                "a larger tolerance",
                partial(mcmc, draws=300, tolerance=1),
                has_posterior(0, np.sqrt(4 / 3), fewest=10),
            ),
            Remedy("sample_smc_abc", partial(sample, draws=300, tolerance=0.02)),
        ],
    ),
    Row(
        "summaries learned far from the data",
        "mostly unlike the data",
        partial(learn, unknown_spread),
        keeps_a_quarter_of_the_information,
        [
            Remedy("Raise max_simulations", partial(learn, unknown_spread, 10**7)),
            Remedy("make the vaguest priors narrower", partial(learn, partial(unknown_spread, (0, 1)))),
            Remedy(
                "statistics of your own in sum_stat",
                partial(learn, partial(unknown_spread, sum_stat=il.batched(mean_and_log_sd))),
            ),
        ],
    ),
    Row(
        "short pilot",
        "The pilot has only",
        partial(pilot, max_simulations=500),
        accepts_a_hundredth,
        [Remedy("raise the budget", partial(pilot, max_simulations=20_000))],
    ),
    Row(
        "checkpoint held open",
        "could not be updated",
        partial(saved_simulations, locked),
        lambda share: share == 1,
        [
            Remedy(
                "close any program that holds the file open",
                partial(saved_simulations, partial(quietly, locked), finished),
            )
        ],
    ),
    Row(
        "cluster without workers",
        "so the run is waiting",
        partial(on_a_cluster, 0),
        POSTERIOR,
        [Remedy("Start some", partial(on_a_cluster, 1))],
        harmless=True,
        slow=True,
    ),
    # fit_likelihood
    Row(
        "fit short of its tolerance",
        "short of its target",
        partial(finished_fit, max_simulations=1000),
        SHARP,
        [Remedy("raise the budget", ample_fit)],
    ),
    Row(
        "fit with a tolerance beyond the budget",
        "short of its target",
        partial(fit, partial(means, 2), tolerance=0.001, max_simulations=500_000),
        SHARP,
        [
            Remedy(
                "a larger tolerance", partial(fit, partial(means, 2), tolerance=0.7, max_simulations=500_000)
            ),
            Remedy(
                'fit_likelihood(sampler="emulator")',
                partial(fit, partial(means, 2), sampler="emulator", max_simulations=3000),
                slow=True,
            ),
        ],
        unsaid=("sample_emulator",),
    ),
    Row(
        "fit that is interrupted",
        "short of its target",
        partial(interrupted, partial(fit, tolerance=0.05)),
        SHARP,
        [Remedy("run it again", partial(fit, tolerance=0.05), slow=True)],
        unsaid=("emulator", "raise the budget"),
    ),
    Row(
        "blur of a fit that stopped",
        "widens or shifts the interval",
        partial(fit, six, tolerance=1, max_simulations=5000),
        SHARP,
        [FIT_EMULATOR],
    ),
    Row(
        "blur of a fit that stopped short of a good tolerance",
        "widens or shifts the interval",
        partial(fit, partial(means, 2), tolerance=0.7, max_simulations=1000),
        SHARP,
        [Remedy("raise the budget", partial(fit, partial(means, 2), tolerance=0.7, max_simulations=500_000))],
    ),
    Row(
        "blur of a fit with an automatic tolerance",
        "widens or shifts the interval",
        partial(fit, small_units, tolerance="auto", max_simulations=30_000, depth=2),
        SHARP,
        [
            Remedy(SET_EPSILON, partial(fit, in_standard_errors, tolerance=0.9, depth=2)),
            Remedy(
                'fit_likelihood(sampler="emulator")',
                partial(fit, small_units, sampler="emulator", max_simulations=3000),
                slow=True,
            ),
        ],
        unsaid=("smaller numeric",),
    ),
    Row(
        "blur of a fit with the user's tolerance",
        "widens or shifts the interval",
        partial(fit, tolerance=10),
        SHARP,
        [Remedy("a smaller numeric tolerance", finished_fit)],
        unsaid=("emulator",),
    ),
    Row(
        "depth beyond the budget",
        "log units asked for",
        partial(finished_fit, depth=4, max_simulations=10_000),
        lambda curve: curve.attrs["depth"] == 4 and SHARP(curve),
        [Remedy("raise the budget", ample_fit)],
        call="_report_shortfall",
    ),
    Row(
        "depth that the curve does not have",
        "log units asked for",
        partial(finished_fit, levelling, depth=6),
        has_interval(*np.arctanh(Z95 * np.sqrt(1.03) / 3) * np.r_[-1, 1]),
        [Remedy("Ask for less depth", partial(finished_fit, levelling, depth=3, draws=2000))],
        harmless=True,
        unsaid=("budget",),
        slow=True,
        call="_report_shortfall",
    ),
    Row(
        "mode that the first round missed",
        "may be missing a mode",
        partial(fit, partial(hidden_mode, 0.55), tolerance=0),
        is_normal(4, 0.5),
        [
            Remedy(
                "prior wide enough for both peaks",
                partial(curve_of_a_trace, partial(hidden_mode, 5), draws=2000, tolerance=0),
            )
        ],
        harmless=True,
        slow=True,
    ),
    Row(
        "fit with few draws",
        "independent ones",
        partial(finished_fit, draws=10, depth=0.5),
        SHARP,
        [Remedy("Raise `draws`", finished_fit)],
        unsaid=("fit_likelihood",),
    ),
]
