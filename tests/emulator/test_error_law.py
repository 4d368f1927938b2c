import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pymc_intlik.emulator.error_law import ErrorLaw

E = np.linspace(-3, 3, 25)
TABLE_ERROR = 3e-3  # of linear interpolation in steps of 0.01
shapes = st.lists(st.floats(0.02, 0.5), min_size=1, max_size=5).map(np.array)


@pytest.mark.parametrize(("shape", "exact"), [([], stats.norm), ([0.25], stats.t(4)), ([1.0], stats.cauchy)])
def test_it_is_students_law(shape, exact):
    law, skew = ErrorLaw(np.array(shape)), np.zeros(len(E))
    assert law.log_density(E, skew)[0] == pytest.approx(exact.logpdf(E), abs=TABLE_ERROR)
    assert law.log_chance(E, E + np.inf, skew)[0] == pytest.approx(exact.logsf(E), abs=TABLE_ERROR)
    assert law.error_at(stats.norm.ppf(exact.cdf(E)), skew) == pytest.approx(E, abs=TABLE_ERROR)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(shapes, st.floats(-0.5, 0.5), st.booleans())
def test_scores_are_the_derivatives(shape, skew, in_cells):
    def logs(change, scores=None):
        law, skews = ErrorLaw(shape + change[3:]), np.full(len(E), skew + change[2])
        low, high = (np.array([E, E + 0.7]) - change[0]) * np.exp(-change[1])
        if in_cells:
            return law.log_chance(low, high, skews, scores)
        values, slopes = law.log_density(low, skews, scores)
        return values - change[1], slopes

    steps = 0.01 * np.eye(3 + len(shape))
    differences = [(logs(step)[0] - logs(-step)[0]) / 0.02 for step in steps]
    assert logs(0 * steps[0], len(shape))[1] == pytest.approx(np.array(differences), rel=0.03, abs=0.03)
