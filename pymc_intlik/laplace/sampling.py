"""Importance sampling over the few parameters that are left, with evenly spread points, as each is costly."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from .._utils.numerics import effective_size, normalise, resample
from .._utils.validation import Array
from .._utils.versions import pareto_k
from ..problem.density import Smooth, Stopwatch
from ..proposals.mixture import Mixture, fit_mixture
from ..quadrature.importance import BLOCKS, ImportanceSampler, NodeEstimate, RandomNumbers, estimate_from
from ..quadrature.integral import Integral, Summit
from ..thresholds import LARGEST_K, LEAST_EFFECTIVE_SHARE, UNEVEN_WEIGHT, UNKNOWN_SHARE
from .integrated import Integrated, Quadrature

# Of the points. Each is evenly spread by itself, and the whole more so, so their spread overstates the error.
_BLOCKS = 8
_EXAMINED = 4  # draws at a node, at which the quadrature is chosen
_ADAPTATIONS, _PILOT_DRAWS = 2, 1000  # of the proposal for the whole posterior
_RETRIES, _WIDER = 2, 1.3  # at a node, and times the variance of the draws that they are fitted to
_BOOST = 4
_LEAST_DOF = 2.5
_SPARE = 1.5  # effective draws for each that is kept, so that few are copies


def _even_numbers(rng: Generator, n: int, dofs: Array) -> RandomNumbers:
    """Return `n` points, a power of 2, as mirrored pairs from a scrambled Sobol sequence."""
    uniforms = stats.qmc.Sobol(len(dofs) + 1, seed=rng).random(n // 2).clip(1e-12)
    points = special.stdtrit(dofs, uniforms[:, :-1])
    return RandomNumbers(np.stack([points, -points], axis=1).reshape(n, len(dofs)), uniforms[:, -1].repeat(2))


class NodeSampler(ImportanceSampler):
    """Proposes by the `integral`'s rough density, and weighs by the exact one. Each draw has one key at all nodes.

    Each axis of a proposal has a Student-t law of its own. The log of a variance that may be 0 has a long tail, along
    which the other parameters stay as they are, and draws that go far in all at once would miss it.
    """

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
        # With many axes, long tails on all would waste most of the draws.
        bounded = density.finder.latent.bounded[integral.columns]
        self.dofs = np.where(bounded, max(_LEAST_DOF, bounded.sum()), _LEAST_DOF + d)
        self.draws, self.keys = draws if d or density.draws else _BLOCKS, rng.random(max(draws, pilot))
        self.numbers, self.pilot = (
            _even_numbers(rng, n, self.dofs) for n in (self.draws, pilot or self.draws)
        )
        self.boosts: dict[float, int] = {}  # times the usual draws of the effects
        self.quadratures: dict[float, Quadrature] = {}
        self.weighed: dict[float, tuple[Array, Array, Array]] = {}  # points, log weights, and which are known

    @property
    def has_draws(self) -> bool:
        """Always, as even with no other parameter there are the effects."""
        return True

    def has_shoulders(self, t: Array) -> bool:
        """Look for none, as that would cost more than the draws."""
        self.shoulders |= {value: [] for value in t}
        return False

    def _around(self, parts: list[Summit]) -> Mixture:
        """Return Student-t laws that are as wide at their centres as Laplace's approximation."""
        usual = super()._around(parts)
        return usual.inflated(usual.dof / (usual.dof - 2))

    def _estimate(self, t: float) -> NodeEstimate:
        """If the weights are too uneven, try again with a mixture fitted to them, and more draws of the effects."""
        found = self._estimate_with(t, self.proposal(t))
        for _ in range(_RETRIES * bool(len(self.integral.columns))):
            u, log_weights, _ = self.weighed[t]
            weights = np.nan_to_num(normalise(log_weights))
            if found.trusted or not found.effective_share * self.draws > 2 * u.shape[1]:
                break
            fitted = fit_mixture(u[weights > 0][:, self.integral.columns], weights[weights > 0])[0]
            self.boosts[t] = _BOOST * self.boosts.get(t, 1)
            self.fitted[t] = fitted.widened(_WIDER)
            found = self._estimate_with(t, self.fitted[t])
        return found

    def _estimate_with(self, t: float, proposal: Mixture) -> NodeEstimate:
        log_weights = self._weigh(t, proposal, self.numbers)[0]
        found = estimate_from(log_weights, _BLOCKS)
        found.noise[_BLOCKS] = self.quadratures[t].error
        if not normalise(log_weights)[~self.weighed[t][2]].sum() <= UNKNOWN_SHARE:
            return replace(found, effective_share=0.0)
        return found

    def _weigh(self, t: float, proposal: Mixture, numbers: RandomNumbers) -> tuple[Array, Array, Array]:
        x, mode = proposal.place(numbers.points, numbers.uniforms), self.integral.modes[t][0]
        standard = proposal.whitened(x)
        heights = np.log(proposal.shares) - np.log(np.einsum("kii->ki", proposal.factors)).sum(axis=1)
        parts = heights[:, None] - (self.dofs + 1) / 2 @ np.log1p(standard**2 / self.dofs[:, None])
        u, slopes = self.integral.points(mode.u, x, np.array(t))
        solved = np.flatnonzero(np.isfinite(u).all(axis=1))
        density = self._density_at(t)
        if t not in self.quadratures:
            self.quadratures[t] = density.quadrature_for(np.vstack([mode.u, u[solved[:_EXAMINED]]]))

        def exact(rows: Array) -> Array:
            return np.column_stack(density.exact(u[rows], self.keys[rows], self.quadratures[t].nodes))

        logs, known = np.full(len(x), -np.inf), np.ones(len(x), bool)
        if len(solved):
            logs[solved], known[solved] = self.watch.watching(Smooth(exact, exact)).value(solved).T
        # Where nothing at all is known, the normal approximation says how much may be missing.
        logs = np.where(
            known | np.isfinite(logs), logs, mode.height - np.sum(standard**2, axis=1).min(axis=0) / 2
        )
        logs += self.quadratures[t].lacking
        total = np.logaddexp.reduce(parts)
        logs[solved] -= np.log(np.abs(slopes[solved, self.integral.levels.column])) + total[solved]
        self.weighed[t] = u, logs, known
        return logs, x, np.exp(parts - total)

    def _density_at(self, t: float) -> Integrated:
        near = self.density.near(self.integral.modes[t][0].u)
        return replace(near, draws=near.draws * self.boosts.get(t, 1))

    def conditional_draws(self, t: float, n: int, rng: Generator) -> Array:
        """Return `n` equally weighted points, with the effects, at a value where the modes are known."""
        self._weigh(t, self.proposal(t), self.numbers)
        u, log_weights, known = self.weighed[t]
        rows = rng.permutation(resample(rng, normalise(np.where(known, log_weights, -np.inf)), n))
        return self._density_at(t).with_effects(u[rows], self.keys[rows], self.quadratures[t].nodes, rng)


def posterior_draws(density: Integrated, peaks: list[Summit], n: int, rng: Generator) -> Array | None:
    """Return `n` equally weighted points, with the effects; None if they cannot be trusted."""
    means, roots = np.array([peak.u for peak in peaks]), np.array([peak.root for peak in peaks])
    shares, d = np.full(len(peaks), 1 / len(peaks)), means.shape[1]
    proposal = Mixture.of(shares, means, np.linalg.cholesky(roots @ roots.mT), _LEAST_DOF + d)
    nodes = density.quadrature_for(proposal.draw(rng, 2 * _EXAMINED)).nodes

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
