"""The prior of the quantity as the estimator takes it, and the curve of draws divided by it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.random import Generator

from .._utils.validation import Array
from ..model.reader import ModelReader
from ..problem.prior import Prior
from ..problem.quantity import Quantity
from ..results.curve import IntegratedLikelihood


@dataclass
class PriorOfQuantity:
    """What `IntegratedLikelihood.from_draws` needs to know of the prior."""

    prior: Any  # draws (n, k), or a log density of points (n, k)
    log_weights: Array | None
    bounds: list[tuple[float, float]]
    as_given: bool = False  # the user's own `prior`, passed on untouched


class Marginal(Protocol):
    """The part of a model's prior that bears on the quantities."""

    reader: ModelReader
    quantities: list[Quantity]
    drawn: Prior | None  # its variables, if they can be drawn

    def around(self, posterior: Array, rng: Generator) -> PriorOfQuantity:
        """Return the prior, accurate wherever the posterior draws, with shape (n, k), lie."""


def make_curve(
    draws: np.ndarray,
    marginal: PriorOfQuantity,
    names: list[str],
    *,
    weights: Any = None,
    bounds: Any = None,
    method: str = "local",
    tilt: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Any:
    """Return the curve, or surface, of draws made under the prior times exp(tilt)."""
    one, prior, log_weights = len(names) == 1, marginal.prior, marginal.log_weights
    if not marginal.as_given and callable(marginal.prior):

        def prior(x: np.ndarray) -> np.ndarray:
            points = np.asarray(x, dtype=float).reshape(-1, len(names))
            density = marginal.prior(points) + (0 if tilt is None else tilt(points[:, 0]))
            return density.reshape(np.shape(x)) if one else density

    elif not marginal.as_given:
        prior = prior[:, 0] if one else tuple(prior.T)
        if tilt is not None:
            log_weights = tilt(marginal.prior[:, 0]) + (0 if log_weights is None else log_weights)
    if one and draws.shape[1] == 2:  # or two draws per chain would be read as two quantities
        draws, weights = draws.reshape(1, -1, 1), None if weights is None else np.reshape(weights, (1, -1))
    return IntegratedLikelihood.from_draws(
        draws[..., 0] if one else (draws[..., 0], draws[..., 1]),
        prior,
        weights=weights,
        bounds=bounds if bounds is not None else marginal.bounds[0] if one else marginal.bounds,
        method=method,
        prior_weights=None if log_weights is None else np.exp(log_weights - log_weights.max()),
        name=names[0] if one else (names[0], names[1]),
    )
