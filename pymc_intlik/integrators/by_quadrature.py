"""A curve from the model's density: the integral over the nuisance parameters, at chosen values of the quantity."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.random import Generator

from .._utils.random_streams import stream
from .._utils.validation import Array, OutOfTimeError
from .._utils.versions import Trace
from ..estimator.samples import read_bounds
from ..estimator.table import INTERVAL_DEPTH, Estimate, runs
from ..findings import report
from ..marginal.by_density import MOST_COORDINATES, DensityOfQuantity, highest
from ..model.density_reader import read_terms
from ..problem.density import Stopwatch, UnreadableError
from ..problem.prior import Values
from ..quadrature.climbing import climb, first_roots
from ..quadrature.importance import ImportanceSampler
from ..quadrature.integral import MOST_MODES, SAME_MODE, Integral, Summit, UnsuitableError
from ..quadrature.level_sets import LevelSets
from ..quadrature.nodes import NO_REACH, ROUGH_ACCURACY, Explorer, Nodes, Reach, has_a_step
from ..quadrature.posterior import posterior_draws
from ..quadrature.tabulate import tabulate_nodes
from ..results.base import noted
from ..results.curve import IntegratedLikelihood, within_bounds
from ..simulation.trace import trace_of
from ..thresholds import MANY_UNSEEN_MODES, RULED_OUT
from ..vectorize.program import rechecking
from .interface import DEFAULT_DRAWS, Fit, Integrals, Request, Target
from .tilting import depth_reached

_MOST_WAYS = 3  # of holding the quantity fixed, that are tried in turn
USUAL_DEPTH, SPARE_DEPTH = 10.0, 0.5  # log units: a node costs the same at any depth, so the curve goes far
GREAT_DEPTH = 25.0  # log units, or p = 10⁻¹², to which a model with few coordinates is followed if it can be
# Quantiles of the starts' values, where the search for the curve begins.
_SCANNED = np.linspace(0.03, 0.97, 9)
_FEW_COORDINATES = 15  # with more, only three are tried, as a climb that fails is costly
_ACCURACY = 5e-4  # of the interpolation near the peak, in log units
_ERROR_GOAL = 0.006  # standard error at the interval's ends, for the default number of draws
_TRIAL_DRAWS, _FEWEST_AT_A_NODE, _MOST_DRAWS = 4000, 500, 30_000  # at a node
_PEAK_DRAWS, _HOPELESS = 1000, 0.02  # of a first try, and the effective share that ends all tries
_UNADAPTED_DRAWS = 2000  # that cost as much as adapting would
_PREVIEW = 16  # times fewer draws, that make a curve to fall back on if the work is stopped
# To take a larger one out of the joint density would leave rounding errors over 10⁻⁵.
_LARGEST_LOG_PRIOR = 1e11
_SAME_PEAK = 0.05  # of the interval's width, between two climbs that have found one peak
_SEARCH_STARTS = 16  # at each of three values of the quantity, from which other modes are looked for
_ELSEWHERE = 3.0  # sds from the mode, beyond which a high climb that finds no peak matters
_NO_PEAK = "the density of the other parameters has no smooth peak"


def by_quadrature(target: Target, request: Request) -> Fit:
    """Return the curve from the target's density."""
    if (model := target.density) is None:
        raise UnsuitableError("a surface needs draws")
    curve, (joint, prior) = curve_by_importance(
        model,
        request.depth,
        request.bounds,
        effort_of(request),
        stream(target.entropy, 4),
        request.deadline,
        request.reach,
    )
    with_data = partial(
        read_terms, request.reader, None, [rv.name for rv in request.reader.model.observed_RVs]
    )
    integrals = Integrals(
        joint, prior, partial(_conditional_draws, joint), model.density.to_values, with_data
    )
    return Fit(curve, partial(_trace, target, request, joint), integrals=integrals)


def effort_of(request: Request) -> float:
    """Return the multiple of the usual draws that was asked for."""
    return request.draws * request.chains / DEFAULT_DRAWS


def _conditional_draws(joint: Integral, t: Array, n: int, rng: Generator) -> list[Array]:
    if not len(joint.columns):
        return [joint.modes[x][0].u[None] for x in t]
    sampler = ImportanceSampler(joint, rng, 4 * n, adapt=True)
    return [sampler.conditional_draws(x, n, rng) for x in t]


def _trace(target: Target, request: Request, joint: Integral) -> Trace:
    """Draw the posterior around the modes that the curve has found; or by NUTS, if the weights are too uneven."""
    assert target.density is not None
    with np.errstate(all="ignore"):
        points = posterior_draws(joint, request.draws * request.chains, stream(target.entropy, 7))
    if points is None:
        return target.trace()
    return resampled_trace(request, points, target.density.density.to_values(points), "importance")


def resampled_trace(request: Request, points: Array, values: Values, sampler: str) -> Trace:
    """Return the `values` as a trace, which marks the draws whose `points` are copies."""
    shape = request.chains, request.draws
    repeated = ~np.isin(np.arange(len(points)), np.unique(points, axis=0, return_index=True)[1])
    stats, attrs = {"repeated": repeated.reshape(shape)}, {"sampler": sampler, "stop_reason": "complete"}
    return trace_of(request.reader.drawable_prior(), values, shape, request.reader.labels, stats, attrs)


def curve_by_importance(
    model: DensityOfQuantity,
    depth: float,
    bounds: Any,
    effort: float,
    rng: Generator,
    deadline: float = np.inf,
    reach: Reach = NO_REACH,
    make_ratio: Callable[..., "Ratio"] | None = None,
) -> tuple[IntegratedLikelihood, tuple[Integral, Integral]]:
    """Return the curve down to `depth` at least, with its joint and prior integrals, or raise `UnsuitableError`.

    `effort` multiplies the draws, and the `deadline` is a time of `time.monotonic`.
    """
    density = model.density
    if density.discrete.any():
        raise UnsuitableError(f"{str(density.names[density.discrete][0])!r} is discrete")
    if len(density.names) > MOST_COORDINATES:
        raise UnsuitableError(f"the model has more than {MOST_COORDINATES} parameters")
    failure = UnsuitableError(f"{model.name!r} is not a smooth, monotone function of any one parameter")
    watch = Stopwatch(deadline)
    timed = replace(density, joint=watch.watching(density.joint), prior=watch.watching(density.prior))
    for way in model.ways[:_MOST_WAYS]:
        try:
            with np.errstate(all="ignore"):
                joint, prior = model.joint(way), model.prior(way)
                # These copies share their modes with the integrals that are returned, which have no deadline.
                integrals = replace(joint, density=timed.joint), replace(prior, density=timed.prior)
                ratio = (make_ratio or Ratio)(model, way, *integrals, watch, depth, reach)
                return ratio.curve(bounds, effort, rng), (joint, prior)
        except UnsuitableError as error:
            if (failure := error).hopeless:
                break
        except UnreadableError as error:
            raise UnsuitableError("the log density has no gradient that can be computed") from error
    raise failure


@dataclass
class Draft:
    """Nodes that would make a curve, and the sampler of their joint integral."""

    nodes: Nodes
    sampler: ImportanceSampler


@dataclass
class Ratio:
    """The likelihood as the joint integral over the prior's."""

    model: DensityOfQuantity
    way: LevelSets
    joint: Integral
    prior: Integral
    watch: Stopwatch
    depth: float
    reach: Reach
    unseen: float = 0.0  # the chance that one more start would lead to a new mode
    draft: Draft | None = None  # the best so far

    def curve(self, bounds: Any, effort: float, rng: Generator) -> IntegratedLikelihood:
        """Return the curve, or the best draft of it if the work is stopped."""
        self.watch.has_curve, stop_reason = False, "complete"
        try:
            self._integrate(effort, rng)
        except KeyboardInterrupt:
            if self.draft is None:
                raise
            stop_reason = "interrupted"
        except OutOfTimeError:
            stop_reason = "max_seconds"
        if self.draft is None:
            raise out_of_time(self.model.name)
        return self._result(self.draft, bounds, stop_reason)

    def _integrate(self, effort: float, rng: Generator) -> None:
        """Find the curve by Laplace's approximation, then by sampling, and then follow it further down."""
        wanted = self.explorer.needed
        rough = self._explore_roughly(self.explorer.scan, INTERVAL_DEPTH)
        self._require_finite(rough)
        self._require_no_step(rough)
        self._try_at_peak(rough, rng)
        rough = self._explore_roughly(np.union1d(rough.t, self._other_peaks(rough)), wanted)
        if self._found_other_modes(landmarks(rough)):
            rough = self._explore_roughly(rough.t, wanted)
        self._recheck(rough)
        samplers = [_fitting_sampler(one, landmarks(rough), effort, rng) for one in (self.joint, self.prior)]
        t = _down_to(rough, wanted)
        for draws in _previews(samplers[0].draws):
            fewer = [sampler.with_fewer(draws) for sampler in samplers]
            self._keep(Nodes(t, *ratio_at(fewer, t), wanted, rough.steps), fewer[0])
        for nodes in self.explorer.passes(partial(ratio_at, samplers), t, wanted, _ACCURACY):
            if not self._keep(nodes, samplers[0]):
                self.draft = None  # more draws have shown that the earlier ones were not to be trusted
        if self.draft is None:
            raise failure_of(samplers)
        is_cheap = len(self.joint.columns) <= _FEW_COORDINATES
        depth = max(wanted, GREAT_DEPTH) if is_cheap else wanted
        self.reach = self.reach if is_cheap or self.reach.is_required else NO_REACH
        self._deepen(nodes, np.union1d(nodes.t, _down_to(rough, depth)), samplers, depth, _ACCURACY)

    def _deepen(
        self, nodes: Nodes, t: Array, samplers: list[ImportanceSampler], depth: float, accuracy: float
    ) -> None:
        """Go on from `t` to a greater depth and the reach. A failure costs nothing, unless the curve comes up again."""
        if depth <= nodes.depth and not self.reach.values:
            return
        scale, passes = self.way.scale, [nodes]
        reach = replace(self.reach, values=tuple(scale(np.clip(self.reach.values, scale.low, scale.high))))
        with suppress(UnsuitableError):
            passes.extend(self.explorer.passes(partial(ratio_at, samplers), t, depth, accuracy, reach))
            self._recheck(passes[-1])
            if self._keep(passes[-1], samplers[0]):
                return
        cut = np.nanmax(nodes.values) - self.depth
        if len(runs(passes[-1].values > cut)) > len(runs(nodes.values > cut)):
            raise UnsuitableError("the curve has another peak, which could not be followed")

    def _keep(self, nodes: Nodes, sampler: ImportanceSampler) -> bool:
        """Keep the curve through these nodes, and say so, unless it is lost above the depth."""
        if not nodes.stretches() or nodes.lost_at > -self.depth:
            return False
        self.draft, self.watch.has_curve = Draft(nodes, sampler), True
        return True

    @cached_property
    def explorer(self) -> Explorer:
        """Its first nodes are spread as the starts are."""
        scanned = _SCANNED if len(self.joint.columns) <= _FEW_COORDINATES else _SCANNED[2:7:2]
        needed = max(self.depth, USUAL_DEPTH) + SPARE_DEPTH
        scan = self.model.spread_values(scanned)
        return Explorer(self._section, self._in_reach, scan, self.way.scale.bounded, needed)

    def _in_reach(self, t: Array) -> Array:
        logs = self.prior.rough(t)
        return ~np.isfinite(logs) | (np.abs(logs) < _LARGEST_LOG_PRIOR)

    def _section(self, nodes: Array, t: Array) -> Array:
        if not t.size:
            return t
        base = np.repeat([self.joint.modes[node][0].u for node in nodes], t.shape[1], axis=0)
        u = self.way.solve(base, t.ravel())[0]
        logs, solved = np.full(len(u), np.nan), np.isfinite(u).all(axis=1)
        prior = self.prior.density.value(u[solved])
        logs[solved] = np.where(
            np.abs(prior) < _LARGEST_LOG_PRIOR, self.joint.density.value(u[solved]) - prior, np.nan
        )
        return logs.reshape(t.shape)

    def _explore_roughly(self, t: Array, depth: float) -> Nodes:
        def laplace(t: Array) -> tuple[Array, Array]:
            return _divided(self.joint.rough(t), self.prior.rough(t)), np.zeros((len(t), 1))

        return self.explorer.explore(laplace, t, depth, ROUGH_ACCURACY)

    def _require_finite(self, rough: Nodes) -> None:
        peak = rough.t[np.nanargmax(rough.values)] if rough.high.any() else np.nan
        for integral in (self.prior, self.joint):
            top = integral.modes[peak][0] if peak in integral.modes else highest(integral)
            self.model.require_finite(integral, top, of_prior=integral is self.prior)
        if not rough.high.any():
            raise UnsuitableError(_NO_PEAK)

    def _require_no_step(self, rough: Nodes) -> None:
        """Give way if the density jumps along another parameter, as no climb could find the modes beyond a step."""
        mode, columns = self.joint.modes[landmarks(rough)[0]][0], self.joint.columns
        moves = np.diag(np.linalg.norm(mode.root, axis=1))

        def section(rows: Array, distances: Array) -> Array:
            x = mode.u[columns] + distances[..., None] * moves[rows, None]
            logs = self.joint.log_integrand(mode.u, x.reshape(-1, len(columns)), np.array(mode.t))
            return logs.reshape(distances.shape)

        if has_a_step(section, len(columns)):
            raise UnsuitableError("the density has a step along one of the other parameters")

    def _try_at_peak(self, rough: Nodes, rng: Generator) -> None:
        """Fail early, as most large models will."""
        sampler = ImportanceSampler(self.joint, rng, _PEAK_DRAWS, adapt=True)
        if np.isnan(sampler(landmarks(rough)[:1])[0]).any():
            raise failure_of([sampler])

    def _other_peaks(self, rough: Nodes) -> Array:
        """Return the values at the posterior's modes, but for those in the part of the curve that has been found."""
        density, joint = self.model.density, self.joint.density
        roots = first_roots(density.starts, np.arange(len(density.names)), len(density.starts))
        found = climb(lambda u, _: joint.value(u), lambda u, _: joint.gradient(u), density.starts, roots)
        u = found.x[found.peaked]
        gaps = np.linalg.solve(found.root[found.peaked], (u - u[:, None]).mT)
        self.unseen = np.sum(np.sum(np.linalg.norm(gaps, axis=1) < SAME_MODE, axis=1) == 1) / len(
            density.starts
        )
        t = self.way.scale(density.quantity.value(u))
        rows = np.flatnonzero(np.isfinite(t) & (np.interp(t, rough.t, rough.high, left=0, right=0) == 0))
        rows = rows[np.argsort(t[rows])]
        rows = rows[np.diff(t[rows], prepend=-np.inf) > _SAME_PEAK * rough.width]
        if len(rows):
            self.joint.keep(self.joint.summits(u[rows], t[rows]))
            self.joint.spread_modes()
        return t[rows]

    def _found_other_modes(self, t: Array) -> bool:
        """Search from widely spread starts, and carry any new mode to every node."""
        found, starts = False, self.model.density.starts
        for integral in (self.joint, self.prior):
            if not len(integral.columns):
                continue
            groups = np.split(starts[: len(t) * _SEARCH_STARTS], len(t))
            new = [integral.search(t[[i]], group) for i, group in enumerate(groups)]
            if any(new):
                integral.spread_modes()
                found = True
            if any(_rivals_the_modes(integral, summit) for summit in integral.failures if summit.t in t):
                raise UnsuitableError("the density has a funnel or an edge beside its peak")
        return found

    def _recheck(self, nodes: Nodes) -> None:
        """Compare the batched density with PyTensor's own where the curve lies."""
        for integral in (self.joint, self.prior):
            u = np.array([integral.modes[t][0].u for t in nodes.t[nodes.high]])
            with rechecking() as differing:
                integral.density.value(u)
            if integral is self.joint and self._strays(u):
                raise UnsuitableError(f"{self.model.name!r} is not a smooth function of the parameters")
            if differing:
                raise UnsuitableError("its density could not be evaluated in batches")

    def _strays(self, u: Array) -> bool:
        """Tell whether the quantity depends there on a coordinate that it did not depend on at the starts."""
        return bool(np.delete(self.way.slopes(u)[1], self.way.uses, axis=1).any())

    def _result(self, draft: Draft, bounds: Any, stop_reason: str) -> IntegratedLikelihood:
        nodes, sampler, depth = draft.nodes, draft.sampler, self.depth
        self.watch.deadline = np.inf  # what remains is a few evaluations
        found = tabulate_nodes(nodes, self.way.scale, lambda t: self.prior.rough(t) == -np.inf, self._section)
        main = nodes.t[nodes.levels > -max(depth, USUAL_DEPTH)]
        used = [sampler.estimates[t] for t in main if t in sampler.estimates]
        effective = min((one.effective_share * sampler.draws for one in used), default=np.inf)
        name, modes = self.model.name, max(len(self.joint.important_modes(t)) for t in main)
        whole = IntegratedLikelihood(Estimate(found.table, found.bounds, effective, _TRIAL_DRAWS), name, {})
        if (curve := within_bounds(whole, bounds)) is None:
            raise ValueError(
                f"The curve of {name!r} lies outside its `bounds`, {read_bounds(bounds, name)}. Widen them."
            )
        reached, k = depth_reached(curve, depth)[0], max((one.k for one in used), default=0.0)
        curve = noted(curve, method="density", sampler="importance", stop_reason=stop_reason, rounds=1)
        curve = noted(curve, pareto_k=round(k, 2), modes=modes, depth=round(reached, 2))
        if stop_reason != "complete":
            remedy = "Raise max_seconds" if stop_reason == "max_seconds" else "Let it finish"
            report(
                "stopped_early",
                f"The work on the curve of {name!r} was stopped early ({stop_reason}), so it may be rougher and less "
                f"deep than usual; its band shows how rough. {remedy} for the full curve.",
            )
        elif reached < depth:
            reached = np.floor(10 * reached) / 10
            report(
                "shallow_curve",
                f"The curve of {name!r} is covered only {reached:.1f} of the {depth:g} log units asked for, because "
                "the curve levels off: the data do not rule out the values beyond."
                + (" Ask for no more depth than that." if reached else ""),
            )
        if modes == MOST_MODES or self.unseen > MANY_UNSEEN_MODES:
            report(
                "missed_mode",
                f"The posterior has so many modes that the search has probably missed some, and the curve of {name!r} "
                "may lack its highest peak. Narrow the priors, order the components of a mixture, or sample with "
                "pm.sample_smc and use integrated_likelihood.",
            )
        curve.regions()  # which reports an open interval
        return curve


def out_of_time(name: str) -> RuntimeError:
    """Return the error for a deadline that came before any curve."""
    return RuntimeError(
        f"max_seconds ran out before there was any curve of {name!r}, as the model's density is costly. "
        "Raise max_seconds."
    )


def _fitting_sampler(integral: Integral, t: Array, effort: float, rng: Generator) -> ImportanceSampler:
    """Choose whether to adapt and how many draws to take, from trials at the landmarks `t`."""
    for adapt in (False, True):
        values, noise = (sampler := ImportanceSampler(integral, rng, _TRIAL_DRAWS, adapt))(t)
        error = np.linalg.norm(noise - noise[0], axis=1).max()
        needed = _TRIAL_DRAWS * (error / _ERROR_GOAL) ** 2 if np.isfinite(values).all() else np.inf
        if adapt or (needed <= _UNADAPTED_DRAWS and not sampler.has_shoulders(t)):
            break
    if needed == np.inf:
        raise failure_of([sampler])
    # The limits bound only the cost: the error that is stated comes from the draws that are taken.
    draws = max(effort * np.clip(needed, _FEWEST_AT_A_NODE, _MOST_DRAWS), _FEWEST_AT_A_NODE)
    return ImportanceSampler(integral, rng, int(draws), adapt)


def _previews(draws: int) -> list[int]:
    """Return the rising numbers of draws for earlier curves, which together cost a small part of the last."""
    if draws < _PREVIEW / 2 * _FEWEST_AT_A_NODE:
        return []
    fewer = max(draws // _PREVIEW, _FEWEST_AT_A_NODE)
    return [*_previews(fewer), fewer]


def _rivals_the_modes(integral: Integral, summit: Summit) -> bool:
    modes = integral.modes.get(summit.t, [])
    if not modes or summit.height < modes[0].height - RULED_OUT:
        return False
    return min(integral.distance(mode, summit) for mode in modes) > _ELSEWHERE


def _down_to(nodes: Nodes, depth: float) -> Array:
    """Return the nodes above a depth, and their neighbours."""
    return nodes.t[np.convolve(nodes.levels > -depth, np.ones(3))[1:-1] > 0]


def landmarks(nodes: Nodes) -> Array:
    """Return the peak, and the outermost nodes of the 95% interval or just beyond it."""
    near = np.flatnonzero(nodes.levels > -2 * INTERVAL_DEPTH)
    return nodes.t[[np.nanargmax(nodes.values), near[0], near[-1]]]


def _divided(joint: Array, prior: Array) -> Array:
    return np.where((prior == -np.inf) | (joint == -np.inf), -np.inf, joint - prior)


def ratio_at(samplers: list[ImportanceSampler], t: Array) -> tuple[Array, Array]:
    """Return the log likelihood and its noise, from the samplers of the joint integral and of the prior's."""
    (joint, joint_noise), (prior, prior_noise) = (sampler(t) for sampler in samplers)
    return _divided(joint, prior), np.hstack([joint_noise, prior_noise])


def failure_of(samplers: list[ImportanceSampler]) -> UnsuitableError:
    """Return the reason why these samplers gave no curve."""
    failed = [one for sampler in samplers for one in sampler.estimates.values() if not one.trusted]
    if not failed:
        return UnsuitableError(_NO_PEAK)
    worst = min(failed, key=lambda one: one.effective_share)
    return UnsuitableError(
        f"the importance weights are too uneven (Pareto k {worst.k:.2f}, {worst.effective_share:.0%} effective)",
        hopeless=worst.effective_share < _HOPELESS and len(samplers[0].integral.columns) > _MOST_WAYS,
    )
