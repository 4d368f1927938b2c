"""Runs `pm.sample`."""

import time
from typing import Any

import numpy as np
import pymc as pm

from .._utils.versions import Trace


def sample(model: pm.Model, draws: int, deadline: float = np.inf, **options: Any) -> Trace | None:
    """Return PyMC's trace, cut short at the deadline or by Ctrl-C; None if that left no draws."""

    def watch(**_: Any) -> None:
        if time.monotonic() > deadline:
            raise KeyboardInterrupt  # the one way to end pm.sample early

    try:
        return pm.sample(draws, model=model, **options, **({"callback": watch} if deadline < np.inf else {}))
    except (KeyboardInterrupt, ValueError) as error:
        # PyMC swallows an interruption during tuning, and then finds no draws to build a trace from.
        if isinstance(error, ValueError) and "Not enough samples" not in str(error):
            raise
        return None
