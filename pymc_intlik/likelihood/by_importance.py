"""A curve from the model's density: the integral over the nuisance parameters, at chosen values of the quantity."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from .._utils.errors import warn
from .._utils.validation import Array
from ..estimator.inputs import read_bounds
from ..estimator.table import INTERVAL_DEPTH, Estimate
from ..integration.importance import ImportanceSampler
from ..integration.integral import MOST_MODES, SAME_MODE, Integral, Summit, UnsuitableError
from ..integration.level_sets import LevelSets
from ..integration.newton import climb
from ..integration.nodes import Nodes, explore
from ..integration.tabulate import tabulate
from ..problem.density import UnreadableError
from ..results.curve import IntegratedLikelihood
from ..vectorize.program import rechecking
from .density_prior import MOST_COORDINATES, DensityOfQuantity, highest
from .tilting import depth_reached

_MOST_WAYS = 3  # of holding the quantity fixed, that are tried in turn
_USUAL_DEPTH, _SPARE_DEPTH = 10.0, 0.5  # log units: a node costs the same at any depth, so the curve goes far
_SCANNED = np.linspace(
    0.03, 0.97, 9
)  # quantiles of the starts' values, where the search for the curve begins
_FEW_COORDINATES = 15  # with more, only three are tried, as a climb that fails is costly
_ROUGH_ACCURACY, _ACCURACY = 0.05, 5e-4  # of the spline near the peak, in log units
_ERROR_GOAL = 0.006  # standard error at the interval's ends, for the default number of draws
_TRIAL_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 4000, 500, 30_000  # at a node
_PEAK_DRAWS, _HOPELESS = 1000, 0.02  # of a first try, and the effective share that ends all tries
_UNADAPTED_DRAWS = 2000  # that cost as much as adapting would
_SAME_PEAK = 0.05  # of the interval's width, between two climbs that have found one peak
_SEARCH_STARTS = 16  # at each of three values of the quantity, from which other modes are looked for
# A climb that finds no peak matters if it ends no lower than this below the mode, and this many sds from it.
_COMPARABLE, _ELSEWHERE = 3.0, 3.0
# Share of the starts that each reach a mode of their own, which estimates the chance of yet another (Good 1953).
_MANY_UNSEEN = 0.15
_NO_PEAK = "the density of the other parameters has no smooth peak"


def curve_by_importance(
    model: DensityOfQuantity,
    depth: float,
    bounds: Any,
    effort: float,
    rng: Generator,
    deadline: float = np.inf,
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
    for way in model.ways[:_MOST_WAYS]:
        try:
            with np.errstate(all="ignore"):
                integrals = model.joint(way), model.prior(way)
                return _Ratio(model, way, *integrals).curve(depth, bounds, effort, rng), integrals
        except UnsuitableError as error:
            if (failure := error).hopeless:
                break
        except UnreadableError as error:
            raise UnsuitableError("the log density has no gradient that can be computed") from error
    raise failure


@dataclass
class _Ratio:
    """The likelihood as the joint integral over the prior's."""

    model: DensityOfQuantity
    way: LevelSets
    joint: Integral
    prior: Integral
    unseen: float = 0.0  # the chance that one more start would lead to a new mode

    def curve(self, depth: float, bounds: Any, effort: float, rng: Generator) -> IntegratedLikelihood:
        wanted = max(depth, _USUAL_DEPTH) + _SPARE_DEPTH
        scanned = _SCANNED if len(self.joint.columns) <= _FEW_COORDINATES else _SCANNED[2:7:2]
        rough = self._explore_roughly(self.model.spread_values(scanned), INTERVAL_DEPTH)
        self._require_finite(rough)
        self._try_at_peak(rough, rng)
        rough = self._explore_roughly(np.union1d(rough.t, self._other_peaks(rough)), wanted)
        if self._found_other_modes(_landmarks(rough)):
            rough = self._explore_roughly(rough.t, wanted)
        samplers = self._samplers(_landmarks(rough), effort, rng)
        kept = np.convolve(rough.high, np.ones(3))[1:-1] > 0
        nodes = explore(
            lambda t: _ratio(samplers, t), rough.t[kept], wanted, _ACCURACY, self.way.scale.bounded
        )
        if not nodes.stretches():
            raise _failure(samplers)
        found = tabulate(nodes, self.way.scale, lambda t: self.prior.rough(t) == -np.inf)
        if found.lost_at > -depth:
            raise _failure(samplers)
        self._recheck(nodes)
        return self._result(found, nodes, samplers[0], depth, bounds)

    def _explore_roughly(self, t: Array, depth: float) -> Nodes:
        def laplace(t: Array) -> tuple[Array, Array]:
            return _divided(self.joint.rough(t), self.prior.rough(t)), np.zeros((len(t), 1))

        return explore(laplace, t, depth, _ROUGH_ACCURACY, self.way.scale.bounded)

    def _require_finite(self, rough: Nodes) -> None:
        peak = rough.t[np.nanargmax(rough.values)] if rough.high.any() else np.nan
        for integral in (self.prior, self.joint):
            top = integral.modes[peak][0] if peak in integral.modes else highest(integral)
            self.model.require_finite(integral, top, of_prior=integral is self.prior)
        if not rough.high.any():
            raise UnsuitableError(_NO_PEAK)

    def _try_at_peak(self, rough: Nodes, rng: Generator) -> None:
        """Fail early, as most large models will."""
        sampler = ImportanceSampler(self.joint, rng, _PEAK_DRAWS, adapt=True)
        if np.isnan(sampler(_landmarks(rough)[:1])[0]).any():
            raise _failure([sampler])

    def _other_peaks(self, rough: Nodes) -> Array:
        """Return the values at the posterior's modes, but for those in the part of the curve that has been found."""
        density = self.model.density
        found = climb(
            lambda u, _: density.joint.value(u), lambda u, _: density.joint.gradient(u), density.starts
        )
        u = found.x[found.peaked]
        gaps = np.linalg.solve(found.root[found.peaked], (u - u[:, None]).mT)
        self.unseen = np.sum(np.sum(np.linalg.norm(gaps, axis=1) < SAME_MODE, axis=1) == 1) / len(
            density.starts
        )
        t = self.way.scale(density.quantity.value(u))
        rows = np.flatnonzero(np.isfinite(t) & (np.interp(t, rough.t, rough.high, left=0, right=0) == 0))
        rows = rows[np.argsort(t[rows])]
        rows = rows[np.diff(t[rows], prepend=-np.inf) > _SAME_PEAK * np.ptp(rough.t[rough.high])]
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

    def _samplers(self, t: Array, effort: float, rng: Generator) -> list[ImportanceSampler]:
        """Choose for each integral whether to adapt and how many draws to take, from trials at the landmarks `t`."""
        samplers = []
        for integral in (self.joint, self.prior):
            for adapt in (False, True):
                values, noise = (sampler := ImportanceSampler(integral, rng, _TRIAL_DRAWS, adapt))(t)
                error = np.linalg.norm(noise - noise[0], axis=1).max()
                needed = _TRIAL_DRAWS * (error / _ERROR_GOAL) ** 2 if np.isfinite(values).all() else np.inf
                if needed <= _UNADAPTED_DRAWS:
                    break
            if needed == np.inf:
                raise _failure([sampler])
            draws = max(effort * np.clip(needed, _FEWEST_DRAWS, _MOST_DRAWS), _FEWEST_DRAWS)
            samplers.append(ImportanceSampler(integral, rng, int(draws), adapt))
        return samplers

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

    def _result(self, found: Any, nodes: Nodes, sampler: ImportanceSampler, depth: float, bounds: Any) -> Any:
        name, table = self.model.name, found.table
        given = read_bounds(bounds, name)
        limits = max(found.bounds[0], given[0]), min(found.bounds[1], given[1])
        if limits != found.bounds:
            if len(grid := np.unique(table.grid.clip(*limits))) < 2:
                raise ValueError(f"The curve of {name!r} lies outside its `bounds`, {given}. Widen them.")
            table = table.at(grid).normalised()
        used = [sampler.estimates[t] for t in nodes.t[nodes.high] if t in sampler.estimates]
        effective = min((one.effective_share * sampler.draws for one in used), default=np.inf)
        attrs = {"method": "density", "sampler": "importance", "stop_reason": "complete", "rounds": 1}
        attrs |= {"pareto_k": round(max((one.k for one in used), default=0.0), 2)}
        attrs |= {"modes": max(len(self.joint.important_modes(t)) for t in nodes.t[nodes.high])}
        curve = IntegratedLikelihood(Estimate(table, limits, effective, _TRIAL_DRAWS), name, attrs)
        curve.attrs["depth"] = round(reached := depth_reached(curve, depth)[0], 2)
        if reached < depth:
            warn(
                f"The curve of {name!r} is covered only {np.floor(10 * reached) / 10:.1f} of the {depth:g} log units "
                "asked for, because the curve levels off: the data do not rule out the values beyond. Ask for no "
                "more depth than that."
            )
        if attrs["modes"] == MOST_MODES or self.unseen > _MANY_UNSEEN:
            warn(
                f"The posterior has so many modes that the search has probably missed some, and the curve of {name!r} "
                "may lack its highest peak. Narrow the priors, order the components of a mixture, or sample with "
                "pm.sample_smc and use integrated_likelihood."
            )
        curve.regions()  # for its warning of an open interval
        return curve


def _rivals_the_modes(integral: Integral, summit: Summit) -> bool:
    modes = integral.modes.get(summit.t, [])
    if not modes or summit.height < modes[0].height - _COMPARABLE:
        return False
    return min(integral.distance(mode, summit) for mode in modes) > _ELSEWHERE


def _landmarks(nodes: Nodes) -> Array:
    """Return the peak, and the outermost nodes of the 95% interval or just beyond it."""
    near = np.flatnonzero(nodes.levels > -2 * INTERVAL_DEPTH)
    return nodes.t[[np.nanargmax(nodes.values), near[0], near[-1]]]


def _divided(joint: Array, prior: Array) -> Array:
    return np.where((prior == -np.inf) | (joint == -np.inf), -np.inf, joint - prior)


def _ratio(samplers: list[ImportanceSampler], t: Array) -> tuple[Array, Array]:
    (joint, joint_noise), (prior, prior_noise) = (sampler(t) for sampler in samplers)
    return _divided(joint, prior), np.hstack([joint_noise, prior_noise])


def _failure(samplers: list[ImportanceSampler]) -> UnsuitableError:
    failed = [one for sampler in samplers for one in sampler.estimates.values() if not one.trusted]
    if not failed:
        return UnsuitableError(_NO_PEAK)
    worst = min(failed, key=lambda one: one.effective_share)
    return UnsuitableError(
        f"the importance weights are too uneven (Pareto k {worst.k:.2f}, {worst.effective_share:.0%} effective)",
        hopeless=worst.effective_share < _HOPELESS and len(samplers[0].integral.columns) > _MOST_WAYS,
    )
