"""Draws from the posterior in which an emulator stands in for the simulator."""

from dataclasses import dataclass

from numpy.random import Generator

from .._utils.numerics import resample_evenly
from .._utils.validation import Array
from ..problem.prior import Values
from ..problem.problem import Problem, recheck
from ..proposals.adaptive import LogFactor, Weighted, weighted_draws
from ..proposals.proposal import Proposal
from .chain import Emulator
from .regressors import parameter_columns


@dataclass
class Fitted:
    """An emulator with its problem, and the simulations that it was fitted to."""

    problem: Problem
    emulator: Emulator
    rows: Array
    x: Array
    proposal: Proposal | None

    def columns(self, x: Array) -> Array:
        """Return what the emulator takes for the draws `x`."""
        return parameter_columns(self.problem, x)

    def log_likelihood(self, x: Array) -> Array:
        """Return the emulated log likelihood of the observed summaries."""
        return self.emulator.log_likelihood(self.columns(x))

    def draw(
        self, rng: Generator, wanted: int, tilt: LogFactor | None = None, power: float = 1.0
    ) -> Weighted:
        """Sample the posterior, with the prior times exp(`tilt`) and the emulated likelihood to a `power`."""

        def log_factor(values: Values) -> Array:
            own = power * self.log_likelihood(self.problem.prior.flatten(values))
            return own + self.problem.log_exact(values) + (0 if tilt is None else tilt(values))

        sample = weighted_draws(self.problem.prior, log_factor, self.proposal, rng, wanted, self.x)
        self.proposal = sample.proposal
        return sample

    def equal_draws(
        self, rng: Generator, draws: int, chains: int, tilt: LogFactor | None = None
    ) -> tuple[Array, float]:
        """Return draws by chain, no more than the weighted sample behind them is worth, and that worth."""
        sample = self.draw(rng, draws * chains, tilt)
        if not (size := int(sample.size + 1e-6)):
            raise RuntimeError("The emulator allows no draw of the prior. Raise max_simulations, or use SMC.")
        chains = min(chains, size)
        rows = resample_evenly(rng, sample.x, sample.weights, chains * min(draws, size // chains))
        recheck(self.problem, sample.x[rows])
        return sample.x[rows].reshape(chains, -1, sample.x.shape[1]), sample.size
