"""Each simulation is precious: budgets, checkpoints, workers and bad input."""

import re
import sys
import time
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest

import pymc_intlik as il
from tests.harness import QUIET, normal, normal_model

pytestmark = pytest.mark.filterwarnings("ignore:.*(standard error of up to|is covered only)")


class Counted:
    """A simulator that counts the data sets that it is asked for."""

    def __init__(self, interrupt_at=None, raise_above=np.inf, shift=0.0):
        self.calls, self.interrupt_at, self.raise_above, self.shift = 0, interrupt_at, raise_above, shift

    def __call__(self, rng, mean, size=None):
        if self.calls == self.interrupt_at:
            self.interrupt_at = None
            raise KeyboardInterrupt
        self.calls += np.size(mean)
        if np.max(mean) > self.raise_above:
            raise ArithmeticError
        return rng.normal(mean + self.shift, 1, size)


def model_of(counted, batched=False):
    def simulate(rng, mean, size=None):
        return counted(rng, mean, size)

    model = normal_model(il.batched(simulate) if batched else simulate)
    counted.calls = 0
    return model


def sample(model, budget=600, **options):
    return il.sample_emulator(200, max_simulations=budget, model=model, **QUIET | options)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("entry", ["trace", "curve", "checkpoint"])
def test_the_budget_is_exact(batched, entry, tmp_path):
    model = model_of(counted := Counted(), batched)
    if entry == "curve":
        attrs = il.fit_likelihood(
            "theta", model=model, sampler="emulator", max_simulations=777, **QUIET
        ).attrs
    else:
        attrs = sample(
            model, 777, checkpoint=tmp_path / "run" if entry == "checkpoint" else None
        ).sample_stats.attrs
    assert counted.calls == attrs["n_simulations"] == 777
    assert attrs["stop_reason"] == "complete"


@pytest.mark.parametrize("batched", [False, True])
def test_also_where_the_simulator_raises(batched):
    model = model_of(counted := Counted(raise_above=4), batched)
    with pytest.warns(il.IntLikWarning, match="simulations failed"):
        sample(model, 1200, on_error="reject")
    assert counted.calls == 1200
    with pytest.raises(il.SimulationError, match="Parameters: theta="):
        sample(model, 1200)


def test_the_default_budget_is_reported(capsys):
    trace = il.sample_emulator(200, model=normal_model(), random_seed=0)
    assert trace.sample_stats.attrs["max_simulations"] == trace.sample_stats.attrs["n_simulations"] == 10_000
    assert "10,000 simulations" in " ".join(capsys.readouterr().out.split())


def test_the_closing_line_of_a_stopped_run_says_what_is_left(capsys):
    model = model_of(counted := Counted())
    counted.interrupt_at = 330
    with pytest.warns(il.IntLikWarning, match="interrupted"):
        il.fit_likelihood("theta", model=model, sampler="emulator", max_simulations=600, random_seed=0)
    line = re.sub(r"\d:\d\d:\d\d", "", capsys.readouterr().out)  # the clock can fall within a wrapped line
    assert "330 simulations; stopped (interrupted) with a forecast of 270 more" in " ".join(line.split())
    assert "done" not in line


def test_a_notebook_gets_one_output_that_is_redrawn(monkeypatch, capsys):
    lines, outputs = [], []

    def display(bar, display_id):
        outputs.append(display_id)
        return SimpleNamespace(update=lambda bar: lines.append(bar._repr_mimebundle_([], [])["text/html"]))

    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setattr("rich._console", None)  # so that no later test inherits a notebook's console
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    sample(normal_model(), progressbar=True)
    assert outputs == [True]
    assert "forecast" in lines[0]
    assert "600 simulations" in lines[-1]
    assert capsys.readouterr().out == ""


def test_a_checkpoint_keeps_every_simulation_and_a_larger_budget_carries_on(tmp_path):
    model, path = model_of(counted := Counted()), tmp_path / "run.npz"
    counted.interrupt_at = 333
    with pytest.warns(il.IntLikWarning, match="interrupted.*the same call carries on"):
        traces = [sample(model, checkpoint=path)]
    assert traces[0].sample_stats.attrs["n_simulations"] == counted.calls == 333
    for budget in (600, 1500):
        traces.append(sample(model, budget, checkpoint=path))
        assert traces[-1].sample_stats.attrs["n_simulations"] == counted.calls == budget
        before, after = (trace.simulations["y_summary"].values for trace in traces[-2:])
        assert np.array_equal(before, after[: len(before)])

    curve = il.fit_likelihood(
        "theta", model=model, sampler="emulator", max_simulations=1500, checkpoint=path, **QUIET
    )
    assert curve.attrs["n_simulations"] == 1500
    assert counted.calls <= 1500 + 5  # the calls by which the simulator is recognised
    with pytest.raises(ValueError, match="the simulator of 'y'"):
        sample(model_of(Counted(shift=1)), 2000, checkpoint=path)


def test_an_error_in_the_simulator_loses_nothing(tmp_path):
    model, path = model_of(counted := Counted()), tmp_path / "run.npz"
    counted.interrupt_at, counted.calls = 10, 0
    with pytest.raises(KeyboardInterrupt):
        sample(model, checkpoint=path)
    sample(model, checkpoint=path)
    assert counted.calls == 600


@pytest.mark.slow
def test_max_seconds():
    calls = []

    def slow_in_the_end(rng, mean, size=None):
        calls.append(time.sleep(0.2 * (len(calls) > 400)))
        return rng.normal(mean, 1, size)

    with pytest.warns(il.IntLikWarning, match="max_seconds=4 ran out.*of its 5,000"):
        trace = sample(normal_model(slow_in_the_end), 5000, max_seconds=4)
    assert trace.sample_stats.attrs["stop_reason"] == "max_seconds"


@pytest.mark.slow
def test_workers_and_dask_give_the_same_draws():
    distributed, model = pytest.importorskip("distributed"), normal_model(normal)
    alone = sample(model).posterior["theta"].values
    assert np.array_equal(alone, sample(model, cores=2).posterior["theta"].values)
    with distributed.Client(
        processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None
    ) as client:
        assert np.array_equal(alone, sample(model, executor=client).posterior["theta"].values)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "emulate"}, "sampler must be one of"),
        ({"sampler": "nuts"}, "needs a density"),
        ({"sampler": "emulator", "tolerance": 0.1}, r"no tolerance, so \['tolerance'\]"),
        ({"sampler": "emulator", "adjust": True}, r"no tolerance, so \['adjust'\]"),
        ({"sampler": "emulator", "max_simulations": 50}, "max_simulations=50 is too few"),
    ],
)
def test_bad_options_cost_no_simulation(options, message):
    model = model_of(counted := Counted())
    with pytest.raises(ValueError, match=message):
        il.fit_likelihood("theta", model=model, **options)
    assert counted.calls == 0


def test_a_model_without_a_simulator_is_refused():
    with pm.Model():
        pm.Normal("y", pm.Normal("theta"), observed=1.0)
        with pytest.raises(ValueError, match="Simulator"):
            il.fit_likelihood("theta", sampler="emulator")
        with pytest.raises(ValueError, match="Simulator"):
            il.sample_emulator()


def test_a_noise_free_simulator_needs_a_kernel_that_can_be_drawn_from():
    model = normal_model(
        lambda rng, mean, size: mean + np.zeros(size), distance=lambda eps, a, b: -((a - b) ** 4)
    )
    with pytest.raises(ValueError, match="'y' has no noise of its own"):
        sample(model)


def test_a_simulator_that_always_fails():
    with pytest.raises(RuntimeError, match=r"All .* simulations of \['y'\] failed"):
        sample(normal_model(lambda rng, mean, size: np.full(size, np.nan)))
