"""How many prior draws each part of the posterior's range needs."""

import numpy as np

from .._utils.weights import effective_size, normalise

_PER_POSTERIOR_DRAW, _PER_STRATUM = 8, 300  # effective prior draws, so that the posterior's noise dominates
# Quantiles of the posterior that bound the strata; finer in the tails.
_CURVE_LEVELS = (0.002, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.99, 0.998)
_SURFACE_LEVELS = (0.005, 0.1, 0.5, 0.9, 0.995)
_FEWEST_DRAWS = 10  # of the posterior, in a stratum that the estimate will reach


class Strata:
    """A partition of the posterior's range, with the effective prior draws that each part needs."""

    def __init__(self, posterior: np.ndarray) -> None:
        levels = _CURVE_LEVELS if posterior.shape[1] == 1 else _SURFACE_LEVELS
        quantiles = np.quantile(posterior, levels, axis=0, method="inverted_cdf").T
        self.edges = [np.unique([np.nextafter(q[0], -np.inf), *q[1:]]) for q in quantiles]
        self.scale = np.array([max(e[-1] - e[0], 1e-300) for e in self.edges])
        self.shape = tuple(len(e) + 1 for e in self.edges)
        counts = np.bincount(self._cell(posterior), minlength=np.prod(self.shape)).reshape(self.shape)
        inner = np.zeros(self.shape, dtype=bool)
        inner[(slice(1, -1),) * len(self.shape)] = True
        self.used = np.flatnonzero(inner & (counts >= min(_FEWEST_DRAWS, int(counts[inner].max()))))
        share = counts.ravel()[self.used] / len(posterior)
        self.needs = np.maximum(_PER_POSTERIOR_DRAW * share * min(len(posterior), 10_000), _PER_STRATUM)

    def _cell(self, points: np.ndarray) -> np.ndarray:
        indices = [np.searchsorted(e, x) for e, x in zip(self.edges, points.T, strict=True)]
        return np.ravel_multi_index(indices, self.shape)

    def boxes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the lower and upper corner of each stratum that is used."""
        axes = list(zip(self.edges, np.unravel_index(self.used, self.shape), strict=True))
        low, high = np.transpose([e[i - 1] for e, i in axes]), np.transpose([e[i] for e, i in axes])
        return list(zip(low, high, strict=True))

    def shortfall(self, psi: np.ndarray, log_weights: np.ndarray) -> float:
        """Return the factor by which these draws must grow to satisfy the neediest stratum."""
        cell = self._cell(psi)
        sizes = [effective_size(normalise(log_weights[cell == c])) for c in self.used]
        return float((self.needs / np.maximum(sizes, 1e-3)).max())
