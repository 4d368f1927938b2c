"""Interpolation between unevenly spaced nodes, by a polynomial of its own in each gap.

A spline through such nodes carries the noise of a close pair into the wide gaps, magnified without limit. Here each
gap uses only nodes that are about as far apart as it is wide, so noise is magnified little wherever the nodes lie.
"""

import numpy as np

from .._utils.validation import Array

NODES_USED = 6  # for a quintic
_LEAST_SPACING = (
    0.45  # of the gap's width; just under a half, so that a neighbouring gap may have been halved
)


def interpolate(t: Array, columns: Array, places: Array) -> tuple[Array, Array]:
    """Interpolate `columns` (node, column) at `places` from 0 to 1 in every gap between the nodes `t`.

    Returns the values (gap, place, column), and as their error the last two terms of Newton's series, which is taken
    one node further if there is one (term, gap, place, column).
    """
    stencils = [_stencil(t.tolist(), gap) for gap in range(len(t) - 1)]
    sizes = np.array([len(stencil) for stencil in stencils])
    values = np.empty((len(stencils), len(places), columns.shape[1]))
    errors = np.empty((2, *values.shape))
    for size in np.unique(sizes):
        gaps = np.flatnonzero(sizes == size)
        rows = np.array([stencils[gap] for gap in gaps])
        terms = _newton_terms((t[rows] - t[gaps, None]) / np.diff(t)[gaps, None], columns[rows], places)
        values[gaps] = terms[:NODES_USED].sum(axis=0)
        errors[:, gaps] = terms[-2:]
        if size == 2:  # the constant is no error
            errors[0, gaps] = 0
    return values, errors


def _stencil(t: list[float], gap: int) -> list[int]:
    """Return the gap's two nodes, and then well spaced ones from each side in turn."""
    least, sides = _LEAST_SPACING * (t[gap + 1] - t[gap]), []
    for last, outward in ((gap, range(gap - 1, -1, -1)), (gap + 1, range(gap + 2, len(t)))):
        side = [last]
        for node in outward:
            if len(side) < NODES_USED and abs(t[node] - t[side[-1]]) >= least:
                side.append(node)
        sides.append(side)
    return [side[rank] for rank in range(NODES_USED) for side in sides if rank < len(side)][: NODES_USED + 1]


def _newton_terms(x: Array, y: Array, places: Array) -> Array:
    """Return the terms (term, gap, place, column) of Newton's series through the points `x` (gap, node)."""
    terms, product = [], np.ones((len(x), len(places), 1))
    for order in range(x.shape[1]):
        if order:
            y = np.diff(y, axis=1) / (x[:, order:] - x[:, :-order])[..., None]
        terms.append(product * y[:, :1])
        product = product * (places - x[:, [order]])[..., None]
    return np.array(terms)
