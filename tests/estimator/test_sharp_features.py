"""Peaks that a local polynomial would round off."""

import numpy as np
import pytest
from scipy import stats

from pymc_intlik import IntegratedLikelihood, IntLikWarning
from pymc_intlik.estimator.curve import continuous
from tests.estimator.calibration import calibrated, scores
from tests.estimator.problems import HARD, Problem, line, mixture

from_draws = IntegratedLikelihood.from_draws


def reruns(problem, count):
    draws = (problem.quantile(np.random.default_rng(seed).random(4000)) for seed in range(count))
    x = problem.points
    return [scores(from_draws(posterior, problem.prior), x, problem.exact(x)) for posterior in draws]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "count"), [("cusp", 40), ("narrow mode on a wide one", 15)])
def test_band_covers_a_sharp_peak(name, count):
    assert calibrated(reruns(HARD[name], count))


def test_band_fails_at_a_cusp_without_kinked_fits(monkeypatch):
    monkeypatch.setattr(continuous, "kinked_fits", lambda *_: [])
    assert not calibrated(reruns(HARD["cusp"], 40))


def test_a_narrow_mode_with_few_draws_is_reported():
    # About 35 draws fall in the mode, and a handful on each of its sides.
    problem = Problem(mixture((1, 0, 1), (2, 1.5, 0.02)), stats.norm(0, 3), line(-5, 5))
    with pytest.warns(IntLikWarning) as caught:
        from_draws(problem.quantile(np.random.default_rng(0).random(1000)), problem.prior)
    assert "has a narrow mode" in str(caught[0].message)
