"""Quantiles of a g-and-k distribution, which is easy to simulate and has no density in closed form."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from scipy.special import ndtri

from .._utils.validation import Array, finite_array, finite_vector, one_of
from ..problem.simulator import batched

if TYPE_CHECKING:
    import pymc as pm


_ORDER_STATISTICS = 13
# Contrasts that the parameters do not move only guard against a match far from the fit.
_MISFIT_SCALE = 20.0

PARAMETERS = ("A", "B", "g", "k")
QUANTILES = (0.05, 0.10, 0.25, 0.50)
ASYMMETRY = 0.8
_EXCLUDED = 4  # standard errors outside a prior's limits, which chance gives once in 30,000 times


def _blocks(samples: Array) -> list[Any]:
    """Split a batch into blocks whose temporaries stay in the cache, which halves the time."""
    rows = max(1, 16_000 // samples.shape[-1])
    return (
        [slice(start, start + rows) for start in range(0, len(samples), rows)] if samples.ndim > 1 else [...]
    )


@batched
def _sample(rng: np.random.Generator, A: Array, B: Array, g: Array, k: Array, size: Any = None) -> Array:
    samples = rng.standard_normal(size)
    theta = [np.broadcast_to(value, (*samples.shape[:-1], 1)) for value in (A, B, g, k)]
    for block in _blocks(samples):
        samples[block] = from_normal(samples[block], *(value[block] for value in theta))
    return samples


@batched
def _moments(samples: Array) -> Array:
    """Return the mean, standard deviation, skewness and kurtosis along the last axis."""
    samples = np.asarray(samples, dtype=float)
    mean, n = samples.mean(axis=-1), samples.shape[-1]
    sums = np.empty((*samples.shape[:-1], 3))
    for block in _blocks(samples):
        centred = samples[block] - np.expand_dims(mean[block], -1)
        square = centred * centred
        powers = square.sum(axis=-1), np.vecdot(square, centred), np.vecdot(square, square)
        sums[block] = np.stack(powers, axis=-1)
    second, third, fourth = np.moveaxis(sums / n, -1, 0)
    return np.stack([mean, np.sqrt(second * n / (n - 1)), third / second**1.5, fourth / second**2], axis=-1)


def _order_simulator(ranks: Array, n: int) -> Callable[..., Array]:
    """Return a simulator of the order statistics at `ranks` in a sample of n, without the sample."""
    gaps = np.diff(ranks, prepend=0, append=n + 1)

    def order_statistics(
        rng: np.random.Generator, A: Array, B: Array, g: Array, k: Array, size: Any = None
    ) -> Array:
        # The gaps between uniform order statistics are independent Gammas divided by their sum.
        batch = () if size is None else tuple(size)[:-1]
        sums = rng.standard_gamma(gaps, (*batch, gaps.size)).cumsum(axis=-1)
        return from_normal(ndtri(sums[..., :-1] / sums[..., -1:]), A, B, g, k)

    return batched(order_statistics)


def _standard_contrasts(y: Array, ranks: Array, box: Array) -> dict[str, Any]:
    """Turn order statistics into uncorrelated contrasts, of which the first four carry the parameters."""
    _, whiten, jacobian = fit_order_statistics(y, ranks, box)
    contrasts = whiten.T @ np.linalg.qr(jacobian, mode="complete").Q
    epsilon = np.where(np.arange(ranks.size) < len(PARAMETERS), 1.0, _MISFIT_SCALE)
    return {"sum_stat": lambda values: values @ contrasts, "epsilon": epsilon}


def g_and_k_model(
    y: ArrayLike,
    *,
    summaries: str = "order",
    quantiles: Sequence[float] = QUANTILES,
    bounds: Mapping[str, tuple[float, float]] | None = None,
) -> "pm.Model":
    """Build the g-and-k model of one sample, with some of its quantiles as the quantities of interest.

    Parameters
    ----------
    y : array_like
        The sample, at least 20 values.
    summaries : {"order", "octiles", "moments", "sort"}
        ``"order"``: up to 13 order statistics, rotated and scaled so that the distance is in standard
        errors of the four parameters. Sample it with ``tolerance=1``, for any data.
        ``"octiles"``: the seven order statistics nearest the octiles, in the units of `y`.
        These two are simulated directly, so their cost does not grow with the sample.
        ``"moments"``: mean, standard deviation, skewness and kurtosis, which say little about g.
        ``"sort"``: the whole sorted sample.
    quantiles : sequence of float
        Probabilities. Each gives a Deterministic named by its percentage: ``q05``, ``q10``, ``q97.5``.
    bounds : mapping, optional
        Limits of the uniform priors by name, such as ``{"g": (-10, 10)}`` for data that may be skewed to
        the left. Each defaults to (0, 10).

    Returns
    -------
    pymc.Model
        With ``A``, ``B``, ``g``, ``k`` and the quantiles. The observed ``y`` holds the order statistics
        alone for ``"order"`` and ``"octiles"``, and the sorted sample otherwise.

    See Also
    --------
    g_and_k_likelihoods : The numerically exact curves.

    Examples
    --------
    >>> y = il.studies.g_and_k_quantile((np.arange(200) + 0.5) / 200, A=3, B=1, g=2, k=0.5)
    >>> il.studies.g_and_k_model(y, quantiles=[0.1, 0.5]).deterministics
    [q10, q50]
    """
    import pymc as pm

    one_of("summaries", summaries, ("order", "octiles", "moments", "sort"))
    probabilities = named_quantiles(quantiles)
    y, box = sample_and_box(y, bounds)

    options: dict[str, Any]
    if summaries in ("moments", "sort"):
        simulator, observed = _sample, y
        options = {"sum_stat": _moments if summaries == "moments" else "sort"}
    else:
        if summaries == "order":
            ranks = spread_ranks(y.size, _ORDER_STATISTICS)
            options = _standard_contrasts(y, ranks, box)
        else:
            ranks, options = np.ceil(y.size * np.arange(1, 8) / 8), {}
        simulator, observed = _order_simulator(ranks, y.size), y[ranks.astype(int) - 1]

    with pm.Model() as model:
        theta = [pm.Uniform(name, *limits) for name, limits in zip(PARAMETERS, box, strict=True)]
        for name, p in probabilities.items():
            pm.Deterministic(name, g_and_k_quantile(p, *theta))
        pm.Simulator("y", simulator, *theta, observed=observed, **options)
    return model


def from_normal(z: Any, A: Any, B: Any, g: Any, k: Any, c: Any = ASYMMETRY, *, math: Any = np) -> Any:
    """Map standard normal values to g-and-k values, with the functions of `math`."""
    return A + B * z * (1 + c * math.tanh(g / 2 * z)) * math.exp(k * math.log1p(z * z))


def slope(z: Array, g: Any, k: Any) -> Array:
    """Return the derivative of `from_normal` in z, for B = 1."""
    tilt, square = np.tanh(g / 2 * z), z * z
    return np.exp(k * np.log1p(square)) * (
        (1 + ASYMMETRY * tilt) * (1 + 2 * k * square / (1 + square))
        + ASYMMETRY * g / 2 * z * (1 - tilt * tilt)
    )


def g_and_k_quantile(p: Any, A: Any, B: Any, g: Any, k: Any, c: Any = ASYMMETRY) -> Any:
    """Return the quantile function of the g-and-k distribution, in NumPy or PyTensor.

    Parameters
    ----------
    p : array_like or tensor
        Probabilities, strictly between 0 and 1. Uniform draws give a sample.
    A, B, g, k : array_like or tensor
        Location, scale (positive), skewness and tail weight. All arguments broadcast. With the default
        `c`, every g gives a distribution as long as k is not negative.
    c : float
        Overall asymmetry.

    Returns
    -------
    ndarray or tensor
        A PyTensor variable if any argument is one.

    Examples
    --------
    >>> il.studies.g_and_k_quantile([0.5, 0.9], A=3, B=1, g=2, k=0.5).tolist()
    [3.00, 6.51]
    """
    import pytensor.tensor as pt
    from pytensor.graph.basic import Variable

    z = -np.sqrt(2) * pt.erfcinv(2 * p) if isinstance(p, Variable) else ndtri(_probabilities("p", p))
    values = [v if isinstance(v, Variable) else np.asarray(v, dtype=float) for v in (z, A, B, g, k, c)]
    if not isinstance(values[2], Variable) and np.any(values[2] <= 0):
        raise ValueError("B is a scale and must be positive.")
    if any(isinstance(value, Variable) for value in values):
        return from_normal(*map(pt.as_tensor_variable, values), math=pt)
    return from_normal(*values)


def _probabilities(name: str, values: ArrayLike) -> Array:
    p = finite_array(name, values)
    if np.any((p <= 0) | (p >= 1)):
        raise ValueError(f"{name} must lie strictly between 0 and 1: write 0.05 for the 5% quantile.")
    return p


def named_quantiles(quantiles: Sequence[float]) -> dict[str, float]:
    """Name probabilities by their percentage: 0.05 is ``q05`` and 0.975 is ``q97.5``."""
    return {f"q{100 * p:02.10g}": float(p) for p in _probabilities("quantiles", quantiles).ravel()}


def sample_and_box(y: ArrayLike, bounds: Mapping[str, tuple[float, float]] | None) -> tuple[Array, Array]:
    """Return the sorted sample and the (4, 2) limits of the uniform priors."""
    y = np.sort(finite_vector("y", y, at_least=20))
    limits = dict.fromkeys(PARAMETERS, (0.0, 10.0)) | dict(bounds or {})
    if unknown := limits.keys() - PARAMETERS:
        raise ValueError(f"bounds names {sorted(unknown)}; the parameters are A, B, g and k.")
    for name, pair in limits.items():
        ends = finite_array(f"bounds[{name!r}]", pair)
        if ends.shape != (2,) or ends[0] >= ends[1]:
            raise ValueError(f"bounds[{name!r}] must be (low, high) with low < high; got {pair!r}.")
        if name in "Bk" and ends[0] < 0:
            raise ValueError(
                f"bounds[{name!r}] must start at 0 or above, where every g gives a distribution."
            )
    if np.ptp(np.quantile(y, [0.25, 0.75])) == 0:
        raise ValueError("Half of y is one repeated value. The g-and-k distribution is for continuous data.")
    box = np.array([limits[name] for name in PARAMETERS], dtype=float)
    _refuse_excluded(y, box)
    return y, box


def spread_ranks(n: int, count: int) -> Array:
    """Return up to `count` ranks, from 1 to n, evenly spread on the normal scale."""
    reach = min(-ndtri(1 / (n + 1)), 2.7)
    scores = ndtri(np.arange(1, n + 1) / (n + 1))
    return np.unique(np.rint(np.interp(np.linspace(-reach, reach, count), scores, np.arange(1, n + 1))))


def fit_order_statistics(y: Array, ranks: Array, box: Array) -> tuple[Array, Array, Array]:
    """Fit A, B, g and k inside `box` to some order statistics, by generalised least squares.

    Returns the estimate, a matrix that whitens the order statistics at that estimate, and the
    derivatives of the whitened statistics in the four parameters.
    """
    p = ranks / (y.size + 1)
    z, observed = ndtri(p), y[ranks.astype(int) - 1]
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    uniform_cov = (np.minimum.outer(p, p) - np.outer(p, p)) / (y.size + 2)
    whiten_scores = np.linalg.inv(np.linalg.cholesky(uniform_cov)) * density

    # Work in units of the sample, so that the optimiser's steps mean the same for any data.
    low, median, high = np.quantile(y, [0.25, 0.5, 0.75])
    shift, scale = np.array([median, 0, 0, 0]), np.array([high - low, high - low, 1, 1])
    limits = (box.T - shift) / scale
    margin = np.minimum(1e-3, (limits[1] - limits[0]) / 4)
    standard = (observed - median) / scale[0]
    theta = np.clip([0, 0.7, np.sign(low + high - 2 * median), 0.3], limits[0] + margin, limits[1] - margin)
    # The first pass has no weights to go by, and must not be ruled by the largest values.
    theta = least_squares(
        lambda t: np.arcsinh(5 * from_normal(z, *t)) - np.arcsinh(5 * standard), theta, bounds=limits
    ).x
    for _ in range(3):
        whiten = whiten_scores / (theta[1] * slope(z, theta[2], theta[3]))
        fit = least_squares(
            lambda t, w: w @ (from_normal(z, *t) - standard), theta, bounds=limits, args=[whiten]
        )
        theta = fit.x
    return shift + scale * theta, whiten / scale[0], fit.jac / scale


def _refuse_excluded(y: Array, box: Array) -> None:
    """Refuse priors that the data plainly lie outside, which would give a sharp curve in the wrong place."""
    wide = np.array([[-np.inf, np.inf], [0, np.inf], [-20, 20], [0, 20]])
    wide = np.stack([np.minimum(wide[:, 0], box[:, 0]), np.maximum(wide[:, 1], box[:, 1])], axis=1)
    theta, _, jacobian = fit_order_statistics(y, spread_ranks(y.size, 25), wide)
    errors = np.linalg.norm(np.linalg.pinv(jacobian, rcond=0), axis=1)
    for name, value, error, (low, high) in zip(PARAMETERS, theta, errors, box, strict=True):
        if not low - _EXCLUDED * error <= value <= high + _EXCLUDED * error:
            raise ValueError(
                f"y points to {name} = {value:.4g}, outside its uniform prior on ({low:g}, {high:g}). "
                f"Pass bounds={{{name!r}: (low, high)}} with room on both sides of that value."
            )
