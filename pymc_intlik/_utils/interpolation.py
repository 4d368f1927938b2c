"""Cubic Hermite interpolation. SciPy's takes no symbolic tensors, and overflows on a very fine grid."""

from typing import Any


def hermite(grid: Any, values: Any, slopes: Any, index: Any, place: Any) -> Any:
    """Evaluate the cubic through the values and slopes of segment `index`, at a `place` from 0 to 1 in it."""
    width, rise = grid[index + 1] - grid[index], values[index + 1] - values[index]
    bend = (1 - place) * (slopes[index] * width - rise) - place * (slopes[index + 1] * width - rise)
    return (1 - place) * values[index] + place * values[index + 1] + place * (1 - place) * bend
