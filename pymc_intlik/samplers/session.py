"""What every sampling call does around its algorithm: set up, learn summaries, report, build the trace."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pymc as pm

from .._compat import Trace
from .._messages import warn
from ..likelihood.target import Target, read_targets
from ..model.checks import check_batches, check_streams
from ..model.problem import Labels
from ..model.reader import ModelReader
from ..summaries.adjustment import adjust, explained_share
from ..summaries.learner import as_request, start_learner
from ..summaries.misfit import check_fit
from .checkpoint import Checkpoint
from .measure import Metric, scalable
from .options import Options, Tolerance, check_memory, check_tolerance
from .particles import Particles, resample_evenly
from .progress import Progress
from .proposal import Proposal
from .run import Run
from .smc import SMC, Population
from .trace import build_trace
from .workers import Workers, one_blas_thread

_AUTO_COST = 250  # simulations per draw that tolerance="auto" may spend


@dataclass
class Session:
    """A run with its model's labels, and the metric and first proposal that sampling starts from."""

    run: Run
    reader: ModelReader
    labels: Labels
    tolerance: Tolerance
    metric: Metric
    checkpoint: Checkpoint | None = None
    proposal: Proposal | None = None
    training: Particles | None = None  # of learned summaries

    @property
    def target(self) -> float | None:
        """The cut on the distance: inf under the model's kernel, None while the sampler is to choose it."""
        return (
            None if self.tolerance == "auto" else np.inf if self.tolerance is None else float(self.tolerance)
        )

    def smc(
        self, draws: int, stage_draws: int, *, onward: int = 0, least_rate: float = 0, budget_share: float = 1
    ) -> Population:
        """Walk from the prior to the target, or carry on from the checkpoint; return the last valid sample."""
        run, target = self.run, self.target
        spent = run.state.phases["learn"].spent if "learn" in run.state.phases else 0
        left = (run.options.max_simulations or np.inf) - spent
        allowance = spent + min(_AUTO_COST * max(draws, 1000), budget_share * left)
        sampler = SMC(draws, stage_draws, target, self.metric, allowance, onward, self.proposal, least_rate)
        if (saved := run.state.phases.get("smc")) is not None:
            self._retarget(saved, sampler)
        return run.drive("smc", sampler).result() or self.fallback()

    def fallback(self) -> Population:
        """For a run that stopped with no draws of its own, return those within the learner's gates."""
        if self.training is None or not len(self.training):
            self.fail()
        return Population(self.training, np.inf, float(not self.run.problem.exact_terms), self.metric, 0)

    def _retarget(self, saved: SMC, wanted: SMC) -> None:
        """Point a saved run at a smaller tolerance or more draws."""
        assert self.checkpoint is not None
        if wanted.target is not None and wanted.target != saved.target:
            if saved.metric.scale is not None:
                raise self.checkpoint.refusal(
                    'has the scales that tolerance="auto" chose, so a number would mean something else'
                )
            if wanted.target > saved.tolerance or list(self.run.state.phases)[-1] != "smc":
                raise self.checkpoint.refusal(
                    f"has reached tolerance {saved.tolerance:g} and cannot go to {wanted.target:g}"
                )
            saved.target = wanted.target
        elif wanted.target is None and not saved.chose_target and saved.target is not None:
            raise self.checkpoint.refusal(f'was made with tolerance={saved.target:g}, not "auto"')
        saved.draws = wanted.draws

    def fail(self) -> NoReturn:
        """Raise the reason why there is nothing to return."""
        run = self.run
        if run.stop_reason == "interrupted":
            raise KeyboardInterrupt
        tally, names = run.tally, [s.name for s in run.problem.simulators]
        if tally.simulations and tally.not_finite + tally.raised == tally.simulations:
            raise RuntimeError(
                f"All {tally.simulations:,} simulations of {names} failed ({tally.not_finite:,} gave NaN or inf, "
                f"{tally.raised:,} raised). Mend the simulator, or move the priors to where it works."
            )
        raise RuntimeError(
            f"No valid draw was found in {tally.simulations:,} simulations of {names} (smallest distance seen: "
            f"{tally.smallest:.4g}), because {run.stop_detail}. Raise the budget or revise the priors."
        )

    def population_trace(self, population: Population, draws: int, chains: int, **attrs: Any) -> Trace:
        """Resample a weighted population, to no more draws than it is worth."""
        particles, weights, size = population.particles, population.weights, population.size
        chains = min(chains, int(size + 1e-6))
        draws = min(draws, int(size + 1e-6) // chains)
        rows = resample_evenly(self.run.side_rng(0), particles.x, weights, chains * draws).reshape(
            chains, draws
        )
        self.check_fit(population.likely_residuals(), population.metric)
        self.check_blur(particles, weights)
        x = self.adjusted(particles.x, particles.residuals, weights)
        measured = particles is not self.training
        tolerance = (
            particles.distance.max() if measured and population.tolerance == np.inf else population.tolerance
        )
        attrs |= {
            "effective_draws": size,
            "acceptance_rate": min(1.0, len(particles) / max(population.proposals, 1)),
        }
        stats = {"distance": particles.distance[rows]}
        return self.trace(x[rows], stats, population.metric, tolerance, attrs, population.power)

    def check_blur(self, particles: Particles, weights: np.ndarray) -> None:
        """Warn if a tolerance that the user did not choose widens the posterior by much."""
        problem = self.run.problem
        unset = self.tolerance is None and scalable(problem).all()
        if not (unset or self.tolerance == "auto") or self.run.stopped or self.run.options.adjust:
            return
        share = explained_share(problem.prior, particles, weights) or 0
        if unset and share > 0.55:
            warn(
                f"The Simulator's default epsilon of 1 accounts for {share:.0%} of a parameter's posterior "
                'variance, so intervals will be far too wide. Pass tolerance="auto" or a number, or set epsilon.'
            )
        elif not unset and share > 0.3:
            warn(
                f'tolerance="auto" chose what it could afford, and that still accounts for {share:.0%} of a '
                "parameter's posterior variance. Pass adjust=True or a smaller numeric tolerance, and check "
                "with compare_tolerances."
            )

    def adjusted(self, x: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Apply the regression adjustment if it was asked for."""
        return adjust(self.run.problem, x, residuals, weights) if self.run.options.adjust else x

    def check_fit(self, residuals: np.ndarray, metric: Metric) -> None:
        """Compare the data with the closest simulations."""
        problem = self.run.problem
        if self.training is None:
            check_fit(problem, residuals, metric.stored_columns(problem))
        else:
            check_fit(problem, self.training.residuals, np.arange(problem.observed.size))

    def trace(
        self,
        x: np.ndarray,
        stats: dict[str, np.ndarray],
        metric: Metric,
        tolerance: float,
        attrs: dict[str, Any],
        power: float = 1.0,
    ) -> Trace:
        """Report on the run and return its trace."""
        run, tally, problem = self.run, self.run.tally, self.run.problem
        attrs = attrs | {
            "trace_format": 1,
            "n_simulations": tally.simulations,
            "n_failed": tally.not_finite + tally.raised,
            "tolerance": float(tolerance) if metric.hard else "kernel",  # netCDF cannot store None
            "stop_reason": run.stop_reason,
            "summaries": "model" if self.training is None else "learned",
            "adjusted": int(run.options.adjust),
            "constrained": int(self.reader.has_constraints()),
        }
        if power < 1:
            attrs["kernel_power"] = power
        if metric.scale is not None:
            for simulator, columns in zip(problem.simulators, problem.summary_columns, strict=True):
                scale = metric.scale[columns]
                attrs[f"scales_{simulator.name}"] = scale if len(scale) > 1 else float(scale[0])
        reached = f"tolerance {tolerance:.4g}" if metric.hard else "the model's kernel"
        outcome = f"{x.shape[0] * x.shape[1]:,} draws at {reached}"
        run.show_end(outcome)
        report_failures(run)
        if run.stopped:
            partly = f", with the kernel and exact terms only raised to the power {power:.3g}" * (power < 1)
            warn(
                f"Sampling stopped early because {run.stop_detail}. The trace has {outcome}{partly}; the smallest "
                f"distance seen was {tally.smallest:.4g}. To finish, raise the budget, loosen the tolerance "
                "or use fewer summaries; with checkpoint= a later call carries on from here."
            )
        return build_trace(problem.prior, self.labels, x, stats, attrs)


def report_failures(run: Run) -> None:
    """Warn of failed simulations."""
    tally = run.tally
    if failed := tally.not_finite + tally.raised:
        warn(
            f"{failed:,} of {tally.simulations:,} simulations failed ({tally.not_finite:,} gave NaN or inf, "
            f"{tally.raised:,} raised) and were rejected. That conditions the model on success: parameters are "
            "penalised by their chance of failing. If that is not meant, mend the simulator or narrow the priors."
        )


@contextmanager
def open_session(
    title: str,
    model: pm.Model | None,
    tolerance: Tolerance,
    draws: int,
    options: Options,
    settings: dict[str, Any],
    quantities: Sequence[Target] = (),
) -> Iterator[Session]:
    """Check the call, read the model, resume the checkpoint and learn the summaries.

    `settings` and `quantities` are what a checkpoint must share with this call.
    """
    check_tolerance(tolerance)
    request, reader = as_request(options.summaries), ModelReader(model)
    if request is not None and tolerance is None:
        tolerance = "auto"  # the model's kernel is not about the learned summaries
    if request is not None and request.regressor is not None and options.checkpoint is not None:
        raise ValueError(
            'A checkpoint holds no pickles, so it cannot hold your regressor. Use summaries="learn".'
        )
    targets = (
        read_targets(request.var, reader, most=8) if request is not None and request.var is not None else []
    )

    with Workers(options.cores or 1, options.executor) as workers, one_blas_thread():
        problem, labels = reader.problem(), reader.labels()
        metric = Metric(tolerance is not None, all_residuals=options.adjust or tolerance == "auto")
        example = problem.prior.draw(np.random.default_rng(0), 1)
        width = problem.prior.size + sum(
            formula(example)[0].size for formula in labels.deterministics.values()
        )
        check_memory(draws, width + 4 + len(metric.stored_columns(problem)) * (request is None))
        check_batches(problem)
        run = Run(problem, options, workers, Progress(title, options.progressbar), draws)
        if workers.parallel:
            check_streams(problem)
        session = Session(run, reader, labels, tolerance, metric)
        if options.checkpoint is not None:
            settings = settings | {
                "sampler": title,
                "hard_cut": metric.hard,
                "summaries": request and "learn",
            }
            _resume(
                session,
                settings | {"adjust": options.adjust, "on_error": options.on_error},
                [*quantities, *targets],
            )
        with run.progress:
            if request is not None:
                run.quantities, run.regressor = [target.evaluate for target in targets], request.regressor
                _learn(session)
            yield session


def _resume(session: Session, settings: dict[str, Any], quantities: list[Target]) -> None:
    run = session.run
    assert run.options.checkpoint is not None
    session.checkpoint = Checkpoint(run.options.checkpoint, run.problem, settings, quantities)
    if (state := session.checkpoint.load()) is not None:
        if run.options.random_seed is not None and state.entropy != run.state.entropy:
            raise session.checkpoint.refusal("was made with another random_seed")
        run.state = state
    run.save = session.checkpoint.save
    run.save(run.state)  # a folder that cannot be written to should fail now


def _learn(session: Session) -> None:
    run = session.run
    learner = run.drive(
        "learn", start_learner(run.problem.observed.size, run.options.max_simulations or np.inf)
    )
    session.training = learner.sample()
    session.metric, session.proposal = replace(session.metric, learned=learner.distance), learner.proposal
