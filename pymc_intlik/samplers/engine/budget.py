"""How a round is split into batches, and when a run cannot end well."""

from ...problem.problem import Problem
from .distance import Tally
from .options import Options

_MOST_BATCHES = 256  # in a round, so that its plan is revised now and then
_ALL_FAILED = 2000  # simulations, after which a chance of success above 0.2% is ruled out
# Proposals, in all and per simulation, that constraints may waste.
_UNSIMULATED, _UNSIMULATED_RATIO = 1e6, 1e4
# With no budget, these forecasts stop a run: simulations that take even the cheapest simulator an hour,
_HOPELESS, _HOPELESS_PER_DRAW, _FEWEST_DRAWS = 2e9, 2e6, 100
_MANY_SIMULATIONS, _MANY_SECONDS = 1e7, 3600  # or both more than any of our examples needs, and an hour


def batch_sizes(size: int, done: int, problem: Problem) -> list[int]:
    """Split a round. Batches start small, so that a slow simulator soon shows progress, and grow."""
    if problem.batched:
        batch = min(max(256, done // 2), max(2048, size // 8), problem.largest_batch)
    else:
        batch = min(max(8, done // 32), max(64, size // 64), max(16, size // 4), problem.largest_batch)
    count = -(-size // batch)
    if count > 1 and count % 2 == 1:
        count += 1  # two workers then get equal shares
    return [size // count + int(i < size % count) for i in range(min(count, _MOST_BATCHES))]


def reason_to_give_up(
    tally: Tally, proposals: int, draws: int, options: Options, forecast: float, seconds: float
) -> tuple[str, str] | None:
    """Return a `stop_reason` and its wording, given the `forecast` of simulations and their `seconds`."""
    hopeless = forecast > min(_HOPELESS, _HOPELESS_PER_DRAW * max(draws, _FEWEST_DRAWS))
    too_long = forecast > _MANY_SIMULATIONS and seconds > _MANY_SECONDS
    if options.max_simulations is None and options.max_seconds is None and (hopeless or too_long):
        hours = f" ({seconds / 3600:.2g} hours)" if seconds > 0 else ""  # NaN until the rate is known
        return "forecast", f"finishing would take at least {forecast:.1e} more simulations{hours}"
    if proposals > _UNSIMULATED + _UNSIMULATED_RATIO * tally.simulations:
        return "stalled", "the Potentials, ordering or exact terms rule out nearly every draw of the prior"
    if tally.failed == tally.simulations >= _ALL_FAILED:
        return "failed", "every simulation failed"
    return None
