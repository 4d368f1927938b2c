"""Reweights one trace to a wider and a narrower prior of the nuisance parameters (Kallioinen and others 2024)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils.numerics import effective_size, normalise
from .._utils.random_streams import Seed
from .._utils.validation import Array, check_level
from .._utils.versions import Trace, group, pareto_k
from ..estimator.smoother import basis_for, log_mean_weight
from ..findings import advising, reporting, silenced
from ..likelihood.from_trace import curve_of, origin_for, read_trace, read_weights
from ..likelihood.trace_check import align, centred_intercepts
from ..marginal.by_density import DensityOfQuantity
from ..marginal.by_draws import PriorByDraws
from ..model.potentials import Potentials, relevant_prior
from ..model.prior_reader import NoDrawsError
from ..model.random_effects import check_names, find_effects
from ..model.reader import Model, ModelReader
from ..problem.prior import FreeVariable, Values, take
from ..problem.quantity import Quantity
from ..results.curve import IntegratedLikelihood, plot_curves, table_of, with_table
from ..results.intervals import depth_of, errors_of
from ..thresholds import ENOUGH_DRAWS, LARGEST_K, NOTICEABLE_SHIFT, SENSITIVITY_Z, UNEVEN_WEIGHT

if TYPE_CHECKING:
    from matplotlib.axes import Axes


ALL = "(all)"

_PRIOR_DRAWS, _MOST_NUMBERS = 200_000, 10**7  # which leave the prior's part of a change an error near 0.01
_EXAMINED_DRAWS = 1000  # at which random effects are looked for
_SWAPPED_DRAWS = 32  # in which a part of a variable is exchanged, to see whether the quantity uses it


@dataclass(frozen=True, repr=False)
class PriorSensitivity:
    """Curves under wider and narrower priors of the nuisance parameters; made by `check_prior_sensitivity`.

    Attributes
    ----------
    curve : IntegratedLikelihood
        Under the model's own prior.
    curves : dict
        The others, by parameter and ``"wider"`` or ``"narrower"``. The parameter ``"(all)"`` stands for all at once.
    table : pandas.DataFrame
        For each of those: the peak and the interval's ends; the largest `shift` of the three as a share of the
        interval's width, and its `mc_error`; the weights' `pareto_k`; and whether the row is `reliable`.
    level : float
        Of the intervals.
    random_effects : tuple of str
        The variables that were taken for random effects, and so left alone.
    """

    curve: IntegratedLikelihood
    curves: dict[tuple[str, str], IntegratedLikelihood]
    table: pd.DataFrame
    level: float
    random_effects: tuple[str, ...] = ()
    _vectors: tuple[
        str, ...
    ] = ()  # that were taken for parameters, though the user has not said that they are

    @property
    def sensitive(self) -> bool | None:
        """Whether the peak or an end moves by over 5% of the interval's width; None if the weights cannot tell."""
        table, margin = self.table, SENSITIVITY_Z * self.table["mc_error"]
        if (table["reliable"] & (table["shift"] - margin > NOTICEABLE_SHIFT)).any():
            return True
        return False if (table["reliable"] & (table["shift"] + margin <= NOTICEABLE_SHIFT)).all() else None

    @property
    def parameter(self) -> str:
        """The parameter whose prior, changed by itself, moves the curve most."""
        single = self.table.drop(index=ALL, level=0, errors="ignore")
        return single.sort_values(["reliable", "shift"], na_position="first").index[-1][0]

    @property
    def verdict(self) -> str:
        """The finding in a sentence or two."""
        sentences = [self._finding()]
        if self.sensitive is not False and self.parameter in self._vectors:
            sentences.append(f"If {self.parameter!r} holds random effects, name it in random_effects.")
        if self.random_effects:
            sentences.append(f"The random effects {list(self.random_effects)} were left alone.")
        return " ".join(sentences)

    def _finding(self) -> str:
        table, name = self.table, self.curve.name
        largest = table["shift"][table["reliable"]].max()
        if self.sensitive:
            return (
                f"Sensitive: the prior moves the peak or an end for {name!r} by {largest:.0%} of the interval's width. "
                f"That of {self.parameter!r} matters most, so justify it, or report the range."
            )
        if self.sensitive is False:
            return (
                f"Not sensitive: no change of prior moves the peak or an end for {name!r} by over {largest:.1%} of "
                "the interval's width."
            )
        if not table["reliable"].all():
            parameter, change = table.index[~table["reliable"]][-1]
            return (
                f"Cannot tell: the draws do not cover the posterior under a {change} prior of {parameter!r}. "
                "That prior may say more than the data do. Sample under such a prior, or pass a smaller factor."
            )
        return (
            f"Cannot tell: the largest shift, {largest:.0%} of the interval's width for {self.parameter!r}, is within "
            f"Monte Carlo error of the limit of {NOTICEABLE_SHIFT:.0%}. Take more draws."
        )

    def plot(self, ax: "Axes | None" = None, parameter: str | None = None) -> "Axes":
        """Draw the curve under the model's prior, and under a wider and a narrower one.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        parameter : str, optional
            Whose prior is changed. The default is the one that matters most.

        Returns
        -------
        Axes
        """
        parameter, known = parameter or self.parameter, list(self.table.index.unique(0))
        if parameter not in known:
            raise ValueError(f"parameter must be one of {known}, not {parameter!r}.")
        ax = plot_curves({"the model's prior": self.curve}, ax=ax, level=self.level, color="black")
        for change, colour in {"wider": "C0", "narrower": "C1"}.items():
            reliable = self.table.loc[(parameter, change), "reliable"]
            label = f"{change} for {parameter}" + ("" if reliable else " (unreliable)")
            style: dict[str, Any] = {"color": colour, "linestyle": "-" if reliable else ":"}
            plot_curves({label: self.curves[parameter, change]}, ax=ax, level=None, band=False, **style)
        return ax

    def __repr__(self) -> str:
        return f"{self.table.to_string(float_format='{:.4g}'.format)}\n{self.verdict}"


@reporting()
def check_prior_sensitivity(
    trace: Trace,
    var: Any = None,
    *,
    model: Model | None = None,
    parameters: list[str] | None = None,
    random_effects: Sequence[str] | None = None,
    factor: float = 2.0,
    level: float = 0.95,
    bounds: Any = None,
    potentials: Potentials = None,
    random_seed: Seed = None,
) -> PriorSensitivity:
    """Show how far a curve moves when the prior of the nuisance parameters is made wider or narrower.

    The prior density is raised to a power, on PyMC's unconstrained scale, and the trace is reweighted to match. No
    simulation is run. This is done for each parameter by itself, and for all together.

    Parameters
    ----------
    trace : trace, ModelFit or fresh curve
        Draws of the posterior, from any sampler. A fit or a curve brings its own, and its model.
    var : str or callable
        One quantity, as for `integrated_likelihood`. For a curve, the default is its own.
    model : pymc.Model or bambi.Model, optional
        The default is the model of the enclosing ``with`` block.
    parameters : list of str, optional
        The free variables whose priors are changed. The default is all that have a proper prior and are not random
        effects, whose law is part of the model.
    random_effects : list of str, optional
        As for `fit_likelihood`. By default they are found in the same way.
    factor : float
        The powers are ``1 / factor`` and `factor`. With 2, a normal prior's variance is doubled and halved, and so are
        the prior counts of a gamma or a beta.
    level : float
        Of the intervals that are compared.
    bounds, potentials, random_seed
        As for `integrated_likelihood`.

    Returns
    -------
    PriorSensitivity

    Examples
    --------
    >>> model = il.studies.poisson_ratio_model([2, 1, 3, 2], [5, 3, 6, 6], shape=1)
    >>> options = {"model": model, "random_seed": 1, "progressbar": False}
    >>> trace = il.sample_smc_abc(tolerance=0.3, **options)
    >>> check = il.check_prior_sensitivity(trace, "ratio", model=model)
    >>> check.table.index.get_level_values("parameter").unique().tolist()
    ['(all)', 'rate_x', 'rate_y']
    >>> ax = check.plot()
    """
    check_level(level)
    if not (isinstance(factor, Real) and 1 < float(factor) < np.inf):
        raise ValueError(f"factor must be a number above 1, such as 2, not {factor!r}.")
    given = origin_for(trace, var, model, bounds, potentials)
    trace, var, bounds, potentials = given.trace, given.var, given.bounds, given.potentials
    if isinstance(var, list | tuple):
        raise ValueError("check_prior_sensitivity takes one quantity. Call it once for each.")
    reader = ModelReader(given.model)
    named = check_names(reader, random_effects)
    draws, weights = read_trace(given, None, random_seed), read_weights(trace, None)
    with advising(draws.advice):
        curve = curve_of(trace, draws, weights, bounds)
    posterior, labels = align(group(trace, "posterior"), reader)
    values = {name: posterior[name].values for name in reader.names if name in posterior}
    values |= centred_intercepts(
        reader, posterior, {k: _flat(x) for k, x in values.items()}, _every_draw(posterior)
    )
    values = {name: _flat(x) if name in posterior else x for name, x in values.items()}

    psi, (quantity,) = draws.psi.ravel(), reader.quantities(var, labels=labels)
    effects = []
    if parameters is None:
        rows = np.arange(0, len(psi), len(psi) // _EXAMINED_DRAWS + 1)
        effects = find_effects(reader, quantity, take(values, rows), potentials, named).random
    variables = _scalable(reader, quantity, parameters, effects, values)
    samples = [
        _Sample(
            psi, np.ones(len(psi)) if weights is None else weights.ravel(), _logs(variables, values, quantity)
        )
    ]
    rng = np.random.default_rng(0 if random_seed is None else random_seed)
    samples += _prior_sample(reader, quantity, potentials, variables, psi, rng)

    sets = {name: [name] for name in variables}
    curves, rows = {}, {}
    for label, names in (({ALL: list(variables)} if len(sets) > 1 else {}) | sets).items():
        for change, power in {"wider": 1 / factor, "narrower": factor}.items():
            curves[label, change], rows[label, change] = _reweighted(curve, samples, names, power, level)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["parameter", "prior"])
    vectors = [
        name
        for name in variables
        if variables[name].example.size > 1 and named is None and parameters is None
    ]
    return PriorSensitivity(curve, curves, table, level, tuple(effects), tuple(vectors))


@dataclass
class _Sample:
    """The quantity at some draws, their weights, and each parameter's log prior density there."""

    psi: Array
    weights: Array
    logs: dict[str, Array]


def _flat(x: Array) -> Array:
    return x.reshape(-1, *x.shape[2:])


def _every_draw(posterior: Any) -> Any:
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    return np.unravel_index(np.arange(shape[0] * shape[1]), shape)


def _scalable(
    reader: ModelReader, quantity: Quantity, asked: Any, effects: list[str], values: Values
) -> dict[str, FreeVariable]:
    """Return the variables whose priors are changed."""
    roots = [name for name in reader.names if reader.lineage([name]) == {name}]
    found = {}
    names = [name for name in roots if name not in effects] if asked is None else np.ravel(asked).tolist()
    for name in names:
        if name not in roots:
            raise ValueError(
                f"parameters must be free variables that have no random parents, and {name!r} is not."
            )
        try:
            (variable,) = reader.prior({name}).variables
        except NoDrawsError:
            variable = None
        if variable is None or variable.log_density is None:
            if asked is not None:
                raise ValueError(
                    f"{name!r} has no proper density to raise to a power. Leave it out of parameters."
                )
        elif quantity.function is not None or quantity.needs != [name] or variable.example.size > 1:
            found[name] = variable
    if missing := [name for name in found if name not in values or np.isnan(values[name]).any()]:
        raise ValueError(
            f"The trace lacks draws of {missing}. Pass the whole trace, or leave them out of parameters."
        )
    if not found:
        raise ValueError(
            f"No parameter beside {quantity.name!r} has a proper prior to change, and its own cancels out."
        )
    return found


def _logs(
    variables: dict[str, FreeVariable],
    values: Values,
    quantity: Quantity,
    counted: dict[str, Array] | None = None,
) -> dict[str, Array]:
    """Return the log density of each variable, or of its `counted` blocks, less that of the quantity itself.

    That would only cancel.
    """
    logs = {}
    for name, var in variables.items():
        if name in values:
            terms = var.block_densities(values[name], var.to_free(values[name], values), values)
            kept = np.ones(var.blocks, bool) if counted is None else counted[name].copy()
            if quantity.function is None and quantity.needs == [name] and var.blocks == var.example.size:
                kept[np.ravel_multi_index(quantity.index, var.example.shape)] = False
            logs[name] = terms[:, kept].sum(axis=1)
    return logs


def _blocks_that_matter(marginal: PriorByDraws, var: FreeVariable, values: Values) -> Array:
    """Mark the independent parts of a variable that bear on the quantity's prior. The rest would only add noise."""
    problem, (quantity,) = marginal.problem, marginal.quantities
    if (
        var.blocks == 1
        or var.restricted
        or any(var.name in other.parents for other in problem.prior.variables)
    ):
        return np.ones(var.blocks, bool)
    some = take(values, np.arange(min(_SWAPPED_DRAWS, len(values[var.name]))))
    before, matter = (quantity.evaluate(some), problem.log_exact(some)), np.zeros(var.blocks, bool)
    for block in range(var.blocks):
        x = some[var.name].reshape(len(before[0]), var.blocks, -1).copy()
        x[:, block] = np.roll(x[:, block], 1, axis=0)
        swapped = some | {var.name: x.reshape(some[var.name].shape)}
        matter[block] = not np.array_equal(before, (quantity.evaluate(swapped), problem.log_exact(swapped)))
    return matter


def _prior_sample(
    reader: ModelReader, quantity: Quantity, potentials: Potentials, variables: dict, psi: Array, rng: Any
) -> list[_Sample]:
    """Return prior draws within the posterior's range, unless no change of these priors can alter the quantity's."""
    if relevant_prior(reader, [quantity], potentials)[0].isdisjoint(variables):
        return []
    try:
        marginal = PriorByDraws(reader, [quantity], potentials)
    except NoDrawsError as error:
        known = DensityOfQuantity.read(reader, quantity, potentials, rng)
        if known.factor is not None and known.density.improper[known.factor.levels.column]:
            return []  # a flat prior on one of its terms leaves it flat
        raise ValueError(
            f"The prior of {quantity.name!r} changes too, and cannot be reweighted: {error}"
        ) from error
    n = min(_PRIOR_DRAWS, _MOST_NUMBERS // marginal.problem.prior.size)
    values, found, log_weights = marginal.draws_around(psi[:, None], n, rng)
    near = (found[:, 0] >= psi.min()) & (found[:, 0] <= psi.max())
    values = take(values, near)
    counted = {
        name: _blocks_that_matter(marginal, var, values) for name, var in variables.items() if name in values
    }
    logs = _logs(variables, values, quantity, counted)
    return [_Sample(found[near, 0], normalise(log_weights[near]), logs)]


def _reweighted(
    curve: IntegratedLikelihood, samples: list[_Sample], names: list[str], power: float, level: float
) -> tuple[IntegratedLikelihood, dict[str, Any]]:
    """Return the curve with these priors raised to a power, and its row of the table."""
    table, posterior = table_of(curve), samples[0].psi
    at, change = basis_for(posterior, table.grid), np.zeros(len(table.grid))
    noises, shapes, reliable = [], [], True
    for sign, sample in zip((1, -1), samples, strict=False):
        terms = [sample.logs[name] for name in names if name in sample.logs]
        logs = (power - 1) * np.sum([np.zeros(len(sample.psi)), *terms], axis=0)
        usable = np.isfinite(logs) & (sample.weights > 0)  # a draw can round to a bound
        logs, base = logs[usable], sample.weights[usable]
        coefficients, noise = log_mean_weight(basis_for(posterior, sample.psi[usable]), logs, base)
        change, weights = change + sign * at @ coefficients, normalise(logs + np.log(base))
        noises.append(at @ noise)
        uneven = np.max(weights / base) * base.sum() > UNEVEN_WEIGHT
        shapes.append(pareto_k(logs + np.log(base)) if uneven else 0.0)
        reliable &= shapes[-1] <= LARGEST_K and effective_size(weights) >= ENOUGH_DRAWS

    own = replace(
        table,
        values=table.values + change,
        posterior_noise=np.hstack(noises),
        prior_noise=np.zeros((len(at), 1)),
    )
    both = replace(
        own, posterior_noise=np.hstack([table.posterior_noise, *noises]), prior_noise=table.prior_noise
    )
    moved = with_table(curve, both.normalised())
    with silenced():  # an open end shows in the table as NaN
        before, after = (np.array([one.mle, *one.interval(level)]) for one in (curve, moved))
    width = _width(curve, before)
    shifts: Array = np.abs(after - before) / width
    worst = int(np.argmax(np.nan_to_num(shifts, nan=-1)))
    error = errors_of(own.normalised(), depth_of(level, None), curve.bounds)[worst] / width
    # An end that opens or closes has moved by an unknown amount.
    reliable &= not (np.isnan(before) != np.isnan(after)).any() and not np.isnan(shifts).all()
    row = dict(zip(("mle", "lower", "upper"), after, strict=True))
    return moved, row | {
        "shift": shifts[worst],
        "mc_error": error,
        "pareto_k": max(shapes),
        "reliable": reliable,
    }


def _width(curve: IntegratedLikelihood, estimates: Array) -> float:
    return float(np.ptp(np.where(np.isnan(estimates[1:]), curve.trusted_range, estimates[1:]))) or 1.0
