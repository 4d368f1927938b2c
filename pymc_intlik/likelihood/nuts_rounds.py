"""Rounds of `fit_likelihood` by `pm.sample`, on a copy of the model that has the tilt as a Potential."""

import time
from typing import Any

import arviz as az
import numpy as np

from .._utils.errors import warn
from ..model import nuts
from ..model.potentials import check_graph_of, tilted_model
from ..samplers.engine.options import Options
from .marginal_prior import MarginalPrior
from .tilting import Tilt

_CHECKED_DRAWS = 1000  # of the prior, at which a function must mean the same in the model's graph
_LARGEST_RHAT = 1.1  # the classical limit; the band already allows for a milder disagreement


class NutsRounds:
    """The same interface as `AbcRounds`."""

    power = 0.0  # a draw costs the same at any depth, so they are spread evenly
    error_goal = 0.09  # largest standard error down to the depth, which 4,000 draws can reach
    tilted_share = 1.0

    def __init__(self, marginal: MarginalPrior, options: Options, rng: Any) -> None:
        self.reader, self.quantities, self.options, self.rng = (
            marginal.reader,
            marginal.quantities,
            options,
            rng,
        )
        self.deadline = time.monotonic() + (options.max_seconds or np.inf)
        self.stopped, self.reason, self.divergences = "", "complete", 0
        self.worst_rhat = (1.0, "")  # over all rounds, with its variable
        if len(self.quantities) == 1:  # fail before any sampling
            values = marginal.problem.prior.draw(np.random.default_rng(0), _CHECKED_DRAWS)
            check_graph_of(self.quantities[0], self.reader, values)

    def recall(self, number: int, tilt: Tilt) -> Tilt:
        """Return the tilt as it is, as there is no checkpoint."""
        return tilt

    def can_refine(self, excess: float) -> bool:
        """Tell whether a round that only lowers the error is in order."""
        return True

    def draw(self, number: int, tilt: Tilt | None, draws: int, chains: int) -> np.ndarray | None:
        """Return the quantities with shape (chain, draw, quantity); None if sampling was cut short."""
        model, deadline = self.reader.model, np.inf  # without a first round there is nothing to return
        if tilt is not None:
            model, deadline = tilted_model(model, self.quantities[0], **vars(tilt)), self.deadline
        options = {"chains": chains, "cores": self.options.cores, "progressbar": self.options.progressbar}
        seed = int(self.rng.integers(2**30))
        trace = nuts.sample(
            model, draws, deadline, random_seed=seed, compute_convergence_checks=False, **options
        )
        if trace is None and tilt is None:
            raise KeyboardInterrupt
        shape = (0, 0) if trace is None else (trace.posterior.sizes["chain"], trace.posterior.sizes["draw"])
        if time.monotonic() > self.deadline:
            self.stopped, self.reason = f"max_seconds={self.options.max_seconds:g} ran out", "max_seconds"
        elif shape != (chains, draws):
            self.stopped, self.reason = "it was interrupted", "interrupted"
        if trace is None or (shape != (chains, draws) and tilt is not None):
            return None
        if "diverging" in trace.sample_stats:
            self.divergences += int(trace.sample_stats["diverging"].sum())
        arrays = {name: trace.posterior[name].values for name in self.reader.names}
        if shape[0] > 1 and shape[1] >= 4:
            with np.errstate(all="ignore"):  # a variable that never moves has no R-hat
                rhat = az.rhat(trace, var_names=list(arrays))
            self.worst_rhat = max(self.worst_rhat, *[(float(rhat[k].fillna(1).max()), k) for k in arrays])
        values = {name: x.reshape(-1, *x.shape[2:]) for name, x in arrays.items()}
        if len(self.quantities) == 1:
            check_graph_of(self.quantities[0], self.reader, values)
        return np.stack([quantity.evaluate(values) for quantity in self.quantities], -1).reshape(*shape, -1)

    def finish(self) -> dict[str, Any]:
        """Report on the run and return the curve's provenance."""
        if self.worst_rhat[0] > _LARGEST_RHAT:
            warn(
                f"The chains disagreed on {self.worst_rhat[1]!r} (R-hat {self.worst_rhat[0]:.2f}), so the curve and "
                "its band cannot be trusted. If there are several modes, sample with pm.sample_smc and pass the "
                "trace to integrated_likelihood; otherwise take more draws or reparameterise."
            )
        if self.divergences:
            warn(
                f"NUTS had {self.divergences} divergences, so it may have missed part of the posterior and the "
                "curve may be biased. Reparameterise the model, for instance with non-centred effects."
            )
        return {"sampler": "pm.sample", "stop_reason": self.reason}
