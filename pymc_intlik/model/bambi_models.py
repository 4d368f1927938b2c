"""A Bambi model as a PyMC model in which names mean what they do in Bambi's traces. Bambi is never imported."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from .copying import copy_model


def is_bambi(model: Any) -> bool:
    """Tell whether this is a `bambi.Model`."""
    return any(cls.__name__ == "Model" and cls.__module__.startswith("bambi.") for cls in type(model).__mro__)


def from_bambi(spec: Any) -> tuple[pm.Model, dict[str, str]]:
    """Return the PyMC model, and the name there of each intercept that Bambi samples with centred predictors.

    Bambi's trace holds the intercept of the raw predictors instead, so its name goes to a Deterministic.
    """
    if not spec.built:
        spec.build()
    model, intercepts = copy_model(spec.backend.model), {}
    for part in spec.backend.distributional_components.values():
        if part.design_matrix_without_intercept is None:
            continue
        name = _name(part.component.intercept_term)
        centred, intercepts[name] = model[name], f"{name}_centred"
        _rename(model, name, intercepts[name])
        # A response with several levels has a column of slopes for each.
        slopes = [model[_name(term)] for term in part.component.common_terms.values()]
        rows = pt.concatenate([pt.atleast_Nd(slope, n=centred.ndim + 1) for slope in slopes])
        with model:
            shift = pt.dot(part.design_matrix_without_intercept.mean(axis=0), rows)
            pm.Deterministic(name, centred - shift, dims=model.named_vars_to_dims.get(intercepts[name]))
    _order_dimensions(model)
    return model, intercepts


def _order_dimensions(model: pm.Model) -> None:
    """Give each variable its dimensions in the order of Bambi's trace, which has the groups last."""
    order = sorted(model.coords, key=lambda dim: dim.endswith("__factor_dim"))
    for var in [*model.free_RVs, *model.deterministics]:
        name, dims = var.name, list(model.named_vars_to_dims.get(var.name, []))
        if set(dims) <= set(order) and (wanted := sorted(dims, key=order.index)) != dims:
            _rename(model, name, f"{name}_transposed")
            with model:
                pm.Deterministic(name, var.transpose([dims.index(dim) for dim in wanted]), dims=wanted)


def _name(term: Any) -> str:
    return term.alias or term.name


def _rename(model: pm.Model, old: str, new: str) -> None:
    var = model.named_vars.pop(old)
    var.name, model.named_vars[new] = new, var
    if (value := model.rvs_to_values.get(var)) is not None:
        value.name = value.name.replace(old, new, 1)
    if old in model.named_vars_to_dims:
        model.named_vars_to_dims[new] = model.named_vars_to_dims.pop(old)
