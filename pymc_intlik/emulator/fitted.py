"""The emulator: a surrogate that stands in for a model's simulator, and draws from the posterior that it gives."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.random import Generator

from .._utils.numerics import resample_evenly
from .._utils.validation import Array
from ..problem.prior import Values
from ..problem.problem import Problem, recheck
from ..proposals.adaptive import LogFactor, Weighted, weighted_draws
from ..proposals.proposal import Proposal
from ..simulation.table import Simulations
from ..summaries.learned import LearnedSummaries
from ..summaries.reduction import Reduced, recipe_for, reduced, with_hurdles
from .blend import Blend, blended
from .chain import Chain
from .regressors import Regressors, parameter_columns
from .surrogate import Surrogate

_CHUNK = 20_000  # draws that are evaluated at once
# Log units of error, far beyond those that are warned of. A few draws with more would set the whole curve's band.
_HOPELESS = 5.0
_FEWEST_SIMULATIONS = 20  # that a summary's regression can be fitted to
ROUGH_ROWS = 3000  # at most, which are enough to choose the next round

# A rough fit only shows where to simulate next. A flexible one also tries a network for that.
Effort = Literal["rough", "flexible", "full"]
Learn = LearnedSummaries | None  # a user's request to reduce summaries, also if they are few


@dataclass
class Emulator:
    """A surrogate with its problem, and the simulations that it was fitted to. Its methods take draws `x`."""

    problem: Problem
    regressors: Regressors
    summaries: Reduced  # with a row for each training simulation, which is NaN if that failed
    surrogate: Surrogate
    chain: Chain  # its polynomials, which steer the rounds
    rows: Array  # of those, in the table of all simulations
    x: Array
    proposal: Proposal | None = None  # the last that was adapted to its posterior

    @classmethod
    def fit(
        cls, problem: Problem, table: Simulations, region: Array, rng: Generator, effort: Effort, learn: Learn
    ) -> "Emulator":
        """Fit the rows of the table that lie in the `region`, and `learn` a few summaries from them or not."""
        rough = effort != "full"
        recipe, region = recipe_for(problem, table.x, table.summaries, region, learn is not None)
        if recipe is not None:
            recipe = replace(
                recipe, rough=rough, regressor=None if rough or learn is None else learn.regressor
            )
        rows = region[:: len(region) // ROUGH_ROWS + 1] if rough else region
        own = table[rows]
        columns, good = parameter_columns(problem, own.x), own[own.succeeded]
        regressors = Regressors.fit(columns, problem.prior)
        if len(good) < _FEWEST_SIMULATIONS:  # only in a rough fit, as a run that ends with so few is refused
            used = Reduced(np.empty((len(good), 0)), np.empty(0), np.empty(0, dtype=int))
        elif recipe is None:
            used = with_hurdles(good.summaries, problem.observed, good.x)
        else:
            used = reduced(good.summaries, problem.observed, good.x, recipe)
        variables, summaries = regressors(columns), np.full((len(own), len(used.observed)), np.nan)
        summaries[own.succeeded] = used.summaries

        def outside() -> tuple[Array, Array] | None:
            """Show the networks where the likelihood is low too, or they would bridge a gap between two modes."""
            others = np.setdiff1d(np.flatnonzero(table.succeeded), region, assume_unique=True)
            if used.columns is None or not len(others):
                return None
            some = table[rng.permutation(others)[: len(good)]]
            return regressors(parameter_columns(problem, some.x)), used.of(some.summaries, problem.observed)

        chain = Chain.fit(variables, summaries, own.succeeded, used.observed, rng, rough)
        surrogate: Surrogate = chain
        if effort != "rough":
            surrogate = blended(chain, variables, summaries, own.succeeded, outside, rng, rough)
        return cls(problem, regressors, replace(used, summaries=summaries), surrogate, chain, rows, own.x)

    @property
    def uses_networks(self) -> bool:
        """Whether they have a share in the likelihood."""
        return isinstance(self.surrogate, Blend) and self.surrogate.share > 0

    def beyond_its_simulations(self, variables: Array) -> Array:
        """Mark the cases that lie outside them, where the likelihood is soon cut off."""
        assert self.chain.reach is not None
        return self.chain.reach.near_its_limit(variables)

    def stretched(self, times: float) -> "Emulator":
        """Return its polynomials alone, believed so many times further out. They are only fit to steer by."""
        assert self.chain.reach is not None
        return replace(self, surrogate=replace(self.chain, reach=replace(self.chain.reach, stretch=times)))

    def variables(self, x: Array) -> Array:
        """Return what the surrogate takes for these draws."""
        return self.regressors(parameter_columns(self.problem, x))

    def log_likelihood(self, x: Array) -> Array:
        """Return the emulated log likelihood of the observed summaries."""
        chunks = np.split(x, range(_CHUNK, len(x), _CHUNK))
        return np.concatenate(
            [self.surrogate.log_density(self.variables(one), self.summaries.observed) for one in chunks]
        )

    def draw_statistics(self, x: Array) -> dict[str, Array]:
        """Return replicates of the error in that, and whether it is extrapolated."""
        errors, extrapolated = [], []
        for start in range(0, len(x), _CHUNK):
            variables = self.variables(x[start : start + _CHUNK])
            with np.errstate(all="ignore"):
                own = self.surrogate.log_density_errors(variables, self.summaries.observed)
            errors.append(own.clip(-_HOPELESS, _HOPELESS).astype("float32"))
            extrapolated.append(self.surrogate.extrapolated(variables))
        return {"emulator_error": np.concatenate(errors), "extrapolated": np.concatenate(extrapolated)}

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
