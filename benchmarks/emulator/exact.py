"""A posterior and its curves from an exact density, by importance sampling that shares no code with the package."""

import warnings

import numpy as np
from scipy import optimize, special, stats
from sklearn.mixture import GaussianMixture

_PARTICLES, _MOVES = 6000, 10
_POWER = 0.6  # of the likelihood, to which the proposal is fitted, so that it is wider than the posterior
_DEPTH = 4.0  # log units, down to which a curve is followed


class ExactPosterior:
    """A mixture of normal laws is fitted to tempered particles, and is then the proposal."""

    def __init__(self, draw, log_prior, log_likelihood):
        self.rng, self.log_prior, self.log_likelihood = np.random.default_rng(0), log_prior, log_likelihood
        wide = self._tempered(draw(self.rng, _PARTICLES), 0, _POWER)
        # The posterior itself may have a funnel's neck, which the wide particles miss.
        self.particles = np.vstack([wide, self._tempered(wide, _POWER, 1)])
        spread = self.particles.std(axis=0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a fit that has not converged is still a proposal
            count = 48 if len(spread) < 6 else 2
            fit = GaussianMixture(count, random_state=0, max_iter=40).fit(self.particles / spread)
        covariances = fit.covariances_ * np.outer(spread, spread)
        self.shares = np.r_[0.8 * fit.weights_, 0.2 * fit.weights_]
        self.means, self.covariances = (
            np.tile(fit.means_ * spread, (2, 1)),
            np.r_[covariances, 4 * covariances],
        )

    def _logs(self, u):
        prior, logs = self.log_prior(u), np.full(len(u), -np.inf)
        with np.errstate(all="ignore"):
            logs[prior > -np.inf] = self.log_likelihood(u[prior > -np.inf])
        return prior, np.where(np.isnan(logs), -np.inf, logs)

    def _tempered(self, u, power, goal):
        """Sequential Monte Carlo, with moves along the differences between particles."""
        rng, (prior, logs) = self.rng, self._logs(u)
        while power < goal:

            def surplus(step, logs=logs):
                return 1 / np.sum(special.softmax(step * logs) ** 2) - 0.4 * np.isfinite(logs).sum()

            left = goal - power + 1e-12
            step = (
                left if surplus(left) > 0 else optimize.brentq(surplus, 1e-30, left, xtol=1e-30, maxiter=500)
            )
            rows = rng.choice(len(u), len(u), p=special.softmax(step * logs))
            u, prior, logs, power = u[rows], prior[rows], logs[rows], power + step
            for _ in range(_MOVES * (1 + u.shape[1] // 4)):
                lengths = rng.choice([1, 0.4, 0.1, 0.02], (len(u), 1))
                new = u + lengths * (rng.permutation(u) - rng.permutation(u))
                new_prior, new_logs = self._logs(new)
                moved = np.log(rng.random(len(u))) < new_prior - prior + power * (new_logs - logs)
                u[moved], prior[moved], logs[moved] = new[moved], new_prior[moved], new_logs[moved]
        return u

    def _propose(self, shares, means, covariances, n):
        counts = self.rng.multinomial(n, shares)
        laws = [
            stats.multivariate_normal(*pair, allow_singular=True)
            for pair in zip(means, covariances, strict=True)
        ]
        u = np.vstack([law.rvs(k, self.rng).reshape(k, law.dim) for law, k in zip(laws, counts, strict=True)])
        return u, special.logsumexp([law.logpdf(u) for law in laws], axis=0, b=shares[:, None])

    def draws(self, n):
        """Return so many draws of the posterior."""
        u, logs = np.empty((0, self.means.shape[1])), np.empty(0)
        for _ in range(10):
            new, proposal = self._propose(self.shares, self.means, self.covariances, 40 * n)
            u, logs = np.vstack([u, new]), np.r_[logs, sum(self._logs(new)) - proposal]
            weights = special.softmax(logs)
            if 1 / (weights @ weights) > n:
                return u[self.rng.choice(len(u), n, p=weights)]
        raise AssertionError("the importance sample is too uneven for a reference")

    def _integral(self, j, psi, n):
        """Return the log of the joint density's integral over the other parameters, and its error."""
        others, variances = np.arange(self.means.shape[1]) != j, self.covariances[:, j, j]
        slopes = self.covariances[:, others, j] / variances[:, None]
        u, proposal = self._propose(
            special.softmax(np.log(self.shares) + stats.norm.logpdf(psi, self.means[:, j], variances**0.5)),
            self.means[:, others] + slopes * (psi - self.means[:, [j]]),
            self.covariances[:, others][:, :, others]
            - slopes[:, :, None] * self.covariances[:, [j]][..., others],
            n,
        )
        logs = sum(self._logs(np.insert(u, j, psi, axis=1))) - proposal
        if not np.isfinite(logs).any():
            return -np.inf, 0.0
        return special.logsumexp(logs) - np.log(n), np.linalg.norm(special.softmax(logs) - 1 / n)

    def _precise_integral(self, j, psi):
        """Return the same, from more draws wherever the error calls for them."""
        value, error = self._integral(j, psi, 15_000)
        enough = int(15_000 * min((error / 0.025) ** 2, 40))
        return self._integral(j, psi, enough) if error > 0.04 else (value, error)

    def curve(self, j, prior):
        """Return a grid of one parameter, which has this `prior`, and its integrated log likelihood there."""
        low, high = self.particles[:, j].min(), self.particles[:, j].max()
        grid = np.unique(
            np.linspace(1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low, 100).clip(*prior.support())
        )
        rough = np.array([self._integral(j, psi, 1000)[0] for psi in grid]) - prior.logpdf(grid)
        high_up = np.convolve(rough > rough.max() - _DEPTH, np.ones(3), "same") > 0
        steps = np.flatnonzero(high_up[1:] & high_up[:-1])
        fine = np.linspace(grid[steps], grid[steps + 1], 1 + max(100 // len(steps), 1))
        grid = np.unique(np.r_[fine.ravel(), grid[[0, -1]]])
        values, errors = np.transpose([self._precise_integral(j, psi) for psi in grid])
        values = values - prior.logpdf(grid)
        values -= values.max()
        assert errors[values > -2].max() < 0.05, "the importance sample is too uneven for a reference"
        return grid, np.maximum(values, -30)
