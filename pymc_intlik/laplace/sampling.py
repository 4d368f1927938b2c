"""Importance sampling over the few parameters that are left, with evenly spread points, as each is costly."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from .._utils.numerics import effective_size, normalise, resample
from .._utils.validation import Array
from .._utils.versions import pareto_k
from ..problem.density import Smooth, Stopwatch
from ..proposals.mixture import Mixture, degrees_of_freedom, fit_mixture
from ..quadrature.importance import BLOCKS, ImportanceSampler, NodeEstimate, RandomNumbers, estimate_from
from ..quadrature.integral import Integral, Summit
from ..thresholds import LARGEST_K, LEAST_EFFECTIVE_SHARE, UNEVEN_WEIGHT, UNKNOWN_SHARE
from .integrated import Integrated

# Of the points. Each is evenly spread by itself, and the whole more so, so their spread overstates the error.
_BLOCKS = 8
_EXAMINED = 4  # draws at a node, at which the quadrature is chosen
_ADAPTATIONS, _PILOT_DRAWS = 2, 1000  # of the proposal for the whole posterior
_SPARE = 1.5  # effective draws for each that is kept, so that few are copies


def even_numbers(rng: Generator, n: int, d: int) -> RandomNumbers:
    """Return `n` Student-t points, a power of 2, as mirrored pairs from a scrambled Sobol sequence."""
    uniforms, dof = stats.qmc.Sobol(d + 2, seed=rng).random(n // 2).clip(1e-12), degrees_of_freedom(d)
    points = special.ndtri(uniforms[:, :d]) * np.sqrt(dof / special.chdtri(dof, uniforms[:, [d]]))
    return RandomNumbers(np.stack([points, -points], axis=1).reshape(n, d), uniforms[:, -1].repeat(2))


class NodeSampler(ImportanceSampler):
    """Proposes by the `integral`'s rough density, and weighs by the exact one. Each draw has one key at all nodes."""

    def __init__(
        self,
        integral: Integral,
        density: Integrated,
        watch: Stopwatch,
        rng: Generator,
        draws: int,
        pilot: int = 0,
    ) -> None:
        super().__init__(integral, rng, BLOCKS, adapt=pilot > 0)
        self.density, self.watch, d = density, watch, len(integral.columns)
        self.draws, self.keys = draws if d or density.draws else _BLOCKS, rng.random(max(draws, pilot))
        self.numbers, self.pilot = (even_numbers(rng, n, d) for n in (self.draws, pilot or self.draws))
        self.quadratures: dict[float, tuple[int, float]] = {}
        self.weighed: dict[float, tuple[Array, Array, Array]] = {}  # points, log weights, and which are known

    @property
    def has_draws(self) -> bool:
        """Always, as even with no other parameter there are the effects."""
        return True

    def has_shoulders(self, t: Array) -> bool:
        """Look for none, as that would cost more than the draws."""
        self.shoulders |= {value: [] for value in t}
        return False

    def _estimate_with(self, t: float, proposal: Mixture) -> NodeEstimate:
        log_weights = self._weigh(t, proposal, self.numbers)[0]
        found = estimate_from(log_weights, _BLOCKS)
        found.noise[_BLOCKS] = self.quadratures[t][1]
        if not normalise(log_weights)[~self.weighed[t][2]].sum() <= UNKNOWN_SHARE:
            return replace(found, effective_share=0.0)
        return found

    def _weigh(self, t: float, proposal: Mixture, numbers: RandomNumbers) -> tuple[Array, Array, Array]:
        x, mode = proposal.place(numbers.points, numbers.uniforms), self.integral.modes[t][0]
        parts = proposal.log_parts(squares := proposal.squares(x))
        u, slopes = self.integral.points(mode.u, x, np.array(t))
        solved = np.flatnonzero(np.isfinite(u).all(axis=1))
        if t not in self.quadratures:
            self.quadratures[t] = self.density.quadrature_for(np.vstack([mode.u, u[solved[:_EXAMINED]]]))

        def exact(rows: Array) -> Array:
            return np.column_stack(self.density.exact(u[rows], self.keys[rows], self.quadratures[t][0]))

        logs, known = np.full(len(x), -np.inf), np.ones(len(x), bool)
        if len(solved):
            logs[solved], known[solved] = self.watch.watching(Smooth(exact, exact)).value(solved).T
        # Where nothing at all is known, the normal approximation says how much may be missing.
        logs = np.where(known | np.isfinite(logs), logs, mode.height - squares.min(axis=0) / 2)
        total = np.logaddexp.reduce(parts)
        logs[solved] -= np.log(np.abs(slopes[solved, self.integral.levels.column])) + total[solved]
        self.weighed[t] = u, logs, known
        return logs, x, np.exp(parts - total)

    def conditional_draws(self, t: float, n: int, rng: Generator) -> Array:
        """Return `n` equally weighted points, with the effects, at a value where the modes are known."""
        self._weigh(t, self.proposal(t), self.numbers)
        u, log_weights, known = self.weighed[t]
        rows = rng.permutation(resample(rng, normalise(np.where(known, log_weights, -np.inf)), n))
        return self.density.with_effects(u[rows], self.keys[rows], self.quadratures[t][0], rng)


def posterior_draws(density: Integrated, peaks: list[Summit], n: int, rng: Generator) -> Array | None:
    """Return `n` equally weighted points, with the effects; None if they cannot be trusted."""
    means, roots = np.array([peak.u for peak in peaks]), np.array([peak.root for peak in peaks])
    shares, d = np.full(len(peaks), 1 / len(peaks)), means.shape[1]
    proposal = Mixture.of(shares, means, np.linalg.cholesky(roots @ roots.mT), degrees_of_freedom(d))
    nodes = density.quadrature_for(proposal.draw(rng, 2 * _EXAMINED))[0]

    def weighed(count: int) -> tuple[Array, Array, Array]:
        points, keys = proposal.draw(rng, count), rng.random(count)
        logs, known = density.exact(points, keys, nodes)
        return points, keys, np.where(known, logs - proposal.log_density(points), -np.inf)

    for _ in range(_ADAPTATIONS):
        points, _, log_weights = weighed(_PILOT_DRAWS)
        if effective_size(weights := np.nan_to_num(normalise(log_weights))) > 2 * d:
            proposal = fit_mixture(points, weights)[0].widened(1.0)
    size, parts = 0.0, []
    while size < _SPARE * n:
        parts.append(weighed(max(n, _PILOT_DRAWS)))
        points, keys, log_weights = map(np.concatenate, zip(*parts, strict=True))
        size = effective_size(weights := np.nan_to_num(normalise(log_weights)))
        if not size >= LEAST_EFFECTIVE_SHARE * len(weights):
            return None
    if weights.max() * len(weights) > UNEVEN_WEIGHT and pareto_k(log_weights[weights > 0]) > LARGEST_K:
        return None
    rows = rng.permutation(resample(rng, weights, n))
    return density.with_effects(points[rows], keys[rows], nodes, rng)
