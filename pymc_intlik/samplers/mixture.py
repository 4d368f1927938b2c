"""A mixture of Student-t distributions, fitted to weighted points."""

import math
from dataclasses import dataclass

import numpy as np

from .particles import effective_size

_WIDE_SHARE, _WIDE_FACTOR, _WHOLE_SHARE = 0.05, 2.5, 0.15


@dataclass
class Mixture:
    """Components with shares, means and Cholesky factors, and one number of degrees of freedom."""

    shares: np.ndarray
    means: np.ndarray
    factors: np.ndarray
    inverses: np.ndarray
    dof: float

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Draw `n` points, in random order."""
        points = rng.standard_normal((n, self.means.shape[1]))
        points *= np.sqrt(self.dof / rng.chisquare(self.dof, n))[:, None]
        parts = np.split(points, np.cumsum(rng.multinomial(n, self.shares))[:-1])
        moved = [
            part @ factor.T + mean for part, mean, factor in zip(parts, self.means, self.factors, strict=True)
        ]
        return np.concatenate(moved).take(rng.permutation(n), axis=0)

    def squares(self, points: np.ndarray) -> np.ndarray:
        """Return squared Mahalanobis distances, one row per component."""
        white = self.inverses @ (np.ascontiguousarray(points.T) - self.means[..., None])
        return np.einsum("kji,kji->ki", white, white)

    def log_parts(self, squares: np.ndarray) -> np.ndarray:
        """Return each component's log density times its share."""
        d, dof = self.means.shape[1], self.dof
        constant = math.lgamma((dof + d) / 2) - math.lgamma(dof / 2) - d / 2 * math.log(dof * math.pi)
        heights = constant + np.log(self.shares) - np.log(np.einsum("kii->ki", self.factors)).sum(axis=1)
        return heights[:, None] - (dof + d) / 2 * np.log1p(squares / dof)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Evaluate the log density; -inf at a point that is not finite."""
        with np.errstate(all="ignore"):
            density = _log_sum(self.log_parts(self.squares(points)))
        return np.where(np.isnan(density), -np.inf, density)

    def widened(self, variance: float) -> "Mixture":
        """Inflate the components, and add wide ones that keep the weights in the gaps and tails bounded."""
        means, factors, shares = self.means, np.sqrt(variance) * self.factors, self.shares
        gaps = means - shares @ means
        whole = np.einsum("k,kij->ij", shares, factors @ factors.mT) + (gaps.T * shares) @ gaps
        whole = np.linalg.cholesky(whole + 1e-12 * np.diag(np.diag(whole)))
        factors = np.concatenate([factors, _WIDE_FACTOR * factors, [whole]])
        shares = np.concatenate(
            [(1 - _WIDE_SHARE - _WHOLE_SHARE) * shares, _WIDE_SHARE * shares, [_WHOLE_SHARE]]
        )
        means = np.concatenate([means, means, [self.shares @ means]])
        return Mixture(shares, means, factors, np.linalg.inv(factors), self.dof)


def fit_mixture(points: np.ndarray, weights: np.ndarray) -> tuple[Mixture, float]:
    """Fit by EM, splitting components while that pays; return the fit and its AIC-corrected log score."""
    d, size = points.shape[1], effective_size(weights)
    mixture = _improve(points, weights[None], np.ones((1, len(points))), 5.0 + d / 2, 6)
    best, best_score = mixture, -np.inf
    while True:
        k = len(mixture.shares)
        squares = mixture.squares(points)
        parts = mixture.log_parts(squares)
        density = _log_sum(parts)
        score = weights @ density - 1.5 * k * (d + 1) * (d + 2) / 2 / size
        if score > best_score + 0.01:
            best, best_score = mixture, score
        elif k >= 3 * len(best.shares):
            break
        if k >= 12 or size < 2 * k * (2 * d + 6):
            break
        halves = [half for member in np.exp(parts - density) * weights for half in _split(points, member)]
        mixture = _improve(points, np.array(halves), np.ones((2 * k, len(points))), mixture.dof, 10)
        if len(mixture.shares) <= k:
            break
    return best, float(best_score)


def _log_sum(parts: np.ndarray) -> np.ndarray:
    top = parts.max(axis=0)
    return top + np.log(np.exp(parts - top).sum(axis=0))


def _improve(points: np.ndarray, members: np.ndarray, pull: np.ndarray, dof: float, steps: int) -> Mixture:
    """Run EM from the weighted memberships; `pull` is the Student-t's discount on outlying points."""
    weights, d = members.sum(axis=0), points.shape[1]
    columns = np.ascontiguousarray(points.T)  # long rows are several times faster than short ones
    for _ in range(steps):
        sizes = members.sum(axis=1) ** 2 / np.maximum(np.einsum("ki,ki->k", members, members), 1e-300)
        alive = (sizes >= min(d + 2, sizes.max())) & (members.sum(axis=1) > 1e-4)
        members, pull, sizes = members[alive], pull[alive], sizes[alive]
        shares, used = members.sum(axis=1), members * pull
        means = used @ points / used.sum(axis=1)[:, None]
        gaps = columns - means[..., None]
        scatter = (gaps * used[:, None]) @ gaps.mT / used.sum(axis=1)[:, None, None]
        # A component with few points borrows from the others, so that it cannot collapse onto them.
        borrowed = (2 / (sizes + 2))[:, None, None]
        scatter = (1 - borrowed) * scatter + borrowed * np.average(scatter, axis=0, weights=shares)
        ridge = 1e-12 + 0.5 * max(0.0, 1 - sizes.sum() / (3 * d))
        factors = np.linalg.cholesky(scatter + np.eye(d) * (ridge * scatter + 1e-24))
        mixture = Mixture(shares / shares.sum(), means, factors, np.linalg.inv(factors), dof)
        squares = mixture.squares(points)
        parts = mixture.log_parts(squares)
        members, pull = np.exp(parts - _log_sum(parts)) * weights, (dof + d) / (dof + squares)
    return mixture


def _split(points: np.ndarray, member: np.ndarray) -> list[np.ndarray]:
    """Cut a component in two across the direction that looks least like one hump."""
    share = member / member.sum()
    gaps = points - share @ points
    _, axes = np.linalg.eigh((gaps * share[:, None]).T @ gaps)
    lines = np.concatenate([gaps, gaps @ axes], axis=1)
    lines = lines / np.sqrt(share @ lines**2 + 1e-300)
    squared = lines * lines
    # Kurtosis less squared skewness is 1 for two points, however unequal their masses.
    line = lines[:, np.argmin(share @ (squared * squared) - (share @ (squared * lines)) ** 2)]
    return [member * (line > 0), member * (line <= 0)]
