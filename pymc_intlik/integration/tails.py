"""Looks for an integral that diverges, along each coordinate whose prior may be improper."""

from dataclasses import replace

import numpy as np

from .._utils.validation import Array
from .integral import Integral, Summit
from .newton import units_of

_DISTANCES = 2.0 ** np.arange(
    2, 9
)  # standard deviations from the mode; a tail has its final form by the last
# Log units that the density must fall when the distance doubles. 1 / x, which diverges, falls by 0.69.
_LEAST_FALL = 0.8
# A level that is this many log units down, and is met abruptly, is a guard against overflow and no part of the model.
# Bambi's, which keeps a probability off 0 and 1, lies 36 down for each observation.
_CLIPPED_DEPTH, _ABRUPT, _ROUNDING = 25.0, 1e-2, 1e-5
_CLIP_POINTS = 1024  # along the line to such a level, so that a smooth approach to it is seen to be smooth
_MOST_COORDINATES = 30  # that are examined, the widest first


def diverging_column(integral: Integral, top: Summit, improper: Array) -> int | None:
    """Return a coordinate whose marginal density falls too slowly to be integrated, going out from `top`."""
    spreads = np.linalg.norm(top.root, axis=1)
    units = units_of(integral.starts[:, integral.columns]) if len(spreads) else spreads
    longest = spreads if top.peaked else units  # with no peak, a spread has grown without limit
    suspects = [i for i in np.argsort(-spreads / units) if improper[integral.columns[i]]][:_MOST_COORDINATES]
    for i in suspects:
        column, others = integral.columns[i], np.delete(integral.columns, i)
        # The other coordinates start where their regression on this one puts them.
        along = top.root @ top.root[i] / spreads[i] ** 2 * min(spreads[i], longest[i])
        starts = np.tile(top.u, (2 * len(_DISTANCES), 1))
        starts[:, integral.columns] += np.outer(np.r_[_DISTANCES, -_DISTANCES], along)
        rest = replace(integral, columns=others, modes={}, failures=[])
        found = rest.summits(starts, np.full(len(starts), top.t))
        for side in (-1, 1):
            own = [summit for summit in found if side * (summit.u[column] - top.u[column]) > 0]
            # With no peak at all, there are only heights to go by.
            usable = [summit for summit in own if summit.peaked or (summit.settled and not top.peaked)]
            if len(usable) < 2 or not _falls_too_slowly(usable[-2], usable[-1], column, top):
                continue
            if not _is_clipped(integral, usable[-2], usable[-1], column, top):
                return int(column)
    return None


def _falls_too_slowly(near: Summit, far: Summit, column: int, top: Summit) -> bool:
    fall = near.log_mass - far.log_mass if near.peaked and far.peaked else near.height - far.height
    doublings = np.log2((far.u[column] - top.u[column]) / (near.u[column] - top.u[column]))
    return bool(fall < _LEAST_FALL * doublings)


def _is_clipped(integral: Integral, near: Summit, far: Summit, column: int, top: Summit) -> bool:
    """Tell whether the ridge is exactly level from `far` to `near`, far down, and then has a corner or a jump."""
    if top.height - far.height < _CLIPPED_DEPTH:
        return False
    places = np.linspace(0, (top.u - far.u)[column] / (near.u - far.u)[column], _CLIP_POINTS)
    u = far.u + places[:, None] * (near.u - far.u)
    heights = integral.log_integrand(u, u[:, integral.columns], np.array(far.t))
    changes = np.abs(heights - heights[0])
    first = np.argmax(changes > _ROUNDING)
    return bool(places[first] > 1 and changes[first : first + 2].max() > _ABRUPT)
