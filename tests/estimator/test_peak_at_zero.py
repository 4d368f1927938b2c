"""No curve or surface rises above 0, and a flat one's band still covers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pymc_intlik import IntegratedLikelihood, IntLikWarning
from pymc_intlik.estimator.table import Table
from pymc_intlik.results.curve import table_of
from tests.estimator.calibration import NARROWEST, calibrated, limits, scores
from tests.estimator.problems import NORMAL

from_draws = IntegratedLikelihood.from_draws
X = np.linspace(-2, 2, 41)
PLANE = np.random.default_rng(0).uniform(-1.5, 1.5, (200, 2))


def flat_curve(seed):
    with pytest.warns(IntLikWarning, match="is flat"):
        return from_draws(np.random.default_rng(seed).normal(size=2000), stats.norm())


@pytest.fixture(scope="module")
def flat_surface():
    with pytest.warns(IntLikWarning, match="is flat"):
        return from_draws(np.random.default_rng(0).normal(size=(2000, 2)), stats.multivariate_normal([0, 0]))


def highest(curve):
    grid = table_of(curve).grid
    return np.nanmax(curve.log_likelihood(np.union1d(grid, np.linspace(grid[0], grid[-1], 5000))))


def test_flat_curves_and_their_products_peak_at_zero():
    first, second = flat_curve(0), flat_curve(1)
    peaked = from_draws(*NORMAL.draw(np.random.default_rng(0)))
    for curve in (first, first * second, first * first, first * peaked):
        assert highest(curve) == 0
    assert np.isnan((first * second).mle)


@pytest.mark.slow
def test_band_of_a_flat_curve_covers():
    reruns = [scores(flat_curve(seed), X, 0) for seed in range(40)]
    # The height of the false peak is one error that all points share.
    assert calibrated(reruns, terms=1)
    assert not calibrated([3 * z for z in reruns], terms=1)


def test_a_ceiling_is_no_higher_than_the_peak():
    table = Table.exact(np.arange(5.0), np.array([-3.0, 1, -1, 4, -2]))
    table = replace(table, resolved=table.grid != 3)
    for found in (table.normalised(), table * Table.exact(table.grid, np.zeros(5))):
        assert found.values.max() == found.values[found.peak] == 0
        assert found.error_at(np.array(3.0)) == np.inf


def test_flat_surface_peaks_at_zero_and_its_band_covers(flat_surface):
    stored = flat_surface.to_dataset()
    assert stored.log_likelihood.max() == 0
    assert np.nanmax(flat_surface.log_likelihood(stored.psi.values)) <= 0
    assert np.sqrt(np.mean(scores(flat_surface, PLANE, 0) ** 2)) < limits(1)[1] / NARROWEST


def test_a_flat_result_stored_about_its_average_loads_with_its_peak_at_zero(flat_surface, tmp_path):
    for result, points in ((flat_curve(0), X), (flat_surface, PLANE)):
        stored = result.to_dataset()
        stored["log_likelihood"] -= stored.log_likelihood.where(stored.resolved == 1).mean()
        assert stored.log_likelihood.max() > 0
        stored.to_netcdf(tmp_path / "flat.nc", engine="h5netcdf")
        loaded = IntegratedLikelihood.from_netcdf(tmp_path / "flat.nc")
        assert loaded.to_dataset().log_likelihood.max() == 0
        np.testing.assert_allclose(loaded.log_likelihood(points), result.log_likelihood(points), atol=1e-9)
        np.testing.assert_allclose(loaded.standard_error(points), result.standard_error(points))
