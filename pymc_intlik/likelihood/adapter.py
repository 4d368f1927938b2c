"""From a trace and a model to the arrays that the estimator takes."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from .._compat import Trace, group
from .._messages import warn
from ..model.fingerprint import changed_variables
from ..model.reader import ModelReader
from ..samplers.options import Seed
from .curve import IntegratedLikelihood
from .denominator import Denominator, Potentials, PriorSide
from .target import as_list, name_of, read_targets, select

_FEW_PRIOR_DRAWS = 2000
_PROVENANCE = ("tolerance", "n_simulations", "stop_reason", "summaries")


def integrated_likelihood(
    trace: Trace,
    var: Any,
    *,
    model: pm.Model | None = None,
    prior: Any = None,
    weights: Any = None,
    bounds: Any = None,
    method: str = "local",
    potentials: Potentials = None,
    random_seed: Seed = None,
) -> Any:
    """Estimate the integrated likelihood of a quantity from any trace, as posterior over prior.

    Parameters
    ----------
    trace : arviz.InferenceData or xarray.DataTree
        From this package, `pm.sample`, `pm.sample_smc` or elsewhere.
    var : str, callable, or list of two
        A name, an element (``"beta[1]"``, ``"beta[latitude]"``; labels are tried before positions), or a
        function from an `xarray.Dataset` of draws to one number per draw. Two give a surface.
    model : pymc.Model, optional
        Supplies the prior: its exact density where there is one, else as many draws as are needed. The
        default is the model of the enclosing ``with`` block, and failing that the trace's `prior` group.
    prior : array_like, trace, callable or frozen SciPy distribution, optional
        Prior draws or a log density, to use in place of the model's.
    weights : array_like, str or False, optional
        One weight per draw, or the name of a sampler statistic. By default the weights of the retrying
        kernel are applied if the trace has them; False ignores them, as the paper does.
    bounds : (low, high), optional
        The quantity's limits, with None for an open end. By default they are read from the model.
    method : {"local", "plain"}
        Local likelihood, or the paper's ratio of Gaussian kernel density estimates.
    potentials : "prior", "likelihood" or a mapping by name, optional
        Which side of the ratio each Potential is on. Required where it changes the curve.
    random_seed : int or numpy.random.Generator, optional
        For the prior draws. The default is fixed, so that one trace always gives one curve.

    Returns
    -------
    IntegratedLikelihood, or LikelihoodSurface for two quantities
    """
    draws, side, names = read_trace(trace, var, model, prior, potentials, random_seed)
    curve = make_curve(draws, side, names, weights=read_weights(trace, weights), bounds=bounds, method=method)
    curve.attrs.update(provenance(trace))
    return curve


def read_trace(
    trace: Trace, var: Any, model: pm.Model | None, prior: Any, potentials: Potentials, random_seed: Seed
) -> tuple[np.ndarray, PriorSide, list[str]]:
    """Return the posterior draws with shape (chain, draw, quantity), the prior, and the names."""
    posterior = None if isinstance(trace, xr.Dataset) else group(trace, "posterior")
    if not isinstance(posterior, xr.Dataset) or not {"chain", "draw"} <= set(posterior.dims):
        raise TypeError(
            "Pass the whole trace, with a posterior group: its other groups may hold weights. For arrays use "
            "IntegratedLikelihood.from_draws."
        )
    specs = as_list(var)
    names = [name_of(spec) for spec in specs]
    names = [f"{name}_{i + 1}" for i, name in enumerate(names)] if len(set(names)) < len(names) else names
    columns, specs = zip(*[select(posterior, spec, "the trace") for spec in specs], strict=True)
    draws = np.stack(columns, axis=-1).astype(float)
    if not np.isfinite(draws).all():
        raise ValueError(
            f"Some posterior draws of {names} are NaN or infinite. Mend the quantity's definition."
        )
    if (power := _stats(trace).attrs.get("kernel_power")) is not None:
        warn(
            f"This run stopped with its kernel at the power {power:.3g}, so the curve is too wide. Finish the run."
        )

    model = model or pm.Model.get_context(error_if_none=False)
    if prior is None and model is not None:
        reader = ModelReader(model)
        targets = read_targets(list(specs), reader)
        _check_same_data(trace, model, [name for target in targets for name in target.needs])
        denominator = Denominator(reader, targets, potentials)
        if changed := changed_variables(
            denominator.problem.prior, _stats(trace).attrs.get("prior_check", "{}")
        ):
            raise ValueError(
                f"The trace was sampled under another prior for {changed} than this model's. Pass the model that "
                "made the trace, or sample again."
            )
        rng = np.random.default_rng(0 if random_seed is None else random_seed)
        return draws, denominator.cover(draws.reshape(-1, len(names)), rng), names
    if potentials not in (None, "likelihood"):
        raise ValueError(
            "Potentials can be applied only to the model's own prior. Pass model= and leave out prior=."
        )
    if prior is None and (prior := group(trace, "prior")) is not None:
        if (count := prior.sizes["chain"] * prior.sizes["draw"]) < _FEW_PRIOR_DRAWS:
            warn(
                f"The trace has only {count} prior draws, so their noise limits the curve of {names}. Pass "
                "model= to use the model's own prior, or prior= with more draws."
            )
    elif prior is None:
        raise ValueError(
            f"The curve of {names} needs its prior. Pass model= (or call this inside `with model:`), pass prior=, "
            "or add a prior group to the trace."
        )
    if hasattr(prior, "groups") or isinstance(prior, xr.Dataset):
        constrained = (
            ModelReader(model).has_constraints() if model else _stats(trace).attrs.get("constrained")
        )
        if constrained and potentials is None:
            warn(
                "The model has a Potential or an ordering, which pm.sample_prior_predictive ignores. If it is part "
                'of the prior, the curve is wrong: pass model= and no prior. If not, pass potentials="likelihood".'
            )
        source = (
            prior if isinstance(prior, xr.Dataset) else group(prior, "prior") or group(prior, "posterior")
        )
        source = prior.to_dataset() if source is None else source  # a tree's own prior node
        prior = [select(source, spec, "the prior draws")[0].ravel() for spec in specs]
        prior = prior if len(specs) == 2 else prior[0]
    return draws, PriorSide(prior, None, [(-np.inf, np.inf)] * len(names), as_given=True), names


def make_curve(
    draws: np.ndarray,
    side: PriorSide,
    names: list[str],
    *,
    weights: Any = None,
    bounds: Any = None,
    method: str = "local",
    tilt: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Any:
    """Return the curve, or surface, of draws made under the prior times exp(tilt)."""
    one, prior, log_weights = len(names) == 1, side.prior, side.log_weights
    if not side.as_given and callable(side.prior):

        def prior(x: np.ndarray) -> np.ndarray:
            points = np.asarray(x, dtype=float).reshape(-1, len(names))
            density = side.prior(points) + (0 if tilt is None else tilt(points[:, 0]))
            return density.reshape(np.shape(x)) if one else density

    elif not side.as_given:
        prior = prior[:, 0] if one else tuple(prior.T)
        if tilt is not None:
            log_weights = tilt(side.prior[:, 0]) + (0 if log_weights is None else log_weights)
    if one and draws.shape[1] == 2:  # or two draws per chain would be read as two quantities
        draws, weights = draws.reshape(1, -1, 1), None if weights is None else np.reshape(weights, (1, -1))
    return IntegratedLikelihood.from_draws(
        draws[..., 0] if one else (draws[..., 0], draws[..., 1]),
        prior,
        weights=weights,
        bounds=bounds if bounds is not None else side.bounds[0] if one else side.bounds,
        method=method,
        prior_weights=None if log_weights is None else np.exp(log_weights - log_weights.max()),
        name=names[0] if one else tuple(names),
    )


def read_weights(trace: Trace, weights: Any) -> np.ndarray | None:
    """Return the weights by chain and draw, or None for equal ones."""
    stats = _stats(trace)
    if weights is False or (weights is None and "retry_weight" not in stats):
        return None
    if weights is None or isinstance(weights, str):
        name = weights or "retry_weight"
        if name not in stats:
            raise ValueError(
                f"weights={name!r} is not among the trace's statistics, {list(stats.data_vars)}."
            )
        weights = stats[name]
    if isinstance(weights, xr.DataArray) and set(weights.dims) == {"chain", "draw"}:
        weights = weights.transpose("chain", "draw")
    posterior = trace.posterior
    weights, shape = np.asarray(weights, dtype=float), (posterior.sizes["chain"], posterior.sizes["draw"])
    return weights.reshape(shape) if weights.shape == (shape[0] * shape[1],) else weights


def provenance(trace: Trace) -> dict[str, Any]:
    """Return what an ABC trace says of its own making."""
    attrs = _stats(trace).attrs
    return {key: attrs[key] for key in _PROVENANCE if key in attrs}


def _stats(trace: Trace) -> xr.Dataset:
    return group(trace, "sample_stats") or xr.Dataset()


def _check_same_data(trace: Trace, model: pm.Model, names: list[str]) -> None:
    """Refuse a model whose prior for the quantity has been changed by `pm.set_data` since sampling."""
    stored = group(trace, "constant_data") or xr.Dataset()
    for var in set(ancestors([model[name] for name in names])) & set(model.data_vars):
        if var.name in stored and hasattr(var, "get_value"):
            then, now = stored[var.name].values.ravel(), np.ravel(var.get_value())
            if then.shape != now.shape or not np.allclose(then, now, rtol=1e-6, atol=0, equal_nan=True):
                raise ValueError(
                    f"The prior of {names} depends on {var.name!r}, which has changed since the trace was made. "
                    "Set it back with pm.set_data, or sample again."
                )
