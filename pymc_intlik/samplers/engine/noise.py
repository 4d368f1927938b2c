"""Simulators that draw no noise from `rng`: which have none at all, and what their kernel then means."""

import numpy as np
from scipy import stats

from ..._utils.errors import warn
from ..._utils.validation import Array
from ...problem.simulator import Simulator
from ...problem.trial_runs import noise_source
from .driver import Run

_TEST_LEVEL = 1e-3  # of the test that the data lie as far from the best fit as the kernel says
_FEWEST_TO_CONFIRM = 10  # residual degrees of freedom, with which that test pins epsilon to a factor of 3
_SCATTERED = 2  # times the best fit's χ²: if most fits are worse than that, a better one may lie between them


def noise_sources(run: Run, x: Array) -> list[str]:
    """Say where each Simulator's noise comes from at the draws `x`: "rng", or as `noise_source` finds."""
    indices = range(len(run.problem.simulators))
    return ["rng" if run.tally.noisy >> i & 1 else noise_source(run.problem, i, x) for i in indices]


def noise_free_simulators(run: Run, sources: list[str]) -> list[int]:
    """List the Simulators that have no noise; warn of noise that is frozen or unseeded."""
    found = []
    for i, (simulator, source) in enumerate(zip(run.problem.simulators, sources, strict=True)):
        if source == "none":
            found.append(i)
        elif source == "frozen":
            warn(
                f"The simulator of {simulator.name!r} seeds a generator itself and ignores `rng`, so its noise "
                "never changes and intervals will be too narrow. Draw the noise from its `rng` argument."
            )
        elif source == "unseeded" and run.options.random_seed is not None:
            warn(
                f"The simulator of {simulator.name!r} has a generator of its own, so random_seed will not make "
                "this run repeat. Draw from its `rng` argument."
            )
    return found


def check_noise_model(
    simulator: Simulator, residuals: Array, epsilon: Array, parameters: int, partly: bool = False
) -> None:
    """Compare a noise-free simulator's best fit with the noise that its kernel stands for.

    If it is only `partly` free of noise, the `residuals` are of those summaries that are.
    """
    scaled, n = residuals / epsilon, residuals.shape[1]
    subject = f"{simulator.name!r} has no noise of its own" + (f" in {n} of its summaries" if partly else "")
    if not isinstance(simulator.kernel, str):
        if partly:  # only the emulator tells summaries apart
            warn(
                f"{subject}, and the emulator cannot draw from its distance, so it gave them normal noise with sd "
                'epsilon. Add the noise in the simulator, or use distance="gaussian" or "laplace".'
            )
        return
    if simulator.kernel == "gaussian":
        statistics, per_summary = (scaled**2).sum(axis=1), 1
    else:
        statistics, per_summary = 2 * np.abs(scaled).sum(axis=1), 2
    statistic, freedom = statistics.min(), n - parameters
    too_far = stats.chi2.sf(statistic, per_summary * n) < _TEST_LEVEL
    if too_far and np.median(statistics) > _SCATTERED * statistic:
        warn(
            f"{subject}, so its kernel is the noise model, and the simulations have not yet come as close to the "
            "data as that asks. Raise max_simulations, or epsilon if the noise is larger."
        )
    elif too_far:
        warn(
            f"Model misfit: {subject}, so its kernel is the noise model, and even the best fit lies further from "
            "the data than that allows. Raise epsilon to the size of the noise, or mend the model."
        )
    elif simulator.epsilon_unset and (
        freedom < _FEWEST_TO_CONFIRM or stats.chi2.cdf(statistic, per_summary * freedom) < _TEST_LEVEL
    ):
        warn(
            f"{subject}, so its kernel is the noise model, and the default epsilon of 1 sets the width of "
            f"{'any interval that rests on them' if partly else 'every interval'}. Set epsilon to the size of the "
            "noise (as [1.0], if 1 is right)."
        )
