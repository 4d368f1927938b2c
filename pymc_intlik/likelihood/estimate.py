"""From draws of one quantity to a table of its log likelihood."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._messages import warn
from . import inputs
from .continuous import fit_curve
from .dependence import prior_time, read_chains
from .discrete import fit_discrete, possible_values
from .inputs import Array, Bounds
from .measures import Density, Sample
from .plain import fit_plain
from .result import MORE_PRIOR
from .scarce import smooth_prior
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

    if discrete:
        _require_overlap(base, sample, name)
        atoms = possible_values(sample, base, bounds, integer)
        table = fit_discrete(sample, base, chains, atoms, bounds, smooth=integer and method == "local")
    else:
        ends = _fitted_range(sample, flat[tied])
        smooth = None
        if isinstance(base, Sample) and method == "local" and not tied.any():
            smooth = smooth_prior(base, ends, bounds, poles, wanted=10 * chains.effective)
        if smooth is not None:
            _warn_if_unchecked(base, sample, name)
            base = Density(smooth.log_density, _knots(distinct))
        if method == "plain":
            sizes = _kish(weights, draws.size), _kish(prior_weights, np.size(prior))
            fit = fit_plain(sample, base, ends, sizes)
        else:
            _require_overlap(base, sample, name)
            fit = fit_curve(sample, base, ends, poles)
        if smooth is not None:
            fit = replace(fit, prior_noise=smooth.noise(np.clip(fit.scale.inverse(fit.nodes), *ends)))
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


def _overlap(prior: Sample | Density, posterior: Sample, name: str) -> tuple[float, str]:
    """Count the prior draws in the posterior's range, and say so."""
    low, high = posterior.values[[0, -1]]
    count = prior.between(low, high).effective() if isinstance(prior, Sample) else np.inf
    return (
        count,
        f"Only about {count:.0f} prior draws of {name!r} lie where the posterior does, {low:.6g} to {high:.6g}",
    )


def _require_overlap(prior: Sample | Density, posterior: Sample, name: str) -> None:
    count, finding = _overlap(prior, posterior, name)
    if count < 10:
        raise ValueError(f"{finding}. {MORE_PRIOR}")


def _warn_if_unchecked(prior: Sample | Density, posterior: Sample, name: str) -> None:
    count, finding = _overlap(prior, posterior, name)
    if count < 100:
        warn(f"{finding}, so the curve is right only if the prior has no spike or step there. {MORE_PRIOR}")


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
