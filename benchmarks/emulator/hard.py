"""Problems that are meant to defeat a regression: several modes, heavy tails, an edge and chaos."""

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_intlik as il
from benchmarks.emulator.cases import Case, curve_through


def two_moons():
    def moon(rng, a, b, size=None):
        angle, radius = rng.uniform(-np.pi / 2, np.pi / 2), rng.normal(0.1, 0.01)
        centre = np.array([0.25 - abs(a + b) / np.sqrt(2), (b - a) / np.sqrt(2)])
        return centre + radius * np.array([np.cos(angle), np.sin(angle)])

    with pm.Model() as model:
        pm.Simulator("x", moon, pm.Uniform("a", -1, 1), pm.Uniform("b", -1, 1), observed=np.zeros(2))

    def log_likelihood(a):
        a, b = np.asarray(a)[..., None], np.linspace(-1, 1, 4001)
        x, y = abs(a + b) / np.sqrt(2) - 0.25, (a - b) / np.sqrt(2)
        radius = np.hypot(x, y).clip(1e-9)
        return np.log(np.mean((x > 0) * stats.norm.pdf(radius, 0.1, 0.01) / radius, axis=-1) + 1e-6)

    return Case(
        "two moons", model, "a", lambda: il.IntegratedLikelihood.from_function(log_likelihood, (-0.5, 0.5))
    )


def heavy_tails():
    """The means of four groups of Cauchy values, which are Cauchy themselves."""

    def means(rng, centre, scale, size=None):
        return centre + scale * rng.standard_cauchy((4, 10)).mean(axis=1)

    seen = means(np.random.default_rng(1), 1.0, 1.0)
    with pm.Model() as model:
        pm.Simulator("y", means, pm.Normal("centre", 0, 10), pm.LogNormal("scale", 0, 0.5), observed=seen)

    def log_likelihood(centre):
        scales = stats.lognorm(0.5).ppf((np.arange(400) + 0.5) / 400)[:, None]
        logs = stats.cauchy.logpdf(seen, np.asarray(centre)[..., None, None], scales)
        return special.logsumexp(logs.sum(axis=-1), axis=-1)

    return Case(
        "heavy tails", model, "centre", lambda: il.IntegratedLikelihood.from_function(log_likelihood, (-9, 9))
    )


def uniform_end():
    """The upper end of a uniform law, from the least and the greatest of 20 values."""

    def sample(rng, low, high, size=None):
        return rng.uniform(low, high, 20)

    def extremes(y):
        return np.array([np.min(y), np.max(y)], dtype=float)

    y = sample(np.random.default_rng(1), -1, 4)
    with pm.Model() as model:
        pm.Simulator(
            "y", sample, pm.Uniform("low", -5, 0), pm.Uniform("high", 0, 10), sum_stat=extremes, observed=y
        )

    def reference():
        grid = np.linspace(y.max(), 7, 200)
        return curve_through(
            grid, np.log((grid - min(y.min(), 0)) ** -19.0 - (grid + 5) ** -19.0), (y.max(), 10)
        )

    return Case("uniform end", model, "high", reference)


@il.batched
def _ricker(rng, log_r, sigma, phi, size=None):
    log_n, counts = np.zeros((*size[:-1], 1)), []
    for _ in range(50):
        log_n = np.maximum(log_r + log_n - np.exp(log_n) + sigma * rng.standard_normal(log_n.shape), -300)
        counts.append(rng.poisson(phi * np.exp(log_n)))
    return np.concatenate(counts, axis=-1)


@il.batched
def _ricker_summaries(y):
    """The mean, the zeros, the spread, and the first autocorrelation of the counts to the power 0.3."""
    y = np.asarray(y, dtype=float)
    gaps = y**0.3 - (y**0.3).mean(axis=-1, keepdims=True)
    lagged = (gaps[..., 1:] * gaps[..., :-1]).sum(axis=-1) / ((gaps**2).sum(axis=-1) + 1e-9)
    return np.stack([y.mean(axis=-1), (y == 0).sum(axis=-1), y.std(axis=-1), lagged], axis=-1)


def ricker():
    y = _ricker(np.random.default_rng(1), 3.8, 0.3, 10.0, (50,))
    with pm.Model() as model:
        parameters = pm.Uniform("log_r", 2, 5), pm.Uniform("sigma", 0.05, 0.8), pm.Uniform("phi", 4, 20)
        pm.Simulator("y", _ricker, *parameters, sum_stat=_ricker_summaries, observed=y)

    def reference():
        """Keep the nearest 20,000 of 40 million simulations from a box around the posterior, and adjust them."""
        rng, seen, low, high = np.random.default_rng(0), _ricker_summaries(y), [2.6, 0.05, 6], [5, 0.8, 18]

        def simulate(n):
            theta = rng.uniform(low, high, (n, 3))
            return theta, _ricker_summaries(_ricker(rng, *theta.T[..., None], (n, 50))) - seen

        # Distances are in the units of the noise, which is what the regression on the parameters leaves.
        theta, gaps = simulate(100_000)
        basis = np.column_stack([np.ones(len(theta)), theta])
        noise = gaps - basis @ np.linalg.lstsq(basis, gaps)[0]
        whiten, kept = np.linalg.inv(np.linalg.cholesky(np.cov(noise.T))).T, np.empty((0, 5))
        for _ in range(800):
            theta, gaps = simulate(50_000)
            kept = np.vstack([kept, np.column_stack([theta[:, 0], gaps @ whiten])])
            kept = kept[np.argpartition((kept[:, 1:] ** 2).sum(axis=1), 20_000)[:20_000]]
        slope = np.linalg.lstsq(np.column_stack([np.ones(len(kept)), kept[:, 1:]]), kept[:, 0])[0][1:]
        return il.IntegratedLikelihood.from_draws(
            rng.permutation(kept[:, 0] - kept[:, 1:] @ slope), stats.uniform(2, 3)
        )

    return Case("Ricker", model, "log_r", reference)


CASES = [two_moons, heavy_tails, uniform_end, ricker]
