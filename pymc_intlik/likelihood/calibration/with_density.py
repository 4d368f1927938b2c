"""Calibration for a model that has a density, whose likelihood ratios are found by Laplace's approximation."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from ..._utils.errors import warn
from ..._utils.progress import Progress
from ..._utils.random_streams import entropy_of, stream
from ..._utils.validation import Array
from ..._utils.workers import Workers, one_blas_thread
from ...estimator.table import INTERVAL_DEPTH
from ...estimator.tail_shares import NullSample
from ...integration.importance import ImportanceSampler
from ...integration.integral import Integral
from ...integration.signed_roots import SignedRoots
from ...model.density_reader import padded, read_density_of_any_data
from ...model.reader import ModelReader
from ...problem.density import Density, Smooth
from ...problem.problem import Formula
from ...problem.quantity import Quantity
from ...results.curve import IntegratedLikelihood, table_of
from ...samplers.checkpoint_format import CLASSES, FORMAT
from ...samplers.engine.checkpoint import Checkpoint
from ...samplers.engine.driver import Run
from ...samplers.engine.options import Options
from ...samplers.null_simulation import NullSimulation
from ...samplers.setup import resume
from . import layout
from .requirements import redrawn_effects

_DEPTH = 9.0  # log units down the curve, where even four normal values have a p-value under 0.001
_STEPPED_EACH = (
    10_000  # data sets at a node, for counts; each distinct one is fitted once, which keeps them cheap
)
_PILOT = 2000  # data sets that show whether they are counts
_AT_A_BOUND = (
    6  # times the data sets of another node; the law there is unlike that beside it, and often wanted
)
_NUISANCE_DRAWS, _IMPORTANCE_DRAWS = 500, 2000  # at each node
_PRIOR_POINTS = 60  # along the curve, and again beyond it
# In widths of the interval: the nearest node to a bound, and how far off a simulated data set's peak is sought.
_BESIDE_BOUND, _FURTHEST = 1e-5, 1000.0


def data_simulator(reader: ModelReader, quantity: Quantity) -> Formula:
    """Return what simulates the observed variables, with new random effects."""
    redrawn = redrawn_effects(reader, quantity)
    return reader.predictive([rv for rv in reader.free if rv.name not in redrawn])


@dataclass
class NullModel:
    """Simulates data sets at each node and finds their signed roots. This is what is sent to the workers."""

    simulate: Formula
    to_values: Callable[[Array], Any]
    statistic: SignedRoots
    observed: Array
    nodes: Array = field(default_factory=lambda: np.empty(0))  # on the statistic's axis
    # The observed data's mode at each, and the root of its covariance.
    starts: list[tuple[Array, Array]] = field(default_factory=list)
    nuisance: list[Array] = field(default_factory=list)

    def datasets(self, node: int, n: int, rng: Generator) -> Array:
        """Return `n` data sets, one to a row."""
        u = self.nuisance[node][rng.integers(len(self.nuisance[node]), size=n)]
        return np.hstack([x.reshape(n, -1) for x in self.simulate(self.to_values(u), rng)], dtype=float)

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


def saved_entropy(options: Options) -> int:
    """Return the seed's entropy, or with no seed that of the checkpoint, whose curve must be made again."""
    state = _checkpoint(options, {}).load() if options.checkpoint and options.random_seed is None else None
    return entropy_of(options.random_seed) if state is None else state.entropy


def calibrated(
    curve: IntegratedLikelihood,
    integrals: tuple[Integral, Integral],
    reader: ModelReader,
    density: Density,
    simulate: Formula,
    options: Options,
    entropy: int,
) -> IntegratedLikelihood:
    """Return the curve with its calibration, given the joint and the prior integral that it was made from."""
    rng, (joint, prior) = stream(entropy, 6), integrals
    with np.errstate(all="ignore"):
        statistic, observed, span = _statistic(curve, joint, prior, reader)
        null = NullModel(simulate, density.to_values, statistic, observed)
        _place(null, span, joint, rng)
        stepped = all(layout.mostly_tied(_pilot(null, node, rng)) for node in (0, 1))
        nodes, each = np.linspace(span[0], span[1], layout.STEPPED_NODES), _STEPPED_EACH
        if not stepped:
            on_bound = span == statistic.ends
            nodes = np.pad(layout.spaced(span, on_bound, layout.NODES), (_AT_A_BOUND - 1) * on_bound, "edge")
            each = layout.DEFAULT_DATASETS // layout.NODES
        if (budget := options.max_simulations or np.inf) < (least := len(nodes) * layout.FEWEST_AT_A_NODE):
            raise ValueError(f"Calibration needs max_simulations of at least {least}. Raise it.")
        _place(null, nodes, joint, rng)
    run, simulation = _simulate(null, int(min(each, budget / len(nodes))), options, entropy)
    if min(simulation.sizes()) < layout.FEWEST_AT_A_NODE:
        warn(f"{layout.stopped_too_soon(run)} Its intervals and p-values use χ².")
        return curve
    curve.attrs["n_simulations"] = run.tally.simulations
    layout.check_failures(samples := simulation.samples())
    span, between = null.nodes[[0, -1]], None if stepped else null.observed_roots
    table = layout.tabulate(curve, statistic.axis, null.nodes, samples, between, span, span == statistic.ends)
    return layout.finished(curve, table, run)


def _statistic(
    curve: IntegratedLikelihood, joint: Integral, prior: Integral, reader: ModelReader
) -> tuple[SignedRoots, Array, Array]:
    """Return the statistic, the observed data set, and the part of its axis that is to be calibrated."""
    deep, interval = layout.stretch_within(curve, _DEPTH), layout.stretch_within(curve, INTERVAL_DEPTH)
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

    density, observed = read_density_of_any_data(reader)
    own, size = joint.levels.quantity, joint.starts.shape[1]
    quantity = Smooth(lambda u: own.value(u[:, :size]), lambda u: padded(own.gradient(u[:, :size]), u))
    integral = Integral(density, replace(joint.levels, quantity=quantity), joint.columns, joint.starts)
    return SignedRoots(integral, (t, logs), axis, (ends[0], ends[1]), step), observed, span.clip(*ends)


def _place(null: NullModel, nodes: Array, joint: Integral, rng: Generator) -> None:
    """Find the mode at each node, and draw the other parameters there."""
    t = joint.levels.scale(null.statistic.axis.inverse(nodes))
    known = np.isfinite(joint.rough(t))
    null.nodes, null.starts = nodes[known], [(joint.modes[x][0].u, joint.modes[x][0].root) for x in t[known]]
    null.nuisance = [u[None] for u, _ in null.starts]
    if len(joint.columns):
        sampler = ImportanceSampler(joint, rng, _IMPORTANCE_DRAWS, adapt=True)
        null.nuisance = [sampler.conditional_draws(x, _NUISANCE_DRAWS, rng) for x in t[known]]


def _pilot(null: NullModel, node: int, rng: Generator) -> Array:
    try:
        return null.datasets(min(node, len(null.nodes) - 1), _PILOT, rng)
    except ValueError as error:
        raise ValueError(
            f"calibrate=True simulates data, and that failed: {error.__cause__ or error}. A CustomDist needs "
            "random= or dist= for it."
        ) from error


def _checkpoint(options: Options, model: dict[str, Any]) -> Checkpoint:
    return Checkpoint(Path(options.checkpoint or ""), {"sampler": "Calibration"}, model, FORMAT, CLASSES)


def _simulate(null: Any, each: int, options: Options, entropy: int) -> tuple[Run, NullSimulation]:
    with Workers(options.cores or 1, options.executor, __name__) as workers, one_blas_thread():
        run = Run(null, options, workers, Progress("Calibrating", options.progressbar), each)
        run.state.entropy = entropy
        if options.checkpoint is not None:
            fingerprint = {"the data": null.observed, "the curve": null.nodes}
            fingerprint["the likelihood"] = null.observed_roots(null.nodes)
            resume(run, _checkpoint(options, fingerprint))
        simulation = run.state.phases.setdefault("calibration", NullSimulation.begin(len(null.nodes)))
        simulation.each, run.state.pending, run.batch_sizes = each, [], simulation.batch_sizes
        with run.progress:
            run.drive("calibration", simulation)
            run.show_end()
    return run, simulation
