"""`fit_likelihood` for a model that has a density: by importance sampling where that will do, and else by NUTS."""

from typing import Any

from .._utils.random_streams import entropy_of, stream
from ..integration.integral import UnsuitableError
from ..samplers.engine.options import Options
from .by_importance import curve_by_importance
from .calibration.budgets import LEAST_WITH_DENSITY, check_budget
from .calibration.with_density import calibrated, saved_entropy
from .density_prior import DensityOfQuantity
from .nuts_rounds import NutsRounds
from .prior_choice import prior_of
from .request import INSTEAD, Request
from .rounds import DEFAULT_DRAWS, TiltedRounds


def fit_ordinary(
    request: Request, sampler: str | None, options: Options, sample_kwargs: dict[str, Any]
) -> Any:
    """Return the curve or the surface by the route asked for, or with None by the best."""
    reader, quantities = request.reader, request.quantities
    if request.calibrate:
        check_budget(options, LEAST_WITH_DENSITY)
    entropy = saved_entropy(options) if request.calibrate else entropy_of(options.random_seed)
    model, reason = None, "a surface needs draws" if len(quantities) > 1 else "NUTS was asked for"
    if len(quantities) == 1:
        model = DensityOfQuantity.read(
            reader, quantities[0], request.potentials, stream(entropy, 3), request.deadline
        )
    if model is not None and sampler != "nuts":
        effort = request.draws * request.chains / DEFAULT_DRAWS
        try:
            curve, integrals = curve_by_importance(
                model, request.depth, request.bounds, effort, stream(entropy, 4), request.deadline
            )
        except UnsuitableError as error:
            reason = str(error)
        else:
            curve.attrs["route"] = "importance"
            if request.calibrate:
                return calibrated(curve, integrals, request, model.density, options, entropy)
            return curve
    elif model is not None:
        model.require_defined()
    if request.calibrate:
        raise ValueError(
            f"calibrate=True needs the importance route, which cannot be used because {reason}. {INSTEAD}"
        )
    if sampler == "importance":
        raise ValueError(f'sampler="importance" cannot be used, because {reason}. Use sampler="nuts".')

    marginal = prior_of(reader, quantities, request.potentials, model)
    rounds = NutsRounds(
        marginal,
        model.density if model else None,
        options,
        sample_kwargs,
        stream(entropy, 0),
        request.deadline,
    )
    result = TiltedRounds(
        rounds, marginal, request.depth, request.draws, request.chains, request.bounds, entropy
    ).run()
    result.attrs |= {"route": "nuts"} | ({} if sampler else {"route_reason": reason})
    return result
