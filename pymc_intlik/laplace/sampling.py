"""Importance sampling over the parameters that are left once the effects are integrated out."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from .._utils.numerics import effective_size, normalise, resample
from .._utils.validation import Array
from ..problem.density import Smooth, Stopwatch
from ..proposals.mixture import Mixture, fit_mixture
from ..quadrature.even import EVEN_BLOCKS, LEAST_DOF, EvenSampler
from ..quadrature.importance import NodeEstimate
from ..quadrature.integral import Integral, Summit
from ..quadrature.posterior import resampled
from ..thresholds import UNKNOWN_SHARE
from .integrated import Integrated, Quadrature

_EXAMINED = 4  # draws at a node, at which the quadrature is chosen
_BOOST = 4  # times the draws of the effects, for each retry at a node
_ADAPTATIONS, _PILOT_DRAWS = 2, 1000  # of the proposal for the whole posterior


class NodeSampler(EvenSampler):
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
        draws = draws if len(integral.columns) or density.draws else EVEN_BLOCKS
        super().__init__(integral, density.finder.latent.bounded, rng, draws, pilot)
        self.density, self.watch, self.keys = density, watch, rng.random(max(draws, pilot))
        self.nearby: dict[
            float, tuple[Integrated, Quadrature]
        ] = {}  # how the effects are integrated at each node
        self.unknown: dict[float, Array] = {}  # the rows of its last draws where they could not be

    @property
    def has_draws(self) -> bool:
        """Always, as even with no other parameter there are the effects."""
        return True

    def _prepare_to_retry(self, t: float) -> None:
        super()._prepare_to_retry(t)
        density, quadrature = self.nearby[t]
        self.nearby[t] = replace(density, draws=_BOOST * density.draws), quadrature

    def _estimate_with(self, t: float, proposal: Mixture) -> NodeEstimate:
        found = super()._estimate_with(t, proposal)
        if t not in self.nearby or not normalise(self.weighed[t][1])[self.unknown[t]].sum() <= UNKNOWN_SHARE:
            return replace(found, effective_share=0.0)
        found.noise[EVEN_BLOCKS] = self.nearby[t][1].error
        return found

    def _log_density(self, t: float, u: Array, rows: Array, squares: Array) -> Array:
        mode = self.integral.modes[t][0]
        if t not in self.nearby:
            near = self.density.near(mode.u)
            self.nearby[t] = near, near.quadrature_for(np.vstack([mode.u, u[rows[:_EXAMINED]]]))
        density, quadrature = self.nearby[t]

        def exact(some: Array) -> Array:
            return np.column_stack(density.exact(u[some], self.keys[some], quadrature.nodes))

        logs, known = self.watch.watching(Smooth(exact, exact)).value(rows).T
        self.unknown[t] = rows[known == 0]
        # Where nothing at all is known, the normal approximation says how much may be missing.
        guesses = mode.height - squares[rows] / 2
        return np.where((known > 0) | np.isfinite(logs), logs, guesses) + quadrature.lacking

    def conditional_draws(self, t: float, n: int, rng: Generator) -> Array:
        """Return `n` equally weighted points, with the effects, at a value where the modes are known."""
        log_weights = self._weigh(t, self.proposal(t), self.numbers)[0]
        log_weights[self.unknown[t]] = -np.inf
        rows, (density, quadrature) = (
            rng.permutation(resample(rng, normalise(log_weights), n)),
            self.nearby[t],
        )
        return density.with_effects(self.weighed[t][0][rows], self.keys[rows], quadrature.nodes, rng)


def posterior_draws(density: Integrated, peaks: list[Summit], n: int, rng: Generator) -> Array | None:
    """Return `n` equally weighted points, with the effects; None if they cannot be trusted."""
    means, roots = np.array([peak.u for peak in peaks]), np.array([peak.root for peak in peaks])
    shares, d = np.full(len(peaks), 1 / len(peaks)), means.shape[1]
    proposal = Mixture.of(shares, means, np.linalg.cholesky(roots @ roots.mT), LEAST_DOF + d)
    nodes = density.quadrature_for(proposal.draw(rng, 2 * _EXAMINED)).nodes

    def weighed(count: int) -> tuple[Array, Array]:
        """Return points with each one's key as a last column, and their log weights."""
        points, keys = proposal.draw(rng, count), rng.random(count)
        logs, known = density.exact(points, keys, nodes)
        return np.column_stack([points, keys]), np.where(known, logs - proposal.log_density(points), -np.inf)

    for _ in range(_ADAPTATIONS):
        keyed, log_weights = weighed(_PILOT_DRAWS)
        if effective_size(weights := np.nan_to_num(normalise(log_weights))) > 2 * d:
            proposal = fit_mixture(keyed[:, :d].copy(), weights)[0].widened(1.0)
    if (chosen := resampled(lambda: weighed(max(n, _PILOT_DRAWS)), n, rng)) is None:
        return None
    chosen = rng.permutation(chosen)
    return density.with_effects(chosen[:, :d], chosen[:, d], nodes, rng)
