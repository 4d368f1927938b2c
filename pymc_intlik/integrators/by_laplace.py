"""A curve from a model whose random effects are integrated out first, and then the few parameters that are left."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.random import Generator

from .._utils.random_streams import stream
from .._utils.validation import Array, OutOfTimeError
from .._utils.versions import Trace
from ..estimator.table import INTERVAL_DEPTH
from ..laplace.integrated import NO_MODE
from ..laplace.sampling import NodeSampler, posterior_draws
from ..marginal.by_density import highest
from ..marginal.without_effects import USUAL_WORK, Prepared
from ..problem.density import Stopwatch
from ..quadrature.even import EvenSampler
from ..quadrature.importance import ImportanceSampler
from ..quadrature.integral import Integral, UnsuitableError
from ..quadrature.nodes import NO_REACH, Explorer, Nodes
from ..results.base import noted
from ..results.curve import IntegratedLikelihood
from ..simulation.options import check_memory
from ..thresholds import LARGEST_LAPLACE_ERROR
from .by_quadrature import (
    GREAT_DEPTH,
    SPARE_DEPTH,
    USUAL_DEPTH,
    Draft,
    Ratio,
    curve_by_importance,
    effort_of,
    failure_of,
    landmarks,
    out_of_time,
    ratio_at,
    resampled_trace,
)
from .flat_priors import peak_under_flat_priors
from .interface import Fit, Integrals, Request, Target

# Standard deviations from the posterior's peak to the first nodes, which are all that a normal curve needs.
_SCAN = np.array([-3.2, -2.3, -1.2, 0, 1.2, 2.3, 3.2])
# Values of the density that `USUAL_WORK` buys, from which a curve goes to the usual depth, and to the great one.
_AFFORDABLE, _CHEAP = 200, 200_000
_FOR_A_REACH = 20  # the same, for a reach that is not required
_ACCURACY, _CHEAP_ACCURACY = 1e-2, 5e-4  # of the interpolation near the peak, in log units
# Stated errors, at twice the interval's depth in a trial, and within it in the end. The true ones are smaller.
_TRIAL_GOAL, _ERROR_GOAL = 0.025, 0.02
_NODES = 50  # times the draws at a node, that a first curve may take of what is affordable
_FEWEST_DRAWS, _DRAWS_EACH = 64, 8  # at a node, and for each parameter
# A parameter whose log or logit has this sd is seldom near normal, and fewer draws could hide that.
_WIDE, _FEWEST_IF_WIDE = 0.4, 256
_MOST_FIRST_DRAWS, _MOST_DRAWS = 1024, 2**14
_PRIOR_DRAWS = 2048  # where the quantity's prior is an integral; they cost little beside the rest
_MOST_GROWTH = 8  # of the draws at once, and in all beyond those that are affordable
# Of a normal density's effective share, below which at least so many draws come from an adapted proposal.
_EVEN, _FEWEST_ADAPTED = 0.8, 512
# Of a calibration by default: values that a data set takes for each pair of parameters, times the usual work that
# all may take, and the fewest data sets, which fix a p-value of 0.05 to about 0.005.
_VALUES_A_DATASET, _CALIBRATION_WORK, _FEWEST_DATASETS = 6, 30, 4000


def by_laplace(target: Target, request: Request) -> Fit:
    """Return the curve from the target's density without its random effects."""
    if (shared := target.without_effects) is None or len(request.quantities) > 1:
        raise UnsuitableError("a surface needs draws")
    try:
        ready, model = shared.of(request.quantities[0])
    except OutOfTimeError:
        raise out_of_time(request.quantities[0].name) from None
    reach = request.reach
    if not reach.is_required and ready.affordable < _FOR_A_REACH:
        reach = NO_REACH
    effort, rng, make = (
        effort_of(request),
        stream(target.entropy, 9),
        partial(_Ratio, ready=ready),
    )
    curve, (joint, prior) = curve_by_importance(
        model, request.depth, request.bounds, effort, rng, request.deadline, reach, make
    )
    each = ready.density.finder.work * _VALUES_A_DATASET * len(model.density.names) ** 2
    affordable = max(_CALIBRATION_WORK * USUAL_WORK / each, _FEWEST_DATASETS)
    draw, with_data = partial(_conditional_draws, joint, ready), partial(shared.with_data, ready)
    integrals = Integrals(joint, prior, draw, ready.model.to_values, with_data, affordable)
    curve = noted(curve, sampler="laplace", random_effects=", ".join(shared.effects))
    return Fit(curve, partial(_trace, target, request, ready), integrals=integrals)


def _conditional_draws(joint: Integral, ready: Prepared, t: Array, n: int, rng: Generator) -> list[Array]:
    sampler = NodeSampler(joint, ready.density, Stopwatch(np.inf), rng, _power_of_two(n))
    return [sampler.conditional_draws(x, n, rng) for x in t]


def _trace(target: Target, request: Request, ready: Prepared) -> Trace:
    """Draw the posterior around its peaks; or by NUTS, if the weights are too uneven."""
    n = request.draws * request.chains
    check_memory(n, sum(int(np.prod(shape)) for shape in request.reader.shapes.values()))
    with np.errstate(all="ignore"):
        points = posterior_draws(ready.density, ready.peaks, n, stream(target.entropy, 7))
    if points is None:
        return target.trace()
    return resampled_trace(
        request, points[:, : ready.starts.shape[1]], ready.model.to_values(points), "laplace"
    )


@dataclass(kw_only=True)
class _Ratio(Ratio):
    """The same ratio from far fewer values. It starts at the posterior's peaks, which were searched for once."""

    ready: Prepared

    def _integrate(self, effort: float, rng: Generator) -> None:
        """Take enough draws for the first nodes, and then for those that the curve turns out to need."""
        self.unseen, t, depth = self.ready.unseen, self.explorer.scan, self.explorer.needed
        accuracy = _CHEAP_ACCURACY if self.ready.affordable > _CHEAP else _ACCURACY
        levels = self.joint.rough(t) - self.prior.rough(t)
        nodes = rough = Nodes(t, levels, np.zeros((len(t), 1)), depth, np.empty((0, 2)))
        self._require_finite(rough)
        of_the_prior = EvenSampler(self.prior, self.ready.model.bounded, rng, _PRIOR_DRAWS, _PRIOR_DRAWS // 4)
        if np.isnan(of_the_prior(landmarks(rough))[0]).any():
            raise failure_of([of_the_prior])
        sampler = self._first_sampler(rough, effort, rng)
        most = min(_MOST_GROWTH * max(sampler.draws, self.ready.affordable / _NODES), effort * _MOST_DRAWS)
        t_judged, goal = landmarks(rough), _TRIAL_GOAL / np.sqrt(effort)
        while (more := self._enough(sampler, t_judged, goal, most, rng)) is not sampler or nodes is rough:
            samplers: list[ImportanceSampler] = [sampler := more, of_the_prior]
            for nodes in self.explorer.passes(partial(ratio_at, samplers), t, depth, accuracy):
                if not self._keep(nodes, sampler):
                    self.draft = None
            if self.draft is None:
                raise failure_of(samplers)
            t_judged = np.r_[landmarks(nodes)[0], nodes.t[nodes.levels > -INTERVAL_DEPTH]]
            t, goal = nodes.t, _ERROR_GOAL / np.sqrt(effort)
        self._require_a_small_error(nodes, rough, rng)
        self._deepen(nodes, t, samplers, max(depth, GREAT_DEPTH * (self.ready.affordable > _CHEAP)), accuracy)

    def _first_sampler(self, rough: Nodes, effort: float, rng: Generator) -> NodeSampler:
        density, fewest = self.ready.density, max(_FEWEST_DRAWS, _DRAWS_EACH * len(self.joint.columns))
        if self.ready.affordable > _AFFORDABLE:
            # The effects may be less normal at the interval's ends than at the peak.
            density = density.with_enough_draws(self._modes_at(landmarks(rough)), rng)
        else:  # so many data make the parameters nearly normal
            fewest //= 2
        draws, columns = min(self.ready.affordable / _NODES, _MOST_FIRST_DRAWS), self.joint.columns
        spreads = np.linalg.norm(self.ready.peaks[0].root, axis=1)[columns]
        if (spreads[self.ready.model.bounded[columns]] > _WIDE).any():
            draws = max(draws, min(_MOST_GROWTH / 2 * self.ready.affordable / _NODES, _FEWEST_IF_WIDE))
        draws = effort * max(draws, fewest)
        return NodeSampler(self.joint, density, self.watch, rng, _power_of_two(max(draws, fewest)))

    def _modes_at(self, t: Array) -> Array:
        return np.array([self.joint.modes[x][0].u for x in t])

    def _require_a_small_error(self, nodes: Nodes, rough: Nodes, rng: Generator) -> None:
        """Give way if the band is wide, or if the correction has moved the interval to where it cannot be trusted."""
        inside = nodes.levels > -INTERVAL_DEPTH
        error = np.linalg.norm(nodes.noise[inside] - nodes.noise[np.nanargmax(nodes.values)], axis=1).max()
        if error > LARGEST_LAPLACE_ERROR:
            raise UnsuitableError(
                f"the correction to Laplace's approximation leaves an error of {error:.2f}", True
            )
        ends, (_, low, high) = nodes.t[inside][[0, -1]], landmarks(rough)
        if len(beyond := ends[(ends < low) | (ends > high)]):
            self.ready.density.with_enough_draws(self._modes_at(beyond), rng)

    def _enough(
        self, sampler: NodeSampler, t: Array, goal: float, most: float, rng: Generator
    ) -> NodeSampler:
        """Return a sampler whose error between these values meets the goal, or that has the `most` draws."""
        while sampler.draws < most:
            values, noise = sampler(t)
            excess = np.linalg.norm(noise - noise[0], axis=1).max() / goal
            # Uneven weights may hide a part that was missed, whatever their error.
            shares = [sampler.estimates[x].effective_share for x in t if x in sampler.estimates]
            is_uneven = (
                sampler.adapt
                or min(shares, default=0) < _EVEN * sampler.share_if_normal
                or not np.isfinite(values).all()
            )
            if np.isfinite(values).all() and excess <= 1 and is_uneven == sampler.adapt:
                break
            growth = np.clip(excess, 1, _MOST_GROWTH / 2) if np.isfinite(values).all() else _MOST_GROWTH / 2
            draws = _power_of_two(min(max(growth * sampler.draws, is_uneven * _FEWEST_ADAPTED), most))
            sampler = NodeSampler(self.joint, sampler.density, self.watch, rng, draws, is_uneven * draws // 4)
        return sampler

    @cached_property
    def explorer(self) -> Explorer:
        """Its first nodes lie around each peak, and their climbs start where the normal approximation puts them."""
        columns, scan = self.joint.columns, []
        for peak in self.ready.peaks:
            (t,), (slopes,) = self.way.slopes(peak.u[None])
            standard = peak.root.T @ slopes
            sd = np.linalg.norm(standard)
            across = (peak.root - np.outer(peak.root @ standard, standard) / sd**2)[columns]
            roots = np.tile(np.linalg.qr(across.T, mode="r").T, (len(_SCAN), 1, 1))
            if not np.isfinite(own := t + sd * _SCAN).all():
                raise UnsuitableError(f"{self.model.name!r} is not a smooth function of the parameters")
            self.joint.keep(
                self.joint.summits(peak.u + np.outer(_SCAN, peak.root @ standard / sd), own, roots)
            )
            scan.append(own)
        if len(scan) > 1:
            self.joint.spread_modes()
        needed = max(self.depth, USUAL_DEPTH * (self.ready.affordable > _AFFORDABLE)) + SPARE_DEPTH
        return Explorer(self._section, self._in_reach, np.unique(scan), self.way.scale.bounded, needed, True)

    def _require_finite(self, rough: Nodes) -> None:
        """Follow out only those improper priors along which the density was seen to level off, as climbs are costly."""
        self.model.require_finite(self.prior, highest(self.prior), of_prior=True)
        suspects = replace(self.model, density=replace(self.model.density, improper=self.ready.levels_off))
        suspects.require_finite(self.joint, highest(self.joint), of_prior=False)
        if not rough.high.any():
            raise UnsuitableError(NO_MODE)

    def _recheck(self, nodes: Nodes) -> None:
        """Do nothing, as the density was compared with PyTensor's own at its peak."""

    def _result(self, draft: Draft, bounds: object, stop_reason: str) -> IntegratedLikelihood:
        curve, sampler = super()._result(draft, bounds, stop_reason), draft.sampler
        assert isinstance(sampler, NodeSampler)
        return noted(
            curve, flat_mle=peak_under_flat_priors(curve, draft.nodes, sampler, self.ready.model.parameters)
        )


def _power_of_two(least: float) -> int:
    return 2 ** int(np.ceil(np.log2(least)))
