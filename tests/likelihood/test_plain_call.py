"""With no route named, a noisy Simulator gets the emulator, as many simulations as it needs, and ABC if it fails."""

import numpy as np
import pytest

import pymc_intlik as il
from pymc_intlik.diagnostics import coverage
from pymc_intlik.emulator import budget, checks
from pymc_intlik.likelihood import plain_call
from pymc_intlik.likelihood.from_model import _question
from pymc_intlik.likelihood.requests import requested
from pymc_intlik.likelihood.routes import route_of
from tests.harness import QUIET, Z, curve_z, normal_model, said

GRID = np.linspace(-0.9, 2.9, 15)


def exact(theta):
    return -((theta - 1) ** 2) / 2


def route(model, **given):
    arguments = {"depth": 4, "calibrate": False, "simulations": None, "columns": None, "random_effects": None}
    with requested(
        arguments | {"model": model} | given, lambda shared: [_question(shared, "theta", None)]
    ) as requests:
        return route_of(requests[0])


@pytest.mark.parametrize(
    ("of_the_model", "of_the_call", "expected"),
    [
        ({}, {}, "emulator"),
        ({}, {"summaries": "learn"}, "emulator"),
        ({"simulator": lambda rng, mean, size: np.random.normal(mean, 1, size)}, {}, "emulator"),  # noqa: NPY002
        ({"simulator": lambda rng, mean, size: np.full(size, mean)}, {}, "smc"),
        ({"epsilon": 0.5}, {}, "smc"),
        ({"distance": "laplace"}, {}, "smc"),
        ({}, {"tolerance": "auto"}, "smc"),
        ({}, {"adjust": True}, "smc"),
        ({}, {"sampler": "smc"}, "smc"),
    ],
)
def test_the_route(of_the_model, of_the_call, expected):
    assert route(normal_model(**of_the_model), **of_the_call) == expected


def test_a_checkpoint_of_smc_stays_with_it(tmp_path):
    options = QUIET | {"model": normal_model(), "checkpoint": tmp_path / "run.npz", "draws": 200, "depth": 2}
    first, again = (said(il.fit_likelihood, "theta", **options | own)[0] for own in ({"sampler": "smc"}, {}))
    assert again.attrs == first.attrs
    plain = il.fit_likelihood("theta", model=normal_model(), max_simulations=1000, **QUIET)
    assert plain.attrs["route"] == "emulator" and plain.attrs["n_simulations"] == 1000
    assert first.attrs.keys() <= plain.attrs.keys()


@pytest.mark.slow
def test_it_goes_on_until_the_ends_are_known_to_a_hundredth(tmp_path):
    options = QUIET | {"model": normal_model(), "checkpoint": tmp_path / "run.npz"}
    curve = il.fit_likelihood("theta", **options)
    assert budget.FIRST_LOOK < curve.attrs["n_simulations"] < 40_000
    assert curve.summary()["mc_error"].iloc[1:].max() <= 0.01 * np.ptp(curve.interval())
    assert curve_z(curve, exact, GRID) < Z
    assert il.fit_likelihood("theta", **options).interval() == curve.interval()


@pytest.fixture
def failing(monkeypatch):
    monkeypatch.setattr(checks, "LARGEST_SECOND_GAP", -1)
    monkeypatch.setattr("pymc_intlik.emulator.target.most_for_a_plain_call", lambda *_: 1000)
    return lambda **options: said(
        il.fit_likelihood, "theta", model=normal_model(), depth=2.5, **QUIET | options
    )


def test_a_failed_check_leads_on_to_abc(failing):
    curve, messages = failing()
    assert not messages and curve.attrs["route"] == "smc" and "fails its check" in curve.attrs["route_reason"]
    assert curve_z(curve, exact, GRID) < Z


@pytest.mark.parametrize("why", ["costly", "budget", "named"])
def test_abc_does_not_follow(failing, monkeypatch, why):
    if why == "costly":
        monkeypatch.setattr(plain_call, "_CHEAP", 0)
    options = {
        "budget": {"max_simulations": 50_000},
        "named": {"sampler": "emulator", "max_simulations": 1000},
    }
    curve, messages = failing(**options.get(why, {}))
    assert curve.attrs["emulator_check"] == "failed" and "fails its check" in str(messages)


def test_the_coverage_of_an_emulated_curve_is_that_of_the_emulator(monkeypatch):
    options = {"model": normal_model(), "max_simulations": 1000, **QUIET}
    curve, asked = said(il.fit_likelihood, "theta", **options)[0], []

    def recorded(var, **given):
        asked.append(given["sampler"])
        return curve

    monkeypatch.setattr(coverage, "fit_likelihood", recorded)
    said(il.check_coverage, "theta", truth=curve, n_datasets=2, **options)
    assert asked == ["emulator"] * 2
    said(il.check_coverage, "theta", truth=curve, n_datasets=2, tolerance=1, draws=100, **options)
    assert len(asked) == 2
