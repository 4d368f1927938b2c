"""Integrated likelihoods of latent normal models, by dense algebra that shares nothing with the package.

The coefficients and the effects together are standard normal, and are integrated by importance sampling around their
mode. That is exact for a normal response. The few other parameters are integrated on a grid.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg, special


@dataclass
class LatentNormal:
    """`predictor(**others)` gives an offset and a matrix, and `density(eta, **others)` the log densities."""

    predictor: Callable
    density: Callable
    grids: (
        dict  # for each other parameter: evenly weighted points, and the log prior times the spacing at each
    )
    draws: int = 2000

    def log_likelihood(self, **fixed):
        names, logs = [name for name in self.grids if name not in fixed], []
        for point in product(*(zip(*self.grids[name], strict=True) for name in names)):
            others = fixed | {name: x for name, (x, _) in zip(names, point, strict=True)}
            logs.append((others, self._integral(others, 0) + sum(weight for _, weight in point)))
        top = max(value for _, value in logs)
        # Far down, Laplace's approximation is good enough.
        return special.logsumexp(
            [
                value + (self._integral(others, self.draws) if self.draws and value > top - 7 else 0)
                for others, value in logs
            ]
        )

    def _integral(self, others, draws):
        """Return Laplace's approximation, or with `draws` what it lacks."""
        offset, design = self.predictor(**others)
        x = np.zeros(design.shape[1])

        def height(x):
            return self.density(offset + x @ design.T, **others).sum(axis=-1) - np.sum(x**2, axis=-1) / 2

        for _ in range(100):
            step = 0.01 if self.draws else 1.0
            f = self.density(offset + design @ x + step * np.arange(-2, 3)[:, None], **others)
            first, second, third = (
                np.array([[1, -8, 0, 8, -1], [1, -16, 30, -16, 1], [-6, 12, 0, -12, 6]]) @ f / 12
            )
            root = np.linalg.cholesky(np.eye(len(x)) + (design.T * second / step**2) @ design)
            slope = design.T @ first / step - x
            move = linalg.cho_solve((root, True), slope)
            if move @ slope < 1e-8:
                break
            while not height(x + move) > height(x) - 1e-7:
                move /= 2
            x = x + move
        if not draws:
            return height(x) - np.log(np.diag(root)).sum()
        # The proposal is moved from the mode to about the mean, and is a Student-t for the sake of the tails.
        variances = np.sum(linalg.solve_triangular(root, design.T, lower=True) ** 2, axis=0)
        centre = x + linalg.cho_solve((root, True), design.T @ (third / step**3 * variances)) / 2
        rng, d = np.random.default_rng(0), len(x)
        dof = 4 * d
        z = rng.standard_normal((draws // 2, d)) * np.sqrt(dof / rng.chisquare(dof, (draws // 2, 1)))
        z = np.vstack([z, -z])
        proposal = special.gammaln((dof + d) / 2) - special.gammaln(dof / 2) - d / 2 * np.log(dof / 2)
        proposal = proposal - (dof + d) / 2 * np.log1p(np.sum(z**2, axis=1) / dof)
        points = centre + linalg.solve_triangular(root.T, z.T).T
        heights = np.concatenate([height(part) for part in np.array_split(points, draws // 50)])
        return special.logsumexp(heights - height(x) - proposal) - np.log(draws)


def on_a_grid(prior, low, high, count, power=1):
    """Return midpoints that are even in a `power`'s root, with their log weights under a SciPy distribution."""
    edges = np.linspace(low ** (1 / power), high ** (1 / power), count + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    return middles**power, prior.logpdf(middles**power) + (power - 1) * np.log(np.abs(middles) + 1e-300)


def normal(y):
    return lambda eta, sigma, **_: -(((y - eta) / sigma) ** 2) / 2 - np.log(sigma)


def binomial(y, n=1):
    return lambda eta, **_: y * eta - n * np.logaddexp(0, eta)


def poisson(y):
    return lambda eta, **_: y * eta - np.exp(eta)


def negative_binomial(y):
    def density(eta, alpha, **_):
        constant = special.gammaln(y + alpha) - special.gammaln(alpha) + alpha * np.log(alpha)
        return constant + y * eta - (y + alpha) * np.log(alpha + np.exp(eta))

    return density
