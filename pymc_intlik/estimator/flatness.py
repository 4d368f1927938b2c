"""The test of whether noise alone explains the shape of a curve or surface."""

import numpy as np
from scipy import special

from .._utils.validation import Array
from .noise import EXACT
from .table import Table

_TEST_LEVEL = 1e-3  # strict, as a false peak would be published with an interval
_SINGLE_POINT_Z = 4.5  # about the same level for the worst of a hundred independent points
# Of the noise that are tested; more would dilute a gentle slope.
_MOST_DIRECTIONS, _WEAKEST_DIRECTION = 4, 0.1


def flat_or_normalised(table: Table) -> Table:
    """Measure a table from its peak, and mark it as flat if noise explains its shape."""
    layers = centre_if_flat(table.values, table.posterior_noise, table.prior_noise, table.resolved)
    if layers is None:
        return table.normalised()
    return Table(table.grid, *layers, table.resolved, table.discrete, flat=True).with_peak_at_zero()


def centre_if_flat(
    values: Array, posterior_noise: Array, prior_noise: Array, resolved: Array
) -> tuple[Array, Array, Array] | None:
    """Return values and loadings less their average if a constant fits the resolved values, else None."""
    noise = np.hstack([posterior_noise, prior_noise])[resolved]
    variance = np.sum(noise**2, axis=1) + EXACT
    share = 1 / (variance + np.median(variance))
    share /= share.sum()
    noise -= share @ noise
    error = np.sqrt(np.sum(noise**2, axis=1) + EXACT)
    scores = (values[resolved] - share @ values[resolved]) / error
    # The leading directions of the noise catch a gentle slope, and single points a narrow bump.
    directions, singular, _ = np.linalg.svd(noise / error[:, None], full_matrices=False)
    # The test is valid for any number of directions. With no noise at all, the floor leaves it to the scores alone.
    rank = int(np.clip(np.sum(singular > _WEAKEST_DIRECTION * singular[0]), 1, _MOST_DIRECTIONS))
    statistic = np.sum((scores @ directions[:, :rank] / np.maximum(singular[:rank], 1e-12)) ** 2)
    if special.chdtrc(rank, statistic) < _TEST_LEVEL or np.abs(scores).max() > _SINGLE_POINT_Z:
        return None
    levelled = [x - share @ x[resolved] for x in (values, posterior_noise, prior_noise)]
    return levelled[0], levelled[1], levelled[2]
