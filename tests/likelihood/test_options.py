"""Every option of `fit_likelihood` against every route: it is honoured, or refused before any costly work."""

import concurrent.futures
import dataclasses
import functools
import inspect
import itertools
import time
import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_intlik as il
from pymc_intlik.simulation.options import Options
from tests.harness import QUIET

ROUTES = {
    "smc": {"sampler": "smc", "tolerance": 0.5, "draws": 300, "depth": 2},
    "emulator": {"sampler": "emulator", "max_simulations": 1500, "draws": 300, "depth": 2},
    "calibrated smc": {
        "sampler": "smc",
        "tolerance": 0.3,
        "calibrate": True,
        "max_simulations": 40_000,
        "depth": 2,
    },
    "calibrated emulator": {
        "sampler": "emulator",
        "calibrate": True,
        "max_simulations": 3000,
        "draws": 300,
        "depth": 2,
    },
    "importance": {"sampler": "importance"},
    "calibrated importance": {"calibrate": True, "max_simulations": 600},
    "nuts": {"sampler": "nuts", "draws": 300, "chains": 2, "depth": 1, "sample_kwargs": {"tune": 200}},
}
# H is honoured, R refused with an error, and W warned of as having no effect.
TABLE = {
    "depth": "HHHHHHH",
    "reach": "HHHHHHH",
    "draws": "HHHHHHH",
    "chains": "HHHHHHH",
    "bounds": "HHHHHHH",
    "random_seed": "HHHHHHH",
    "max_seconds": "HHHHHHH",
    "potentials": "HHHHHHH",
    "progressbar": "HHHH-HH",  # importance sampling is too quick to show one
    "calibrate": "HHHHHHR",
    "random_effects": "WWHHWHW",
    "tolerance": "HRHRWWW",
    "adjust": "HRHRWWW",
    "summaries": "HHHHWWW",
    "on_error": "HHHHWWW",
    "simulation_timeout": "HHHHWWW",
    "max_simulations": "HHHHWHW",
    "checkpoint": "HHHHWHW",
    "executor": "HHHHWHW",
    "cores": "HHHHWHH",
    "sample_kwargs": "RRRRRWH",
}
VALID = {
    "calibrate": True,
    "random_effects": [],
    "tolerance": 0.4,
    "adjust": True,
    "summaries": "learn",
    "on_error": "reject",
    "simulation_timeout": 60,
    "max_simulations": 5000,
    "checkpoint": "unused.npz",
    "executor": concurrent.futures.ThreadPoolExecutor(1),
    "cores": 2,
    "sample_kwargs": {"tune": 250},
}
INVALID = {
    "depth": [0, "deep"],
    "reach": ["zero", np.nan],
    "draws": [0, 10**9],
    "chains": [1.5],
    "bounds": [(3, 1), "positive"],
    "random_seed": [-1],
    "max_seconds": [0],
    "potentials": ["data"],
    "calibrate": ["yes"],
    "random_effects": [["nobody"]],
    "tolerance": [-1],
    "on_error": ["ignore"],
    "simulation_timeout": [-1],
    "max_simulations": [-5],
    "checkpoint": ["/no/such/folder/run.npz"],
    "executor": [4],
    "cores": [0],
    "sample_kwargs": [{"target_acept": 0.9}, {"target_accept": 2}, {"nuts_sampler": "stan"}],
}


def cells(kinds):
    pairs = [(option, zip(ROUTES, row, strict=True)) for option, row in TABLE.items()]
    return [(route, option) for option, row in pairs for route, kind in row if kind in kinds]


def noise(rng, mean, size=None):
    return rng.normal(mean, 1, size)


def model_for(route, simulator=il.batched(noise), penalty=False):  # noqa: B008
    with pm.Model() as model:
        psi, other = pm.Normal("psi", 0, 3), pm.LogNormal("other", 0, 0.3)
        if penalty:
            pm.Potential("penalty", -(psi**2) / 2)
        if "importance" in route or route == "nuts":
            pm.Normal("y", psi, other, observed=[1.0])
        else:
            pm.Simulator("y", simulator, psi, observed=np.array([1.0]))
    return model


def fit(route, model=None, **options):
    """Return the curve, and our warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", il.IntLikWarning)
        curve = il.fit_likelihood("psi", model=model or model_for(route), **QUIET | ROUTES[route] | options)
    return curve, " ".join(str(one.message) for one in caught if one.category is il.IntLikWarning)


class WorkBeganError(Exception):
    pass


@pytest.fixture
def no_work(monkeypatch):
    def begin(*_, **__):
        raise WorkBeganError

    for name in ("marginal.by_density.DensityOfQuantity.read", "simulation.driver.Run.drive"):
        monkeypatch.setattr(f"pymc_intlik.{name}", begin)


def test_the_table_has_every_option():
    named = inspect.signature(il.fit_likelihood).parameters
    assert set(TABLE) == set(named) - {
        "var",
        "model",
        "sampler",
        "simulations",
        "columns",
    }  # which choose a route
    assert {field.name for field in dataclasses.fields(Options)} <= set(named)


@pytest.mark.parametrize("route", ROUTES)
def test_invalid_values_are_refused_before_any_work(route, no_work):
    model = model_for(route)
    with pytest.raises(WorkBeganError):
        fit(route, model)
    for option, values in INVALID.items():
        for value in values:
            with pytest.raises((ValueError, TypeError)):
                fit(route, model, **{option: value})


@pytest.mark.parametrize(("route", "option"), cells("RW"))
def test_what_a_route_cannot_use_is_said_before_any_work(route, option, no_work):
    said = (
        il.IntLikWarning if (route, option) in cells("W") else ValueError
    )  # the tests make our warnings errors
    with pytest.raises(said, match=option):
        il.fit_likelihood("psi", model=model_for(route), **QUIET | ROUTES[route] | {option: VALID[option]})


def test_minibatches_are_refused_before_any_work(no_work):
    with pm.Model(), pytest.raises(ValueError, match="Minibatch"):
        pm.Normal("y", pm.Normal("psi"), observed=pm.Minibatch(np.arange(50.0), batch_size=5), total_size=50)
        il.fit_likelihood("psi")


@functools.cache
def plain(route):
    return fit(route)[0]


def same(a, b):
    return a.to_dataset().equals(b.to_dataset())


class Counting(concurrent.futures.ThreadPoolExecutor):
    jobs = 0

    def submit(self, *args, **options):
        self.jobs += 1
        return super().submit(*args, **options)


def awkward(fault):
    def simulator(rng, mean, size=None):
        if 7 < np.ravel(mean)[0] < 8.5:
            fault()
        return rng.normal(mean, 1, size)

    return simulator


def honours_depth(route, *_):
    deeper = plain(route).attrs["depth"] + 2
    curve, said = fit(route, depth=deeper)
    return curve.attrs["depth"] >= deeper or f"of the {deeper:g} log units asked for" in said


def honours_reach(route, *_):
    low, high = plain(route).trusted_range
    curve, said = fit(route, reach=high + 0.1 * (high - low))
    return curve.trusted_range[1] >= high + 0.1 * (high - low) or "could not be followed" in said


def honours_bounds(route, *_):
    curve = fit(route, bounds=(0.5, None))[0]
    with warnings.catch_warnings(action="ignore"):
        return curve.bounds[0] == curve.trusted_range[0] == curve.interval(0.9)[0] == 0.5


def honours_max_seconds(route, monkeypatch, *_):
    """By a clock that moves a millisecond each time that it is read, so that the machine's speed plays no part."""
    ticks, limit = itertools.count(), 5 if route == "nuts" else 0.03
    monkeypatch.setattr(time, "monotonic", lambda: next(ticks) / 1000)
    larger = (
        {"draws": 10_000} if route == "nuts" else {"max_simulations": 10**5} if "emulator" in route else {}
    )
    try:
        stopped = fit(route, max_seconds=limit, **larger)[0].attrs["stop_reason"] == "max_seconds"
    except RuntimeError as error:
        stopped = "max_seconds" in str(error)
    return stopped and next(ticks) / 1000 < limit + 3.5


def honours_potentials(route, *_):
    with pytest.raises(ValueError, match="Potentials"):
        fit(route, model_for(route, penalty=True))
    # As part of the prior it cancels; as data it would halve the estimate.
    return fit(route, model_for(route, penalty=True), potentials="prior")[0].log_likelihood(2.0) > -1.3


def honours_progressbar(route, monkeypatch, tmp_path, capfd):
    if route == "nuts":  # PyMC's own bar may write to a stream from before the test
        return [
            asked_of("pymc.sample", route, monkeypatch, progressbar=x)["progressbar"] for x in (0, 1)
        ] == [0, 1]
    capfd.readouterr()
    fit(route)
    quiet = capfd.readouterr().out
    fit(route, progressbar=True)
    return not quiet and bool(capfd.readouterr().out)


def honours_on_error(route, *_):
    model = model_for(route, awkward(lambda: 1 / 0))
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        fit(route, model)
    return "simulations failed" in fit(route, model, on_error="reject")[1]


def honours_simulation_timeout(route, *_):
    with pytest.raises(RuntimeError, match="simulation_timeout"):
        fit(route, model_for(route, awkward(lambda: time.sleep(600))), simulation_timeout=1)
    return True


def honours_max_simulations(route, *_):
    budget = 3 * plain(route).attrs["n_simulations"] // (4 if "smc" in route else 2)
    used = fit(route, max_simulations=budget)[0].attrs["n_simulations"]
    return used <= budget and used != plain(route).attrs["n_simulations"]


def honours_checkpoint(route, monkeypatch, tmp_path, *_):
    fit(route, checkpoint=tmp_path / "run.npz")
    with pytest.raises(ValueError, match="checkpoint"):
        fit(route, checkpoint=tmp_path / "run.npz", random_seed=1)
    return True


def honours_executor(route, *_):
    with Counting(2) as executor:
        return same(fit(route, executor=executor)[0], plain(route)) and executor.jobs > 0


def asked_of(function, route, monkeypatch, **options):
    """Return the arguments that a fit gives to another library's function."""
    asked = {}

    def record(first, **named):
        asked.update(named, first=first)
        raise WorkBeganError

    monkeypatch.setattr(function, record)
    with pytest.raises(WorkBeganError):
        fit(route, **options)
    return asked


def honours_cores(route, monkeypatch, *_):
    if route == "nuts":
        return asked_of("pymc.sample", route, monkeypatch, cores=2)["cores"] == 2
    return asked_of("loky.ProcessPoolExecutor", route, monkeypatch, cores=2)["first"] == 2


def honours_random_seed(route, *_):
    return same(fit(route)[0], plain(route)) and not same(fit(route, random_seed=1)[0], plain(route))


def honours_calibrate(route, *_):
    budget = {"max_simulations": ROUTES.get(f"calibrated {route}", ROUTES[route])["max_simulations"]}
    curve = plain(route) if "calibrated" in route else fit(route, calibrate=True, **budget)[0]
    return "calibration" in curve.attrs


# These are seen in the result's notes, or else by its being another result.
NOTED = {
    "random_effects": (["other"], "random_effects", "other"),
    "summaries": ("learn", "summaries", "learned"),
}
CHANGED = {"draws": 80_000, "chains": 3, "tolerance": 0.4, "adjust": True, "sample_kwargs": {"tune": 250}}


@pytest.mark.slow
@pytest.mark.parametrize(("route", "option"), cells("H"))
def test_what_a_route_can_use_is_honoured(route, option, monkeypatch, tmp_path, capfd):
    if option in NOTED:
        value, key, note = NOTED[option]
        assert fit(route, **{option: value})[0].attrs[key] == note
    elif option in CHANGED:
        value = 60 if option == "draws" and "importance" not in route else CHANGED[option]
        value = 40 if option == "chains" and "importance" in route else value
        assert not same(fit(route, **{option: value})[0], plain(route))
    else:
        assert globals()[f"honours_{option}"](route, monkeypatch, tmp_path, capfd)
