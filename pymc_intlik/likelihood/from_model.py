"""From a model to the curve of one quantity, or the surface of two, in one call."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, overload

from .._utils.random_streams import Seed
from .._utils.validation import Path
from ..findings import report
from ..integrators.interface import DEFAULT_DEPTH, Request
from ..model.potentials import Potentials
from ..model.reader import Model
from ..problem.quantity import OneQuantity
from ..results.base import reported
from ..results.curve import IntegratedLikelihood
from ..results.surface import LikelihoodSurface
from ..simulation.options import Tolerance
from .requests import Question, requested
from .routes import answer


# fmt: off
@overload
def fit_likelihood(
    var: OneQuantity, *, sampler: Literal["smc", "emulator", "laplace", "importance", "nuts"] | None = ...,
    calibrate: bool = ..., random_effects: Sequence[str] | None = ..., depth: float = ..., reach: Any = ...,
    model: Model | None = ..., draws: int = ..., chains: int = ..., tolerance: Tolerance = ..., bounds: Any = ...,
    potentials: Potentials = ..., sample_kwargs: Mapping[str, Any] | None = ..., random_seed: Seed = ...,
    cores: int | None = ..., progressbar: bool = ..., max_simulations: float | None = ...,
    max_seconds: float | None = ..., simulation_timeout: float | None = ...,
    on_error: Literal["raise", "reject"] = ..., executor: Any = ..., checkpoint: Path | None = ...,
    summaries: Any = ..., adjust: bool = ..., simulations: Any = ..., columns: Mapping[str, Any] | None = ...,
) -> IntegratedLikelihood: ...
@overload
def fit_likelihood(
    var: list | tuple, *, sampler: Literal["smc", "emulator", "laplace", "importance", "nuts"] | None = ...,
    calibrate: bool = ..., random_effects: Sequence[str] | None = ..., depth: float = ..., reach: Any = ...,
    model: Model | None = ..., draws: int = ..., chains: int = ..., tolerance: Tolerance = ..., bounds: Any = ...,
    potentials: Potentials = ..., sample_kwargs: Mapping[str, Any] | None = ..., random_seed: Seed = ...,
    cores: int | None = ..., progressbar: bool = ..., max_simulations: float | None = ...,
    max_seconds: float | None = ..., simulation_timeout: float | None = ...,
    on_error: Literal["raise", "reject"] = ..., executor: Any = ..., checkpoint: Path | None = ...,
    summaries: Any = ..., adjust: bool = ..., simulations: Any = ..., columns: Mapping[str, Any] | None = ...,
) -> LikelihoodSurface: ...
# fmt: on
def fit_likelihood(
    var: Any,
    *,
    sampler: Literal["smc", "emulator", "laplace", "importance", "nuts"] | None = None,
    calibrate: bool = False,
    random_effects: Sequence[str] | None = None,
    depth: float = DEFAULT_DEPTH,
    reach: Any = None,
    model: Model | None = None,
    draws: int = 1000,
    chains: int = 4,
    tolerance: Tolerance = None,
    bounds: Any = None,
    potentials: Potentials = None,
    sample_kwargs: Mapping[str, Any] | None = None,
    random_seed: Seed = None,
    cores: int | None = 1,
    progressbar: bool = True,
    max_simulations: float | None = None,
    max_seconds: float | None = None,
    simulation_timeout: float | None = None,
    on_error: Literal["raise", "reject"] = "raise",
    executor: Any = None,
    checkpoint: Path | None = None,
    summaries: Any = None,
    adjust: bool = False,
    simulations: Any = None,
    columns: Mapping[str, Any] | None = None,
) -> IntegratedLikelihood | LikelihoodSurface:
    """Compute the likelihood curve of one quantity from a model, at least `depth` log units below its peak.

    Where the model has a density, the other parameters are integrated out numerically, with any random effects
    first, if that is reliable. Otherwise the model is sampled, and then sampled again with the quantity's prior
    tilted toward where draws are lacking, which leaves the curve unchanged. The model itself is not modified.

    Parameters
    ----------
    var : str, callable, or list of two
        As for `integrated_likelihood`. Two quantities give their joint surface, and are sampled once, with no tilt.
        For a curve of each, use `fit_model`.
    sampler : {"smc", "emulator", "laplace", "importance", "nuts"}, optional
        The route. A model with a Simulator takes ``"emulator"`` or ``"smc"``. The default is the emulator, with as
        many simulations as fix the interval's ends to 1% of its width, up to 40,000; if it fails its check and the
        simulator is cheap, SMC follows. SMC is the default if `tolerance`, `adjust` or the Simulator's ``epsilon``
        or ``distance`` is set, or if the simulator has no noise. Any other model takes ``"laplace"`` if it has
        random effects, ``"importance"`` or ``"nuts"``, and by default the first of those whose checks pass.
        ``attrs["route"]`` says which was taken.
    calibrate : bool
        Take intervals and p-values from the simulated law of the likelihood ratio, and not from χ². Any route but
        NUTS can do it. Budgets, workers and the checkpoint also apply to its data sets, which get half of a
        Simulator's budget, or by default 25,000 simulations.
    random_effects : list of str, optional
        The free variables that are integrated out first, and that each of a calibration's data sets draws afresh.
        By default they are found from how they act in the model.
    depth : float
        The 95% interval ends 1.92 down. Under ABC each further unit costs about twice the simulations.
        A model with a density goes down to 10 anyway, unless it is very costly.
    reach : float or list of float, optional
        Values that the curve must cover too, such as a null value, which then gets a p-value and not a bound.
    model : pymc.Model or bambi.Model, optional
        The default is the model of the enclosing ``with`` block.
    draws, chains : int
        For the first round. Later ones take up to four times as many if the error calls for it. Importance
        sampling scales its own number of draws by their product.
    tolerance : float, "auto" or None
        As for `sample_smc_abc`.
    bounds, potentials
        As for `integrated_likelihood`.
    sample_kwargs : dict, optional
        Passed to `pm.sample` if NUTS is used: `target_accept`, `tune`, `nuts_sampler` and so on.
    random_seed, cores, progressbar, max_simulations, max_seconds, simulation_timeout, on_error, executor, \
checkpoint, summaries, adjust
        As for `sample_smc_abc`. Budgets are for all rounds together. An option that the route has no use for is
        refused, or warned of, before any work.
    simulations : DataFrame, path, earlier fit or trace, or a list of those, optional
        Simulations that exist already, one to a row, from any design. A path is that of a CSV or Parquet file, or a
        pattern such as ``"runs/*.csv"``. The emulator is fitted to them, and `max_simulations` is the number of
        new ones, which is 0 by default.
    columns : dict, optional
        The table's columns for a variable or a Simulator, as in ``{"y": ["n0", "n1"]}``. By default they are named
        as ArviZ labels them: ``mu``, ``b[0]``, ``y[3]``. A Simulator's hold its data or its summaries.

    Returns
    -------
    IntegratedLikelihood, or LikelihoodSurface for two quantities
        ``attrs["depth"]`` is how far down it is covered. If that falls short, a warning says why.

    Examples
    --------
    >>> with pm.Model():
    ...     mean, sd = pm.Flat("mean"), pm.HalfNormal("sd", 10)
    ...     y = pm.Normal("y", mean, sd, observed=[4.1, 5.6, 3.3, 6.0, 4.9, 5.2])
    ...     curve = il.fit_likelihood("mean", random_seed=1)
    >>> curve.interval()
    (3.8, 5.9)
    """
    with requested(locals(), lambda shared: [_question(shared, var, bounds)]) as requests:
        return reported(answer(requests).results[0])


def _question(shared: Request, var: Any, bounds: Any) -> Question:
    quantities = shared.reader.quantities(var)
    has_a_use = shared.calibrate or (not shared.reader.simulated and shared.sampler in (None, "laplace"))
    if shared.random_effects is not None and not has_a_use:
        report(
            "unused_option",
            "random_effects has no effect on this route without calibrate=True, as the curve is the same. "
            "Leave it out.",
        )
    return Question(var, quantities, bounds)
