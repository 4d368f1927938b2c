"""What a release wrote still opens and resumes, and what it offered can still be called."""

import json

import arviz as az
import numpy as np
import pytest
from scipy import stats

import pymc_intlik as il
from pymc_intlik.simulation import driver
from pymc_intlik.simulation.checkpoint import FORMAT, MODULES, Checkpoint, stored_class
from tests.harness import Case, Z, curve_z, said, within, worst_z
from tests.released import recipes, recipes_47882f4


def record(release, name):
    return json.loads((release.FILES / f"{name}.json").read_text(encoding="utf-8"))


READINGS, LATER_READINGS = record(recipes, "readings"), record(recipes_47882f4, "readings")
# What `fit_likelihood` took as **options, and may take by name instead.
KEYWORDS = ["random_seed", "cores", "progressbar", "max_simulations", "max_seconds", "on_error", "executor"]
KEYWORDS += ["checkpoint", "summaries", "adjust"]
NOISE_SD, GRID = np.sqrt(1.25), np.linspace(-10, 10, 20_001)


def stored(kind, readings=READINGS):
    return [name for name in readings if name.startswith(kind)]


def likelihood(attrs):
    """The exact ABC likelihood of theta, for a run with these attributes."""
    if attrs["tolerance"] == "kernel":
        return lambda theta: stats.norm.pdf(recipes.OBSERVED, theta, np.hypot(NOISE_SD, 0.2))
    # A learned distance is in posterior sds, and 0.2 of those is too little to blur anything.
    reach = 0.01 if attrs["summaries"] == "learned" else 0.2 * attrs["tolerance"]
    return lambda theta: within(recipes.OBSERVED, theta, reach, NOISE_SD)


def assert_right(curve):
    exact = likelihood(curve.attrs)
    assert curve_z(curve, lambda theta: np.log(exact(theta)), np.linspace(-0.5, 2.5, 13)) < Z


@pytest.mark.parametrize("name", stored("curve"))
def test_curve_reads_as_it_did(name, tmp_path):
    now = recipes.readings(il.IntegratedLikelihood.from_netcdf(recipes.unpack(f"{name}.nc", tmp_path)))
    assert now.pop("attrs") == READINGS[name]["attrs"]
    for key, values in now.items():
        # That release placed an interval's end by linear interpolation, to about six digits.
        accuracy = 1e-5 if key == "estimates" else 1e-9
        np.testing.assert_allclose(values, READINGS[name][key], rtol=accuracy, atol=accuracy)


@pytest.mark.parametrize("name", stored("trace"))
def test_trace_gives_its_curve(name, tmp_path):
    trace = az.from_netcdf(recipes.unpack(f"{name}.nc", tmp_path))
    curve = il.integrated_likelihood(trace, "theta", model=recipes.model())
    before = READINGS[name]
    assert before["attrs"].items() <= curve.attrs.items()
    # The estimator may improve, but the same draws cannot move by more than its error.
    moved = np.abs(curve.log_likelihood(before["points"]) - before["log_likelihood"])
    assert np.all(moved <= before["standard_error"])
    assert_right(curve)


@pytest.mark.parametrize("name", recipes.CHECKPOINTS)
def test_checkpoint_resumes(name, tmp_path):
    call, _ = recipes.CHECKPOINTS[name]
    path = recipes.unpack(f"checkpoint-{name}.npz", tmp_path)
    with pytest.raises(ValueError, match="another random_seed"):  # so the file is read, not replaced
        call(model=recipes.model(), checkpoint=path, **recipes.QUIET | {"random_seed": 1})
    result = call(model=recipes.model(), checkpoint=path, **recipes.QUIET)
    if name == "pilot":
        sd = np.hypot(recipes.PRIOR_SD, NOISE_SD)
        gaps = stats.foldnorm(recipes.OBSERVED / sd, scale=sd / 0.2)
        assert len(result.distances) == 3000
        assert stats.kstest(result.distances, gaps.cdf).pvalue > 1e-5
    elif name.startswith("fit"):
        assert result.attrs["stop_reason"] == "complete"
        assert_right(result)
    else:
        assert result.sample_stats.attrs["stop_reason"] == "complete"
        exact = likelihood(result.sample_stats.attrs)
        case = Case(recipes.model, None, lambda t: stats.norm.pdf(t, 0, recipes.PRIOR_SD) * exact(t), GRID)
        assert worst_z(result, case) < Z


@pytest.mark.slow
@pytest.mark.parametrize("name", recipes_47882f4.CHECKPOINTS)
def test_checkpoint_of_version_2_resumes(name, tmp_path, monkeypatch):
    call = recipes_47882f4.CHECKPOINTS[name][0]
    path = recipes_47882f4.unpack(f"checkpoint-{name}.npz", tmp_path)
    assert numbers_in(path)[0] == 2
    with pytest.raises(ValueError, match=r"another (random_seed|model)"):  # so the file is read, not replaced
        call(checkpoint=path, random_seed=1)

    def proposals():
        state = Checkpoint(path, {}, {}).load()
        return sum(one.proposals for one in (state, *state.followers.values()))

    def run_batch(*args):
        result, tally = original(*args)
        simulated.append(tally.simulations)
        return result, tally

    before, original, simulated = proposals(), driver._run_batch, []
    monkeypatch.setattr(driver, "_run_batch", run_batch)
    curve = call(checkpoint=path)
    assert before > 0 and 0 < sum(simulated) <= proposals() - before
    assert curve.attrs["stop_reason"] == "complete" and numbers_in(path)[0] == FORMAT.version
    assert ("calibration" in curve.attrs) == name.endswith("calibration")
    ends = curve.summary().loc[["lower", "upper"]]
    # The tolerance of 0.2 adds its own variance, which moves an end by 0.013.
    exact = 1 + stats.norm.ppf([0.025, 0.975]) * np.sqrt(1 + (0.2**2 / 3 if name == "smc" else 0))
    assert np.all(np.abs(ends["estimate"] - exact) < Z * ends["mc_error"])
    assert ends["mc_error"].max() < 0.1 * np.ptp(exact)


@pytest.mark.parametrize("name", stored("curve", LATER_READINGS))
def test_later_curve_reads_as_it_did(name, tmp_path):
    curve = il.IntegratedLikelihood.from_netcdf(recipes_47882f4.unpack(f"{name}.nc", tmp_path))
    curve.to_netcdf(tmp_path / "again.nc")
    for loaded in (curve, il.IntegratedLikelihood.from_netcdf(tmp_path / "again.nc")):
        now = said(recipes_47882f4.readings, loaded)[0]
        assert now.pop("attrs") == LATER_READINGS[name]["attrs"]
        expected = {"curve-failed-emulator": ["emulator_check"], "curve-blurred": ["blur"]}.get(name, [])
        assert [one.code for one in loaded.findings] == expected
        for key, values in now.items():
            np.testing.assert_allclose(values, LATER_READINGS[name][key], rtol=1e-6, atol=1e-6)


def assert_hardly_moved(curve, before):
    """The same simulations cannot move a curve by more than its error."""
    moved = np.abs(curve.log_likelihood(before["points"]) - before["log_likelihood"])
    assert np.all(moved <= Z * np.array(before["standard_error"]) + 1e-3)


@pytest.mark.parametrize("name", recipes_47882f4.MODELS)
def test_emulator_trace_gives_its_curve_and_its_verdict(name, tmp_path):
    trace, before = (
        az.from_netcdf(recipes_47882f4.unpack(f"trace-{name}.nc", tmp_path)),
        LATER_READINGS[f"trace-{name}"],
    )
    curve, messages = said(il.integrated_likelihood, trace, "theta", model=recipes_47882f4.MODELS[name]())
    assert curve.attrs == before["attrs"]
    assert ("emulator_check" in [one.code for one in curve.findings]) == name.startswith("failed")
    assert messages == [one.message for one in curve.findings]
    assert_hardly_moved(curve, before)
    assert len(il.plot_emulator_check(trace, "theta")) == 2


@pytest.mark.slow
@pytest.mark.parametrize("name", recipes_47882f4.FINISHED)
def test_finished_checkpoint_gives_its_curve_with_no_simulation(name, tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "_run_batch", lambda *_: pytest.fail("simulated again"))
    path, before = (
        recipes_47882f4.unpack(f"finished-{name}.npz", tmp_path),
        LATER_READINGS[f"finished-{name}"],
    )
    curve = recipes_47882f4.CHECKPOINTS[name][0](checkpoint=path)
    assert before["attrs"].keys() <= curve.attrs.keys()
    assert curve.attrs["n_simulations"] == before["attrs"]["n_simulations"]
    assert_hardly_moved(curve, before)
    table = curve.summary()
    assert np.all(np.abs(table["estimate"] - before["estimates"]) <= Z * table["mc_error"] + 1e-3)


def numbers_in(path):
    """Every array and plain value in a checkpoint, in order, whatever the names beside them."""

    def leaves(value):
        if isinstance(value, dict):
            value = [arrays[value["array"]].tolist()] if "array" in value else list(value["items"].values())
        return [leaf for item in value for leaf in leaves(item)] if isinstance(value, list) else [repr(value)]

    with np.load(path) as arrays:
        header = json.loads(arrays["header"].tobytes())
        return header["version"], leaves(header["content"]["items"]["state"])


@pytest.mark.parametrize("name", recipes.CHECKPOINTS)
def test_migration_keeps_the_whole_checkpoint(name, tmp_path):
    path = recipes.unpack(f"checkpoint-{name}.npz", tmp_path)
    version, before = numbers_in(path)
    checkpoint = Checkpoint(path, {}, {})
    checkpoint.save(checkpoint.load())
    assert version == 1
    version, now = numbers_in(path)
    remaining = iter(now)  # which may have gained fields
    assert version == FORMAT.version and all(leaf in remaining for leaf in before)


def test_a_later_trace_is_refused(tmp_path):
    trace = az.from_netcdf(recipes.unpack("trace-smc.nc", tmp_path))
    trace.sample_stats.attrs["trace_format"] = 99
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        il.integrated_likelihood(trace, "theta", model=recipes.model())


def accepts_every_old_call(old, new):
    """Whether the new parameters keep each old one's name, place and default, and ask for nothing more."""
    required = {p[0] for p in old if p[2] is None}
    new = [type(p)((*p[:2], None)) if p[0] in required else p for p in new]  # which may gain a default
    by_position = ["POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"]
    before, now = ([p for p in both if p[1] in by_position] for both in (old, new))
    added = [p for p in new if p not in old]
    return (
        now[: len(before)] == before
        and all(p in new or (p[1] == "VAR_KEYWORD" and set(KEYWORDS) <= {q[0] for q in new}) for p in old)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


@pytest.mark.parametrize("release", [recipes, recipes_47882f4], ids=lambda release: release.FILES.name)
def test_signatures_hold(release):
    before = record(release, "signatures")
    now = recipes.signatures(recipes.exported() | recipes.received())
    assert [name for name in before if name not in now] == []
    broken = [name for name, old in before.items() if old and not accepts_every_old_call(old, now[name])]
    assert broken == []


@pytest.mark.parametrize(
    "changed",
    [
        lambda a, c=1: 0,
        lambda a, b=2: 0,
        lambda a, *, b=1: 0,
        lambda a, c=0, b=1: 0,
        lambda a, b=1, *, c: 0,
    ],
)
def test_a_changed_signature_is_noticed(changed):
    old = recipes.parameters(lambda a, b=1: 0)
    assert accepts_every_old_call(old, recipes.parameters(lambda a, b=1, *, c=0: 0))
    assert not accepts_every_old_call(old, recipes.parameters(changed))


def test_options_that_were_taken_as_keywords_must_all_stay():
    old = recipes.parameters(lambda a, **options: 0)
    assert not accepts_every_old_call(old, recipes.parameters(lambda a, *, cores=1: 0))


def test_a_checkpoint_can_build_every_class_that_it_lists():
    assert all(stored_class(name).__name__ == name for name in MODULES)


def test_every_class_that_a_user_receives_is_exported():
    assert {name: getattr(il, name) for name in recipes.received()} == recipes.received()
