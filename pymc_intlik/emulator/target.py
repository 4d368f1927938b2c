"""Rounds of `fit_likelihood` by the emulator: first of simulations along the curve, then of draws from the fit."""

import time
from itertools import product
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

from .._utils.validation import Array
from ..estimator.table import INTERVAL_DEPTH
from ..findings import held_back, warn
from ..integrators.tilting import Round, Tilt, depth_reached, next_tilt
from ..marginal.by_draws import MarginalPrior, make_curve
from ..proposals.adaptive import LogFactor
from ..results.curve import IntegratedLikelihood, table_of, with_errors, with_shift_error, with_table
from ..simulation.driver import Run
from .api import draw_statistics, provenance
from .checks import Evidence, check_second_estimate, check_support, findings, gather_evidence, report_run
from .fitted import Fitted
from .training import train

_FOCUS_DRAWS, _MOST_FOCUS_STEPS = 3000, 2  # for the rough curve that says where the next simulations go
_FOCUS_POWER = 0.2  # of the curve, that simulations follow: its ends need nearly as many as its peak
_SPARE_DEPTH = 1.0  # log units, as the rough curve can be so much too narrow
_MORE_DRAWS = 5  # times those asked for, so that their noise is small beside the emulator's error
# For the rounds of draws, whatever the deadline, as the simulations are little use without them.
_LEAST_SECONDS = 5.0

_DEGREES = {1: 5, 2: 3}  # of the regression, for a curve and for a surface: enough for two modes
# Draws; beyond so many from an end the regression would only follow their noise, so it is level.
_OUTERMOST = 10
# Draws that are judged together, and the share of them that may be extrapolated before the curve ends.
_BLOCK, _MOST_EXTRAPOLATED = 50, 0.5
# Standard error within the 95% set, that moves an end by a tenth of its distance from the peak.
_LARGEST_ERROR = 0.4
# The bootstrap takes the emulator's form to be right. Where a check shows that it is not, the band also allows for a
# shift of so many standard deviations, which is an error at the interval's ends of twice what fails a check.
_SHIFT_IF_FAILED = 0.25
_REGION_DEPTH = 3.0  # log units, of the 95% region for two quantities


class EmulatorRounds:
    """The same interface as `AbcRounds`. All the simulations are made before the first round of draws."""

    power = 0.1  # a draw costs the same at any depth, but the deepest ones are the least certain
    error_goal = np.inf  # more draws would not lower the emulator's error
    tilted_share = 1.0

    def __init__(self, run: Run, marginal: MarginalPrior, depth: float, bounds: Any) -> None:
        self.run, self.marginal, self.depth, self.bounds = run, marginal, depth, bounds
        self.quantities = marginal.quantities
        self.draws: list[Array] = []  # of each round
        self._focus_tilt: Tilt | None = None
        if len(self.quantities) == 1:
            run.focus = self._focus
        self.training, self.fitted = train(run)
        self.evidence = gather_evidence(self.fitted, run.side_rng(8))
        self.deadline = max(run.deadline, time.monotonic() + _LEAST_SECONDS)

    @property
    def stopped(self) -> str:
        """Why no more rounds are possible; empty if they are."""
        return "max_seconds ran out" if time.monotonic() > self.deadline else ""

    def adopt(self, number: int, tilt: Tilt) -> Tilt:
        """Return the tilt as it is, as these draws are not kept in a checkpoint."""
        return tilt

    def can_refine(self, excess: float) -> bool:
        """Tell whether a round that only lowers the error is in order."""
        return False

    def draw(self, number: int, tilt: Tilt | None, draws: int, chains: int) -> Array:
        """Return the quantities with shape (chain, draw, quantity)."""
        x, _ = self.fitted.equal_draws(
            self.run.side_rng(7, number), _MORE_DRAWS * draws, chains, self._on_values(tilt)
        )
        self.draws.append(x.reshape(-1, x.shape[2]))
        return self._evaluate(self.draws[-1]).reshape(*x.shape[:2], -1)

    def finish(self) -> dict[str, Any]:
        """Report on the run and return the curve's provenance."""
        report_run(self.run, self.training)
        return provenance(self.run, self.training, self.fitted)

    def checked(self, curve: Any, number: int) -> Any:
        """Return the curve of a round with the emulator's error, after the emulator's checks."""
        x = self.draws[number]
        curve = with_emulator_error(curve, psi := self._evaluate(x), draw_statistics(self.fitted, x), None)
        return report_checks(curve, psi, self.evidence, self._evaluate(self.fitted.x), self.findings())

    def findings(self) -> list[str]:
        """Return the reasons not to trust the emulator."""
        return findings(self.run, self.training, self.fitted, self.evidence, self.draws[0])

    def _evaluate(self, x: Array) -> Array:
        values = self.run.problem.prior.unflatten(x)
        return np.column_stack([quantity.evaluate(values) for quantity in self.quantities])

    def _on_values(self, tilt: Tilt | None) -> LogFactor | None:
        return None if tilt is None else lambda values: tilt(self.quantities[0].evaluate(values))

    def _focus(self, fitted: Fitted, rng: Generator) -> LogFactor | None:
        """Return the tilt that spreads the next simulations over the curve, as a rough emulator has it."""
        tilt, name, rounds = self._focus_tilt, self.quantities[0].name, list[Round]()
        depth = self.depth + _SPARE_DEPTH
        while not rounds or (rounds[-1].depth < depth and len(rounds) < _MOST_FOCUS_STEPS):
            psi = self._evaluate(fitted.equal_draws(rng, _FOCUS_DRAWS, 1, self._on_values(tilt))[0][0])
            try:
                with held_back():
                    prior = self.marginal.around(psi, rng)
                    curve = make_curve(psi[None], prior, [name], bounds=self.bounds, tilt=tilt)
            except ValueError:
                return None  # a rough curve may fail where the final one will not
            rounds.append(Round(psi, tilt, curve, *depth_reached(curve, depth), []))
            self._focus_tilt = tilt = next_tilt(rounds, depth, _FOCUS_POWER, bool((psi % 1 == 0).all()))
        return self._on_values(tilt)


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
    if isinstance(result, IntegratedLikelihood):
        result = _within_simulations(result, psi[:, 0], statistics["extrapolated"])
    return with_errors(result, lambda points: mean_errors(psi, errors, weights, points))


def report_checks(
    result: Any, psi: Array, evidence: Evidence, trained_at: Array | None, findings: list[str]
) -> Any:
    """Give the run's `findings`, check the quantities at their values `trained_at`, and return the judged result."""
    names = [result.name] if psi.shape[1] == 1 else result.name
    second = (
        {}
        if trained_at is None
        else dict(zip(names, map(evidence.second_estimate, trained_at.T), strict=True))
    )
    with held_back() as messages:
        for message in findings:
            warn(message)
        for name, counts in second.items():
            check_second_estimate(name, counts)
        if trained_at is not None:
            check_support(result.name, int(_within_interval(result, trained_at).sum()))
            if evidence.too_few_to_compare:
                warn(
                    "The emulator has too few simulations near the data to check itself, for its "
                    f"{len(evidence.labels)} summaries. Raise max_simulations, or use fewer summaries."
                )
    if messages:
        result = with_shift_error(result, _SHIFT_IF_FAILED)
    result._emulator_check = evidence.held_out_counts(), second
    result.attrs["emulator_check"] = "failed" if messages else "passed"
    for message in messages:
        warn(message)
    if not messages and (error := _largest_error(result, psi)) > _LARGEST_ERROR:
        warn(
            f"The emulator's log likelihood of {result.name!r} has a standard error of up to {error:.2g} within the "
            "95% interval, too much to rely on its ends. Raise max_simulations, or use SMC."
        )
    return result


def _within_interval(result: Any, psi: Array) -> Array:
    """Mark the rows that lie in the 95% interval of a curve, or region of a surface."""
    with held_back():  # some lie beyond the curve, where it is NaN
        if psi.shape[1] == 1:
            return result.log_likelihood(psi[:, 0]) > -INTERVAL_DEPTH
        return result.log_likelihood(psi) > -_REGION_DEPTH


def _largest_error(result: Any, psi: Array) -> float:
    points = psi[:: len(psi) // 2000 + 1]
    errors = result.standard_error(points[:, 0] if psi.shape[1] == 1 else points)
    # The error is infinite only where the curve is unresolved, which it reports itself.
    return float(errors[_within_interval(result, points) & np.isfinite(errors)].max(initial=0))


def _within_simulations(curve: IntegratedLikelihood, psi: Array, extrapolated: Array) -> IntegratedLikelihood:
    """Cut off each end at which most draws are extrapolated. The curve would fall there for want of simulations."""
    blocks = np.array_split(np.argsort(psi), max(len(psi) // _BLOCK, 1))
    covered = [block for block in blocks if extrapolated[block].mean() <= _MOST_EXTRAPOLATED]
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
    root = np.sqrt(weights)[:, None]
    # A quantity with few values makes some powers copies of others, which `rcond` leaves out.
    coefficients = np.linalg.lstsq(_basis(psi, psi) * root, errors * root, rcond=1e-8)[0]
    return _basis(psi, at) @ coefficients


def _basis(psi: Array, at: Array) -> Array:
    """Return polynomials in the normal scores of the quantities, which do not depend on their scales."""
    powers, degree = [], _DEGREES[psi.shape[1]]
    for draws, x in zip(psi.T, at.T, strict=True):
        values, counts = np.unique(draws, return_counts=True)
        least = min(_OUTERMOST / len(draws), 0.05)
        shares = np.interp(x, values, (np.cumsum(counts) - counts / 2) / len(draws)).clip(least, 1 - least)
        powers.append(np.polynomial.hermite_e.hermevander(special.ndtri(shares), degree).T)
    orders = [order for order in product(range(degree + 1), repeat=len(powers)) if sum(order) <= degree]
    return np.column_stack(
        [np.prod([p[i] for p, i in zip(powers, order, strict=True)], axis=0) for order in orders]
    )
