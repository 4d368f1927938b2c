"""A curve from a trace: finds the quantity's draws, their weights and its prior."""

from dataclasses import replace
from typing import Any, NamedTuple, overload

import numpy as np
import xarray as xr

from .._utils.random_streams import Seed
from .._utils.versions import Trace, group, prior_dataset
from ..abc.blur import blur_of, with_blur
from ..emulator.curve_error import checked, with_emulator_error
from ..emulator.record import is_emulated, read_record
from ..findings import (
    AUTO_UNITS,
    FROM_TABLE,
    FROM_TRACE,
    FROM_TRACE_AND_MODEL,
    Advice,
    advising,
    from_json,
    report,
    reporting,
    to_finish,
)
from ..marginal.by_density import prior_of
from ..marginal.division import PriorOfQuantity, make_curve
from ..model.potentials import Potentials
from ..model.reader import Model, ModelReader, current_model
from ..problem.quantity import OneQuantity, Quantity, as_list, name_of, select
from ..results.base import Origin, Provenance, reported, with_findings, with_origin
from ..results.curve import IntegratedLikelihood, with_provenance
from ..results.surface import LikelihoodSurface
from ..simulation.trace import read_residuals, read_stats
from ..thresholds import FEW_STORED_PRIOR_DRAWS
from .trace_check import align, by_draw, check_trace

# The attributes of a trace that its curve takes over.
_OF_THE_RUN = ["sampler", "tolerance", "n_simulations", "max_simulations", "stop_reason", "summaries"]
_OF_THE_RUN += ["noise_free", "summary_error", "table_rows"]


# fmt: off
@overload
def integrated_likelihood(
    trace: Trace, var: OneQuantity, *, model: Model | None = ..., prior: Any = ..., weights: Any = ...,
    bounds: Any = ..., method: str = ..., potentials: Potentials = ..., random_seed: Seed = ...,
) -> IntegratedLikelihood: ...
@overload
def integrated_likelihood(
    trace: Trace, var: list | tuple, *, model: Model | None = ..., prior: Any = ..., weights: Any = ...,
    bounds: Any = ..., method: str = ..., potentials: Potentials = ..., random_seed: Seed = ...,
) -> LikelihoodSurface: ...
# fmt: on
def integrated_likelihood(
    trace: Trace,
    var: Any,
    *,
    model: Model | None = None,
    prior: Any = None,
    weights: Any = None,
    bounds: Any = None,
    method: str = "local",
    potentials: Potentials = None,
    random_seed: Seed = None,
) -> IntegratedLikelihood | LikelihoodSurface:
    """Estimate the integrated likelihood of a quantity from any trace, as posterior over prior.

    Parameters
    ----------
    trace : arviz.InferenceData or xarray.DataTree
        From this package, `pm.sample`, `pm.sample_smc` or elsewhere. A `ModelFit` or a fresh curve stands for its own.
    var : str, callable, or list of two
        A name, an element (``"beta[1]"``, ``"beta[latitude]"``; labels are tried before positions), or a
        function from an `xarray.Dataset` of draws to one number per draw. Two give a surface.
    model : pymc.Model or bambi.Model, optional
        Supplies the prior, and the trace is checked against it. The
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
        Which marginal of the ratio each Potential is on. Required where it changes the curve.
    random_seed : int or numpy.random.Generator, optional
        For the prior draws. The default is fixed, so that one trace always gives one curve.

    Returns
    -------
    IntegratedLikelihood, or LikelihoodSurface for two quantities

    Examples
    --------
    >>> model = il.studies.poisson_ratio_model([2, 1, 3, 2], [5, 3, 6, 6], shape=1)
    >>> options = {"model": model, "random_seed": 1, "progressbar": False}
    >>> trace = il.sample_smc_abc(tolerance=0.3, **options)
    >>> il.integrated_likelihood(trace, "ratio", model=model).mle
    0.4
    """
    with reporting():
        given = origin_for(trace, var, model, bounds, potentials)
        draws = read_trace(given, prior, random_seed)
        with advising(draws.advice):
            curve = curve_of(given.trace, draws, read_weights(given.trace, weights), given.bounds, method)
        # A check would not know of a prior or weights that were passed, and so would be of another curve.
        return with_origin(curve, given) if prior is None and weights is None else curve


def origin_for(source: Any, var: Any, model: Model | None, bounds: Any, potentials: Potentials) -> Origin:
    """Return the arguments of a function that takes a trace, a fit or a fresh curve. Those fill in what is missing."""
    own = (
        source._origin_of(var)
        if hasattr(source, "_origin_of")
        else Origin(lambda: source, None, var, None, None)
    )
    if own is None:
        raise TypeError(
            "This needs draws, and a curve keeps no draws unless it has just been made from a model. Pass such a "
            "curve, a trace, or the result of fit_model, which can be saved with its draws."
        )
    if own.var is None:
        raise TypeError('Say which quantity is meant, as in var="mu".')
    model, bounds, potentials = (
        kept if new is None else new
        for new, kept in zip(
            (model, bounds, potentials), (own.model, own.bounds, own.potentials), strict=True
        )
    )
    trace = own.trace
    return Origin(lambda: trace, current_model(model), own.var, bounds, potentials)


class TraceDraws(NamedTuple):
    """What a trace and its model give the estimator."""

    psi: np.ndarray  # (chain, draw, quantity)
    prior: PriorOfQuantity
    names: list[str]
    advice: Advice
    default_epsilon: bool
    trained_at: np.ndarray | None  # the quantities at an emulator's training simulations


def curve_of(trace: Trace, draws: TraceDraws, weights: Any, bounds: Any, method: str = "local") -> Any:
    """Return the curve or surface, with all that the trace says of its making, and the findings of the call so far."""
    stats, psi = read_stats(trace), draws.psi.reshape(-1, len(draws.names))
    made = Provenance.among({key: stats.attrs[key] for key in _OF_THE_RUN if key in stats.attrs})
    if any(key.startswith("scales_") for key in stats.attrs):
        made = replace(made, tolerance_units=AUTO_UNITS)
    curve = make_curve(draws.psi, draws.prior, draws.names, weights=weights, bounds=bounds, method=method)
    curve = with_provenance(curve, made)
    if is_emulated(trace):
        curve = _emulated(trace, curve, psi, draws.trained_at, weights)
    else:
        curve = _blurred(trace, curve, psi, draws.default_epsilon, weights)
    # The sampler has issued its own. The curve judges its blur itself.
    sampled = from_json(stats.attrs.get("findings", "[]"))
    inherited = [one for one in sampled if one.severity != "note" and one.code != "blurred_posterior"]
    return with_findings(curve, [*inherited, *reported(curve).findings])


def _blurred(trace: Trace, curve: Any, psi: np.ndarray, default_epsilon: bool, weights: Any) -> Any:
    stats, blur = read_stats(trace), None
    if (residuals := read_residuals(stats)) is not None:
        rows = by_draw(residuals, group(trace, "posterior"), "the residuals").values
        blur = blur_of(curve, psi, rows.reshape(len(psi), residuals.shape[-1]), weights)
    # A trace that does not record its tolerance is known to have used the kernel only if PyMC sampled it.
    by_pymc = stats.attrs.get("inference_library") == "pymc" and "distance" not in stats
    return with_blur(curve, blur, default_epsilon and (by_pymc or "tolerance" in stats.attrs))


def _emulated(trace: Trace, curve: Any, psi: np.ndarray, trained_at: np.ndarray | None, weights: Any) -> Any:
    record, stats, statistics = read_record(trace), read_stats(trace), {}
    for name in ("emulator_error", "extrapolated"):
        values = by_draw(stats[name], group(trace, "posterior"), "the emulator's errors").values
        statistics[name] = values.reshape(len(psi), *values.shape[2:])
    curve = with_emulator_error(curve, psi, statistics, weights)
    return checked(curve, psi, record.evidence, trained_at, record.findings)


def at_simulations(trace: Trace, specs: list[Any], reader: ModelReader | None) -> np.ndarray | None:
    """Return the quantities at an emulator's training simulations; None for another trace, or if they are unknown."""
    if not is_emulated(trace):
        return None
    simulations = read_record(trace).simulations
    if reader is not None:
        simulations = align(simulations, reader)[0]
    try:
        with np.errstate(all="ignore"):
            return np.column_stack(
                [select(simulations, spec, "the simulations")[0].ravel() for spec in specs]
            )
    except ValueError:
        report(
            "emulator_unchecked",
            "The quantity is in the trace's posterior but not in its simulations, so the emulator cannot be checked "
            "for it. Pass var as a function of the model's own variables.",
        )
        return None


def read_trace(given: Origin, prior: Any, random_seed: Seed) -> TraceDraws:
    """Find the quantity's draws and its prior, after checking the trace against the model."""
    trace, var, model, potentials = given.trace, given.var, given.model, given.potentials
    posterior = None if isinstance(trace, xr.Dataset) else group(trace, "posterior")
    if not isinstance(posterior, xr.Dataset) or not {"chain", "draw"} <= set(posterior.dims):
        raise TypeError(
            "Pass the whole trace, with a posterior group: its other groups may hold weights. For arrays use "
            "IntegratedLikelihood.from_draws."
        )
    specs = as_list(var)
    names = [name_of(spec) for spec in specs]
    names = [f"{name}_{i + 1}" for i, name in enumerate(names)] if len(set(names)) < len(names) else names
    if "kernel_power" in (made := read_stats(trace).attrs):
        report(
            "stopped_early",
            f"This run stopped with its kernel at the power {made['kernel_power']:.3g}, so the curve is too wide. "
            f"{to_finish(made.get('stop_reason', ''))}",
        )
    reader = None if model is None else ModelReader(model)
    unset = reader is not None and reader.has_default_epsilon()
    if reader is None or prior is not None:
        columns, specs = map(
            list, zip(*[select(posterior, spec, "the trace") for spec in specs], strict=True)
        )
        own = _given_prior(trace, prior, specs, names, model, potentials)
        advice = _advice_for(trace, FROM_TRACE)
        return TraceDraws(
            _finite(columns, names), own, names, advice, unset, at_simulations(trace, specs, None)
        )

    aligned, labels = align(posterior, reader)
    for function in filter(callable, specs):
        select(aligned, function, "the trace")  # so that an error lists what the trace has
    marginal = prior_of(reader, reader.quantities(specs, labels=labels), potentials)
    for quantity in marginal.quantities:
        _require_matched(quantity, posterior, aligned)
    psi = _finite([select(aligned, spec, "the trace")[0] for spec in specs], names)
    check_trace(trace, aligned, marginal, flat := psi.reshape(-1, len(names)))
    rng = np.random.default_rng(0 if random_seed is None else random_seed)
    trained_at = at_simulations(trace, specs, reader)
    return TraceDraws(
        psi, marginal.around(flat, rng), names, _advice_for(trace, FROM_TRACE_AND_MODEL), unset, trained_at
    )


def _advice_for(trace: Trace, usual: Advice) -> Advice:
    if "table_rows" not in read_stats(trace).attrs:
        return usual
    return replace(usual, simulate=FROM_TABLE.simulate, or_smc=FROM_TABLE.or_smc, no_law=FROM_TABLE.no_law)


def _require_matched(quantity: Quantity, posterior: xr.Dataset, aligned: xr.Dataset) -> None:
    for name in set(quantity.needs) & set(posterior.data_vars):
        if name not in aligned or (
            quantity.function is not None and aligned[name].size > posterior[name].size
        ):
            raise ValueError(
                f"The dimensions or labels of {name!r} in the trace, {dict(posterior[name].sizes)}, are not those "
                "in the model. Pass the model that made the trace, and all of the variable's elements."
            )


def _finite(columns: list[np.ndarray], names: list[str]) -> np.ndarray:
    if not np.isfinite(draws := np.stack(columns, axis=-1).astype(float)).all():
        raise ValueError(
            f"Some posterior draws of {names} are NaN, infinite or missing. Mend the definition."
        )
    return draws


def _given_prior(
    trace: Trace, prior: Any, specs: list[Any], names: list[str], model: Model | None, potentials: Potentials
) -> PriorOfQuantity:
    """Return the prior that the user passed, or else the trace's own prior draws."""
    if potentials not in (None, "likelihood"):
        raise ValueError("Potentials apply only to the model's own prior. Pass model= and leave out prior=.")
    if prior is None:
        if (prior := group(trace, "prior")) is None:
            raise ValueError(
                f"The curve of {names} needs its prior. Pass model= (or call this inside `with model:`), pass "
                "prior=, or add a prior group to the trace."
            )
        if (count := prior.sizes["chain"] * prior.sizes["draw"]) < FEW_STORED_PRIOR_DRAWS:
            report(
                "few_prior_draws",
                f"The trace has only {count} prior draws, so their noise limits the curve of {names}. Pass "
                "model= to use the model's own prior, or prior= with more draws.",
            )
    if (dataset := prior_dataset(prior)) is not None:
        constrained = (
            ModelReader(model).has_constraints() if model else read_stats(trace).attrs.get("constrained")
        )
        if constrained and potentials is None:
            report(
                "ignored_constraint",
                "The model has a Potential or an ordering, which pm.sample_prior_predictive ignores. If it is part "
                'of the prior, the curve is wrong: pass model= and potentials="prior", and no prior. If not, pass '
                'potentials="likelihood".',
            )
        columns = [select(dataset, spec, "the prior draws")[0].ravel() for spec in specs]
        prior = columns if len(specs) == 2 else columns[0]
    return PriorOfQuantity(prior, None, [(-np.inf, np.inf)] * len(names), as_given=True)


def read_weights(trace: Trace, weights: Any) -> np.ndarray | None:
    """Return the weights by chain and draw, or None for equal ones."""
    stats = read_stats(trace)
    if weights is False or (weights is None and "retry_weight" not in stats):
        return None
    if weights is None or isinstance(weights, str):
        name = weights or "retry_weight"
        if name not in stats:
            raise ValueError(f"weights={name!r} is not among the trace's statistics, {list(stats)}.")
        weights = stats[name]
    if isinstance(weights, xr.DataArray) and set(weights.dims) == {"chain", "draw"}:
        weights = by_draw(weights, group(trace, "posterior"), "the weights")
    posterior = trace.posterior
    weights, shape = np.asarray(weights, dtype=float), (posterior.sizes["chain"], posterior.sizes["draw"])
    return weights.reshape(shape) if weights.shape == (shape[0] * shape[1],) else weights
