"""Runs `pm.sample`."""

import numbers
import time
from typing import Any

import numpy as np
import pymc as pm

from .._utils.validation import check_count, one_of
from .._utils.versions import Trace
from .pymc_internals import sampling_arguments

_SAMPLERS = ("pymc", "nutpie", "numpyro", "blackjax")


def check_arguments(options: dict[str, Any]) -> None:
    """Refuse now what `pm.sample` would, if it came to be called."""
    if options and (unknown := sorted(map(str, options.keys() - sampling_arguments()))):
        raise ValueError(f"pm.sample does not take {unknown}. Leave them out of sample_kwargs.")
    if options.get("nuts_sampler") is not None:
        one_of("nuts_sampler", options["nuts_sampler"], _SAMPLERS)
    if options.get("tune") is not None:
        check_count("tune", options["tune"], 0)
    acceptance = options.get("target_accept", 0.8)
    if not (isinstance(acceptance, numbers.Real) and 0 < float(acceptance) < 1):
        raise ValueError(f"target_accept must be between 0 and 1, such as 0.95, not {acceptance!r}.")


def sample(
    model: pm.Model, draws: int, deadline: float, options: dict[str, Any], least_seconds: float = 0
) -> Trace | None:
    """Return PyMC's trace, cut short at the deadline or by Ctrl-C; None if that left no draws.

    Once the model is compiled it is given `least_seconds`, whatever the deadline.
    """
    given, own_callback, earliest = options, options.get("callback"), None

    def watch(**state: Any) -> None:
        nonlocal earliest
        earliest = earliest or time.monotonic() + least_seconds
        if own_callback is not None:
            own_callback(**state)
        if time.monotonic() > max(deadline, earliest):
            raise KeyboardInterrupt  # the one way to end pm.sample early

    # Other samplers than PyMC's own take no callback, so their deadline is checked between rounds.
    if deadline < np.inf and options.get("nuts_sampler") in (None, "pymc"):
        options = options | {"callback": watch}
    try:
        return pm.sample(draws, model=model, **options)
    except pm.exceptions.SamplingError:
        if "init" in options:
            raise
        # PyMC jitters its start by up to 1, which in small units can leave the model's range.
        return sample(model, draws, deadline, given | {"init": "adapt_diag"}, least_seconds)
    except (KeyboardInterrupt, ValueError) as error:
        # PyMC swallows an interruption during tuning, and then finds no draws to build a trace from.
        if isinstance(error, ValueError) and "Not enough samples" not in str(error):
            raise
        return None


def target_accept(options: dict[str, Any]) -> float:
    """Return the acceptance rate that the options ask for, or 0."""
    return options.get("nuts", {}).get("target_accept", options.get("target_accept", 0))


def with_shorter_steps(model: pm.Model, options: dict[str, Any], acceptance: float) -> dict[str, Any]:
    """Return the options with at least this `target_accept`, if NUTS will sample any of the model."""
    if not model.continuous_value_vars:
        return options
    raised = {"target_accept": max(target_accept(options), acceptance)}
    if "target_accept" in (own := options.get("nuts", {})):
        return options | {"nuts": own | raised}
    return options | raised
