"""From a model to a curve in one call."""

import numbers
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from .._messages import IntLikWarning, warn
from ..model.reader import ModelReader
from ..samplers.options import Options, Tolerance, check_count, entropy_of
from ..samplers.run import stream
from ..samplers.session import open_session
from ..summaries.learner import as_request
from .adapter import make_curve
from .denominator import Denominator, Potentials
from .sources import AbcSource, PymcSource
from .target import read_targets
from .tilting import Round, coverage_of, next_tilt

_MAX_ROUNDS = 10
_ABC_ONLY = ("summaries", "adjust", "executor", "checkpoint", "max_simulations")


def fit_likelihood(
    var: Any,
    *,
    depth: float = 4,
    model: pm.Model | None = None,
    draws: int = 1000,
    chains: int = 4,
    tolerance: Tolerance = None,
    bounds: Any = None,
    potentials: Potentials = None,
    **options: Any,
) -> Any:
    """Sample a model until the curve of one quantity is covered `depth` log units below its peak.

    A model with a Simulator is sampled by SMC-ABC, any other by `pm.sample`. Then the prior on the quantity
    is tilted toward where draws are lacking, which leaves the curve unchanged, and the model is sampled again.
    The model itself is not modified.

    Parameters
    ----------
    var : str, callable, or list of two
        As for `integrated_likelihood`. Two quantities are sampled once, with no tilt.
    depth : float
        The 95% interval ends 1.92 down. Under ABC each further unit costs about twice the simulations.
    model : pymc.Model, optional
        The default is the model of the enclosing ``with`` block.
    draws, chains : int
        For the first round. Later ones take up to four times as many if the error calls for it.
    tolerance : float, "auto" or None
        As for `sample_smc_abc`.
    bounds, potentials
        As for `integrated_likelihood`.
    **options
        `random_seed`, `cores`, `progressbar`, `max_simulations`, `max_seconds`, `on_error`, `executor`,
        `checkpoint`, `summaries` and `adjust`, as for `sample_smc_abc`. Budgets are for all rounds together.

    Returns
    -------
    IntegratedLikelihood, or LikelihoodSurface for two quantities
        ``attrs["depth"]`` is how far down it is covered. If that falls short, a warning says why.
    """
    if unknown := sorted(options.keys() - Options.__dataclass_fields__.keys()):
        raise TypeError(f"fit_likelihood does not take {unknown}.")
    if not (isinstance(depth, numbers.Real) and 0 < float(depth) <= 50):
        raise ValueError(f"depth must be a number of log units above 0 and at most 50, not {depth!r}.")
    check_count("draws", draws)
    check_count("chains", chains)
    settings, reader = Options(**options), ModelReader(model)
    denominator = Denominator(reader, read_targets(var, reader), potentials)
    targets = denominator.targets
    fit = _Fit(denominator, float(depth), draws, chains, bounds)

    if not reader.simulated:
        if unused := [k for k in _ABC_ONLY if options.get(k)] + ["tolerance"] * (tolerance is not None):
            warn(
                f"The model has no Simulator, so pm.sample is used and {unused} have no effect. Leave them out."
            )
        entropy = entropy_of(settings.random_seed)
        return fit.run(PymcSource(reader.model, targets, settings, stream(entropy, 0)), entropy)
    if (request := as_request(settings.summaries)) is not None and request.var is None:
        settings = replace(settings, summaries=replace(request, var=var))
    same = {"depth": depth, "draws": draws * chains, "tolerance": tolerance}
    with open_session(
        "Likelihood", reader.model, tolerance, 16 * draws * chains, settings, same, targets
    ) as session:
        return fit.run(AbcSource(session, targets), session.run.state.entropy)


class _Fit:
    """Rounds of sampling and tilting."""

    def __init__(self, denominator: Denominator, depth: float, draws: int, chains: int, bounds: Any) -> None:
        self.denominator, self.depth, self.bounds = denominator, depth, bounds
        self.draws, self.chains = draws, chains
        self.names = [target.name for target in denominator.targets]

    def run(self, source: AbcSource | PymcSource, entropy: int) -> Any:
        rounds: list[Round] = []
        results, enlarged = [], 0
        tilt, draws, why = None, self.draws, f"{_MAX_ROUNDS} rounds of tilting did not get further"
        for number in range(_MAX_ROUNDS):
            if tilt is not None and isinstance(source, AbcSource):
                tilt = source.recall(number, tilt)
            psi = source.draw(number, tilt, draws, self.chains)
            if psi is None:
                break
            side = self.denominator.cover(psi.reshape(-1, psi.shape[-1]), stream(entropy, 2, number))
            # A round's warnings are held back, as the next round is their remedy.
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", IntLikWarning)
                curve = make_curve(psi, side, self.names, bounds=self.bounds, tilt=tilt)
            reached, error = coverage_of(curve, self.depth) if len(self.names) == 1 else (self.depth, 0.0)
            results.append((reached, error, curve, caught))
            rounds.append(Round(psi[..., 0], tilt, curve))
            # The goal is for the default number of draws, and follows the user's choice of more or fewer.
            goal = source.error_goal * np.sqrt(4000 / (self.draws * self.chains))
            deep = reached >= self.depth
            if source.stopped or (
                deep and (error <= goal or enlarged == 2 or not source.can_refine(error / goal))
            ):
                break
            if not deep and min(curve._reach()) < self.depth and self._levels_off(rounds):
                why = "the curve levels off: the data do not rule out the values beyond"
                break
            if tilt is None:
                draws = max(1, int(draws * source.tilted_share))
            elif not deep and len(results) > 1 and 0 < reached < results[-2][0] + 0.3:
                draws = min(
                    2 * draws, 4 * self.draws
                )  # the tilt reaches, but the draws at its end are too few
            elif deep:
                enlarged += 1
                draws = int(min(draws * max(1.2 * (error / goal) ** 2, 1.3), 4 * self.draws))
            tilt = next_tilt(rounds, self.depth, source.hold, discrete=bool((psi == np.round(psi)).all()))
            if tilt is None:
                why = "the draws take too few values to tilt"
                break

        # Depth counts for less where the error is large, so that a round cut short does not win.
        reached, _, curve, caught = max(results, key=lambda r: min(r[0], self.depth) - 10 * r[1])
        curve.attrs.update(source.finish() | {"rounds": len(rounds)})
        if len(self.names) == 1:
            curve.attrs["depth"] = round(reached, 2)
        if reached < self.depth:
            warn(
                f"The curve of {self.names[0]!r} is covered only {reached:.1f} of the {self.depth:g} log units "
                f"asked for, because {source.stopped or why}. It holds within its trusted range; "
                + (
                    "raise the budget to go further."
                    if source.stopped
                    else "ask for no more depth than that."
                )
            )
        # The best-looking round can be the one whose chains all missed a mode.
        peaks = np.array([r.curve.mle for r in rounds if len(self.names) == 1 and r.curve is not curve])
        if len(peaks) and (stray := np.isfinite(peaks) & ~(curve.log_likelihood(peaks) > -3)).any():
            warn(
                f"One round put the peak of {self.names[0]!r} at {peaks[stray][0]:.4g}, which the final curve "
                "rules out, so the sampler may be missing a mode. Do not use this curve; sample with "
                "pm.sample_smc, or with more draws, and pass the trace to integrated_likelihood."
            )
        for warning in caught:
            warnings.warn(warning.message, stacklevel=3)
        return curve

    @staticmethod
    def _levels_off(rounds: list[Round]) -> bool:
        """Tell whether two more rounds have widened the range without the curve's ends moving up or down."""
        if len(rounds) < 3:
            return False
        old, new = rounds[-3].curve, rounds[-1].curve
        # The comparison spans at least a tenth of the range, or an end that is steep but stuck would pass.
        low, high = new.trusted_range
        inner = np.clip(old.trusted_range, low + 0.1 * (high - low), high - 0.1 * (high - low))
        inner = np.round(inner) if low % 1 == high % 1 == 0 else inner
        change = np.abs(new.log_likelihood(new.trusted_range) - new.log_likelihood(inner))
        return bool(change[np.argmin(new._reach())] < 0.3)
