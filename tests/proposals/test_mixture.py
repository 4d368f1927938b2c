"""The one Student-t mixture, against SciPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pymc_intlik.proposals.mixture import Mixture

SHARES, MEANS, DOF = np.array([0.3, 0.7]), np.array([[0.0, 1.0], [4.0, -2.0]]), 6.0
FACTORS = np.array([[[1.0, 0], [0.8, 0.3]], [[2.0, 0], [-1.0, 1.5]]])
POINTS = np.random.default_rng(0).normal(0, 4, (50, 2))


@given(st.integers(-12, 12), st.integers(-12, 12))
def test_the_density_is_normalised_in_any_units(first, second):
    units = 10.0 ** np.array([first, second])
    mixture = Mixture.of(SHARES, MEANS * units, FACTORS * units[:, None], DOF)
    parts = [stats.multivariate_t(m, f @ f.T, DOF).pdf(POINTS) for m, f in zip(MEANS, FACTORS, strict=True)]
    np.testing.assert_allclose(
        mixture.log_density(POINTS * units) + np.log(units).sum(), np.log(SHARES @ parts)
    )


def placed(mixture, rng, n, dof=DOF):
    return mixture.place(stats.multivariate_t([0, 0], df=dof).rvs(n, rng), rng.random(n))


@pytest.mark.parametrize(
    ("draw", "right"), [(Mixture.draw, True), (placed, True), (lambda *given: placed(*given, dof=3), False)]
)
def test_both_ways_of_drawing_follow_it(draw, right):
    direction = np.array([1.0, 0.5])
    along = draw(Mixture.of(SHARES, MEANS, FACTORS, DOF), np.random.default_rng(0), 20_000) @ direction
    laws = stats.t(DOF, MEANS @ direction, np.linalg.norm(direction @ FACTORS, axis=1))
    assert (stats.kstest(along, lambda x: laws.cdf(x[:, None]) @ SHARES).pvalue > 1e-5) == right
