"""The package's warning, which is raised at the user's own line, and the remedies that it offers."""

import contextlib
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

_PACKAGE = str(Path(__file__).parent)
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)
_given: ContextVar[set[str] | None] = ContextVar("given", default=None)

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
AUTO_UNITS = {"tolerance_units": 'chosen by "auto"'}


class IntLikWarning(UserWarning):
    """A result was returned, but it needs attention; the message says what to do."""


def warn(message: str) -> None:
    """Raise an `IntLikWarning` at the first caller outside the package, unless this call has given it already."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    if (given := _given.get()) is not None:
        if message in given:
            return
        given.add(message)
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, IntLikWarning, stacklevel=level)


@contextmanager
def held_back() -> Iterator[list[str]]:
    """Collect this thread's warnings of ours, for a caller that reports them later or in its result."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Give each of our warnings at most once in this block, or in each call of a function that it decorates."""
    token = _given.set(set() if _given.get() is None else _given.get())
    try:
        yield
    finally:
        _given.reset(token)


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
_current = ContextVar("advice", default=FROM_DRAWS)


def advice() -> Advice:
    """Return the advice for the call in progress."""
    return _current.get()


def to_finish(stop_reason: str) -> str:
    """Return the remedy for a run that stopped for this reason."""
    return _TO_FINISH.get(stop_reason, "To finish, raise the budget.")


def closer_match(attrs: Mapping[str, Any]) -> str:
    """Return how to match the data more closely than the run that a curve's `attrs` describe."""
    if "tolerance_units" in attrs:
        return (
            "sample again with epsilon set to each summary's standard error and a tolerance of about 1 "
            '(a number is measured in epsilons, not in the units that "auto" chose)'
        )
    if attrs.get("tolerance", "kernel") == "kernel":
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
