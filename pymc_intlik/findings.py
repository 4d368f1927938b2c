"""The reasons to doubt a result, the warnings that are made from them, and the remedies that they offer.

Code at any depth calls `report`. A public function gathers what is reported inside it, keeps that with its result,
and issues one warning for each cause as it returns. Those that could save a costly run are issued at once.
"""

import contextlib
import json
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Literal

Severity = Literal["note", "warning", "serious"]

# Every code, by severity. docs/findings.md gives the meaning and the remedy of each.
_CODES: dict[Severity, str] = {
    "serious": "misfit frozen_noise emulator_check design_gap chains_disagree missed_mode",
    "warning": """
        open_interval flat_curve shallow_curve several_pieces p_value_bound ratio_bound term_extrapolated bounds_unused
        few_draws few_prior_draws sharp_feature point_mass divergences unweighted_draws
        stopped_early failed_simulations blur blurred_posterior kernel_is_noise not_adjusted poor_summaries
        repeated_rows no_curve not_reached
        emulator_error emulator_unchecked not_calibrated weak_calibration failed_fits lagged_data
        ignored_constraint prior_overflow large_counts padded_parameters rough_reference informative_prior
    """,
    "note": "unused_option small_budget unseeded_noise checkpoint_behind no_workers",
}
SEVERITIES = {code: severity for severity, codes in _CODES.items() for code in codes.split()}
# These come before or during costly work, which the user may want to stop, so their warnings do not wait.
_URGENT = {"unused_option", "small_budget", "checkpoint_behind", "no_workers", "poor_summaries"}
_URGENT |= {"misfit", "frozen_noise", "lagged_data", "prior_overflow", "large_counts", "padded_parameters"}
# Why a run fell short, with the more basic causes first, and what else may then follow.
_FALLS_SHORT, _FOLLOWS = (
    ["stopped_early", "blur", "shallow_curve"],
    ["few_draws", "open_interval", "flat_curve", "not_reached"],
)
_SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z])")
_PACKAGE = str(Path(__file__).parent)

_EMULATOR = "Or use {}, which needs no tolerance and only thousands of simulations."
_TOO_COSTLY = ("max_simulations", "max_seconds", "forecast")  # the stops that fewer simulations would avoid
_TO_FINISH = {
    "interrupted": "To finish, run it again.",
    "forecast": "To go on all the same, set max_simulations or max_seconds.",
    "stalled": (
        "A larger budget would not help: ask for a larger tolerance than was reached, or build any constraints "
        "into the priors."
    ),
}
_TRANSFORM = (
    "spread the draws out by a transform, such as arcsinh((x - place) / width) for a detail of that width"
)
# A curve's note that its tolerance is not in units of epsilon, so that a smaller number may be a looser cut.
AUTO_UNITS = 'chosen by "auto"'


class IntLikWarning(UserWarning):
    """A result was returned, but it needs attention; the message says what to do.

    Attributes
    ----------
    finding : Finding
        The record that the warning was made from.
    """

    finding: "Finding"


@dataclass(frozen=True)
class Finding:
    """One reason to doubt a result.

    Attributes
    ----------
    code : str
        A fixed name for its kind, such as ``"misfit"``. The manual lists them all.
    severity : {"note", "warning", "serious"}
        A note concerns the call and changes no number. With a warning the result is rougher, wider or less complete
        than was asked for, or rests on something that only you can confirm. A serious one says not to rely on it.
    message : str
        What was found, and what to do about it. The words may change between releases.
    """

    code: str
    severity: Severity
    message: str


def finding(code: str, message: str) -> Finding:
    """Return a finding with the severity of its code."""
    return Finding(code, SEVERITIES[code], message)


def to_json(findings: Iterable[Finding]) -> str:
    """Write findings as text, which netCDF can store."""
    return json.dumps([asdict(one) for one in findings])


def from_json(text: str) -> list[Finding]:
    """Read what `to_json` wrote."""
    return [Finding(**one) for one in json.loads(text)]


def _warn(found: Finding, more: Sequence[str] = ()) -> None:
    """Issue the warning, with any `more` sentences, at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warning = IntLikWarning(" ".join([found.message, *more]))
    warning.finding = found
    warnings.warn(warning, stacklevel=level)


@dataclass
class _Gathering:
    """The distinct findings of one block, and where the urgent ones go at once."""

    found: list[Finding]
    tell: Callable[[Finding], None]

    def add(self, new: Finding) -> None:
        if new not in self.found:
            self.found.append(new)
            if new.code in _URGENT:
                self.tell(new)


_gathering: ContextVar[_Gathering | None] = ContextVar("gathering", default=None)


def _listener() -> Callable[[Finding], None]:
    gathering = _gathering.get()
    return _warn if gathering is None else gathering.add


def report(code: str, message: str) -> None:
    """Report a new finding to the call in progress. Outside any, it is a warning at once."""
    pass_on([finding(code, message)])


def pass_on(findings: Iterable[Finding]) -> None:
    """Report findings that have been made already."""
    for one in findings:
        _listener()(one)


def found_so_far() -> list[Finding]:
    """Return the findings of the call in progress."""
    gathering = _gathering.get()
    return [] if gathering is None else list(gathering.found)


def take_back() -> list[Finding]:
    """Remove and return the findings of the call in progress that are still to be issued."""
    taken = [one for one in found_so_far() if one.code not in _URGENT]
    if (gathering := _gathering.get()) is not None:
        gathering.found[:] = [one for one in gathering.found if one not in taken]
    return taken


@contextmanager
def _gathered(tell: Callable[[Finding], None]) -> Iterator[list[Finding]]:
    token = _gathering.set(gathering := _Gathering([], tell))
    try:
        yield gathering.found
    finally:
        _gathering.reset(token)


@contextmanager
def reporting() -> Iterator[None]:
    """Mark a public call, as a block or a decorator. Its findings go to the caller as it ends, also by an error."""
    found: list[Finding] = []
    try:
        with _gathered(_listener()) as found:
            yield
    finally:
        (pass_on if _gathering.get() else _warn_by_cause)([one for one in found if one.code not in _URGENT])


def _warn_by_cause(found: list[Finding]) -> None:
    """Warn of each finding, but only once of a run that fell short, with a sentence for each thing that followed."""
    cause = next((one for code in _FALLS_SHORT for one in found if one.code == code), None)
    results = [one for one in found if cause and one is not cause and one.code in _FALLS_SHORT + _FOLLOWS]
    for one in found:
        if one is cause:
            # If the run was stopped, to finish it is the one remedy.
            kept = 1 if one.code == "stopped_early" else None
            sentences = [part for result in results for part in _SENTENCE_END.split(result.message)[:kept]]
            _warn(one, [part for part in dict.fromkeys(sentences) if part not in one.message])
        elif one not in results:
            _warn(one)


def silenced() -> AbstractContextManager[list[Finding]]:
    """Keep a block's findings from the user, as they are about a result that may never be returned."""
    return _gathered(lambda _: None)


@dataclass(frozen=True)
class Advice:
    """Sentences that end a message. The defaults suit `IntegratedLikelihood.from_draws`."""

    more_draws: str = "Sample for longer, check that the chains agree, and keep draws in sampling order."
    more_prior: str = "Pass more prior draws, or the prior's log density."
    discrete: str = "If it takes only a few values, pass discrete=True."
    continuous: str = "If it is continuous, pass discrete=False."
    stuck: str = "Sample again with a sampler that moves more often, or leave out a chain that does not."
    further: str = (
        "To go further, use fit_likelihood, which samples where the curve needs it, or a wider prior."
    )
    # Without `bounds`, the place where the draws were cut would pass for a cliff and end the interval.
    detail: str = (
        f"{_TRANSFORM}, or look at one region alone: keep only its draws, and give its limits as `bounds`"
    )
    atom: str = "Remove that value from both samples to get the curve elsewhere."
    emulator: str = _EMULATOR.format("sample_emulator")
    # For the emulator's checks. The first two make one sentence, which lacks its full stop.
    simulate: str = "Raise max_simulations"
    or_smc: str = ", or use SMC"
    no_law: str = (
        'Do not rely on it. SMC assumes no law for the summaries: use sample_smc_abc, or sampler="smc", with '
        'tolerance="auto".'
    )


FROM_DRAWS = Advice()
_WITH_MODEL = (
    "Sample again with its own prior narrowed to where the posterior lies, or rewritten as a free variable "
    "that has a density."
)
FROM_TRACE = replace(
    FROM_DRAWS,
    more_draws="Sample for longer, and check that the chains agree.",
    more_prior="Pass model= in place of prior draws, or prior= with more draws or the log density.",
    discrete="If it takes only a few values, number them with integers.",
    continuous="If it has very many values, group them.",
    detail=f"{_TRANSFORM}, or look at one region alone: sample again with the quantity's prior cut down to it",
    atom="To get the curve elsewhere, sample again under a prior without that point mass.",
)
FROM_TRACE_AND_MODEL = replace(FROM_TRACE, more_prior=f"{_WITH_MODEL} Or pass its log density as prior=.")
FROM_MODEL = replace(
    FROM_TRACE_AND_MODEL,
    more_prior=_WITH_MODEL,
    more_draws="Raise `draws`, and the budget if there is one.",
    stuck='Under NUTS, pass sample_kwargs={"target_accept": 0.99, "tune": 2000}. Under ABC, raise `draws`.',
    further="To go further, raise `depth`, and the budget if there is one.",
    emulator=_EMULATOR.format('fit_likelihood(sampler="emulator")'),
)
_NEXT_BATCH = "Add to the table a batch from propose_simulations"
FROM_TABLE = replace(
    FROM_MODEL,
    further=f"To go further, raise `depth`. If the simulations end there, a{_NEXT_BATCH[1:]}, given the quantity.",
    simulate=_NEXT_BATCH,
    or_smc="",
    no_law=f"Do not rely on it. {_NEXT_BATCH}, as the law is simpler near the data. Or else change the summaries.",
)
_current = ContextVar("advice", default=FROM_DRAWS)


def advice() -> Advice:
    """Return the advice for the call in progress."""
    return _current.get()


def uncapitalised(sentence: str) -> str:
    """Return a sentence as the end of another."""
    return sentence[:1].lower() + sentence[1:]


def to_finish(stop_reason: str) -> str:
    """Return the remedy for a run that stopped for this reason."""
    return _TO_FINISH.get(stop_reason, "To finish, raise the budget.")


def closer_match(tolerance: float | str | None, in_auto_units: bool) -> str:
    """Return how to match the data more closely than a run with this tolerance; None if it is unknown."""
    if in_auto_units:
        return (
            "sample again with epsilon set to each summary's standard error and a tolerance of about 1 "
            '(a number is measured in epsilons, not in the units that "auto" chose)'
        )
    if tolerance in (None, "kernel"):
        return "sample again with a smaller epsilon, or a small numeric tolerance"
    return "sample again with a smaller numeric tolerance"


def or_cheaper(stop_reason: str) -> str:
    """Return a sentence on how to need fewer simulations; empty unless cost stopped the run."""
    cheaper = " A new run would cost less with a larger tolerance or epsilon, or fewer summaries."
    return cheaper if stop_reason in _TOO_COSTLY else ""


def or_emulator(stop_reason: str) -> str:
    """Return a last sentence for a run that stopped short of its tolerance; empty unless cost stopped it."""
    return f" {advice().emulator}" if stop_reason in _TOO_COSTLY else ""


@contextmanager
def advising(chosen: Advice) -> Iterator[None]:
    """Use this advice in a block."""
    token = _current.set(chosen)
    try:
        yield
    finally:
        _current.reset(token)
