"""The likelihood of a model that has a density, as a target for `fit_likelihood`.

Its draws come from `pm.sample`, on a copy of the model that has the tilt as a Potential.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import arviz as az
import numpy as np

from ._utils.random_streams import entropy_of, stream
from ._utils.validation import Array
from ._utils.versions import Trace
from .findings import Finding, found_so_far, pass_on, report
from .integrators.interface import MOST_HELD, Draws, Pace, Request, Target, Targets
from .integrators.tilting import Tilt
from .marginal.by_density import DensityOfQuantity, prior_of
from .marginal.division import Marginal
from .marginal.without_effects import WithoutEffects
from .model import nuts
from .model.potentials import RoundedTilt, check_graph_of, tilted_model
from .problem.density import UnreadableError
from .problem.prior import Values
from .quadrature.climbing import missed_mode
from .results.base import noted
from .simulation.options import check_memory
from .simulation.trace import read_stats, trace_of
from .thresholds import ENOUGH_DRAWS, LARGEST_RHAT, RARE_DIVERGENCES

# The interval needs more of the tilted draws than the depth does, and 4,000 draws can reach this goal by counting.
# A tilted round has as many as the first; with fewer, tuning would be most of the cost.
_PACE = Pace(power=0.3, error_goal=0.09, pooled=True)
# A tilt leads the chains where the curvature differs from the bulk's, so they take shorter steps. One that
# diverges all the same is made again with shorter ones still.
_TILTED_ACCEPTANCE, _RETRIED_ACCEPTANCES = 0.92, (0.98, 0.998)
_WORTH_A_ROUND = 1.5  # times the goal, from which an error is worth more draws with short steps
_TILTED_TUNING = 300  # iterations, from a start that is already among the draws
_LEAST_SECONDS = 3.0  # for the first round once it is compiled, in which a small model gives a rough curve
_SHORTEST_STEPS = 0.99  # the `target_accept` that is advised
_STATISTICS = ("diverging", "energy")  # of NUTS, that ArviZ's diagnostics use


@dataclass
class _FirstRound:
    """The trace that has no tilt, once some quantity has needed it, and why it may have been cut short."""

    trace: Any = None
    stop: tuple[str, str] = ("", "complete")
    findings: list[Finding] = field(default_factory=list)


class DensityTarget(Target):
    """The `density` is that of one quantity; a surface has none."""

    pace = _PACE

    def __init__(self, request: Request, first: _FirstRound, without_effects: WithoutEffects) -> None:
        self.first, self.without_effects = first, without_effects
        self.request, self.reader, self.quantities = request, request.reader, request.quantities
        self.options = request.options
        self.sample_kwargs = request.sample_kwargs
        self.deadline = request.deadline
        self.entropy = entropy_of(request.options.random_seed)
        self.rng = stream(self.entropy, 0)
        if (
            request.sampler == "nuts" and self.density is not None
        ):  # otherwise the integral itself is looked at
            self.density.require_defined()
        self._stopped, self.reason, self.divergences = "", "complete", list[int]()
        self.worst_rhat = (1.0, "")  # over all rounds, with its variable
        self.start: Values = {}
        self.rounds: list[Draws] = []

    @cached_property
    def density(self) -> DensityOfQuantity | None:  # type: ignore[override]  # Laplace's route does without it
        """The density of all the parameters."""
        if len(self.quantities) > 1:
            return None
        rng, potentials = stream(self.entropy, 3), self.request.potentials
        return DensityOfQuantity.read(self.reader, self.quantities[0], potentials, rng, self.deadline)

    @cached_property
    def marginal(self) -> Marginal:  # type: ignore[override]  # made only if NUTS is needed
        """The prior of the quantities."""
        return prior_of(self.reader, self.quantities, self.request.potentials, self.density)

    @property
    def stopped(self) -> str:
        """Why no more rounds are possible; empty if they are."""
        return self._stopped

    def draw(self, number: int, tilt: Tilt | None, draws: int, chains: int) -> Draws | None:
        """Return a round, under the tilt with its corners rounded so that NUTS can follow it; None if cut short."""
        rounded = None if tilt is None else RoundedTilt.through(tilt.scale, tilt.knots, tilt.heights)
        if (
            trace := self._untilted(draws, chains)
            if rounded is None
            else self._sample(rounded, draws, chains)
        ) is None:
            return None
        divergences = _divergences(trace) if rounded is None else self._redo_diverged_chains(trace, rounded)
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
        psi, points = np.stack([quantity.evaluate(values) for quantity in self.quantities], -1), None
        if self.density is not None:
            with suppress(UnreadableError):
                points = self.density.density.from_values(values).reshape(*shape, -1)
        if tilt is None:
            middle = np.argsort(psi[:, 0])[len(psi) // 2]
            self.start = {name: x[middle] for name, x in values.items()}
        # More draws would not mend chains that disagree.
        refine_from = _WORTH_A_ROUND if self.worst_rhat[0] <= LARGEST_RHAT else np.inf
        self.rounds.append(Draws(psi.reshape(*shape, -1), points, rounded, refine_from=refine_from))
        return self.rounds[-1]

    def trace(self) -> Trace:
        """Return the first round, with the model's Deterministics."""
        trace, names = self._untilted(self.request.draws, self.request.chains), self.reader.names
        shape, stats = trace.posterior[names[0]].shape[:2], read_stats(trace)
        values = {name: np.concatenate(trace.posterior[name].values) for name in names}
        kept = {name: stats[name].values for name in _STATISTICS if name in stats}
        return trace_of(
            self.reader.drawable_prior(),
            values,
            shape,
            self.reader.labels,
            kept,
            {"sampler": "pm.sample", "stop_reason": self.reason},
        )

    def _untilted(self, draws: int, chains: int) -> Any:
        first = self.first
        if first.trace is None:
            size = sum(int(np.prod(self.reader.shapes[name])) for name in self.reader.names)
            check_memory(MOST_HELD * draws * chains, size)
            first.trace, first.findings = self._sample(None, draws, chains), found_so_far()
            first.stop = self._stopped, self.reason
        self._stopped, self.reason = first.stop
        self._note_the_time()
        pass_on(one for one in first.findings if one.code == "stopped_early")
        return first.trace

    def _note_the_time(self) -> None:
        if time.monotonic() > self.deadline:
            self._stopped, self.reason = f"max_seconds={self.options.max_seconds:g} ran out", "max_seconds"

    def _redo_diverged_chains(self, trace: Any, tilt: RoundedTilt) -> Array:
        """Sample again, in place, the chains that diverge more than the model did; return each chain's count."""
        counts, draws = _divergences(trace), trace.posterior.sizes["draw"]
        usual = self.divergences[0] * draws / len(self.rounds[0].rows)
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
        if shape != (chains, draws):
            self._stopped, self.reason = "it was interrupted", "interrupted"
        self._note_the_time()
        if tilt is None and shape[1] < min(draws, ENOUGH_DRAWS):
            if self.reason == "interrupted":
                raise KeyboardInterrupt
            raise RuntimeError(f"{self.stopped} before NUTS had enough draws for any curve. Raise it.")
        if tilt is None and shape != (chains, draws):
            report(
                "stopped_early",
                f"NUTS made only {shape[0] * shape[1]:,} of its first {chains * draws:,} draws, in {shape[0]} of "
                f"{chains} chains, because {self.stopped}. Its checks may have missed a mode. Allow more time.",
            )
        return trace if tilt is None or shape == (chains, draws) else None

    def finish(self, result: Any, draws: Draws) -> Any:
        """Report on the sampling, and return the result with its provenance."""
        if self.worst_rhat[0] > LARGEST_RHAT:
            report(
                "chains_disagree",
                f"The chains disagreed on {self.worst_rhat[1]!r} (R-hat {self.worst_rhat[0]:.2f}), so the curve and "
                "its band cannot be trusted. If there are several modes, sample with pm.sample_smc and pass the "
                "trace to integrated_likelihood; otherwise take more draws or reparameterise.",
            )
        else:
            self._look_for_another_mode()
        total = sum(self.divergences)
        if total > RARE_DIVERGENCES * sum(len(one.rows) for one in self.rounds):
            report(
                "divergences",
                f"NUTS had {total} divergences, so it may have missed part of the posterior and the curve may be "
                f"biased. {self._against_divergences()}",
            )
        return noted(result, sampler="pm.sample", stop_reason=self.reason, divergences=total)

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
        visited = [one.parameters for one in self.rounds if one.x is not None]
        if self.density is None or self.density.density.discrete.any() or len(visited) < len(self.rounds):
            return
        density = self.density.density
        with np.errstate(all="ignore"), suppress(UnreadableError):
            if (found := missed_mode(density, np.vstack(visited))) is not None:
                name = str(density.names[found[0]])
                values: Values = density.to_values(found[1][None])
                where = np.array2string(values[name][0], precision=3, threshold=6)
                report(
                    "missed_mode",
                    f"The posterior has another mode, at {name} = {where}, which no chain visited. The curve leaves it "
                    "out. Unless it only mirrors the first, sample with pm.sample_smc and pass the trace to "
                    "integrated_likelihood, or rule it out in the prior.",
                )


def _divergences(trace: Any) -> Array:
    if "diverging" not in trace.sample_stats:
        return np.zeros(trace.posterior.sizes["chain"], int)
    return trace.sample_stats["diverging"].values.reshape(trace.posterior.sizes["chain"], -1).sum(axis=1)


@contextmanager
def density_targets(requests: list[Request]) -> Iterator[Targets]:
    """Let each request read the model's density. They share the effects' integral, and NUTS's first round."""
    first, quantities = requests[0], [quantity for request in requests for quantity in request.quantities]
    rng = stream(entropy_of(first.options.random_seed), 8)
    shared = WithoutEffects(
        first.reader, quantities, first.potentials, first.random_effects, rng, first.deadline
    )
    yield partial(DensityTarget, first=_FirstRound(), without_effects=shared)
