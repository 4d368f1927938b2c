"""The argument `reach`: values that a curve must cover, so that they get a p-value and not a bound."""

from typing import Any

import numpy as np

from ..findings import report
from ..integrators.interface import Request
from ..quadrature.nodes import NO_REACH, Reach
from ..results.curve import IntegratedLikelihood, table_of
from ..results.intervals import nearest_known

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
    """Say which of the required values the curve has not got to, leaving out those that the quantity cannot take."""
    if not request.reach.is_required or not request.reach.values:
        return
    values, table = np.array(request.reach.values), table_of(curve)
    known, unknown = nearest_known(table, values)
    if (unknown := unknown & (values >= curve.bounds[0]) & (values <= curve.bounds[1])).any():
        depth = -table.value_at(known[unknown])[0]
        remedy = "Raise max_simulations and depth" if request.reader.simulated else "Report it as a bound"
        report(
            "not_reached",
            f"The curve of {curve.name!r} could not be followed to {values[unknown][0]:.6g}. It ends {depth:.1f} log "
            f"units down, at {known[unknown][0]:.6g}, so a p-value beyond that is only a bound. {remedy}.",
        )
