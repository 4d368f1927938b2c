"""What curves and surfaces have in common: display, storage and the forecast of draws."""

import pathlib
from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from html import escape
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from .._utils.formats import replacing
from .._utils.validation import Array, Path
from ..estimator.autocorrelation import FEW_EFFECTIVE
from ..findings import FROM_MODEL, advice, advising, warn

DEFAULT_PRECISION = 0.01  # of the interval's width, which two printed digits do not show
_RATE = 8 / 9  # the variance of a local cubic falls as 1 / (n h), and its best bandwidth h as n ** (-1 / 9)
_ROUGH = 0.4  # typical error in log units that moves an interval's end by a tenth of its half-width
# A smaller error is worth a warning if it is mostly the cheap prior draws'.
_AVOIDABLE, _PRIOR_SHARE = 0.1, 0.6


class Result(ABC):
    """An estimate that can be shown and saved."""

    attrs: dict[str, Any]
    _emulator_check: Any = None  # for `plot_emulator_check`; it is not saved

    @abstractmethod
    def to_dataset(self) -> xr.Dataset:
        """Return everything needed to rebuild the result."""

    @abstractmethod
    def _describe(self) -> tuple[str, dict[str, str]]:
        """Return a title and labelled lines."""

    def to_netcdf(self, path: Path) -> None:
        """Save to a file that `IntegratedLikelihood.from_netcdf` reads.

        Parameters
        ----------
        path : str or path
            The file to write. One that exists is replaced.
        """
        with replacing(pathlib.Path(path).expanduser()) as partial:
            self.to_dataset().to_netcdf(partial, engine="h5netcdf")

    def _own_advice(self) -> AbstractContextManager[None]:
        """Never advise `fit_likelihood` for a result that it made."""
        return advising(FROM_MODEL if "rounds" in self.attrs else advice())

    def _number(self, key: str) -> Any:
        """Return an entry of `attrs`, unless it is missing or the user has made it a note."""
        return value if isinstance(value := self.attrs.get(key), Real) else None

    def _needs_simulations(self) -> bool:
        return self.attrs.get("sampler") == "emulator"

    def _forecast(self, errors: Array, prior_share: float, precision: Any, *sizes: float) -> dict[str, Array]:
        """Return the summary's errors and forecast. An emulator or a calibration needs simulations, not draws."""
        columns = forecast_draws(errors, prior_share, precision, *sizes)
        if not self._needs_simulations():
            return columns
        needed = np.ceil((self._number("n_simulations") or np.nan) * (errors / precision) ** 2)
        return {"mc_error": errors, "simulations_needed": needed}

    def _lines(self) -> tuple[str, list[tuple[str, str]]]:
        title, lines = self._describe()
        notes = [(str(key), f"{v:.6g}" if isinstance(v, float) else str(v)) for key, v in self.attrs.items()]
        if self._number("blur") is not None:
            blur = f"the tolerance widens the interval by about {self.attrs['blur']:.0%}"
            notes = [(key, blur if key == "blur" else text) for key, text in notes]
        return title, [*lines.items(), *notes]

    def __repr__(self) -> str:
        title, lines = self._lines()
        width = max(len(label) for label, _ in lines)
        return "\n".join([title, *(f"  {label:<{width}}  {text}" for label, text in lines)])

    def _repr_html_(self) -> str:
        title, lines = self._lines()
        left = ' style="text-align:left"'
        rows = "".join(f"<tr><th{left}>{escape(a)}</th><td{left}>{escape(b)}</td></tr>" for a, b in lines)
        return f"<table><caption{left}>{escape(title)}</caption>{rows}</table>"


def format_number(value: float, spread: float) -> str:
    """Format a value with enough digits to show differences of about a thousandth of `spread`."""
    if np.isnan(value):
        return "open"
    extra = np.log10(abs(value) / spread) if np.isfinite(value) and abs(value) > spread > 0 else 0
    return f"{value:.{min(4 + int(extra), 16)}g}"


def warn_if_rough(error: float, prior_share: float, name: str, effective_draws: float) -> None:
    """Warn if the typical error over the 95% interval is large, and say which sample is short."""
    finding = f"The log likelihood of {name!r} has a typical Monte Carlo error of {error:.2g}"
    if error > _AVOIDABLE and prior_share > _PRIOR_SHARE:
        warn(f"{finding}, mostly because few prior draws lie where the posterior does. {advice().more_prior}")
    elif error > _ROUGH and effective_draws >= FEW_EFFECTIVE:  # With fewer, it has been said already.
        warn(f"{finding}. {advice().more_draws}")


def forecast_draws(
    errors: Array, prior_share: float, precision: float | Array, draws: float, prior_draws: float
) -> dict[str, Array]:
    """Return the summary's columns: each error, and the draws at which it would equal `precision`."""
    if np.any(np.asarray(precision) <= 0):
        raise ValueError(f"`precision` is the Monte Carlo error wanted and must be positive: {precision}.")
    excess = (errors / precision) ** 2
    # The prior may use up to half of the allowed variance before it is asked for more draws.
    prior_part = np.minimum(excess * prior_share, 0.5)
    growth = excess * (1 - prior_share) / (1 - prior_part), np.maximum(excess * prior_share / 0.5, 1)
    return {
        "mc_error": errors,
        "draws_needed": np.ceil(draws * growth[0] ** (1 / _RATE)),
        "prior_draws_needed": np.ceil(prior_draws * growth[1] ** (1 / _RATE)),
    }
