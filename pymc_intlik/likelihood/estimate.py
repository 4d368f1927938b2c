"""From draws of one quantity to a table of its log likelihood."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from . import inputs
from .continuous import fit_curve
from .dependence import autocorrelation_times, read_chains
from .discrete import fit_discrete, possible_values
from .inputs import Array, Bounds
from .measures import Density, Sample
from .plain import fit_plain
from .support import bounds_from_density, bounds_from_draws
from .table import Table
from .trust import tabulate

# With more possible values than these in the posterior's range, a quantity counts as continuous.
_MOST_INTEGERS = 20_000
_MOST_ATOMS = 100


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
    flat = draws.ravel()
    if np.mean(np.isinf(flat)) > 0.01:
        raise ValueError(
            f"Many posterior draws of {name!r} are infinite. Use a scale that does not overflow."
        )
    distinct = np.unique(flat[np.isfinite(flat)])
    whole = bool(np.all(distinct == np.round(distinct)) and np.abs(distinct).max() < 2**52)
    integer = whole and discrete is not False and np.ptp(distinct) < _MOST_INTEGERS

    log_density = inputs.read_density(prior, name)
    base: Sample | Density
    if log_density is None:
        prior_draws = inputs.read_draws(prior, "prior", name)
        inputs.require_inside(prior_draws, bounds, "prior", name)
        prior_weights = inputs.read_weights(prior_weights, prior_draws.shape, "prior_weights")
        base, shared = read_prior(prior_draws.ravel(), prior_weights, distinct, whole or bool(discrete))
        nearby = base.between(distinct[0], distinct[-1]).values
        integer = integer and (bool(discrete) or bool(np.all(nearby == np.round(nearby))))
        tied = np.isin(flat, shared)
        if discrete is None:
            discrete = integer or (tied.mean() > 0.98 and len(nearby) <= _MOST_ATOMS)
        tied |= discrete or whole
    else:
        if discrete and not whole:
            raise ValueError(f"{name!r} is discrete but not an integer, so pass prior draws, not a density.")
        inputs.require_support(log_density, distinct[:: max(len(distinct) // 2000, 1)], name)
        rounded = (lambda x: log_density(np.round(x))) if whole and not integer else log_density
        base, discrete = Density(rounded, _knots(distinct), integer), integer
        tied = np.full(len(flat), whole)
    discrete = discrete and (integer or not whole)

    chains = read_chains(draws[..., None], weights, tied, name)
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
        _require_overlap(base, sample, name)

    if discrete:
        atoms = possible_values(sample, base, bounds, integer)
        table = fit_discrete(sample, base, chains, atoms, bounds, smooth=integer and method == "local")
    else:
        ends = _fitted_range(sample, flat[tied])
        if method == "plain":
            sizes = _kish(weights, draws.size), _kish(prior_weights, np.size(prior))
            fit = fit_plain(sample, base, ends, sizes)
        else:
            fit = fit_curve(sample, base, ends, poles)
        table = tabulate(fit, sample, base, chains, bounds)
    prior_size = np.nan if log_density is not None else np.size(prior)
    return Estimate(table, bounds, chains.effective, chains.size, prior_size)


def read_prior(draws: Array, weights: Array | None, posterior: Array, lattice: bool) -> tuple[Sample, Array]:
    """Collect prior draws; also return the posterior values that recur among them, which are atoms."""
    kept = ~np.isnan(draws) if weights is None else ~np.isnan(draws) & (weights > 1e-150)
    if not kept.all():
        draws, weights = draws[kept], None if weights is None else weights[kept]
    if not len(draws):
        raise ValueError("No prior draw has both a value and a positive weight. Check `prior_weights`.")
    sample = Sample.of(draws, weights)
    recurs = sample.weights**2 > 1.5 * sample.squares
    shared = np.intersect1d(sample.values[recurs], posterior, assume_unique=True)
    lattice = lattice or len(shared) > 0.5 * len(posterior)
    if recurs.any() and not lattice:
        # Equal values that the posterior does not share are copies of one draw.
        copies = recurs & ~np.isin(sample.values, shared)
        copies[[0, -1]] = False  # Or they have underflowed onto a bound.
        sample = replace(sample, squares=np.where(copies, sample.weights**2, sample.squares))
    time = prior_time(draws[:1_000_000], posterior[0], posterior[-1], lattice)
    if time > 1:
        sample = replace(sample, squares=sample.squares * time)
    return sample, posterior if lattice and len(shared) else shared


def prior_time(draws: Array, low: float, high: float, lattice: bool) -> float:
    """Measure the autocorrelation time of the prior draws that fall where the posterior is."""
    inside = draws[(draws >= low) & (draws <= high)]
    if not lattice:
        inside = inside[np.diff(inside, prepend=np.nan) != 0]
    blocks = min(len(inside) // 1000, 8)
    if blocks == 0 or np.all(np.diff(inside[:8000]) >= 0) or np.all(np.diff(inside[:8000]) <= 0):
        return 1.0  # Sorted draws say nothing about their dependence.
    # Block by block, so that draws joined from several proposals do not pass for one slow chain.
    series = np.unique(inside[: 1000 * blocks], return_inverse=True)[1].reshape(blocks, -1).T
    return max(float(np.median(autocorrelation_times(series - series.mean(axis=0))[0])), 1.0)


def _require_overlap(prior: Sample, posterior: Sample, name: str) -> None:
    low, high = posterior.values[[0, -1]]
    if (count := prior.between(low, high).effective()) < 10:
        raise ValueError(
            f"Only about {count:.0f} prior draws of {name!r} lie where the posterior does, from {low:.6g} to "
            f"{high:.6g}. Pass many more prior draws, or the prior's log density."
        )


def _knots(values: Array) -> Array:
    """Pick posterior draws at which to split integrals: they crowd wherever the prior has a spike."""
    ranks = np.geomspace(1, len(values), 150).astype(int) - 1
    return np.concatenate([values[:: max(len(values) // 500, 1)], values[ranks], values[-1 - ranks]])


def _fitted_range(posterior: Sample, atoms: Array) -> Bounds:
    """Return the range between the extreme draws of any weight. It excludes them unless they are atoms."""
    slight = 0.02 / max(posterior.effective(), 50) * posterior.weights.sum()
    low = posterior.values[np.argmax(np.cumsum(posterior.weights) > slight)]
    high = posterior.values[::-1][np.argmax(np.cumsum(posterior.weights[::-1]) > slight)]
    return low if low in atoms else np.nextafter(low, high), np.nextafter(
        high, np.inf if high in atoms else low
    )


def _kish(weights: Array | None, size: int) -> float:
    return size if weights is None else float(weights.sum() ** 2 / (weights @ weights))
