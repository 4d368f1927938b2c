"""True parameters, data sets simulated from them, and one table of simulations that serves them all.

The table is an importance sample from the prior, kept where it is near any of the data sets. The part near one is
then an ABC sample for that data set, exactly as its own run would have given.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._utils.numerics import effective_size, normalise, resample
from .._utils.random_streams import borrow_global_generators
from .._utils.validation import SimulationError
from .._utils.versions import group
from ..abc.batches import Metric, Particles
from ..abc.call import SamplingCall
from ..abc.smc import SMC, stage_size
from ..model.prior_reader import NoDrawsError
from ..model.reader import ModelReader
from ..problem.prior import Values, take
from ..problem.problem import Problem

_ATTEMPTS = 20  # per data set; a simulator that fails more often is being run at the wrong truth
_GROWTH, _MOST_NUMBERS = 5, 20_000_000  # of the candidates for true values, until enough have weight; 160 MB

_MAX_SUMMARIES = 20  # beyond which neighbourhoods of different data sets hardly ever overlap
_MAX_NUMBERS = 20_000_000  # in the table, 160 MB
_FIRST_SIZE = 20  # times one data set's draws: a guess, from which the table grows
_LEFT_OUT = 0.1  # of the data sets: the last few are cheaper to fit on their own
_TABLE_GROWTH = (1.2, 10)  # of the table in one step: less is not worth a round, and more is a guess


def _true_values(reader: ModelReader, truth: Any, n: int, rng: np.random.Generator) -> Values:
    """Draw `n` sets of true parameters: from a trace, from the prior, or given fixed values."""
    names = reader.names
    if isinstance(truth, list | tuple) and truth:
        parts = [_true_values(reader, one, n, rng) for one in truth]
        rows = np.arange(n)
        return {name: np.array([part[name] for part in parts])[rows % len(parts), rows] for name in names}
    if (posterior := group(truth, "posterior")) is not None:
        arrays = {name: posterior[name].transpose("chain", "draw", ...).values for name in names}
        size = posterior.sizes["chain"] * posterior.sizes["draw"]
        rows = rng.choice(size, n, replace=n > size)
        return {name: x.reshape(size, *x.shape[2:])[rows] for name, x in arrays.items()}
    if truth is not None and not (isinstance(truth, Mapping) and set(truth) <= set(names)):
        raise ValueError(f"truth must be a trace, or a mapping from some of {names} to values: {truth!r}.")
    try:
        problem = Problem(reader.prior(), [], [], [reader.formula(reader.model.potentials)])
    except NoDrawsError as error:
        if truth is None or set(truth) != set(names):
            raise ValueError(
                f"truth must be a trace, or give values for all of {names}, because {error}"
            ) from error
        typed = {rv.name: np.asarray(truth[rv.name], rv.dtype) for rv in reader.free}
        return {name: np.broadcast_to(x, (n, *reader.shapes[name])) for name, x in typed.items()}
    fixed, many = dict(truth or {}), 2 * n
    while True:
        values, log_weights = _given(problem, fixed, many, rng)
        usable = np.isfinite(log_weights).any()
        if usable and effective_size(weights := normalise(log_weights)) >= n:
            return take(values, rng.permutation(resample(rng, weights, n)))
        if (many := _GROWTH * many) * problem.prior.size > _MOST_NUMBERS:
            raise ValueError(
                f"Too few draws of the prior obey the model's constraints and could have given the values in "
                f"truth, {list(fixed)}. Give valid values, for their ancestors too, or pass a trace as truth."
            )


def _given(
    problem: Problem, fixed: dict[str, Any], n: int, rng: np.random.Generator
) -> tuple[Values, np.ndarray]:
    """Draw forward around the fixed values, with the log weights that condition their ancestors on them."""
    values, log_weights = Values(), np.zeros(n)
    for var in problem.prior.variables:
        if var.name not in fixed:
            values[var.name] = var.draw(rng, n, values)
            continue
        values[var.name] = np.broadcast_to(
            np.asarray(fixed[var.name], var.example.dtype), (n, *var.example.shape)
        )
        if drawn := sorted(set(var.parents) - fixed.keys()):
            if var.log_density is None:
                raise ValueError(
                    f"{drawn} cannot be drawn given {var.name!r}, which has no density. Fix them too."
                )
            log_weights += var.block_densities(values[var.name], None, values).sum(axis=1)
    log_weights += problem.log_exact(values)
    return values, np.where(problem.prior.allowed(values) & np.isfinite(log_weights), log_weights, -np.inf)


def simulate_datasets(
    reader: ModelReader, truth: Any, n: int, on_error: str, rng: np.random.Generator
) -> tuple[Values, list[dict[str, np.ndarray]]]:
    """Return `n` sets of true parameters, and the observed variables simulated from each.

    A failed simulation is drawn again, because the fits too are conditioned on success.
    """
    model = reader.model
    if not model.observed_RVs:
        raise ValueError("The model has no observed variable to simulate. Add the data with observed=.")
    draw, truths, datasets = reader.predictive(), [], []
    for _ in range(_ATTEMPTS):
        values = _true_values(reader, truth, n, rng)
        for i in range(n):
            one = take(values, np.array([i]))
            try:
                with borrow_global_generators(rng):
                    data = draw(one, rng)
            except Exception as error:
                if on_error == "reject":
                    continue
                raise SimulationError(
                    f"Simulating a data set raised {error!r} at { ({k: x[0] for k, x in one.items()}) }. Mend the "
                    'simulator, or pass on_error="reject" to leave such parameters out.'
                ) from error
            if all(np.isfinite(x).all() for x in data):
                truths.append(one)
                datasets.append({rv.name: x[0] for rv, x in zip(model.observed_RVs, data, strict=True)})
            if len(datasets) == n:
                return {name: np.concatenate([t[name] for t in truths]) for name in one}, datasets
    raise RuntimeError(f"Only {len(datasets)} of {_ATTEMPTS * n} data sets could be simulated. Change truth.")


@dataclass
class NearestDataset:
    """The distance to the nearest of several data sets, in the place of a learned distance."""

    tree: KDTree
    scale: np.ndarray
    norm: int

    def offset(self, observed: np.ndarray) -> np.ndarray:
        """Return what is taken from the summaries before they are measured."""
        return observed

    def measure(self, residuals: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the rows within `tolerance` of some data set, their distances, and their residuals."""
        points = (residuals / self.scale).clip(-1e100, 1e100)
        distance, _ = self.tree.query(points, p=self.norm, distance_upper_bound=tolerance * (1 + 1e-9) + 1e-9)
        rows = np.flatnonzero(np.isfinite(distance))
        return rows, distance[rows], residuals[rows]


def can_share(problem: Problem, tolerance: object) -> bool:
    """Tell whether the distance is a plain norm that does not depend on which data set is observed."""
    kernels = [simulator.kernel for simulator in problem.simulators]
    plain = kernels == ["laplace"] or all(kernel == "gaussian" for kernel in kernels)
    return plain and tolerance not in (None, "auto") and problem.observed.size <= _MAX_SUMMARIES


def shared_samples(call: SamplingCall, summaries: np.ndarray, draws: int) -> Iterator[tuple[int, Particles]]:
    """Yield the number and the ABC sample of each data set for which the table has enough draws."""
    run, problem, tolerance = call.run, call.run.problem, call.wanted
    assert tolerance is not None
    scale = problem.epsilon
    gaps, norm = summaries - problem.observed, 1 if problem.simulators[0].kernel == "laplace" else 2
    metric = Metric(learned=NearestDataset(KDTree(gaps / scale), scale, norm))
    sampler = SMC(_FIRST_SIZE * draws, stage_size(_MAX_NUMBERS, problem.prior.size), tolerance, metric)
    most = _MAX_NUMBERS // (problem.prior.size + len(scale) + 3)
    while True:
        table = run.drive("table", sampler).population()
        if table is None or table.power < 1 or table.tolerance > tolerance:
            return
        particles = table.particles
        tree = KDTree(particles.residuals / scale, balanced_tree=False)
        balls = tree.query_ball_point(gaps / scale, tolerance * (1 + 1e-9) + 1e-9, p=norm, return_sorted=True)
        near = [np.array(ball, dtype=int) for ball in balls]
        sizes = np.array([effective_size(particles[rows].weights()) for rows in near])
        growth = min(draws / max(np.quantile(sizes, _LEFT_OUT), 1), _TABLE_GROWTH[1], most / len(particles))
        if growth < _TABLE_GROWTH[0] or run.stopped:
            break
        sampler.draws = int(table.size * growth)
    for i in np.flatnonzero(sizes >= draws / 2):
        sample = particles[near[i][: int(np.ceil(len(near[i]) * min(1, draws / sizes[i])))]]
        sample.residuals = sample.residuals - gaps[i]
        yield int(i), sample
