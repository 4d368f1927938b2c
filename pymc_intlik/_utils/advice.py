"""The remedies that messages offer, which depend on the call in progress."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace

_EMULATOR = "Or use {}, which needs no tolerance and only thousands of simulations."
_TOO_COSTLY = ("max_simulations", "max_seconds", "forecast")  # the stops that fewer simulations would avoid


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
    subset: str = (
        "Make the curve from only the draws in one region, or for a transform that spreads them out."
    )
    atom: str = "Remove that value from both samples to get the curve elsewhere."
    emulator: str = _EMULATOR.format("sample_emulator")


FROM_DRAWS = Advice()
_WITH_MODEL = "Narrow its prior to where the posterior lies, or make it a free variable of the model."
FROM_TRACE = replace(
    FROM_DRAWS,
    more_draws="Sample for longer, and check that the chains agree.",
    more_prior="Pass model= in place of prior draws, or prior= with more draws or the log density.",
    discrete="If it takes only a few values, number them with integers.",
    continuous="If it has very many values, group them.",
    subset="Use a transform that spreads the draws out, or sample again with the prior narrowed to one region.",
    atom="To get the curve elsewhere, sample again under a prior without that point mass.",
)
FROM_TRACE_AND_MODEL = replace(FROM_TRACE, more_prior=_WITH_MODEL)
FROM_MODEL = replace(
    FROM_TRACE_AND_MODEL,
    more_draws="Raise `draws`, and the budget if there is one.",
    stuck="Reparameterise the model, for instance with non-centred effects.",
    further="To go further, raise `draws` and the budget; a curve that levels off has no end to find.",
    emulator=_EMULATOR.format('fit_likelihood(sampler="emulator")'),
)
_current = ContextVar("advice", default=FROM_DRAWS)


def advice() -> Advice:
    """Return the advice for the call in progress."""
    return _current.get()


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
