"""Cheap looks along the quantity, with the other parameters held at the mode of a nearby node.

They find what nodes would find slowly or never: the exact place of a step, and a change far beyond a level stretch.
"""

from collections.abc import Callable

import numpy as np

from .._utils.validation import Array

# The log likelihood at values (node, place) of `t`, with the other parameters as they are at each node.
Section = Callable[[Array, Array], Array]

SMALLEST_STEP = 1e-4  # log units; a smaller one is within the accuracy of interpolation
_PARTS, _ZOOMS = 32, 6  # into which a gap is cut, and how often, which places a step to 10⁻⁹ of it
_ALONE = 100.0  # times the usual change beside it, that tells a step from rounding error
_CHANGE = 1e-2  # log units, that end a level stretch
_NUDGE = 1e-10  # relative change of `t`, that shows the rounding error and nothing else


def find_steps(section: Section, low: Array, high: Array) -> Array:
    """Return values just below and just above (step, side) the largest step in each gap that has one."""
    nodes, places = low, np.arange(-1, _PARTS + 2) / _PARTS
    for zoom in range(_ZOOMS):
        if not len(nodes):
            break
        t = low[:, None] + (high - low)[:, None] * places
        changes = np.diff(section(nodes, t))
        # Where the curve is smooth each change lies between its neighbours, and so is the median of the three.
        excess = np.abs(
            changes[:, 1:-1] - np.median([changes[:, :-2], changes[:, 1:-1], changes[:, 2:]], axis=0)
        )
        excess[~np.isfinite(excess)] = 0  # an edge of the support, which the nodes find
        least = _ALONE * np.median(np.abs(changes), axis=1) if zoom == _ZOOMS - 1 else 0
        rows = np.flatnonzero(excess.max(axis=1) > SMALLEST_STEP + least)
        part = excess.argmax(axis=1)[rows] + 1
        nodes, low, high = nodes[rows], t[rows, part], t[rows, part + 1]
    return np.column_stack([low, high])


def first_change(section: Section, node: float, behind: float, beyond: Array) -> list[float]:
    """Return the first of the values `beyond` a node where a level likelihood really changes, if there is one."""
    t = np.r_[node, behind, beyond]
    heights, *nudged = section(np.full(3, node), t + _NUDGE * np.abs(t) * np.array([[0], [1], [-1]]))
    changes, rounding = np.abs(heights - heights[0]), np.abs(nudged[0] - 2 * heights + nudged[1])
    # Rounding error only grows further out, so the search ends where it first shows.
    ended = ~(changes < _CHANGE) | ~(rounding < _CHANGE / _ALONE)
    first = ended.argmax()
    # If it changes toward the node `behind`, the curve is level only because the other parameters move with it.
    return [t[first]] if first > 1 and _CHANGE + _ALONE * rounding[first] < changes[first] < np.inf else []
