"""A problem's curve by quadrature, with no use of PyMC or of the package."""

import numpy as np
from scipy import interpolate, special

# Standard normal scores. The step is below the narrowest posterior's standard deviation, where the trapezoid rule is
# all but exact. Their number is even, which leaves out 0.
_SCORES = np.linspace(-6.5, 6.5, 160)
_DEEPEST, _NODES = 9.0, 49  # log units that the second pass covers, and its values of the quantity
_ROOTS = np.array([0.8, 1.5, 2.1, 3.2])  # of twice the depth, where curves are compared on each side
INTERVAL_DEPTH = special.chdtri(1, 0.05) / 2


def log_likelihood(problem, psi):
    """Integrate over each group's own score, and then over the shared one."""
    rows = problem.rows.groupby(["group", "x", "y"], as_index=False).size()
    shared, own, prior = _SCORES[:, None, None], _SCORES[None, :, None], -(_SCORES**2) / 2
    total = prior + problem.log_weight(_SCORES)
    for _, group in rows.groupby("group"):
        with np.errstate(over="ignore", divide="ignore"):
            terms = problem.law.log_density(group.y.to_numpy(), *problem.parameters(psi, shared, own, group))
        total = total + special.logsumexp(np.atleast_2d(terms @ group["size"].to_numpy()) + prior, axis=1)
    return special.logsumexp(total)


class Exact:
    """The curve's `values` at some `points`, and its `estimates`: the peak and the ends of the 95% interval."""

    def __init__(self, problem):
        span = problem.span
        rough = np.array([log_likelihood(problem, psi) for psi in span])
        high = np.flatnonzero(rough > rough.max() - _DEEPEST)
        places = np.linspace(max(high[0] - 1, 0), min(high[-1] + 1, len(span) - 1), _NODES)
        if np.ptp(places) > _NODES / 2:  # a curve that levels off, whose peak needs nodes too
            places = np.linspace(places[0], places[-1], 5 * _NODES)
        to_psi = interpolate.CubicSpline(np.arange(len(span)), span)
        spline = interpolate.CubicSpline(places, [log_likelihood(problem, psi) for psi in to_psi(places)])
        places = np.linspace(places[0], places[-1], 20_001)
        grid, values = to_psi(places), spline(places) - spline(places).max()
        peak = int(values.argmax())

        def first_below(depth, side):
            outward = np.arange(peak, len(grid)) if side > 0 else np.arange(peak, -1, -1)
            return outward[values[outward] < -depth][:1]

        chosen = np.sort(np.hstack([first_below(root**2 / 2, side) for root in _ROOTS for side in (-1, 1)]))
        self.points, self.values = grid[chosen], values[chosen]
        inside = np.flatnonzero(values >= -INTERVAL_DEPTH)
        lower = grid[inside[0]] if inside[0] > 0 or span[0] == 0 else np.nan  # only 0 is a bound
        upper = grid[inside[-1]] if inside[-1] < len(grid) - 1 else np.nan
        self.estimates = np.array([grid[peak], lower, upper])
        # An open interval has no width, so twice that of the one-sigma interval stands for it.
        self.width = upper - lower if np.isfinite(upper - lower) else 2 * np.ptp(grid[values >= -0.5])
