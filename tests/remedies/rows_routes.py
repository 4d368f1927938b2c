"""Warnings of options, of NUTS, of calibration, and of the claims that are read from a curve."""

import itertools
import time
import warnings
from functools import partial
from unittest import mock

import numpy as np
import pymc as pm
from scipy import stats

import pymc_intlik as il
from pymc_intlik.calibration.signed_roots import SignedRoots
from pymc_intlik.calibration.with_simulator import NullRounds
from pymc_intlik.results.base import noted
from tests.harness import QUIET, Z, normal, normal_model
from tests.remedies.table import BLUR, Remedy, Row, is_normal, quietly

UNIT = is_normal(0, 1, BLUR)
NUTS = {"sampler": "nuts", "draws": 500, "chains": 2, "depth": 2.2}
EMULATED = {"sampler": "emulator", "max_simulations": 4000}


def ordinary(prior_sd=10, n=1):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("theta", 0, prior_sd), np.sqrt(n), observed=np.zeros(n))
    return model


def simulated(simulator=None, **options):
    return normal_model(simulator, observed=0.0, sigma=10, **options)


def fit(model=ordinary, var="theta", **options):
    return il.fit_likelihood(var, model=model(), **QUIET | options)


def calibrated(model=ordinary, **options):
    return fit(model, calibrate=True, **{"max_simulations": 4000} | options)


def is_calibrated(curve):
    return "calibration" in curve.attrs and curve.attrs["stop_reason"] == "complete" and UNIT(curve)


def ticking(call, **options):
    """Call it under a clock that moves a millisecond each time that it is read."""
    ticks = itertools.count()
    with mock.patch.object(time, "monotonic", lambda: next(ticks) / 1000):
        return call(**options)


def late(owner, name, after=0, **options):
    """Calibrate under a clock that stands still, and jumps by a minute once this function has run so often."""
    calls, real = [], getattr(owner, name)

    def counted(*given):
        calls.append(None)
        return real(*given)

    with (
        mock.patch.object(owner, name, counted),
        mock.patch.object(time, "monotonic", lambda: 60 * (len(calls) > after)),
    ):
        return calibrated(**options)


def unused(name, finding, **options):
    base = {key: options.pop(key) for key in ("sampler",) if key in options}
    remedy = Remedy(" out", partial(fit, **base))
    return Row(name, finding, partial(fit, **base, **options), UNIT, [remedy], harmless=True)


def pair(**options):
    with pm.Model():
        mean = pm.Normal("mean", 0, 3, shape=2)
        pm.Simulator("y", il.batched(normal), mean, observed=np.zeros(2))
        return il.fit_likelihood(["mean[0]", "mean[1]"], tolerance=0.4, **QUIET | options)


def positive_pair():
    with pm.Model():
        mean = pm.Uniform("mean", -2.5, 2.5, shape=2)
        pm.Simulator("y", il.batched(normal), mean, observed=np.zeros(2))
        return il.fit_likelihood(["mean[0]", "mean[1]"], tolerance=0.4, bounds=[(-2.5, 2.5)] * 2, **QUIET)


def is_unit_surface(surface):
    point = np.array([[1.0, 1.0]])
    return abs(surface.log_likelihood(point)[0] + 1) < Z * surface.standard_error(point)[0] + 0.1


def funnel(centred=True):
    with pm.Model() as model:
        theta, spread = pm.Normal("theta", 0, 10), pm.LogNormal("spread", 0, 1)
        pm.Normal("effects", 0, spread, shape=3) if centred else pm.Normal("z", shape=3)
        pm.Normal("y", theta, observed=0.0)
    return model


def stalling(**settings):
    """The first steps are far too long. A chain that never moves is an error, with the advice of one that stalls."""
    try:
        return fit(**NUTS, sample_kwargs={"step_scale": 1000} | settings)
    except ValueError as error:
        warnings.warn(str(error), il.IntLikWarning, stacklevel=1)


def walled(in_the_prior=False):
    with pm.Model() as model:
        other = pm.HalfNormal("other") if in_the_prior else pm.Normal("other", initval=1)
        pm.Potential("wall", pm.math.switch(other > 0, 0, -np.inf))
        pm.Normal("y", pm.Normal("theta", 0, 10), observed=0.0)
    return model


def two_modes(start=None, positive=False):
    with pm.Model() as model:
        other = pm.HalfNormal("other", 5) if positive else pm.Normal("other", 0, 5, initval=start)
        pm.Normal("square", other**2, 0.2, observed=9.0)
        pm.Normal("y", pm.Normal("theta", 0, 10), observed=0.0)
    return model


def by_tempering():
    with two_modes():
        return il.integrated_likelihood(pm.sample_smc(1500, chains=2, cores=1, **QUIET), "theta")


def lagged(series_first=False):
    y = np.array([0.5, -0.3, 0.9, 1.4, 0.2, -0.8, -1.1, 0.3, 0.6, -0.2])
    with pm.Model() as model:
        theta, data = pm.Normal("theta"), pm.Data("series", y)
        if series_first == "apart":
            pm.Normal("y", theta * pm.Data("x", y[:-1]), observed=data[1:])
        elif series_first:
            pm.AR("y", [theta], init_dist=pm.Normal.dist(), observed=y)
        else:
            pm.Normal("y", theta * data[:-1], observed=data[1:])
    return model


def separable(proper=False):
    """Some data sets have no failure, and then no peak for a flat intercept."""
    with pm.Model() as model:
        other = pm.Normal("other", 0, 2) if proper else pm.Flat("other")
        pm.Binomial("z", 40, logit_p=other, observed=35)
        pm.Normal("y", pm.Normal("theta", 0, 10), observed=0.0)
    return model


def p_value(at, make=fit, **options):
    return float(quietly(make, **options).p_value(at))


def near(exact, share):
    return lambda found: abs(found / exact - 1) < share


def rising():
    draws = np.random.default_rng(0).normal(-4, np.sqrt(0.5), 4000)
    return quietly(il.IntegratedLikelihood.from_draws, draws, stats.norm(-8, 1))


def by_density():
    with pm.Model():
        pm.Normal("y", pm.Normal("theta", -8, 1), observed=0.0)
        return il.fit_likelihood("theta", **QUIET)


def failed_factor():
    return noted(fit(partial(ordinary, n=1)), emulator_check="failed") * FLAT


def coverage(fragile=False, **options):
    def student(model, rng):
        y = float(model.rvs_to_values[model["y"]].data[0])
        if fragile and y > 1:
            raise ArithmeticError("too large")
        return y - 1.96, y + 1.96

    return il.check_coverage("theta", model=ordinary(1), fit=student, n_datasets=60, **QUIET | options)


def covers(result):
    return len(result.truth) == 60 and result.verdict == "consistent with the nominal level"


def raising_late(limit):
    calls = itertools.count()

    def simulator(rng, mean, size=None):
        if next(calls) == limit:
            raise OSError("the disk is full")
        return rng.normal(mean, 1, size)

    return simulated(simulator)


FLAT = il.IntegratedLikelihood.from_function(np.zeros_like, (-50, 50))
SHORTEST = {"sample_kwargs": {"target_accept": 0.99}}

ROWS = [
    unused("no Simulator", "so its density is used", summaries="learn"),
    unused(
        "effects without calibration", "random_effects has no effect", sampler="importance", random_effects=[]
    ),
    unused("cores for one core", "uses one core", sampler="importance", cores=2),
    Row(
        "depth for a surface",
        "depth has no effect",
        partial(pair, depth=8),
        is_unit_surface,
        [Remedy("Raise `draws`", partial(pair, draws=1500))],
        harmless=True,
        slow=True,
    ),
    Row(
        "bounds that cut a surface",
        "The draws go beyond the bounds",
        partial(pair, bounds=[(-2.5, 2.5)] * 2),
        lambda surface: is_unit_surface(surface) and surface.bounds[0][1] == 2.5,
        [Remedy("Put them in the priors", positive_pair)],
        slow=True,
    ),
    Row(
        "bounds beside the curve",
        "lies outside its `bounds`",
        partial(fit, simulated, bounds=(20, 30), **EMULATED),
        lambda curve: UNIT(curve) and curve.bounds == (-30, 30),
        [Remedy("Widen them", partial(fit, simulated, bounds=(-30, 30), **EMULATED))],
        slow=True,
    ),
    Row(
        "a small budget for SMC",
        "seldom makes a useful curve",
        partial(fit, partial(simulated, epsilon=1.5), max_simulations=4000),
        UNIT,
        [Remedy('sampler="emulator"', partial(fit, simulated, **EMULATED))],
        slow=True,
    ),
    Row(
        "divergences in a funnel",
        "divergences, so it may have missed",
        partial(fit, funnel, **NUTS),
        UNIT,
        [Remedy("['effects'] in non-centred form", partial(fit, partial(funnel, False), **NUTS))],
        harmless=True,
        slow=True,
    ),
    Row(
        "divergences from long steps",
        "divergences, so it may have missed",
        partial(
            fit,
            two_modes_positive := partial(two_modes, positive=True),
            **NUTS,
            sample_kwargs={"target_accept": 0.1},
        ),
        UNIT,
        [Remedy('"target_accept": 0.99', partial(fit, two_modes_positive, **NUTS, **SHORTEST))],
        unsaid=("non-centred",),
        harmless=True,
        slow=True,
    ),
    Row(
        "divergences at a wall",
        "divergences, so it may have missed",
        partial(fit, walled, potentials="prior", **NUTS, **SHORTEST),
        UNIT,
        [
            Remedy(
                "by their priors", partial(fit, partial(walled, True), potentials="prior", **NUTS, **SHORTEST)
            )
        ],
        unsaid=("non-centred", "target_accept"),
        harmless=True,
        slow=True,
    ),
    Row(
        "a chain that stalls",
        "Under NUTS",
        partial(stalling, tune=0),
        UNIT,
        [Remedy('"tune": 2000', partial(stalling, target_accept=0.99, tune=2000))],
        call="'chains_disagree', stuck",
        harmless=True,
        slow=True,
    ),
    Row(
        "chains in two modes",
        "The chains disagreed",
        partial(fit, two_modes, **NUTS | {"chains": 8, "draws": 200, "depth": 1}),
        UNIT,
        [Remedy("pm.sample_smc", by_tempering)],
        harmless=True,
        slow=True,
    ),
    Row(
        "a mode that no chain visits",
        "which no chain visited",
        partial(fit, partial(two_modes, 3.0), **NUTS),
        UNIT,
        [
            Remedy("pm.sample_smc", by_tempering),
            Remedy("rule it out in the prior", partial(fit, two_modes_positive, **NUTS)),
        ],
        harmless=True,
        slow=True,
    ),
    Row(
        "no time for the first round",
        "NUTS made only",
        partial(ticking, fit, **NUTS | {"chains": 4}, max_seconds=1),
        lambda curve: UNIT(curve) and curve.attrs["stop_reason"] == "complete",
        [Remedy("Allow more time", partial(ticking, fit, **NUTS, max_seconds=1000))],
        slow=True,
    ),
    Row(
        "a p-value beyond the curve",
        "only a bound",
        partial(p_value, 9),
        near(2 * stats.norm.sf(9), 0.01),
        [Remedy("raise `depth`", partial(p_value, 9, depth=45))],
    ),
    Row(
        "a p-value beyond the calibration",
        "only a bound",
        partial(p_value, 3.3, calibrated),
        near(2 * stats.norm.sf(3.3), Z / np.sqrt(50)),
        [
            Remedy(
                "raise max_simulations", partial(p_value, 3.3, calibrated, max_simulations=150_000), slow=True
            )
        ],
        harmless=True,
    ),
    Row(
        "a limit beyond the calibration",
        "limit for",
        lambda: quietly(calibrated).limit(0.9995),
        lambda limit: limit > 0 and abs(stats.norm.cdf(limit) - 0.9995) < Z * np.sqrt(0.0005 / 50_000),
        [
            Remedy(
                "raise max_simulations", lambda: calibrated(max_simulations=150_000).limit(0.9995), slow=True
            ),
            Remedy("a lower level", lambda: calibrated().limit(0.9), lambda x: abs(x - 1.28) < Z * 0.06),
        ],
        call="_report_beyond_calibration",
    ),
    Row(
        "a p-value with no peak",
        "has not reached its peak",
        lambda: rising().p_value(-4),
        near(2 * stats.norm.sf(4), 0.01),
        [Remedy("use fit_likelihood", lambda: by_density().p_value(-4))],
    ),
    Row(
        "a calibrated factor",
        "holds for its own data alone",
        lambda: calibrated() * FLAT,
        is_calibrated,
        [Remedy("one model of all the data", partial(calibrated, partial(ordinary, n=2)))],
    ),
    Row(
        "a factor that failed its check",
        "A factor of this product failed",
        failed_factor,
        lambda curve: UNIT(curve) and "emulator_check" not in curve.attrs,
        [Remedy("by SMC", lambda: fit(simulated, tolerance=0.2) * FLAT, slow=True)],
    ),
    Row(
        "lagged observations",
        "hold both observations and predictors",
        partial(calibrated, lagged),
        lambda curve: "calibration" in curve.attrs,
        [
            Remedy("use pm.AR", partial(calibrated, partial(lagged, True))),
            Remedy("their own pm.Data", partial(calibrated, partial(lagged, "apart"))),
        ],
        harmless=True,
        slow=True,
    ),
    Row(
        "data sets that cannot be fitted",
        "could not be fitted",
        partial(calibrated, separable),
        is_calibrated,
        [Remedy("Proper priors", partial(calibrated, partial(separable, True)))],
        harmless=True,
        slow=True,
    ),
    Row(
        "no time to begin a calibration",
        "ran out too soon",
        partial(late, SignedRoots, "__call__", max_seconds=30),
        is_calibrated,
        [Remedy("Allow more time", partial(late, SignedRoots, "__call__", max_seconds=90))],
        call="driver.py _stopped",
    ),
    Row(
        "no time for every node",
        "ran out too soon",
        partial(late, SignedRoots, "__call__", 10, max_seconds=30),
        is_calibrated,
        [Remedy("Allow more time", partial(late, SignedRoots, "__call__", 10, max_seconds=90))],
        call="driver.py _stopped",
    ),
    Row(
        "no time to finish a calibration",
        "Calibration stopped early",
        partial(late, SignedRoots, "__call__", 35, max_seconds=30, max_simulations=10_000),
        is_calibrated,
        [
            Remedy(
                "Allow more time",
                partial(late, SignedRoots, "__call__", 35, max_seconds=90, max_simulations=10_000),
            )
        ],
        slow=True,
    ),
    Row(
        "no time for a Simulator's calibration",
        "ran out too soon",
        partial(late, NullRounds, "plan", model=simulated, max_seconds=30, **EMULATED),
        is_calibrated,
        [
            Remedy(
                "Allow more time",
                partial(late, NullRounds, "plan", model=simulated, max_seconds=200, **EMULATED),
            )
        ],
        call="driver.py _stopped",
        slow=True,
    ),
    Row(
        "a simulator that raises in the calibration",
        "The cause: ",
        partial(calibrated, partial(raising_late, 3500), **EMULATED),
        is_calibrated,
        [
            Remedy(
                'on_error="reject"',
                partial(calibrated, partial(raising_late, 3500), on_error="reject", **EMULATED),
                leaves=("simulations failed",),
            )
        ],
        slow=True,
        call="driver.py _attempt",
    ),
    Row(
        "no time for a check of coverage",
        "The check was stopped after",
        partial(ticking, coverage, max_seconds=0.01),
        covers,
        [Remedy("More time", partial(ticking, coverage, max_seconds=100))],
        slow=True,
    ),
    Row(
        "a tolerance for a procedure of one's own",
        "no ABC simulations of ours",
        partial(coverage, tolerance=0.1),
        covers,
        [Remedy("Leave them out", coverage)],
        harmless=True,
        slow=True,
    ),
    Row(
        "fits that fail",
        "count as misses",
        partial(coverage, fragile=True),
        covers,
        [Remedy("Mend the first", coverage)],
        slow=True,
    ),
]
