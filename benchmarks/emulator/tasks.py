"""The tasks of Lueckmann and others (2021), with observations of our own and references from their exact densities."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_intlik as il
from benchmarks.emulator.cases import Case
from benchmarks.emulator.exact import ExactPosterior


@dataclass
class Task:
    """Its functions take parameters with any leading axes. A prior is a box, or normal on the scale of the logs."""

    name: str
    simulate: Callable
    log_likelihood: Callable
    element: int  # whose curve is scored
    size: int
    box: float | None = None
    normal: tuple | None = None  # the mean and the covariance
    logs: bool = False
    batched: bool = False

    def draw(self, rng, n):
        """Return draws of the prior, as logs where that is log-normal."""
        if self.box:
            return rng.uniform(-self.box, self.box, (n, self.size))
        return rng.multivariate_normal(*self.normal, n)

    def log_prior(self, u):
        if self.box:
            return np.where((np.abs(u) <= self.box).all(axis=-1), 0, -np.inf)
        return stats.multivariate_normal(*self.normal).logpdf(u)

    def natural(self, u):
        return np.exp(u) if self.logs else u

    def at_scores(self, scores):
        """Return the parameters that follow the prior if these are standard normal."""
        if self.box:
            return self.box * (2 * special.ndtr(scores) - 1)
        return self.natural(self.normal[0] + scores @ np.linalg.cholesky(self.normal[1]).T)

    def observed(self, data):
        rng = np.random.default_rng([7, data])
        return self.simulate(rng, self.natural(self.draw(rng, 1)[0]))

    def model(self, data):
        def simulate(rng, theta, size=None):
            return self.simulate(rng, theta)

        with pm.Model() as model:
            if self.box:
                theta = pm.Uniform("theta", -self.box, self.box, shape=self.size)
            elif self.logs:
                theta = pm.LogNormal("theta", self.normal[0], np.sqrt(np.diag(self.normal[1])))
            else:
                theta = pm.MvNormal("theta", *self.normal)
            y = self.observed(data)
            function = il.batched(simulate) if self.batched else simulate
            pm.Simulator("y", function, theta, signature=f"({self.size})->({len(y)})", observed=y)
        return model

    def posterior(self, data):
        y = self.observed(data)
        return ExactPosterior(self.draw, self.log_prior, lambda u: self.log_likelihood(self.natural(u), y))

    def case(self, data=1):
        def reference():
            j = self.element
            bounds = (-self.box, self.box) if self.box else None
            margin = stats.uniform(-self.box, 2 * self.box) if self.box else None
            margin = margin or stats.norm(self.normal[0][j], np.sqrt(self.normal[1][j, j]))
            grid, values = self.posterior(data).curve(j, margin)
            return il.IntegratedLikelihood.from_function(
                lambda psi: np.interp(np.log(psi) if self.logs else psi, grid, values),
                tuple(self.natural(grid[[0, -1]])),
                bounds=bounds,
            )

        return Case(self.name, self.model(data), f"theta[{self.element}]", reference, data)


def _normal_logs(y, mean, sd):
    return (-(((y - mean) / sd) ** 2) / 2 - np.log(sd)).sum(axis=-1)


def _mixture(rng, theta):
    return rng.normal(theta, rng.choice([1.0, 0.1], (*theta.shape[:-1], 1)))


def _mixture_logs(theta, y):
    return np.logaddexp(_normal_logs(y, theta, 1.0), _normal_logs(y, theta, 0.1))


def _moon_centre(theta):
    a, b = theta[..., 0], theta[..., 1]
    return np.stack([0.25 - np.abs(a + b) / np.sqrt(2), (b - a) / np.sqrt(2)], axis=-1)


def _moon(rng, theta):
    shape = theta.shape[:-1]
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, shape), rng.normal(0.1, 0.01, shape)
    return _moon_centre(theta) + np.stack([radius * np.cos(angle), radius * np.sin(angle)], axis=-1)


def _moon_logs(theta, y):
    gap = y - _moon_centre(theta)
    radius = np.linalg.norm(gap, axis=-1)
    return np.where(gap[..., 0] > 0, -(((radius - 0.1) / 0.01) ** 2) / 2 - np.log(radius), -np.inf)


def _slcp(rng, theta):
    u, v = rng.standard_normal((2, *theta.shape[:-1], 4))
    a, b, s, t, r = (theta[..., j, None] for j in range(5))
    pairs = np.stack([a + s**2 * u, b + t**2 * (np.tanh(r) * u + v / np.cosh(r))], axis=-1)
    return pairs.reshape(*theta.shape[:-1], 8)


def _slcp_logs(theta, y):
    a, b, s, t, r = (theta[..., j, None] for j in range(5))
    second = b + t**2 * np.tanh(r) * (y[::2] - a) / s**2
    return _normal_logs(y[::2], a, s**2) + _normal_logs(y[1::2], second, t**2 / np.cosh(r))


_NOISE = np.r_[np.zeros(8), np.random.default_rng(42).standard_normal(100)]
_LAGS = np.column_stack([np.ones(100), *(_NOISE[8 - lag : 108 - lag] for lag in range(9))])


def _smooth_prior():
    """The second differences of the lags' coefficients are small, and so are the coefficients of long lags."""
    difference = np.eye(9) - np.eye(9, k=-1)
    root = difference @ difference + np.diag(np.sqrt(np.arange(9) / 9))
    covariance = 2 * np.eye(10)
    covariance[1:, 1:] = np.linalg.inv(root.T @ root)
    return np.zeros(10), (covariance + covariance.T) / 2


def _spikes(rng, theta):
    return rng.binomial(1, special.expit(theta @ _LAGS.T))


def _sufficient_logs(theta, statistics):
    return theta @ statistics - np.logaddexp(0, theta @ _LAGS.T).sum(axis=-1)


def _solve(rates, state, gap, steps):
    """Return the state at ten times from 0 on, by Runge-Kutta steps."""
    path, h = [state], gap / steps
    for _ in range(9):
        for _ in range(steps):
            a = rates(state)
            b = rates(state + h / 2 * a)
            c = rates(state + h / 2 * b)
            state = state + h / 6 * (a + 2 * b + 2 * c + rates(state + h * c))
        path.append(state)
    return np.stack(path, axis=-1)


def _infected(theta):
    beta, gamma = theta[..., 0], theta[..., 1]

    def rates(logs):
        susceptible, infected = np.exp(np.minimum(logs, 0))
        return np.stack([-beta * infected, beta * susceptible - gamma])

    start = np.multiply.outer(np.log([1 - 1e-6, 1e-6]), np.ones_like(beta))
    return np.exp(_solve(rates, start, 17, 17)[1]).clip(1e-300, 1 - 1e-9)


def _log_populations(theta):
    alpha, beta, gamma, delta = np.moveaxis(theta, -1, 0)

    def rates(logs):
        prey, predators = np.exp(np.minimum(logs, 10))
        return np.stack([alpha - beta * predators, delta * prey - gamma])

    path = _solve(rates, np.multiply.outer(np.log([30, 1]), np.ones_like(alpha)), 2.1, 21)
    return np.concatenate(list(path), axis=-1).clip(np.log(1e-10), np.log(1e4))


_GLM = {"element": 3, "size": 10, "normal": _smooth_prior()}
TASKS = {
    "gaussian_uniform": Task(
        "Gaussian, uniform",
        lambda rng, theta: rng.normal(theta, np.sqrt(0.1)),
        lambda theta, y: _normal_logs(y, theta, np.sqrt(0.1)),
        0,
        10,
        box=1,
    ),
    "gaussian_mixture": Task("Gaussian mixture", _mixture, _mixture_logs, 0, 2, box=10),
    "moons": Task("two moons task", _moon, _moon_logs, 0, 2, box=1),
    "slcp": Task("SLCP", _slcp, _slcp_logs, 4, 5, box=3),
    "glm": Task("Bernoulli GLM", lambda rng, theta: _spikes(rng, theta) @ _LAGS, _sufficient_logs, **_GLM),
    "glm_raw": Task(
        "Bernoulli GLM, raw", _spikes, lambda theta, y: _sufficient_logs(theta, y @ _LAGS), **_GLM
    ),
    "sir": Task(
        "SIR",
        lambda rng, theta: rng.binomial(1000, _infected(theta)),
        lambda theta, y: stats.binom.logpmf(y, 1000, _infected(theta)).sum(axis=-1),
        0,
        2,
        normal=(np.log([0.4, 0.125]), np.diag([0.5, 0.2]) ** 2),
        logs=True,
        batched=True,
    ),
    "lotka_volterra": Task(
        "Lotka-Volterra",
        lambda rng, theta: rng.lognormal(_log_populations(theta), 0.1),
        lambda theta, y: _normal_logs(np.log(y), _log_populations(theta), 0.1),
        0,
        4,
        normal=(np.array([-0.125, -3, -0.125, -3]), 0.25 * np.eye(4)),
        logs=True,
        batched=True,
    ),
}
MAKERS = {name: functools.partial(Task.case, task) for name, task in TASKS.items()}
