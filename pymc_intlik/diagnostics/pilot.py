"""A pilot run from the prior, for choosing a tolerance and scales."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils.validation import check_count
from ..abc.batches import distances, rescale
from ..abc.call import start_sampling
from ..abc.rejection import pilot_draws
from ..findings import report, reporting, to_finish
from ..model.reader import Model, ModelReader
from ..results.plots import axes_or_new
from ..simulation.options import Options
from ..simulation.reporting import raise_no_draws, report_failures

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False)
class Pilot:
    """The distances of simulations from the prior; made by `pilot_run`.

    Attributes
    ----------
    distances : numpy.ndarray
        As the samplers measure them, with the model's own `epsilon`.
    scales : dict
        For each Simulator, a robust scale of each summary, to pass as its `epsilon`. Where the model sets
        its own `epsilon`, that is repeated here.
    scaled_distances : numpy.ndarray
        The distances if `scales` were used.
    """

    distances: np.ndarray
    scales: dict[str, np.ndarray]
    scaled_distances: np.ndarray

    def tolerance(self, quantile: float = 0.01, *, scaled: bool = False) -> float:
        """Return the tolerance that accepts this share of the prior's simulations.

        Parameters
        ----------
        quantile : float
            The share.
        scaled : bool
            Whether the model will use `scales` as its `epsilon`.
        """
        if not 1 / len(self.distances) <= quantile <= 1:
            raise ValueError(
                f"quantile must be between 1/{len(self.distances)} and 1, not {quantile!r}. For a smaller one, "
                "run a longer pilot."
            )
        values = self.scaled_distances if scaled else self.distances
        return float(np.quantile(values, quantile, method="inverted_cdf"))

    def summary(self) -> pd.DataFrame:
        """Return a table of tolerances from the left tail."""
        shares = [q for q in (0.001, 0.005, 0.01, 0.05, 0.1) if q * len(self.distances) >= 1]
        columns = {"tolerance": False, "tolerance with scales": True}
        table = {name: [self.tolerance(q, scaled=scaled) for q in shares] for name, scaled in columns.items()}
        return pd.DataFrame(table, index=pd.Index(shares, name="share accepted"))

    def plot(self, quantile: float = 0.01, *, scaled: bool = False, ax: "Axes | None" = None) -> "Axes":
        """Draw the histogram of the distances, marking `tolerance(quantile, scaled=scaled)`; return the axes."""
        ax, values = axes_or_new(ax), self.scaled_distances if scaled else self.distances
        cut, top = self.tolerance(quantile, scaled=scaled), np.quantile(values, 0.9)
        # Vague priors spread the distances over orders of magnitude, which would hide the left tail.
        logarithmic = values.min() > 0 and top > 100 * cut
        bins = (np.geomspace if logarithmic else np.linspace)(values.min(), max(top, values.min() + 1e-9), 60)
        ax.hist(values, bins.tolist(), color="0.7")
        ax.axvline(cut, color="C3", label=f"{100 * quantile:g}% are within {cut:.3g}")
        ax.set(xlabel="distance (closest 90%)", ylabel="simulations")
        ax.set_xscale("log" if logarithmic else "linear")
        ax.legend()
        return ax

    def __repr__(self) -> str:
        return f"Pilot of {len(self.distances):,} simulations\n{self.summary()}"


@reporting()
def pilot_run(simulations: int = 10_000, *, model: Model | None = None, **options: Any) -> Pilot:
    """Simulate from the prior, to choose a tolerance from the left tail of the distances.

    Parameters
    ----------
    simulations : int
        How many to run.
    model : pymc.Model, optional
        The default is the model of the enclosing ``with`` block.
    **options
        `random_seed`, `cores`, `executor`, `progressbar`, `simulation_timeout`, `on_error` and the budgets, as for
        `sample_smc_abc`.

    Returns
    -------
    Pilot

    Examples
    --------
    >>> model = il.studies.poisson_ratio_model([2, 1, 3, 2], [5, 3, 6, 6], shape=1)
    >>> pilot = il.pilot_run(100_000, model=model, random_seed=1, progressbar=False)
    >>> pilot.tolerance(0.01)  # which accepts 1% of the prior's simulations
    0.8
    """
    check_count("simulations", simulations)
    if unused := sorted({"summaries", "adjust"} & options.keys()):
        raise TypeError(f"pilot_run measures the model's own summaries and does not take {unused}.")
    reader, settings = ModelReader(model), {"draws": simulations}
    with start_sampling("Pilot", reader, "auto", simulations, Options(**options), settings) as call:
        run, problem = call.run, call.run.problem
        draws = pilot_draws(run, simulations) or raise_no_draws(run)
        run.show_end()
        report_failures(run)
        if run.stopped:
            report(
                "stopped_early",
                f"The pilot has only {len(draws):,} simulations, because {run.stop_detail}. "
                f"{to_finish(run.stop_reason)}",
            )
    scale = rescale(problem, draws.residuals, None)
    scales = {s.name: scale[columns].reshape(s.observed.shape) for s, columns in problem.summary_columns}
    return Pilot(draws.distance, scales, distances(problem, draws.residuals, scale))
