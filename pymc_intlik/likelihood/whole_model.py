"""`fit_model`: the curves of many quantities from one run."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np

from .._utils.random_streams import Seed
from .._utils.validation import Path
from .._utils.versions import Trace, groups_of, make_trace
from ..findings import found_so_far, pass_on, report, reporting, silenced
from ..integrators.interface import DEFAULT_DEPTH, Request
from ..model.potentials import Potentials
from ..model.random_effects import plain_parameters
from ..model.reader import Model, ModelReader
from ..problem.quantity import as_list, elements_of, labelled
from ..results.base import provenance_of, with_findings
from ..simulation.options import Tolerance
from ..thresholds import FEW_STORED_PRIOR_DRAWS
from .model_fit import Live, ModelFit
from .reach import ZERO_IF_CHEAP
from .requests import Question, requested
from .routes import INTERRUPTED, Answers, answer, route_of

_MOST_BY_DEFAULT = (
    200  # curves, which take minutes; so many are more likely to be random effects than parameters
)
_SHARED_DEPTH = 2.5  # log units, which 8,000 draws reach with no tilt unless the prior holds them back
_PRIOR_DRAWS, _PRIOR_NUMBERS = 50_000, 10**6  # at most, that are kept with the trace: 8 MB


def fit_model(
    var_names: Any = None,
    *,
    sampler: Literal["smc", "emulator", "laplace", "importance", "nuts"] | None = None,
    calibrate: bool = False,
    random_effects: Sequence[str] | None = None,
    depth: float | None = None,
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
) -> ModelFit:
    """Compute a likelihood curve for each of a model's parameters, from one run.

    Each curve has all the other parameters integrated out, so each interval is for its own quantity alone.

    Parameters
    ----------
    var_names : str, callable or list of those, optional
        Variables, which stand for all their elements; single elements; or functions, as for `integrated_likelihood`.
        The default is every element of every free variable that is not a random effect.
    bounds : dict, optional
        The limits of some quantities, by name, as in ``{"rate": (0, None)}``.
    random_effects : list of str, optional
        As for `fit_likelihood`. They get no curve by default.
    reach : float or list of float, optional
        As for `fit_likelihood`, for every curve. By default a model with a density reaches 0 where that is cheap.
    depth : float, optional
        As for `fit_likelihood`, and 4 by default. Under SMC each curve's depth costs simulations of its own. So
        there, three or more uncalibrated curves share a round of twice the `draws`, and by default go down 2.5.
    sampler, calibrate, model, draws, chains, tolerance, potentials, sample_kwargs, random_seed, cores, \
progressbar, max_simulations, max_seconds, simulation_timeout, on_error, executor, checkpoint, summaries, adjust, \
simulations, columns
        As for `fit_likelihood`. Budgets are for all the quantities together.

    Returns
    -------
    ModelFit

    Examples
    --------
    >>> with pm.Model():
    ...     mean, sd = pm.Flat("mean"), pm.HalfNormal("sd", 10)
    ...     y = pm.Normal("y", mean, sd, observed=[4.1, 5.6, 3.3, 6.0, 4.9, 5.2])
    ...     fit = il.fit_model(random_seed=1)
    >>> list(fit)
    ['mean', 'sd']
    >>> fit["mean"].interval()
    (3.8, 5.9)
    """
    arguments = locals() | {"depth": DEFAULT_DEPTH if depth is None else depth}
    with requested(arguments, partial(questions_about, var_names, bounds)) as requests:
        if depth is None and route_of(requests[0]) == "smc" and len(requests) > 2 and not calibrate:
            requests = [replace(one, depth=_SHARED_DEPTH, draws=2 * one.draws) for one in requests]
        if reach is None and not requests[0].reader.simulated:
            requests = [replace(one, reach=ZERO_IF_CHEAP) for one in requests]
        answers = answer(requests)
        names, first = [request.quantities[0].name for request in requests], requests[0]
        of_the_call = found_so_far()
        curves = {
            names[i]: with_findings(one, [*of_the_call, *one.findings]) for i, one in answers.results.items()
        }
        pass_on(one for curve in curves.values() for one in curve.findings)
        pass_on(answers.failures.values())
        # On Laplace's route the draws can cost more than all the curves, so they wait until they are asked for.
        can_wait = all(provenance_of(one).route == "laplace" for one in curves.values())
        trace = _Later(answers, first.reader) if can_wait else _trace(answers, first.reader)
        live = Live(dict(zip(names, requests, strict=True)), answers.further, first.reader.changed_data())
        return ModelFit(names, curves, trace, found_so_far(), first.potentials, live)


def questions_about(var_names: Any, bounds: Any, shared: Request) -> list[Question]:
    """Return a question for each quantity that is named, or by default for each parameter."""
    reader, found = shared.reader, list[Question]()
    if var_names is None:
        specs: list[Any] = _default_names(shared)
    else:
        is_several = (
            np.iterable(var_names) and not isinstance(var_names, str) and not hasattr(var_names, "owner")
        )
        specs = [as_list(spec, 1)[0] for spec in (var_names if is_several else [var_names])]
    for spec in dict.fromkeys(specs):
        if spec in reader.shapes:
            found += [
                Question(one.name, [one]) for one in elements_of(spec, reader.shapes[spec], reader.labels)
            ]
        else:
            found.append(Question(spec, reader.quantities(spec)))
    if not found:
        raise ValueError(f"There is no quantity to fit. Pass some of {list(reader.shapes)} as var_names.")
    return _with_bounds(_distinct(found), bounds)


def _default_names(shared: Request) -> list[str]:
    reader = shared.reader
    if not reader.free:
        raise ValueError("The model has no free variables. Give its parameters priors.")
    names = [
        reader.shown_name(name) for name in plain_parameters(reader, shared.potentials, shared.random_effects)
    ]
    sizes = {name: int(np.prod(reader.shapes[name])) for name in names}
    if sum(sizes.values()) > _MOST_BY_DEFAULT:
        largest = max(sizes, key=lambda name: sizes[name])
        raise ValueError(
            f"The model has {sum(sizes.values()):,} parameters, {sizes[largest]:,} of them in {largest!r}. If those "
            "are random effects, name them in random_effects. Otherwise pass the ones you want as var_names."
        )
    return names


def _distinct(questions: list[Question]) -> list[Question]:
    """Keep an element once, however it was named, and number functions that have the same name."""
    by_identity: dict[Any, Question] = {}
    for one in questions:
        (quantity,) = one.quantities
        by_identity.setdefault(quantity.function or (quantity.needs[0], quantity.index), one)
    quantities = [one.quantities[0] for one in by_identity.values()]
    counts, seen = Counter(quantity.name for quantity in quantities), Counter[str]()
    for quantity in quantities:
        if quantity.function is not None and counts[quantity.name] > 1:
            seen[quantity.name] += 1
            quantity.name = f"{quantity.name}_{seen[quantity.name]}"
    return list(by_identity.values())


def _with_bounds(questions: list[Question], bounds: Any) -> list[Question]:
    """Give each the bounds under its own name, or else under that of its variable."""
    if bounds is None or (len(questions) == 1 and not isinstance(bounds, Mapping)):
        return [replace(one, bounds=bounds) for one in questions]
    keys = [[one.name, *([] if one.function else one.needs)] for (one,) in (q.quantities for q in questions)]
    if not isinstance(bounds, Mapping):
        raise TypeError(
            f"For several quantities, bounds must be a dict such as {{{keys[0][0]!r}: (0, None)}}."
        )
    if unknown := [key for key in bounds if not any(key in own for own in keys)]:
        raise ValueError(f"bounds names {unknown}, but the quantities are {[own[0] for own in keys]}.")
    pairs = zip(questions, keys, strict=True)
    return [replace(one, bounds=bounds.get(own[0], bounds.get(own[-1]))) for one, own in pairs]


class _Later:
    """Makes the trace when it is called, from the data as they were fitted."""

    def __init__(self, answers: Answers, reader: ModelReader) -> None:
        self.answers, self.reader = answers, reader

    def __call__(self) -> Trace:
        with reporting(), self.reader.data_as_read():
            return _trace(self.answers, self.reader)


def _trace(answers: Answers, reader: ModelReader) -> Trace:
    """Return the posterior, with prior draws from which a loaded fit can make curves without its model."""
    try:
        with silenced():
            return make_trace(groups_of(answers.trace()) | _prior_group(reader))
    except (RuntimeError, KeyboardInterrupt) as error:
        report("stopped_early", f"The fit has its curves but no trace. {str(error) or INTERRUPTED}")
        return None


def _prior_group(reader: ModelReader) -> dict[str, Any]:
    """Return no group if the prior is improper, too large, or more than forward draws can show."""
    n = min(_PRIOR_DRAWS, _PRIOR_NUMBERS // sum(int(np.prod(reader.shapes[name])) for name in reader.names))
    if n < FEW_STORED_PRIOR_DRAWS or reader.has_constraints() or reader.uses_observed():
        return {}
    small = [
        name
        for name in reader.labels.deterministics
        if n * np.prod(reader.shapes[name]) <= _PRIOR_NUMBERS / 2
    ]
    try:
        with np.errstate(all="ignore"):
            values = reader.prior().draw(np.random.default_rng(0), n)
            values |= {
                name: reader.labels.deterministics[name](values)[0]
                for name in small
                if not reader.uses_observed([name])
            }
    except ValueError:
        return {}
    return {
        "prior": labelled({name: x[None] for name, x in values.items()}, reader.labels, ("chain", "draw"))
    }
