"""The argument `reach`: values that a curve must cover, so that they get a p-value and not a bound."""

from typing import Any

import numpy as np

from ..findings import report
from ..integrators.interface import Request
from ..integrators.tilting import unreached
from ..quadrature.nodes import NO_REACH, Reach
from ..results.curve import IntegratedLikelihood, table_of

_DEEPEST = 600.0  # log units, soon after which a p-value underflows
# What `fit_model` tries by itself. Below that depth a p-value is under 10⁻¹⁸, and a bound will do.
ZERO_IF_CHEAP = Reach((0.0,), 40.0, is_required=False)


def read_reach(given: Any) -> Reach:
    """Return the user's value or values."""
    if given is None:
        return NO_REACH
    values = np.ravel(given)
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise ValueError(f"reach must be a finite number or a list of those, such as 0, not {given!r}.")
    return Reach(tuple(values.astype(float).tolist()), _DEEPEST)


def report_unreached(curve: IntegratedLikelihood, request: Request) -> None:
    """Say so if the curve has not got to a value that it had to."""
    values, ends = unreached(curve, request.reach)
    if len(values):
        remedy = "Raise depth and max_simulations" if request.reader.simulated else "Report it as such"
        report(
            "not_reached",
            f"The curve of {curve.name!r} could not be followed to {values[0]:.6g}. It ends at {ends[0]:.6g}, "
            f"{-table_of(curve).value_at(ends)[0]:.1f} log units down, so the p-value there is only a bound. {remedy}.",
        )
