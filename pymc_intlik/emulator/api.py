"""`sample_emulator`: the emulator's posterior as a trace."""

from collections.abc import Mapping
from typing import Any, Literal

from .._utils.random_streams import Seed
from .._utils.validation import Array, Path, check_count
from .._utils.versions import Trace
from ..findings import FROM_TABLE, advice, advising, finding, pass_on, reporting
from ..model.reader import Model, ModelReader
from ..problem.prior import Prior
from ..problem.quantity import element_names
from ..problem.simulator import counting_calls
from ..simulation.options import Options
from ..tables.reading import given_table
from .checks import Counts, Evidence, any_failed, check_second_estimate
from .emulation import Emulation, start_emulation

_MOST_CHECKED = 30  # parameters that get a second estimate here; a curve makes its own for any quantity


@reporting()
def sample_emulator(
    draws: int = 10_000,
    *,
    max_simulations: float | None = None,
    chains: int = 2,
    model: Model | None = None,
    random_seed: Seed = None,
    cores: int | None = 1,
    progressbar: bool = True,
    max_seconds: float | None = None,
    simulation_timeout: float | None = None,
    on_error: Literal["raise", "reject"] = "raise",
    executor: Any = None,
    checkpoint: Path | None = None,
    summaries: Any = None,
    simulations: Any = None,
    columns: Mapping[str, Any] | None = None,
) -> Trace:
    """Sample the posterior from a few thousand simulations, by fitting the law of the summaries.

    Rounds of simulations close in on the data. The law of the summaries given the parameters is fitted to them,
    by polynomials or by small neural networks, and then stands in for the likelihood, so there is no tolerance.
    It checks itself, and warns where it cannot be trusted.

    Parameters
    ----------
    draws, chains : int
        Draws per chain, and chains. They cost no simulations.
    max_simulations : int, optional
        The number of runs of each simulator, trial calls included. The default is 10,000.
    max_seconds : float, optional
        Stop simulating after this long. The fit that follows takes some seconds more.
    checkpoint : path, optional
        A file that keeps every finished simulation. A later call carries on from it, also to a larger budget.
    summaries : "learn" or regressor, optional
        Reduce the summaries to predictions of the parameters, as is done anyway for raw data or a long vector. An
        object with ``fit`` and ``predict`` makes them in place of ridge regression.
    simulations, columns
        Simulations that exist already, as for `fit_likelihood`. `max_simulations` is then the number of new ones.
    model, random_seed, cores, progressbar, simulation_timeout, on_error, executor
        As for `sample_smc_abc`.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        With the groups of the other samplers, every simulation in `simulations`, and `emulator_check`. From it,
        `integrated_likelihood` makes a curve for any quantity, whose band includes the emulator's error.

    See Also
    --------
    plot_emulator_check : Shows the checks.
    fit_likelihood : With ``sampler="emulator"``, spends the simulations on one quantity.

    Examples
    --------
    >>> model = il.studies.poisson_ratio_model([2, 1, 3, 2], [5, 3, 6, 6], shape=1)
    >>> options = {"model": model, "random_seed": 1, "progressbar": False}
    >>> trace = il.sample_emulator(max_simulations=4000, **options)
    >>> float(trace.posterior["rate_x"].mean())
    2.2
    """
    check_count("draws", draws)
    check_count("chains", chains)
    options = Options.among(locals())
    with counting_calls() as calls, advising(advice() if simulations is None else FROM_TABLE):
        reader = ModelReader(model)
        table = given_table(simulations, columns, reader, options)
        with start_emulation(reader, draws * chains, options, calls, table) as run:
            emulation = Emulation(reader, run, draws, chains, table)
            made, short = len(emulation.posterior), []
            run.show_end(f"{made:,} draws")
            emulation.report_run()
            if emulation.x.shape[1] < draws:
                message = (
                    f"The emulator's posterior is hard to sample by importance, so the trace has only {made:,} draws. "
                    "Reparameterise the model, for instance with non-centred effects, or give each prior a density."
                )
                short.append(finding("few_draws", message))
            pass_on([*short, *emulation.findings])
            # This is about one parameter, and so is not kept with the trace: a curve checks its own quantity.
            if not any_failed(emulation.findings):
                worst = worst_parameter(run.problem.prior, emulation.emulator.x, emulation.evidence)
                pass_on(check_second_estimate(*worst) if worst else ())
            return emulation.trace(short)


def worst_parameter(prior: Prior, x: Array, evidence: Evidence) -> tuple[str, Counts] | None:
    """Return the parameter whose second estimate differs most, of the scalars and the first elements of the rest."""
    elements = [
        (name, x[:, var.columns][:, i])
        for var in sorted(prior.variables, key=lambda var: var.example.size)
        for i, name in enumerate(element_names(var.name, var.example.shape))
    ]
    checked = [(name, evidence.second_estimate(psi)) for name, psi in elements[:_MOST_CHECKED]]
    return max(
        ((name, c) for name, c in checked if c is not None), key=lambda pair: pair[1].gap, default=None
    )
