"""Families of problems, each with random sizes and data.

A family states its model twice, independently. `parameters` is plain NumPy, from which the data are drawn and the
exact curve is integrated. It takes the quantity, and standard normal scores for the prior of the other parameters
given the quantity: one that all rows share, and one for each group. `write` is PyMC, in any spelling.

The summaries of a Simulator are sufficient, so the exact curve is theirs too.
"""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from benchmarks.rewrites import laws
from benchmarks.rewrites.spelling import EFFECTS

YES = (True,)
DERIVED = {"quantity": ("deterministic", "function"), "own_prior": ("uniform", "flat")}
SHIFTS = {"shift": (-1e5, -300.0, 7.0, 2000.0)}
_REPLICATES = 200  # data sets, which give the standard errors of the summaries


class Problem:
    """`span` holds values of the quantity that bracket its curve, and `truth` is the one that made the data."""

    groups, step = 1, None  # data are rounded to the step, so that some rows repeat
    pivotal = False  # whether the likelihood ratio has exactly the χ² law

    def __init__(self, rng, simulated):
        self.simulated = simulated
        group, x = self.design(rng)
        self.rows = pd.DataFrame({"group": group, "x": x})
        shared, own = self.true_scores(rng)
        parameters = self.parameters(self.truth, shared, own[group], self.rows)
        data = self.law.draw(rng, *parameters, size=(_REPLICATES + 1, len(group)))
        self.rows["y"], self.replicates = self.rounded(data[0]), data[1:]

    def true_scores(self, rng):
        return rng.uniform(-1, 1), rng.uniform(-1, 1, self.groups)

    def rounded(self, y):
        return y if self.step is None else np.ceil(y / self.step) * self.step

    def log_weight(self, shared):
        """Return the log of the ratio of the shared score's density to a standard normal one."""
        return 0.0


def _summaries(*functions):
    return lambda y: np.stack([function(y) for function in functions], axis=-1).astype(float)


class Regression(Problem):
    """A slope, beside an intercept for each group."""

    def design(self, rng):
        self.groups = 1 if self.simulated else int(rng.integers(1, 4))
        self.truth, self.span = rng.uniform(-0.8, 0.8), np.linspace(-5, 5, 41)
        n = int(rng.integers(*self.sizes))
        return np.arange(n) % self.groups, rng.permutation(np.arange(n) % 5 - 1.5) * 0.6

    def linear(self, slope, own, rows):
        return self.centre + self.spread * own + slope * rows.x.to_numpy()

    def write_linear(self, w, centre, spread, x):
        """Return the linear predictor, given the intercepts' prior and the covariate in the spelling's units."""
        spelling, w.factor, n = w.spelling, w.unit, self.groups
        if spelling.scalars or spelling.quantity or spelling.own_prior:
            intercepts, slope = w.in_order(
                lambda: w.vector("a", n, pm.Normal, centre, spread), lambda: w.real_quantity(0, w.unit)
            )
            return w.by_group(intercepts) + slope * w.predictor("x", x)
        b, w.var = pm.Normal("b", [centre] * n + [0], [spread] * n + [w.unit]), f"b[{n}]"
        if spelling.design_matrix:
            return w.predictor("X", np.column_stack([np.eye(n)[w.rows.group], x])) @ b
        return w.by_group(b) + b[n] * w.predictor("x", x)

    def rewrites(self):
        return DERIVED | {"design_matrix": YES, "scalars": YES}


class NormalRegression(Regression):
    law, sizes, step, centre, spread = laws.NORMAL, (10, 30), 0.5, 1.0, 2.0

    def parameters(self, slope, shared, own, rows):
        return self.linear(slope, own, rows), np.exp(0.4 * shared)

    def write(self, w):
        mean, sd = w.in_order(
            lambda: self.write_linear(
                w, w.shift + w.unit * self.centre, w.unit * self.spread, w.rows.x.to_numpy()
            ),
            lambda: pm.LogNormal("sd", np.log(w.unit), 0.4),
        )
        w.observe(mean, sd, convert=lambda y: w.shift + w.unit * y)

    def summariser(self, rows, w):
        x = (rows.x - rows.x.mean()).to_numpy()

        def slope(y):
            return y @ x / (x @ x)

        return _summaries(
            lambda y: y.mean(axis=-1), slope, lambda y: (y - slope(y)[..., None] * x).std(axis=-1)
        )

    def rewrites(self):
        return super().rewrites() | SHIFTS


class PoissonRegression(Regression):
    law, sizes, centre, spread, link = laws.POISSON, (10, 30), 0.8, 0.7, staticmethod(np.exp)

    def parameters(self, slope, shared, own, rows):
        return (self.link(self.linear(slope, own, rows)),)

    def write(self, w):
        w.observe(self.link(self.write_linear(w, self.centre, self.spread, w.rows.x.to_numpy() / w.unit)))

    def summariser(self, rows, w):
        x = rows.x.to_numpy() / w.unit
        return _summaries(lambda y: y.sum(axis=-1), lambda y: y @ x)

    def rewrites(self):
        return super().rewrites() | {"pooled": YES}


class LogisticRegression(PoissonRegression):
    law, sizes, centre, spread, link = laws.BERNOULLI, (35, 70), 0.0, 1.0, staticmethod(lambda logit: logit)


class NormalComponent(Problem):
    """The standard deviation between groups, where that within them is known to be 1."""

    law, step, size, spread = (
        laws.NORMAL,
        0.5,
        1.5,
        2.0,
    )  # the last two are of the priors of tau and of the mean

    def design(self, rng):
        self.groups, each = int(rng.integers(6, 10)), int(rng.integers(2, 5))
        self.truth, self.span = self.size * rng.uniform(0.3, 0.9), self.size * np.linspace(0, 2.5, 31) ** 2
        return np.repeat(np.arange(self.groups), each), 0.0

    def true_scores(self, rng):
        return rng.uniform(-1, 1), rng.normal(size=self.groups)

    def parameters(self, tau, shared, own, rows):
        return self.spread * shared + tau * own, 1.0

    def write_linear(self, w):
        w.factor = w.unit
        mean, tau = w.in_order(
            lambda: pm.Normal("mean", w.shift, w.unit * self.spread),
            lambda: w.scale_quantity(w.unit * self.size),
        )
        return w.with_effects(mean, tau)

    def write(self, w):
        w.observe(self.write_linear(w), w.unit, convert=lambda y: w.shift + w.unit * y)

    def summariser(self, rows, w):
        averaging = np.eye(self.groups)[rows.group] * self.groups / len(rows)
        return _summaries(lambda y: y.mean(axis=-1), lambda y: (y @ averaging).std(axis=-1))

    def rewrites(self):
        return DERIVED | SHIFTS | {"effects": EFFECTS, "design_matrix": YES, "scalars": YES, "pooled": YES}


class CountComponent(NormalComponent):
    law, step, size, spread = laws.POISSON, None, 0.8, 0.7

    def parameters(self, tau, shared, own, rows):
        return (3 * np.exp(self.spread * shared + tau * own),)

    def write(self, w):
        w.observe(3 * pt.exp((self.write_linear(w) - w.shift) / w.unit))


class MeanOfGroups(NormalComponent):
    """The overall mean, with the standard deviation between groups as a nuisance."""

    def design(self, rng):
        design = super().design(rng)
        self.truth, self.span = rng.uniform(-1, 1), np.linspace(-8, 8, 33)
        return design

    def parameters(self, mean, shared, own, rows):
        return mean + np.exp(0.4 * shared) * own, 1.0

    def write_linear(self, w):
        w.origin, w.factor = w.shift, w.unit
        mean, tau = w.in_order(
            lambda: w.real_quantity(w.shift, w.unit * self.spread),
            lambda: pm.LogNormal("tau", np.log(w.unit), 0.4),
        )
        return w.with_effects(mean, tau)


class TwoSamples(Problem):
    """A comparison of two parameters that have the same prior."""

    groups = 2

    def write_pair(self, w, compare, *prior):
        pair = w.vector("theta", 2, *prior)
        w.derive(
            compare(pair[0], pair[1]), lambda d: compare(w.element(d, "theta", 0), w.element(d, "theta", 1))
        )
        return pair

    def summariser(self, rows, w):
        membership = (rows.group.to_numpy()[:, None] == np.unique(rows.group)).astype(float)
        return lambda y: y @ membership

    def rewrites(self):
        return {"quantity": ("free", "function"), "design_matrix": YES, "scalars": YES, "pooled": YES}


class DifferenceOfMeans(TwoSamples):
    law, step, spread, pivotal = laws.NORMAL, 0.5, 1.5, True  # as the samples are of one size

    def design(self, rng):
        self.truth, self.span = rng.uniform(-2, 2), np.linspace(-8, 8, 33)
        return np.repeat([0, 1], rng.integers(3, 10)), 0.0

    def parameters(self, difference, shared, own, rows):
        return self.spread / np.sqrt(2) * shared + difference * (0.5 - rows.group.to_numpy()), 1.0

    def write(self, w):
        w.factor, spread = w.unit, w.unit * self.spread
        if w.spelling.quantity == "free":  # the average is independent of the difference
            average, difference = w.in_order(
                lambda: pm.Normal("average", w.shift, spread / np.sqrt(2)),
                lambda: pm.Normal("psi", 0, spread * np.sqrt(2)),
            )
            means = average + difference * np.array([0.5, -0.5])
        else:
            means = self.write_pair(w, lambda a, b: a - b, pm.Normal, w.shift, spread)
        w.observe(w.by_group(means), w.unit, convert=lambda y: w.shift + w.unit * y)

    def rewrites(self):
        return super().rewrites() | SHIFTS


class RatioOfMeans(TwoSamples):
    """Fieller's problem, whose curve levels off on both sides."""

    law, step, spread = laws.NORMAL, 0.5, 3.0

    def design(self, rng):
        self.truth, self.span = rng.uniform(-1.5, 1.5), np.tan(np.linspace(-1.55, 1.55, 63))
        return np.repeat([0, 1], rng.integers(3, 8, 2)), 0.0

    def true_scores(self, rng):
        return rng.uniform(0.5, 1), np.zeros(2)  # a score near 0 would leave both means near 0

    def parameters(self, ratio, shared, own, rows):
        return self.spread * shared * np.where(rows.group, 1, ratio) / np.hypot(1, ratio), 1.0

    def log_weight(self, shared):
        return np.log(np.abs(shared))  # the distance from the origin has Rayleigh's law

    def write(self, w):
        means = self.write_pair(w, lambda a, b: a / b, pm.Normal, 0, w.unit * self.spread)
        w.observe(w.by_group(means), w.unit, convert=lambda y: w.unit * y)

    def rewrites(self):
        return super().rewrites() | {"quantity": ("function",)}


class RatioOfRates(TwoSamples):
    law, shape, rate = laws.POISSON, 2.0, 0.6

    def design(self, rng):
        self.truth, self.span = np.exp(rng.uniform(-0.8, 0.8)), np.geomspace(0.01, 100, 41)
        return np.repeat([0, 1], rng.integers(3, 10, 2)), 0.0

    def parameters(self, ratio, shared, own, rows):
        total = stats.gamma.isf(special.ndtr(-shared), 2 * self.shape) / self.rate
        return (total * np.where(rows.group, 1, ratio) / (1 + ratio),)

    def write(self, w):
        if w.spelling.quantity == "free":  # the total of two gamma variables is independent of their ratio
            total, ratio = w.in_order(
                lambda: pm.Gamma("total", 2 * self.shape, self.rate / w.unit),
                lambda: w.positive_quantity(1, 1.2),
            )
            rates = total * pt.stack([ratio, 1]) / (1 + ratio)
        else:
            rates = self.write_pair(w, lambda a, b: a / b, pm.Gamma, self.shape, self.rate / w.unit)
        w.observe(w.by_group(rates) / w.unit)


class Lifetimes(Problem):
    """The scale of censored Weibull lifetimes. In a Simulator they are exponential."""

    law, step = laws.CENSORED_WEIBULL, 0.125

    def design(self, rng):
        self.truth, self.span = rng.uniform(0.6, 1.6), np.geomspace(0.05, 200, 41)
        self.end = rng.choice([1.0, 1.5, 2.0])
        return np.zeros(rng.integers(12, 30), int), 0.0

    def parameters(self, scale, shared, own, rows):
        return 1.0 if self.simulated else np.exp(0.3 * shared), scale, self.end

    def write(self, w):
        w.factor = w.unit
        shape, scale = w.in_order(
            lambda: 1.0 if self.simulated else pm.LogNormal("shape", 0, 0.3),
            lambda: w.positive_quantity(w.unit, 1.0),
        )
        w.observe(shape, scale, np.float64(w.unit * self.end), convert=lambda y: w.unit * y)

    def summariser(self, rows, w):
        end = w.unit * self.end
        return _summaries(lambda y: (y < end).sum(axis=-1), lambda y: y.sum(axis=-1))

    def rewrites(self):
        return dict(DERIVED)


class GammaShape(Problem):
    law, step = laws.GAMMA, 0.125

    def design(self, rng):
        self.truth, self.span = rng.uniform(1.5, 5), np.geomspace(0.05, 200, 41)
        return np.zeros(rng.integers(8, 30), int), 0.0

    def parameters(self, shape, shared, own, rows):
        return shape, np.exp(0.5 * shared)

    def write(self, w):
        shape, mean = w.in_order(
            lambda: w.positive_quantity(3, 0.8), lambda: pm.LogNormal("mean", np.log(w.unit), 0.5)
        )
        w.observe(shape, mean, convert=lambda y: w.unit * y)

    def summariser(self, rows, w):
        return _summaries(
            lambda y: y.mean(axis=-1), lambda y: np.log(y.mean(axis=-1)) - np.log(y).mean(axis=-1)
        )

    def rewrites(self):
        return dict(DERIVED)


FAMILIES = (
    NormalRegression,
    PoissonRegression,
    LogisticRegression,
    NormalComponent,
    CountComponent,
    MeanOfGroups,
    DifferenceOfMeans,
    RatioOfMeans,
    RatioOfRates,
    Lifetimes,
    GammaShape,
)
