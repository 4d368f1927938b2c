"""Finds the mass that lies along a ridge from a mode, too far out for a proposal around the mode to reach.

A climb is drawn out along one coordinate by a normal window, while the others follow the ridge however it bends.
Laplace's approximation where it ends describes that part of the density.
"""

from collections.abc import Callable

import numpy as np

from .integral import Integral, Summit

_DISTANCES, _WINDOW = (
    (5, 10, 20, 40),
    0.25,
)  # standard deviations to each window, and its width as a share of that
_LEAST_MASS = 9.0  # log units below the main mode's, where a part is lost in the error of sampling
_MOST_COORDINATES = 15  # with more, the search costs more than the draws
_MOST_PARTS = 8  # at one value of the quantity


def find_shoulders(
    integral: Integral, t: list[float], is_missed: Callable[[Summit], bool]
) -> dict[float, list[Summit]]:
    """Return the heaviest parts at each of `t` that the draws would miss. A ridge is followed while it has such."""
    found: dict[float, list[Summit]] = {value: [] for value in t}
    columns, d = integral.columns, len(integral.columns)
    directions = np.vstack([np.eye(d), -np.eye(d)]) if d <= _MOST_COORDINATES else np.empty((0, d))
    ridges = [
        (mode, mode, way) for value in t for mode in integral.important_modes(value) for way in directions
    ]
    for distance in _DISTANCES:
        if not ridges:
            break
        modes, lasts, ways = zip(*ridges, strict=True)
        moves = distance * np.array(ways) * np.linalg.norm([mode.root for mode in modes], axis=2)
        window = (
            np.array([mode.u[columns] for mode in modes]) + moves,
            np.where(moves, (_WINDOW * moves) ** -2, 0),
        )
        starts, at, roots = map(np.array, zip(*[(last.u, last.t, last.root) for last in lasts], strict=True))
        u, masses, climbs = integral.climb(starts, at, roots, window)
        ridges = []
        for i in np.flatnonzero(climbs.peaked):
            end = Summit(at[i], u[i], climbs.height[i], climbs.root[i], masses[i], settled=True, peaked=True)
            if end.log_mass > integral.modes[end.t][0].log_mass - _LEAST_MASS and is_missed(end):
                found[end.t].append(end)
                ridges.append((modes[i], end, ways[i]))
    return {
        value: sorted(parts, key=lambda part: -part.log_mass)[:_MOST_PARTS] for value, parts in found.items()
    }
