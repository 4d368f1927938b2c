"""The numbered sequence of rewritten models. A number and a seed fix a problem, a route and a spelling."""

from dataclasses import asdict
from functools import cached_property

import numpy as np

from benchmarks.rewrites import compare
from benchmarks.rewrites.exact import Exact
from benchmarks.rewrites.routes import ROUTES
from benchmarks.rewrites.spelling import Spelling

SPELLINGS = 4  # of each problem, which share one fit of the plain spelling
# How many problems in 25 take each route. The cheap ones get more.
_SHARES = {
    "importance": 6,
    "calibrated density": 4,
    "nuts": 2,
    "nuts trace, sensitivity": 2,
    "smc": 2,
    "smc trace, sensitivity": 2,
    "emulator": 3,
    "calibrated emulator": 2,
    "calibrated smc": 1,
    "coverage": 1,
}
_CYCLE = [name for turn in range(max(_SHARES.values())) for name, share in _SHARES.items() if turn < share]


class Trial:
    """One random problem on one route, which by default is the next in the cycle."""

    def __init__(self, number, seed=0, route=None, left_out=()):
        self.number, self.seed, self.route_name = number, seed, route or _CYCLE[number % len(_CYCLE)]
        self.route, rng = ROUTES[self.route_name], np.random.default_rng([seed, number])
        families = [family for family in self.route.families if family not in left_out]
        self.problem = families[rng.integers(len(families))](rng, self.route.simulated)

    @cached_property
    def exact(self):
        return Exact(self.problem)

    @cached_property
    def plain(self):
        return self.read(Spelling())

    def spelling(self, i):
        rng = np.random.default_rng([self.seed, self.number, i + 1])
        return Spelling.draw(rng, self.route.rewrites(self.problem))

    def read(self, spelling):
        return self.route(self.problem, spelling, self.exact.points)

    def judge(self, reading):
        """Return the outcome of a result, and the comparisons behind it."""
        plain, comparisons = None if reading is self.plain else self.plain, []
        if not reading.failure:
            comparisons += compare.with_exact(reading, self.exact, self.route.reaches, self.problem.pivotal)
            if plain is not None and not plain.failure:
                comparisons += compare.with_plain(reading, plain, self.exact.width)
        return compare.outcome(reading, plain, comparisons), comparisons

    def record(self, i=None):
        """Fit spelling `i`, or by default the plain one, and return all that is kept of it."""
        spelling = Spelling() if i is None else self.spelling(i)
        reading = self.plain if i is None else self.read(spelling)
        outcome, comparisons = self.judge(reading)
        return {
            "seed": self.seed,
            "problem": self.number,
            "model": None if i is None else SPELLINGS * self.number + i,
            "route": self.route_name,
            "family": type(self.problem).__name__,
            "rewrites": spelling.rewrites,
            "outcome": outcome,
            "seconds": round(reading.seconds, 2),
            "message": reading.message,
            "warnings": reading.warnings,
            "comparisons": [asdict(comparison) for comparison in comparisons],
        }
