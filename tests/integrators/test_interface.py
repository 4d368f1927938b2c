"""An integrator needs nothing of a target but what the interface declares."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest

from pymc_intlik.integrators.by_quadrature import by_quadrature
from pymc_intlik.integrators.interface import Draws, Pace, Target
from pymc_intlik.integrators.tilted_draws import by_tilted_draws
from pymc_intlik.likelihood.reach import read_reach
from pymc_intlik.marginal.by_draws import PriorByDraws
from pymc_intlik.model.reader import ModelReader
from pymc_intlik.quadrature.integral import UnsuitableError
from pymc_intlik.quadrature.nodes import NO_REACH
from tests.harness import Z, curve_z, said

GRID = np.linspace(-10, 16, 200_001)


def log_likelihood(psi):
    return -((psi - 3) ** 2) / 2


class OnAGrid(Target):
    """A new kind of target, whose draws are exact. Its prior is far from its likelihood, so it has to be tilted."""

    entropy, marginal = 0, None

    def __init__(self, pace):
        with pm.Model() as model:
            pm.Normal("psi")
        reader = ModelReader(model)
        self.pace, self.marginal = pace, PriorByDraws(reader, reader.quantities("psi"), None)

    def draw(self, number, tilt, draws, chains):
        weights = np.exp(log_likelihood(GRID) - GRID**2 / 2 + (0 if tilt is None else tilt(GRID)))
        rng = np.random.default_rng(number)
        psi = np.interp(rng.random((chains, draws, 1)), weights.cumsum() / weights.sum(), GRID)
        return Draws(psi, psi, tilt)

    def finish(self, result, draws):
        return result

    def trace(self):
        raise NotImplementedError


class Forgetful(OnAGrid):
    def draw(self, *given):
        return replace(super().draw(*given), tilt=None)


class Collapsing(OnAGrid):
    def draw(self, number, *given):
        draws = super().draw(number, *given)
        return replace(draws, psi=np.ones_like(draws.psi)) if number else draws


def fit(target, integrator=by_tilted_draws, reach=NO_REACH):
    request = SimpleNamespace(
        quantities=target.marginal.quantities, depth=4, draws=1000, chains=4, bounds=None, reach=reach
    )
    return integrator(target, request)


@pytest.mark.parametrize("pooled", [False, True])
def test_a_new_target_gets_its_curve(pooled):
    found = fit(OnAGrid(Pace(power=0.3, error_goal=0.1, pooled=pooled)))
    assert found.result.attrs["depth"] == 4 and found.result.attrs["rounds"] > 1
    assert curve_z(found.result, log_likelihood, np.linspace(0.3, 5.7, 30)) < Z
    assert len(found.rounds) == found.result.attrs["rounds"]


@pytest.mark.parametrize("value", [7.0, 7.5, 8.0])
def test_the_round_that_gets_to_reach_is_kept_though_another_went_deeper(value):
    curve = fit(OnAGrid(Pace(power=0.3, error_goal=0.1)), reach=read_reach(value)).result
    assert curve.trusted_range[1] >= value
    assert curve_z(curve, log_likelihood, np.linspace(0.3, 5.7, 30)) < Z


def test_a_target_that_forgets_its_tilt_fails_that_test():
    curve = said(fit, Forgetful(Pace(power=0.3, error_goal=0.1)))[0].result
    assert curve.attrs["depth"] < 4 or not curve_z(curve, log_likelihood, np.linspace(0.3, 5.7, 30)) < Z


def test_a_round_that_gives_no_curve_does_not_lose_the_earlier_ones():
    found, messages = said(fit, Collapsing(Pace(power=0.3, error_goal=0.1)))
    assert len(found.rounds) == found.result.attrs["rounds"] == 1
    assert "a round had too few draws" in str(messages)


def test_quadrature_gives_way_without_a_density():
    with pytest.raises(UnsuitableError):
        fit(OnAGrid(Pace(power=0.3, error_goal=0.1)), by_quadrature)
