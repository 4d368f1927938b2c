"""The laws of one row of data, each three times over: for quadrature, for a Simulator, and for PyMC."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy import special


class Law(NamedTuple):
    log_density: Callable  # of (y, *parameters), without the terms that hold no parameter
    draw: Callable  # of (rng, *parameters, size)
    in_pymc: Callable  # of the parameters; gives a PyMC class and its arguments
    pooled: Callable | None = (
        None  # of (n, total, *parameters); gives the value, class and arguments of n rows
    )


NORMAL = Law(
    lambda y, mean, sd: -(((y - mean) / sd) ** 2) / 2 - np.log(sd),
    lambda rng, mean, sd, size=None: rng.normal(mean, sd, size),
    lambda mean, sd: (pm.Normal, {"mu": mean, "sigma": sd}),
    lambda n, total, mean, sd: (total / n, pm.Normal, {"mu": mean, "sigma": sd / np.sqrt(n)}),
)
POISSON = Law(
    lambda y, mean: special.xlogy(y, mean) - mean,
    lambda rng, mean, size=None: rng.poisson(mean, size),
    lambda mean: (pm.Poisson, {"mu": mean}),
    lambda n, total, mean: (total, pm.Poisson, {"mu": n * mean}),
)
BERNOULLI = Law(
    lambda y, logit: y * logit - np.logaddexp(0, logit),
    lambda rng, logit, size=None: rng.binomial(1, special.expit(logit), size),
    lambda logit: (pm.Bernoulli, {"logit_p": logit}),
    lambda n, total, logit: (total, pm.Binomial, {"n": n, "logit_p": logit}),
)
GAMMA = Law(
    lambda y, shape, mean: shape * (np.log(shape * y / mean) - y / mean) - special.gammaln(shape),
    lambda rng, shape, mean, size=None: rng.gamma(shape, mean / shape, size),
    lambda shape, mean: (pm.Gamma, {"alpha": shape, "beta": shape / mean}),
)
CENSORED_WEIBULL = Law(
    lambda y, shape, scale, end: (y < end) * np.log(shape * (y / scale) ** shape) - (y / scale) ** shape,
    lambda rng, shape, scale, end, size=None: np.minimum(scale * rng.weibull(shape, size), end),
    lambda shape, scale, end: (
        pm.Censored,
        {"dist": pm.Weibull.dist(shape, scale), "lower": None, "upper": end},
    ),
)
