"""What curves and surfaces have in common: display, storage and the forecast of draws."""

import copy
import pathlib
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from html import escape
from typing import Any, Self, TypeVar, get_args

import numpy as np
import xarray as xr

from .._utils.formats import replacing
from .._utils.validation import Array, Path
from ..findings import (
    FROM_MODEL,
    FROM_TABLE,
    Finding,
    Severity,
    advice,
    advising,
    found_so_far,
    pass_on,
    report,
    silenced,
    take_back,
)
from ..thresholds import AVOIDABLE_ERROR, ENOUGH_DRAWS, MOSTLY_THE_PRIORS, ROUGH_ERROR

DEFAULT_PRECISION = 0.01  # of the interval's width, which two printed digits do not show
_TEXT_WIDTH = 80  # characters, at which a displayed line is wrapped
# Entries of `attrs` that are not displayed: where one of them matters, there is a finding.
_WORKINGS = ("method", "rounds", "depth", "max_simulations", "summary_error", "pareto_k", "modes")
_RATE = 8 / 9  # the variance of a local cubic falls as 1 / (n h), and its best bandwidth h as n ** (-1 / 9)


@dataclass(frozen=True)
class Provenance:
    """How a result was made. The code reads this, and a result's `attrs` are the user's copy of it."""

    method: str | None = None
    sampler: str | None = None
    tolerance: float | str | None = None  # or "kernel"
    tolerance_units: str | None = None
    summaries: str | None = None
    n_simulations: int | None = None
    table_rows: int | None = None  # those among them that the user brought
    max_simulations: float | None = None
    stop_reason: str | None = None
    noise_free: str | None = None
    summary_error: float | None = None
    divergences: int | None = None
    rounds: int | None = None  # which only `fit_likelihood` sets
    pareto_k: float | None = None
    modes: int | None = None
    flat_mle: float | None = None
    emulator_check: str | None = None
    depth: float | None = None
    blur: float | None = None
    route: str | None = None
    route_reason: str | None = None
    calibration: str | None = None
    nuisance_from: str | None = None
    random_effects: str | None = None
    uncalibrated: str | None = None

    @classmethod
    def among(cls, attrs: Mapping[str, Any]) -> "Provenance":
        """Pick out the entries that are ours. One of another type is a note that the user has put in its place."""
        plain = {
            key: value.item() if isinstance(value, np.generic) else value for key, value in attrs.items()
        }
        types: dict[str, Any] = {one.name: one.type for one in fields(cls)}
        return cls(**{key: plain[key] for key in types if key in plain and _is_a(plain[key], types[key])})

    def entries(self) -> dict[str, Any]:
        """Return the entries that are set."""
        return {key: value for key, value in asdict(self).items() if value is not None}

    @property
    def stopped(self) -> bool:
        """Whether the work ended before its target."""
        return self.stop_reason not in (None, "complete")


def _is_a(value: Any, kind: Any) -> bool:
    return isinstance(value, kind) or (isinstance(value, int) and isinstance(0.0, kind))


@dataclass
class Origin:
    """What a fresh result was made from, so that a check need not sample again. It is neither saved nor pickled."""

    make_trace: Callable[[], Any]
    model: Any
    var: Any
    bounds: Any
    potentials: Any

    @cached_property
    def trace(self) -> Any:
        """Draws of the posterior under the model's own prior."""
        with silenced():
            return self.make_trace()

    def __reduce__(self) -> tuple[type, tuple]:
        return type(None), ()


class Result(ABC):
    """An estimate that can be shown and saved."""

    name: Any
    findings: tuple[Finding, ...] = ()
    _emulator_check: Any = None  # for `plot_emulator_check`; it is not saved
    _origin: Origin | None = None

    def __init__(self, attrs: dict[str, Any]) -> None:
        self.attrs, self._provenance = attrs, Provenance.among(attrs)

    @abstractmethod
    def to_dataset(self) -> xr.Dataset:
        """Return everything needed to rebuild the result."""

    @abstractmethod
    def _describe(self) -> tuple[str, dict[str, str], dict[str, str]]:
        """Return a title, and labelled lines of estimates and of details."""

    @abstractmethod
    def _with_shift_error(self, error: float) -> "Result":
        """Return it with a band that allows that it may lie `error` standard deviations to either side."""

    @abstractmethod
    def _with_errors(self, errors_at: Callable[[Array], Array]) -> "Result":
        """Return it with more noise, whose loadings are a function of points (point, quantity)."""

    def to_netcdf(self, path: Path) -> None:
        """Save to a file that `IntegratedLikelihood.from_netcdf` reads.

        Parameters
        ----------
        path : str or path
            The file to write. One that exists is replaced.
        """
        with replacing(pathlib.Path(path).expanduser()) as partial:
            self.to_dataset().to_netcdf(partial, engine="h5netcdf")

    def _with_notes_of(self, other: "Result") -> Self:
        """Take over all that is known of another result, apart from its estimate."""
        self.attrs, self._provenance, self.findings = dict(other.attrs), other._provenance, other.findings
        self._emulator_check = other._emulator_check
        return self

    def _origin_of(self, var: Any) -> Origin | None:
        """Return what it was made from, for its own quantity or for another."""
        own = self._origin
        if own is None or var is None or var is own.var or (isinstance(var, str) and var == self.name):
            return own
        return Origin(lambda: own.trace, own.model, var, None, own.potentials)

    def _own_advice(self) -> AbstractContextManager[None]:
        """Never advise `fit_likelihood` for a result that it made."""
        if self._provenance.table_rows:
            return advising(FROM_TABLE)
        return advising(advice() if self._provenance.rounds is None else FROM_MODEL)

    def _after_reduction(self, found: Finding) -> Finding:
        """Add that learned summaries may be why a likelihood is flat."""
        if found.code != "flat_curve" or self._provenance.summaries != "learned":
            return found
        why = "The reduction of the data to learned summaries may be why: try a sum_stat that you know to depend on it."
        return replace(found, message=f"{found.message} {why}")

    def _needs_simulations(self) -> bool:
        return self._provenance.sampler == "emulator"

    def _forecast(self, errors: Array, prior_share: float, precision: Any, *sizes: float) -> dict[str, Any]:
        """Return the summary's errors, forecast and blur. An emulator or a calibration needs simulations, not draws."""
        columns: dict[str, Any] = forecast_draws(errors, prior_share, precision, *sizes)
        made = self._provenance
        if self._needs_simulations():
            needed = _counts((made.n_simulations or np.nan) * (errors / precision) ** 2)
            columns = {"mc_error": errors, "simulations_needed": needed}
        return columns if made.blur is None else columns | {"blur": made.blur}

    def _lines(self) -> tuple[str, list[tuple[str, str]]]:
        """Return a title and labelled lines: the estimates, the findings with the worst first, and then the rest."""
        title, estimates, details = self._describe()
        ranked = worst_first(self.findings)
        doubts: list = [(one.severity, f"[{one.code}] {one.message}") for one in ranked] or [
            ("findings", "none recorded")
        ]
        return title, [*estimates.items(), *doubts, *details.items(), *self._notes().items()]

    def _notes(self) -> dict[str, str]:
        """Return the `attrs` that a reader of the result needs, and all that the user has put there."""
        made, hidden = self._provenance, set(_WORKINGS)
        if made.route is not None:
            hidden.add("sampler")
        if not made.stopped:
            hidden.add("stop_reason")
        ours = {
            key for key, value in made.entries().items() if np.array_equal(self.attrs.get(key, ()), value)
        }
        hidden &= ours
        if made.sampler == "emulator":  # whose plain call has these only for programs that expect ABC's
            hidden |= {"tolerance", "blur"}
        notes = {
            str(key): f"{value:.6g}" if isinstance(value, float) else str(value)
            for key, value in self.attrs.items()
            if key not in hidden
        }
        if "blur" in ours - hidden:
            notes["blur"] = f"the tolerance widens the interval by about {made.blur:.0%}"
        return notes

    def _has_own_draws(self) -> bool:
        """Tell whether its error comes from a sample that the user asked for, whose worth is then of interest."""
        return self._provenance.sampler not in ("emulator", "laplace", "importance")

    def __repr__(self) -> str:
        title, lines = self._lines()
        width, rows = max(len(label) for label, _ in lines), [title]
        room = max(_TEXT_WIDTH - width - 4, _TEXT_WIDTH // 2)
        for label, text in lines:
            first, *rest = textwrap.wrap(text, room, break_on_hyphens=False) or [""]
            rows += [f"  {label:<{width}}  {first}", *(" " * (width + 4) + line for line in rest)]
        return "\n".join(rows)

    def _repr_html_(self) -> str:
        title, lines = self._lines()
        left = ' style="text-align:left"'
        rows = "".join(f"<tr><th{left}>{escape(a)}</th><td{left}>{escape(b)}</td></tr>" for a, b in lines)
        return f"<table><caption{left}>{escape(title)}</caption>{rows}</table>"


R = TypeVar("R", bound=Result)


def provenance_of(result: Result) -> Provenance:
    """Return how a result was made, for the layers above."""
    return result._provenance


def origin_of(result: Result) -> Origin | None:
    """Return what a fresh result was made from; None for any other."""
    return result._origin


def with_origin(result: R, origin: Origin) -> R:
    """Tell a result what it was made from, and return it."""
    result._origin = origin
    return result


def worst_first(findings: Iterable[Finding]) -> list[Finding]:
    """Sort findings by their severity."""
    return sorted(findings, key=lambda one: get_args(Severity).index(one.severity), reverse=True)


def noted(result: R, **entries: Any) -> R:
    """Return a copy of the result with these entries in its provenance and its `attrs`. None removes one."""
    new = copy.copy(result)
    new._provenance = replace(result._provenance, **entries)
    new.attrs = {key: value for key, value in (result.attrs | entries).items() if value is not None}
    return new


def with_attrs(result: R, **entries: Any) -> R:
    """Return a copy of the result with these entries in its `attrs` alone, where no code of ours reads them."""
    new = copy.copy(result)
    new.attrs = result.attrs | entries
    return new


def with_findings(result: R, findings: Iterable[Finding]) -> R:
    """Return a copy of the result that has these findings in place of its own, each once."""
    new = copy.copy(result)
    new.findings = tuple(dict.fromkeys(findings))
    return new


def reported(result: R) -> R:
    """End a public call: report the result's findings, and return it with all those of the call."""
    pass_on([*result.findings, *take_back()])
    return with_findings(result, found_so_far())


def format_number(value: float, spread: float) -> str:
    """Format a value with enough digits to show differences of about a thousandth of `spread`."""
    if np.isnan(value):
        return "open"
    extra = np.log10(abs(value) / spread) if np.isfinite(value) and abs(value) > spread > 0 else 0
    return f"{value:.{min(4 + int(extra), 16)}g}"


def report_if_rough(error: float, prior_share: float, name: str, effective_draws: float) -> None:
    """Report it if the typical error over the 95% interval is large, and say which sample is short."""
    fact = f"The log likelihood of {name!r} has a typical Monte Carlo error of {error:.2g}"
    if error > AVOIDABLE_ERROR and prior_share > MOSTLY_THE_PRIORS:
        report(
            "few_prior_draws",
            f"{fact}, mostly because few prior draws lie where the posterior does. {advice().more_prior}",
        )
    elif error > ROUGH_ERROR and effective_draws >= ENOUGH_DRAWS:  # With fewer, it has been said already.
        report("few_draws", f"{fact}. {advice().more_draws}")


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
        "draws_needed": _counts(draws * growth[0] ** (1 / _RATE)),
        "prior_draws_needed": _counts(prior_draws * growth[1] ** (1 / _RATE)),
    }


def _counts(needed: Array) -> Array:
    """Round up, to integers unless a NaN or a huge number needs floats."""
    return np.ceil(needed).astype(int if np.all(needed < 2**53) else float)
