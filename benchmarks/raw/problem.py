"""A problem whose data go in raw, and its curve from the likelihood of all the data."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import optimize, special, stats

from benchmarks.emulator.cases import Case, curve_through

_LAWS = {
    "Normal": stats.norm,
    "Uniform": lambda low, high: stats.uniform(low, high - low),
    "LogNormal": lambda mean, sd: stats.lognorm(sd, scale=np.exp(mean)),
}
_NODES, _DRAWS = 23, 600


@dataclass
class Raw:
    """The first parameter is the quantity. `log_likelihood(y, *parameters)` takes a column of values for each."""

    name: str
    priors: dict  # by name: the law, and its two arguments
    truth: tuple
    simulate: Callable
    log_likelihood: Callable

    def data(self, seed):
        return self.simulate(np.random.default_rng([27, seed]), *self.truth)

    def model(self, y, **options):
        with pm.Model() as model:
            parameters = [getattr(pm, law)(name, *own) for name, (law, *own) in self.priors.items()]
            pm.Simulator(
                "y", lambda rng, *own: self.simulate(rng, *own[:-1]), *parameters, observed=y, **options
            )
        return model

    def case(self, data=1):
        y = self.data(data)
        return Case(f"raw {self.name}", self.model(y), next(iter(self.priors)), lambda: self.exact(y), data)

    def exact(self, y):
        """Integrate by importance sampling, on the scale where each prior is standard normal."""
        laws = [_LAWS[law](*own) for law, *own in self.priors.values()]

        def log_joint(u):
            """Leave out the quantity's own prior."""
            values = [
                law.ppf(special.ndtr(column.clip(-7, 7))) for law, column in zip(laws, u.T, strict=True)
            ]
            with np.errstate(all="ignore"):
                logs = self.log_likelihood(y, *(column[:, None] for column in values))
            return np.nan_to_num(logs, nan=-1e10, neginf=-1e10) - np.sum(u[:, 1:] ** 2, axis=1) / 2

        start = special.ndtri([law.cdf(value) for law, value in zip(laws, self.truth, strict=True)])
        mean = optimize.minimize(
            lambda u: u[0] ** 2 / 2 - log_joint(u[None])[0], start, method="Nelder-Mead"
        ).x
        covariance = 0.1**2 * np.eye(len(mean))
        for _ in range(8):
            mean, covariance, _, _ = _adapted(lambda u: log_joint(u) - u[:, 0] ** 2 / 2, mean, covariance)
        nodes = mean[0] + np.sqrt(covariance[0, 0]) * np.linspace(-4.5, 4.5, _NODES)
        values, errors = _along(log_joint, nodes, mean, covariance)
        assert errors[values > values.max() - 2].max() < 0.05, "the sample is too uneven for a reference"
        values = np.maximum(values - values.max(), -20)
        return curve_through(laws[0].ppf(special.ndtr(nodes)), values, bounds=laws[0].support())


def _adapted(log_density, mean, covariance):
    """Return the moments of a density, its log integral and the error of that, from a t law with these moments."""
    uniform = stats.qmc.Halton(len(mean), seed=0).random(_DRAWS)
    standard = stats.t.ppf(uniform, 5)
    root = np.linalg.cholesky(covariance)
    u = mean + standard @ root.T
    logs = log_density(u) - stats.t.logpdf(standard, 5).sum(axis=1) + np.log(np.diag(root)).sum()
    weights = special.softmax(logs)
    spread = np.atleast_2d(np.cov(u.T, aweights=weights, bias=True))
    return (
        weights @ u,
        0.9 * spread + 0.1 * covariance,
        special.logsumexp(logs),
        np.linalg.norm(weights - 1 / _DRAWS),
    )


def _along(log_joint, nodes, mean, covariance):
    """Integrate at each node, from the middle outward."""
    values, errors = np.empty((2, len(nodes)))
    slope = covariance[1:, 0] / covariance[0, 0]
    for side in (range(len(nodes) // 2, len(nodes)), range(len(nodes) // 2, -1, -1)):
        last, centre, spread = mean[0], mean[1:], covariance[1:, 1:] - np.outer(slope, covariance[0, 1:])
        for i in side:
            centre, last = centre + slope * (nodes[i] - last), nodes[i]
            for _ in range(2):
                centre, spread, values[i], errors[i] = _adapted(
                    lambda u, at=last: log_joint(np.insert(u, 0, at, axis=1)), centre, spread
                )
    return values, errors
