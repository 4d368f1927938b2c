"""Notices observed summaries that the model cannot produce."""

import numpy as np

from .._messages import warn
from ..model.problem import Problem


def check_fit(problem: Problem, residuals: np.ndarray, columns: np.ndarray) -> None:
    """Warn where even the closest simulations all miss a summary on one side, by a wide margin.

    `residuals` are simulated minus observed values of the summaries numbered `columns`.
    """
    if len(residuals) < 20:
        return
    with np.errstate(all="ignore"):
        low, high = residuals.min(axis=0), residuals.max(axis=0)
        # The margin keeps a long vector of summaries from raising alarms by chance.
        margin = np.maximum(
            (2 if len(residuals) >= 100 else 4) * residuals.std(axis=0),
            1e-9 * np.abs(problem.observed[columns]),
        )
        excess = np.maximum(low, -high) / np.maximum(margin, 1e-300)
    if not (excess > 1).any():
        return
    j = int(np.nanargmax(excess))
    observed = problem.observed[columns[j]]
    simulator, span = next(
        p for p in zip(problem.simulators, problem.summary_columns, strict=True) if columns[j] < p[1].stop
    )
    warn(
        f"Model misfit: the observed summary {columns[j] - span.start} of {simulator.name!r} is {observed:.4g}, "
        f"outside the range of the closest simulations, {observed + low[j]:.4g} to {observed + high[j]:.4g}. The "
        "model cannot reproduce these data, so its intervals are not to be trusted. Check the simulator, and "
        "widen the priors or the model."
    )
