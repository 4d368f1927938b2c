"""Doubts are data: they are kept with a result, and the warnings are made from them."""

import ast
import pickle
import re
import warnings
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_intlik as il
from pymc_intlik.findings import SEVERITIES, report, reporting, silenced
from tests.harness import QUIET, normal_model, poisson_model, said

PACKAGE = Path(il.__file__).parent
WIDE = il.IntegratedLikelihood.from_function(lambda x: -(x**2) / 200, (-50, 50), name="theta")


def codes(result):
    return sorted(one.code for one in result.findings)


def few_draws():
    return il.IntegratedLikelihood.from_draws(np.random.default_rng(0).normal(size=80), stats.norm(0, 10))


def few_pairs():
    return il.IntegratedLikelihood.from_draws(
        np.random.default_rng(0).normal(size=(90, 2)), lambda x: 0 * x[:, 0]
    )


def blurred():
    return il.fit_likelihood("theta", model=normal_model(), tolerance=3, draws=250, depth=2, **QUIET)


def misfit():
    with pm.Model():
        pm.Simulator(
            "y",
            lambda rng, mean, size: rng.normal(mean, 1, size),
            pm.Normal("theta", 0, 3),
            observed=[0, 9.0],
        )
        return il.fit_likelihood("theta", sampler="emulator", max_simulations=600, depth=2, **QUIET)


def level():
    with pm.Model():
        pm.Binomial("y", 5, pm.math.sigmoid(pm.Normal("theta", 0, 3)), observed=5)
        return il.fit_likelihood("theta", on_error="reject", **QUIET)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (few_draws, {"few_draws"}),
        (few_pairs, {"few_draws"}),
        (blurred, {"blur"}),
        (misfit, {"misfit"}),
        (level, {"open_interval", "unused_option"}),
    ],
)
def test_each_warning_is_a_finding_that_is_saved_and_shown(make, expected, tmp_path):
    with pytest.warns(il.IntLikWarning) as caught:
        result = make()
    ours = [one for one in caught if one.category is il.IntLikWarning]
    assert expected <= set(codes(result))
    assert all(sum(one.message in str(own.message) for own in ours) == 1 for one in result.findings)
    assert all(one.message.finding in result.findings for one in ours)
    assert {one.filename for one in ours} == {__file__}
    result.to_netcdf(tmp_path / "result.nc")
    assert il.IntegratedLikelihood.from_netcdf(tmp_path / "result.nc").findings == result.findings
    assert pickle.loads(pickle.dumps(result)).findings == result.findings
    shown = repr(result)
    assert all(f"[{code}]" in shown for code in expected) and max(map(len, shown.splitlines())) <= 80


def test_a_sound_curve_has_none():
    curve = il.IntegratedLikelihood.from_draws(np.random.default_rng(0).normal(size=4000), stats.norm(0, 10))
    assert curve.findings == ()
    assert [line.split()[0] for line in repr(curve).splitlines()[1:4]] == ["mle", "95%", "findings"]


def test_they_survive_products_and_are_not_issued_again():
    curve = said(blurred)[0]
    assert (WIDE * curve * curve).findings == curve.findings != ()


def test_a_curve_inherits_what_its_sampler_found(tmp_path):
    def fragile(rng, mean, size):
        return rng.normal(mean, 1, size) if rng.random() < 0.9 else np.full(size, np.nan)

    with pm.Model() as model:
        pm.Simulator("y", fragile, pm.Normal("theta", 0, 3), observed=[1.0])
    trace = said(il.sample_smc_abc, 1000, tolerance=0.3, model=model, **QUIET)[0]
    trace.to_netcdf(tmp_path / "trace.nc")
    assert codes(il.integrated_likelihood(az.from_netcdf(tmp_path / "trace.nc"), "theta", model=model)) == [
        "failed_simulations"
    ]


def test_a_note_does_not_fail_the_emulators_check():
    own = np.random.default_rng(0)
    with pm.Model():
        pm.Simulator(
            "y", lambda rng, mean, size: own.normal(mean, 1, size), pm.Normal("theta", 0, 3), observed=[1.0]
        )
        curve = said(il.fit_likelihood, "theta", sampler="emulator", max_simulations=1500, **QUIET)[0]
    assert codes(curve) == ["unseeded_noise"]
    assert curve.attrs["emulator_check"] == "passed"


@pytest.mark.parametrize(
    "attrs", [{}, {"blur": 9, "sampler": "emulator", "emulator_check": "failed", "rounds": "x"}]
)
def test_attrs_change_no_result(attrs, tmp_path):
    curve = said(blurred)[0]
    before = curve.summary(), (curve * WIDE).attrs, said(curve.p_value, 100)[1]
    curve.attrs.clear()
    curve.attrs.update(attrs)
    curve.to_netcdf(tmp_path / "curve.nc")
    for now in (curve, il.IntegratedLikelihood.from_netcdf(tmp_path / "curve.nc")):
        assert now.attrs == attrs
        assert now.summary().round(9).equals(before[0].round(9))
        assert ((now * WIDE).attrs, said(now.p_value, 100)[1]) == before[1:]


def test_a_finding_is_issued_once_as_the_outermost_call_ends_unless_it_is_urgent():
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        pytest.raises(ZeroDivisionError),
        reporting(),
    ):
        for _ in range(2):
            with reporting():
                report("blur", "later")
                report("unused_option", "now")
        with silenced():
            report("unused_option", "never")
        assert [str(one.message) for one in caught] == ["now"]
        raise ZeroDivisionError
    assert [str(one.message) for one in caught] == ["now", "later"]


def test_the_source_and_the_manual_have_the_same_codes():
    source = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    assert set(re.findall(r'\b(?:report|finding)\(\s*"(\w+)"', source)) == set(SEVERITIES)
    page = (PACKAGE.parent / "docs" / "findings.md").read_text(encoding="utf-8")
    listed = {}
    for section in page.split("\n## ")[1:]:
        severity = {"Serious": "serious", "Warnings": "warning", "Notes": "note"}.get(section.split()[0])
        rows = re.findall(r"^\| `(\w+)` \| .+ \| .+ \|$", section, re.MULTILINE)
        listed |= dict.fromkeys(rows, severity)
    assert listed == SEVERITIES


def test_only_one_place_issues_a_warning_and_none_reads_a_results_attrs():
    for path in PACKAGE.rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        assert ("warnings.warn(" in source) == (path.name == "findings.py")
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Attribute) and node.attr == "attrs" and path.parent.name != "results":
                assert not re.search("curve|result|surface", ast.unparse(node.value)), path


def test_a_run_that_falls_short_gives_one_warning_and_keeps_each_finding():
    options = QUIET | {"model": poisson_model(), "tolerance": 0.1, "max_simulations": 3000}
    curve, (message,) = said(il.fit_likelihood, "ratio", **options)
    assert {"stopped_early", "shallow_curve", "few_draws"} <= {one.code for one in curve.findings}
    assert (
        "covered only" in message and "independent ones" in message and message.count("raise the budget") == 1
    )
