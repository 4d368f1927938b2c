"""Calibrates a curve, whatever its model: has data sets simulated along it, and inverts the test."""

from typing import Protocol

import numpy as np

from ..findings import pass_on, report
from ..integrators.interface import Fit, Request, Target
from ..results.base import noted, provenance_of
from ..results.curve import IntegratedLikelihood, with_calibration
from ..simulation.driver import Run
from .layout import CannotCalibrateError, NullRoots, StoppedTooSoonError, check_failures, tabulate

_CHI_SQUARED = "Its intervals and p-values use χ²."


class NullModel(Protocol):
    """A way to simulate data sets given the quantity, with a statistic for them. Making one checks the model."""

    request: Request  # for the curve, which may get only a share of the budgets
    costly: bool  # whether the curve is so, and must be returned even if calibrating it goes wrong
    redrawn: list[str]  # the random effects that each data set has drawn afresh

    def simulate(self, fit: Fit, target: Target) -> tuple[NullRoots, Run]:
        """Return the law of the statistic along the fit's curve, and the run that simulated it."""

    def finish(self, curve: IntegratedLikelihood, target: Target) -> IntegratedLikelihood:
        """Return the curve, calibrated or not, with what there is to say of the simulations."""


def calibrated(fit: Fit, target: Target, null: NullModel) -> IntegratedLikelihood:
    """Return the curve with its calibration, or with a finding and without one."""
    try:
        curve = _attempt(fit, target, null)
    except BaseException:
        pass_on(fit.result.findings)  # which may explain the error
        raise
    return null.finish(curve, target)


def _attempt(fit: Fit, target: Target, null: NullModel) -> IntegratedLikelihood:
    try:
        if provenance_of(fit.result).stop_reason == "interrupted":
            raise KeyboardInterrupt
        with np.errstate(all="ignore"):
            return _with_p_values(fit, target, null)
    except KeyboardInterrupt:
        return _stopped(fit.result, StoppedTooSoonError("interrupted", "it was interrupted"))
    except StoppedTooSoonError as error:
        return _stopped(fit.result, error)
    except (RuntimeError, ValueError) as error:
        if not null.costly and null.request.count == 1:
            raise
        # Our own errors say so themselves. Another is, for instance, a simulator's.
        preface = (
            "" if isinstance(error, CannotCalibrateError) else "The curve is not calibrated. The cause: "
        )
        report("not_calibrated", f"{preface}{error} {_CHI_SQUARED}")
        return fit.result


def _with_p_values(fit: Fit, target: Target, null: NullModel) -> IntegratedLikelihood:
    found, run = null.simulate(fit, target)
    check_failures(found.samples)
    curve = with_calibration(fit.result, tabulate(found))
    if run.stopped:
        report(
            "stopped_early",
            f"Calibration stopped early because {run.stop_detail}, so its error is larger. Allow more time.",
        )
        curve = noted(curve, stop_reason=run.stop_reason)
    return noted(curve, calibration="simulated", random_effects=", ".join(null.redrawn) or None)


def _stopped(curve: IntegratedLikelihood, error: StoppedTooSoonError) -> IntegratedLikelihood:
    report("not_calibrated", f"{error} {_CHI_SQUARED}")
    return noted(curve, stop_reason=error.stop_reason)


def too_few_datasets(run: Run) -> CannotCalibrateError:
    """Return the error for a run that has too few data sets."""
    if run.stopped:
        return StoppedTooSoonError(run.stop_reason, run.stop_detail)
    return CannotCalibrateError("The curve is not calibrated, because too few simulations succeeded.")
