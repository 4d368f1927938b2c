"""Carries an emulator's error and the verdict of its checks from the draws to the curve of a quantity."""

from typing import Any

import numpy as np
from scipy import special

from .._utils.validation import Array
from ..estimator.smoother import normal_scores, polynomials
from ..estimator.table import INTERVAL_DEPTH, REGION_DEPTH
from ..findings import Finding, advice, pass_on, report
from ..results.base import noted, provenance_of
from ..results.curve import IntegratedLikelihood, table_of, with_table
from ..thresholds import ROUGH_ERROR
from .checks import Evidence, any_failed, check_comparable, check_second_estimate, check_support
from .design import check_ends

# Of the regression: the knots of a broken line for a curve, which keeps a large error where it is, and the degree for a
# surface. Both are enough for two modes.
_KNOTS, _DEGREE = 9, 3
# Draws; beyond so many from an end the regression would only follow their noise, so it is level.
_OUTERMOST = 10
_LARGEST_OUTERMOST = 0.05  # share of the draws, that so many may be
# Draws that are judged together, and the share of them that may be extrapolated before the curve ends.
_BLOCK, _BEYOND_SHARE = 50, 0.5
# Those errors take the emulator's form to be right. Where a check shows that it is not, the band also allows for a
# shift of so many standard deviations, which is an error at the interval's ends of twice what fails a check.
_SHIFT_IF_FAILED = 0.25
# The same for each log unit by which the law of a summary is proven wrong. Most of that cancels along a curve; tuned.
_SHIFT_PER_MISFIT = 0.08
# The least where polynomials miss something. The networks then smooth over detail too, which no gap between the two
# can show. It is tuned on a chaotic map, and is no evidence about this curve, so it leads to no warning.
_SHIFT_IF_IRREGULAR = 0.1
_BEYOND = 1.5  # times the interval's depth, down to which the curve is judged
_MOST_JUDGED = 2000  # draws, at which a surface is; they fill its region


def with_emulator_error(result: Any, psi: Array, statistics: dict[str, Array], weights: Array | None) -> Any:
    """Widen the band by the emulator's error, and end the curve where the simulations do.

    `psi` and the `statistics` have a row per draw.

    If the log likelihood at each draw is off by a little, the log of the integrated likelihood is off by the mean of
    that among the draws with the same value of the quantity. So each replicate of the error is regressed on it.
    """
    weights = np.ones(len(psi)) if weights is None else np.ravel(weights)
    errors = statistics["emulator_error"].astype(float)
    errors = (errors - np.average(errors, axis=0, weights=weights)) / np.sqrt(errors.shape[1])
    # Beyond the simulations the likelihood is soon cut off, so that share of it may be wrong outright.
    errors = np.column_stack([errors, statistics["extrapolated"]])
    if psi.shape[1] == 1:
        result = _within_simulations(result, psi[:, 0], statistics["extrapolated"])
    return result._with_errors(lambda points: mean_errors(psi, errors, weights, points))


def checked(
    result: Any, psi: Array, evidence: Evidence, trained_at: Array | None, found: list[Finding]
) -> Any:
    """Add the checks of the quantities, at their values `trained_at`, to what the run has `found`, and judge by all."""
    names, found, second = [result.name] if psi.shape[1] == 1 else result.name, found.copy(), {}
    if trained_at is not None:
        second = {name: evidence.second_estimate(x) for name, x in zip(names, trained_at.T, strict=True)}
        if provenance_of(result).table_rows and len(names) == 1 and not _has_a_gap(found):
            found += check_ends(result, trained_at[:, 0])
    if trained_at is not None and not _has_a_gap(found):
        found += [one for name in names for one in check_second_estimate(name, second[name])]
        found += check_support(result.name, int(np.sum(_depths(result, trained_at) < 1)))
        found += check_comparable(evidence)
    pass_on(found)
    held_out, failed = evidence.held_out_counts(), any_failed(found)
    misfit = max((counts.gap for counts in held_out.values()), default=0)
    shift = _SHIFT_IF_FAILED if failed else min(_SHIFT_PER_MISFIT * misfit, _SHIFT_IF_FAILED)
    if not failed and (error := _largest_error(_shifted(result, shift), psi)) > ROUGH_ERROR:
        report(
            "emulator_error",
            f"The emulator's log likelihood of {result.name!r} has a standard error of up to {error:.2g} in or near "
            f"the 95% interval, too much to rely on its ends. {advice().simulate}{advice().or_smc}.",
        )
    result = _shifted(result, max(shift, _SHIFT_IF_IRREGULAR * evidence.is_irregular))
    result = noted(result, emulator_check="failed" if failed else "passed")
    result._emulator_check = held_out, second
    return result


def _shifted(result: Any, shift: float) -> Any:
    return result._with_shift_error(shift) if shift else result


def _has_a_gap(found: list[Finding]) -> bool:
    return any(one.code == "design_gap" for one in found)


def _depths(result: Any, psi: Array) -> Array:
    """Return how far down each row lies, where 1 is the edge of a curve's 95% interval or a surface's region."""
    if psi.shape[1] == 1:
        return -result.log_likelihood(psi[:, 0]) / INTERVAL_DEPTH
    return -result.log_likelihood(psi) / REGION_DEPTH


def _largest_error(result: Any, psi: Array) -> float:
    """Look beyond the interval too, as its estimate may be too short. An error there counts less, by its depth."""
    if psi.shape[1] == 1:  # not at the draws, as a prior can keep nearly all of them from one end
        points = table_of(result).grid[:, None]
        errors = result.standard_error(points[:, 0])
    else:
        points = psi[:: len(psi) // _MOST_JUDGED + 1]
        errors = result.standard_error(points)
    depths = _depths(result, points)
    # The error is infinite only where the curve is unresolved, which it reports itself.
    return float(
        (errors / np.maximum(depths, 1) ** 2)[(depths < _BEYOND) & np.isfinite(errors)].max(initial=0)
    )


def _within_simulations(curve: IntegratedLikelihood, psi: Array, extrapolated: Array) -> IntegratedLikelihood:
    """Cut off each end at which most draws are extrapolated. The curve would fall there for want of simulations."""
    blocks = np.array_split(np.argsort(psi), max(len(psi) // _BLOCK, 1))
    covered = [block for block in blocks if extrapolated[block].mean() <= _BEYOND_SHARE]
    if not covered:
        return curve  # the run's findings say so
    low = -np.inf if covered[0] is blocks[0] else psi[covered[0][0]]
    high = np.inf if covered[-1] is blocks[-1] else psi[covered[-1][-1]]
    table = table_of(curve)
    kept = (table.grid >= low) & (table.grid <= high)
    if kept.all() or table.resolved[kept].sum() < 2:
        return curve  # if too little would be left, the extrapolated share is in the band instead
    return with_table(curve, table.take(np.flatnonzero(kept)).with_peak_at_zero())


def mean_errors(psi: Array, errors: Array, weights: Array, at: Array) -> Array:
    """Return the mean of each column of `errors` given `psi`, which has a column per quantity, at the points `at`."""
    root, outermost = np.sqrt(weights)[:, None], min(_OUTERMOST / len(psi), _LARGEST_OUTERMOST)
    own, at_points = (_basis(psi, x, outermost) for x in (psi, at))
    # A quantity with few values makes some columns copies of others, which `rcond` leaves out.
    coefficients = np.linalg.lstsq(own * root, errors * root, rcond=1e-8)[0]
    return at_points @ coefficients


def _basis(psi: Array, at: Array, outermost: float) -> Array:
    if psi.shape[1] > 1:
        return polynomials(psi, at, _DEGREE, outermost)
    scores = normal_scores(psi[:, 0], at[:, 0], outermost)
    knots = special.ndtri(outermost) * np.linspace(1, -1, _KNOTS)
    return np.column_stack([np.interp(scores, knots, peak) for peak in np.eye(_KNOTS)])
