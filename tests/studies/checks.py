"""Comparisons of an estimated curve with an exact one."""

import numpy as np

from tests.harness import USEFUL_ERROR, Z, curve_z


def across(curve, points=41):
    return np.linspace(*curve.interval(), points)


def largest_error(curve, exact):
    x = across(exact)
    return np.abs(curve.log_likelihood(x) - exact.log_likelihood(x)).max()


def agrees(curve, exact):
    """Whether each point of the exact 95% interval is within its own Monte Carlo error, which is useful."""
    x = across(exact)
    return curve.standard_error(x).max() < USEFUL_ERROR and curve_z(curve, exact.log_likelihood, x) < Z


def width_ratio(curve, exact):
    return np.ptp(curve.interval()) / np.ptp(exact.interval())


def same_shape(curve, log_likelihood, points=9):
    """Whether a scalar function is the curve plus a constant, to the accuracy of its tabulation."""
    x = across(curve, points)
    return np.ptp(curve.log_likelihood(x) - [log_likelihood(value) for value in x]) < 1e-3


def simulator_of(model):
    """Return the function behind the model's one Simulator, and the observed data."""
    (observed,) = model.observed_RVs
    return observed.owner.op.rng_fn, model.rvs_to_values[observed].data
