"""From a model to a curve in one call."""

import numbers
from dataclasses import replace
from typing import Any, Literal, overload

from .._utils.advice import FROM_MODEL, advising
from .._utils.errors import each_warning_once, warn
from .._utils.random_streams import entropy_of, stream
from .._utils.validation import check_count, one_of
from ..model.reader import Model, ModelReader
from ..problem.quantity import OneQuantity
from ..problem.simulator import counting_calls
from ..results.curve import IntegratedLikelihood
from ..results.surface import LikelihoodSurface
from ..samplers.emulation.setup import start_emulation
from ..samplers.engine.options import Options, Tolerance
from ..samplers.setup import start_sampling
from ..summaries.request import as_request
from .abc_rounds import AbcRounds
from .emulator_rounds import EmulatorRounds
from .marginal_prior import MarginalPrior
from .nuts_rounds import NutsRounds
from .potential_roles import Potentials
from .rounds import TiltedRounds

_SAMPLERS = ("smc", "emulator", "nuts")
_ABC_ONLY = ("summaries", "adjust", "executor", "checkpoint", "max_simulations")


@overload
def fit_likelihood(var: OneQuantity, **options: Any) -> IntegratedLikelihood: ...
@overload
def fit_likelihood(var: list | tuple, **options: Any) -> LikelihoodSurface: ...
@each_warning_once()
@advising(FROM_MODEL)
def fit_likelihood(
    var: Any,
    *,
    sampler: Literal["smc", "emulator", "nuts"] | None = None,
    depth: float = 4,
    model: Model | None = None,
    draws: int = 1000,
    chains: int = 4,
    tolerance: Tolerance = None,
    bounds: Any = None,
    potentials: Potentials = None,
    **options: Any,
) -> IntegratedLikelihood | LikelihoodSurface:
    """Sample a model until the curve of one quantity is covered `depth` log units below its peak.

    After a first sample, the prior on the quantity is tilted toward where draws are lacking, which leaves the
    curve unchanged, and the model is sampled again. The model itself is not modified.

    Parameters
    ----------
    var : str, callable, or list of two
        As for `integrated_likelihood`. Two quantities are sampled once, with no tilt.
    sampler : {"smc", "emulator", "nuts"}, optional
        By default, SMC-ABC for a model with a Simulator and NUTS for any other. ``"emulator"`` needs only
        thousands of simulations, and spends `max_simulations` along the curve; see `sample_emulator`.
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
    if sampler is not None:
        one_of("sampler", sampler, _SAMPLERS)
    settings = Options(**options)
    with counting_calls() as calls:  # reading a model can call its simulator
        reader = ModelReader(model)
        marginal = MarginalPrior(reader, reader.quantities(var), potentials)
        sampler = _choose_sampler(sampler, reader, tolerance, options)

        def fit(rounds: Any, entropy: int) -> Any:
            return TiltedRounds(rounds, marginal, float(depth), draws, chains, bounds, entropy).run()

        if sampler == "nuts":
            entropy = entropy_of(settings.random_seed)
            return fit(NutsRounds(marginal, settings, stream(entropy, 0)), entropy)
        most = 16 * draws * chains
        if sampler == "emulator":
            with start_emulation(reader, most, settings, calls) as run:
                return fit(EmulatorRounds(run, marginal, float(depth), bounds), run.state.entropy)
        settings = replace(settings, summaries=as_request(settings.summaries, var))
        same = {"depth": depth, "draws": draws * chains, "tolerance": tolerance}
        with start_sampling(
            "Likelihood", reader, tolerance, most, settings, same, marginal.quantities
        ) as call:
            return fit(AbcRounds(call, marginal.quantities), call.run.state.entropy)


def _choose_sampler(
    sampler: str | None, reader: ModelReader, tolerance: Tolerance, options: dict[str, Any]
) -> Any:
    """Return the sampler to use, after checking that it suits the model and the options."""
    given = [name for name in _ABC_ONLY if options.get(name)] + ([] if tolerance is None else ["tolerance"])
    if not reader.simulated:
        if sampler in ("smc", "emulator"):
            raise ValueError(
                f"sampler={sampler!r} needs a pm.Simulator, and the model has none. Leave it out."
            )
        if given:
            warn(
                f"The model has no Simulator, so pm.sample is used and {given} have no effect. Leave them out."
            )
        return "nuts"
    if sampler == "nuts":
        raise ValueError('sampler="nuts" needs a density, which a Simulator lacks. Use "smc" or "emulator".')
    if sampler == "emulator" and (unused := sorted({"tolerance", "adjust"} & set(given))):
        raise ValueError(f"The emulator has no tolerance, so {unused} would have no effect. Leave them out.")
    return sampler or "smc"
