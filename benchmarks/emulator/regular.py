"""Problems with smooth summaries or counts. The emulator was tuned on these and on those in `hard.py`."""

import os

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_intlik as il
from benchmarks.emulator.cases import Case, curve_through, integrate_nuisance
from examples import influenza as school
from pymc_intlik.studies.g_and_k import from_normal, slope
from pymc_intlik.studies.regression import design, exact

TRAWL = os.environ.get("TRAWL_DATA", "../shared/data/trawl.dat")


def poisson_ratio():
    x, y = [0, 1, 7, 2, 3, 1, 2, 1, 3, 0, 1, 4], [3, 5, 12, 6, 4, 3, 5, 5, 5, 5, 2, 4]
    model = il.studies.poisson_ratio_model(x, y, shape=1)
    return Case("Poisson ratio", model, "ratio", lambda: il.studies.poisson_ratio_likelihood(x, y, shape=1))


def matched_pairs():
    control, treated = np.repeat([[0, 0, 1, 1], [0, 1, 0, 1]], [8, 8, 3, 11], axis=1)
    model = il.studies.matched_pairs_model(control, treated)
    return Case("matched pairs", model, "psi", lambda: il.studies.matched_pairs_likelihood(control, treated))


def g_and_k(data=1):
    """The octiles of 1,000 values, whose joint density is that of uniform order statistics."""
    gaps = np.diff(np.arange(125, 1000, 125), prepend=0, append=1001)

    def octiles(rng, A, B, g, k, size=None):
        return from_normal(special.ndtri(rng.dirichlet(gaps).cumsum()[:-1]), A, B, g, k)

    seen = octiles(np.random.default_rng(data), 3, 1, 2, 0.5)
    with pm.Model() as model:
        pm.Simulator("y", octiles, *[pm.Uniform(name, 0, 10) for name in "ABgk"], observed=seen)

    def log_joint(g, rows):
        inside = ((rows > 0) & (rows < 10)).all(axis=1)
        A, B, k = rows.clip(1e-9).T[..., None]
        low, high = np.full((len(rows), 7), -8.0), np.full((len(rows), 7), 8.0)
        for _ in range(30):
            z = (low + high) / 2
            below = from_normal(z, A, B, g, k) < seen
            low, high = np.where(below, z, low), np.where(below, high, z)
        cells = np.diff(special.ndtr(z), prepend=0, append=1).clip(1e-300)
        logs = np.log(cells) @ (gaps - 1) - (z**2 / 2 + np.log(B * slope(z, g, k))).sum(axis=1)
        return np.where(inside, logs, -np.inf)

    def reference():
        grid = np.linspace(1.2, 3.0, 19)
        return curve_through(grid, integrate_nuisance(log_joint, grid, [3, 1, 0.5], [0.03, 0.1, 0.1]))

    return Case("g-and-k", model, "g", reference, data)


def moving_average(data=1, used=(1, 2)):
    """MA(2) of length 100 on its invertible triangle, seen through its autocovariances at the lags `used`."""
    n = 100

    def series(rng, first, second, size=None):
        noise = rng.standard_normal(n + 2)
        return noise[2:] + first * noise[1:-1] + second * noise[:-2]

    def autocovariances(y):
        y = np.asarray(y, dtype=float)
        return np.array([y[lag:] @ y[: n - lag] for lag in used]) / n

    y = series(np.random.default_rng(data), 0.6, 0.2)
    with pm.Model() as model:
        second = pm.Deterministic("theta2", 2 * pm.Beta("half", 2, 1) - 1)
        first = pm.Uniform("theta1", -1 - second, 1 + second)
        pm.Simulator("y", series, first, second, sum_stat=autocovariances, observed=y)

    lags = np.array([np.eye(n, k=lag) + np.eye(n, k=-lag) for lag in range(3)]) / 2

    def log_density(first, second):
        """The saddlepoint density of quadratic forms, whose relative error is of order 1 / n and nearly constant."""
        covariance = np.tensordot([1 + first**2 + second**2, 2 * first * (1 + second), 2 * second], lags, 1)
        precision, tilt, seen = np.linalg.inv(covariance), np.zeros(len(used)), n * autocovariances(y)
        for _ in range(200):
            tilted = np.linalg.inv(precision - 2 * np.tensordot(tilt, lags[list(used)], 1))
            forms = lags[list(used)] @ tilted
            hessian, gap = 2 * np.einsum("aij,bji->ab", forms, forms), seen - np.einsum("aii->a", forms)
            step = np.linalg.solve(hessian, gap)
            if step @ gap < 1e-10:
                break
            tilt += step / (1 + np.sqrt(2 * step @ gap))  # damped, which keeps the precision positive
        logdet = [np.linalg.slogdet(matrix)[1] for matrix in (tilted, covariance, hessian)]
        return (logdet[0] - logdet[1] - logdet[2]) / 2 - tilt @ seen

    def reference():
        grid, firsts = np.linspace(-0.6, 1, 33), np.linspace(0.0125, 0.9875, 40)
        # On this scale the prior of theta1 is the same at every theta2.
        values = [special.logsumexp([log_density(u * (1 + psi), psi) for u in firsts]) for psi in grid]
        return curve_through(grid, values, (-1, 1))

    return Case("MA(2)" if len(used) == 2 else "MA(2) with variance", model, "theta2", reference, data)


def moving_average_with_variance(data=1):
    return moving_average(data, (0, 1, 2))


def reef():
    survey = il.studies.read_reef_survey(TRAWL)
    return Case("reef", il.studies.regression_model(*survey), "beta[latitude]", lambda: _reef_curve(survey))


def _reef_curve(survey, draws=4_000_000, tolerance=0.15):
    """Simulate errors, solve for the β and σ² that match all summaries but one, and accept on that one."""
    from pymc_intlik.studies.regression.model import _gls_summaries, _response_simulator

    rng, data = np.random.default_rng(0), design.checked_design(*survey)
    summary, p = _gls_summaries(data, *design.variance_parameters(data)), len(data.names)
    seen = summary(data.y)
    per_log_variance = (summary(np.exp(0.5) * data.y) - seen)[p:]
    ratio, alpha = (
        np.exp(rng.uniform(-6, 8, draws)),
        data.alpha_scale / rng.gamma(exact.ALPHA_SHAPE, size=draws),
    )
    simulate = _response_simulator(data.half_square)
    errors = summary(simulate(rng, 0.0, 1.0, ratio[:, None], alpha[:, None], (draws, data.y.size)))
    log_sigma2 = (seen[p] - errors[:, p]) / per_log_variance[0]
    near = np.abs(errors[:, p + 1] + per_log_variance[1] * log_sigma2 - seen[p + 1]) < tolerance
    sigma2, ratio, errors = np.exp(log_sigma2[near]), ratio[near], errors[near, :p]
    effect = np.linalg.solve(
        summary(data.basis.T)[:, :p].T, (seen[:p] - np.sqrt(sigma2)[:, None] * errors).T
    ).T
    variances = (np.arange(200) + 0.5) / 200 * 2 * data.y.size * sigma2[:, None]  # over the prior of g
    logs = special.logsumexp(
        -(effect**2).sum(axis=1)[:, None] / variances / 2 - p / 2 * np.log(variances), axis=1
    )
    logs -= exact.VAGUE * sum(np.log(v) + 1 / v for v in (sigma2, sigma2 * ratio))
    column = data.column("latitude")
    prior = exact._prior(data, column, "inverse_gamma", 10.0)
    return il.IntegratedLikelihood.from_draws(
        effect @ data.to_beta[column], prior.log_density, weights=special.softmax(logs)
    )


def influenza():
    return Case("influenza", school.build_model(), "R0", _influenza_curve)


def _influenza_curve(particles=20_000):
    """Run a particle filter on a grid of log R0 and log γ."""
    rng = np.random.default_rng(0)

    def log_likelihood(beta, gamma):
        susceptible, ill, total = np.full(particles, school.BOYS - 1), np.ones(particles, dtype=int), 0.0
        for count in school.IN_BED:
            susceptible, ill = school.one_day(rng, susceptible, ill, beta, gamma)
            chances = (
                stats.nbinom.pmf(count, school.SIZE, school.chance(np.arange(school.BOYS + 1)))[ill] + 1e-300
            )
            total += np.log(chances.mean())
            kept = np.searchsorted(
                chances.cumsum(), (rng.random() + np.arange(particles)) / particles * chances.sum()
            )
            susceptible, ill = susceptible[kept.clip(max=particles - 1)], ill[kept.clip(max=particles - 1)]
        return total

    grid, log_gammas = np.linspace(np.log(2.3), np.log(6.2), 21), np.linspace(-1.0, -0.45, 15)
    values = []
    for log_ratio in grid:
        given = stats.norm.logpdf(log_gammas, (0.5 - log_ratio - 0.7) / 2, 0.7 / np.sqrt(2))
        logs = [log_likelihood(np.exp(log_ratio + g), np.exp(g)) for g in log_gammas]
        values.append(special.logsumexp(logs + given))
    return curve_through(np.exp(grid), np.polynomial.Polynomial.fit(grid, values, 5)(grid))


CASES = [poisson_ratio, g_and_k, matched_pairs, moving_average, moving_average_with_variance, reef, influenza]
