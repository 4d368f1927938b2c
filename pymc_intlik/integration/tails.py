"""Looks for an integral that diverges, along each coordinate whose prior may be improper."""

from dataclasses import replace

import numpy as np

from .._utils.validation import Array
from .integral import Integral, Summit

_DISTANCES = 2.0 ** np.arange(
    2, 9
)  # standard deviations from the mode; a tail has its final form by the last
# Log units that the density must fall when the distance doubles. 1 / x, which diverges, falls by 0.69.
_LEAST_FALL = 0.8
_MOST_COORDINATES = 30  # that are examined, the widest first


def diverging_column(integral: Integral, top: Summit, improper: Array) -> int | None:
    """Return a coordinate whose marginal density falls too slowly to be integrated, going out from `top`."""
    spreads = np.linalg.norm(top.root, axis=1)
    suspects = [i for i in np.argsort(-spreads) if improper[integral.columns[i]]][:_MOST_COORDINATES]
    for i in suspects:
        column, others = integral.columns[i], np.delete(integral.columns, i)
        # The other coordinates start where their regression on this one puts them.
        along = top.root @ top.root[i] / spreads[i] ** 2 * (spreads[i] if top.peaked else min(spreads[i], 1))
        starts = np.tile(top.u, (2 * len(_DISTANCES), 1))
        starts[:, integral.columns] += np.outer(np.r_[_DISTANCES, -_DISTANCES], along)
        rest = replace(integral, columns=others, modes={}, failures=[])
        found = rest.summits(starts, np.full(len(starts), top.t))
        for side in (-1, 1):
            own = [summit for summit in found if side * (summit.u[column] - top.u[column]) > 0]
            if _falls_too_slowly(own, column, top):
                return int(column)
    return None


def _falls_too_slowly(summits: list[Summit], column: int, top: Summit) -> bool:
    """Judge by the furthest two that could be computed. With no peak at all, there are only heights to go by."""
    usable = [summit for summit in summits if summit.peaked or (summit.settled and not top.peaked)]
    if len(usable) < 2:
        return False
    near, far = usable[-2:]
    fall = near.log_mass - far.log_mass if near.peaked and far.peaked else near.height - far.height
    doublings = np.log2((far.u[column] - top.u[column]) / (near.u[column] - top.u[column]))
    return bool(fall < _LEAST_FALL * doublings)
