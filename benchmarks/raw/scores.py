"""The other way to learn summaries: the scores of a density that is fitted to single observations.

python -m benchmarks.raw.scores [--problems NAME ...] [--data 2]

A network gives each value's law, given the parameters, the covariates and the values before it. The summary is the
slope of the sum of its log densities, at the posterior mean. The scores are given two advantages over the package's
statistics: their pilot simulations are free, and are drawn around a posterior that is known already.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import signal, special

import pymc_intlik as il
from benchmarks.raw.run import FIRST, PROBLEMS
from pymc_intlik.emulator.network import Network, trained
from pymc_intlik.results.base import origin_of
from pymc_intlik.summaries.structure import find_views

PILOT, WIDENED, COMPONENTS, STEPS = 1000, 1.5, 4, 8000
MEMORIES = (0.5, 0.8, 0.93)  # of the running means along a series


class Mixture:
    """The objective of a network whose outputs are the log shares, means and log sds of normal laws."""

    def __init__(self, y):
        self.y = y

    def parts(self, outputs, cases):
        shares, means, log_sds = outputs.reshape(3, COMPONENTS, -1)
        shares, log_sds = special.log_softmax(shares, axis=0), log_sds.clip(-5, 3)
        errors = (self.y[cases] - means) * np.exp(-log_sds)
        return shares, errors, log_sds, shares - errors**2 / 2 - log_sds

    def logs(self, outputs, cases):
        return np.logaddexp.reduce(self.parts(outputs, cases)[-1])

    def slopes(self, outputs, cases):
        shares, errors, log_sds, joint = self.parts(outputs, cases)
        own = special.softmax(joint, axis=0)
        found = [own - np.exp(shares), own * errors * np.exp(-log_sds), own * np.minimum(errors**2 - 1, 20)]
        return np.concatenate(found).astype("float32")


def context(view, values):
    """Return what each value is conditioned on, with a row for each regressor, for one data set's channels."""
    n = values.shape[1]
    starts = np.array([0]) if view.starts is None else view.starts
    first = np.repeat(starts, np.diff(starts, append=n))
    place, rows = np.arange(n) - first, list(view.covariates.T[1:7])
    if view.is_serial:
        past = np.where(place > 0, np.roll(np.vstack([values, np.abs(values) - 0.8]), 1, axis=1), 0)
        rows += [*past, *np.where(place > 1, np.roll(values, 2, axis=1), 0), 1 / (1 + place)]
        if view.starts is None:
            rows += [row for keep in MEMORIES for row in signal.lfilter([1 - keep], [1, -keep], past) * 2]
        else:
            sums = np.cumsum(past, axis=1)
            rows += list((sums - sums[:, first]) / np.maximum(place, 1))
    rows, each = np.reshape(rows, (-1, n)), []
    for channel in range(len(values)):
        each.append(np.vstack([rows, values[:-1] * (channel > np.arange(len(values) - 1))[:, None]]))
        each[-1] = np.vstack([each[-1], np.full(n, channel)])
    return np.hstack(each)


def learned_scores(problem, posterior, rng):
    """Return the summary function."""
    centre, scale = posterior.mean(axis=0), posterior.std(axis=0)
    x = centre + WIDENED * (rng.permutation(posterior)[: 4 * PILOT] - centre)
    x = x[((x > posterior.min(axis=0)) & (x < posterior.max(axis=0))).all(axis=1)][:PILOT]
    pilot = np.array([problem.simulate(rng, *row) for row in x], float)
    view = find_views(pilot.reshape(len(x), -1), x, pilot.shape[1:])[0]
    pilot = pilot.reshape(len(x), -1)[:, view.places]
    levels = np.linspace(-3.5, 3.5, 141)
    knots = [np.quantile(own, special.ndtr(levels)) for own in pilot.transpose(1, 0, 2)]

    def cells(values):
        """Return the lowest and the highest normal score of each value, which differ for a tie."""
        pairs = list(zip(values, knots, strict=True))
        return (np.array([np.interp(own + gap, at, levels) for own, at in pairs]) for gap in (-1e-9, 1e-9))

    def cases(values, parameters):
        low, high = cells(values)
        given = context(view, special.ndtri((special.ndtr(low) + special.ndtr(high)) / 2))
        return np.vstack([np.tile(parameters[:, None], given.shape[1]), given]), low.ravel(), high.ravel()

    inputs, low, high = map(np.hstack, zip(*map(cases, pilot, (x - centre) / scale / 2), strict=True))
    y = special.ndtri(rng.uniform(special.ndtr(low), special.ndtr(np.maximum(low, high)))).astype("float32")
    network = Network.random(len(inputs), np.r_[np.zeros(4), -1, -0.3, 0.3, 1, np.full(4, -0.5)], rng)
    network = trained(network, inputs, Mixture(y), np.arange(len(y)) < len(y) // 10, STEPS, 0.0, rng)

    def scores(data):
        inputs, low, high = cases(np.asarray(data, float).ravel()[view.places], np.zeros(len(centre)))
        law, found = Mixture(special.ndtri((special.ndtr(low) + special.ndtr(high)) / 2)), []
        for step in 0.1 * np.eye(len(inputs))[: len(centre), :, None]:
            up, down = (law.logs(network((inputs + own).astype("float32")), ...) for own in (step, -step))
            found.append(np.sum(up - down))
        return np.array(found)

    return scores


def one(problem, seed):
    case, start = problem.case(seed), time.process_time()
    options = {"max_simulations": 10_000, "random_seed": seed, "progressbar": False}
    by_bank = il.fit_likelihood(case.var, model=case.model, **options)
    middle = time.process_time()
    posterior = np.column_stack(
        [origin_of(by_bank).trace.posterior[name].values.ravel() for name in problem.priors]
    )
    scores = learned_scores(problem, posterior, np.random.default_rng(seed))
    by_scores = il.fit_likelihood(
        case.var, model=problem.model(problem.data(seed), sum_stat=scores), **options
    )
    seconds = {"seconds": middle - start, "seconds by scores": time.process_time() - middle}
    ends = np.array(case.exact.regions())[[0, -1], [0, 1]]
    exact = np.ptp(np.where(np.isnan(ends), case.exact.bounds, ends))
    widths = [np.ptp(curve.interval()) / exact for curve in (by_bank, by_scores)]
    return {"width": widths[0], "width by scores": widths[1]} | seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=list(PROBLEMS))
    parser.add_argument("--data", type=int, default=1)
    options, rows = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for seed in range(FIRST, FIRST + options.data):
        for name in options.problems:
            rows[name, seed] = one(PROBLEMS[name], seed)
            print(name, seed, pd.Series(rows[name, seed]).round(2).to_dict(), flush=True)
    print(pd.DataFrame(rows).T.describe().loc[["min", "50%", "max"]].round(2))


if __name__ == "__main__":
    main()
