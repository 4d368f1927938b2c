"""What a regression on the summaries is given: they themselves, their slow waves, and statistics of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import fft

from .._utils.numerics import robust_scale
from .._utils.validation import Array
from .statistics import View, families, statistics

_MOST_SINGLY = 256  # summaries that each get a coefficient, as a regression's time grows with their cube
_SHORT = 60  # values, which get their own coefficients even if a pilot has found no covariate
_WAVE_EDGES = np.array([4, 8, 16, 32, 64, 128])  # between the families of cosines along a long vector
# Summaries for principal components: fewer need none, and more are too slow.
_MIN_ROTATED, _MAX_ROTATED = 8, 256
_LINEAR = 3.0  # robust sds, which leaves a normal summary as it is
_SAMPLE = 2000  # simulations that set the scales
_BLOCKS = 512  # into which a checkpoint before version 6 cut a very long vector


@dataclass
class Features:
    """Standardised summaries with their tails pulled in, cosines along them, statistics, and logs of sums of squares.

    The sums of squares, of all but the first 0, 1, 2, 4, ... principal components, give
    a linear model access to variances.
    """

    centre: Array  # of the summaries, and then of their statistics
    scale: Array
    rotation: Array | None
    bands: Array  # where each sum of squares starts
    chosen: Array | None = None  # only in those checkpoints: the columns that were kept beside the blocks
    waves: int = 0
    views: list[View] = field(default_factory=list)

    def __call__(self, summaries: Array, own_statistics: Array | None = None) -> Array:
        """Return one row of features per row of summaries; the sums of squares come last."""
        width = summaries.shape[1]
        with np.errstate(over="ignore"):
            columns = np.hstack(
                [summaries, statistics(self.views, summaries) if own_statistics is None else own_statistics]
            )
            columns = ((columns - self.centre) / self.scale).clip(-1e140, 1e140)
        standard = columns[:, :width]
        if self.rotation is None:
            energy = np.log(np.einsum("ij,ij->i", standard, standard) + 1e-12)[:, None]
        else:
            by_band = np.add.reduceat((standard @ self.rotation) ** 2, self.bands, axis=1)
            energy = np.log(np.cumsum(by_band[:, ::-1], axis=1) + 1e-300)
        _squash(columns)
        if self.chosen is not None:
            starts = np.linspace(0, width, _BLOCKS, endpoint=False).astype(int)
            return np.hstack([columns[:, self.chosen], np.add.reduceat(columns, starts, axis=1), energy])
        waves = standard[:, :0]
        if self.waves:  # a series or a sorted sample may be told by these, which take far fewer coefficients
            weights = self.scale[:width] / np.median(self.scale[:width]) / width
            waves = fft.dct(standard * weights, axis=1)[:, : self.waves]
        return np.hstack([columns, waves, energy])


def _squash(standard: Array) -> None:
    """Keep standardised values as they are within a few units, and take logs beyond."""
    far = np.abs(standard) > _LINEAR
    standard[far] = np.copysign(_LINEAR * (1 + np.log(np.abs(standard[far]) / _LINEAR)), standard[far])


def fit_features(
    summaries: Array, views: Sequence[View], family: Array | None = None
) -> tuple[Features, Array, Array]:
    """Return the features, their values for these summaries, and the family of each; negative if it is not to be used.

    Summaries that are statistics already come with their own `family`.
    """
    width, own = summaries.shape[1], statistics(views, summaries)
    sample = np.hstack([summaries[:_SAMPLE], own[:_SAMPLE]])
    scale = robust_scale(sample)
    features = Features(np.median(sample, axis=0), np.where(scale > 0, scale, 1), None, np.array([0]))
    features.views = list(views)
    if _MIN_ROTATED <= width <= _MAX_ROTATED:
        standard = ((summaries - features.centre[:width]) / features.scale[:width]).clip(-1e140, 1e140)
        # Directions only, so that a few enormous data sets do not decide the components.
        standard /= np.linalg.norm(standard, axis=1, keepdims=True) + 1e-300
        values, vectors = np.linalg.eigh(standard.T @ standard)
        features.rotation = vectors[:, values > 1e-12 * values[-1]][:, ::-1] if values[-1] > 0 else vectors
        rank = features.rotation.shape[1]
        features.bands = np.array([0, *[2**k for k in range(8) if 2**k <= rank / 2]])
    if family is None:
        singly = np.ones(width, bool)
        for view in views:  # where no place is special, a coefficient for each would be noise
            singly[view.places] &= view.has_covariates or view.places.size <= _SHORT
        features.waves = int(_WAVE_EDGES[singly.sum() / 2 > _WAVE_EDGES].max(initial=0))
        family = np.where(singly & (singly.sum() <= _MOST_SINGLY), 0, -1)
    for more in (
        family_of_each(views, summaries[0]),
        np.searchsorted(_WAVE_EDGES, np.arange(features.waves), "right"),
        np.zeros(len(features.bands), int),
    ):
        family = np.r_[family, family.max() + 1 + more]
    return features, features(summaries, own), family


def family_of_each(views: Sequence[View], data: Array) -> Array:
    """Return the number of each statistic's family, given any one data set."""
    sizes = [rows.shape[1] for _, rows in families(views, data[None])]
    return np.repeat(np.arange(len(sizes)), sizes)
