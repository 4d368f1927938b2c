"""Rounds of `fit_likelihood` by `pm.sample`, on a copy of the model that has the tilt as a Potential."""

import time
from contextlib import suppress
from typing import Any

import arviz as az
import numpy as np
from numpy.random import Generator

from ._utils.validation import Array
from .findings import warn
from .integrators.gradients import with_scores
from .integrators.tilting import LogDensity, Tilt, pooled_tilt
from .marginal.by_density import AnyPrior
from .marginal.by_draws import make_curve
from .model import nuts
from .model.potentials import RoundedTilt, check_graph_of, tilted_model
from .problem.density import Density, UnreadableError
from .problem.prior import Values
from .quadrature.climbing import missed_mode
from .simulation.options import Options

_LARGEST_RHAT = 1.1  # the classical limit; the band already allows for a milder disagreement
# A tilt leads the chains where the curvature differs from the bulk's, so they take shorter steps. One that
# diverges all the same is made again with shorter ones still.
_TILTED_ACCEPTANCE, _RETRIED_ACCEPTANCES = 0.92, (0.98, 0.998)
_TILTED_TUNING = 300  # iterations, from a start that is already among the draws
_LEAST_SECONDS = 3.0  # for the first round once it is compiled, in which a small model gives a rough curve
_FEWEST_DRAWS = 100  # in each chain of a first round that was cut short
_RARE_DIVERGENCES = 1e-3  # share of the draws; what so few could have missed is within the curve's error
_SHORTEST_STEPS = 0.99  # the `target_accept` that is advised


class NutsRounds:
    """The same interface as `AbcRounds`. The `density` is that of one quantity; a surface has none."""

    power = 0.3  # of the curve, that tilted draws follow: the interval needs more of them than the depth does
    error_goal = 0.09  # largest standard error down to the depth, which 4,000 draws can reach by counting
    tilted_share = 1.0  # of the first round's draws; with fewer, tuning would be most of the cost

    def __init__(
        self,
        marginal: AnyPrior,
        density: Density | None,
        options: Options,
        sample_kwargs: dict,
        rng: Generator,
        deadline: float,
    ) -> None:
        self.marginal, self.reader, self.quantities = marginal, marginal.reader, marginal.quantities
        self.density, self.options, self.sample_kwargs, self.rng = density, options, sample_kwargs, rng
        self.deadline = deadline
        self.stopped, self.reason, self.divergences = "", "complete", list[int]()
        self.worst_rhat = (1.0, "")  # over all rounds, with its variable
        self.start: Values = {}
        self.log_prior: LogDensity | None = None
        # By round. The arrays have axes for the chain and the draw.
        self.psi, self.points, self.tilts = list[Array](), list[Array](), list[RoundedTilt | None]()

    def adopt(self, number: int, tilt: Tilt) -> RoundedTilt:
        """Return the tilt in the form that NUTS can follow."""
        return RoundedTilt.through(tilt.scale, tilt.knots, tilt.heights)

    def can_refine(self, excess: float) -> bool:
        """Tell whether a round that only lowers the error is in order, as it is not if the chains disagree."""
        return self.worst_rhat[0] <= _LARGEST_RHAT

    def draw(self, number: int, tilt: RoundedTilt | None, draws: int, chains: int) -> Array | None:
        """Return the quantities with shape (chain, draw, quantity); None if sampling was cut short."""
        if (trace := self._sample(tilt, draws, chains)) is None:
            return None
        divergences = _divergences(trace) if tilt is None else self._redo_diverged_chains(trace, tilt)
        self.divergences.append(int(divergences.sum()))
        arrays = {name: trace.posterior[name].values for name in self.reader.names}
        shape = trace.posterior.sizes["chain"], trace.posterior.sizes["draw"]
        if shape[0] > 1 and shape[1] >= 4:
            with np.errstate(all="ignore"):  # a variable that never moves has no R-hat
                rhat = az.rhat(trace, var_names=list(arrays))
            self.worst_rhat = max(self.worst_rhat, *[(float(rhat[k].fillna(1).max()), k) for k in arrays])
        values = {name: x.reshape(-1, *x.shape[2:]) for name, x in arrays.items()}
        if len(self.quantities) == 1:
            check_graph_of(self.quantities[0], self.reader, values)
        if self.density is not None:
            try:
                self.points.append(self.density.from_values(values).reshape(*shape, -1))
            except UnreadableError:
                self.density = None
        self.psi.append(
            np.stack([quantity.evaluate(values) for quantity in self.quantities], -1).reshape(*shape, -1)
        )
        self.tilts.append(tilt)
        if tilt is None:
            middle = np.argsort(self.psi[0][..., 0], axis=None)[self.psi[0][..., 0].size // 2]
            self.start = {name: x[middle] for name, x in values.items()}
        return self.psi[-1]

    def _redo_diverged_chains(self, trace: Any, tilt: RoundedTilt) -> Array:
        """Sample again, in place, the chains that diverge more than the model did; return each chain's count."""
        counts, draws = _divergences(trace), trace.posterior.sizes["draw"]
        usual = self.divergences[0] * draws / self.psi[0][..., 0].size
        for acceptance in _RETRIED_ACCEPTANCES:
            chains = np.flatnonzero(counts > usual)
            if (
                self.stopped
                or not len(chains)
                or (again := self._sample(tilt, draws, len(chains), acceptance)) is None
            ):
                break
            counts[chains] = _divergences(again)
            for name in self.reader.names:
                trace.posterior[name].values[chains] = again.posterior[name].values
        return counts

    def _sample(
        self, tilt: RoundedTilt | None, draws: int, chains: int, acceptance: float = _TILTED_ACCEPTANCE
    ) -> Any:
        options: dict[str, Any] = {
            "chains": chains,
            "cores": self.options.cores,
            "progressbar": self.options.progressbar,
        }
        options |= {"random_seed": int(self.rng.integers(2**30)), "compute_convergence_checks": False}
        options["var_names"] = self.reader.names
        if tilt is None:
            trace = nuts.sample(
                self.reader.model, draws, self.deadline, options | self.sample_kwargs, _LEAST_SECONDS
            )
        else:
            model = tilted_model(self.reader.model, self.quantities[0], tilt)
            for name, value in self.start.items():
                model.set_initval(model[name], value)
            options |= {"tune": _TILTED_TUNING} | self.sample_kwargs
            options.pop("initvals", None)  # which are for the first round
            trace = nuts.sample(
                model, draws, self.deadline, nuts.with_shorter_steps(model, options, acceptance)
            )
        shape = (0, 0) if trace is None else (trace.posterior.sizes["chain"], trace.posterior.sizes["draw"])
        if time.monotonic() > self.deadline:
            self.stopped, self.reason = f"max_seconds={self.options.max_seconds:g} ran out", "max_seconds"
        elif shape != (chains, draws):
            self.stopped, self.reason = "it was interrupted", "interrupted"
        if tilt is None and shape[1] < min(draws, _FEWEST_DRAWS):
            if self.reason == "interrupted":
                raise KeyboardInterrupt
            raise RuntimeError(f"{self.stopped} before NUTS had enough draws for any curve. Raise it.")
        if tilt is None and shape != (chains, draws):
            warn(
                f"NUTS made only {shape[0] * shape[1]:,} of its first {chains * draws:,} draws, in {shape[0]} of "
                f"{chains} chains, because {self.stopped}. Its checks may have missed a mode. Allow more time."
            )
        return trace if tilt is None or shape == (chains, draws) else None

    def pooled_curve(self, bounds: Any, rng: Generator) -> Any:
        """Return the curve, or the surface, from the draws of all the rounds so far."""
        # Rounds are shuffled together with each one's order kept, which leaves chains that are stationary.
        source = rng.permutation(np.repeat(np.arange(len(self.psi)), [psi.shape[1] for psi in self.psi]))
        order = np.argsort(np.argsort(source, kind="stable"))
        psi, names = (
            np.concatenate(self.psi, axis=1)[:, order],
            [quantity.name for quantity in self.quantities],
        )
        prior = self.marginal.around(psi.reshape(-1, len(names)), rng)
        self.log_prior = prior.prior if callable(prior.prior) else None
        tilt = pooled_tilt(self.psi, self.tilts) if len(self.psi) > 1 else None
        curve = make_curve(psi, prior, names, bounds=bounds, tilt=tilt)
        if self.density is None:
            return curve
        points = np.concatenate(self.points, axis=1)[:, order]
        return with_scores(curve, self.density, points.reshape(-1, points.shape[2]), prior)

    def finish(self) -> dict[str, Any]:
        """Report on the run and return the curve's provenance."""
        if self.worst_rhat[0] > _LARGEST_RHAT:
            warn(
                f"The chains disagreed on {self.worst_rhat[1]!r} (R-hat {self.worst_rhat[0]:.2f}), so the curve and "
                "its band cannot be trusted. If there are several modes, sample with pm.sample_smc and pass the "
                "trace to integrated_likelihood; otherwise take more draws or reparameterise."
            )
        else:
            self._look_for_another_mode()
        total = sum(self.divergences)
        if total > _RARE_DIVERGENCES * sum(psi[..., 0].size for psi in self.psi):
            warn(
                f"NUTS had {total} divergences, so it may have missed part of the posterior and the curve may be "
                f"biased. {self._against_divergences()}"
            )
        return {"sampler": "pm.sample", "stop_reason": self.reason, "divergences": total}

    def _against_divergences(self) -> str:
        """Return the remedies that have not been taken yet."""
        reader, remedies = self.reader, []
        if nuts.target_accept(self.sample_kwargs) < _SHORTEST_STEPS:
            remedies.append(f'pass sample_kwargs={{"target_accept": {_SHORTEST_STEPS}}}')
        if centred := [rv.name for rv in reader.free if reader.reads(rv.owner.inputs)]:
            remedies.append(f"write {centred} in non-centred form")
        remedies = remedies or [
            "look for an edge in the density, and bound the parameters by their priors instead"
        ]
        return f"To avoid them, {', or '.join(remedies)}."

    def _look_for_another_mode(self) -> None:
        if self.density is None or self.density.discrete.any():
            return
        points = np.vstack([x.reshape(-1, x.shape[2]) for x in self.points])
        with np.errstate(all="ignore"), suppress(UnreadableError):
            if (found := missed_mode(self.density, points)) is not None:
                name = str(self.density.names[found[0]])
                values: Values = self.density.to_values(found[1][None])
                where = np.array2string(values[name][0], precision=3, threshold=6)
                warn(
                    f"The posterior has another mode, at {name} = {where}, which no chain visited. The curve leaves it "
                    "out. Unless it only mirrors the first, sample with pm.sample_smc and pass the trace to "
                    "integrated_likelihood, or rule it out in the prior."
                )


def _divergences(trace: Any) -> Array:
    if "diverging" not in trace.sample_stats:
        return np.zeros(trace.posterior.sizes["chain"], int)
    return trace.sample_stats["diverging"].values.reshape(trace.posterior.sizes["chain"], -1).sum(axis=1)
