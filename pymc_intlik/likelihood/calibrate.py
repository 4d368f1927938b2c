"""Neyman's construction for a model that has a density: simulates the law of the likelihood ratio along the curve.

At each value, the other parameters are drawn from their posterior given that value, and random effects afresh.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator

from .._utils.errors import held_back, warn
from .._utils.progress import Progress
from .._utils.random_streams import entropy_of, stream
from .._utils.scales import Scale
from .._utils.validation import Array
from .._utils.workers import Workers, one_blas_thread
from ..estimator.tail_shares import NullSample, at_each_value, smoothed
from ..integration.importance import ImportanceSampler
from ..integration.integral import Integral
from ..integration.signed_roots import SignedRoots
from ..model.density_reader import padded, read_density_of_any_data
from ..model.latent import random_effects
from ..model.reader import ModelReader
from ..problem.density import Density, Smooth
from ..problem.problem import Formula
from ..problem.quantity import Quantity
from ..results.calibration import Calibration
from ..results.curve import IntegratedLikelihood, table_of, with_calibration
from ..samplers.checkpoint_format import CLASSES, FORMAT
from ..samplers.engine.checkpoint import Checkpoint
from ..samplers.engine.driver import Run
from ..samplers.engine.options import Options
from ..samplers.null_simulation import NullSimulation
from ..samplers.setup import resume
from .potential_roles import Potentials, potential_roles

_DEPTH = 9.0  # log units down the curve, where even four normal values have a p-value under 0.001
# Values, and data sets at each. For continuous data these fix a p-value of 0.05 to between 0.0015 and 0.004.
_SMOOTH_PLAN = 25, 1000
# Counts make the p-value jump, so it is not smoothed. Each distinct data set is fitted once, which keeps them cheap.
_STEPPED_PLAN = 200, 10_000
_PILOT, _MOSTLY_TIED = (
    2000,
    0.25,
)  # data sets, and the share of distinct ones up to which they are taken as counts
_AT_A_BOUND = (
    6  # times the data sets of another value; the law there is unlike that beside it, and often wanted
)
_NUISANCE_DRAWS, _IMPORTANCE_DRAWS = 500, 2000  # at each value
_GRID_POINTS, _PRIOR_POINTS = 200, 60
_SOFTENING, _BESIDE_BOUND = (
    0.25,
    1e-5,
)  # of the interval's width: the axis's offset, and the nearest value to a bound
_FURTHEST = 1000.0  # standard errors, out to which a simulated data set's peak is sought
_FEWEST_AT_A_VALUE = 20
_NOTICEABLE_FAILURES, _TOO_MANY_FAILURES = (
    0.005,
    0.1,
)  # shares of the data sets; each raises p-values by as much


def data_simulator(reader: ModelReader, quantity: Quantity, potentials: Potentials) -> Formula:
    """Return what simulates the observed variables, or refuse a model that cannot be calibrated."""
    model = reader.model
    if unsimulable := [name for name, role in potential_roles(reader, potentials).items() if role != "prior"]:
        raise ValueError(
            f"calibrate=True simulates data, which cannot be done for the Potentials {unsimulable}. If they are part "
            'of the prior, say so with potentials="prior"; otherwise write them as observed variables.'
        )
    if not model.observed_RVs or reader.uses_observed(quantity.needs):
        raise ValueError(
            f"calibrate=True needs observed variables, on which {quantity.name!r} does not depend."
        )
    if shared := reader.data_on_both_sides():
        warn(
            f"{shared} hold both observations and predictors. Calibration keeps the predictors fixed, which is wrong "
            "if they are lagged observations: use pm.AR for those, or else give the predictors their own pm.Data."
        )
    # An effect that the quantity is made from, or that a constraint ties, cannot be drawn forward.
    tied = reader.lineage([*quantity.needs, *reader.constrained(), *(term.name for term in model.potentials)])
    redrawn = set(random_effects(reader)) - tied
    return reader.predictive([rv for rv in reader.free if rv.name not in redrawn])


@dataclass
class NullModel:
    """Simulates data sets at each node and finds their signed roots. This is what is sent to the workers."""

    simulate: Formula
    to_values: Callable[[Array], Any]
    statistic: SignedRoots
    observed: Array
    nodes: Array = field(default_factory=lambda: np.empty(0))  # on the statistic's axis
    starts: list[tuple[Array, Array]] = field(
        default_factory=list
    )  # the observed data's mode at each, and its root
    nuisance: list[Array] = field(default_factory=list)

    def datasets(self, node: int, n: int, rng: Generator) -> Array:
        """Return `n` data sets, one to a row."""
        u = self.nuisance[node][rng.integers(len(self.nuisance[node]), size=n)]
        return np.hstack([x.reshape(n, -1) for x in self.simulate(self.to_values(u), rng)], dtype=float)

    def sample(self, node: int, n: int, rng: Generator) -> NullSample:
        """Return the roots of `n` data sets. The observed one is fitted among them, so that its copies tie with it."""
        data = np.vstack([self.observed, self.datasets(node, n, rng)])
        _, first, place = np.unique(
            data.view(f"V{data[0].nbytes}").ravel(), return_index=True, return_inverse=True
        )
        roots = self.roots(np.full(len(first), node), np.full(len(first), self.nodes[node]), data[first])
        return NullSample(roots, np.bincount(place[1:], minlength=len(first)), float(roots[place[0]]))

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
    if np.isnan(curve.mle) or len(_pieces(curve, _DEPTH)) > 1:
        raise ValueError(
            f"The curve of {curve.name!r} has no peak or several, so it cannot be calibrated. Leave out "
            "calibrate=True, or restrict the prior to one peak."
        )
    rng, (joint, prior) = stream(entropy, 6), integrals
    with np.errstate(all="ignore"):
        statistic, observed, span = _statistic(curve, joint, prior, reader)
        null = NullModel(simulate, density.to_values, statistic, observed)
        _place(null, np.array(span), joint, rng)
        stepped = (
            max(len(np.unique(_pilot(null, node, rng), axis=0)) for node in (0, 1)) <= _MOSTLY_TIED * _PILOT
        )
        count, each = _STEPPED_PLAN if stepped else _SMOOTH_PLAN
        nodes = (
            np.linspace(span[0], span[1], count) if stepped else _smooth_nodes(span, statistic.ends, count)
        )
        count = len(nodes)
        if (budget := options.max_simulations or np.inf) < count * _FEWEST_AT_A_VALUE:
            raise ValueError(
                f"Calibration needs max_simulations of at least {count * _FEWEST_AT_A_VALUE}. Raise it."
            )
        _place(null, nodes, joint, rng)
    run, samples = _simulate(null, int(min(each, budget / count)), options, entropy)
    if samples is None:
        warn(
            f"The curve is not calibrated, because {run.stop_detail} too soon. Its intervals and p-values use χ²."
        )
        return curve
    _report(run, samples)
    curve.attrs |= {
        "calibration": "simulated",
        "n_simulations": run.tally.simulations,
        "stop_reason": run.stop_reason,
    }
    return with_calibration(curve, _tabulate(null, samples, stepped, curve))


def _pieces(curve: IntegratedLikelihood, depth: float) -> list[tuple[float, float]]:
    """Return the pieces within `depth` of the peak, with an open end at the end of the trusted range."""
    with held_back():
        pieces = curve.regions(support=np.exp(-depth))
    return [
        (np.fmax(low, curve.trusted_range[0]), np.fmin(high, curve.trusted_range[1])) for low, high in pieces
    ]


def _statistic(
    curve: IntegratedLikelihood, joint: Integral, prior: Integral, reader: ModelReader
) -> tuple[SignedRoots, Array, tuple[float, float]]:
    """Return the statistic, the observed data set, and the part of its axis that is to be calibrated."""
    interval = np.array(_pieces(curve, 2.0))[[0, -1], [0, 1]]
    (low, high), width = curve.bounds, np.ptp(interval)
    axis = Scale(curve.mle, width, low - _SOFTENING * width, high + _SOFTENING * width)
    step, inner = (
        float(np.ptp(axis(interval))) / 4,
        np.array([low, high]) + _BESIDE_BOUND * width * np.array([1, -1]),
    )
    ends = axis(inner.clip(curve.mle - _FURTHEST * width, curve.mle + _FURTHEST * width))
    known = table_of(curve).grid[table_of(curve).resolved][[0, -1]]  # short of any edge of the likelihood
    span = axis(np.clip(_pieces(curve, _DEPTH)[0], *known).clip(*inner))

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
    return SignedRoots(integral, (t, logs), axis, (ends[0], ends[1]), step), observed, tuple(span.clip(*ends))


def _smooth_nodes(span: tuple[float, float], ends: tuple[float, float], count: int) -> Array:
    """Crowd the nodes toward a bound, beside which the law of the ratio changes fastest, and repeat the one on it."""
    touches = np.equal(span, ends)
    angles = np.linspace(0 if touches[0] else np.pi / 2, np.pi if touches[1] else np.pi / 2, count)
    places = -np.cos(angles) if touches.any() else np.arange(count)
    nodes = np.interp(places, places[[0, -1]], span)
    return np.pad(nodes, _AT_A_BOUND * touches.astype(int) - touches, "edge")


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


def _simulate(null: Any, each: int, options: Options, entropy: int) -> tuple[Run, list[NullSample] | None]:
    with Workers(options.cores or 1, options.executor, __name__) as workers, one_blas_thread():
        run = Run(null, options, workers, Progress("Calibrating", options.progressbar), each)
        run.state.entropy = entropy
        if options.checkpoint is not None:
            nodes = np.arange(len(null.nodes))
            fingerprint = {
                "the exact terms": null.roots(nodes, null.nodes, null.observed),
                "the curve": null.nodes,
            }
            fingerprint["the data"] = null.observed
            resume(run, _checkpoint(options, fingerprint))
        simulation = run.state.phases.setdefault("calibration", NullSimulation.begin(len(null.nodes)))
        simulation.each, run.state.pending, run.batch_sizes = each, [], simulation.batch_sizes
        with run.progress:
            run.drive("calibration", simulation)
            run.show_end("done")
    return run, simulation.samples() if min(simulation.sizes()) >= _FEWEST_AT_A_VALUE else None


def _report(run: Run, samples: list[NullSample]) -> None:
    failed = max(sample.counts[np.isnan(sample.roots)].sum() / sample.counts.sum() for sample in samples)
    if failed > _TOO_MANY_FAILURES or any(np.isnan(sample.observed) for sample in samples):
        raise ValueError(
            f"The curve cannot be calibrated: at some values {failed:.0%} of the simulated data sets give the other "
            "parameters no smooth peak. Give those proper priors, or leave out calibrate=True."
        )
    if failed > _NOTICEABLE_FAILURES:
        warn(
            f"Up to {failed:.1%} of the simulated data sets could not be fitted. They count as extreme, so p-values "
            "may be too large by as much. Proper priors for the other parameters may help."
        )
    if run.stopped:
        warn(f"Calibration stopped early because {run.stop_detail}, so its error is larger. Allow more time.")


def _tabulate(
    null: NullModel, samples: list[NullSample], stepped: bool, curve: IntegratedLikelihood
) -> Calibration:
    axis, x = null.statistic.axis, null.nodes
    if stepped:
        shares, sizes = at_each_value(samples)
    else:
        between = np.interp(np.linspace(0, len(x) - 1, _GRID_POINTS), np.arange(len(x)), x)
        x = np.union1d(between, axis(np.array(curve.mle)).clip(x[0], x[-1]))
        nearest = np.abs(x[:, None] - null.nodes).argmin(axis=1)
        shares, sizes = smoothed(samples, null.nodes, x, null.roots(nearest, x, null.observed))
    grid, table = axis.inverse(x), table_of(curve)
    for end in (0, -1):  # the value beside a bound stands for it
        if x[end] == null.statistic.ends[end] and table.grid[end] == curve.bounds[end]:
            grid[end] = curve.bounds[end]
    for end in (0, -1):  # beyond an edge the data are impossible
        if not table.resolved[end]:
            grid, sizes = np.append(grid, table.grid[end]), np.append(sizes, sizes.max())
            shares = np.column_stack([shares, [0, end == 0, end != 0]])
    grid, distinct = np.unique(grid, return_index=True)
    return Calibration(grid, shares[:, distinct], sizes[distinct])
