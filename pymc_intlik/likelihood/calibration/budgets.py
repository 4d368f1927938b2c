"""How the budgets of one call are shared between a Simulator's curve and its calibration."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from ...samplers.engine.driver import Run
from ...samplers.engine.options import Options
from .layout import DEFAULT_DATASETS, FEWEST_AT_A_NODE, NODES

MOST_DATASETS = 200_000  # whatever the budget: they fix a p-value of 0.05 to about 0.001
LEAST_WITH_SIMULATOR = 2000  # of which half fix a p-value of 0.05 to about 0.01
LEAST_WITH_DENSITY = NODES * FEWEST_AT_A_NODE
_TRIAL_RUNS = 350  # at most, to check a batched simulator and to recognise it in a checkpoint


class _CurveOptions(Options):
    share = "the curve's half"


class _CalibrationOptions(Options):
    share = "the calibration's share"


def less_trials(options: Options) -> Options:
    """Set aside the trial runs of the simulator, which SMC does not count."""
    budget = options.max_simulations
    return options if budget is None else replace(options, max_simulations=budget - _TRIAL_RUNS)


def check_budget(options: Options, least: int) -> None:
    """Refuse a budget that is too small."""
    if (options.max_simulations or np.inf) < least:
        raise ValueError(f"Calibrating this model needs max_simulations of at least {least:,}. Raise it.")


def for_curve(options: Options) -> Options:
    """Return the options for the curve, which leaves half of each budget to the calibration."""
    simulations, seconds = options.max_simulations or np.inf, options.max_seconds
    halves: dict[str, Any] = {"max_seconds": seconds and seconds / 2}
    if simulations < np.inf:
        halves["max_simulations"] = int(simulations - min(simulations // 2, MOST_DATASETS))
    return _CurveOptions(**vars(options) | halves)


def simulations_left(options: Options, spent: int) -> int:
    """Return how many the calibration may make, after those `spent`."""
    budget = options.max_simulations or np.inf
    return DEFAULT_DATASETS if budget == np.inf else int(np.clip(budget - spent, 1, MOST_DATASETS))


def for_calibration(options: Options, first: Run, simulations: int) -> Options:
    """Return the options for a later run, which has the time that is left since the `first` began."""
    # With no time left, the run stops at once and says so.
    seconds = options.max_seconds and max(first.started + options.max_seconds - time.monotonic(), 1e-9)
    budgets: dict[str, Any] = {"max_simulations": simulations, "max_seconds": seconds}
    return _CalibrationOptions(**vars(options) | budgets)
