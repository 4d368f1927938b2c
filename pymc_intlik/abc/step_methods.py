"""ABC-MCMC as step methods for `pm.sample`."""

import copy
import logging
import uuid
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .._utils.random_streams import GlobalGenerators, Seed
from .._utils.supervision import supervised_task
from .._utils.validation import check_count
from .._utils.versions import ChainSetup
from ..findings import report, reporting
from ..model.pymc_internals import BlockedStep, Competence
from ..model.reader import Model, ModelReader
from ..problem.simulator import Policy
from ..simulation.options import Options, Tolerance
from ..simulation.reporting import report_failures
from ..simulation.table import Tally
from .call import check_population, residual_map, start_sampling
from .mcmc import (
    FIRST_MOVES,
    FIRST_PROPOSALS,
    MAX_TRIES,
    Candidates,
    check_walkable,
    make_metropolis,
    simulate_points,
)

_START_DRAWS = 150  # effective, of the SMC run that finds starts: few, as it runs at once
_START_STAGES_FOR = 2400  # draws, as the chains would not find a mode that small stages had lost
_RESIDUALS = [f"residual_{i}" for i in range(6)]  # the leading ones only, as a statistic is one number
_AUTO_RATE = 0.05  # leaves PyMC's default of 4,000 iterations some 200 moves
_MOST_AHEAD = 256  # proposals screened at once, which costs little more than screening one
_log = logging.getLogger("pymc")
_COMPOUND = (
    "An ABC step must be the only step and update every free variable: any other step would judge its "
    "proposals by the Simulator's random log density, and sample the wrong posterior."
)


class ABCMetropolis(ChainSetup, BlockedStep):
    """The paper's Algorithm 2, for ``pm.sample(step=...)``.

    Making the step runs a short SMC sampler, from whose draws each chain takes its start; `initvals` are
    not used. The statistics are `distance`, `accepted`, `tries` (always 1 here), `failed` (simulations),
    `start_simulations`, and for the checks of a curve `log_prior` and `residual_0` to `residual_5`.

    Parameters
    ----------
    vars : list, optional
        Must be all the free variables, which is the default.
    tolerance : float, "auto" or None
        As for `sample_smc_abc`.
    proposal_cov : float or array_like, optional
        As for `sample_mcmc_abc`.
    model : pymc.Model, optional
        The default is the model of the enclosing ``with`` block.
    on_error : {"raise", "reject"}
        What to do when the simulator raises or takes too long.
    simulation_timeout : float, optional
        As for `sample_smc_abc`. It holds in the search for starts and in the chains.
    max_simulations, max_seconds : number, optional
        Budgets for finding the starts.
    rng : int or numpy.random.Generator, optional
        Seeds the search for starts. The default is fixed, so that the seed of `pm.sample` decides the result.

    Attributes
    ----------
    tolerance : float or None
        The tolerance in use.
    n_start_simulations : int
        What the search for starts cost.

    Examples
    --------
    >>> model = il.studies.poisson_ratio_model([2, 1, 3, 2], [5, 3, 6, 6], shape=1)
    >>> step = il.ABCMetropolis(tolerance=0.5, model=model)
    >>> trace = pm.sample(500, tune=200, chains=2, cores=1, step=step, model=model, random_seed=1, quiet=True)
    >>> float(trace.sample_stats["distance"].max()) <= 0.5
    True
    """

    name = "abc_metropolis"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "distance": (np.float64, []),
        "accepted": (bool, []),
        "tries": (np.int64, []),
        "failed": (np.int64, []),
        "start_simulations": (np.int64, []),
        "log_prior": (np.float64, []),
        **{name: (np.float64, []) for name in _RESIDUALS},
    }

    def __new__(cls, vars: Sequence[Any] | None = None, **kwargs: Any) -> "ABCMetropolis":
        """Keep all variables in one block, whatever `blocked` says."""
        every = ModelReader(kwargs.get("model")).model.value_vars
        return super().__new__(cls, every if vars is None else vars, **{**kwargs, "blocked": True})

    @reporting()
    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
        tolerance: Tolerance = None,
        proposal_cov: ArrayLike | None = None,
        model: Model | None = None,
        on_error: str = "raise",
        simulation_timeout: float | None = None,
        max_simulations: float | None = None,
        max_seconds: float | None = None,
        rng: Seed = None,
    ) -> None:
        model = (reader := ModelReader(model)).model
        if reader.gaps:
            raise ValueError(f"A step cannot impute {[rv.name for rv in reader.gaps]}. Use sample_mcmc_abc.")
        self._changed_data = reader.changed_data()
        if vars is not None:
            listed = vars if isinstance(vars, list | tuple) else [vars]
            given = {model.values_to_rvs.get(var, var) for var in listed}
            if left_out := [rv.name for rv in model.free_RVs if rv not in given]:
                raise ValueError(f"{_COMPOUND} Leave out `vars`, which lacks {left_out}.")
        self.vars = list(model.value_vars)
        self.var_names = tuple(var.name for var in self.vars)
        self.rng, self.tune = np.random.default_rng(rng), True

        options = Options(
            0 if rng is None else rng,
            1,
            False,
            max_simulations,
            max_seconds,
            on_error,
            simulation_timeout=simulation_timeout,
        )
        with start_sampling(self.name, reader, tolerance, 1000, options, {}) as call:
            run = call.run
            factor = check_walkable(run.problem.prior, proposal_cov)
            start = call.smc(
                _START_DRAWS, stages_for=_START_STAGES_FOR, later_draws=1000, least_rate=_AUTO_RATE
            )
            if run.stop_reason == "interrupted":
                raise KeyboardInterrupt
            if run.stopped:
                raise RuntimeError(
                    f"No start was found at tolerance={tolerance!r} in {run.tally.simulations:,} simulations, "
                    f"because {run.stop_detail}. The smallest distance seen was {run.tally.smallest:.4g}; choose "
                    "a tolerance well above it."
                )
            report_failures(run)
            check_population(call, start)
            matrix = residual_map(call, start, len(_RESIDUALS))
        self._residual_map = np.pad(matrix, [(0, 0), (0, len(_RESIDUALS) - matrix.shape[1])])
        self._problem, self._start, self._rejects = run.problem, start, on_error == "reject"
        self._timeout, self._run = simulation_timeout, uuid.uuid4().hex
        self._first_metropolis = make_metropolis(run.problem, run.side_rng(1), start, factor)
        self.tolerance = start.tolerance if start.metric.hard else None
        self.n_start_simulations = run.tally.simulations
        _log.info(f"{type(self).__name__} found its starts in {self.n_start_simulations:,} simulations.")
        self._point: dict[str, np.ndarray] | None = None

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Never be chosen automatically."""
        return Competence.INCOMPATIBLE

    def set_rng(self, rng: Any) -> None:
        """Begin a chain with its own stream. One step object serves every chain when ``cores=1``."""
        self.rng, self._point = np.random.default_rng(rng), None

    def stop_tuning(self) -> None:
        """Freeze the proposal."""
        self.tune = False

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Make one proposal."""
        self._enter(point)
        accepted = self._try()
        assert self._point is not None
        return dict(self._point), [self._stats(accepted, 1)]

    def _enter(self, point: dict[str, np.ndarray]) -> None:
        if self._point is None:
            if changed := self._changed_data():
                raise ValueError(
                    f"{changed} changed after this step was made. Make the step after pm.set_data."
                )
            self._globals = GlobalGenerators(self.rng)
            self._metropolis = copy.deepcopy(self._first_metropolis)
            self._chains = self._metropolis.start(self._problem, self.rng, self._start, 1)
            self._block: Candidates | None = None
            self._turn = self._row = self._ahead = self._held = 0
            self._proposed, self._moves, self._tally = FIRST_PROPOSALS, FIRST_MOVES, Tally()
            self._point = self._returned = self._current_point()
        elif any(point[k] is not v and not np.array_equal(point[k], v) for k, v in self._returned.items()):
            raise ValueError(f"{_COMPOUND} Another step has changed the point; remove it.")

    def _current_point(self) -> dict[str, np.ndarray]:
        prior, points = self._problem.prior, self._chains.points
        u = points.u if self._metropolis.adaptive else prior.to_free(prior.unflatten(points.x))
        point = {}
        for value_var, var in zip(self.vars, prior.variables, strict=True):
            # An angle is transformed in PyMC's point but not here; the two agree within its range.
            flat = points.x[0, var.columns] if var.discrete else u[0, var.free_columns]
            point[value_var.name] = flat.reshape(var.free_shape).astype(value_var.dtype)
        return point

    def _try(self) -> bool:
        """Take the next proposal, simulating only if it survived the prior ratio; tell whether it was accepted."""
        if self._block is None or self._turn == self._ahead:
            self._ahead, self._turn, self._row = min(3 * self._proposed // self._moves + 2, _MOST_AHEAD), 0, 0
            self._block = self._metropolis.propose(
                self._problem, self.rng, self._chains, np.array([self._ahead])
            )
        block, row = self._block, self._row
        self._turn, self._proposed, self._held = self._turn + 1, self._proposed + 1, self._held + 1
        if row == len(block.turn) or block.turn[row] != self._turn - 1:
            return False
        self._row += 1
        x, start, before = block.points.x[row : row + 1], self._start, self._chains.points.u.copy()
        with self._globals.installed(), supervised_task(self._timeout, self._run):
            hit, tally = simulate_points(
                x, row, start.metric, start.tolerance, self._problem, self.rng, Policy(self._rejects)
            )
        self._tally.add(tally)
        if not len(hit[0]) or not self._metropolis.move(self._problem, self._chains, block, *hit).size:
            return False
        if self.tune:
            self._metropolis.learn(before, np.array([self._held * self._moves / self._proposed]))
        self._block, self._moves, self._held = None, self._moves + 1, 0
        self._point = self._current_point()
        return True

    def _describe(self) -> dict[str, float]:
        """Return the statistics of the present state."""
        simulation = self._chains.simulation
        residuals = dict(
            zip(_RESIDUALS, (simulation.residuals[0] @ self._residual_map).tolist(), strict=True)
        )
        return {
            "distance": simulation.distance[0],
            "log_prior": self._chains.points.log_prior[0],
            **residuals,
        }

    def _stats(self, accepted: bool, tries: int) -> dict[str, Any]:
        assert self._point is not None
        failed, self._tally, self._returned = self._tally.failed, Tally(), self._point
        return {
            **self._describe(),
            "accepted": accepted,
            "tries": tries,
            "failed": failed,
            "start_simulations": self.n_start_simulations,
        }


class ABCRetryMetropolis(ABCMetropolis):
    """The paper's Algorithm 3, which proposes until the chain moves, for ``pm.sample(step=...)``.

    Its draws are too concentrated unless each is weighted by the tries made from it, which are recorded
    beside it as `tries` and `retry_weight`. `integrated_likelihood` applies them; ArviZ does not.

    Parameters
    ----------
    vars : list, optional
        Must be all the free variables, which is the default.
    max_tries : int
        After this many, the same state is recorded again, which keeps the weights exact.
    **kwargs
        As for `ABCMetropolis`.

    Examples
    --------
    >>> model = il.studies.poisson_ratio_model([2, 1, 3, 2], [5, 3, 6, 6], shape=1)
    >>> import warnings
    >>> with model, warnings.catch_warnings(action="ignore"):  # the reminder that the draws need weights
    ...     step = il.ABCRetryMetropolis(tolerance=0.5)
    ...     trace = pm.sample(200, tune=100, chains=2, cores=1, step=step, random_seed=1, quiet=True)
    >>> "retry_weight" in trace.sample_stats
    True
    """

    name = "abc_retry_metropolis"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = ABCMetropolis.stats_dtypes_shapes | {
        "retry_weight": (np.float64, [])
    }

    def __init__(
        self, vars: Sequence[Any] | None = None, *, max_tries: int = MAX_TRIES, **kwargs: Any
    ) -> None:
        check_count("max_tries", max_tries)
        super().__init__(vars, **kwargs)
        self.max_tries = max_tries
        report(
            "unweighted_draws",
            'The draws of ABCRetryMetropolis need weights: sample_stats["retry_weight"], the tries made from '
            "each. integrated_likelihood applies them, but az.summary and plots will be too narrow. "
            "sample_mcmc_abc(retry=True) returns a trace that is right as it stands.",
        )

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict[str, Any]]]:
        """Return the present state with the tries that it takes to leave it."""
        if self._point is None:
            self._arrived = True
        self._enter(point)
        assert self._point is not None
        state, described, arrived = self._point, self._describe(), self._arrived
        tries, self._arrived = 0, False
        while tries < self.max_tries and not self._arrived:
            tries, self._arrived = tries + 1, self._try()
        stats = self._stats(arrived, tries) | described | {"retry_weight": float(tries)}
        self._returned = state
        return dict(state), [stats]
