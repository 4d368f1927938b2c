"""Two quantities at once."""

import numpy as np
import pytest
from scipy import stats

from pymc_intlik import IntegratedLikelihood, IntLikWarning
from tests.estimator.calibration import NARROWEST, SURFACE_TERMS, calibrated, limits, scores

from_draws = IntegratedLikelihood.from_draws
PRIOR = stats.multivariate_normal([0, 0], 9)
CUT = stats.chi2.ppf(0.95, 2) / 2


def gaussian(mean, covariance):
    law = stats.multivariate_normal(mean, covariance)
    return lambda points: law.logpdf(points) - law.logpdf(mean)


def sample(log_likelihood, prior=None):
    """Return exact posterior draws, by rejection, and separate prior draws."""
    rng = np.random.default_rng(0)
    points = rng.normal(0, 3, (600_000, 2)) if prior is None else prior(rng, (600_000, 2))
    return points[np.log(rng.random(len(points))) < log_likelihood(points)][:4000], points[-200_000:]


def matches(surface, log_likelihood, posterior):
    """Whether the errors over the 95% region are what an exact band allows in one run, and that is useful."""
    points = posterior[log_likelihood(posterior) > -CUT]
    size = np.sqrt(np.mean(scores(surface, points, log_likelihood(points)) ** 2))
    return (
        size < limits(SURFACE_TERMS)[1] / NARROWEST
        and np.nanmean(surface.standard_error(points) ** 2) < 0.15**2
    )


@pytest.mark.slow
def test_band_covers_a_surface_that_is_far_from_quadratic():
    def log_likelihood(points):  # a mean and a variance, from 10 values
        return 5 - 5 * np.log(points[:, 1]) - 5 * (1 + points[:, 0] ** 2) / points[:, 1]

    reruns = []
    for seed in range(16):  # enough to fail a band that covers 80%
        rng = np.random.default_rng(seed)
        # The posterior under the prior 1 / variance.
        variance = 10 / rng.chisquare(9, 4000)
        posterior = np.column_stack([rng.normal(0, np.sqrt(variance / 10)), variance])
        surface = from_draws(posterior, lambda p: -np.log(p[:, 1]), bounds=(None, (0, None)))
        points = posterior[log_likelihood(posterior) > -CUT]
        reruns.append(scores(surface, points, log_likelihood(points)))
    assert calibrated(reruns, SURFACE_TERMS)
    for factor in (0.5, 2):
        assert not calibrated([z / factor for z in reruns], SURFACE_TERMS)


TILTED = gaussian([1, 0], [[1, 0.9], [0.9, 1]])


@pytest.fixture(scope="module")
def surface():
    return from_draws(*sample(TILTED), name=("a", "b"))


def test_matches_the_exact_surface_and_region(surface):
    assert matches(surface, TILTED, sample(TILTED)[0])
    (outline,) = surface.regions()
    assert np.all(np.abs(TILTED(outline) + CUT) < 4 * surface.standard_error(outline))
    np.testing.assert_array_equal(outline[0], outline[-1])
    np.testing.assert_allclose(
        surface.log_likelihood(surface.regions(support=1 / 8)[0]), -np.log(8), atol=0.01
    )


def test_summary_and_display(surface):
    table, half = surface.summary(), np.sqrt(2 * CUT)
    assert np.all(np.abs(table.estimate - [1, 1 - half, 1 + half, 0, -half, half]) < 4 * table.mc_error)
    assert tuple(table.estimate[:, "mle"]) == surface.mle
    assert f"{surface.mle[0]:.4g}" in repr(surface)


def test_both_ways_of_giving_points(surface):
    assert surface.log_likelihood(1.2, 0.1) == surface.log_likelihood([1.2, 0.1]) < 0
    assert surface.standard_error(np.ones((3, 1)), np.zeros(4)).shape == (3, 4)
    assert np.isnan(surface.log_likelihood([[3, -3], [50, 0]])).all()


@pytest.mark.slow
def test_exact_prior_and_a_wrong_one():
    posterior = sample(TILTED)[0]
    pair = tuple(posterior.T.reshape(2, 4, -1))
    assert matches(from_draws(pair, PRIOR), TILTED, posterior)
    assert not matches(from_draws(pair, lambda points: 0 * points[:, 0]), TILTED, posterior)


def test_peak_on_a_bound():
    def log_likelihood(points):
        return (
            20 * np.log1p(-points[:, 0])
            + 8 * np.log(points[:, 1] / 0.4)
            + 12 * np.log((1 - points[:, 1]) / 0.6)
        )

    posterior, prior = sample(log_likelihood, lambda rng, shape: rng.random(shape))
    surface = from_draws(posterior, prior)
    assert matches(surface, log_likelihood, posterior)
    assert surface.mle[0] == surface.regions()[0][:, 0].min() == 0


@pytest.mark.slow
def test_two_modes_are_two_outlines():
    def log_likelihood(points):
        return np.logaddexp(gaussian([-2, -2], 0.4)(points), gaussian([2, 1], 0.4)(points) - 0.5)

    posterior, prior = sample(log_likelihood)
    surface = from_draws(posterior, prior)
    assert matches(surface, log_likelihood, posterior)
    assert len(surface.regions()) == 2


@pytest.mark.slow
def test_unidentified_quantities_get_no_closed_region():
    for log_likelihood, message in [
        (lambda p: -0.5 * p.sum(axis=1) ** 2, "is open"),
        (lambda p: 0, "is flat"),
    ]:
        with pytest.warns(IntLikWarning) as caught:
            assert np.isnan(np.vstack(from_draws(*sample(log_likelihood)).regions())).any()
        assert message in str(caught[0].message)


def test_storage(surface, tmp_path):
    surface.to_netcdf(tmp_path / "surface.nc")
    loaded = IntegratedLikelihood.from_netcdf(tmp_path / "surface.nc")
    assert repr(loaded) == repr(surface)
    assert loaded.summary().equals(surface.summary())


def test_plot_draws_the_region(surface):
    ax = surface.plot(levels=(0.95,))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), surface.regions()[0])


X = np.random.default_rng(0).normal(size=(500, 2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"posterior": (X[:, 0], X[:9, 1])}, "have shapes"),
        ({"posterior": (X[:, 0], 2 * X[:, 0])}, "lie on a line"),
        ({"posterior": X.round()}, "continuous"),
        ({"prior": X + 100}, "0 prior draws"),
        ({"bounds": (0, 1)}, "must be .low, high."),
        ({"name": ("a", "b", "c")}, "are pairs"),
        ({"method": "plain"}, "method='local'"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        from_draws(**({"posterior": X, "prior": 3 * X} | change))
