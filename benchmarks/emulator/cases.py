"""What a benchmark case is, and two ways to compute a reference curve without the emulator."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import interpolate, optimize, special, stats

import pymc_intlik as il
from pymc_intlik.results.curve import table_of

REFERENCES = Path("output/references")


@dataclass
class Case:
    """A model, its quantity, and a function that computes the likelihood of its summaries."""

    name: str
    model: object
    var: str
    reference: Callable
    data: int = 1  # the seed of its data, where they are simulated

    @functools.cached_property
    def exact(self):
        """The reference curve, which is kept on disk as some take minutes."""
        path = REFERENCES / f"{self.name.replace(' ', '_')}-{self.data}.nc"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            self.reference().to_netcdf(path)
        return il.IntegratedLikelihood.from_netcdf(path)

    @functools.cached_property
    def errors(self):
        """The reference's own Monte Carlo error at the points."""
        table = table_of(self.exact)
        return np.linalg.norm(table.rows_at(table.noise, self.points), axis=1)

    @functools.cached_property
    def points(self):
        """Points spread evenly over the reference's 95% interval, or over each piece of it."""
        return np.concatenate([np.linspace(*piece, 43)[1:-1] for piece in self.exact.regions()])


def curve_through(grid, values, bounds=None):
    """Interpolate log likelihoods."""
    spline = interpolate.CubicSpline(grid, values)
    return il.IntegratedLikelihood.from_function(spline, (grid[0], grid[-1]), bounds=bounds)


def integrate_nuisance(log_joint, grid, start, spread, draws=8000):
    """Integrate exp(log_joint(psi, rows)) at each psi by adaptive importance sampling, from the middle outward."""
    rng, values = np.random.default_rng(0), np.empty(len(grid))
    standard = stats.multivariate_t(np.zeros(len(start)), df=5)
    points = standard.rvs(draws, random_state=rng).reshape(draws, -1)
    for side in (range(len(grid) // 2, len(grid)), range(len(grid) // 2, -1, -1)):
        found = optimize.minimize(
            lambda row, psi=grid[side[0]]: -log_joint(psi, row[None])[0], start, method="Nelder-Mead"
        )
        mean, root = found.x, np.diag(spread)
        for i in side:
            for _ in range(4):
                rows = mean + points @ root.T
                logs = log_joint(grid[i], rows) - standard.logpdf(points) + np.log(np.diag(root)).sum()
                weights = special.softmax(logs)
                mean, root = (
                    weights @ rows,
                    np.linalg.cholesky(np.atleast_2d(np.cov(rows.T, aweights=weights))),
                )
            assert 1 / (weights @ weights) > draws / 10, "the importance sample is too uneven for a reference"
            values[i] = special.logsumexp(logs)
    return values
