"""Matches a trace to a model by dimension and label, and refuses one that another model made."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._utils.formats import differences
from .._utils.versions import Trace, group
from ..marginal.division import Marginal
from ..model.density_reader import log_densities
from ..model.reader import ModelReader
from ..problem.fingerprint import changed_priors
from ..problem.prior import Values
from ..problem.quantity import Labels, label_text
from ..simulation.trace import read_stats

_CHECKED_DRAWS = 40  # spread over the trace: a rare branch of a quantity may show in only a few
# Differences that single precision can explain, and that could move no interval.
_RELATIVE, _OF_SPREAD = 1e-5, 1e-3
_LOG_DENSITY_GAP = 0.01  # across draws, beyond rounding: a smaller change of the prior moves no curve visibly
_OTHER_STEPS = {
    "accept",
    "accepted",
    "p_jump",
    "nstep_in",
}  # which move the point after NUTS has stored its density
_REMEDY = "Pass the model that made the trace, or sample again."


def by_draw(array: xr.DataArray, posterior: Any, what: str) -> xr.DataArray:
    """Return a statistic for the posterior's own chains and draws, in their order."""
    for dim in ("chain", "draw"):
        if (
            dim in array.indexes
            and dim in posterior.indexes
            and not array.indexes[dim].equals(posterior.indexes[dim])
        ):
            if not (array.indexes[dim].is_unique and posterior.indexes[dim].isin(array.indexes[dim]).all()):
                raise ValueError(
                    f"The {dim} labels of {what} are not the posterior's. Select from the whole trace at once."
                )
            array = array.sel({dim: posterior.indexes[dim]})
    return array.transpose("chain", "draw", ...)


def align(posterior: xr.Dataset, reader: ModelReader) -> tuple[xr.Dataset, Labels]:
    """Return the draws with the model's dimensions and labels, and the labels that the two then share.

    An element that the trace lacks is NaN. A variable that cannot be matched is left as it is, to be refused if needed.
    """
    labels, variables = reader.labels, {}
    dims, coords = dict(labels.dims), dict(labels.coords)
    for name, array in posterior.data_vars.items():
        if (
            name not in reader.shapes
            or not {"chain", "draw"} <= set(array.dims)
            or array.ndim != 2 + len(reader.shapes[name])
        ):
            continue
        own, shape = [str(dim) for dim in array.dims if dim not in ("chain", "draw")], reader.shapes[name]
        named = [dict(enumerate(dims.get(name, []))).get(i) or "" for i in range(len(shape))]
        order = named if set(named) == set(own) else own
        values = array.transpose("chain", "draw", *order).values
        for axis, (mine, theirs) in enumerate(zip(order, named, strict=True)):
            positions = _positions(array[mine].values, labels.coords.get(theirs), shape[axis], name)
            if positions is None:
                break
            if not np.array_equal(positions, np.arange(values.shape[2 + axis])):
                values = np.concatenate([values, np.nan * values.take([0], 2 + axis)], 2 + axis).take(
                    positions, 2 + axis
                )
            if theirs not in labels.coords and array.sizes[mine] == shape[axis]:
                coords.setdefault(theirs or mine, array[mine].values)  # only the trace has labels
        else:
            dims[name] = [theirs or mine for mine, theirs in zip(order, named, strict=True)]
            variables[name] = (("chain", "draw", *dims[name]), values)
    aligned = xr.Dataset(variables, {dim: posterior[dim] for dim in ("chain", "draw")})
    aligned = aligned.assign_coords(
        {dim: coords[dim] for dim in map(str, aligned.dims) if len(coords.get(dim, ())) == aligned.sizes[dim]}
    )
    return aligned, replace(labels, dims=dims, coords=coords)


def _positions(found: np.ndarray, wanted: Any, size: int, name: Any) -> np.ndarray | None:
    """Return where each of the model's elements is in the trace, or -1; None if the two cannot be matched."""
    numbered = found.dtype.kind in "iu" and np.array_equal(found, np.arange(len(found)))
    texts = [label_text(label) for label in found]
    model_texts = [label_text(label) for label in (range(size) if wanted is None else wanted)]
    if texts == model_texts:
        return np.arange(size)
    if (
        set(texts) <= set(model_texts)
        and len(set(model_texts)) == size
        and not (numbered and len(found) < size and wanted is None)
    ):
        place = {text: i for i, text in enumerate(texts)}
        return np.array([place.get(text, -1) for text in model_texts])
    return np.arange(size) if len(found) == size and (numbered or wanted is None) else None


def check_trace(trace: Trace, posterior: xr.Dataset, marginal: Marginal, psi: np.ndarray) -> None:
    """Refuse a trace whose data, prior, quantities `psi` (a row per draw) or stored density are not the model's."""
    reader, stats = marginal.reader, read_stats(trace)
    names = [name for quantity in marginal.quantities for name in quantity.needs]
    stored = {str(name): x.values for name, x in (group(trace, "constant_data") or {}).items()}
    now = {name: np.ravel(x) for name, x in reader.data_behind(names).items() if name in stored}
    if changed := differences({name: x.ravel() for name, x in stored.items()}, now, rtol=1e-6):
        raise ValueError(
            f"The prior of {names} depends on {changed[0]!r}, which has changed since the trace was made. "
            "Set it back with pm.set_data, or sample again."
        )
    # Our own samplers store a check of their priors, all of which can be drawn from.
    drawn = marginal.drawn
    if drawn is not None and (changed := changed_priors(drawn, stats.attrs.get("prior_check", "{}"))):
        raise ValueError(
            f"The trace was sampled under another prior for {changed} than this model's. {_REMEDY}"
        )

    extremes = [*psi.argmin(axis=0), *psi.argmax(axis=0)]
    rows = np.union1d(np.linspace(0, len(psi) - 1, _CHECKED_DRAWS).astype(int), extremes)
    at = np.unravel_index(rows, (posterior.sizes["chain"], posterior.sizes["draw"]))
    values = {name: posterior[name].values[at] for name in reader.names if name in posterior}
    values = {name: x for name, x in values.items() if not np.isnan(x).any()}
    values |= centred_intercepts(reader, posterior, values, at)
    for quantity, column in zip(marginal.quantities, psi.T, strict=True):
        if {rv.name for rv in reader.reads([reader.model[name] for name in quantity.needs])} <= values.keys():
            _check_quantity(quantity.name, quantity.evaluate(values), column[rows], column)
    # Bambi samples the intercept of centred covariates, and stores that of the raw ones under the same name.
    by_bambi = trace.posterior.attrs.get("modeling_interface") == "bambi"
    suspects = []
    if by_bambi and not reader.from_bambi:
        suspects = sorted(name for name in reader.lineage(names) if name.endswith("Intercept"))
        if not suspects:
            return
    stored |= {str(name): x.values for name, x in (group(trace, "observed_data") or {}).items()}
    confirmed = len(values) == len(reader.names) and _check_density(
        trace, posterior, reader, values, at, stored
    )
    if suspects and not confirmed:
        raise ValueError(
            f"Bambi changes {suspects} after sampling, and this trace lacks what it takes to check them against the "
            "model. Pass the Bambi model itself as model=, or build it with center_predictors=False and fit it "
            "with omit_offsets=False."
        )


def centred_intercepts(reader: ModelReader, posterior: xr.Dataset, values: Values, at: Any) -> Values:
    """Recover the intercepts that Bambi sampled from those that it stored."""
    found = {}
    for stored, sampled in reader.intercepts.items():
        formula = reader.labels.deterministics[stored]
        if stored in posterior and set(formula.reads) - {sampled} <= values.keys():
            own = posterior[stored].values[at]
            found[sampled] = own - formula(values | {sampled: np.zeros(own.shape)})[0]
    return found


def _check_quantity(name: str, computed: np.ndarray, stored: np.ndarray, draws: np.ndarray) -> None:
    spread = np.subtract(*np.quantile(draws, [0.75, 0.25]))
    if (wrong := ~np.isclose(computed, stored, _RELATIVE, _OF_SPREAD * spread)).any():
        raise ValueError(
            f"At one of the trace's draws {name!r} is {stored[wrong][0]:.6g}, but the model makes it "
            f"{computed[wrong][0]:.6g} there. {_REMEDY} A function given as var must treat each draw by itself."
        )


def _check_density(
    trace: Trace, posterior: xr.Dataset, reader: ModelReader, values: Values, at: Any, data: dict
) -> bool:
    """Compare with the log density that the sampler stored; tell whether there was one to compare with."""
    stored: Any
    stats, model, priors = read_stats(trace), reader.model, group(trace, "log_prior")
    smooth = all(rv.dtype.startswith("float") for rv in reader.free) and _OTHER_STEPS.isdisjoint(stats)
    key = next((key for key in ("lp", "logp") if key in stats), None)
    if likelihood := bool(
        key and smooth and not reader.simulated and (model.observed_RVs or model.potentials)
    ):
        stored = stats[key]
    elif "log_prior" in stats:
        stored = stats["log_prior"]
    elif priors is not None and set(priors.data_vars) == set(reader.names):
        stored = sum(x.sum([dim for dim in x.dims if dim not in ("chain", "draw")]) for x in priors.values())
    else:
        return False
    try:
        theirs = by_draw(stored, posterior, "the log density").values[at]
        density, jacobian = log_densities(reader, values, data, likelihood)
    except ValueError:
        return False  # the model has no density of its own to compare, or the stored one is for other draws
    if theirs.ndim > 1 or not (finite := np.isfinite(theirs + jacobian)).any():
        return False
    # Samplers differ in the constant, the Jacobian and the sign.
    gaps = [(sign * theirs - ours)[finite] for ours in (density + jacobian, density) for sign in (1, -1)]
    with np.errstate(invalid="ignore"):
        gap = min(np.nan_to_num(np.ptp(one), nan=np.inf) for one in gaps)
    if gap > _LOG_DENSITY_GAP + _RELATIVE * np.abs(theirs[finite]).max():
        raise ValueError(
            f"The log density stored in the trace differs from this model's by up to {gap:.2g} at its draws, so the "
            f"model is another, or some of {reader.names} were changed after sampling, as Bambi changes an "
            f"intercept; pass a Bambi model itself as model=. {_REMEDY}"
        )
    return True
