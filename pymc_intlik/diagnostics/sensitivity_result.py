"""The outcome of a check of sensitivity to the prior."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..results.curve import IntegratedLikelihood, plot_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ALL = "(all)"
NOTICEABLE = 0.05  # of the interval's width: a smaller shift would seldom change a second printed digit
_SIGNIFICANT = 2.0  # standard errors, by which a shift must be above or below that for a verdict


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
        table, margin = self.table, _SIGNIFICANT * self.table["mc_error"]
        if (table["reliable"] & (table["shift"] - margin > NOTICEABLE)).any():
            return True
        return False if (table["reliable"] & (table["shift"] + margin <= NOTICEABLE)).all() else None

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
            f"Monte Carlo error of the limit of {NOTICEABLE:.0%}. Take more draws."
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
