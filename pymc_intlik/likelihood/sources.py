"""The two ways in which `fit_likelihood` draws from a tilted posterior: by ABC, and by PyMC's samplers."""

import time
from dataclasses import replace
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from .._messages import warn
from ..model.copying import copy_model
from ..model.prior import Values
from ..samplers.options import Options
from ..samplers.particles import normalise, resample_evenly
from ..samplers.proposal_fit import fit_proposal
from ..samplers.session import Session, report_failures
from ..samplers.smc import SMC, Population, stage_size
from .target import Target
from .tilting import Scale, Tilt

_CHEAP_ROUND = 1_000_000  # simulations


class AbcSource:
    """SMC-ABC. Every round has the first round's tolerance and summaries, so all estimate one curve."""

    hold = 0.3
    error_goal = 0.13
    tilted_share = 0.5  # of the draws, until the error shows that more are needed

    def __init__(self, session: Session, targets: list[Target]) -> None:
        self.session, self.targets = session, targets
        self.problem = session.run.problem
        self.population: Population | None = None
        self.tilt: Tilt | None = None

    @property
    def stopped(self) -> str:
        """Why no more rounds are possible; empty if they are."""
        return self.session.run.stop_detail

    def recall(self, number: int, tilt: Tilt) -> Tilt:
        """Return the tilt that a checkpoint's draws for this round were made under, or else record this one."""
        fields = [tilt.scale.low, tilt.scale.high, tilt.knots, tilt.heights]
        low, high, knots, heights = self.session.run.state.tilts.setdefault(f"tilt {number}", fields)
        return Tilt(Scale(low, high), knots, heights)

    def can_refine(self, excess: float) -> bool:
        """Tell whether a round that only lowers the error, from `excess` times the goal, is worth its cost."""
        limit = _CHEAP_ROUND * (3 if excess > 1.3 else 1)
        return self.population is not None and self.population.proposals < limit

    def draw(self, number: int, tilt: Tilt | None, draws: int, chains: int) -> np.ndarray | None:
        """Return the targets with shape (chain, draw, target); None if the run stopped with too few."""
        session, run = self.session, self.session.run
        if self.population is None or tilt is None:
            # An open tolerance leaves room for the tilted rounds, whose draws cost several times more.
            population = session.smc(
                draws * chains, stage_size(draws * chains), least_rate=0.008, budget_share=0.3
            )
            session.check_fit(population.likely_residuals(), population.metric)
            session.check_blur(population.particles, population.weights)
        elif (found := self._tilted(number, tilt, draws * chains)) is not None and found.size >= 100:
            population = found
        else:
            return None
        self.population, self.tilt = population, tilt
        particles, weights = population.particles, population.weights
        x = session.adjusted(particles.x, particles.residuals, weights)
        each = max(1, min(draws, int(population.size) // chains))
        values = self.problem.prior.unflatten(
            x[resample_evenly(run.side_rng(3, number), x, weights, each * chains)]
        )
        return np.stack([target.evaluate(values) for target in self.targets], -1).reshape(chains, each, -1)

    def _tilted(self, number: int, tilt: Tilt, draws: int) -> Population | None:
        assert self.population is not None
        run, last, target = self.session.run, self.population, self.targets[0]

        def term(values: Values) -> list[np.ndarray]:
            return [tilt(target.evaluate(values))]

        psi = target.evaluate(self.problem.prior.unflatten(last.particles.x))
        shift = tilt(psi) - (0 if self.tilt is None else self.tilt(psi))
        log_fit = last.particles.log_fit + shift
        weights = normalise(last.particles.log_weight + log_fit)
        proposal = fit_proposal(
            self.problem.prior, last.particles.x, weights, run.side_rng(4, number), log_fit
        )
        run.use(replace(self.problem, exact_terms=[*self.problem.exact_terms, term]))
        sampler = SMC(
            draws, 500, last.tolerance, last.metric, proposal=proposal, tolerance=last.tolerance, power=1.0
        )
        return run.drive(f"tilt {number}", sampler).population()

    def finish(self) -> dict[str, Any]:
        """Report on the run and return the curve's provenance."""
        assert self.population is not None
        run, population = self.session.run, self.population
        run.show_end("done")
        report_failures(run)
        first = run.state.phases.get("smc")
        tolerance = min(population.tolerance, population.particles.distance.max() if run.stopped else np.inf)
        if first is None or population.power < 1 or population.tolerance != first.target:
            level = (
                f"tolerance {tolerance:.4g}"
                if population.metric.hard
                else f"kernel power {population.power:.3g}"
            )
            warn(
                f"Sampling stopped at {level}, short of its target, because {run.stop_detail}. The curve is "
                "wider than it should be; raise the budget or the tolerance."
            )
        return {
            "sampler": "SMC-ABC",
            "tolerance": float(tolerance) if population.metric.hard else "kernel",
            "summaries": "model" if self.session.training is None else "learned",
            "n_simulations": run.tally.simulations,
            "stop_reason": run.stop_reason,
        }


class PymcSource:
    """`pm.sample` on a copy of the model that has the tilt as a Potential."""

    hold = 0.0
    error_goal = 0.09
    tilted_share = 1.0

    def __init__(
        self, model: pm.Model, targets: list[Target], options: Options, rng: np.random.Generator
    ) -> None:
        self.model, self.targets, self.options, self.rng = model, targets, options, rng
        self.deadline = time.monotonic() + (options.max_seconds or np.inf)
        self.stopped, self.reason = "", "complete"
        self.divergences = 0
        self.worst_rhat = (1.0, "")  # over all rounds, with its variable
        if len(targets) == 1:
            _graph_of(targets[0], model)  # fail before any sampling

    def draw(self, number: int, tilt: Tilt | None, draws: int, chains: int) -> np.ndarray | None:
        """Return the targets with shape (chain, draw, target); None if sampling was cut short."""
        model = self.model if tilt is None else self._tilted(tilt)
        seed, timed = int(self.rng.integers(2**30)), self.options.max_seconds is not None
        try:
            trace = pm.sample(
                draws,
                chains=chains,
                cores=self.options.cores,
                model=model,
                random_seed=seed,
                progressbar=self.options.progressbar,
                compute_convergence_checks=False,  # finish() reports on all rounds together
                # Without a first round there is nothing to return, so the deadline spares it.
                **({"callback": self._watch} if timed and tilt is not None else {}),
            )
            sizes = trace.posterior.sizes
        except (KeyboardInterrupt, ValueError) as error:
            # PyMC swallows an interruption during tuning, and then finds no draws to build a trace from.
            if tilt is None or (isinstance(error, ValueError) and "Not enough samples" not in str(error)):
                raise
            trace, sizes = None, {"chain": 0, "draw": 0}
        cut_short = sizes["chain"] * sizes["draw"] < draws * chains
        if time.monotonic() > self.deadline:
            self.stopped, self.reason = f"max_seconds={self.options.max_seconds:g} ran out", "max_seconds"
        elif cut_short:
            self.stopped, self.reason = "it was interrupted", "interrupted"
        if trace is None or (cut_short and tilt is not None):
            return None
        if "diverging" in trace.sample_stats:
            self.divergences += int(trace.sample_stats["diverging"].sum())
        arrays = {rv.name: trace.posterior[rv.name].values for rv in self.model.free_RVs}
        if sizes["chain"] > 1 and sizes["draw"] >= 4:
            with np.errstate(all="ignore"):  # a variable that never moves has no R-hat
                rhat = az.rhat(trace, var_names=list(arrays))
            self.worst_rhat = max(self.worst_rhat, *[(float(rhat[k].fillna(1).max()), k) for k in arrays])
        values = {name: x.reshape(-1, *x.shape[2:]) for name, x in arrays.items()}
        return np.stack([t.evaluate(values) for t in self.targets], -1).reshape(
            sizes["chain"], sizes["draw"], -1
        )

    def can_refine(self, excess: float) -> bool:
        """Tell whether a round that only lowers the error is in order."""
        return True

    def _watch(self, **_: Any) -> None:
        if time.monotonic() > self.deadline:
            raise KeyboardInterrupt  # the one way to end pm.sample early

    def _tilted(self, tilt: Tilt) -> pm.Model:
        model = copy_model(self.model)
        start, width, slope, ends = (pytensor.shared(x) for x in (*tilt.segments(), tilt.knots[[0, -1]]))
        t = tilt.scale(pt.clip(_graph_of(self.targets[0], model), ends[0], ends[1]), pt)
        with model:
            pm.Potential("intlik_tilt", pt.sum(slope * pt.clip(t - start, 0, width)))
        return model

    def finish(self) -> dict[str, Any]:
        """Report on the run and return the curve's provenance."""
        if self.worst_rhat[0] > 1.1:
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


class _Symbols(dict[str, Any]):
    """The model's variables in place of a dataset of draws, for a function to be traced through."""

    def __getattr__(self, name: str) -> Any:
        return self[name]


def _graph_of(target: Target, model: pm.Model) -> Any:
    """Return the target as a scalar of the model's graph."""
    if target.function is None:
        return model[target.needs[0]][target.index].astype("float64")
    try:
        graph = pt.as_tensor(
            target.function(_Symbols({name: model[name][None, None] for name in target.needs}))
        )
        return graph.reshape(()).astype("float64")
    except Exception as error:
        raise ValueError(
            f"To tilt the prior for NUTS, {target.name!r} must be part of the model, and this function cannot be "
            f"applied to the model's variables ({error!r}). Add it as a pm.Deterministic and pass its name."
        ) from error
