"""Calibration for a model that has a density, whose likelihood ratios are found by Laplace's approximation."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import stats

from .._utils.random_streams import entropy_of, stream
from .._utils.validation import Array, OutOfTimeError
from .._utils.workers import Workers, one_blas_thread
from ..estimator.table import INTERVAL_DEPTH
from ..integrators.interface import Fit, Integrals, Request, Target
from ..model.data_check import require_data_of_the_density
from ..model.density_reader import padded
from ..model.random_effects import find_effects
from ..problem.density import Smooth
from ..problem.problem import Formula
from ..problem.simulator import Policy
from ..results.base import noted, provenance_of
from ..results.curve import IntegratedLikelihood, table_of
from ..simulation.checkpoint import Checkpoint, given_by_the_call
from ..simulation.driver import Run, Sampler
from ..simulation.table import Tally
from . import layout
from .driver import NullModel, too_few_datasets
from .layout import NullRoots, NullSample, StoppedTooSoonError
from .new_effects import TiedEffects, redrawn_effects, require_known
from .requirements import LEAST_WITH_DENSITY, check_budget
from .signed_roots import SignedRoots

# Log units down the curve, where even four normal values have a p-value under 0.001. More data sets go further.
_DEPTH = 9.0
_MOST_DATASETS = 10**8  # whatever the budget, as their roots are kept in memory
# By default, for counts. Each distinct one is fitted once, which keeps them cheap.
_TIED_DATASETS = 2_000_000
# The same where the roots come in lumps but few data sets repeat: the fewest, and the most, which is for a model with
# no other parameter and few observations.
_LUMPY_DATASETS, _FEW_OBSERVATIONS = (100_000, 400_000), 25
_PILOT = 1000  # data sets at each end of the interval, that show which of those there are
_SAME_ROOT, _SAME_LAW = 0.05, 1e-6  # for a checkpoint: the largest change of a root, and the level of a test
# Times the data sets of another node; the law there is unlike that beside it, and often wanted.
_AT_A_BOUND = 6
_NUISANCE_DRAWS = 500  # at each node
_PRIOR_POINTS = 60  # along the curve, and again beyond it
# In widths of the interval: the nearest node to a bound, and how far off a simulated data set's peak is sought.
_BESIDE_BOUND, _FURTHEST = 1e-5, 1000.0

_BY_LAPLACE = "the route"  # in the fingerprint of a checkpoint
_ROUNDS = 2  # so that a run that is stopped has some data sets at every node
_SMALLEST_BATCH = 200  # data sets; fewer take as long


@dataclass
class NodeSimulator:
    """Simulates data sets at each node and finds their signed roots. This is what is sent to the workers."""

    to_values: Callable[[Array], Any]
    statistic: SignedRoots
    observed: Array
    simulate: Formula = field(init=False)  # the observed variables, and any effects that can be drawn forward
    tied: TiedEffects | None = None
    nodes: Array = field(default_factory=lambda: np.empty(0))  # on the statistic's axis
    # The observed data's mode at each, and the root of its covariance.
    starts: list[tuple[Array, Array]] = field(default_factory=list)
    nuisance: list[Array] = field(default_factory=list)

    def datasets(self, node: int, n: int, rng: Generator) -> Array:
        """Return `n` data sets, one to a row."""
        values = self.to_values(self.nuisance[node][rng.integers(len(self.nuisance[node]), size=n)])
        if self.tied is not None:
            values = self.tied(values, rng)
        return np.hstack([x.reshape(n, -1) for x in self.simulate(values, rng)], dtype=float)

    def sample(self, node: int, n: int, rng: Generator) -> NullSample:
        """Return the signed roots of `n` data sets."""

        def roots_of(data: Array) -> Array:
            return self.roots(np.full(len(data), node), np.full(len(data), self.nodes[node]), data)

        return layout.null_sample(roots_of, self.observed, self.datasets(node, n, rng))

    def observed_roots(self, x: Array) -> Array:
        """Return the signed roots of the observed data at any `x`."""
        return self.roots(np.abs(x[:, None] - self.nodes).argmin(axis=1), x, self.observed)

    def roots(self, nodes: Array, x: Array, data: Array) -> Array:
        """Return the signed roots of data sets at `x`, starting from the modes at these nodes."""
        u, roots = (np.array(part)[nodes] for part in zip(*self.starts, strict=True))
        with np.errstate(all="ignore"):
            return self.statistic(x, np.hstack([u, np.broadcast_to(data, (len(u), data.shape[-1]))]), roots)


class DensityNull(NullModel):
    """Data sets from the model's own distributions. The curve makes no simulations, so the budgets are all theirs."""

    costly = False

    def __init__(self, request: Request) -> None:
        options, self.redrawn, self.spent = request.options, list[str](), 0
        check_budget(options, LEAST_WITH_DENSITY * request.count)
        if request.count > 1:  # each quantity has a share of the budget, and a file of its own
            budget, path = options.max_simulations, options.checkpoint
            options = replace(
                options,
                max_simulations=budget and budget / request.count,
                checkpoint=path and f"{path}.{request.position + 1}",
            )
        self.checkpoint = Checkpoint(Path(options.checkpoint or ""), {"sampler": "Calibration"}, {})
        self.saved: Any = None if options.checkpoint is None else self.checkpoint.load()
        # With no seed, a checkpoint's curve must be made again.
        self.entropy = (
            self.saved.entropy
            if self.saved and options.random_seed is None
            else entropy_of(options.random_seed)
        )
        self.request = replace(request, options=replace(options, random_seed=self.entropy))
        if self.saved and request.sampler is None and _BY_LAPLACE not in self.checkpoint.stored_model:
            self.request = replace(
                self.request, sampler="importance"
            )  # whose statistic the saved data sets have

    def simulate(self, fit: Fit, target: Target) -> tuple[NullRoots, Run]:
        """Lay out the nodes, and simulate at each."""
        assert fit.integrals is not None
        curve, integrals, rng = fit.result, fit.integrals, stream(self.entropy, 6)
        budget = self.request.options.max_simulations
        budget = None if budget == np.inf else budget
        smooth_depth, stepped_depth = (
            max(_DEPTH + np.log(max((budget or 0) / usual, 1)), self.request.depth)
            for usual in (layout.DEFAULT_DATASETS, _TIED_DATASETS)
        )
        self._require_time()
        statistic, observed, span = _statistic(curve, integrals, smooth_depth)
        null = NodeSimulator(integrals.to_values, statistic, observed)
        _place(null, statistic.axis(layout.stretch_within(curve, INTERVAL_DEPTH)).clip(*span), integrals, rng)
        self.redrawn = _choose_simulation(null, self.request, rng)
        self._require_time()
        stepped_span = statistic.axis(layout.stretch_within(curve, stepped_depth)).clip(*span)
        nodes, total, stepped = _lay_out(null, span, stepped_span, budget, integrals.affordable, rng)
        self._require_time()
        fingerprint = (
            self._place_as_saved(null, integrals, rng)
            if self.saved
            else _place_afresh(null, nodes, integrals, rng)
        )
        if provenance_of(curve).route == "laplace" and not self.saved:
            fingerprint[_BY_LAPLACE] = np.ones(1)
        samples, run = self._run(null, int(min(total, _MOST_DATASETS) / len(null.nodes)), fingerprint)
        nodes, samples = layout.without_failing_ends(null.nodes, samples)
        span = nodes[[0, -1]]
        return NullRoots(
            curve, statistic.axis, nodes, samples, null.observed_roots, stepped, span, span == statistic.ends
        ), run

    def finish(self, curve: IntegratedLikelihood, target: Target) -> IntegratedLikelihood:
        """Note the data sets."""
        return noted(curve, n_simulations=self.spent or None)

    def _require_time(self) -> None:
        if time.monotonic() > self.request.deadline:
            raise StoppedTooSoonError("max_seconds", "max_seconds ran out")

    def _run(
        self, null: NodeSimulator, each: int, fingerprint: dict[str, Any]
    ) -> tuple[list[NullSample], Run]:
        options = self.request.options
        with Workers(options.cores or 1, options.executor, __name__) as workers, one_blas_thread():
            run = Run(null, options, workers, "Calibrating", each, deadline=self.request.deadline)
            if options.checkpoint is not None:
                run.resume(replace(self.checkpoint, model=fingerprint))
                run.replan(keep_begun=False)
            with run.progress:
                simulation = run.drive("calibration", NullSimulation.begin(len(null.nodes), each))
                run.show_end()
        if min(simulation.sizes()) < min(layout.FEWEST_AT_A_NODE, each):
            raise too_few_datasets(run)
        self.spent = run.tally.simulations
        return simulation.samples(), run

    def _place_as_saved(self, null: NodeSimulator, integrals: Integrals, rng: Generator) -> dict[str, Any]:
        """Place the nodes of the checkpoint, if it holds this calibration; return its fingerprint."""
        saved = self.checkpoint.stored_model
        ends = np.array(null.statistic.ends)
        refusal = self.checkpoint.refusal
        if not np.array_equal(saved["the data"], null.observed):
            raise self.checkpoint.of_another_model("the data")
        # The curve has a Monte Carlo error, and the nodes follow it. So they need only be nearly the same.
        nodes = saved["the curve"].clip(*ends)
        for end in ends:
            nodes[np.abs(nodes - end) < _BESIDE_BOUND * np.ptp(nodes) / _SAME_ROOT] = end
        _place(null, nodes, integrals, rng)
        roots = null.observed_roots(null.nodes)
        if len(roots) < len(nodes) or not np.allclose(
            roots, saved["the likelihood"], 0, _SAME_ROOT, equal_nan=True
        ):
            raise self.checkpoint.of_another_model("the likelihood")
        for node in (0, -1) if self.saved.phases else ():
            for old in self.saved.phases["calibration"].batches[node][:1]:
                if not _have_one_law(old, null.sample(node, _PILOT, rng)):
                    raise refusal("holds data sets that were simulated with other random effects")
        return saved


def _have_one_law(*samples: NullSample) -> bool:
    roots = [np.repeat(one.roots, one.counts.astype(int)).round(2) for one in samples]
    return not stats.ks_2samp(*roots, method="asymp", nan_policy="omit").pvalue < _SAME_LAW


def _place_afresh(null: NodeSimulator, nodes: Array, integrals: Integrals, rng: Generator) -> dict[str, Any]:
    """Place the nodes; return the fingerprint that a checkpoint must match."""
    _place(null, nodes, integrals, rng)
    return {
        "the data": null.observed,
        "the curve": null.nodes,
        "the likelihood": null.observed_roots(null.nodes),
    }


def _choose_simulation(null: NodeSimulator, request: Request, rng: Generator) -> list[str]:
    """Check that data can be simulated, and tell the `null` model how; return what it draws afresh."""
    reader, (quantity,) = request.reader, request.quantities
    middle = null.to_values(np.median(np.vstack(null.nuisance), axis=0, keepdims=True))
    require_data_of_the_density(reader, middle, "calibrate=True", rng)
    posterior = null.to_values(np.vstack(null.nuisance))
    effects = find_effects(reader, quantity, posterior, request.potentials, request.random_effects)
    require_known(reader, quantity, effects)
    redrawn = redrawn_effects(reader, quantity, effects, posterior)
    null.tied = TiedEffects.among(reader, redrawn, posterior)
    forward = set(redrawn) - set(null.tied.names if null.tied else [])
    null.simulate = reader.predictive([rv for rv in reader.free if rv.name not in forward])
    return redrawn


def _lay_out(
    null: NodeSimulator,
    span: Array,
    stepped_span: Array,
    budget: float | None,
    affordable: float,
    rng: Generator,
) -> tuple[Array, float, bool]:
    """Return the nodes, the number of data sets in all, and whether the p-value has steps."""
    ends = range(len(null.nodes))
    if all(layout.mostly_tied(null.datasets(end, 2 * _PILOT, rng)) for end in ends):
        total = budget or _TIED_DATASETS
    elif affordable == np.inf and any(null.sample(end, _PILOT, rng).is_lumpy for end in ends):
        cost = (1 + len(null.statistic.integral.columns)) * max(len(null.observed) / _FEW_OBSERVATIONS, 1)
        total = budget or max(_LUMPY_DATASETS[1] / cost, _LUMPY_DATASETS[0])
    else:
        spare = (budget or np.inf) / layout.FEWEST_AT_A_NODE - layout.NODES
        on_bound, repeats = span == null.statistic.ends, int(min(_AT_A_BOUND - 1, spare / 2))
        nodes = np.pad(layout.spaced(span, on_bound, layout.NODES), repeats * on_bound, "edge")
        return nodes, budget or min(len(nodes) * layout.DEFAULT_DATASETS / layout.NODES, affordable), False
    return np.linspace(stepped_span[0], stepped_span[1], layout.stepped_nodes(total)), total, True


def _statistic(
    curve: IntegratedLikelihood, integrals: Integrals, depth: float
) -> tuple[SignedRoots, Array, Array]:
    """Return the statistic, the observed data set, and the part of its axis that is to be calibrated.

    Wherever that part is cut short, an interval that reaches beyond it is left open, with a warning.
    """
    joint, prior = integrals.joint, integrals.prior
    deep, interval = layout.stretch_within(curve, depth), layout.stretch_within(curve, INTERVAL_DEPTH)
    width = float(np.ptp(interval))
    axis = layout.axis_of(curve, width)
    step = float(np.ptp(axis(interval))) / 4
    inner = curve.bounds + _BESIDE_BOUND * width * np.array([1, -1])
    ends = axis(inner.clip(curve.mle - _FURTHEST * width, curve.mle + _FURTHEST * width))
    known = table_of(curve).grid[table_of(curve).resolved][[0, -1]]  # short of any edge of the likelihood
    span = axis(deep.clip(*known).clip(*inner))

    # The prior is tabulated densely along the curve, and more thinly out to the ends.
    stretch = np.arcsinh((ends - span.mean()) / np.ptp(span))
    x = np.union1d(
        np.linspace(span[0], span[1], _PRIOR_POINTS),
        span.mean() + np.ptp(span) * np.sinh(np.linspace(stretch[0], stretch[1], _PRIOR_POINTS)),
    )
    t = joint.levels.scale(axis.inverse(x))
    if not len(prior.columns):  # which is then cheap
        t = np.interp(np.linspace(0, len(t) - 1, 50 * len(t)), np.arange(len(t)), t)
        logs = prior.log_integrand(prior.starts[0], np.empty((len(t), 0)), t)
    else:
        logs = prior.rough(t)
    t, logs = t[np.isfinite(logs)], logs[np.isfinite(logs)]
    ends = ends.clip(*axis(joint.levels.scale.inverse(t[[0, -1]])))

    density, observed = integrals.with_data()
    own, size = joint.levels.quantity, joint.starts.shape[1]
    quantity = Smooth(lambda u: own.value(u[:, :size]), lambda u: padded(own.gradient(u[:, :size]), u))
    integral = replace(
        joint, density=density, levels=replace(joint.levels, quantity=quantity), modes={}, failures=[]
    )
    return SignedRoots(integral, (t, logs), axis, (ends[0], ends[1]), step), observed, span.clip(*ends)


def _place(null: NodeSimulator, nodes: Array, integrals: Integrals, rng: Generator) -> None:
    """Find the mode at each node, and draw the other parameters there."""
    joint = integrals.joint
    t = joint.levels.scale(null.statistic.axis.inverse(nodes))
    known = np.isfinite(joint.rough(t))
    null.nodes, null.starts = nodes[known], [(joint.modes[x][0].u, joint.modes[x][0].root) for x in t[known]]
    null.nuisance = integrals.draw(t[known], _NUISANCE_DRAWS, rng)


@dataclass
class NullSimulation(Sampler):
    """The state of a run: by node, the batches that are done. Each node is to have `each` data sets."""

    batches: list[list[NullSample]]
    round: list[list[int]]  # the node and the size of each batch of the present round
    each: int = given_by_the_call(0)
    forecast: float = 0.0
    status: str = "simulating data sets"

    @classmethod
    def begin(cls, nodes: int, each: int) -> "NullSimulation":
        """Return the state before any simulation."""
        return cls([[] for _ in range(nodes)], [], each=each)

    def sizes(self) -> list[int]:
        """Count the data sets at each node."""
        return [sum(int(batch.counts.sum()) for batch in batches) for batches in self.batches]

    def samples(self) -> list[NullSample]:
        """Join each node's batches."""
        return [
            NullSample(np.hstack([b.roots for b in own]), np.hstack([b.counts for b in own]), own[0].observed)
            for own in self.batches
        ]

    def plan(self, run: Run) -> list[int] | None:
        """Bring every node up to the next share of its data sets, in a batch of its own."""
        sizes, share = np.array(self.sizes()), max(-(-self.each // _ROUNDS), _SMALLEST_BATCH)
        wanted = min((sizes.min() // share + 1) * share, self.each) - sizes
        self.round = [[node, int(size)] for node, size in enumerate(wanted) if size > 0]
        self.forecast = float(np.maximum(self.each - sizes, 0).sum())
        return [size for _, size in self.round] or None

    def job(self, start: int, size: int) -> Callable[..., Any]:
        """Return the work of one batch."""
        node = self.round[np.searchsorted(np.cumsum([size for _, size in self.round]), start, "right")][0]
        return partial(_simulate_at_node, node, size)

    def absorb(self, result: tuple[int, NullSample], size: int) -> bool:
        """Take a batch's result."""
        self.batches[result[0]].append(result[1])
        return False


def _simulate_at_node(node: int, size: int, null: Any, rng: Generator, policy: Policy) -> tuple[Any, Tally]:
    if time.monotonic() > policy.deadline:
        raise OutOfTimeError
    return (node, null.sample(node, size, rng)), Tally(size)
