"""`propose_simulations`: the next batch for a simulator that runs elsewhere."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from .._utils.random_streams import Seed
from .._utils.validation import Array, check_count
from .._utils.workers import one_blas_thread
from ..calibration.from_table import TableNull
from ..calibration.with_simulator import Guide
from ..emulator.emulation import run_without_simulator
from ..emulator.focus import Focus
from ..emulator.from_table import TableTraining
from ..emulator.training import batch_from
from ..findings import silenced
from ..integrators.interface import DEFAULT_DEPTH, Request
from ..model.potentials import Potentials
from ..model.reader import Model, ModelReader
from ..simulation.driver import Run
from ..simulation.options import check_memory
from ..summaries.learned import as_request
from ..tables.columns import Columns
from ..tables.reading import elements
from .requests import requested
from .routes import answer
from .whole_model import questions_about

_SEEDS = 2**31 - 1  # from 1 up to which any language's generator takes one
_FEWEST_CANDIDATES = 200  # so that even a batch of one row is a fair draw


def propose_simulations(
    n: int,
    var: Any = None,
    *,
    simulations: Any = None,
    columns: Mapping[str, Any] | None = None,
    model: Model | None = None,
    calibrate: bool = False,
    random_effects: Sequence[str] | None = None,
    depth: float = DEFAULT_DEPTH,
    potentials: Potentials = None,
    summaries: Any = None,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Choose the parameters of the next simulations, given those that exist. The simulator is never called.

    The first batch comes from the prior, and each later one closes in on the data. Run it anywhere, add its results
    to the table, and ask again; three batches usually do. Nothing is kept between calls, as the table says it all.

    Parameters
    ----------
    n : int
        The number of simulations.
    var : str, callable or list of those, optional
        The quantities whose curves are wanted, as `var_names` of `fit_model`. The default is all the parameters.
    simulations, columns
        The table so far, as for `fit_likelihood`. Leave it out for the first batch.
    calibrate : bool
        Propose the data sets that calibrate the table's curve, in place of more simulations for the curve itself.
    model, random_effects, depth, potentials, summaries
        As they will be passed to the fit.
    random_seed : int or numpy.random.Generator, optional
        The same one may be used for every batch.

    Returns
    -------
    DataFrame
        A row for each simulation. It has a column for each element of the free variables, and of any Deterministic
        that is an argument of a Simulator, and a ``seed`` for the simulator's own generator. A few rows have the same
        parameters and different seeds, which shows the simulator's noise.

    Examples
    --------
    >>> with pm.Model():
    ...     rate = pm.Gamma("rate", 2, 0.5)
    ...     y = pm.Simulator("y", il.external, rate, observed=[2, 1, 3, 2])
    ...     batch = il.propose_simulations(500, random_seed=1)
    >>> batch.columns.tolist()
    ['rate', 'seed']
    """
    arguments = locals() | {"sampler": "emulator", "columns": None if simulations is None else columns}
    check_count("n", n)
    if calibrate and simulations is None:
        raise ValueError(
            "calibrate=True needs the table that makes the curve. Leave it out of the first batches."
        )
    with requested(arguments, partial(questions_about, var, None)) as requests, one_blas_thread():
        first = requests[0]
        check_memory(n, first.reader.problem.prior.size)
        renamed = Columns(first.reader.problem, first.reader.labels, columns).given
        run = run_without_simulator(first.reader, first.options)
        rng = run.side_rng(10, 0 if first.table is None else len(first.table))
        with silenced():  # its curves are never shown
            x = _for_calibration(requests, n, rng) if calibrate else _for_curves(requests, run, n, rng)
        return _as_table(x, first.reader, renamed, rng)


def _for_curves(requests: list[Request], run: Run, n: int, rng: Generator) -> Array:
    table, learn = requests[0].table, as_request(run.options.summaries)
    given = {"learn": learn, "focus": Focus(requests)}
    training = (
        TableTraining.begin(run.problem, **given) if table is None else TableTraining.after(table, **given)
    )
    return batch_from(training.candidates(run, rng, max(n, _FEWEST_CANDIDATES)), n, rng)


def _for_calibration(requests: list[Request], n: int, rng: Generator) -> Array:
    nulls = [TableNull(request) for request in requests]
    fits, parts = answer([replace(request, calibrate=False) for request in requests]).fits, []
    for position, (fit, _) in fits.items():
        if gaps := [one.message for one in fit.result.findings if one.code == "design_gap"]:
            raise ValueError(
                f"Leave out calibrate=True for this batch, as the curve needs it first. {gaps[0]}"
            )
        plan = nulls[position].plan(Guide.of(fit.result, fit.rounds))
        parts.append(plan.spread(-(-n // len(fits)), rng))
    return rng.permutation(np.vstack(parts))[:n]


def _as_table(x: Array, reader: ModelReader, renamed: dict[str, list[str]], rng: Generator) -> pd.DataFrame:
    """Lay out the parameters under the names that the table has for them."""
    values, labels, table = reader.problem.prior.unflatten(x), reader.labels, dict[str, Array]()
    passed = {label for simulator in reader.problem.simulators for label in simulator.labels}
    values |= {name: own(values)[0] for name, own in labels.deterministics.items() if name in passed}
    for name, array in values.items():
        own = elements(name, array, labels)
        table |= dict(zip(renamed.get(name, own), own.values(), strict=True))
    seed = "random_seed" if "seed" in map(str.casefold, table) else "seed"
    return pd.DataFrame(table | {seed: 1 + rng.choice(_SEEDS, len(x), replace=False)})
