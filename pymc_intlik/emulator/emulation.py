"""One run of the emulator, from its simulations to the draws, the checks and the trace that all its curves share."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._utils.supervision import supervised
from .._utils.validation import Array
from .._utils.versions import Trace
from .._utils.workers import Workers, one_blas_thread
from ..findings import Finding, advice, found_so_far, pass_on, report, silenced
from ..model.reader import ModelReader
from ..results.base import Provenance
from ..simulation.driver import Run
from ..simulation.options import Options, check_memory
from ..simulation.reporting import how_to_finish, noise_free_note, raise_no_draws, report_failures
from ..simulation.start import start_run
from ..simulation.table import Simulations, simulate_at
from ..simulation.trace import build_trace, simulations_dataset
from ..summaries.learned import as_request
from ..vectorize.program import rechecking
from .budget import DEFAULT_BUDGET
from .checks import gather_evidence, run_findings
from .design import check_design, check_own_noise
from .fitted import Emulator
from .from_table import TableTraining
from .pilot import condense_if_too_long, is_too_long
from .record import check_dataset
from .training import FEWEST_TO_FIT, Tilts, Training

_LEAST_BUDGET = 100  # beside the trial calls: three small rounds
_CHECKED_DRAWS = 4000  # of the posterior, which give a share to under 1%


@contextmanager
def start_emulation(
    reader: ModelReader, draws: int, options: Options, calls: Counter[str], table: Simulations | None
) -> Iterator[Run]:
    """Check the call and yield its run, with every call of the simulator charged to its budget.

    `calls` counts the trial simulations. With a `table` and no budget, the simulator is never called.
    """
    as_request(options.summaries)  # which refuses anything else
    budget, least = options.max_simulations, _LEAST_BUDGET if table is None else 1
    if table is not None and budget is None:
        check_memory(draws, reader.problem.prior.size)
        with one_blas_thread():
            yield run_without_simulator(reader, options)
        return
    budget = DEFAULT_BUDGET if budget is None or budget == float("inf") else int(budget)
    _require_budget(budget, least, 0)
    with supervised(options.simulation_timeout):  # reading a model can take trial calls
        if table is not None or not is_too_long(reader.problem, budget):
            check_memory(budget, reader.problem.observed.size + reader.problem.prior.size)
    options, settings = replace(options, max_simulations=budget), {"simulations": table and table.digest}
    with start_run(
        "Emulator", reader, options, draws, settings, jobs_in=simulate_at.__module__, frugal=True
    ) as run:
        trials = max(calls.values(), default=0)
        if not run.tally.simulations:
            _require_budget(budget, least, trials)
        left = max(budget - run.tally.simulations, 0) - run.replan(keep_begun=True)
        run.charge(min(trials, left))
        if table is None:
            condense_if_too_long(run)
        yield run


def run_without_simulator(reader: ModelReader, options: Options) -> Run:
    """Return a run that only holds the problem, the deadline and the random streams."""
    return Run(reader.problem, replace(options, progressbar=False), Workers(1, None, ""), "Emulator", 0)


def _require_budget(budget: int, least: int, trials: int) -> None:
    if budget < least + trials:
        raise ValueError(
            f"max_simulations={budget} is too few for the emulator. Raise it: a good curve usually takes 2,000, and "
            f"a start takes {least} beyond the trial calls of the simulator."
        )


class Emulation:
    """Making one spends the run's budget and fits the emulator, also if the run stops early.

    It then takes so many `draws` in each of the `chains`, with no tilt. A run that may yet raise its budget says how
    many simulations it makes at `most`.
    """

    def __init__(
        self,
        reader: ModelReader,
        run: Run,
        draws: int,
        chains: int,
        table: Simulations | None = None,
        focus: Tilts | None = None,
        most: int | None = None,
    ) -> None:
        self.reader, self.run, self.table_rows = reader, run, None if table is None else len(table)
        self.of_the_call = found_so_far()
        learn = as_request(run.options.summaries)
        if table is None:
            self.training = Training.begin(run.problem, learn=learn, focus=focus, most=most)
        else:
            self.training = TableTraining.after(table, learn=learn, focus=focus)
        if run.options.max_simulations:
            self.training = run.drive("emulator", self.training)
        self.emulator = self._fit()
        self.evidence = gather_evidence(self.emulator, run.side_rng(8))
        self.x, self.effective_draws = self.emulator.equal_draws(run.side_rng(7, 0), draws, chains)
        self.posterior = self.x.reshape(-1, run.problem.prior.size)

    def _fit(self) -> Emulator:
        run, training, rng = self.run, self.training, self.run.side_rng(6)
        rows = training.fitted_rows(run, rng)
        if (usable := int(training.table.succeeded[rows].sum())) < FEWEST_TO_FIT:
            if self.table_rows is not None:
                raise ValueError(
                    f"Of the table's {training.done:,} simulations, only {usable} have a result and parameters that "
                    f"the priors allow, too few to fit an emulator. Check its columns and their units. "
                    f"{advice().simulate}."
                )
            if run.stop_reason == "interrupted" or not usable:
                raise_no_draws(run, trials=run.tally.simulations - training.done)
            raise RuntimeError(
                f"Only {usable} simulations near the data succeeded, too few to fit an emulator. Raise "
                "max_simulations or max_seconds, or move the priors to where the simulator works."
            )
        run.progress.note("fitting the emulator")
        return training.fit(run, rows, rng, "full")

    @cached_property
    def statistics(self) -> dict[str, Array]:
        """The emulator's errors at the draws."""
        return self.emulator.draw_statistics(self.posterior)

    @cached_property
    def findings(self) -> list[Finding]:
        """The reasons not to trust any curve from this emulator."""
        some = self.posterior[:: len(self.posterior) // _CHECKED_DRAWS + 1]
        if self.table_rows is None:
            return run_findings(self.run, self.training, self.emulator, self.evidence, some)
        # A gap in the design would fail the other checks too, with remedies that do not help.
        with np.errstate(all="ignore"):
            gaps = list(check_own_noise(self.emulator)) or list(
                check_design(self.emulator, self.reader.labels, some)
            )
        return gaps or run_findings(self.run, self.training, self.emulator, self.evidence, some)

    @property
    def provenance(self) -> Provenance:
        """What a trace and a curve both say of the run that made them."""
        run, learned = self.run, self.emulator.summaries.columns is None
        sources = zip(run.problem.simulators, self.training.noise_sources or [], strict=False)
        return Provenance(
            sampler="emulator",
            summaries="learned" if learned else "model",
            n_simulations=run.tally.simulations + (self.table_rows or 0),
            table_rows=self.table_rows,
            max_simulations=run.options.max_simulations,
            stop_reason=run.stop_reason,
            noise_free=noise_free_note([simulator for simulator, source in sources if source == "none"]),
            summary_error=self.emulator.summaries.error if learned else None,
        )

    def report_run(self) -> None:
        """Report failed simulations and an early stop."""
        run, made = self.run, self.training.done - (self.table_rows or 0)
        report_failures(run)
        if run.stopped:
            report(
                "stopped_early",
                f"Sampling stopped early because {run.stop_detail}, so the emulator has only {made:,} of its "
                f"{run.options.max_simulations:,} simulations. {how_to_finish(run)}",
            )

    def trace(self, more: list[Finding] | None = None) -> Trace:
        """Return the trace, which keeps the findings of the run, and any `more`."""
        problem, labels, table = self.run.problem, self.reader.labels, self.training.table
        stats = {name: a.reshape(*self.x.shape[:2], *a.shape[1:]) for name, a in self.statistics.items()}
        attrs = self.provenance.entries() | {
            "n_failed": int(np.sum(~table.succeeded)),
            "effective_draws": self.effective_draws,
            "n_rounds": self.training.rounds,
            "constrained": int(self.reader.has_constraints()),
        }
        # A Deterministic that differs from PyTensor's is simply computed by PyTensor.
        with silenced(), rechecking():
            pass_on(self.of_the_call)
            self.report_run()
            pass_on([*(more or []), *self.findings])
            groups = {
                "simulations": simulations_dataset(table, problem, labels),
                "emulator_check": check_dataset(self.evidence, self.emulator.rows, self.findings),
            }
            trace = build_trace(problem.prior, labels, self.x, stats, attrs, groups)
        trace.posterior.attrs["sampler"] = "emulator"  # so that it is not taken for exact without the rest
        return trace
