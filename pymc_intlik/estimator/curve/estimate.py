"""From draws of one quantity to a table of its log likelihood: reads them, and chooses the estimator."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._utils.numerics import Scale, effective_size
from ..._utils.validation import Array, Bounds
from ...findings import advice, report
from ...thresholds import ENOUGH_DRAWS, FEWEST_PRIOR_DRAWS, JUMP_Z
from ..autocorrelation import PosteriorDraws, measure_dependence, prior_autocorrelation_time
from ..prior_bounds import bounds_from_density, bounds_from_draws
from ..samples import (
    LEAST_WEIGHT,
    Density,
    Prior,
    Sample,
    read_density,
    read_draws,
    read_weights,
    require_inside,
    require_support,
)
from ..table import Estimate, Table
from .continuous import RatioFit, fit_curve
from .discrete import fit_discrete, possible_values
from .goodness_of_fit import bins_too_coarse, find_misfit, find_vague_point
from .prior_smoothing import smooth_prior
from .trusted_range import END_DRAWS, tabulate

_MOST_INFINITE = 0.01  # of the posterior draws: leaving out more would bend the curve
_MOST_INTEGERS, _MOST_ATOMS = 20_000, 50  # with more possible values a quantity is as good as continuous
_FEWEST_VALUES = 10  # distinct ones, for a continuous curve: two for each term of a quartic
_PRIOR_PER_POSTERIOR = 10  # draws, at which the prior adds only 5% to the standard error
_RECURS = 1.5  # effective draws at one value: nearer 2 than 1
_SLIGHT_WEIGHT = 0.02  # of an effective draw: lighter draws at an end are left out of the range

_KDE_NODES = 120  # half evenly spaced and half at quantiles; a KDE is smooth between so many


@dataclass(frozen=True)
class _PriorSide:
    """The prior, and what it shows of the kind of quantity."""

    prior: Prior
    atoms: Array  # The posterior values that can recur by chance.
    integer: bool
    discrete: bool
    size: float = np.nan
    kish_size: float = np.nan


def estimate_curve(
    posterior: Any,
    prior: Any,
    weights: Any,
    prior_weights: Any,
    bounds: Bounds,
    method: str,
    name: str,
    discrete: bool | None,
) -> Estimate:
    """Estimate the curve; the arguments are those of `IntegratedLikelihood.from_draws`."""
    values = read_draws(posterior, "posterior", name)
    require_inside(values, bounds, "posterior", name)
    weights = read_weights(weights, values.shape, "weights")
    if np.mean(np.isinf(values)) > _MOST_INFINITE:
        raise ValueError(f"Many posterior draws of {name!r} are infinite. Use a scale that cannot overflow.")
    distinct = np.unique(values[np.isfinite(values)])
    if (log_density := read_density(prior, name)) is None:
        side = _read_prior_draws(prior, prior_weights, distinct, bounds, discrete, name)
    else:
        side = _read_prior_density(log_density, distinct, discrete, name)

    draws = measure_dependence(values[..., None], weights, np.isin(values.ravel(), side.atoms), name)
    sample = Sample.of(draws.points[:, 0], draws.weights, draws.local_time).between(*distinct[[0, -1]])
    if len(sample.values) < (2 if side.discrete else _FEWEST_VALUES):
        raise ValueError(
            f"The posterior draws of {name!r} take only {len(sample.values)} values, too few for a smooth "
            f"curve. {advice().discrete}"
        )
    if isinstance(side.prior, Density):
        bounds = poles = bounds_from_density(side.prior.log_density, distinct, bounds, _whole(distinct))
    else:
        bounds, poles = bounds_from_draws(side.prior, sample, bounds)

    if side.discrete:
        _check_overlap(side.prior, sample, name, smoothed=False)
        atoms = possible_values(sample, side.prior, bounds, side.integer)
        table = fit_discrete(sample, side.prior, draws, atoms, bounds, side.integer and method == "local")
    elif method == "plain":
        sizes = [values.size if weights is None else effective_size(weights), side.kish_size]
        fit = fit_kde_ratio(sample, side.prior, _fitted_range(sample, side.atoms), sizes)
        table = tabulate(fit, sample, side.prior, draws, bounds)
    else:
        table = _local_table(sample, side, draws, bounds, poles, name)
    return Estimate(table, bounds, draws.effective, draws.size, side.size)


def _whole(values: Array) -> bool:
    return bool(np.all(values == np.round(values)) and np.abs(values).max() < 2**52)


def _countable(values: Array, discrete: bool | None) -> bool:
    return _whole(values) and discrete is not False and bool(np.ptp(values) < _MOST_INTEGERS)


def _read_prior_density(log_density: Any, posterior: Array, discrete: bool | None, name: str) -> _PriorSide:
    whole, integer = _whole(posterior), _countable(posterior, discrete)
    if discrete and not whole:
        raise ValueError(f"{name!r} is discrete but not an integer, so pass prior draws, not a density.")
    require_support(log_density, posterior, name)
    density = (lambda x: log_density(np.asarray(x).round())) if whole and not integer else log_density
    atoms = posterior if whole else posterior[:0]
    return _PriorSide(Density(density, _knots(posterior), integer), atoms, integer, integer)


def _read_prior_draws(
    prior: Any, weights: Any, posterior: Array, bounds: Bounds, discrete: bool | None, name: str
) -> _PriorSide:
    draws, whole = read_draws(prior, "prior", name), _whole(posterior)
    require_inside(draws, bounds, "prior", name)
    weights = read_weights(weights, draws.shape, "prior_weights")
    sample, atoms = _collect_prior(draws.ravel(), weights, posterior, whole or bool(discrete))
    nearby = sample.between(posterior[0], posterior[-1]).values
    integer = _countable(posterior, discrete) and bool(np.all(nearby == np.round(nearby)))
    if discrete is None:
        discrete = integer or (len(atoms) == len(posterior) and len(nearby) <= _MOST_ATOMS)
    kish_size = draws.size if weights is None else effective_size(weights)
    return _PriorSide(sample, atoms, integer, discrete and (integer or not whole), draws.size, kish_size)


def _collect_prior(draws: Array, weights: Any, posterior: Array, lattice: bool) -> tuple[Sample, Array]:
    """Collect prior draws; also return the atoms, those posterior values that can recur by chance."""
    kept = ~np.isnan(draws) if weights is None else ~np.isnan(draws) & (weights > LEAST_WEIGHT)
    if not kept.all():
        draws, weights = draws[kept], None if weights is None else weights[kept]
    if not len(draws):
        raise ValueError("No prior draw has both a value and a positive weight. Check `prior_weights`.")
    sample, atoms = Sample.of(draws, weights), posterior[:0]
    if len(sample.values) < len(draws) and not lattice:
        recurs = sample.weights**2 > _RECURS * sample.squares
        atoms = np.intersect1d(sample.values[recurs], posterior, assume_unique=True)
        lattice = len(atoms) > len(posterior) / 2
        if not lattice:
            # Other equal values are copies of one draw, unless they have underflowed onto a bound.
            recurs[np.searchsorted(sample.values, atoms)] = False
            recurs[[0, -1]] &= np.round(sample.values[[0, -1]]) != sample.values[[0, -1]]
            sample = replace(sample, squares=np.where(recurs, sample.weights**2, sample.squares))
    if (time := prior_autocorrelation_time(draws[:1_000_000], posterior[0], posterior[-1], lattice)) > 1:
        sample = replace(sample, squares=sample.squares * time)
    return sample, posterior if lattice else atoms


def _local_table(
    posterior: Sample, side: _PriorSide, draws: PosteriorDraws, bounds: Bounds, poles: Bounds, name: str
) -> Table:
    """Fit a continuous curve, with finer bins if the first attempt misses detail."""
    prior, ends, smooth, jumps = side.prior, _fitted_range(posterior, side.atoms), None, False
    if isinstance(prior, Sample) and len(side.atoms):
        jumps = _report_jump(posterior, prior, side.atoms, name)
    elif isinstance(prior, Sample):
        inner = np.clip(posterior.quantile([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]), *ends)
        wanted = _PRIOR_PER_POSTERIOR * draws.effective
        smooth = smooth_prior(prior, np.r_[ends[0], inner, ends[1]], bounds, poles, wanted)
    _check_overlap(prior, posterior, name, smoothed=smooth is not None)

    prior = prior if smooth is None else Density(smooth.log_density, _knots(posterior.values))

    def attempt(rough: bool) -> tuple[RatioFit, Table]:
        fit = fit_curve(posterior, prior, ends, poles, integer=False, rough=rough)
        if smooth is not None:
            fit = replace(fit, prior_noise=smooth.noise(np.clip(fit.scale.inverse(fit.nodes), *ends)))
        return fit, tabulate(fit, posterior, prior, draws, bounds)

    fit, table = attempt(rough=False)
    if jumps:
        return table
    if bins_too_coarse(fit, table) or find_misfit(table, posterior, prior, draws.effective) is not None:
        _, table = attempt(rough=True)
        _report_detail(table, posterior, prior, draws.effective, name)
    return table


def _report_detail(table: Table, posterior: Sample, prior: Prior, effective: float, name: str) -> None:
    """Report it if even the finer fit of a sharp feature misses it, or leaves it vague."""
    if (place := find_misfit(table, posterior, prior, effective)) is not None:
        report(
            "sharp_feature",
            f"Near {place:.6g}, the draws of {name!r} show a mode, dip or step that is too sharp for the curve, "
            f"which is wrong there by more than its band. To resolve it, {advice().detail}.",
        )
    elif effective >= ENOUGH_DRAWS and (place := find_vague_point(table)) is not None:
        report(
            "sharp_feature",
            f"The likelihood of {name!r} has a narrow mode, dip or step that too few draws fall in, so near "
            f"{place:.6g} the curve may be wrong by half a log unit or more. {advice().more_draws} "
            f"If that is not enough, {advice().detail}.",
        )


def _report_jump(posterior: Sample, prior: Sample, atoms: Array, name: str) -> bool:
    """Report it if the likelihood jumps at the heaviest atom of an otherwise continuous quantity."""
    index = np.argmax(np.where(np.isin(posterior.values, atoms), posterior.weights, 0))
    atom, reach = posterior.values[index], len(posterior.values) // 20
    if len(atoms) > len(posterior.values) / 2:
        return False
    low, high = posterior.values[np.clip([index - reach, index + reach], 0, len(posterior.values) - 1)]
    edges = np.array([low, atom, np.nextafter(atom, np.inf), np.nextafter(high, np.inf)])
    sums = np.array([sample.totals(edges)[:2] for sample in (posterior, prior)])
    mass, variance = np.stack([sums[..., 1], sums[..., 0] + sums[..., 2]], axis=-1).swapaxes(0, 1)
    if not mass.all():
        return False
    jump = np.log(mass[0, 0] / mass[0, 1]) - np.log(mass[1, 0] / mass[1, 1])
    if jumps := bool(abs(jump) > JUMP_Z * np.sqrt(np.sum(variance / mass**2))):
        report(
            "point_mass",
            f"Many draws of {name!r} are exactly {atom:.6g}, and the log likelihood there differs by "
            f"{jump:+.2g} from that just beside it, which one smooth curve cannot show. {advice().atom}",
        )
    return jumps


def _check_overlap(prior: Prior, posterior: Sample, name: str, smoothed: bool) -> None:
    """Refuse too few prior draws in the posterior's range; only warn if their density was `smoothed`."""
    low, high = posterior.values[[0, -1]]
    count = prior.between(low, high).effective_size() if isinstance(prior, Sample) else np.inf
    span = f"{low:.6g} to {high:.6g}"
    fact = f"Only about {count:.0f} prior draws of {name!r} lie where the posterior does, {span}"
    if smoothed and count < ENOUGH_DRAWS:
        report(
            "few_prior_draws",
            f"{fact}, so the curve is right only if the prior has no spike or step there. {advice().more_prior}",
        )
    elif count < FEWEST_PRIOR_DRAWS:
        raise ValueError(f"{fact}. {advice().more_prior}")


def _knots(values: Array) -> Array:
    """Pick posterior draws at which to split integrals: they crowd wherever the prior has a spike."""
    ranks = np.geomspace(1, len(values), 150).astype(int) - 1
    return np.concatenate([values[:: max(len(values) // 500, 1)], values[ranks], values[-1 - ranks]])


def _fitted_range(posterior: Sample, atoms: Array) -> Bounds:
    """Return the range between the extreme draws of any weight. It excludes them unless they are atoms."""
    low, high = posterior.inner_range(END_DRAWS)
    # A lone outlier would otherwise dictate the scale.
    posterior = posterior.between(low - (high - low), high + (high - low))
    slight = _SLIGHT_WEIGHT / max(posterior.effective_size(), 50) * posterior.weights.sum()
    low = posterior.values[np.argmax(np.cumsum(posterior.weights) > slight)]
    high = posterior.values[::-1][np.argmax(np.cumsum(posterior.weights[::-1]) > slight)]
    first = low if low in atoms else np.nextafter(low, high)
    return first, np.nextafter(high, np.inf if high in atoms else low)


def fit_kde_ratio(posterior: Sample, prior: Prior, ends: Bounds, sizes: list[float]) -> RatioFit:
    """Fit with Scott's bandwidths for samples of the given sizes, as `scipy.stats.gaussian_kde` does.

    This is the estimator that Grazian and Liseo (2015) published.
    """
    spread = posterior.quantile(np.linspace(0, 1, _KDE_NODES // 2 + 1)[1:-1])
    nodes = np.union1d(np.linspace(*ends, _KDE_NODES // 2), np.clip(spread, *ends))
    values, posterior_noise, edges, deviation = _log_kde(posterior, nodes, sizes[0])
    if isinstance(prior, Sample):
        log_prior, prior_noise, _, _ = _log_kde(prior, nodes, sizes[1])
    else:
        log_prior, prior_noise = prior.log_density(nodes), np.zeros((len(nodes), 1))
        known = np.isfinite(log_prior)
        log_prior = np.interp(nodes, nodes[known], log_prior[known])
    noises = posterior_noise, prior_noise, np.zeros((len(nodes), 1))
    return RatioFit(Scale(), ends, nodes, values - log_prior, *noises, edges, deviation)


def scott_bandwidth(values: Array, weights: Array, size: float) -> float:
    """Return Scott's bandwidth for the finite values."""
    finite = np.isfinite(values)
    unit = np.abs(values[finite]).max()  # Squares of the values themselves may overflow.
    return float(unit * np.sqrt(np.cov(values[finite] / unit, aweights=weights[finite])) * size**-0.2)


def _log_kde(sample: Sample, nodes: Array, size: float) -> tuple[Array, Array, Array, Array]:
    """Return the log density, its response to each bin's noise, the bins and that noise."""
    width = scott_bandwidth(sample.values, sample.weights, size)
    # Bins an eighth of a bandwidth wide widen the kernel by less than 0.1%.
    steps = np.round((nodes - nodes[0]) / width * 8)[:, None] + np.arange(-48, 49)
    edges = nodes[0] + np.unique(steps) * width / 8
    mass, variance, centre = sample.totals(edges)
    kernel = np.exp(-0.5 * ((nodes[:, None] - centre) / width) ** 2)
    total = kernel @ mass
    # Out of reach of every draw, the estimate is given an error too large to be trusted.
    noise = np.where(total[:, None] > 0, kernel * np.sqrt(variance) / np.maximum(total, 1e-300)[:, None], 1)
    log_density = np.log(np.maximum(total, 1e-300)) - np.log(width * np.sqrt(2 * np.pi))
    return log_density, noise, edges, np.sqrt(variance)
