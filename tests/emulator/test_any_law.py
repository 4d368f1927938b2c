"""Laws that no polynomial follows, and modes that the rounds could lose, against exact curves."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_intlik as il
from benchmarks.emulator import modes, supports
from benchmarks.emulator.cases import Case
from benchmarks.emulator.kinds import formula
from pymc_intlik._utils.numerics import Scale
from pymc_intlik.calibration.synthetic_ratio import SyntheticRatio
from pymc_intlik.emulator import focus
from pymc_intlik.emulator.checks import Evidence
from pymc_intlik.emulator.scouts import scouts
from pymc_intlik.model.reader import ModelReader
from pymc_intlik.proposals import adaptive
from pymc_intlik.simulation.table import Simulations
from pymc_intlik.summaries.hurdles import find_hurdle
from tests.emulator.test_curves import assert_right, fit
from tests.harness import Z


def zero_inflated():
    """Four normal values, each of which is lost and written as 0 with a chance of 0.4."""
    y = np.array([0, 0.9, -0.3, 0])

    @il.batched
    def readings(rng, mean, size):
        return rng.normal(mean, 1, size) * (rng.random(size) > 0.4)

    with pm.Model() as model:
        pm.Simulator("y", readings, pm.Normal("mean", 0, 3), observed=y)
    return Case("zero-inflated", model, "mean", formula(lambda mean: -((mean - 0.3) ** 2), -3, 3))


def mirrored_humps():
    """The summary is psi or minus psi, and the second says which, but only by its size."""

    @il.batched
    def humps(rng, psi, size):
        side = rng.choice([-1, 1], (*size[:-1], 1))
        return np.concatenate([side * psi, np.sin(2 * psi) * side], axis=-1) + rng.normal(0, [1, 0.4], size)

    with pm.Model() as model:
        pm.Simulator("y", humps, pm.Uniform("psi", 0, 8), observed=[3.9, 1.0])

    def log_likelihood(psi):
        return np.logaddexp(
            *(-((3.9 - s * psi) ** 2 + ((1 - s * np.sin(2 * psi)) / 0.4) ** 2) / 2 for s in (-1, 1))
        )

    return Case("mirrored humps", model, "psi", formula(log_likelihood, 0, 8, (0, 8)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [supports.compound, supports.marker, supports.trials, zero_inflated, mirrored_humps],
    ids=lambda f: f.__name__,
)
def test_the_curve_is_exact_within_its_band(make):
    case = make()
    assert_right(fit(case, 6000), case.reference())


@pytest.mark.slow
def test_polynomials_alone_fail_that_test(no_networks):
    case = mirrored_humps()
    with warnings.catch_warnings(), pytest.raises(AssertionError):
        warnings.simplefilter("ignore")
        assert_right(fit(case, 6000), case.reference())


@pytest.mark.slow
def test_a_table_is_served_too():
    case, rng = mirrored_humps(), np.random.default_rng(0)
    psi, side = rng.uniform(0, 8, 12_000), rng.choice([-1, 1], 12_000)
    table = {"psi": psi, "y[0]": rng.normal(side * psi), "y[1]": rng.normal(side * np.sin(2 * psi), 0.4)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*pieces")
        curve = il.fit_likelihood(
            "psi", model=case.model, simulations=pd.DataFrame(table), depth=3, random_seed=0
        )
    assert_right(curve, case.reference())


@pytest.mark.parametrize(
    ("mean", "flexible"), [(lambda x: 2 * x, False), (lambda x: x + np.sin(5 * x), True)]
)
def test_a_calibration_takes_a_network_only_where_it_tells_parameters_apart_better(mean, flexible):
    rng = np.random.default_rng(0)
    x, nothing = rng.uniform(-2, 2, 3000), np.empty((0, 3000))
    summaries, bounds = rng.normal(mean(x), 0.2)[:, None], np.array([-np.inf, np.inf])
    ratio = SyntheticRatio.fit(Scale(), bounds, x, nothing, nothing, x[None], summaries, rng)
    assert ratio.is_flexible == flexible


@pytest.fixture(scope="module")
def basins():
    return ModelReader(modes.far_basin().model).problem


@pytest.mark.parametrize("shift", [11, 0])
def test_scouts_go_to_a_basin_that_was_left_behind_and_nowhere_else(basins, shift):
    rng = np.random.default_rng(0)
    x = np.vstack([rng.uniform(-10, 10, (300, 3)), [[7.5, 6.6, 7.2]], rng.normal(-4, 0.4, (300, 3))])
    table = Simulations(x, rng.normal(x - shift * (x.min(axis=1, keepdims=True) > 4), 0.2))
    found = scouts(basins, table, np.arange(len(x)) > 300, 500, rng)[0]
    if shift:
        assert np.linalg.norm(found - 7, axis=1).min() < 0.5
    else:
        assert not len(found)


def test_a_proposal_that_has_dropped_a_mode_is_mended(basins, monkeypatch):
    rng = np.random.default_rng(0)

    def around(*centres):
        def log_factor(values):
            return np.logaddexp.reduce([-np.sum((values["theta"] - c) ** 2, axis=1) / 0.005 for c in centres])

        return log_factor

    known = rng.normal(np.repeat([[-4.0], [7.0]], 100, axis=0), 0.08, (200, 3))
    of_one = adaptive.weighted_draws(basins.prior, around(-4), None, rng, 100, known[:100]).proposal

    def error():
        sample = adaptive.weighted_draws(basins.prior, around(-4, 7), of_one, rng, 2000, known)
        return abs(sample.weights @ (sample.x[:, 0] > 0) - 0.5) * 2 * np.sqrt(sample.size)

    assert error() < Z
    monkeypatch.setattr(adaptive, "_MOST_REPAIRS", 0)
    assert error() > Z


@pytest.mark.parametrize("wrong", [False, True])
def test_the_next_simulations_go_where_the_second_estimate_fails(wrong):
    """The real summary has a fold at large psi, which the emulated one may lack."""
    rng = np.random.default_rng(0)
    psi = rng.uniform(-3, 3, 4000)
    folded = np.where(psi > 2, 0, psi)
    real = rng.normal(folded)[:, None]
    emulated = rng.normal(psi if wrong else folded, size=(8, len(psi)))[..., None]
    in_trouble = focus._in_trouble(Evidence(["y"], np.empty(0), real, emulated, False), psi)
    assert in_trouble(np.array([2.9]))[0] == wrong
    assert wrong or not in_trouble(psi).any()


def test_scouts_do_not_follow_a_summary_that_only_levels_off(basins, monkeypatch):
    rng = np.random.default_rng(0)
    ridge = np.column_stack([rng.uniform(-4, 10, 100), rng.normal(-4, 0.4, (100, 2))])
    x = np.vstack([rng.uniform(-10, 10, (300, 3)), ridge, rng.normal(-4, 0.4, (300, 3))])
    table = Simulations(x, rng.normal(np.column_stack([np.minimum(x[:, 0], -3.5), x[:, 1:]]), 0.2))
    assert not len(scouts(basins, table, np.arange(len(x)) >= 400, 500, rng)[0])
    monkeypatch.setattr("pymc_intlik.emulator.scouts._MIDWAY", 0)
    assert len(scouts(basins, table, np.arange(len(x)) >= 400, 500, rng)[0])


@pytest.mark.parametrize(
    ("is_zero", "found"),
    [(lambda y, u: u < 0.4, True), (lambda y, u: y < 0, False), (lambda y, u: abs(y) < 0.5, False)],
)
def test_only_a_point_mass_with_a_chance_of_its_own_is_split_off(is_zero, found):
    rng = np.random.default_rng(0)
    mean = rng.normal(size=2000)
    y = rng.normal(mean)
    summary = np.where(is_zero(y, rng.random(2000)), 0, y)
    assert (find_hurdle(summary, mean[:, None]) is not None) == found
