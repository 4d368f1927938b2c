"""Runs `pm.sample`."""

import time
from typing import Any

import numpy as np
import pymc as pm

from .._utils.versions import Trace


def sample(model: pm.Model, draws: int, deadline: float, options: dict[str, Any]) -> Trace | None:
    """Return PyMC's trace, cut short at the deadline or by Ctrl-C; None if that left no draws."""
    own_callback = options.get("callback")

    def watch(**state: Any) -> None:
        if own_callback is not None:
            own_callback(**state)
        if time.monotonic() > deadline:
            raise KeyboardInterrupt  # the one way to end pm.sample early

    # Other samplers than PyMC's own take no callback, so their deadline is checked between rounds.
    if deadline < np.inf and options.get("nuts_sampler") in (None, "pymc"):
        options = options | {"callback": watch}
    try:
        return pm.sample(draws, model=model, **options)
    except (KeyboardInterrupt, ValueError) as error:
        # PyMC swallows an interruption during tuning, and then finds no draws to build a trace from.
        if isinstance(error, ValueError) and "Not enough samples" not in str(error):
            raise
        return None


def with_shorter_steps(model: pm.Model, options: dict[str, Any], acceptance: float) -> dict[str, Any]:
    """Return the options with at least this `target_accept`, if NUTS will sample any of the model."""
    if not model.continuous_value_vars:
        return options
    if "target_accept" in (own := options.get("nuts", {})):
        return options | {"nuts": own | {"target_accept": max(own["target_accept"], acceptance)}}
    return options | {"target_accept": max(options.get("target_accept", 0), acceptance)}
