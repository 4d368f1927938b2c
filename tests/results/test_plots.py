import matplotlib.pyplot as plt
import numpy as np
import pytest

from pymc_intlik import IntegratedLikelihood, plot_curves
from tests.estimator.problems import CUT, NORMAL, PROBLEMS

EXACT = IntegratedLikelihood.from_function(NORMAL.exact, (-5, 6))


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_draws_the_curve_its_band_and_the_cut(ax):
    curve = IntegratedLikelihood.from_draws(*NORMAL.draw(np.random.default_rng(0)), name="rate")
    assert curve.plot(ax, color="red") is ax
    line, cut = ax.lines
    np.testing.assert_allclose(line.get_ydata(), curve.log_likelihood(line.get_xdata()))
    x, y = ax.collections[0].get_paths()[0].vertices.T
    np.testing.assert_allclose(np.abs(y - curve.log_likelihood(x)), 1.96 * curve.standard_error(x))
    assert cut.get_ydata()[0] == pytest.approx(-CUT)
    assert (ax.get_xlabel(), line.get_color()) == ("rate", "red")


@pytest.mark.parametrize(
    ("curves", "labels"),
    [({"exact": EXACT, 0.1: EXACT}, ["exact", "0.1"]), ([EXACT] * 2, ["curve 1", "curve 2"])],
)
def test_labels(curves, labels, ax):
    plot_curves(curves, ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == labels
    assert not ax.collections


def test_a_gap_is_not_drawn_as_known(ax):
    curve = IntegratedLikelihood.from_draws(
        *PROBLEMS["two distant narrow modes"].draw(np.random.default_rng(0))
    )
    x, y = curve.plot(ax).lines[0].get_data()
    assert np.isnan(y[np.abs(x) < 3]).all() and np.isfinite(y[np.abs(x - 5) < 0.5]).all()


def test_integers_are_not_joined(ax):
    rng = np.random.default_rng(0)
    line = (
        IntegratedLikelihood.from_draws(rng.poisson(4, 4000), rng.integers(0, 30, 50_000)).plot(ax).lines[0]
    )
    assert line.get_linestyle() == "None" and np.all(line.get_xdata() % 1 == 0)


@pytest.mark.parametrize("curves", [[], [EXACT, "other"]])
def test_refuses_what_is_not_a_curve(curves):
    with pytest.raises(TypeError, match="one or more curves"):
        plot_curves(curves)
