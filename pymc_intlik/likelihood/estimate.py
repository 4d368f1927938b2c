"""From draws of one quantity to a table of its log likelihood."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._messages import warn
from . import inputs
from .continuous import fit_curve
from .dependence import Chains, prior_time, read_chains
from .discrete import fit_discrete, possible_values
from .inputs import Array, Bounds
from .measures import Density, Sample
from .misfit import find_misfit
from .plain import fit_plain
from .result import MORE_PRIOR
from .scarce import smooth_prior
from .support import bounds_from_density, bounds_from_draws
from .table import Table
from .trust import tabulate

# With more possible values than these in the posterior's range, a quantity counts as continuous.
_MOST_INTEGERS = 20_000
_MOST_ATOMS = 50


@dataclass(frozen=True)
class Estimate:
    """A table and what it was made from."""

    table: Table
    bounds: Bounds
    effective_draws: float = np.inf
    posterior_draws: float = np.nan
    prior_draws: float = np.nan


def estimate(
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
    draws = inputs.read_draws(posterior, "posterior", name)
    inputs.require_inside(draws, bounds, "posterior", name)
    weights = inputs.read_weights(weights, draws.shape, "weights")
    if np.mean(np.isinf(draws)) > 0.01:
        raise ValueError(
            f"Many posterior draws of {name!r} are infinite. Use a scale that does not overflow."
        )
    distinct = np.unique(draws[np.isfinite(draws)])
    whole = bool(np.all(distinct == np.round(distinct)) and np.abs(distinct).max() < 2**52)
    integer = bool(whole and discrete is not False and np.ptp(distinct) < _MOST_INTEGERS)

    base: Sample | Density
    if (log_density := inputs.read_density(prior, name)) is None:
        prior_draws = inputs.read_draws(prior, "prior", name)
        inputs.require_inside(prior_draws, bounds, "prior", name)
        prior_weights = inputs.read_weights(prior_weights, prior_draws.shape, "prior_weights")
        base, atoms = _read_prior(prior_draws.ravel(), prior_weights, distinct, whole or bool(discrete))
        nearby = base.between(distinct[0], distinct[-1]).values
        integer = integer and bool(np.all(nearby == np.round(nearby)))
        if discrete is None:
            discrete = integer or (len(atoms) == len(distinct) and len(nearby) <= _MOST_ATOMS)
        discrete, prior_size = discrete and (integer or not whole), float(prior_draws.size)
    else:
        if discrete and not whole:
            raise ValueError(f"{name!r} is discrete but not an integer, so pass prior draws, not a density.")
        inputs.require_support(log_density, distinct[:: max(len(distinct) // 2000, 1)], name)
        density = (lambda x: log_density(np.asarray(x).round())) if whole and not integer else log_density
        base, atoms = Density(density, _knots(distinct), integer), distinct if whole else distinct[:0]
        discrete, prior_size = integer, np.nan

    chains = read_chains(draws[..., None], weights, np.isin(draws.ravel(), atoms), name)
    sample = Sample.of(chains.points[:, 0], chains.weights, chains.local_time)
    sample = sample.between(distinct[0], distinct[-1])
    if len(sample.values) < (2 if discrete else 10):
        raise ValueError(
            f"The posterior draws of {name!r} take only {len(sample.values)} values, too few for a smooth "
            "curve. If it is discrete, pass discrete=True."
        )
    if isinstance(base, Density):
        bounds = poles = bounds_from_density(base.log_density, distinct, bounds, whole)
    else:
        bounds, poles = bounds_from_draws(base, sample, bounds)

    if discrete:
        _require_overlap(base, sample, name)
        atoms = possible_values(sample, base, bounds, integer)
        table = fit_discrete(sample, base, chains, atoms, bounds, smooth=integer and method == "local")
    elif method == "plain":
        sizes = _kish(weights, draws.size), _kish(prior_weights, prior_size)
        fit = fit_plain(sample, base, _fitted_range(sample, atoms), sizes)
        table = tabulate(fit, sample, base, chains, bounds)
    else:
        table = _local_table(sample, base, chains, atoms, bounds, poles, name)
    return Estimate(table, bounds, chains.effective, chains.size, prior_size)


def _local_table(
    posterior: Sample,
    prior: Sample | Density,
    chains: Chains,
    atoms: Array,
    bounds: Bounds,
    poles: Bounds,
    name: str,
) -> Table:
    """Fit a continuous curve, with finer bins if the draws contradict the first attempt."""
    ends, smooth = _fitted_range(posterior, atoms), None
    jumps = isinstance(prior, Sample) and len(atoms) and _warn_of_jump(posterior, prior, atoms, name)
    if isinstance(prior, Sample) and not len(atoms):
        landmarks = np.clip(posterior.quantile([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]), *ends)
        smooth = smooth_prior(prior, np.r_[ends[0], landmarks, ends[1]], bounds, poles, 10 * chains.effective)
    count, finding = _overlap(prior, posterior, name)
    if smooth is None:
        _require_overlap(prior, posterior, name)
    elif count < 100:
        warn(f"{finding}, so the curve is right only if the prior has no spike or step there. {MORE_PRIOR}")

    base = prior if smooth is None else Density(smooth.log_density, _knots(posterior.values))
    for rough in (False, True):
        fit = fit_curve(posterior, base, ends, poles, rough=rough)
        if smooth is not None:
            fit = replace(fit, prior_noise=smooth.noise(np.clip(fit.scale.inverse(fit.nodes), *ends)))
        table = tabulate(fit, posterior, base, chains, bounds)
        if jumps or (place := find_misfit(table, posterior, base, chains.effective)) is None:
            return table
    warn(
        f"Near {place:.6g}, the draws of {name!r} show a mode, dip or step that is too sharp for the curve, "
        "which is wrong there by more than its band. Make the curve for a transform that spreads out the "
        "draws there, or from only the draws in that region."
    )
    return table


def _read_prior(draws: Array, weights: Array | None, posterior: Array, lattice: bool) -> tuple[Sample, Array]:
    """Collect prior draws; also return the atoms, those posterior values that can recur by chance."""
    kept = ~np.isnan(draws) if weights is None else ~np.isnan(draws) & (weights > 1e-150)
    if not kept.all():
        draws, weights = draws[kept], None if weights is None else weights[kept]
    if not len(draws):
        raise ValueError("No prior draw has both a value and a positive weight. Check `prior_weights`.")
    sample = Sample.of(draws, weights)
    atoms = posterior[:0]
    if len(sample.values) < len(draws) and not lattice:
        recurs = sample.weights**2 > 1.5 * sample.squares
        atoms = np.intersect1d(sample.values[recurs], posterior, assume_unique=True)
        lattice = len(atoms) > 0.5 * len(posterior)
        if not lattice:
            # Other equal values are copies of one draw, unless they have underflowed onto a bound.
            recurs[np.searchsorted(sample.values, atoms)] = False
            recurs[[0, -1]] &= np.round(sample.values[[0, -1]]) != sample.values[[0, -1]]
            sample = replace(sample, squares=np.where(recurs, sample.weights**2, sample.squares))
    time = prior_time(draws[:1_000_000], posterior[0], posterior[-1], lattice)
    if time > 1:
        sample = replace(sample, squares=sample.squares * time)
    return sample, posterior if lattice else atoms


def _warn_of_jump(posterior: Sample, prior: Sample, atoms: Array, name: str) -> bool:
    """Warn if the likelihood jumps at the heaviest atom of an otherwise continuous quantity."""
    index = np.argmax(posterior.weights * np.isin(posterior.values, atoms))
    atom, reach = posterior.values[index], len(posterior.values) // 20
    if len(atoms) > 0.5 * len(posterior.values) or posterior.weights[index] < 0.01:
        return False
    low, high = posterior.values[np.clip([index - reach, index + reach], 0, len(posterior.values) - 1)]
    edges = np.array([low, atom, np.nextafter(atom, np.inf), np.nextafter(high, np.inf)])
    sums = np.array([sample.totals(edges)[:2] for sample in (posterior, prior)])
    mass, variance = np.stack([sums[..., 1], sums[..., 0] + sums[..., 2]], axis=-1).swapaxes(0, 1)
    if mass.all():
        jump = np.log(mass[0, 0] / mass[0, 1]) - np.log(mass[1, 0] / mass[1, 1])
        if abs(jump) > 0.1 + 4 * np.sqrt(np.sum(variance / mass**2)):
            warn(
                f"Many draws of {name!r} are exactly {atom:.6g}, and the log likelihood there differs by "
                f"{jump:+.2g} from that just beside it, which one smooth curve cannot show. Remove that "
                "value from both samples to get the curve elsewhere."
            )
            return True
    return False


def _overlap(prior: Sample | Density, posterior: Sample, name: str) -> tuple[float, str]:
    """Count the prior draws in the posterior's range, and say so."""
    low, high = posterior.values[[0, -1]]
    count = prior.between(low, high).effective() if isinstance(prior, Sample) else np.inf
    span = f"{low:.6g} to {high:.6g}"
    return count, f"Only about {count:.0f} prior draws of {name!r} lie where the posterior does, {span}"


def _require_overlap(prior: Sample | Density, posterior: Sample, name: str) -> None:
    count, finding = _overlap(prior, posterior, name)
    if count < 10:
        raise ValueError(f"{finding}. {MORE_PRIOR}")


def _knots(values: Array) -> Array:
    """Pick posterior draws at which to split integrals: they crowd wherever the prior has a spike."""
    ranks = np.geomspace(1, len(values), 150).astype(int) - 1
    return np.concatenate([values[:: max(len(values) // 500, 1)], values[ranks], values[-1 - ranks]])


def _fitted_range(posterior: Sample, atoms: Array) -> Bounds:
    """Return the range between the extreme draws of any weight. It excludes them unless they are atoms."""
    low, high = posterior.inner_range(3)
    # A lone outlier would otherwise dictate the scale.
    posterior = posterior.between(low - (high - low), high + (high - low))
    slight = 0.02 / max(posterior.effective(), 50) * posterior.weights.sum()
    low = posterior.values[np.argmax(np.cumsum(posterior.weights) > slight)]
    high = posterior.values[::-1][np.argmax(np.cumsum(posterior.weights[::-1]) > slight)]
    return low if low in atoms else np.nextafter(low, high), np.nextafter(
        high, np.inf if high in atoms else low
    )


def _kish(weights: Array | None, size: float) -> float:
    return size if weights is None else float(weights.sum() ** 2 / (weights @ weights))
