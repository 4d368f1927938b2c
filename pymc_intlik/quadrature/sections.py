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
_NUDGES = 1 + 1e-13 * np.arange(11)  # multiples of `t`, that show the rounding error and nothing else
_ROUNDING_COLUMNS = 8  # of noise, enough to make the rounding at one node all but independent of the next


def find_steps(
    section: Section, nodes: Array, low: Array, high: Array, smallest: float = SMALLEST_STEP
) -> Array:
    """Return values just below and just above (step, side) the largest step in each gap that has one."""
    places = np.arange(-1, _PARTS + 2) / _PARTS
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
        rows = np.flatnonzero(excess.max(axis=1) > smallest + least)
        part = excess.argmax(axis=1)[rows] + 1
        nodes, low, high = nodes[rows], t[rows, part], t[rows, part + 1]
    return np.column_stack([low, high])


def first_change(section: Section, node: float, behind: float, beyond: Array) -> list[float]:
    """Return the first of the values `beyond` a node where a level likelihood really changes, if there is one."""
    t = np.r_[node, behind, beyond]
    heights = section(np.array([node]), t[None])[0]
    changes = np.abs(heights - heights[0])
    first = np.argmin(changes < _CHANGE)
    # If it changes toward the node `behind`, the curve is level only because the other parameters move with it.
    if first < 2 or not np.isfinite(changes[first]):
        return []
    return [t[first]] if changes[first] > _ALONE * _rounding(section, np.array([node]), t[[first]])[0] else []


def rounding_noise(section: Section, nodes: Array) -> Array:
    """Return the loadings of each node's rounding error, which is large where huge terms of a density cancel."""
    seeds = nodes.astype(float).view(np.uint64).tolist()
    normals = [np.random.default_rng(seed).standard_normal(_ROUNDING_COLUMNS) for seed in seeds]
    sizes = _rounding(section, nodes, nodes) / np.sqrt(_ROUNDING_COLUMNS)
    return sizes[:, None] * np.reshape(normals, (-1, _ROUNDING_COLUMNS))


def _rounding(section: Section, nodes: Array, t: Array) -> Array:
    """Return the scatter of the section over nearly equal values. The median passes over a step among them."""
    bends = np.abs(np.diff(section(nodes, t[:, None] * _NUDGES), 2))
    return np.median(np.where(np.isfinite(bends), bends, 0), axis=1)  # an edge among them is no rounding
