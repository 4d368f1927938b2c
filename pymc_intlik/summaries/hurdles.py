"""Point masses that have a chance of their own, as in zero-inflated amounts.

The emulator takes a point mass for a stretch of a continuous law, which is right for a detection limit. If its chance
does not fall as the other values move away, the summary is split instead: whether it is there, and its value if not.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from .._utils.numerics import rank_scores
from .._utils.validation import Array

_LEAST_SHARE, _FEWEST = 0.05, 100  # simulations at the point mass, and also away from it
_DISTINCT = 0.9  # share of the other values, for them to be continuous
# Of its share in the third of the simulations that lie nearest, that it must keep in the furthest third.
_UNMOVED = 0.6
_MOVING = (
    0.1  # of the distance's variance, that the parameters must explain for that comparison to show anything
)


@dataclass
class Hurdle:
    """A summary's point mass, and the other values that it has taken."""

    mass: float
    others: Array

    def split(self, summary: Array, observed: float, seed: int) -> list[Array]:
        """Return the indicator, and the value unless the data are at the point mass.

        A simulation at the point mass gets a stand-in that is pure noise. The likelihood of the data is unchanged.
        """
        is_there = summary == self.mass
        if observed == self.mass:
            return [is_there * 1.0]
        noise = np.quantile(self.others, np.random.default_rng(seed).random(len(summary)))
        return [is_there * 1.0, np.where(is_there, noise, summary)]


def find_hurdle(summary: Array, parameters: Array) -> Hurdle | None:
    """Return the summary's commonest value, if that is such a point mass."""
    values, counts = np.unique(summary, return_counts=True)
    mass, count = values[np.argmax(counts)], counts.max()
    others = summary != mass
    if (
        min(count, others.sum()) < max(_LEAST_SHARE * len(summary), _FEWEST)
        or len(values) < _DISTINCT * others.sum()
    ):
        return None
    scores = rank_scores(parameters)
    basis = np.column_stack([np.ones(len(scores)), scores, scores**2])
    distance = np.abs(stats.rankdata(summary[others]) - np.sum(summary < mass))
    expected = basis @ np.linalg.lstsq(basis[others], distance)[0]
    if expected[others].var() < _MOVING * distance.var():
        return None
    near, _, far = np.array_split(~others[np.argsort(expected)], 3)
    return Hurdle(mass, summary[others]) if far.mean() > _UNMOVED * near.mean() else None
