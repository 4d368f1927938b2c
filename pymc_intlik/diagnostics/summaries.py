"""`check_summaries`: what a `sum_stat` loses, by comparison with summaries that are learned from the raw data."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._utils.validation import check_level
from ..findings import pass_on, reporting, silenced
from ..integrators.interface import DEFAULT_DEPTH, Request
from ..likelihood.from_trace import origin_for
from ..likelihood.requests import Question, requested
from ..likelihood.routes import answer
from ..model.potentials import Potentials
from ..model.reader import Model
from ..problem.simulator import Simulator, unchanged
from ..results.base import Origin, provenance_of, reported
from ..results.curve import IntegratedLikelihood, table_of
from ..simulation.options import Options
from ..simulation.start import have_noise
from ..thresholds import NOTICEABLE_LOSS


@dataclass(repr=False)
class SummaryLoss:
    """The same curve from your summaries and from learned ones; made by `check_summaries`.

    Attributes
    ----------
    factor : float
        The width of your interval over that of the learned one. It is a lower bound on the loss, as the learned
        summaries lose something too. It is NaN if the learned interval is open.
    error : float
        The Monte Carlo error of `factor`.
    own, learned : IntegratedLikelihood
        The two curves.
    """

    factor: float
    error: float
    own: IntegratedLikelihood
    learned: IntegratedLikelihood

    @property
    def loses(self) -> bool:
        """Whether the factor is above 1.1 by two standard errors, and both curves have passed their checks."""
        return not self._doubts() and self.factor - 2 * self.error > NOTICEABLE_LOSS

    @property
    def verdict(self) -> str:
        """The same in words."""
        if doubts := self._doubts():
            return f"cannot tell: {doubts}"
        if self.loses:
            return "your summaries lose information: leave out sum_stat, or use the curve in `learned`"
        return "no loss found, which does not prove that there is none"

    def _doubts(self) -> str:
        for whose, curve in (("your", self.own), ("the learned", self.learned)):
            if serious := [one.code for one in curve.findings if one.severity == "serious"]:
                return f"{whose} curve has the finding {serious[0]!r}"
        return "the learned interval is open" if np.isnan(self.factor) else ""

    def __repr__(self) -> str:
        return (
            f"The interval for {self.own.name} could be narrower by a factor of {self.factor:.2f} ± {self.error:.2f}\n"
            "  That is a lower bound, as learned summaries lose something too.\n"
            f"  Verdict: {self.verdict}."
        )


@reporting()
def check_summaries(
    result: Any,
    var: Any = None,
    *,
    model: Model | None = None,
    level: float = 0.95,
    potentials: Potentials = None,
    simulations: Any = None,
    columns: Any = None,
    **options: Any,
) -> SummaryLoss:
    """Measure how much narrower an interval would be with summaries that are learned from the raw data.

    The emulator is run on the model without its `sum_stat`, by default with 10,000 simulations. Unless the result
    is an emulator's own, it is also run with them, so that a tolerance or a calibration is not taken for a loss.

    Parameters
    ----------
    result : IntegratedLikelihood, ModelFit or trace
        A curve must have just been made from its model.
    var, model, potentials
        As for `integrated_likelihood`. A fresh curve knows them all, and a fit its model.
    level : float
        The intervals' confidence level.
    simulations, columns
        As for `fit_likelihood`: a table with the raw data of each simulation.
    **options
        ``random_seed``, ``max_simulations``, ``cores`` and the other options of `sample_emulator` for a run.

    Returns
    -------
    SummaryLoss
        With the `factor`, its `error`, a `verdict`, and the `learned` curve.

    Examples
    --------
    >>> with pm.Model():
    ...     y = np.random.default_rng(1).normal(size=50)
    ...     noisy = il.batched(lambda rng, mean, size: rng.normal(mean, 1, size))
    ...     _ = pm.Simulator("y", noisy, pm.Normal("mean"), sum_stat=np.max, observed=y)
    ...     curve = il.fit_likelihood("mean", max_simulations=3000, random_seed=1, progressbar=False)
    >>> il.check_summaries(curve, max_simulations=3000, random_seed=1, progressbar=False).loses
    True
    """
    check_level(level)
    Options(**options)  # which refuses an unknown one
    origin = origin_for(result, var, model, None, potentials)
    arguments = options | {"model": origin.model, "potentials": origin.potentials, "sampler": "emulator"}
    arguments |= {"simulations": simulations, "columns": columns, "calibrate": False, "random_effects": None}
    arguments["depth"] = DEFAULT_DEPTH
    learned = _curve(arguments, origin, raw=True)
    own = result
    if not _serves(result, var, model):
        own = _curve(arguments | {"checkpoint": None}, origin, raw=False)
    pass_on(one for one in own.findings if one.severity == "serious")

    (wide, of_wide), (narrow, of_narrow) = _width(own, level, True), _width(learned, level, False)
    factor = wide / narrow
    return SummaryLoss(factor, factor * float(np.hypot(of_wide / wide, of_narrow / narrow)), own, learned)


def _serves(result: Any, var: Any, model: Model | None) -> bool:
    """Tell whether it is already the emulator's curve of the model's own summaries."""
    if not isinstance(result, IntegratedLikelihood) or var not in (None, result.name):
        return False
    if model is not None and model is not origin_for(result, var, None, None, None).model:
        return False
    made = provenance_of(result)
    return made.sampler == "emulator" and made.calibration is None and not made.stopped


def _curve(arguments: dict[str, Any], origin: Origin, raw: bool) -> IntegratedLikelihood:
    with requested(arguments, partial(_question, origin, raw)) as requests:
        return reported(answer(requests).results[0])


def _question(origin: Origin, raw: bool, shared: Request) -> list[Question]:
    reader = shared.reader
    quantities = reader.quantities(origin.var, most=1)
    if raw:
        if not reader.simulated or all(one.keeps_its_data for one in reader.problem.simulators):
            raise ValueError("No Simulator of this model has a sum_stat, so there are no summaries to check.")
        problem = reader.problem
        is_external = any(one.is_external for one in problem.simulators)
        noisy = [True] * len(problem.simulators) if is_external else have_noise(problem, shared.options)
        if not any(noisy):
            raise ValueError(
                "The simulator has no noise of its own, so its kernel on the summaries is the model of the noise, "
                "and the raw data have no likelihood. Add the noise in the simulator."
            )
        pairs = zip(problem.simulators, noisy, strict=True)  # any other's kernel is part of the model
        simulators = [_without_summary(one) if has_noise else one for one, has_noise in pairs]
        reader.problem = replace(problem, simulators=simulators)
    return [Question(origin.var, quantities, origin.bounds)]


def _without_summary(simulator: Simulator) -> Simulator:
    if simulator.keeps_its_data:
        return simulator
    data = simulator.data.astype(float)
    own: dict[str, Any] = {"summary": unchanged, "summary_takes_batches": True, "observed": data}
    return replace(simulator, **own, epsilon=np.ones(data.size), kernel="gaussian", epsilon_unset=True)


def _width(curve: IntegratedLikelihood, level: float, at_least: bool) -> tuple[float, float]:
    """Return the length of the interval's pieces, and its error. An open end gives NaN, or what it is `at_least`."""
    with silenced():
        pieces, errors = np.array(curve.regions(level), float), curve.summary(level)["mc_error"].iloc[1:]
    if at_least:
        pieces = np.where(np.isnan(pieces), curve.trusted_range, pieces)
    return float(np.diff(pieces).sum() + table_of(curve).discrete * len(pieces)), float(
        np.linalg.norm(errors.fillna(0))
    )
