"""A mixture of Student-t distributions, fitted to weighted points."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._utils.numerics import effective_size, normalise

_WIDE_SHARE, _WIDE_FACTOR = 0.05, 2.5  # of a wider copy of each component, which guards its tails; tuned
_WHOLE_SHARE = 0.15  # of one component over all the others, which guards the gaps between them; tuned
_PENALTY = 1.5  # per parameter: more than AIC's 1, as weighted draws overfit more
_LEAST_GAIN = 0.01  # in log density: more components must save at least 1% of the simulations
_MOST_COMPONENTS = 12  # beyond which the density costs more than a cheap simulation
_FIRST_STEPS, _SPLIT_STEPS = 6, 10  # of EM; a proposal need not converge
_AIM_STEPS, _AIM_PACE = 6, 0.4  # whole steps overshoot, as widening lightens the points that asked for it
_START_POINTS = 5  # per column, that the start is worth when aiming; tuned
_LEAST_SHARE = 1e-4  # a lighter component would hardly ever be drawn


@dataclass
class Mixture:
    """Components with shares, means and Cholesky factors, and one number of degrees of freedom."""

    shares: np.ndarray
    means: np.ndarray
    factors: np.ndarray
    inverses: np.ndarray
    dof: float

    @classmethod
    def of(cls, shares: np.ndarray, means: np.ndarray, factors: np.ndarray, dof: float) -> "Mixture":
        """Return the mixture with these lower triangular factors, whose diagonals are positive."""
        # Each is inverted in its own units, or the widest direction would swamp the narrowest.
        units = np.linalg.norm(factors, axis=2, keepdims=True)
        return cls(shares, means, factors, np.linalg.inv(factors / units) / units.mT, dof)

    def place(self, standard: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        """Turn given standard Student-t points into draws. A uniform number picks each one's component."""
        points, component = np.empty(standard.shape), np.searchsorted(self.shares.cumsum()[:-1], uniforms)
        for k, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            points[component == k] = mean + standard[component == k] @ factor.T
        return points

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """Draw `n` points, in random order."""
        points = rng.standard_normal((n, self.means.shape[1]))
        points *= np.sqrt(self.dof / rng.chisquare(self.dof, n))[:, None]
        parts = np.split(points, np.cumsum(rng.multinomial(n, self.shares))[:-1])
        moved = [part @ self.factors[k].T + self.means[k] for k, part in enumerate(parts)]
        return np.concatenate(moved).take(rng.permutation(n), axis=0)

    def whitened(self, points: np.ndarray) -> np.ndarray:
        """Return the points in each component's standard coordinates, with shape (component, coordinate, point)."""
        return self.inverses @ (np.ascontiguousarray(points.T) - self.means[..., None])

    def squares(self, points: np.ndarray) -> np.ndarray:
        """Return squared Mahalanobis distances, one row per component."""
        white = self.whitened(points)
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

    def inflated(self, variance: float) -> "Mixture":
        """Multiply each component's variance."""
        root = np.sqrt(variance)
        return replace(self, factors=root * self.factors, inverses=self.inverses / root)

    def widened(self, variance: float) -> "Mixture":
        """Inflate the components, and add wide ones that keep the weights in the gaps and tails bounded."""
        means, factors, shares = self.means, np.sqrt(variance) * self.factors, self.shares
        gaps = means - shares @ means
        whole = np.einsum("k,kij->ij", shares, factors @ factors.mT) + (gaps.T * shares) @ gaps
        whole = np.linalg.cholesky(whole + 1e-12 * np.diag(np.diag(whole)))
        factors = np.concatenate([factors, _WIDE_FACTOR * factors, [whole]])
        shares = np.r_[(1 - _WIDE_SHARE - _WHOLE_SHARE) * shares, _WIDE_SHARE * shares, _WHOLE_SHARE]
        means = np.concatenate([means, means, [self.shares @ means]])
        return Mixture(shares, means, factors, np.linalg.inv(factors), self.dof)


def degrees_of_freedom(d: int) -> float:
    """Return those of a proposal: few for heavy tails, and more in many dimensions, or the radius would stray."""
    return 5 + d / 2


def fit_mixture(points: np.ndarray, weights: np.ndarray) -> tuple[Mixture, float]:
    """Fit by EM, splitting components while that pays; return the fit and its AIC-corrected log score."""
    d, size = points.shape[1], effective_size(weights)
    mixture = _run_em(points, weights[None], np.ones((1, len(points))), degrees_of_freedom(d), _FIRST_STEPS)
    best, best_score = mixture, -np.inf
    while True:
        k = len(mixture.shares)
        squares = mixture.squares(points)
        parts = mixture.log_parts(squares)
        density = _log_sum(parts)
        score = weights @ density - _PENALTY * k * (d + 1) * (d + 2) / 2 / size
        if score > best_score + _LEAST_GAIN:
            best, best_score = mixture, score
        elif k >= 3 * len(best.shares):
            break
        if k >= _MOST_COMPONENTS or size < 2 * k * (2 * d + 6):  # too few draws for twice the components
            break
        halves = [
            half for membership in np.exp(parts - density) * weights for half in _split(points, membership)
        ]
        mixture = _run_em(points, np.array(halves), np.ones((2 * k, len(points))), mixture.dof, _SPLIT_STEPS)
        if len(mixture.shares) <= k:
            break
    return best, float(best_score)


def aim_mixture(
    start: Mixture, points: np.ndarray, log_stakes: np.ndarray, log_prior: np.ndarray, prior_share: float
) -> Mixture:
    """Move and reshape the components to lower the sum over the points of stake times importance weight.

    At the least sum, each component fits the points weighted by their terms of it. So it ends wide where the
    simulator's noise blurs the posterior's edge, and narrow where the tolerance cuts it sharply.
    """
    fit, d = start, points.shape[1]
    scatter = first_scatter = start.factors @ start.factors.mT
    for _ in range(_AIM_STEPS):
        ratio = np.log1p(-prior_share) + fit.widened(1.0).log_density(points) - log_prior
        log_weight = -np.logaddexp(ratio, np.log(prior_share) if prior_share else -np.inf)
        # A point that is left to the prior's draws has no pull on the mixture.
        terms = normalise(log_stakes + 2 * log_weight + ratio)
        squares = fit.squares(points)
        parts = fit.log_parts(squares)
        pull = np.exp(parts - _log_sum(parts)) * terms * (fit.dof + d) / (fit.dof + squares) + 1e-300
        pull /= pull.sum(axis=1)[:, None]
        # A few heavy terms must not reshape a component, so the start counts as some points too.
        trust = 1 / (1 + _START_POINTS * d * np.sum(pull**2, axis=1))
        gaps = points.T - fit.means[..., None]
        new_means = start.means + trust[:, None] * (pull @ points - start.means)
        new_scatter = first_scatter + trust[:, None, None] * (
            (gaps * pull[:, None]) @ gaps.mT - first_scatter
        )
        scatter = scatter + _AIM_PACE * (new_scatter - scatter)
        means, factors = fit.means + _AIM_PACE * (new_means - fit.means), np.linalg.cholesky(scatter)
        fit = Mixture(fit.shares, means, factors, np.linalg.inv(factors), fit.dof)
    return fit


def _log_sum(parts: np.ndarray) -> np.ndarray:
    """Do what `scipy.special.logsumexp` does, in a fraction of its time, for every proposed draw."""
    top = parts.max(axis=0)
    return top + np.log(np.exp(parts - top).sum(axis=0))


def _run_em(
    points: np.ndarray, memberships: np.ndarray, discount: np.ndarray, dof: float, steps: int
) -> Mixture:
    """Run EM from the weighted memberships; `discount` is the Student-t's weight on outlying points."""
    weights, d = memberships.sum(axis=0), points.shape[1]
    columns = np.ascontiguousarray(points.T)  # long rows are several times faster than short ones
    for _ in range(steps):
        sizes = memberships.sum(axis=1) ** 2 / np.maximum(
            np.einsum("ki,ki->k", memberships, memberships), 1e-300
        )
        alive = (sizes >= min(d + 2, sizes.max())) & (memberships.sum(axis=1) > _LEAST_SHARE)
        memberships, discount, sizes = memberships[alive], discount[alive], sizes[alive]
        shares, used = memberships.sum(axis=1), memberships * discount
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
        memberships, discount = np.exp(parts - _log_sum(parts)) * weights, (dof + d) / (dof + squares)
    return mixture


def _split(points: np.ndarray, membership: np.ndarray) -> list[np.ndarray]:
    """Cut a component in two across the direction that looks least like one hump."""
    share = membership / membership.sum()
    gaps = points - share @ points
    _, axes = np.linalg.eigh((gaps * share[:, None]).T @ gaps)
    lines = np.concatenate([gaps, gaps @ axes], axis=1)
    lines = lines / np.sqrt(share @ lines**2 + 1e-300)
    squared = lines * lines
    # Kurtosis less squared skewness is 1 for two points, however unequal their masses.
    line = lines[:, np.argmin(share @ (squared * squared) - (share @ (squared * lines)) ** 2)]
    return [membership * (line > 0), membership * (line <= 0)]
