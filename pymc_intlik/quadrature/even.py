"""Importance sampling over a few parameters with evenly spread points, which needs far fewer of them."""

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from .._utils.numerics import effective_size, normalise
from .._utils.validation import Array
from ..proposals.mixture import Mixture, fit_mixture
from .importance import BLOCKS, ImportanceSampler, NodeEstimate, RandomNumbers, estimate_from
from .integral import Integral, Summit

# Of the points. Each is evenly spread by itself, and the whole more so, so their spread overstates the error.
EVEN_BLOCKS = 8
LEAST_DOF = 2.5
_RETRIES, _WIDER = 2, 1.3  # at a node, and times the variance of the draws that they are fitted to


class EvenSampler(ImportanceSampler):
    """It takes so many `draws`, a power of 2, and adapts if there are `pilot` draws.

    Each axis of a proposal has a Student-t law of its own, with the longest tails for the `bounded` parameters. The
    log of a variance that may be 0 has a long tail, along which the other parameters stay as they are, and draws that
    go far in all at once would miss it.
    """

    def __init__(
        self, integral: Integral, bounded: Array, rng: Generator, draws: int, pilot: int = 0
    ) -> None:
        super().__init__(integral, rng, BLOCKS, adapt=pilot > 0)
        bounded, self.draws = bounded[integral.columns], draws
        # With many axes, long tails on all would waste most of the draws.
        self.dofs = np.where(bounded, max(LEAST_DOF, bounded.sum()), LEAST_DOF + len(bounded))
        self.numbers, self.pilot = (_even_numbers(rng, n, self.dofs) for n in (draws, pilot or draws))
        self.weighed: dict[
            float, tuple[Array, Array]
        ] = {}  # the last points at each node, and their log weights

    @property
    def share_if_normal(self) -> float:
        """The effective share of the draws if the density were normal, which their long tails keep below 1."""
        squares = self.numbers.points**2
        logs = np.log1p(squares / self.dofs) @ (self.dofs + 1) - squares.sum(axis=1)
        return effective_size(normalise(logs / 2)) / self.draws

    def has_shoulders(self, t: Array) -> bool:
        """Look for none, as that would cost more than the draws."""
        self.shoulders |= {value: [] for value in t}
        return False

    def _around(self, parts: list[Summit]) -> Mixture:
        """Return Student-t laws that are as wide at their centres as Laplace's approximation."""
        usual = super()._around(parts)
        return usual.inflated(usual.dof / (usual.dof - 2))

    def _estimate(self, t: float) -> NodeEstimate:
        found = self._estimate_with(t, self.proposal(t))
        for _ in range(_RETRIES * bool(len(self.dofs))):
            if found.trusted or not found.effective_share * self.draws > 2 * len(self.dofs):
                break
            self._prepare_to_retry(t)
            found = self._estimate_with(t, self.fitted[t])
        return found

    def _prepare_to_retry(self, t: float) -> None:
        """Fit a mixture to draws whose weights were too uneven."""
        u, weights = self.weighed[t][0][:, self.integral.columns], normalise(self.weighed[t][1])
        self.fitted[t] = fit_mixture(u[weights > 0], weights[weights > 0])[0].widened(_WIDER)

    def _estimate_with(self, t: float, proposal: Mixture) -> NodeEstimate:
        return estimate_from(self._weigh(t, proposal, self.numbers)[0], EVEN_BLOCKS)

    def _weigh(self, t: float, proposal: Mixture, numbers: RandomNumbers) -> tuple[Array, Array, Array]:
        x = proposal.place(numbers.points, numbers.uniforms)
        squares = proposal.whitened(x) ** 2
        heights = np.log(proposal.shares) - np.log(np.einsum("kii->ki", proposal.factors)).sum(axis=1)
        parts = heights[:, None] - (self.dofs + 1) / 2 @ np.log1p(squares / self.dofs[:, None])
        u, slopes = self.integral.points(self.integral.modes[t][0].u, x, np.array(t))
        logs, total = np.full(len(x), -np.inf), np.logaddexp.reduce(parts)
        if len(solved := np.flatnonzero(np.isfinite(u).all(axis=1))):
            logs[solved] = self._log_density(t, u, solved, squares.sum(axis=1).min(axis=0))
        logs -= np.log(np.abs(slopes[:, self.integral.levels.column])) + total
        self.weighed[t] = (
            u,
            np.where(np.isfinite(logs), logs, -np.inf),
        )  # NaN has no mass, as in `log_integrand`
        return self.weighed[t][1], x, np.exp(parts - total)

    def _log_density(self, t: float, u: Array, rows: Array, squares: Array) -> Array:
        """Evaluate some `rows` of the points, whose squared distances from the proposal's centre are given."""
        return self.integral.density.value(u[rows])


def _even_numbers(rng: Generator, n: int, dofs: Array) -> RandomNumbers:
    """Return `n` points as mirrored pairs from a scrambled Sobol sequence."""
    uniforms = stats.qmc.Sobol(len(dofs) + 1, seed=rng).random(n // 2).clip(1e-12)
    points = special.stdtrit(dofs, uniforms[:, :-1])
    return RandomNumbers(np.stack([points, -points], axis=1).reshape(n, len(dofs)), uniforms[:, -1].repeat(2))
